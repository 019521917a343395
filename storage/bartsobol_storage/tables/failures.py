"""Cells that hold no value: blanks, NaN, a spreadsheet's errors, and the user's own markers."""

from collections.abc import Collection, Mapping
from fnmatch import fnmatchcase
from typing import Any

import numpy as np

from bartsobol_engine.messages import worded
from bartsobol_storage.inputs.header import Column, level_label
from bartsobol_storage.tables.numbers import marks_failure, parse_numbers
from bartsobol_storage.tables.table import CELL_AS_MISSING, Table

_REMEDY = worded("Correct it, or if it marks a failed run, pass {marker}.", marker=CELL_AS_MISSING)


def markers_for(names: Collection[str], missing: Any) -> list[str]:
    """Return the markers of a column that has these names, from a list or a mapping of patterns."""
    by_pattern = missing if isinstance(missing, Mapping) else {"*": missing}
    markers: list[str] = []
    for pattern, values in by_pattern.items():
        is_meant = any(pattern == name or fnmatchcase(name, str(pattern)) for name in names)
        if is_meant and values is not None:
            markers += map(level_label, np.ravel(np.array(values, object)))
    return markers


def columns_with_gaps(
    table: Table, missing: Any, categorical: Collection[str], has_level_na: bool
) -> list[Column]:
    """Read every column, with NaN where a run has no value. Levels are in no particular order."""
    has_level_na = has_level_na and not table.quotes_words
    vector_of = {each: name for name, vector in table.vectors.items() for each in vector.columns}
    columns = []
    for name in table.names:
        markers = markers_for([name, vector_of.get(name, name)], missing)
        columns.append(_with_gaps(table, name, markers, name in categorical, has_level_na))
    return columns


def _with_gaps(
    table: Table, name: str, texts: list[str], is_level: bool, has_level_na: bool
) -> Column:
    column = table.frame[name]
    if column.dtype.kind not in "iuf":
        codes, cells = table.cells(name, frozenset([""]))
        is_gap = np.array([*(each in texts or marks_failure(each) for each in cells), True])[codes]
        table = table.with_frame(column.mask(is_gap).to_frame())
    if is_level or table.is_categorical(name):
        # Among other words, NA may be North America and None a treatment.
        may_be_level = has_level_na and not table.is_boolean(name)
        codes, cells = table.cells(name, frozenset([""])) if may_be_level else table.cells(name)
        is_gap = np.array([*(each in texts for each in cells), True])[codes]
        return Column(name, np.where(is_gap, np.nan, codes), tuple(cells))
    is_few = column.dtype.kind not in "iuf" and 5 * len(cells) < len(table)
    remedy = _REMEDY
    if is_few:
        remedy += worded(" If it is a setting, pass {categorical=names}.", names=[name])
    values = table.numbers(name, missing=True, infinite=True, remedy=remedy)
    is_gap, marks = np.isinf(values), parse_numbers(texts, ".")
    for mark in marks[np.isfinite(marks)]:
        # A fill value may have passed through single precision, or have been rounded in print.
        is_exact = mark % 1 == 0 and abs(mark) < 1e15
        is_gap |= np.abs(values - mark) <= (0 if is_exact else 1e-6 * abs(mark))
    return Column(name, np.where(is_gap, np.nan, values) if is_gap.any() else values)
