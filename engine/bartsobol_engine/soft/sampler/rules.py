"""A split's rule: drawing a new one, and small changes to one.

A proposal changes a NODE in place and returns its *log odds*: the log of the ratio of priors, times
that of proposing the way back to proposing the way there. They are -inf if it is not allowed.

`replaced` is the place in the trees of the split that a rule would replace, or NO_SPLIT. An input's
chance depends on all the other splits, since the weights of the sparse prior are integrated out.
"""

import math
from typing import Any

import numpy as np

from bartsobol_engine.compiling.compiler import inline, routine
from bartsobol_engine.sampling.variates import below
from bartsobol_engine.soft.sampler.features import CELLS, Features
from bartsobol_engine.soft.sampler.state import ChainParts
from bartsobol_engine.terms.trees import LEAF, has_level

NO_SPLIT = -1


@routine
def draw_rule(chain: ChainParts, split: Any, replaced: int) -> float:
    """Give a split a whole new rule. All but its input comes from the prior, and so cancels."""
    rng = chain.rng
    split.feature = _draw_feature(chain, _draw_input(chain, replaced), replaced)
    n_levels = chain.features.level_count[split.feature]
    if n_levels:
        split.cut = 0.0
        split.width = 0.0
        _draw_levels(rng, n_levels, chain.state.levels, split.slot)
    else:
        knots = chain.features.knots[split.feature]
        point = CELLS * rng.random()
        cell = int(point)
        split.cut = knots[cell] + (point % 1) * (knots[cell + 1] - knots[cell])
        draw_width(chain, split)
    split.log_jump_scale = draw_log_jump_scale(chain)
    return input_log_odds(chain, split.feature, replaced)


@routine
def input_log_odds(chain: ChainParts, feature: int, replaced: int) -> float:
    """Return the log of the prior chance of a feature's input, over that of proposing it."""
    n_inputs = len(chain.features.variable)
    n_others = _count_other_splits(chain, replaced)
    n_on_input = _count_on_input(chain, chain.features.input[feature], replaced)
    concentration = chain.state.scalars[0].concentration
    prior_chance = (n_on_input + concentration / n_inputs) / (n_others + concentration)
    bolder = _proposal_concentration(chain, n_others)
    return math.log(prior_chance * (n_others + bolder) / (n_on_input + bolder / n_inputs))


@inline
def _proposal_concentration(chain: ChainParts, n_others: int) -> float:
    """Return the concentration with which inputs are proposed."""
    # Unused inputs are proposed more often than their prior says, or some would never be.
    return max(chain.state.scalars[0].concentration, n_others / 2)


@inline
def _draw_input(chain: ChainParts, replaced: int) -> int:
    """Draw from Pólya's urn: any input at all, or else the input of some other split."""
    rng = chain.rng
    n_others = _count_other_splits(chain, replaced)
    if rng.random() * (n_others + _proposal_concentration(chain, n_others)) >= n_others:
        return below(rng, len(chain.features.variable))
    while True:
        place = below(rng, chain.state.scalars[0].n_nodes)
        feature = chain.state.node[place].feature
        if place != replaced and feature != LEAF:
            return chain.features.input[feature]


@inline
def _draw_feature(chain: ChainParts, input: int, replaced: int) -> int:
    """Choose between x and log x, where an input has both, given the other splits on it."""
    first = chain.features.first[input]
    last = chain.features.first[input + 1] - 1
    likelier = chain.features.likelier[input]
    if first == last:
        return likelier
    a, b = chain.prior.likelier_scale
    n_on_input = _count_on_input(chain, input, replaced)
    n_on_likelier = _count_on_feature(chain, likelier, replaced)
    if chain.rng.random() * (n_on_input + a + b) < n_on_likelier + a:
        return likelier
    return last if likelier == first else first


@inline
def _count_other_splits(chain: ChainParts, replaced: int) -> int:
    return chain.state.scalars[0].n_splits - (replaced != NO_SPLIT)


@inline
def _count_on_feature(chain: ChainParts, feature: int, replaced: int) -> int:
    loses_one = replaced != NO_SPLIT and chain.state.node[replaced].feature == feature
    return chain.state.split_count[feature] - loses_one


@inline
def _count_on_input(chain: ChainParts, input: int, replaced: int) -> int:
    count = 0
    for feature in range(chain.features.first[input], chain.features.first[input + 1]):
        count += _count_on_feature(chain, feature, replaced)
    return count


@inline
def draw_width(chain: ChainParts, split: Any) -> None:
    """Give a gate a width from its prior."""
    deviation = chain.prior.width_spread_by_split * chain.rng.standard_normal()
    log_width = chain.state.feature_log_width[split.feature] + deviation
    if chain.rng.random() < chain.state.scalars[0].sharp_share:
        split.width = 0.0
    else:
        split.width = chain.features.span[split.feature] * math.exp(log_width)


@inline
def draw_log_jump_scale(chain: ChainParts) -> float:
    """Draw the log scale of one split's jump from its prior."""
    deviation = chain.prior.jump_spread_by_split * chain.rng.standard_normal()
    return chain.state.scalars[0].log_jump_centre + deviation


@routine
def shift_cut(chain: ChainParts, split: Any) -> float:
    """Move a gate's cut, by an amount that suits its width."""
    old_cut = split.cut
    span = chain.features.span[split.feature]
    scale = min(split.width, span) if split.width else span
    split.cut += 0.3 * scale * _draw_change(chain.rng)
    return _cut_log_odds(chain.features.knots[split.feature], split.cut, old_cut)


@routine
def stretch_gate(chain: ChainParts, split: Any) -> float:
    """Change a smooth gate's width, holding the window's middle or one of its ends."""
    if split.width == 0:
        return -np.inf
    old_cut = split.cut
    old_width = split.width
    log_change = _draw_change(chain.rng)
    split.width *= math.exp(log_change)
    direction = below(chain.rng, 3) - 1
    split.cut += direction * (split.width - old_width) / 2

    old_log_width = math.log(old_width / chain.features.span[split.feature])
    old_deviation = old_log_width - chain.state.feature_log_width[split.feature]
    new_deviation = old_deviation + log_change
    by_width = (old_deviation**2 - new_deviation**2) / (2 * chain.prior.width_spread_by_split**2)
    return by_width + _cut_log_odds(chain.features.knots[split.feature], split.cut, old_cut)


@inline
def _draw_change(rng: np.random.Generator) -> float:
    """Draw a symmetric change, on a scale between exp(-4) and 1."""
    # Noisy runs allow large changes and exact ones only small changes, so try all sizes.
    return math.exp(-4.0 * rng.random()) * rng.standard_normal()


@inline
def _cut_log_odds(knots: np.ndarray, new_cut: float, old_cut: float) -> float:
    """Return the log of the ratio of the prior densities of two cuts."""
    if not knots[0] < new_cut < knots[CELLS]:
        return -np.inf
    return math.log(_cell_length(knots, old_cut) / _cell_length(knots, new_cut))


@inline
def _cell_length(knots: np.ndarray, cut: float) -> float:
    cell = 0
    for knot in range(1, CELLS):
        cell += knots[knot] <= cut
    return knots[cell + 1] - knots[cell]


@inline
def _draw_levels(rng: np.random.Generator, n_levels: int, levels: np.ndarray, slot: int) -> None:
    """Send some levels left. Every number of them, but none or all, is as likely."""
    n_wanted = 1 + below(rng, n_levels - 1)
    for word in range(levels.shape[1]):
        levels[slot, word] = 0
    for level in range(n_levels):
        if rng.random() * (n_levels - level) < n_wanted:
            _toggle(levels, slot, level)
            n_wanted -= 1


@routine
def move_level(chain: ChainParts, split: Any) -> float:
    """Send one level of a categorical split the other way."""
    levels = chain.state.levels
    n_levels = chain.features.level_count[split.feature]
    n_left = 0
    for level in range(n_levels):
        n_left += has_level(levels, split.slot, level)
    moved = below(chain.rng, n_levels)
    n_on_its_side = n_left if has_level(levels, split.slot, moved) else n_levels - n_left
    _toggle(levels, split.slot, moved)
    if n_on_its_side <= 1:
        return -np.inf
    return math.log((n_levels - n_on_its_side + 1) / n_on_its_side)


@inline
def _toggle(levels: np.ndarray, slot: int, level: int) -> None:
    levels[slot, level >> 6] ^= np.uint64(1) << np.uint64(level & 63)


@inline
def reaches_runs(features: Features, node: Any) -> bool:
    """Say whether a node's cut, if it has one, is within a quarter of its window of the runs.

    A gate that opens only beyond the runs could make any jump there, so the prior has none.
    """
    if node.feature == LEAF or features.level_count[node.feature]:
        return True
    above_lowest = node.cut - features.lowest[node.feature]
    beyond = max(-above_lowest, above_lowest - features.span[node.feature])
    return bool(beyond <= node.width / 4)


@inline
def jump_variance(chain: ChainParts, split: Any, log_jump_scale: float) -> float:
    """Return the prior variance that a split's jump would have with some scale."""
    # A gate much wider than the data needs a larger jump for the same slope.
    relative_width = split.width / chain.features.span[split.feature]
    gain = 1 + chain.prior.wide_gate_gain * relative_width**2
    return min(gain * math.exp(2 * log_jump_scale), chain.prior.largest_jump_scale**2)
