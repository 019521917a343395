"""Update one tree given the others: a Metropolis-Hastings move on its shape, then new leaves.

Rules are proposed from their prior, so it cancels from every acceptance ratio.
"""

import math

import numpy as np

from bartsobol_engine.compiling.compiler import inline, routine
from bartsobol_engine.hard.sampler import rows
from bartsobol_engine.hard.sampler.forest import (
    ROOT,
    Tree,
    add_leaf,
    count_twigs,
    depth_of,
    find_twig,
    remove_leaf,
)
from bartsobol_engine.hard.sampler.leaves import (
    LeafSums,
    draw_leaves,
    joined,
    set_sums,
    split_gain,
    sum_leaves,
    sums_of,
)
from bartsobol_engine.hard.sampler.model import MAX_DEPTH, Prior
from bartsobol_engine.hard.sampler.rules import GOING_LEFT, NO_RULE, Rule, draw_rule, part_rows
from bartsobol_engine.hard.sampler.state import ChainParts
from bartsobol_engine.sampling.variates import below
from bartsobol_engine.terms.trees import LEAF


@inline
def update_tree(chain: ChainParts, tree: Tree, residual_total: int) -> int:
    """Take the sum of all residuals and return the new one, which saves the next tree a pass."""
    sum_leaves(chain, tree, residual_total)
    point = chain.rng.random()
    if tree.leaves[0] == 1 or point < chain.prior.grow_chance:
        _try_grow(chain, tree)
    elif point < chain.prior.grow_chance + chain.prior.prune_chance:
        _try_prune(chain, tree)
    else:
        _try_change(chain, tree)
    return draw_leaves(chain, tree)


@routine
def _try_grow(chain: ChainParts, tree: Tree) -> None:
    """Propose to split a leaf."""
    n_leaves = tree.leaves[0]
    node = tree.leaves[1 + below(chain.rng, n_leaves)]
    if depth_of(node) == MAX_DEPTH:
        return
    value = tree.node[node].value
    rule, left, right = _propose(chain, tree, tree.place, node, sums_of(chain, tree, node), value)
    if rule.cut == NO_RULE:
        return
    is_parent_a_twig = node != ROOT and tree.node[node ^ 1].input == LEAF
    twigs_after = count_twigs(tree) + 1 - is_parent_a_twig
    odds = _grow_odds(chain.prior, node, n_leaves, twigs_after)
    if _accepts(chain, split_gain(chain, left, right), odds):
        remove_leaf(tree, node)
        for child in range(2 * node, 2 * node + 2):
            add_leaf(tree, child)
            tree.node[child].value = value
        _adopt(chain, tree, node, rule, left, right)


@routine
def _try_prune(chain: ChainParts, tree: Tree) -> None:
    """Propose to turn a twig into a leaf."""
    n_twigs = count_twigs(tree)
    node = find_twig(tree, below(chain.rng, n_twigs))
    left = sums_of(chain, tree, 2 * node)
    right = sums_of(chain, tree, 2 * node + 1)
    odds = 1 / _grow_odds(chain.prior, node, tree.leaves[0] - 1, n_twigs)
    if _accepts(chain, -split_gain(chain, left, right), odds):
        tree.node[node].value = _merge_children(chain, tree, node)
        rows.copy_rows(chain.scratch.merged, tree.place)
        chain.state.split_count[tree.node[node].input] -= 1
        remove_leaf(tree, 2 * node)
        remove_leaf(tree, 2 * node + 1)
        add_leaf(tree, node)
        set_sums(chain, tree, node, joined(left, right))


@routine
def _try_change(chain: ChainParts, tree: Tree) -> None:
    """Propose a new rule for a twig."""
    node = find_twig(tree, below(chain.rng, count_twigs(tree)))
    old_left = sums_of(chain, tree, 2 * node)
    old_right = sums_of(chain, tree, 2 * node + 1)
    whole = joined(old_left, old_right)
    value = _merge_children(chain, tree, node)
    rule, left, right = _propose(chain, tree, chain.scratch.merged, node, whole, value)
    if rule.cut == NO_RULE:
        return
    gain = split_gain(chain, left, right) - split_gain(chain, old_left, old_right)
    if _accepts(chain, gain, 1.0):
        chain.state.split_count[tree.node[node].input] -= 1
        _adopt(chain, tree, node, rule, left, right)


@inline
def _grow_odds(prior: Prior, node: int, leaves_before: int, twigs_after: int) -> float:
    """Return the ratio of priors and of proposals for splitting a leaf. Pruning has its inverse."""
    depth = depth_of(node)
    split_chance = prior.split_chance[depth]
    by_shape = split_chance * (1 - prior.split_chance[depth + 1]) ** 2 / (1 - split_chance)
    # A single leaf always grows.
    forward = (1.0 if leaves_before == 1 else prior.grow_chance) / leaves_before
    backward = prior.prune_chance / twigs_after
    return by_shape * backward / forward


@inline
def _propose(
    chain: ChainParts, tree: Tree, place: np.ndarray, node: int, whole: LeafSums, value: int
) -> tuple[Rule, LeafSums, LeafSums]:
    """Draw a rule for the rows that `place` puts in a node, where this tree now gives `value`.

    Return it with the sums of its two leaves. Its cut is NO_RULE if either would be too small.
    """
    parted = chain.scratch.parted
    rule = draw_rule(chain, tree, node)
    if rule.cut != NO_RULE:
        part_rows(chain, place, node, rule)
        n_left = rows.count_in(parted, 2 * node)
        n_right = whole.n_rows - n_left
        if min(n_left, n_right) >= chain.prior.min_leaf:
            left_total = rows.sum_in(parted, chain.state.residual, 2 * node) + n_left * value
            return rule, LeafSums(n_left, left_total), LeafSums(n_right, whole.total - left_total)
    return Rule(rule.input, NO_RULE), whole, whole


@inline
def _accepts(chain: ChainParts, log_likelihood_ratio: float, odds: float) -> bool:
    return chain.rng.random() < odds * math.exp(min(log_likelihood_ratio, 100.0))


@inline
def _adopt(
    chain: ChainParts, tree: Tree, node: int, rule: Rule, left: LeafSums, right: LeafSums
) -> None:
    """Give a node the rule that was just proposed."""
    tree.node[node].input = rule.input
    tree.node[node].cut = rule.cut
    rows.copy_rows(chain.scratch.levels[GOING_LEFT], tree.levels[node])
    rows.copy_rows(chain.scratch.parted, tree.place)
    chain.state.split_count[rule.input] += 1
    set_sums(chain, tree, 2 * node, left)
    set_sums(chain, tree, 2 * node + 1, right)


@inline
def _merge_children(chain: ChainParts, tree: Tree, node: int) -> int:
    """Give a twig's leaves one value, and merge their rows in the scratch. Return that value.

    Rows can then move between them with no change of residual. New values follow in any case.
    """
    left = tree.node[2 * node]
    right = tree.node[2 * node + 1]
    rows.subtract_in(tree.place, chain.state.residual, 2 * node + 1, left.value - right.value)
    right.value = left.value
    rows.merge_children(tree.place, node, chain.scratch.merged)
    return left.value
