"""Run one chain, and write its draws out as soft trees.

An *iteration* makes many *visits* to nodes, and then updates all that is not a tree. A *draw* is
the state that is kept after every `thin` iterations.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bartsobol_engine.compiling.compiler import inline, random_kernel, routine
from bartsobol_engine.compiling.references import by_reference
from bartsobol_engine.sampling.interface import Cost, Kept
from bartsobol_engine.soft.sampler import factor, parameters
from bartsobol_engine.soft.sampler.features import floors, hold_out, make_features
from bartsobol_engine.soft.sampler.model import DataAndPriors, Settings, default_prior, make_model
from bartsobol_engine.soft.sampler.moves import visit
from bartsobol_engine.soft.sampler.state import NODE, ChainParts, ChainState, first_parts
from bartsobol_engine.soft.sampler.walk import next_depth
from bartsobol_engine.soft.trees import SoftDraws
from bartsobol_engine.terms.trees import AMONG, AT_MOST, LEAF, Rules, make_draws

# Work is counted in products of two numbers. `factor` counts its own.
_WORK_OF_A_VISIT = 15_000
_WORK_OF_A_LATENT = 200
_WORK_OF_A_CALL = 2_000_000_000
# As a number of visits: as many as an iteration's work pays for.
_BY_WORK = 0
# `recent_visits` is a moving average over about this many iterations.
_RECENT_ITERATIONS = 30


class _Iterations(NamedTuple):
    """What to run before each draw, or once if no draw is to be kept."""

    n_iterations: int
    visits: int  # in each, or _BY_WORK
    learns_sparsity: bool  # whether the concentration and the chances of a split are drawn


class _DrawBuffers(NamedTuple):
    """Room for draws, in the model's units."""

    watched: np.ndarray  # the rows at which `fitted` is kept
    node_count: np.ndarray  # (draw)
    node: np.ndarray  # NODE (draw, node)
    leaf_value: np.ndarray  # (draw, node)
    levels: np.ndarray  # (draw, node, word)
    sigma: np.ndarray  # (draw)
    fitted: np.ndarray  # (draw, watched row)


class SoftSampler(NamedTuple):
    """The `Sampler` of soft trees."""

    model: DataAndPriors

    @property
    def iterations_per_call(self) -> int:
        return max(_WORK_OF_A_CALL // self.model.prior.work_per_iteration, 1)

    def start(self, rng: np.random.Generator) -> "Chain":
        return Chain(self.model, rng)

    def without(self, rows: np.ndarray) -> tuple["SoftSampler", np.ndarray]:
        features, points = hold_out(self.model.features, len(self.model.y), rows)
        model = self.model._replace(features=features, y=np.delete(self.model.y, rows))
        return SoftSampler(model), points


def cost(n_trees: int, n_rows: int, n_inputs: int) -> Cost:
    """Estimate what one chain needs."""
    return Cost(
        # Draws are written out a thousand at a time.
        memory=1200 * n_rows + 60_000 * n_trees,
        seconds=1.3e-10 * default_prior(n_rows, n_inputs).work_per_iteration + 2e-7 * n_trees,
        draw_bytes=1000 + 5 * n_trees,
    )


def make_sampler(
    columns: Sequence[np.ndarray],
    level_counts: np.ndarray,
    y: np.ndarray,
    is_probit: bool,
    settings: Settings,
) -> SoftSampler:
    """Take each input's values (row), its number of levels or 0, and the response (row)."""
    features = make_features(columns, level_counts)
    return SoftSampler(make_model(features, y, is_probit, settings.trees))


class Chain:
    """The `Chain` of soft trees."""

    def __init__(self, model: DataAndPriors, rng: np.random.Generator) -> None:
        self.model = model
        self._parts = first_parts(model, rng)

    @property
    def state(self) -> ChainState:
        return self._parts.state

    def advance(
        self, iterations: int, learns_sparsity: bool = True, visits: int = _BY_WORK
    ) -> None:
        """Run iterations and keep nothing. Each makes `visits`, or as many as its work pays for."""
        no_room = self._make_buffers(0, np.empty(0, np.int64))
        self._run(_Iterations(iterations, visits, learns_sparsity), no_room)

    def sample(self, n_draws: int, thin: int, watched: np.ndarray) -> Kept[SoftDraws]:
        """Keep every `thin`-th iteration, with its values at the watched rows."""
        # A number of visits that followed the trees would bias the draws, so it is now fixed.
        visits = max(round(self.state.scalars["recent_visits"][0]), 1)
        buffers = self._make_buffers(n_draws, watched)
        self._run(_Iterations(thin, visits, learns_sparsity=True), buffers)
        model = self.model
        return Kept(
            draws=_as_draws(model, buffers),
            sigma=model.scale * buffers.sigma,
            fitted=model.offset + model.scale * buffers.fitted,
        )

    def _run(self, iterations: _Iterations, buffers: _DrawBuffers) -> None:
        # numba is slow to recognise the type of a tuple that holds a generator.
        _run(self._parts.rng, self._parts[1:], iterations, buffers)

    def _make_buffers(self, n_draws: int, watched: np.ndarray) -> _DrawBuffers:
        shape = (n_draws, len(self.state.node))
        return _DrawBuffers(
            watched=watched,
            node_count=np.zeros(n_draws, np.int64),
            node=np.zeros(shape, NODE),
            leaf_value=np.zeros(shape),
            levels=np.zeros((*shape, self.model.features.level_words), np.uint64),
            sigma=np.zeros(n_draws),
            fitted=np.zeros((n_draws, len(watched))),
        )


@random_kernel
def _run(
    rng: np.random.Generator,
    other_parts: tuple[Any, ...],
    iterations: _Iterations,
    buffers: _DrawBuffers,
) -> None:
    """Fill the buffers with draws. If they have room for none, run the iterations once."""
    chain = by_reference(ChainParts(rng, *other_parts))
    n_draws = len(buffers.sigma)
    sigma = 1.0
    for draw in range(max(n_draws, 1)):
        for _ in range(iterations.n_iterations):
            sigma = _iterate(chain, iterations)
        if n_draws:
            _keep_draw(chain, sigma, draw, by_reference(buffers))


@routine
def _iterate(chain: ChainParts, iterations: _Iterations) -> float:
    """Move the trees with the leaves integrated out, then draw those and all else.

    Return sigma as it was drawn. The state has it raised to the prior's least.
    """
    regression = chain.state.regression
    scalars = chain.state.scalars[0]
    if scalars.n_splits == 0:
        # The chain may have only just started, and lack the constant's product with the target.
        factor.update_gram(regression, factor.TARGET, 1)
    factor.refactor(regression, scalars.sigma**2)
    _move_trees(chain, iterations.visits)
    factor.draw_coefficients(chain.rng, regression, scalars.sigma, chain.state.fitted)

    sigma = 1.0
    if not chain.response.is_probit:
        sigma = parameters.draw_sigma(chain)
        scalars.sigma = max(sigma, chain.prior.least_sigma)
    parameters.draw_jump_scales(chain)
    parameters.draw_sharp_share(chain)
    parameters.draw_width_centres(chain)
    if iterations.learns_sparsity:
        parameters.draw_split_chances(chain)
        parameters.draw_concentration(chain)
    return sigma


@inline
def _move_trees(chain: ChainParts, visits: int) -> None:
    """Make one iteration's visits."""
    counts = chain.state.regression.counts[0]
    counts.work = 0
    n_made = 0
    while n_made < visits or (visits == _BY_WORK and counts.work < chain.prior.work_per_iteration):
        # The latent values behind a binary response hold the fit back, so each visit gets new ones.
        if chain.response.is_probit:
            _renew_latent(chain)
        visit(chain)
        n_made += 1
        counts.work += _WORK_OF_A_VISIT
    scalars = chain.state.scalars[0]
    scalars.recent_visits += (n_made - scalars.recent_visits) / _RECENT_ITERATIONS


@inline
def _renew_latent(chain: ChainParts) -> None:
    """Draw probit's target again, and bring the regression up to date. Its noise is always 1."""
    regression = chain.state.regression
    counts = regression.counts[0]
    factor.draw_coefficients(chain.rng, regression, 1.0, chain.state.fitted)
    parameters.draw_latent(chain)
    factor.update_gram(regression, factor.TARGET, counts.factored)
    factor.refactor(regression, 1.0)
    counts.work += _WORK_OF_A_LATENT * len(chain.response.y)


@routine
def _keep_draw(chain: ChainParts, sigma: float, draw: int, buffers: _DrawBuffers) -> None:
    """Write the state to the buffers, with the jumps turned into the values of leaves."""
    state = chain.state
    walk = chain.walk
    coefficient = state.regression.coefficient
    n_nodes = state.scalars[0].n_nodes
    # The first tree also holds the constant.
    constant = coefficient[factor.CONSTANT]
    depth = 0
    for place in range(n_nodes):
        node = state.node[place]
        buffers.node[draw, place] = node
        if node.feature == LEAF:
            # Each split above adds half of its jump on the right, and takes half off on the left.
            value = constant
            for above in range(depth):
                jump = coefficient[state.node[walk.path[above]].slot]
                value += jump * (walk.went_right[above] - 0.5)
            buffers.leaf_value[draw, place] = value
        else:
            walk.path[depth] = place
            for word in range(state.levels.shape[1]):
                buffers.levels[draw, place, word] = state.levels[node.slot, word]
        depth = next_depth(walk.went_right, depth, 0, node.feature == LEAF)
        if depth == 0:
            constant = 0.0

    buffers.node_count[draw] = n_nodes
    buffers.sigma[draw] = sigma
    for number in range(len(buffers.watched)):
        buffers.fitted[draw, number] = state.fitted[buffers.watched[number]]


def _as_draws(model: DataAndPriors, buffers: _DrawBuffers) -> SoftDraws:
    """Turn filled buffers into soft trees, which split on inputs and not on features."""
    features = model.features
    is_written = np.arange(buffers.node.shape[1]) < buffers.node_count[:, None]
    nodes = buffers.node[is_written]
    is_leaf = nodes["feature"] == LEAF
    splits = nodes[~is_leaf]

    feature = splits["feature"]
    input = features.input[feature]
    is_categorical = features.level_count[feature] > 0
    is_log = feature > features.first[input]
    cut = np.array(splits["cut"])
    cut[is_log] = [math.exp(log_cut) for log_cut in cut[is_log]]
    rules = Rules(
        variable=features.variable[input].astype(np.int32),
        side=np.where(is_categorical, AMONG, AT_MOST).astype(np.int8),
        cut=cut,
        # The slot of a numeric split may still hold the levels of an earlier one.
        levels=buffers.levels[is_written][~is_leaf] * is_categorical[:, None],
    )
    leaf = buffers.leaf_value[is_written][is_leaf]
    trees = make_draws(buffers.node_count, is_leaf, rules, leaf, model.offset, model.scale)

    width = np.array(splits["width"])
    floor = np.where(is_log & (width > 0), floors(features)[feature], 0.0)
    return SoftDraws(*trees, width, floor)
