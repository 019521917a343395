"""Plots of what `effects` returns."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from bartsobol.arguments import as_list
from bartsobol.labels import Labels, labels_for
from bartsobol.plot import lettering, style
from bartsobol.results.opening import about_one_output
from bartsobol_engine.errors import InputError, suggestion
from bartsobol_engine.messages import Message, python_only
from bartsobol_engine.models import HARD

_COLUMNS = 3
_MOST_LEVELS = 20
_MOST_ISOLATED = 12


def main_effects(
    effects: xr.Dataset,
    names: Sequence[str] | None = None,
    prob: float = 0.95,
    ax: Any = None,
    *,
    labels: Any = None,
) -> np.ndarray:
    """Plot main effects with pointwise bands, all on the same vertical scale.

    Marks along the foot show where the runs lie. An axis is logarithmic if its input's law or its
    runs span decades.

    Parameters
    ----------
    effects : xarray.Dataset
        From `bartsobol.effects`.
    names : list of str, optional
        The inputs to show. By default, all.
    prob : float, default 0.95
    ax : Axes or several, optional
    labels : dict or path, optional
        Readable names and units, as in `indices`.

    Returns
    -------
    array of Axes
    """
    curves = _select(effects, names, n_inputs=1)
    attrs = about_one_output(effects).attrs
    n_rows = math.ceil(len(curves) / _COLUMNS)
    n_columns = min(len(curves), _COLUMNS)
    size = (0.6 + 2.8 * n_columns, 2.5 * n_rows)
    axes = style.get_axes(ax, (n_rows, n_columns), size, count=len(curves), sharey=True)
    labels = labels_for(labels, attrs)
    longest = 3 * lettering.room_along(axes[0], "x")
    titles = lettering.shortened([labels.with_unit(curve.name) for curve in curves], longest)
    for panel, curve, title in zip(axes, curves, titles, strict=True):
        along = curve[curve.dims[1]]
        interval = style.intervals(curve.to_numpy(), prob)
        if _is_discrete(along):
            _draw_levels(panel, along, interval, labels)
        else:
            _draw_curve(panel, along, interval, has_steps=attrs.get("trees", HARD) == HARD)
        panel.grid(axis="y", color="#e6e6e6", linewidth=0.6)
        lettering.name_axis(panel, "x", title, labels)
    _share_vertical_scale(axes, attrs, labels)
    return axes


def surface(
    effects: xr.Dataset,
    name: str | Sequence[str] | None = None,
    ax: Axes | None = None,
    *,
    labels: Any = None,
) -> Axes:
    """Plot the posterior mean of a two-way surface, with dots where the runs lie.

    Parameters
    ----------
    effects : xarray.Dataset
        From `bartsobol.effects`.
    name : str or tuple, optional
        The pair, such as ``"x1:x2"`` or ``("x1", "x2")``. By default, the first.
    ax : Axes, optional
    labels : dict or path, optional
        Readable names and units, as in `indices`.

    Returns
    -------
    Axes
    """
    if not isinstance(name, str | None):
        name = ":".join(name)
    draws = _select(effects, name, n_inputs=2)[0]
    mean = draws.mean("draw")
    attrs = about_one_output(effects).attrs
    ax = style.one_axes(ax, (5.4, 4.0))
    labels = labels_for(labels, attrs)
    across, up = (mean[dim] for dim in mean.dims)
    _set_up_axis(ax, "x", across, labels)
    _set_up_axis(ax, "y", up, labels)
    colours: dict[str, Any] = {"cmap": "viridis"}
    if attrs["pure"]:
        reach = float(abs(mean).max()) or 1.0
        colours = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}
    heights = mean.to_numpy().T
    mesh = ax.pcolormesh(_edges(across), _edges(up), heights, rasterized=True, **colours)
    if not (_is_discrete(across) or _is_discrete(up)):
        _mark_surface(ax, mean, np.reshape(draws.attrs.get("runs", []), (2, -1)), attrs)
    bar = ax.figure.colorbar(mesh, ax=ax)
    _name_height(bar.ax, attrs, labels, lettering.room_along(ax, "y"))
    return ax


def _select(effects: xr.Dataset, names: Sequence[str] | None, n_inputs: int) -> list[xr.DataArray]:
    """Return the named effects of so many inputs, or all such, each as (draw, point, ...)."""
    is_effects = isinstance(effects, xr.Dataset) and "pure" in effects.attrs
    if not is_effects or "chain" in effects.dims:
        raise InputError(python_only("This plot takes what bartsobol.effects returns."))
    if "draw" not in effects.dims:
        effects = effects.expand_dims("draw")
    if "output" in effects.dims:
        raise InputError(
            Message(
                "These effects are of several outputs. ",
                python_only("Pass one: effects.sel(output=...)."),
            )
        )
    known = [name for name, values in effects.items() if values.ndim == n_inputs + 1]
    if not known:
        example = '"x1"' if n_inputs == 1 else '("x1", "x2")'
        raise InputError(f"The effects hold nothing for this plot. Ask for one such as {example}.")
    wanted = known if names is None else as_list(names)
    for name in wanted:
        if name not in known:
            raise InputError(f"The effects lack {name!r}. {suggestion(name, known)}")
    effects = style.thinned(effects)
    return [effects[name] for name in wanted]


def _draw_curve(ax: Axes, along: xr.DataArray, interval: np.ndarray, has_steps: bool) -> None:
    """Draw a mean with its band, from `style.intervals`, and a mark for each run."""
    mean, lower, upper = interval
    line: dict[str, Any] = {"color": style.BLUE, "linewidth": 1.5, "zorder": 2}
    band: dict[str, Any] = {"color": style.SKY, "alpha": 0.4, "lw": 0}
    if has_steps:
        ax.stairs(mean, _edges(along), baseline=None, **line)
        ax.stairs(upper, _edges(along), baseline=lower, fill=True, **band)
    else:
        ax.plot(along.to_numpy(), mean, **line)
        ax.fill_between(along.to_numpy(), lower, upper, **band)
    ax.use_sticky_edges = False
    if _is_logarithmic(along):
        ax.set_xscale("log")
    else:
        ax.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
    ax.margins(x=0)
    # Fix the limits, so that runs outside the law do not widen them.
    ax.set_xlim(ax.get_xlim())
    rug: dict[str, Any] = {"color": "black", "alpha": 0.4, "linewidth": 0.6}
    ax.vlines(along.attrs.get("runs", []), 0, 0.04, transform=ax.get_xaxis_transform(), **rug)


def _draw_levels(ax: Axes, along: xr.DataArray, interval: np.ndarray, labels: Labels) -> None:
    """Draw each level's mean and interval, and its number of runs if there is room."""
    mean, lower, upper = interval
    ax.vlines(range(len(along)), lower, upper, color=style.SKY, linewidth=3)
    ax.plot(mean, "o", color=style.BLUE, markersize=4)
    ax.set_xlim(-0.5, len(along) - 0.5)
    _name_levels(ax, "x", along.to_numpy(), labels)
    counts = np.ravel(along.attrs.get("run_counts", []))
    if 6 * len(counts) < lettering.room_along(ax, "x"):
        place: dict[str, Any] = {"transform": ax.get_xaxis_transform(), "ha": "center"}
        for level, count in enumerate(counts):
            ax.text(level, 0.015, f"n={count:,}", size="x-small", color=style.GREY, **place)


def _share_vertical_scale(axes: np.ndarray, attrs: Mapping[Any, Any], labels: Labels) -> None:
    """Give all panels the same limits, and name the scale on those at the left."""
    limits = np.array([ax.get_ylim() for ax in axes])
    room = lettering.room_along(axes[0], "y")
    if any(tick.get_rotation() for ax in axes for tick in ax.get_xticklabels()):
        # Slanted levels take their room from the height of every panel.
        room = int(0.65 * room)
    for ax in axes:
        if ax.get_subplotspec() is None or ax.get_subplotspec().is_first_col():
            _name_height(ax, attrs, labels, room)
        # Leave the foot free for the runs.
        ax.set_ylim(limits.min() - 0.05 * np.ptp(limits), limits.max())


def _set_up_axis(ax: Axes, axis: str, along: xr.DataArray, labels: Labels) -> None:
    """Give one axis of a surface its scale or its levels, and its name."""
    if _is_discrete(along):
        _name_levels(ax, axis, along.to_numpy(), labels)
    elif _is_logarithmic(along):
        getattr(ax, f"set_{axis}scale")("log")
    name = labels.with_unit(along.attrs["long_name"])
    lettering.name_axis(ax, axis, name, labels, int(0.75 * lettering.room_along(ax, axis)))


def _mark_surface(ax: Axes, mean: xr.DataArray, runs: np.ndarray, attrs: Mapping[Any, Any]) -> None:
    """Add contours where they help, and a dot for each of the runs (x or y, run)."""
    xlim = ax.get_xlim()
    ylim = ax.get_ylim()
    varies = min(mean.shape) > 1 and np.ptp(mean.to_numpy()) > 0
    # In grey print, only its dashes tell a pure effect's negative contour from a positive one.
    if varies and (attrs["pure"] or attrs.get("trees") != HARD):
        across, up = (mean[dim] for dim in mean.dims)
        ax.contour(across, up, mean.to_numpy().T, 6, colors="black", linewidths=0.5, alpha=0.6)
    ax.plot(*runs, "o", markersize=2.5, color="white", markeredgecolor="black", markeredgewidth=0.4)
    ax.set(xlim=xlim, ylim=ylim)


def _name_levels(ax: Axes, axis: str, levels: Any, labels: Labels) -> None:
    """Give each level a tick, and name at most `_MOST_LEVELS` of them, slanted if need be."""
    levels = [f"{level:g}" if isinstance(level, float) else level for level in levels]
    room = lettering.room_along(ax, "x")
    texts = lettering.drawn(levels, labels, min(room, 22), 1)
    slant = {}
    if axis == "x" and len(levels) * (1 + max(map(len, texts))) > room:
        slant = style.slant(90 if len(levels) > 8 else 40)
    step = math.ceil(len(levels) / _MOST_LEVELS)
    texts = [text if at % step == 0 else "" for at, text in enumerate(texts)]
    lettering.name_ticks(ax, axis, texts, **slant)


def _name_height(ax: Axes, attrs: Mapping[Any, Any], labels: Labels, room: int) -> None:
    response = labels.response(attrs, with_unit=True)
    text = f"effect on {response}" if attrs["pure"] else f"mean {response}"
    lettering.name_axis(ax, "y", text, labels, room)


def _is_logarithmic(along: xr.DataArray) -> bool:
    return along.attrs.get("scale") == "log" and bool(along.min() > 0)


def _is_discrete(along: xr.DataArray) -> bool:
    """Say whether points are drawn side by side, as levels and a few isolated numbers are."""
    if along.dtype.kind != "f":
        return True
    low, high = _ends(along)
    return len(along) <= _MOST_ISOLATED and np.array_equal(low, high)


def _ends(along: xr.DataArray) -> tuple[np.ndarray, np.ndarray]:
    """Return the lower and the upper end (point) of the stretch that each point stands for."""
    name = str(along.name).removesuffix("_value")
    return along[f"{name}_low"].to_numpy(), along[f"{name}_high"].to_numpy()


def _edges(along: xr.DataArray) -> np.ndarray:
    """Return where the steps are, as (point + 1). An open end is as far again as its point."""
    if _is_discrete(along):
        return np.arange(len(along) + 1) - 0.5
    points = along.to_numpy()
    low, high = _ends(along)
    edges = np.concatenate([low[:1], (high[:-1] + low[1:]) / 2, high[-1:]])
    if len(points) == 1 and np.isinf(edges).all():
        return points[0] + np.array([-0.5, 0.5])
    if np.isinf(edges[0]):
        edges[0] = 2 * points[0] - edges[1]
    if np.isinf(edges[-1]):
        edges[-1] = 2 * points[-1] - edges[-2]
    if _is_logarithmic(along) and edges[0] <= 0:
        edges[0] = points[0] ** 2 / edges[1]
    return edges
