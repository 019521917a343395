"""Updates of everything but the trees: the noise, probit's latent values, and the sparse prior."""

import math

import numpy as np

from bartsobol_engine.compiling.compiler import inline, routine
from bartsobol_engine.hard.sampler.forest import State
from bartsobol_engine.hard.sampler.model import QUANTUM, Prior

# The step of the random walk on the log of the concentration.
_STEP = 0.4


@inline
def draw_noise(rng: np.random.Generator, prior: Prior, state: State) -> None:
    squares = 0.0
    for row in range(len(state.residual)):
        squares += float(state.residual[row]) ** 2
    scale = prior.sigma_df * prior.sigma_scale + QUANTUM**2 * squares
    shape = (prior.sigma_df + len(state.residual)) / 2
    state.parameters[0].variance = scale / (2 * rng.standard_gamma(shape))


@routine
def draw_latent(rng: np.random.Generator, y: np.ndarray, offset: float, state: State) -> None:
    """Albert and Chib's step: offset + trees + noise is positive just where y is 1."""
    for row in range(len(y)):
        fitted, sign = state.target[row] - state.residual[row], 2 * y[row] - 1
        noise = sign * normal_above(rng, -sign * (offset + QUANTUM * fitted))
        state.residual[row] = np.rint(noise / QUANTUM)
        state.target[row] = fitted + state.residual[row]


@inline
def normal_above(rng: np.random.Generator, bound: float) -> float:
    """Draw a standard normal that exceeds a bound. Far out, use Robert's exponential proposal."""
    while bound < 0:
        value = rng.standard_normal()
        if value > bound:
            return value
    rate = (bound + math.sqrt(bound * bound + 4)) / 2
    while True:
        value = bound + rng.standard_exponential() / rate
        if 2 * rng.standard_exponential() > (value - rate) ** 2:
            return value


@routine
def draw_sparse_prior(rng: np.random.Generator, prior: Prior, state: State) -> None:
    """Draw the Dirichlet's concentration with the weights integrated out, and then the weights.

    Given the weights of hundreds of unused inputs, the concentration could hardly move.
    """
    own, counts = state.parameters[0], state.split_count
    own.concentration = step_concentration(
        rng, own.concentration, prior.sparse_a, prior.sparse_b, counts
    )
    _draw_weights(rng, own.concentration / len(state.cumulative), counts, state.cumulative)


@inline
def step_concentration(
    rng: np.random.Generator, old: float, a: float, b: float, counts: np.ndarray
) -> float:
    new = old * math.exp(_STEP * rng.standard_normal())
    gain = _log_density(new, a, b, counts) - _log_density(old, a, b, counts)
    return new if -rng.standard_exponential() < gain else old


@inline
def _log_density(concentration: float, a: float, b: float, counts: np.ndarray) -> float:
    """Of the log concentration c, where c / (c + inputs) has the beta prior (a, b)."""
    share, each = concentration / (concentration + len(counts)), concentration / len(counts)
    density = a * math.log(share) + b * math.log1p(-share)
    n_splits = n_used = 0
    for count in counts:
        if count:
            density += math.lgamma(each + count)
            n_splits, n_used = n_splits + count, n_used + 1
    normaliser = math.lgamma(concentration) - math.lgamma(concentration + n_splits)
    return density + normaliser - n_used * math.lgamma(each)


@inline
def _draw_weights(
    rng: np.random.Generator, each: float, counts: np.ndarray, cumulative: np.ndarray
) -> None:
    # A gamma draw of tiny shape underflows, so work with its log.
    largest = -np.inf
    for input in range(len(counts)):
        shape = each + counts[input]
        cumulative[input] = (
            math.log(rng.standard_gamma(shape + 1)) - rng.standard_exponential() / shape
        )
        largest = max(largest, cumulative[input])
    total = 0.0
    for input in range(len(counts)):
        total += math.exp(cumulative[input] - largest)
        cumulative[input] = total
