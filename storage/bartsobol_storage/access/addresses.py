"""Paths and URLs as users give them."""

import os
import re
from pathlib import Path
from typing import Any

from bartsobol_engine.errors import InputError, StoreError

PathLike = str | os.PathLike[str]
Options = dict[str, Any] | None


def local_path(address: PathLike) -> Path | None:
    """Return the absolute path of a local address, or None for a URL."""
    text = os.fspath(address).removeprefix("file://")
    return None if "://" in text else Path(os.path.expanduser(text)).absolute()  # noqa: PTH111


def without_secrets(text: str) -> str:
    """Remove passwords and signed queries from the URLs in a text."""
    # A secret key may hold a slash.
    text = re.sub(r"(://)(?:[^/\s]*|[^/\s:]+:(?!\d+/)\S*)@", r"\1", text)
    return re.sub(r"(://[^?\s]*)\?[^\s'\"]*", r"\1", text)


def file_system(url: str, options: Options) -> tuple[Any, str]:
    """Return fsspec's file system and path for a URL."""
    import fsspec

    if not isinstance(options, dict | None):
        raise InputError("storage_options must be a dict of fsspec's options.")
    try:
        return fsspec.core.url_to_fs(url, **(options or {}))
    except (ImportError, ValueError, TypeError) as error:
        raise StoreError(f"Cannot open {without_secrets(url)}: {reason(error, options)}.") from None


def reason(error: BaseException, options: Options = None) -> str:
    """Describe a library's error in one line that holds no credentials."""
    text = getattr(error, "strerror", None) or str(error) or type(error).__name__
    for secret in _strings(options or {}):
        text = text.replace(secret, "***")
    return without_secrets(" ".join(text.split()))[:200].rstrip(".")


def _strings(options: dict[str, Any]) -> list[str]:
    found = []
    for value in options.values():
        if isinstance(value, dict):
            found += _strings(value)
        elif isinstance(value, str) and len(value) > 3:
            found.append(value)
    return found
