"""Where to evaluate functions of a block, and how their conditional variances follow.

A subset of members is a number with a bit for each.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from bartsobol_engine.compiling.lanes import padded
from bartsobol_engine.laws import Rows

MOST_MEMBERS = 8


class BlockDesign(NamedTuple):
    """Batches of points, and a sparse map from a function's values in a batch to its profile.

    For two centred functions, the product of their profiles' parts for a subset is the covariance
    of their expectations given that subset or, if `is_loss`, what that lacks of their covariance.
    """

    values: np.ndarray  # (member, point), batch after batch
    n_batches: int
    is_loss: bool
    end: np.ndarray  # by subset: where its part of the profile ends. The empty one has no part
    start: np.ndarray  # entry e of a profile sums the terms start[e]:start[e + 1]
    point: np.ndarray  # by term: the point whose value it takes
    coefficient: np.ndarray  # by term


class _SubsetTerms(NamedTuple):
    """The terms of one subset's part of a profile."""

    entry: np.ndarray  # within that part
    point: np.ndarray
    coefficient: np.ndarray


class Conditioning(Protocol):
    """The conditional laws of a block's members."""

    def fewer(self, rows: Rows) -> Rows:
        """Return rows that are enough for the means that interactions need."""

    @property
    def n_parts(self) -> int:
        """The fewest parts in which its designs fit in memory: a power of two."""

    def designs(self, part: int, n_parts: int) -> tuple[BlockDesign, BlockDesign]:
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

    def designs(self, part: int, n_parts: int) -> tuple[BlockDesign, BlockDesign]:
        design = self.design()
        return design, design

    def design(self) -> BlockDesign:
        """Give each subset an entry for each group of rows that agree on it.

        The entry is the function's mean in the group, times the root of the group's probability.
        """
        n_rows = len(self.weights)
        groups = [np.zeros(n_rows, np.int64)]  # by subset: the group of each row
        parts = []
        for subset in range(1, 1 << len(self.values)):
            last = subset.bit_length() - 1
            coarser = groups[subset ^ (1 << last)]
            key = coarser * (self.codes[last].max() + 1) + self.codes[last]
            group = np.unique(key, return_inverse=True)[1]
            groups.append(group)
            coefficient = self.weights / np.sqrt(np.bincount(group, self.weights))[group]
            parts.append(_SubsetTerms(group, np.arange(n_rows), coefficient))
        values = np.pad(self.values, ((0, 0), (0, padded(n_rows) - n_rows)))
        return _assemble(values, parts, n_batches=1, is_loss=False)


def by_partners(values: np.ndarray) -> BlockDesign:
    """Make the design for Jansen's formula from values (member, batch, subset - 1, point).

    The last subset has points from the law, a multiple of the lanes in number. Each other has
    their partners, which keep that subset's values, and draw the rest again given those.
    """
    n_members, n_batches, n_subsets, size = values.shape
    entry = np.arange(size)
    points = (n_subsets - 1) * size + entry
    # An entry is the difference between a point and its partner.
    signs = np.repeat([1.0, -1.0], size)
    parts = []
    for subset in range(1, n_subsets):
        partners = (subset - 1) * size + entry
        both = np.append(points, partners)
        parts.append(_SubsetTerms(np.tile(entry, 2), both, signs * np.sqrt(0.5 / size)))
    parts.append(_SubsetTerms(entry, points, np.full(size, np.sqrt(1 / size))))
    return _assemble(values.reshape(n_members, -1), parts, n_batches, is_loss=True)


def _assemble(
    values: np.ndarray, parts: Sequence[_SubsetTerms], n_batches: int, is_loss: bool
) -> BlockDesign:
    """Make a design from the terms of each subset but the empty one."""
    end = np.cumsum([0, *(padded(int(part.entry.max()) + 1) for part in parts)])
    entry = np.concatenate([first + part.entry for first, part in zip(end, parts, strict=False)])
    order = np.argsort(entry, kind="stable")
    start = np.searchsorted(entry[order], np.arange(end[-1] + 1))
    point = np.concatenate([part.point for part in parts])[order].astype(np.uint32)
    coefficient = np.concatenate([part.coefficient for part in parts])[order]
    return BlockDesign(values, n_batches, is_loss, end, start, point, coefficient)
