"""The state of a chain. All trees lie end to end in pre-order, so a subtree is a slice."""

from typing import Any, NamedTuple

import numpy as np

from bartsobol_engine.compiling.compiler import inline, routine
from bartsobol_engine.compiling.lanes import make_rows
from bartsobol_engine.soft.sampler.factor import Regression, make_regression
from bartsobol_engine.soft.sampler.features import Features
from bartsobol_engine.soft.sampler.model import Model
from bartsobol_engine.soft.trees import MAX_DEPTH, open_gate
from bartsobol_engine.terms.trees import LEAF, has_level

NODE = np.dtype(
    [
        ("feature", "i8"),  # LEAF at a leaf
        ("slot", "i8"),  # of its column in the regression, and of its levels
        ("cut", "f8"),
        ("width", "f8"),
        ("log_jump", "f8"),  # the scale of the difference between its children
    ]
)
PARAMETERS = np.dtype(
    [
        ("n_nodes", "i8"),
        ("n_splits", "i8"),
        ("sigma", "f8"),
        ("concentration", "f8"),
        ("sharp", "f8"),
        ("log_width", "f8"),
        ("log_jump", "f8"),
        ("visits", "f8"),  # how many an iteration's work has lately paid for
    ]
)


class State(NamedTuple):
    """All that changes from one iteration to the next."""

    node: np.ndarray  # NODE
    levels: np.ndarray  # (slot, word): the levels that a categorical split sends left
    regression: Regression
    parameters: np.ndarray  # one PARAMETERS
    splits: np.ndarray  # by depth: the chance that a node splits
    log_width: np.ndarray  # by feature: the centre of its gates' widths
    uses: np.ndarray  # by feature: the number of splits on it
    fitted: np.ndarray


class Walk(NamedTuple):
    """Where a walk in pre-order stands. Row d is for the node at depth d on the way down."""

    reach: np.ndarray  # (depth, row): the weight of each row that gets there
    right: np.ndarray  # (depth, row): the part of that which goes on to the right
    path: np.ndarray  # the node
    went_right: np.ndarray


def first_state(model: Model) -> State:
    """Start with every tree a single leaf."""
    prior, features = model.prior, model.features
    node = np.zeros(model.n_trees + 2 * prior.most_splits + 2, NODE)
    node["feature"] = LEAF
    regression = make_regression(model.y * (not model.is_probit), prior.most_splits, prior.constant)
    levels = np.zeros((len(regression.column), features.level_words), np.uint64)
    first = model.n_trees, 0, 1.0, len(features.variable), 0.1, prior.width[0], prior.jump[0], 30
    return State(
        node=node,
        levels=levels,
        regression=regression,
        parameters=np.array([first], PARAMETERS),
        # Small trees come first, until the chain learns sparsity: they find the plain structure.
        splits=np.append(0.5 / (1.0 + np.arange(MAX_DEPTH)) ** 2, 0.0),
        log_width=np.full(len(features.span), prior.width[0]),
        uses=np.zeros(len(features.span), np.int64),
        fitted=np.zeros(features.values.shape[1]),
    )


def make_walk(n_rows: int, length: int) -> Walk:
    reach, right = (make_rows(MAX_DEPTH + 1, length, fill=0) for _ in range(2))
    reach[0, :n_rows] = 1
    return Walk(reach, right, np.zeros(MAX_DEPTH + 2, np.int64), np.zeros(MAX_DEPTH + 2, bool))


@inline
def subtree_size(node: np.ndarray, root: int) -> int:
    at, waiting = root, 1
    while waiting:
        waiting += -1 if node[at].feature == LEAF else 1
        at += 1
    return at - root


@inline
def next_depth(went_right: np.ndarray, depth: int, top: int, is_leaf: bool) -> int:
    """Step to the next node in pre-order, and return its depth. After a whole tree it is `top`."""
    if not is_leaf:
        went_right[depth] = False
        return depth + 1
    while depth > top and went_right[depth - 1]:
        depth -= 1
    if depth > top:
        went_right[depth - 1] = True
    return depth


@routine
def descend(features: Features, state: State, walk: Walk, target: int) -> int:
    """Find the weight of each row at a node, and return the node's depth."""
    depth = 0
    for at in range(target):
        walk.path[depth] = at
        depth = next_depth(walk.went_right, depth, 0, state.node[at].feature == LEAF)
    for above in range(depth):
        part_rows(features, state.levels, state.node[walk.path[above]], walk, above)
        follow(walk, above)
    return depth


@inline
def part_rows(features: Features, levels: np.ndarray, split: Any, walk: Walk, depth: int) -> None:
    values, right, reach = features.values[split.feature], walk.right[depth], walk.reach[depth]
    if features.level_count[split.feature]:
        for row in range(len(right)):
            right[row] = not has_level(levels, split.slot, int(values[row]))
    else:
        open_gate(values, split.cut, split.width, -np.inf, right)
    for row in range(len(right)):
        right[row] *= reach[row]


@inline
def follow(walk: Walk, depth: int) -> None:
    """Find the weights at the child that the walk has gone to."""
    reach, right, child = walk.reach[depth], walk.right[depth], walk.reach[depth + 1]
    whole, sign = (0.0, 1.0) if walk.went_right[depth] else (1.0, -1.0)
    for row in range(len(child)):
        child[row] = whole * reach[row] + sign * right[row]


@routine
def write_columns(
    features: Features, state: State, walk: Walk, subtree: np.ndarray, top: int
) -> None:
    """Give each split its column: half the weight that it sends right, less half that sent left."""
    depth = top
    for split in subtree:
        if split.feature != LEAF:
            if depth > top:
                follow(walk, depth - 1)
            part_rows(features, state.levels, split, walk, depth)
            column, right, reach = (
                state.regression.column[split.slot],
                walk.right[depth],
                walk.reach[depth],
            )
            for row in range(len(column)):
                column[row] = right[row] - 0.5 * reach[row]
        depth = next_depth(walk.went_right, depth, top, split.feature == LEAF)
