"""A JSON object of trees named tree_0, tree_1 and so on, each an object of flat arrays.

A step of the scanner takes a place in the text, and returns the place after what it has read and
after any spaces. If it gives up it returns _NOT_PLAIN, which later steps hand on.
"""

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

_QUOTE, _ESCAPE, _COMMA, _COLON = b'"\\,:'
_OPEN_OBJECT, _CLOSE_OBJECT, _OPEN_LIST, _CLOSE_LIST = b"{}[]"
_TREE_PREFIX = np.frombuffer(b"tree_", np.uint8)
_NOT_PLAIN = -1
# In place of a tree's or an array's number: the key is another.
_OTHER_KEY = -1
_BLOCK = 64


class Trees(NamedTuple):
    """The wanted arrays of all trees, in order and end to end."""

    sizes: np.ndarray  # (tree): the length of each of its arrays
    arrays: np.ndarray  # (array, entry)
    rest: dict[str, Any]  # the object's other entries, and its first tree


class _Scan(NamedTuple):
    """What a scan looks for, and room for what it finds. Trees are in the order of the text."""

    names: np.ndarray  # (array, byte): each ends in a quotation mark, and is padded with zeros
    numbers: Numbers  # with equal room for each array
    n_filled: np.ndarray  # (array)
    tree_number: np.ndarray  # (tree): as in its key
    tree_stop: np.ndarray  # (tree): where its entries stop, in each array
    rest_span: np.ndarray  # (entry, 2): where the text of an entry of `Trees.rest` starts and stops
    n_rest: np.ndarray  # one number


@kernel
def end_of_object(text: np.ndarray, at: int) -> int:
    """Return where the object that opens at a place ends, or -1 if the text ends first."""
    depth = 0
    is_in_string = False
    while at < len(text):
        stop = min(at + _BLOCK, len(text))
        # Most blocks hold no brace, and are passed with vector instructions.
        parity = _parity_of_quotes(text[at:stop]) if stop - at == _BLOCK else _NOT_PLAIN
        if parity != _NOT_PLAIN:
            is_in_string ^= parity == 1
            at += _BLOCK
            continue
        while at < stop:
            byte = text[unsigned(at)]
            at += 1
            is_in_string ^= byte == _QUOTE
            if byte == _ESCAPE:
                at += 1
            elif byte >= _OPEN_OBJECT and not is_in_string:
                depth += (byte == _OPEN_OBJECT) - np.int64(byte == _CLOSE_OBJECT)
                if depth == 0:
                    return at
    return -1


@inline
def _parity_of_quotes(block: np.ndarray) -> int:
    """Count a block's quotation marks modulo 2. Give up if it may hold a brace or an escape."""
    is_odd = False
    is_special = False
    for at in range(_BLOCK):
        is_odd ^= block[at] == _QUOTE
        is_special |= (block[at] >= _OPEN_OBJECT) | (block[at] == _ESCAPE)
    return _NOT_PLAIN if is_special else int(is_odd)


def parse_trees(text: bytes, names: Sequence[str]) -> Trees | None:
    """Read the named arrays. Return None unless every tree has each once, all of one length."""
    scan = _make_scan(len(text), names)
    n_trees = _scan_trees(as_array(text), scan)
    if n_trees < 1:
        return None
    order = np.argsort(scan.tree_number[:n_trees])
    if not np.array_equal(scan.tree_number[order], np.arange(n_trees)):
        return None
    other_entries = [text[first:stop] for first, stop in scan.rest_span[: scan.n_rest[0]]]
    try:
        values = scan.numbers.finish(text).reshape(len(names), -1)
        rest = json.loads(b"{%b}" % b",".join(other_entries))
    except ValueError:
        return None

    stops = scan.tree_stop[:n_trees]
    sizes = np.diff(stops, prepend=0)[order]
    # How far each tree's entries lie from where they belong.
    shifts = stops[order] - np.cumsum(sizes)
    entries = np.repeat(shifts, sizes) + np.arange(stops[-1])
    return Trees(sizes, values.take(entries, axis=1), rest)


def _make_scan(n_bytes: int, names: Sequence[str]) -> _Scan:
    keys = np.array([f'{name}"' for name in names], "S")
    # With its comma, a number takes at least 2 bytes, and an entry of an object 5.
    most_per_array = n_bytes // (2 * len(names)) + 1
    most_entries = n_bytes // 5 + 1
    return _Scan(
        names=keys.view(np.uint8).reshape(len(names), -1),
        numbers=Numbers.room_for(most_per_array * len(names)),
        n_filled=np.zeros(len(names), np.int64),
        tree_number=np.empty(most_entries, np.int64),
        tree_stop=np.empty(most_entries, np.int64),
        rest_span=np.empty((most_entries, 2), np.int64),
        n_rest=np.zeros(1, np.int64),
    )


@kernel
def _scan_trees(text: np.ndarray, scan: _Scan) -> int:
    """Read the whole object, and return its number of trees or _NOT_PLAIN."""
    n_trees = 0
    at = _after(text, 0, _OPEN_OBJECT)
    has_more = True
    while at != _NOT_PLAIN and has_more:
        first = at
        number = _tree_number(text, at + 1)
        at = _after_key(text, at)
        at = _skip_value(text, at) if number == _OTHER_KEY else _scan_tree(text, at, scan)
        if at == _NOT_PLAIN:
            return _NOT_PLAIN
        if number != _OTHER_KEY:
            scan.tree_number[n_trees] = number
            scan.tree_stop[n_trees] = scan.n_filled[0]
            n_trees += 1
        if number in (_OTHER_KEY, 0):
            scan.rest_span[scan.n_rest[0], 0] = first
            scan.rest_span[scan.n_rest[0], 1] = at
            scan.n_rest[0] += 1
        has_more = text[at] == _COMMA
        at = _after(text, at, _COMMA if has_more else _CLOSE_OBJECT)
    return n_trees if at == len(text) - 1 else _NOT_PLAIN


@routine
def _scan_tree(text: np.ndarray, at: int, scan: _Scan) -> int:
    """Read one tree's object."""
    seen = 0  # a bit for each wanted array
    at = _after(text, at, _OPEN_OBJECT)
    has_more = True
    while at != _NOT_PLAIN and has_more:
        array = _array_number(text, at + 1, scan.names)
        at = _after_key(text, at)
        if array == _OTHER_KEY:
            at = _skip_value(text, at)
        elif seen >> array & 1:
            return _NOT_PLAIN
        else:
            at = _scan_array(text, at, scan, array)
            seen |= 1 << array
        has_more = text[at] == _COMMA
        at = _after(text, at, _COMMA if has_more else _CLOSE_OBJECT)
    for count in scan.n_filled:
        if count != scan.n_filled[0]:
            return _NOT_PLAIN
    return at


@inline
def _scan_array(text: np.ndarray, at: int, scan: _Scan, array: int) -> int:
    """Read a list of numbers onto the end of one of the wanted arrays."""
    room = len(scan.numbers.values) // len(scan.n_filled)
    at = _after(text, at, _OPEN_LIST)
    has_more = True
    while at != _NOT_PLAIN and has_more:
        value, stop, _ = scan_number(text, at)
        if stop == at or scan.n_filled[array] == room:
            return _NOT_PLAIN
        keep_number(scan.numbers, array * room + scan.n_filled[array], value, at, stop)
        scan.n_filled[array] += 1
        at = _skip_spaces(text, stop)
        has_more = text[unsigned(at)] == _COMMA
        at = _after(text, at, _COMMA if has_more else _CLOSE_LIST)
    return at


@inline
def _skip_value(text: np.ndarray, at: int) -> int:
    """Pass a number, a word or a flat list."""
    if at == _NOT_PLAIN:
        return _NOT_PLAIN
    first = at
    is_list = text[unsigned(at)] == _OPEN_LIST
    end_mark = _CLOSE_LIST if is_list else _COMMA
    while at < len(text) - 1 and text[unsigned(at)] != end_mark:
        if text[unsigned(at)] == _QUOTE or text[unsigned(at)] >= _OPEN_OBJECT:
            break
        at += 1
    if is_list:
        return _after(text, at, _CLOSE_LIST)
    return at if at > first else _NOT_PLAIN


@inline
def _tree_number(text: np.ndarray, at: int) -> int:
    """Return the number in the key that starts at a place, if it is a tree's."""
    if not _starts_with(text, at, _TREE_PREFIX):
        return _OTHER_KEY
    first = at + len(_TREE_PREFIX)
    number, stop = scan_digits(text, first, np.uint64(0))
    if text[stop] == _QUOTE and 0 < stop - first < 10:
        return int(np.int64(number))
    return _OTHER_KEY


@inline
def _array_number(text: np.ndarray, at: int, names: np.ndarray) -> int:
    """Return which of the names is the key that starts at a place, if any is."""
    for array in range(len(names)):
        if _starts_with(text, at, names[array]):
            return array
    return _OTHER_KEY


@inline
def _starts_with(text: np.ndarray, at: int, word: np.ndarray) -> bool:
    for byte in word:
        if byte and (at >= len(text) or text[unsigned(at)] != byte):
            return False
        at += 1
    return True


@inline
def _after_key(text: np.ndarray, at: int) -> int:
    """Pass a key with nothing escaped in it, and its colon."""
    if text[unsigned(at)] != _QUOTE:
        return _NOT_PLAIN
    at += 1
    while text[unsigned(at)] not in (_QUOTE, _ESCAPE, NEW_LINE):
        at += 1
    return _after(text, _after(text, at, _QUOTE), _COLON)


@inline
def _after(text: np.ndarray, at: int, mark: int) -> int:
    """Pass an expected mark."""
    if at == _NOT_PLAIN or text[unsigned(at)] != mark:
        return _NOT_PLAIN
    return _skip_spaces(text, at + 1)


@inline
def _skip_spaces(text: np.ndarray, at: int) -> int:
    while is_space(text[unsigned(at)]) and at < len(text) - 1:
        at += 1
    return at
