"""The paper's five test functions on the unit cube, and their indices by quadrature."""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

ACTIVE_INPUTS = 5
_NODES_PER_HALF = 8


class KnownFunction(NamedTuple):
    """A function of x (row, input) and its true indices. Any further inputs are inert."""

    function: Callable[[np.ndarray], np.ndarray]
    variance: float
    first_order: np.ndarray
    total_order: np.ndarray
    second_order: np.ndarray  # (input, input), above the diagonal; NaN if it is not known


def friedman(x: np.ndarray) -> np.ndarray:
    return np.asarray(10 * np.sin(np.pi * x[:, 0] * x[:, 1]) + _friedman_rest(x))


def modified_friedman(x: np.ndarray) -> np.ndarray:
    return np.asarray(10 * np.sin(np.pi * (x[:, 0] - 0.5) * (x[:, 1] - 0.5)) + _friedman_rest(x))


def g_function(x: np.ndarray) -> np.ndarray:
    # The paper prints (k - 1) / 2, but its variance and first-order indices are those of this.
    c = (np.arange(1, ACTIVE_INPUTS + 1) - 2) / 2
    return np.asarray(np.prod((np.abs(4 * x - 2) + c) / (1 + c), axis=1))


def bratley(x: np.ndarray) -> np.ndarray:
    return np.asarray(np.cumprod(-x, axis=1).sum(axis=1))


def morris(x: np.ndarray) -> np.ndarray:
    alpha = np.sqrt(12) - 6 * np.sqrt(0.1 * (ACTIVE_INPUTS - 1))
    beta = 12 / np.sqrt(10 * (ACTIVE_INPUTS - 1))
    total = x.sum(axis=1)
    return np.asarray(alpha * total + beta * (total**2 - (x**2).sum(axis=1)) / 2)


PAPER_FUNCTIONS = {
    function.__name__: function
    for function in (friedman, modified_friedman, g_function, bratley, morris)
}


@functools.cache
def paper_function(name: str) -> KnownFunction:
    """Return one of `PAPER_FUNCTIONS` with its indices, integrated on a tensor grid."""
    function = PAPER_FUNCTIONS[name]
    nodes, weights = _quadrature_rule()
    grid = np.stack(np.meshgrid(*[nodes] * ACTIVE_INPUTS, indexing="ij"), axis=-1)
    values = function(grid.reshape(-1, ACTIVE_INPUTS)).reshape(grid.shape[:-1])

    inputs = range(ACTIVE_INPUTS)
    closed = functools.partial(_closed_variance, values, weights)
    variance = closed(set(inputs))
    first = np.array([closed({i}) for i in inputs])
    total = np.array([variance - closed(set(inputs) - {i}) for i in inputs])
    second = np.zeros((ACTIVE_INPUTS, ACTIVE_INPUTS))
    for i, j in itertools.combinations(inputs, 2):
        second[i, j] = closed({i, j}) - first[i] - first[j]

    return KnownFunction(
        function=function,
        variance=float(f"{variance:.10g}"),
        first_order=_as_indices(first, variance),
        total_order=_as_indices(total, variance),
        second_order=_as_indices(second, variance),
    )


def _friedman_rest(x: np.ndarray) -> np.ndarray:
    return np.asarray(20 * (x[:, 2] - 0.5) ** 2 + 10 * x[:, 3] + 5 * x[:, 4])


def _quadrature_rule() -> tuple[np.ndarray, np.ndarray]:
    """Return Gauss-Legendre nodes and weights on [0, 1], in halves for the g-function's kink."""
    nodes, weights = np.polynomial.legendre.leggauss(_NODES_PER_HALF)
    return np.append(nodes + 1, nodes + 3) / 4, np.tile(weights, 2) / 4


def _as_indices(parts: np.ndarray, variance: float) -> np.ndarray:
    # Rounding makes true ties and zeros exact, which ranks depend on.
    return np.asarray(np.abs(np.round(parts / variance, 10)))


def _closed_variance(values: np.ndarray, weights: np.ndarray, kept: set[int]) -> float:
    """Return the variance of the mean given some inputs. `values` has an axis for each input."""

    def average(table: np.ndarray, axes: list[int]) -> np.ndarray:
        for axis in sorted(axes, reverse=True):
            table = np.tensordot(table, weights, (axis, 0))
        return table

    given = average(values, [axis for axis in range(values.ndim) if axis not in kept])
    every_axis = list(range(given.ndim))
    return float(average((given - average(given, every_axis)) ** 2, every_axis))
