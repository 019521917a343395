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
_MAX_TOML_CHARACTERS = 50_000_000
_TOML_LINE = re.compile(r"""^\s*(\[[^,;\t]+\]\s*(#.*)?$|("[^"]*"|'[^']*'|[^#,;=\s]+)\s*=)""", re.M)


def read_laws(
    source: str | os.PathLike[str] | pd.DataFrame, encoding: str | None, options: Options
) -> tuple[dict[str, Any], Any]:
    """Return what `inputs` and `correlation` would otherwise be."""
    if not isinstance(source, str | os.PathLike):
        return _from_table(read_table(source, "the table of laws")), None
    file = File(source, options)
    with naming(file.name):
        text = _text_of(file, encoding)
        lines = [line for line in text.splitlines() if line.strip() and line.lstrip()[0] != "#"]
        is_toml = file.name.endswith(".toml") or bool(lines and _TOML_LINE.match(lines[0]))
        if is_toml and not any(_HEADING.search(line) for line in lines[:10]):
            return _from_toml(text)
        return parameter_file(lines) or _from_table(
            read_table(file, encoding=encoding, text_columns=("variable", "level"))
        ), None


def _text_of(file: File, encoding: str | None) -> str:
    if file.children() is not None or file.head.startswith((b"PK\x03\x04", b"PAR1")):
        return ""
    with open_text(file, encoding or find_encoding(file)) as stream:
        return stream.read(_MAX_TOML_CHARACTERS).removeprefix("\ufeff").replace("\x1a", "")


def _from_toml(text: str) -> tuple[dict[str, Any], Any]:
    try:
        document = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        advice = ' Put a pattern in quotes, as in "R*".' * bool(_BARE_PATTERN.search(text))
        raise InputError(f"it is not valid TOML: {error}.{advice}") from None
    if not document:
        raise InputError("it gives no laws. Write a line such as: pressure = [1, 8]")
    correlation, wrapped = _take_correlations(document), document.get("inputs")
    if len(document) == 1 and isinstance(wrapped, dict) and not _is_one_law(wrapped):
        document = wrapped
    return {name: _from_entry(name, entry) for name, entry in document.items()}, correlation


def _take_correlations(document: dict[str, Any]) -> dict[tuple[str, str], Any] | None:
    """Remove a table of lines like wind.wave = 0.8. Anything else so named is an input's law."""
    table = document.get("correlation")
    if not isinstance(table, dict) or set(table) == {"weights"}:
        return None
    if not all(isinstance(each, dict) for each in table.values()):
        return None
    del document["correlation"]
    return {(first, second): x for first, own in table.items() for second, x in own.items()}


def _is_one_law(entry: dict[str, Any]) -> bool:
    return "distribution" in entry or all(isinstance(v, int | float) for v in entry.values())


def _from_entry(name: str, entry: Any) -> Any:
    if isinstance(entry, dict) and isinstance(entry.get("distribution"), str):
        parameters = dict(entry)
        return _distribution(name, parameters.pop("distribution"), parameters)
    if isinstance(entry, dict) and set(entry) == {"weights"}:
        return entry["weights"]
    if isinstance(entry, dict) and set(entry) == {"low", "high"}:
        raise InputError(
            f"low and high could be the range of {name!r}, or two levels. Write {name} = "
            f"[{entry['low']}, {entry['high']}] for a range, or put levels under [{name}.weights]."
        )
    return entry


@functools.cache
def families() -> dict[str, Any]:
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
        scale = "scale" if hasattr(family, "pdf") else ""
        takes = ", ".join(filter(None, [family.shapes, "loc", scale]))
        raise InputError(f"the {family_name} law of {name!r} takes the numbers {takes}.") from None


def _from_table(table: Table) -> dict[str, Any]:
    table = table.with_keywords(_KEYWORDS)
    table.require(["variable"])
    codes, names = table.levels("variable")
    _refuse_misnamed_laws(table)
    cells = _Cells(table)
    laws: dict[str, Any] = {}
    for row, name in enumerate(names[code] for code in codes):
        level = cells.text("level", row)
        earlier = laws.get(name, {})
        if not isinstance(earlier, dict) or level in earlier or (earlier and not level):
            table.refuse(np.arange(len(table)) == row, "variable", "gives {} a second law.")
        laws[name] = (
            earlier | {level: cells.number("weight", row)} if level else cells.law(name, row)
        )
    return laws


def _refuse_misnamed_laws(table: Table) -> None:
    """Columns of notes are ignored, so one that names distributions must not pass for notes."""
    for column in set(table.names) - set(_KEYWORDS):
        texts = {text.lower() for text in table.cells(column)[1]}
        if table.is_categorical(column) and texts & {
            *families(),
            "normal",
            "lognormal",
            "logunif",
        }:
            raise InputError(f"its column {column!r} names distributions. Call it 'distribution'.")


class _Cells:
    """The cells of a table of laws, of which each row needs only some."""

    def __init__(self, table: Table) -> None:
        self._table = table
        self._texts = {name: table.cells(name, _UNUSED) for name in table.names}
        self._numbers: dict[str, np.ndarray] = {}

    def text(self, column: str, row: int) -> str:
        codes, texts = self._texts.get(column, (None, []))
        return "" if codes is None or codes[row] < 0 else texts[codes[row]]

    def number(self, column: str, row: int) -> float:
        self._table.require([column])
        is_filled = self._texts[column][0] >= 0
        if column not in self._numbers:
            self._numbers[column] = np.full(len(is_filled), np.nan)
            self._numbers[column][is_filled] = self._table.take(is_filled).numbers(column)
        if not is_filled[row]:
            self._table.refuse(np.arange(len(is_filled)) == row, column, "is empty. Fill it in.")
        return float(self._numbers[column][row])

    def law(self, name: str, row: int) -> Any:
        family = self.text("distribution", row)
        if family == "empirical":
            return family
        parameters = self._parameters(family, row) if family else {}
        if parameters or family not in ("", "uniform"):
            return _distribution(name, family, parameters)
        return self.number("low", row), self.number("high", row)

    def _parameters(self, family: str, row: int) -> dict[str, float]:
        """Take the family's own columns, and any other number: a misnamed one is then an error."""
        own = {"loc", "scale", *(getattr(families().get(family), "shapes", "") or "").split(", ")}
        unused = {"variable", "distribution", "level", "weight"}
        unused |= {"low", "high"} if family == "uniform" else set()
        filled = [n for n in self._table.names if n not in unused and self.text(n, row)]
        return {
            n: self.number(n, row) for n in filled if n in own or looks_numeric(self.text(n, row))
        }
