"""Posterior probabilities of statements about the inputs. Constant draws are left out."""

import numbers
from typing import Any

import numpy as np
import xarray as xr

from bartsobol.arguments import input_numbers, whole_number
from bartsobol.results.opening import as_result
from bartsobol_engine.errors import InputError, suggestion, warn
from bartsobol_storage.stores.schema import VARIABLES

# A statement compares the labels along one of these dimensions.
_COMPARABLE = ("variable", "member", "variable_set", "group")


def prob_outranks(result: Any, first: str, second: str, measure: str = "total_order") -> float:
    """Return the posterior probability that one input's index is larger than another's.

    Parameters
    ----------
    result : xarray.Dataset or path
    first, second : str
        Names of inputs, or of sets or groups for such a measure. A tie counts for neither.
    measure : str, default "total_order"
        Such as "first_order", "shapley", "member_shapley", "sobol" or "group_total".

    Returns
    -------
    float
    """
    values = _measure(result, measure)
    column = values.dims[1]
    position = {name: at for at, name in enumerate(values[column].to_numpy())}
    one, other = input_numbers([first, second], position, "prob_outranks")
    difference = values.isel({column: one}, drop=True) - values.isel({column: other}, drop=True)
    return float(_probability(difference > 0, difference))


def prob_top(result: Any, k: int, measure: str = "total_order") -> xr.DataArray:
    """Return the posterior probability that each input is among the `k` with the largest index.

    Parameters
    ----------
    result : xarray.Dataset or path
    k : int
        Inputs that tie share the better rank, but one whose index is 0 is never among the top.
    measure : str, default "total_order"

    Returns
    -------
    xarray.DataArray
        By input, or by set or group for such a measure.
    """
    values = _measure(result, measure)
    column = values.dims[1]
    n_below = max(values.sizes[column] - whole_number(k, "k", 1), 0)
    kth_largest = xr.apply_ufunc(
        lambda rows: np.partition(rows, n_below, axis=-1)[..., n_below],
        values.chunk({column: -1}) if values.chunks else values,
        input_core_dims=[[column]],
        dask="parallelized",
        output_dtypes=[values.dtype],
    )
    return _probability((values >= kth_largest) & (values > 0), values)


def prob_exceeds(result: Any, threshold: float, measure: str = "total_order") -> xr.DataArray:
    """Return the posterior probability that each input's index is above a threshold.

    An input whose total index is unlikely to exceed a small threshold can be held at a typical
    value, with little loss on average.

    Parameters
    ----------
    result : xarray.Dataset or path
    threshold : float
        A share of the variance, such as 0.01.
    measure : str, default "total_order"

    Returns
    -------
    xarray.DataArray
        By input, or by set or group for such a measure.
    """
    values = _measure(result, measure)
    is_count = values.dtype.kind == "i"
    highest = np.inf if is_count else 1
    if not (isinstance(threshold, numbers.Real) and 0 <= float(threshold) < highest):
        raise InputError(f"threshold must be a share such as 0.01, and not {threshold!r}.")
    return _probability(values > threshold, values)


def by_chain(result: Any) -> xr.Dataset:
    """Give a result the dimensions ``(chain, draw, ...)`` that ArviZ expects.

    Parameters
    ----------
    result : xarray.Dataset or path
        From `analyze` or `effects`. A lazy one stays lazy.

    Returns
    -------
    xarray.Dataset
        Chains of unequal length are cut to their last draws, with a warning. The dimension
        ``variable`` becomes ``input``, since ArviZ uses that name itself.
    """
    if not isinstance(result, xr.Dataset):
        result = as_result(result, may_have_outputs=True)
    chains, lengths = np.unique(result["chain"], return_counts=True)
    shortest = lengths.min()
    if shortest < lengths.max():
        warn(f"The chains differ in length, so each keeps only its last {shortest:,} draws.")
    unlabelled = result.drop_vars(["draw", "chain"])
    if "variable" in unlabelled.coords:
        unlabelled = unlabelled.rename(variable="input")
    parts = []
    for chain in chains:
        draws = np.flatnonzero(result["chain"] == chain)
        parts.append(unlabelled.isel(draw=draws[-shortest:]))
    joined = xr.concat(parts, "chain", data_vars="all")
    return joined.assign_coords(chain=chains, draw=np.arange(shortest))


def _measure(result: Any, measure: str) -> xr.DataArray:
    """Return a measure of a result of one response, as (draw, input or member or set or group)."""
    result = as_result(result)
    known = [name for name in VARIABLES if name in result and VARIABLES[name].column in _COMPARABLE]
    if measure not in known:
        raise InputError(f"The result has no measure {measure!r}. {suggestion(measure, known)}")
    values = result[measure]
    column = VARIABLES[measure].column
    if column not in values.dims:
        values = values.expand_dims(column)
    return values.transpose("draw", ...)


def _probability(holds: xr.DataArray, values: xr.DataArray) -> xr.DataArray:
    """Return the share of draws in which a statement holds, of those whose `values` are known."""
    n_known = values.notnull().sum("draw")
    share = holds.sum("draw") / n_known.where(n_known > 0)
    return share.compute().rename("probability").drop_attrs(deep=False)
