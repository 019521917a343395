"""`summarize`: from draws to a table."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import dask.threaded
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

# The variables that a summary has rows for, in order.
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
# Diagnostics are slow. So in a wide table they are only for notable indices, and for more than a
# few outputs they are only for total indices.
_WIDE = 200
_NOTABLE = 1e-3
_FEW_OUTPUTS = 8
_SLAB_VALUES = 1 << 23


class _Draws(NamedTuple):
    """Which draws the statistics of a measure use."""

    keep: np.ndarray  # (draw): false where the draw is constant
    by_chain: np.ndarray | None  # positions (chain, draw) to diagnose, if any


class _Summary(NamedTuple):
    """The rows of a summary, with what its attributes will say."""

    table: pd.DataFrame
    n_constant: int  # draws
    caveats: list[Caveat]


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
    """Return what `summarize` does, but always with the level ``measure``, and without warning."""
    known = _measures_of(result)
    wanted = known if measure is None else as_list(measure)
    for name in wanted:
        if name not in known:
            raise InputError(f"The result has no measure {name!r}. {suggestion(str(name), known)}")
    # The total tells whether chains agree, and the first order which sets are interactions.
    needed = {*wanted, "total_order"}
    if "sobol" in wanted:
        needed.add("first_order")
    table = make_summary(result.drop_vars([name for name in known if name not in needed]), prob)
    table = table[table.index.get_level_values("measure").isin(wanted)]
    return table if top is None else _top_rows(table, whole_number(top, "top", 1))


def make_summary(result: xr.Dataset, prob: float) -> pd.DataFrame:
    """Return the summary of all of a result's measures, with its attributes."""
    check_prob(prob)
    if "output" in result.dims:
        summary = _summarise_outputs(result, prob)
    else:
        summary = _summarise_response(result, prob)
    table = summary.table.drop(columns="chain_gap")
    table.attrs = {
        "prob": prob,
        "draws": result.sizes["draw"],
        "constant_draws": summary.n_constant,
        "warnings": [caveat.text for caveat in summary.caveats],
        "codes": [caveat.code for caveat in summary.caveats],
        "scale": result.attrs.get("scale", "response"),
    }
    return table


def ranked_rows(table: pd.DataFrame, by: str, measures: Iterable[str]) -> list[pd.DataFrame]:
    """Return a summary's rows of the measure `by` and then of `measures`, all by the first's rank.

    The list is empty if the summary lacks that first one.
    """
    if by not in table.index.unique("measure"):
        return []
    order = table.xs(by).reset_index().sort_values("rank", kind="stable").index
    return [table.xs(measure).iloc[order].reset_index() for measure in (by, *measures)]


def _measures_of(result: xr.Dataset) -> list[str]:
    return [name for name in _MEASURES if name in result]


def _count_values(result: xr.Dataset) -> int:
    return sum(result[name].size for name in _measures_of(result))


def _top_rows(table: pd.DataFrame, top: int) -> pd.DataFrame:
    """Keep the rows of largest mean within each measure and output, in order of rank."""
    group = table.groupby(level=table.index.names[:-1], sort=False).ngroup().to_numpy()
    order = np.lexsort((-table["mean"].to_numpy(), group))
    group_start = np.searchsorted(group[order], group[order])
    place_in_group = np.arange(len(order)) - group_start
    return table.iloc[order[place_in_group < top]]


def _summarise_outputs(result: xr.Dataset, prob: float) -> _Summary:
    """Summarise several outputs, by (measure, output, name). Their warnings stay as recorded."""
    n_outputs = result.sizes["output"]
    diagnosed = _MEASURES if n_outputs <= _FEW_OUTPUTS else ("total_order",)
    tables = []
    with Progress("Summarising", n_outputs) as progress:
        for output in _load_each_output(result):
            table, _ = _response_table(output, prob, diagnosed, advance=lambda _: None)
            tables.append(table)
            progress.advance(1)
    table = pd.concat(tables, keys=result.indexes["output"], names=["output"]).swaplevel(0, 1)
    by_measure = np.argsort(table.index.get_level_values(0).map(_MEASURES.index), kind="stable")
    n_constant = int(result.attrs.get("constant_draws", 0))
    return _Summary(table.iloc[by_measure], n_constant, recorded_caveats(result.attrs))


def _load_each_output(result: xr.Dataset) -> Iterator[xr.Dataset]:
    """Yield the measures of one output after another, reading as many as fit in a few slabs."""
    n_outputs = result.sizes["output"]
    step = max(4 * _SLAB_VALUES * n_outputs // max(_count_values(result), 1), 1)
    measures = result[_measures_of(result)]
    for first in range(0, n_outputs, step):
        loaded = measures.isel(output=slice(first, first + step)).compute(
            scheduler=dask.threaded.get
        )
        for output in range(loaded.sizes["output"]):
            yield loaded.isel(output=output)


def _summarise_response(result: xr.Dataset, prob: float) -> _Summary:
    """Summarise one response, by (measure, name). Its draws are judged again, as they are given."""
    n_draws = result.sizes["draw"]
    with Progress("Summarising", _count_values(result) // max(n_draws, 1)) as progress:
        table, n_constant = _response_table(result, prob, _MEASURES, progress.advance)
    recorded = recorded_caveats(result.attrs)
    caveats = [caveat for caveat in recorded if caveat.code not in OF_THE_DRAWS]
    caveats += constant_caveats(n_constant, n_draws)
    if "total_order" in result:
        n_chains = len(np.unique(result["chain"]))
        sampler = result.attrs.get("sampler", "")
        disagreeing = chain_caveats(table.xs("total_order"), n_chains, sampler, caveats)
        if not disagreeing and "output_weights" in result.attrs:
            # An average over the outputs hides chains that disagree on one of them.
            disagreeing = [caveat for caveat in recorded if caveat.code == "chains_disagree"]
        caveats += disagreeing
    return _Summary(table, n_constant, caveats)


def _response_table(
    result: xr.Dataset, prob: float, diagnosed: Sequence[str], advance: Callable[[int], None]
) -> tuple[pd.DataFrame, int]:
    """Return the rows of one response, and its number of constant draws.

    Only the `diagnosed` measures get diagnostics. `advance` is told how many rows have been done.
    """
    measures = {name: _as_columns(result, name) for name in _measures_of(result)}
    measures = {name: values for name, values in measures.items() if values.size}
    if not measures:
        raise InputError("The result holds no indices, or no draws. Pass a larger selection.")
    # A constant draw has NaN for every index, so any one column shows them.
    any_measure = next(iter(measures.values()))
    is_constant = np.isnan(_load(any_measure[:, 0]))
    keep = ~is_constant
    by_chain = convergence.arrange_by_chain(result["chain"].to_numpy(), keep)
    tables = {}
    for name, values in measures.items():
        draws = _Draws(keep, by_chain if name in diagnosed else None)
        tables[name] = _measure_table(values, draws, prob, advance)
    return pd.concat(tables, names=["measure", "name"]), int(is_constant.sum())


def _as_columns(result: xr.Dataset, name: str) -> xr.DataArray:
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
        values = _only_interactions(values)
    return values.transpose("draw", ...)


def _only_interactions(sobol: xr.DataArray) -> xr.DataArray:
    """Leave out the sets of one input, which repeat the first-order indices."""
    is_interaction = sobol["set_size"].to_numpy() > 1
    n_single = int(np.count_nonzero(~is_interaction))
    if is_interaction[n_single:].all():
        # A slice keeps the stored chunks as they are.
        return sobol.isel(variable_set=slice(n_single, None))
    return sobol.isel(variable_set=is_interaction)


def _measure_table(
    values: xr.DataArray, draws: _Draws, prob: float, advance: Callable[[int], None]
) -> pd.DataFrame:
    """Return a row of statistics and diagnostics for each column of values (draw, column)."""
    least_diagnosed = _NOTABLE if values.shape[1] > _WIDE else 0
    rows = []
    for slab in _slabs_of_columns(values):
        statistics = _statistics(slab, draws.keep, prob)
        diagnostics = np.full((len(statistics), len(convergence.STATISTICS)), np.nan)
        if draws.by_chain is not None:
            means = statistics[:, 0]
            notable = np.flatnonzero(means >= least_diagnosed)
            by_chain = slab[draws.by_chain[None], notable[:, None, None]]  # (column, chain, draw)
            diagnostics[notable] = convergence.diagnose(by_chain)
        rows.append(np.hstack([statistics, diagnostics]))
        advance(slab.shape[1])
    names = [str(label) for label in values[values.dims[1]].to_numpy()]
    table = pd.DataFrame(np.concatenate(rows), names, [*_STATISTICS, *convergence.STATISTICS])
    rank = table["mean"].rank(method="min", ascending=False).astype("Int64")
    table.insert(len(_STATISTICS), "rank", rank)
    return table


def _slabs_of_columns(values: xr.DataArray) -> Iterator[np.ndarray]:
    """Yield all draws (draw, column) of as many columns as fit in a fixed amount of memory."""
    n_draws, n_columns = values.shape
    step = max(_SLAB_VALUES // n_draws, 1)
    chunk_ends = np.cumsum(values.chunks[1] if values.chunks else [n_columns])
    first = 0
    while first < n_columns:
        # End where a stored chunk does, if one is in reach, so that none is read twice.
        in_reach = chunk_ends[(chunk_ends > first) & (chunk_ends <= first + step)]
        stop = int(in_reach.max()) if len(in_reach) else first + step
        yield _load(values[:, first:stop])
        first = stop


def _load(values: xr.DataArray) -> np.ndarray:
    # Read here: a cluster whose workers expire would lose the pieces, and start again.
    return values.compute(scheduler=dask.threaded.get).to_numpy()


def _statistics(slab: np.ndarray, keep: np.ndarray, prob: float) -> np.ndarray:
    """Return a table (column, statistic) of `_STATISTICS`, over the kept draws of a slab."""
    # Sorting takes copies, so it is given a fraction of the slab at a time.
    step = max(_SLAB_VALUES // 8 // len(slab), 1)
    tables = []
    for first in range(0, slab.shape[1], step):
        draws = slab[:, first : first + step]
        tables.append(_describe(draws if keep.all() else draws[keep], prob))
    return np.concatenate(tables)


def _describe(draws: np.ndarray, prob: float) -> np.ndarray:
    """Return `_STATISTICS` for each column of (draw, column), or NaN where draws are too few."""
    n_draws, n_columns = draws.shape
    table = np.full((n_columns, len(_STATISTICS)), np.nan)
    by_column = np.ascontiguousarray(draws.T)
    if n_draws > 0:
        table[:, 0] = by_column.mean(axis=1)
    if n_draws > 1:
        table[:, 1] = by_column.std(axis=1, ddof=1)
        # Among very many inputs, most are 0 in nearly every draw, and so need no sorting.
        tail = (1 - prob) / 2
        is_rare = np.count_nonzero(draws, axis=0) + 2 < tail * n_draws
        is_rare &= draws.min(axis=0, initial=0) == 0
        table[is_rare, 2:] = 0
        table[~is_rare, 2:] = np.quantile(by_column[~is_rare], [tail, (1 + prob) / 2], axis=1).T
    return table
