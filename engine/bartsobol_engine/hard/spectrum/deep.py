"""Divide a deep draw's pairs of boxes into slices, sum each, and add the slices up.

The slices depend on the draw and the request alone and are added in order, so it makes no
difference, to the last bit, whether one task sums them all or each has its own.
"""

import functools
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from bartsobol_engine.compiling.lanes import TILE, make_rows
from bartsobol_engine.errors import InputError
from bartsobol_engine.hard.spectrum.box_pairs import PairRows, Sums, WantedSums, sum_pairs
from bartsobol_engine.hard.spectrum.boxes import Boxes
from bartsobol_engine.hard.spectrum.costs import pair_seconds
from bartsobol_engine.hard.spectrum.main_effects import NOISE
from bartsobol_engine.hard.spectrum.tiles import MAGNIFICATION, make_tile
from bartsobol_engine.terms import set_table
from bartsobol_engine.terms.measure import Measure
from bartsobol_engine.terms.sets import count_up_to, set_sizes
from bartsobol_engine.terms.sides import Sides
from bartsobol_engine.terms.spectrum import Interactions, Wanted, add_slices

_SLICE_SECONDS = 0.5
_MAX_SLICES = 4096
_MAX_NEW_SETS = 1 << 20
# The most that the bound on rounding error may be, as a share of the variance.
_LARGEST_ERROR = 1e-4


class DeepDraw(NamedTuple):
    """The boxes of one draw."""

    boxes: Boxes
    sides: Sides
    measure: Measure
    n_boxes: int

    def sorted(self) -> "DeepDraw":
        """Put boxes with the same inputs side by side, so that a tile has sides on few inputs."""
        box, members = self.boxes.box[: self.n_boxes], self.boxes.members[: self.n_boxes]
        row, place = np.nonzero(np.arange(members.shape[1]) < box["size"][:, None])
        variable = self.sides.side["variable"][members[row, place]]
        rank = np.argsort(np.argsort(-np.bincount(variable), kind="stable"))[variable]
        key = np.zeros(self.n_boxes, np.int64)
        np.add.at(key, row, (1 << 62) >> np.minimum(rank, 63))
        # In the order of Gray's code, neighbours differ in the fewest inputs.
        for shift in (1, 2, 4, 8, 16, 32):
            key ^= key >> shift
        order = np.argsort(key, kind="stable")
        return self._replace(boxes=self.boxes._replace(box=box[order], members=members[order]))

    def seconds(self, wanted: Wanted) -> float:
        return pair_seconds(self.boxes, self.sides, self.measure, self.n_boxes, wanted.order)

    def n_slices(self, wanted: Wanted) -> int:
        n_tiles = -(-self.n_boxes // TILE)
        return min(math.ceil(self.seconds(wanted) / _SLICE_SECONDS), n_tiles, _MAX_SLICES)

    def sum_slice(self, number: int, wanted: Wanted) -> Interactions:
        """Sum the pairs of every `n_slices`-th tile, which makes the slices about equal."""
        n_inputs = len(self.measure.level_start) - 1
        sizes = self.boxes.box["size"][: self.n_boxes]
        width = int(sizes.max())
        asked, pair = _wanted_sums(wanted, n_inputs, width), _pair_rows(width)
        table = set_table.add_sets(set_table.make_set_table(n_inputs), wanted.sets)
        tile = make_tile(self.measure, width)
        by_input, by_group = np.zeros((2, n_inputs)), np.zeros((2, len(wanted.groups)))
        sums = Sums(
            np.zeros(width + 1), by_input[0], by_input[1], by_group[0], by_group[1], np.zeros(0)
        )
        per_box, possible = (count_up_to(asked.order, n) - n for n in (width, n_inputs))
        step = max(_MAX_NEW_SETS // per_box, 1)
        for first in range(number * TILE, self.n_boxes, self.n_slices(wanted) * TILE):
            stop = min(first + TILE, self.n_boxes)
            for other in range(0, stop, step):
                table = set_table.with_room(table, min(per_box * min(step, stop), possible))
                if missing := len(table.entry) - len(sums.by_set):
                    sums = sums._replace(by_set=np.pad(sums.by_set, (0, missing)))
                span = first, stop, other, min(other + step, stop)
                sum_pairs(
                    self.boxes, self.sides, self.measure, span, asked, tile, pair, table, sums
                )
        sums = Sums._make(each / MAGNIFICATION**2 for each in sums)
        found = np.flatnonzero(sums.by_set)
        return Interactions(*sums[:-1], set_table.list_members(table)[found], sums.by_set[found])

    def finish(self, slices: Iterable[Interactions], main_effects: float) -> Interactions:
        """Add the slices up, and take what is only rounding error to be zero."""
        *sums, members, part = add_slices(slices)
        floor, found = self._rounding_error(), sums[0].sum()
        # Orders and shares of an input are sums of many sets: keep them unless all is noise.
        is_noise = found <= floor
        variance = main_effects + (0.0 if is_noise else found)
        if not np.isfinite(found) or 0 < variance < floor / _LARGEST_ERROR:
            raise InputError(
                "Deep trees in a draw cancel each other so nearly that what is left cannot be "
                "resolved. Remove the trees that cancel, or widen the input laws."
            )
        kept = (part > floor) & (set_sizes(members) > 1)
        sums = [np.zeros_like(each) if is_noise else each.clip(0) for each in sums]
        return Interactions._make([*sums, members[kept], part[kept]])

    def _rounding_error(self) -> float:
        box, members = self.boxes.box[: self.n_boxes], self.boxes.members[: self.n_boxes]
        is_side = np.arange(members.shape[1]) < box["size"][:, None]
        mass = np.where(is_side, self.sides.side["mass"][members], 1.0).prod(axis=1)
        return NOISE / 16 * float(np.sum(box["jump"] ** 2 * mass))


def _wanted_sums(wanted: Wanted, n_inputs: int, width: int) -> WantedSums:
    in_group = np.zeros((len(wanted.groups), n_inputs), bool)
    for row, group in zip(in_group, wanted.groups, strict=True):
        row[list(group)] = True
    most = (width + 1) // 2
    nodes, weights = np.zeros((2, most + 1, most))
    for count in range(1, most + 1):
        nodes[count, :count], weights[count, :count] = _lobatto(count)
    return WantedSums(max(wanted.order, 2), in_group, nodes, weights)


@functools.cache
def _lobatto(count: int) -> tuple[np.ndarray, np.ndarray]:
    """With a node at 0 besides, the rule is exact up to degree 2 * count - 1."""
    from scipy.special import eval_legendre, roots_jacobi

    points = np.append(1.0, roots_jacobi(count - 1, 1, 1)[0] if count > 1 else [])
    return (points + 1) / 2, 1 / (count * (count + 1) * eval_legendre(count, points) ** 2)


def _pair_rows(width: int) -> PairRows:
    return PairRows(
        inputs=np.zeros(width, np.int64),
        ratio=make_rows(width),
        rows=make_rows(width + 1),
        running=make_rows(2),
        ones=make_rows(1)[0],
        single=np.zeros(width),
        stack=np.zeros((width + 1, 2), np.int64),
    )
