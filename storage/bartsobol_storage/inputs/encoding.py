"""Read a user's table of points as the values of a posterior's inputs."""

from collections.abc import Iterable

import numpy as np

from bartsobol_engine.errors import suggestion
from bartsobol_storage.inputs.blanks import conditional_pairs, is_unused
from bartsobol_storage.inputs.header import BLANK_LEVEL, Header, Input
from bartsobol_storage.tables import Table

# A model that was given Booleans among numbers knows them only as numbers.
_AS_NUMBER = {"False": "0", "True": "1"}


def encode_inputs(table: Table, header: Header, numbers: Iterable[int]) -> list[np.ndarray]:
    """Return a column for each of some inputs. A conditional one is NaN where it is not used."""
    columns = {at: _encode_with_blanks(table, header.inputs[at]) for at in numbers}
    pairs = [pair for pair in conditional_pairs(header) if set(pair) <= set(columns)]
    given = dict(columns)
    # A parent may be conditional too, so settle one link of each chain at a time.
    for child, parent in pairs * len(pairs):
        columns[child] = np.where(
            is_unused(header.inputs[child], columns[parent]), np.nan, given[child]
        )
    for child, parent in pairs:
        is_lacking = np.isnan(given[child]) & ~is_unused(header.inputs[child], columns[parent])
        fault = f"is empty, and no run with this {header.inputs[parent].name!r} was. Fill it in."
        table.refuse(is_lacking, header.inputs[child].name, fault)
    return list(columns.values())


def _encode_with_blanks(table: Table, target: Input) -> np.ndarray:
    if not target.blank_by:
        return _encode(table, target)
    table.require([target.name])
    codes, cells = table.cells(
        target.name, frozenset(["", "NA", "NaN", "nan", "None"]) - set(target.levels)
    )
    values = np.full(len(table), np.nan)
    if cells:
        values[codes >= 0] = _encode(table.take(codes >= 0), target)
    return values


def _encode(table: Table, target: Input) -> np.ndarray:
    """Return an input's values, or the numbers of its levels."""
    if target.dummies and target.name not in table.names:
        table.require(target.dummies)
        flags = np.column_stack([table.numbers(name) for name in target.dummies])
        is_bad = ((flags == 1).sum(axis=1) != 1) | ((flags != 0).sum(axis=1) != 1)
        table.refuse(is_bad, target.dummies[0], "and its fellow dummies must hold exactly one 1.")
        return flags.argmax(axis=1)
    table.require([target.name])
    if not target.levels:
        return table.numbers(target.name, infinite=True)
    if BLANK_LEVEL in target.levels:
        table = table.with_blanks_as(target.name, BLANK_LEVEL)
    codes, found = table.levels(target.name)
    number = {level: at for at, level in enumerate(target.levels)}
    other = len(number) if target.has_other_levels else -1
    if set(number) <= set(_AS_NUMBER.values()):
        found = tuple(_AS_NUMBER.get(level, level) for level in found)
    encoded = np.array([number.get(level, other) for level in found])[codes]
    if encoded.min() < 0:
        advice = suggestion(found[codes[np.argmin(encoded)]], number)
        table.refuse(encoded < 0, target.name, f"holds the unknown level {{}}. {advice}")
    return encoded
