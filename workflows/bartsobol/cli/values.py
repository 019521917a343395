"""Values of options that are more than one word or number."""

import contextlib
import json
from typing import Any

from bartsobol_engine.errors import InputError

_NEVER_NUMBERS = ("key", "secret", "token", "password", "username")


def given(**flags: Any) -> dict[str, Any]:
    """Return the flags that were given, so that the library's defaults hold for the others."""
    return {name: value for name, value in flags.items() if value is not None}


def settings(texts: list[str] | None) -> dict[str, Any]:
    """Read NAME=VALUE, where the value is a number, true, false or a word."""
    options = {}
    for text in texts or []:
        name, equals, value = text.partition("=")
        if not equals:
            raise InputError(f"--setting {text!r} must look like NAME=VALUE.")
        options[name.strip().replace("-", "_")] = _as_setting(value)
    return options


def _as_setting(text: str) -> Any:
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            return kind(text)
    return {"true": True, "false": False}.get(text.lower(), text)


def named_lists(texts: list[str] | None) -> dict[str, list[str]]:
    """Read NAME=A,B for each name."""
    lists: dict[str, list[str]] = {}
    for text in texts or []:
        name, equals, members = text.partition("=")
        if not (name and equals) or name in lists:
            raise InputError(f"{text!r} must look like NAME=A,B and have a name of its own.")
        lists[name] = members.split(",")
    return lists


def blocks(texts: list[str] | None) -> dict[str, Any] | str | None:
    """Read auto, or for each block NAME=A,B or NAME=TABLE."""
    if not texts:
        return None
    if set(texts) == {"auto"}:
        return "auto"
    if "auto" in texts:
        raise InputError("--together auto finds every block, so it cannot go with named ones.")
    # One word by itself may be a pattern or the path of a table.
    lists = named_lists(texts)
    return {name: words if len(words) > 1 else words[0] for name, words in lists.items()}


def labels(texts: list[str] | None) -> dict[str, Any]:
    """Read NAME=TEXT, NAME=TEXT|UNIT, or the name of a file."""
    from bartsobol.labels import read_labels

    by_name: dict[str, Any] = {}
    for text in texts or []:
        name, equals, label = text.partition("=")
        if equals:
            by_name[name] = label.rsplit("|", 1)
        else:
            by_name |= read_labels(text)
    return by_name


def responses(names: list[str]) -> str | list[str]:
    """Return one name by itself, even if it was repeated, and several as a list."""
    return names[0] if len(set(names)) == 1 else names


def one_response(names: list[str] | None) -> str | None:
    """Return the response of an imported fit, or None if none was named."""
    if len(set(names or [])) > 1:
        raise InputError("An imported fit has one response. Give --response once.")
    return names[0] if names else None


def storage_options(texts: list[str] | None) -> dict[str, Any] | None:
    """Read NAME=VALUE, where the value may be JSON, or a JSON object. Errors repeat no secret."""
    options: dict[str, Any] = {}
    for text in texts or []:
        name, equals, value = text.partition("=")
        whole = _as_json(text)
        if isinstance(whole, dict):
            options |= whole
        elif equals and name.isidentifier():
            options[name] = value if name in _NEVER_NUMBERS else _as_json(value)
        else:
            raise InputError("--storage-option must look like NAME=VALUE, or be a JSON object.")
    return options or None


def _as_json(text: str) -> Any:
    """Return what a text means as JSON, in which True and False count too, or else the text."""
    with contextlib.suppress(ValueError):
        return json.loads(text.lower() if text in ("True", "False") else text)
    return text


def markers(texts: list[str] | None) -> dict[str, list[str]]:
    """Read VALUE, for every column, or COLUMN=VALUE."""
    by_pattern: dict[str, list[str]] = {}
    for text in texts or []:
        column, _, value = text.rpartition("=")
        by_pattern.setdefault(column or "*", []).append(value)
    return by_pattern
