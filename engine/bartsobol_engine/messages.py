"""Messages that carry their remedies as data, for each interface to spell in its own way."""

import ast
import json
import string
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, Self


class Argument(NamedTuple):
    """An argument that the user can pass. With the value None, it is only named."""

    name: str
    value: Any = None
    source: str = ""  # the value as Python code, if that is not its `repr`

    @property
    def python(self) -> str:
        if self.source or self.value is None:
            return f"{self.name}={self.source}"
        if isinstance(self.value, str):
            return f"{self.name}={json.dumps(self.value, ensure_ascii=False)}"
        return f"{self.name}={self.value!r}"


class Either(NamedTuple):
    """Advice that no argument expresses, in the words of each interface."""

    python: str
    command: str


def python_only(advice: str) -> Either:
    """Mark advice that can be followed only in Python, and so has no other words."""
    return Either(advice, advice)


Part = str | Argument | Either


class Message(str):
    """A text in Python's words, which keeps the parts that it was made of.

    A part that is a plain text may hold the user's own words, so no interface alters it. The
    parts outlast `+`, `str` and pickling. An f-string, or any method of `str`, loses them.
    """

    parts: tuple[Part, ...]

    def __new__(cls, *parts: Part) -> Self:
        """Join parts, of which any may be a message itself."""
        flat = _flattened(parts)
        words = [part if isinstance(part, str) else part.python for part in flat]
        message = super().__new__(cls, "".join(words))
        message.parts = flat
        return message

    def __str__(self) -> str:
        """Let `str` of an error or a warning give the message with its parts."""
        return self

    def __add__(self, after: str) -> "Message":
        return Message(self, after)

    def __radd__(self, before: str) -> "Message":
        return Message(before, self)

    def to_json(self) -> list[Any]:
        """Return the parts: a plain text as it is, and any other as an object of its fields."""
        return [part if isinstance(part, str) else part._asdict() for part in self.parts]

    @classmethod
    def from_json(cls, stored: Iterable[Any]) -> Self:
        return cls(*map(_part_from_json, stored))


def _flattened(parts: Iterable[Part]) -> tuple[Part, ...]:
    """Put each message's parts in its place, and join plain texts that follow one another."""
    flat: list[Part] = []
    for given in parts:
        for part in given.parts if isinstance(given, Message) else [given]:
            if isinstance(part, str) and flat and isinstance(flat[-1], str):
                flat[-1] += part
            elif part:
                flat.append(part)
    return tuple(flat)


def _part_from_json(stored: Any) -> Part:
    if isinstance(stored, str):
        return stored
    if "command" in stored:
        return Either(stored["python"], stored["command"])
    return Argument(stored["name"], stored["value"], stored["source"])


def worded(template: str, /, **facts: Any) -> Message:
    """Fill in a template as `str.format` does, keeping remedies apart from the rest.

    ``{data=}`` names an argument, ``{sparse=True}`` gives it a constant, and ``{ignore=names}``
    gives it the fact `names`. A fact may be an `Argument`, an `Either` or a `Message`.
    """
    formatter = string.Formatter()
    parts: list[Part] = []
    for text, field, form, conversion in formatter.parse(template):
        parts.append(text)
        if field is None:
            continue
        if "=" in field:
            parts.append(_argument(field, facts))
        elif isinstance(facts[field], Argument | Either | Message):
            parts.append(facts[field])
        else:
            converted = formatter.convert_field(facts[field], conversion)
            parts.append(format(converted, form or ""))
    return Message(*parts)


def _argument(field: str, facts: Mapping[str, Any]) -> Argument:
    name, _, value = field.partition("=")
    if value in facts:
        return Argument(name, facts[value])
    return Argument(name, ast.literal_eval(value or "None"))
