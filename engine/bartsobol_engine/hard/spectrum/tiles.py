"""A tile of boxes laid out input by input, so that one box meets all of them in vector loops."""

from typing import NamedTuple

import numpy as np

from bartsobol_engine.compiling.compiler import count_bits, inline, lowest_bit
from bartsobol_engine.compiling.lanes import TILE, Lanes, make_rows, rowwise
from bartsobol_engine.hard.spectrum.boxes import Boxes
from bartsobol_engine.terms.levels import count_words, level_span, within_word
from bartsobol_engine.terms.measure import Measure
from bartsobol_engine.terms.sides import WHOLE, Sides
from bartsobol_engine.terms.trees import has_level

# A product of ratios can reach the inverse of a box's probability, and must not overflow.
_LEAST_MASS = 2.0**-950
# Means are magnified, so that the product of two does not underflow either.
MAGNIFICATION = 2.0**450


class Tile(NamedTuple):
    """Arrays (slot, box) for the inputs that any of its boxes has a side on."""

    slot: np.ndarray  # by input, or -1
    low: np.ndarray
    high: np.ndarray
    inverse_mass: np.ndarray
    level_weight: np.ndarray  # (level of any input, box): its weight if the box holds it, or 0
    # For 64 levels of equal weight, (the first of them // 64, box) holds the box's bits instead.
    level_bits: np.ndarray
    mean: np.ndarray  # by box, and 0 past the last


def make_tile(measure: Measure, width: int) -> Tile:
    n_inputs = len(measure.level_start) - 1
    low, high, inverse = (make_rows(min(n_inputs, TILE * width)) for _ in range(3))
    levels = make_rows(len(measure.level_weight), fill=0)
    bits = make_rows(len(levels) // 64 + 1, dtype=np.uint64, fill=0)
    return Tile(np.full(n_inputs, -1), low, high, inverse, levels, bits, make_rows(1)[0])


@inline
def box_mean(boxes: Boxes, sides: Sides, box: int) -> float:
    """Return the magnified jump times the probability, or 0 for a box that is to be left out."""
    mass = 1.0
    for side in boxes.members[box, : boxes.box[box].size]:
        mass *= sides.side[side].mass
    return float(mass * MAGNIFICATION * boxes.box[box].jump) if mass >= _LEAST_MASS else 0.0


@inline
def load_tile(
    tile: Tile, boxes: Boxes, sides: Sides, measure: Measure, first: int, stop: int
) -> None:
    """Lay out boxes `first` to `stop`. A box with no side on an input gets the whole of it."""
    for variable in range(len(tile.slot)):
        tile.slot[variable] = -1
    n_slots = 0
    for at in range(TILE):
        tile.mean[at] = box_mean(boxes, sides, first + at) if first + at < stop else 0.0
    for box in range(first, stop):
        if tile.mean[box - first] == 0.0:
            continue
        for which in boxes.members[box, : boxes.box[box].size]:
            variable = sides.side[which].variable
            if tile.slot[variable] < 0:
                tile.slot[variable], n_slots = n_slots, n_slots + 1
                for at in range(TILE):
                    _put_side(tile, sides, measure, variable, at, WHOLE)
            _put_side(tile, sides, measure, variable, box - first, which)


@inline
def _put_side(
    tile: Tile, sides: Sides, measure: Measure, variable: int, at: int, which: int
) -> None:
    side, slot = sides.side[which], tile.slot[variable]
    tile.low[slot, at], tile.high[slot, at] = side.low, side.high
    tile.inverse_mass[slot, at] = 1 / side.mass
    first, stop = level_span(measure, variable)
    for start in range(first, stop, 64):
        if measure.is_even[start]:
            tile.level_bits[start >> 6, at] = sides.levels[which, (start - first) >> 6]
            continue
        for level in range(start, min(start + 64, stop)):
            is_inside = has_level(sides.levels, which, level - first)
            tile.level_weight[level, at] = measure.level_weight[level] if is_inside else 0.0


@inline
def write_ratios(tile: Tile, sides: Sides, measure: Measure, which: int, ratio: np.ndarray) -> None:
    """Write c / (p p') for one side and each box's side on the same input."""
    side = sides.side[which]
    slot, low, high, scale = tile.slot[side.variable], side.low, side.high, 1 / side.mass
    lows, highs, inverse = tile.low[slot], tile.high[slot], tile.inverse_mass[slot]
    if side.is_categorical:
        _write_level_overlaps(tile, sides, measure, which, ratio)
        for at in range(TILE):
            ratio[at] = _ratio(ratio[at], scale, inverse[at])
        return
    for at in range(TILE):
        overlap = max(min(highs[at], high) - max(lows[at], low), 0.0)
        ratio[at] = _ratio(overlap, scale, inverse[at])


@inline
def _ratio(overlap: float, inverse: float, other_inverse: float) -> float:
    # A box with no side here gives exactly 0, as it must.
    return 0.0 if other_inverse == 1.0 else overlap * inverse * other_inverse - 1.0


@inline
def _write_level_overlaps(
    tile: Tile, sides: Sides, measure: Measure, which: int, overlap: np.ndarray
) -> None:
    for at in range(TILE):
        overlap[at] = 0.0
    variable = sides.side[which].variable
    for word in range(count_words(measure, variable)):
        first, bits = within_word(measure, variable, word, sides.levels[which, word])
        if bits and measure.is_even[first]:
            _add_counts(tile.level_bits[first >> 6], bits, measure.level_weight[first], overlap)
            continue
        while bits:
            _add((tile.level_weight[first + lowest_bit(bits)], overlap))
            bits &= bits - np.uint64(1)


@inline
def _add_counts(words: np.ndarray, bits: np.uint64, weight: float, overlap: np.ndarray) -> None:
    for at in range(TILE):
        overlap[at] += weight * count_bits(words[at] & bits)


@rowwise
def _add(source: Lanes, target: Lanes) -> None:
    target.store(target + source)
