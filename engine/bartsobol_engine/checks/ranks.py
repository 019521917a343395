"""Ranks of columns. Importing scipy.stats for these would add 36 MB to every fit."""

import numpy as np


def dense_ranks(columns: np.ndarray) -> np.ndarray:
    """Return each value's place, from 1, among the distinct values of its column."""
    ranks = np.empty(columns.shape)
    for at, column in enumerate(columns.T):
        ranks[:, at] = np.searchsorted(np.unique(column), column) + 1
    return ranks


def mean_ranks(columns: np.ndarray) -> np.ndarray:
    """Return each value's place, from 1, in its column. Equal values share their mean place."""
    ranks = np.empty(columns.shape)
    for at, column in enumerate(columns.T):
        _, distinct, counts = np.unique(column, return_inverse=True, return_counts=True)
        last_place = np.cumsum(counts)
        ranks[:, at] = (last_place - (counts - 1) / 2)[distinct]
    return ranks
