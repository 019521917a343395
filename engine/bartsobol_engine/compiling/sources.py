"""Identify the source from which a module's kernels are compiled.

numba notices changes only in a kernel's own file, and its steps come from many. All that a kernel
compiles in must therefore be reached through its module's imports: its steps, its constants, and
the named tuples that it takes, since numba's keys do not hold the order of their fields.
"""

import functools
import hashlib
import re
from pathlib import Path

_ROOT = Path(__file__).parents[2]
# The engine imports itself in this form alone, and tests/engine/test_compiler.py holds it to that.
_IMPORT = re.compile(rb"^ *from (bartsobol_engine[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


def is_source_readable() -> bool:
    """Say whether the engine is installed as source files, and not in an archive or as bytecode."""
    return bool(_source(__name__))


@functools.cache
def source_digest(module: str) -> str:
    """Return a digest of a module of the engine, and of all that it imports from the engine."""
    digest = hashlib.sha256()
    for name in sorted(imported_by(module)):
        digest.update(_source(name))
    return digest.hexdigest()[:16]


def imported_by(module: str) -> set[str]:
    """List a module, and those of the engine that it imports directly or through others."""
    reached = {module}
    waiting = [module]
    while waiting:
        new = _direct_imports(waiting.pop()) - reached
        reached |= new
        waiting += new
    return reached


@functools.cache
def _direct_imports(module: str) -> frozenset[str]:
    candidates = set()
    for origin_text, names_text in _IMPORT.findall(_source(module)):
        origin = origin_text.decode()
        if _source(origin):
            candidates.add(origin)
        else:
            # It is a package, so the names may be modules.
            candidates |= {f"{origin}.{name}" for name in re.findall(r"\w+", names_text.decode())}
    return frozenset(name for name in candidates if _source(name))


@functools.cache
def _source(module: str) -> bytes:
    """Return a module's text. A package, or a name that is no module, has none."""
    try:
        return _ROOT.joinpath(*module.split(".")).with_suffix(".py").read_bytes()
    except OSError:
        return b""
