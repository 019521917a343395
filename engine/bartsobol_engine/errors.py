"""The errors and warnings whose text is written for users."""

import contextvars
import difflib
import sys
import warnings
from collections.abc import Callable, Iterable

# Whoever reads a source sets this, to hear what `notice` is told.
listener: contextvars.ContextVar[Callable[..., None]] = contextvars.ContextVar("listener")

_SECONDS_IN = {"years": 31_557_600, "days": 86_400, "hours": 3600, "minutes": 60}


class UserFacingError(Exception):
    """Names a cause and a remedy; the command line shows it without a traceback."""


class InputError(UserFacingError, ValueError):
    """An argument, or the content of a file, cannot be used."""


class StoreError(UserFacingError, OSError):
    """A file or store is missing, damaged, unfinished or in the way."""


class BartsobolWarning(UserWarning):
    """Something that bears on how a result should be read."""


def warn(message: str) -> None:
    """Warn, pointing at the first caller outside this package."""
    frame = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("bartsobol"):
        frame = frame.f_back
        level += 1
    warnings.warn(message, BartsobolWarning, stacklevel=level)


def notice(code: str, inputs: Iterable[str] = (), **facts: object) -> None:
    """Report something that stays true of a posterior. `bartsobol.caveats` has the words."""
    hear = listener.get(None)
    if hear is not None:
        hear(code, inputs, facts)


def quoted(names: Iterable[object], most: int = 8) -> str:
    """List names in a message, leaving out the tail of a long list."""
    shown = [repr(str(name)[:60]) for name in names]
    if len(shown) > most:
        shown[most:] = [f"and {len(shown) - most:,} more"]
    return ", ".join(shown)


def suggestion(name: object, known: Iterable[object]) -> str:
    """Return a sentence with the nearest known name, or else with the choices."""
    by_lower_case = {str(choice).lower(): str(choice) for choice in known}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1)
    if nearest:
        return f"Did you mean {by_lower_case[nearest[0]]!r}?"
    return f"Choose from {quoted(by_lower_case.values())}."


def duration(seconds: float) -> str:
    """Write a length of time for people."""
    for unit, length in _SECONDS_IN.items():
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{seconds:,.0f} seconds"


def byte_size(count: float) -> str:
    """Write a number of bytes for people."""
    for unit in ("bytes", "kB", "MB", "GB", "TB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        if unit != "TB":
            count /= 1000
    return f"{count:,.0f} TB"
