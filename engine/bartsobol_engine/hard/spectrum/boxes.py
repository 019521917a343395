"""Write a draw of hard trees as a constant plus, for each split, one jump on one box.

Following the likelier child from a node leads to its reference leaf. The box of a split is its less
likely child, and the jump is the difference between the children's reference leaves. So an offset
cancels before anything is squared, and a leaf that no point reaches never enters a sum.
"""

import numpy as np

from bartsobol_engine.compiling.compiler import inline, unsigned
from bartsobol_engine.hard.spectrum.main_effects import MainEffects, add_side, add_step, count_split
from bartsobol_engine.terms.boxes import Boxes, height_on, insert_side
from bartsobol_engine.terms.measure import Measure
from bartsobol_engine.terms.sides import FIRST_SIDE, WHOLE, Sides, divide_side
from bartsobol_engine.terms.trees import LEAF

# A split above the node being read.
PATH = np.dtype(
    [
        ("left_value", "f8"),  # the reference leaf of its left child, once that has been read
        ("side", "u4"),  # that of the child being read: even on the left, and odd on the right
    ],
    align=True,
)


@inline
def read_trees(
    node: np.ndarray,
    leaf: np.ndarray,
    leaf_scale: float,
    measure: Measure,
    sides: Sides,
    boxes: Boxes,
    path: np.ndarray,
    main: MainEffects,
) -> tuple[float, int]:
    """Collect a draw's boxes and main effects, with its leaves multiplied by `leaf_scale`.

    Returns the draw's mean and the number of boxes.
    """
    next_node = 0
    next_leaf = 0
    next_side = FIRST_SIDE
    depth = 0
    n_boxes = 0
    mean = 0.0
    while next_node < len(node):
        rule = unsigned(node[next_node])
        if depth == 0 and _is_numeric_stump(node, next_node, measure):
            left = leaf_scale * leaf[next_leaf]
            right = leaf_scale * leaf[next_leaf + 1]
            mean += _add_stump(main, measure, rule, left, right)
            next_node += 3
            next_leaf += 2
            continue

        next_node += 1
        if node[next_node - 1] != LEAF:
            count_split(main, measure.partition[rule])
            _open_split(path, sides, measure, depth, rule, next_side)
            depth += 1
            next_side += 2
            continue

        # A leaf completes every split above it of which it ends the right subtree.
        reference = leaf_scale * leaf[next_leaf]
        next_leaf += 1
        while depth > 0 and path[depth - 1].side & 1 == 1:
            depth -= 1
            reference, jump = _close_split(path, sides, depth, reference)
            size = _gather_sides(path, sides, depth, boxes.sides[n_boxes])
            mean += _add_box(main, sides, measure, boxes.sides[n_boxes, :size], jump)
            boxes.box[n_boxes].jump = jump
            boxes.box[n_boxes].size = size
            n_boxes += size > 1
        if depth == 0:
            mean += reference
        else:
            path[depth - 1].left_value = reference
            path[depth - 1].side += 1
    return mean, n_boxes


@inline
def _is_numeric_stump(node: np.ndarray, root: int, measure: Measure) -> bool:
    """Say whether a tree is a single cut. Most of BART's are, and need no box."""
    return (
        node[root] != LEAF
        and node[root + 1] & node[root + 2] == LEAF
        and not measure.rule[node[root]].is_categorical
    )


@inline
def _add_stump(main: MainEffects, measure: Measure, rule: int, left: float, right: float) -> float:
    """Add a single cut to its main effect, and return its mean."""
    count_split(main, rule)
    add_step(main.step, rule, right - left)
    mass = measure.rule[rule].mass
    return mass * left + (1.0 - mass) * right


@inline
def _open_split(
    path: np.ndarray, sides: Sides, measure: Measure, depth: int, rule: int, left: int
) -> None:
    """Divide the path's deepest side on the rule's factor, and go on to the `left` part."""
    parent = WHOLE
    for above in range(depth):
        side = path[above].side
        parent = side if sides.side[side].factor == measure.rule[rule].factor else parent
    divide_side(sides, measure, parent, rule, left)
    path[depth].side = left


@inline
def _close_split(
    path: np.ndarray, sides: Sides, depth: int, right_value: float
) -> tuple[float, float]:
    """Point the path at the less likely child. Return the reference value and the jump."""
    split = path[depth]
    left_is_box = sides.side[split.side - 1].mass < sides.side[split.side].mass
    split.side -= left_is_box
    reference = right_value if left_is_box else split.left_value
    other = split.left_value if left_is_box else right_value
    return reference, other - reference


@inline
def _gather_sides(path: np.ndarray, sides: Sides, depth: int, box_sides: np.ndarray) -> int:
    """List the path's deepest side on each factor, in order of factor, and return their number.

    Stops when `box_sides` is full, and returns 0 for a box that no point reaches.
    """
    size = 0
    for above in range(depth, -1, -1):
        side = path[above].side
        if sides.side[side].mass == 0.0:
            return 0
        if size < len(box_sides):
            size = insert_side(box_sides, size, sides, side)
    return size


@inline
def _add_box(
    main: MainEffects, sides: Sides, measure: Measure, box_sides: np.ndarray, jump: float
) -> float:
    """Add a box's terms on single factors, and return its mean."""
    mean = 0.0
    for side in box_sides:
        height = height_on(sides, box_sides, side, jump)
        add_side(main, sides, measure, side, height)
        mean = height * sides.side[side].mass
    return mean
