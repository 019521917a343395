"""How the shares change from output to output."""

import math
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.dates import ConciseDateFormatter
from matplotlib.ticker import MaxNLocator

from bartsobol.arguments import check_prob, whole_number
from bartsobol.labels import Labels, labels_for
from bartsobol.plot import lettering, style
from bartsobol.results.fields import coordinates_of_outputs
from bartsobol.results.opening import as_result
from bartsobol.results.overall import mean_by_output
from bartsobol_engine.axes import spans_decades
from bartsobol_engine.errors import InputError, suggestion
from bartsobol_engine.messages import Message, python_only
from bartsobol_storage.inputs.coordinates import output_text

MEASURES = {
    "total_order": "total index",
    "first_order": "first-order index",
    "shapley": "Shapley effect",
}
# A name such as warming_2050, in three parts: a text, its last number, and the rest.
_NUMBERED = re.compile(r"(.*?)((?:(?<![^\W_])-)?\d+(?:\.\d+)?)(\D*)")
_DATED = re.compile(r"\d{4}-\d\d(?!\d)")
_FEWEST_ALONG = 5
_MOST_LABELS = 25
_MOST_DRAWS = 500
# No two of the first six look alike in grey print.
_DASHES = ("-", "--", "-.", ":", (0, (8, 2)), (0, (4, 1.5, 1, 1.5, 1, 1.5)), (0, (1, 3)))
_SECONDS = {"days": 86_400, "hours": 3600, "minutes": 60, "seconds": 1}


class OutputAxis(NamedTuple):
    """An axis along which outputs lie, such as time."""

    name: str
    values: np.ndarray  # (output): numbers or dates


def outputs(
    result: Any,
    top: int = 6,
    prob: float = 0.95,
    ax: Axes | None = None,
    *,
    measure: str = "total_order",
    labels: Any = None,
) -> Axes:
    """Draw the leading inputs' shares of each of several outputs.

    Outputs that lie along an axis, such as time, get curves with bands. The axis comes from their
    coordinates, or from names such as ``warming_2050``. Other outputs get a heat map.
    For a field, see `maps`.

    Parameters
    ----------
    result : xarray.Dataset or path
        With the dimension ``output``.
    top : int, default 6
        The number of inputs. Those are shown that matter most for any one output.
    prob : float, default 0.95
        The probability of the bands.
    ax : Axes, optional
    measure : {"total_order", "first_order", "shapley"}, default "total_order"
    labels : dict or path, optional
        Readable names, as in `indices`, also for the outputs and for the coordinate along them.

    Returns
    -------
    Axes
    """
    check_prob(prob)
    result = with_outputs(result, measure)
    means = mean_by_output(result[measure])
    leading = leading_anywhere(means, top)
    leading_means = means[:, leading].T
    names = result["variable"].to_numpy()[leading]
    axis = axis_of(result)
    labels = labels_for(labels, result.attrs)
    if axis is None:
        ax = style.one_axes(ax, (6.4, 2.2 + 0.4 * len(leading)))
        image = _draw_heat_map(ax, leading_means, names, result["output"].to_numpy(), labels)
        ax.figure.colorbar(image, ax=ax, label=MEASURES[measure])
        return ax

    ax = style.one_axes(ax, (7.0, 3.8))
    step = math.ceil(result.sizes["draw"] / _MOST_DRAWS)
    shares = result[measure].isel(variable=leading, draw=slice(None, None, step))
    draws = shares.transpose("variable", "output", "draw").to_numpy()
    _draw_curves(ax, axis.values, draws, leading_means, prob)
    _add_legend(ax, names, labels)
    _set_up_axis(ax, axis, labels)
    room = int(0.7 * lettering.room_along(ax, "y"))
    lettering.name_axis(ax, "y", _measure_name(result, measure, labels), labels, room)
    return ax


def with_outputs(result: Any, measure: str, *others: str) -> xr.Dataset:
    """Take a result of several outputs that has a measure, and any other variables."""
    result = as_result(result, may_have_outputs=True)
    if "output" not in result.dims:
        raise InputError(
            Message("This result has one response. ", python_only("Plot it with bs.plot.indices."))
        )
    if measure not in MEASURES:
        raise InputError(f"There is no measure {measure!r}. {suggestion(measure, MEASURES)}")
    style.require_variables(result, measure, *others)
    return result


def leading_anywhere(means: np.ndarray, top: int) -> np.ndarray:
    """Return the positions of the inputs that matter most anywhere, given means (output, input)."""
    largest = np.nan_to_num(means).max(axis=0)
    return np.argsort(-largest, kind="stable")[: whole_number(top, "top", 1)]


def axis_of(result: xr.Dataset) -> OutputAxis | None:
    """Find an axis along which the outputs lie: in their coordinates, or else in their labels."""
    if result.sizes["output"] < _FEWEST_ALONG:
        return None
    return _axis_in_coordinates(result) or _axis_in_labels(result["output"].to_numpy())


def _axis_in_coordinates(result: xr.Dataset) -> OutputAxis | None:
    """Find a coordinate of numbers, dates or durations that has another value for each output."""

    def preference(name: str) -> tuple[bool, bool, str]:
        """The dimension that gave the outputs their labels comes first, under its own name."""
        gave_labels = result[name].variable.equals(result["output"].variable)
        return not gave_labels, name == "output", name

    coordinates = coordinates_of_outputs(result)
    for name in sorted(coordinates.keys() - {"explained"}, key=preference):
        values = coordinates[name]
        if values.dtype.kind in "iufMm" and len(np.unique(values)) == len(values):
            is_duration = values.dtype.kind == "m"
            return as_durations(name, values) if is_duration else OutputAxis(name, values)
    return None


def _axis_in_labels(outputs: np.ndarray) -> OutputAxis | None:
    """Read labels as dates, or as names that differ only in a number."""
    texts = [str(output) for output in outputs]
    if all(map(_DATED.match, texts)):
        # Dates with a time zone, periods and other calendars are kept as text.
        dates = pd.to_datetime(texts, format="ISO8601", utc=True, errors="coerce")
        return None if dates.hasnans else OutputAxis("date", dates.tz_localize(None).to_numpy())
    numbers = []
    surroundings = set()
    for text in texts:
        parts = _NUMBERED.fullmatch(text)
        if parts is None:
            return None
        before, number, after = parts.groups()
        numbers.append(float(number))
        surroundings.add((before, after))
    return OutputAxis("output", np.array(numbers)) if len(surroundings) == 1 else None


def as_durations(name: str, values: np.ndarray) -> OutputAxis:
    """Count durations in the largest unit of which they span a few, and add that to their name."""
    seconds = values / np.timedelta64(1, "s")
    units = [unit for unit, length in _SECONDS.items() if np.ptp(seconds) >= 3 * length]
    unit = units[0] if units else "seconds"
    return OutputAxis(f"{name} ({unit})", seconds / _SECONDS[unit])


def _draw_curves(
    ax: Axes, along: np.ndarray, draws: np.ndarray, means: np.ndarray, prob: float
) -> None:
    """Draw means (input, output) against `along` (output), in bands from (input, output, draw)."""
    order = np.argsort(along)
    for curve, (shares, mean) in enumerate(zip(draws, means, strict=True)):
        is_known = ~np.isnan(shares).all(axis=1)
        ends = np.full((2, len(shares)), np.nan)
        ends[:, is_known] = np.nanquantile(shares[is_known], style.tails(prob), axis=1)
        colour = style.CYCLE[curve % len(style.CYCLE)]
        ax.fill_between(along[order], *ends[:, order], color=colour, alpha=0.25, linewidth=0)
        ax.plot(along[order], mean[order], linestyle=_DASHES[curve % len(_DASHES)], color=colour)
    ax.set_ylim(0, None)
    ax.margins(x=0)
    ax.grid(axis="y", color="#e6e6e6", linewidth=0.6)


def _add_legend(ax: Axes, names: np.ndarray, labels: Labels) -> None:
    """Name the lines that were drawn last: beside a wide plot, and above a narrow one."""
    place: dict[str, Any]
    if lettering.line_length(ax, 1) > 66:
        width = 22
        place = {"loc": "upper left"}
    else:
        width = lettering.line_length(ax, 0.38)
        place = {"loc": "lower right", "ncols": 2, "fontsize": "small"}
    texts = lettering.drawn(names, labels, width)
    lines = ax.lines[-len(texts) :]
    for line, text in zip(lines, texts, strict=True):
        line.set_label(text)
    legend = ax.legend(
        lines, texts, bbox_to_anchor=(1, 1), frameon=False, handlelength=2.6, **place
    )
    for entry in legend.get_texts():
        entry.update(lettering.fonts(texts))


def _set_up_axis(ax: Axes, axis: OutputAxis, labels: Labels) -> None:
    """Give the outputs' axis ticks that suit its values, and its name."""
    if axis.values.dtype.kind == "M":
        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
    elif axis.values.min() > 0 and spans_decades(np.quantile(axis.values, [0.02, 0.5, 0.98])):
        ax.set_xscale("log")
    else:
        ax.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    room = lettering.line_length(ax, 0.55)
    lettering.name_axis(ax, "x", labels.with_unit(axis.name), labels, room)


def _measure_name(result: xr.Dataset, measure: str, labels: Labels) -> str:
    """Name a measure, and the response unless that is nameless, a pattern or a shortened list."""
    subject = labels(result.attrs.get("response", ""))
    if subject in ("", "y") or any(mark in subject for mark in "*?\u2026"):
        return MEASURES[measure]
    return f"{MEASURES[measure]} for {subject}"


def _draw_heat_map(
    ax: Axes, means: np.ndarray, names: np.ndarray, outputs: np.ndarray, labels: Labels
) -> Any:
    """Draw means (input, output), and write them too if there is room. Return the image."""
    image = ax.imshow(
        means, cmap=style.SHARES, vmin=0, vmax=1, aspect="auto", interpolation="nearest"
    )
    room = lettering.line_length(ax, 0.5)
    step = math.ceil(len(outputs) / min(_MOST_LABELS, room // 2))
    named = [name if str(name) in labels.texts else output_text(name) for name in outputs[::step]]
    texts = lettering.drawn(named, labels, min(lettering.line_length(ax, 0.34), 26), 1)
    lettering.name_ticks(ax, "x", texts, step, **style.slant(45))
    lettering.name_rows(ax, names, labels, 0.3)
    if 5 * len(outputs) <= room:
        for (row, column), share in np.ndenumerate(means):
            text = "-" if np.isnan(share) else f"{share:.2f}"
            colour = "white" if share > 0.55 else "black"
            ax.text(column, row, text, ha="center", va="center", c=colour)
    return image
