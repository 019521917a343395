"""Choose the points at which each input's effect is given."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from bartsobol.analysis.run_marks import runs_span_decades
from bartsobol.arguments import by_pattern
from bartsobol.execution import Where, run_tasks
from bartsobol_engine.axes import Axis, isolated_points, make_axis, over_decades
from bartsobol_engine.errors import InputError
from bartsobol_engine.laws import Categorical, JointLaw, Law, Uniform
from bartsobol_storage.inputs.header import Header, Marginal, clean_name
from bartsobol_storage.stores.draws import DrawRange


def given_axes(at: Mapping[str, Any], header: Header, joint: JointLaw) -> dict[int, Axis]:
    """Return an axis for each input to which the user gave points, by its number."""
    entries = [([clean_name(name)], values) for name, values in at.items()]
    by_input = by_pattern(entries, header.positions, header.names, "at", _are_same_points)
    axes = {}
    for (number,), values in by_input.items():
        name = header.inputs[number].name
        points = np.unique(values)
        are_numbers = points.dtype.kind in "iuf" and len(points) and not np.isnan(points).any()
        if isinstance(joint.by_input[number], Categorical) or not are_numbers:
            raise InputError(
                f"at must give numbers for a numeric input, and does not for {name!r}."
            )
        if joint.member_of[number] >= 0:
            raise InputError(
                f"{name!r} is in a block, whose rows decide its points. Leave it out of at."
            )
        axes[number] = isolated_points(number, points.astype(float), np.full(len(points), np.nan))
    return axes


def _are_same_points(_inputs: tuple[int, ...], one: Any, other: Any) -> bool:
    return bool(np.array_equal(one, other))


def default_axes(
    inputs: Sequence[int],
    joint: JointLaw,
    marginals: Sequence[Marginal | None],
    pieces: Sequence[DrawRange],
    most: int,
    where: Where,
) -> dict[int, Axis]:
    """Return an axis of at most `most` points for each of some inputs, by its number.

    It has a point in each cell between the cuts of all draws if they are so few, and otherwise
    follows the input's law.
    """
    by_piece = run_tasks(_find_cuts, (inputs, most), pieces, "Finding cuts", where=where)
    is_smooth = pieces[0].model.is_smooth
    axes = {}
    for number, cuts in zip(inputs, zip(*by_piece, strict=True), strict=True):
        law = joint.by_input[number]
        runs = marginals[number]
        if is_smooth and runs and _hides_lower_decades(law, runs):
            assert isinstance(law, Uniform)
            axes[number] = over_decades(number, law, runs.values[0], most)
        else:
            axes[number] = make_axis(number, law, _few(cuts, most), most)
    return axes


def _hides_lower_decades(law: Law, runs: Marginal) -> bool:
    """Say whether a law's quantiles would leave all but the runs' top decades without a point."""
    is_even_above_zero = isinstance(law, Uniform) and law.low >= 0 and runs.values[0] < law.high
    return bool(is_even_above_zero and runs_span_decades(runs))


def _find_cuts(shared: tuple[Sequence[int], int], piece: DrawRange) -> list[np.ndarray | None]:
    inputs, most = shared
    batches = list(piece.read())
    thresholds = piece.model.thresholds
    return [_few((thresholds(batch, number) for batch in batches), most) for number in inputs]


def _few(cuts: Iterable[np.ndarray | None], most: int) -> np.ndarray | None:
    """Join sets of cuts, or return None once they make more than `most` cells."""
    joined = np.empty(0)
    for more in cuts:
        if more is None:
            return None
        joined = np.union1d(joined, more)
        if len(joined) >= most:
            return None
    return joined
