"""Plots of the indices."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from bartsobol.arguments import whole_number
from bartsobol.labels import Labels, labels_for
from bartsobol.plot import lettering, style
from bartsobol.results.opening import as_result
from bartsobol_engine.errors import InputError
from bartsobol_engine.messages import Either, worded


class _Look(NamedTuple):
    """How a measure is named and drawn."""

    label: str
    colour: str
    marker: str = "o"


class _Rows(NamedTuple):
    """The rows of `indices`: inputs, and under each block its members."""

    names: list[str]
    is_member: list[bool]
    members: list[int]  # the position along ``member`` of each row that is one


# Each has a marker of its own, and they get lighter in turn, so that grey print keeps them apart.
_OF_INPUTS = {
    "first_order": _Look("first order", style.BLUE, "o"),
    "shapley": _Look("Shapley", style.GREEN, "D"),
    "total_order": _Look("total", style.ORANGE, "s"),
}
_OF_GROUPS = {
    "group_closed": _Look("within the group", style.BLUE, "o"),
    "group_total": _OF_INPUTS["total_order"],
}
_MOST_ORDERS = 6
_WITH_GROUPS = Either('groups={"flow": ["x1", "x2"]}', "--group flow=x1,x2")
# A key of a dataset's encoding: the number of its inputs that were left out to spare reading them.
N_HIDDEN = "hidden_inputs"


def indices(
    result: Any, top: int = 15, prob: float = 0.95, ax: Axes | None = None, *, labels: Any = None
) -> Axes:
    """Plot each input's first-order index, Shapley effect and total index, with intervals.

    Where the result has indices for the members of a block, they follow it.

    Parameters
    ----------
    result : xarray.Dataset or path
    top : int, default 15
        Show this many inputs, by total index. A last row sums the rest.
    prob : float, default 0.95
    ax : Axes, optional
    labels : dict or path, optional
        Readable names, as ``{"ecs": "Climate sensitivity"}``, or with a unit, as
        ``{"ecs": ("Climate sensitivity", "K")}``. A path names a TOML file of them.

    Returns
    -------
    Axes
    """
    result = style.result_with(result, *_OF_INPUTS)
    shown, n_others = leading_inputs(result, top)
    rows = _rows_with_members(result, shown)
    names = list(rows.names)
    if n_others:
        names.append(f"the other {n_others:,}, summed")
    labels = labels_for(labels, result.attrs)
    ax = style.one_axes(ax, (6.4, 1.1 + row_height(names, labels) * len(names)))
    for shift, (measure, look) in zip((-0.25, 0, 0.25), _OF_INPUTS.items(), strict=True):
        of_inputs = result[measure].isel(variable=shown).to_numpy()
        draws = _in_rows(result, measure, of_inputs, rows)
        # Totals overlap, so their sum means nothing.
        if n_others and measure != "total_order":
            of_others = _sum_of_all(result, measure) - of_inputs.sum(axis=1)
            draws = np.column_stack([draws, of_others])
        _draw_dots(ax, draws, prob, look, shift)
    _finish_shares(ax, names, labels, result, prob)
    _mark_members(ax, np.flatnonzero(rows.is_member))
    return ax


def groups(
    result: Any, top: int = 15, prob: float = 0.95, ax: Axes | None = None, *, labels: Any = None
) -> Axes:
    """Plot the share that lies within each group of inputs, and its total, with intervals.

    Parameters
    ----------
    result : xarray.Dataset or path
        From ``analyze(groups=...)``.
    top : int, default 15
        Show this many groups, by total index.
    prob : float, default 0.95
    ax : Axes, optional
    labels : dict or path, optional
        Readable names, as in `indices`.

    Returns
    -------
    Axes
    """
    result = as_result(result)
    if "group_total" not in result:
        template = "This result has no groups. Analyse with {remedy}."
        raise InputError(worded(template, remedy=_WITH_GROUPS))
    result = style.result_with(result, *_OF_GROUPS)[list(_OF_GROUPS)]
    if "group" not in result.dims:
        result = result.expand_dims("group", axis=-1)
    shown = style.largest_first(result["group_total"])[: whole_number(top, "top", 1)]
    result = result.isel(group=shown)
    names = list(result["group"].to_numpy())
    labels = labels_for(labels, result.attrs)
    ax = style.one_axes(ax, (6.4, 1.2 + row_height(names, labels) * len(names)))
    for shift, (measure, look) in zip((-0.15, 0.15), _OF_GROUPS.items(), strict=True):
        _draw_dots(ax, result[measure].to_numpy(), prob, look, shift)
    _finish_shares(ax, names, labels, result, prob)
    return ax


def comparison(
    result: Any, top: int = 15, prob: float = 0.95, ax: Any = None, *, labels: Any = None
) -> np.ndarray:
    """Plot split counts, first-order indices, total indices and their difference, side by side.

    Parameters
    ----------
    result : xarray.Dataset or path
    top : int, default 15
    prob : float, default 0.95
    ax : four Axes, optional
    labels : dict or path, optional
        Readable names, as in `indices`.

    Returns
    -------
    array of Axes
    """
    result = style.result_with(result, "split_count", "first_order", "total_order")
    shown, n_others = leading_inputs(result, top)
    leading = result.isel(variable=shown)
    labels = labels_for(labels, result.attrs)
    first = leading["first_order"].to_numpy()
    total = leading["total_order"].to_numpy()
    panels = {
        _Look("number of splits", style.GREY): leading["split_count"].to_numpy(),
        _Look("first-order index", style.BLUE): first,
        _Look("total index", style.ORANGE): total,
        _Look("total less first order", style.PURPLE): total - first,
    }
    names = list(leading["variable"].to_numpy())
    height = 1.0 + row_height(names, labels, 0.28) * len(names)
    axes = style.get_axes(ax, (1, 4), (9.5, height), sharey=True)
    for panel, (look, draws) in zip(axes, panels.items(), strict=True):
        _draw_dots(panel, draws, prob, look)
        _finish_rows(panel, names, labels, 0.28)
        room = int(0.7 * lettering.room_along(panel, "x"))
        lettering.name_axis(panel, "x", look.label, room=room)
        panel.set_xlim(0, None)
        panel.xaxis.set_major_locator(MaxNLocator(3, steps=[1, 2, 5, 10]))
    splits_panel, first_panel, total_panel, difference_panel = axes
    first_panel.set_xlim(total_panel.get_xlim())
    # Negligible interactions must not fill their panel.
    difference_panel.set_xlim(0, max(difference_panel.get_xlim()[1], style.LEAST_REACH))
    if n_others:
        splits_panel.set_ylabel(f"top {len(shown)} of {len(shown) + n_others:,}")
    return axes


def orders(result: Any, prob: float = 0.95, ax: Axes | None = None, *, labels: Any = None) -> Axes:
    """Plot the share of the variance in single inputs, in pairs, and so on.

    Parameters
    ----------
    result : xarray.Dataset or path
    prob : float, default 0.95
    ax : Axes, optional
    labels : dict or path, optional
        Readable names, as in `indices`. This plot names the response if that has one.

    Returns
    -------
    Axes
    """
    result = style.result_with(result, "by_order")
    draws = result["by_order"].to_numpy()
    labels = Labels.of(labels)
    n_bars = min(draws.shape[1], _MOST_ORDERS)
    names = [str(order) for order in range(1, n_bars + 1)]
    if draws.shape[1] > n_bars:
        names[-1] += "+"
    # The last bar sums all the higher orders.
    mean, lower, upper = style.intervals(np.add.reduceat(draws, range(n_bars), axis=1), prob)
    ax = style.one_axes(ax, (4.8, 3.0))
    ax.bar(names, mean, 0.7, color=style.SKY)
    ax.vlines(range(n_bars), lower, upper, color="black")
    for bar, share in enumerate(mean):
        text = "<0.1%" if 0 < share < 0.0005 else f"{share:.1%}"
        top = (bar, np.maximum(upper[bar], share))
        ax.annotate(text, top, (0, 3), textcoords="offset points", ha="center", size="small")
    ax.set(xlabel="inputs acting together", ylim=(0, 1.1))
    lettering.name_axis(ax, "y", _share_of(result, labels), labels)
    return ax


def leading_inputs(result: xr.Dataset, top: int) -> tuple[np.ndarray, int]:
    """Return the positions of the inputs with the largest total index, and the number of others."""
    order = style.largest_first(result["total_order"])
    n_inputs = len(order) + result.encoding.get(N_HIDDEN, 0)
    n_shown = whole_number(top, "top", 1)
    if n_inputs == n_shown + 1:
        # A row that sums one other input might as well name it.
        n_shown += 1
    shown = order[:n_shown]
    return shown, n_inputs - len(shown)


def row_height(names: Sequence[object], labels: Labels, least: float = 0.38) -> float:
    """Return the inches that a row needs, if its name may take several lines."""
    texts = lettering.drawn(names, labels, 24)
    lines = 1 + max((text.count("\n") for text in texts), default=0)
    return max(least, 0.06 + 0.16 * lines)


def _sum_of_all(result: xr.Dataset, measure: str) -> np.ndarray:
    """Return the sum (draw) of first-order indices or Shapley effects, hidden inputs included."""
    if N_HIDDEN not in result.encoding:
        return np.asarray(result[measure].sum("variable", skipna=False))
    by_order = result["by_order"].to_numpy()
    return np.asarray(by_order.sum(axis=1) if measure == "shapley" else by_order[:, 0])


def _rows_with_members(result: xr.Dataset, shown: np.ndarray) -> _Rows:
    """List the inputs at the positions `shown`, each followed by any members that have indices."""
    has_members = all(f"member_{measure}" in result for measure in _OF_INPUTS)
    rows = _Rows([], [], [])
    for name in result["variable"].to_numpy()[shown]:
        rows.names.append(name)
        rows.is_member.append(False)
        if not has_members:
            continue
        members = result["member"].to_numpy()
        # An input outside the blocks is listed as its own member.
        for member in np.flatnonzero((result["member_of"].to_numpy() == name) & (members != name)):
            rows.names.append(str(members[member]))
            rows.is_member.append(True)
            rows.members.append(int(member))
    return rows


def _in_rows(result: xr.Dataset, measure: str, of_inputs: np.ndarray, rows: _Rows) -> np.ndarray:
    """Return a measure as (draw, row), given its values (draw, input) for the inputs shown."""
    is_member = np.array(rows.is_member, bool)
    draws = np.empty((len(of_inputs), len(is_member)))
    draws[:, ~is_member] = of_inputs
    if rows.members:
        draws[:, is_member] = result[f"member_{measure}"].isel(member=rows.members).to_numpy()
    return draws


def _mark_members(ax: Axes, member_rows: np.ndarray) -> None:
    """Give the names of some rows an arrow, and grey italics."""
    texts = [tick.get_text() for tick in ax.get_yticklabels()]
    for row in member_rows:
        texts[row] = f"\u21b3 {texts[row]}"
    lettering.name_ticks(ax, "y", texts)
    ticks = ax.get_yticklabels()
    for row in member_rows:
        ticks[row].set(color=style.GREY, style="italic")


def _draw_dots(ax: Axes, draws: np.ndarray, prob: float, look: _Look, shift: float = 0) -> None:
    """Draw the mean and the interval of values (draw, row), `shift` below each row's middle."""
    mean, lower, upper = style.intervals(draws, prob)
    rows = np.arange(len(mean)) + shift
    ax.hlines(rows, lower, upper, color=look.colour, linewidth=1.6)
    ax.plot(
        mean, rows, look.marker, color=look.colour, markersize=4, label=look.label, clip_on=False
    )


def _share_of(result: xr.Dataset, labels: Labels) -> str:
    """Name an axis of shares, with the response if that has a label."""
    if result.attrs.get("response") in labels.texts:
        return f"share of the variance of {labels.response(result.attrs)}"
    return "share of the variance"


def _finish_shares(
    ax: Axes, names: Sequence[str], labels: Labels, result: xr.Dataset, prob: float
) -> None:
    """Name the rows and the axis of shares, and put the legend above."""
    _finish_rows(ax, names, labels, 0.38)
    ax.set_xlim(left=0)
    text = f"{_share_of(result, labels)} ({style.interval_note(result.sizes['draw'], prob)})"
    lettering.name_axis(ax, "x", text, labels, lettering.line_length(ax, 0.58))
    ax.legend(
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=3,
        frameon=False,
        handlelength=1.2,
        borderaxespad=0.2,
        handletextpad=0.1,
        columnspacing=0.8,
    )


def _finish_rows(ax: Axes, names: Sequence[str], labels: Labels, share: float) -> None:
    """Name the rows from the top, within a `share` of the figure's width, and stripe them."""
    lettering.name_rows(ax, names, labels, share)
    ax.set_ylim(len(names) - 0.5, -0.5)
    ax.tick_params(axis="y", length=0, pad=6)
    ax.grid(axis="x", color="#dddddd", linewidth=0.6)
    for row in range(0, len(names), 2):
        ax.axhspan(row - 0.5, row + 0.5, color="#f4f4f4", linewidth=0, zorder=0)
