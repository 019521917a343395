"""`summarize`: from draws to a table."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bartsobol.arguments import as_list, check_prob, whole_number
from bartsobol.execution.progress import Progress
from bartsobol.results import convergence
from bartsobol.results.opening import as_result
from bartsobol.trust.results import OF_THE_DRAWS, chain_caveats, constant_caveats, recorded_caveats
from bartsobol_engine.errors import InputError, suggestion, warn
from bartsobol_storage.inputs.header import Caveat
from bartsobol_storage.stores.schema import VARIABLES

_MEASURES = (
    "first_order",
    "total_order",
    "shapley",
    "member_first_order",
    "member_total_order",
    "member_shapley",
    "sobol",
    "group_closed",
    "group_total",
    "by_order",
    "unlisted",
)
_STATISTICS = ("mean", "sd", "lower", "upper")
# Diagnostics are slow, so in a wide table they are for indices of at least this size.
_NOTABLE = 1e-3
_WIDE, _FEW_OUTPUTS = 200, 8
_SLAB_VALUES = 1 << 23


class _Draws(NamedTuple):
    keep: np.ndarray
    by_chain: np.ndarray | None


def summarize(
    result: Any,
    prob: float = 0.95,
    *,
    measure: str | Sequence[str] | None = None,
    top: int | None = None,
) -> pd.DataFrame:
    """Summarise the posterior of every index.

    Parameters
    ----------
    result : xarray.Dataset or path
        From `analyze` or `open_result`, or a selection of it. A lazy result is read a few columns
        at a time.
    prob : float, default 0.95
        The probability of the equal-tailed interval.
    measure : str or list of str, optional
        Give only these measures, such as "total_order". For a single one, the rows have no level
        ``measure``.
    top : int, optional
        Give only each measure's rows of largest mean, in order of rank.

    Returns
    -------
    pandas.DataFrame
        A row for each ``(measure, name)``, so that ``table.loc["total_order"]`` is a table by
        input. The measure ``sobol`` holds the listed interactions. The columns are ``mean``,
        ``sd``, ``lower``, ``upper``, and ``rank``: 1 for the measure's largest mean, with ties
        sharing the better rank. ``r_hat`` and ``ess`` are the rank-normalised split R-hat and the
        bulk effective sample size. Constant draws are left out, and counted in
        ``attrs["constant_draws"]``. A single draw has no sd and no interval. With several
        outputs the rows are ``(measure, output, name)``, and for over 8 of them only total indices
        have diagnostics.

    Warns
    -----
    UserWarning
        If chains disagree on an input that matters, the fit explains little of the response, or
        some draws are constant. ``attrs["warnings"]`` has the texts of all the result's
        warnings, and ``attrs["codes"]`` their codes.
    """
    result = as_result(result, may_have_outputs=True)
    table = full_summary(result, prob, measure, top)
    # `analyze` has already warned of what concerns the inputs.
    for code, text in zip(table.attrs["codes"], table.attrs["warnings"], strict=True):
        if code in (*OF_THE_DRAWS, "poor_fit"):
            warn(text)
    return table.droplevel("measure") if isinstance(measure, str) else table


def full_summary(
    result: xr.Dataset, prob: float, measure: Any = None, top: int | None = None
) -> pd.DataFrame:
    known = [name for name in _MEASURES if name in result]
    wanted = known if measure is None else as_list(measure)
    for name in (each for each in wanted if each not in known):
        raise InputError(f"The result has no measure {name!r}. {suggestion(str(name), known)}")
    # The first order tells which sets are interactions, and the total whether chains agree.
    needed = {*wanted, "total_order", *["first_order"] * ("sobol" in wanted)}
    result = result.drop_vars([name for name in known if name not in needed])
    table = (_summary_by_output if "output" in result.dims else make_summary)(result, prob)
    table = table[table.index.get_level_values("measure").isin(wanted)]
    if top is None:
        return table
    group = table.groupby(level=table.index.names[:-1], sort=False).ngroup().to_numpy()
    order = np.lexsort((-table["mean"].to_numpy(), group))
    place = np.arange(len(order)) - np.searchsorted(group[order], group[order])
    return table.iloc[order[place < whole_number(top, "top", 1)]]


def _summary_by_output(result: xr.Dataset, prob: float) -> pd.DataFrame:
    check_prob(prob)
    names, count = [name for name in _MEASURES if name in result], result.sizes["output"]
    step = max(4 * _SLAB_VALUES * count // max(sum(result[name].size for name in names), 1), 1)
    diagnosed, tables = _MEASURES if count <= _FEW_OUTPUTS else ("total_order",), []
    with Progress("Summarising", count) as progress:
        for first in range(0, count, step):
            some = (
                result[names].isel(output=slice(first, first + step)).compute(scheduler="threads")
            )
            for at in range(some.sizes["output"]):
                tables.append(_table(some.isel(output=at), prob, diagnosed, lambda _: None)[0])
                progress.advance(1)
    table = pd.concat(tables, keys=result.indexes["output"], names=["output"]).swaplevel(0, 1)
    order = np.argsort(table.index.get_level_values(0).map(_MEASURES.index), kind="stable")
    table, caveats = table.iloc[order].drop(columns="chain_gap"), recorded_caveats(result.attrs)
    table.attrs = _about(result, prob, int(result.attrs.get("constant_draws", 0)), caveats)
    return table


def make_summary(result: xr.Dataset, prob: float) -> pd.DataFrame:
    check_prob(prob)
    n_columns = sum(result[x].size for x in _MEASURES if x in result) // max(
        result.sizes["draw"], 1
    )
    with Progress("Summarising", n_columns) as progress:
        table, count = _table(result, prob, _MEASURES, progress.advance)
    recorded = recorded_caveats(result.attrs)
    caveats = [each for each in recorded if each.code not in OF_THE_DRAWS]
    caveats += constant_caveats(count, result.sizes["draw"])
    if "total_order" in result:
        n_chains, sampler = len(np.unique(result["chain"])), result.attrs.get("sampler", "")
        disagreeing = chain_caveats(table.xs("total_order"), n_chains, sampler, caveats)
        if not disagreeing and "output_weights" in result.attrs:
            # An average over the outputs hides chains that disagree on one of them.
            disagreeing = [each for each in recorded if each.code == "chains_disagree"]
        caveats += disagreeing
    table = table.drop(columns="chain_gap")
    table.attrs = _about(result, prob, count, caveats)
    return table


def _about(result: xr.Dataset, prob: float, constant: int, caveats: list[Caveat]) -> dict[str, Any]:
    return {
        "prob": prob,
        "draws": result.sizes["draw"],
        "constant_draws": constant,
        "warnings": [each.text for each in caveats],
        "codes": [each.code for each in caveats],
        "scale": result.attrs.get("scale", "response"),
    }


def _table(
    result: xr.Dataset, prob: float, diagnosed: Sequence[str], advance: Callable[[int], None]
) -> tuple[pd.DataFrame, int]:
    """Return the rows of one response, and its number of constant draws."""
    measures = {name: _columns(result, name) for name in _MEASURES if name in result}
    measures = {name: values for name, values in measures.items() if values.size}
    if not measures:
        raise InputError("The result holds no indices, or no draws. Pass a larger selection.")
    is_constant = np.isnan(next(_slabs(next(iter(measures.values()))[:, :1]))[:, 0])
    chain = result["chain"].to_numpy()
    draws = _Draws(~is_constant, convergence.arrange_by_chain(chain, ~is_constant))
    bare = draws._replace(by_chain=None)
    tables = {
        name: _summarise(each, draws if name in diagnosed else bare, prob, advance)
        for name, each in measures.items()
    }
    return pd.concat(tables, names=["measure", "name"]), int(is_constant.sum())


def _columns(result: xr.Dataset, name: str) -> xr.DataArray:
    """Return a measure as (draw, column), even if the user selected a single column."""
    values = result[name]
    column = VARIABLES[name].column
    if set(values.dims) - {"draw", column}:
        raise InputError(
            f"{name} has gained a dimension, as `where` does. Select with sel or isel."
        )
    if column is None:
        values = values.expand_dims(name=["all"])
    elif column not in values.dims:
        values = values.expand_dims(column)
    if name == "sobol" and "first_order" in result and values["set_size"].ndim:
        is_interaction = values["set_size"].to_numpy() > 1
        first = int(np.count_nonzero(~is_interaction))
        # A slice, where one will do, keeps the stored chunks as they are.
        is_sorted = is_interaction[first:].all()
        values = values.isel(variable_set=slice(first, None) if is_sorted else is_interaction)
    return values.transpose("draw", ...)


def _summarise(
    values: xr.DataArray, draws: _Draws, prob: float, advance: Callable[[int], None]
) -> pd.DataFrame:
    rows = []
    for slab in _slabs(values):
        statistics = _statistics(slab, draws.keep, prob)
        diagnostics = np.full((len(statistics), len(convergence.STATISTICS)), np.nan)
        notable = np.flatnonzero(statistics[:, 0] >= _NOTABLE * (values.shape[1] > _WIDE))
        if draws.by_chain is not None:
            by_chain = slab[draws.by_chain[None], notable[:, None, None]]
            diagnostics[notable] = convergence.diagnose(by_chain)
        rows.append(np.hstack([statistics, diagnostics]))
        advance(slab.shape[1])
    names = [str(label) for label in values[values.dims[1]].to_numpy()]
    table = pd.DataFrame(np.concatenate(rows), names, [*_STATISTICS, *convergence.STATISTICS])
    rank = table["mean"].rank(method="min", ascending=False).astype("Int64")
    table.insert(len(_STATISTICS), "rank", rank)
    return table


def _slabs(values: xr.DataArray) -> Iterator[np.ndarray]:
    """Load all draws of as many columns as fit in a fixed amount of memory."""
    step, first = max(_SLAB_VALUES // values.shape[0], 1), 0
    edges = np.cumsum(values.chunks[1] if values.chunks else [values.shape[1]])
    while first < values.shape[1]:
        # End where a stored chunk does, if one is in reach, so that none is read twice.
        stop = int(edges[(edges > first) & (edges <= first + step)].max(initial=0)) or first + step
        # Read here: a cluster whose workers expire would lose the pieces, and start again.
        yield values[:, first:stop].compute(scheduler="threads").to_numpy()
        first = stop


def _statistics(slab: np.ndarray, keep: np.ndarray, prob: float) -> np.ndarray:
    table = np.full((slab.shape[1], len(_STATISTICS)), np.nan)
    step = max(_SLAB_VALUES // 8 // len(slab), 1)
    for first in range(0, slab.shape[1], step):
        part, draws = table[first : first + step], slab[:, first : first + step]
        draws = draws if keep.all() else draws[keep]
        # Among very many inputs, most are 0 in nearly every draw, and so need no sorting.
        is_rare = (np.count_nonzero(draws, axis=0) + 2 < (1 - prob) / 2 * len(draws)) & (
            draws.min(axis=0, initial=0) == 0
        )
        draws = np.ascontiguousarray(draws.T)
        if draws.shape[1] > 0:
            part[:, 0] = draws.mean(axis=1)
        if draws.shape[1] > 1:
            part[:, 1], part[is_rare, 2:] = draws.std(axis=1, ddof=1), 0
            part[~is_rare, 2:] = np.quantile(
                draws[~is_rare], [(1 - prob) / 2, (1 + prob) / 2], axis=1
            ).T
    return table


def ranked_rows(table: pd.DataFrame, by: str, measures: Iterable[str]) -> list[pd.DataFrame]:
    """Return the rows of some measures, each in the order of another's ranks."""
    if by not in table.index.unique("measure"):
        return []
    order = table.xs(by).reset_index().sort_values("rank", kind="stable").index
    return [table.xs(measure).iloc[order].reset_index() for measure in (by, *measures)]
