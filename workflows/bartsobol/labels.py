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
# A command such as \alpha, and the brace that follows if it takes an argument.
_COMMAND = re.compile(r"\\([A-Za-z]+)(?=(\{?))")
_SCRIPT = re.compile(r"([_^])(\d|\{[\d+-]+\})")
_SCRIPT_LETTERS = {"_": "₀₁₂₃₄₅₆₇₈₉₊₋", "^": "⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻"}
_FORMS = 'map a name to a text, or to a text and a unit: {"ecs": ("Climate sensitivity", "K")}'


@dataclasses.dataclass(frozen=True)
class Labels:
    """What to call inputs, levels, blocks, groups and responses. Both tables are by name."""

    texts: dict[str, str]
    units: dict[str, str]

    @classmethod
    def of(cls, given: Any, attrs: Mapping[Any, Any] = {}) -> "Labels":
        """Take the argument `labels`, and the units that a result's attributes record."""
        units = json.loads(attrs.get("units", "{}"))
        if isinstance(given, Labels):
            return dataclasses.replace(given, units=units | given.units)
        if given is None:
            return cls({}, units)
        if isinstance(given, str | os.PathLike):
            given = read_labels(given)
        if not isinstance(given, Mapping | pd.Series):
            raise InputError(f"labels must {_FORMS}.")
        texts = {}
        for name, label in given.items():
            parts = list(label) if isinstance(label, list | tuple) else [label]
            if not (0 < len(parts) <= 2 and all(isinstance(part, str) for part in parts)):
                raise InputError(f"labels must {_FORMS}. That of {name!r} is {label!r}.")
            texts[clean_name(name)] = parts[0]
            if len(parts) == 2:
                units[clean_name(name)] = parts[1]
        return cls(texts, units)

    def __call__(self, name: object) -> str:
        """Return a name's label, or the name itself if it has none."""
        return self.texts.get(str(name), str(name))

    def output(self, label: object) -> str:
        """Return what to call an output, whose label may be a date."""
        return self.texts.get(str(label)) or self(output_text(label))

    def with_unit(self, name: object, label: str | None = None) -> str:
        """Return a name's label, or else the given one, followed by any unit of that name."""
        label = label or self(name)
        unit = self.units.get(str(name))
        return f"{label} ({unit})" if unit else label

    def response(self, attrs: Mapping[Any, Any], with_unit: bool = False) -> str:
        """Return what to call the response of a result. A latent one has no unit."""
        name = attrs.get("response") or "response"
        if attrs.get("link", "identity") == "identity":
            return self.with_unit(name) if with_unit else self(name)
        event = f" = {self(attrs['event'])}" if attrs.get("event") else ""
        return f"latent {self(name)}{event}"

    def in_prose(self) -> "Labels":
        """Spell Matplotlib's mathematics in plain letters, as far as there are any."""
        texts = {name: _in_plain_letters(text) for name, text in self.texts.items()}
        units = {name: _in_plain_letters(unit) for name, unit in self.units.items()}
        return Labels(texts, units)

    def entry(self, name: str, record: Mapping[str, Any]) -> str:
        """Return what to call an input or a block, given the record of its law.

        A block that is named after its members follows their labels.
        """
        members = record.get("members", ())
        if self.texts and name not in self.texts and name == "+".join(members):
            return " + ".join(map(self, members))
        return self(name)

    def over_blocks(self, attrs: Mapping[Any, Any]) -> "Labels":
        """Add labels for those of a result's blocks that are named after their members."""
        # The laws can be long, so they are parsed only if some are of blocks.
        if not self.texts or '"members"' not in attrs.get("input_laws", ""):
            return self
        texts = dict(self.texts)
        for name, record in json.loads(attrs["input_laws"]).items():
            label = self.entry(name, record)
            if "members" in record and label != name:
                texts[name] = label
        return dataclasses.replace(self, texts=texts)


def labels_for(given: Any, attrs: Mapping[Any, Any]) -> Labels:
    """Take the argument `labels` for a result with these attributes, and label its blocks too."""
    return Labels.of(given, attrs).over_blocks(attrs)


def read_labels(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Return the table in a TOML file of labels, which `Labels.of` checks."""
    file = File(path)
    with naming(file.name), open_text(file, find_encoding(file)) as stream:
        try:
            return tomllib.loads(stream.read())
        except tomllib.TOMLDecodeError as error:
            advice = 'Write lines such as: ecs = ["Climate sensitivity", "K"]'
            raise InputError(f"it is not valid TOML: {error}. {advice}") from None


def _in_plain_letters(text: str) -> str:
    return _MATHEMATICS.sub(_spell_formula, text)


def _spell_formula(formula: re.Match[str]) -> str:
    text = _COMMAND.sub(_spell_command, formula[1])
    text = _SCRIPT.sub(_spell_script, text)
    return re.sub("[{}]", "", text)


def _spell_command(command: re.Match[str]) -> str:
    """Return a Greek letter, nothing for a command with an argument, or else the command's name."""
    name, brace = command.groups()
    case = "CAPITAL" if name[0].isupper() else "SMALL"
    with contextlib.suppress(KeyError):
        # Unicode spells it "lamda".
        return unicodedata.lookup(f"GREEK {case} LETTER {name.replace('mbda', 'mda')}")
    return "" if brace else name


def _spell_script(script: re.Match[str]) -> str:
    """Return digits and signs as subscripts or superscripts."""
    mark, digits = script.groups()
    return digits.strip("{}").translate(str.maketrans("0123456789+-", _SCRIPT_LETTERS[mark]))


def joined(items: Iterable[str]) -> str:
    """List one or more items in a sentence, as "a, b and c"."""
    *first, last = items
    return f"{', '.join(first)} and {last}" if first else last


def percent(share: float) -> str:
    """Write a share as a percentage, with a decimal only if it is under a tenth or nearly all."""
    if 0 < share < 0.0005:
        return "under 0.1%"
    if share < 0.095 or 0.99 < share < 0.9995:
        return f"{share:.1%}"
    return f"{share:.0%}"
