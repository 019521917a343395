"""The route for deep trees: sum over pairs of boxes, and never list the subsets of a path.

Two boxes with means m and m' add m m' times the product of r_j over j in P to V_P, where r_j is
c / (p p') for their sides on input j. So all sets at once are the terms of the product of
(1 + t r_j): its coefficients are the orders, and its integral over t gives the Shapley effects.
"""

from typing import NamedTuple

import numpy as np

from bartsobol_engine.compiling.compiler import inline, kernel, routine
from bartsobol_engine.compiling.lanes import TILE, Lanes, rowwise
from bartsobol_engine.hard.spectrum.boxes import Boxes
from bartsobol_engine.hard.spectrum.tiles import Tile, box_mean, load_tile, write_ratios
from bartsobol_engine.terms.measure import Measure
from bartsobol_engine.terms.set_table import SetTable, find_number, number_of
from bartsobol_engine.terms.sides import Sides


class Sums(NamedTuple):
    """Parts of the variance in sets of two inputs or more."""

    by_order: np.ndarray  # by size of set, from 0
    total: np.ndarray  # by input
    shapley: np.ndarray
    group_closed: np.ndarray
    group_total: np.ndarray
    by_set: np.ndarray  # by number in the table of sets


class PairRows(NamedTuple):
    """Rows of TILE numbers, for one box against a tile."""

    inputs: np.ndarray  # those on which both the box and some of the tile have sides
    ratio: np.ndarray  # a row for each of them
    rows: np.ndarray  # partial products; row 0 starts as m m'
    running: np.ndarray
    ones: np.ndarray
    single: np.ndarray  # for each of the inputs: the part in that input alone
    stack: np.ndarray  # (depth, 2): the set, and the next input to add, in a walk over subsets


class WantedSums(NamedTuple):
    """What is summed besides orders, totals and Shapley effects."""

    order: int  # every set up to this size, and any other that is already in the table
    in_group: np.ndarray  # Boolean (group, input)
    nodes: np.ndarray  # (count, node): Lobatto's rules on [0, 1], from 1 down and without 0
    weights: np.ndarray


@kernel
def sum_pairs(
    boxes: Boxes,
    sides: Sides,
    measure: Measure,
    span: tuple[int, int, int, int],
    asked: WantedSums,
    tile: Tile,
    pair: PairRows,
    table: SetTable,
    sums: Sums,
) -> None:
    """Add the pairs of the tile `span[:2]` with the boxes `span[2:]`, none of which come later."""
    first, stop, first_other, stop_other = span
    load_tile(tile, boxes, sides, measure, first, stop)
    for box in range(first_other, stop_other):
        # A pair of different tiles is met once, and stands for both of its orders.
        mean, weight = box_mean(boxes, sides, box) * (2 if box < first else 1), pair.rows[0]
        count = _meet_tile(boxes, sides, measure, box, tile, pair) if mean else 0
        if count < 2:
            continue
        _multiply((mean, tile.mean, weight))
        for which in range(count):
            pair.single[which] = _dot((weight, pair.ratio[which]))
        # The integrand is 0 at t = 0, and at t = 1 it is the total effect.
        n_nodes = (count + 1) // 2
        for node in range(n_nodes):
            t, share = asked.nodes[n_nodes, node], asked.weights[n_nodes, node]
            _add_by_input(pair, count, t, share, sums)
        _add_sets(pair, count, asked.order, table, sums.by_set)
        for group in range(len(asked.in_group)):
            _add_group(pair, count, asked.in_group[group], group, sums)
        _add_orders(pair, count, sums.by_order)


@inline
def _meet_tile(
    boxes: Boxes, sides: Sides, measure: Measure, box: int, tile: Tile, pair: PairRows
) -> int:
    count = 0
    for side in boxes.members[box, : boxes.box[box].size]:
        variable = sides.side[side].variable
        if tile.slot[variable] >= 0:
            pair.inputs[count] = variable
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
    """Return the term of one input, and take that input into the product of the later ones."""
    term = after * ratio
    target.store(after + t * term)
    return before * term


@routine
def _add_by_input(pair: PairRows, count: int, t: float, share: float, sums: Sums) -> None:
    """For each input i, add r_i times the product of (1 + t r_j) over the others, less r_i."""
    before, after, running = pair.rows, pair.ones, pair.running[0]
    for which in range(count - 1):
        _extend((before[which], pair.ratio[which], t, before[which + 1]))
    for which in range(count - 1, -1, -1):
        term = _step_back((before[which], pair.ratio[which], t, after, running))
        sums.shapley[pair.inputs[which]] += share * (term - pair.single[which])
        if t == 1.0:
            sums.total[pair.inputs[which]] += term - pair.single[which]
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
    stack, depth = pair.stack, 0
    stack[0, 1] = 0
    while depth >= 0:
        which = stack[depth, 1]
        if which == count:
            depth -= 1
            continue
        stack[depth, 1] += 1
        number = pair.inputs[which]
        if depth:
            lookup = stack[depth, 0], number
            number = number_of(table, *lookup) if depth < order else find_number(table, *lookup)
            if number < 0:
                continue
            sums[number] += _dot((pair.rows[depth], pair.ratio[which]))
        if depth + 1 < order or table.entry[number].is_prefix:
            _multiply((pair.rows[depth], pair.ratio[which], pair.rows[depth + 1]))
            depth += 1
            stack[depth, 0], stack[depth, 1] = number, which + 1


@routine
def _add_group(pair: PairRows, count: int, in_group: np.ndarray, group: int, sums: Sums) -> None:
    """Sets inside the group come from its own factors, and sets that touch it from all."""
    n_inside = 0
    for which in range(count):
        n_inside += in_group[pair.inputs[which]]
    if not n_inside:
        return
    inside, outside, singles = pair.running[0], pair.running[1], 0.0
    for at in range(TILE):
        inside[at], outside[at] = 1.0, pair.rows[0, at]
    for which in range(count):
        is_inside = in_group[pair.inputs[which]]
        product = inside if is_inside else outside
        _extend((product, pair.ratio[which], 1.0, product))
        singles += pair.single[which] if is_inside else 0.0
    for at in range(TILE):
        inside[at] -= 1.0
    sums.group_total[group] += _dot((inside, outside)) - singles
    if n_inside > 1:
        sums.group_closed[group] += _dot((inside, pair.rows[0])) - singles
