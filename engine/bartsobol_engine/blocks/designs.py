"""Where to evaluate functions of a block, and how their conditional variances follow.

A subset of members is a number with a bit for each.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from bartsobol_engine.compiling.lanes import padded
from bartsobol_engine.laws import Rows

MOST_MEMBERS = 8


class Design(NamedTuple):
    """Batches of points, and a sparse map from a function's values in a batch to its profile.

    For two centred functions, the product of their profiles' parts for a subset is the covariance
    of their expectations given that subset or, if `is_loss`, what that lacks of their covariance.
    """

    values: np.ndarray  # (member, point), batch after batch
    n_batches: int
    is_loss: bool
    end: np.ndarray  # by subset: where its part of the profile ends. The empty one has no part
    start: np.ndarray  # entry e of a profile sums the terms start[e]:start[e + 1]
    point: np.ndarray  # by term
    factor: np.ndarray


class Conditioning(Protocol):
    """The conditional laws of a block's members."""

    def fewer(self, rows: Rows) -> Rows:
        """Return rows that are enough for the means that interactions need."""

    @property
    def n_parts(self) -> int:
        """The fewest parts in which its designs fit in memory: a power of two."""

    def designs(self, part: int, n_parts: int) -> tuple[Design, Design]:
        """Return one of equal parts of the design for the main effect, and for interactions."""


class Grouping(NamedTuple):
    """Rows whose members each take few values. A conditional law is a group of the rows."""

    values: np.ndarray  # (member, row)
    weights: np.ndarray
    codes: np.ndarray  # (member, row): equal where a member has the same value

    def fewer(self, rows: Rows) -> Rows:
        return rows

    @property
    def n_parts(self) -> int:
        return 1

    def designs(self, part: int, n_parts: int) -> tuple[Design, Design]:
        return (design := self.design()), design

    def design(self) -> Design:
        groups, parts = [np.zeros(len(self.weights), np.int64)], []
        for subset in range(1, 1 << len(self.values)):
            last = subset.bit_length() - 1
            finer = groups[subset ^ (1 << last)] * (self.codes[last].max() + 1) + self.codes[last]
            groups.append(group := np.unique(finer, return_inverse=True)[1])
            factor = self.weights / np.sqrt(np.bincount(group, self.weights))[group]
            parts.append((group, np.arange(len(group)), factor))
        spare = padded(len(self.weights)) - len(self.weights)
        return _assemble(np.pad(self.values, ((0, 0), (0, spare))), 1, False, parts)


def by_partners(values: np.ndarray) -> Design:
    """Take values (member, batch, subset - 1, point), whose points are a multiple of the lanes.

    The last subset has points from the law. Each other has their partners, which keep that
    subset's values, and draw the rest again given those.
    """
    n_members, n_batches, n_subsets, size = values.shape
    entry, half = np.arange(size), np.full(size, np.sqrt(0.5 / size))
    own = (n_subsets - 1) * size + entry
    parts = [
        (np.tile(entry, 2), np.append(own, at * size + entry), np.append(half, -half))
        for at in range(n_subsets - 1)
    ]
    parts.append((entry, own, np.full(size, np.sqrt(1 / size))))
    return _assemble(values.reshape(n_members, -1), n_batches, True, parts)


def _assemble(
    values: np.ndarray, n_batches: int, is_loss: bool, parts: Sequence[tuple[np.ndarray, ...]]
) -> Design:
    """Each subset's part lists the entry, the point and the factor of its terms."""
    end = np.cumsum([0, *(padded(int(entry.max()) + 1) for entry, _, _ in parts)])
    entry = np.concatenate([first + part[0] for first, part in zip(end, parts, strict=False)])
    order = np.argsort(entry, kind="stable")
    point, factor = (np.concatenate([part[at] for part in parts])[order] for at in (1, 2))
    start = np.searchsorted(entry[order], np.arange(end[-1] + 1))
    return Design(values, n_batches, is_loss, end, start, point.astype(np.uint32), factor)
