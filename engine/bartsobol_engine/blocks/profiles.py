"""Evaluate a draw's sides on a block at a design's points, and turn functions into profiles."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from bartsobol_engine.blocks.designs import BlockDesign
from bartsobol_engine.compiling.compiler import inline, routine
from bartsobol_engine.compiling.lanes import Lanes, blockwise
from bartsobol_engine.laws import JointLaw
from bartsobol_engine.soft.gates import lay_out

_BLOCK = np.dtype(
    [
        ("n_members", "i8"),
        ("n_batches", "i8"),
        ("batch_points", "i8"),
        ("first_subset", "i8"),  # in `JoinedDesigns.end`
        ("first_entry", "i8"),  # in `JoinedDesigns.start`
        ("is_loss", "?"),
    ],
    align=True,
)


class JoinedDesigns(NamedTuple):
    """A design for each block whose members are told apart, laid end to end."""

    block: np.ndarray  # _BLOCK
    points: np.ndarray  # as `weigh_sides` takes them
    # The rest are as in `BlockDesign`.
    end: np.ndarray
    start: np.ndarray
    point: np.ndarray
    coefficient: np.ndarray


def join_designs(law: JointLaw, by_factor: Mapping[int, BlockDesign]) -> JoinedDesigns:
    """Lay the designs of the opened blocks end to end, for the kernels."""
    designs = by_factor.values()
    blocks = []
    starts = []
    n_subsets = 0
    n_entries = 0
    n_terms = 0
    for design in designs:
        n_members, n_points = design.values.shape
        batch_points = n_points // design.n_batches
        blocks.append(
            (n_members, design.n_batches, batch_points, n_subsets, n_entries, design.is_loss)
        )
        starts.append(design.start + n_terms)
        n_subsets += len(design.end)
        n_entries += len(design.start)
        n_terms += len(design.point)
    return JoinedDesigns(
        block=np.array(blocks, _BLOCK),
        points=lay_out(law, {factor: design.values for factor, design in by_factor.items()}),
        end=np.concatenate([design.end for design in designs]),
        start=np.concatenate(starts),
        point=np.concatenate([design.point for design in designs]),
        coefficient=np.concatenate([design.coefficient for design in designs]),
    )


@routine
def write_profile(
    designs: JoinedDesigns, block: Any, values: np.ndarray, profile: np.ndarray
) -> None:
    """Write the profile of a centred function, from its values at one batch of points."""
    start = designs.start[block.first_entry :]
    for entry in range(designs.end[block.first_subset + (1 << block.n_members) - 1]):
        total = 0.0
        for term in range(np.uint64(start[entry]), np.uint64(start[entry + 1])):
            total += designs.coefficient[term] * values[designs.point[term]]
        profile[entry] = total


@blockwise(1)
def _dot(one: Lanes, other: Lanes) -> list[Lanes]:
    return [one * other]


@inline
def write_covariances(
    designs: JoinedDesigns, block: Any, one: np.ndarray, other: np.ndarray, closed: np.ndarray
) -> None:
    """From two profiles, write the covariance of the functions' expectations given each subset."""
    end = designs.end[block.first_subset :]
    whole = (1 << block.n_members) - 1
    for subset in range(1, whole + 1):
        closed[subset] = _dot(end[subset - 1], end[subset], (one, other))[0]
    if block.is_loss:
        for subset in range(1, whole):
            closed[subset] = closed[whole] - closed[subset]
