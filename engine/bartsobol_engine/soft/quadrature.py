"""Nodes and weights that integrate products of one factor's gates under its law.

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
    """Room for the rule of one factor."""

    point: np.ndarray
    weight: np.ndarray
    length: np.ndarray  # one number
    window: np.ndarray  # _WINDOW, by gate
    end: np.ndarray  # _END: the ends of the windows in order, and how many windows open there
    gauss: np.ndarray  # (count, point or weight, node), on [0, 1]


def make_nodes(laws: LawTables, max_gates: int) -> Nodes:
    """Make room for the rule of any of these laws, with up to `max_gates` gates."""
    max_pieces = int(np.diff(laws.piece).max()) + 2 * max_gates + _MOST_DOUBLINGS
    max_atoms = int(np.diff(laws.start).max())
    point, weight = np.zeros((2, max(max_pieces * _MOST_NODES, max_atoms) + 2 * TILE))
    return Nodes(
        point=point,
        weight=weight,
        length=np.zeros(1, np.int64),
        window=np.zeros(max_gates, _WINDOW),
        end=np.zeros(2 * max_gates, _END),
        gauss=gauss_rules(_MOST_NODES),
    )


@functools.cache
def gauss_rules(most: int) -> np.ndarray:
    """Return Gauss's rules on [0, 1] of up to `most` nodes, as (count, point or weight, node)."""
    from scipy.special import roots_sh_legendre

    table = np.zeros((most + 1, 2, most))
    for count in range(1, most + 1):
        table[count, :, :count] = roots_sh_legendre(count)
    return table


@routine
def place_nodes(
    nodes: Nodes, laws: LawTables, law: int, gate: np.ndarray, on_factor: np.ndarray
) -> int:
    """Make the rule for one factor's gates, with weights that sum to 1. Return its length.

    A tile of nodes with no weight follows it, so that vector loops may overrun.
    """
    nodes.length[0] = 0
    ends = nodes.end[: 2 * len(on_factor)]
    _find_windows(nodes.window, gate, on_factor)
    _sort_ends(ends, nodes.window)
    if laws.degree[law]:
        _cover_pieces(nodes, laws, law, ends, _most_repeats(gate, on_factor))
    elif gate[on_factor[0]].member >= 0:
        _cover_atoms(nodes, laws, law, -np.inf, np.inf)
    else:
        _cover_atoms(nodes, laws, law, ends[0].point, ends[len(ends) - 1].point)
    total = 0.0
    for at in range(nodes.length[0]):
        total += nodes.weight[at]
    for at in range(nodes.length[0]):
        nodes.weight[at] /= total
    for at in range(nodes.length[0], nodes.length[0] + TILE):
        nodes.point[at] = nodes.point[0]
        nodes.weight[at] = 0.0
    return nodes.length[0]


@inline
def _find_windows(windows: np.ndarray, gate: np.ndarray, on_factor: np.ndarray) -> None:
    """Write the range of x over which each gate moves."""
    for at, number in enumerate(on_factor):
        split = gate[number]
        half = np.inf if split.is_categorical else split.width / 2
        window = windows[at]
        window.high = split.cut + half
        window.low = min(max(split.cut - half, split.floor), window.high)
        window.width = split.width
        window.is_log = split.is_log
        if split.is_log:
            window.low = math.exp(window.low)
            window.high = math.exp(window.high)


@inline
def _sort_ends(ends: np.ndarray, windows: np.ndarray) -> None:
    """Put both ends of each window in order, by insertion."""
    for count in range(len(ends)):
        closes = count & 1
        point = windows[count >> 1].high if closes else windows[count >> 1].low
        at = count
        while at and ends[at - 1].point > point:
            ends[at] = ends[at - 1]
            at -= 1
        ends[at].point = point
        ends[at].gates = -1 if closes else 1


@inline
def _most_repeats(gate: np.ndarray, on_factor: np.ndarray) -> int:
    """Count the most of these gates that lie on one path."""
    most = 1
    for number in on_factor:
        count = 1
        side = gate[number].within
        while side >= 0:
            count += 1
            side = gate[side >> 1].within
        most = max(most, count)
    return most


@inline
def _add_node(nodes: Nodes, point: float, weight: float) -> None:
    """Add a node, unless it has no weight."""
    nodes.point[nodes.length[0]] = point
    nodes.weight[nodes.length[0]] = weight
    nodes.length[0] += weight != 0


@inline
def _cover_atoms(nodes: Nodes, laws: LawTables, law: int, low: float, high: float) -> None:
    """Add a node for each atom. Beyond `low` or `high` no gate moves, so there one serves all."""
    reached = 0.0
    stop = laws.start[law + 1]
    for at in range(laws.start[law], stop):
        is_last = at + 1 == stop or laws.point[at] > high
        if is_last or laws.point[at + 1] > low:
            _add_node(nodes, laws.point[at], (1.0 if is_last else laws.below[at]) - reached)
            reached = laws.below[at]
        if is_last:
            return


@inline
def _cover_pieces(nodes: Nodes, laws: LawTables, law: int, ends: np.ndarray, repeats: int) -> None:
    """Add nodes for a continuous law, from each end of a window to the next."""
    low = -np.inf
    n_open = 0
    for end in ends:
        high = end.point
        if n_open == 0:
            # No gate moves here, so one node takes all the mass.
            _add_node(nodes, high, _below(laws, law, high) - _below(laws, law, low))
        else:
            widths = _narrowest(nodes, len(ends) // 2, low, high)
            _cover_stretch(nodes, laws, law, low, high, widths, min(repeats, n_open))
        low = high
        n_open += end.gates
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
    """Return how many nodes a stretch needs for two sides of up to `repeats` gates each."""
    # Gauss's error falls as rho**(-2 count), if the integrand is small on an ellipse of size rho.
    # On one that reaches half a window, and half way to x = 0, each gate stays below 3.
    plain_width, log_width = widths
    exact = 3 * repeats + 1
    rho = 2 * plain_width / (high - low)
    if log_width < np.inf:
        exact += _NODES_FOR_LOGS
        rho = min(rho, min(log_width, 1.0) * (high + low) / (high - low))
    if rho > 2:
        enough = int((_DIGITS + 2.2 * repeats) / (2 * math.log(rho))) + 1
        return min(exact, max(enough, 4))
    return exact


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
        first = max(low, laws.point[row])
        last = min(high, laws.point[row + 1])
        cdf = laws.cdf[laws.piece[law] + row - laws.start[law], : laws.degree[law] + 1]
        while first < last:
            # Under a gate on log x, take the piece from the top down, halving x each time.
            start = _scaled(laws, row, first)
            stop = _scaled(laws, row, last)
            is_long = widths[1] < np.inf and 0 <= first < last / 2
            is_long = is_long and _value(cdf, stop) - _value(cdf, start) > _NEGLIGIBLE_MASS
            lower = last / 2 if is_long else first
            start = _scaled(laws, row, lower)
            count = _count_nodes(lower, last, widths, repeats) + laws.degree[law] // 2
            for at in range(count):
                share = nodes.gauss[count, 0, at]
                density = _slope(cdf, start + share * (stop - start))
                weight = nodes.gauss[count, 1, at] * (stop - start) * density
                _add_node(nodes, lower * (1 - share) + last * share, weight)
            last = lower


@routine
def _below(laws: LawTables, law: int, point: float) -> float:
    """Return the cdf of a continuous law at a point."""
    row = laws.start[law]
    last = laws.start[law + 1] - 1
    if not laws.point[row] < point < laws.point[last]:
        return float(laws.below[row if point <= laws.point[row] else last])
    while laws.point[row + 1] <= point:
        row += 1
    cdf = laws.cdf[laws.piece[law] + row - laws.start[law], : laws.degree[law] + 1]
    return _value(cdf, _scaled(laws, row, point))


@inline
def _scaled(laws: LawTables, row: int, point: float) -> float:
    """Return where a point lies in a piece of a law, from -1 to 1."""
    # Halving keeps the widest ranges from overflowing.
    low = laws.point[row] / 2
    high = laws.point[row + 1] / 2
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
