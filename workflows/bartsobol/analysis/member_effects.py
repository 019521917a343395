"""The effect of a block's member: that of the block, averaged over the rows with each value."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bartsobol.laws.blocks import has_effect
from bartsobol.laws.resolve import InputLaws
from bartsobol_engine.axes import Axis, isolated_points
from bartsobol_engine.errors import InputError
from bartsobol_storage.inputs.header import Header


class Pool(NamedTuple):
    """The rows of a block, and the point of a member's axis that each belongs to."""

    rows: Axis
    point: np.ndarray
    n_points: int

    def means(self, by_row: np.ndarray) -> np.ndarray:
        """Average values (draw, row, output) into (draw, point, output), or NaN for no rows."""
        by_row = np.moveaxis(by_row, 1, -1)
        means = []
        for point in range(self.n_points):
            has_point = self.point == point
            weights = self.rows.weights[has_point]
            with np.errstate(invalid="ignore"):
                means.append((by_row[..., has_point] * weights).sum(-1) / weights.sum())
        return np.stack(means, axis=1)


def member_axis(wanted: Sequence[int], header: Header, laws: InputLaws) -> tuple[Axis, Pool]:
    """Return the axis and the pool for an effect on a block's member, or refuse that effect."""
    number = next(each for each in wanted if laws.joint.member_of[each] >= 0)
    block = next(each for each in laws.blocks if number in each.law.members)
    member = header.inputs[number]
    if len(wanted) > 1 or not has_effect(block, number, header):
        raise InputError(
            f"{member.name!r} varies with the rest of the block {block.label!r}, so it has no such "
            "effect of its own. Ask for inputs outside the block."
        )
    factor = int(laws.joint.factor_of[number])
    rows = laws.joint.blocks[factor]
    values = rows.values[rows.members.index(number)]
    points = np.arange(member.level_count) if member.levels else np.unique(values)
    point = np.searchsorted(points, values)
    axis = isolated_points(number, points, np.bincount(point, rows.weights, len(points)))
    every_row = isolated_points(factor, np.arange(len(values)), rows.weights)
    return axis, Pool(every_row, point, len(points))
