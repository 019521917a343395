"""Colours, axes and intervals that all plots share."""

import math
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from bartsobol.arguments import check_prob
from bartsobol.results.opening import as_result
from bartsobol_engine.errors import InputError

# Okabe and Ito's colours, which stay apart under the common kinds of colour blindness.
BLUE = "#0072B2"
ORANGE = "#E69F00"
GREEN = "#009E73"
RED = "#D55E00"
PURPLE = "#CC79A7"
SKY = "#56B4E9"
CYCLE = (BLUE, ORANGE, GREEN, PURPLE, SKY, RED)
GREY = "#666666"
# From white to dark, so that a small share is faint, in grey print too.
SHARES = "Blues"
# A scale of shares runs at least this far, so that the largest of some negligible ones looks small.
LEAST_REACH = 0.05

MOST_DRAWS = 4000


def get_axes(
    given: Any,
    shape: tuple[int, int],
    size: tuple[float, float],
    count: int | None = None,
    **options: Any,
) -> Any:
    """Return a flat array of `count` axes: the given ones, or else those of a new figure.

    That has a grid of `shape`, all of which is used by default, and a `size` in inches. `options`
    go to `pyplot.subplots`.
    """
    if count is None:
        count = shape[0] * shape[1]
    if given is None:
        import matplotlib.pyplot as plt

        _, given = plt.subplots(
            *shape, figsize=size, layout="constrained", squeeze=False, **options
        )
        for spare in given.ravel()[count:]:
            spare.remove()
    axes = np.ravel(given)[:count]
    if len(axes) < count:
        raise InputError(f"This plot needs {count} axes, and was given {len(axes)}.")
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
        ax.set_axisbelow(True)
    return axes


def one_axes(given: Axes | None, size: tuple[float, float]) -> Any:
    """Return the given axes, or else those of a new figure with a `size` in inches."""
    return get_axes(given, (1, 1), size)[0]


def slant(degrees: int) -> dict[str, Any]:
    """Return the text options for slanted names, each of which ends at its tick."""
    return {"rotation": degrees, "ha": "right", "rotation_mode": "anchor"}


def result_with(result: Any, *names: str) -> xr.Dataset:
    """Take a result of one response, thinned, that has the variables which a plot needs."""
    result = as_result(result)
    require_variables(result, *names)
    return thinned(result)


def require_variables(result: xr.Dataset, *names: str) -> None:
    for name in names:
        if name not in result:
            raise InputError(
                f"This plot needs {name!r}, which the selection lacks. Pass the whole result."
            )


def thinned(dataset: xr.Dataset) -> xr.Dataset:
    """Keep at most `MOST_DRAWS` evenly spaced draws."""
    step = math.ceil(dataset.sizes["draw"] / MOST_DRAWS)
    return dataset.isel(draw=slice(None, None, step))


def largest_first(shares: xr.DataArray) -> np.ndarray:
    """Return the positions of the columns of (draw, column), by decreasing posterior mean."""
    return np.argsort(-shares.mean("draw").fillna(0).to_numpy(), kind="stable")


def tails(prob: float) -> np.ndarray:
    """Return the levels of the two quantiles that bound an equal-tailed interval."""
    return np.array([(1 - prob) / 2, (1 + prob) / 2])


def intervals(draws: np.ndarray, prob: float) -> np.ndarray:
    """Return the mean, the lower end and the upper end, as (3, ...), of values (draw, ...).

    Constant draws are left out.
    """
    check_prob(prob)
    is_constant = np.isnan(draws.reshape(len(draws), -1)).all(axis=1)
    draws = draws[~is_constant]
    if not len(draws):
        raise InputError("Every draw is constant or unknown, so there is nothing to plot.")
    lower, upper = np.quantile(draws, tails(prob), axis=0)
    return np.array([draws.mean(axis=0), lower, upper])


def interval_note(n_draws: int, prob: float) -> str:
    """Say what the intervals in a plot are."""
    return f"{100 * prob:g}%\xa0interval" if n_draws > 1 else "a single draw"
