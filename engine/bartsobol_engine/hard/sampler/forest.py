"""The trees of a chain. Each is a heap: node 1 is the root, and i has the children 2i and 2i + 1.

A *twig* is a split whose children are both leaves.
"""

from typing import NamedTuple

import numpy as np

from bartsobol_engine.compiling.compiler import inline
from bartsobol_engine.hard.sampler.model import MAX_DEPTH
from bartsobol_engine.terms.trees import LEAF

ROOT = 1
MAX_LEAVES = 1 << MAX_DEPTH

NODE = np.dtype(
    [
        ("input", "i4"),  # LEAF at a leaf
        ("cut", "i4"),  # its number among the input's cuts
        ("value", "i8"),  # of a leaf, in quanta
        ("count", "i8"),  # of the rows in a leaf
    ]
)


class Tree(NamedTuple):
    """One tree, or with a leading axis all of them."""

    node: np.ndarray  # NODE
    levels: np.ndarray  # (node, word): the levels that a categorical split sends left
    leaves: np.ndarray  # the number of leaves, and then their nodes
    place: np.ndarray  # uint8 (row): the leaf that it falls in


def first_trees(n_trees: int, n_rows: int, level_words: int) -> Tree:
    """Return trees that are each a single leaf of value 0."""
    node = np.zeros((n_trees, 2 * MAX_LEAVES), NODE)
    node["input"] = LEAF
    node["count"][:, ROOT] = n_rows
    leaves = np.zeros((n_trees, MAX_LEAVES + 1), np.int64)
    leaves[:, 0] = 1
    leaves[:, 1] = ROOT
    return Tree(
        node=node,
        levels=np.zeros((n_trees, MAX_LEAVES, level_words), np.uint64),
        leaves=leaves,
        place=np.full((n_trees, n_rows), ROOT, np.uint8),
    )


@inline
def one_tree(trees: Tree, number: int) -> Tree:
    return Tree(trees.node[number], trees.levels[number], trees.leaves[number], trees.place[number])


@inline
def depth_of(node: int) -> int:
    depth = 0
    while node >> (depth + 1):
        depth += 1
    return depth


@inline
def _is_left_of_twig(tree: Tree, leaf: int) -> bool:
    return leaf & 1 == 0 and tree.node[leaf + 1].input == LEAF


@inline
def count_twigs(tree: Tree) -> int:
    count = 0
    for leaf in tree.leaves[1 : 1 + tree.leaves[0]]:
        count += _is_left_of_twig(tree, leaf)
    return count


@inline
def find_twig(tree: Tree, n_skipped: int) -> int:
    """Return the twig that follows some number of others, in the order of the leaves."""
    for leaf in tree.leaves[1 : 1 + tree.leaves[0]]:
        n_skipped -= _is_left_of_twig(tree, leaf)
        if n_skipped < 0:
            return leaf >> 1
    return 0


@inline
def add_leaf(tree: Tree, node: int) -> None:
    tree.node[node].input = LEAF
    tree.leaves[0] += 1
    tree.leaves[tree.leaves[0]] = node


@inline
def remove_leaf(tree: Tree, node: int) -> None:
    """Take a node off the list of leaves, where the last one takes its place."""
    last = tree.leaves[tree.leaves[0]]
    tree.leaves[0] -= 1
    for entry in range(1, 1 + tree.leaves[0]):
        tree.leaves[entry] = last if tree.leaves[entry] == node else tree.leaves[entry]
