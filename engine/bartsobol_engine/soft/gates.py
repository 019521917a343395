"""The splits of a batch of draws as kernels see them, and the sides that they make."""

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
        ("factor", "i4"),  # without a law, its input
        ("member", "i4"),  # its input's number among the members of that law's blocks, or -1
        ("function", "i4"),  # the one it belongs to, where a draw has several side by side
        ("rule", "i4"),
        ("depth", "i4"),
        # Split s of a draw has the sides 2s and 2s + 1. These are the side just above a split, and
        # the nearest one above it on the same factor, or ROOT.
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

    @property
    def max_splits(self) -> int:
        """The most gates that a draw has."""
        return int(np.diff(self.start).max(initial=0))

    @property
    def max_sides(self) -> int:
        """The most sides that a box can have."""
        return int(self.gate["depth"].max(initial=0)) + 1

    def draw_of_gate(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.constant)), np.diff(self.start))


def read_gates(draws: SoftDraws, law: JointLaw | None = None) -> Gates:
    """Make a gate of each split. Given a law, gates are on its factors."""
    is_split = draws.node != LEAF
    rule = draws.node[is_split]
    variable = draws.rules.variable[rule]
    gate = np.zeros(len(rule), GATE)
    gate["rule"] = rule
    gate["factor"] = variable
    gate["cut"] = draws.rules.cut[rule]
    gate["width"] = draws.width
    gate["floor"] = draws.floor
    gate["is_log"] = draws.floor > 0
    gate["is_categorical"] = draws.rules.side[rule] == AMONG
    if law is not None:
        _widen_on_grids(gate, variable, law)
        gate["member"] = law.member_of[variable]
        gate["factor"] = law.factor_of[variable]

    splits_before = np.append(0, np.cumsum(is_split))
    start = splits_before[np.append(0, np.cumsum(draws.node_count))]
    gates = Gates(gate, start, np.zeros(draws.n_draws), draws.rules.levels)
    _link_gates(draws.node_count, draws.node, draws.leaf, gates)
    return gates


def read_side_by_side(
    joined: SoftDraws, n_functions: int, law: JointLaw
) -> tuple[Gates, np.ndarray]:
    """Give each draw the gates of several functions, so that a law is integrated once for all.

    `joined` has all draws of one function, then all of the next. Returns the gates, and the
    constants (draw, function).
    """
    apart = read_gates(joined, law)
    constants = apart.constant.reshape(n_functions, -1).T
    if n_functions == 1:
        return apart, constants

    sizes = np.diff(apart.start).reshape(n_functions, -1)
    function, draw = np.divmod(apart.draw_of_gate(), sizes.shape[1])
    gate = apart.gate
    gate["function"] = function
    # A function's sides are numbered on from those of the earlier functions in its draw.
    n_earlier = (np.cumsum(sizes, axis=0) - sizes)[function, draw]
    for link in ("parent", "within"):
        gate[link] += np.where(gate[link] == ROOT, 0, 2 * n_earlier).astype(np.int32)
    by_draw = gate[np.argsort(draw, kind="stable")]
    start = np.append(0, np.cumsum(sizes.sum(axis=0)))
    return Gates(by_draw, start, constants.sum(axis=1), apart.levels), constants


def sort_by_factor(gates: Gates) -> tuple[np.ndarray, int]:
    """List each draw's gates in order of factor. Also return the most that one factor has."""
    draw = gates.draw_of_gate()
    key = (draw << 32) + gates.gate["factor"]
    most = int(np.unique(key, return_counts=True)[1].max(initial=0))
    return np.argsort(key, kind="stable") - gates.start[draw], most


@inline
def end_of_factor(gate: np.ndarray, by_factor: np.ndarray, first: int) -> int:
    """Return where the gates on the factor of `by_factor[first]` end, in a draw's `by_factor`."""
    factor = gate[by_factor[first]].factor
    stop = first + 1
    while stop < len(by_factor) and gate[by_factor[stop]].factor == factor:
        stop += 1
    return stop


@inline
def side_at(on_factor: np.ndarray, place: int) -> int:
    """Return the side that has this place among those of one factor's gates."""
    return 2 * on_factor[place >> 1] + (place & 1)


def _widen_on_grids(gate: np.ndarray, variable: np.ndarray, law: JointLaw) -> None:
    """Widen the gates that are too narrow for the grid of a copula."""
    # A grid would round a narrow gate's cut to a node. At this width it keeps the gate's mean.
    for block in law.blocks.values():
        for member, nodes in zip(block.members, block.nodes, strict=False):
            if len(nodes) < 2:
                continue
            on_member = variable == member
            cut = gate["cut"][on_member]
            step = np.interp(cut, (nodes[1:] + nodes[:-1]) / 2, np.diff(nodes), 0, 0)
            least = _STEPS_IN_A_GATE * step / np.where(gate["is_log"][on_member], cut, 1)
            gate["width"][on_member] = np.maximum(gate["width"][on_member], least)


@kernel
def _link_gates(node_count: np.ndarray, node: np.ndarray, leaf: np.ndarray, gates: Gates) -> None:
    """Walk the trees, and fill in the gates' links and jumps, and the draws' constants."""
    first_node = 0
    next_leaf = 0
    for draw in range(len(node_count)):
        gate = gates.gate[gates.start[draw] : gates.start[draw + 1]]
        side = ROOT
        number = 0
        for rule in node[first_node : first_node + node_count[draw]]:
            if rule == LEAF:
                side = _close_leaf(gate, side, leaf[next_leaf], gates.constant[draw:])
                next_leaf += 1
            else:
                _open_split(gate, number, side)
                side = 2 * number
                number += 1
        first_node += node_count[draw]


@inline
def _open_split(gate: np.ndarray, number: int, side: int) -> None:
    """Link a gate to the `side` above it, and put its cut and floor on its scale."""
    split = gate[number]
    split.parent = side
    split.depth = 0 if side == ROOT else gate[side >> 1].depth + 1
    while side != ROOT and gate[side >> 1].factor != split.factor:
        side = gate[side >> 1].parent
    split.within = side
    if split.is_log:
        split.cut = np.log(split.cut)
        split.floor = np.log(split.floor)
    else:
        split.floor = -np.inf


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
    on_factor: np.ndarray,
    points: np.ndarray,
    span: tuple[int, int],
    place: np.ndarray,
    values: np.ndarray,
) -> None:
    """Write the sides of one factor's gates, at a `span` of points, into `values` by their place.

    `points` has a row of values and one of their logarithms for each member, or for a lone input.
    The last row of `values` must be ones.
    """
    first, stop = span
    for rank, number in enumerate(on_factor):
        split = gate[number]
        right = values[2 * rank + 1, : stop - first]
        row = 2 * max(split.member, 0)
        weigh(split, gates.levels, points[row, first:stop], points[row + 1, first:stop], right)
        above = -1 if split.within == ROOT else place[split.within]
        divide(values[2 * rank], right, values[above])


def lay_out(law: JointLaw, by_block: Mapping[int, np.ndarray]) -> np.ndarray:
    """Make the `points` of `weigh_sides` from the values (member, point) of some blocks."""
    length = padded(max((values.shape[1] for values in by_block.values()), default=1))
    points = make_rows(2 * int(law.member_of.max()) + 2, length, fill=0)
    for factor, values in by_block.items():
        rows = 2 * law.member_of[list(law.blocks[factor].members)]
        points[rows, : values.shape[1]] = values
        with np.errstate(divide="ignore"):
            points[rows + 1, : values.shape[1]] = np.log(values.clip(0))
    return points


@inline
def add_scaled(target: np.ndarray, amount: float, source: np.ndarray) -> None:
    for at in range(len(target)):
        target[at] += amount * source[at]
