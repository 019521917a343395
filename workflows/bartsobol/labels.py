"""Readable names and units, which `labels=` puts in place of a table's own."""

import contextlib
import dataclasses
import json
import os
import re
import tomllib
import unicodedata
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from bartsobol_engine.errors import InputError
from bartsobol_storage.access.files import File, naming
from bartsobol_storage.inputs.coordinates import output_text
from bartsobol_storage.inputs.header import clean_name
from bartsobol_storage.tables.text import find_encoding, open_text

_MATHEMATICS = re.compile(r"\$(\S(?:[^$]*\S)?)\$")
_SCRIPTS = {"_": "₀₁₂₃₄₅₆₇₈₉₊₋", "^": "⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻"}
_FORMS = 'map a name to a text, or to a text and a unit: {"ecs": ("Climate sensitivity", "K")}'


@dataclasses.dataclass(frozen=True)
class Labels:
    """What to call inputs, levels, blocks, groups and responses."""

    texts: dict[str, str]
    units: dict[str, str]

    @classmethod
    def of(cls, given: Any, attrs: Mapping[Any, Any] = {}) -> "Labels":
        """Take the argument `labels`, and the units that a result's attributes record."""
        units = json.loads(attrs.get("units", "{}"))
        if isinstance(given, Labels):
            return dataclasses.replace(given, units=units | given.units)
        given = read_labels(given) if isinstance(given, str | os.PathLike) else given
        if not isinstance(given, Mapping | pd.Series | None):
            raise InputError(f"labels must {_FORMS}.")
        texts = {}
        for name, label in () if given is None else given.items():
            parts = list(label) if isinstance(label, list | tuple) else [label]
            if not (0 < len(parts) <= 2 and all(isinstance(each, str) for each in parts)):
                raise InputError(f"labels must {_FORMS}. That of {name!r} is {label!r}.")
            texts[clean_name(name)] = parts[0]
            units |= dict.fromkeys([clean_name(name)] * (len(parts) - 1), parts[-1])
        return cls(texts, units)

    def __call__(self, name: object) -> str:
        return self.texts.get(str(name), str(name))

    def output(self, label: object) -> str:
        """Return what to call an output, whose label may be a date."""
        return self.texts.get(str(label)) or self(output_text(label))

    def with_unit(self, name: object, label: str | None = None) -> str:
        label, unit = label or self(name), self.units.get(str(name))
        return f"{label} ({unit})" if unit else label

    def response(self, attrs: Mapping[Any, Any], with_unit: bool = False) -> str:
        name = attrs.get("response") or "response"
        if attrs.get("link", "identity") == "identity":
            return self.with_unit(name) if with_unit else self(name)
        event = f" = {self(attrs['event'])}" if attrs.get("event") else ""
        return f"latent {self(name)}{event}"

    def in_prose(self) -> "Labels":
        """Spell Matplotlib's mathematics in plain letters, as far as there are any."""
        both = self.texts, self.units
        return Labels(
            *({name: _MATHEMATICS.sub(_spelt, x) for name, x in own.items()} for own in both)
        )

    def entry(self, name: str, record: Mapping[str, Any]) -> str:
        """A block that is named after its members follows their labels."""
        members = record.get("members", ())
        is_joined = name == "+".join(members) and name not in self.texts
        return " + ".join(map(self, members)) if is_joined and self.texts else self(name)

    def over_blocks(self, attrs: Mapping[Any, Any]) -> "Labels":
        if not self.texts or '"members"' not in attrs.get("input_laws", ""):
            return self
        records = json.loads(attrs["input_laws"]).items()
        blocks = {name: self.entry(name, each) for name, each in records if "members" in each}
        return dataclasses.replace(
            self, texts=self.texts | {k: v for k, v in blocks.items() if k != v}
        )


def _spelt(found: re.Match[str]) -> str:
    def letter(command: re.Match[str]) -> str:
        size = "CAPITAL" if command[1][0].isupper() else "SMALL"
        with contextlib.suppress(KeyError):
            return unicodedata.lookup(f"GREEK {size} LETTER {command[1].replace('mbda', 'mda')}")
        return "" if command[2] else command[1]

    def script(part: re.Match[str]) -> str:
        return part[2].strip("{}").translate(str.maketrans("0123456789+-", _SCRIPTS[part[1]]))

    text = re.sub(r"\\([A-Za-z]+)(?=(\{?))", letter, found[1])
    return re.sub("[{}]", "", re.sub(r"([_^])(\d|\{[\d+-]+\})", script, text))


def labels_for(given: Any, attrs: Mapping[Any, Any]) -> Labels:
    return Labels.of(given, attrs).over_blocks(attrs)


def read_labels(path: str | os.PathLike[str]) -> dict[str, Any]:
    file = File(path)
    with naming(file.name), open_text(file, find_encoding(file)) as stream:
        try:
            return tomllib.loads(stream.read())
        except tomllib.TOMLDecodeError as error:
            advice = 'Write lines such as: ecs = ["Climate sensitivity", "K"]'
            raise InputError(f"it is not valid TOML: {error}. {advice}") from None


def joined(items: Iterable[str]) -> str:
    *first, last = items
    return f"{', '.join(first)} and {last}" if first else last


def percent(share: float) -> str:
    if 0 < share < 0.0005:
        return "under 0.1%"
    return f"{share:.1%}" if share < 0.095 or 0.99 < share < 0.9995 else f"{share:.0%}"
