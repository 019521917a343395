"""Where compiled code is kept, and how the processes of one machine share the work of making it."""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import llvmlite.binding
import numba
from numba.core import caching
from numba.core.compiler_lock import global_compiler_lock

from bartsobol_engine.compiling.sources import is_source_readable, source_digest

# A process that has been stopped must not hold up the others for ever.
_MOST_WAITING_SECONDS = 300
_DIGEST_BYTES = hashlib.sha256().digest_size


def add_cache(function: Callable[..., Any], compiled: Any) -> None:
    """Cache a kernel on disk, if any folder allows."""
    # Without the source, nothing would tell this release's code from another's.
    if numba.config.DISABLE_JIT or not is_source_readable() or _cache_folder() is None:
        return
    with contextlib.suppress(RuntimeError):
        cache = _ForgivingCache(function)
        compiled._cache = cache
        compiled.compile = functools.partial(cache.compile_in_turn, compiled.compile)


class _Locator(caching._CacheLocator):
    """Gives each module a folder, named by the digest of its source.

    Every installation of the same source can then use it, and it needs no other stamp.
    """

    def __init__(self, function: Any) -> None:
        module = function.__module__
        self._path = f"{_cache_folder()}{os.sep}{module}-{source_digest(module)}"

    def get_cache_path(self) -> str:
        return self._path

    def get_source_stamp(self) -> int:
        return 0

    def get_disambiguator(self) -> str:
        return ""

    @classmethod
    def from_function(cls, function: Any, _file: str) -> "_Locator":
        return cls(function)


class _Kernels(caching.CompileResultCacheImpl):
    _locator_classes = (_Locator,)


class _CheckedFiles(caching.IndexDataCacheFile):
    """One file for each signature of a kernel, which starts with a digest of its place and content.

    numba would run whatever its files hold, and its index can come to name the wrong one. Here
    there is no index, and a file that is damaged, or was written for another place, is not loaded.
    """

    def load(self, key: Any) -> Any:
        """Return the code saved under a key, or None if it is damaged. Raise if it has no file."""
        path = self._path_for(key)
        stored = path.read_bytes()
        content = stored[_DIGEST_BYTES:]
        if stored[:_DIGEST_BYTES] != _digest(path, content):
            return None
        saved_key, code = pickle.loads(content)
        # Two types may print alike, and so share a file.
        return code if saved_key == key else None

    def save(self, key: Any, code: Any) -> None:
        """Replace a key's file in one step, or leave it as it was."""
        path = self._path_for(key)
        content = self._dump((key, code))
        with self._open_for_write(path) as file:
            file.write(_digest(path, content) + content)

    def _path_for(self, key: Any) -> Path:
        name = hashlib.sha256(repr(key).encode()).hexdigest()[:16]
        return Path(self._index_path).with_suffix(f".{name}.nbc")


def _digest(path: Path, content: bytes) -> bytes:
    """Bind content to its file's build, module and name. The cache as a whole may move."""
    place = "/".join(path.parts[-3:])
    return hashlib.sha256(place.encode() + content).digest()


class _ForgivingCache(caching.FunctionCache):
    """A damaged or unwritable cache costs a compilation, never the run."""

    _impl_class = _Kernels

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base, 0)

    def compile_in_turn(self, compile_or_load: Callable[[Any], Any], signature: Any) -> Any:
        """Compile or load. Any lock that `load_overload` takes is held until the code is saved."""
        # numba's own lock comes first, or two threads could each wait for the other's.
        with global_compiler_lock, contextlib.ExitStack() as self._turn:
            return compile_or_load(signature)

    def load_overload(self, signature: Any, context: Any) -> Any:
        """If the code is missing, wait for any process that is making it, and look again."""
        code = self._load(signature, context)
        if code is not None:
            return code
        lock_name = f"{self._py_func.__name__}-{platform.node()}.lock"
        self._turn.enter_context(_locked(Path(self.cache_path, lock_name)))
        return self._load(signature, context)

    def _load(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(signature, compiled)


@contextlib.contextmanager
def _locked(path: Path) -> Iterator[None]:
    """Hold a lock, where the system has them. It ends with its process."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(ImportError, OSError):
            path.parent.mkdir(exist_ok=True)
            _wait_for_lock(stack.enter_context(path.open("a")))
        yield


def _wait_for_lock(file: IO[str]) -> None:
    """Lock an open file, or give up after a while."""
    import fcntl

    deadline = time.monotonic() + _MOST_WAITING_SECONDS
    while time.monotonic() < deadline:
        try:
            fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return
        except (BlockingIOError, PermissionError):
            time.sleep(0.05)


@functools.cache
def _cache_folder() -> Path | None:
    """Return the first folder that is ours and can be written, or None."""
    for parent in _cache_parents():
        with contextlib.suppress(OSError):
            parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            # The cache is code: never load it from a folder that another user made.
            if hasattr(os, "getuid") and parent.lstat().st_uid != os.getuid():
                continue
            folder = parent / _build_id()
            folder.mkdir(exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


def _cache_parents() -> Iterator[Path]:
    """Yield the places where the cache may be, in order of preference."""
    private = f"bartsobol-{os.getuid()}" if hasattr(os, "getuid") else "bartsobol"
    if numba.config.CACHE_DIR:
        yield Path(numba.config.CACHE_DIR) / private
    with contextlib.suppress(RuntimeError):
        yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "bartsobol"
    with contextlib.suppress(OSError):
        yield Path(tempfile.gettempdir()) / private


def _build_id() -> str:
    """Name a cache by the compiler and the processor.

    Machines that race then write the same code, even on a shared disk with mixed nodes.
    """
    digest = hashlib.sha256(f"{numba.__version__} {numba.config.BOUNDSCHECK}".encode())
    digest.update(llvmlite.binding.get_host_cpu_name().encode())
    with contextlib.suppress(RuntimeError):
        digest.update(llvmlite.binding.get_host_cpu_features().flatten().encode())
    return digest.hexdigest()[:16]
