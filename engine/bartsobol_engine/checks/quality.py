"""The fit at its own rows, and the folds on which it is tried at rows that it has not seen."""

import math
import operator
from typing import NamedTuple

import numpy as np

_WATCHED_ROWS = 1000
_MOST_FOLDS = 5
_FEWEST_HELD_OUT = 100  # repeat groups


class Moments(NamedTuple):
    """Sums over draws of f less a centre, at the watched rows. Chains are pooled by adding them."""

    n_draws: int
    total: np.ndarray
    squares: np.ndarray

    def __add__(self, other: "Moments") -> "Moments":  # type: ignore[override]
        return Moments(*map(operator.add, self, other))

    @classmethod
    def of(cls, centred: np.ndarray) -> "Moments":
        """Sum values (draw, watched row)."""
        return cls(len(centred), centred.sum(axis=0), (centred**2).sum(axis=0))

    def mean_and_sd(self) -> tuple[np.ndarray, np.ndarray]:
        mean = self.total / self.n_draws
        return mean, np.sqrt(np.maximum(self.squares / self.n_draws - mean**2, 0.0))


def watched_rows(n_rows: int) -> np.ndarray:
    """Return the rows, in order, at which a fit's own values are kept."""
    return np.sort(_sampled_rows(n_rows))


def folds(repeat_group: np.ndarray) -> list[np.ndarray]:
    """Take each run's repeat group, and return the rows that each fold holds out.

    Groups are held out whole, in as few folds as leave four fifths of them to each fit.
    """
    n_groups = int(repeat_group.max()) + 1
    most_groups = max(_WATCHED_ROWS * n_groups // len(repeat_group), _FEWEST_HELD_OUT)
    held_out = _sampled_rows(n_groups)[:most_groups]
    n_folds = math.ceil(_MOST_FOLDS * len(held_out) / n_groups)

    rows = np.argsort(repeat_group, kind="stable")
    starts = np.append(0, np.cumsum(np.bincount(repeat_group)))
    return [
        np.concatenate([rows[starts[group] : starts[group + 1]] for group in groups])
        for groups in np.array_split(held_out, n_folds)
    ]


def share_explained(
    errors: np.ndarray, repeat_group: np.ndarray, spread: float
) -> tuple[float, float]:
    """Return R squared and its standard error, in which the runs of a repeat group count as one.

    `errors` and `repeat_group` are by held-out run, and `spread` is the response's variance.
    """
    losses = errors**2 / spread
    by_group = np.bincount(repeat_group, losses - losses.mean())
    return float(1 - losses.mean()), float(np.linalg.norm(by_group) / len(losses))


def squared_error(observed: np.ndarray, predicted: np.ndarray) -> tuple[float, float]:
    """Return the mean squared error where both are known and its standard error, or zeros."""
    squares = (observed - predicted) ** 2
    squares = squares[np.isfinite(squares)]
    if not squares.any():
        return 0.0, 0.0
    mean = squares.mean()
    # Dividing first keeps fourth powers of the response from overflowing.
    return float(mean), float(mean * np.std(squares / mean) / np.sqrt(len(squares)))


def _sampled_rows(n_rows: int) -> np.ndarray:
    return np.random.default_rng(0).permutation(n_rows)[:_WATCHED_ROWS]
