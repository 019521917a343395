"""Distributions that cannot be used as they are, most of them from chaospy and OpenTURNS.

Neither package is imported: its laws are known by their methods.
"""

from typing import Any, NamedTuple

import numpy as np

from bartsobol_engine.errors import InputError

_MOST_ATOMS = 1_000_000


class OpenTurnsLaw(NamedTuple):
    """A continuous distribution of OpenTURNS, with the methods of one of scipy.stats."""

    law: Any

    def __str__(self) -> str:
        return str(self.law)

    def cdf(self, x: np.ndarray) -> np.ndarray:
        # Some of its laws give NaN at an infinite point.
        finite = np.where(np.isinf(x), 0.0, x).reshape(-1, 1)
        mass = np.reshape(self.law.computeCDF(finite), np.shape(x))
        return np.where(np.isinf(x), x > 0, mass)

    def ppf(self, share: np.ndarray) -> np.ndarray:
        return np.reshape(self.law.computeQuantile(np.ravel(share)), np.shape(share))


class ByInversion(NamedTuple):
    """A new-style law of scipy.stats, with a cdf that is found by bisecting its quantiles."""

    law: Any

    def cdf(self, x: np.ndarray) -> np.ndarray:
        # Each step decides one more bit of the share of the law that lies below x.
        below = np.zeros(np.shape(x))
        for step in 0.5 ** np.arange(1, 53):
            below += step * (self.ppf(below + step) <= x)
        return np.where(x >= self.ppf(np.array(1.0)), 1.0, below)

    def ppf(self, share: np.ndarray) -> np.ndarray:
        return np.asarray(self.law.icdf(share))


def dimension_of(form: Any) -> int:
    """Return the number of inputs in a law of either package, or 0 for anything else."""
    if hasattr(form, "computeCDF"):
        return int(form.getDimension())
    return len(form) if hasattr(form, "interpret_as_integer") else 0


def translated(form: Any) -> Any:
    """Return a law of either package as weights by value, or as an object with `cdf` and `ppf`.

    Anything else is returned as it is. An error says only what is wrong with the law.
    """
    dimension = dimension_of(form)
    if dimension > 1:
        raise InputError(f"it is a joint law of {dimension} inputs; give each its own marginal")
    if not dimension:
        return form
    return _from_openturns(form) if hasattr(form, "computeCDF") else _from_chaospy(form)


def _from_openturns(law: Any) -> Any:
    """Return a continuous law with scipy's methods, and a discrete one as weights by value."""
    if law.isContinuous():
        return OpenTurnsLaw(law)
    if not law.isDiscrete():
        raise InputError("it is partly discrete; give weights on a large sample of its values")
    support = law.getSupport()
    return _as_weights(np.ravel(support), np.ravel(law.computePDF(support)))


def _from_chaospy(law: Any) -> Any:
    """Return a continuous law as it is, and a discrete one as weights on its counts."""
    if law.stochastic_dependent:
        raise InputError("it depends on another random variable; give its marginal law")
    if not law.interpret_as_integer:
        return law
    # Its discrete laws spread each count over a unit interval, so their cdf has no steps.
    low = np.ceil(law.lower.item())
    high = np.floor(law.upper.item())
    if not high - low < _MOST_ATOMS:
        raise InputError(f"it has over {_MOST_ATOMS:,} values; give it as a law of scipy.stats")
    counts = np.arange(low, high + 1)
    return _as_weights(counts, np.diff(law.cdf(counts), prepend=0).clip(0))


def _as_weights(values: np.ndarray, weights: np.ndarray) -> dict[float, float]:
    return dict(zip(values.tolist(), weights.tolist(), strict=True))
