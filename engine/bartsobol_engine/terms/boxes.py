"""Boxes: a draw is a constant plus, for each split, a jump times a product of sides."""

from typing import NamedTuple

import numpy as np

from bartsobol_engine.compiling.compiler import inline
from bartsobol_engine.terms.sides import Sides

BOX = np.dtype(
    [
        ("jump", "f8"),
        ("size", "i4"),  # its number of sides
        ("function", "i4"),  # the one it belongs to, where a draw has several side by side
    ]
)


class Boxes(NamedTuple):
    """The boxes of one draw that have sides on more than one factor."""

    box: np.ndarray  # BOX
    sides: np.ndarray  # (box, place): the numbers of its sides, in order of factor


def make_boxes(max_splits: int, max_sides: int) -> Boxes:
    """Make room for a draw's boxes. A spare row takes the box being read."""
    # A box that fills the spare column is known to have too many sides.
    sides = np.zeros((max_splits + 1, max_sides + 1), np.uint32)
    return Boxes(np.zeros(max_splits + 1, BOX), sides)


@inline
def insert_side(box_sides: np.ndarray, size: int, sides: Sides, side: int) -> int:
    """Put a side among a box's first `size`, unless one is on its factor. Return the new size."""
    factor = sides.side[side].factor
    place = 0
    for at in range(size):
        other_factor = sides.side[box_sides[at]].factor
        if other_factor == factor:
            return size
        place += other_factor < factor
    for at in range(size, 0, -1):
        box_sides[at] = box_sides[at - (at > place)]
    box_sides[place] = side
    return size + 1


@inline
def height_on(sides: Sides, box_sides: np.ndarray, kept: int, jump: float) -> float:
    """Return the weight of side `kept` in its main effect: the jump times the others' means."""
    height = jump
    for side in box_sides:
        height *= sides.side[side].mass if side != kept else 1.0
    return height
