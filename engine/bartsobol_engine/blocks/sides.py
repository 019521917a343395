"""Either kind of tree as gates, with the means and covariances of its sides."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bartsobol_engine.compiling.compiler import by_type_of
from bartsobol_engine.laws import JointLaw
from bartsobol_engine.soft.gates import ROOT, Gates, read_gates, read_side_by_side
from bartsobol_engine.soft.sides import Integrals, integrate_sides, prepare_integrals
from bartsobol_engine.soft.trees import SoftDraws, concatenate, with_gates, with_scaled_leaves
from bartsobol_engine.terms.measure import Measure, make_measure
from bartsobol_engine.terms.recoding import on_factors
from bartsobol_engine.terms.sides import WHOLE, Sides, divide_side, make_sides
from bartsobol_engine.terms.trees import LEAF, Draws


class Measured(NamedTuple):
    """Some functions of each draw, side by side, and room for the sides of one draw."""

    gates: Gates
    sides: Sides
    measure: Any  # what `side_covariance` takes
    source: Any  # what `measure_sides` takes


class _Intervals(NamedTuple):
    """What hard sides are made from. They need no integrals, so any forest takes little room."""

    sides: Sides  # the whole of a factor is the last
    measure: Measure
    rule: np.ndarray  # by gate


def measure_soft(
    functions: Sequence[SoftDraws | Draws], law: JointLaw, opened: Sequence[int]
) -> Measured:
    """Prepare the same draws of some functions, without covariances on the `opened` blocks."""
    joined = concatenate([with_scaled_leaves(with_gates(draws)) for draws in functions])
    gates, _ = read_side_by_side(joined, len(functions), law)
    integrals = prepare_integrals(gates, law, only_means=opened)
    return Measured(gates, integrals.sides, integrals.covariances, integrals)


def measure_hard(functions: Sequence[Draws], law: JointLaw, opened: Sequence[int]) -> Measured:
    """Prepare draws of one function of hard trees."""
    (draws,) = functions
    gates = read_gates(with_scaled_leaves(with_gates(draws)), law)
    recoded = on_factors(draws, law)
    measure = make_measure(recoded.rules, law)
    sides = make_sides(measure, gates.max_splits)
    # Gates number their sides from 0, so the whole moves to the spare at the end.
    sides.side[-1] = sides.side[WHOLE]
    sides.levels[-1] = sides.levels[WHOLE]
    source = _Intervals(sides, measure, recoded.node[recoded.node != LEAF])
    return Measured(gates, sides, measure, source)


def _divide_intervals(gates: Gates, draw: int, source: _Intervals) -> None:
    first = gates.start[draw]
    whole = len(source.sides.side) - 1
    for number in range(gates.start[draw + 1] - first):
        within = gates.gate[first + number].within
        parent = whole if within == ROOT else within
        divide_side(source.sides, source.measure, parent, source.rule[first + number], 2 * number)


@by_type_of("source", {_Intervals: _divide_intervals})
def measure_sides(gates: Gates, draw: int, source: Integrals) -> None:
    """Write a draw's sides into the `Measured` that has this source."""
    integrate_sides(gates, draw, source)
