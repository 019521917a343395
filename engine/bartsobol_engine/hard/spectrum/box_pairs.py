"""The route for deep trees: sum over pairs of boxes, and never list the subsets of a path.

Two boxes with means m and m' add m m' times the product of r_j over j in P to V_P, where r_j is
c / (p p') for their sides on factor j. So all sets at once are the terms of the product of
(1 + t r_j): its coefficients are the orders, and its integral over t gives the Shapley effects.
"""

from typing import NamedTuple

import numpy as np

from bartsobol_engine.compiling.compiler import inline, kernel, routine
from bartsobol_engine.compiling.lanes import TILE, Lanes, rowwise
from bartsobol_engine.hard.spectrum.tiles import Tile, box_mean, load_tile, write_ratios
from bartsobol_engine.terms.boxes import Boxes
from bartsobol_engine.terms.measure import Measure
from bartsobol_engine.terms.set_table import SetTable, find_number, number_of
from bartsobol_engine.terms.sides import Sides


class PairSums(NamedTuple):
    """Parts of the variance in sets of two factors or more."""

    by_order: np.ndarray  # by size of set, from 0
    total: np.ndarray  # by factor
    shapley: np.ndarray  # by factor
    group_closed: np.ndarray  # by group
    group_total: np.ndarray  # by group
    by_set: np.ndarray  # by number in the table of sets

    @classmethod
    def zeros(cls, max_sides: int, n_factors: int, n_groups: int) -> "PairSums":
        lengths = max_sides + 1, n_factors, n_factors, n_groups, n_groups, 0
        return cls._make(np.zeros(length) for length in lengths)

    def with_room(self, n_sets: int) -> "PairSums":
        """Make sure of a sum for each of `n_sets` sets."""
        missing = n_sets - len(self.by_set)
        return self._replace(by_set=np.pad(self.by_set, (0, missing))) if missing else self


class Span(NamedTuple):
    """The boxes of a tile, and the other boxes that meet it. None of those comes after the tile."""

    first: int
    stop: int
    first_other: int
    stop_other: int


class PairRows(NamedTuple):
    """Rows of TILE numbers, for one box against a tile."""

    factors: np.ndarray  # those on which both the box and some of the tile have sides
    ratio: np.ndarray  # a row for each of them
    rows: np.ndarray  # partial products; row 0 starts as m m'
    running: np.ndarray
    ones: np.ndarray
    single: np.ndarray  # for each of the factors: the part in that factor alone
    stack: np.ndarray  # (depth, 2): the set, and the next factor to add, in a walk over subsets


class WantedSums(NamedTuple):
    """What is summed besides orders, totals and Shapley effects."""

    order: int  # every set up to this size, and any other that is already in the table
    in_group: np.ndarray  # Boolean (group, factor)
    nodes: np.ndarray  # (count, node): Lobatto's rules on [0, 1], from 1 down and without 0
    weights: np.ndarray


@kernel
def sum_pairs(
    boxes: Boxes,
    sides: Sides,
    measure: Measure,
    span: Span,
    asked: WantedSums,
    tile: Tile,
    pair: PairRows,
    table: SetTable,
    sums: PairSums,
) -> None:
    """Add to `sums` the pairs of a tile's boxes with some others."""
    load_tile(tile, boxes, sides, measure, span.first, span.stop)
    for box in range(span.first_other, span.stop_other):
        # A pair of different tiles is met once, and stands for both of its orders.
        mean = box_mean(boxes, sides, box) * (2 if box < span.first else 1)
        count = _meet_tile(boxes, sides, measure, box, tile, pair) if mean else 0
        if count < 2:
            continue
        weight = pair.rows[0]
        _multiply((mean, tile.mean, weight))
        for which in range(count):
            pair.single[which] = _dot((weight, pair.ratio[which]))
        # The integrand is 0 at t = 0, and at t = 1 it is the total effect.
        n_nodes = (count + 1) // 2
        for node in range(n_nodes):
            t = asked.nodes[n_nodes, node]
            _add_by_factor(pair, count, t, asked.weights[n_nodes, node], sums)
        _add_sets(pair, count, asked.order, table, sums.by_set)
        for group in range(len(asked.in_group)):
            _add_group(pair, count, asked.in_group[group], group, sums)
        _add_orders(pair, count, sums.by_order)


@inline
def _meet_tile(
    boxes: Boxes, sides: Sides, measure: Measure, box: int, tile: Tile, pair: PairRows
) -> int:
    """Write the ratios for each factor that a box shares with the tile, and return how many."""
    count = 0
    for side in boxes.sides[box, : boxes.box[box].size]:
        factor = sides.side[side].factor
        if tile.slot[factor] >= 0:
            pair.factors[count] = factor
            write_ratios(tile, sides, measure, side, pair.ratio[count])
            count += 1
    return count


@rowwise
def _dot(first: Lanes, second: Lanes) -> Lanes:
    return first * second


@rowwise
def _multiply(first: Lanes, second: Lanes, target: Lanes) -> None:
    target.store(first * second)


@rowwise
def _add_product(first: Lanes, second: Lanes, target: Lanes) -> None:
    target.store(target + first * second)


@rowwise
def _extend(source: Lanes, ratio: Lanes, t: Lanes, target: Lanes) -> None:
    target.store(source + t * (source * ratio))


@rowwise
def _step_back(before: Lanes, ratio: Lanes, t: Lanes, after: Lanes, target: Lanes) -> Lanes:
    """Return the term of one factor, and take that factor into the product of the later ones."""
    term = after * ratio
    target.store(after + t * term)
    return before * term


@routine
def _add_by_factor(pair: PairRows, count: int, t: float, share: float, sums: PairSums) -> None:
    """For each factor i, add r_i times the product of (1 + t r_j) over the others, less r_i."""
    before = pair.rows
    after = pair.ones
    running = pair.running[0]
    for which in range(count - 1):
        _extend((before[which], pair.ratio[which], t, before[which + 1]))
    for which in range(count - 1, -1, -1):
        term = _step_back((before[which], pair.ratio[which], t, after, running))
        sums.shapley[pair.factors[which]] += share * (term - pair.single[which])
        if t == 1.0:
            sums.total[pair.factors[which]] += term - pair.single[which]
        after = running


@routine
def _add_orders(pair: PairRows, count: int, by_order: np.ndarray) -> None:
    """Multiply the polynomial out. Row s becomes its coefficient of t**s."""
    rows = pair.rows
    for which in range(count):
        ratio = pair.ratio[which]
        _multiply((rows[which], ratio, rows[which + 1]))
        for size in range(which, 0, -1):
            _add_product((rows[size - 1], ratio, rows[size]))
    for size in range(2, count + 1):
        by_order[size] += _dot((rows[size], pair.ones))


@routine
def _add_sets(pair: PairRows, count: int, order: int, table: SetTable, sums: np.ndarray) -> None:
    """Walk the wanted subsets depth first. Row d is m m' times the first d members' ratios."""
    stack = pair.stack
    depth = 0
    stack[0, 1] = 0
    while depth >= 0:
        which = stack[depth, 1]
        if which == count:
            depth -= 1
            continue
        stack[depth, 1] += 1
        number = pair.factors[which]
        if depth:
            if depth < order:
                number = number_of(table, stack[depth, 0], number)
            else:
                number = find_number(table, stack[depth, 0], number)
            if number < 0:
                continue
            sums[number] += _dot((pair.rows[depth], pair.ratio[which]))
        if depth + 1 < order or table.entry[number].is_prefix:
            _multiply((pair.rows[depth], pair.ratio[which], pair.rows[depth + 1]))
            depth += 1
            stack[depth, 0] = number
            stack[depth, 1] = which + 1


@routine
def _add_group(
    pair: PairRows, count: int, in_group: np.ndarray, group: int, sums: PairSums
) -> None:
    """Add the sets inside a group, from its factors' ratios, and those that touch it, from all."""
    n_inside = 0
    for which in range(count):
        n_inside += in_group[pair.factors[which]]
    if not n_inside:
        return
    inside = pair.running[0]
    outside = pair.running[1]
    singles = 0.0
    for at in range(TILE):
        inside[at] = 1.0
        outside[at] = pair.rows[0, at]
    for which in range(count):
        is_inside = in_group[pair.factors[which]]
        product = inside if is_inside else outside
        _extend((product, pair.ratio[which], 1.0, product))
        singles += pair.single[which] if is_inside else 0.0
    for at in range(TILE):
        inside[at] -= 1.0
    sums.group_total[group] += _dot((inside, outside)) - singles
    if n_inside > 1:
        sums.group_closed[group] += _dot((inside, pair.rows[0])) - singles
