"""All that a law does to a draw: the mean of each side, and its covariances on the same factor.

A side is the product of the gates on one factor down to a node. Split s has the sides 2s and
2s + 1. `on_factor` lists the gates of a draw that are on one factor, and a side's place is its
number among their sides.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from bartsobol_engine.compiling.compiler import inline, routine
from bartsobol_engine.compiling.lanes import TILE, Lanes, blockwise, make_rows, rowwise
from bartsobol_engine.laws import JointLaw
from bartsobol_engine.soft.gates import (
    ROOT,
    Gates,
    end_of_factor,
    lay_out,
    side_at,
    sort_by_factor,
    weigh_sides,
    write_logs,
)
from bartsobol_engine.soft.law_tables import LawTables, tabulate
from bartsobol_engine.soft.quadrature import Nodes, make_nodes, place_nodes
from bartsobol_engine.terms.sides import SIDE, Covariances, Sides

# What is kept of a side while it is integrated.
_PROGRESS = np.dtype(
    [
        ("first", "f8"),  # its value at the first node
        ("shift", "f8"),  # its mean less that value
        ("into", "i8"),  # on a block: the gate whose box takes this one's in, or _APART
        ("is_needed", "?"),  # whether its covariances are
    ],
    align=True,
)
_APART = -1


class Integrals(NamedTuple):
    """The laws of a batch's factors, and room for the sides of one of its draws."""

    laws: LawTables
    law: np.ndarray  # by gate: its factor's place in `laws`
    by_factor: np.ndarray  # each draw's gates, by number within it, in order of factor
    nodes: Nodes
    sides: Sides
    covariances: Covariances
    wants_covariances: np.ndarray  # by law: whether they are needed, or only means
    block_points: np.ndarray  # the members' values. A block's nodes are its rows' numbers
    input_points: np.ndarray  # a tile of a lone input's nodes, and their logarithms
    values: np.ndarray  # (place, node of the tile), then a row of ones
    progress: np.ndarray  # _PROGRESS, by side
    needed: np.ndarray  # the places of the sides at hand whose covariances are needed


def prepare_integrals(gates: Gates, joint: JointLaw, only_means: Iterable[int] = ()) -> Integrals:
    """Make ready for `integrate_sides`, which skips the covariances on factors in `only_means`."""
    used, law = np.unique(gates.gate["factor"], return_inverse=True)
    laws = tabulate(joint, used.tolist())
    by_factor, max_on_factor = sort_by_factor(gates)
    n_sides = 2 * gates.max_splits
    n_places = 2 * max_on_factor
    block_values = {factor: block.values for factor, block in joint.blocks.items()}
    return Integrals(
        laws=laws,
        law=law,
        by_factor=by_factor,
        nodes=make_nodes(laws, max_on_factor),
        sides=Sides(np.zeros(n_sides, SIDE), np.zeros((0, 0), np.uint64)),
        covariances=Covariances(np.zeros((n_sides, n_places)), np.zeros(n_sides, np.int64)),
        wants_covariances=~np.isin(used, list(only_means)),
        block_points=lay_out(joint, block_values),
        input_points=make_rows(2),
        values=make_rows(n_places + 1),
        progress=np.zeros(n_sides, _PROGRESS),
        needed=np.zeros(n_places + 4, np.int64),
    )


@routine
def integrate_sides(gates: Gates, draw: int, work: Integrals) -> None:
    """Write the means and covariances of a draw's sides into `work`, one factor at a time.

    The jumps of boxes that lie on one block alone are changed, as `_plan_merging` says.
    """
    span = slice(gates.start[draw], gates.start[draw + 1])
    gate = gates.gate[span]
    by_factor = work.by_factor[span]
    _mark_needed(work.progress, gate)

    n_done = 0
    while n_done < len(gate):
        on_factor = by_factor[n_done : end_of_factor(gate, by_factor, n_done)]
        n_done += len(on_factor)
        law = work.law[span][on_factor[0]]
        wants_covariances = work.wants_covariances[law]
        merges = wants_covariances and gate[on_factor[0]].member >= 0

        # Choose a quadrature rule.
        n_nodes = place_nodes(work.nodes, work.laws, law, gate, on_factor)
        _start_sums(work, gate, on_factor)
        if merges:
            _plan_merging(work.progress, gate, on_factor)

        # Sum over its nodes, a tile at a time.
        for start in range(0, n_nodes, TILE):
            length = min(n_nodes - start, TILE)
            in_whole_lanes = (length + 7) // 8 * 8
            points = work.nodes.point[start : start + in_whole_lanes]
            evaluate_sides(gates, gate, on_factor, work, points)
            if merges:
                _merge_sides(work, gate, on_factor)
            _add_means(work, on_factor, start, length)
            if wants_covariances:
                _add_products(work, on_factor, start, length)

        # Turn the sums into means and covariances.
        _finish_sums(work, on_factor)
        if merges:
            _merge_jumps(work.progress, gate, on_factor)


@inline
def _mark_needed(progress: np.ndarray, gate: np.ndarray) -> None:
    """Mark the sides that are in some box: the right ones, and those with splits below them."""
    for side in range(2 * len(gate)):
        progress[side].is_needed = side & 1
    for split in gate:
        if split.parent != ROOT:
            progress[split.parent].is_needed = True


@inline
def _start_sums(work: Integrals, gate: np.ndarray, on_factor: np.ndarray) -> None:
    """Give each side its place and its factor, and set its sums to zero."""
    for place in range(2 * len(on_factor)):
        side = side_at(on_factor, place)
        work.covariances.place[side] = place
        work.sides.side[side].factor = gate[on_factor[0]].factor
        work.progress[side].shift = 0.0
        for other in range(place + 1):
            work.covariances.table[side, other] = 0.0


@routine
def evaluate_sides(
    gates: Gates, gate: np.ndarray, on_factor: np.ndarray, work: Integrals, points: np.ndarray
) -> None:
    """Write the sides of one factor's gates, at up to a tile of points, into `work.values`."""
    if gate[on_factor[0]].member >= 0:
        table = work.block_points
        first = int(points[0])
    else:
        table = work.input_points
        first = 0
        for at in range(len(points)):
            table[0, at] = points[at]
        has_logs = False
        for number in on_factor:
            has_logs |= gate[number].is_log
        if has_logs:
            write_logs(points, table[1, : len(points)])
    span = first, first + len(points)
    weigh_sides(gates, gate, on_factor, table, span, work.covariances.place, work.values)


@inline
def _add_means(work: Integrals, on_factor: np.ndarray, start: int, length: int) -> None:
    """Take each side's first value off its row of the tile, and add the row to its mean."""
    # So a side that never moves has exactly no variance.
    weight = work.nodes.weight[start:]
    for place in range(2 * len(on_factor)):
        progress = work.progress[side_at(on_factor, place)]
        row = work.values[place]
        if start == 0:
            progress.first = row[0]
        progress.shift += _less_first(0, length, (row, progress.first, weight))[0]


@blockwise(1)
def _less_first(row: Lanes, first: Lanes, weight: Lanes) -> list[Lanes]:
    change = row - first
    row.store(change)
    return [weight * change]


@inline
def _add_products(work: Integrals, on_factor: np.ndarray, start: int, length: int) -> None:
    """Add the tile to the mean product of each needed side with those up to it, four at a time."""
    needed = work.needed
    n_needed = 0
    for place in range(2 * len(on_factor)):
        needed[n_needed] = place
        n_needed += work.progress[side_at(on_factor, place)].is_needed

    values = work.values
    weight = work.nodes.weight[start:]
    for last in range(n_needed):
        row = values[needed[last]]
        sums = work.covariances.table[side_at(on_factor, needed[last])]
        for first in range(0, last + 1, 4):
            operands = (
                weight,
                row,
                values[needed[first]],
                values[needed[first + 1]],
                values[needed[first + 2]],
                values[needed[first + 3]],
            )
            products = _four_products(0, length, operands)
            for at in range(min(4, last + 1 - first)):
                sums[needed[first + at]] += products[at]


@blockwise(4)
def _four_products(weight: Lanes, row: Lanes, *others: Lanes) -> list[Lanes]:
    weighted = weight * row
    return [weighted * other for other in others]


@inline
def _finish_sums(work: Integrals, on_factor: np.ndarray) -> None:
    """Write each side's mean, and centre and mirror its mean products."""
    table = work.covariances.table
    for place in range(2 * len(on_factor)):
        side = side_at(on_factor, place)
        shift = work.progress[side].shift
        work.sides.side[side].mass = work.progress[side].first + shift
        for other in range(place + 1):
            other_side = side_at(on_factor, other)
            table[side, other] -= shift * work.progress[other_side].shift
            table[other_side, place] = table[side, other]


@routine
def _plan_merging(progress: np.ndarray, gate: np.ndarray, on_block: np.ndarray) -> None:
    """Plan to add up the boxes that lie on a block alone, since a pair of sides costs all its rows.

    Each function's first such box takes their sum for its side, with a jump of 1, and the others
    get no jump. A side stays apart if it is also in a box that has sides on other factors.
    """
    block = gate[on_block[0]].factor
    for place in range(2 * len(on_block)):
        progress[side_at(on_block, place)].is_needed = False

    for number in range(len(gate)):
        side = 2 * number + 1
        deepest_on_block = ROOT
        has_other_factors = False
        while side != ROOT:
            if gate[side >> 1].factor != block:
                has_other_factors = True
            elif deepest_on_block == ROOT:
                deepest_on_block = side
            side = gate[side >> 1].parent
        if deepest_on_block != ROOT and has_other_factors:
            progress[deepest_on_block].is_needed = True

    into = _APART
    for number in on_block:
        right = progress[2 * number + 1]
        if right.is_needed:
            right.into = _APART
            continue
        if into == _APART or gate[into].function != gate[number].function:
            into = number
            right.is_needed = True
        right.into = into


@routine
def _merge_sides(work: Integrals, gate: np.ndarray, on_block: np.ndarray) -> None:
    """In the tile, add each merged side times its jump to the side that takes the sum."""
    place = work.covariances.place
    for number in on_block:
        into = work.progress[2 * number + 1].into
        if into != _APART:
            source = work.values[place[2 * number + 1]]
            target = work.values[place[2 * into + 1]]
            # The side that takes the sum comes first, and starts it afresh.
            kept = 0.0 if into == number else 1.0
            _mix((kept, gate[number].jump, source, target))


@rowwise
def _mix(kept: Lanes, jump: Lanes, source: Lanes, target: Lanes) -> None:
    target.store(kept * target + jump * source)


@inline
def _merge_jumps(progress: np.ndarray, gate: np.ndarray, on_block: np.ndarray) -> None:
    for number in on_block:
        into = progress[2 * number + 1].into
        if into != _APART:
            gate[number].jump = 1.0 if into == number else 0.0
