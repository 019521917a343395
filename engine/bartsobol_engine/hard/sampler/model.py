"""The model: its settings, the priors that the data suggests, and the units it works in.

A continuous response is mapped onto a range of 1 round its mean. Leaves and residuals are whole
multiples of `QUANTUM`, so their sums are exact: they never drift, and vector units cannot change
their order.
"""

from typing import NamedTuple

import numpy as np

from bartsobol_engine.errors import InputError
from bartsobol_engine.hard.sampler.grid import Grid
from bartsobol_engine.terms.trees import Rules

QUANTUM = 2.0**-22
MAX_DEPTH = 7

# Under the prior, `k` standard deviations of the sum of the trees come to this.
_HALF_RANGE = 0.5
_PROBIT_HALF_RANGE = 3.0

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
    """The priors and the tuning of the moves, in the form and units that the kernels use."""

    split_chance: np.ndarray  # (depth): the chance that a node splits
    min_leaf: int  # the fewest rows in a leaf
    leaf_variance: float
    sigma_df: float
    sigma_scale: float  # sigma**2 is sigma_df * sigma_scale / chi-squared
    sparsity: tuple[float, float]  # the beta prior of `sampling.sparsity`
    # How often each move is tried. The rest are changes.
    grow_chance: float = 0.3
    prune_chance: float = 0.3


class DataAndPriors(NamedTuple):
    """All that a chain starts from. The response is offset + scale * (sum of trees) + noise."""

    grid: Grid
    y: np.ndarray  # (row): in the model's units, or 0 and 1 for probit
    is_probit: bool
    offset: float
    scale: float
    prior: Prior
    n_trees: int
    is_sparse: bool


def make_model(grid: Grid, y: np.ndarray, is_probit: bool, settings: Settings) -> DataAndPriors:
    """Put the response (row) in the model's units, and turn the settings into priors."""
    from scipy.special import ndtri

    if is_probit:
        offset = float(ndtri(y.mean()))
        scale = 1.0
        prior = _make_prior(settings, len(y), _PROBIT_HALF_RANGE, sigma_guess=1.0)
    else:
        scale = float(np.ptp(y))
        offset = float(y.min() + scale * np.mean((y - y.min()) / scale))
        y = (y - offset) / scale
        guess = settings.sigma_guess / scale if settings.sigma_guess else _guess_noise(grid, y)
        if not 1e-12 < guess < 1e100:
            raise InputError(
                f"sigma_guess must be in the response's units, whose range is {scale:g}."
            )
        prior = _make_prior(settings, len(y), _HALF_RANGE, guess)
    return DataAndPriors(grid, y, is_probit, offset, scale, prior, settings.trees, settings.sparse)


def fewest_in_leaf(settings: Settings, n_rows: int) -> int:
    """Return the fewest rows that a leaf may hold."""
    return settings.min_leaf or min(max(n_rows // 20, 1), 5)


def hold_out(
    model: DataAndPriors, rules: Rules, rows: np.ndarray
) -> tuple[DataAndPriors, np.ndarray]:
    """Return the model without some rows, and points (row, input) that fall in those rows' bins."""
    grid = model.grid
    points = np.zeros((len(rows), grid.variable.max() + 1))
    for input, variable in enumerate(grid.variable):
        bins = grid.bins[input, rows]
        if grid.level_count[input]:
            points[:, variable] = bins
        else:
            cuts = rules.cut[grid.cut_start[input] : grid.cut_start[input + 1]]
            upper_ends = np.append(cuts, np.inf)
            points[:, variable] = upper_ends[bins]
    kept_bins = np.ascontiguousarray(np.delete(grid.bins, rows, axis=1))
    return model._replace(grid=grid._replace(bins=kept_bins), y=np.delete(model.y, rows)), points


def _make_prior(settings: Settings, n_rows: int, half_range: float, sigma_guess: float) -> Prior:
    from scipy.special import chdtri

    split_chance = settings.base * (1.0 + np.arange(MAX_DEPTH + 1)) ** -settings.power
    split_chance[MAX_DEPTH] = 0.0
    df = float(settings.sigma_df)
    return Prior(
        split_chance=split_chance,
        min_leaf=fewest_in_leaf(settings, n_rows),
        leaf_variance=(half_range / settings.k) ** 2 / settings.trees,
        sigma_df=df,
        sigma_scale=float(sigma_guess**2 * chdtri(df, settings.sigma_quantile) / df),
        sparsity=(float(settings.sparse_a), float(settings.sparse_b)),
    )


def _guess_noise(grid: Grid, y: np.ndarray) -> float:
    """Return the noise about a linear fit if there are rows to spare, and else y's whole spread."""
    rows = np.random.default_rng(0).permutation(len(y))[:_REGRESSION_ROWS]
    n_columns = 1 + int(np.maximum(grid.level_count, 1).sum())
    if n_columns > min(len(rows) / 2, _REGRESSION_COLUMNS):
        return float(y.std())
    columns = [np.ones((1, len(rows)))]
    for bins, n_levels in zip(grid.bins[:, rows], grid.level_count, strict=True):
        columns.append(bins == np.arange(n_levels)[:, None] if n_levels else bins[None])
    x = np.vstack(columns).T
    coefficients, _, rank, _ = np.linalg.lstsq(x, y[rows])
    noise = np.sqrt(np.sum((y[rows] - x @ coefficients) ** 2) / (len(rows) - rank))
    # Rounding keeps the last bits of the linear algebra library out of the chain.
    share = np.round(noise / y.std(), 3)
    return float(y.std() * np.clip(share, _LEAST_NOISE, 1.0))
