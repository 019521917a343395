"""The growing list of each draw's parts V_P, which kernels write and Python gives room."""

from typing import NamedTuple

import numpy as np

from bartsobol_engine.compiling.compiler import inline


class Entries(NamedTuple):
    """The first fields of a `Spectrum`, with room to spare."""

    start: np.ndarray
    set_number: np.ndarray
    part: np.ndarray

    @classmethod
    def for_draws(cls, n_draws: int) -> "Entries":
        return cls(np.zeros(n_draws + 1, np.int64), np.empty(0, np.int32), np.empty(0))

    def with_room(self, done: int, room: int, expected: int) -> "Entries":
        """Make sure of `room` entries after those of the first `done` draws."""
        used = int(self.start[done])
        if used + room <= len(self.part):
            return self
        capacity = 2 * (used + room) + expected
        larger = Entries(self.start, np.empty(capacity, np.int32), np.empty(capacity))
        larger.set_number[:used], larger.part[:used] = self.set_number[:used], self.part[:used]
        return larger

    def trimmed(self) -> "Entries":
        return Entries(self.start, self.set_number[: self.start[-1]], self.part[: self.start[-1]])


@inline
def append_entry(entries: Entries, end: int, set_number: int, part: float) -> int:
    """Add a part unless it is zero, and return the new end."""
    entries.set_number[end], entries.part[end] = set_number, part
    return end + (part > 0.0)


@inline
def close_entries(entries: Entries, row: int, end: int) -> float:
    """End a draw's entries, and return their sum."""
    entries.start[row + 1], variance = end, 0.0
    for part in entries.part[entries.start[row] : end]:
        variance += part
    return variance
