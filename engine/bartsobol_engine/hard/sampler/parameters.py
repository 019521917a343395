"""Updates of everything but the trees: the noise, probit's latent values, and the sparse prior."""

import math

import numpy as np

from bartsobol_engine.compiling.compiler import inline, routine
from bartsobol_engine.hard.sampler.model import QUANTUM
from bartsobol_engine.hard.sampler.state import ChainParts
from bartsobol_engine.sampling.sparsity import step_concentration
from bartsobol_engine.sampling.variates import normal_above


@inline
def draw_noise(chain: ChainParts) -> None:
    """Draw the noise's variance from its inverse gamma posterior."""
    prior = chain.prior
    residual = chain.state.residual
    squared_error = 0.0
    for row in range(len(residual)):
        squared_error += float(residual[row]) ** 2
    scale = prior.sigma_df * prior.sigma_scale + QUANTUM**2 * squared_error
    shape = (prior.sigma_df + len(residual)) / 2
    chain.state.scalars[0].noise_variance = scale / (2 * chain.rng.standard_gamma(shape))


@routine
def draw_latent(chain: ChainParts) -> None:
    """Draw probit's target by Albert and Chib's step: offset + target > 0 just where y is 1."""
    response = chain.response
    target = chain.state.target
    residual = chain.state.residual
    for row in range(len(target)):
        fitted = target[row] - residual[row]
        sign = 2 * response.y[row] - 1
        noise = sign * normal_above(chain.rng, -sign * (response.offset + QUANTUM * fitted))
        residual[row] = np.rint(noise / QUANTUM)
        target[row] = fitted + residual[row]


@routine
def draw_sparse_prior(chain: ChainParts) -> None:
    """Update the Dirichlet's concentration with its weights integrated out, and then draw those."""
    state = chain.state
    scalars = state.scalars[0]
    scalars.concentration = step_concentration(
        chain.rng, scalars.concentration, chain.prior.sparsity, state.split_count
    )
    per_input = scalars.concentration / len(state.split_count)
    _draw_weights(chain.rng, per_input, state.split_count, state.cumulative_weight)


@inline
def _draw_weights(
    rng: np.random.Generator, per_input: float, split_count: np.ndarray, cumulative: np.ndarray
) -> None:
    """Write the running sum of weights from a Dirichlet law, up to a common factor."""
    # A gamma draw of tiny shape underflows, so work with its log.
    log_weight = cumulative
    largest = -np.inf
    for input in range(len(split_count)):
        shape = per_input + split_count[input]
        log_gamma = math.log(rng.standard_gamma(shape + 1))
        log_weight[input] = log_gamma - rng.standard_exponential() / shape
        largest = max(largest, log_weight[input])
    total = 0.0
    for input in range(len(split_count)):
        total += math.exp(log_weight[input] - largest)
        cumulative[input] = total
