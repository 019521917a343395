"""Nodes and weights that integrate products of one input's gates under its law.

Between the ends of their windows, gates are polynomials, and so is a table's density: a Gauss rule
is exact there. A gate on log x is as good as one over any stretch in which x does not double. Over
a stretch much shorter than any window, fewer nodes reach the precision of a double.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from bartsobol_engine.compiling.compiler import inline, routine
from bartsobol_engine.compiling.lanes import TILE
from bartsobol_engine.soft.law_tables import DEGREE, LawTables
from bartsobol_engine.soft.trees import MAX_DEPTH

_NODES_FOR_LOGS = 8
_MOST_NODES = 3 * MAX_DEPTH + 1 + DEGREE // 2 + _NODES_FOR_LOGS
_MOST_DOUBLINGS = 2100
_DIGITS = 14 * math.log(10)
_NEGLIGIBLE_MASS = 1e-14
_END = np.dtype([("point", "f8"), ("gates", "i8")])
_WINDOW = np.dtype([("low", "f8"), ("high", "f8"), ("width", "f8"), ("is_log", "?")], align=True)


class Nodes(NamedTuple):
    """Room for the rule of one input."""

    point: np.ndarray
    weight: np.ndarray
    length: np.ndarray  # one number
    window: np.ndarray  # _WINDOW, by gate
    end: np.ndarray  # _END: the ends of the windows in order, and how many windows open there
    gauss: np.ndarray  # (count, point or weight, node), on [0, 1]


def make_nodes(laws: LawTables, most_gates: int) -> Nodes:
    pieces = int(np.diff(laws.piece).max()) + 2 * most_gates + _MOST_DOUBLINGS
    point, weight = np.zeros(
        (2, max(pieces * _MOST_NODES, int(np.diff(laws.start).max())) + 2 * TILE)
    )
    window, end = np.zeros(most_gates, _WINDOW), np.zeros(2 * most_gates, _END)
    return Nodes(point, weight, np.zeros(1, np.int64), window, end, _gauss())


@functools.cache
def _gauss() -> np.ndarray:
    from scipy.special import roots_sh_legendre

    table = np.zeros((_MOST_NODES + 1, 2, _MOST_NODES))
    for count in range(1, _MOST_NODES + 1):
        table[count, :, :count] = roots_sh_legendre(count)
    return table


@routine
def place_nodes(nodes: Nodes, laws: LawTables, law: int, gate: np.ndarray, own: np.ndarray) -> int:
    """Make the rule for the gates `own`, with weights that sum to 1. Return its length."""
    nodes.length[0], ends = 0, nodes.end[: 2 * len(own)]
    _find_windows(nodes.window, gate, own)
    _sort_ends(ends, nodes.window)
    if laws.degree[law]:
        _cover_pieces(nodes, laws, law, ends, _most_repeats(gate, own))
    elif gate[own[0]].member >= 0:
        _cover_atoms(nodes, laws, law, -np.inf, np.inf)
    else:
        _cover_atoms(nodes, laws, law, ends[0].point, ends[len(ends) - 1].point)
    total = 0.0
    for at in range(nodes.length[0]):
        total += nodes.weight[at]
    for at in range(nodes.length[0]):
        nodes.weight[at] /= total
    for at in range(nodes.length[0], nodes.length[0] + TILE):
        nodes.point[at], nodes.weight[at] = nodes.point[0], 0.0
    return nodes.length[0]


@inline
def _find_windows(windows: np.ndarray, gate: np.ndarray, own: np.ndarray) -> None:
    for at, number in enumerate(own):
        one, window = gate[number], windows[at]
        half = np.inf if one.is_categorical else one.width / 2
        window.high, window.width = one.cut + half, one.width
        window.low = min(max(one.cut - half, one.floor), window.high)
        window.is_log = one.is_log
        if one.is_log:
            window.low, window.high = math.exp(window.low), math.exp(window.high)


@inline
def _sort_ends(end: np.ndarray, windows: np.ndarray) -> None:
    for count in range(len(end)):
        point, at = windows[count >> 1].high if count & 1 else windows[count >> 1].low, count
        while at and end[at - 1].point > point:
            end[at], at = end[at - 1], at - 1
        end[at].point, end[at].gates = point, -1 if count & 1 else 1


@inline
def _most_repeats(gate: np.ndarray, own: np.ndarray) -> int:
    """Count the most of these gates that lie on one path."""
    most = 1
    for number in own:
        count, side = 1, gate[number].within
        while side >= 0:
            count, side = count + 1, gate[side >> 1].within
        most = max(most, count)
    return most


@inline
def _add_node(nodes: Nodes, point: float, weight: float) -> None:
    nodes.point[nodes.length[0]], nodes.weight[nodes.length[0]] = point, weight
    nodes.length[0] += weight != 0


@inline
def _cover_atoms(nodes: Nodes, laws: LawTables, law: int, low: float, high: float) -> None:
    """No gate moves below `low` or above `high`, so the atoms there count as one."""
    reached, stop = 0.0, laws.start[law + 1]
    for at in range(laws.start[law], stop):
        is_last = at + 1 == stop or laws.point[at] > high
        if is_last or laws.point[at + 1] > low:
            _add_node(nodes, laws.point[at], (1.0 if is_last else laws.below[at]) - reached)
            reached = laws.below[at]
        if is_last:
            return


@inline
def _cover_pieces(nodes: Nodes, laws: LawTables, law: int, ends: np.ndarray, repeats: int) -> None:
    low, n_open = -np.inf, 0
    for end in ends:
        if n_open == 0:
            _add_node(nodes, end.point, _below(laws, law, end.point) - _below(laws, law, low))
        else:
            _cover_stretch(
                nodes,
                laws,
                law,
                low,
                end.point,
                _narrowest(nodes, len(ends) // 2, low, end.point),
                min(repeats, n_open),
            )
        low, n_open = end.point, n_open + end.gates
    _add_node(nodes, np.inf, _below(laws, law, np.inf) - _below(laws, law, low))


@inline
def _narrowest(nodes: Nodes, n_gates: int, low: float, high: float) -> tuple[float, float]:
    """Return the narrowest width of the gates that are open on a stretch: in x, and in log x."""
    plain = in_logs = np.inf
    for window in nodes.window[:n_gates]:
        if window.low < high and window.high > low:
            plain = plain if window.is_log else min(plain, window.width)
            in_logs = min(in_logs, window.width) if window.is_log else in_logs
    return plain, in_logs


@inline
def _count_nodes(low: float, high: float, widths: tuple[float, float], repeats: int) -> int:
    """Gauss's error falls as rho**(-2 count), if the integrand is small on an ellipse of size rho.

    On one that reaches half a window, and half way to x = 0, each gate stays below 3.
    """
    exact, rho = 3 * repeats + 1, 2 * widths[0] / (high - low)
    if widths[1] < np.inf:
        exact += _NODES_FOR_LOGS
        rho = min(rho, min(widths[1], 1.0) * (high + low) / (high - low))
    return (
        min(exact, max(int((_DIGITS + 2.2 * repeats) / (2 * math.log(rho))) + 1, 4))
        if rho > 2
        else exact
    )


@routine
def _cover_stretch(
    nodes: Nodes,
    laws: LawTables,
    law: int,
    low: float,
    high: float,
    widths: tuple[float, float],
    repeats: int,
) -> None:
    """Add a Gauss rule for each piece of the law between two ends."""
    for row in range(laws.start[law], laws.start[law + 1] - 1):
        first, last = max(low, laws.point[row]), min(high, laws.point[row + 1])
        cdf = laws.cdf[laws.piece[law] + row - laws.start[law], : laws.degree[law] + 1]
        while first < last:
            start, stop = _scaled(laws, row, first), _scaled(laws, row, last)
            is_long = widths[1] < np.inf and 0 <= first < last / 2
            is_long = is_long and _value(cdf, stop) - _value(cdf, start) > _NEGLIGIBLE_MASS
            lower = last / 2 if is_long else first
            start = _scaled(laws, row, lower)
            count = _count_nodes(lower, last, widths, repeats) + laws.degree[law] // 2
            for at in range(count):
                share, weight = nodes.gauss[count, 0, at], nodes.gauss[count, 1, at]
                density = _slope(cdf, start + share * (stop - start))
                _add_node(
                    nodes, lower * (1 - share) + last * share, weight * (stop - start) * density
                )
            last = lower


@routine
def _below(laws: LawTables, law: int, point: float) -> float:
    row, last = laws.start[law], laws.start[law + 1] - 1
    if not laws.point[row] < point < laws.point[last]:
        return float(laws.below[row if point <= laws.point[row] else last])
    while laws.point[row + 1] <= point:
        row += 1
    cdf = laws.cdf[laws.piece[law] + row - laws.start[law], : laws.degree[law] + 1]
    return _value(cdf, _scaled(laws, row, point))


@inline
def _scaled(laws: LawTables, row: int, point: float) -> float:
    # Halving keeps the widest ranges from overflowing.
    low, high = laws.point[row] / 2, laws.point[row + 1] / 2
    return float(2 * ((point / 2 - low) / (high - low)) - 1)


@inline
def _value(powers: np.ndarray, s: float) -> float:
    value = 0.0
    for power in range(len(powers) - 1, -1, -1):
        value = value * s + powers[power]
    return value


@inline
def _slope(powers: np.ndarray, s: float) -> float:
    slope = 0.0
    for power in range(len(powers) - 1, 0, -1):
        slope = slope * s + power * powers[power]
    return slope
