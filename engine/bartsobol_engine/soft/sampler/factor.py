"""A ridge regression whose Cholesky factor is updated as columns come and go.

With columns X, a target y and noise of variance s², the factor is the upper triangle R with
R'R = X'X + ridge. A column's ridge is s² over the prior variance of its coefficient.

A column has a *slot*, which it keeps for life and which indexes its values and its products with
the others. It also has a *position* in the factor, which changes as others leave. Columns are kept
in single precision, which halves the traffic, and their products are summed in double.
"""

import math
from typing import NamedTuple

import numpy as np

from bartsobol_engine.compiling.compiler import inline, routine
from bartsobol_engine.compiling.lanes import LANES, Lanes, blockwise, make_rows, padded

# Two slots are always taken: by what the trees are fitted to, and by a column of ones.
TARGET = 0
CONSTANT = 1

_COUNTS = np.dtype(
    [
        ("factored", "i8"),  # columns in the factor
        ("free", "i8"),  # slots that are not in use
        ("work", "i8"),  # products of two numbers in this iteration, and what else takes as long
    ]
)


class Regression(NamedTuple):
    """The columns, and the factor of those that are first in `order`."""

    column: np.ndarray  # float32 (slot, padded row)
    gram: np.ndarray  # (slot, slot): the products of the columns
    prior_variance: np.ndarray  # (slot): of the coefficient
    coefficient: np.ndarray  # (slot): as last drawn
    order: np.ndarray  # (position): the factored slots, and after them those on trial
    upper: np.ndarray  # (position, position): R. What lies left of its diagonal is never used
    inverse_pivot: np.ndarray  # (position): one over R's diagonal
    solved: np.ndarray  # (position): z, where R'z = X'y
    scratch: np.ndarray  # (2, position)
    free_slots: np.ndarray  # a stack
    counts: np.ndarray  # one _COUNTS


def make_regression(target: np.ndarray, most_splits: int, constant_sd: float) -> Regression:
    """Start a regression of a target (row) on the constant alone. It is yet to be factored."""
    n_rows = len(target)
    # A proposal's columns need slots beside those that they would replace.
    n_slots = 2 * most_splits + 4
    n_positions = padded(most_splits + 2) + LANES
    column = make_rows(n_slots, padded(n_rows), np.float32, fill=0)
    column[TARGET, :n_rows] = target
    column[CONSTANT, :n_rows] = 1
    gram = np.zeros((n_slots, n_slots))
    gram[CONSTANT, CONSTANT] = n_rows
    free_slots = np.arange(n_slots - 1, CONSTANT, -1)
    counts = np.zeros(1, _COUNTS)
    counts["factored"] = 1
    counts["free"] = len(free_slots)
    return Regression(
        column=column,
        gram=gram,
        prior_variance=np.full(n_slots, constant_sd**2),
        coefficient=np.zeros(n_slots),
        order=np.full(n_positions + LANES, CONSTANT),
        upper=make_rows(n_positions, n_positions, fill=0),
        inverse_pivot=np.ones(n_positions),
        solved=np.zeros(n_positions),
        scratch=make_rows(2, n_positions, fill=0),
        free_slots=free_slots,
        counts=counts,
    )


@inline
def take_slot(regression: Regression) -> int:
    counts = regression.counts[0]
    counts.free -= 1
    return regression.free_slots[counts.free]


@inline
def release_slot(regression: Regression, slot: int) -> None:
    counts = regression.counts[0]
    regression.free_slots[counts.free] = slot
    counts.free += 1


@blockwise(8)
def _eight_products(column: Lanes, *others: Lanes) -> list[Lanes]:
    return [column * other for other in others]


@blockwise()
def _add_multiple(target: Lanes, amount: Lanes, source: Lanes) -> None:
    target.store(target + amount * source)


@blockwise()
def _copy(source: Lanes, target: Lanes) -> None:
    target.store(source)


@blockwise()
def _rotate(cosine: Lanes, sine: Lanes, row: Lanes, carried: Lanes, target: Lanes) -> None:
    target.store(cosine * row + sine * carried)
    carried.store(cosine * carried - sine * row)


@routine
def update_gram(regression: Regression, slot: int, count: int) -> None:
    """Find a column's products with those at the first `count` positions."""
    column = regression.column
    order = regression.order
    n_padded_rows = column.shape[1]
    regression.counts[0].work += (count + 12) * n_padded_rows + 3000
    # Eight products share one pass over the rows. Any beyond `count` are dropped.
    for first in range(0, count, 8):
        operands = (
            column[slot],
            column[order[first]],
            column[order[first + 1]],
            column[order[first + 2]],
            column[order[first + 3]],
            column[order[first + 4]],
            column[order[first + 5]],
            column[order[first + 6]],
            column[order[first + 7]],
        )
        products = _eight_products(0, n_padded_rows, operands)
        for offset in range(min(8, count - first)):
            other = order[first + offset]
            regression.gram[slot, other] = products[offset]
            regression.gram[other, slot] = products[offset]


@inline
def introduce(regression: Regression, slot: int, position: int) -> None:
    """Find a new column's products with those before a position, itself and the target."""
    regression.order[position] = slot
    regression.order[position + 1] = TARGET
    update_gram(regression, slot, position + 2)


@routine
def extend(regression: Regression, slot: int, position: int, noise_variance: float) -> float:
    """Put a column at a position of the factor, and return the log evidence that it adds.

    The column is only on trial until the caller raises the count of those that are factored.
    """
    upper = regression.upper
    products = regression.gram[slot]
    regression.order[position] = slot
    regression.counts[0].work += position * (position // 2 + 110) + 1000

    # Solve R'w = X'x by forward substitution. Then w is the new column of R.
    remainder = regression.scratch[0]
    weights = regression.scratch[1]
    for earlier in range(position):
        remainder[earlier] = products[regression.order[earlier]]
    # These become the products of what the earlier columns leave of the new one.
    with_itself = products[slot]
    with_target = products[TARGET]
    for earlier in range(position):
        weight = remainder[earlier] * regression.inverse_pivot[earlier]
        weights[earlier] = weight
        _add_multiple(earlier + 1, position, (remainder, -weight, upper[earlier]))
        with_itself -= weight * weight
        with_target -= weight * regression.solved[earlier]
    for earlier in range(position):
        upper[earlier, position] = weights[earlier]

    ridge = noise_variance / regression.prior_variance[slot]
    squared_pivot = max(with_itself, 0.0) + ridge
    pivot = math.sqrt(squared_pivot)
    upper[position, position] = pivot
    regression.inverse_pivot[position] = 1 / pivot
    regression.solved[position] = with_target / pivot
    better_fit = with_target * with_target / (squared_pivot * noise_variance)
    return (better_fit - math.log(squared_pivot / ridge)) / 2


@routine
def refactor(regression: Regression, noise_variance: float) -> None:
    """Compute the factor afresh from the products, one row at a time.

    New scales change the whole ridge. Starting afresh also keeps rounding from building up.
    """
    count = regression.counts[0].factored
    upper = regression.upper
    for position in range(count):
        slot = regression.order[position]
        products = regression.gram[slot]
        row = upper[position]
        for later in range(position, count):
            row[later] = products[regression.order[later]]
        with_target = products[TARGET]
        for earlier in range(position):
            _add_multiple(position, count, (row, -upper[earlier, position], upper[earlier]))
            with_target -= upper[earlier, position] * regression.solved[earlier]

        ridge = noise_variance / regression.prior_variance[slot]
        pivot = math.sqrt(max(row[position], 0.0) + ridge)
        inverse_pivot = 1 / pivot
        for later in range(position, count):
            row[later] *= inverse_pivot
        row[position] = pivot
        regression.inverse_pivot[position] = inverse_pivot
        regression.solved[position] = with_target * inverse_pivot
        # Whole blocks of lanes were written, so clear what spilled left of the diagonal.
        for earlier in range(position & -LANES, position):
            row[earlier] = 0.0


@routine
def withdraw(regression: Regression, slot: int) -> None:
    """Take a column out of the factor. It keeps its slot and its products."""
    regression.counts[0].factored -= 1
    count = regression.counts[0].factored
    upper = regression.upper
    gone = 0
    while regression.order[gone] != slot:
        gone += 1

    # The rows above only close the gap.
    for earlier in range(gone):
        _copy(0, count - gone, (upper[earlier, gone + 1 :], upper[earlier, gone:]))

    # Its row is carried down, and a Givens rotation folds it into each row below, which moves up.
    carried = regression.scratch[0]
    _copy(gone, count, (upper[gone, 1:], carried))
    carried_solved = regression.solved[gone]
    for position in range(gone, count):
        old_pivot = upper[position + 1, position + 1]
        to_cancel = carried[position]
        inverse_pivot = 1 / math.sqrt(old_pivot * old_pivot + to_cancel * to_cancel)
        cosine = old_pivot * inverse_pivot
        sine = to_cancel * inverse_pivot
        _rotate(position, count, (cosine, sine, upper[position + 1, 1:], carried, upper[position]))
        old_solved = regression.solved[position + 1]
        regression.solved[position] = cosine * old_solved + sine * carried_solved
        carried_solved = cosine * carried_solved - sine * old_solved
        regression.order[position] = regression.order[position + 1]
        regression.inverse_pivot[position] = inverse_pivot


@routine
def draw_coefficients(
    rng: np.random.Generator, regression: Regression, sigma: float, fitted: np.ndarray
) -> None:
    """Draw every coefficient at once, and write the function's values to `fitted` (padded row)."""
    count = regression.counts[0].factored
    drawn = regression.scratch[0]
    for position in range(len(drawn)):
        drawn[position] = 0.0
    for row in range(len(fitted)):
        fitted[row] = 0.0
    # Solve R b = z + noise by back substitution.
    for position in range(count - 1, -1, -1):
        remainder = regression.solved[position] + sigma * rng.standard_normal()
        for later in range(position + 1, count):
            remainder -= regression.upper[position, later] * drawn[later]
        coefficient = remainder * regression.inverse_pivot[position]
        slot = regression.order[position]
        drawn[position] = coefficient
        regression.coefficient[slot] = coefficient
        _add_multiple(0, len(fitted), (fitted, coefficient, regression.column[slot]))
