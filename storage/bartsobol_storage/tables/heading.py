"""Find the row of column names among titles, comments and empty rows."""

from collections.abc import Sequence
from typing import NamedTuple

from bartsobol_engine.errors import InputError
from bartsobol_storage.inputs.header import clean_name, numbered_names
from bartsobol_storage.tables.numbers import looks_numeric, marks_failure

SAMPLE_ROWS = 200


class Heading(NamedTuple):
    """The position of the header among the rows, and a name (perhaps empty) for each column.

    Without a header, the position is that of the row before the data, which may be -1.
    """

    row: int
    names: list[str]
    has_names: bool = True


def find_heading(rows: Sequence[Sequence[str]]) -> Heading:
    """Take the first row that names every column in use, but perhaps a first one of row labels."""
    filled = {at: cells for at, row in enumerate(rows) if (cells := _filled_columns(row))}
    if not filled:
        raise InputError("it is empty. Check that it was saved whole.")
    body = list(filled)[len(filled) // 2 :]
    used = _usual_columns([filled[at] for at in body])
    for at, columns in filled.items():
        names = [clean_name(cell) for cell in rows[at]]
        if columns >= used - {min(used)} and (len(columns) > 1 or columns == {max(used)}):
            below = [rows[later] for later in body if later > at]
            if _is_title(rows, filled, at, used):
                continue
            if _names_columns(names, below, is_first=at == min(filled)):
                return Heading(at, _without_comment_sign(names))
            return _short_heading(rows, filled, at, used)
    raise _no_heading()


def _is_title(
    rows: Sequence[Sequence[str]], filled: dict[int, set[int]], at: int, used: set[int]
) -> bool:
    """A title may have as many cells as the table. Then come an empty row, names, and numbers."""
    names, data = [*(later for later in filled if later > at), None, None][:2]
    if names is None or data is None or names == at + 1 or not filled[names] >= used:
        return False
    return not any(map(looks_numeric, rows[names])) and any(map(looks_numeric, rows[data]))


def _filled_columns(row: Sequence[str]) -> set[int]:
    return {column for column, cell in enumerate(row) if cell.strip()}


def _usual_columns(filled: list[set[int]]) -> set[int]:
    """Return the columns in use, overlooking stray cells beyond the usual end of a row."""
    last = sorted(map(max, filled))[len(filled) // 2]
    return {column for columns in filled for column in columns if column <= last}


def _names_columns(names: list[str], below: Sequence[Sequence[str]], is_first: bool) -> bool:
    """Say whether a row is a header and not data."""
    numeric = [name for name in names if looks_numeric(name) or marks_failure(name)]
    # pandas calls unnamed columns 0, 1, 2 and so on.
    if not numeric or (
        is_first and len(numeric) > 1 and numeric == [*map(str, range(len(numeric)))]
    ):
        return True
    # Names such as wavelengths are numbers: a header shows itself by text above numbers.
    return bool(below) and any(
        name
        and name not in ("NA", *numeric)
        and all(column < len(row) and looks_numeric(row[column]) for row in below)
        for column, name in enumerate(names)
    )


def _short_heading(
    rows: Sequence[Sequence[str]], filled: dict[int, set[int]], first_data: int, used: set[int]
) -> Heading:
    """Look just above the data for a header that leaves a column unnamed."""
    above = max((at for at in filled if at < first_data), default=None)
    names = [] if above is None else [clean_name(cell) for cell in rows[above]]
    if any(map(looks_numeric, names)) and not names[0].startswith("#"):
        raise _no_heading()
    if above is None or 2 * len(filled[above]) < len(used) or names[0].startswith("#"):
        count = max(used) + 1 - min(used)
        return Heading(first_data - 1, [""] * min(used) + numbered_names(count), False)
    labels = [row[0] for row in rows[first_data:] if row]
    # R's write.table gives its column of row names no place in the header.
    are_labels = all(map(str.isdigit, labels)) or (
        len(set(labels)) == len(labels) and not all(map(looks_numeric, labels))
    )
    is_shifted = len(names) == max(used) and all(names) and are_labels
    return Heading(above, ["", *names] if is_shifted else names)


def _without_comment_sign(names: list[str]) -> list[str]:
    """numpy.savetxt writes its header as a comment."""
    return [names[0].removeprefix("# "), *names[1:]]


def _no_heading() -> InputError:
    return InputError("it has no row of column names. Put one above the data.")
