"""Rank interactions by their posterior mean, a piece at a time.

Shares are summed as integers, so the ranking does not depend on how the draws were divided.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from bartsobol_engine.compiling.compiler import kernel
from bartsobol_engine.terms.indices import draw_variance
from bartsobol_engine.terms.set_table import GOLDEN
from bartsobol_engine.terms.sets import set_keys, set_sizes, sum_by_set
from bartsobol_engine.terms.spectrum import Spectrum

_MERGE_AFTER = 1 << 20


class Tally(NamedTuple):
    """Interactions, and the sum of each one's shares over some draws."""

    members: np.ndarray  # (set, member)
    total: np.ndarray  # int64, by set

    def take(self, rows: np.ndarray) -> "Tally":
        return Tally(self.members[rows], self.total[rows])


def tally_interactions(spectrum: Spectrum, draws_in_all: int) -> Tally:
    """Sum shares in the finest unit in which a sum over `draws_in_all` draws cannot overflow."""
    total = np.zeros(len(spectrum.members), np.int64)
    _add_shares(spectrum, 2.0 ** (62 - draws_in_all.bit_length()), total)
    return Tally(spectrum.members, total).take((total > 0) & (set_sizes(spectrum.members) > 1))


def _merge(tallies: Sequence[Tally]) -> Tally:
    members = [tally.members for tally in tallies]
    totals = [tally.total for tally in tallies]
    return Tally(*sum_by_set(members, totals))


def partition_tally(tally: Tally, n_buckets: int) -> list[Tally]:
    """Return the tally of each bucket."""
    bucket = buckets_of(tally, n_buckets)
    order = np.argsort(bucket, kind="stable")
    ends = np.searchsorted(bucket[order], np.arange(1, n_buckets))
    return [tally.take(rows) for rows in np.split(order, ends)]


def buckets_of(tally: Tally, n_buckets: int) -> np.ndarray:
    """Give each set a bucket that depends on nothing else: a hash, modulo `n_buckets`."""
    mixed = np.zeros(len(tally.total), np.uint64)
    for column in tally.members.T:
        stirred = (mixed + column.astype(np.uint64) + np.uint64(1)) * GOLDEN
        mixed = np.where(column >= 0, stirred, mixed)
    return (mixed >> np.uint64(32)).astype(np.int64) % n_buckets


def largest_of(count: int, tallies: Iterable[Tally], max_size: int | None = None) -> Tally:
    """Add tallies up as they come, and keep the `count` largest among sets of up to `max_size`."""
    held: list[Tally] = []
    unmerged = 0
    for tally in tallies:
        unmerged += len(tally.total)
        if max_size:
            tally = tally.take(set_sizes(tally.members) <= max_size)
        held.append(tally)
        if unmerged > max(_MERGE_AFTER, 2 * len(held[0].total)):
            held = [_merge(held)]
            unmerged = 0
    return _largest(_merge(held), count)


def _largest(tally: Tally, count: int) -> Tally:
    """Keep the `count` largest, in order. Ties go to smaller sets, then to earlier factors."""
    if 0 < count < len(tally.total):
        tally = tally.take(tally.total >= np.partition(tally.total, -count)[-count])
    order = np.lexsort((set_keys(tally.members), set_sizes(tally.members), -tally.total))
    return tally.take(order[:count])


@kernel
def _add_shares(spectrum: Spectrum, whole: float, total: np.ndarray) -> None:
    """Add each entry's share to its set's total, where a share of 1 counts as `whole`."""
    for draw in range(len(spectrum.start) - 1):
        variance = draw_variance(spectrum, draw)
        for entry in range(spectrum.start[draw], spectrum.start[draw + 1]):
            share = spectrum.part[entry] / variance
            total[spectrum.set_number[entry]] += np.int64(np.ceil(share * whole))
