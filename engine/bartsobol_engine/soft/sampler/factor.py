"""A ridge regression whose Cholesky factor is updated as columns come and go.

A column lives in a slot, with its products with the others. Columns are kept in single precision,
which halves the traffic, and their products are summed in double.
"""

import math
from typing import NamedTuple

import numpy as np

from bartsobol_engine.compiling.compiler import inline, routine
from bartsobol_engine.compiling.lanes import LANES, Lanes, blockwise, make_rows, padded

TARGET, CONSTANT = 0, 1
# `work` counts products of two numbers, and what else takes as long.
_SIZES = np.dtype([("factored", "i8"), ("free", "i8"), ("work", "i8")])


class Regression(NamedTuple):
    """The columns, and the factor R of those in `order`: R'R = gram + ridge."""

    column: np.ndarray  # float32 (slot, row)
    gram: np.ndarray  # (slot, slot)
    prior_variance: np.ndarray  # by slot, of its coefficient
    coefficient: np.ndarray  # by slot
    order: np.ndarray  # the factored slots, and after them those on trial
    upper: np.ndarray  # R. What lies left of its diagonal is never used
    inverse_pivot: np.ndarray
    solved: np.ndarray  # the columns' products with the target, solved by R'
    spare: np.ndarray  # (2, position)
    free: np.ndarray  # the slots that are not in use
    sizes: np.ndarray  # one _SIZES


def make_regression(y: np.ndarray, most_splits: int, constant_sd: float) -> Regression:
    # A proposal's columns need slots beside those that they would replace.
    n_slots, room = 2 * most_splits + 4, padded(most_splits + 2) + LANES
    column = make_rows(n_slots, padded(len(y)), np.float32, fill=0)
    column[TARGET, : len(y)], column[CONSTANT, : len(y)] = y, 1
    gram = np.zeros((n_slots, n_slots))
    gram[CONSTANT, CONSTANT] = len(y)
    return Regression(
        column=column,
        gram=gram,
        prior_variance=np.full(n_slots, constant_sd**2),
        coefficient=np.zeros(n_slots),
        order=np.full(room + LANES, CONSTANT),
        upper=make_rows(room, room, fill=0),
        inverse_pivot=np.ones(room),
        solved=np.zeros(room),
        spare=make_rows(2, room, fill=0),
        free=np.arange(n_slots - 1, CONSTANT, -1),
        sizes=np.array([(1, n_slots - 2, 0)], _SIZES),
    )


@inline
def take_slot(fit: Regression) -> int:
    fit.sizes[0].free -= 1
    return fit.free[fit.sizes[0].free]


@inline
def release_slot(fit: Regression, slot: int) -> None:
    fit.free[fit.sizes[0].free] = slot
    fit.sizes[0].free += 1


@blockwise(8)
def _eight_products(own: Lanes, *others: Lanes) -> list[Lanes]:
    return [own * other for other in others]


@blockwise(1)
def dot(first: Lanes, second: Lanes) -> list[Lanes]:
    return [first * second]


@blockwise()
def add_multiple(target: Lanes, amount: Lanes, source: Lanes) -> None:
    target.store(target + amount * source)


@blockwise()
def _copy(source: Lanes, target: Lanes) -> None:
    target.store(source)


@blockwise()
def _rotate(cosine: Lanes, sine: Lanes, row: Lanes, carried: Lanes, target: Lanes) -> None:
    target.store(cosine * row + sine * carried)
    carried.store(cosine * carried - sine * row)


@routine
def multiply_out(fit: Regression, slot: int, count: int) -> None:
    """Find a column's products with the first `count` in order."""
    column, order, length = fit.column, fit.order, fit.column.shape[1]
    fit.sizes[0].work += (count + 12) * length + 3000
    for at in range(0, count, 8):
        some = (
            column[order[at]],
            column[order[at + 1]],
            column[order[at + 2]],
            column[order[at + 3]],
        )
        more = (
            column[order[at + 4]],
            column[order[at + 5]],
            column[order[at + 6]],
            column[order[at + 7]],
        )
        products = _eight_products(0, length, (column[slot], *some, *more))
        for lane in range(min(8, count - at)):
            fit.gram[slot, order[at + lane]] = fit.gram[order[at + lane], slot] = products[lane]


@inline
def introduce(fit: Regression, slot: int, position: int) -> None:
    """Find a new column's products with those before a position, itself and the target."""
    fit.order[position], fit.order[position + 1] = slot, TARGET
    multiply_out(fit, slot, position + 2)


@routine
def extend(fit: Regression, slot: int, position: int, variance: float) -> float:
    """Put a column at a position of the factor, and return the log evidence that it adds."""
    rest, weights, products = fit.spare[0], fit.spare[1], fit.gram[slot]
    fit.order[position] = slot
    fit.sizes[0].work += position * (position // 2 + 110) + 1000
    for at in range(position):
        rest[at] = products[fit.order[at]]
    ridge = variance / fit.prior_variance[slot]
    length, explained = products[slot], products[TARGET]
    for at in range(position):
        weight = weights[at] = rest[at] * fit.inverse_pivot[at]
        add_multiple(at + 1, position, (rest, -weight, fit.upper[at]))
        length -= weight * weight
        explained -= weight * fit.solved[at]
    for at in range(position):
        fit.upper[at, position] = weights[at]
    squared_pivot = max(length, 0.0) + ridge
    pivot = fit.upper[position, position] = math.sqrt(squared_pivot)
    fit.inverse_pivot[position], fit.solved[position] = 1 / pivot, explained / pivot
    return (
        explained * explained / (squared_pivot * variance) - math.log(squared_pivot / ridge)
    ) / 2


@routine
def refactor(fit: Regression, variance: float) -> None:
    """New scales change the whole ridge. Starting afresh also keeps rounding from building up."""
    count, upper = fit.sizes[0].factored, fit.upper
    for position in range(count):
        slot, row = fit.order[position], upper[position]
        products, explained = fit.gram[slot], fit.gram[slot, TARGET]
        for at in range(position, count):
            row[at] = products[fit.order[at]]
        for at in range(position):
            add_multiple(position, count, (row, -upper[at, position], upper[at]))
            explained -= upper[at, position] * fit.solved[at]
        pivot = math.sqrt(max(row[position], 0.0) + variance / fit.prior_variance[slot])
        inverse = fit.inverse_pivot[position] = 1 / pivot
        for at in range(position, count):
            row[at] *= inverse
        row[position], fit.solved[position] = pivot, explained * inverse
        for at in range(position & -LANES, position):
            row[at] = 0.0


@routine
def withdraw(fit: Regression, slot: int) -> None:
    """Take a column out of the factor, by rotating its row into each of those below."""
    count = fit.sizes[0].factored = fit.sizes[0].factored - 1
    gone, upper, carried = 0, fit.upper, fit.spare[0]
    while fit.order[gone] != slot:
        gone += 1
    for at in range(gone):
        _copy(0, count - gone, (upper[at, gone + 1 :], upper[at, gone:]))
    _copy(gone, count, (upper[gone, 1:], carried))
    left_over = fit.solved[gone]
    for at in range(gone, count):
        own, other = upper[at + 1, at + 1], carried[at]
        inverse = 1 / math.sqrt(own * own + other * other)
        cosine, sine, solved = own * inverse, other * inverse, fit.solved[at + 1]
        _rotate(at, count, (cosine, sine, upper[at + 1, 1:], carried, upper[at]))
        fit.solved[at], left_over = (
            cosine * solved + sine * left_over,
            cosine * left_over - sine * solved,
        )
        fit.order[at], fit.inverse_pivot[at] = fit.order[at + 1], inverse


@routine
def draw_coefficients(
    rng: np.random.Generator, fit: Regression, sigma: float, fitted: np.ndarray
) -> None:
    """Draw every coefficient at once, and write the function's value at each row."""
    count, drawn = fit.sizes[0].factored, fit.spare[0]
    for at in range(len(drawn)):
        drawn[at] = 0.0
    for row in range(len(fitted)):
        fitted[row] = 0.0
    for at in range(count - 1, -1, -1):
        value = fit.solved[at] + sigma * rng.standard_normal()
        for later in range(at + 1, count):
            value -= fit.upper[at, later] * drawn[later]
        drawn[at] = fit.coefficient[fit.order[at]] = value * fit.inverse_pivot[at]
        add_multiple(0, len(fitted), (fitted, drawn[at], fit.column[fit.order[at]]))
