"""Input laws written down: a TOML file, or a table with a row for each input or level."""

import os
import re
import tomllib
from typing import Any

import numpy as np
import pandas as pd

from bartsobol_engine.errors import InputError, suggestion
from bartsobol_storage.addresses import Options
from bartsobol_storage.files import File, naming
from bartsobol_storage.tables import Table, read_table
from bartsobol_storage.tables.text import find_encoding, open_text

_KEYWORDS = ("variable", "low", "high", "distribution", "loc", "scale", "level", "weight")
_MAX_TOML_CHARACTERS = 50_000_000
_TOML_LINE = re.compile(r"""^\s*(\[[^,;\t]+\]\s*(#.*)?$|("[^"]*"|'[^']*'|[^#,;=\s]+)\s*=)""", re.M)


def read_laws(
    source: str | os.PathLike[str] | pd.DataFrame, encoding: str | None, options: Options
) -> dict[str, Any]:
    """Return the mapping that `inputs` would otherwise be."""
    if isinstance(source, pd.DataFrame):
        return _from_table(read_table(source, "the table of laws"))
    file = File(source, options)
    with naming(file.name):
        text = _toml_text(file, encoding)
        return (
            _from_table(read_table(file, encoding=encoding)) if text is None else _from_toml(text)
        )


def _toml_text(file: File, encoding: str | None) -> str | None:
    if file.children() is not None or file.head.startswith((b"PK\x03\x04", b"PAR1")):
        return None
    with open_text(file, encoding or find_encoding(file)) as stream:
        text = stream.read(_MAX_TOML_CHARACTERS).removeprefix("\ufeff").replace("\x1a", "")
    lines = [line for line in text.splitlines() if line.strip() and line.lstrip()[0] != "#"]
    is_toml = file.name.endswith(".toml") or bool(lines and _TOML_LINE.match(lines[0]))
    return text if is_toml and not text.startswith("sep=") else None


def _from_toml(text: str) -> dict[str, Any]:
    try:
        document = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"it is not valid TOML: {error}.") from None
    if not document:
        raise InputError("it gives no laws. Write a line such as: pressure = [1, 8]")
    wrapped = document.get("inputs")
    if len(document) == 1 and isinstance(wrapped, dict) and not _is_one_law(wrapped):
        document = wrapped
    return {name: _from_entry(name, entry) for name, entry in document.items()}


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


def _distribution(name: str, family_name: str, parameters: dict[str, Any]) -> Any:
    from scipy import stats

    families = {
        key: value
        for key, value in vars(stats).items()
        if isinstance(value, stats.rv_continuous | stats.rv_discrete)
    }
    if family_name not in families:
        advice = suggestion(family_name, families)
        raise InputError(f"{name!r} has a distribution that scipy.stats lacks. {advice}")
    family = families[family_name]
    try:
        return family(**parameters)
    except (TypeError, ValueError):
        scale = "scale" if isinstance(family, stats.rv_continuous) else ""
        takes = ", ".join(filter(None, [family.shapes, "loc", scale]))
        raise InputError(f"the {family_name} law of {name!r} takes the numbers {takes}.") from None


def _from_table(table: Table) -> dict[str, Any]:
    table = table.with_keywords(_KEYWORDS)
    table.require(["variable"])
    codes, names = table.levels("variable")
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


class _Cells:
    """The cells of a table of laws, of which each row needs only some."""

    def __init__(self, table: Table) -> None:
        self._table = table
        self._texts: dict[str, tuple[np.ndarray, list[str]]] = {
            n: table.cells(n) for n in ("level", "distribution") if n in table.names
        }
        self._numbers: dict[str, np.ndarray] = {}

    def text(self, column: str, row: int) -> str:
        codes, texts = self._texts.get(column, (None, []))
        return "" if codes is None or codes[row] < 0 else texts[codes[row]]

    def number(self, column: str, row: int, required: bool = True) -> float:
        if column not in self._numbers:
            self._table.require([column])
            self._numbers[column] = self._table.numbers(column, missing=True)
        value = float(self._numbers[column][row])
        if required and np.isnan(value):
            self._table.refuse(np.arange(len(self._table)) == row, column, "is empty. Fill it in.")
        return value

    def law(self, name: str, row: int) -> Any:
        family = self.text("distribution", row)
        if family == "empirical":
            return family
        parameters = self._parameters(family, row)
        if family and (parameters or family != "uniform"):
            return _distribution(name, family, parameters)
        return self.number("low", row), self.number("high", row)

    def _parameters(self, family: str, row: int) -> dict[str, float]:
        """Take every number in the row, so that a misnamed parameter is an error."""
        unused = {"variable", "distribution", "level", "weight"}
        unused |= {"low", "high"} if family == "uniform" else set()
        columns = [name for name in self._table.names if name not in unused] if family else []
        numeric = [name for name in columns if not self._table.is_categorical(name)]
        values = {name: self.number(name, row, required=False) for name in numeric}
        return {name: value for name, value in values.items() if not np.isnan(value)}
