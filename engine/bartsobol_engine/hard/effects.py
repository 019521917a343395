"""E[f | one or two inputs] for every draw, exactly, at chosen points.

A leaf adds its value, times the probability of its sides on the other inputs, to the points inside
its sides on these.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bartsobol_engine.axes import Axis
from bartsobol_engine.compiling.compiler import inline, kernel
from bartsobol_engine.laws import JointLaw
from bartsobol_engine.terms.measure import Measure, make_measure
from bartsobol_engine.terms.recoding import on_factors
from bartsobol_engine.terms.sides import FIRST_SIDE, WHOLE, Sides, divide_side, make_sides
from bartsobol_engine.terms.trees import BELOW, LEAF, Draws, has_level

_STEP = np.dtype([("weight", "f8"), ("side", "i8"), ("first", "i8"), ("second", "i8")])
_NO_INPUT = -1


class _Sums(NamedTuple):
    """By draw. A leaf goes into the smallest of these that can hold it."""

    constant: np.ndarray
    first: np.ndarray
    second: np.ndarray
    both: np.ndarray


def thresholds(draws: Draws, variable: int) -> np.ndarray:
    """Return the largest value that each of an input's rules sends left."""
    own = draws.rules.take(draws.rules.variable == variable)
    return np.where(own.side == BELOW, np.nextafter(own.cut, -np.inf), own.cut)


def conditional_mean(draws: Draws, joint: JointLaw, axes: Sequence[Axis]) -> np.ndarray:
    """Return (draw, *points) for no, one or two inputs, without the draws' offset."""
    draws = on_factors(draws, joint)
    measure = _counting_points(make_measure(draws.rules, joint), draws, axes)
    sizes = [*(len(axis.points) for axis in axes), 1, 1][:2]
    fixed = np.array([*(axis.variable for axis in axes), _NO_INPUT, _NO_INPUT][:2])
    sums = _Sums(*(np.zeros((draws.n_draws, *s)) for s in ([], sizes[:1], sizes[1:], sizes)))
    most = int(draws.node_count.max(initial=0)) // 2
    _add_leaves(draws, measure, make_sides(measure, most), np.zeros(most + 1, _STEP), fixed, sums)
    total = sums.both + sums.first[:, :, None] + (sums.second + sums.constant[:, None])[:, None, :]
    return draws.scale * total.reshape(draws.n_draws, *sizes[: len(axes)])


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
    """path[d] is the node being read at depth d: its side, and those on the fixed inputs."""
    at = leaf = 0
    path[0].weight = 1.0
    for draw in range(len(draws.node_count)):
        depth, next_side = 0, FIRST_SIDE
        for rule in draws.node[at : at + draws.node_count[draw]]:
            if rule != LEAF:
                parent = _side_above(path, depth, sides, measure.rule[rule].variable)
                divide_side(sides, measure, parent, rule, next_side)
                depth, next_side = depth + 1, next_side + 2
                _step_to(path, depth, sides, fixed, next_side - 2)
                continue
            _add_leaf(sums, draw, sides, path[depth], draws.leaf[leaf])
            leaf += 1
            while depth and path[depth].side & 1:
                depth -= 1
            if depth:
                _step_to(path, depth, sides, fixed, path[depth].side + 1)
        at += draws.node_count[draw]


@inline
def _side_above(path: np.ndarray, depth: int, sides: Sides, variable: int) -> int:
    for above in range(depth, 0, -1):
        if sides.side[path[above].side].variable == variable:
            return path[above].side
    return WHOLE


@inline
def _step_to(path: np.ndarray, depth: int, sides: Sides, fixed: np.ndarray, side: int) -> None:
    step, parent, own = path[depth], path[depth - 1], sides.side[side]
    step.side, step.weight = side, parent.weight
    step.first = side if own.variable == fixed[0] else parent.first
    step.second = side if own.variable == fixed[1] else parent.second
    if step.first != side and step.second != side:
        both = own.mass + sides.side[side ^ 1].mass
        step.weight *= own.mass / both if both > 0 else 0.0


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
def _is_inside(sides: Sides, side: int, point: int, count: int) -> bool:
    own = sides.side[side]
    if own.is_categorical:
        return has_level(sides.levels, side, point)
    return own.low * count < point + 0.5 < own.high * count
