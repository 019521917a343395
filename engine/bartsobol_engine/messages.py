"""Messages that carry their remedies as data, for each interface to spell in its own way."""

import ast
import json
import string
from collections.abc import Mapping
from typing import Any, NamedTuple, Self


class Argument(NamedTuple):
    """An argument that the user can pass. With the value None, it is only named."""

    name: str
    value: Any = None

    @property
    def python(self) -> str:
        if isinstance(self.value, str):
            return f"{self.name}={json.dumps(self.value, ensure_ascii=False)}"
        return f"{self.name}={'' if self.value is None else repr(self.value)}"


class Either(NamedTuple):
    """Advice that no argument expresses, in the words of each interface."""

    python: str
    command: str


Part = str | Argument | Either


class Message(str):
    """A text in Python's words, which keeps the parts that it was made of.

    A part that is a plain text may hold the user's own words, so no interface alters it.
    """

    parts: tuple[Part, ...]

    def __new__(cls, *parts: Part) -> Self:
        """Join parts, of which any may be a message itself."""
        flat = [x for each in parts for x in (each.parts if isinstance(each, Message) else [each])]
        message = super().__new__(cls, "".join(x if isinstance(x, str) else x.python for x in flat))
        message.parts = tuple(flat)
        return message

    def __str__(self) -> str:
        """Let `str` of an error or a warning give the message with its parts."""
        return self


def worded(template: str, /, **facts: Any) -> Message:
    """Fill in a template as `str.format` does, keeping remedies apart from the rest.

    ``{data=}`` names an argument, ``{sparse=True}`` gives it a constant, and ``{ignore=names}``
    gives it the fact `names`. A fact may be an `Argument`, an `Either` or a `Message`.
    """
    parts: list[Part] = []
    for text, field, form, conversion in string.Formatter().parse(template):
        parts.append(text)
        if field is None:
            continue
        if "=" in field:
            parts.append(_argument(field, facts))
        elif isinstance(facts[field], Argument | Either | Message):
            parts.append(facts[field])
        else:
            converted = string.Formatter().convert_field(facts[field], conversion)
            parts.append(format(converted, form or ""))
    return Message(*parts)


def _argument(field: str, facts: Mapping[str, Any]) -> Argument:
    name, _, value = field.partition("=")
    return Argument(name, facts[value] if value in facts else ast.literal_eval(value or "None"))
