"""`overall`: one result for several outputs."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bartsobol.labels import Labels
from bartsobol.results.opening import as_result
from bartsobol_engine.errors import InputError, quoted

_SLAB_VALUES = 1 << 22
_MOST_LEADING = 6
_NO_LABELS = Labels({}, {})
_COUNTS = ("split_count", "rule_count")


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
    variance = np.concatenate([each for _, each in slabs_of_draws(result["variance"])])
    weight = np.where(variance > 0, _as_weights(weights, result, variance), 0.0)
    with np.errstate(invalid="ignore"):
        weight /= weight.sum(axis=1, keepdims=True)
    data = {name: _average(str(name), values, weight) for name, values in result.items()}
    whole = result.drop_dims("output").assign(data)
    fit = json.loads(result.attrs.get("fit", "{}"))
    if "explained" in result.coords and np.isfinite(weight).any():
        explained = np.nanmean(weight, axis=0) @ np.nan_to_num(result["explained"])
        fit["explained"] = round(float(explained), 4)
    attrs = {key: value for key, value in result.attrs.items() if key != "outputs"}
    how = weights if isinstance(weights, str) else "given"
    whole.attrs = attrs | {"fit": json.dumps(fit), "output_weights": how}
    return whole


def slabs_of_draws(values: xr.DataArray) -> Iterator[tuple[slice, np.ndarray]]:
    """Read a variable (draw, output, ...) a few stored chunks of draws at a time."""
    values = values.transpose("draw", "output", ...)
    step = max(_SLAB_VALUES * len(values) // max(values.size, 1), 1)
    stored = values.chunks[0][0] if values.chunks else 1
    step = max(step // stored, 1) * stored
    for first in range(0, len(values), step):
        draws = slice(first, first + step)
        yield draws, values[draws].compute(scheduler="threads").to_numpy()


def mean_by_output(values: xr.DataArray) -> np.ndarray:
    """Return the posterior means (output, ...), or NaN where every draw is constant."""
    sums = [(np.nansum(x, axis=0), np.sum(~np.isnan(x), axis=0)) for _, x in slabs_of_draws(values)]
    with np.errstate(invalid="ignore"):
        return np.asarray(np.divide(*np.sum(sums, axis=0)))


def where_inputs_matter(
    result: xr.Dataset, table: pd.DataFrame, labels: Labels = _NO_LABELS
) -> list[str]:
    """Say for which outputs each leading input matters most and least, given their summary."""
    totals = table.xs("total_order")["mean"]
    means = pd.DataFrame(
        mean_by_output(result["total_order"]), result.indexes["output"], totals.index
    )
    leading = means.max().nlargest(_MOST_LEADING)
    return [
        f"{labels(name)} matters most for {labels.output(shares.idxmax())} (total index "
        f"{shares.max():.2f}), and least for {labels.output(shares.idxmin())} ({shares.min():.2f})."
        for name, shares in means[leading.index[leading >= 0.02]].items()
    ]


def _average(name: str, values: xr.DataArray, weight: np.ndarray) -> tuple[Any, ...]:
    parts = []
    for draws, slab in slabs_of_draws(values):
        if name in _COUNTS:
            parts.append(slab.max(axis=1))
        elif name in ("variance", "mean"):
            count = np.sum(~np.isnan(slab), axis=1).clip(1) if name == "mean" else 1
            parts.append(np.nansum(slab, axis=1) / count)
        else:
            own = weight[draws].reshape(*slab.shape[:2], *[1] * (slab.ndim - 2))
            parts.append(np.sum(np.nan_to_num(slab) * own, axis=1))
    dims = "draw", *(dim for dim in values.dims if dim not in ("draw", "output"))
    return dims, np.concatenate(parts), values.attrs


def _as_weights(weights: Any, result: xr.Dataset, variance: np.ndarray) -> np.ndarray:
    if isinstance(weights, str) and weights in ("variance", "equal"):
        return variance if weights == "variance" else np.ones(1)
    labels = result.indexes["output"]
    if isinstance(weights, xr.DataArray) and "output" in weights.indexes:
        weights = weights.to_series()
    if isinstance(weights, Mapping | pd.Series):
        if len(unknown := pd.Series(weights).index.difference(labels, sort=False)):
            raise InputError(f"weights names {quoted(unknown, 3)}, which is no output.")
        weights = pd.Series(weights).reindex(labels, fill_value=0)
    given = np.asarray(weights)
    is_valid = given.shape == labels.shape and given.dtype.kind in "biuf"
    if not (is_valid and np.isfinite(given).all() and given.min() >= 0 < given.max()):
        raise InputError(
            f'weights must be "variance", "equal", or a weight for each of the {len(labels):,} '
            "outputs. None may be negative, and one must be positive."
        )
    return given.astype(float)
