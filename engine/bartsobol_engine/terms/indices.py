"""Every index is a sum over the spectrum. A constant draw has no spectrum, and gets NaN.

Each sum adds a draw's entries in the same order and divides last, so that
first order <= Shapley <= total <= 1 holds to the last bit.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bartsobol_engine.compiling.compiler import inline, kernel, unsigned
from bartsobol_engine.terms.sets import find_sets, set_sizes
from bartsobol_engine.terms.spectrum import Decomposition, Spectrum


class InputIndices(NamedTuple):
    """Arrays (draw, factor)."""

    first_order: np.ndarray
    total_order: np.ndarray
    shapley: np.ndarray


class GroupIndices(NamedTuple):
    """Arrays (draw, group)."""

    group_closed: np.ndarray
    group_total: np.ndarray


class SetIndices(NamedTuple):
    """Arrays (draw, listed set), (draw,) and (draw, size of set)."""

    sobol: np.ndarray
    unlisted: np.ndarray
    by_order: np.ndarray


def input_indices(decomposition: Decomposition, n_factors: int) -> InputIndices:
    """Sum the sets that hold each factor."""
    spectrum = decomposition.spectrum
    indices = InputIndices(*np.zeros((3, len(spectrum.start) - 1, n_factors)))
    _sum_by_factor(spectrum, set_sizes(spectrum.members), indices)
    for row, deep in decomposition.deep.items():
        first = indices.first_order[row]
        total = np.minimum(first + _shares(spectrum, row, deep.total), 1)
        indices.shapley[row] = np.minimum(first + _shares(spectrum, row, deep.shapley), total)
        indices.total_order[row] = total
    return indices


def group_indices(
    decomposition: Decomposition, groups: Sequence[Sequence[int]], n_factors: int
) -> GroupIndices:
    """Sum the sets inside, and the sets that touch, each group of distinct factors."""
    member = np.concatenate([np.array(group, np.int64) for group in groups])
    group_of = np.repeat(np.arange(len(groups)), [len(group) for group in groups])
    order = np.argsort(member, kind="stable")
    start = np.searchsorted(member[order], np.arange(n_factors + 1))

    spectrum = decomposition.spectrum
    indices = GroupIndices(*np.zeros((2, len(spectrum.start) - 1, len(groups))))
    hits = np.zeros(len(groups), np.int64)
    _sum_by_group(spectrum, set_sizes(spectrum.members), start, group_of[order], hits, indices)

    for row, deep in decomposition.deep.items():
        main_effects = _main_effects(spectrum, row, n_factors)
        singles = np.bincount(group_of, main_effects[member], len(groups))
        total = np.minimum(_shares(spectrum, row, singles + deep.group_total), 1)
        closed = _shares(spectrum, row, singles + deep.group_closed)
        indices.group_closed[row] = np.minimum(closed, total)
        indices.group_total[row] = total
    return indices


def set_indices(spectrum: Spectrum, listed: np.ndarray, max_order: int) -> SetIndices:
    """Spread the spectrum over the `listed` sets, given as rows of members."""
    n_draws = len(spectrum.start) - 1
    if max_order < highest_order(spectrum):
        raise ValueError("max_order is below the order of a set in the spectrum")
    indices = SetIndices(
        np.zeros((n_draws, len(listed))), np.zeros(n_draws), np.zeros((n_draws, max_order))
    )
    column = find_sets(spectrum.members, listed)
    _sum_by_set(spectrum, set_sizes(spectrum.members), column, indices)
    for row, orders in zip(spectrum.deep_draws, spectrum.deep_orders, strict=True):
        higher = np.pad(orders, (0, max_order))[1:max_order]
        indices.by_order[row, 1:] = _shares(spectrum, row, higher)
    return indices


def highest_order(spectrum: Spectrum) -> int:
    """Return the size of the largest set with any variance."""
    listed = set_sizes(spectrum.members)[spectrum.set_number].max(initial=0)
    return int(np.max(np.flatnonzero(spectrum.deep_orders.any(axis=0)) + 1, initial=listed))


def count_constant(spectrum: Spectrum, n_outputs: int) -> int:
    """Count the draws in which every output is constant."""
    is_constant = (np.diff(spectrum.start) == 0) & (spectrum.rest == 0)
    return int(np.count_nonzero(is_constant.reshape(-1, n_outputs).all(axis=1)))


def _main_effects(spectrum: Spectrum, row: int, n_factors: int) -> np.ndarray:
    """Return V_i of one draw, for each factor."""
    entries = slice(spectrum.start[row], spectrum.start[row + 1])
    return np.bincount(spectrum.set_number[entries], spectrum.part[entries], n_factors)[:n_factors]


def _shares(spectrum: Spectrum, row: int, parts: np.ndarray) -> np.ndarray:
    """Divide some parts by one draw's variance."""
    entries = slice(spectrum.start[row], spectrum.start[row + 1])
    variance = spectrum.part[entries].sum() + spectrum.rest[row]
    return np.asarray(parts / (variance or np.nan))


@inline
def draw_variance(spectrum: Spectrum, draw: int) -> float:
    variance = 0.0
    for part in spectrum.part[spectrum.start[draw] : spectrum.start[draw + 1]]:
        variance += part
    return variance + spectrum.rest[draw]


@inline
def _divide(row: np.ndarray, variance: float) -> None:
    for column in range(len(row)):
        row[column] /= variance


@kernel
def _sum_by_factor(spectrum: Spectrum, sizes: np.ndarray, indices: InputIndices) -> None:
    for draw in range(len(spectrum.start) - 1):
        first = indices.first_order[draw]
        total = indices.total_order[draw]
        shapley = indices.shapley[draw]
        for entry in range(spectrum.start[draw], spectrum.start[draw + 1]):
            number = unsigned(spectrum.set_number[entry])
            part = spectrum.part[entry]
            if number < len(first):
                # Single factors come first, so nothing has been added yet.
                first[number] = total[number] = shapley[number] = part
                continue
            for member in range(sizes[number]):
                factor = unsigned(spectrum.members[number, member])
                total[factor] += part
                shapley[factor] += part / sizes[number]
        variance = draw_variance(spectrum, draw)
        _divide(first, variance)
        _divide(total, variance)
        _divide(shapley, variance)


@kernel
def _sum_by_group(
    spectrum: Spectrum,
    sizes: np.ndarray,
    start: np.ndarray,
    groups: np.ndarray,
    hits: np.ndarray,
    indices: GroupIndices,
) -> None:
    """Fill in `indices`. Factor i belongs to groups[start[i]:start[i + 1]].

    `hits` counts the members of a set that are in each group, and is all zeros between sets.
    """
    for draw in range(len(spectrum.start) - 1):
        for entry in range(spectrum.start[draw], spectrum.start[draw + 1]):
            number = spectrum.set_number[entry]
            part = spectrum.part[entry]
            members = spectrum.members[number, : sizes[number]]
            for factor in members:
                for group in groups[start[factor] : start[factor + 1]]:
                    hits[group] += 1
            for factor in members:
                for group in groups[start[factor] : start[factor + 1]]:
                    indices.group_total[draw, group] += part if hits[group] else 0.0
                    indices.group_closed[draw, group] += part * (hits[group] == len(members))
                    hits[group] = 0
        variance = draw_variance(spectrum, draw)
        _divide(indices.group_closed[draw], variance)
        _divide(indices.group_total[draw], variance)


@kernel
def _sum_by_set(
    spectrum: Spectrum, sizes: np.ndarray, column: np.ndarray, indices: SetIndices
) -> None:
    """Fill in `indices`. `column` has each set's place among the listed ones, or -1."""
    for draw in range(len(spectrum.start) - 1):
        variance = draw_variance(spectrum, draw)
        unlisted = spectrum.rest[draw]
        for entry in range(spectrum.start[draw], spectrum.start[draw + 1]):
            number = unsigned(spectrum.set_number[entry])
            part = spectrum.part[entry]
            indices.by_order[draw, sizes[number] - 1] += part
            if column[number] >= 0:
                indices.sobol[draw, column[number]] = part / variance
            else:
                unlisted += part
        indices.unlisted[draw] = unlisted / variance
        _divide(indices.by_order[draw], variance)
        if variance == 0.0:
            _divide(indices.sobol[draw], variance)
