"""All that a law does to a draw: the mean of each side, and its covariances on the same input.

A side is the product of the gates on one input down to a node. Split s has the sides 2s and 2s + 1.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from bartsobol_engine.compiling.compiler import inline, routine
from bartsobol_engine.compiling.lanes import TILE, Lanes, blockwise, make_rows, rowwise
from bartsobol_engine.laws import JointLaw
from bartsobol_engine.soft.gates import ROOT, Gates, lay_out, weigh_sides, write_logs
from bartsobol_engine.soft.law_tables import LawTables, tabulate
from bartsobol_engine.soft.quadrature import Nodes, make_nodes, place_nodes
from bartsobol_engine.terms.sides import SIDE, Covariances, Sides

_TALLY = np.dtype(
    [("first", "f8"), ("shift", "f8"), ("into", "i8"), ("is_needed", "?")], align=True
)
_APART = -1


class Integrals(NamedTuple):
    """The laws of a run's inputs, and room for the sides of one of its draws."""

    laws: LawTables
    law: np.ndarray  # by gate: its input's place in `laws`
    by_input: np.ndarray  # each draw's gates, by number within it, in order of input
    nodes: Nodes
    sides: Sides
    covariances: Covariances
    wants_products: np.ndarray  # by law: whether covariances are needed, or only means
    rows: (
        np.ndarray
    )  # the values of the blocks' members. The nodes of a block are its rows' numbers
    points: np.ndarray  # some nodes of a lone input, and their logarithms
    values: np.ndarray  # (side's place within its input, node), then ones
    tally: np.ndarray  # _TALLY, by side
    needed: np.ndarray  # the places of the sides at hand whose covariances are needed


def sort_by_input(gates: Gates) -> tuple[np.ndarray, int]:
    """List each draw's gates in order of input. Also return the most that one input has."""
    draw = np.repeat(np.arange(len(gates.constant)), np.diff(gates.start))
    key = (draw << 32) + gates.gate["variable"]
    most = int(np.unique(key, return_counts=True)[1].max(initial=0))
    return np.argsort(key, kind="stable") - gates.start[draw], most


def prepare_integrals(gates: Gates, joint: JointLaw, only_means: Iterable[int] = ()) -> Integrals:
    used, law = np.unique(gates.gate["variable"], return_inverse=True)
    by_input, most = sort_by_input(gates)
    laws, n_sides = tabulate(joint, used.tolist()), 2 * int(np.diff(gates.start).max(initial=0))
    return Integrals(
        laws=laws,
        law=law,
        by_input=by_input,
        nodes=make_nodes(laws, most),
        sides=Sides(np.zeros(n_sides, SIDE), np.zeros((0, 0), np.uint64)),
        covariances=Covariances(np.zeros((n_sides, 2 * most)), np.zeros(n_sides, np.int64)),
        wants_products=~np.isin(used, list(only_means)),
        rows=lay_out(joint, {factor: each.values for factor, each in joint.blocks.items()}),
        points=make_rows(2),
        values=make_rows(2 * most + 1),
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
def integrate_sides(gates: Gates, draw: int, work: Integrals) -> None:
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
        law = work.law[span][own[0]]
        count = place_nodes(work.nodes, work.laws, law, gate, own)
        _start_sums(work, gate, own)
        merges = gate[own[0]].member >= 0 and work.wants_products[law]
        if merges:
            _plan_merging(work, gate, own)
        for start in range(0, count, TILE):
            length = min(count - start, TILE)
            evaluate_sides(
                gates, gate, own, work, work.nodes.point[start : start + (length + 7) // 8 * 8]
            )
            if merges:
                _merge_sides(work, gate, own)
            _add_means(work, own, start, length)
            if work.wants_products[law]:
                _add_products(work, own, start, length)
        _finish_sums(work, own)
        for number in own[: len(own) * merges]:
            into = work.tally[2 * number + 1].into
            gate[number].jump = gate[number].jump if into == _APART else 1.0 * (into == number)
        first += len(own)


@routine
def _plan_merging(work: Integrals, gate: np.ndarray, own: np.ndarray) -> None:
    """Pairs of sides cost all of a block's rows, so add up the boxes that lie on it alone.

    Each function's first such box takes the sum, with a jump of 1, and the others get no jump.
    """
    block, tally = gate[own[0]].variable, work.tally
    for place in range(2 * len(own)):
        tally[side_at(own, place)].is_needed = False
    for number in range(len(gate)):
        side, deepest, is_alone = 2 * number + 1, ROOT, True
        while side != ROOT:
            is_on_block = gate[side >> 1].variable == block
            deepest = side if is_on_block and deepest == ROOT else deepest
            side, is_alone = gate[side >> 1].parent, is_alone and is_on_block
        if deepest != ROOT and not is_alone:
            tally[deepest].is_needed = True
    into = _APART
    for number in own:
        right = tally[2 * number + 1]
        if not right.is_needed and (into == _APART or gate[into].owner != gate[number].owner):
            right.into, right.is_needed, into = number, True, number
        else:
            right.into = _APART if right.is_needed else into


@routine
def _merge_sides(work: Integrals, gate: np.ndarray, own: np.ndarray) -> None:
    for number in own:
        into, place = work.tally[2 * number + 1].into, work.covariances.place
        if into != _APART:
            own_row, kept = work.values[place[2 * number + 1]], 1.0 * (into != number)
            _mix((kept, gate[number].jump, own_row, work.values[place[2 * into + 1]]))


@rowwise
def _mix(kept: Lanes, jump: Lanes, source: Lanes, target: Lanes) -> None:
    target.store(kept * target + jump * source)


@routine
def evaluate_sides(
    gates: Gates, gate: np.ndarray, own: np.ndarray, work: Integrals, points: np.ndarray
) -> None:
    """Write the sides of one input's gates, at up to a tile of points, into `work.values`."""
    table, first, has_logs = work.rows, 0, False
    if gate[own[0]].member >= 0:
        first = int(points[0])
    else:
        table = work.points
        for at in range(len(points)):
            table[0, at] = points[at]
        for number in own:
            has_logs |= gate[number].is_log
        write_logs(points, table[1, : len(points) * has_logs])
    span = first, first + len(points)
    weigh_sides(gates, gate, own, table, span, work.covariances.place, work.values)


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
