"""The fit at its own rows, and the folds on which it is tried at rows that it has not seen."""

import operator
from typing import NamedTuple

import numpy as np

_WATCHED_ROWS = 1000
_MOST_FOLDS = 5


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


def folds(n_rows: int) -> list[np.ndarray]:
    """Divide the watched rows into as few folds as leave four fifths of all rows to each fit."""
    rows = _sampled_rows(n_rows)
    return np.array_split(rows, -(-_MOST_FOLDS * len(rows) // n_rows))


def _sampled_rows(n_rows: int) -> np.ndarray:
    return np.random.default_rng(0).permutation(n_rows)[:_WATCHED_ROWS]
