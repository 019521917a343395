"""The sides of boxes: the values of one factor that reach a node, and their covariances."""

from typing import NamedTuple

import numpy as np

from bartsobol_engine.compiling.compiler import by_type_of, inline
from bartsobol_engine.terms.levels import add_weights, count_words
from bartsobol_engine.terms.measure import Measure

SIDE = np.dtype(
    [
        ("low", "f8"),  # the probability left of each end, for a numeric factor
        ("high", "f8"),
        ("mass", "f8"),  # its mean, the p of docs/method.md
        ("low_rule", "u4"),  # the rules at the two ends; one past the last rule at an open end
        ("high_rule", "u4"),
        ("factor", "u4"),
        ("is_categorical", "?"),
    ],
    align=True,
)

# Side 0 is the whole of any factor. A split's two sides follow as an even and an odd number.
WHOLE = 0
FIRST_SIDE = 2


class Sides(NamedTuple):
    """The sides of one draw."""

    side: np.ndarray  # SIDE
    levels: np.ndarray  # (side, word): the levels of a categorical side


class Covariances(NamedTuple):
    """Stands for a `Measure` where sides are not indicators, and so were integrated beforehand."""

    table: np.ndarray  # (side, the place of another on the same factor)
    place: np.ndarray  # by side: its number among the sides on its factor


def make_sides(measure: Measure, max_splits: int) -> Sides:
    """Make room for the sides of a draw of hard trees."""
    side = np.zeros(FIRST_SIDE + 2 * max_splits, SIDE)
    side[WHOLE] = (0.0, 1.0, 1.0, len(measure.rule), len(measure.rule), 0, False)
    levels = np.zeros((len(side), measure.levels.shape[1]), np.uint64)
    levels[WHOLE] = np.iinfo(np.uint64).max
    return Sides(side, levels)


@inline
def divide_side(sides: Sides, measure: Measure, parent: int, rule: int, left: int) -> None:
    """Write the two parts of side `parent` to sides `left` and `left + 1`."""
    split = measure.rule[rule]
    whole = sides.side[parent]
    lower = sides.side[left]
    upper = sides.side[left + 1]
    lower.factor = upper.factor = split.factor
    lower.is_categorical = upper.is_categorical = split.is_categorical
    if split.is_categorical:
        _divide_levels(sides, measure, parent, rule, left)
        return
    # A cut beyond the parent's ends leaves one part empty, and the other as it was.
    cut = min(max(split.mass, whole.low), whole.high)
    lower.low = whole.low
    lower.high = cut
    lower.mass = cut - whole.low
    upper.low = cut
    upper.high = whole.high
    upper.mass = whole.high - cut
    lower.low_rule = whole.low_rule
    lower.high_rule = rule if split.mass < whole.high else whole.high_rule
    upper.low_rule = rule if split.mass > whole.low else whole.low_rule
    upper.high_rule = whole.high_rule


@inline
def _divide_levels(sides: Sides, measure: Measure, parent: int, rule: int, left: int) -> None:
    factor = measure.rule[rule].factor
    in_left = 0.0
    in_right = 0.0
    for word in range(count_words(measure, factor)):
        sides.levels[left, word] = sides.levels[parent, word] & measure.levels[rule, word]
        sides.levels[left + 1, word] = sides.levels[parent, word] & ~measure.levels[rule, word]
        in_left = add_weights(in_left, measure, factor, word, sides.levels[left, word])
        in_right = add_weights(in_right, measure, factor, word, sides.levels[left + 1, word])
    sides.side[left].mass = in_left
    sides.side[left + 1].mass = in_right


def _looked_up(sides: Sides, measure: Covariances, one: int, other: int) -> float:
    return float(measure.table[one, measure.place[other]])


@by_type_of("measure", {Covariances: _looked_up})
def side_covariance(sides: Sides, measure: Measure, one: int, other: int) -> float:
    """Return the covariance of two sides on the same factor."""
    side = sides.side[one]
    other_side = sides.side[other]
    if side.is_categorical:
        return _level_covariance(measure, side.factor, sides.levels[one], sides.levels[other])
    overlap = max(min(side.high, other_side.high) - max(side.low, other_side.low), 0.0)
    return overlap - side.mass * other_side.mass


@inline
def _level_covariance(measure: Measure, factor: int, one: np.ndarray, other: np.ndarray) -> float:
    # As a determinant it is exactly zero for a side that holds all the weight.
    both = neither = only_one = only_other = 0.0
    for word in range(count_words(measure, factor)):
        in_one = one[word]
        in_other = other[word]
        both = add_weights(both, measure, factor, word, in_one & in_other)
        neither = add_weights(neither, measure, factor, word, ~in_one & ~in_other)
        only_one = add_weights(only_one, measure, factor, word, in_one & ~in_other)
        only_other = add_weights(only_other, measure, factor, word, in_other & ~in_one)
    return both * neither - only_one * only_other
