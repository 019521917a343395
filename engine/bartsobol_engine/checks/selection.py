"""Runs that were kept or dropped by their response.

That makes inputs offset one another. Each pair may be correlated too weakly to stand out, but all
of those correlations push the response's variance one way.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bartsobol_engine.checks.columns import ColumnValues, by_finite_rows, shapes_of
from bartsobol_engine.checks.ranks import mean_ranks

_FALSE_ALARM = 2e-3
_MOST_SHAPES = 3
_ROWS_FOR_A_SHAPE = 3
# A weight counts if it is this many standard errors from 0.
_CLEAR = 3
# The variance of the sum must differ from the sum of the variances by this share of the latter.
_LEAST_CHANGE = 0.15
# A block is named if its effect holds this share of that.
_LEAST_PART = 0.02


class Selection(NamedTuple):
    """Together, the effects of some inputs on an output vary `ratio` times as much as apart."""

    members: list[int]
    output: int
    ratio: float


def selected_inputs(
    columns: Sequence[ColumnValues], y: np.ndarray, rows: np.ndarray, block: np.ndarray
) -> Selection | None:
    """Judge `rows` by each output in `y` (row, output), and return the plainest case, if any.

    `block` numbers the inputs. Those that share a number are known to be dependent already.
    """
    from scipy.special import ndtr

    varying = [input for input, column in enumerate(columns) if len(column.distinct) > 1]
    if len(varying) < 2:
        return None
    degree = min(len(rows) // (_ROWS_FOR_A_SHAPE * len(varying)), _MOST_SHAPES)
    if degree < 1:
        return None
    shapes = [
        shapes_of(columns[input].filled(rows, input), columns[input].is_categorical, degree)
        for input in varying
    ]
    owner = np.repeat(varying, [of_input.shape[1] for of_input in shapes])
    parts, together = _effect_variances(np.hstack(shapes), y[rows], block[owner], len(columns))

    apart = parts.sum(axis=0)
    excess = together - apart
    sd_by_chance = np.sqrt(2 * np.maximum(apart**2 - np.sum(parts**2, axis=0), 0) / (len(rows) - 1))
    is_large = np.abs(excess) > _LEAST_CHANGE * apart
    surprise = np.abs(excess) / (sd_by_chance + 1e-12) * is_large
    output = int(surprise.argmax())
    if 2 * ndtr(-surprise[output]) * y.shape[1] > _FALSE_ALARM:
        return None
    is_member = parts[block, output] > _LEAST_PART * apart[output]
    if len(set(block[is_member])) < 2:
        return None
    return Selection(np.flatnonzero(is_member).tolist(), output, 1 + excess[output] / apart[output])


def _effect_variances(
    design: np.ndarray, y: np.ndarray, block: np.ndarray, n_blocks: int
) -> tuple[np.ndarray, np.ndarray]:
    """Regress on a design (row, shape), in which each shape belongs to a block.

    Return the variance of each block's effect (block, output), and that of their sum (output).
    """
    weights = _clear_weights(design, y)
    gram = design.T @ design
    is_within = block[:, None] == block
    parts = np.zeros((n_blocks, y.shape[1]))
    np.add.at(parts, block, weights * ((gram * is_within) @ weights))
    return parts, np.sum(weights * (gram @ weights), axis=0)


def _clear_weights(design: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Regress each output's ranks on the design. Return (column, output), with 0 where unclear."""
    weights = np.zeros((design.shape[1], y.shape[1]))
    for is_finite, outputs in by_finite_rows(y):
        known = design[is_finite] - design[is_finite].mean(axis=0)
        n_rows, n_columns = known.shape
        if n_rows < 2 * n_columns + 2:
            continue
        ranks = mean_ranks(y[:, outputs][is_finite]) / (n_rows + 1) - 0.5
        inverse = np.linalg.inv(known.T @ known + 1e-6 * np.eye(n_columns))
        slopes = inverse @ known.T @ ranks
        noise = np.sum((ranks - known @ slopes) ** 2, axis=0) / (n_rows - n_columns - 1)
        is_clear = slopes**2 > _CLEAR**2 * np.outer(np.diag(inverse), noise)
        weights[:, outputs] = slopes * is_clear
    return weights
