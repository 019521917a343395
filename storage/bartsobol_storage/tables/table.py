"""A table's cells, turned into numbers or levels column by column, as each is needed."""

import collections
import copy
import re
from collections.abc import Collection, Mapping, Sequence
from fnmatch import fnmatchcase
from typing import Any

import numpy as np
import pandas as pd

from bartsobol_engine.errors import InputError, quoted, suggestion
from bartsobol_engine.messages import Argument, Message, Part
from bartsobol_storage.access.files import naming
from bartsobol_storage.inputs.header import clean_name, level_label, numbered_names
from bartsobol_storage.tables.numbers import looks_numeric, parse_numbers
from bartsobol_storage.tables.vectors import Vector, with_one_header

MISSING = frozenset(["", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "#N/A", "<NA>"])
_NO_LEVEL = frozenset(["", "NaN", "nan", "#N/A", "<NA>"])
# In the fault that `Table.refuse` is given: the argument that marks the bad cell as a failed run.
CELL_AS_MISSING = Argument("missing", ["{}"])
_CORRECT = "Correct it."
_UNNAMED = re.compile(r"|Unnamed: 0(\.\d+)?|__index_level_\d+__|\.\.\.1")


class Table:
    """Named columns. The frame's index holds what messages call each row."""

    def __init__(self, frame: pd.DataFrame, name: str, decimal: str = ".") -> None:
        self.frame, self.name, self._decimal = frame, name, decimal
        self.units: dict[str, str] = {}
        self.aliases: dict[str, str] = {}  # other names for columns
        self.has_names = True  # or else its columns were numbered for want of any
        self.vectors: dict[str, Vector] = {}  # quantities that take several columns
        # What names the runs and is no column. A first column that has no name is under "".
        self.row_labels: dict[str, pd.Index] = {}
        self.has_line_numbers = False  # as its index, so that the empty rows of a file show
        self.delimiter = ""  # of a text file
        self.quotes_words = False  # all but NA, as R does

    @classmethod
    def from_cells(
        cls,
        frame: pd.DataFrame,
        names: Sequence[object],
        name: str,
        decimal: str = ".",
        keeps_empty_rows: bool = False,
    ) -> "Table":
        """Name the columns, and drop empty rows, empty columns and a column of row labels."""
        frame, labels, vectors = with_one_header(frame, names)
        with naming(name):
            frame = frame if keeps_empty_rows else _without_empty_rows(frame)
            kept = [at for at in range(len(labels)) if _is_data(frame, labels, at)]
            labels = [labels[at] for at in kept]
            repeated = [label for label, n in collections.Counter(labels).items() if n > 1]
            if repeated:
                raise InputError(f"several columns are named {quoted(repeated)}. Rename them.")
        # A slice copies nothing.
        taken = slice(kept[0], kept[-1] + 1) if kept and kept[-1] - kept[0] < len(kept) else kept
        table = cls(frame.iloc[:, taken], name, decimal)
        table.frame.columns = pd.Index(labels, object)
        if kept and kept[0] == 1 and frame.iloc[:, 0].notna().all():
            table.row_labels[""] = pd.Index(frame.iloc[:, 0])
        table.vectors = vectors
        if isinstance(frame.columns, pd.MultiIndex):
            # Programs may know a column by the text of its tuple.
            tuples = [clean_name(names[at]) for at in kept]
            table.aliases = {x: y for x, y in zip(tuples, labels, strict=True) if x != y}
        return table

    def take_labels_from(self, index: pd.Index) -> None:
        """Let the index of a DataFrame or a Series name the runs."""
        self.row_labels = {"" if index.name is None else str(index.name): index}

    def __len__(self) -> int:
        return len(self.frame)

    @property
    def names(self) -> list[str]:
        return list(self.frame.columns)

    def with_keywords(self, keywords: Collection[str]) -> "Table":
        """Accept a format's own column names in any case."""
        names = [n.lower() if n.lower() in keywords else n for n in self.names]
        return (
            self
            if names == self.names
            else Table.from_cells(self.frame, names, self.name, self._decimal)
        )

    def with_frame(self, frame: pd.DataFrame) -> "Table":
        """Return other rows or columns of the same origin."""
        other = copy.copy(self)
        other.frame = frame
        return other

    def only(self, names: Sequence[str]) -> "Table":
        return self.with_frame(self.frame[list(names)])

    def renamed(self, names: Mapping[str, str]) -> "Table":
        other = self.with_frame(self.frame.rename(columns=names))
        other.vectors = {
            name: vector._replace(columns=[names.get(each, each) for each in vector.columns])
            for name, vector in self.vectors.items()
        }
        return other

    def take(self, rows: slice | np.ndarray) -> "Table":
        return self.with_frame(self.frame.iloc[rows])

    def after(self, earlier: "Table") -> "Table":
        """Return this table with the rows of another before its own."""
        if earlier.names != self.names:
            return self.with_frame(pd.concat([earlier.frame, self.frame]))
        index = earlier.frame.index.append(self.frame.index)
        columns = {name: _joined(earlier.frame[name], self.frame[name]) for name in self.names}
        return self.with_frame(pd.DataFrame(columns, index, self.frame.columns, copy=False))

    def own_name(self, name: str) -> str:
        """Return the column that a name or an alias means, if any."""
        return name if name in self.frame.columns else self.aliases.get(name, name)

    def matching(self, patterns: Sequence[str]) -> list[str]:
        """List the columns that shell-style patterns match. A column of exactly that name wins.

        The name of a vector stands for all its columns.
        """
        found: set[str] = set()
        for pattern in map(self.own_name, patterns):
            is_exact = pattern in self.frame.columns
            if not is_exact and pattern in self.vectors:
                found.update(self.vectors[pattern].columns)
                continue
            matches = [] if is_exact else [n for n in self.names if fnmatchcase(n, pattern)]
            self.require(matches or [pattern])
            found.update(matches or [pattern])
        return [name for name in self.names if name in found]

    def require(self, names: Sequence[str]) -> None:
        for name in names:
            if name not in self.frame.columns:
                advice = suggestion(name, self._quantities())
                if self.names == numbered_names(len(self.names)):
                    advice = f"Columns without names are called x1, x2 and so on. {advice}"
                with naming(self.name):
                    raise InputError(f"it has no column {name!r}. {advice}")

    def _quantities(self) -> list[str]:
        """List the names to choose from. The cells of a field would only crowd out the rest."""
        cells = {each for name, x in self.vectors.items() for each in x.columns if name in each}
        return [name for name in self.names if name not in cells] + list(self.vectors)

    def is_categorical(self, name: str) -> bool:
        """Decide by most of the cells, so that a stray one is an error and not a level."""
        column = self.frame[name]
        if isinstance(column.dtype, pd.CategoricalDtype) or column.dtype.kind == "b":
            return True
        if column.dtype.kind in "iuf":
            return False
        codes, cells = self.cells(name)
        numeric = np.array([looks_numeric(cell) for cell in cells], bool)
        return bool(2 * numeric[codes[codes >= 0]].sum() < np.count_nonzero(codes >= 0))

    def is_blank(self, name: str) -> np.ndarray:
        return _is_blank(self.frame[name])

    def with_blanks_as(self, name: str, level: str) -> "Table":
        """Write a level in the empty cells of a column."""
        filled = self.frame[name].astype(object).mask(self.is_blank(name), level)
        return self.with_frame(self.frame.assign(**{name: filled}))

    def is_boolean(self, name: str) -> bool:
        return self.is_categorical(name) and set(self.cells(name)[1]) <= {"False", "True"}

    def numbers(
        self, name: str, *, missing: bool = False, infinite: bool = False, remedy: str = _CORRECT
    ) -> np.ndarray:
        """Return a column of numbers, with NaN for empty cells if they are allowed.

        `remedy` is for a cell of text, and `{}` in it stands for that text.
        """
        column = self.frame[name]
        if column.dtype.kind in "biuf":
            values = column.to_numpy(np.float64, na_value=np.nan)
        elif self.is_boolean(name):
            codes, cells = self.cells(name)
            values = np.array([*(cell == "True" for cell in cells), np.nan])[codes]
        else:
            values = self._parse(name, remedy)
        if not missing:
            self.refuse(np.isnan(values), name, "is empty. Fill it in, or remove the row.")
        if not infinite:
            self.refuse(np.isinf(values), name, "is infinite. Correct it, or remove the row.")
        return values

    def cells(self, name: str, empty: frozenset[str] = MISSING) -> tuple[np.ndarray, list[str]]:
        """Return each row's number among a column's distinct texts (-1 if empty), and the texts."""
        try:
            codes, distinct = pd.factorize(self.frame[name])
        except TypeError:
            codes, distinct = pd.factorize(self.frame[name].map(str))
        numbers: dict[str, int] = {}
        labels = map(level_label, distinct)
        merged = [-1 if x in empty else numbers.setdefault(x, len(numbers)) for x in labels]
        return np.array([*merged, -1])[codes], list(numbers)

    def levels(self, name: str) -> tuple[np.ndarray, tuple[str, ...]]:
        """Return each row's level number, and the levels: in their own order, or else sorted."""
        dtype = self.frame[name].dtype
        is_declared = isinstance(dtype, pd.CategoricalDtype)
        codes, found = self.cells(name, frozenset([""]) if is_declared else _NO_LEVEL)
        self.refuse(codes < 0, name, "is empty. Fill it in, or remove the row.")
        levels = sorted(found)
        if is_declared:
            declared = dict.fromkeys(map(level_label, dtype.categories))
            levels = [level for level in declared if level in set(found)]
        position = {level: at for at, level in enumerate(levels)}
        return np.array([position[level] for level in found], np.int64)[codes], tuple(levels)

    def refuse(self, is_bad: np.ndarray, name: str, fault: str) -> None:
        """Raise for the first bad cell of a column.

        In `fault`, `{}` stands for its content, and `CELL_AS_MISSING` makes a marker of that.
        """
        if is_bad.any():
            at, others = int(np.argmax(is_bad)), int(is_bad.sum()) - 1
            more = f" (and {others:,} more)" if others else ""
            fault = _about_cell(fault, self.frame[name].iloc[at])
            with naming(self.name):
                raise InputError(f"row {self.frame.index[at]}{more} of column {name!r} " + fault)

    def _parse(self, name: str, remedy: str) -> np.ndarray:
        column = self.frame[name].astype(object)
        is_number = column.map(_is_number).to_numpy(bool)
        values = np.full(len(column), np.nan)
        values[is_number] = column[is_number].to_numpy(np.float64)
        rest = np.flatnonzero(~is_number & column.notna().to_numpy())
        texts = [str(cell).strip() for cell in column.iloc[rest]]
        values[rest] = parse_numbers(texts, self._decimal)
        unread = np.zeros(len(column), bool)
        unread[rest] = np.isnan(values[rest]) & np.array([t not in MISSING for t in texts], bool)
        if unread.any() and looks_numeric(str(column.iloc[np.argmax(unread)])):
            fault = "holds {}, whose mark is ambiguous. Use one decimal mark and no digit grouping."
            self.refuse(unread, name, fault)
        self.refuse(unread, name, "holds {}, which is not a number. " + remedy)
        return values


def _joined(first: pd.Series, second: pd.Series) -> Any:
    if all(isinstance(each.dtype, pd.CategoricalDtype) for each in (first, second)):
        # Concatenating would turn them into objects, unless their categories are the same.
        return pd.api.types.union_categoricals([first.array, second.array], ignore_order=True)
    if (
        isinstance(first.dtype, np.dtype)
        and first.dtype.kind in "if"
        and second.dtype in (int, float)
    ):
        return np.concatenate([first, second])
    return pd.concat([first, second], ignore_index=True).array


def _is_number(cell: Any) -> bool:
    return isinstance(cell, int | float | np.number) and not isinstance(cell, bool)


def _is_blank(column: pd.Series) -> np.ndarray:
    blank = column.isna().to_numpy(bool, copy=True)
    if isinstance(column.dtype, pd.CategoricalDtype):
        blank |= np.append(_is_blank(column.cat.categories.to_series()), True)[column.cat.codes]
    elif column.dtype.kind == "O":
        blank[~blank] = [isinstance(cell, str) and not cell.strip() for cell in column[~blank]]
    return blank


def _without_empty_rows(frame: pd.DataFrame) -> pd.DataFrame:
    empty = np.arange(len(frame))
    if any(isinstance(each, np.dtype) and each.kind == "i" for each in frame.dtypes):
        return frame
    for at in range(frame.shape[1]):
        empty = empty[_is_blank(frame.iloc[empty, at])]
        if not len(empty):
            return frame
    return frame.iloc[np.delete(np.arange(len(frame)), empty)]


def _is_data(frame: pd.DataFrame, labels: list[str], at: int) -> bool:
    """Tell a named column from an empty one or one of row labels. Refuse any other."""
    if not _UNNAMED.fullmatch(labels[at]):
        return True
    column = frame.iloc[:, at]
    filled = ~_is_blank(column)
    leads = all(_UNNAMED.fullmatch(label) for label in labels[:at])
    if labels[at] or not filled.any():
        return False
    if leads and not (column.dtype.kind == "f" and (column[filled] % 1 != 0).any()):
        return False
    row = frame.index[np.argmax(filled)]
    raise InputError(
        f"row {row} has a value in column {at + 1}, which has no name. "
        "Name the column, or look for a stray delimiter."
    )


def _about_cell(fault: str, cell: object) -> Message:
    """Put a cell's content, or the start of a long one, where a fault has a place for it."""
    content = str(cell)[:60]

    def filled(part: Part) -> Part:
        if isinstance(part, str):
            return part.replace("{}", repr(content))
        return Argument("missing", [content]) if part == CELL_AS_MISSING else part

    return Message(*map(filled, Message(fault).parts))
