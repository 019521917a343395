"""What the values of one input show of how it was sampled."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

# A spacing is the distance between values that are this far apart in order.
_LAG = 4
# The variance of the log ratio of neighbouring spacings is 0.57 in a random sample.
_REGULAR = 0.2


class ColumnValues(NamedTuple):
    """An input's value in each run, and its distinct values in order with their counts."""

    values: np.ndarray  # (row): a number or a level's number, and NaN for a blank
    distinct: np.ndarray
    counts: np.ndarray
    is_categorical: bool

    @property
    def is_discrete(self) -> bool:
        """Whether it has nothing between its values by nature."""
        return self.is_categorical or len(self.distinct) <= 2 or is_whole(self.distinct)

    @property
    def has_ties(self) -> bool:
        """Whether most runs share their value with others."""
        return 2 * len(self.distinct) < len(self.values)

    @classmethod
    def of(cls, values: np.ndarray) -> "ColumnValues":
        """Describe a column of numbers, with NaN for a blank."""
        distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
        return cls(values, distinct, counts, is_categorical=False)

    def equals(self, response: np.ndarray) -> bool:
        """Say whether it has a response's values, in every run that has one."""
        return bool(np.all((self.values == response) | np.isnan(response)))

    def filled(self, rows: np.ndarray, seed: int = 0) -> np.ndarray:
        """Return the values at `rows`. Blanks get values at random, which depend on nothing."""
        values = self.values[rows].astype(float)
        is_blank = np.isnan(values)
        if is_blank.any():
            values[is_blank] = np.random.default_rng(seed).choice(self.distinct, is_blank.sum())
        return values


def as_outputs(y: np.ndarray | None, n_rows: int) -> np.ndarray:
    """Return (row, output) for one response, for several, or for none."""
    return np.empty((n_rows, 0)) if y is None else y.reshape(n_rows, -1)


def by_finite_rows(y: np.ndarray) -> Iterator[tuple[np.ndarray, list[int]]]:
    """Yield each mask of the finite rows of `y` (row, output), and the varying outputs with it."""
    groups: dict[bytes, list[int]] = {}
    for output, values in enumerate(y.T):
        is_finite = np.isfinite(values)
        if is_finite.any() and values[is_finite].min() < values[is_finite].max():
            groups.setdefault(is_finite.tobytes(), []).append(output)
    for mask, outputs in groups.items():
        yield np.frombuffer(mask, bool), outputs


def is_whole(distinct: np.ndarray) -> bool:
    """Tell counts, such as 1, 2, 3, from chosen levels of a quantity, such as 300, 350, 400."""
    if len(distinct) < 2 or np.abs(distinct).max() > 1e15 or np.any(distinct % 1):
        return False
    return bool(np.median(np.diff(distinct)) <= 2)


def is_stratified(distinct: np.ndarray) -> bool:
    """Say whether values are spaced far too evenly to be random, as in a Latin hypercube."""
    # Halves cannot overflow when they are subtracted.
    values = distinct[:2000] / 2
    if len(values) < 3 * _LAG:
        return False
    log_spacing = np.log(np.maximum(values[_LAG:] - values[:-_LAG], np.finfo(float).tiny))
    return bool(np.median((log_spacing[_LAG:] - log_spacing[:-_LAG]) ** 2) < _REGULAR / 2)


def shapes_of(values: np.ndarray, as_levels: bool, most: int) -> np.ndarray:
    """Return up to `most` orthonormal functions of a column (row, function), each with mean 0.

    They tell its commonest levels apart, or else they are polynomials in its rank.
    """
    _, codes, counts = np.unique(values, return_inverse=True, return_counts=True)
    n_shapes = min(most, len(counts) - 1)
    if as_levels:
        functions = codes[:, None] == np.argsort(-counts, kind="stable")[:n_shapes]
    else:
        rank = (np.cumsum(counts) - counts / 2) / len(values)
        functions = np.polynomial.legendre.legvander(2 * rank - 1, n_shapes)[codes, 1:]
    orthonormal, _ = np.linalg.qr(np.column_stack([np.ones(len(values)), functions]))
    return orthonormal[:, 1:]


def is_beyond_chance(
    share: np.ndarray, n_shapes: np.ndarray | int, has_ties: ArrayLike, n_rows: int, alarm: float
) -> np.ndarray:
    """Say where a regression on `n_shapes` columns explains a share with p-value below `alarm`."""
    from scipy.special import betainc, chdtrc

    by_beta = betainc((n_rows - 1 - n_shapes) / 2, n_shapes / 2, np.clip(1 - share, 0, 1))
    # Few values can match exactly by chance, which the beta law rules out.
    by_chi_squared = chdtrc(n_shapes, (n_rows - 1) * share)
    return np.where(has_ties, by_chi_squared, by_beta) < alarm
