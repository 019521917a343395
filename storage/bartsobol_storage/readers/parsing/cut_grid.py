"""Trees whose nodes are numbered as in a heap and whose cuts are positions in a grid."""

from collections.abc import Sequence

import numpy as np

from bartsobol_engine.hard.layouts import leaves_from_ids, nodes_per_draw
from bartsobol_engine.terms.trees import BELOW, Draws, make_draws, ordered_rules
from bartsobol_engine.terms.validation import tree_error


class CutGrid:
    """The cuts of every column. A point goes left if it is below the cut."""

    def __init__(self, cuts: Sequence[np.ndarray]) -> None:
        # The last entry is a column with no cuts, where every unknown column ends up.
        self._count = np.array([*map(len, cuts), 0])
        self._start = np.cumsum(self._count) - self._count
        self._cuts = np.concatenate(cuts)

    def draws(
        self,
        tree_size: np.ndarray,
        n_trees: int,
        ids: np.ndarray,
        column: np.ndarray,
        position: np.ndarray,
        value: np.ndarray,
    ) -> Draws:
        """Make draws of `n_trees` trees from an id, a rule and a value for every node."""
        tree_count = np.full(len(tree_size) // n_trees, n_trees)
        if tree_size.min() < 1:
            raise tree_error(int(np.argmin(tree_size)), tree_count, "has no nodes")
        is_leaf = leaves_from_ids(ids, tree_size, tree_count)
        at = np.flatnonzero(~is_leaf)
        column, position = np.minimum(column[at], len(self._count) - 1), position[at]
        if (outside := position >= self._count[column]).any():
            tree = int(np.searchsorted(np.cumsum(tree_size), at[np.argmax(outside)], side="right"))
            raise tree_error(tree, tree_count, "splits on an input or a cut that the fit lacks")
        splits = ordered_rules(column, self._cuts[self._start[column] + position], BELOW)
        return make_draws(
            nodes_per_draw(tree_size, tree_count), is_leaf, splits, value.compress(is_leaf)
        )
