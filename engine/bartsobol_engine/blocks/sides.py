"""Either kind of tree as gates, with the means and covariances of its sides."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bartsobol_engine.compiling.compiler import by_type_of
from bartsobol_engine.laws import JointLaw
from bartsobol_engine.soft.cross_spectrum import side_by_side
from bartsobol_engine.soft.gates import ROOT, Gates, read_gates
from bartsobol_engine.soft.sides import Integrals, integrate_sides, prepare_integrals
from bartsobol_engine.soft.trees import SoftDraws, concatenate, with_gates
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
    """Hard sides need no integrals, so a forest of any depth takes little room."""

    sides: Sides  # the whole of an input is the last
    measure: Measure
    rule: np.ndarray  # by gate


def measure_soft(
    runs: Sequence[SoftDraws | Draws], law: JointLaw, opened: Sequence[int]
) -> Measured:
    """The covariances on the `opened` blocks are left out."""
    whole = concatenate([with_gates(run._replace(leaf=run.leaf * run.scale)) for run in runs])
    gates = side_by_side(read_gates(whole, law), len(runs))
    work = prepare_integrals(gates, law, only_means=opened)
    return Measured(gates, work.sides, work.covariances, work)


def measure_hard(runs: Sequence[Draws], law: JointLaw, opened: Sequence[int]) -> Measured:
    (run,) = runs
    gates = read_gates(with_gates(run._replace(leaf=run.leaf * run.scale)), law)
    recoded = on_factors(run, law)
    measure = make_measure(recoded.rules, law)
    sides = make_sides(measure, int(np.diff(gates.start).max()))
    sides.side[-1], sides.levels[-1] = sides.side[WHOLE], sides.levels[WHOLE]
    source = _Intervals(sides, measure, recoded.node[recoded.node != LEAF])
    return Measured(gates, sides, measure, source)


def _divide_intervals(gates: Gates, draw: int, source: _Intervals) -> None:
    first, whole = gates.start[draw], len(source.sides.side) - 1
    for number in range(gates.start[draw + 1] - first):
        within, rule = gates.gate[first + number].within, source.rule[first + number]
        divide_side(
            source.sides, source.measure, whole if within == ROOT else within, rule, 2 * number
        )


@by_type_of("source", {_Intervals: _divide_intervals})
def measure_sides(gates: Gates, draw: int, source: Integrals) -> None:
    integrate_sides(gates, draw, source)
