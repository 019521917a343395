"""Numbers for the sets of factors that occur, however many factors there are.

A single factor keeps its number. A larger set is a smaller one plus its last factor; that pair
fits one integer, so the hash table compares keys exactly.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bartsobol_engine.compiling.compiler import inline, kernel, lowest_bit

NO_TERM = -1
SET = np.dtype(
    [
        ("prefix", "i4"),  # the set without its last factor, or -1
        ("last", "i4"),
        ("newest_term", "i4"),  # in the draw at hand, or NO_TERM
        ("is_prefix", "i4"),  # whether a set that was asked for by name goes on from this one
    ]
)
_BLANK = np.array((-1, -1, NO_TERM, 0), SET)
# 2**64 over the golden ratio. A product with it has well mixed upper bits.
GOLDEN = np.uint64(0x9E3779B97F4A7C15)


class SetTable(NamedTuple):
    """The sets seen so far."""

    entry: np.ndarray  # SET
    slot: np.ndarray  # open addressing: a set's number, or -1
    size: np.ndarray  # one number: the entries in use


def make_set_table(n_factors: int) -> SetTable:
    """Make a table that holds each factor alone."""
    entry = np.full(n_factors, _BLANK, SET)
    entry["last"] = np.arange(n_factors)
    return with_room(SetTable(entry, np.empty(0, np.int32), np.array([n_factors])), 1)


def with_room(table: SetTable, room: int) -> SetTable:
    """Return the table, or a larger copy, with at least `room` free entries."""
    size = int(table.size[0])
    if size + room <= len(table.entry):
        return table
    capacity = 1 << (2 * (size + room)).bit_length()
    entry = np.full(capacity, _BLANK, SET)
    entry[:size] = table.entry[:size]
    larger = SetTable(entry, np.full(2 * capacity, -1, np.int32), table.size)
    _fill_slots(larger)
    return larger


def add_sets(table: SetTable, sets: Sequence[Sequence[int]]) -> SetTable:
    """Return the table, or a larger copy, with these sets and all their prefixes."""
    table = with_room(table, sum(map(len, sets)))
    for members in sets:
        _add_set(table, np.sort(np.array(members, np.int64)))
    return table


def list_members(table: SetTable) -> np.ndarray:
    """Return the factors of each set, in order, as rows padded with -1."""
    entry = table.entry[: table.size[0]]
    backwards = []
    prefix = np.arange(len(entry))
    while (prefix >= 0).any():
        backwards.append(np.where(prefix >= 0, entry["last"][prefix], -1))
        prefix = np.where(prefix >= 0, entry["prefix"][prefix], -1)
    # As unsigned numbers the padding is largest, so sorting moves it to the end.
    members = np.column_stack(backwards).astype(np.int32)
    return np.sort(members.view(np.uint32), axis=1).view(np.int32)


@inline
def number_of(table: SetTable, prefix: int, last: int) -> int:
    """Return the number of set `prefix` plus factor `last`, adding it if it is new."""
    slot = _find_slot(table, prefix, last)
    if table.slot[slot] < 0:
        number = table.size[0]
        table.slot[slot] = number
        table.entry[number].prefix = prefix
        table.entry[number].last = last
        table.size[0] += 1
    return table.slot[slot]


@inline
def find_number(table: SetTable, prefix: int, last: int) -> int:
    """Return the number of set `prefix` plus factor `last`, or -1."""
    return table.slot[_find_slot(table, prefix, last)]


@kernel
def _add_set(table: SetTable, members: np.ndarray) -> None:
    number = members[0]
    for last in members[1:]:
        table.entry[number].is_prefix = 1
        number = number_of(table, number, last)


@inline
def _find_slot(table: SetTable, prefix: int, last: int) -> int:
    """Return the slot that holds a set, or else the empty one where it belongs."""
    key = (np.uint64(prefix) << np.uint64(32)) | np.uint64(last)
    mask = len(table.slot) - 1
    mixed = key * GOLDEN
    slot = int(np.int64(mixed >> np.uint64(64 - lowest_bit(len(table.slot)))))
    while table.slot[slot] >= 0:
        entry = table.entry[table.slot[slot]]
        if entry.prefix == prefix and entry.last == last:
            break
        slot = (slot + 1) & mask
    return slot


@kernel
def _fill_slots(table: SetTable) -> None:
    for number in range(table.size[0]):
        entry = table.entry[number]
        if entry.prefix >= 0:
            table.slot[_find_slot(table, entry.prefix, entry.last)] = number
