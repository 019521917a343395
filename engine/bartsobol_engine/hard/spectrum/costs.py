"""Rough costs of the two routes, in seconds on one core. They choose a route, and size tasks."""

from bartsobol_engine.compiling.compiler import inline, kernel
from bartsobol_engine.terms.boxes import Boxes
from bartsobol_engine.terms.levels import level_span
from bartsobol_engine.terms.measure import Measure
from bartsobol_engine.terms.sides import Sides

MAX_TERMS = 1 << 20
_SECONDS_PER_TERM = 1e-7
_SECONDS_PER_PAIR_OF_TERMS = 6e-9
_SECONDS_PER_LEVEL = 1e-9
_SECONDS_FOR_ALL_DRAWS = 20.0


def listing_budget(n_draws: int) -> float:
    """Return what a draw may spend on listing every set, even where pairs of boxes cost less."""
    return min(max(_SECONDS_FOR_ALL_DRAWS / n_draws, 2e-3), 1.0)


@inline
def sparse_seconds(
    boxes: Boxes, sides: Sides, measure: Measure, n_boxes: int, n_terms: int, n_pairs_of_terms: int
) -> float:
    """Return the cost of listing every set."""
    levels_per_box = 0.0
    if len(measure.level_weight):
        for box in range(n_boxes):
            levels_per_box += _count_levels(boxes, sides, measure, box) / n_boxes
    per_pair = _SECONDS_PER_PAIR_OF_TERMS + levels_per_box * _SECONDS_PER_LEVEL
    return n_terms * _SECONDS_PER_TERM + n_pairs_of_terms * per_pair


@kernel
def pair_seconds(boxes: Boxes, sides: Sides, measure: Measure, n_boxes: int, order: int) -> float:
    """Return the cost of the route for deep trees, if it lists sets of up to `order` factors."""
    # Each box meets its tile and all later ones, at a cost quadratic in its number of sides.
    nanoseconds = 0.0
    for box in range(n_boxes):
        size = boxes.box[box].size
        extra = 0.1 * _count_levels(boxes, sides, measure, box) + 0.3 * _beyond_pairs(size, order)
        nanoseconds += (n_boxes - box + 128) * (2 + 0.15 * size**2 + extra)
    return 1e-9 * nanoseconds


@inline
def _count_levels(boxes: Boxes, sides: Sides, measure: Measure, box: int) -> int:
    count = 0
    for side in boxes.sides[box, : boxes.box[box].size]:
        first, stop = level_span(measure, sides.side[side].factor)
        # Levels of equal weight, such as a block's rows, are counted many at a time.
        count += (stop - first) >> (4 if stop > first and measure.is_even[first] else 0)
    return count


@inline
def _beyond_pairs(size: int, order: int) -> float:
    """Count the subsets of three to `order` sides."""
    subsets = size * (size - 1) / 2
    total = 0.0
    for members in range(3, min(order, size) + 1):
        subsets *= (size - members + 1) / members
        total += subsets
    return total
