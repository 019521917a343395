"""Go through the trees in pre-order, and find the weight with which each row reaches a node."""

from typing import Any

import numpy as np

from bartsobol_engine.compiling.compiler import inline, routine
from bartsobol_engine.soft.sampler.state import ChainParts, Walk
from bartsobol_engine.soft.trees import open_gate
from bartsobol_engine.terms.trees import LEAF, has_level


@inline
def subtree_size(node: np.ndarray, root: int) -> int:
    """Return the number of nodes in the subtree that starts at node[root]."""
    stop = root
    n_waiting = 1
    while n_waiting:
        n_waiting += -1 if node[stop].feature == LEAF else 1
        stop += 1
    return stop - root


@inline
def next_depth(went_right: np.ndarray, depth: int, top_depth: int, is_leaf: bool) -> int:
    """Step to the next node in pre-order, and return its depth: `top_depth` after a whole tree."""
    if not is_leaf:
        went_right[depth] = False
        return depth + 1
    while depth > top_depth and went_right[depth - 1]:
        depth -= 1
    if depth > top_depth:
        went_right[depth - 1] = True
    return depth


@routine
def descend(chain: ChainParts, place: int) -> int:
    """Walk to the node at a place in the trees. Set the weights there, and return its depth."""
    walk = chain.walk
    node = chain.state.node
    depth = 0
    for earlier in range(place):
        walk.path[depth] = earlier
        depth = next_depth(walk.went_right, depth, 0, node[earlier].feature == LEAF)
    for above in range(depth):
        _part_rows(chain, node[walk.path[above]], above)
        _enter_child(walk, above)
    return depth


@routine
def write_columns(chain: ChainParts, subtree: np.ndarray, top_depth: int) -> None:
    """Write the column of each split in a subtree, whose top is where the walk has descended to.

    A column is half the weight that its split sends right, less half of that which it sends left.
    """
    walk = chain.walk
    depth = top_depth
    for node in subtree:
        if node.feature != LEAF:
            if depth > top_depth:
                _enter_child(walk, depth - 1)
            _part_rows(chain, node, depth)
            column = chain.state.regression.column[node.slot]
            right = walk.right[depth]
            reach = walk.reach[depth]
            for row in range(len(column)):
                column[row] = right[row] - 0.5 * reach[row]
        depth = next_depth(walk.went_right, depth, top_depth, node.feature == LEAF)


@inline
def _part_rows(chain: ChainParts, split: Any, depth: int) -> None:
    """Set the weights that the split at a depth of the walk sends right."""
    values = chain.features.values[split.feature]
    right = chain.walk.right[depth]
    reach = chain.walk.reach[depth]
    if chain.features.level_count[split.feature]:
        levels = chain.state.levels
        for row in range(len(right)):
            right[row] = not has_level(levels, split.slot, int(values[row]))
    else:
        open_gate(values, split.cut, split.width, -np.inf, right)
    for row in range(len(right)):
        right[row] *= reach[row]


@inline
def _enter_child(walk: Walk, depth: int) -> None:
    """Set the weights at the child that the walk has gone to, from the split at a depth."""
    reach = walk.reach[depth]
    right = walk.right[depth]
    child = walk.reach[depth + 1]
    # One loop gives either `right`, or `reach` less `right`.
    of_reach, of_right = (0.0, 1.0) if walk.went_right[depth] else (1.0, -1.0)
    for row in range(len(child)):
        child[row] = of_reach * reach[row] + of_right * right[row]
