"""What a fit may ask of a sampler."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from bartsobol_engine.models import AnyDraws


class Kept(NamedTuple):
    """Draws, their noise, and their values at the watched rows, all in the response's units."""

    draws: AnyDraws
    sigma: np.ndarray
    fitted: np.ndarray


class Cost(NamedTuple):
    """What a chain needs, to within a factor of about three."""

    memory: float  # in bytes
    seconds: float  # for an iteration
    draw_bytes: float  # as stored


class Chain(Protocol):
    """A Markov chain. Its draws depend on its generator alone, however the calls divide them."""

    def advance(self, iterations: int, learns_sparsity: bool = True) -> None:
        """Run iterations and keep nothing."""

    def sample(self, n_draws: int, thin: int, watched: np.ndarray) -> Kept:
        """Keep every `thin`-th iteration. Fewer draws may come back than were asked for."""


class Sampler(Protocol):
    """Data and priors, from which chains start."""

    @property
    def model(self) -> Any:
        """Has `y` in the sampler's units, `is_probit`, `offset` and `n_trees`."""

    @property
    def iterations_per_call(self) -> int:
        """As many as last a fraction of a second, so that progress shows and Ctrl-C is heard."""

    def start(self, rng: np.random.Generator) -> Chain: ...

    def without(self, rows: np.ndarray) -> tuple["Sampler", np.ndarray]:
        """Hold some rows out. Also return points that draws treat as those rows."""
