"""The heat map of pairs of inputs."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from bartsobol.arguments import whole_number
from bartsobol.labels import Labels, labels_for
from bartsobol.plot import lettering, style

# A share of at least this is written in its cell, if there is room.
_LEAST_WRITTEN = 0.005


def interactions(result: Any, top: int = 12, ax: Axes | None = None, *, labels: Any = None) -> Axes:
    """Plot the posterior mean share of each pair of inputs, as a heat map.

    Parameters
    ----------
    result : xarray.Dataset or path
        A pair that it does not list is marked with a dot; ``analyze(order=2)`` lists them all.
    top : int, default 12
        Show this many inputs: those that interact most.
    ax : Axes, optional
    labels : dict or path, optional
        Readable names, as in `indices`.

    Returns
    -------
    Axes
    """
    result = style.result_with(result, "sobol", "first_order", "total_order")
    most_interacting = style.largest_first(result["total_order"] - result["first_order"])
    names = result["variable"].to_numpy()[most_interacting[: whole_number(top, "top", 2)]]
    labels = labels_for(labels, result.attrs)
    table = _mean_shares(result, names)
    ax = style.one_axes(ax, (6.4, min(3.0 + 0.25 * len(names), 6.0)))
    if len(names) < 2:
        ax.set_axis_off()
        ax.text(0.5, 0.5, "One input has nothing to interact with", ha="center")
        return ax
    # The first row and the last column have no pairs.
    mesh = _draw_cells(ax, table[1:, :-1])
    _name_cells(ax, names, labels)
    ax.figure.colorbar(mesh, ax=ax, shrink=0.8, label="share of the variance")
    return ax


def _mean_shares(result: xr.Dataset, names: np.ndarray) -> np.ndarray:
    """Return (input, input), with each listed pair's mean below the diagonal and NaN elsewhere."""
    cells = {}
    for i, first in enumerate(names):
        for j, second in enumerate(names):
            cells[f"{first}:{second}"] = (max(i, j), min(i, j))
    is_shown = np.isin(result["variable_set"], list(cells)) & (result["set_size"] == 2).to_numpy()
    means = result["sobol"].isel(variable_set=is_shown).mean("draw").to_series()
    table = np.full((len(names), len(names)), np.nan)
    for pair, mean in means.items():
        table[cells[pair]] = mean
    return table


def _draw_cells(ax: Axes, table: np.ndarray) -> Any:
    """Draw the lower triangle of a square table, with its diagonal. Return the coloured mesh."""
    reach = np.nanmax(table, initial=style.LEAST_REACH)
    edges = np.arange(len(table) + 1) - 0.5
    is_pair = np.tri(len(table), dtype=bool)
    frames = np.where(is_pair.ravel(), "#cccccc", "none")
    blank = np.full(table.shape, np.nan)
    ax.pcolormesh(edges, edges, blank, zorder=2, edgecolors=frames, linewidth=0.5)
    mesh = ax.pcolormesh(edges, edges, table, cmap=style.SHARES, vmin=0, vmax=reach)
    has_room = 9 * len(table) < 1.4 * lettering.room_along(ax, "x")
    for row, column in np.argwhere(is_pair):
        share = table[row, column]
        if np.isnan(share) or (has_room and share >= _LEAST_WRITTEN):
            text = "\xb7" if np.isnan(share) else f"{share:.2f}"
            colour = "white" if share > 0.55 * reach else "black"
            ax.text(column, row, text, ha="center", va="center", size="x-small", color=colour)
    ax.set_ylim(edges[-1], edges[0])
    return mesh


def _name_cells(ax: Axes, names: np.ndarray, labels: Labels) -> None:
    """Name the columns by all inputs but the last, and the rows by all but the first."""
    width = min(lettering.line_length(ax, 0.34), 26)
    room = lettering.room_along(ax, "x")
    lines = 2 if room > 10 * len(names) else 1
    slant = {"rotation": 90} if room < 6 * len(names) else style.slant(45)
    lettering.name_ticks(ax, "x", lettering.drawn(names[:-1], labels, width, lines), **slant)
    lettering.name_ticks(ax, "y", lettering.drawn(names[1:], labels, width, lines))
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
