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
from bartsobol_engine.messages import Message, python_only

# Warm, so that a cell with no index differs from one whose index is 0.
_BLANK = "#e3dccf"
_POORLY_FITTED = 0.5
# Places lie on a grid if they fill this much of it.
_FILLED = 0.3
_MOST_TICKS = {"x": 4, "y": 8}
_DOWNWARD = re.compile(r"depth|^plev|pressure", re.I)
# The height of a map that is not geographic, as a share of its width.
_USUAL_SHAPE = 0.7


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
            Message(
                "These outputs have no latitudes and longitudes, and do not lie along two "
                "dimensions. ",
                python_only(
                    "Plot them with bs.plot.outputs, or fit a DataArray that has such coordinates."
                ),
            )
        )
    means = means_by_place(style.thinned(result), measure, field)
    leading = leading_anywhere(means, top)
    names = result["variable"].to_numpy()[leading]
    labels = labels_for(labels, result.attrs)
    axes = _axes_for(ax, field, len(leading))
    reach = np.nanmax(means[:, leading], initial=style.LEAST_REACH)
    colours = ScalarMappable(Normalize(0, reach), style.SHARES)
    is_poor = _is_poorly_fitted(result, field)
    for panel, name, shares in zip(axes, names, means[:, leading].T, strict=True):
        x, y = _set_up_plane(panel, field, labels)
        _paint(panel, field, x, y, shares, colours)
        _cross_out(panel, x, y, is_poor)
        panel.yaxis.set_inverted(_DOWNWARD.search(field.y_name) is not None)
        (title,) = lettering.drawn([name], labels, lettering.room_along(panel, "x"), 1)
        panel.set_title(title, fontsize="medium", **lettering.fonts([title]))
    bar = axes[0].figure.colorbar(colours, ax=list(axes), location="bottom", shrink=0.7, aspect=35)
    note = _colour_note(result, measure, field, labels)
    if is_poor.any():
        note += "; crosses mark a poor fit"
    lettering.name_axis(bar.ax, "x", note, labels, lettering.line_length(bar.ax, 0.95))
    return np.asarray(axes)


def is_tall(field: Field) -> bool:
    """Say whether a field's maps are tall enough for more of them to share a row."""
    return _shape_of(field) > _USUAL_SHAPE


def height_for(field: Field, n_rows: int, n_columns: int, width: float) -> float:
    """Return the inches of height that a grid of maps needs, in a figure of this width."""
    map_width = (width - 0.7) / n_columns
    return 1.2 + n_rows * (0.45 + _shape_of(field) * map_width)


def pooling_note(field: Field, labels: Labels) -> str:
    """Say what became of the dimensions that a map cannot show, if there are any."""
    if not field.pooled:
        return ""
    pooled = [f"the {count:,} values of {labels(name)}" for name, count in field.pooled.items()]
    how = "weighted by variance" if field.is_weighted else "with equal weights"
    return f"averaged over {joined(pooled)}, {how}"


def _shape_of(field: Field) -> float:
    """Return the height of one map as a share of its width."""
    if not field.is_geographic:
        return _USUAL_SHAPE
    width = _spread(_in_one_piece(field.x)) / _stretch(field.y)
    return float(np.clip((_spread(field.y) + 1e-9) / (width + 1e-9), 0.35, 1.3))


def _axes_for(given: Any, field: Field, n_maps: int) -> Any:
    """Return the given axes, or else a new grid of them that suits the field's shape."""
    n_columns = min(n_maps, 3 if n_maps > 4 and is_tall(field) else 2)
    n_rows = math.ceil(n_maps / n_columns)
    width = min(7.4, 1 + 4.4 * n_columns)
    size = (width, height_for(field, n_rows, n_columns, width))
    return style.get_axes(given, (n_rows, n_columns), size, count=n_maps, sharey=True)


def _colour_note(result: xr.Dataset, measure: str, field: Field, labels: Labels) -> str:
    """Say what the colours show."""
    note = MEASURES[measure]
    subject = labels(result.attrs.get("response", ""))
    if subject not in ("", "y", "the outputs"):
        note += f" for {subject}"
    if field.pooled:
        note += f", {pooling_note(field, labels)}"
    return note


def _is_poorly_fitted(result: xr.Dataset, field: Field) -> np.ndarray:
    """Mark the places (place) whose outputs the fit explains too little of, on average."""
    if "explained" not in result.coords:
        return np.zeros(len(field.x), bool)
    explained = pd.Series(result["explained"].to_numpy()).groupby(field.place).mean()
    return np.asarray(explained < _POORLY_FITTED)


def _set_up_plane(ax: Axes, field: Field, labels: Labels) -> tuple[np.ndarray, np.ndarray]:
    """Label both axes of a map, and return the x and the y (place) at which to draw."""
    ax.set_facecolor(_BLANK)
    if field.is_geographic:
        _set_up_globe(ax, field.y)
        return _in_one_piece(field.x), field.y
    x = _set_up_axis(ax, "x", field.x_name, field.x, labels)
    y = _set_up_axis(ax, "y", field.y_name, field.y, labels)
    return x, y


def _paint(
    ax: Axes,
    field: Field,
    x: np.ndarray,
    y: np.ndarray,
    shares: np.ndarray,
    colours: ScalarMappable,
) -> None:
    """Colour each place by its share: on a regular grid, on a curvilinear one, or as a dot."""
    paint: dict[str, Any] = {"cmap": colours.cmap, "norm": colours.norm, "rasterized": True}
    is_shown = np.isfinite(x + y + shares)
    grid = _on_a_grid(x, y, shares, is_certain=not field.is_geographic)
    if grid is not None:
        ax.pcolormesh(*grid, shading="nearest", **paint)
    elif len(field.cell) == 2:
        outlines = _outlines(x, y, field.cell, is_shown)
        cells = PolyCollection(list(outlines), array=shares[is_shown], edgecolors="face", **paint)
        ax.add_collection(cells)
        ax.margins(0)
    else:
        area = float(np.clip(4000 / len(x), 2, 60))
        rim: dict[str, Any] = {"edgecolors": style.GREY, "linewidths": 0.4 if area > 10 else 0.0}
        ax.scatter(x[is_shown], y[is_shown], area, shares[is_shown], **rim, **paint)
        ax.margins(0.08)


def _cross_out(ax: Axes, x: np.ndarray, y: np.ndarray, is_poor: np.ndarray) -> None:
    if is_poor.any():
        size = float(np.clip(60 / math.sqrt(len(x)), 1.5, 4))
        ax.plot(x[is_poor], y[is_poor], "x", color=style.RED, markersize=size, markeredgewidth=0.7)


def _on_a_grid(
    x: np.ndarray, y: np.ndarray, shares: np.ndarray, is_certain: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """Return increasing x and y with a table (y, x), if the places fill enough of such a grid."""
    is_placed = np.isfinite(x + y)
    across, column = np.unique(x[is_placed], return_inverse=True)
    up, row = np.unique(y[is_placed], return_inverse=True)
    n_places = len(row)
    do_both_repeat = n_places > max(len(across), len(up))
    is_filled = n_places >= _FILLED * len(across) * len(up)
    if not (is_certain or (do_both_repeat and is_filled)):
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
    # The table of centres (row, column, x or y) has a border of NaN, for the edges' neighbours.
    rows, columns = cell
    centres = np.full((rows.max() + 3, columns.max() + 3, 2), np.nan)
    shown = (rows[is_shown] + 1, columns[is_shown] + 1)
    centres[shown] = np.column_stack([x, y])[is_shown]
    steps = []
    for axis in range(2):
        ahead = np.roll(centres, -1, axis) - centres
        ahead[..., 0] = (ahead[..., 0] + 180) % 360 - 180
        behind = np.roll(ahead, 1, axis)
        step = np.ma.masked_invalid([ahead[shown], behind[shown]]).mean(axis=0)
        # A cell with no neighbour on either side takes the typical step.
        steps.append(np.where(np.ma.getmaskarray(step), np.ma.median(step, axis=0), step))
    corner_signs = np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)])
    to_corners = np.einsum("ck,kpa->pca", corner_signs, steps) / 2
    return np.asarray(centres[shown][:, None] + to_corners)


def _in_one_piece(east: np.ndarray) -> np.ndarray:
    """Shift longitudes so that a region which spans their seam, at 0 or 180, is not cut in two."""
    distinct = np.unique(east[np.isfinite(east)])
    gaps = np.diff(distinct, append=distinct[0] + 360)
    gap_at_seam = gaps[-1]
    if gaps.max() <= 1.5 * gap_at_seam or gaps.max() < 2 * np.median(gaps):
        return east
    return np.where(east > distinct[gaps.argmax()], east - 360, east)


def _spread(values: np.ndarray) -> float:
    return float(np.nanmax(values) - np.nanmin(values))


def _stretch(north: np.ndarray) -> float:
    """Return how much longer a degree of latitude is than one of longitude, at the middle."""
    middle = (np.nanmin(north) + np.nanmax(north)) / 2
    return 1 / max(math.cos(math.radians(middle)), 0.2)


def _set_up_globe(ax: Axes, north: np.ndarray) -> None:
    """Give a map true proportions at its middle latitude, and ticks in degrees."""
    ax.set_aspect(_stretch(north))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda x, _: _degrees(180 - (180 - x) % 360, "EW")))
    ax.yaxis.set_major_formatter(FuncFormatter(lambda y, _: _degrees(y, "NS")))
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator(4, steps=[1, 2, 3, 6, 9, 10]))
    ax.tick_params(labelsize="small")


def _degrees(angle: float, sides: str) -> str:
    """Write an angle with a letter of `sides`: the first if it is positive, or else the second."""
    angle = round(float(angle), 6)
    text = f"{abs(angle):g}\xb0"
    if abs(angle) in (0, 180):
        return text
    return text + (sides[1] if angle < 0 else sides[0])


def _set_up_axis(ax: Axes, which: str, name: str, values: np.ndarray, labels: Labels) -> np.ndarray:
    """Label one axis, "x" or "y", for a coordinate of any type. Return its values as numbers."""
    title = labels.with_unit(name)
    if values.dtype.kind == "M":
        values = date2num(values)
        locator = AutoDateLocator(minticks=2, maxticks=5)
        axis = getattr(ax, f"{which}axis")
        axis.set_major_locator(locator)
        axis.set_major_formatter(ConciseDateFormatter(locator))
    elif values.dtype.kind == "m":
        title, values = as_durations(labels(name), values)
    elif values.dtype.kind not in "iuf":
        values, levels = pd.factorize(values)
        step = math.ceil(len(levels) / _MOST_TICKS[which])
        texts = lettering.drawn(map(labels.output, levels[::step]), labels, 11, 1)
        lettering.name_ticks(ax, which, texts, step)
    cell = ax.get_subplotspec()
    if cell is None or (cell.is_last_row() if which == "x" else cell.is_first_col()):
        lettering.name_axis(ax, which, title, labels)
    return values.astype(float)
