"""Maximin Latin hypercube designs."""

import numpy as np

from bartsobol_engine.compiling.compiler import inline, kernel

_SWAPS_PER_POINT = 10
_MAX_SWAPS = 10_000


def maximin_design(n_points: int, n_inputs: int, rng: np.random.Generator) -> np.ndarray:
    """Spread a random Latin hypercube on the unit cube by swapping coordinates between points.

    A swap is kept if it lowers Morris and Mitchell's sum of distances to the power -16, which the
    closest pairs dominate.
    """
    from scipy.stats import qmc

    columns = np.ascontiguousarray(qmc.LatinHypercube(n_inputs, rng=rng).random(n_points).T)
    count = min(_SWAPS_PER_POINT * n_points, _MAX_SWAPS)
    swaps = rng.integers([n_inputs, n_points, n_points], size=(count, 3))
    _try_swaps(columns, swaps, np.empty((3, n_points)))
    return columns.T


@kernel
def _try_swaps(columns: np.ndarray, swaps: np.ndarray, scratch: np.ndarray) -> None:
    from_one, from_other, change = scratch[0], scratch[1], scratch[2]
    for swap in range(len(swaps)):
        column, one, other = columns[swaps[swap, 0]], swaps[swap, 1], swaps[swap, 2]
        _squared_distances(columns, one, from_one)
        _squared_distances(columns, other, from_other)
        for point in range(len(column)):
            moved = (column[other] - column[point]) ** 2 - (column[one] - column[point]) ** 2
            after = _crowding(from_one[point] + moved) + _crowding(from_other[point] - moved)
            change[point] = after - _crowding(from_one[point]) - _crowding(from_other[point])
        # The distance between the two points themselves stays as it was.
        change[one] = change[other] = total = 0.0
        for point in range(len(column)):
            total += change[point]
        if total < 0:
            column[one], column[other] = column[other], column[one]


@inline
def _squared_distances(columns: np.ndarray, origin: int, distances: np.ndarray) -> None:
    for point in range(len(distances)):
        distances[point] = 0.0
    for at in range(len(columns)):
        column, own = columns[at], columns[at, origin]
        for point in range(len(distances)):
            distances[point] += (column[point] - own) ** 2


@inline
def _crowding(squared_distance: float) -> float:
    return 1 / squared_distance**8
