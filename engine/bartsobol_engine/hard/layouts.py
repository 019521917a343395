"""Put other layouts of trees into pre-order, checking them on the way."""

import numpy as np

from bartsobol_engine.compiling.compiler import kernel, lowest_bit
from bartsobol_engine.terms.validation import check_tree_sizes, tree_error


def leaves_from_ids(ids: np.ndarray, tree_size: np.ndarray, tree_count: np.ndarray) -> np.ndarray:
    """Mark the leaves among nodes listed in pre-order, where node i has children 2i and 2i + 1."""
    is_leaf = np.empty(len(ids), bool)
    wrong = _mark_leaves(np.ascontiguousarray(ids, np.int64), is_leaf)
    if wrong >= 0:
        tree = int(np.searchsorted(np.cumsum(tree_size), wrong, side="right"))
        raise tree_error(tree, tree_count, "ends early or has misnumbered nodes")
    check_tree_sizes(is_leaf, tree_size, tree_count)
    return is_leaf


@kernel
def _mark_leaves(ids: np.ndarray, is_leaf: np.ndarray) -> int:
    """Return the first node that is misnumbered, or whose successor is, or -1."""
    for at in range(len(ids)):
        node = ids[at]
        following = ids[at + 1] if at + 1 < len(ids) else 1
        is_leaf[at] = following != 2 * node
        # After a leaf comes the right sibling of the nearest left child above it, or a root.
        sibling = (node + 1) >> lowest_bit(max(node, 0) + 1)
        if (node < 1) | (ids[0] != 1) | (is_leaf[at] & (following != sibling)):
            return at
    return -1


def nodes_per_draw(tree_size: np.ndarray, tree_count: np.ndarray) -> np.ndarray:
    """Add up the sizes of the trees, for draws with `tree_count` trees each."""
    nodes_before = np.append(0, np.cumsum(tree_size))
    return np.diff(nodes_before[np.append(0, np.cumsum(tree_count))])


def preorder(
    left: np.ndarray, right: np.ndarray, slots: np.ndarray, tree_count: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Walk trees that are kept as child pointers, and may hold unused slots.

    The trees follow each other, with `slots` entries each. A tree's pointers count from its own
    root, which is its first slot, and a leaf has a negative left pointer. Returns the slots in use,
    in pre-order, and the number of nodes in each draw.
    """
    if not len(left) == len(right) == slots.sum() or len(slots) != tree_count.sum():
        raise ValueError("the pointers do not match the sizes of the trees")
    order, waiting = np.empty((2, len(left) + 1), np.int64)
    tree_size = np.zeros(len(slots), np.int64)
    left, right, slots = (np.array(array, np.int64) for array in (left, right, slots))
    broken = _walk(left, right, slots, np.zeros(len(left), bool), waiting, order, tree_size)
    if broken >= 0:
        raise tree_error(broken, tree_count, "has a child that is missing or used twice")
    return order[: tree_size.sum()], nodes_per_draw(tree_size, tree_count)


@kernel
def _walk(
    left: np.ndarray,
    right: np.ndarray,
    slots: np.ndarray,
    seen: np.ndarray,
    waiting: np.ndarray,
    order: np.ndarray,
    tree_size: np.ndarray,
) -> int:
    """List each tree's slots in pre-order. Return the first broken tree, or -1."""
    root = 0
    n_listed = 0
    for tree in range(len(slots)):
        waiting[0] = 0
        n_waiting = 1
        while n_waiting:
            n_waiting -= 1
            slot = root + waiting[n_waiting]
            if not 0 <= waiting[n_waiting] < slots[tree] or seen[slot]:
                return tree
            seen[slot] = True
            order[n_listed] = slot
            n_listed += 1
            tree_size[tree] += 1
            if left[slot] >= 0:
                waiting[n_waiting] = right[slot]
                waiting[n_waiting + 1] = left[slot]
                n_waiting += 2
        root += slots[tree]
    return -1
