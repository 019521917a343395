"""Decompose runs of draws, each by the route that suits it."""

from collections.abc import Iterable, Mapping

from bartsobol_engine.hard.spectrum.costs import listing_budget
from bartsobol_engine.hard.spectrum.deep import DeepDraw
from bartsobol_engine.hard.spectrum.sparse import SparsePass
from bartsobol_engine.laws import JointLaw
from bartsobol_engine.terms.measure import make_measure
from bartsobol_engine.terms.recoding import on_factors
from bartsobol_engine.terms.set_table import list_members
from bartsobol_engine.terms.spectrum import Decomposition, Interactions, Wanted, join_spectrum
from bartsobol_engine.terms.trees import Draws


def compute_spectrum(
    runs: Iterable[Draws],
    n_draws: int,
    law: JointLaw,
    wanted: Wanted | None = None,
    draws_in_all: int | None = None,
    summed: Mapping[int, Interactions] | None = None,
) -> Decomposition:
    """Decompose the variance of every draw. The draws must have passed `check_draws`.

    Runs are taken one at a time, while they are still in the processor's cache.
    `summed` holds the added slices of any deep draws that other tasks have already summed.
    """
    wanted = wanted or Wanted()
    sparse, deep = SparsePass(n_draws, law.n_factors, listing_budget(draws_in_all or n_draws)), {}
    for run in (on_factors(each, law) for each in runs):
        for row, draw in sparse.decompose(run, make_measure(run.rules, law)):
            slices = (draw.sum_slice(number, wanted) for number in range(draw.n_slices(wanted)))
            own = [summed[row]] if summed and row in summed else slices
            deep[row] = draw.finish(own, sparse.listed_variance(row))
            sparse.add_variance(row, deep[row].by_order.sum(), run.scale)
    start, number, part = sparse.entries()
    spectrum = join_spectrum(start, number, part, list_members(sparse.table), deep)
    return Decomposition(spectrum, sparse.facts, deep)


def find_deep_draws(run: Draws, law: JointLaw, draws_in_all: int) -> dict[int, DeepDraw]:
    """Return the draws that will take the route for deep trees, without summing their pairs."""
    sparse = SparsePass(run.n_draws, law.n_factors, listing_budget(draws_in_all), only_route=True)
    run = on_factors(run, law)
    return dict(sparse.decompose(run, make_measure(run.rules, law)))
