"""A split's rule: drawing a new one, and small changes. Each returns its log of prior odds."""

import math
from typing import Any, NamedTuple

import numpy as np

from bartsobol_engine.compiling.compiler import inline, routine
from bartsobol_engine.hard.sampler.rules import below
from bartsobol_engine.soft.sampler.features import CELLS, Features
from bartsobol_engine.soft.sampler.forest import State, Walk
from bartsobol_engine.soft.sampler.model import Prior
from bartsobol_engine.terms.trees import LEAF, has_level

NO_SPLIT = -1


class Context(NamedTuple):
    """What every move needs."""

    rng: np.random.Generator
    features: Features
    prior: Prior
    state: State
    walk: Walk
    proposed: np.ndarray  # NODE: the subtree on trial


@routine
def draw_rule(context: Context, split: Any, replaced: int) -> float:
    """Draw a rule given all splits but the one at `replaced`."""
    rng, features = context.rng, context.features
    input = _draw_input(context, replaced)
    split.feature, first = features.likelier[input], features.first[input]
    if features.first[input + 1] - first > 1:
        (a, b), uses = context.prior.likelier_scale, _uses(context, split.feature, replaced)
        if rng.random() * (_input_uses(context, input, replaced) + a + b) >= uses + a:
            split.feature = 2 * first + 1 - split.feature
    split.cut = split.width = 0.0
    if features.level_count[split.feature]:
        _draw_levels(rng, features.level_count[split.feature], context.state.levels, split.slot)
    else:
        knots, place = features.knots[split.feature], CELLS * rng.random()
        split.cut = knots[int(place)] + (place % 1) * (knots[int(place) + 1] - knots[int(place)])
        draw_width(context, split)
    spread = context.prior.jump_by_split * rng.standard_normal()
    split.log_jump = context.state.parameters[0].log_jump + spread
    return input_odds(context, split.feature, replaced)


@routine
def input_odds(context: Context, feature: int, replaced: int) -> float:
    """Compare the Dirichlet's chance of an input with that of proposing it."""
    n_inputs, n_others = len(context.features.variable), _count_others(context, replaced)
    uses = _input_uses(context, context.features.input[feature], replaced)
    own, bolder = context.state.parameters[0].concentration, _boldness(context, n_others)
    chance = (uses + own / n_inputs) / (n_others + own)
    return math.log(chance * (n_others + bolder) / (uses + bolder / n_inputs))


@inline
def _boldness(context: Context, n_others: int) -> float:
    """Unused inputs are proposed more often than their prior says, or some would never be."""
    return max(context.state.parameters[0].concentration, n_others / 2)


@inline
def _draw_input(context: Context, replaced: int) -> int:
    rng, state, n_others = context.rng, context.state, _count_others(context, replaced)
    if rng.random() * (n_others + _boldness(context, n_others)) >= n_others:
        return below(rng, len(context.features.variable))
    while True:
        at = below(rng, state.parameters[0].n_nodes)
        if at != replaced and state.node[at].feature != LEAF:
            return context.features.input[state.node[at].feature]


@inline
def _count_others(context: Context, replaced: int) -> int:
    return context.state.parameters[0].n_splits - (replaced != NO_SPLIT)


@inline
def _uses(context: Context, feature: int, replaced: int) -> int:
    is_own = replaced != NO_SPLIT and context.state.node[replaced].feature == feature
    return context.state.uses[feature] - is_own


@inline
def _input_uses(context: Context, input: int, replaced: int) -> int:
    count = 0
    for feature in range(context.features.first[input], context.features.first[input + 1]):
        count += _uses(context, feature, replaced)
    return count


@inline
def draw_width(context: Context, split: Any) -> None:
    rng, state = context.rng, context.state
    log_width = (
        state.log_width[split.feature] + context.prior.width_by_split * rng.standard_normal()
    )
    is_sharp = rng.random() < state.parameters[0].sharp
    split.width = 0.0 if is_sharp else context.features.span[split.feature] * math.exp(log_width)


@routine
def shift_cut(context: Context, split: Any) -> float:
    before, span = split.cut, context.features.span[split.feature]
    reach = min(split.width, span) if split.width else span
    split.cut += 0.3 * reach * _step(context.rng)
    return _cut_odds(context.features.knots[split.feature], split.cut, before)


@routine
def stretch_gate(context: Context, split: Any) -> float:
    """Change the width, holding the window's middle or one of its ends."""
    if split.width == 0:
        return -np.inf
    span, cut, width = context.features.span[split.feature], split.cut, split.width
    change = _step(context.rng)
    split.width *= math.exp(change)
    split.cut += (below(context.rng, 3) - 1) * (split.width - width) / 2
    old = math.log(width / span) - context.state.log_width[split.feature]
    by_width = (old**2 - (old + change) ** 2) / (2 * context.prior.width_by_split**2)
    return by_width + _cut_odds(context.features.knots[split.feature], split.cut, cut)


@inline
def _step(rng: np.random.Generator) -> float:
    """Noisy runs allow long steps and exact ones only short steps, so try all sizes."""
    return math.exp(-4.0 * rng.random()) * rng.standard_normal()


@inline
def _cut_odds(knots: np.ndarray, new: float, old: float) -> float:
    if not knots[0] < new < knots[CELLS]:
        return -np.inf
    return math.log(_cell_length(knots, old) / _cell_length(knots, new))


@inline
def _cell_length(knots: np.ndarray, cut: float) -> float:
    cell = 0
    for at in range(1, CELLS):
        cell += knots[at] <= cut
    return knots[cell + 1] - knots[cell]


@inline
def _draw_levels(rng: np.random.Generator, n_levels: int, levels: np.ndarray, slot: int) -> None:
    """Send some levels left. Every number of them, but none or all, is as likely."""
    wanted = 1 + below(rng, n_levels - 1)
    for word in range(levels.shape[1]):
        levels[slot, word] = 0
    for level in range(n_levels):
        if rng.random() * (n_levels - level) < wanted:
            _toggle(levels, slot, level)
            wanted -= 1


@routine
def move_level(context: Context, split: Any) -> float:
    """Send one level the other way."""
    n_levels, levels, n_left = context.features.level_count[split.feature], context.state.levels, 0
    for level in range(n_levels):
        n_left += has_level(levels, split.slot, level)
    level = below(context.rng, n_levels)
    beside = n_left if has_level(levels, split.slot, level) else n_levels - n_left
    _toggle(levels, split.slot, level)
    return math.log((n_levels - beside + 1) / beside) if beside > 1 else -np.inf


@inline
def _toggle(levels: np.ndarray, slot: int, level: int) -> None:
    levels[slot, level >> 6] ^= np.uint64(1) << np.uint64(level & 63)


@inline
def reaches_runs(features: Features, split: Any) -> bool:
    """A gate that opens only beyond the runs could make any jump there, so the prior has none."""
    if split.feature == LEAF or features.level_count[split.feature]:
        return True
    above = split.cut - features.lowest[split.feature]
    return bool(max(-above, above - features.span[split.feature]) <= split.width / 4)


@inline
def jump_variance(features: Features, prior: Prior, split: Any, log_jump: float) -> float:
    """A gate much wider than the data needs a larger jump for the same slope."""
    gain = 1 + prior.wide_gain * (split.width / features.span[split.feature]) ** 2
    return min(gain * math.exp(2 * log_jump), prior.largest_jump**2)
