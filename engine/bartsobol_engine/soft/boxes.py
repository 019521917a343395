"""Write a draw's gates as boxes: each split has a jump on the box of its right child."""

import numpy as np

from bartsobol_engine.compiling.compiler import inline
from bartsobol_engine.soft.gates import ROOT
from bartsobol_engine.terms.boxes import Boxes, height_on, insert_side
from bartsobol_engine.terms.sides import Sides


@inline
def gather_sides(gate: np.ndarray, number: int, sides: Sides, box_sides: np.ndarray) -> int:
    """List the deepest side on each factor of a split's right child. Return how many."""
    side = 2 * number + 1
    size = 0
    while side != ROOT:
        size = insert_side(box_sides, size, sides, side)
        side = gate[side >> 1].parent
    return size


@inline
def read_boxes(
    gate: np.ndarray, sides: Sides, boxes: Boxes, heights: np.ndarray, means: np.ndarray
) -> int:
    """Collect a draw's boxes that are on several factors, and return how many there are.

    Also writes each side's weight in its main effect to `heights`, and adds the mean of every box
    to that of its function in `means`. The sides must have been measured.
    """
    for side in range(2 * len(gate)):
        heights[side] = 0.0
    n_boxes = 0
    for number in range(len(gate)):
        box = boxes.box[n_boxes]
        box.jump = gate[number].jump
        box.function = gate[number].function
        box.size = gather_sides(gate, number, sides, boxes.sides[n_boxes])
        box_sides = boxes.sides[n_boxes, : box.size]
        mean = 0.0
        for side in box_sides:
            height = height_on(sides, box_sides, side, box.jump)
            heights[side] += height
            mean = height * sides.side[side].mass
        means[box.function] += mean
        n_boxes += box.size > 1
    return n_boxes
