"""Visit one node: take its subtree out of the regression, and try a few changes at its top.

Whatever is proposed is scored against the rest of the factor, which all the tries share.
"""

import math

import numpy as np

from bartsobol_engine.compiling.compiler import inline, routine
from bartsobol_engine.hard.sampler.rules import below
from bartsobol_engine.soft.sampler import factor, rules
from bartsobol_engine.soft.sampler.forest import descend, next_depth, subtree_size, write_columns
from bartsobol_engine.soft.sampler.rules import NO_SPLIT, Context
from bartsobol_engine.soft.trees import MAX_DEPTH
from bartsobol_engine.terms.trees import LEAF

_GROW, _PRUNE, _REPLACE, _SHIFT, _STRETCH, _NEW_WIDTH = range(6)


@routine
def visit(context: Context) -> None:
    state, fit = context.state, context.state.regression
    at = below(context.rng, state.parameters[0].n_nodes)
    depth = descend(context.features, state, context.walk, at)
    current = state.node[at : at + subtree_size(state.node, at)]
    for split in current:
        if split.feature != LEAF:
            factor.withdraw(fit, split.slot)
    score = _shape_prior(context, current, depth) + _evidence(context, current, False)
    is_in_factor = True
    for _ in range(context.prior.tries):
        size, odds = _propose(context, at, current)
        proposed = context.proposed[:size]
        own = _shape_prior(context, proposed, depth)
        # A node is visited less often when there are more of them.
        n_nodes = state.parameters[0].n_nodes
        odds += math.log(n_nodes / (n_nodes + size - len(current)))
        if size and not rules.reaches_runs(context.features, proposed[0]):
            odds = -np.inf
        # Large subtrees cost more, so some of their moves are passed over, both ways alike.
        if context.rng.random() ** 2 * (max(size, len(current)) // 2) > 1:
            odds = -np.inf
        if own + odds > -np.inf:
            write_columns(context.features, state, context.walk, proposed, depth)
            own, is_in_factor = own + _evidence(context, proposed, True), False
        if -context.rng.standard_exponential() < own - score + odds:
            _adopt(context, at, current, proposed)
            current, score, is_in_factor = state.node[at : at + size], own, True
        else:
            _release_slots(context, proposed)
    if not is_in_factor:
        _evidence(context, current, False)
    fit.sizes[0].factored += len(current) // 2


@routine
def _propose(context: Context, at: int, current: np.ndarray) -> tuple[int, float]:
    """Write a changed subtree. Return its size, and the log odds but for its shape's prior."""
    move, point = _GROW, context.rng.random() * (len(current) > 1)
    for chance in context.prior.moves:
        point -= chance
        move += point >= 0 and len(current) > 1
    if move == _GROW:
        return _grow(context, current)
    if move == _PRUNE:
        return _prune(context, at, current)
    _copy_nodes(context, current, 0)
    top = context.proposed[0]
    if move == _REPLACE:
        odds = rules.draw_rule(context, top, at) - rules.input_odds(context, current[0].feature, at)
    elif context.features.level_count[top.feature]:
        odds = rules.move_level(context, top)
    elif move == _SHIFT:
        odds = rules.shift_cut(context, top)
    elif move == _STRETCH:
        odds = rules.stretch_gate(context, top)
    else:
        rules.draw_width(context, top)
        odds = 0.0
    return len(current), odds


@inline
def _grow(context: Context, current: np.ndarray) -> tuple[int, float]:
    """Put a new split above the subtree, with a leaf on its other side."""
    proposed, size = context.proposed, len(current)
    if context.state.parameters[0].n_splits == context.prior.most_splits:
        return 0, -np.inf
    goes_right = below(context.rng, 2)
    _copy_nodes(context, current, 1 + goes_right)
    proposed[1 if goes_right else size + 1].feature = LEAF
    proposed[0].slot = factor.take_slot(context.state.regression)
    return size + 2, rules.draw_rule(context, proposed[0], NO_SPLIT) + _grow_odds(context, size)


@inline
def _prune(context: Context, at: int, current: np.ndarray) -> tuple[int, float]:
    """Remove the top split if one of its children is a leaf, and let the other take its place."""
    left, size = subtree_size(current, 1), len(current) - 2
    if left not in (1, size):
        return 0, -np.inf
    first = 2 if left == 1 else 1
    _copy_nodes(context, current[first : first + size], 0)
    return size, -rules.input_odds(context, current[0].feature, at) - _grow_odds(context, size)


@inline
def _grow_odds(context: Context, size: int) -> float:
    """Compare pruning with growing above a subtree. A leaf always grows, and has no two sides."""
    moves = context.prior.moves
    return math.log(moves[_PRUNE] / (1.0 if size == 1 else moves[_GROW] / 2))


@routine
def _copy_nodes(context: Context, nodes: np.ndarray, first: int) -> None:
    """Copy nodes into the proposal, each split with a slot of its own."""
    levels = context.state.levels
    for at in range(len(nodes)):
        context.proposed[first + at] = nodes[at]
        if nodes[at].feature != LEAF:
            slot = context.proposed[first + at].slot = factor.take_slot(context.state.regression)
            for word in range(levels.shape[1]):
                levels[slot, word] = levels[nodes[at].slot, word]


@routine
def _shape_prior(context: Context, subtree: np.ndarray, top: int) -> float:
    depth, chance, log_chance = top, 1.0, 0.0
    for node in subtree:
        if depth == MAX_DEPTH and node.feature != LEAF:
            return -np.inf
        splits = context.state.splits[depth]
        chance *= 1 - splits if node.feature == LEAF else splits
        if chance < 1e-100:
            chance, log_chance = 1.0, log_chance + math.log(chance)
        depth = next_depth(context.walk.went_right, depth, top, node.feature == LEAF)
    return log_chance + math.log(chance)


@routine
def _evidence(context: Context, subtree: np.ndarray, is_new: bool) -> float:
    """Put a subtree's columns after the factored ones, and return the log evidence they add."""
    fit, sigma = context.state.regression, context.state.parameters[0].sigma
    position, evidence = fit.sizes[0].factored, 0.0
    for split in subtree:
        if split.feature == LEAF:
            continue
        if is_new:
            variance = rules.jump_variance(context.features, context.prior, split, split.log_jump)
            fit.prior_variance[split.slot] = variance
            factor.introduce(fit, split.slot, position)
        evidence += factor.extend(fit, split.slot, position, sigma * sigma)
        position += 1
    return evidence


@inline
def _release_slots(context: Context, subtree: np.ndarray) -> None:
    for split in subtree:
        if split.feature != LEAF:
            factor.release_slot(context.state.regression, split.slot)


@routine
def _adopt(context: Context, at: int, current: np.ndarray, proposed: np.ndarray) -> None:
    """Put the proposal in place of the current subtree."""
    node, sizes, growth = (
        context.state.node,
        context.state.parameters[0],
        len(proposed) - len(current),
    )
    _release_slots(context, current)
    for subtree, change in ((current, -1), (proposed, 1)):
        for split in subtree:
            if split.feature != LEAF:
                context.state.uses[split.feature] += change
    after = at + len(current)
    for step in range(sizes.n_nodes - after if growth else 0):
        moved = sizes.n_nodes - 1 - step if growth > 0 else after + step
        node[moved + growth] = node[moved]
    for step in range(len(proposed)):
        node[at + step] = proposed[step]
    sizes.n_nodes += growth
    sizes.n_splits += growth // 2
