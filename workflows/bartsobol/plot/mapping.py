"""Where in a field each input matters."""

import math
import re
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.colors import Normalize
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num
from matplotlib.ticker import FuncFormatter, MaxNLocator

from bartsobol.labels import Labels, joined, labels_for
from bartsobol.plot import lettering, style
from bartsobol.plot.over_outputs import MEASURES, as_durations, leading_anywhere, with_outputs
from bartsobol.results.fields import Field, field_of, means_by_place
from bartsobol_engine.errors import InputError

# Warm, so that a cell with no index differs from one whose index is 0.
_BLANK = "#e3dccf"
_POORLY_FITTED = 0.5
# Places lie on a grid if they fill this much of it.
_FILLED = 0.3
_MOST_TICKS = 8
_DOWNWARD = re.compile(r"depth|^plev|pressure", re.I)


def maps(
    result: Any, top: int = 6, ax: Any = None, *, measure: str = "total_order", labels: Any = None
) -> np.ndarray:
    """Draw a map of each leading input's share, for a response that is a field.

    Latitude and longitude are known by their names or their units. They may be those of a regular
    grid, of a curvilinear one or of scattered stations. Any other field with two dimensions is
    drawn on those. Colours are posterior means. A place with no index, such as a masked cell,
    stays blank, and a cross marks one where the fit explains under half of the variance.

    Parameters
    ----------
    result : xarray.Dataset or path
        Of a response such as a DataArray (run, lat, lon). Along any further dimension, such as
        time, the outputs at each place are averaged by their variance, as in `overall`, and the
        colour bar says so. To map one time, select it: ``result.isel(output=result.time == t)``.
    top : int, default 6
        The number of inputs. Those are shown that matter most at any one place.
    ax : array of Axes, optional
        One for each input.
    measure : {"total_order", "first_order", "shapley"}, default "total_order"
    labels : dict or path, optional
        Readable names, as in `indices`, also for the coordinates.

    Returns
    -------
    numpy.ndarray of Axes
    """
    result = with_outputs(result, measure, "variance")
    field = field_of(result)
    if field is None:
        raise InputError(
            "These outputs have no latitudes and longitudes, and do not lie along two dimensions. "
            "Plot them with bs.plot.outputs, or fit a DataArray that has such coordinates."
        )
    means = means_by_place(style.thinned(result), measure, field)
    leading = leading_anywhere(means, top)
    given = labels_for(labels, result.attrs)
    columns = min(len(leading), 3 if len(leading) > 4 and shape_of(field) > 0.7 else 2)
    rows = -(-len(leading) // columns)
    width = min(7.4, 1 + 4.4 * columns)
    size = width, height_for(field, rows, (width - 0.7) / columns)
    axes = style.get_axes(ax, (rows, columns), size, count=len(leading), sharey=True)
    reach = np.nanmax(means[:, leading], initial=style.LEAST_REACH)
    colours = ScalarMappable(Normalize(0, reach), style.SHARES)
    is_poor = _is_poorly_fitted(result, field)
    names = result["variable"].to_numpy()[leading]
    for each, name, shares in zip(axes, names, means[:, leading].T, strict=True):
        _draw_field(each, field, shares, is_poor, colours, given)
        title = lettering.drawn([name], given, lettering.room_along(each, "x"), 1)
        each.set_title(title[0], fontsize="medium", **lettering.fonts(title))
    bar = axes[0].figure.colorbar(colours, ax=list(axes), location="bottom", shrink=0.7, aspect=35)
    note = _note(result, measure, field, bool(is_poor.any()), given)
    lettering.name_axis(bar.ax, "x", note, given, lettering.line_length(bar.ax, 0.95))
    return np.asarray(axes)


def shape_of(field: Field) -> float:
    """Return the height of one map as a share of its width."""
    if not field.is_geographic:
        return 0.7
    across = _spread(_in_one_piece(field.x)) / _stretch(field.y)
    return float(np.clip((_spread(field.y) + 1e-9) / (across + 1e-9), 0.35, 1.3))


def height_for(field: Field, rows: int, width: float) -> float:
    """Return the inches that rows of maps need, given the width of one."""
    return 1.2 + rows * (0.45 + shape_of(field) * width)


def pooling_note(field: Field, labels: Labels) -> str:
    """Say what became of the dimensions that a map cannot show."""
    spelt = [f"the {count:,} values of {labels(name)}" for name, count in field.pooled.items()]
    how = "weighted by variance" if field.is_weighted else "with equal weights"
    return f"averaged over {joined(spelt)}, {how}" if spelt else ""


def _note(result: xr.Dataset, measure: str, field: Field, has_poor: bool, labels: Labels) -> str:
    subject = labels(result.attrs.get("response", ""))
    shown = MEASURES[measure] + f" for {subject}" * (subject not in ("", "y", "the outputs"))
    text = ", ".join(filter(None, [shown, pooling_note(field, labels)]))
    return text + "; crosses mark a poor fit" * has_poor


def _is_poorly_fitted(result: xr.Dataset, field: Field) -> np.ndarray:
    if "explained" not in result.coords:
        return np.zeros(len(field.x), bool)
    explained = pd.Series(result["explained"].to_numpy()).groupby(field.place).mean()
    return np.asarray(explained < _POORLY_FITTED)


def _draw_field(
    ax: Axes,
    field: Field,
    shares: np.ndarray,
    is_poor: np.ndarray,
    colours: ScalarMappable,
    labels: Labels,
) -> None:
    if field.is_geographic:
        x, y = _in_one_piece(field.x), field.y
        _as_globe(ax, y)
    else:
        x = _as_axis(ax, "x", field.x_name, field.x, labels)
        y = _as_axis(ax, "y", field.y_name, field.y, labels)
    painted: dict[str, Any] = {"cmap": colours.cmap, "norm": colours.norm, "rasterized": True}
    is_shown = np.isfinite(x + y + shares)
    if (grid := _on_a_grid(x, y, shares, is_certain=not field.is_geographic)) is not None:
        ax.pcolormesh(*grid, shading="nearest", **painted)
    elif len(field.cell) == 2:
        outlines = _outlines(x, y, field.cell, is_shown)
        cells = PolyCollection(list(outlines), array=shares[is_shown], edgecolors="face", **painted)
        ax.add_collection(cells)
        ax.margins(0)
    else:
        area = float(np.clip(4000 / len(x), 2, 60))
        rim: dict[str, Any] = {"edgecolors": style.GREY, "linewidths": 0.4 * (area > 10)}
        ax.scatter(x[is_shown], y[is_shown], area, shares[is_shown], **rim, **painted)
        ax.margins(0.08)
    if is_poor.any():
        size = float(np.clip(60 / math.sqrt(len(x)), 1.5, 4))
        ax.plot(x[is_poor], y[is_poor], "x", color=style.RED, markersize=size, markeredgewidth=0.7)
    ax.set_facecolor(_BLANK)
    ax.yaxis.set_inverted(_DOWNWARD.search(field.y_name) is not None)


def _on_a_grid(
    x: np.ndarray, y: np.ndarray, shares: np.ndarray, is_certain: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """Return increasing x and y with a table (y, x), if the places fill enough of such a grid."""
    is_placed = np.isfinite(x + y)
    across, column = np.unique(x[is_placed], return_inverse=True)
    up, row = np.unique(y[is_placed], return_inverse=True)
    repeats = len(row) > max(len(across), len(up))
    if not (is_certain or (repeats and len(row) >= _FILLED * len(across) * len(up))):
        return None
    table = np.full((len(up), len(across)), np.nan)
    np.fmax.at(table, (row, column), shares[is_placed])
    return across, up, table


def _outlines(
    x: np.ndarray, y: np.ndarray, cell: tuple[np.ndarray, ...], is_shown: np.ndarray
) -> np.ndarray:
    """Return corners (place, corner, axis) of the cells of a curvilinear grid that are shown.

    Each reaches halfway to its neighbours, the short way round the globe. A masked cell is no
    neighbour, since models often give such cells false positions.
    """
    shown = tuple(each[is_shown] + 1 for each in cell)
    centres = np.full((cell[0].max() + 3, cell[1].max() + 3, 2), np.nan)
    centres[shown] = np.column_stack([x, y])[is_shown]
    steps = []
    for axis in range(2):
        ahead = np.roll(centres, -1, axis) - centres
        ahead[..., 0] = (ahead[..., 0] + 180) % 360 - 180
        behind = np.roll(ahead, 1, axis)
        step = np.ma.masked_invalid([ahead[shown], behind[shown]]).mean(axis=0)
        steps.append(np.where(np.ma.getmaskarray(step), np.ma.median(step, axis=0), step))
    signs = np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)])
    return np.asarray(centres[shown][:, None] + np.einsum("ck,kpa->pca", signs, steps) / 2)


def _in_one_piece(east: np.ndarray) -> np.ndarray:
    """Shift longitudes so that a region which spans their seam, at 0 or 180, is not cut in two."""
    distinct = np.unique(east[np.isfinite(east)])
    gaps = np.diff(distinct, append=distinct[0] + 360)
    if gaps.max() <= 1.5 * gaps[-1] or gaps.max() < 2 * np.median(gaps):
        return east
    return np.where(east > distinct[gaps.argmax()], east - 360, east)


def _spread(values: np.ndarray) -> float:
    return float(np.nanmax(values) - np.nanmin(values))


def _stretch(north: np.ndarray) -> float:
    """Return how much longer a degree of latitude is than one of longitude, at the middle."""
    middle = (np.nanmin(north) + np.nanmax(north)) / 2
    return 1 / max(math.cos(math.radians(middle)), 0.2)


def _as_globe(ax: Axes, north: np.ndarray) -> None:
    ax.set_aspect(_stretch(north))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda x, _: _degrees(180 - (180 - x) % 360, "EW")))
    ax.yaxis.set_major_formatter(FuncFormatter(lambda y, _: _degrees(y, "NS")))
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator(4, steps=[1, 2, 3, 6, 9, 10]))
    ax.tick_params(labelsize="small")


def _degrees(angle: float, sides: str) -> str:
    angle = round(float(angle), 6)
    return f"{abs(angle):g}\xb0" + ("" if abs(angle) in (0, 180) else sides[angle < 0])


def _as_axis(ax: Axes, which: str, name: str, values: np.ndarray, labels: Labels) -> np.ndarray:
    """Label one axis for a coordinate of any type, and return its values as numbers."""
    axis = getattr(ax, f"{which}axis")
    title = labels.with_unit(name)
    if values.dtype.kind == "M":
        values = date2num(values)
        axis.set_major_locator(locator := AutoDateLocator(minticks=2, maxticks=5))
        axis.set_major_formatter(ConciseDateFormatter(locator))
    elif values.dtype.kind == "m":
        title, values = as_durations(labels(name), values)
    elif values.dtype.kind not in "iuf":
        values, texts = pd.factorize(values)
        step = -(-len(texts) // (_MOST_TICKS if which == "y" else _MOST_TICKS // 2))
        shown = lettering.drawn(map(labels.output, texts[::step]), labels, 11, 1)
        axis.set_ticks(range(0, len(texts), step), shown, **lettering.fonts(shown))
    spec = ax.get_subplotspec()
    if spec is None or (spec.is_last_row() if which == "x" else spec.is_first_col()):
        lettering.name_axis(ax, which, title, labels)
    return values.astype(float)
