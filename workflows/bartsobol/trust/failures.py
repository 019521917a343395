"""Runs that failed: how many, and whether they lie together."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from bartsobol_engine.checks.columns import ColumnValues
from bartsobol_engine.checks.response import Bounds, Region, failing_region
from bartsobol_engine.errors import InputError, notice, quoted
from bartsobol_engine.messages import worded
from bartsobol_storage.inputs.coordinates import output_text
from bartsobol_storage.inputs.header import Column

# With more values, an input is hardly a choice among which None could be.
_FEW_CHOICES = 10


def failed_rows(
    inputs: Sequence[Column],
    responses: Sequence[Column],
    has_response: np.ndarray,
    labels: pd.Index,
    unused: Mapping[str, np.ndarray],
) -> np.ndarray:
    """Mark the runs that lack an input or a response, and give notice of them. Refuse if most do.

    `has_response` and `labels` are by run. `unused` marks, by name, the blanks of conditional
    inputs, which are no lack.
    """
    gaps = _gaps(inputs, responses, has_response, unused)
    if not gaps:
        return ~has_response
    is_failed = np.any(list(gaps.values()), axis=0)
    count = int(is_failed.sum())
    lacking = _most_lacking_first(gaps)
    lacking_inputs = [column for column in inputs if column.name in gaps]
    if_a_setting = _if_a_setting(lacking_inputs, gaps, has_response)
    if 2 * count > len(labels):
        worst = lacking[0]
        remedy = "Run them again, or remove them."
        if all(response.name != worst for response in responses):
            remedy = worded("If it is no input, leave it out with {ignore=names}.", names=[worst])
            remedy += if_a_setting
        raise InputError(
            f"{count:,} of its {len(labels):,} runs lack a value, and over half cannot be left "
            f"out. {worst!r} lacks {gaps[worst].sum():,}. " + remedy
        )
    notice(
        "failed_runs",
        [column.name for column in lacking_inputs],
        count=count,
        total=len(labels),
        were="was" if count == 1 else "were",
        columns=quoted(lacking, 4),
        rows=quoted(labels[is_failed], 5).replace("'", ""),
        if_a_setting=if_a_setting,
    )
    _notice_region(inputs, is_failed)
    return is_failed


def notice_partial_outputs(inputs: Sequence[Column], gaps: Mapping[str, np.ndarray]) -> None:
    """Give notice of outputs that some runs lack. `gaps` marks those runs, by the output's name."""
    if not gaps:
        return
    names = _most_lacking_first(gaps)
    is_gap = gaps[names[0]]
    region = _region_of(inputs, is_gap)
    notice(
        "partial_output",
        outputs=quoted(map(output_text, names), 4),
        worst=output_text(names[0]),
        count=int(is_gap.sum()),
        total=len(is_gap),
        where=f", mostly where {_spell_region(region, inputs)}" if region else "",
    )


def _gaps(
    inputs: Sequence[Column],
    responses: Sequence[Column],
    has_response: np.ndarray,
    unused: Mapping[str, np.ndarray],
) -> dict[str, np.ndarray]:
    """Mark the runs that lack a value, for each column that has any such."""
    gaps = {}
    if not has_response.all():
        gaps = {response.name: ~has_response for response in responses}
    for column in inputs:
        is_gap = np.isnan(column.values) & ~unused.get(column.name, np.False_)
        if is_gap.any():
            gaps[column.name] = is_gap
    return gaps


def _most_lacking_first(gaps: Mapping[str, np.ndarray]) -> list[str]:
    return sorted(gaps, key=lambda name: -gaps[name].sum())


def _if_a_setting(
    inputs: Sequence[Column], gaps: Mapping[str, np.ndarray], has_response: np.ndarray
) -> str:
    """Return a further remedy for the first input whose blanks may be a choice, or nothing."""
    for column in inputs:
        is_choice = len(np.unique(column.values)) <= _FEW_CHOICES
        # A run that has a response had every input, so a blank among a few choices may be None.
        if is_choice and np.count_nonzero(gaps[column.name] & has_response) > 1:
            return worded(
                " If a blank in {name!r} is a setting, such as None, write a word in its place, "
                "and pass {categorical=names}.",
                name=column.name,
                names=[column.name],
            )
    return ""


def _region_of(inputs: Sequence[Column], is_failed: np.ndarray) -> Region | None:
    """Return a box of the inputs in which the failures gather, if there is one."""
    # The search needs no marginals.
    empty = np.empty(0)
    columns = [ColumnValues(column.values, empty, empty, bool(column.levels)) for column in inputs]
    return failing_region(columns, is_failed)


def _notice_region(inputs: Sequence[Column], is_failed: np.ndarray) -> None:
    region = _region_of(inputs, is_failed)
    if region is None:
        return
    notice(
        "failed_region",
        dict.fromkeys(inputs[bounds.input].name for bounds in region.conditions),
        region=_spell_region(region, inputs),
        inside=region.n_failed,
        size=region.n_rows,
        outside=int(is_failed.sum()) - region.n_failed,
        rest=len(is_failed) - region.n_rows,
    )


def _spell_region(region: Region, inputs: Sequence[Column]) -> str:
    return " and ".join(_spell_bounds(bounds, inputs[bounds.input]) for bounds in region.conditions)


def _spell_bounds(bounds: Bounds, column: Column) -> str:
    _, low, high = bounds
    if column.levels:
        level = int(np.nanmin(column.values[column.values > low]))
        return f"{column.name} is {column.levels[level]!r}"
    if np.isinf(high):
        return f"{column.name} > {low:.12g}"
    if np.isinf(low):
        return f"{column.name} < {high:.12g}"
    return f"{low:.12g} < {column.name} < {high:.12g}"
