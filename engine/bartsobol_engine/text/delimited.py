"""Delimited rows of numbers and short texts, with no spaces round them and nothing escaped."""

from typing import NamedTuple

import numpy as np

from bartsobol_engine.compiling.compiler import inline, kernel, unsigned
from bartsobol_engine.text.numbers import (
    NEW_LINE,
    RETURN,
    SPACE,
    Numbers,
    as_array,
    keep_number,
    scan_number,
)

_QUOTE = ord('"')
_ODD, _NO_WORD, _BLOCK = -1, -1, 256
_COLUMN = np.dtype([("is_text", "?"), ("is_whole", "?")])


class Cells(NamedTuple):
    """Columns (column, row). An empty cell is NaN, or -1 in a column of text."""

    values: np.ndarray  # for text, the number of a word
    is_whole: np.ndarray  # by column: whether every cell has digits alone
    words: list[bytes]


class _Words(NamedTuple):
    slot: np.ndarray  # open addressing: a word's number
    span: np.ndarray  # (word, first or stop)
    size: np.ndarray  # one number


@kernel
def end_of_lines(text: np.ndarray, most: int) -> tuple[int, int]:
    """Count up to `most` whole lines. Also return where the last ends, if there are that many."""
    count = at = 0
    while at + _BLOCK <= len(text) and count + _BLOCK < most:
        for byte in range(_BLOCK):
            count += text[unsigned(at + byte)] == NEW_LINE
        at += _BLOCK
    while at < len(text) and count < most:
        count, at = count + (text[at] == NEW_LINE), at + 1
    return count, at


def parse_rows(text: bytes, n_rows: int, delimiter: str, is_text: list[bool]) -> Cells | None:
    """Read so many lines, or return None if they are not plain."""
    columns, room = np.zeros(len(is_text), _COLUMN), n_rows * sum(is_text) + 1
    columns["is_text"], columns["is_whole"] = is_text, True
    numbers = Numbers.room_for(len(is_text) * n_rows)
    slots = np.zeros(2 << room.bit_length(), np.int32)
    words = _Words(slots, np.empty((room, 2), np.int64), np.zeros(1, np.int64))
    if not _scan_rows(as_array(text), n_rows, ord(delimiter), columns, numbers, words):
        return None
    try:
        values = numbers.finish(text).reshape(len(is_text), n_rows)
    except ValueError:
        return None
    spans = words.span[: words.size[0]].tolist()
    return Cells(values, columns["is_whole"], [text[first:stop] for first, stop in spans])


@kernel
def _scan_rows(
    text: np.ndarray,
    n_rows: int,
    delimiter: int,
    columns: np.ndarray,
    numbers: Numbers,
    words: _Words,
) -> bool:
    at = 0
    for row in range(n_rows):
        for number in range(len(columns)):
            column, place = columns[number], number * n_rows + row
            is_quoted = text[unsigned(at)] == _QUOTE
            first = at + is_quoted
            if column.is_text:
                at, word = _scan_word(text, first, _QUOTE if is_quoted else delimiter, words)
                numbers.values[place] = word
            else:
                value, at, is_whole = scan_number(text, first)
                numbers.values[place] = np.nan
                column.is_whole &= is_whole and at > first
                if is_whole and at - first > 15:
                    return False
                if at > first:
                    keep_number(numbers, place, value, first, at)
            at = _end_cell(text, at, is_quoted, delimiter)
            if at == _ODD:
                return False
        at += text[unsigned(at)] == RETURN
        if text[unsigned(at)] != NEW_LINE:
            return False
        at += 1
    return True


@inline
def _end_cell(text: np.ndarray, at: int, is_quoted: bool, delimiter: int) -> int:
    """Step over the delimiter, but stay at a line's end, so that a short row's cells are empty."""
    if at == _ODD or (is_quoted and text[unsigned(at)] != _QUOTE):
        return _ODD
    byte = text[unsigned(at + is_quoted)]
    if byte == delimiter:
        return at + is_quoted + 1
    return at + is_quoted if byte in (NEW_LINE, RETURN) else _ODD


@inline
def _scan_word(text: np.ndarray, first: int, end: int, words: _Words) -> tuple[int, int]:
    """Return where a text ends, and its number."""
    at, mixed = first, np.uint64(0)
    while text[unsigned(at)] != end and text[unsigned(at)] >= SPACE:
        mixed, at = (mixed + text[unsigned(at)]) * np.uint64(0x9E3779B97F4A7C15), at + 1
    if at == first or text[first] == SPACE:
        return (at if at == first else _ODD), _NO_WORD
    slot = np.int64(mixed >> np.uint64(32)) & (len(words.slot) - 1)
    while words.slot[slot] and not _is_same(text, first, at, words.span[words.slot[slot] - 1]):
        slot = (slot + 1) & (len(words.slot) - 1)
    if not words.slot[slot]:
        words.span[words.size[0], 0], words.span[words.size[0], 1] = first, at
        words.size[0] += 1
        words.slot[slot] = words.size[0]
    return at, words.slot[slot] - 1


@inline
def _is_same(text: np.ndarray, first: int, stop: int, span: np.ndarray) -> bool:
    if stop - first != span[1] - span[0]:
        return False
    for at in range(stop - first):
        if text[unsigned(first + at)] != text[unsigned(span[0] + at)]:
            return False
    return True
