"""Run one chain, and write its draws out as hard trees.

An *iteration* updates each tree once, and then all else. A *draw* is the state that is kept after
every `thin` iterations.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bartsobol_engine.compiling.compiler import inline, lowest_bit, random_kernel, routine
from bartsobol_engine.compiling.references import by_reference
from bartsobol_engine.hard.sampler.forest import MAX_LEAVES, ROOT, Tree, one_tree
from bartsobol_engine.hard.sampler.grid import Grid, make_grid
from bartsobol_engine.hard.sampler.model import (
    QUANTUM,
    DataAndPriors,
    Settings,
    hold_out,
    make_model,
)
from bartsobol_engine.hard.sampler.moves import update_tree
from bartsobol_engine.hard.sampler.parameters import draw_latent, draw_noise, draw_sparse_prior
from bartsobol_engine.hard.sampler.rows import copy_rows, total_of
from bartsobol_engine.hard.sampler.state import ChainParts, ChainState, first_parts
from bartsobol_engine.sampling.interface import Cost, Kept
from bartsobol_engine.terms.trees import AMONG, LEAF, Draws, Rules, with_rules

_WRITTEN = np.dtype([("draws", "i8"), ("nodes", "i8"), ("leaves", "i8"), ("level_splits", "i8")])


class _DrawBuffers(NamedTuple):
    """Room for draws, in the model's units. Their nodes and leaves lie end to end."""

    watched: np.ndarray  # the rows at which `fitted` is kept
    node_count: np.ndarray  # (draw)
    node: np.ndarray  # LEAF, a cut's rule, or a later number for each categorical split
    leaf: np.ndarray
    level_variable: np.ndarray  # (categorical split)
    levels: np.ndarray  # (categorical split, word)
    noise_variance: np.ndarray  # (draw)
    fitted: np.ndarray  # (draw, watched row)
    written: np.ndarray  # one _WRITTEN


class ClassicSampler(NamedTuple):
    """The `Sampler` of hard trees."""

    model: DataAndPriors
    rules: Rules  # of every cut on the grid

    @property
    def iterations_per_call(self) -> int:
        return max(200_000_000 // (self.model.n_trees * (len(self.model.y) + 500)), 1)

    def start(self, rng: np.random.Generator) -> "Chain":
        return Chain(self.model, self.rules, rng)

    def without(self, rows: np.ndarray) -> tuple["ClassicSampler", np.ndarray]:
        model, points = hold_out(self.model, self.rules, rows)
        return ClassicSampler(model, self.rules), points


def cost(n_trees: int, n_rows: int, n_inputs: int) -> Cost:
    """Estimate what one chain needs. The number of inputs hardly matters."""
    return Cost(
        memory=n_trees * (n_rows + 10_000),
        seconds=1.2e-9 * n_trees * (n_rows + 600),
        draw_bytes=25 * n_trees,
    )


def make_sampler(
    columns: Sequence[np.ndarray],
    level_counts: np.ndarray,
    y: np.ndarray,
    is_probit: bool,
    settings: Settings,
) -> ClassicSampler:
    """Take each input's values (row), its number of levels or 0, and the response (row)."""
    grid, rules = make_grid(columns, level_counts, settings.cuts, settings.grid)
    return ClassicSampler(make_model(grid, y, is_probit, settings), rules)


class Chain:
    """The `Chain` of hard trees."""

    def __init__(self, model: DataAndPriors, rules: Rules, rng: np.random.Generator) -> None:
        self.model = model
        self._rules = rules
        self._parts = first_parts(model, rules.levels.shape[1], rng)

    @property
    def state(self) -> ChainState:
        return self._parts.state

    def advance(self, iterations: int, learns_sparsity: bool = True) -> None:
        """Run iterations and keep nothing."""
        no_room = self._make_buffers(0, np.empty(0, np.int64))
        self._run(iterations, learns_sparsity, no_room)

    def sample(self, n_draws: int, thin: int, watched: np.ndarray) -> Kept[Draws]:
        """Keep every `thin`-th iteration. Fewer draws come back if the trees outgrow their room."""
        model = self.model
        buffers = self._make_buffers(n_draws, watched)
        self._run(thin, True, buffers)
        n_kept = buffers.written["draws"][0]
        return Kept(
            draws=_as_draws(model, self._rules, buffers),
            sigma=model.scale * np.sqrt(buffers.noise_variance[:n_kept]),
            fitted=model.offset + model.scale * buffers.fitted[:n_kept],
        )

    def _run(self, n_iterations: int, learns_sparsity: bool, buffers: _DrawBuffers) -> None:
        learns_sparsity = bool(learns_sparsity and self.model.is_sparse)
        # numba is slow to recognise the type of a tuple that holds a generator.
        _run(self._parts.rng, self._parts[1:], n_iterations, learns_sparsity, buffers)

    def _make_buffers(self, n_draws: int, watched: np.ndarray) -> _DrawBuffers:
        # Twice the leaves that the trees have now, and the most that one more draw could have.
        leaves_now = int(self.state.trees.leaves[:, 0].sum())
        n_leaves = 2 * n_draws * leaves_now + MAX_LEAVES * self.model.n_trees if n_draws else 0
        level_words = self._rules.levels.shape[1]
        n_level_splits = n_leaves if level_words else 0
        return _DrawBuffers(
            watched=watched,
            node_count=np.empty(n_draws, np.int64),
            node=np.empty(2 * n_leaves, np.int32),
            leaf=np.empty(n_leaves),
            level_variable=np.empty(n_level_splits, np.int32),
            levels=np.empty((n_level_splits, level_words), np.uint64),
            noise_variance=np.empty(n_draws),
            fitted=np.empty((n_draws, len(watched))),
            written=np.zeros(1, _WRITTEN),
        )


@random_kernel
def _run(
    rng: np.random.Generator,
    other_parts: tuple[Any, ...],
    n_iterations: int,
    learns_sparsity: bool,
    buffers: _DrawBuffers,
) -> None:
    """Keep a draw after every `n_iterations`, for as long as the buffers have room.

    If they have room for none, run that many iterations once.
    """
    chain = by_reference(ChainParts(rng, *other_parts))
    n_draws = len(buffers.node_count)
    most_leaves = MAX_LEAVES * len(chain.state.trees.node)
    for draw in range(max(n_draws, 1)):
        if draw and buffers.written[0].leaves + most_leaves > len(buffers.leaf):
            return
        for _ in range(n_iterations):
            _iterate(chain, learns_sparsity)
        if n_draws:
            _keep_draw(chain, by_reference(buffers))


@routine
def _iterate(chain: ChainParts, learns_sparsity: bool) -> None:
    trees = chain.state.trees
    if chain.response.is_probit:
        draw_latent(chain)
    residual_total = total_of(chain.state.residual)
    for number in range(len(trees.node)):
        residual_total = update_tree(chain, one_tree(trees, number), residual_total)
    if not chain.response.is_probit:
        draw_noise(chain)
    if learns_sparsity:
        draw_sparse_prior(chain)


@routine
def _keep_draw(chain: ChainParts, buffers: _DrawBuffers) -> None:
    """Add the state to the buffers."""
    state = chain.state
    written = buffers.written[0]
    nodes_before = written.nodes
    for number in range(len(state.trees.node)):
        _write_tree(chain.grid, one_tree(state.trees, number), buffers)
    buffers.node_count[written.draws] = written.nodes - nodes_before
    buffers.noise_variance[written.draws] = state.scalars[0].noise_variance
    for number, row in enumerate(buffers.watched):
        buffers.fitted[written.draws, number] = QUANTUM * (state.target[row] - state.residual[row])
    written.draws += 1


@inline
def _write_tree(grid: Grid, tree: Tree, buffers: _DrawBuffers) -> None:
    """Add a tree's nodes to the buffers, in pre-order."""
    written = buffers.written[0]
    node = ROOT
    while True:
        buffers.node[written.nodes] = _write_node(grid, tree, node, buffers)
        written.nodes += 1
        # Go down to the left, or else up past every right child and across.
        is_leaf = tree.node[node].input == LEAF
        node = (node + 1) >> lowest_bit(node + 1) if is_leaf else 2 * node
        if node == ROOT:
            return


@inline
def _write_node(grid: Grid, tree: Tree, node: int, buffers: _DrawBuffers) -> int:
    """Write a leaf's value or a split's levels, and return the node's entry."""
    written = buffers.written[0]
    input = tree.node[node].input
    if input == LEAF:
        buffers.leaf[written.leaves] = QUANTUM * tree.node[node].value
        written.leaves += 1
        return LEAF
    if not grid.level_count[input]:
        return grid.cut_start[input] + tree.node[node].cut
    split = written.level_splits
    buffers.level_variable[split] = grid.variable[input]
    copy_rows(tree.levels[node], buffers.levels[split])
    written.level_splits += 1
    return grid.cut_start[-1] + split


def _as_draws(model: DataAndPriors, cut_rules: Rules, buffers: _DrawBuffers) -> Draws:
    """Return the draws in the buffers, with the rules of their categorical splits added."""
    written = buffers.written[0]
    draws = Draws(
        node_count=buffers.node_count[: written["draws"]],
        node=buffers.node[: written["nodes"]],
        leaf=buffers.leaf[: written["leaves"]],
        rules=cut_rules,
        offset=model.offset,
        scale=model.scale,
    )
    n_level_splits = written["level_splits"]
    if not n_level_splits:
        return draws
    level_rules = Rules(
        variable=buffers.level_variable[:n_level_splits],
        side=np.full(n_level_splits, AMONG, np.int8),
        cut=np.zeros(n_level_splits),
        levels=buffers.levels[:n_level_splits],
    )
    columns = [np.concatenate(pair) for pair in zip(cut_rules, level_rules, strict=True)]
    return with_rules(draws, Rules(*columns))
