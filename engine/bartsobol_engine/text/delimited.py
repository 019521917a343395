"""Delimited rows of numbers and short texts, with no spaces round them and nothing escaped."""

from typing import NamedTuple

import numpy as np

from bartsobol_engine.compiling.compiler import inline, kernel, unsigned
from bartsobol_engine.text.numbers import (
    MOST_EXACT_DIGITS,
    NEW_LINE,
    RETURN,
    SPACE,
    Numbers,
    as_array,
    keep_number,
    scan_number,
)

_QUOTE = ord('"')
# In place of a position in the text: the scanner gives up.
_NOT_PLAIN = -1
_NO_WORD = -1
_BLOCK = 256
_HASH_FACTOR = np.uint64(0x9E3779B97F4A7C15)
_COLUMN = np.dtype([("is_text", "?"), ("is_whole", "?")])


class Cells(NamedTuple):
    """The cells of some rows. An empty one is NaN, or -1 in a column of text."""

    values: np.ndarray  # (column, row): for text, the number of a word
    is_whole: np.ndarray  # (column): whether every cell has digits alone
    words: list[bytes]


class _Words(NamedTuple):
    """The distinct texts so far, in a hash table with open addressing."""

    slots: np.ndarray  # a word's number plus 1, or 0 if the slot is free
    span: np.ndarray  # (word, 2): where it starts and stops in the text
    n_words: np.ndarray  # one number


@kernel
def end_of_lines(text: np.ndarray, most: int) -> tuple[int, int]:
    """Count up to `most` whole lines. Also return where the last ends, if there are that many."""
    count = 0
    at = 0
    # Whole blocks are counted with vector instructions, while they cannot reach the limit.
    while at + _BLOCK <= len(text) and count + _BLOCK < most:
        for offset in range(_BLOCK):
            count += text[unsigned(at + offset)] == NEW_LINE
        at += _BLOCK
    while at < len(text) and count < most:
        count += text[at] == NEW_LINE
        at += 1
    return count, at


def parse_rows(text: bytes, n_rows: int, delimiter: str, is_text: list[bool]) -> Cells | None:
    """Read so many lines, given which columns are text. Return None if they are not plain."""
    columns = np.zeros(len(is_text), _COLUMN)
    columns["is_text"] = is_text
    columns["is_whole"] = True
    numbers = Numbers.room_for(len(is_text) * n_rows)
    most_words = n_rows * sum(is_text) + 1
    words = _Words(
        slots=np.zeros(2 << most_words.bit_length(), np.int32),
        span=np.empty((most_words, 2), np.int64),
        n_words=np.zeros(1, np.int64),
    )
    if not _scan_rows(as_array(text), n_rows, ord(delimiter), columns, numbers, words):
        return None
    try:
        values = numbers.finish(text).reshape(len(is_text), n_rows)
    except ValueError:
        return None
    spans = words.span[: words.n_words[0]].tolist()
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
    """Fill `numbers` (column, row) and `words`, and say whether every row was plain."""
    at = 0
    for row in range(n_rows):
        for column_number in range(len(columns)):
            column = columns[column_number]
            place = column_number * n_rows + row
            is_quoted = text[unsigned(at)] == _QUOTE
            first = at + is_quoted
            if column.is_text:
                at, word = _scan_word(text, first, _QUOTE if is_quoted else delimiter, words)
                numbers.values[place] = word
            else:
                value, at, is_whole = scan_number(text, first)
                numbers.values[place] = np.nan
                column.is_whole &= is_whole and at > first
                if is_whole and at - first > MOST_EXACT_DIGITS:
                    return False
                if at > first:
                    keep_number(numbers, place, value, first, at)
            at = _end_cell(text, at, is_quoted, delimiter)
            if at == _NOT_PLAIN:
                return False
        at += text[unsigned(at)] == RETURN
        if text[unsigned(at)] != NEW_LINE:
            return False
        at += 1
    return True


@inline
def _end_cell(text: np.ndarray, at: int, is_quoted: bool, delimiter: int) -> int:
    """Take the end of a cell's content, and return the start of the next cell."""
    if at == _NOT_PLAIN or (is_quoted and text[unsigned(at)] != _QUOTE):
        return _NOT_PLAIN
    at += is_quoted
    byte = text[unsigned(at)]
    if byte == delimiter:
        return at + 1
    # Stay at a line's end, so that the remaining cells of a short row are empty.
    return at if byte in (NEW_LINE, RETURN) else _NOT_PLAIN


@inline
def _scan_word(text: np.ndarray, first: int, end_mark: int, words: _Words) -> tuple[int, int]:
    """Return where a text ends, and its number among the words, which it joins if it is new."""
    at = first
    hashed = np.uint64(0)
    while text[unsigned(at)] != end_mark and text[unsigned(at)] >= SPACE:
        hashed = (hashed + text[unsigned(at)]) * _HASH_FACTOR
        at += 1
    if at == first:
        return at, _NO_WORD
    if text[first] == SPACE:
        return _NOT_PLAIN, _NO_WORD

    slots = words.slots
    slot = np.int64(hashed >> np.uint64(32)) & (len(slots) - 1)
    while slots[slot] and not _is_same(text, first, at, words.span[slots[slot] - 1]):
        slot = (slot + 1) & (len(slots) - 1)
    if not slots[slot]:
        word = words.n_words[0]
        words.span[word, 0] = first
        words.span[word, 1] = at
        words.n_words[0] = word + 1
        slots[slot] = word + 1
    return at, slots[slot] - 1


@inline
def _is_same(text: np.ndarray, first: int, stop: int, span: np.ndarray) -> bool:
    """Say whether text[first:stop] has the same bytes as another span of the text."""
    if stop - first != span[1] - span[0]:
        return False
    for offset in range(stop - first):
        if text[unsigned(first + offset)] != text[unsigned(span[0] + offset)]:
            return False
    return True
