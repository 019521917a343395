"""Random numbers that NumPy's generator does not give to compiled code, or gives too slowly."""

import math

import numpy as np

from bartsobol_engine.compiling.compiler import inline


@inline
def below(rng: np.random.Generator, count: int) -> int:
    """Draw one of 0 to count - 1."""
    return int(rng.random() * count)


@inline
def accepts(rng: np.random.Generator, log_ratio: float) -> bool:
    """Decide on a Metropolis-Hastings proposal, given the log of its acceptance ratio."""
    return -rng.standard_exponential() < log_ratio


@inline
def normal_above(rng: np.random.Generator, bound: float) -> float:
    """Draw a standard normal that exceeds a bound."""
    while bound < 0:
        value = rng.standard_normal()
        if value > bound:
            return value
    # Far out, plain rejection would hardly ever succeed, so use Robert's exponential proposal.
    rate = (bound + math.sqrt(bound * bound + 4)) / 2
    while True:
        value = bound + rng.standard_exponential() / rate
        if 2 * rng.standard_exponential() > (value - rate) ** 2:
            return value
