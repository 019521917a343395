"""What a split may look at: each input that varies, and the logarithm of each positive one."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bartsobol_engine.compiling.lanes import padded
from bartsobol_engine.terms.trees import level_words

# The prior of a feature's cuts is uniform within each of this many equally likely cells.
CELLS = 32
# Cuts may lie this far beyond the data, as a share of its range, where a gate still bends it.
_MARGIN = 0.1
# Over a smaller ratio than this, the logarithm is nearly a line.
_LEAST_RATIO = 3.0
# A gate on log x is followed this far below the cuts' range, as a share of the data's. Any further,
# and the least tail of a law near 0 would carry most of the variance.
_FLOOR_MARGIN = 0.15


class Features(NamedTuple):
    """Input i has the features first[i]:first[i + 1]. A second one is its logarithm.

    The sampler numbers only the inputs that vary.
    """

    values: np.ndarray  # (feature, padded row): a number, or a level's number
    knots: np.ndarray  # (feature, CELLS + 1): the ends of the cells
    lowest: np.ndarray  # (feature): the least value
    span: np.ndarray  # (feature): the greatest value less the least
    level_count: np.ndarray  # (feature): 0 for a numeric one
    input: np.ndarray  # (feature): the input that it comes from
    first: np.ndarray  # (input + 1)
    variable: np.ndarray  # (input): its number among all inputs, with those that do not vary
    likelier: np.ndarray  # (input): the feature on which its values are less skewed
    level_words: int  # as the store has them, which counts inputs of one level too


def make_features(columns: Sequence[np.ndarray], level_counts: np.ndarray) -> Features:
    """Take each input's values (row), and its number of levels, which is 0 if it is numeric."""
    varying = [number for number, column in enumerate(columns) if column.min() < column.max()]
    has_log = [not level_counts[number] and _spans_a_ratio(columns[number]) for number in varying]
    feature_count = np.where(has_log, 2, 1)
    first = np.append(0, np.cumsum(feature_count))
    input_of_feature = np.repeat(np.arange(len(varying)), feature_count)

    n_rows = len(columns[0])
    padded_values = np.zeros((first[-1], padded(n_rows)))
    values = padded_values[:, :n_rows]
    for input, variable in enumerate(varying):
        values[first[input]] = columns[variable]
        if has_log[input]:
            values[first[input] + 1] = np.log(columns[variable])

    return Features(
        values=padded_values,
        knots=np.array([_knots(feature) for feature in values]),
        lowest=values.min(axis=1),
        span=np.ptp(values, axis=1),
        level_count=level_counts[varying].astype(np.int64)[input_of_feature],
        input=input_of_feature,
        first=first,
        variable=np.array(varying),
        likelier=_less_skewed(values, first),
        level_words=level_words(level_counts),
    )


def hold_out(features: Features, n_rows: int, rows: np.ndarray) -> tuple[Features, np.ndarray]:
    """Return the features without some rows, and those rows as points (row, input)."""
    points = np.zeros((len(rows), features.variable.max() + 1))
    points[:, features.variable] = features.values[np.ix_(features.first[:-1], rows)].T
    kept = np.delete(np.arange(n_rows), rows)
    # The padding repeats some rows. No weight reaches it.
    values = features.values.take(np.resize(kept, padded(len(kept))), axis=1)
    return features._replace(values=values), points


def floors(features: Features) -> np.ndarray:
    """Return, by feature, the x below which log x is held. For other features it means nothing."""
    logs = np.clip(features.knots[:, 0] - _FLOOR_MARGIN * features.span, -740, 700)
    return np.array([math.exp(log) for log in logs])


def _spans_a_ratio(values: np.ndarray) -> bool:
    return bool(0 < values.min() < values.max() / _LEAST_RATIO)


def _less_skewed(values: np.ndarray, first: np.ndarray) -> np.ndarray:
    """Take values (feature, row). Return each input's less skewed feature, and x in a tie."""
    skew = np.array([_skew(feature) for feature in values]).round(3)
    plain = first[:-1]
    last = first[1:] - 1
    return np.where(skew[last] < skew[plain], last, plain)


def _skew(values: np.ndarray) -> float:
    """Return how far the mean is from the middle of the range, as a share of it."""
    return float(abs(np.mean((values - values.min()) / np.ptp(values)) - 0.5))


def _knots(values: np.ndarray) -> np.ndarray:
    """Return the ends of the cells, (CELLS + 1), for one feature's values."""
    distinct = np.unique(values)
    margin = _MARGIN * (distinct[-1] - distinct[0])
    points = np.concatenate([distinct[:1] - margin, distinct, distinct[-1:] + margin])
    # Cuts are spread half evenly and half as the values lie, so that a stray value hides nothing.
    by_rank = np.concatenate([[0], np.linspace(0, 1, len(distinct)), [1]])
    by_length = (points - points[0]) / (points[-1] - points[0])
    return np.interp(np.linspace(0, 1, CELLS + 1), (by_rank + by_length) / 2, points)
