"""The points at which an effect is given."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bartsobol_engine.laws import Categorical, Discrete, Law, NumericLaw, Uniform

_NO_FACTOR = -1


class Axis(NamedTuple):
    """An input, the points at which it is fixed, and the probability that each stands for."""

    variable: int
    points: np.ndarray  # increasing; for a categorical input, the number of every level
    weights: np.ndarray
    low: np.ndarray  # the ends of the cell round each point
    high: np.ndarray


def make_axis(variable: int, law: Law, cuts: np.ndarray | None, most: int) -> Axis:
    """Take a point in each cell between the cuts, or else `most` evenly spaced quantiles."""
    if isinstance(law, Categorical):
        return isolated_points(variable, np.arange(len(law.weights)), law.weights)
    if isinstance(law, Discrete) and len(law.values) <= most:
        return isolated_points(variable, law.values, law.weights)
    if cuts is None:
        return _at_quantiles(variable, law, most)
    return _between_cuts(variable, law, cuts)


def _at_quantiles(variable: int, law: NumericLaw, count: int) -> Axis:
    quantiles = law.quantile((np.arange(count) + 0.5) / count)
    points, repeats = np.unique(quantiles, return_counts=True)
    edges = law.quantile(np.append(0, np.cumsum(repeats)) / count)
    return Axis(variable, points, repeats / count, edges[:-1], edges[1:])


def _between_cuts(variable: int, law: NumericLaw, cuts: np.ndarray) -> Axis:
    """Take the median of each cell that has any probability."""
    reached = np.concatenate([[0.0], law.mass_left(cuts, np.zeros(len(cuts), bool)), [1.0]])
    cells = np.flatnonzero(np.diff(reached) > 0)
    lowest = np.append(-np.inf, np.nextafter(cuts, np.inf))
    highest = np.append(cuts, np.inf)
    medians = law.quantile((reached[cells] + reached[cells + 1]) / 2)
    points = medians.clip(lowest[cells], highest[cells])
    support = law.quantile(np.array([0.0, 1.0]))
    edges = np.concatenate([[-np.inf], cuts, [np.inf]]).clip(*support)
    return Axis(variable, points, np.diff(reached)[cells], edges[cells], edges[cells + 1])


def fixed_factors(axes: Sequence[Axis]) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
    """Return the factors and the points of exactly two axes, given up to two.

    An axis that is missing is on no factor, and has one point.
    """
    factors = np.full(2, _NO_FACTOR)
    points = [np.zeros(1), np.zeros(1)]
    for at, axis in enumerate(axes):
        factors[at] = axis.variable
        points[at] = np.array(axis.points, np.float64)
    return factors, tuple(points)


def spans_decades(quantiles: np.ndarray) -> bool:
    """Say of the 2nd, 50th and 98th centiles whether the 50th is central only in logarithms."""
    low, middle, high = quantiles
    if not 0 < 8 * low <= high < np.inf:
        return False
    if not (middle - low) / (high - low) < 0.27:
        return False
    return bool(0.3 < np.log(middle / low) / np.log(high / low) < 0.66)


def over_decades(variable: int, law: Uniform, least: float, count: int) -> Axis:
    """Give a uniform law cells that are even in log x, from the least of the runs up."""
    edges = np.geomspace(max(law.low, least), law.high, count + 1)
    points = np.sqrt(edges[:-1] * edges[1:])
    edges[0] = law.low
    return Axis(variable, points, np.diff(edges) / (law.high - law.low), edges[:-1], edges[1:])


def isolated_points(variable: int, points: np.ndarray, weights: np.ndarray) -> Axis:
    """Make an axis whose cells are the points themselves."""
    return Axis(variable, points, weights / weights.sum(), points, points)
