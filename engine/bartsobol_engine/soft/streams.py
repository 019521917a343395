"""Soft trees as the flat arrays that a store keeps, and their checks."""

from collections.abc import Mapping

import numpy as np

from bartsobol_engine.errors import InputError
from bartsobol_engine.soft.gates import read_gates
from bartsobol_engine.soft.trees import MAX_DEPTH, SoftDraws
from bartsobol_engine.terms import streams
from bartsobol_engine.terms.trees import AMONG, BELOW, LEAF

# The covariances of a draw's sides must fit in memory.
_MOST_NODES = 10_000


def to_streams(draws: SoftDraws) -> dict[str, np.ndarray]:
    return streams.to_streams(draws.shapes) | {"width": draws.width, "floor": draws.floor}


def from_streams(
    read: Mapping[str, np.ndarray], offset: float, scale: float, level_counts: np.ndarray
) -> SoftDraws:
    """Undo `to_streams`. Refuse what the kernels, which check no index, could not take."""
    shapes = streams.from_streams(read, offset, scale, level_counts)
    draws = SoftDraws(*shapes, read["width"], read["floor"])
    _check_gates(draws)
    if draws.node_count.max() > _MOST_NODES or read_gates(draws).max_sides > MAX_DEPTH:
        raise InputError("a draw is too large for soft trees")
    return draws


def _check_gates(draws: SoftDraws) -> None:
    splits = draws.rules.take(draws.node[draws.node != LEAF])
    if not len(splits.cut) == len(draws.width) == len(draws.floor):
        raise InputError("the gates do not match the splits")
    is_smooth = (draws.width > 1e-300) & (draws.width < np.inf) & (splits.side != AMONG)
    has_logarithms = (splits.cut > 0) & (draws.floor > 0) & (draws.floor < np.inf)
    is_sound = np.where(draws.floor, is_smooth & has_logarithms, is_smooth | (draws.width == 0))
    if not np.all(is_sound & np.isfinite(splits.cut) & (splits.side != BELOW)):
        raise InputError("a gate has no proper cut or width")
