"""The leaves of the tree at hand: their sums, their likelihood, and drawing their values."""

import math
from typing import NamedTuple

import numpy as np

from bartsobol_engine.compiling.compiler import inline
from bartsobol_engine.hard.sampler import rows
from bartsobol_engine.hard.sampler.forest import ROOT, Tree
from bartsobol_engine.hard.sampler.model import QUANTUM
from bartsobol_engine.hard.sampler.state import ChainParts


class LeafSums(NamedTuple):
    """All that the likelihood knows of a leaf."""

    n_rows: int
    total: int  # over them, in quanta, of what the other trees leave to this one


@inline
def sum_leaves(chain: ChainParts, tree: Tree, residual_total: int) -> None:
    """Write each leaf's total to the scratch, given the sum of all residuals."""
    for entry in range(tree.leaves[0], 0, -1):
        leaf = tree.leaves[entry]
        # The first leaf needs no pass over the rows: it has what the others leave.
        if entry > 1:
            in_leaf = rows.sum_in(tree.place, chain.state.residual, leaf)
        else:
            in_leaf = residual_total
        residual_total -= in_leaf
        chain.scratch.total[leaf] = in_leaf + tree.node[leaf].count * tree.node[leaf].value


@inline
def sums_of(chain: ChainParts, tree: Tree, leaf: int) -> LeafSums:
    return LeafSums(tree.node[leaf].count, chain.scratch.total[leaf])


@inline
def set_sums(chain: ChainParts, tree: Tree, leaf: int, sums: LeafSums) -> None:
    tree.node[leaf].count = sums.n_rows
    chain.scratch.total[leaf] = sums.total


@inline
def joined(left: LeafSums, right: LeafSums) -> LeafSums:
    return LeafSums(left.n_rows + right.n_rows, left.total + right.total)


@inline
def split_gain(chain: ChainParts, left: LeafSums, right: LeafSums) -> float:
    """Return the log likelihood ratio of two leaves to one, with their values integrated out."""
    noise_variance = chain.state.scalars[0].noise_variance
    ratio = chain.prior.leaf_variance / noise_variance
    whole = joined(left, right)
    # The precision of each leaf's value, as a multiple of the prior's.
    left_precision = 1 + ratio * left.n_rows
    right_precision = 1 + ratio * right.n_rows
    whole_precision = 1 + ratio * whole.n_rows
    squares = (
        float(left.total) ** 2 / left_precision
        + float(right.total) ** 2 / right_precision
        - float(whole.total) ** 2 / whole_precision
    )
    better_fit = ratio / noise_variance * QUANTUM**2 * squares
    return (better_fit + math.log(whole_precision / (left_precision * right_precision))) / 2


@inline
def draw_leaves(chain: ChainParts, tree: Tree) -> int:
    """Draw every leaf, take the changes off the residuals, and return their new sum."""
    residual = chain.state.residual
    first_change, residual_total = _draw_leaf(chain, tree, tree.leaves[1])
    if tree.leaves[0] == 1:
        rows.subtract_in(tree.place, residual, ROOT, first_change)
    for entry in range(2, 1 + tree.leaves[0]):
        leaf = tree.leaves[entry]
        change, in_leaf = _draw_leaf(chain, tree, leaf)
        residual_total += in_leaf
        # The first leaf needs no pass of its own: its change goes to all rows with the second's.
        if entry == 2:
            rows.subtract_in_and_out(tree.place, residual, leaf, change, first_change)
        else:
            rows.subtract_in(tree.place, residual, leaf, change - first_change)
    return residual_total


@inline
def _draw_leaf(chain: ChainParts, tree: Tree, leaf: int) -> tuple[int, int]:
    """Draw a leaf's value. Return its change, and the sum of its rows' new residuals."""
    sums = sums_of(chain, tree, leaf)
    noise_variance = chain.state.scalars[0].noise_variance
    variance = 1 / (1 / chain.prior.leaf_variance + sums.n_rows / noise_variance)
    mean = variance / noise_variance * sums.total
    deviation = math.sqrt(variance) / QUANTUM * chain.rng.standard_normal()
    value = int(np.rint(mean + deviation))
    change = value - tree.node[leaf].value
    tree.node[leaf].value = value
    return change, sums.total - sums.n_rows * value
