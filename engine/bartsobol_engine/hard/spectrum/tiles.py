"""A tile of boxes laid out factor by factor, so that one box meets all of them in vector loops."""

from typing import NamedTuple

import numpy as np

from bartsobol_engine.compiling.compiler import count_bits, inline, lowest_bit
from bartsobol_engine.compiling.lanes import TILE, Lanes, make_rows, rowwise
from bartsobol_engine.terms.boxes import Boxes
from bartsobol_engine.terms.levels import count_words, level_span, within_word
from bartsobol_engine.terms.measure import Measure
from bartsobol_engine.terms.sides import WHOLE, Sides
from bartsobol_engine.terms.trees import has_level

# A product of ratios can reach the inverse of a box's probability, and must not overflow.
_LEAST_MASS = 2.0**-950
# Means are magnified, so that the product of two does not underflow either.
MAGNIFICATION = 2.0**450


class Tile(NamedTuple):
    """Arrays (slot, box) for the factors that any of its boxes has a side on."""

    slot: np.ndarray  # by factor, or -1
    low: np.ndarray
    high: np.ndarray
    inverse_mass: np.ndarray
    level_weight: np.ndarray  # (level of any factor, box): its weight if the box holds it, or 0
    # For 64 levels of equal weight, (the first of them // 64, box) holds the box's bits instead.
    level_bits: np.ndarray
    mean: np.ndarray  # by box, and 0 past the last


def make_tile(measure: Measure, max_sides: int) -> Tile:
    """Make room for a tile of boxes with up to `max_sides` sides each."""
    n_slots = min(measure.n_factors, TILE * max_sides)
    n_levels = len(measure.level_weight)
    return Tile(
        slot=np.full(measure.n_factors, -1),
        low=make_rows(n_slots),
        high=make_rows(n_slots),
        inverse_mass=make_rows(n_slots),
        level_weight=make_rows(n_levels, fill=0),
        level_bits=make_rows(n_levels // 64 + 1, dtype=np.uint64, fill=0),
        mean=make_rows(1)[0],
    )


@inline
def box_mean(boxes: Boxes, sides: Sides, box: int) -> float:
    """Return the magnified jump times the probability, or 0 for a box that is to be left out."""
    mass = 1.0
    for side in boxes.sides[box, : boxes.box[box].size]:
        mass *= sides.side[side].mass
    return float(mass * MAGNIFICATION * boxes.box[box].jump) if mass >= _LEAST_MASS else 0.0


@inline
def load_tile(
    tile: Tile, boxes: Boxes, sides: Sides, measure: Measure, first: int, stop: int
) -> None:
    """Lay out boxes `first` to `stop`. A box with no side on a factor gets the whole of it."""
    for factor in range(len(tile.slot)):
        tile.slot[factor] = -1
    n_slots = 0
    for at in range(TILE):
        tile.mean[at] = box_mean(boxes, sides, first + at) if first + at < stop else 0.0
    for box in range(first, stop):
        if tile.mean[box - first] == 0.0:
            continue
        for which in boxes.sides[box, : boxes.box[box].size]:
            factor = sides.side[which].factor
            if tile.slot[factor] < 0:
                tile.slot[factor] = n_slots
                n_slots += 1
                for at in range(TILE):
                    _put_side(tile, sides, measure, factor, at, WHOLE)
            _put_side(tile, sides, measure, factor, box - first, which)


@inline
def _put_side(tile: Tile, sides: Sides, measure: Measure, factor: int, at: int, which: int) -> None:
    """Make side `which` that of the tile's box `at` on a factor."""
    side = sides.side[which]
    slot = tile.slot[factor]
    tile.low[slot, at] = side.low
    tile.high[slot, at] = side.high
    tile.inverse_mass[slot, at] = 1 / side.mass
    first, stop = level_span(measure, factor)
    for start in range(first, stop, 64):
        if measure.is_even[start]:
            tile.level_bits[start >> 6, at] = sides.levels[which, (start - first) >> 6]
            continue
        for level in range(start, min(start + 64, stop)):
            is_inside = has_level(sides.levels, which, level - first)
            tile.level_weight[level, at] = measure.level_weight[level] if is_inside else 0.0


@inline
def write_ratios(tile: Tile, sides: Sides, measure: Measure, which: int, ratio: np.ndarray) -> None:
    """Write c / (p p') for one side and each box's side on the same factor."""
    side = sides.side[which]
    slot = tile.slot[side.factor]
    inverse = 1 / side.mass
    inverses = tile.inverse_mass[slot]
    if side.is_categorical:
        _write_level_overlaps(tile, sides, measure, which, ratio)
        for at in range(TILE):
            ratio[at] = _ratio(ratio[at], inverse, inverses[at])
        return
    low = side.low
    high = side.high
    lows = tile.low[slot]
    highs = tile.high[slot]
    for at in range(TILE):
        overlap = max(min(highs[at], high) - max(lows[at], low), 0.0)
        ratio[at] = _ratio(overlap, inverse, inverses[at])


@inline
def _ratio(overlap: float, inverse: float, other_inverse: float) -> float:
    # A box with no side here gives exactly 0, as it must.
    return 0.0 if other_inverse == 1.0 else overlap * inverse * other_inverse - 1.0


@inline
def _write_level_overlaps(
    tile: Tile, sides: Sides, measure: Measure, which: int, overlap: np.ndarray
) -> None:
    """Write the weight of the levels that a side shares with each box of the tile."""
    for at in range(TILE):
        overlap[at] = 0.0
    factor = sides.side[which].factor
    for word in range(count_words(measure, factor)):
        first, bits = within_word(measure, factor, word, sides.levels[which, word])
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
