"""Passes over the rows, where nearly all the time goes.

Each is a plain loop with no branch, so that it compiles to vector instructions. `place` holds the
node that each row falls in, for one tree.
"""

import numpy as np

from bartsobol_engine.compiling.compiler import inline
from bartsobol_engine.terms.trees import has_level


@inline
def total_of(residual: np.ndarray) -> int:
    total = 0
    for row in range(len(residual)):
        total += residual[row]
    return total


@inline
def sum_in(place: np.ndarray, residual: np.ndarray, node: int) -> int:
    total, wanted = np.int64(0), np.uint8(node)
    for row in range(len(place)):
        total += np.int32(residual[row] * np.int32(place[row] == wanted))
    return int(total)


@inline
def count_in(place: np.ndarray, node: int) -> int:
    count, wanted = np.int32(0), np.uint8(node)
    for row in range(len(place)):
        count = np.int32(count + np.int32(place[row] == wanted))
    return int(np.int64(count))


@inline
def subtract_in(place: np.ndarray, residual: np.ndarray, node: int, amount: int) -> None:
    wanted = np.uint8(node)
    for row in range(len(place)):
        residual[row] -= amount * (place[row] == wanted)


@inline
def subtract_in_and_out(
    place: np.ndarray, residual: np.ndarray, node: int, inside: int, outside: int
) -> None:
    wanted = np.uint8(node)
    for row in range(len(place)):
        residual[row] -= outside + (inside - outside) * (place[row] == wanted)


@inline
def merge_children(place: np.ndarray, node: int, merged: np.ndarray) -> None:
    wanted = np.uint8(node)
    for row in range(len(place)):
        merged[row] = wanted if np.uint8(place[row] >> 1) == wanted else place[row]


@inline
def part_by_cut(
    place: np.ndarray, node: int, bins: np.ndarray, cut: int, parted: np.ndarray
) -> None:
    wanted, left, last_left = np.uint8(node), np.uint8(2 * node), np.uint16(cut)
    for row in range(len(place)):
        child = np.uint8(left + (bins[row] > last_left))
        parted[row] = child if place[row] == wanted else place[row]


@inline
def part_by_levels(
    place: np.ndarray, node: int, bins: np.ndarray, levels: np.ndarray, parted: np.ndarray
) -> None:
    """`levels` is a table of one row, with a bit for each level that goes left."""
    for row in range(len(place)):
        child = 2 * node + (not has_level(levels, 0, bins[row]))
        parted[row] = child if place[row] == node else place[row]


@inline
def copy_rows(source: np.ndarray, target: np.ndarray) -> None:
    for row in range(len(source)):
        target[row] = source[row]
