"""The model's priors and data. A continuous response is given mean 0 and variance 1."""

import math
from typing import NamedTuple

import numpy as np

from bartsobol_engine.soft.sampler.features import Features
from bartsobol_engine.soft.trees import MAX_DEPTH

_MOST_SPLITS = 250
# Runs without noise are fitted to about this share of their spread. Any closer fit would take
# many more splits, and change no index.
_LEAST_SIGMA = 2e-3
# The regression keeps its digits while the ridge is above this, for each row.
_LEAST_RIDGE = 1e-11
_LARGEST_JUMP_SCALE = 5.0
# The prior on a depth's chance of a split counts as much as this many nodes.
_SPLIT_PRIOR_WEIGHT = 6


class Settings(NamedTuple):
    """What the user may adjust. The number of trees that split at all follows the data."""

    trees: int = 40


class Prior(NamedTuple):
    """The priors, and the tuning of the moves.

    A pair marked "beta" is the two parameters of a beta law. One marked "normal" is a mean and a
    standard deviation.
    """

    least_sigma: float  # the trees are fitted as if the noise were at least this
    most_splits: int  # in all trees together
    split_chance: np.ndarray  # (depth, 2), beta: the chance that a node splits
    work_per_iteration: int  # counted in products of two numbers

    # A gate's width is 0, or else a log-normal multiple of its feature's span.
    sharp_share: tuple[float, float] = (0.5, 2.0)  # beta: the share of gates with no width
    log_width_centre: tuple[float, float] = (0.2, 0.6)  # normal: the centre over all features
    width_spread_by_feature: float = 0.7  # of each feature's centre, round that
    width_spread_by_split: float = 0.8  # of each gate's log width, round its feature's centre

    # A jump is normal, with a log-normal scale for each split.
    log_jump_centre: tuple[float, float] = (-1.0, 1.5)  # normal: the centre of the log scales
    jump_spread_by_split: float = 1.0  # of each split's log scale, round that
    largest_jump_scale: float = _LARGEST_JUMP_SCALE
    wide_gate_gain: float = 0.3  # see `rules.jump_variance`
    # With less, gates that hardly vary over the runs would stand in for the constant.
    constant_sd: float = 2 * _LARGEST_JUMP_SCALE

    # Beta: the share of an input's gates that are on its likelier scale, of x and log x.
    likelier_scale: tuple[float, float] = (2.0, 0.2)
    sparsity: tuple[float, float] = (0.5, 1.0)  # beta: see `sampling.sparsity`

    # How often to grow, prune, replace, shift and stretch at a split. The rest draw a new width.
    move_chances: tuple[float, float, float, float, float] = (0.15, 0.25, 0.15, 0.15, 0.23)
    tries_per_visit: int = 10


class DataAndPriors(NamedTuple):
    """All that a chain starts from. The response is offset + scale * (sum of trees) + noise."""

    features: Features
    y: np.ndarray  # (row): in the model's units, or 0 and 1 for probit
    is_probit: bool
    offset: float
    scale: float
    prior: Prior
    n_trees: int


def make_model(features: Features, y: np.ndarray, is_probit: bool, n_trees: int) -> DataAndPriors:
    """Put the response (row) in the model's units, and choose priors for data of its size."""
    from scipy.special import ndtri

    if is_probit:
        offset = float(ndtri(y.mean()))
        scale = 1.0
    else:
        # On the unit interval, no sum or square can overflow.
        span = float(np.ptp(y))
        unit = (y - y.min()) / span
        offset = float(y.min() + span * unit.mean())
        scale = span * float(unit.std())
        y = (y - offset) / scale
    prior = default_prior(len(y), len(features.variable), is_probit)
    return DataAndPriors(features, y, is_probit, offset, scale, prior, n_trees)


def default_prior(n_rows: int, n_inputs: int, is_probit: bool = False) -> Prior:
    """Return the priors and the tuning for data of some size."""
    chance = (0.45 / (1.0 + np.arange(MAX_DEPTH)) ** 0.7).round(6)
    # A few binary outcomes leave so much open that chains need more moves to agree.
    least_work = 6000 if is_probit else 1500
    return Prior(
        least_sigma=max(_LEAST_SIGMA, _LARGEST_JUMP_SCALE * math.sqrt(_LEAST_RIDGE * n_rows)),
        most_splits=min(70 + n_rows // 5, _MOST_SPLITS),
        split_chance=_SPLIT_PRIOR_WEIGHT * np.column_stack([chance, 1 - chance]),
        work_per_iteration=int(950 * (least_work + 1.5 * n_rows) * (1 + n_inputs / 500)),
    )
