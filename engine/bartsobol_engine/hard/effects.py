"""E[f | one or two inputs] for every draw, exactly, at chosen points.

A leaf adds its value, times the probability of its sides on the other inputs, to the points inside
its sides on these.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bartsobol_engine.axes import Axis, fixed_factors
from bartsobol_engine.compiling.compiler import inline, kernel
from bartsobol_engine.laws import JointLaw
from bartsobol_engine.terms.measure import Measure, make_measure
from bartsobol_engine.terms.recoding import on_factors
from bartsobol_engine.terms.sides import FIRST_SIDE, WHOLE, Sides, divide_side, make_sides
from bartsobol_engine.terms.trees import BELOW, LEAF, Draws, has_level

# A node on the path to the one being read.
_STEP = np.dtype(
    [
        ("weight", "f8"),  # the probability of its sides on the factors that are not fixed
        ("side", "i8"),  # the side that leads to it
        ("first", "i8"),  # its sides on the two fixed factors
        ("second", "i8"),
    ]
)


class _Sums(NamedTuple):
    """The parts of a conditional mean. A leaf goes into the smallest that can hold it."""

    constant: np.ndarray  # (draw,)
    first: np.ndarray  # (draw, point of the first axis)
    second: np.ndarray  # (draw, point of the second axis)
    both: np.ndarray  # (draw, point, point)


def thresholds(draws: Draws, variable: int) -> np.ndarray:
    """Return the largest value that each of an input's rules sends left."""
    rules = draws.rules.take(draws.rules.variable == variable)
    return np.where(rules.side == BELOW, np.nextafter(rules.cut, -np.inf), rules.cut)


def conditional_mean(draws: Draws, joint: JointLaw, axes: Sequence[Axis]) -> np.ndarray:
    """Return (draw, *points) for no, one or two inputs, without the draws' offset."""
    draws = on_factors(draws, joint)
    measure = _counting_points(make_measure(draws.rules, joint), draws, axes)
    fixed, points = fixed_factors(axes)
    n_first, n_second = map(len, points)
    sums = _Sums(
        constant=np.zeros(draws.n_draws),
        first=np.zeros((draws.n_draws, n_first)),
        second=np.zeros((draws.n_draws, n_second)),
        both=np.zeros((draws.n_draws, n_first, n_second)),
    )
    max_splits = int(draws.node_count.max(initial=0)) // 2
    path = np.zeros(max_splits + 1, _STEP)
    _add_leaves(draws, measure, make_sides(measure, max_splits), path, fixed, sums)
    total = sums.both + sums.first[:, :, None] + (sums.second + sums.constant[:, None])[:, None, :]
    return draws.scale * total.reshape(total.shape[: 1 + len(axes)])


def _counting_points(measure: Measure, draws: Draws, axes: Sequence[Axis]) -> Measure:
    """For the fixed inputs, let a rule's mass be the share of the points that it sends left."""
    for axis in axes:
        n_left = np.searchsorted(axis.points, thresholds(draws, axis.variable), side="right")
        measure.rule["mass"][draws.rules.variable == axis.variable] = n_left / len(axis.points)
    return measure


@kernel
def _add_leaves(
    draws: Draws, measure: Measure, sides: Sides, path: np.ndarray, fixed: np.ndarray, sums: _Sums
) -> None:
    """Walk every tree, and add its leaves to `sums`. `path` has a step for each depth."""
    first_node = 0
    next_leaf = 0
    path[0].weight = 1.0
    for draw in range(len(draws.node_count)):
        depth = 0
        next_side = FIRST_SIDE
        for rule in draws.node[first_node : first_node + draws.node_count[draw]]:
            if rule != LEAF:
                parent = _side_above(path, depth, sides, measure.rule[rule].factor)
                divide_side(sides, measure, parent, rule, next_side)
                depth += 1
                _step_to(path, depth, sides, fixed, next_side)
                next_side += 2
                continue
            _add_leaf(sums, draw, sides, path[depth], draws.leaf[next_leaf])
            next_leaf += 1
            # Go up to the nearest left child, and over to its sibling.
            while depth and path[depth].side & 1:
                depth -= 1
            if depth:
                _step_to(path, depth, sides, fixed, path[depth].side + 1)
        first_node += draws.node_count[draw]


@inline
def _side_above(path: np.ndarray, depth: int, sides: Sides, factor: int) -> int:
    """Return the path's deepest side on a factor."""
    for above in range(depth, 0, -1):
        if sides.side[path[above].side].factor == factor:
            return path[above].side
    return WHOLE


@inline
def _step_to(path: np.ndarray, depth: int, sides: Sides, fixed: np.ndarray, number: int) -> None:
    """Write the step at `depth`, to the child whose side has this number."""
    step = path[depth]
    parent = path[depth - 1]
    side = sides.side[number]
    step.side = number
    step.weight = parent.weight
    step.first = number if side.factor == fixed[0] else parent.first
    step.second = number if side.factor == fixed[1] else parent.second
    if step.first != number and step.second != number:
        with_sibling = side.mass + sides.side[number ^ 1].mass
        step.weight *= side.mass / with_sibling if with_sibling > 0 else 0.0


@inline
def _add_leaf(sums: _Sums, draw: int, sides: Sides, step: Any, value: float) -> None:
    height = value * step.weight
    if step.first == WHOLE and step.second == WHOLE:
        sums.constant[draw] += height
    elif step.second == WHOLE:
        _add_inside(sums.first[draw], sides, step.first, height)
    elif step.first == WHOLE:
        _add_inside(sums.second[draw], sides, step.second, height)
    else:
        count = sums.both.shape[1]
        for point in range(count):
            if _is_inside(sides, step.first, point, count):
                _add_inside(sums.both[draw, point], sides, step.second, height)


@inline
def _add_inside(values: np.ndarray, sides: Sides, side: int, height: float) -> None:
    for point in range(len(values)):
        values[point] += height if _is_inside(sides, side, point, len(values)) else 0.0


@inline
def _is_inside(sides: Sides, number: int, point: int, count: int) -> bool:
    """Say whether a side on a fixed factor holds one of its `count` points."""
    side = sides.side[number]
    if side.is_categorical:
        return has_level(sides.levels, number, point)
    return side.low * count < point + 0.5 < side.high * count
