"""E[f | one or two inputs] for every soft draw, exactly, at chosen points.

A box adds its jump, times the means of its sides on the other factors, times its sides on these.
"""

from collections.abc import Sequence

import numpy as np

from bartsobol_engine.axes import Axis, fixed_factors
from bartsobol_engine.compiling.compiler import inline, kernel
from bartsobol_engine.compiling.lanes import TILE
from bartsobol_engine.compiling.references import by_reference
from bartsobol_engine.laws import JointLaw
from bartsobol_engine.soft.boxes import gather_sides
from bartsobol_engine.soft.gates import Gates, add_scaled, end_of_factor, read_gates
from bartsobol_engine.soft.sides import (
    Integrals,
    evaluate_sides,
    integrate_sides,
    prepare_integrals,
)
from bartsobol_engine.soft.trees import SoftDraws

# The last row of a factor's curves is all ones. It stands for a box with no side on the factor.
_NO_SIDE = -1


def conditional_mean(draws: SoftDraws, joint: JointLaw, axes: Sequence[Axis]) -> np.ndarray:
    """Return (draw, *points) for no, one or two inputs, without the draws' offset."""
    gates = read_gates(draws, joint)
    work = prepare_integrals(gates, joint, only_means=range(joint.n_factors))
    fixed, points = fixed_factors(axes)
    n_first, n_second = map(len, points)
    n_curves = work.covariances.table.shape[1] + 1
    curves = np.ones((n_curves, n_first)), np.ones((n_curves, n_second))
    box_sides = np.zeros(gates.max_sides, np.uint32)
    mixed = np.zeros((n_curves, n_second))
    total = np.zeros((draws.n_draws, n_first, n_second))
    _add_boxes(gates, work, fixed, points, curves, box_sides, mixed, total)
    return draws.scale * total.reshape(total.shape[: 1 + len(axes)])


def thresholds(draws: SoftDraws, variable: int) -> None:
    """Return None: soft effects are curves, and have no steps."""


@kernel
def _add_boxes(
    all_gates: Gates,
    integrals: Integrals,
    fixed: np.ndarray,
    points: tuple[np.ndarray, ...],
    curves: tuple[np.ndarray, ...],
    box_sides: np.ndarray,
    mixed: np.ndarray,
    total: np.ndarray,
) -> None:
    """Add every box to `total` (draw, point, point).

    `curves` takes the values (place, point) of the sides on each of the two `fixed` factors. For
    each side on the first, `mixed` sums the curves on the second that it multiplies.
    """
    gates = by_reference(all_gates)
    work = by_reference(integrals)
    for draw in range(len(total)):
        span = slice(gates.start[draw], gates.start[draw + 1])
        gate = gates.gate[span]
        integrate_sides(gates, draw, work)
        for axis in range(2):
            _trace_sides(gates, span, work, fixed[axis], points[axis], curves[axis])

        add_scaled(mixed[_NO_SIDE], gates.constant[draw], curves[1][_NO_SIDE])
        for number in range(len(gate)):
            height = gate[number].jump
            first = _NO_SIDE
            second = _NO_SIDE
            size = gather_sides(gate, number, work.sides, box_sides)
            for side in box_sides[:size]:
                factor = work.sides.side[side].factor
                if factor == fixed[0]:
                    first = work.covariances.place[side]
                if factor == fixed[1]:
                    second = work.covariances.place[side]
                if factor != fixed[0] and factor != fixed[1]:
                    height *= work.sides.side[side].mass
            add_scaled(mixed[first], height, curves[1][second])

        for place in range(len(mixed)):
            _move_product(total[draw], curves[0][place], mixed[place])


@inline
def _trace_sides(
    gates: Gates, span: slice, work: Integrals, factor: int, points: np.ndarray, curves: np.ndarray
) -> None:
    """Write the values (place, point) of the sides on a factor, for the draw with these gates."""
    gate = gates.gate[span]
    by_factor = work.by_factor[span]
    first = 0
    while first < len(gate) and gate[by_factor[first]].factor != factor:
        first += 1
    if first == len(gate):
        return
    on_factor = by_factor[first : end_of_factor(gate, by_factor, first)]
    for start in range(0, len(points), TILE):
        tile = points[start : start + TILE]
        evaluate_sides(gates, gate, on_factor, work, tile)
        for place in range(2 * len(on_factor)):
            for at in range(len(tile)):
                curves[place, start + at] = work.values[place, at]


@inline
def _move_product(total: np.ndarray, first: np.ndarray, second: np.ndarray) -> None:
    """Add an outer product to `total`, and leave `second` all zeros."""
    is_used = False
    for value in second:
        is_used |= value != 0
    if not is_used:
        return
    for at in range(len(first)):
        add_scaled(total[at], first[at], second)
    for at in range(len(second)):
        second[at] = 0.0
