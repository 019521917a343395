"""Soft trees: a split sends a weight right that rises smoothly from 0 to 1 round its cut."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bartsobol_engine.compiling.compiler import inline
from bartsobol_engine.terms import trees
from bartsobol_engine.terms.trees import AT_MOST, BELOW, LEAF, Draws, Rules

MAX_DEPTH = 8


class SoftDraws(NamedTuple):
    """The fields of `Draws`, and the gate of each split in pre-order."""

    node_count: np.ndarray
    node: np.ndarray
    leaf: np.ndarray
    rules: Rules
    offset: float
    scale: float
    width: np.ndarray  # float64: of the window in which the weight rises. 0 is a sharp cut
    floor: np.ndarray  # float64: if it is positive, the window is in log(max(x, floor))

    @property
    def n_draws(self) -> int:
        return len(self.node_count)

    @property
    def shapes(self) -> Draws:
        """The trees without their gates."""
        return Draws._make(self[: len(Draws._fields)])

    def between(self, first: int, stop: int) -> "SoftDraws":
        """Return a view of draws `first` to `stop`."""
        shapes = self.shapes.between(first, stop)
        skipped = np.count_nonzero(self.node[: self.node_count[:first].sum()] != LEAF)
        splits = slice(skipped, skipped + len(shapes.node) - len(shapes.leaf))
        return SoftDraws(*shapes, self.width[splits], self.floor[splits])


def with_gates(draws: Draws | SoftDraws) -> SoftDraws:
    """Return either kind of draws as soft ones. A sharp cut is a gate of no width."""
    if isinstance(draws, SoftDraws):
        return draws
    rules = draws.rules
    cut = np.where(rules.side == BELOW, np.nextafter(rules.cut, -np.inf), rules.cut)
    side = np.where(rules.side == BELOW, AT_MOST, rules.side).astype(np.int8)
    shapes = draws._replace(rules=rules._replace(cut=cut, side=side))
    zeros = np.zeros(len(draws.node) - len(draws.leaf))
    return SoftDraws(*shapes, width=zeros, floor=zeros)


def with_scaled_leaves(draws: SoftDraws) -> SoftDraws:
    """Return the same draws with a scale of 1, so that leaves are in the response's units."""
    return draws._replace(leaf=draws.leaf * draws.scale, scale=1.0)


def concatenate(batches: Sequence[SoftDraws]) -> SoftDraws:
    """Join batches of draws. All take the offset and scale of the first."""
    shapes = trees.concatenate([batch.shapes for batch in batches])
    width = np.concatenate([batch.width for batch in batches])
    floor = np.concatenate([batch.floor for batch in batches])
    return SoftDraws(*shapes, width, floor)


@inline
def open_gate(
    values: np.ndarray, cut: float, width: float, floor: float, weight: np.ndarray
) -> None:
    """Write the weight that goes right at each value: a cubic smoothstep, or a step."""
    if width == 0:
        for at in range(len(weight)):
            weight[at] = values[at] > cut
        return
    steepness = 1 / width
    least = max((floor - cut) * steepness + 0.5, 0.0)
    for at in range(len(weight)):
        t = min(max((values[at] - cut) * steepness + 0.5, least), 1.0)
        weight[at] = t * t * (3 - 2 * t)
