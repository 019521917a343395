"""The splits of a run of draws as kernels see them, and the sides that they make."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from bartsobol_engine.compiling.compiler import inline, kernel, routine
from bartsobol_engine.compiling.lanes import make_rows, padded
from bartsobol_engine.laws import JointLaw
from bartsobol_engine.soft.trees import SoftDraws, open_gate
from bartsobol_engine.terms.trees import AMONG, LEAF, has_level

GATE = np.dtype(
    [
        ("cut", "f8"),  # in log x, for a gate on that
        ("width", "f8"),
        ("floor", "f8"),  # below which it stays as it is, on the scale of the cut
        ("jump", "f8"),  # the leftmost leaf of its right subtree, less that of its left
        ("variable", "i4"),  # under a law, its factor
        ("member", "i4"),  # its input's number among the members of that law's blocks, or -1
        ("owner", "i4"),  # its function, where a draw has several side by side
        ("rule", "i4"),
        ("depth", "i4"),
        # Split s of a draw has the sides 2s and 2s + 1. These are the side just above a split, and
        # the nearest one above it on the same input, or ROOT.
        ("parent", "i4"),
        ("within", "i4"),
        ("is_log", "?"),
        ("is_categorical", "?"),
    ],
    align=True,
)
ROOT = -1
# The first zero in the spectrum of a gate's slope is then at the frequency of the grid.
_STEPS_IN_A_GATE = 1.43


class Gates(NamedTuple):
    """A draw is its constant plus, for each split, a jump times the weight that goes right."""

    gate: np.ndarray  # GATE, in pre-order
    start: np.ndarray  # draw d has the gates start[d]:start[d + 1]
    constant: np.ndarray  # by draw
    levels: np.ndarray  # by rule


def read_gates(draws: SoftDraws, law: JointLaw | None = None) -> Gates:
    is_split = draws.node != LEAF
    rule, rules = draws.node[is_split], draws.rules
    gate = np.zeros(len(rule), GATE)
    gate["rule"], gate["variable"], gate["width"] = rule, rules.variable[rule], draws.width
    gate["is_log"], gate["is_categorical"] = draws.floor > 0, rules.side[rule] == AMONG
    gate["cut"], gate["floor"] = rules.cut[rule], draws.floor
    if law is not None:
        _widen_on_grids(gate, law)
        gate["member"] = law.member_of[gate["variable"]]
        gate["variable"] = law.factor_of[gate["variable"]]
    start = np.append(0, np.cumsum(is_split))[np.append(0, np.cumsum(draws.node_count))]
    gates = Gates(gate, start, np.zeros(draws.n_draws), rules.levels)
    _link_gates(draws.node_count, draws.node, draws.leaf, gates)
    return gates


def _widen_on_grids(gate: np.ndarray, law: JointLaw) -> None:
    """A grid would round a narrow gate's cut to a node. At this width it keeps the gate's mean."""
    for block in law.blocks.values():
        for member, nodes in zip(block.members, block.nodes, strict=False):
            if len(nodes) > 1:
                cut = gate["cut"][own := gate["variable"] == member]
                step = np.interp(cut, (nodes[1:] + nodes[:-1]) / 2, np.diff(nodes), 0, 0)
                least = _STEPS_IN_A_GATE * step / np.where(gate["is_log"][own], cut, 1)
                gate["width"][own] = np.maximum(gate["width"][own], least)


@kernel
def _link_gates(node_count: np.ndarray, node: np.ndarray, leaf: np.ndarray, gates: Gates) -> None:
    first = next_leaf = 0
    for draw in range(len(node_count)):
        gate, side, number = gates.gate[gates.start[draw] : gates.start[draw + 1]], ROOT, 0
        for rule in node[first : first + node_count[draw]]:
            if rule == LEAF:
                side = _close_leaf(gate, side, leaf[next_leaf], gates.constant[draw:])
                next_leaf += 1
            else:
                _open_split(gate, number, side)
                side, number = 2 * number, number + 1
        first += node_count[draw]


@inline
def _open_split(gate: np.ndarray, number: int, side: int) -> None:
    own = gate[number]
    own.parent, own.depth = side, 0 if side == ROOT else gate[side >> 1].depth + 1
    while side != ROOT and gate[side >> 1].variable != own.variable:
        side = gate[side >> 1].parent
    own.within, own.cut = side, np.log(own.cut) if own.is_log else own.cut
    own.floor = np.log(own.floor) if own.is_log else -np.inf


@inline
def _close_leaf(gate: np.ndarray, side: int, value: float, constant: np.ndarray) -> int:
    """Enter a leaf in the jumps of the subtrees that it is leftmost in. Return the next side."""
    above = side
    while above != ROOT and not above & 1:
        gate[above >> 1].jump -= value
        above = gate[above >> 1].parent
    if above == ROOT:
        constant[0] += value
    else:
        gate[above >> 1].jump += value
    while side != ROOT and side & 1:
        side = gate[side >> 1].parent
    return side if side == ROOT else side + 1


@inline
def write_logs(values: np.ndarray, logs: np.ndarray) -> None:
    for at in range(len(logs)):
        logs[at] = np.log(values[at]) if values[at] > 0 else -np.inf


@inline
def weigh(
    gate: Any, levels: np.ndarray, values: np.ndarray, logs: np.ndarray, weight: np.ndarray
) -> None:
    """Write the weight that one gate sends right at each value of its input."""
    if gate.is_categorical:
        for at in range(len(weight)):
            weight[at] = not has_level(levels, gate.rule, int(values[at]))
    else:
        open_gate(logs if gate.is_log else values, gate.cut, gate.width, gate.floor, weight)


@inline
def divide(left: np.ndarray, right: np.ndarray, whole: np.ndarray) -> None:
    """Turn a gate's weights, in `right`, into the two parts of the weights that reach it."""
    for at in range(len(right)):
        right[at] *= whole[at]
        left[at] = whole[at] - right[at]


@routine
def weigh_sides(
    gates: Gates,
    gate: np.ndarray,
    own: np.ndarray,
    points: np.ndarray,
    span: tuple[int, int],
    place: np.ndarray,
    values: np.ndarray,
) -> None:
    """Write the sides of one factor's gates into `values`, whose last row is ones, by their place.

    `points` has a row of values and one of their logarithms for each member, or for a lone input.
    """
    first, stop = span
    for rank, number in enumerate(own):
        one, right = gate[number], values[2 * rank + 1, : stop - first]
        row = 2 * max(one.member, 0)
        weigh(one, gates.levels, points[row, first:stop], points[row + 1, first:stop], right)
        divide(values[2 * rank], right, values[-1 if one.within == ROOT else place[one.within]])


def lay_out(law: JointLaw, values: Mapping[int, np.ndarray]) -> np.ndarray:
    """Make the `points` of `weigh_sides` from the values (member, point) of some blocks."""
    length = padded(max((each.shape[1] for each in values.values()), default=1))
    points = make_rows(2 * int(law.member_of.max()) + 2, length, fill=0)
    for factor, own in values.items():
        rows = 2 * law.member_of[list(law.blocks[factor].members)]
        points[rows, : own.shape[1]] = own
        with np.errstate(divide="ignore"):
            points[rows + 1, : own.shape[1]] = np.log(own.clip(0))
    return points


@inline
def add_scaled(target: np.ndarray, amount: float, source: np.ndarray) -> None:
    for at in range(len(target)):
        target[at] += amount * source[at]
