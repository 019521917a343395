"""E[f | one or two inputs] for every soft draw, exactly, at chosen points.

A box adds its jump, times the means of its sides on the other inputs, times its sides on these.
"""

from collections.abc import Sequence

import numpy as np

from bartsobol_engine.axes import Axis
from bartsobol_engine.compiling.compiler import inline, kernel
from bartsobol_engine.compiling.lanes import TILE
from bartsobol_engine.compiling.references import by_reference
from bartsobol_engine.laws import JointLaw
from bartsobol_engine.soft.gates import Gates, add_scaled, read_gates
from bartsobol_engine.soft.sides import (
    Integrals,
    end_of_input,
    evaluate_sides,
    integrate_sides,
    prepare_integrals,
)
from bartsobol_engine.soft.spectrum import box_sides
from bartsobol_engine.soft.trees import MAX_DEPTH, SoftDraws

_NO_INPUT = -1


def conditional_mean(draws: SoftDraws, joint: JointLaw, axes: Sequence[Axis]) -> np.ndarray:
    """Return (draw, *points) for no, one or two inputs, without the draws' offset."""
    gates = read_gates(draws, joint)
    work = prepare_integrals(gates, joint, only_means=range(joint.n_factors))
    fixed = np.array([*(axis.variable for axis in axes), _NO_INPUT, _NO_INPUT][:2])
    points = [*(np.array(axis.points, np.float64) for axis in axes), np.zeros(1), np.zeros(1)][:2]
    # The last row stands for a box with no side on the input.
    curves = [np.ones((work.covariances.table.shape[1] + 1, len(each))) for each in points]
    mixed = np.zeros((len(curves[0]), len(points[1])))
    total = np.zeros((draws.n_draws, *map(len, points)))
    members = np.zeros(MAX_DEPTH + 1, np.uint32)
    _add_boxes(gates, work, fixed, tuple(points), tuple(curves), members, mixed, total)
    return draws.scale * total.reshape(total.shape[: 1 + len(axes)])


@kernel
def _add_boxes(
    all_gates: Gates,
    integrals: Integrals,
    fixed: np.ndarray,
    points: tuple[np.ndarray, ...],
    curves: tuple[np.ndarray, ...],
    members: np.ndarray,
    mixed: np.ndarray,
    total: np.ndarray,
) -> None:
    """For each side on the first input, `mixed` sums the curves in the second that it scales."""
    gates, work = by_reference(all_gates), by_reference(integrals)
    for draw in range(len(total)):
        span = slice(gates.start[draw], gates.start[draw + 1])
        gate = gates.gate[span]
        integrate_sides(gates, draw, work)
        for axis in range(2):
            _trace_sides(gates, span, work, fixed[axis], points[axis], curves[axis])
        add_scaled(mixed[-1], gates.constant[draw], curves[1][-1])
        for number in range(len(gate)):
            height, first, second = gate[number].jump, -1, -1
            for side in members[: box_sides(gate, number, work.sides, members)]:
                own, place = work.sides.side[side], work.covariances.place[side]
                first = place if own.variable == fixed[0] else first
                second = place if own.variable == fixed[1] else second
                height *= 1.0 if own.variable == fixed[0] or own.variable == fixed[1] else own.mass
            add_scaled(mixed[first], height, curves[1][second])
        for place in range(len(mixed)):
            _move_product(total[draw], curves[0][place], mixed[place])


@inline
def _trace_sides(
    gates: Gates,
    span: slice,
    work: Integrals,
    variable: int,
    points: np.ndarray,
    curves: np.ndarray,
) -> None:
    gate, by_input, first = gates.gate[span], work.by_input[span], 0
    while first < len(gate) and gate[by_input[first]].variable != variable:
        first += 1
    for start in range(0, len(points) if first < len(gate) else 0, TILE):
        own, some = (
            by_input[first : end_of_input(gate, by_input, first)],
            points[start : start + TILE],
        )
        evaluate_sides(gates, gate, own, work, some)
        for place in range(2 * len(own)):
            for at in range(len(some)):
                curves[place, start + at] = work.values[place, at]


@inline
def _move_product(total: np.ndarray, first: np.ndarray, second: np.ndarray) -> None:
    """Add an outer product, unless `second` is all zeros, and leave it so."""
    is_used = False
    for value in second:
        is_used |= value != 0
    for at in range(len(first) if is_used else 0):
        add_scaled(total[at], first[at], second)
    for at in range(len(second)):
        second[at] = 0.0


def thresholds(draws: SoftDraws, variable: int) -> None:
    """Soft effects are curves, and have no steps."""
