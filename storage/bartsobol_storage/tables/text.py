"""Delimited text, whatever its encoding, delimiter, decimal mark and line ends."""

import codecs
import collections
import contextlib
import csv
import io
import itertools
import re
from collections.abc import Collection, Iterator
from fnmatch import fnmatchcase
from typing import IO, NamedTuple

import pandas as pd

from bartsobol_engine.errors import InputError, notice, quoted
from bartsobol_engine.messages import worded
from bartsobol_storage.access import limits
from bartsobol_storage.access.files import File
from bartsobol_storage.tables.heading import SAMPLE_ROWS, find_heading
from bartsobol_storage.tables.numbers import decimal_mark
from bartsobol_storage.tables.plain_text import plain_frames
from bartsobol_storage.tables.table import Table

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
# In order of preference: a comma may also be a decimal mark, and a space part of a name.
_DELIMITERS = "\t;|, "
_SAMPLE_CHARACTERS = 2_000_000
LONG_BYTES = 2_000_000
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")
# Before version 3.1, pandas rounds numbers correctly only if asked, and a cut must not move.
_PANDAS = tuple(map(int, pd.__version__.split(".")[:2]))
EXACT_FLOATS = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}


class _Dialect(NamedTuple):
    delimiter: str
    decimal: str
    header_lines: int
    names: list[str]
    quotes_words: bool
    has_names: bool


def text_pieces(
    file: File, encoding: str | None, text_columns: Collection[str], rows: int | None
) -> Iterator[Table]:
    """Read `rows` rows at a time, or all at once. `text_columns` are never read as numbers."""
    encoding = encoding or find_encoding(file)
    with open_text(file, encoding) as stream:
        dialect = _sniff(_sample_lines(stream))
    is_text = [
        name.lower() in text_columns or any(name == x or fnmatchcase(name, x) for x in text_columns)
        for name in dialect.names
    ]
    line, tail = dialect.header_lines, ""
    for frame, tail in _frames(file, encoding, dialect, is_text, rows):  # noqa: B007
        frame.index = pd.RangeIndex(line + 1, line + 1 + len(frame))
        line += len(frame)
        table = Table.from_cells(frame, dialect.names, file.name, dialect.decimal)
        table.delimiter = dialect.delimiter
        table.quotes_words = dialect.quotes_words
        table.has_names = dialect.has_names
        yield table
    if _looks_cut_short(tail, dialect.delimiter):
        notice("maybe_truncated", file=file.base_name)


def _frames(
    file: File, encoding: str, dialect: _Dialect, is_text: list[bool], rows: int | None
) -> Iterator[tuple[pd.DataFrame, str]]:
    """Yield frames, each with the last text that has been read. pandas takes what is not plain."""
    done = dialect.header_lines
    is_plain = encoding == "utf-8" and dialect.decimal == "." and dialect.delimiter in "\t;|,"
    if rows and is_plain and done and _is_long(file):
        with file.open() as raw:
            for _ in range(done):
                raw.readline(limits.MAX_LINE_CHARACTERS)
            for found in plain_frames(raw, dialect.delimiter, is_text, rows):
                if found is None:
                    break
                yield found[0], found[1].decode(errors="replace").replace("\r\n", "\n")
                done += len(found[0])
            else:
                if done > dialect.header_lines:
                    return
    with open_text(file, encoding) as stream:
        for _ in range(done):
            stream.readline()
        body = _WithoutControls(stream)
        for frame in _parse(body, dialect._replace(header_lines=done), is_text, rows):
            yield frame, body.tail


def _is_long(file: File) -> bool:
    """A short file is not worth compiling for. Lines must end as the scanner expects."""
    return file.size > LONG_BYTES and not re.search(rb"\r[^\n]", file.head)


def _looks_cut_short(tail: str, delimiter: str) -> bool:
    """A file that ends in the middle of its last number has no other sign of it."""
    *others, last = [len(line.rsplit(delimiter, 1)[-1]) for line in tail.split("\n")[1:]] or [0]
    return len(others) >= 5 and 0 < last < min(others[-20:]) - 2


@contextlib.contextmanager
def open_text(file: File, encoding: str) -> Iterator[IO[str]]:
    try:
        is_utf8 = codecs.lookup(encoding).name == "utf-8"
        "".encode(encoding)
    except LookupError:
        raise InputError(f"{encoding!r} is no encoding. Try utf-8, cp1252 or cp1251.") from None
    with file.open() as stream:
        try:
            yield io.TextIOWrapper(stream, "utf-8-sig" if is_utf8 else encoding)
        except UnicodeError:
            raise InputError(
                f"it is not {encoding} text. " + worded("Save it as UTF-8, or pass {encoding=}.")
            ) from None


def find_encoding(file: File) -> str:
    """Go by a byte-order mark, then by zero bytes, then by whether the file is valid UTF-8."""
    for mark, encoding in _MARKS:
        if file.head.startswith(mark):
            return encoding
    even, odd = file.head[0::2].count(0), file.head[1::2].count(0)
    if 4 * abs(even - odd) > len(file.head) / 2:
        return "utf-16-le" if odd > even else "utf-16-be"
    if _CONTROL.search(file.head.decode("latin-1")):
        raise _not_text()
    decoder = codecs.getincrementaldecoder("utf-8")()
    with file.open() as stream:
        try:
            while piece := stream.read(1 << 20):
                if not piece.isascii() or decoder.getstate()[0]:
                    decoder.decode(piece)
            decoder.decode(b"", final=True)
        except UnicodeDecodeError:
            return _code_page(file, piece)
    return "utf-8"


def _code_page(file: File, piece: bytes) -> str:
    """No file says which code page it is in, so show what the commonest one makes of it."""
    words = re.findall(
        r"[^\s,;\"]{0,30}[^\x00-\x7f][^\s,;\"]{0,30}", piece.decode("cp1252", "replace")
    )
    notice("code_page", file=file.base_name, words=quoted(dict.fromkeys(words), 3))
    return "cp1252"


def _not_text() -> InputError:
    return InputError(
        "it holds binary data, so it is damaged or in a format that is not supported."
    )


def _sample_lines(stream: IO[str]) -> list[str]:
    lines: list[str] = []
    size = filled = 0
    while filled < SAMPLE_ROWS and (size < _SAMPLE_CHARACTERS or filled < 10):
        line = stream.readline(limits.MAX_LINE_CHARACTERS)
        if not line:
            break
        size, filled = size + len(line), filled + bool(line.strip())
        if len(line) == limits.MAX_LINE_CHARACTERS or len(lines) > 100_000:
            raise InputError("it is not a table: its lines are too long, or all empty.")
        lines.append(line.replace("\x1a", ""))
    return lines


def _sniff(lines: list[str]) -> _Dialect:
    """Find the delimiter, the decimal mark and the header from the first lines."""
    stated = re.fullmatch(r'"?sep=(.)"?\s*', lines[0]) if lines else None
    # Comments and Excel's hint count as empty, unless the comment may be the header itself.
    lines = ["\n" if stated else line for line in lines[:1]] + lines[1:]
    delimiter = stated[1] if stated else min(_DELIMITERS, key=lambda d: _misfit(lines, d))
    rows, ends = _split(lines, delimiter)
    heading = find_heading(rows)
    body = itertools.chain.from_iterable(rows[heading.row + 1 :])
    decimal = decimal_mark(itertools.islice(body, 20_000), delimiter)
    width = max(map(len, rows[max(heading.row, 0) :]))
    # One spare column shows up rows that are too long, which pandas would cut short.
    names = heading.names + [""] * (max(width, len(heading.names)) + 1 - len(heading.names))
    start = [*ends, 0][heading.row]
    # R quotes every word, so that NA without quotes is a missing value.
    quotes_words = lines[max(start - 1, 0)].startswith('"') and '"NA"' not in "".join(lines)
    return _Dialect(delimiter, decimal, start, names, quotes_words, heading.has_names)


def _split(lines: list[str], delimiter: str) -> tuple[list[list[str]], list[int]]:
    """Return the cells of each row, and the number of the line on which it ends."""
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip().removeprefix("# ") + "\n" for line in lines]
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    rows, ends = [], []
    with contextlib.suppress(csv.Error):
        for row in reader:
            rows.append(row)
            ends.append(reader.line_num)
    return rows, ends


def _misfit(lines: list[str], delimiter: str) -> tuple[int, int]:
    """Rank a delimiter: it should give most rows one width, starting as early as possible."""
    widths = [len(row) for row in _split(lines, delimiter)[0] if any(map(str.strip, row))]
    usual = collections.Counter(widths[len(widths) // 2 :]).most_common(1)
    if not usual or usual[0][0] == 1:
        return (2 if delimiter == "," else 3), 0
    first = next(at for at, width in enumerate(widths) if width >= max(usual[0][0] - 1, 2))
    return int(delimiter == " "), first


def _parse(
    stream: "_WithoutControls", dialect: _Dialect, is_text: list[bool], rows: int | None
) -> Iterator[pd.DataFrame]:
    try:
        # The made-up first row fixes the width, whatever the first real row holds.
        stream.pending = dialect.delimiter.join(f"c{n}" for n in range(len(dialect.names))) + "\n"
        with pd.read_csv(
            stream,
            sep=r"\s+" if dialect.delimiter == " " else dialect.delimiter,
            decimal="." if dialect.decimal == dialect.delimiter else dialect.decimal,
            dtype={at: object for at, each in enumerate(is_text) if each},
            index_col=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            keep_default_na=False,
            na_values=[""],
            low_memory=False,
            chunksize=rows,
            iterator=True,
            **EXACT_FLOATS,
        ) as reader:
            yield from reader
    except (pd.errors.ParserError, OverflowError) as error:
        found = re.search(r"fields in line (\d+)", str(error))
        if found is None:
            raise InputError("a quoted cell never ends, or a number is too long.") from None
        row = int(found[1]) + dialect.header_lines - 1
        raise InputError(f"row {row} has more cells than there are column names.") from None


class _WithoutControls(io.TextIOBase):
    """Refuses zero bytes, at which pandas would end a number, and drops DOS's end mark."""

    def __init__(self, stream: IO[str]) -> None:
        self._stream, self.pending, self.tail = stream, "", ""

    def read(self, size: int | None = -1) -> str:
        text, self.pending = self.pending + self._stream.read(size or -1), ""
        if "\x00" in text:
            raise _not_text()
        text = text.replace("\x1a", "")
        self.tail = (self.tail + text)[-10_000:]
        return text
