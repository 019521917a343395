"""The state of a chain. Each tree is a heap: node 1 is the root, and i has 2i and 2i + 1."""

from typing import NamedTuple

import numpy as np

from bartsobol_engine.compiling.compiler import inline
from bartsobol_engine.hard.sampler.model import MAX_DEPTH, QUANTUM, Model
from bartsobol_engine.terms.trees import LEAF

ROOT = 1
MAX_LEAVES = 1 << MAX_DEPTH

NODE = np.dtype(
    [
        ("input", "i4"),  # LEAF at a leaf
        ("cut", "i4"),
        ("value", "i8"),  # of a leaf, in quanta
        ("count", "i8"),  # of the rows in a leaf
    ]
)
PARAMETERS = np.dtype([("variance", "f8"), ("concentration", "f8")])


class Tree(NamedTuple):
    """One tree, or with a leading axis all of them."""

    node: np.ndarray  # NODE
    levels: np.ndarray  # (node, word): the levels that a categorical split sends left
    leaves: np.ndarray  # the number of leaves, and then their nodes
    place: np.ndarray  # uint8: the leaf that each row falls in


class State(NamedTuple):
    """All that changes from one iteration to the next."""

    trees: Tree
    target: np.ndarray  # what the trees are fitted to, in quanta: y, or probit's latent values
    residual: np.ndarray  # int32: the target less the sum of the trees
    parameters: np.ndarray  # one PARAMETERS
    split_count: np.ndarray  # by input, over all trees
    cumulative: np.ndarray  # by input: the running sum of the weights for choosing a split


def first_state(model: Model, words: int) -> State:
    """Start with every tree a single leaf of value 0."""
    n_inputs, n_rows = model.grid.bins.shape
    node = np.zeros((model.n_trees, 2 * MAX_LEAVES), NODE)
    node["input"], node["count"][:, ROOT] = LEAF, n_rows
    leaves = np.zeros((model.n_trees, MAX_LEAVES + 1), np.int64)
    leaves[:, :2] = 1, ROOT
    levels = np.zeros((model.n_trees, MAX_LEAVES, words), np.uint64)
    trees = Tree(node, levels, leaves, np.full((model.n_trees, n_rows), ROOT, np.uint8))
    target = np.round(model.y / QUANTUM * (not model.is_probit)).astype(np.int32)
    noise = 1.0 if model.is_probit else model.y.var()
    parameters = np.array([(noise, n_inputs)], PARAMETERS)
    counts, cumulative = np.zeros(n_inputs, np.int64), np.arange(1.0, n_inputs + 1)
    return State(trees, target, target.copy(), parameters, counts, cumulative)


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
def is_left_of_twig(tree: Tree, leaf: int) -> bool:
    """A twig is a split whose children are both leaves."""
    return leaf & 1 == 0 and tree.node[leaf + 1].input == LEAF


@inline
def count_twigs(tree: Tree) -> int:
    count = 0
    for leaf in tree.leaves[1 : 1 + tree.leaves[0]]:
        count += is_left_of_twig(tree, leaf)
    return count


@inline
def find_twig(tree: Tree, which: int) -> int:
    for leaf in tree.leaves[1 : 1 + tree.leaves[0]]:
        which -= is_left_of_twig(tree, leaf)
        if which < 0:
            return leaf >> 1
    return 0


@inline
def add_leaf(tree: Tree, node: int) -> None:
    tree.node[node].input = LEAF
    tree.leaves[0] += 1
    tree.leaves[tree.leaves[0]] = node


@inline
def remove_leaf(tree: Tree, node: int) -> None:
    last = tree.leaves[tree.leaves[0]]
    tree.leaves[0] -= 1
    for at in range(1, 1 + tree.leaves[0]):
        tree.leaves[at] = last if tree.leaves[at] == node else tree.leaves[at]
