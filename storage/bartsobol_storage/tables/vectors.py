"""Quantities of several parts, such as a curve, which take a column for each part."""

import collections
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bartsobol_storage.inputs.header import clean_name, level_label
from bartsobol_storage.tables.numbers import looks_numeric, parse_numbers

# By name, a value for each part. The first is `output`, which has their labels.
Coordinates = dict[str, np.ndarray]

_NO_NAME = ("", "Unnamed: 0")
# A row of zeros could be a run, but not under these names.
_OF_EASYVVUQ = {"run_id", "iteration"}
_COPY_NUMBER = re.compile(r"\.\d+$")
_LIST = re.compile(r"(?:array\()?[\[({](.*?)[\])}](?:,\s*dtype=\w+)?\)?", re.DOTALL)
_NUMPY_SCALAR = re.compile(r"np\.\w+\(([^()]*)\)")
_NO_NUMBER = ("nan", "NaN", "None", "null", "NA")


class Vector(NamedTuple):
    """The columns that hold a quantity, and the coordinates along them."""

    columns: list[str]
    coordinates: Coordinates


def vector_of(name: str, coordinates: Coordinates) -> Vector:
    """Name a quantity's columns as name[label]."""
    return Vector([f"{name}[{label}]" for label in coordinates["output"]], coordinates)


def with_one_header(
    frame: pd.DataFrame, names: Sequence[object]
) -> tuple[pd.DataFrame, list[str], dict[str, Vector]]:
    """Return the runs, a name for each column, and the vectors that a second header makes."""
    if frame.columns.nlevels == 2 and frame.columns.levels[1].dtype.kind in "iu":
        quantities = list(map(clean_name, frame.columns.get_level_values(0)))
        parts = list(map(level_label, frame.columns.get_level_values(1)))
        return frame, *_name_parts(quantities, parts)
    labels = list(map(clean_name, names))
    # pandas reads a repeated name as te, te.1, te.2.
    known = set(labels)
    stems = [_COPY_NUMBER.sub("", label) for label in labels]
    stems = [stem if stem in known else label for stem, label in zip(stems, labels, strict=True)]
    if len(frame) > 1 and _may_have_second_header(stems):
        parts = ["" if np.all(pd.isna(cell)) else level_label(cell) for cell in frame.iloc[0]]
        if _is_second_header(stems, parts):
            # pandas gives the name of an index a row of its own.
            names_index = _has_index(stems) and frame.iloc[1, 1:].isna().all()
            return frame.iloc[1 + names_index :], *_name_parts(stems, parts)
    return frame, labels, {}


def _may_have_second_header(names: Sequence[str]) -> bool:
    named = list(filter(None, names))
    return (
        len(set(named)) < len(named)
        or {name.lower() for name in named} >= _OF_EASYVVUQ
        or _has_index(names)
    )


def _has_index(names: Sequence[str]) -> bool:
    return bool(names) and names[0] in _NO_NAME


def _is_second_header(names: Sequence[str], cells: Sequence[str]) -> bool:
    """Say whether the first row is no run, but numbers or names the parts of each quantity."""
    if _has_index(names) and cells[0]:
        return False
    by_name: dict[str, list[str]] = {}
    for name, cell in zip(names, cells, strict=True):
        if name not in _NO_NAME:
            by_name.setdefault(name, []).append(cell)
    filled = [parts for parts in by_name.values() if any(parts)]
    if all(set(parts) == set(map(str, range(len(parts)))) for parts in filled):
        return 2 * len(filled) > len(by_name) or any(len(parts) > 1 for parts in filled)
    # Other labels show themselves by the blanks under the names that have one part.
    lone = [parts[0] for parts in by_name.values() if len(parts) == 1]
    several = [parts for parts in by_name.values() if len(parts) > 1]
    are_distinct = all(all(parts) and len(set(parts)) == len(parts) for parts in several)
    return bool(several and are_distinct and (lone or _has_index(names)) and not any(lone))


def _name_parts(names: Sequence[str], parts: Sequence[str]) -> tuple[list[str], dict[str, Vector]]:
    """Turn two levels of names into one. Return a name for each column, and the vectors."""
    labels = list(names)
    vectors = {}
    for name, count in collections.Counter(names).items():
        if name and count > 1:
            places = [at for at, each in enumerate(names) if each == name]
            vectors[name] = vector_of(name, {"output": _as_labels([parts[at] for at in places])})
            for at, column in zip(places, vectors[name].columns, strict=True):
                labels[at] = column
    return labels, vectors


def _as_labels(texts: list[str]) -> np.ndarray:
    if not all(map(looks_numeric, texts)):
        return np.array(texts, object)
    numbers = parse_numbers(texts, ".")
    return numbers if np.any(numbers % 1) else numbers.astype(np.int64)


def as_numbers(cell: Any) -> np.ndarray | None:
    """Read a cell that is a list of numbers, or one as Python, NumPy or a database prints it."""
    if isinstance(cell, list | tuple | np.ndarray):
        try:
            return np.array(cell, float).ravel()
        except (TypeError, ValueError):
            return None
    found = isinstance(cell, str) and _LIST.fullmatch(_NUMPY_SCALAR.sub(r"\1", cell).strip())
    if not found:
        return None
    words = found[1].replace(",", " ").split()
    numbers = parse_numbers(words, ".")
    is_read = ~np.isnan(numbers) | np.isin(words, _NO_NUMBER)
    return numbers if is_read.all() else None
