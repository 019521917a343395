"""All that a law does to a draw: the mean of each side, and its covariances on the same input.

A side is the product of the gates on one input down to a node. Split s has the sides 2s and 2s + 1.
"""

from typing import NamedTuple

import numpy as np

from bartsobol_engine.compiler import inline, routine
from bartsobol_engine.hard.spectrum.sides import SIDE, Covariances, Sides
from bartsobol_engine.lanes import TILE, Lanes, blockwise, make_rows
from bartsobol_engine.laws import JointLaw
from bartsobol_engine.soft.gates import ROOT, Gates, divide, weigh, write_logs
from bartsobol_engine.soft.law_tables import LawTables, tabulate
from bartsobol_engine.soft.quadrature import Nodes, make_nodes, place_nodes

_TALLY = np.dtype([("first", "f8"), ("shift", "f8"), ("is_needed", "?")], align=True)


class Integrals(NamedTuple):
    """The laws of a run's inputs, and room for the sides of one of its draws."""

    laws: LawTables
    law: np.ndarray  # by gate: its input's place in `laws`
    by_input: np.ndarray  # each draw's gates, by number within it, in order of input
    nodes: Nodes
    sides: Sides
    covariances: Covariances
    values: np.ndarray  # (side's place within its input, node), then logarithms, then ones
    tally: np.ndarray  # _TALLY, by side
    needed: np.ndarray  # the places of the sides at hand whose covariances are needed


def prepare_integrals(gates: Gates, joint: JointLaw) -> Integrals:
    counts, variable = np.diff(gates.start), gates.gate["variable"]
    draw = np.repeat(np.arange(len(counts)), counts)
    used, law = np.unique(variable, return_inverse=True)
    most = int(np.unique(draw * len(used) + law, return_counts=True)[1].max(initial=0))
    laws, n_sides = tabulate(joint, used.tolist()), 2 * int(counts.max(initial=0))
    return Integrals(
        laws=laws,
        law=law,
        by_input=np.lexsort((variable, draw)) - gates.start[draw],
        nodes=make_nodes(laws, most),
        sides=Sides(np.zeros(n_sides, SIDE), np.zeros((0, 0), np.uint64)),
        covariances=Covariances(np.zeros((n_sides, 2 * most)), np.zeros(n_sides, np.int64)),
        values=make_rows(2 * most + 2),
        tally=np.zeros(n_sides, _TALLY),
        needed=np.zeros(2 * most + 4, np.int64),
    )


@inline
def end_of_input(gate: np.ndarray, by_input: np.ndarray, first: int) -> int:
    """Return where the gates that share an input with `by_input[first]` end."""
    stop = first + 1
    while stop < len(by_input) and gate[by_input[stop]].variable == gate[by_input[first]].variable:
        stop += 1
    return stop


@routine
def integrate_sides(gates: Gates, draw: int, work: Integrals, with_covariances: bool) -> None:
    span = slice(gates.start[draw], gates.start[draw + 1])
    gate, by_input, first = gates.gate[span], work.by_input[span], 0
    # Every right side is a box's. A left one is needed only if there are splits below it.
    for side in range(2 * len(gate)):
        work.tally[side].is_needed = side & 1
    for own in gate:
        if own.parent != ROOT:
            work.tally[own.parent].is_needed = True
    while first < len(gate):
        own = by_input[first : end_of_input(gate, by_input, first)]
        count = place_nodes(work.nodes, work.laws, work.law[span][own[0]], gate, own)
        _start_sums(work, gate, own)
        for start in range(0, count, TILE):
            length = min(count - start, TILE)
            evaluate_sides(
                gates, gate, own, work, work.nodes.point[start : start + (length + 7) // 8 * 8]
            )
            _add_means(work, own, start, length)
            if with_covariances:
                _add_products(work, own, start, length)
        _finish_sums(work, own)
        first += len(own)


@routine
def evaluate_sides(
    gates: Gates, gate: np.ndarray, own: np.ndarray, work: Integrals, points: np.ndarray
) -> None:
    """Write the sides of one input's gates, at up to a tile of points, into `work.values`."""
    values, count = work.values, len(points)
    ones, logs, has_logs = values[-1], values[-2, :count], False
    for rank, number in enumerate(own):
        one, right = gate[number], values[2 * rank + 1, :count]
        if one.is_log and not has_logs:
            write_logs(points, logs)
            has_logs = True
        weigh(one, gates.levels, points, logs, right)
        whole = ones if one.within == ROOT else values[work.covariances.place[one.within]]
        divide(values[2 * rank], right, whole)


@inline
def side_at(own: np.ndarray, place: int) -> int:
    return 2 * own[place >> 1] + (place & 1)


@inline
def _start_sums(work: Integrals, gate: np.ndarray, own: np.ndarray) -> None:
    for place in range(2 * len(own)):
        side = side_at(own, place)
        work.covariances.place[side], work.tally[side].shift = place, 0.0
        work.sides.side[side].variable = gate[own[0]].variable
        for other in range(place + 1):
            work.covariances.table[side, other] = 0.0


@blockwise(1)
def _less_first(row: Lanes, first: Lanes, weight: Lanes) -> list[Lanes]:
    change = row - first
    row.store(change)
    return [weight * change]


@blockwise(4)
def _four_products(weight: Lanes, own: Lanes, *others: Lanes) -> list[Lanes]:
    weighted = weight * own
    return [weighted * other for other in others]


@inline
def _add_means(work: Integrals, own: np.ndarray, start: int, length: int) -> None:
    """Sum each side less its first value, so that one which never moves has exactly no variance."""
    for place in range(2 * len(own)):
        tally, row = work.tally[side_at(own, place)], work.values[place]
        tally.first = tally.first if start else row[0]
        tally.shift += _less_first(0, length, (row, tally.first, work.nodes.weight[start:]))[0]


@inline
def _add_products(work: Integrals, own: np.ndarray, start: int, length: int) -> None:
    values, needed, weight, count = work.values, work.needed, work.nodes.weight[start:], 0
    for place in range(2 * len(own)):
        needed[count] = place
        count += work.tally[side_at(own, place)].is_needed
    for last in range(count):
        row, sums = values[needed[last]], work.covariances.table[side_at(own, needed[last])]
        for at in range(0, last + 1, 4):
            two, more = (
                (values[needed[at]], values[needed[at + 1]]),
                (values[needed[at + 2]], values[needed[at + 3]]),
            )
            products = _four_products(0, length, (weight, row, *two, *more))
            for lane in range(min(4, last + 1 - at)):
                sums[needed[at + lane]] += products[lane]


@inline
def _finish_sums(work: Integrals, own: np.ndarray) -> None:
    table = work.covariances.table
    for place in range(2 * len(own)):
        side = side_at(own, place)
        work.sides.side[side].mass = work.tally[side].first + work.tally[side].shift
        for other in range(place + 1):
            table[side, other] -= work.tally[side].shift * work.tally[side_at(own, other)].shift
            table[side_at(own, other), place] = table[side, other]
