"""`overall`: one result for several outputs."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

import dask.threaded
import numpy as np
import pandas as pd
import xarray as xr

from bartsobol.labels import Labels
from bartsobol.results.opening import as_result
from bartsobol_engine.errors import InputError, quoted
from bartsobol_storage.stores.schema import VARIABLES

_SLAB_VALUES = 1 << 22
_MOST_LEADING = 6
# An input is worth a sentence if its total index reaches this for some output.
_LEAST_LEADING = 0.02
_NO_LABELS = Labels({}, {})


def overall(result: Any, weights: Any = "variance") -> xr.Dataset:
    """Average the indices of several outputs, draw by draw.

    Parameters
    ----------
    result : xarray.Dataset or path
        With the dimension ``output``. Select some outputs first to average only those.
    weights : "variance", "equal", dict, Series or array, default "variance"
        With "variance", each index is a share of the outputs' summed variance: the generalised
        index of Lamboni and of Gamboa. That suits outputs in one unit, and favours those that
        vary most. Otherwise give a weight for each output, by label or in order.

    Returns
    -------
    xarray.Dataset
        An ordinary result, in memory. Constant outputs have no part in it. Its ``variance`` is the
        outputs' sum, its ``mean`` their average, and its counts the largest of theirs.
    """
    result = as_result(result, may_have_outputs=True)
    if "output" not in result.dims:
        raise InputError("This result has one response, so there is nothing to average over.")
    if "variance" not in result:
        raise InputError("This selection lacks 'variance', by which constant outputs are known.")
    variance = read_variance(result)
    weight = np.where(variance > 0, _as_weights(weights, result, variance), 0.0)
    with np.errstate(invalid="ignore"):
        weight /= weight.sum(axis=1, keepdims=True)
    data = {name: _over_outputs(str(name), values, weight) for name, values in result.items()}
    whole = result.drop_dims("output").assign(data)

    fit = json.loads(result.attrs.get("fit", "{}"))
    if "explained" in result.coords and np.isfinite(weight).any():
        explained = np.nanmean(weight, axis=0) @ np.nan_to_num(result["explained"])
        fit["explained"] = round(float(explained), 4)
    whole.attrs = {key: value for key, value in result.attrs.items() if key != "outputs"}
    whole.attrs["fit"] = json.dumps(fit)
    whole.attrs["output_weights"] = weights if isinstance(weights, str) else "given"
    return whole


def slabs_of_draws(values: xr.DataArray) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield slices of the draws with their values (draw, output, ...), in whole stored chunks."""
    values = values.transpose("draw", "output", ...)
    draws_that_fit = _SLAB_VALUES * len(values) // max(values.size, 1)
    chunk_draws = values.chunks[0][0] if values.chunks else 1
    step = max(draws_that_fit // chunk_draws, 1) * chunk_draws
    for first in range(0, len(values), step):
        draws = slice(first, first + step)
        yield draws, values[draws].compute(scheduler=dask.threaded.get).to_numpy()


def read_variance(result: xr.Dataset) -> np.ndarray:
    """Return the variances (draw, output)."""
    return np.concatenate([slab for _, slab in slabs_of_draws(result["variance"])])


def mean_by_output(values: xr.DataArray) -> np.ndarray:
    """Return the posterior means (output, ...), or NaN where every draw is constant."""
    sums = []
    counts = []
    for _, slab in slabs_of_draws(values):
        sums.append(np.nansum(slab, axis=0))
        counts.append(np.sum(~np.isnan(slab), axis=0))
    with np.errstate(invalid="ignore"):
        return np.asarray(np.sum(sums, axis=0) / np.sum(counts, axis=0))


def where_inputs_matter(
    result: xr.Dataset, table: pd.DataFrame, labels: Labels = _NO_LABELS
) -> list[str]:
    """Return a sentence for each leading input, on the outputs for which it matters most and least.

    `table` is the summary of the result's `overall`.
    """
    means = pd.DataFrame(
        mean_by_output(result["total_order"]),
        index=result.indexes["output"],
        columns=table.xs("total_order").index,
    )
    largest = means.max().nlargest(_MOST_LEADING)
    return [
        f"{labels(name)} matters most for {labels.output(shares.idxmax())} (total index "
        f"{shares.max():.2f}), and least for {labels.output(shares.idxmin())} ({shares.min():.2f})."
        for name, shares in means[largest.index[largest >= _LEAST_LEADING]].items()
    ]


def _over_outputs(name: str, values: xr.DataArray, weight: np.ndarray) -> xr.Variable:
    """Return a variable without its dimension ``output``, given weights (draw, output)."""
    slabs = [_combine(name, slab, weight[draws]) for draws, slab in slabs_of_draws(values)]
    columns = [dim for dim in values.dims if dim not in ("draw", "output")]
    return xr.Variable(["draw", *columns], np.concatenate(slabs), values.attrs)


def _combine(name: str, slab: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Reduce values (draw, output, ...) to (draw, ...), in the way that suits their variable."""
    how = VARIABLES[name].over_outputs if name in VARIABLES else "share"
    if how == "max":
        return slab.max(axis=1)
    if how == "sum":
        return np.nansum(slab, axis=1)
    if how == "mean":
        return np.nansum(slab, axis=1) / np.sum(~np.isnan(slab), axis=1).clip(1)
    weight = np.expand_dims(weight, tuple(range(2, slab.ndim)))
    return np.sum(np.nan_to_num(slab) * weight, axis=1)


def _as_weights(weights: Any, result: xr.Dataset, variance: np.ndarray) -> np.ndarray:
    """Turn the argument `weights` into an array that broadcasts to (draw, output)."""
    if isinstance(weights, str) and weights in ("variance", "equal"):
        return variance if weights == "variance" else np.ones(1)
    labels = result.indexes["output"]
    if isinstance(weights, xr.DataArray) and "output" in weights.indexes:
        weights = weights.to_series()
    if isinstance(weights, Mapping | pd.Series):
        by_label = pd.Series(weights)
        unknown = by_label.index.difference(labels, sort=False)
        if len(unknown):
            raise InputError(f"weights names {quoted(unknown, 3)}, which is no output.")
        weights = by_label.reindex(labels, fill_value=0)
    given = np.asarray(weights)
    is_shaped = given.shape == labels.shape and given.dtype.kind in "biuf"
    if not (is_shaped and np.isfinite(given).all() and given.min() >= 0 and given.max() > 0):
        raise InputError(
            f'weights must be "variance", "equal", or a weight for each of the {len(labels):,} '
            "outputs. None may be negative, and one must be positive."
        )
    return given.astype(float)
