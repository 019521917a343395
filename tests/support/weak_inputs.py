"""Problems with many weak inputs and known indices, and what a report says of fixing them."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from tests.support.trees import DATA

# Each has mean 0 and variance 1 on the unit interval, so that products of them are orthonormal.
SHAPES = {
    "line": lambda u: np.sqrt(12) * (u - 0.5),
    "vee": lambda u: np.sqrt(3) * (np.abs(4 * u - 2) - 1),
    "wave": lambda u: np.sqrt(2) * np.sin(6 * np.pi * u),
    "step": lambda u: ((u > 0.8) - 0.2) / 0.4,
    "normal": stats.norm.ppf,
}


class Problem(NamedTuple):
    """Runs, and the truth about the function behind them."""

    x: pd.DataFrame
    y: np.ndarray
    laws: dict
    total_of: Callable[[list[str]], float]  # the total index of a set of inputs
    interactions: float  # the share that needs several inputs


def unit_design(rows, inputs, rng):
    points = stats.qmc.LatinHypercube(inputs, rng=rng).random(rows)
    return pd.DataFrame(points).add_prefix("v")


def sum_of_terms(x, terms):
    """Take terms as (variance, shape, columns). No two may have the same columns."""
    y = sum(
        np.sqrt(variance) * SHAPES[shape](x.to_numpy()[:, columns]).prod(axis=1)
        for variance, shape, columns in terms
    )
    whole = sum(variance for variance, _, _ in terms)

    def total_of(names):
        held = set(x.columns.get_indexer(names))
        return sum(variance for variance, _, columns in terms if held & set(columns)) / whole

    joint = sum(variance for variance, _, columns in terms if len(columns) > 1) / whole
    return Problem(x, y, dict.fromkeys(x, (0, 1)), total_of, joint)


def product(x, variances, shape):
    """Multiply factors of mean 1 and these variances, as Sobol's g function does."""
    y = (1 + np.sqrt(variances) * SHAPES[shape](x.to_numpy())).prod(axis=1)
    whole = np.prod(1 + variances) - 1

    def total_of(names):
        return 1 - (np.prod(1 + variances[~x.columns.isin(names)]) - 1) / whole

    return Problem(x, y, dict.fromkeys(x, (0, 1)), total_of, 1 - variances.sum() / whole)


def methane():
    """A set's total is taken as the sum of its members', which can only overstate it."""
    runs = pd.read_csv(DATA / "methane" / "runs.csv.xz")
    reference = pd.read_csv(DATA / "methane" / "reference.csv.xz", index_col="input")
    return Problem(
        runs[reference.index],
        runs["log_tau"].to_numpy(),
        dict.fromkeys(reference.index, stats.lognorm(np.log(2) / 2)),
        lambda names: reference.loc[names, "total_order"].sum(),
        1 - reference["first_order"].sum(),
    )


def advice_in(text, result):
    """Read a report's words as a user would: return the inputs to fix, and the bound or None."""
    held = re.search(r"([^.]*) can be held .*? lose at most ([\d.]+)%", text)
    if not held:
        return [], None
    ranked = list(result["total_order"].mean("draw").to_series().sort_values(kind="stable").index)
    if count := re.search(r"([\d,]+) least important", held[1]):
        names = ranked[: int(count[1].replace(",", ""))]
    else:
        names = [name for name in ranked if name in re.findall(r"\w+", held[1])]
    return names, float(held[2]) / 100
