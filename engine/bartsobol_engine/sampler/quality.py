"""How much of the response a fit would explain at new points, judged from its own draws."""

import operator
from typing import NamedTuple

import numpy as np

_WATCHED_ROWS = 1000
_MAX_LEVERAGE = 0.8


class Moments(NamedTuple):
    """Sums over draws, at the watched rows. Chains are pooled by adding them."""

    n_draws: int
    noise: float  # of sigma**2
    error: np.ndarray  # of f - y for a continuous response, and of f for probit
    squares: np.ndarray
    surprise: np.ndarray  # for probit: of 1 / Prob(y | f)

    def __add__(self, other: "Moments") -> "Moments":  # type: ignore[override]
        return Moments(*map(operator.add, self, other))


class Quality(NamedTuple):
    """The posterior of f at the watched rows, and what it says of the fit."""

    fitted_mean: np.ndarray
    fitted_sd: np.ndarray
    explained: float


def watched_rows(n_rows: int) -> np.ndarray:
    return np.sort(np.random.default_rng(0).permutation(n_rows)[:_WATCHED_ROWS])


def sum_moments(fitted: np.ndarray, sigma: np.ndarray, y: np.ndarray, is_probit: bool) -> Moments:
    error, surprise = fitted - y * (not is_probit), np.zeros(len(y))
    if is_probit:
        from scipy.special import ndtr

        surprise = (1 / np.maximum(ndtr(fitted * (2 * y - 1)), 1e-9)).sum(axis=0)
    return Moments(len(sigma), float(sigma @ sigma), error.sum(0), (error**2).sum(0), surprise)


def assess(moments: Moments, y: np.ndarray, is_probit: bool) -> Quality:
    """Estimate the leave-one-out R squared. In-sample errors would flatter a fit of pure noise."""
    mean = moments.error / moments.n_draws
    variance = np.maximum(moments.squares / moments.n_draws - mean**2, 0.0)
    if is_probit:
        # Importance sampling gives the probability of a row's own outcome without that row.
        left_out = 1 - moments.n_draws / moments.surprise
    else:
        # As in a linear model, a row's leverage is its fit's variance over the noise's.
        leverage = np.minimum(variance * moments.n_draws / moments.noise, _MAX_LEVERAGE)
        left_out = mean / (1 - leverage)
    explained = 1 - np.mean(left_out**2) / y.var() if y.var() > 0 else 0.0
    return Quality(mean + y * (not is_probit), np.sqrt(variance), float(explained))
