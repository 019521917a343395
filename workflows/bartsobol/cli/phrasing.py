"""Spell a message's remedies in the words of the command line."""

import json
import re
import shlex
from collections.abc import Mapping
from typing import Any

from bartsobol_engine.messages import Argument, Either, Message, Part

# Any other argument has a flag of its own name.
_FLAGS = {"sets": "--set", "groups": "--group", "priors": "--prior", "sampler": "--setting"}
_BARE_KEY = "[A-Za-z0-9_-]+"


def as_command(text: str) -> str:
    """Return a message with flags in place of Python's arguments. A plain text stays as it is."""
    return "".join(map(_spelt, Message(text).parts))


def _spelt(part: Part) -> str:
    if isinstance(part, Either):
        return part.command
    return _as_flags(part) if isinstance(part, Argument) else part


def _as_flags(argument: Argument) -> str:
    """Spell an argument as its flag, which is repeated for each of several values."""
    flag = _FLAGS.get(argument.name, f"--{argument.name.replace('_', '-')}")
    if argument.value is None or argument.value is True:
        return flag
    if argument.name == "inputs" and isinstance(argument.value, dict):
        return _as_file_of_laws(argument.value)
    return " ".join(f"{flag} {shlex.quote(word)}" for word in _as_words(argument.value))


def _as_words(value: Any) -> list[str]:
    """Return what follows the flag each time. For lists by name, that is NAME=ITEM."""
    if isinstance(value, list):
        return list(map(str, value))
    if not isinstance(value, dict):
        return [str(value)]
    words = []
    for name, items in value.items():
        words += [f"{name}={'A,B,...' if item is ... else item}" for item in items]
    return words


def _as_file_of_laws(laws: Mapping[str, Any]) -> str:
    lines = [f"`{_as_toml_key(name)} = {_as_toml(law)}`" for name, law in laws.items()]
    noun = "lines" if len(lines) > 1 else "line"
    return f"--inputs laws.toml, with the {noun} {' and '.join(lines)} in it"


def _as_toml_key(name: str) -> str:
    return name if re.fullmatch(_BARE_KEY, name) else _as_toml(name)


def _as_toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {_as_toml(item)}" for key, item in value.items()) + "}"
    return json.dumps(value, ensure_ascii=False)
