"""Run one chain, and write its draws out as soft trees."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bartsobol_engine.compiling.compiler import inline, random_kernel, routine
from bartsobol_engine.compiling.references import by_reference
from bartsobol_engine.sampling.interface import Cost, Kept
from bartsobol_engine.soft.sampler import factor, parameters
from bartsobol_engine.soft.sampler.features import floors, hold_out, make_features
from bartsobol_engine.soft.sampler.forest import (
    NODE,
    first_state,
    make_walk,
    next_depth,
)
from bartsobol_engine.soft.sampler.model import Model, Settings, default_prior, make_model
from bartsobol_engine.soft.sampler.moves import visit
from bartsobol_engine.soft.sampler.rules import Context
from bartsobol_engine.soft.trees import MAX_DEPTH, SoftDraws
from bartsobol_engine.terms.trees import AMONG, AT_MOST, LEAF, Rules, make_draws

_WORK_OF_A_VISIT = 15_000
_WORK_OF_A_LATENT = 200


class _Output(NamedTuple):
    """Arrays by draw, and then by node."""

    node_count: np.ndarray
    node: np.ndarray  # NODE
    value: np.ndarray  # of a leaf
    levels: np.ndarray
    sigma: np.ndarray
    fitted: np.ndarray


class _Task(NamedTuple):
    y: np.ndarray
    offset: float
    is_probit: bool
    learns_sparsity: bool
    visits: int  # in an iteration, or 0 for as many as its work pays for
    steps: int  # iterations in all, or for each draw
    watched: np.ndarray
    sums: np.ndarray  # zeros, by feature or by depth


class SoftSampler(NamedTuple):
    """The `Sampler` of soft trees."""

    model: Model

    @property
    def iterations_per_call(self) -> int:
        return max(2_000_000_000 // self.model.prior.work, 1)

    def start(self, rng: np.random.Generator) -> "Chain":
        return Chain(self.model, rng)

    def without(self, rows: np.ndarray) -> tuple["SoftSampler", np.ndarray]:
        features, points = hold_out(self.model.features, len(self.model.y), rows)
        return SoftSampler(
            self.model._replace(features=features, y=np.delete(self.model.y, rows))
        ), points


def cost(n_trees: int, n_rows: int, n_inputs: int) -> Cost:
    seconds = 1.3e-10 * default_prior(n_rows, n_inputs).work + 2e-7 * n_trees
    # Draws are written out a thousand at a time.
    return Cost(1200 * n_rows + 60_000 * n_trees, seconds, 1000 + 5 * n_trees)


def make_sampler(
    columns: Sequence[np.ndarray],
    level_counts: np.ndarray,
    y: np.ndarray,
    is_probit: bool,
    settings: Settings,
) -> SoftSampler:
    return SoftSampler(
        make_model(make_features(columns, level_counts), y, is_probit, settings.trees)
    )


class Chain:
    """The `Chain` of soft trees."""

    def __init__(self, model: Model, rng: np.random.Generator) -> None:
        self._model, self._rng, self.state = model, rng, first_state(model)
        self._walk = make_walk(len(model.y), len(self.state.fitted))
        self._proposed = self.state.node.copy()

    def advance(self, iterations: int, learns_sparsity: bool = True) -> None:
        """Run iterations and keep nothing. Each makes as many visits as its work pays for."""
        self._run(iterations, learns_sparsity, 0, np.empty(0, np.int64), 0)

    def sample(self, n_draws: int, thin: int, watched: np.ndarray) -> Kept:
        """Keep every `thin`-th iteration. A varying number of visits would bias these."""
        visits, model = max(round(self.state.parameters["visits"][0]), 1), self._model
        out = self._run(thin, True, visits, watched, n_draws)
        fitted = model.offset + model.scale * out.fitted
        return Kept(_as_draws(model, out), model.scale * out.sigma, fitted)

    def _run(
        self, steps: int, learns: bool, visits: int, watched: np.ndarray, n_draws: int
    ) -> _Output:
        model, state = self._model, self.state
        shape = n_draws, len(state.node)
        out = _Output(
            node_count=np.zeros(n_draws, np.int64),
            node=np.zeros(shape, NODE),
            value=np.zeros(shape),
            levels=np.zeros((*shape, state.levels.shape[1]), np.uint64),
            sigma=np.zeros(n_draws),
            fitted=np.zeros((n_draws, len(watched))),
        )
        sums = np.zeros((2, max(len(state.uses), MAX_DEPTH + 1)))
        task = _Task(model.y, model.offset, model.is_probit, learns, visits, steps, watched, sums)
        context = Context(self._rng, model.features, model.prior, state, self._walk, self._proposed)
        _run(context, task, out)
        return out


def _as_draws(model: Model, out: _Output) -> SoftDraws:
    features, is_node = model.features, np.arange(out.node.shape[1]) < out.node_count[:, None]
    node = out.node[is_node]
    is_leaf = node["feature"] == LEAF
    split = node[~is_leaf]
    feature, width = split["feature"], np.array(split["width"])
    input, is_among = features.input[feature], features.level_count[feature] > 0
    is_log, cut = feature > features.first[input], np.array(split["cut"])
    cut[is_log] = [math.exp(each) for each in cut[is_log]]
    rules = Rules(
        features.variable[input].astype(np.int32),
        np.where(is_among, AMONG, AT_MOST).astype(np.int8),
        cut,
        out.levels[is_node][~is_leaf] * is_among[:, None],
    )
    shapes = make_draws(
        out.node_count, is_leaf, rules, out.value[is_node][is_leaf], model.offset, model.scale
    )
    return SoftDraws(*shapes, width, floors(features)[feature] * (is_log & (width > 0)))


@random_kernel
def _run(context: Context, task: _Task, out: _Output) -> None:
    own, sigma = by_reference(context), 1.0
    for draw in range(max(len(out.sigma), 1)):
        for _ in range(task.steps):
            sigma = _iterate(own, task)
        if len(out.sigma):
            out.sigma[draw] = sigma
            _keep_draw(own, task, draw, out)


@routine
def _iterate(context: Context, task: _Task) -> float:
    """Move the trees with the leaves integrated out, then draw those and all else. Return sigma."""
    rng, state, sigma = context.rng, context.state, 1.0
    own = state.parameters[0]
    if own.n_splits == 0:
        # The chain may have only just started.
        factor.multiply_out(state.regression, factor.TARGET, 1)
    factor.refactor(state.regression, own.sigma**2)
    _move_trees(context, task)
    factor.draw_coefficients(rng, state.regression, own.sigma, state.fitted)
    if not task.is_probit:
        sigma = parameters.draw_sigma(rng, state, len(task.y))
        own.sigma = max(sigma, context.prior.least_sigma)
    parameters.draw_jump_scales(context)
    parameters.draw_widths(context, task.sums)
    if task.learns_sparsity:
        parameters.draw_depth_prior(context, task.sums)
        parameters.draw_concentration(context, task.sums[0])
    return sigma


@inline
def _move_trees(context: Context, task: _Task) -> None:
    own, sizes, made = context.state.parameters[0], context.state.regression.sizes[0], 0
    sizes.work = 0
    while made < task.visits if task.visits else sizes.work < context.prior.work:
        if task.is_probit:
            _renew_latent(context, task)
        visit(context)
        made, sizes.work = made + 1, sizes.work + _WORK_OF_A_VISIT
    own.visits += (made - own.visits) / 30


@inline
def _renew_latent(context: Context, task: _Task) -> None:
    """The scores behind a binary response hold the fit back, so every visit gets new ones."""
    state, fit = context.state, context.state.regression
    factor.draw_coefficients(context.rng, fit, 1.0, state.fitted)
    parameters.draw_latent(context.rng, task.y, task.offset, state)
    factor.multiply_out(fit, factor.TARGET, fit.sizes[0].factored)
    factor.refactor(fit, 1.0)
    fit.sizes[0].work += _WORK_OF_A_LATENT * len(task.y)


@routine
def _keep_draw(context: Context, task: _Task, draw: int, out: _Output) -> None:
    """A leaf is half of each jump above it, up or down. The first tree also holds the constant."""
    state, went_right, depth = context.state, context.walk.went_right, 0
    coefficient, path = state.regression.coefficient, context.walk.path
    out.node_count[draw], constant = state.parameters[0].n_nodes, coefficient[factor.CONSTANT]
    for at in range(out.node_count[draw]):
        node = out.node[draw, at] = state.node[at]
        constant = constant if depth or not at else 0.0
        if node.feature == LEAF:
            out.value[draw, at] = constant
            for above in range(depth):
                out.value[draw, at] += coefficient[path[above]] * (went_right[above] - 0.5)
        else:
            path[depth] = node.slot
            for word in range(state.levels.shape[1]):
                out.levels[draw, at, word] = state.levels[node.slot, word]
        depth = next_depth(went_right, depth, 0, node.feature == LEAF)
    for at, row in enumerate(task.watched):
        out.fitted[draw, at] = state.fitted[row]
