"""Maximin Latin hypercube designs."""

import numpy as np

from bartsobol_engine.compiling.compiler import inline, kernel

_SWAPS_PER_POINT = 10
_MAX_SWAPS = 10_000


def maximin_design(n_points: int, n_inputs: int, rng: np.random.Generator) -> np.ndarray:
    """Return a Latin hypercube (point, input) on the unit cube, with its points spread apart.

    It starts at random, and two points then swap one coordinate at a time. A swap is kept if it
    lowers Morris and Mitchell's sum of distances to the power -16, which close pairs dominate.
    """
    from scipy.stats import qmc

    columns = np.ascontiguousarray(qmc.LatinHypercube(n_inputs, rng=rng).random(n_points).T)
    n_swaps = min(_SWAPS_PER_POINT * n_points, _MAX_SWAPS)
    swaps = rng.integers([n_inputs, n_points, n_points], size=(n_swaps, 3))
    _try_swaps(columns, swaps, np.empty((3, n_points)))
    return columns.T


@kernel
def _try_swaps(columns: np.ndarray, swaps: np.ndarray, scratch: np.ndarray) -> None:
    """Try each swap (input, one point, another point) on columns (input, point)."""
    from_one = scratch[0]
    from_other = scratch[1]
    change = scratch[2]
    for swap in range(len(swaps)):
        column = columns[swaps[swap, 0]]
        one = swaps[swap, 1]
        other = swaps[swap, 2]
        _squared_distances(columns, one, from_one)
        _squared_distances(columns, other, from_other)
        for point in range(len(column)):
            moved = (column[other] - column[point]) ** 2 - (column[one] - column[point]) ** 2
            after = _crowding(from_one[point] + moved) + _crowding(from_other[point] - moved)
            change[point] = after - _crowding(from_one[point]) - _crowding(from_other[point])
        # The distance between the two points themselves stays as it was.
        change[one] = change[other] = 0.0
        total = 0.0
        for point in range(len(column)):
            total += change[point]
        if total < 0:
            column[one], column[other] = column[other], column[one]


@inline
def _squared_distances(columns: np.ndarray, origin: int, distances: np.ndarray) -> None:
    """Write the squared distance of every point from one of them."""
    for point in range(len(distances)):
        distances[point] = 0.0
    for input in range(len(columns)):
        column = columns[input]
        at_origin = column[origin]
        for point in range(len(distances)):
            distances[point] += (column[point] - at_origin) ** 2


@inline
def _crowding(squared_distance: float) -> float:
    return 1 / squared_distance**8
