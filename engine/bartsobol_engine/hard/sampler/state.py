"""What a chain holds."""

from typing import NamedTuple

import numpy as np

from bartsobol_engine.hard.sampler.forest import MAX_LEAVES, Tree, first_trees
from bartsobol_engine.hard.sampler.grid import Grid
from bartsobol_engine.hard.sampler.model import QUANTUM, DataAndPriors, Prior
from bartsobol_engine.sampling.interface import Response

SCALARS = np.dtype([("noise_variance", "f8"), ("concentration", "f8")])


class ChainState(NamedTuple):
    """All that is carried from one iteration to the next."""

    trees: Tree
    target: np.ndarray  # int32 (row): what the trees are fitted to, in quanta. Latent for probit
    residual: np.ndarray  # int32 (row): the target less the sum of the trees
    scalars: np.ndarray  # one SCALARS
    split_count: np.ndarray  # (input): over all trees
    cumulative_weight: np.ndarray  # (input): the running sum of the weights for choosing a split


class Scratch(NamedTuple):
    """The sums of the tree at hand, and where its rows would go under a move."""

    total: np.ndarray  # (node): the sum, in quanta, of what the other trees leave to this one
    merged: np.ndarray  # (row): its place if a twig were pruned
    parted: np.ndarray  # (row): its place under the proposed rule
    levels: np.ndarray  # (2, word): see `rules.draw_rule`


class ChainParts(NamedTuple):
    """A chain as compiled code sees it: its generator, data, priors, state and scratch."""

    rng: np.random.Generator
    grid: Grid
    response: Response
    prior: Prior
    state: ChainState
    scratch: Scratch


def first_parts(model: DataAndPriors, level_words: int, rng: np.random.Generator) -> ChainParts:
    """Return a chain in which every tree is a single leaf of value 0."""
    n_rows = len(model.y)
    scratch = Scratch(
        total=np.zeros(2 * MAX_LEAVES, np.int64),
        merged=np.zeros(n_rows, np.uint8),
        parted=np.zeros(n_rows, np.uint8),
        levels=np.zeros((2, level_words), np.uint64),
    )
    response = Response(model.y, model.offset, model.is_probit)
    state = _first_state(model, level_words)
    return ChainParts(rng, model.grid, response, model.prior, state, scratch)


def _first_state(model: DataAndPriors, level_words: int) -> ChainState:
    n_inputs, n_rows = model.grid.bins.shape
    if model.is_probit:
        target = np.zeros(n_rows, np.int32)
        noise_variance = 1.0
    else:
        target = np.round(model.y / QUANTUM).astype(np.int32)
        noise_variance = model.y.var()
    return ChainState(
        trees=first_trees(model.n_trees, n_rows, level_words),
        target=target,
        residual=target.copy(),
        scalars=np.array([(noise_variance, n_inputs)], SCALARS),
        split_count=np.zeros(n_inputs, np.int64),
        cumulative_weight=np.arange(1.0, n_inputs + 1),
    )
