"""Spell a message's remedies in the words of the command line."""

import json
import re
import shlex
import sys
from collections.abc import Mapping
from typing import Any

from bartsobol.cli.prose import with_remedies
from bartsobol_engine.messages import Argument, Either, Message, Part

# Any other argument has a flag of its own name.
_FLAGS = {"sets": "--set", "groups": "--group", "priors": "--prior", "sampler": "--setting"}
_BARE_KEY = "[A-Za-z0-9_-]+"


def as_command(text: str) -> str:
    """Return a message with flags in place of Python's arguments, and all else as it was."""
    message = text if isinstance(text, Message) else with_remedies(text, typed=sys.argv[1:])
    return "".join(map(_spelt, message.parts))


def _spelt(part: Part) -> str:
    if isinstance(part, Either):
        return part.command
    return _as_flags(part) if isinstance(part, Argument) else part


def _as_flags(argument: Argument) -> str:
    name, value = argument
    flag = _FLAGS.get(name, f"--{name.replace('_', '-')}")
    if value is None or value is True:
        return flag
    if isinstance(value, dict):
        if name == "inputs":
            return _as_file_of_laws(value)
        value = [
            f"{key}={'A,B,...' if each is ... else each}"
            for key, listed in value.items()
            for each in listed
        ]
    values = value if isinstance(value, list) else [value]
    return " ".join(f"{flag} {shlex.quote(str(each))}" for each in values)


def _as_file_of_laws(laws: Mapping[str, Any]) -> str:
    lines = [
        f"`{name if re.fullmatch(_BARE_KEY, name) else _as_toml(name)} = {_as_toml(law)}`"
        for name, law in laws.items()
    ]
    return f"--inputs laws.toml, with the line{'s' * (len(lines) > 1)} {' and '.join(lines)} in it"


def _as_toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {_as_toml(each)}" for key, each in value.items()) + "}"
    return json.dumps(value, ensure_ascii=False)
