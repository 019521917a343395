"""Linero's sparse prior: splits choose their inputs by weights that follow a Dirichlet law.

With n inputs, each parameter of that law is c / n. The smaller the concentration c, the fewer
inputs take most of the splits. c / (c + n) has a beta prior.
"""

import math

import numpy as np

from bartsobol_engine.compiling.compiler import inline
from bartsobol_engine.sampling.variates import accepts

# The spread of the random walk on the log of the concentration.
_WALK_SPREAD = 0.4


@inline
def step_concentration(
    rng: np.random.Generator, current: float, prior: tuple[float, float], split_count: np.ndarray
) -> float:
    """Return the concentration after one Metropolis step, given the number of splits by input.

    The weights are integrated out. Given those of hundreds of unused inputs, it could hardly move.
    """
    proposed = current * math.exp(_WALK_SPREAD * rng.standard_normal())
    gain = _log_density(proposed, prior, split_count) - _log_density(current, prior, split_count)
    return proposed if accepts(rng, gain) else current


@inline
def _log_density(
    concentration: float, prior: tuple[float, float], split_count: np.ndarray
) -> float:
    """Return the log posterior density of the concentration's log, up to a constant."""
    a, b = prior
    share = concentration / (concentration + len(split_count))
    per_input = concentration / len(split_count)
    density = a * math.log(share) + b * math.log1p(-share)
    n_splits = 0
    n_used = 0
    for count in split_count:
        if count:
            density += math.lgamma(per_input + count)
            n_splits += count
            n_used += 1
    normaliser = math.lgamma(concentration) - math.lgamma(concentration + n_splits)
    return density + normaliser - n_used * math.lgamma(per_input)
