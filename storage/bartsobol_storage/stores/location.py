"""Places that hold whole objects under keys: a folder, an object store, or memory."""

import abc
import contextlib
import errno
import itertools
import os
import re
import shutil
import tempfile
import threading
import time
import uuid
import weakref
from collections.abc import Callable, Iterable
from http import HTTPStatus
from pathlib import Path
from typing import Any, TypeVar

from bartsobol_engine.errors import StoreError, warn
from bartsobol_storage.access import addresses
from bartsobol_storage.access.addresses import Options, PathLike
from bartsobol_storage.access.spool import no_temporary_file

T = TypeVar("T")

# Our own records live in this group. `WORK` is removed when a store is finished.
RECORDS = "_bartsobol"
WORK = f"{RECORDS}/work"
_UNSUPPORTED = re.compile(
    r"not ?(implemented|supported)|unsupported|if-?none-?match|argument 'mode'", re.I
)
# How servers answer a conditional write of an object that exists.
_OBJECTIONS = (HTTPStatus.PRECONDITION_FAILED, HTTPStatus.CONFLICT)


class Location(abc.ABC):
    """Every write is atomic: a reader sees the whole object or none of it."""

    name: str
    is_durable = True

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.name!r})"

    @abc.abstractmethod
    def read(self, key: str) -> bytes | None:
        """Return an object, or None if there is none."""

    @abc.abstractmethod
    def write(self, key: str, data: bytes, *, replace: bool = True) -> None:
        """Store an object. Without `replace`, one that is already there stays."""

    @abc.abstractmethod
    def names(self, folder: str = "") -> list[str]:
        """List what lies directly in a folder."""

    @abc.abstractmethod
    def keys(self) -> set[str]:
        """List every object."""

    @abc.abstractmethod
    def remove(self, key: str) -> None:
        """Remove an object or a whole folder, if it exists."""

    def child(self, name: str) -> "Location":
        raise NotImplementedError

    def tidy(self) -> None:  # noqa: B027
        """Remove the location itself if nothing is left in it."""

    def for_task(self, keys: Iterable[str]) -> "Location":
        """Return what a task needs, wherever it runs, to read these keys."""
        return self

    def _failure(self, verb: str, error: BaseException, options: Options = None) -> StoreError:
        remedy = " Put that right and run the same command again." if verb == "write" else ""
        return StoreError(f"Cannot {verb} {self.name}: {addresses.reason(error, options)}.{remedy}")


def locate(address: PathLike, options: Options = None) -> Location:
    if not isinstance(address, str | os.PathLike) or not os.fspath(address):
        raise StoreError(f"{address!r} is not a path or a URL.")
    path = addresses.local_path(address)
    return Folder(path, os.fspath(address)) if path else Remote(os.fspath(address), options)


class Folder(Location):
    """A folder on a local or shared disk."""

    def __init__(self, path: Path, name: str) -> None:
        self.path, self.name = path, name

    def read(self, key: str) -> bytes | None:
        try:
            return (self.path / key).read_bytes()
        except (FileNotFoundError, NotADirectoryError):
            return None
        except OSError as error:
            raise self._failure("read", error) from None

    def write(self, key: str, data: bytes, *, replace: bool = True) -> None:
        # Another run of the same job may finish, and remove the work folder, at any moment.
        for attempts_left in (2, 1, 0):
            try:
                return self._write(self.path / key, data, replace)
            except OSError as error:
                if not (attempts_left and isinstance(error, FileNotFoundError | FileExistsError)):
                    raise self._failure("write", error) from None
        return None

    def _write(self, target: Path, data: bytes, replace: bool) -> None:
        partial = self.path / WORK / f"{uuid.uuid4().hex}.partial"
        for folder in (partial.parent, target.parent):
            folder.mkdir(parents=True, exist_ok=True)
        try:
            partial.write_bytes(data)
            if not replace:
                # A link never replaces its target. Some file systems have none.
                with contextlib.suppress(OSError):
                    os.link(partial, target)
            if replace or not target.exists():
                partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)

    def names(self, folder: str = "") -> list[str]:
        try:
            return sorted(entry.name for entry in (self.path / folder).iterdir())
        except FileNotFoundError:
            return []
        except NotADirectoryError:
            return [self.path.name] if self.path.exists() else []
        except OSError as error:
            raise self._failure("read", error) from None

    def keys(self) -> set[str]:
        return {path.relative_to(self.path).as_posix() for path in self.path.rglob("*")}

    def remove(self, key: str) -> None:
        path = self.path / key
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path, ignore_errors=True)
        else:
            path.unlink(missing_ok=True)

    def child(self, name: str) -> "Folder":
        return Folder(self.path / name, f"{self.name.rstrip('/')}/{name}")

    def tidy(self) -> None:
        with contextlib.suppress(OSError):
            self.path.rmdir()


class Remote(Location):
    """Anything that fsspec reaches. Passing failures are retried."""

    _PAUSES = (0.1, 0.4, 1.5)

    def __init__(self, url: str, options: Options) -> None:
        self._url, self._options = url.rstrip("/"), options
        self.name = addresses.without_secrets(self._url)

    def read(self, key: str) -> bytes | None:
        return self._attempt("read", key, lambda system, path: bytes(system.cat_file(path)))

    def write(self, key: str, data: bytes, *, replace: bool = True) -> None:
        def put(system: Any, path: str) -> bool:
            if "/" in key and not system.async_impl:
                system.makedirs(path.rsplit("/", 1)[0], exist_ok=True)
            if replace:
                system.pipe_file(path, data)
            else:
                self._create(system, path, data)
            return True

        self._require_literal()
        if not self._attempt("write", key, put):
            raise StoreError(f"Cannot write {self.name}: its bucket does not exist. Create it.")

    def _create(self, system: Any, path: str, data: bytes) -> None:
        """Write unless the object exists. Some servers refuse that condition, or ignore it."""
        try:
            system.pipe_file(path, data, mode="create")
            # Only a server that heeds the condition objects to a second write.
            system.pipe_file(path, data, mode="create")
        except FileExistsError:
            return
        except Exception as error:
            status = _http_status(error)
            if status in _OBJECTIONS and system.exists(path):
                return
            # A conflict is with a write that is under way, and may yet fail: try again.
            if status == HTTPStatus.CONFLICT or not _refuses_conditions(error, status):
                raise
            if not system.exists(path):
                system.pipe_file(path, data)
        warn(
            f"The server of {self.name} has no conditional writes. Two different jobs that start "
            "there at the same moment may then both go on, and damage the store. Start one at a "
            "time."
        )

    def names(self, folder: str = "") -> list[str]:
        def inside(system: Any, root: str) -> list[str]:
            # A console marks an empty folder with an object of the folder's own name.
            return [path for path in system.ls(root, detail=False) if path != f"{root}/"]

        paths = self._attempt("read", folder, inside)
        return sorted(path.rstrip("/").rsplit("/", 1)[-1] for path in paths or [])

    def keys(self) -> set[str]:
        def find(system: Any, root: str) -> set[str]:
            return {path.removeprefix(f"{root}/") for path in system.find(root)}

        return self._attempt("read", "", find) or set()

    def remove(self, key: str) -> None:
        self._require_literal()
        self._attempt("write", key, lambda system, path: system.rm(path, recursive=True))

    def child(self, name: str) -> "Remote":
        return Remote(f"{self._url}/{name}", self._options)

    def _require_literal(self) -> None:
        """To fsspec these characters are a pattern, by which it would delete other stores."""
        if set("*?[") & set(addresses.file_system(self._url, self._options)[1]):
            raise StoreError(f"Cannot write {self.name}: choose a name without *, ? or [.")

    def _attempt(self, verb: str, key: str, action: Callable[[Any, str], T]) -> T | None:
        """Act on a key, with retries. Return None if it does not exist."""
        system, root = addresses.file_system(self._url, self._options)
        for pause in (*self._PAUSES, None):
            try:
                # Other processes write here too, so a cached listing is never to be trusted.
                system.invalidate_cache()
                return action(system, f"{root}/{key}" if key else root)
            except FileNotFoundError:
                break
            except Warning:
                raise
            except Exception as error:
                if pause is None or isinstance(error, PermissionError | NotImplementedError):
                    raise self._failure(verb, error, self._options) from None
                time.sleep(pause)
        return None


def _http_status(error: BaseException) -> int | None:
    """Return the status of the reply behind an error, wherever its client library keeps that."""
    for each in (error, error.__cause__):
        reply = getattr(each, "response", None)
        if isinstance(reply, dict):
            return reply.get("ResponseMetadata", {}).get("HTTPStatusCode")
        for holder, name in itertools.product((each, reply), ("status", "status_code", "code")):
            if isinstance(status := getattr(holder, name, None), int):
                return status
    return None


def _refuses_conditions(error: Exception, status: int | None) -> bool:
    """Say whether a conditional write failed because the server or its client has none."""
    return (
        isinstance(error, NotImplementedError)
        or status == HTTPStatus.NOT_IMPLEMENTED
        or getattr(error, "errno", None) in (errno.ENOSYS, errno.EINVAL)
        or bool(_UNSUPPORTED.search(str(error)))
    )


class Temporary(Location):
    """Objects in memory, which overflow into a temporary folder that lives as long as this does."""

    name = "the posterior in memory"
    is_durable = False
    _MEMORY_BYTES = 16_000_000

    def __init__(self, objects: dict[str, bytes] | None = None) -> None:
        self._objects: dict[str, bytes | Path] = dict(objects or {})
        self._held, self._lock = 0, threading.Lock()
        self._overflow: Path | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Temporary, ({key: self.read(key) for key in self._objects},)

    def read(self, key: str) -> bytes | None:
        held = self._objects.get(key)
        return held.read_bytes() if isinstance(held, Path) else held

    def write(self, key: str, data: bytes, *, replace: bool = True) -> None:
        with self._lock:
            if replace or key not in self._objects:
                self._held += len(data)
                fits = self._held <= self._MEMORY_BYTES
                self._objects[key] = data if fits else self._spill(data)

    def _spill(self, data: bytes) -> Path:
        try:
            if self._overflow is None:
                self._overflow = Path(tempfile.mkdtemp(prefix="bartsobol-"))
                weakref.finalize(self, _remove_if_owner, self._overflow, os.getpid())
            path = self._overflow / uuid.uuid4().hex
            path.write_bytes(data)
        except OSError as error:
            raise no_temporary_file(error) from None
        return path

    def names(self, folder: str = "") -> list[str]:
        prefix = f"{folder}/" if folder else ""
        inside = [key.removeprefix(prefix) for key in self._objects if key.startswith(prefix)]
        return sorted({key.split("/")[0] for key in inside})

    def keys(self) -> set[str]:
        return set(self._objects)

    def remove(self, key: str) -> None:
        for inside in [each for each in self._objects if f"{each}/".startswith(f"{key}/")]:
            del self._objects[inside]

    def for_task(self, keys: Iterable[str]) -> "Temporary":
        part = Temporary()
        part._objects = {key: self._objects[key] for key in keys}
        part._keeps_alive = self  # type: ignore[attr-defined]
        return part


def _remove_if_owner(folder: Path, owner: int) -> None:
    # A forked child inherits the finalizer, but not the folder.
    if os.getpid() == owner:
        shutil.rmtree(folder, ignore_errors=True)
