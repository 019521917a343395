"""The errors and warnings whose text is written for users."""

import contextvars
import difflib
import sys
import warnings
from collections.abc import Callable, Iterable

# Whoever reads a source sets this, to hear what `notice` is told.
listener: contextvars.ContextVar[Callable[..., None]] = contextvars.ContextVar("listener")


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
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("bartsobol"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, BartsobolWarning, stacklevel=level)


def notice(code: str, inputs: Iterable[str] = (), **facts: object) -> None:
    """Report something that stays true of a posterior. `bartsobol.caveats.wording` has the words."""
    if hear := listener.get(None):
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
    units = (("years", 31_557_600), ("days", 86_400), ("hours", 3600), ("minutes", 60))
    unit, length = next((each for each in units if seconds >= 2 * each[1]), ("seconds", 1))
    return f"{seconds / length:,.0f} {unit}"


def byte_size(count: float) -> str:
    """Write a number of bytes for people."""
    for unit in ("bytes", "kB", "MB", "GB", "TB"):
        if count < 999.5 or unit == "TB":
            break
        count /= 1000
    return f"{count:.3g} {unit}" if count < 999.5 else f"{count:,.0f} {unit}"
