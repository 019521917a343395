"""Update one tree given the others: a Metropolis move on its shape, then new leaves.

Rules are proposed from their prior, so it cancels from every acceptance ratio.
"""

import math
from typing import NamedTuple

import numpy as np

from bartsobol_engine.compiling.compiler import inline, routine
from bartsobol_engine.hard.sampler import rows, rules
from bartsobol_engine.hard.sampler.forest import (
    MAX_LEAVES,
    ROOT,
    State,
    Tree,
    add_leaf,
    count_twigs,
    depth_of,
    find_twig,
    remove_leaf,
)
from bartsobol_engine.hard.sampler.grid import Grid
from bartsobol_engine.hard.sampler.model import MAX_DEPTH, QUANTUM, Prior
from bartsobol_engine.terms.trees import LEAF


class Proposal(NamedTuple):
    """The sums of the tree at hand, and where its rows would go under a move."""

    total: np.ndarray  # by node: the sum, in quanta, of what the other trees leave to this one
    merged: np.ndarray  # each row's place if a twig were pruned
    parted: np.ndarray  # each row's place under the proposed rule
    levels: np.ndarray


class Context(NamedTuple):
    """What every move needs."""

    rng: np.random.Generator
    grid: Grid
    prior: Prior
    state: State
    proposal: Proposal


class Rows(NamedTuple):
    """All that the likelihood knows of a leaf."""

    size: int
    total: int


def make_proposal(n_rows: int, words: int) -> Proposal:
    merged, parted = np.zeros((2, n_rows), np.uint8)
    return Proposal(
        np.zeros(2 * MAX_LEAVES, np.int64), merged, parted, np.zeros((2, words), np.uint64)
    )


@inline
def update_tree(context: Context, tree: Tree, residual_total: int) -> int:
    """Return the new sum of all residuals, which saves a pass for the next tree."""
    _sum_leaves(context, tree, residual_total)
    choice = context.rng.random()
    if tree.leaves[0] == 1 or choice < context.prior.grow:
        _try_grow(context, tree)
    elif choice < context.prior.grow + context.prior.prune:
        _try_prune(context, tree)
    else:
        _try_change(context, tree)
    return _draw_leaves(context, tree)


@inline
def grow_odds(prior: Prior, node: int, leaves_before: int, twigs_after: int) -> float:
    """Return the ratio of priors and of proposals for splitting a leaf. Pruning has its inverse."""
    depth = depth_of(node)
    shape = prior.split[depth] * (1 - prior.split[depth + 1]) ** 2 / (1 - prior.split[depth])
    forward = (1.0 if leaves_before == 1 else prior.grow) / leaves_before
    return shape * (prior.prune / twigs_after) / forward


@routine
def _try_grow(context: Context, tree: Tree) -> None:
    node = tree.leaves[1 + rules.below(context.rng, tree.leaves[0])]
    if depth_of(node) == MAX_DEPTH:
        return
    whole, value = _rows_of(context, tree, node), tree.node[node].value
    rule, left, right = _propose(context, tree, tree.place, node, whole, value)
    if rule.cut == rules.NO_RULE:
        return
    loses_twig = node != ROOT and tree.node[node ^ 1].input == LEAF
    odds = grow_odds(context.prior, node, tree.leaves[0], count_twigs(tree) + 1 - loses_twig)
    if _accepts(context, _split_gain(context, left, right), odds):
        remove_leaf(tree, node)
        for child in range(2 * node, 2 * node + 2):
            add_leaf(tree, child)
            tree.node[child].value = value
        _adopt(context, tree, node, rule, left, right)


@routine
def _try_prune(context: Context, tree: Tree) -> None:
    n_twigs = count_twigs(tree)
    node = find_twig(tree, rules.below(context.rng, n_twigs))
    left, right = _rows_of(context, tree, 2 * node), _rows_of(context, tree, 2 * node + 1)
    odds = grow_odds(context.prior, node, tree.leaves[0] - 1, n_twigs)
    if _accepts(context, -_split_gain(context, left, right), 1 / odds):
        tree.node[node].value = _level_children(context, tree, node)
        rows.copy_rows(context.proposal.merged, tree.place)
        context.state.split_count[tree.node[node].input] -= 1
        remove_leaf(tree, 2 * node)
        remove_leaf(tree, 2 * node + 1)
        add_leaf(tree, node)
        _set_rows(context, tree, node, _joined(left, right))


@routine
def _try_change(context: Context, tree: Tree) -> None:
    node = find_twig(tree, rules.below(context.rng, count_twigs(tree)))
    old_left, old_right = _rows_of(context, tree, 2 * node), _rows_of(context, tree, 2 * node + 1)
    whole, value = _joined(old_left, old_right), _level_children(context, tree, node)
    rule, left, right = _propose(context, tree, context.proposal.merged, node, whole, value)
    if rule.cut == rules.NO_RULE:
        return
    gain = _split_gain(context, left, right) - _split_gain(context, old_left, old_right)
    if _accepts(context, gain, 1.0):
        context.state.split_count[tree.node[node].input] -= 1
        _adopt(context, tree, node, rule, left, right)


@inline
def _propose(
    context: Context, tree: Tree, place: np.ndarray, node: int, whole: Rows, value: int
) -> tuple[rules.Rule, Rows, Rows]:
    """Draw a rule for the rows that `place` puts in a node, where this tree now gives `value`."""
    proposal = context.proposal
    input = rules.draw_input(context.rng, context.state.cumulative)
    rule = rules.draw_rule(context.rng, context.grid, tree, node, input, proposal.levels)
    if rule.cut != rules.NO_RULE:
        rules.part_rows(context.grid, place, node, rule, proposal.levels, proposal.parted)
        size = rows.count_in(proposal.parted, 2 * node)
        if min(size, whole.size - size) >= context.prior.min_leaf:
            total = rows.sum_in(proposal.parted, context.state.residual, 2 * node) + size * value
            return rule, Rows(size, total), Rows(whole.size - size, whole.total - total)
    return rules.Rule(input, rules.NO_RULE), whole, whole


@inline
def _adopt(
    context: Context, tree: Tree, node: int, rule: rules.Rule, left: Rows, right: Rows
) -> None:
    tree.node[node].input, tree.node[node].cut = rule
    rows.copy_rows(context.proposal.levels[0], tree.levels[node])
    rows.copy_rows(context.proposal.parted, tree.place)
    context.state.split_count[rule.input] += 1
    _set_rows(context, tree, 2 * node, left)
    _set_rows(context, tree, 2 * node + 1, right)


@inline
def _level_children(context: Context, tree: Tree, node: int) -> int:
    """Give a twig's leaves one value, and merge their rows in `merged`. Return that value.

    Rows can then move between them with no change of residual. New values follow in any case.
    """
    left, right = tree.node[2 * node], tree.node[2 * node + 1]
    rows.subtract_in(tree.place, context.state.residual, 2 * node + 1, left.value - right.value)
    right.value = left.value
    rows.merge_children(tree.place, node, context.proposal.merged)
    return left.value


@inline
def _split_gain(context: Context, left: Rows, right: Rows) -> float:
    """Return the log likelihood ratio of two leaves to one, with their values integrated out."""
    noise = context.state.parameters[0].variance
    ratio, whole = context.prior.leaf_variance / noise, _joined(left, right)
    a, b, both = 1 + ratio * left.size, 1 + ratio * right.size, 1 + ratio * whole.size
    squares = (
        float(left.total) ** 2 / a + float(right.total) ** 2 / b - float(whole.total) ** 2 / both
    )
    return (ratio / noise * QUANTUM**2 * squares + math.log(both / (a * b))) / 2


@inline
def _accepts(context: Context, gain: float, odds: float) -> bool:
    return context.rng.random() < odds * math.exp(min(gain, 100.0))


@inline
def _sum_leaves(context: Context, tree: Tree, residual_total: int) -> None:
    for at in range(tree.leaves[0], 0, -1):
        leaf = tree.leaves[at]
        own = rows.sum_in(tree.place, context.state.residual, leaf) if at > 1 else residual_total
        residual_total -= own
        context.proposal.total[leaf] = own + tree.node[leaf].count * tree.node[leaf].value


@inline
def _draw_leaves(context: Context, tree: Tree) -> int:
    """Draw every leaf, take the changes off the residuals, and return their new sum."""
    residual = context.state.residual
    first_change, total = _draw_leaf(context, tree, tree.leaves[1])
    if tree.leaves[0] == 1:
        rows.subtract_in(tree.place, residual, ROOT, first_change)
    for at in range(2, 1 + tree.leaves[0]):
        leaf = tree.leaves[at]
        change, own = _draw_leaf(context, tree, leaf)
        total += own
        # The first leaf needs no pass of its own: its change goes to all rows with the second's.
        if at == 2:
            rows.subtract_in_and_out(tree.place, residual, leaf, change, first_change)
        else:
            rows.subtract_in(tree.place, residual, leaf, change - first_change)
    return total


@inline
def _draw_leaf(context: Context, tree: Tree, leaf: int) -> tuple[int, int]:
    """Return the change in a leaf's value, and the sum of its rows' new residuals."""
    own, noise = _rows_of(context, tree, leaf), context.state.parameters[0].variance
    variance = 1 / (1 / context.prior.leaf_variance + own.size / noise)
    spread = math.sqrt(variance) / QUANTUM * context.rng.standard_normal()
    value = int(np.rint(variance / noise * own.total + spread))
    change, tree.node[leaf].value = value - tree.node[leaf].value, value
    return change, own.total - own.size * value


@inline
def _rows_of(context: Context, tree: Tree, leaf: int) -> Rows:
    return Rows(tree.node[leaf].count, context.proposal.total[leaf])


@inline
def _set_rows(context: Context, tree: Tree, leaf: int, own: Rows) -> None:
    tree.node[leaf].count, context.proposal.total[leaf] = own


@inline
def _joined(left: Rows, right: Rows) -> Rows:
    return Rows(left.size + right.size, left.total + right.total)
