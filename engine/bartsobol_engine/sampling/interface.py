"""What a fit may ask of a sampler."""

from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

# Hard or soft draws. Naming both here would make each sampler import the other's room.
KindOfDraws = TypeVar("KindOfDraws")


class Response(NamedTuple):
    """The response, as a chain's kernel takes it."""

    y: np.ndarray  # (row): in the sampler's units, or 0 and 1 for probit
    offset: float  # for probit, what is added to the sum of the trees
    is_probit: bool


class Kept(NamedTuple, Generic[KindOfDraws]):
    """Draws, their noise, and their values at the watched rows, all in the response's units."""

    draws: KindOfDraws
    sigma: np.ndarray  # (draw)
    fitted: np.ndarray  # (draw, watched row)


class Cost(NamedTuple):
    """What a chain needs, to within a factor of about three."""

    memory: float  # in bytes
    seconds: float  # for an iteration
    draw_bytes: float  # as stored


class Chain(Protocol):
    """A Markov chain. Its draws depend on its generator alone, however the calls divide them."""

    def advance(self, iterations: int, learns_sparsity: bool = True) -> None:
        """Run iterations and keep nothing."""

    def sample(self, n_draws: int, thin: int, watched: np.ndarray) -> Kept[Any]:
        """Keep every `thin`-th iteration. Fewer draws may come back than were asked for."""


class Sampler(Protocol):
    """Data and priors, from which chains start."""

    @property
    def model(self) -> Any:
        """The data and priors: `y` in the sampler's units, `is_probit`, `offset` and `n_trees`."""

    @property
    def iterations_per_call(self) -> int:
        """As many as last a fraction of a second, so that progress shows and Ctrl-C is heard."""

    def start(self, rng: np.random.Generator) -> Chain:
        """Return a new chain, in which every tree is a single leaf."""

    def without(self, rows: np.ndarray) -> tuple["Sampler", np.ndarray]:
        """Return a sampler without some rows, and points (row, input) that stand for those."""
