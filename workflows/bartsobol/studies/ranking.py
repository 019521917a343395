"""`rank_discrepancy`."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bartsobol_engine.errors import InputError
from bartsobol_engine.study.ranks import discrepancies


def rank_discrepancy(reference: Any, estimate: Any) -> Any:
    """Measure how far a ranking is from a reference that may have ties.

    Without ties this is the Kemeny-Snell distance: twice the number of pairs in opposite order.
    Unlike that distance, it does not punish an estimate for ordering items that the reference ties,
    such as inert inputs.

    Parameters
    ----------
    reference : array (item)
        Competition ranks, such as (1, 2, 2, 4), with 1 for the most active.
    estimate : array (..., item)
        One ranking of the same items, or many. pandas and xarray objects are matched by label.

    Returns
    -------
    int, or an array of them for many rankings

    Examples
    --------
    >>> rank_discrepancy([4, 3, 1, 2], [3, 1, 2, 4])
    6
    >>> rank_discrepancy([2, 2, 4, 1, 5], [3, 2, 4, 1, 5])
    0
    """
    if isinstance(reference, xr.DataArray) and reference.ndim == 1 and reference.indexes:
        reference = reference.to_series()
    if isinstance(reference, pd.Series) and isinstance(estimate, xr.DataArray) and estimate.ndim:
        items = reference.index.name if reference.index.name in estimate.dims else estimate.dims[-1]
        if items in estimate.indexes:
            _require_same_labels(reference, estimate.indexes[items])
            estimate = estimate.sel({items: reference.index.to_numpy()}).transpose(..., items)
    if isinstance(reference, pd.Series) and isinstance(estimate, pd.Series | pd.DataFrame):
        _require_same_labels(reference, estimate.axes[-1])
        estimate = estimate[reference.index]
    truth, guesses = _as_ranks(reference, "reference"), _as_ranks(estimate, "estimate")
    if truth.ndim != 1 or guesses.shape[-1:] != truth.shape:
        raise InputError(
            f"The rankings have the shapes {truth.shape} and {guesses.shape}. The reference is "
            "one ranking, and the estimate's last axis must have the same items."
        )
    found = discrepancies(truth, guesses.reshape(-1, len(truth))).reshape(guesses.shape[:-1])
    return found if found.ndim else int(found)


def _require_same_labels(reference: pd.Series, labels: pd.Index) -> None:
    if set(reference.index) != set(labels):
        raise InputError("The two rankings have different labels. Rank the same items.")


def _as_ranks(values: Any, name: str) -> np.ndarray:
    try:
        ranks = np.asarray(values, np.float64)
    except (TypeError, ValueError):
        ranks = np.empty(0)
    if not (ranks.size and np.all(ranks >= 1)):
        raise InputError(
            f"{name} must hold ranks, with 1 for the most active. To rank indices, use "
            "scipy.stats.rankdata(-indices, method='min', axis=-1)."
        )
    return ranks
