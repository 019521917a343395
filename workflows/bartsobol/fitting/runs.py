"""Check a table of runs before any sampling starts."""

import dataclasses
import os
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from bartsobol.caveats.collecting import collecting_caveats
from bartsobol.fitting.gaps import without_failed_runs
from bartsobol.fitting.pairing import FEWEST_ROWS
from bartsobol.fitting.responses import name_of, several_responses
from bartsobol.fitting.table import Reading, inputs_and_response
from bartsobol.trust.design import as_sampled
from bartsobol_engine.checks.columns import is_whole
from bartsobol_engine.checks.layout import group_repeats
from bartsobol_engine.checks.response import is_constant_but_for_rounding
from bartsobol_engine.errors import InputError, quoted
from bartsobol_storage.access.files import File, naming
from bartsobol_storage.inputs.blanks import with_conditions
from bartsobol_storage.inputs.coordinates import as_stored
from bartsobol_storage.inputs.dummies import merge_dummies
from bartsobol_storage.inputs.header import SAMPLER, Caveat, Column, level_label
from bartsobol_storage.inputs.runs import Runs
from bartsobol_storage.inputs.training import Training, describe
from bartsobol_storage.tables import Table
from bartsobol_storage.tables.flattening import UNNAMED

# With more, a continuous law gives the same shares to about 0.01.
_MOST_WHOLE_VALUES = 30
_LINKS = ("identity", "probit")


def read_runs(x: Any, y: Any, said: Reading) -> Runs:
    if said.link not in (None, *_LINKS):
        raise InputError(f"link must be {' or '.join(_LINKS)}, and not {said.link!r}.")
    caveats: list[Caveat] = []
    given = inputs_and_response(x, y, said, caveats)
    with naming(given.inputs.name), collecting_caveats(caveats):
        table, outputs, blanks, gaps, lost = without_failed_runs(given, said.missing)
        _require_enough_rows(table)
        if unknown := [name for name, is_blank in blanks.items() if is_blank.all()]:
            raise InputError(
                f"every run that has {unknown[0]!r} failed. Leave it out with "
                f"ignore={unknown[:1]!r}."
            )
        columns = [_column(table, name, given.categorical, blanks) for name in table.names]
        responses = [_column(outputs, name, given.categorical, gaps) for name in outputs.names]
        outcomes: tuple[str, ...] = ()
        if given.coordinates:
            values = several_responses(responses, lost, said.link)
            subject = name_of(y, outputs)
        else:
            values, outcomes = _check_response(responses[0], said.link)
            subject = responses[0].name
        _check_inputs(columns, responses)
        _refuse_totals(table, [*columns, *responses])
        merged = merge_dummies(columns)
        link = said.link or _LINKS[bool(outcomes)]
        header, marginals = describe(merged.columns, SAMPLER, subject, link)
        header = with_conditions(header, merged.columns) if blanks else header
    header = dataclasses.replace(
        merged.annotate(header),
        caveats=tuple(caveats),
        outcomes=outcomes,
        units=_units(table, outputs, subject),
        aliases=table.aliases,
        has_names=table.has_names,
        outputs=as_stored(given.coordinates),
    )
    name = File(x).base_name if isinstance(x, str | os.PathLike) else "a table in memory"
    repeat_group = group_repeats(as_sampled(merged.columns, marginals), values)
    return Runs(name, header, marginals, merged.columns, values, table.frame.index, repeat_group)


def with_whole_values(runs: Runs) -> Runs:
    """Record the inputs that are counts, so that their default law is on their values alone."""
    inputs = tuple(
        each._replace(whole_values=tuple(values.tolist()))
        if each.range and 2 < len(values) <= _MOST_WHOLE_VALUES and is_whole(values)
        else each
        for each, (values, _) in zip(runs.header.inputs, runs.marginals, strict=True)
    )
    return runs._replace(header=dataclasses.replace(runs.header, inputs=inputs))


def _require_enough_rows(table: Table) -> None:
    if len(table) < FEWEST_ROWS:
        is_on_its_side = len(table.names) >= FEWEST_ROWS
        remedy = " If the runs are in columns, transpose it." if is_on_its_side else ""
        raise InputError(
            f"it has {len(table)} rows, and a fit needs at least {FEWEST_ROWS}.{remedy}"
        )


def _column(
    table: Table, name: str, categorical: Collection[str], gaps: Mapping[str, np.ndarray]
) -> Column:
    """Read a column, with NaN in any rows that `gaps` marks for it."""
    is_level = name in categorical or None
    if name not in gaps or not gaps[name].any():
        return Training(table).column(name, is_level)
    values = np.full(len(table), np.nan)
    if gaps[name].all():
        return Column(name, values)
    present = Training(table.only([name]).take(~gaps[name])).column(name, is_level)
    values[~gaps[name]] = present.values
    return present._replace(values=values)


def _units(inputs: Table, outputs: Table, subject: str) -> dict[str, str]:
    """An array without a name has its unit under the name that it is given."""
    units = dict(outputs.units)
    if UNNAMED in outputs.vectors and UNNAMED in units:
        units[subject] = units.pop(UNNAMED)
    return inputs.units | units


def _check_response(response: Column, link: str | None) -> tuple[np.ndarray, tuple[str, ...]]:
    """Return the values to fit and, if they are 0 and 1, what those stand for."""
    distinct = np.unique(response.values)
    if len(distinct) == 1:
        raise InputError(f"the response {response.name!r} is constant, so nothing drives it.")
    if not response.levels and is_constant_but_for_rounding(distinct):
        raise InputError(
            f"the response {response.name!r} is constant, at {distinct[0]:.6g}, but for rounding "
            "in its last digits. If those are real, subtract the constant."
        )
    if len(distinct) == 2 and (link != "identity" or response.levels or list(distinct) == [0, 1]):
        return (response.values == distinct[1]) * 1.0, response.levels or tuple(
            map(level_label, distinct)
        )
    if response.levels:
        raise InputError(
            f"the response {response.name!r} has the levels {quoted(response.levels, 4)}. "
            "It must be numbers, or have two values. If a level marks failed runs, name it in "
            "missing=."
        )
    if link == "probit":
        raise InputError(
            f'link="probit" is for a response with two values, and {response.name!r} has '
            f"{len(distinct):,}. Leave it out."
        )
    if not 1e-150 < distinct[-1] / 2 - distinct[0] / 2 < 1e150:
        raise InputError(f"the response {response.name!r} is too large or small. Change its units.")
    return response.values, ()


def _check_inputs(columns: Sequence[Column], responses: Sequence[Column]) -> None:
    n_rows, by_name = len(responses[0].values), {each.name: each.values for each in responses}
    for column in columns:
        if len(column.levels) > max(n_rows / 2, 5):
            raise InputError(
                f"column {column.name!r} has {len(column.levels)} texts in {n_rows} rows, "
                f"such as {quoted(column.levels[:1])}. If it labels the rows, leave it out "
                f"with ignore={[column.name]!r}; if it holds numbers, write them without units."
            )
        if np.array_equal(column.values, by_name.get(column.name, ())):
            raise InputError(f"its column {column.name!r} is the response. Pass y={column.name!r}.")
    if all(np.nanmin(column.values) == np.nanmax(column.values) for column in columns):
        raise InputError("none of its inputs varies. A fit needs at least one that does.")


def _refuse_totals(table: Table, columns: Sequence[Column]) -> None:
    """A spreadsheet's last row of sums would pass for one extreme run."""
    numeric = [c.values for c in columns if not c.levels and len(np.unique(c.values)) > 2]
    numeric = [each for each in numeric if not np.isnan(each).any()]
    is_sum = [np.isclose(v[-1], v[:-1].sum(), rtol=1e-3, atol=1e-9 * np.ptp(v)) for v in numeric]
    is_extreme = [abs(v[-1]) > np.abs(v[:-1]).max() for v in numeric]
    if len(numeric) > 1 and all(is_sum) and any(is_extreme):
        raise InputError(f"row {table.frame.index[-1]} holds the sums of the others. Remove it.")
