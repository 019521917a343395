"""Identify the source from which a module's kernels are compiled.

numba notices changes only in a kernel's own file, and its steps come from many.
"""

import functools
import hashlib
import re
from pathlib import Path

_ROOT = Path(__file__).parents[2]
# The engine imports itself in this form alone, and tests/engine/test_compiler.py holds it to that.
_IMPORT = re.compile(rb"^ *from (bartsobol_engine[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


@functools.cache
def source_digest(module: str) -> str:
    """Return a digest of a module of the engine, and of all that it imports from the engine."""
    digest = hashlib.sha256()
    for name in sorted(imported_by(module)):
        digest.update(_source(name))
    return digest.hexdigest()[:16]


def imported_by(module: str) -> set[str]:
    """List a module, and those of the engine that it imports directly or through others."""
    found = {module}
    waiting = [module]
    while waiting:
        new = _direct_imports(waiting.pop()) - found
        found |= new
        waiting += new
    return found


@functools.cache
def _direct_imports(module: str) -> frozenset[str]:
    found = set()
    for origin, names in _IMPORT.findall(_source(module)):
        parent = origin.decode()
        if _source(parent):
            found.add(parent)
        else:
            found |= {f"{parent}.{name}" for name in re.findall(r"\w+", names.decode())}
    return frozenset(filter(_source, found))


@functools.cache
def _source(module: str) -> bytes:
    """Return a module's text. A package, or a name that is no module, has none."""
    try:
        return _ROOT.joinpath(*module.split(".")).with_suffix(".py").read_bytes()
    except OSError:
        return b""
