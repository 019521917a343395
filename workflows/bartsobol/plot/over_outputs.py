"""How the shares change from output to output."""

import re
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from bartsobol.arguments import check_prob, whole_number
from bartsobol.labels import Labels, labels_for
from bartsobol.plot import lettering, style
from bartsobol.results.opening import as_result
from bartsobol.results.overall import mean_by_output
from bartsobol_engine.axes import spans_decades
from bartsobol_engine.errors import InputError, suggestion
from bartsobol_storage.inputs.coordinates import output_text

MEASURES = {
    "total_order": "total index",
    "first_order": "first-order index",
    "shapley": "Shapley effect",
}
_NUMBERED = re.compile(r"(.*?)((?:(?<![^\W_])-)?\d+(?:\.\d+)?)(\D*)")
_DATED = re.compile(r"\d{4}-\d\d(?!\d)")
_FEWEST_ALONG, _MOST_LABELS, _MOST_DRAWS = 5, 25, 500
# No two of the first six look alike in grey print.
_DASHES = ("-", "--", "-.", ":", (0, (8, 2)), (0, (4, 1.5, 1, 1.5, 1, 1.5)), (0, (1, 3)))
_SECONDS = {"days": 86_400, "hours": 3600, "minutes": 60, "seconds": 1}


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
    names, along = result["variable"].to_numpy()[leading], axis_of(result)
    given = labels_for(labels, result.attrs)
    if along is None:
        ax = style.one_axes(ax, (6.4, 2.2 + 0.4 * len(leading)))
        _heat_map(
            ax, means[:, leading].T, names, result["output"].to_numpy(), MEASURES[measure], given
        )
        return ax
    ax = style.one_axes(ax, (7.0, 3.8))
    few = result[measure].isel(
        variable=leading, draw=slice(None, None, -(-result.sizes["draw"] // _MOST_DRAWS))
    )
    _curves(
        ax,
        along[1],
        few.transpose("variable", "output", "draw").to_numpy(),
        means[:, leading].T,
        prob,
    )
    _add_legend(ax, names, given)
    if along[1].dtype.kind == "M":
        from matplotlib.dates import ConciseDateFormatter

        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
    elif along[1].min() > 0 and spans_decades(np.quantile(along[1], [0.02, 0.5, 0.98])):
        ax.set_xscale("log")
    else:
        ax.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    lettering.name_axis(ax, "x", given.with_unit(along[0]), given, lettering.line_length(ax, 0.55))
    subject = given(result.attrs.get("response", ""))
    is_named = subject not in ("", "y") and not {*subject} & {*"*?\u2026"}
    text = MEASURES[measure] + f" for {subject}" * is_named
    lettering.name_axis(ax, "y", text, given, int(0.7 * lettering.room_along(ax, "y")))
    return ax


def with_outputs(result: Any, measure: str, *others: str) -> xr.Dataset:
    """Take a result of several outputs that has a measure, and any other variables."""
    result = as_result(result, may_have_outputs=True)
    if "output" not in result.dims:
        raise InputError("This result has one response. Plot it with bs.plot.indices.")
    if measure not in MEASURES:
        raise InputError(f"There is no measure {measure!r}. {suggestion(measure, MEASURES)}")
    style.require_variables(result, measure, *others)
    return result


def leading_anywhere(means: np.ndarray, top: int) -> np.ndarray:
    """Return the inputs that matter most anywhere, given their shares (output, input)."""
    ranked = np.argsort(-np.nan_to_num(means).max(axis=0), kind="stable")
    return ranked[: whole_number(top, "top", 1)]


def axis_of(result: xr.Dataset) -> tuple[str, np.ndarray] | None:
    """Return the name and the values of an axis along which the outputs lie, if there is one."""
    if result.sizes["output"] < _FEWEST_ALONG:
        return None
    own = {str(name) for name, each in result.coords.items() if each.dims == ("output",)}

    def preference(name: str) -> tuple[bool, bool, str]:
        """The dimension that gave the outputs their labels comes first, under its own name."""
        return not result[name].variable.equals(result["output"].variable), name == "output", name

    for name in sorted(own - {"explained"}, key=preference):
        values = result[name].to_numpy()
        if values.dtype.kind in "iufMm" and len(np.unique(values)) == len(values):
            return as_durations(name, values) if values.dtype.kind == "m" else (name, values)
    texts = list(map(str, result["output"].to_numpy()))
    if all(map(_DATED.match, texts)):
        # Dates with a time zone, periods and other calendars are kept as text.
        dates = pd.to_datetime(texts, format="ISO8601", utc=True, errors="coerce")
        return None if dates.hasnans else ("date", dates.tz_localize(None).to_numpy())
    found = list(map(_NUMBERED.fullmatch, texts))
    parts = [each.groups() for each in found if each]
    if len(parts) < len(found) or len({(before, after) for before, _, after in parts}) > 1:
        return None
    return "output", np.array([float(each[1]) for each in parts])


def as_durations(name: str, values: np.ndarray) -> tuple[str, np.ndarray]:
    """Count in the largest unit of which the values span a few."""
    seconds = values / np.timedelta64(1, "s")
    unit = next((unit for unit, size in _SECONDS.items() if np.ptp(seconds) >= 3 * size), "seconds")
    return f"{name} ({unit})", seconds / _SECONDS[unit]


def _curves(
    ax: Axes,
    along: np.ndarray,
    draws: np.ndarray,
    means: np.ndarray,
    prob: float,
) -> None:
    order = np.argsort(along)
    for at, (own, mean) in enumerate(zip(draws, means, strict=True)):
        ends, is_known = np.full((2, len(own)), np.nan), ~np.isnan(own).all(axis=1)
        ends[:, is_known] = np.nanquantile(own[is_known], [(1 - prob) / 2, (1 + prob) / 2], axis=1)
        colour = style.CYCLE[at % len(style.CYCLE)]
        ax.fill_between(along[order], *ends[:, order], color=colour, alpha=0.25, linewidth=0)
        ax.plot(along[order], mean[order], linestyle=_DASHES[at % len(_DASHES)], color=colour)
    ax.set_ylim(0, None)
    ax.margins(x=0)
    ax.grid(axis="y", color="#e6e6e6", linewidth=0.6)


def _add_legend(ax: Axes, names: np.ndarray, labels: Labels) -> None:
    """Put it beside a wide plot, and above a narrow one."""
    is_wide = lettering.line_length(ax, 1) > 66
    texts = lettering.drawn(names, labels, 22 if is_wide else lettering.line_length(ax, 0.38))
    for line, text in zip(ax.lines[-len(texts) :], texts, strict=True):
        line.set_label(text)
    place: dict[str, Any] = (
        {"loc": "upper left"}
        if is_wide
        else {"loc": "lower right", "ncols": 2, "fontsize": "small"}
    )
    legend = ax.legend(
        ax.lines[-len(texts) :],
        texts,
        bbox_to_anchor=(1, 1),
        frameon=False,
        handlelength=2.6,
        **place,
    )
    for each in legend.get_texts():
        each.update(lettering.fonts(texts))


def _heat_map(
    ax: Any, means: np.ndarray, names: np.ndarray, outputs: np.ndarray, title: str, labels: Labels
) -> None:
    image = ax.imshow(
        means, cmap=style.SHARES, vmin=0, vmax=1, aspect="auto", interpolation="nearest"
    )
    room = lettering.line_length(ax, 0.5)
    step = -(-len(outputs) // min(_MOST_LABELS, room // 2))
    texts = [x if str(x) in labels.texts else output_text(x) for x in outputs[::step]]
    shown = lettering.drawn(texts, labels, min(lettering.line_length(ax, 0.34), 26), 1)
    slant = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    ax.set_xticks(range(0, len(outputs), step), shown, **slant, **lettering.fonts(shown))
    lettering.name_rows(ax, names, labels, 0.3)
    for (row, column), share in np.ndenumerate(means) if 5 * len(outputs) <= room else ():
        colour = "white" if share > 0.55 else "black"
        ax.text(
            column,
            row,
            "-" if np.isnan(share) else f"{share:.2f}",
            ha="center",
            va="center",
            c=colour,
        )
    ax.figure.colorbar(image, ax=ax, label=title)
