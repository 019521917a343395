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
from bartsobol_engine.hard.spectrum.box_pairs import (
    PairRows,
    PairSums,
    Span,
    WantedSums,
    sum_pairs,
)
from bartsobol_engine.hard.spectrum.costs import pair_seconds
from bartsobol_engine.hard.spectrum.tiles import MAGNIFICATION, make_tile
from bartsobol_engine.terms import set_table
from bartsobol_engine.terms.boxes import Boxes
from bartsobol_engine.terms.measure import Measure
from bartsobol_engine.terms.precision import NOISE
from bartsobol_engine.terms.sets import count_up_to, set_sizes
from bartsobol_engine.terms.sides import Sides
from bartsobol_engine.terms.spectrum import Interactions, Wanted, add_slices

_SLICE_SECONDS = 0.5
_MAX_SLICES = 4096
_MAX_NEW_SETS = 1 << 20
# The most that the bound on rounding error may be, as a share of the variance.
_LARGEST_ERROR = 1e-4


class DeepDraw(NamedTuple):
    """The boxes of one draw that takes the route for deep trees."""

    boxes: Boxes
    sides: Sides
    measure: Measure
    n_boxes: int

    def sorted(self) -> "DeepDraw":
        """Put boxes with the same factors side by side, so that a tile has sides on few factors."""
        box, box_sides = self._boxes_in_use()
        row, place = np.nonzero(self._is_side())
        factor = self.sides.side["factor"][box_sides[row, place]]
        # A box's key has a bit for each of its factors, the commonest highest.
        rank = np.argsort(np.argsort(-np.bincount(factor), kind="stable"))[factor]
        key = np.zeros(self.n_boxes, np.int64)
        np.add.at(key, row, (1 << 62) >> np.minimum(rank, 63))
        # In the order of Gray's code, neighbours differ in the fewest factors.
        for shift in (1, 2, 4, 8, 16, 32):
            key ^= key >> shift
        order = np.argsort(key, kind="stable")
        return self._replace(boxes=Boxes(box[order], box_sides[order]))

    def seconds(self, wanted: Wanted) -> float:
        """Estimate the time that all the slices take on one core."""
        return pair_seconds(self.boxes, self.sides, self.measure, self.n_boxes, wanted.order)

    def n_slices(self, wanted: Wanted) -> int:
        n_tiles = -(-self.n_boxes // TILE)
        return min(math.ceil(self.seconds(wanted) / _SLICE_SECONDS), n_tiles, _MAX_SLICES)

    def sum_slice(self, number: int, wanted: Wanted) -> Interactions:
        """Sum the pairs of every `n_slices`-th tile, which makes the slices about equal."""
        n_factors = self.measure.n_factors
        width = int(self._boxes_in_use().box["size"].max())
        asked = _wanted_sums(wanted, n_factors, width)
        pair = _pair_rows(width)
        tile = make_tile(self.measure, width)
        table = set_table.add_sets(set_table.make_set_table(n_factors), wanted.sets)
        sums = PairSums.zeros(width, n_factors, len(wanted.groups))

        # A tile meets only so many boxes at a time, so that the table has room for their sets.
        sets_per_box = count_up_to(asked.order, width) - width
        possible_sets = count_up_to(asked.order, n_factors) - n_factors
        step = max(_MAX_NEW_SETS // sets_per_box, 1)
        for first in range(number * TILE, self.n_boxes, self.n_slices(wanted) * TILE):
            stop = min(first + TILE, self.n_boxes)
            room = min(sets_per_box * min(step, stop), possible_sets)
            for first_other in range(0, stop, step):
                table = set_table.with_room(table, room)
                sums = sums.with_room(len(table.entry))
                span = Span(first, stop, first_other, min(first_other + step, stop))
                sum_pairs(
                    self.boxes, self.sides, self.measure, span, asked, tile, pair, table, sums
                )

        *dense, by_set = (magnified / MAGNIFICATION**2 for magnified in sums)
        occurring = np.flatnonzero(by_set)
        members = set_table.list_members(table)[occurring]
        return Interactions._make([*dense, members, by_set[occurring]])

    def finish(self, slices: Iterable[Interactions], main_effects: float) -> Interactions:
        """Add the slices up, and take what is only rounding error to be zero.

        `main_effects` is the draw's variance in single factors.
        """
        added = add_slices(slices)
        error = self._rounding_error()
        in_interactions = added.by_order.sum()
        # Orders and shares of a factor are sums of many sets: keep them unless all is noise.
        is_noise = in_interactions <= error
        variance = main_effects + (0.0 if is_noise else in_interactions)
        if not np.isfinite(in_interactions) or 0 < variance < error / _LARGEST_ERROR:
            raise InputError(
                "Deep trees in a draw cancel each other so nearly that what is left cannot be "
                "resolved. Remove the trees that cancel, or widen the input laws."
            )
        *dense, members, part = added
        dense = [np.zeros_like(sums) if is_noise else sums.clip(0) for sums in dense]
        kept = (part > error) & (set_sizes(members) > 1)
        return Interactions._make([*dense, members[kept], part[kept]])

    def _rounding_error(self) -> float:
        """Bound the error of a sum over pairs, by the boxes' second moments."""
        box, box_sides = self._boxes_in_use()
        mass = np.where(self._is_side(), self.sides.side["mass"][box_sides], 1.0).prod(axis=1)
        return NOISE / 16 * float(np.sum(box["jump"] ** 2 * mass))

    def _boxes_in_use(self) -> Boxes:
        return Boxes(self.boxes.box[: self.n_boxes], self.boxes.sides[: self.n_boxes])

    def _is_side(self) -> np.ndarray:
        """Say which places (box, place) hold a side."""
        box, box_sides = self._boxes_in_use()
        return np.asarray(np.arange(box_sides.shape[1]) < box["size"][:, None])


def _wanted_sums(wanted: Wanted, n_factors: int, width: int) -> WantedSums:
    in_group = np.zeros((len(wanted.groups), n_factors), bool)
    for row, group in zip(in_group, wanted.groups, strict=True):
        row[list(group)] = True
    most = (width + 1) // 2
    nodes, weights = np.zeros((2, most + 1, most))
    for count in range(1, most + 1):
        nodes[count, :count], weights[count, :count] = _lobatto(count)
    return WantedSums(max(wanted.order, 2), in_group, nodes, weights)


@functools.cache
def _lobatto(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes and weights of Lobatto's rule on [0, 1], without its node at 0.

    For an integrand that is 0 there, the rule is exact up to degree 2 * count - 1.
    """
    from scipy.special import eval_legendre, roots_jacobi

    inner = roots_jacobi(count - 1, 1, 1)[0] if count > 1 else []
    points = np.append(1.0, inner)
    return (points + 1) / 2, 1 / (count * (count + 1) * eval_legendre(count, points) ** 2)


def _pair_rows(width: int) -> PairRows:
    return PairRows(
        factors=np.zeros(width, np.int64),
        ratio=make_rows(width),
        rows=make_rows(width + 1),
        running=make_rows(2),
        ones=make_rows(1)[0],
        single=np.zeros(width),
        stack=np.zeros((width + 1, 2), np.int64),
    )
