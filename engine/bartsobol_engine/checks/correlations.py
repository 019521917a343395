"""The strong linear correlations that a header records, and the rows that checks compare."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

STRONG = 0.7
_FALSE_ALARM = 1e-3
_MAX_ROWS = 1000
_MAX_PAIRS = 20
_PANEL = 1000
# Columns further apart than this are not compared, which keeps the cost linear in their number.
_REACH = 10_000


class Correlation(NamedTuple):
    """Two inputs, by number, and their sample correlation."""

    first: int
    second: int
    value: float


def rows_to_compare(n_rows: int, most: int = _MAX_ROWS) -> np.ndarray:
    """Return the numbers of all rows, or of a fixed random sample of `most`."""
    if n_rows <= most:
        return np.arange(n_rows)
    # A stride could fall in step with a factorial design.
    return np.random.default_rng(0).choice(n_rows, most, replace=False)


def strong_correlations(columns: np.ndarray, owner: np.ndarray) -> list[Correlation]:
    """List the strongest correlations of columns (row, column) that chance does not explain.

    `owner` gives the input that each column belongs to, since a categorical input has several.
    """
    n_rows, n_columns = columns.shape
    if n_rows < 4 or n_columns < 2:
        return []
    # Fisher's z with a Gaussian tail bound, over all pairs.
    z = np.sqrt(2 * np.log(n_columns * min(n_columns, _REACH) / _FALSE_ALARM))
    threshold = max(STRONG, np.tanh(z / np.sqrt(n_rows - 3)))
    unit = standardise(columns)
    by_pair: dict[tuple[int, int], float] = {}
    for start in range(0, n_columns, _PANEL):
        for first, second, value in _strongest_in_panel(unit, owner, start, threshold):
            by_pair.setdefault((first, second), value)
    strongest = sorted(by_pair, key=lambda pair: -abs(by_pair[pair]))[:_MAX_PAIRS]
    return [Correlation(*pair, by_pair[pair]) for pair in strongest]


def _strongest_in_panel(
    unit: np.ndarray, owner: np.ndarray, start: int, threshold: float
) -> Iterator[Correlation]:
    """Compare the panel of columns from `start` with those of later inputs, strongest first."""
    panel = slice(start, start + _PANEL)
    within_reach = slice(start, start + _PANEL + _REACH)
    r = unit[:, panel].T @ unit[:, within_reach]
    r[owner[panel, None] >= owner[None, within_reach]] = 0
    first, second = np.nonzero(np.abs(r) >= threshold)
    strong = r[first, second]
    for entry in np.argsort(-np.abs(strong), kind="stable")[: 10 * _MAX_PAIRS]:
        yield Correlation(
            first=int(owner[start + first[entry]]),
            second=int(owner[start + second[entry]]),
            value=round(float(strong[entry]), 3),
        )


def standardise(columns: np.ndarray) -> np.ndarray:
    """Return columns (row, column) centred and of length 1, as float32, whatever their scale."""
    shifted = columns / 2 - columns[0] / 2
    scaled = shifted / np.maximum(np.abs(shifted).max(axis=0), np.finfo(float).tiny)
    centred = scaled - scaled.mean(axis=0)
    return (centred / np.maximum(np.linalg.norm(centred, axis=0), 1e-300)).astype(np.float32)
