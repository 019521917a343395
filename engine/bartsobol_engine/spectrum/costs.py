"""Rough costs of the two routes, in seconds on one core. They choose a route, and size tasks."""

from bartsobol_engine.compiler import inline, kernel
from bartsobol_engine.spectrum.boxes import Boxes

MAX_TERMS = 1 << 20

_SECONDS_PER_TERM = 1e-7
_SECONDS_PER_PAIR_OF_TERMS = 6e-9
_SECONDS_FOR_ALL_DRAWS = 20.0


def patience(n_draws: int) -> float:
    """Return what a draw may spend on listing every set, even where pairs of boxes cost less."""
    return min(max(_SECONDS_FOR_ALL_DRAWS / n_draws, 2e-3), 1.0)


@inline
def sparse_seconds(n_terms: int, n_pairs_of_terms: int) -> float:
    return n_terms * _SECONDS_PER_TERM + n_pairs_of_terms * _SECONDS_PER_PAIR_OF_TERMS


@kernel
def pair_seconds(boxes: Boxes, n_boxes: int) -> float:
    """Each box meets the tiles from its own on, at a cost quadratic in its number of sides."""
    nanoseconds = 0.0
    for box in range(n_boxes):
        nanoseconds += (n_boxes - box + 128) * (2 + 0.15 * boxes.box[box].size ** 2)
    return 1e-9 * nanoseconds
