"""Check a table of runs before any sampling starts."""

import dataclasses
import os
import shlex
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from bartsobol.caveats.collecting import collecting_caveats
from bartsobol.fitting.gaps import without_failed_runs
from bartsobol.fitting.pairing import FEWEST_ROWS
from bartsobol.fitting.responses import name_of, one_response, several_responses
from bartsobol.fitting.table import Reading, inputs_and_response
from bartsobol.trust.design import as_sampled
from bartsobol_engine.checks.columns import is_whole
from bartsobol_engine.checks.layout import group_repeats
from bartsobol_engine.errors import InputError, quoted
from bartsobol_engine.messages import Either, worded
from bartsobol_storage.access.files import File, naming
from bartsobol_storage.inputs.blanks import with_conditions
from bartsobol_storage.inputs.coordinates import as_stored
from bartsobol_storage.inputs.dummies import merge_dummies
from bartsobol_storage.inputs.header import SAMPLER, Caveat, Column
from bartsobol_storage.inputs.runs import Runs
from bartsobol_storage.inputs.training import Training, describe
from bartsobol_storage.tables import Table
from bartsobol_storage.tables.flattening import UNNAMED

# With more, a continuous law gives the same shares to about 0.01.
_MOST_WHOLE_VALUES = 30
_LINKS = ("identity", "probit")


def read_runs(x: Any, y: Any, reading: Reading) -> Runs:
    """Turn x and y as the user has them into runs that can be fitted, or refuse them."""
    if reading.link not in (None, *_LINKS):
        raise InputError(f"link must be {' or '.join(_LINKS)}, and not {reading.link!r}.")
    caveats: list[Caveat] = []
    given = inputs_and_response(x, y, reading, caveats)
    with naming(given.inputs.name), collecting_caveats(caveats):
        sound = without_failed_runs(given, reading.missing)
        table = sound.inputs
        outputs = sound.response
        _require_enough_rows(table)
        _require_some_values(sound.blanks)
        columns = [_column(table, name, given.categorical, sound.blanks) for name in table.names]
        responses = [
            _column(outputs, name, given.categorical, sound.gaps) for name in outputs.names
        ]
        if given.coordinates:
            response = several_responses(responses, sound.lost, reading.link, name_of(y, outputs))
        else:
            response = one_response(responses[0], reading.link)
        _check_inputs(columns, responses)
        _refuse_totals(table, [*columns, *responses])

        merged = merge_dummies(columns)
        link = reading.link or ("probit" if response.outcomes else "identity")
        header, marginals = describe(merged.columns, SAMPLER, response.name, link)
        if sound.blanks:
            header = with_conditions(header, merged.columns)
    header = dataclasses.replace(
        merged.annotate(header),
        caveats=tuple(caveats),
        outcomes=response.outcomes,
        units=_units(table, outputs, response.name),
        aliases=table.aliases,
        has_names=table.has_names,
        outputs=as_stored(given.coordinates),
    )
    name = File(x).base_name if isinstance(x, str | os.PathLike) else "a table in memory"
    repeat_group = group_repeats(as_sampled(merged.columns, marginals), response.values)
    row_labels = table.frame.index
    return Runs(name, header, marginals, merged.columns, response.values, row_labels, repeat_group)


def with_whole_values(runs: Runs) -> Runs:
    """Record the inputs that are counts, so that their default law is on their values alone."""
    inputs = list(runs.header.inputs)
    for number, (values, _) in enumerate(runs.marginals):
        if inputs[number].range and 2 < len(values) <= _MOST_WHOLE_VALUES and is_whole(values):
            inputs[number] = inputs[number]._replace(whole_values=tuple(values.tolist()))
    return runs._replace(header=dataclasses.replace(runs.header, inputs=tuple(inputs)))


def _require_some_values(blanks: Mapping[str, np.ndarray]) -> None:
    """Refuse a conditional input that is blank in every run that is left."""
    for name, is_blank in blanks.items():
        if is_blank.all():
            fault = "every run that has {name!r} failed. Leave it out with {ignore=names}."
            raise InputError(worded(fault, name=name, names=[name]))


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


def _check_inputs(columns: Sequence[Column], responses: Sequence[Column]) -> None:
    """Refuse labels of rows and the response itself as inputs, and inputs that never vary."""
    response_values = {response.name: response.values for response in responses}
    for column in columns:
        if len(column.levels) > max(len(column.values) / 2, 5):
            raise InputError(
                worded(
                    "column {name!r} has {n_levels} texts in {n_rows} rows, such as {example}. If "
                    "it labels the rows, leave it out with {ignore=names}; if it holds numbers, "
                    "write them without units.",
                    name=column.name,
                    n_levels=len(column.levels),
                    n_rows=len(column.values),
                    example=quoted(column.levels[:1]),
                    names=[column.name],
                )
            )
        if np.array_equal(column.values, response_values.get(column.name, ())):
            remedy = Either(f"y={column.name!r}", f"--response {shlex.quote(column.name)}")
            fault = "its column {name!r} is the response. Pass {remedy}."
            raise InputError(worded(fault, name=column.name, remedy=remedy))
    if all(np.nanmin(column.values) == np.nanmax(column.values) for column in columns):
        raise InputError("none of its inputs varies. A fit needs at least one that does.")


def _refuse_totals(table: Table, columns: Sequence[Column]) -> None:
    """Refuse a last row that holds a spreadsheet's sums. It would pass for one extreme run."""
    measured = [column.values for column in columns if _is_measured_throughout(column)]
    if len(measured) < 2 or not all(map(_ends_with_its_sum, measured)):
        return
    if any(abs(values[-1]) > np.abs(values[:-1]).max() for values in measured):
        raise InputError(f"row {table.frame.index[-1]} holds the sums of the others. Remove it.")


def _is_measured_throughout(column: Column) -> bool:
    if column.levels or np.isnan(column.values).any():
        return False
    return len(np.unique(column.values)) > 2


def _ends_with_its_sum(values: np.ndarray) -> bool:
    return bool(np.isclose(values[-1], values[:-1].sum(), rtol=1e-3, atol=1e-9 * np.ptp(values)))
