"""The fit at its own rows, and the folds on which it is tried at rows that it has not seen."""

import operator
from typing import NamedTuple

import numpy as np

_WATCHED_ROWS = 1000
_MOST_FOLDS = 5
_FEWEST_HELD_OUT = 100  # settings


class Moments(NamedTuple):
    """Sums over draws of f less a centre, at the watched rows. Chains are pooled by adding them."""

    n_draws: int
    total: np.ndarray
    squares: np.ndarray

    def __add__(self, other: "Moments") -> "Moments":  # type: ignore[override]
        return Moments(*map(operator.add, self, other))

    @classmethod
    def of(cls, centred: np.ndarray) -> "Moments":
        return cls(len(centred), centred.sum(axis=0), (centred**2).sum(axis=0))

    def mean_and_sd(self) -> tuple[np.ndarray, np.ndarray]:
        mean = self.total / self.n_draws
        return mean, np.sqrt(np.maximum(self.squares / self.n_draws - mean**2, 0.0))


def watched_rows(n_rows: int) -> np.ndarray:
    return np.sort(_sampled_rows(n_rows))


def folds(repeat_group: np.ndarray) -> list[np.ndarray]:
    """Hold out whole settings, in as few folds as leave four fifths of them to each fit."""
    count = int(repeat_group.max()) + 1
    chosen = _sampled_rows(count)[
        : max(_WATCHED_ROWS * count // len(repeat_group), _FEWEST_HELD_OUT)
    ]
    rows, sizes = np.argsort(repeat_group, kind="stable"), np.bincount(repeat_group)
    ends = np.cumsum(sizes)
    return [
        np.concatenate([rows[ends[at] - sizes[at] : ends[at]] for at in fold])
        for fold in np.array_split(chosen, -(-_MOST_FOLDS * len(chosen) // count))
    ]


def share_explained(
    errors: np.ndarray, repeat_group: np.ndarray, spread: float
) -> tuple[float, float]:
    """Return R squared and its standard error, in which runs of one setting count as one."""
    losses = errors**2 / spread
    by_setting = np.bincount(repeat_group, losses - losses.mean())
    return float(1 - losses.mean()), float(np.linalg.norm(by_setting) / len(losses))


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
