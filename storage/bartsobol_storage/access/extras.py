"""Optional dependencies."""

import importlib
from typing import Any

from bartsobol_engine.errors import InputError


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
