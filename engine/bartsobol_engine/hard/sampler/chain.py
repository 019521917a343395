"""Run one chain, and write its draws out in the tree model's form."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bartsobol_engine.compiling.compiler import inline, lowest_bit, random_kernel, routine
from bartsobol_engine.hard.sampler.forest import (
    MAX_LEAVES,
    ROOT,
    State,
    Tree,
    first_state,
    one_tree,
)
from bartsobol_engine.hard.sampler.grid import Grid, make_grid
from bartsobol_engine.hard.sampler.model import (
    QUANTUM,
    Model,
    Prior,
    Settings,
    hold_out,
    make_model,
)
from bartsobol_engine.hard.sampler.moves import Context, Proposal, make_proposal, update_tree
from bartsobol_engine.hard.sampler.parameters import draw_latent, draw_noise, draw_sparse_prior
from bartsobol_engine.hard.sampler.rows import copy_rows, total_of
from bartsobol_engine.sampling.interface import Cost, Kept
from bartsobol_engine.terms.trees import AMONG, LEAF, Draws, Rules, with_rules


class _Output(NamedTuple):
    node_count: np.ndarray
    node: np.ndarray  # a cut's rule, or a later number for each categorical split
    leaf: np.ndarray
    level_input: np.ndarray
    levels: np.ndarray
    variance: np.ndarray
    fitted: np.ndarray
    used: np.ndarray  # how many draws, nodes, leaves and categorical splits are written


class _Task(NamedTuple):
    y: np.ndarray
    offset: float
    is_probit: bool
    learns_sparsity: bool
    steps: int  # iterations in all, or for each draw
    watched: np.ndarray


class ClassicSampler(NamedTuple):
    """The `Sampler` of hard trees."""

    model: Model
    rules: Rules

    @property
    def iterations_per_call(self) -> int:
        return max(200_000_000 // (self.model.n_trees * (len(self.model.y) + 500)), 1)

    def start(self, rng: np.random.Generator) -> "Chain":
        return Chain(self.model, self.rules, rng)

    def without(self, rows: np.ndarray) -> tuple["ClassicSampler", np.ndarray]:
        model, points = hold_out(self.model, self.rules, rows)
        return ClassicSampler(model, self.rules), points


def cost(n_trees: int, n_rows: int, n_inputs: int) -> Cost:
    return Cost(n_trees * (n_rows + 10_000), 1.2e-9 * n_trees * (n_rows + 600), 25 * n_trees)


def make_sampler(
    columns: Sequence[np.ndarray],
    level_counts: np.ndarray,
    y: np.ndarray,
    is_probit: bool,
    settings: Settings,
) -> ClassicSampler:
    grid, rules = make_grid(columns, level_counts, settings.cuts, settings.grid)
    return ClassicSampler(make_model(grid, y, is_probit, settings), rules)


class Chain:
    """The `Chain` of hard trees."""

    def __init__(self, model: Model, rules: Rules, rng: np.random.Generator) -> None:
        self._model, self._rules, self._rng = model, rules, rng
        self._words = rules.levels.shape[1]
        self.state = first_state(model, self._words)
        self._proposal = make_proposal(len(model.y), self._words)

    def advance(self, iterations: int, learns_sparsity: bool = True) -> None:
        """Run iterations and keep nothing."""
        self._run(iterations, learns_sparsity, np.empty(0, np.int64), self._output(0, 0))

    def sample(self, n_draws: int, thin: int, watched: np.ndarray) -> Kept:
        """Keep every `thin`-th iteration. Fewer draws come back if the trees outgrow their room."""
        out, model = self._output(n_draws, len(watched)), self._model
        self._run(thin, True, watched, out)
        draws, nodes, leaves, splits = out.used
        trees = out.node_count[:draws], out.node[:nodes], out.leaf[:leaves]
        kept = Draws(*trees, self._rules, model.offset, model.scale)
        if splits:
            sides = np.full(splits, AMONG, np.int8)
            among = Rules(out.level_input[:splits], sides, np.zeros(splits), out.levels[:splits])
            kept = with_rules(
                kept, Rules(*map(np.concatenate, zip(self._rules, among, strict=True)))
            )
        sigma = model.scale * np.sqrt(out.variance[:draws])
        return Kept(kept, sigma, model.offset + model.scale * out.fitted[:draws])

    def _run(self, steps: int, learns_sparsity: bool, watched: np.ndarray, out: _Output) -> None:
        model = self._model
        learns = model.is_sparse and learns_sparsity
        task = _Task(model.y, model.offset, model.is_probit, learns, steps, watched)
        _run(self._rng, model.grid, model.prior, self.state, self._proposal, task, out)

    def _output(self, n_draws: int, n_watched: int) -> _Output:
        # Twice the leaves that the trees have now, and the most that one more draw could have.
        leaves = int(self.state.trees.leaves[:, 0].sum())
        room = 2 * n_draws * leaves + MAX_LEAVES * self._model.n_trees if n_draws else 0
        splits = room * (self._words > 0)
        return _Output(
            node_count=np.empty(n_draws, np.int64),
            node=np.empty(2 * room, np.int32),
            leaf=np.empty(room),
            level_input=np.empty(splits, np.int32),
            levels=np.empty((splits, self._words), np.uint64),
            variance=np.empty(n_draws),
            fitted=np.empty((n_draws, n_watched)),
            used=np.zeros(4, np.int64),
        )


@random_kernel
def _run(
    rng: np.random.Generator,
    grid: Grid,
    prior: Prior,
    state: State,
    proposal: Proposal,
    task: _Task,
    out: _Output,
) -> None:
    """Iterate, and keep a draw after each `task.steps` for as long as `out` has room."""
    context = Context(rng, grid, prior, state, proposal)
    most_leaves = MAX_LEAVES * len(context.state.trees.node)
    for _ in range(max(len(out.node_count), 1)):
        if out.used[0] and out.used[2] + most_leaves > len(out.leaf):
            return
        for _ in range(task.steps):
            _iterate(context, task)
        if len(out.node_count):
            _keep_draw(context.grid, context.state, task.watched, out)


@routine
def _iterate(context: Context, task: _Task) -> None:
    rng, state = context.rng, context.state
    if task.is_probit:
        draw_latent(rng, task.y, task.offset, state)
    total = total_of(state.residual)
    for number in range(len(state.trees.node)):
        total = update_tree(context, one_tree(state.trees, number), total)
    if not task.is_probit:
        draw_noise(rng, context.prior, state)
    if task.learns_sparsity:
        draw_sparse_prior(rng, context.prior, state)


@routine
def _keep_draw(grid: Grid, state: State, watched: np.ndarray, out: _Output) -> None:
    draw, nodes_before = out.used[0], out.used[1]
    for number in range(len(state.trees.node)):
        _write_tree(grid, one_tree(state.trees, number), out)
    out.node_count[draw] = out.used[1] - nodes_before
    out.variance[draw] = state.parameters[0].variance
    for at, row in enumerate(watched):
        out.fitted[draw, at] = QUANTUM * (state.target[row] - state.residual[row])
    out.used[0] += 1


@inline
def _write_tree(grid: Grid, tree: Tree, out: _Output) -> None:
    at = ROOT
    while True:
        out.node[out.used[1]] = _write_node(grid, tree, at, out)
        out.used[1] += 1
        # Go down to the left, or else up past every right child and across.
        at = 2 * at if tree.node[at].input != LEAF else (at + 1) >> lowest_bit(at + 1)
        if at == ROOT:
            return


@inline
def _write_node(grid: Grid, tree: Tree, at: int, out: _Output) -> int:
    """Write a leaf's value or a split's levels, and return the node's entry."""
    node = tree.node[at]
    if node.input == LEAF:
        out.leaf[out.used[2]] = QUANTUM * node.value
        out.used[2] += 1
        return LEAF
    if not grid.level_count[node.input]:
        return grid.cut_start[node.input] + node.cut
    split = out.used[3]
    out.level_input[split] = grid.variable[node.input]
    copy_rows(tree.levels[at], out.levels[split])
    out.used[3] += 1
    return grid.cut_start[-1] + split
