"""Other libraries: those that are optional, and the errors of those that read files."""

import contextlib
import importlib
from collections.abc import Iterator
from typing import Any

from bartsobol_engine.errors import InputError, UserFacingError
from bartsobol_storage.access.addresses import reason


def require(module: str, extra: str, purpose: str) -> Any:
    """Import a module of an extra, or say how to get it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.split(".")[0]
        raise InputError(
            f"{purpose} needs the package {package}: run `pip install {package}`, "
            f"or install bartsobol with its [{extra}] extra."
        ) from None


@contextlib.contextmanager
def library_errors(kind: str) -> Iterator[None]:
    """Blame a library's failure on the file that it was reading."""
    try:
        yield
    except UserFacingError:
        raise
    except Exception as error:
        raise InputError(f"it is not a readable {kind} ({reason(error)}). Save it again.") from None
