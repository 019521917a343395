"""What a chain holds. All trees lie end to end in pre-order, so a subtree is a slice."""

from typing import NamedTuple

import numpy as np

from bartsobol_engine.compiling.lanes import make_rows
from bartsobol_engine.sampling.interface import Response
from bartsobol_engine.soft.sampler.factor import Regression, make_regression
from bartsobol_engine.soft.sampler.features import Features
from bartsobol_engine.soft.sampler.model import DataAndPriors, Prior
from bartsobol_engine.soft.trees import MAX_DEPTH
from bartsobol_engine.terms.trees import LEAF

NODE = np.dtype(
    [
        ("feature", "i8"),  # LEAF at a leaf, whose other fields mean nothing
        ("slot", "i8"),  # of its column in the regression, and of its levels
        ("cut", "f8"),
        ("width", "f8"),
        ("log_jump_scale", "f8"),
    ]
)
# `Prior` describes those that are learnt, under the same names.
SCALARS = np.dtype(
    [
        ("n_nodes", "i8"),
        ("n_splits", "i8"),
        ("sigma", "f8"),  # the noise that the trees are fitted with
        ("concentration", "f8"),  # of the sparse prior
        ("sharp_share", "f8"),
        ("log_width_centre", "f8"),
        ("log_jump_centre", "f8"),
        ("recent_visits", "f8"),  # how many an iteration has lately made
    ]
)


class ChainState(NamedTuple):
    """All that is carried from one iteration to the next."""

    node: np.ndarray  # NODE: the first `n_nodes` are the trees
    levels: np.ndarray  # (slot, word): the levels that a categorical split sends left
    regression: Regression
    scalars: np.ndarray  # one SCALARS
    split_chance: np.ndarray  # (depth): the chance that a node splits
    feature_log_width: np.ndarray  # (feature): the centre of its gates' log widths
    split_count: np.ndarray  # (feature): the number of splits on it
    fitted: np.ndarray  # (padded row): the sum of the trees, when coefficients were last drawn


class Walk(NamedTuple):
    """Where a walk in pre-order stands. Entry d is for the node at depth d on the way down."""

    reach: np.ndarray  # (depth, padded row): the weight of each row that gets there
    right: np.ndarray  # (depth, padded row): the part of that which goes on to the right
    path: np.ndarray  # (depth): the node's place in the trees
    went_right: np.ndarray  # (depth)


class Tallies(NamedTuple):
    """Scratch for sums over the nodes. Whoever uses one leaves it at zero."""

    smooth_gates: np.ndarray  # (feature)
    log_widths: np.ndarray  # (feature): summed over those gates
    splits_by_depth: np.ndarray
    leaves_by_depth: np.ndarray
    splits_by_input: np.ndarray


class ChainParts(NamedTuple):
    """A chain as compiled code sees it: its generator, data, priors, state and scratch."""

    rng: np.random.Generator
    features: Features
    response: Response
    prior: Prior
    state: ChainState
    walk: Walk
    tallies: Tallies
    proposed: np.ndarray  # NODE: the subtree on trial


def first_parts(model: DataAndPriors, rng: np.random.Generator) -> ChainParts:
    """Return a chain in which every tree is a single leaf."""
    state = _first_state(model)
    return ChainParts(
        rng=rng,
        features=model.features,
        response=Response(model.y, model.offset, model.is_probit),
        prior=model.prior,
        state=state,
        walk=_make_walk(len(model.y), len(state.fitted)),
        tallies=_make_tallies(model.features),
        proposed=state.node.copy(),
    )


def _first_state(model: DataAndPriors) -> ChainState:
    prior = model.prior
    n_features, n_padded_rows = model.features.values.shape
    node = np.zeros(model.n_trees + 2 * prior.most_splits + 2, NODE)
    node["feature"] = LEAF
    # Probit's target is its latent values, which the first visit draws.
    target = np.zeros(len(model.y)) if model.is_probit else model.y
    regression = make_regression(target, prior.most_splits, prior.constant_sd)
    return ChainState(
        node=node,
        levels=np.zeros((len(regression.column), model.features.level_words), np.uint64),
        regression=regression,
        scalars=_first_scalars(model),
        # Small trees come first, until the chain learns sparsity: they find the plain structure.
        split_chance=np.append(0.5 / (1.0 + np.arange(MAX_DEPTH)) ** 2, 0.0),
        feature_log_width=np.full(n_features, prior.log_width_centre[0]),
        split_count=np.zeros(n_features, np.int64),
        fitted=np.zeros(n_padded_rows),
    )


def _first_scalars(model: DataAndPriors) -> np.ndarray:
    scalars = np.zeros(1, SCALARS)
    scalars["n_nodes"] = model.n_trees
    scalars["sigma"] = 1.0
    scalars["concentration"] = len(model.features.variable)
    scalars["sharp_share"] = 0.1
    scalars["log_width_centre"] = model.prior.log_width_centre[0]
    scalars["log_jump_centre"] = model.prior.log_jump_centre[0]
    scalars["recent_visits"] = 30
    return scalars


def _make_walk(n_rows: int, n_padded_rows: int) -> Walk:
    reach = make_rows(MAX_DEPTH + 1, n_padded_rows, fill=0)
    # Every row reaches a root whole. The padding has no weight, so it is 0 in every column.
    reach[0, :n_rows] = 1
    return Walk(
        reach=reach,
        right=make_rows(MAX_DEPTH + 1, n_padded_rows, fill=0),
        path=np.zeros(MAX_DEPTH + 2, np.int64),
        went_right=np.zeros(MAX_DEPTH + 2, bool),
    )


def _make_tallies(features: Features) -> Tallies:
    return Tallies(
        smooth_gates=np.zeros(len(features.values), np.int64),
        log_widths=np.zeros(len(features.values)),
        splits_by_depth=np.zeros(MAX_DEPTH + 1, np.int64),
        leaves_by_depth=np.zeros(MAX_DEPTH + 1, np.int64),
        splits_by_input=np.zeros(len(features.variable), np.int64),
    )
