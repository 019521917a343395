"""Input laws written down: a TOML file, or a table with a row for each input or level."""

import functools
import os
import re
import tomllib
from typing import Any

import numpy as np
import pandas as pd

from bartsobol.laws.salib import parameter_file
from bartsobol_engine.errors import InputError, suggestion
from bartsobol_storage.access.addresses import Options
from bartsobol_storage.access.files import File, naming
from bartsobol_storage.tables import Table, read_table
from bartsobol_storage.tables.numbers import looks_numeric
from bartsobol_storage.tables.text import find_encoding, open_text

_KEYWORDS = ("variable", "low", "high", "distribution", "loc", "scale", "level", "weight")
_HEADING = re.compile(r"^[^=]*\bvariable\b[^=]*[,;\t][^=]*$", re.I)
_BARE_PATTERN = re.compile(r"""^[^"'#=\n]*[*?]""", re.M)
_UNUSED = frozenset(["", "-", "NA"])
# Besides the names of scipy.stats, these show that a column names distributions.
_OTHER_FAMILIES = ("normal", "lognormal", "logunif")
_MAX_TOML_CHARACTERS = 50_000_000
_TOML_LINE = re.compile(r"""^\s*(\[[^,;\t]+\]\s*(#.*)?$|("[^"]*"|'[^']*'|[^#,;=\s]+)\s*=)""", re.M)


def read_laws(
    source: str | os.PathLike[str] | pd.DataFrame, encoding: str | None, options: Options
) -> tuple[dict[str, Any], Any]:
    """Return the arguments `inputs` and `correlation` that a file or a table stands for."""
    if not isinstance(source, str | os.PathLike):
        return _from_table(read_table(source, "the table of laws")), None
    file = File(source, options)
    with naming(file.name):
        text = _text_of(file, encoding)
        lines = [line for line in text.splitlines() if line.strip() and line.lstrip()[0] != "#"]
        if _is_toml(file.name, lines):
            return _from_toml(text)
        problem = parameter_file(lines)
        if problem:
            return problem, None
        table = read_table(file, encoding=encoding, text_columns=("variable", "level"))
        return _from_table(table), None


def _is_toml(file_name: str, lines: list[str]) -> bool:
    """Judge by a file's name or first line, unless it has the heading of a table of laws."""
    if any(_HEADING.search(line) for line in lines[:10]):
        return False
    return file_name.endswith(".toml") or bool(lines and _TOML_LINE.match(lines[0]))


def _text_of(file: File, encoding: str | None) -> str:
    """Return a file's text, or nothing for a folder, a workbook or a Parquet file."""
    if file.children() is not None or file.head.startswith((b"PK\x03\x04", b"PAR1")):
        return ""
    with open_text(file, encoding or find_encoding(file)) as stream:
        return stream.read(_MAX_TOML_CHARACTERS).removeprefix("\ufeff").replace("\x1a", "")


def _from_toml(text: str) -> tuple[dict[str, Any], Any]:
    try:
        document = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        advice = ' Put a pattern in quotes, as in "R*".' if _BARE_PATTERN.search(text) else ""
        raise InputError(f"it is not valid TOML: {error}.{advice}") from None
    if not document:
        raise InputError("it gives no laws. Write a line such as: pressure = [1, 8]")
    correlation = _take_correlations(document)
    # The laws may all be under the heading [inputs].
    wrapped = document.get("inputs")
    if len(document) == 1 and isinstance(wrapped, dict) and not _is_one_law(wrapped):
        document = wrapped
    return {name: _from_entry(name, entry) for name, entry in document.items()}, correlation


def _take_correlations(document: dict[str, Any]) -> dict[tuple[str, str], Any] | None:
    """Remove the table [correlation] of lines like wind.wave = 0.8, and return it by pair.

    Anything else of that name is an input's law, and stays.
    """
    table = document.get("correlation")
    if not isinstance(table, dict) or set(table) == {"weights"}:
        return None
    if not all(isinstance(partners, dict) for partners in table.values()):
        return None
    del document["correlation"]
    return {
        (first, second): value
        for first, partners in table.items()
        for second, value in partners.items()
    }


def _is_one_law(entry: dict[str, Any]) -> bool:
    are_weights = all(isinstance(value, int | float) for value in entry.values())
    return "distribution" in entry or are_weights


def _from_entry(name: str, entry: Any) -> Any:
    """Turn the TOML entry of one input into a form that `make_law` takes."""
    if not isinstance(entry, dict):
        return entry
    if isinstance(entry.get("distribution"), str):
        parameters = dict(entry)
        family_name = parameters.pop("distribution")
        return _distribution(name, family_name, parameters)
    if set(entry) == {"weights"}:
        return entry["weights"]
    if set(entry) == {"low", "high"}:
        raise InputError(
            f"low and high could be the range of {name!r}, or two levels. Write {name} = "
            f"[{entry['low']}, {entry['high']}] for a range, or put levels under [{name}.weights]."
        )
    return entry


@functools.cache
def families() -> dict[str, Any]:
    """Return the families of distributions in scipy.stats, by name."""
    from scipy import stats

    kinds = stats.rv_continuous | stats.rv_discrete
    return {name: value for name, value in vars(stats).items() if isinstance(value, kinds)}


def _distribution(name: str, family_name: str, parameters: dict[str, Any]) -> Any:
    if family_name not in families():
        advice = suggestion(family_name, families())
        raise InputError(f"{name!r} has a distribution that scipy.stats lacks. {advice}")
    family = families()[family_name]
    try:
        return family(**parameters)
    except (TypeError, ValueError):
        takes = "loc, scale" if hasattr(family, "pdf") else "loc"
        if family.shapes:
            takes = f"{family.shapes}, {takes}"
        raise InputError(f"the {family_name} law of {name!r} takes the numbers {takes}.") from None


def _from_table(table: Table) -> dict[str, Any]:
    """Return each input's law, from a row of its own or from a row for each of its levels."""
    table = table.with_keywords(_KEYWORDS)
    table.require(["variable"])
    codes, names = table.levels("variable")
    _refuse_misnamed_laws(table)
    cells = _Cells(table)
    laws: dict[str, Any] = {}
    for row, code in enumerate(codes):
        name = names[code]
        level = cells.text("level", row)
        weights = laws.get(name, {})
        if not isinstance(weights, dict) or level in weights or (weights and not level):
            cells.refuse("variable", row, "gives {} a second law.")
        if level:
            laws[name] = weights | {level: cells.number("weight", row)}
        else:
            laws[name] = cells.law(name, row)
    return laws


def _refuse_misnamed_laws(table: Table) -> None:
    """Refuse an unknown column that names distributions, which would be ignored as notes."""
    for column in set(table.names) - set(_KEYWORDS):
        texts = {text.lower() for text in table.cells(column)[1]}
        if table.is_categorical(column) and texts & {*families(), *_OTHER_FAMILIES}:
            raise InputError(f"its column {column!r} names distributions. Call it 'distribution'.")


class _Cells:
    """The cells of a table of laws, of which each row needs only some."""

    def __init__(self, table: Table) -> None:
        self._table = table
        # By column: each row's code, or -1 if its cell is empty, and the text of each code.
        self._texts = {name: table.cells(name, _UNUSED) for name in table.names}
        self._numbers: dict[str, np.ndarray] = {}

    def text(self, column: str, row: int) -> str:
        """Return a cell's text, or nothing if it is empty or the table lacks the column."""
        if column not in self._texts:
            return ""
        codes, texts = self._texts[column]
        return texts[codes[row]] if codes[row] >= 0 else ""

    def number(self, column: str, row: int) -> float:
        """Return the number in a cell, which must have one."""
        self._table.require([column])
        codes, _ = self._texts[column]
        is_filled = codes >= 0
        if column not in self._numbers:
            self._numbers[column] = np.full(len(is_filled), np.nan)
            self._numbers[column][is_filled] = self._table.take(is_filled).numbers(column)
        if not is_filled[row]:
            self.refuse(column, row, "is empty. Fill it in.")
        return float(self._numbers[column][row])

    def refuse(self, column: str, row: int, fault: str) -> None:
        self._table.refuse(np.arange(len(self._table)) == row, column, fault)

    def law(self, name: str, row: int) -> Any:
        """Return the law in a row that has no level: a distribution, a range or "empirical"."""
        family = self.text("distribution", row)
        if family == "empirical":
            return family
        parameters = self._parameters(family, row) if family else {}
        if parameters or family not in ("", "uniform"):
            return _distribution(name, family, parameters)
        return self.number("low", row), self.number("high", row)

    def _parameters(self, family: str, row: int) -> dict[str, float]:
        """Return the numbers that a row gives to its distribution, by column."""
        shapes = getattr(families().get(family), "shapes", "") or ""
        expected = {"loc", "scale", *shapes.split(", ")}
        no_parameters = {"variable", "distribution", "level", "weight"}
        if family == "uniform":
            no_parameters |= {"low", "high"}
        parameters = {}
        for column in self._table.names:
            text = self.text(column, row)
            # Any other number is taken too, so that a misnamed parameter is an error.
            if column not in no_parameters and text and (column in expected or looks_numeric(text)):
                parameters[column] = self.number(column, row)
        return parameters
