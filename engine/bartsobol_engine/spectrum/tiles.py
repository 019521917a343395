"""A tile of boxes laid out input by input, so that one box meets all of them in vector loops."""

from typing import NamedTuple

import numpy as np

from bartsobol_engine.compiler import inline
from bartsobol_engine.spectrum.boxes import Boxes
from bartsobol_engine.spectrum.lanes import TILE, make_rows
from bartsobol_engine.spectrum.measure import Measure
from bartsobol_engine.spectrum.sides import WHOLE, Sides, side_covariance


class Tile(NamedTuple):
    """Arrays (slot, box) for the inputs that any of its boxes has a side on."""

    slot: np.ndarray  # by input, or -1
    low: np.ndarray
    high: np.ndarray
    inverse_mass: np.ndarray
    side: np.ndarray
    mean: np.ndarray  # by box: its jump times its probability, and 0 past the last box


def make_tile(n_inputs: int, width: int) -> Tile:
    shape = min(n_inputs, TILE * width), TILE
    ends = (make_rows(shape[0]) for _ in range(3))
    return Tile(np.full(n_inputs, -1), *ends, np.empty(shape, np.uint32), make_rows(1)[0])  # type: ignore[call-arg]


@inline
def box_mean(boxes: Boxes, sides: Sides, box: int) -> float:
    mean = boxes.box[box].jump
    for side in boxes.members[box, : boxes.box[box].size]:
        mean *= sides.side[side].mass
    return float(mean)


@inline
def load_tile(tile: Tile, boxes: Boxes, sides: Sides, first: int, stop: int) -> None:
    for variable in range(len(tile.slot)):
        tile.slot[variable] = -1
    n_slots = 0
    for at in range(TILE):
        tile.mean[at] = box_mean(boxes, sides, first + at) if first + at < stop else 0.0
    for box in range(first, stop):
        for which in boxes.members[box, : boxes.box[box].size]:
            side = sides.side[which]
            if tile.slot[side.variable] < 0:
                tile.slot[side.variable] = n_slots
                for at in range(TILE):
                    _put_side(tile, sides, n_slots, at, WHOLE)
                n_slots += 1
            _put_side(tile, sides, tile.slot[side.variable], box - first, which)


@inline
def _put_side(tile: Tile, sides: Sides, slot: int, at: int, which: int) -> None:
    side = sides.side[which]
    tile.low[slot, at], tile.high[slot, at] = side.low, side.high
    tile.inverse_mass[slot, at], tile.side[slot, at] = 1 / side.mass, which


@inline
def write_ratios(tile: Tile, sides: Sides, measure: Measure, which: int, ratio: np.ndarray) -> None:
    """Write c / (p p') for one side and each box's side on the same input."""
    side = sides.side[which]
    slot, low, high, scale = tile.slot[side.variable], side.low, side.high, 1 / side.mass
    lows, highs, inverse = tile.low[slot], tile.high[slot], tile.inverse_mass[slot]
    if not side.is_categorical:
        for at in range(TILE):
            overlap = max(min(highs[at], high) - max(lows[at], low), 0.0)
            # A box with no side here gives exactly 0, as it must.
            ratio[at] = 0.0 if inverse[at] == 1.0 else overlap * scale * inverse[at] - 1.0
        return
    for at in range(TILE):
        other = tile.side[slot, at]
        covariance = side_covariance(sides, measure, which, other) if other != WHOLE else 0.0
        ratio[at] = covariance * scale * inverse[at]
