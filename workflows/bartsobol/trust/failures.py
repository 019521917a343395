"""Runs that failed: how many, and whether they lie together."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from bartsobol_engine.checks.columns import ColumnValues
from bartsobol_engine.checks.response import Bounds, Region, failing_region
from bartsobol_engine.errors import InputError, notice, quoted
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

    `unused` marks the blanks of conditional inputs, which are no lack.
    """
    gaps = {each.name: ~has_response for each in responses if not has_response.all()}
    for column in inputs:
        is_gap = np.isnan(column.values) & ~unused.get(column.name, np.False_)
        if is_gap.any():
            gaps[column.name] = is_gap
    if not gaps:
        return ~has_response
    is_failed = np.any(list(gaps.values()), axis=0)
    count = int(is_failed.sum())
    lacking = sorted(gaps, key=lambda name: -gaps[name].sum())
    lacking_inputs = [column for column in inputs if column.name in gaps]
    if_a_setting = _if_a_setting(lacking_inputs, gaps, has_response)
    if 2 * count > len(labels):
        remedy = f"If it is no input, leave it out with ignore={lacking[:1]!r}.{if_a_setting}"
        if lacking[0] in {each.name for each in responses}:
            remedy = "Run them again, or remove them."
        raise InputError(
            f"{count:,} of its {len(labels):,} runs lack a value, and over half cannot be left "
            f"out. {lacking[0]!r} lacks {gaps[lacking[0]].sum():,}. {remedy}"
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
    """Tell of outputs that some runs lack, given those runs by output."""
    if not gaps:
        return
    names = sorted(gaps, key=lambda name: -gaps[name].sum())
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


def _if_a_setting(
    inputs: Sequence[Column], gaps: Mapping[str, np.ndarray], has_response: np.ndarray
) -> str:
    """A run that has a response had every input, so a blank among a few choices may be None."""
    for name, values, _ in inputs:
        is_choice = len(np.unique(values)) <= _FEW_CHOICES
        if is_choice and np.count_nonzero(gaps[name] & has_response) > 1:
            return (
                f" If a blank in {name!r} is a setting, such as None, write a word in its place, "
                f"and pass categorical={[name]!r}."
            )
    return ""


def _region_of(inputs: Sequence[Column], is_failed: np.ndarray) -> Region | None:
    unused = np.empty(0)
    columns = [ColumnValues(each.values, unused, unused, bool(each.levels)) for each in inputs]
    return failing_region(columns, is_failed)


def _notice_region(inputs: Sequence[Column], is_failed: np.ndarray) -> None:
    if region := _region_of(inputs, is_failed):
        notice(
            "failed_region",
            dict.fromkeys(inputs[each.input].name for each in region.conditions),
            region=_spell_region(region, inputs),
            inside=region.n_failed,
            size=region.n_rows,
            outside=int(is_failed.sum()) - region.n_failed,
            rest=len(is_failed) - region.n_rows,
        )


def _spell_region(region: Region, inputs: Sequence[Column]) -> str:
    return " and ".join(_spell(each, inputs[each.input]) for each in region.conditions)


def _spell(condition: Bounds, column: Column) -> str:
    _, low, high = condition
    if column.levels:
        level = int(np.nanmin(column.values[column.values > low]))
        return f"{column.name} is {column.levels[level]!r}"
    if np.isinf(high):
        return f"{column.name} > {low:.12g}"
    return f"{low:.12g} < " * bool(np.isfinite(low)) + f"{column.name} < {high:.12g}"
