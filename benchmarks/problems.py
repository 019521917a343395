"""Test functions with their laws and true indices, for the benchmark of accuracy."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import uqtestfuns
from scipy import stats

UNIT = stats.uniform()


class Problem(NamedTuple):
    """A function of its first `active` inputs. Any others are inert."""

    function: Callable[[np.ndarray], np.ndarray]
    laws: list
    active: int

    def at(self, u):
        """Return the points that lie at these quantiles of the laws."""
        return np.column_stack([law.ppf(each) for law, each in zip(self.laws, u.T, strict=False)])

    def __call__(self, u):
        return self.function(self.at(u[:, : self.active]))


def own(function, active, n_inputs=None, laws=None):
    return Problem(function, laws or [UNIT] * (n_inputs or active), active)


def on_the_cube(name, **options):
    """A function of UQTestFuns, with its laws folded into it."""
    known = getattr(uqtestfuns, name)(**options)
    marginals = known.prob_input.marginals

    def function(u):
        return known(np.column_stack([m.icdf(x) for m, x in zip(marginals, u.T, strict=True)]))

    return own(function, len(marginals))


def in_its_units(name):
    known, laws = getattr(uqtestfuns, name)(), []
    for marginal in known.prob_input.marginals:
        a, b = marginal.parameters
        laws.append(
            {
                "uniform": stats.uniform(a, b - a),
                "normal": stats.norm(a, abs(b)),
                "lognormal": stats.lognorm(abs(b), scale=np.exp(a if abs(a) < 99 else 0)),
            }[marginal.distribution]
        )
    return own(known, len(laws), laws=laws)


def cliff(x):
    return 4 * (x[:, 0] > 0.6) * (x[:, 1] > 0.3) + 2 * x[:, 2] + (x[:, 3] > 0.5)


def friedman(x):
    return 10 * np.sin(np.pi * x[:, 0] * x[:, 1]) + 20 * (x[:, 2] - 0.5) ** 2 + x[:, 3:5] @ [10, 5]


def saturation(x):
    """A rate over six decades, which saturates in the middle of them."""
    return x[:, 1] * x[:, 0] / (1e-3 + x[:, 0]) + 0.2 * np.log(x[:, 2]) + 0.02 * x[:, 3] ** 1.5


def payout(x):
    """A capped call on a skewed price, with a bonus past a threshold."""
    return np.clip(x[:, 0] * x[:, 1] - 90, 0, 60) + 15 * (x[:, 2] > 0.5) + 4 * x[:, 3]


def standard():
    """The nine functions that the soft model's priors were chosen on, among others."""
    names = ["Borehole", "Friedman6D", "Ishigami", "Piston", "Welch20D", "WingWeight"]
    return {name: on_the_cube(name) for name in names} | {
        "SobolG": on_the_cube("SobolG", input_dimension=6),
        "Cliff": own(cliff, 4, 6),
        "Wide": own(friedman, 5, 100),
    }


def unseen():
    """Functions that had no part in choosing the priors, in their own units."""
    names = ["OTLCircuit", "Portfolio3D", "UndampedOscillator", "Dette8D"]
    rates = [stats.loguniform(1e-6, 1), stats.norm(2, 0.4), stats.lognorm(1), stats.randint(1, 13)]
    prices = [stats.lognorm(0.25, scale=100), stats.triang(0.5, 0.8, 0.4), stats.norm(), UNIT]
    return {name: in_its_units(name) for name in names} | {
        "Saturation": own(saturation, 4, laws=[*rates, stats.expon()]),
        "Payout": own(payout, 4, laws=[*prices, stats.norm(), stats.gamma(2)]),
    }


@functools.cache
def every_problem():
    return standard() | unseen()


def monte_carlo(function, n_inputs, log_count):
    """Return (first order or total, input) and the variance of a function on the unit cube."""
    one, other = np.hsplit(stats.qmc.Sobol(2 * n_inputs, rng=0).random_base2(log_count), 2)
    a, b = function(one), function(other)
    mean, variance = np.mean([a, b]), np.var([a, b])
    mixed = [function(np.where(each, other, one)) for each in np.eye(n_inputs, dtype=bool)]
    parts = [[np.mean((b - mean) * (c - a)), np.mean((a - c) ** 2) / 2] for c in mixed]
    return np.transpose(parts) / variance, variance


@functools.cache
def truth(name):
    problem = every_problem()[name]
    indices, variance = monte_carlo(problem, problem.active, 17)
    return np.pad(indices, ((0, 0), (0, len(problem.laws) - problem.active))), variance
