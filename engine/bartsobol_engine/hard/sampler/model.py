"""The model: its settings, the priors that the data suggests, and the units it works in.

A continuous response is mapped onto [-0.5, 0.5]. Leaves and residuals are whole multiples of
`QUANTUM`, so their sums are exact: they never drift, and vector units cannot change their order.
"""

from typing import NamedTuple

import numpy as np

from bartsobol_engine.errors import InputError
from bartsobol_engine.hard.sampler.grid import Grid
from bartsobol_engine.terms.trees import Rules

QUANTUM = 2.0**-22
MAX_DEPTH = 7

_REGRESSION_ROWS = 5000
_REGRESSION_COLUMNS = 500
# Even where a line fits perfectly, steps cannot: a smaller guess would freeze the chain.
_LEAST_NOISE = 0.2


class Settings(NamedTuple):
    """What the user may adjust. `bartsobol.fit` describes each."""

    trees: int = 200
    sparse: bool = False
    k: float = 2.0
    base: float = 0.95
    power: float = 2.0
    sigma_df: float = 3.0
    sigma_quantile: float = 0.9
    sigma_guess: float | None = None
    min_leaf: int | None = None
    sparse_a: float = 0.5
    sparse_b: float = 1.0
    cuts: int = 100
    grid: str = "auto"


class Prior(NamedTuple):
    """The same, in the form and units that the kernels use."""

    split: np.ndarray  # the probability that a node splits, by depth
    min_leaf: int
    leaf_variance: float
    sigma_df: float
    sigma_scale: float  # sigma**2 is sigma_df * sigma_scale / chi-squared
    sparse_a: float
    sparse_b: float
    grow: float  # how often each move is tried; the rest are changes
    prune: float


class Model(NamedTuple):
    """Everything that a chain needs. The response is offset + scale * (sum of trees) + noise."""

    grid: Grid
    y: np.ndarray  # in the model's units, or 0 and 1 for probit
    is_probit: bool
    offset: float
    scale: float
    prior: Prior
    n_trees: int
    is_sparse: bool


def make_model(grid: Grid, y: np.ndarray, is_probit: bool, settings: Settings) -> Model:
    from scipy.special import chdtri, ndtri

    if is_probit:
        offset, scale, reach, guess = float(ndtri(y.mean())), 1.0, 3.0, 1.0
    else:
        scale, reach = float(np.ptp(y)), 0.5
        offset = float(y.min() + scale * np.mean((y - y.min()) / scale))
        y = (y - offset) / scale
        guess = settings.sigma_guess / scale if settings.sigma_guess else _guess_noise(grid, y)
        if not 1e-12 < guess < 1e100:
            raise InputError(
                f"sigma_guess must be in the response's units, whose range is {scale:g}."
            )
    split = settings.base * (1.0 + np.arange(MAX_DEPTH + 1)) ** -settings.power
    split[MAX_DEPTH] = 0.0
    df = float(settings.sigma_df)
    prior = Prior(
        split=split,
        min_leaf=fewest_in_leaf(settings, len(y)),
        leaf_variance=(reach / settings.k) ** 2 / settings.trees,
        sigma_df=df,
        sigma_scale=float(guess**2 * chdtri(df, settings.sigma_quantile) / df),
        sparse_a=float(settings.sparse_a),
        sparse_b=float(settings.sparse_b),
        grow=0.3,
        prune=0.3,
    )
    return Model(grid, y, is_probit, offset, scale, prior, settings.trees, settings.sparse)


def fewest_in_leaf(settings: Settings, n_rows: int) -> int:
    return settings.min_leaf or min(max(n_rows // 20, 1), 5)


def _guess_noise(grid: Grid, y: np.ndarray) -> float:
    """Take the noise about a linear fit if there are rows to spare, and else all of y's spread."""
    rows = np.random.default_rng(0).permutation(len(y))[:_REGRESSION_ROWS]
    width = 1 + int(np.maximum(grid.level_count, 1).sum())
    share = 1.0
    if width <= min(len(rows) / 2, _REGRESSION_COLUMNS):
        columns = [np.ones((1, len(rows)))]
        for bins, count in zip(grid.bins[:, rows], grid.level_count, strict=True):
            columns.append(bins == np.arange(count)[:, None] if count else bins[None])
        x = np.vstack(columns).T
        coefficients, _, rank, _ = np.linalg.lstsq(x, y[rows])
        share = np.sqrt(np.sum((y[rows] - x @ coefficients) ** 2) / (len(rows) - rank)) / y.std()
    # Rounding keeps the last bits of the linear algebra library out of the chain.
    return float(y.std() * np.clip(np.round(share, 3), _LEAST_NOISE, 1.0))


def hold_out(model: Model, rules: Rules, rows: np.ndarray) -> tuple[Model, np.ndarray]:
    """Return the model without some rows, and points that its rules treat as those rows."""
    grid = model.grid
    points = np.zeros((len(rows), grid.variable.max() + 1))
    for at, (variable, bins) in enumerate(zip(grid.variable, grid.bins[:, rows], strict=True)):
        cuts = np.append(rules.cut[grid.cut_start[at] : grid.cut_start[at + 1]], np.inf)
        points[:, variable] = bins if grid.level_count[at] else cuts[bins]
    bins = np.ascontiguousarray(np.delete(grid.bins, rows, axis=1))
    return model._replace(grid=grid._replace(bins=bins), y=np.delete(model.y, rows)), points
