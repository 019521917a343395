"""A row of units between the names and the numbers."""

import re

from bartsobol_storage.inputs.header import level_label
from bartsobol_storage.tables.heading import SAMPLE_ROWS
from bartsobol_storage.tables.numbers import looks_numeric, marks_failure
from bartsobol_storage.tables.table import Table

NO_UNIT = ("", "-", "1", "\u2013", "none", "unitless", "dimensionless")
_FAILED = re.compile(r"fail|err|crash|time.?out|abort|kill|diverg|invalid|skip|bad|missing", re.I)


def without_units(table: Table) -> Table:
    """Take the first row for units if it has text, and no number, above the columns of numbers."""
    frame = table.frame
    if len(frame) < 3 or not any(isinstance(cell, str) for cell in frame.iloc[0]):
        return table
    below = table.take(slice(1, SAMPLE_ROWS))
    first = {name: level_label(cell) for name, cell in frame.iloc[0].dropna().items()}
    numeric = [name for name in table.names if not below.is_categorical(name)]
    cells = {name: first[name] for name in numeric if first.get(name, "") not in ("", "1")}
    if not cells or any(looks_numeric(cell) or marks_failure(cell) for cell in cells.values()):
        return table
    # A failed first run says so, or has one word all along it, or one that comes again.
    words = set(cells.values())
    is_one_word = (
        len(words) == 1 and len(cells) > 1 and min(words).isalpha() and len(min(words)) > 3
    )
    if (
        is_one_word
        or any(map(_FAILED.search, words))
        or any(frame[name].iloc[1:].eq(cell).any() for name, cell in cells.items())
    ):
        return table
    rest = table.take(slice(1, None))
    bare = {name: cell.strip("[]()") if cell[0] in "[(" else cell for name, cell in cells.items()}
    rest.units = {name: unit for name, unit in bare.items() if unit.lower() not in NO_UNIT}
    return rest
