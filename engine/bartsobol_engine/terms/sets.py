"""Tables of sets of factors: each row lists a set's factors in order, padded with -1."""

import itertools
import math
from collections.abc import Iterable, Sequence

import numpy as np


def set_table(sets: Iterable[Sequence[int]]) -> np.ndarray:
    """Make the table (set, member) of some sets."""
    rows = [sorted(members) for members in sets]
    width = max(map(len, rows), default=1)
    padded = [row + [-1] * (width - len(row)) for row in rows]
    return np.array(padded, np.int32).reshape(-1, width)


def sets_up_to(order: int, n_factors: int) -> np.ndarray:
    """List every set of up to `order` factors, smaller sets first."""
    tables = [
        np.fromiter(itertools.combinations(range(n_factors), size), np.dtype((np.int32, (size,))))
        for size in range(1, min(order, n_factors) + 1)
    ]
    return stack_sets(tables)


def count_up_to(order: int, n_factors: int) -> int:
    """Count what `sets_up_to` lists. Past order 62, any count is far too large to list."""
    return sum(math.comb(n_factors, size) for size in range(1, min(order, 62) + 1))


def set_sizes(members: np.ndarray) -> np.ndarray:
    return np.count_nonzero(members >= 0, axis=1)


def stack_sets(tables: Sequence[np.ndarray]) -> np.ndarray:
    """Join tables, padding each to the width of the widest."""
    width = max(table.shape[1] for table in tables)
    padded = [
        np.pad(table, ((0, 0), (0, width - table.shape[1])), constant_values=-1) for table in tables
    ]
    return np.concatenate(padded)


def set_keys(members: np.ndarray) -> np.ndarray:
    """Return a byte string for each set. Keys sort like the sets, whatever the table's width."""
    return np.ascontiguousarray(members + 1, ">u4").view(f"S{4 * members.shape[1]}").ravel()


def distinct_sets(members: np.ndarray) -> np.ndarray:
    """Drop repeats and spare padding, and sort by size and then by factors."""
    members = members[np.unique(set_keys(members), return_index=True)[1]]
    sizes = set_sizes(members)
    return members[np.argsort(sizes, kind="stable"), : sizes.max(initial=1)]


def find_sets(members: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Return the row of `among` that holds each set, or -1."""
    wanted = set_keys(members)
    known = set_keys(among)
    order = np.argsort(known)
    row = order[np.searchsorted(known[order], wanted).clip(max=len(known) - 1)]
    return np.where(known[row] == wanted, row, -1)


def sum_by_set(
    tables: Sequence[np.ndarray], values: Sequence[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct sets of some tables, and the sum of each one's values, added in order."""
    members = stack_sets(tables)
    joined = np.concatenate(values)
    _, first, row = np.unique(set_keys(members), return_index=True, return_inverse=True)
    total = np.zeros(len(first), joined.dtype)
    np.add.at(total, row, joined)
    return members[first], total
