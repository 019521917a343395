"""The growing list of each draw's parts V_P, which kernels write and Python gives room."""

from typing import NamedTuple

import numpy as np

from bartsobol_engine.compiling.compiler import inline
from bartsobol_engine.terms.set_table import SetTable


class Entries(NamedTuple):
    """The first fields of a `Spectrum`, with room to spare."""

    start: np.ndarray
    set_number: np.ndarray
    part: np.ndarray

    @classmethod
    def for_draws(cls, n_draws: int, part_shape: tuple[int, ...] = ()) -> "Entries":
        """Make an empty list, whose parts are numbers or else arrays of `part_shape`."""
        start = np.zeros(n_draws + 1, np.int64)
        return cls(start, np.empty(0, np.int32), np.empty((0, *part_shape)))

    def with_room(self, n_done: int, room: int, expected: int) -> "Entries":
        """Make sure of `room` entries after those of the first `n_done` draws.

        If the list has to grow, it also makes room for the `expected` entries of later draws.
        """
        used = int(self.start[n_done])
        if used + room <= len(self.part):
            return self
        capacity = 2 * (used + room) + expected
        set_number = np.empty(capacity, np.int32)
        set_number[:used] = self.set_number[:used]
        part = np.empty((capacity, *self.part.shape[1:]))
        part[:used] = self.part[:used]
        return Entries(self.start, set_number, part)

    def trimmed(self) -> "Entries":
        """Leave out the spare room, once every draw is done."""
        used = self.start[-1]
        return Entries(self.start, self.set_number[:used], self.part[:used])


@inline
def has_room(table: SetTable, entries: Entries, row: int, n_sets: int, n_entries: int) -> bool:
    """Say whether draw `row` can add so many new sets and entries."""
    fits_table = table.size[0] + n_sets <= len(table.entry)
    return fits_table and entries.start[row] + n_entries <= len(entries.part)


@inline
def append_entry(entries: Entries, end: int, set_number: int, part: float) -> int:
    """Add a part unless it is zero, and return the new end."""
    entries.set_number[end] = set_number
    entries.part[end] = part
    return end + (part > 0.0)


@inline
def close_entries(entries: Entries, row: int, end: int) -> float:
    """End a draw's entries, and return their sum."""
    entries.start[row + 1] = end
    variance = 0.0
    for part in entries.part[entries.start[row] : end]:
        variance += part
    return variance
