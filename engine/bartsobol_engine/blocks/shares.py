"""The pass over draws that sums what every box, and every pair of them, gives to the members."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from bartsobol_engine.blocks.game import (
    SUMS_PER_MEMBER,
    Game,
    add_interactions,
    add_main_effect,
    make_game,
)
from bartsobol_engine.blocks.profiles import JoinedDesigns, write_covariances, write_profile
from bartsobol_engine.blocks.sides import Measured, measure_sides
from bartsobol_engine.compiling.compiler import inline, kernel, routine
from bartsobol_engine.compiling.lanes import TILE, make_rows
from bartsobol_engine.compiling.references import by_reference
from bartsobol_engine.soft.boxes import read_boxes
from bartsobol_engine.soft.gates import add_scaled, side_at, sort_by_factor, weigh_sides
from bartsobol_engine.terms.boxes import Boxes, make_boxes
from bartsobol_engine.terms.sides import side_covariance

_OPENED = np.dtype(
    [
        ("factor", "i8"),
        ("first_sum", "i8"),  # that of its first member
        ("first", "i8"),  # the draw at hand has the gates by_factor[first:stop] on it
        ("stop", "i8"),
    ]
)
_NONE = -1
# The profiles of two such groups of boxes stay in the cache.
_GROUP = 12


class SharesWork(NamedTuple):
    """Room for one draw. Below, `block` is a block's place in `opened`."""

    trees: Measured
    by_factor: np.ndarray  # each draw's gates, in order of factor
    opened: np.ndarray  # _OPENED
    block_of: np.ndarray  # by factor: its place in `opened`, or _NONE
    boxes: Boxes
    interacting: np.ndarray  # the boxes with sides on an opened block and on something else
    means: np.ndarray  # by function: written by `read_boxes`, and not used
    heights: np.ndarray  # by side: its weight in the main effect
    row: np.ndarray  # by side: its row of `values` and `profiles` if it interacts, or _NONE
    place: np.ndarray  # by side: its row of `tile`
    tile: np.ndarray  # (place, point of the tile), then a row of ones
    values: np.ndarray  # (row, point), for the functions or the sides at hand
    profiles: np.ndarray  # (row, entry)
    game: Game


def prepare_shares(
    trees: Measured,
    n_functions: int,
    n_factors: int,
    n_members: Mapping[int, int],
    designs: Sequence[JoinedDesigns],
) -> SharesWork:
    """Make room for `add_shares` with any of the designs. `n_members` is by opened block."""
    opened = np.zeros(len(n_members), _OPENED)
    opened["factor"] = list(n_members)
    opened["first_sum"] = n_factors + SUMS_PER_MEMBER * np.cumsum([0, *n_members.values()])[:-1]
    block_of = np.full(n_factors, _NONE)
    block_of[opened["factor"]] = np.arange(len(opened))

    gates = trees.gates
    by_factor, max_on_factor = sort_by_factor(gates)
    n_sides = 2 * gates.max_splits
    n_rows = max(min(2 * max_on_factor * len(opened), n_sides), n_functions)
    max_points = max(int(design.block["batch_points"].max()) for design in designs)
    max_entries = max(int(design.end.max()) for design in designs)
    return SharesWork(
        trees=trees,
        by_factor=by_factor,
        opened=opened,
        block_of=block_of,
        boxes=make_boxes(gates.max_splits, gates.max_sides),
        interacting=np.zeros(gates.max_splits, np.int64),
        means=np.zeros(n_functions),
        heights=np.zeros(n_sides),
        row=np.zeros(n_sides, np.int64),
        place=np.zeros(n_sides, np.int64),
        tile=make_rows(2 * max_on_factor + 1),
        values=make_rows(n_rows, max_points, fill=0),
        profiles=make_rows(n_rows, max_entries, fill=0),
        game=make_game(gates.max_sides + 1, sum(n_members.values())),
    )


@kernel
def add_shares(
    all_work: SharesWork, fine: JoinedDesigns, coarse: JoinedDesigns, sums: np.ndarray
) -> None:
    """Add to sums (draw, function, function, sum): one for each factor, three for each member.

    The `fine` designs serve for main effects, and the `coarse` ones for interactions.
    """
    work = by_reference(all_work)
    for_main = by_reference(fine)
    for_pairs = by_reference(coarse)
    gates = work.trees.gates
    n_batches = 1
    for design in coarse.block:
        n_batches = max(n_batches, design.n_batches)

    for draw in range(len(sums)):
        # Sides and boxes.
        span = slice(gates.start[draw], gates.start[draw + 1])
        measure_sides(gates, draw, work.trees.source)
        _find_blocks(work, span)
        n_interacting = _find_interacting(work, span)

        # Each opened block alone.
        for block in range(len(work.opened)):
            for batch in range(fine.block[block].n_batches):
                _add_main_effect(work, span, for_main, block, batch, sums[draw])
        if n_interacting == 0:
            continue

        # Pairs of boxes. A block with one batch of points keeps its profiles throughout.
        for batch in range(n_batches):
            for block in range(len(work.opened)):
                block_batches = coarse.block[block].n_batches
                if batch == 0 or block_batches > 1:
                    _profile_sides(work, span, for_pairs, block, batch % block_batches)
            _add_pairs(work, for_pairs, n_interacting, 1 / n_batches, sums[draw])


@inline
def _find_blocks(work: SharesWork, span: slice) -> None:
    """Find a draw's gates on each opened block, and give their sides places."""
    gate = work.trees.gates.gate[span]
    for opened in work.opened:
        opened.first = opened.stop = span.start
        for split in gate:
            opened.first += split.factor < opened.factor
            opened.stop += split.factor <= opened.factor
        on_block = work.by_factor[opened.first : opened.stop]
        for place in range(2 * len(on_block)):
            side = side_at(on_block, place)
            work.place[side] = place
            work.row[side] = _NONE


@routine
def _find_interacting(work: SharesWork, span: slice) -> int:
    """Read a draw's boxes. List and count those in which an opened block interacts.

    Their sides on opened blocks each get a row.
    """
    sides = work.trees.sides
    n_boxes = read_boxes(work.trees.gates.gate[span], sides, work.boxes, work.heights, work.means)
    n_interacting = 0
    n_rows = 0
    for box in range(n_boxes):
        interacts = False
        for side in work.boxes.sides[box, : work.boxes.box[box].size]:
            if work.block_of[sides.side[side].factor] == _NONE:
                continue
            interacts = True
            if work.row[side] == _NONE:
                work.row[side] = n_rows
                n_rows += 1
        work.interacting[n_interacting] = box
        n_interacting += interacts
    return n_interacting


@inline
def _weigh_tile(
    work: SharesWork, span: slice, designs: JoinedDesigns, block: int, batch: int, start: int
) -> int:
    """Evaluate a block's sides at a tile of a batch's points, and return how many those are."""
    gates = work.trees.gates
    size = designs.block[block].batch_points
    first = batch * size + start
    stop = batch * size + min(start + TILE, size)
    on_block = work.by_factor[work.opened[block].first : work.opened[block].stop]
    gate = gates.gate[span]
    weigh_sides(gates, gate, on_block, designs.points, (first, stop), work.place, work.tile)
    return int(stop - first)


@routine
def _add_main_effect(
    work: SharesWork, span: slice, designs: JoinedDesigns, block: int, batch: int, sums: np.ndarray
) -> None:
    """Add what a block's main effect gives to its members, from one batch of points."""
    design = designs.block[block]
    gate = work.trees.gates.gate[span]
    on_block = work.by_factor[work.opened[block].first : work.opened[block].stop]

    # Each function's sides are summed first, so that the cost is not that of their pairs.
    for function in range(len(sums)):
        mean = 0.0
        for place in range(2 * len(on_block)):
            side = side_at(on_block, place)
            if gate[side >> 1].function == function:
                mean += work.heights[side] * work.trees.sides.side[side].mass
        for point in range(design.batch_points):
            work.values[function, point] = -mean
    for start in range(0, design.batch_points, TILE):
        count = _weigh_tile(work, span, designs, block, batch, start)
        for place in range(2 * len(on_block)):
            side = side_at(on_block, place)
            if work.heights[side] != 0:
                values = work.values[gate[side >> 1].function, start : start + count]
                add_scaled(values, work.heights[side], work.tile[place])

    _set_block(work, designs, block, 0)
    closed = work.game.closed[0]
    for one in range(len(sums)):
        write_profile(designs, design, work.values[one], work.profiles[one])
        for other in range(one + 1):
            write_covariances(designs, design, work.profiles[one], work.profiles[other], closed)
            n_orders = 1 if other == one else 2
            add_main_effect(work.game, n_orders / design.n_batches, sums[one, other])


@routine
def _profile_sides(
    work: SharesWork, span: slice, designs: JoinedDesigns, block: int, batch: int
) -> None:
    """Write the profile of each side on a block that interacts, from one batch of points."""
    design = designs.block[block]
    on_block = work.by_factor[work.opened[block].first : work.opened[block].stop]
    for start in range(0, design.batch_points, TILE):
        count = _weigh_tile(work, span, designs, block, batch, start)
        for place in range(2 * len(on_block)):
            side = side_at(on_block, place)
            if work.row[side] != _NONE:
                values = work.values[work.row[side], start : start + count]
                _centre(work.tile[place], work.trees.sides.side[side].mass, values)
    for place in range(2 * len(on_block)):
        row = work.row[side_at(on_block, place)]
        if row != _NONE:
            write_profile(designs, design, work.values[row], work.profiles[row])


@inline
def _centre(source: np.ndarray, mean: float, target: np.ndarray) -> None:
    for at in range(len(target)):
        target[at] = source[at] - mean


@routine
def _add_pairs(
    work: SharesWork, designs: JoinedDesigns, n_interacting: int, share: float, sums: np.ndarray
) -> None:
    """Add `share` of what each pair of interacting boxes gives, a group of boxes at a time."""
    box = work.boxes.box
    for first in range(0, n_interacting, _GROUP):
        stop = min(first + _GROUP, n_interacting)
        for earlier in range(stop):
            other = work.interacting[earlier]
            for later in range(max(first, earlier), stop):
                one = work.interacting[later]
                n_shared, height = _set_game(work, designs, one, other)
                if n_shared:
                    n_orders = 1 if one == other else 2
                    pair_sums = sums[box[one].function, box[other].function]
                    add_interactions(work.game, n_shared, height * share * n_orders, pair_sums)


@inline
def _set_game(work: SharesWork, designs: JoinedDesigns, one: int, other: int) -> tuple[int, float]:
    """Set up the game of two boxes.

    Returns how many factors they share, or 0 if they do not concern the members. Also returns
    their jumps times the means of their sides on the other factors.
    """
    side = work.trees.sides.side
    one_sides = work.boxes.sides[one, : work.boxes.box[one].size]
    other_sides = work.boxes.sides[other, : work.boxes.box[other].size]
    height = work.boxes.box[one].jump * work.boxes.box[other].jump

    n_shared = 0
    has_members = False
    for number in one_sides:
        is_shared = _side_on(side, other_sides, side[number].factor) != _NONE
        height *= 1.0 if is_shared else side[number].mass
        n_shared += is_shared
        has_members |= is_shared and work.block_of[side[number].factor] != _NONE
    if n_shared < 2 or not has_members:
        return 0, 0.0

    n_set = 0
    for number in other_sides:
        match = _side_on(side, one_sides, side[number].factor)
        if match == _NONE:
            height *= side[number].mass
        else:
            _set_factor(work, designs, n_set, number, match)
            n_set += 1
    return n_shared, height


@inline
def _side_on(side: np.ndarray, box_sides: np.ndarray, factor: int) -> int:
    """Return a box's side on a factor, or _NONE."""
    for number in box_sides:
        if side[number].factor == factor:
            return int(number)
    return _NONE


@inline
def _set_factor(work: SharesWork, designs: JoinedDesigns, at: int, one: int, other: int) -> None:
    """Make the factor that two sides share the game's factor `at`."""
    sides = work.trees.sides
    shared = work.game.shared[at]
    shared.factor = sides.side[one].factor
    shared.means = sides.side[one].mass * sides.side[other].mass
    block = work.block_of[shared.factor]
    if block == _NONE:
        shared.n_members = 0
        shared.covariance = side_covariance(sides, work.trees.measure, one, other)
        return
    _set_block(work, designs, block, at)
    closed = work.game.closed[at]
    profile = work.profiles[work.row[one]]
    other_profile = work.profiles[work.row[other]]
    write_covariances(designs, designs.block[block], profile, other_profile, closed)
    shared.covariance = closed[(1 << shared.n_members) - 1]


@inline
def _set_block(work: SharesWork, designs: JoinedDesigns, block: int, at: int) -> None:
    """Let the members of a block play, as the game's factor `at`."""
    shared = work.game.shared[at]
    shared.n_members = designs.block[block].n_members
    shared.first_sum = work.opened[block].first_sum
