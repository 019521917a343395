"""`rank_discrepancy`."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bartsobol_engine.errors import InputError
from bartsobol_engine.messages import Message, python_only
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
    if isinstance(reference, pd.Series):
        estimate = _in_order_of(reference.index, estimate)
    truth = _as_ranks(reference, "reference")
    rankings = _as_ranks(estimate, "estimate")
    if truth.ndim != 1 or rankings.shape[-1:] != truth.shape:
        raise InputError(
            f"The rankings have the shapes {truth.shape} and {rankings.shape}. The reference is "
            "one ranking, and the estimate's last axis must have the same items."
        )
    distances = discrepancies(truth, rankings.reshape(-1, len(truth)))
    if rankings.ndim == 1:
        return int(distances[0])
    return distances.reshape(rankings.shape[:-1])


def _in_order_of(items: pd.Index, estimate: Any) -> Any:
    """Put a labelled estimate's items on its last axis, in order. Leave any other as it is."""
    if isinstance(estimate, pd.Series | pd.DataFrame):
        _require_same_labels(items, estimate.axes[-1])
        return estimate[items]
    if isinstance(estimate, xr.DataArray) and estimate.ndim:
        dim = items.name if items.name in estimate.dims else estimate.dims[-1]
        if dim in estimate.indexes:
            _require_same_labels(items, estimate.indexes[dim])
            return estimate.sel({dim: items.to_numpy()}).transpose(..., dim)
    return estimate


def _require_same_labels(items: pd.Index, labels: pd.Index) -> None:
    if set(items) != set(labels):
        raise InputError("The two rankings have different labels. Rank the same items.")


def _as_ranks(values: Any, name: str) -> np.ndarray:
    try:
        ranks = np.asarray(values, np.float64)
    except (TypeError, ValueError):
        ranks = np.empty(0)
    if not (ranks.size and np.all(ranks >= 1)):
        raise InputError(
            Message(
                f"{name} must hold ranks, with 1 for the most active. ",
                python_only(
                    "To rank indices, use scipy.stats.rankdata(-indices, method='min', axis=-1)."
                ),
            )
        )
    return ranks
