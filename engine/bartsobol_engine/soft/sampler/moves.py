"""Visit one node: take its subtree out of the regression, and try a few changes at its top.

A subtree's *score* is the log prior of its shape, plus the log evidence that its columns add to the
rest of the factor, which all the tries share. `rules` says what the *log odds* of a proposal are.
A subtree of `size` nodes has size // 2 splits.
"""

import math

import numpy as np

from bartsobol_engine.compiling.compiler import inline, routine
from bartsobol_engine.sampling.variates import accepts, below
from bartsobol_engine.soft.sampler import factor, rules
from bartsobol_engine.soft.sampler.rules import NO_SPLIT
from bartsobol_engine.soft.sampler.state import ChainParts
from bartsobol_engine.soft.sampler.walk import descend, next_depth, subtree_size, write_columns
from bartsobol_engine.soft.trees import MAX_DEPTH
from bartsobol_engine.terms.trees import LEAF

# In the order of `Prior.move_chances`.
_GROW, _PRUNE, _REPLACE, _SHIFT, _STRETCH, _NEW_WIDTH = range(6)


@routine
def visit(chain: ChainParts) -> None:
    """Pick a node of any tree, and make some Metropolis-Hastings moves there."""
    state = chain.state
    place = below(chain.rng, state.scalars[0].n_nodes)
    depth = descend(chain, place)
    current = state.node[place : place + subtree_size(state.node, place)]
    for node in current:
        if node.feature != LEAF:
            factor.withdraw(state.regression, node.slot)
    score = _log_shape_prior(chain, current, depth) + _extend_factor(chain, current)

    is_current_in_factor = True
    for _ in range(chain.prior.tries_per_visit):
        size, log_odds = _propose(chain, place, current)
        proposed = chain.proposed[:size]
        log_odds += _visit_log_odds(chain, current, proposed)
        new_score = _log_shape_prior(chain, proposed, depth)
        if new_score + log_odds > -np.inf:
            write_columns(chain, proposed, depth)
            _introduce_columns(chain, proposed)
            new_score += _extend_factor(chain, proposed)
            is_current_in_factor = False
        if accepts(chain.rng, new_score - score + log_odds):
            _adopt(chain, place, current, proposed)
            current = state.node[place : place + size]
            score = new_score
            is_current_in_factor = True
        else:
            _release_slots(chain, proposed)

    if not is_current_in_factor:
        _extend_factor(chain, current)
    state.regression.counts[0].factored += len(current) // 2


@routine
def _propose(chain: ChainParts, place: int, current: np.ndarray) -> tuple[int, float]:
    """Write a changed subtree to `chain.proposed`. Return its size and the move's log odds.

    A move that cannot be made has size 0.
    """
    move = _choose_move(chain, len(current))
    if move == _GROW:
        return _grow(chain, current)
    if move == _PRUNE:
        return _prune(chain, place, current)
    _copy_to_proposal(chain, current, 0)
    top = chain.proposed[0]
    if move == _REPLACE:
        log_odds = rules.draw_rule(chain, top, place)
        log_odds -= rules.input_log_odds(chain, current[0].feature, place)
    elif chain.features.level_count[top.feature]:
        log_odds = rules.move_level(chain, top)
    elif move == _SHIFT:
        log_odds = rules.shift_cut(chain, top)
    elif move == _STRETCH:
        log_odds = rules.stretch_gate(chain, top)
    else:
        rules.draw_width(chain, top)
        log_odds = 0.0
    return len(current), log_odds


@inline
def _choose_move(chain: ChainParts, size: int) -> int:
    """Draw the move for a subtree of some size. A leaf can only grow."""
    point = chain.rng.random()
    if size == 1:
        return _GROW
    move = _GROW
    for chance in chain.prior.move_chances:
        point -= chance
        move += point >= 0
    return move


@inline
def _grow(chain: ChainParts, current: np.ndarray) -> tuple[int, float]:
    """Put a new split above the subtree, with a leaf on its other side."""
    if chain.state.scalars[0].n_splits == chain.prior.most_splits:
        return 0, -np.inf
    size = len(current)
    goes_right = below(chain.rng, 2)
    _copy_to_proposal(chain, current, 1 + goes_right)
    new_leaf = chain.proposed[1 if goes_right else size + 1]
    new_leaf.feature = LEAF
    top = chain.proposed[0]
    top.slot = factor.take_slot(chain.state.regression)
    return size + 2, rules.draw_rule(chain, top, NO_SPLIT) + _grow_log_odds(chain, size)


@inline
def _prune(chain: ChainParts, place: int, current: np.ndarray) -> tuple[int, float]:
    """Remove the top split if one of its children is a leaf, and let the other take its place."""
    size = len(current) - 2
    left_size = subtree_size(current, 1)
    if left_size not in (1, size):
        return 0, -np.inf
    first_kept = 2 if left_size == 1 else 1
    _copy_to_proposal(chain, current[first_kept : first_kept + size], 0)
    by_input = rules.input_log_odds(chain, current[0].feature, place)
    return size, -by_input - _grow_log_odds(chain, size)


@inline
def _grow_log_odds(chain: ChainParts, size: int) -> float:
    """Return the log of the chance of pruning back, over that of growing above a subtree."""
    chances = chain.prior.move_chances
    # A leaf always grows, and it is the same on either side of the new split.
    grow_chance = 1.0 if size == 1 else chances[_GROW] / 2
    return math.log(chances[_PRUNE] / grow_chance)


@inline
def _visit_log_odds(chain: ChainParts, current: np.ndarray, proposed: np.ndarray) -> float:
    """Return the part of the log odds that all moves share: -inf if this one is passed over."""
    # Large subtrees cost more, so some of their moves are passed over, both ways alike.
    n_splits = max(len(proposed), len(current)) // 2
    if chain.rng.random() ** 2 * n_splits > 1:
        return -np.inf
    if len(proposed) and not rules.reaches_runs(chain.features, proposed[0]):
        return -np.inf
    # A node is visited less often when there are more of them.
    n_nodes = chain.state.scalars[0].n_nodes
    return math.log(n_nodes / (n_nodes + len(proposed) - len(current)))


@routine
def _copy_to_proposal(chain: ChainParts, nodes: np.ndarray, first: int) -> None:
    """Copy nodes to `chain.proposed[first:]`, and give each split among them a new slot."""
    levels = chain.state.levels
    for offset in range(len(nodes)):
        original = nodes[offset]
        chain.proposed[first + offset] = original
        if original.feature != LEAF:
            slot = factor.take_slot(chain.state.regression)
            chain.proposed[first + offset].slot = slot
            for word in range(levels.shape[1]):
                levels[slot, word] = levels[original.slot, word]


@routine
def _log_shape_prior(chain: ChainParts, subtree: np.ndarray, top_depth: int) -> float:
    """Return the log of the chance that just these nodes of a subtree split."""
    depth = top_depth
    # Logarithms are slow, so take one only before the product would underflow.
    chance = 1.0
    log_chance = 0.0
    for node in subtree:
        is_leaf = node.feature == LEAF
        if depth == MAX_DEPTH and not is_leaf:
            return -np.inf
        split_chance = chain.state.split_chance[depth]
        chance *= 1 - split_chance if is_leaf else split_chance
        if chance < 1e-100:
            log_chance += math.log(chance)
            chance = 1.0
        depth = next_depth(chain.walk.went_right, depth, top_depth, is_leaf)
    return log_chance + math.log(chance)


@routine
def _introduce_columns(chain: ChainParts, subtree: np.ndarray) -> None:
    """Give the regression the prior variances and the products of a subtree's new columns."""
    regression = chain.state.regression
    position = regression.counts[0].factored
    for node in subtree:
        if node.feature != LEAF:
            variance = rules.jump_variance(chain, node, node.log_jump_scale)
            regression.prior_variance[node.slot] = variance
            factor.introduce(regression, node.slot, position)
            position += 1


@routine
def _extend_factor(chain: ChainParts, subtree: np.ndarray) -> float:
    """Put a subtree's columns after the factored ones, and return the log evidence they add."""
    regression = chain.state.regression
    sigma = chain.state.scalars[0].sigma
    position = regression.counts[0].factored
    log_evidence = 0.0
    for node in subtree:
        if node.feature != LEAF:
            log_evidence += factor.extend(regression, node.slot, position, sigma * sigma)
            position += 1
    return log_evidence


@inline
def _release_slots(chain: ChainParts, subtree: np.ndarray) -> None:
    for node in subtree:
        if node.feature != LEAF:
            factor.release_slot(chain.state.regression, node.slot)


@routine
def _adopt(chain: ChainParts, place: int, current: np.ndarray, proposed: np.ndarray) -> None:
    """Put the proposal in place of the current subtree."""
    _release_slots(chain, current)
    for subtree, change in ((current, -1), (proposed, 1)):
        for node in subtree:
            if node.feature != LEAF:
                chain.state.split_count[node.feature] += change

    # The nodes after it make room or close up, in an order that overwrites none too early.
    trees = chain.state.node
    scalars = chain.state.scalars[0]
    growth = len(proposed) - len(current)
    first_after = place + len(current)
    if growth > 0:
        for moved in range(scalars.n_nodes - 1, first_after - 1, -1):
            trees[moved + growth] = trees[moved]
    elif growth < 0:
        for moved in range(first_after, scalars.n_nodes):
            trees[moved + growth] = trees[moved]

    for offset in range(len(proposed)):
        trees[place + offset] = proposed[offset]
    scalars.n_nodes += growth
    scalars.n_splits += growth // 2
