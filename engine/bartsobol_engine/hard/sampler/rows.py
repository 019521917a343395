"""Passes over the rows, where nearly all the time goes.

Each is a plain loop with no branch and with narrow integers, so that it compiles to vector
instructions. `place` holds the node that each row falls in, for one tree.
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
    """Return the sum of the residuals of a node's rows."""
    wanted = np.uint8(node)
    total = np.int64(0)
    for row in range(len(place)):
        total += np.int32(residual[row] * np.int32(place[row] == wanted))
    return int(total)


@inline
def count_in(place: np.ndarray, node: int) -> int:
    """Return the number of a node's rows."""
    wanted = np.uint8(node)
    count = np.int32(0)
    for row in range(len(place)):
        count = np.int32(count + np.int32(place[row] == wanted))
    return int(np.int64(count))


@inline
def subtract_in(place: np.ndarray, residual: np.ndarray, node: int, amount: int) -> None:
    """Take an amount off the residuals of a node's rows."""
    wanted = np.uint8(node)
    for row in range(len(place)):
        residual[row] -= amount * (place[row] == wanted)


@inline
def subtract_in_and_out(
    place: np.ndarray, residual: np.ndarray, node: int, inside: int, outside: int
) -> None:
    """Take one amount off the residuals of a node's rows, and another off all the others."""
    wanted = np.uint8(node)
    for row in range(len(place)):
        residual[row] -= outside + (inside - outside) * (place[row] == wanted)


@inline
def merge_children(place: np.ndarray, node: int, merged: np.ndarray) -> None:
    """Copy `place` to `merged`, with the rows of a node's children moved up to it."""
    wanted = np.uint8(node)
    for row in range(len(place)):
        merged[row] = wanted if np.uint8(place[row] >> 1) == wanted else place[row]


@inline
def part_by_cut(
    place: np.ndarray, node: int, bins: np.ndarray, cut: int, parted: np.ndarray
) -> None:
    """Copy `place` to `parted`, with a node's rows sent down to its children by a cut."""
    wanted = np.uint8(node)
    left_child = np.uint8(2 * node)
    last_left_bin = np.uint16(cut)
    for row in range(len(place)):
        child = np.uint8(left_child + (bins[row] > last_left_bin))
        parted[row] = child if place[row] == wanted else place[row]


@inline
def part_by_levels(
    place: np.ndarray, node: int, bins: np.ndarray, levels: np.ndarray, parted: np.ndarray
) -> None:
    """Do the same by levels. The first row of `levels` has a bit for each that goes left."""
    for row in range(len(place)):
        child = 2 * node + (not has_level(levels, 0, bins[row]))
        parted[row] = child if place[row] == node else place[row]


@inline
def copy_rows(source: np.ndarray, target: np.ndarray) -> None:
    for row in range(len(source)):
        target[row] = source[row]
