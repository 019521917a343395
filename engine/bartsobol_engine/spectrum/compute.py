"""Decompose runs of draws, each by the route that suits it."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from bartsobol_engine.laws import JointLaw
from bartsobol_engine.sets import stack_sets
from bartsobol_engine.spectrum.costs import patience
from bartsobol_engine.spectrum.deep import DeepDraw, Interactions, Wanted
from bartsobol_engine.spectrum.measure import make_measure
from bartsobol_engine.spectrum.set_table import list_members
from bartsobol_engine.spectrum.sparse import DrawFacts, SparsePass
from bartsobol_engine.trees import Draws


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


def compute_spectrum(
    runs: Sequence[Draws],
    law: JointLaw,
    wanted: Wanted | None = None,
    draws_in_all: int | None = None,
    summed: Mapping[int, Interactions] | None = None,
) -> Decomposition:
    """Decompose the variance of every draw. The draws must have passed `check_draws`.

    `summed` holds the added slices of any deep draws that other tasks have already summed.
    """
    n_draws, wanted = sum(run.n_draws for run in runs), wanted or Wanted()
    sparse, deep = SparsePass(n_draws, law.n_inputs, patience(draws_in_all or n_draws)), {}
    for run in runs:
        for row, draw in sparse.decompose(run, make_measure(run.rules, law)):
            slices = (draw.sum_slice(number, wanted) for number in range(draw.n_slices(wanted)))
            own = [summed[row]] if summed and row in summed else slices
            deep[row] = draw.finish(own, sparse.listed_variance(row))
            sparse.add_variance(row, deep[row].by_order.sum(), run.scale)
    start, number, part = sparse.entries()
    spectrum = _with_deep(start, number, part, list_members(sparse.table), deep)
    return Decomposition(spectrum, sparse.facts, deep)


def find_deep_draws(run: Draws, law: JointLaw, draws_in_all: int) -> dict[int, DeepDraw]:
    """Return the draws that will take the route for deep trees, without summing their pairs."""
    sparse = SparsePass(run.n_draws, law.n_inputs, patience(draws_in_all), only_route=True)
    return dict(sparse.decompose(run, make_measure(run.rules, law)))


def _with_deep(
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
