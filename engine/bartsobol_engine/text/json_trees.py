"""A JSON object of trees named tree_0, tree_1 and so on, each an object of flat arrays."""

import json
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bartsobol_engine.compiling.compiler import inline, kernel, routine, unsigned
from bartsobol_engine.text.numbers import (
    NEW_LINE,
    Numbers,
    as_array,
    is_space,
    keep_number,
    scan_digits,
    scan_number,
)

_QUOTE, _ESCAPE, _COMMA, _COLON, _OPEN, _CLOSE, _OPEN_LIST, _CLOSE_LIST = b'"\\,:{}[]'
_TREE = np.frombuffer(b"tree_", np.uint8)
_ODD, _BLOCK = -1, 64


class Trees(NamedTuple):
    """The wanted arrays of all trees, in order and end to end."""

    sizes: np.ndarray
    arrays: np.ndarray  # (array, entry)
    rest: dict[str, Any]  # the object's other entries, and its first tree


class _Found(NamedTuple):
    names: np.ndarray  # (array, byte), each ending in a quotation mark
    numbers: Numbers  # with equal room for each array
    filled: np.ndarray  # by array
    tree: np.ndarray  # (tree as it comes, its number or the end of its entries)
    other: np.ndarray  # (entry, first or stop)
    n_others: np.ndarray  # one number


@kernel
def end_of_object(text: np.ndarray, at: int) -> int:
    """Return where the object that opens at a place ends, or -1 if the text ends first."""
    depth, is_in_string = 0, False
    while at < len(text):
        stop = min(at + _BLOCK, len(text))
        quotes = _quotes_alone(text[at:stop]) if stop - at == _BLOCK else _ODD
        if quotes != _ODD:
            is_in_string ^= quotes == 1
            at += _BLOCK
            continue
        while at < stop:
            byte, at = text[unsigned(at)], at + 1
            is_in_string ^= byte == _QUOTE
            if byte == _ESCAPE:
                at += 1
            elif byte >= _OPEN and not is_in_string:
                depth += (byte == _OPEN) - np.int64(byte == _CLOSE)
                if depth == 0:
                    return at
    return -1


@inline
def _quotes_alone(block: np.ndarray) -> int:
    """Return the parity of a block's quotation marks, or _ODD if it may hold a brace or escape."""
    is_odd = is_special = False
    for at in range(_BLOCK):
        is_odd ^= block[at] == _QUOTE
        is_special |= (block[at] >= _OPEN) | (block[at] == _ESCAPE)
    return _ODD if is_special else int(is_odd)


def parse_trees(text: bytes, names: Sequence[str]) -> Trees | None:
    """Return None unless every tree has each array once, all of one length."""
    keys = np.array([f'{name}"' for name in names], "S").view(np.uint8).reshape(len(names), -1)
    room, most = len(text) // (2 * len(names)) + 1, len(text) // 5 + 1
    tables, counts = np.empty((2, most, 2), np.int64), np.zeros(len(names) + 1, np.int64)
    found = _Found(
        keys, Numbers.room_for(room * len(names)), counts[1:], tables[0], tables[1], counts[:1]
    )
    n_trees = _scan_trees(as_array(text), found)
    number, ends = found.tree[: max(n_trees, 0)].T
    order = np.argsort(number)
    if n_trees < 1 or not np.array_equal(number[order], np.arange(n_trees)):
        return None
    try:
        values = found.numbers.finish(text).reshape(len(names), room)
        rest = json.loads(b"{%b}" % b",".join(text[a:b] for a, b in found.other[: counts[0]]))
    except ValueError:
        return None
    sizes = np.diff(ends, prepend=0)[order]
    entries = np.repeat(ends[order] - np.cumsum(sizes), sizes) + np.arange(ends[-1])
    return Trees(sizes, values.take(entries, axis=1), rest)


@kernel
def _scan_trees(text: np.ndarray, found: _Found) -> int:
    at, n_trees, mark = _after(text, 0, _OPEN), 0, _COMMA
    while at != _ODD and mark == _COMMA:
        first, number = at, _tree_number(text, at + 1)
        at = _after_key(text, at)
        at = _skip_value(text, at) if number == _ODD else _scan_tree(text, at, found)
        if at == _ODD:
            return _ODD
        if number != _ODD:
            found.tree[n_trees, 0], found.tree[n_trees, 1] = number, found.filled[0]
            n_trees += 1
        if number <= 0:
            found.other[found.n_others[0], 0], found.other[found.n_others[0], 1] = first, at
            found.n_others[0] += 1
        mark = text[at]
        at = _after(text, at, _COMMA if mark == _COMMA else _CLOSE)
    return n_trees if at == len(text) - 1 else _ODD


@routine
def _scan_tree(text: np.ndarray, at: int, found: _Found) -> int:
    at, seen, mark = _after(text, at, _OPEN), 0, _COMMA
    while at != _ODD and mark == _COMMA:
        which = _name_at(text, at + 1, found.names)
        at = _after_key(text, at)
        if which == _ODD:
            at = _skip_value(text, at)
        else:
            at = _ODD if seen >> which & 1 else _scan_array(text, at, found, which)
            seen |= 1 << which
        mark = text[at]
        at = _after(text, at, _COMMA if mark == _COMMA else _CLOSE)
    for count in found.filled:
        at = at if count == found.filled[0] else _ODD
    return at


@inline
def _scan_array(text: np.ndarray, at: int, found: _Found, which: int) -> int:
    at, mark, room = (
        _after(text, at, _OPEN_LIST),
        _COMMA,
        len(found.numbers.values) // len(found.filled),
    )
    while at != _ODD and mark == _COMMA:
        value, stop, _ = scan_number(text, at)
        if stop == at or found.filled[which] == room:
            return _ODD
        keep_number(found.numbers, which * room + found.filled[which], value, at, stop)
        found.filled[which] += 1
        at = _skip_spaces(text, stop)
        mark = text[unsigned(at)]
        at = _after(text, at, _COMMA if mark == _COMMA else _CLOSE_LIST)
    return at


@inline
def _skip_value(text: np.ndarray, at: int) -> int:
    """Pass a number, a word or a flat array, and the spaces after it."""
    if at == _ODD:
        return _ODD
    is_list = text[unsigned(at)] == _OPEN_LIST
    end, first = _CLOSE_LIST if is_list else _COMMA, at
    while at < len(text) - 1 and text[unsigned(at)] != end:
        if text[unsigned(at)] == _QUOTE or text[unsigned(at)] >= _OPEN:
            return _ODD if is_list or at == first else at
        at += 1
    return _after(text, at, _CLOSE_LIST) if is_list else at if at > first else _ODD


@inline
def _tree_number(text: np.ndarray, at: int) -> int:
    if not _starts_with(text, at, _TREE):
        return _ODD
    number, stop = scan_digits(text, at + len(_TREE), np.uint64(0))
    return (
        int(np.int64(number)) if text[stop] == _QUOTE and 0 < stop - at - len(_TREE) < 10 else _ODD
    )


@inline
def _name_at(text: np.ndarray, at: int, names: np.ndarray) -> int:
    for which in range(len(names)):
        if _starts_with(text, at, names[which]):
            return which
    return _ODD


@inline
def _starts_with(text: np.ndarray, at: int, word: np.ndarray) -> bool:
    for byte in word:
        if byte and (at >= len(text) or text[unsigned(at)] != byte):
            return False
        at += 1
    return True


@inline
def _after_key(text: np.ndarray, at: int) -> int:
    if text[unsigned(at)] != _QUOTE:
        return _ODD
    at += 1
    while text[unsigned(at)] not in (_QUOTE, _ESCAPE, NEW_LINE):
        at += 1
    return _after(text, _after(text, at, _QUOTE), _COLON)


@inline
def _after(text: np.ndarray, at: int, mark: int) -> int:
    """Pass an expected mark, and the spaces after it."""
    return _skip_spaces(text, at + 1) if at != _ODD and text[unsigned(at)] == mark else _ODD


@inline
def _skip_spaces(text: np.ndarray, at: int) -> int:
    while is_space(text[unsigned(at)]) and at < len(text) - 1:
        at += 1
    return at
