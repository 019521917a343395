"""Text for the terminal. A name from a file is never markup or a control sequence."""

import re
from typing import Any

from rich.console import Console
from rich.text import Text

from bartsobol.cli.phrasing import as_command
from bartsobol_engine.errors import BartsobolWarning

_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")
_warned: set[str] = set()


def printable(text: object) -> str:
    """Return a text with its control characters written as escapes."""
    return _CONTROL.sub(lambda control: control[0].encode("unicode_escape").decode(), str(text))


def plain(text: object, style: str = "") -> Text:
    """Return a text that Rich prints as it is."""
    return Text(printable(text), style)


def say(text: str, style: str = "") -> None:
    """Write a line to standard error, leaving long ones for the terminal to wrap."""
    Console(stderr=True).print(plain(text, style), soft_wrap=True)


def warn_once(text: str) -> None:
    """Show a warning in the command line's words, unless it has been shown."""
    if text not in _warned:
        _warned.add(text)
        say(f"Warning: {as_command(text)}", "yellow")


def show_warning(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
    """Take the place of `warnings.showwarning`, and leave out the line of source."""
    is_ours = issubclass(category, BartsobolWarning)
    warn_once(str(message) if is_ours else f"{category.__name__}: {message}")
