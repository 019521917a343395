"""What a split may look at: each input that varies, and the logarithm of each positive one."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bartsobol_engine.compiling.lanes import padded
from bartsobol_engine.terms.trees import level_words

CELLS = 32
# Cuts may lie this far beyond the data, as a share of its range, where a gate still bends it.
_MARGIN = 0.1
# Over a smaller ratio than this, the logarithm is nearly a line.
_LEAST_RATIO = 3.0
# A gate on log x is followed this far below the cuts' range, as a share of the data's. Any further,
# and the least tail of a law near 0 would carry most of the variance.
_REACH = 0.15


class Features(NamedTuple):
    """Input i has the features first[i]:first[i + 1]. A second one is its logarithm."""

    values: np.ndarray  # (feature, padded row): a number, or a level's number
    knots: np.ndarray  # (feature, CELLS + 1): a cut is as likely in each cell between them
    lowest: np.ndarray
    span: np.ndarray
    level_count: np.ndarray  # 0 for a numeric feature
    input: np.ndarray  # among those that vary
    first: np.ndarray
    variable: np.ndarray  # by input: its number among all inputs
    likelier: np.ndarray  # by input: the feature on which its values are less skewed
    level_words: int  # as the store has them, which counts inputs of one level too


def make_features(columns: Sequence[np.ndarray], level_counts: np.ndarray) -> Features:
    varying = [at for at, values in enumerate(columns) if values.min() < values.max()]
    counts = [1 + (not level_counts[at] and _spans_a_ratio(columns[at])) for at in varying]
    first, n_rows = np.append(0, np.cumsum(counts)), len(columns[0])
    values = np.zeros((first[-1], padded(n_rows)))
    for at, feature, count in zip(varying, first, counts, strict=False):
        values[feature, :n_rows] = columns[at]
        if count > 1:
            values[feature + 1, :n_rows] = np.log(columns[at])
    input = np.repeat(np.arange(len(varying)), counts)
    knots = np.array([_knots(row[:n_rows]) for row in values])
    levels = level_counts[varying].astype(np.int64)[input]
    lowest, span = values[:, :n_rows].min(axis=1), np.ptp(values[:, :n_rows], axis=1)
    skew = np.array([_skew(row[:n_rows]) for row in values]).round(3)
    likelier = np.where(skew[first[1:] - 1] < skew[first[:-1]], first[1:] - 1, first[:-1])
    words = level_words(level_counts)
    return Features(
        values, knots, lowest, span, levels, input, first, np.array(varying), likelier, words
    )


def hold_out(features: Features, n_rows: int, rows: np.ndarray) -> tuple[Features, np.ndarray]:
    """Return the features without some rows, and those rows as points (row, input)."""
    points = np.zeros((len(rows), features.variable.max() + 1))
    points[:, features.variable] = features.values[np.ix_(features.first[:-1], rows)].T
    kept = np.delete(np.arange(n_rows), rows)
    values = features.values.take(np.resize(kept, padded(len(kept))), axis=1)
    return features._replace(values=values), points


def floors(features: Features) -> np.ndarray:
    """Return the x below which each logarithm is held. Other features' entries mean nothing."""
    logs = np.clip(features.knots[:, 0] - _REACH * features.span, -740, 700)
    return np.array([math.exp(each) for each in logs])


def _spans_a_ratio(values: np.ndarray) -> bool:
    return bool(0 < values.min() < values.max() / _LEAST_RATIO)


def _skew(values: np.ndarray) -> float:
    """Return how far the mean is from the middle of the range, as a share of it."""
    return float(abs(np.mean((values - values.min()) / np.ptp(values)) - 0.5))


def _knots(values: np.ndarray) -> np.ndarray:
    """Spread cuts half evenly and half as the values lie, so that a stray value hides nothing."""
    distinct = np.unique(values)
    margin = _MARGIN * (distinct[-1] - distinct[0])
    points = np.concatenate([distinct[:1] - margin, distinct, distinct[-1:] + margin])
    by_rank = np.concatenate([[0], np.linspace(0, 1, len(distinct)), [1]])
    by_length = (points - points[0]) / (points[-1] - points[0])
    return np.interp(np.linspace(0, 1, CELLS + 1), (by_rank + by_length) / 2, points)
