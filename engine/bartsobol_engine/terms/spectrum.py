"""The Sobol' decomposition of some draws, as every kind of model gives it.

A draw is deep if it has too many sets to list. It then gives sums over its interactions instead.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from bartsobol_engine.terms.entries import Entries
from bartsobol_engine.terms.sets import stack_sets, sum_by_set


class Wanted(NamedTuple):
    """What a deep draw must give besides its sums, since it cannot give every set."""

    order: int = 2
    sets: Sequence[Sequence[int]] = ()
    groups: Sequence[Sequence[int]] = ()


class Interactions(NamedTuple):
    """A deep draw's variance in sets of two factors or more, or one slice's part of it."""

    by_order: np.ndarray  # by size of set, from 0
    total: np.ndarray  # by factor
    shapley: np.ndarray  # by factor
    group_closed: np.ndarray  # by group
    group_total: np.ndarray  # by group
    members: np.ndarray  # the wanted sets that occur
    part: np.ndarray  # V_P of each of those


class DrawFacts(NamedTuple):
    """What else the same pass finds, in the response's units."""

    mean: np.ndarray
    variance: np.ndarray
    split_count: np.ndarray  # (draw, factor)
    rule_count: np.ndarray  # (draw, factor)

    @classmethod
    def zeros(cls, shape: tuple[int, ...], n_factors: int) -> "DrawFacts":
        """Make room for the facts of draws, or of (draw, function)."""
        split_count, rule_count = np.zeros((2, *shape, n_factors), np.int32)
        return cls(np.zeros(shape), np.zeros(shape), split_count, rule_count)


class Spectrum(NamedTuple):
    """The non-zero parts V_P of each draw's variance, each draw in a unit of its own.

    A deep draw has entries only for the sets that were wanted.
    """

    start: np.ndarray  # draw d has entries start[d]:start[d + 1], single factors first
    set_number: np.ndarray  # for each entry: a row of `members`
    part: np.ndarray  # for each entry: V_P or, for several functions, the matrix C_P
    members: np.ndarray  # (set, member): factors in order, padded with -1; row i is factor i alone
    rest: np.ndarray  # for each draw: the variance that is in no entry
    deep_draws: np.ndarray  # the rows of the deep draws
    deep_orders: np.ndarray  # (deep draw, size - 1): the variance in all interactions of a size


class Decomposition(NamedTuple):
    """All that one pass over some draws finds."""

    spectrum: Spectrum
    facts: DrawFacts
    deep: dict[int, Interactions]
    # For several outputs: the spectrum of their components, with a matrix for each part.
    cross: Spectrum | None = None


def add_slices(slices: Iterable[Interactions]) -> Interactions:
    """Add up the slices of a deep draw, in order."""
    added, *later = slices
    for more in later:
        members, part = sum_by_set([added.members, more.members], [added.part, more.part])
        added = Interactions(
            by_order=added.by_order + more.by_order,
            total=added.total + more.total,
            shapley=added.shapley + more.shapley,
            group_closed=added.group_closed + more.group_closed,
            group_total=added.group_total + more.group_total,
            members=members,
            part=part,
        )
    return added


def make_spectrum(entries: Entries, members: np.ndarray, deep: dict[int, Interactions]) -> Spectrum:
    """Make a spectrum of finished entries. A deep draw's sets go after its main effects."""
    start, set_number, part = entries.trimmed()
    rest = np.zeros(len(start) - 1)
    deep_draws = np.array(list(deep), np.int64)
    highest_order = max((len(sums.by_order) - 1 for sums in deep.values()), default=0)
    deep_orders = np.zeros((len(deep), highest_order))
    if not deep:
        return Spectrum(start, set_number, part, members, rest, deep_draws, deep_orders)

    n_added = np.zeros(len(start), np.int64)
    for at, (row, sums) in enumerate(deep.items()):
        deep_orders[at, : len(sums.by_order) - 1] = sums.by_order[1:]
        n_added[row + 1] = len(sums.part)
        rest[row] = max(sums.by_order.sum() - sums.part.sum(), 0.0)
    positions = np.repeat(start[1:], n_added[1:])
    return Spectrum(
        start=start + np.cumsum(n_added),
        set_number=np.insert(set_number, positions, len(members) + np.arange(len(positions))),
        part=np.insert(part, positions, np.concatenate([sums.part for sums in deep.values()])),
        members=stack_sets([members, *(sums.members for sums in deep.values())]),
        rest=rest,
        deep_draws=deep_draws,
        deep_orders=deep_orders,
    )


def gather_spectra(spectra: Sequence[Spectrum], order: np.ndarray, n_factors: int) -> Spectrum:
    """Lay the rows of spectra without deep draws end to end, and put them in a new order."""
    numbers = []
    n_interactions = 0
    for spectrum in spectra:
        is_interaction = spectrum.set_number >= n_factors
        numbers.append(spectrum.set_number + n_interactions * is_interaction)
        n_interactions += len(spectrum.members) - n_factors
    singles = spectra[0].members[:n_factors]
    members = stack_sets([singles, *(spectrum.members[n_factors:] for spectrum in spectra)])

    lengths = np.concatenate([np.diff(spectrum.start) for spectrum in spectra])
    old_start = np.cumsum(lengths) - lengths
    start = np.append(0, np.cumsum(lengths[order]))
    old_entry = np.arange(start[-1]) + np.repeat(old_start[order] - start[:-1], lengths[order])
    part = np.concatenate([spectrum.part for spectrum in spectra])
    set_number = np.concatenate(numbers).astype(np.int32)
    return make_spectrum(Entries(start, set_number[old_entry], part[old_entry]), members, {})
