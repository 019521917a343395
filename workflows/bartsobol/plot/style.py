"""Colours, axes and intervals that all plots share."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from bartsobol.arguments import check_prob
from bartsobol.results.opening import as_result
from bartsobol_engine.errors import InputError

# Okabe and Ito's colours, which stay apart under the common kinds of colour blindness.
BLUE, ORANGE, GREEN, RED, PURPLE, SKY = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#D55E00",
    "#CC79A7",
    "#56B4E9",
)
CYCLE = (BLUE, ORANGE, GREEN, PURPLE, SKY, RED)
GREY = "#666666"
# From white to dark, so that a small share is faint, in grey print too.
SHARES = "Blues"
# A scale of shares runs at least this far, so that the largest of some negligible ones looks small.
LEAST_REACH = 0.05

MOST_DRAWS = 4000


def get_axes(given: Any, shape: tuple[int, int], size: tuple[float, float], **options: Any) -> Any:
    """Return the given axes as a flat array, or a new grid of them."""
    count = options.pop("count", shape[0] * shape[1])
    if given is None:
        import matplotlib.pyplot as plt

        grid = plt.subplots(*shape, figsize=size, layout="constrained", squeeze=False, **options)[1]
        for spare in grid.ravel()[count:]:
            spare.remove()
        given = grid.ravel()[:count]
    axes = np.ravel(given)
    if len(axes) < count:
        raise InputError(f"This plot needs {count} axes, and was given {len(axes)}.")
    for ax in axes[:count]:
        ax.spines[["top", "right"]].set_visible(False)
        ax.set_axisbelow(True)
    return axes[:count]


def one_axes(given: Axes | None, size: tuple[float, float]) -> Any:
    return get_axes(given, (1, 1), size)[0]


def result_with(result: Any, *names: str) -> xr.Dataset:
    """Take a result of one response, thinned, that has the variables which a plot needs."""
    result = as_result(result)
    require_variables(result, *names)
    return thinned(result)


def require_variables(result: xr.Dataset, *names: str) -> None:
    if missing := [name for name in names if name not in result]:
        raise InputError(
            f"This plot needs {missing[0]!r}, which the selection lacks. Pass the whole result."
        )


def thinned(dataset: xr.Dataset) -> xr.Dataset:
    return dataset.isel(draw=slice(None, None, -(-dataset.sizes["draw"] // MOST_DRAWS)))


def intervals(draws: np.ndarray, prob: float) -> np.ndarray:
    """Return the mean, the lower end and the upper end over the draws that are not constant."""
    check_prob(prob)
    draws = draws[~np.isnan(draws.reshape(len(draws), -1)).all(axis=1)]
    if not len(draws):
        raise InputError("Every draw is constant or unknown, so there is nothing to plot.")
    ends = np.quantile(draws, [(1 - prob) / 2, (1 + prob) / 2], axis=0)
    return np.array([draws.mean(axis=0), *ends])


def interval_note(n_draws: int, prob: float) -> str:
    return f"{100 * prob:g}%\xa0interval" if n_draws > 1 else "a single draw"
