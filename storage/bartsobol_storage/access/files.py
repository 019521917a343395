"""Foreign files, local or remote, read as streams and unpacked within limits."""

import bz2
import contextlib
import functools
import gzip
import hashlib
import io
import lzma
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from bartsobol_engine.errors import InputError, StoreError, UserFacingError
from bartsobol_engine.messages import Message
from bartsobol_storage.access import addresses, limits
from bartsobol_storage.access.addresses import Options, PathLike
from bartsobol_storage.access.extras import require

_HEAD_BYTES = 1 << 16
_UNPACKING_ERRORS = (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, OSError)


class File:
    """A file or folder that a user named."""

    def __init__(self, address: PathLike, options: Options = None) -> None:
        self.name = addresses.without_secrets(str(address))
        self.url = str(addresses.local_path(address) or address)
        self.storage_options = options

    def __repr__(self) -> str:
        return f"File({self.name!r})"

    @property
    def base_name(self) -> str:
        return self.name.replace("\\", "/").rstrip("/").rsplit("/", 1)[-1]

    @contextlib.contextmanager
    def on_disk(self) -> Iterator[Path]:
        """Yield a local path to the unpacked content, for a library that needs one."""
        path = addresses.local_path(self.url)
        with self.open_raw() as raw:
            is_packed = not self.head.startswith(raw.read(4))
        if path and not is_packed:
            yield path
            return
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "copy")
            with self.open() as stream, path.open("wb") as copy:
                shutil.copyfileobj(stream, copy)
            yield path

    def child(self, name: str) -> "File":
        child = File(f"{self.url.rstrip('/')}/{name}", self.storage_options)
        child.name = f"{self.name.rstrip('/')}/{name}"
        return child

    def children(self) -> list[str] | None:
        """List the names in a folder. Return None for a file."""
        with self._file_system() as (system, path):
            if system.isfile(path):
                return None
            listed = system.ls(path, detail=False)
            return sorted(name.rstrip("/").rsplit("/", 1)[-1] for name in listed)

    @functools.cached_property
    def size(self) -> int:
        with self._file_system() as (system, path):
            return int(system.size(path) or 0)

    @functools.cached_property
    def head(self) -> bytes:
        """The first bytes, unpacked, by which formats are recognised."""
        with self.open() as stream:
            return stream.read(_HEAD_BYTES)

    def digest(self) -> str:
        """Return the SHA-256 of the content. For a folder, that of the files directly in it."""
        names = self.children()
        if names is None:
            with self.open_raw() as stream:
                content = hashlib.sha256()
                while piece := stream.read(1 << 20):
                    content.update(piece)
                return content.hexdigest()
        files = [name for name in names if self.child(name).children() is None]
        listing = [(name, self.child(name).digest()) for name in files]
        return hashlib.sha256(repr(listing).encode()).hexdigest()

    @contextlib.contextmanager
    def open_raw(self) -> Iterator[IO[bytes]]:
        """Open the bytes as they are. A failure to read them is never blamed on their content."""
        with self._file_system() as (system, path):
            stream = system.open(path, "rb")
        watched = _Watched(stream)
        try:
            with stream:
                yield io.BufferedReader(watched, buffer_size=1 << 16)
        except Exception:
            if watched.failure is None:
                raise
            raise self._unreadable(watched.failure) from None

    @contextlib.contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """Open the content, undoing gzip, bzip2, xz or zstd compression."""
        with self.open_raw() as raw, unpacked(raw, self.size) as stream:
            yield stream

    @contextlib.contextmanager
    def open_zip(self) -> Iterator[zipfile.ZipFile]:
        with self.open_raw() as raw:
            try:
                archive = zipfile.ZipFile(raw)
            except (*_UNPACKING_ERRORS, ValueError, NotImplementedError):
                raise _damaged() from None
            members = archive.infolist()
            if len(members) > limits.MAX_ARCHIVE_MEMBERS:
                raise InputError(f"it has more than {limits.MAX_ARCHIVE_MEMBERS:,} members.")
            if sum(member.file_size for member in members) > limits.max_expanded_size(self.size):
                raise limits.expansion_error()
            yield archive

    @contextlib.contextmanager
    def _file_system(self) -> Iterator[tuple[Any, str]]:
        try:
            path = addresses.local_path(self.url)
            # A local name is never parsed as a chain of URLs.
            yield (
                (_local(), str(path))
                if path
                else addresses.file_system(self.url, self.storage_options)
            )
        except FileNotFoundError:
            raise MissingFileError(f"{self.name} does not exist. Check the path.") from None
        except UserFacingError:
            raise
        except Exception as error:
            raise self._unreadable(error) from None

    def _unreadable(self, error: Exception) -> StoreError:
        return StoreError(
            f"Cannot read {self.name}: {addresses.reason(error, self.storage_options)}."
        )


class MissingFileError(StoreError, FileNotFoundError):
    """Nothing is at the address given."""


def open_member(archive: zipfile.ZipFile, name: str) -> IO[bytes]:
    """Stream a member of an archive. Its path is never used on disk."""
    try:
        return _guarded(archive.open(name), archive.getinfo(name).file_size)
    except (*_UNPACKING_ERRORS, ValueError, NotImplementedError, RuntimeError):
        raise _damaged() from None


def unpacked(raw: IO[bytes], size: int) -> IO[bytes]:
    magic = raw.read(10)
    raw.seek(0)
    return _guarded(_unpacker(magic, raw) or raw, limits.max_expanded_size(size))


def _guarded(stream: Any, most_bytes: int) -> IO[bytes]:
    return io.BufferedReader(_Guard(stream, most_bytes), buffer_size=1 << 16)


class _Watched(io.RawIOBase):
    """Remembers the error of a disk or a network, which parsers would take for damage."""

    def __init__(self, stream: Any) -> None:
        self._stream = stream
        self.failure: Exception | None = None

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        return int(self._stream.seek(offset, whence))

    def tell(self) -> int:
        return int(self._stream.tell())

    def readinto(self, buffer: Any) -> int:
        try:
            return int(self._stream.readinto(buffer))
        except Exception as error:
            self.failure = error
            raise


class _Guard(io.RawIOBase):
    """Turns a decompressor's errors into ours, and stops it at a size."""

    def __init__(self, stream: Any, most_bytes: int) -> None:
        self._stream, self._left = stream, most_bytes

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        try:
            count = int(self._stream.readinto(buffer))
        except _UNPACKING_ERRORS:
            raise _damaged() from None
        self._left -= count
        if self._left < 0:
            raise limits.expansion_error()
        return count


def _unpacker(magic: bytes, raw: IO[bytes]) -> Any:
    if magic.startswith(b"\x1f\x8b"):
        return gzip.GzipFile(fileobj=raw)
    if magic.startswith(b"BZh") and magic[4:] == b"1AY&SY":
        return bz2.BZ2File(raw)
    if magic.startswith(b"\xfd7zXZ\x00"):
        return lzma.LZMAFile(raw)
    if magic.startswith(b"\x28\xb5\x2f\xfd"):
        return require("pyarrow", "tables", "A zstd file").CompressedInputStream(raw, "zstd")
    return None


def _local() -> Any:
    from fsspec.implementations.local import LocalFileSystem

    return LocalFileSystem()


def _damaged() -> InputError:
    return InputError("it is truncated or damaged. Copy or save it again.")


@contextlib.contextmanager
def naming(name: str) -> Iterator[None]:
    """Put a file's name before the message of any error in its content, once."""
    try:
        yield
    except InputError as error:
        if not getattr(error, "names_its_file", False):
            error = InputError(Message(f"{name}: ", str(error)))
            error.names_its_file = True  # type: ignore[attr-defined]
        raise error from None
