"""Updates of everything but the trees, given the coefficients that were last drawn."""

import math

import numpy as np

from bartsobol_engine.compiling.compiler import inline, routine
from bartsobol_engine.hard.sampler.parameters import normal_above, step_concentration
from bartsobol_engine.soft.sampler.factor import TARGET
from bartsobol_engine.soft.sampler.forest import State, next_depth
from bartsobol_engine.soft.sampler.rules import Context, jump_variance
from bartsobol_engine.soft.trees import MAX_DEPTH
from bartsobol_engine.terms.trees import LEAF


@routine
def draw_sigma(rng: np.random.Generator, state: State, n_rows: int) -> float:
    """Sigma is half-Cauchy, which is a mixture of inverse gamma laws."""
    target, squares = state.regression.column[TARGET], 0.0
    for row in range(n_rows):
        squares += (target[row] - state.fitted[row]) ** 2
    mixing = rng.standard_exponential() / (1 + 1 / state.parameters[0].sigma ** 2)
    return math.sqrt((mixing + squares / 2) / rng.standard_gamma((n_rows + 1) / 2))


@routine
def draw_latent(rng: np.random.Generator, y: np.ndarray, offset: float, state: State) -> None:
    """Albert and Chib's step: offset + trees + noise is positive just where y is 1."""
    for row in range(len(y)):
        fitted, sign = state.fitted[row], 2 * y[row] - 1
        state.regression.column[TARGET, row] = fitted + sign * normal_above(
            rng, -sign * (offset + fitted)
        )


@routine
def draw_jump_scales(context: Context) -> None:
    """Try a fresh scale for each split's jump, and then draw their centre."""
    rng, prior, state = context.rng, context.prior, context.state
    own, fit, total = state.parameters[0], state.regression, 0.0
    for split in state.node[: own.n_nodes]:
        if split.feature == LEAF:
            continue
        log_jump = own.log_jump + prior.jump_by_split * rng.standard_normal()
        new, old = (
            jump_variance(context.features, prior, split, log_jump),
            fit.prior_variance[split.slot],
        )
        gain = (fit.coefficient[split.slot] ** 2 * (1 / old - 1 / new) + math.log(old / new)) / 2
        if -rng.standard_exponential() < gain:
            split.log_jump, fit.prior_variance[split.slot] = log_jump, new
        total += split.log_jump
    own.log_jump = _draw_centre(rng, prior.jump, total, own.n_splits, prior.jump_by_split)


@routine
def draw_widths(context: Context, sums: np.ndarray) -> None:
    """Draw the share of sharp gates, and the centres of the others' widths."""
    rng, prior, state, features = context.rng, context.prior, context.state, context.features
    own, total, count, n_sharp, n_smooth = state.parameters[0], sums[0], sums[1], 0, 0
    for split in state.node[: own.n_nodes]:
        if split.feature == LEAF or features.level_count[split.feature]:
            continue
        n_sharp, n_smooth = n_sharp + (split.width == 0), n_smooth + (split.width > 0)
        if split.width > 0:
            total[split.feature] += math.log(split.width / features.span[split.feature])
            count[split.feature] += 1
    own.sharp = _beta(rng, prior.sharp[0] + n_sharp, prior.sharp[1] + n_smooth)
    # Features with no smooth gate say nothing of the centre, and are drawn after it.
    in_use, n_in_use = 0.0, 0
    for feature in range(len(state.uses)):
        if count[feature]:
            in_use, n_in_use = in_use + state.log_width[feature], n_in_use + 1
    own.log_width = _draw_centre(rng, prior.width, in_use, n_in_use, prior.width_by_feature)
    for feature in range(len(state.uses)):
        centre = own.log_width, prior.width_by_feature
        state.log_width[feature] = _draw_centre(
            rng, centre, total[feature], count[feature], prior.width_by_split
        )
        total[feature] = count[feature] = 0.0


@routine
def draw_depth_prior(context: Context, counts: np.ndarray) -> None:
    state, depth = context.state, 0
    for node in state.node[: state.parameters[0].n_nodes]:
        counts[int(node.feature == LEAF), depth] += 1
        depth = next_depth(context.walk.went_right, depth, 0, node.feature == LEAF)
    for depth in range(MAX_DEPTH + 1):
        if depth < MAX_DEPTH:
            a, b = context.prior.splits[depth, 0], context.prior.splits[depth, 1]
            state.splits[depth] = _beta(context.rng, a + counts[0, depth], b + counts[1, depth])
        counts[0, depth] = counts[1, depth] = 0.0


@routine
def draw_concentration(context: Context, counts: np.ndarray) -> None:
    """The Dirichlet's weights are integrated out, here as in the moves."""
    for feature, uses in enumerate(context.state.uses):
        counts[context.features.input[feature]] += uses
    own, (a, b) = context.state.parameters[0], context.prior.sparse
    by_input = counts[: len(context.features.variable)]
    own.concentration = step_concentration(context.rng, own.concentration, a, b, by_input)
    for input in range(len(by_input)):
        by_input[input] = 0.0


@inline
def _beta(rng: np.random.Generator, a: float, b: float) -> float:
    first = rng.standard_gamma(a)
    return first / (first + rng.standard_gamma(b))


@inline
def _draw_centre(
    rng: np.random.Generator, prior: tuple[float, float], total: float, count: float, spread: float
) -> float:
    """Draw the mean of `count` normal values with this total and spread."""
    precision = 1 / prior[1] ** 2 + count / spread**2
    mean = (prior[0] / prior[1] ** 2 + total / spread**2) / precision
    return mean + rng.standard_normal() / math.sqrt(precision)
