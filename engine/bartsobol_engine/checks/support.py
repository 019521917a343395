"""Set one input's law beside its training values."""

from typing import NamedTuple

import numpy as np

from bartsobol_engine.checks.columns import is_whole
from bartsobol_engine.laws import Categorical, Discrete, Distribution, Law, Uniform

# A gap counts if it holds this much of a law: as between each two of nine levels.
_WIDE = 0.12
_MOST_POINTS = 1000
_NEIGHBOURS = 5  # on either side of a gap
_WIDER_THAN_NEIGHBOURS = 20


class Gaps(NamedTuple):
    """The share of a law in wide gaps between the runs, and the ends of the widest."""

    mass: float
    low: float
    high: float


def mass_beyond(law: Uniform | Discrete | Distribution, low: float, high: float) -> float:
    """Return the share of a law that lies outside a closed range."""
    # A range may have been rounded, or stored in single precision.
    slack = 1e-6 * max(abs(low), abs(high)) if isinstance(law, Discrete) else 0.0
    ends = np.array([low - slack, high + slack])
    return float(1 - np.ptp(law.mass_left(ends, np.array([True, False]))))


def chance_beyond(mass: float, n_rows: int) -> float:
    """Return the chance that random runs from a law leave so much of it beyond their range."""
    return float((1 - mass) ** (n_rows - 1) * (1 + (n_rows - 1) * mass))


def wide_gaps(
    law: Uniform | Discrete | Distribution, distinct: np.ndarray, n_rows: int, alarm: float
) -> Gaps:
    """Find gaps between the runs that a sample from the law would hardly have left.

    Their mass is 0 unless the chance of that is below `alarm`.
    """
    from scipy.special import betainc, comb

    strictly = np.ones(len(distinct) - 1, bool)
    mass = law.mass_left(distinct[1:], strictly) - law.mass_left(distinct[:-1], ~strictly)
    if _is_narrow(law, distinct):
        mass = mass * _stands_out(distinct, n_rows)
    wide = mass[mass > _WIDE]
    total = min(float(wide.sum()), 1.0)
    if total < _WIDE:
        return Gaps(0.0, 0.0, 0.0)
    # Any so many of the gaps might have been the wide ones.
    chance = comb(len(mass), len(wide)) * betainc(n_rows + 1 - len(wide), len(wide), 1 - total)
    widest = int(mass.argmax())
    return Gaps(total if chance < alarm else 0.0, distinct[widest], distinct[widest + 1])


def _is_narrow(law: Uniform | Discrete | Distribution, distinct: np.ndarray) -> bool:
    """Say whether a law is discrete, or lies among under half of the runs' values.

    A fixed value, a few values or a short range must lie between runs, however many those are.
    """
    low, high = np.searchsorted(distinct, law.quantile(np.array([0.005, 0.995])))
    return isinstance(law, Discrete) or bool(2 * (high - low) < len(distinct))


def _stands_out(distinct: np.ndarray, n_rows: int) -> np.ndarray:
    """Mark the gaps that are far wider than those nearby, or that lie between a few levels."""
    widths = np.diff(distinct)
    is_between_levels = (2 * len(distinct) <= n_rows) & (widths > _WIDE * widths.sum())
    usual = running_median(widths, _NEIGHBOURS)
    return np.asarray(is_between_levels | (widths > _WIDER_THAN_NEIGHBOURS * usual))


def running_median(values: np.ndarray, reach: int) -> np.ndarray:
    """Return the median of each value and the `reach` on either side, mirrored at the ends.

    scipy's filters of rank go out of bounds on arrays that are shorter than their window.
    """
    if len(values) < 2:
        return values
    mirrored = np.pad(values, reach, mode="reflect")
    windows = np.lib.stride_tricks.sliding_window_view(mirrored, 2 * reach + 1)
    return np.asarray(np.median(windows, axis=1))


def chance_of_sample(law: Law, distinct: np.ndarray, counts: np.ndarray) -> float:
    """Return a p-value for runs having come from their default law, which is always even.

    Levels and a few values are compared with equal weights, and others by Neyman's smooth test.
    """
    from scipy.special import chdtrc

    n_rows = counts.sum()
    if len(distinct) < 2:
        return 1.0
    has_few_values = len(distinct) == 2 or (is_whole(distinct) and len(distinct) <= 5)
    if isinstance(law, Categorical) or has_few_values:
        spread = np.sum((counts - counts.mean()) ** 2) / counts.mean()
        return float(chdtrc(len(counts) - 1, spread))
    if is_whole(distinct):
        half = np.median(np.diff(distinct)) / 2
        law = Uniform(distinct[0] - half, distinct[-1] + half)
    place = 2 * law.mass_left(distinct, np.zeros(len(distinct), bool)) - 1
    # Unless they are whole, the two runs that set the range are no sample of it.
    weights = counts - (np.abs(place) == 1)
    sums = weights @ np.polynomial.legendre.legvander(place, 3)[:, 1:]
    # The most surprising of three polynomials counts, with its chance tripled.
    return float(3 * chdtrc(1, np.max(sums**2 * [3, 5, 7]) / n_rows))


def law_of_runs(law: Law, distinct: np.ndarray, counts: np.ndarray) -> Law:
    """Return the runs' own marginal, thinned to a number of points that is quick to sum over."""
    if isinstance(law, Categorical):
        return Categorical(np.bincount(distinct.astype(int), counts, len(law.weights)))
    marginal = Discrete(distinct, counts.astype(float))
    if len(distinct) <= _MOST_POINTS:
        return marginal
    points = marginal.quantile((np.arange(_MOST_POINTS) + 0.5) / _MOST_POINTS)
    distinct, counts = np.unique(points, return_counts=True)
    return Discrete(distinct, counts.astype(float))


def likely_family(distinct: np.ndarray, counts: np.ndarray) -> tuple[str, dict[str, float]] | None:
    """Name a usual law of scipy.stats that the runs could have come from, with its parameters."""
    n_rows = counts.sum()
    if len(distinct) < max(n_rows / 2, 10) and len(distinct) < 100:
        return None
    with np.errstate(all="ignore"):
        families = _fit_families(distinct, counts)
    seen_cdf = (np.cumsum(counts) - counts / 2) / n_rows
    misfit = np.array([np.abs(family.cdf - seen_cdf).max() * family.weight for family in families])
    best = int(np.argmin(np.nan_to_num(misfit, nan=np.inf)))
    if misfit[best] < min(1.0 / np.sqrt(n_rows), 0.15):
        return families[best].name, families[best].parameters
    return None


class _Family(NamedTuple):
    """A law of scipy.stats, fitted to the runs."""

    name: str
    parameters: dict[str, float]
    cdf: np.ndarray  # at the distinct values, and NaN if the law cannot have them
    weight: float  # of its misfit


def _fit_families(distinct: np.ndarray, counts: np.ndarray) -> list[_Family]:
    from scipy.special import ndtr

    def mean_and_sd(values: np.ndarray) -> tuple[float, float]:
        mean = np.average(values, weights=counts)
        return mean, np.sqrt(np.average((values - mean) ** 2, weights=counts))

    low = distinct[0]
    span = np.ptp(distinct)
    logs = np.log(distinct)
    mean, sd = mean_and_sd(distinct)
    log_mean, log_sd = mean_and_sd(logs)
    lognormal_cdf = ndtr((logs - log_mean) / log_sd)
    # The ends of a range are fitted so well that a law with them is less flattered by the fit.
    return [
        _Family("uniform", {"loc": low, "scale": span}, (distinct - low) / span, 0.55),
        _Family("loguniform", {"a": low, "b": distinct[-1]}, (logs - logs[0]) / np.ptp(logs), 0.65),
        _Family("norm", {"loc": mean, "scale": sd}, ndtr((distinct - mean) / sd), 1.0),
        _Family("lognorm", {"s": log_sd, "scale": np.exp(log_mean)}, lognormal_cdf, 1.2),
    ]
