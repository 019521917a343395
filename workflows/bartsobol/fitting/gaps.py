"""What a gap in a table of runs means: a failed run, a setting, or a part of the response."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bartsobol.fitting.pairing import FEWEST_ROWS
from bartsobol.fitting.table import GivenRuns
from bartsobol.trust.failures import failed_rows, notice_partial_outputs
from bartsobol_engine.checks.conditions import conditional_inputs
from bartsobol_engine.errors import notice
from bartsobol_storage.inputs.header import BLANK_LEVEL, Column
from bartsobol_storage.tables import Table
from bartsobol_storage.tables.failures import columns_with_gaps, markers_for

_FEWEST_BLANKS = 5
# Blanks are a level if they are at least this share of an average level's runs.
_LIKE_A_LEVEL = 1 / 3


class SoundRuns(NamedTuple):
    """The runs that did not fail, and the gaps that remain in them."""

    inputs: Table
    response: Table
    blanks: dict[str, np.ndarray]  # by conditional input: the rows in which it is not used
    gaps: dict[str, np.ndarray]  # by output that has any: the rows that lack it
    lost: list[str]  # the outputs that are given up


def without_failed_runs(given: GivenRuns, missing: Any) -> SoundRuns:
    """Leave out the runs that lack an input, or every output.

    An output is given up if most runs lack it, or if too few for a fit have it.
    """
    inputs = given.inputs
    outputs = columns_with_gaps(given.response, missing, given.categorical, has_level_na=False)
    columns = columns_with_gaps(inputs, missing, given.categorical, has_level_na=True)
    usable = [each for each in outputs if np.isnan(each.values).mean() <= 0.5] or outputs
    has_response = ~np.all([np.isnan(each.values) for each in usable], axis=0)

    conditions = conditional_inputs([each.values for each in columns], has_response)
    unused = {columns[at].name: each.is_unused for at, each in conditions.items()}
    for at, column in enumerate(columns):
        if at not in conditions and _has_blank_level(inputs, column, has_response, missing):
            inputs = inputs.with_blanks_as(column.name, BLANK_LEVEL)
            (columns[at],) = columns_with_gaps(
                inputs.only([column.name]), missing, given.categorical, has_level_na=True
            )

    is_sound = ~failed_rows(columns, usable, has_response, inputs.frame.index, unused)
    gaps = _gaps_of_outputs(outputs, is_sound)
    sound_columns = [each._replace(values=each.values[is_sound]) for each in columns]
    notice_partial_outputs(sound_columns, {x: rows for x, rows in gaps.items() if not rows.all()})
    lost = _lost_outputs(given.response, outputs, gaps)
    blanks = {name: is_unused[is_sound] for name, is_unused in unused.items()}
    if is_sound.all():
        return SoundRuns(inputs, given.response, blanks, gaps, lost)
    return SoundRuns(inputs.take(is_sound), given.response.take(is_sound), blanks, gaps, lost)


def _has_blank_level(table: Table, column: Column, has_response: np.ndarray, missing: Any) -> bool:
    """A choice of None is saved as a blank. Give notice if blanks among levels look like one."""
    # A categorical type declares its levels, and says that a blank is none of them.
    is_declared = isinstance(table.frame[column.name].dtype, pd.CategoricalDtype)
    if not column.levels or is_declared or "" in markers_for([column.name], missing):
        return False
    count = int(np.count_nonzero(table.is_blank(column.name) & has_response))
    average = has_response.sum() / (len(column.levels) + 1)
    if count < max(_FEWEST_BLANKS, _LIKE_A_LEVEL * average):
        return False
    notice(
        "blank_level", [column.name], count=count, level=BLANK_LEVEL, markers={column.name: [""]}
    )
    return True


def _gaps_of_outputs(outputs: Sequence[Column], is_sound: np.ndarray) -> dict[str, np.ndarray]:
    """Mark the sound runs that each output lacks. One that is given up lacks them all."""
    gaps = {}
    for output in outputs:
        is_gap = np.isnan(output.values[is_sound])
        if is_gap.any():
            is_given_up = is_gap.mean() > 0.5 or np.count_nonzero(~is_gap) < FEWEST_ROWS
            gaps[output.name] = is_gap | is_given_up
    return gaps


def _lost_outputs(
    response: Table, outputs: Sequence[Column], gaps: dict[str, np.ndarray]
) -> list[str]:
    """List the outputs that are given up. A part of a field that no run has is only masked."""
    parts = {name for vector in response.vectors.values() for name in vector.columns}
    return [
        name
        for name, values, _ in outputs
        if name in gaps and gaps[name].all() and not (name in parts and np.isnan(values).all())
    ]
