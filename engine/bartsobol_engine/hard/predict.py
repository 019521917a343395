"""Evaluate draws at points."""

import numpy as np

from bartsobol_engine.compiling.compiler import inline, kernel
from bartsobol_engine.terms.trees import AMONG, BELOW, LEAF, Draws, Rules, has_level


def predict(draws: Draws, x: np.ndarray) -> np.ndarray:
    """Return f (draw, row) for x (row, input), which holds a level's number for a categorical."""
    total = np.zeros((draws.n_draws, len(x)))
    room = int(draws.node_count.max(initial=0)) + 1
    link, roots, waiting = np.empty((3, room), np.int64)
    _add_trees(draws, np.array(x, np.float64, order="C"), link, roots, waiting, total)
    return draws.offset + draws.scale * total


@kernel
def _add_trees(
    draws: Draws,
    x: np.ndarray,
    link: np.ndarray,
    roots: np.ndarray,
    waiting: np.ndarray,
    total: np.ndarray,
) -> None:
    """Add to `total` (draw, row) the leaf of each tree that a row reaches."""
    first_node = first_leaf = 0
    for draw in range(len(draws.node_count)):
        node = draws.node[first_node : first_node + draws.node_count[draw]]
        n_trees, first_leaf = _link_nodes(node, first_leaf, link, roots, waiting)
        first_node += len(node)
        for root in roots[:n_trees]:
            for row in range(len(x)):
                at = root
                while node[at] != LEAF:
                    at = at + 1 if _goes_left(draws.rules, node[at], x[row]) else link[at]
                total[draw, row] += draws.leaf[link[at]]


@inline
def _link_nodes(
    node: np.ndarray, leaf: int, link: np.ndarray, roots: np.ndarray, waiting: np.ndarray
) -> tuple[int, int]:
    """Link each split to its right child and each leaf to its value, and list the roots.

    `leaf` is the number of the draw's first leaf. Returns the number of trees, and the next leaf.
    """
    n_trees = n_waiting = 0
    roots[0] = 0
    for at in range(len(node)):
        if node[at] != LEAF:
            waiting[n_waiting] = at
            n_waiting += 1
            continue
        link[at] = leaf
        leaf += 1
        if n_waiting:
            n_waiting -= 1
            link[waiting[n_waiting]] = at + 1
        else:
            n_trees += 1
            roots[n_trees] = at + 1
    return n_trees, leaf


@inline
def _goes_left(rules: Rules, rule: int, point: np.ndarray) -> bool:
    value = point[rules.variable[rule]]
    if rules.side[rule] == AMONG:
        return has_level(rules.levels, rule, int(value))
    return value < rules.cut[rule] if rules.side[rule] == BELOW else value <= rules.cut[rule]
