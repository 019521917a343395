"""The Sobol' decomposition of some draws, as every kind of model gives it.

A draw is deep if it has too many sets to list. It then gives sums over its interactions instead.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from bartsobol_engine.terms.sets import stack_sets, sum_by_set


class Wanted(NamedTuple):
    """What a deep draw must give besides its sums, since it cannot give every set."""

    order: int = 2
    sets: Sequence[Sequence[int]] = ()
    groups: Sequence[Sequence[int]] = ()


class Interactions(NamedTuple):
    """A deep draw's variance in sets of two inputs or more, or one slice's part of it."""

    by_order: np.ndarray
    total: np.ndarray
    shapley: np.ndarray
    group_closed: np.ndarray
    group_total: np.ndarray
    members: np.ndarray  # the wanted sets that occur
    part: np.ndarray


class DrawFacts(NamedTuple):
    """What else the same pass finds, in the response's units."""

    mean: np.ndarray
    variance: np.ndarray
    split_count: np.ndarray  # (draw, input)
    rule_count: np.ndarray  # (draw, input)


class Spectrum(NamedTuple):
    """The non-zero parts V_P of each draw's variance, each draw in a unit of its own.

    A deep draw has entries only for the sets that were wanted.
    """

    start: np.ndarray  # draw d has entries start[d]:start[d + 1], single inputs first
    set_number: np.ndarray  # for each entry: a row of `members`
    part: np.ndarray  # for each entry: V_P
    members: np.ndarray  # (set, member): inputs in order, padded with -1; row i is input i alone
    rest: np.ndarray  # for each draw: the variance that is in no entry
    deep_draws: np.ndarray
    deep_orders: np.ndarray  # (deep draw, size - 1): the variance in all interactions of a size


class Decomposition(NamedTuple):
    """All that one pass over some draws finds."""

    spectrum: Spectrum
    facts: DrawFacts
    deep: dict[int, Interactions]
    # For several outputs: the spectrum of their components, with a matrix for each part.
    cross: Spectrum | None = None


def add_slices(slices: Iterable[Interactions]) -> Interactions:
    total, *rest = slices
    for more in rest:
        by_set = sum_by_set([total.members, more.members], [total.part, more.part])
        dense = [mine + theirs for mine, theirs in zip(total[:-2], more[:-2], strict=True)]
        total = Interactions._make([*dense, *by_set])
    return total


def join_spectrum(
    start: np.ndarray,
    number: np.ndarray,
    part: np.ndarray,
    members: np.ndarray,
    deep: dict[int, Interactions],
) -> Spectrum:
    """Put the deep draws' sets after their main effects."""
    rows, rest = np.array(list(deep), np.int64), np.zeros(len(start) - 1)
    orders = np.zeros(
        (len(deep), max((len(each.by_order) - 1 for each in deep.values()), default=0))
    )
    if not deep:
        return Spectrum(start, number, part, members, rest, rows, orders)
    added = np.zeros(len(start), np.int64)
    for at, (row, each) in enumerate(deep.items()):
        orders[at, : len(each.by_order) - 1] = each.by_order[1:]
        added[row + 1], rest[row] = len(each.part), max(each.by_order.sum() - each.part.sum(), 0.0)
    where = np.repeat(start[1:], added[1:])
    number = np.insert(number, where, len(members) + np.arange(len(where)))
    part = np.insert(part, where, np.concatenate([each.part for each in deep.values()]))
    members = stack_sets([members, *(each.members for each in deep.values())])
    return Spectrum(start + np.cumsum(added), number, part, members, rest, rows, orders)


def gather_spectra(spectra: Sequence[Spectrum], order: np.ndarray, n_inputs: int) -> Spectrum:
    """Lay the rows of spectra without deep draws end to end, and put them in a new order."""
    numbers = []
    n_interactions = 0
    for each in spectra:
        numbers.append(each.set_number + n_interactions * (each.set_number >= n_inputs))
        n_interactions += len(each.members) - n_inputs
    singles = spectra[0].members[:n_inputs]
    members = stack_sets([singles, *(each.members[n_inputs:] for each in spectra)])

    lengths = np.concatenate([np.diff(each.start) for each in spectra])
    old_start = np.cumsum(lengths) - lengths
    start = np.append(0, np.cumsum(lengths[order]))
    entries = np.arange(start[-1]) + np.repeat(old_start[order] - start[:-1], lengths[order])
    part = np.concatenate([each.part for each in spectra])
    set_number = np.concatenate(numbers).astype(np.int32)
    return join_spectrum(start, set_number[entries], part[entries], members, {})
