"""Updates of everything but the trees, given the coefficients that were last drawn."""

import math

import numpy as np

from bartsobol_engine.compiling.compiler import inline, routine
from bartsobol_engine.sampling.sparsity import step_concentration
from bartsobol_engine.sampling.variates import accepts, normal_above
from bartsobol_engine.soft.sampler.factor import TARGET
from bartsobol_engine.soft.sampler.rules import draw_log_jump_scale, jump_variance
from bartsobol_engine.soft.sampler.state import ChainParts
from bartsobol_engine.soft.sampler.walk import next_depth
from bartsobol_engine.soft.trees import MAX_DEPTH
from bartsobol_engine.terms.trees import LEAF


@routine
def draw_sigma(chain: ChainParts) -> float:
    """Return a draw of the noise's standard deviation, and leave the state as it is."""
    state = chain.state
    n_rows = len(chain.response.y)
    target = state.regression.column[TARGET]
    squared_error = 0.0
    for row in range(n_rows):
        squared_error += (target[row] - state.fitted[row]) ** 2
    # Sigma is half-Cauchy, which is a mixture of inverse gamma laws.
    mixing = chain.rng.standard_exponential() / (1 + 1 / state.scalars[0].sigma ** 2)
    return math.sqrt((mixing + squared_error / 2) / chain.rng.standard_gamma((n_rows + 1) / 2))


@routine
def draw_latent(chain: ChainParts) -> None:
    """Draw probit's target by Albert and Chib's step: offset + target > 0 just where y is 1."""
    response = chain.response
    target = chain.state.regression.column[TARGET]
    for row in range(len(response.y)):
        fitted = chain.state.fitted[row]
        sign = 2 * response.y[row] - 1
        noise = sign * normal_above(chain.rng, -sign * (response.offset + fitted))
        target[row] = fitted + noise


@routine
def draw_jump_scales(chain: ChainParts) -> None:
    """Try a scale from the prior for each split's jump, and then draw the centre of the scales."""
    regression = chain.state.regression
    scalars = chain.state.scalars[0]
    total = 0.0
    for node in chain.state.node[: scalars.n_nodes]:
        if node.feature == LEAF:
            continue
        log_scale = draw_log_jump_scale(chain)
        new_variance = jump_variance(chain, node, log_scale)
        old_variance = regression.prior_variance[node.slot]
        by_fit = regression.coefficient[node.slot] ** 2 * (1 / old_variance - 1 / new_variance)
        if accepts(chain.rng, (by_fit + math.log(old_variance / new_variance)) / 2):
            node.log_jump_scale = log_scale
            regression.prior_variance[node.slot] = new_variance
        total += node.log_jump_scale
    prior = chain.prior
    scalars.log_jump_centre = _draw_centre(
        chain.rng, prior.log_jump_centre, total, scalars.n_splits, prior.jump_spread_by_split
    )


@routine
def draw_sharp_share(chain: ChainParts) -> None:
    """Draw the share of gates that have no width."""
    scalars = chain.state.scalars[0]
    n_sharp = 0
    n_smooth = 0
    for node in chain.state.node[: scalars.n_nodes]:
        if node.feature != LEAF and not chain.features.level_count[node.feature]:
            n_sharp += node.width == 0
            n_smooth += node.width > 0
    a, b = chain.prior.sharp_share
    scalars.sharp_share = _draw_beta(chain.rng, a + n_sharp, b + n_smooth)


@routine
def draw_width_centres(chain: ChainParts) -> None:
    """Draw the centre of all smooth gates' log widths, and then each feature's centre."""
    prior = chain.prior
    scalars = chain.state.scalars[0]
    centres = chain.state.feature_log_width
    counts = chain.tallies.smooth_gates
    totals = chain.tallies.log_widths
    for node in chain.state.node[: scalars.n_nodes]:
        if node.feature != LEAF and node.width > 0:
            totals[node.feature] += math.log(node.width / chain.features.span[node.feature])
            counts[node.feature] += 1

    # Features with no smooth gate say nothing of the overall centre, and are drawn after it.
    total_in_use = 0.0
    n_in_use = 0
    for feature in range(len(centres)):
        if counts[feature]:
            total_in_use += centres[feature]
            n_in_use += 1
    scalars.log_width_centre = _draw_centre(
        chain.rng, prior.log_width_centre, total_in_use, n_in_use, prior.width_spread_by_feature
    )

    feature_prior = (scalars.log_width_centre, prior.width_spread_by_feature)
    for feature in range(len(centres)):
        centres[feature] = _draw_centre(
            chain.rng, feature_prior, totals[feature], counts[feature], prior.width_spread_by_split
        )
        totals[feature] = 0.0
        counts[feature] = 0


@routine
def draw_split_chances(chain: ChainParts) -> None:
    """Draw the chance that a node splits, for each depth at which one may."""
    state = chain.state
    n_splits = chain.tallies.splits_by_depth
    n_leaves = chain.tallies.leaves_by_depth
    depth = 0
    for node in state.node[: state.scalars[0].n_nodes]:
        is_leaf = node.feature == LEAF
        if is_leaf:
            n_leaves[depth] += 1
        else:
            n_splits[depth] += 1
        depth = next_depth(chain.walk.went_right, depth, 0, is_leaf)

    for depth in range(MAX_DEPTH + 1):
        if depth < MAX_DEPTH:
            a = chain.prior.split_chance[depth, 0] + n_splits[depth]
            b = chain.prior.split_chance[depth, 1] + n_leaves[depth]
            state.split_chance[depth] = _draw_beta(chain.rng, a, b)
        n_splits[depth] = 0
        n_leaves[depth] = 0


@routine
def draw_concentration(chain: ChainParts) -> None:
    """Update the sparse prior's concentration. As in the moves, its weights are integrated out."""
    n_splits = chain.tallies.splits_by_input
    for feature in range(len(chain.state.split_count)):
        n_splits[chain.features.input[feature]] += chain.state.split_count[feature]
    scalars = chain.state.scalars[0]
    scalars.concentration = step_concentration(
        chain.rng, scalars.concentration, chain.prior.sparsity, n_splits
    )
    for input in range(len(n_splits)):
        n_splits[input] = 0


@inline
def _draw_beta(rng: np.random.Generator, a: float, b: float) -> float:
    first = rng.standard_gamma(a)
    return first / (first + rng.standard_gamma(b))


@inline
def _draw_centre(
    rng: np.random.Generator, prior: tuple[float, float], total: float, count: int, spread: float
) -> float:
    """Draw the mean of a normal law of known spread, given the total of `count` values from it."""
    prior_mean, prior_sd = prior
    precision = 1 / prior_sd**2 + count / spread**2
    mean = (prior_mean / prior_sd**2 + total / spread**2) / precision
    return mean + rng.standard_normal() / math.sqrt(precision)
