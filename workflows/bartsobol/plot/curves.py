"""Plots of what `effects` returns."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from bartsobol.plot import style
from bartsobol_engine.errors import InputError, suggestion

_COLUMNS = 3
_MOST_LEVELS = 20


def main_effects(
    effects: xr.Dataset, names: Sequence[str] | None = None, prob: float = 0.95, ax: Any = None
) -> np.ndarray:
    """Plot main effects with pointwise bands, all on the same vertical scale.

    Parameters
    ----------
    effects : xarray.Dataset
        From `bartsobol.effects`.
    names : list of str, optional
        The inputs to show. By default, all.
    prob : float, default 0.95
    ax : Axes or several, optional

    Returns
    -------
    array of Axes
    """
    curves = _select(effects, names, 1)
    shape = -(-len(curves) // _COLUMNS), min(len(curves), _COLUMNS)
    size = 0.6 + 2.8 * shape[1], 2.5 * shape[0]
    axes = style.get_axes(ax, shape, size, count=len(curves), sharey=True)
    for each, curve in zip(axes, curves, strict=True):
        _draw_curve(each, curve, prob)
        if each.get_subplotspec() is None or each.get_subplotspec().is_first_col():
            _name_height(each, effects)
    limits = np.array([each.get_ylim() for each in axes])
    for each in axes:
        each.set_ylim(limits.min(), limits.max())
    return axes


def surface(effects: xr.Dataset, name: str | None = None, ax: Axes | None = None) -> Axes:
    """Plot the posterior mean of a two-way surface.

    Parameters
    ----------
    effects : xarray.Dataset
        From `bartsobol.effects`.
    name : str, optional
        The pair, such as ``"x1:x2"``. By default, the first.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    mean = _select(effects, None if name is None else [name], 2)[0].mean("draw")
    ax = style.one_axes(ax, (5.4, 4.0))
    edges = []
    for axis, dim in zip("xy", mean.dims, strict=True):
        points = mean[dim].to_numpy()
        if points.dtype.kind != "f":
            _name_levels(ax, axis, points)
        edges.append(_edges(points))
        style.name_axis(ax, axis, mean[dim].attrs["long_name"])
    reach = float(abs(mean).max()) or 1.0
    pure = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}
    colours: dict[str, Any] = pure if effects.attrs["pure"] else {"cmap": "viridis"}
    mesh = ax.pcolormesh(edges[0], edges[1], mean.to_numpy().T, rasterized=True, **colours)
    _name_height(ax.figure.colorbar(mesh, ax=ax).ax, effects)
    return ax


def _select(effects: xr.Dataset, names: Sequence[str] | None, size: int) -> list[xr.DataArray]:
    if not isinstance(effects, xr.Dataset) or "pure" not in effects.attrs:
        raise InputError("This plot takes what bartsobol.effects returns.")
    known = [name for name, values in effects.items() if values.ndim == size + 1]
    if not known:
        example = '"x1"' if size == 1 else '("x1", "x2")'
        raise InputError(f"The effects hold nothing for this plot. Ask for one such as {example}.")
    wanted = known if names is None else [names] if isinstance(names, str) else names
    for name in wanted:
        if name not in known:
            raise InputError(f"The effects lack {name!r}. {suggestion(name, known)}")
    return [style.thinned(effects)[name] for name in wanted]


def _draw_curve(ax: Axes, curve: xr.DataArray, prob: float) -> None:
    along = curve[curve.dims[1]]
    points, (mean, lower, upper) = along.to_numpy(), style.intervals(curve.to_numpy(), prob)
    if points.dtype.kind == "f" and len(points) > 2:
        edges = _edges(points)
        ax.stairs(mean, edges, baseline=None, color=style.BLUE, linewidth=1.5, zorder=2)
        ax.stairs(upper, edges, baseline=lower, fill=True, color=style.SKY, alpha=0.4, lw=0)
        ax.use_sticky_edges = False
        ax.margins(x=0)
        ax.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    else:
        ax.vlines(range(len(points)), lower, upper, color=style.SKY, linewidth=3)
        ax.plot(mean, "o", color=style.BLUE, markersize=4)
        ax.set_xlim(-0.5, len(points) - 0.5)
        _name_levels(ax, "x", [f"{x:g}" if isinstance(x, float) else x for x in points])
    ax.grid(axis="y", color="#e6e6e6", linewidth=0.6)
    style.name_axis(ax, "x", along.attrs["long_name"])


def _name_levels(ax: Axes, axis: str, levels: Any) -> None:
    step = -(-len(levels) // _MOST_LEVELS)
    labels = [level if at % step == 0 else "" for at, level in enumerate(levels)]
    is_crowded = axis == "x" and len(levels) * max(len(str(x)) for x in levels) > 28
    slant = {"rotation": 90 if len(levels) > 8 else 40, "ha": "right", "rotation_mode": "anchor"}
    style.name_ticks(ax, axis, labels, **(slant if is_crowded else {}))


def _name_height(ax: Axes, effects: xr.Dataset) -> None:
    before = "effect on " if effects.attrs["pure"] else "mean "
    style.name_axis(ax, "y", style.response_name(effects.attrs), before)


def _edges(points: np.ndarray) -> np.ndarray:
    if points.dtype.kind != "f":
        return np.arange(len(points) + 1) - 0.5
    if len(points) == 1:
        return points[0] + np.array([-0.5, 0.5])
    middles = (points[1:] + points[:-1]) / 2
    return np.concatenate([[2 * points[0] - middles[0]], middles, [2 * points[-1] - middles[-1]]])
