"""Write a draw as a constant plus, for each split, one jump on one box.

Following the likelier child from a node leads to its reference leaf. The box of a split is its less
likely child, and the jump is the difference between the children's reference leaves. So an offset
cancels before anything is squared, and a leaf that no point reaches never enters a sum.
"""

from typing import NamedTuple

import numpy as np

from bartsobol_engine.compiling.compiler import inline, unsigned
from bartsobol_engine.hard.spectrum.main_effects import MainEffects, add_side, add_step, count_split
from bartsobol_engine.terms.measure import Measure
from bartsobol_engine.terms.sides import FIRST_SIDE, WHOLE, Sides, divide_side
from bartsobol_engine.terms.trees import LEAF

BOX = np.dtype([("jump", "f8"), ("size", "i8")])
PATH = np.dtype([("left_value", "f8"), ("side", "u4")], align=True)


class Boxes(NamedTuple):
    """The boxes of one draw that have sides on more than one input."""

    box: np.ndarray  # BOX
    members: np.ndarray  # (box, member): its sides, in order of input
    path: np.ndarray  # PATH: the splits above the node being read


def make_boxes(max_splits: int, width: int) -> Boxes:
    return Boxes(
        box=np.zeros(max_splits + 1, BOX),
        members=np.zeros((max_splits + 1, width + 1), np.uint32),
        path=np.zeros(max_splits + 1, PATH),
    )


@inline
def read_trees(
    node: np.ndarray,
    leaf: np.ndarray,
    unit: float,
    measure: Measure,
    sides: Sides,
    boxes: Boxes,
    main: MainEffects,
) -> tuple[float, int]:
    """Collect a draw's boxes and main effects, with its leaves multiplied by `unit`.

    Returns the draw's mean and the number of boxes.
    """
    at = next_leaf = depth = n_boxes = 0
    next_side, mean = FIRST_SIDE, 0.0
    while at < len(node):
        rule = unsigned(node[at])
        if depth == 0 and _is_numeric_stump(node, at, measure):
            left, right = unit * leaf[next_leaf], unit * leaf[next_leaf + 1]
            mean += _add_stump(main, measure, rule, left, right)
            at, next_leaf = at + 3, next_leaf + 2
            continue
        at += 1
        if node[at - 1] != LEAF:
            _open_split(boxes, sides, measure, main, depth, rule, next_side)
            depth, next_side = depth + 1, next_side + 2
            continue
        value = unit * leaf[next_leaf]
        next_leaf += 1
        while depth > 0 and _is_right_child(boxes, depth):
            depth -= 1
            value, jump = _close_split(boxes, sides, depth, value)
            size = _gather_sides(boxes, sides, depth, n_boxes)
            mean += _add_box(main, sides, measure, boxes.members[n_boxes, :size], jump)
            boxes.box[n_boxes].jump, boxes.box[n_boxes].size = jump, size
            n_boxes += size > 1
        if depth == 0:
            mean += value
        else:
            boxes.path[depth - 1].left_value = value
            boxes.path[depth - 1].side += 1
    return mean, n_boxes


@inline
def _is_numeric_stump(node: np.ndarray, at: int, measure: Measure) -> bool:
    """Most of BART's trees are a single split, which needs no box."""
    return (
        node[at] != LEAF
        and node[at + 1] & node[at + 2] == LEAF
        and not measure.rule[node[at]].is_categorical
    )


@inline
def _add_stump(main: MainEffects, measure: Measure, rule: int, left: float, right: float) -> float:
    count_split(main, rule)
    add_step(main.step, rule, right - left)
    mass = measure.rule[rule].mass
    return mass * left + (1.0 - mass) * right


@inline
def _is_right_child(boxes: Boxes, depth: int) -> bool:
    return boxes.path[depth - 1].side & 1 == 1


@inline
def _open_split(
    boxes: Boxes,
    sides: Sides,
    measure: Measure,
    main: MainEffects,
    depth: int,
    rule: int,
    left: int,
) -> None:
    count_split(main, measure.partition[rule])
    parent = WHOLE
    for above in range(depth):
        side = boxes.path[above].side
        parent = side if sides.side[side].variable == measure.rule[rule].variable else parent
    divide_side(sides, measure, parent, rule, left)
    boxes.path[depth].side = left


@inline
def _close_split(boxes: Boxes, sides: Sides, depth: int, right_value: float) -> tuple[float, float]:
    """Point the path at the less likely child. Return the reference value and the jump."""
    split = boxes.path[depth]
    left_is_box = sides.side[split.side - 1].mass < sides.side[split.side].mass
    split.side -= left_is_box
    reference = right_value if left_is_box else split.left_value
    other = split.left_value if left_is_box else right_value
    return reference, other - reference


@inline
def _gather_sides(boxes: Boxes, sides: Sides, depth: int, box: int) -> int:
    """List the path's deepest side on each input, in order of input, and return their number.

    Stops when its row is full, and returns 0 for a box that no point reaches.
    """
    members, size = boxes.members[box], 0
    for above in range(depth, -1, -1):
        side = boxes.path[above].side
        if sides.side[side].mass == 0.0:
            return 0
        if size < len(members):
            size = insert_side(members, size, sides, side)
    return size


@inline
def insert_side(members: np.ndarray, size: int, sides: Sides, side: int) -> int:
    variable, place = sides.side[side].variable, 0
    for member in range(size):
        other = sides.side[members[member]].variable
        if other == variable:
            return size
        place += other < variable
    for member in range(size, 0, -1):
        members[member] = members[member - (member > place)]
    members[place] = side
    return size + 1


@inline
def _add_box(
    main: MainEffects, sides: Sides, measure: Measure, members: np.ndarray, jump: float
) -> float:
    """Add a box's terms on single inputs, and return its part of the mean."""
    mean = 0.0
    for kept in members:
        height = jump
        for side in members:
            height *= sides.side[side].mass if side != kept else 1.0
        add_side(main, sides, measure, kept, height)
        mean = height * sides.side[kept].mass
    return mean
