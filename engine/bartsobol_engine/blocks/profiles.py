"""Evaluate a draw's sides on a block at a design's points, and turn functions into profiles."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from bartsobol_engine.blocks.designs import Design
from bartsobol_engine.compiling.compiler import inline, routine
from bartsobol_engine.compiling.lanes import Lanes, blockwise
from bartsobol_engine.laws import JointLaw
from bartsobol_engine.soft.gates import lay_out

_BLOCK = np.dtype(
    [
        ("n_members", "i8"),
        ("n_batches", "i8"),
        ("batch_points", "i8"),
        ("first_subset", "i8"),  # in `Designs.end`
        ("first_entry", "i8"),  # in `Designs.start`
        ("is_loss", "?"),
    ],
    align=True,
)


class Designs(NamedTuple):
    """A design for each block whose members are told apart, laid end to end."""

    block: np.ndarray  # _BLOCK
    points: np.ndarray  # as `weigh_sides` takes them
    end: np.ndarray
    start: np.ndarray
    point: np.ndarray
    factor: np.ndarray


def join_designs(law: JointLaw, by_factor: Mapping[int, Design]) -> Designs:
    records, starts, n_subsets, n_entries, n_terms = [], [], 0, 0, 0
    for each in by_factor.values():
        n_members, n_points = each.values.shape
        sizes = n_members, each.n_batches, n_points // each.n_batches
        records.append((*sizes, n_subsets, n_entries, each.is_loss))
        starts.append(each.start + n_terms)
        n_subsets, n_entries = n_subsets + len(each.end), n_entries + len(each.start)
        n_terms += len(each.point)
    own = by_factor.values()
    return Designs(
        np.array(records, _BLOCK),
        lay_out(law, {factor: each.values for factor, each in by_factor.items()}),
        np.concatenate([each.end for each in own]),
        np.concatenate(starts),
        np.concatenate([each.point for each in own]),
        np.concatenate([each.factor for each in own]),
    )


@routine
def write_profile(designs: Designs, block: Any, values: np.ndarray, profile: np.ndarray) -> None:
    """Take a centred function's values at one batch of points."""
    start = designs.start[block.first_entry :]
    for entry in range(designs.end[block.first_subset + (1 << block.n_members) - 1]):
        total = 0.0
        for term in range(np.uint64(start[entry]), np.uint64(start[entry + 1])):
            total += designs.factor[term] * values[designs.point[term]]
        profile[entry] = total


@blockwise(1)
def _dot(one: Lanes, other: Lanes) -> list[Lanes]:
    return [one * other]


@inline
def write_covariances(
    designs: Designs, block: Any, one: np.ndarray, other: np.ndarray, closed: np.ndarray
) -> None:
    """From two profiles, write the covariance of the functions' expectations given each subset."""
    end, whole = designs.end[block.first_subset :], (1 << block.n_members) - 1
    for subset in range(1, whole + 1):
        closed[subset] = _dot(end[subset - 1], end[subset], (one, other))[0]
    for subset in range(1, whole if block.is_loss else 0):
        closed[subset] = closed[whole] - closed[subset]
