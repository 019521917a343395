"""The pass over draws that sums what every box, and every pair of them, gives to the members."""

from typing import NamedTuple

import numpy as np

from bartsobol_engine.blocks.game import Game, add_interactions, add_main_effect, make_game
from bartsobol_engine.blocks.profiles import Designs, write_covariances, write_profile
from bartsobol_engine.blocks.sides import Measured, measure_sides
from bartsobol_engine.compiling.compiler import inline, kernel, routine
from bartsobol_engine.compiling.lanes import TILE, make_rows
from bartsobol_engine.compiling.references import by_reference
from bartsobol_engine.soft.gates import add_scaled, weigh_sides
from bartsobol_engine.soft.sides import side_at, sort_by_input
from bartsobol_engine.soft.spectrum import box_sides
from bartsobol_engine.terms.sides import side_covariance

_OPENED = np.dtype([(name, "i8") for name in ("variable", "first_sum", "first", "stop")])
_SIDE = np.dtype([("height", "f8"), ("row", "i8")])
_BOX = np.dtype([("jump", "f8"), ("size", "i8"), ("owner", "i8")])
_NONE = -1
# The profiles of two such groups of boxes stay in the cache.
_GROUP = 12


class Workspace(NamedTuple):
    """Room for one draw."""

    trees: Measured
    by_input: np.ndarray  # each draw's gates, in order of factor
    opened: np.ndarray  # _OPENED: blocks whose members play, with their gates among `by_input`
    number_of: np.ndarray  # by factor: its place in `opened`, or _NONE
    side: np.ndarray  # _SIDE: its weight in the main effect, and its row if it interacts
    place: np.ndarray  # by side: its row of `tile`
    box: np.ndarray  # _BOX: those with sides on an opened block and on something else
    members: np.ndarray  # (box, member): its sides, in order of factor
    tile: np.ndarray
    values: np.ndarray  # (row, point), for the functions or the sides at hand
    profiles: np.ndarray  # (row, entry)
    game: Game


def prepare_workspace(
    trees: Measured, n_functions: int, n_factors: int, opened: dict[int, int], *designs: Designs
) -> Workspace:
    """`opened` has the number of members of each such block."""
    (by_input, most), gates = sort_by_input(trees.gates), trees.gates
    n_gates, width = int(np.diff(gates.start).max()), int(gates.gate["depth"].max(initial=0)) + 2
    blocks, number_of = np.zeros(len(opened), _OPENED), np.full(n_factors, _NONE)
    blocks["variable"], number_of[list(opened)] = list(opened), np.arange(len(opened))
    blocks["first_sum"] = n_factors + 3 * np.cumsum([0, *opened.values()])[:-1]
    n_rows = max(2 * min(most * len(opened), n_gates), n_functions)
    return Workspace(
        trees,
        by_input,
        blocks,
        number_of,
        np.zeros(2 * n_gates, _SIDE),
        np.zeros(2 * n_gates, np.int64),
        np.zeros(n_gates + 1, _BOX),
        np.zeros((n_gates + 1, width), np.uint32),
        make_rows(2 * most + 1),
        make_rows(n_rows, max(int(each.block["batch_points"].max()) for each in designs), fill=0),
        make_rows(n_rows, max(int(each.end.max()) for each in designs), fill=0),
        make_game(width, sum(opened.values())),
    )


@kernel
def add_shares(workspace: Workspace, fine: Designs, coarse: Designs, sums: np.ndarray) -> None:
    """Add to sums (draw, function, function, sum): one for each factor, three for each member."""
    work, for_main, for_pairs = by_reference(workspace), by_reference(fine), by_reference(coarse)
    gates, n_batches = work.trees.gates, 1
    for block in coarse.block:
        n_batches = max(n_batches, block.n_batches)
    for draw in range(len(sums)):
        span = slice(gates.start[draw], gates.start[draw + 1])
        measure_sides(gates, draw, work.trees.source)
        _find_blocks(work, span)
        n_boxes = _read_boxes(work, span)
        for number in range(len(work.opened)):
            for batch in range(fine.block[number].n_batches):
                _add_main_effect(work, span, for_main, number, batch, sums[draw])
        for batch in range(n_batches if n_boxes else 0):
            for number in range(len(work.opened)):
                if batch == 0 or coarse.block[number].n_batches > 1:
                    _profile_sides(
                        work, span, for_pairs, number, batch % coarse.block[number].n_batches
                    )
            _add_pairs(work, for_pairs, n_boxes, 1 / n_batches, sums[draw])


@inline
def _find_blocks(work: Workspace, span: slice) -> None:
    gate, by_input = work.trees.gates.gate[span], work.by_input
    for block in work.opened:
        block.first = block.stop = span.start
        for own in gate:
            block.first += own.variable < block.variable
            block.stop += own.variable <= block.variable
        for place in range(2 * (block.stop - block.first)):
            side = side_at(by_input[block.first : block.stop], place)
            work.place[side], work.side[side].height, work.side[side].row = place, 0.0, _NONE


@routine
def _read_boxes(work: Workspace, span: slice) -> int:
    """Weigh the sides on opened blocks, and give a row to those that interact. Count such boxes."""
    gate, sides, n_boxes, n_rows = work.trees.gates.gate[span], work.trees.sides, 0, 0
    for number in range(len(gate)):
        members = work.members[n_boxes, : box_sides(gate, number, sides, work.members[n_boxes])]
        box, interacts = work.box[n_boxes], False
        box.jump, box.size, box.owner = (
            gate[number].jump,
            len(members),
            gate[number].owner,
        )
        for kept in members:
            if work.number_of[sides.side[kept].variable] == _NONE:
                continue
            height, own, interacts = box.jump, work.side[kept], len(members) > 1
            for side in members:
                height *= sides.side[side].mass if side != kept else 1.0
            own.height += height
            if interacts and own.row == _NONE:
                own.row, n_rows = n_rows, n_rows + 1
        n_boxes += interacts
    return n_boxes


@inline
def _weigh_tile(
    work: Workspace, span: slice, designs: Designs, number: int, batch: int, start: int
) -> int:
    """Evaluate a block's sides at a tile of a batch's points, and return how many those are."""
    size, gates = designs.block[number].batch_points, work.trees.gates
    points = batch * size + start, batch * size + min(start + TILE, size)
    own = work.by_input[work.opened[number].first : work.opened[number].stop]
    weigh_sides(gates, gates.gate[span], own, designs.points, points, work.place, work.tile)
    return int(points[1] - points[0])


@routine
def _add_main_effect(
    work: Workspace, span: slice, designs: Designs, number: int, batch: int, sums: np.ndarray
) -> None:
    """Sum each function's sides first, so that the cost is not that of their pairs."""
    block, own, gate = (
        designs.block[number],
        work.by_input[work.opened[number].first : work.opened[number].stop],
        work.trees.gates.gate[span],
    )
    for function in range(len(sums)):
        mean = 0.0
        for place in range(2 * len(own)):
            side = side_at(own, place)
            if gate[side >> 1].owner == function:
                mean += work.side[side].height * work.trees.sides.side[side].mass
        for point in range(block.batch_points):
            work.values[function, point] = -mean
    for start in range(0, block.batch_points, TILE):
        count = _weigh_tile(work, span, designs, number, batch, start)
        for place in range(2 * len(own)):
            side = side_at(own, place)
            height = work.side[side].height
            if height != 0:
                add_scaled(
                    work.values[gate[side >> 1].owner, start : start + count],
                    height,
                    work.tile[place],
                )
    _set_block(work, designs, number, 0)
    for one in range(len(sums)):
        write_profile(designs, block, work.values[one], work.profiles[one])
        for other in range(one + 1):
            closed = work.game.closed[0]
            write_covariances(designs, block, work.profiles[one], work.profiles[other], closed)
            add_main_effect(work.game, (1 + (other != one)) / block.n_batches, sums[one, other])


@routine
def _profile_sides(work: Workspace, span: slice, designs: Designs, number: int, batch: int) -> None:
    block, own = (
        designs.block[number],
        work.by_input[work.opened[number].first : work.opened[number].stop],
    )
    for start in range(0, block.batch_points, TILE):
        count = _weigh_tile(work, span, designs, number, batch, start)
        for place in range(2 * len(own)):
            row, mean = (
                work.side[side_at(own, place)].row,
                work.trees.sides.side[side_at(own, place)].mass,
            )
            if row != _NONE:
                _centre(work.tile[place], mean, work.values[row, start : start + count])
    for place in range(2 * len(own)):
        row = work.side[side_at(own, place)].row
        if row != _NONE:
            write_profile(designs, block, work.values[row], work.profiles[row])


@inline
def _centre(source: np.ndarray, mean: float, target: np.ndarray) -> None:
    for at in range(len(target)):
        target[at] = source[at] - mean


@inline
def _set_block(work: Workspace, designs: Designs, number: int, at: int) -> None:
    factor = work.game.factor[at]
    factor.n_members, factor.first_sum = (
        designs.block[number].n_members,
        work.opened[number].first_sum,
    )


@routine
def _add_pairs(
    work: Workspace, designs: Designs, n_boxes: int, share: float, sums: np.ndarray
) -> None:
    for first in range(0, n_boxes, _GROUP):
        for other in range(min(first + _GROUP, n_boxes)):
            for one in range(max(first, other), min(first + _GROUP, n_boxes)):
                count, height = _meet(work, designs, one, other)
                if count:
                    own = sums[work.box[one].owner, work.box[other].owner]
                    add_interactions(work.game, count, height * share * (1 + (one != other)), own)


@inline
def _meet(work: Workspace, designs: Designs, one: int, other: int) -> tuple[int, float]:
    """Set up the game of two boxes. Return its factors, or 0 if it is no concern of the members.

    Also return their jumps times the means of the sides that they do not share.
    """
    side, height = work.trees.sides.side, work.box[one].jump * work.box[other].jump
    mine, theirs = (
        work.members[one, : work.box[one].size],
        work.members[other, : work.box[other].size],
    )
    count, has_members = 0, False
    for own in mine:
        is_shared = _side_on(side, theirs, side[own].variable) != _NONE
        height *= 1.0 if is_shared else side[own].mass
        count += is_shared
        has_members |= is_shared and work.number_of[side[own].variable] != _NONE
    if count < 2 or not has_members:
        return 0, 0.0
    count = 0
    for own in theirs:
        match = _side_on(side, mine, side[own].variable)
        if match == _NONE:
            height *= side[own].mass
        else:
            _set_factor(work, designs, count, own, match)
            count += 1
    return count, height


@inline
def _side_on(side: np.ndarray, members: np.ndarray, variable: int) -> int:
    for own in members:
        if side[own].variable == variable:
            return int(own)
    return _NONE


@inline
def _set_factor(work: Workspace, designs: Designs, at: int, one: int, other: int) -> None:
    factor, sides = work.game.factor[at], work.trees.sides
    factor.variable, factor.n_members = sides.side[one].variable, 0
    factor.means = sides.side[one].mass * sides.side[other].mass
    number = work.number_of[factor.variable]
    if number == _NONE:
        factor.covariance = side_covariance(sides, work.trees.measure, one, other)
        return
    _set_block(work, designs, number, at)
    profiles, closed = work.profiles, work.game.closed[at]
    mine, theirs = profiles[work.side[one].row], profiles[work.side[other].row]
    write_covariances(designs, designs.block[number], mine, theirs, closed)
    factor.covariance = closed[(1 << factor.n_members) - 1]
