"""Decompose batches of draws, each by the route that suits it."""

from collections.abc import Iterable, Mapping

from bartsobol_engine.hard.spectrum.costs import listing_budget
from bartsobol_engine.hard.spectrum.deep import DeepDraw
from bartsobol_engine.hard.spectrum.sparse import SparsePass
from bartsobol_engine.laws import JointLaw
from bartsobol_engine.terms.measure import make_measure
from bartsobol_engine.terms.recoding import on_factors
from bartsobol_engine.terms.set_table import list_members
from bartsobol_engine.terms.spectrum import Decomposition, Interactions, Wanted, make_spectrum
from bartsobol_engine.terms.trees import Draws


def compute_spectrum(
    batches: Iterable[Draws],
    n_draws: int,
    law: JointLaw,
    wanted: Wanted | None = None,
    draws_in_all: int | None = None,
    summed: Mapping[int, Interactions] | None = None,
) -> Decomposition:
    """Decompose the variance of `n_draws` draws, which must have passed `check_draws`.

    `wanted` says which sums deep draws must give. `draws_in_all` is the size of the whole job, on
    which the routes depend. `summed` holds, by row, the added slices of any deep draws that other
    tasks have already summed.
    """
    wanted = wanted or Wanted()
    sparse = SparsePass(n_draws, law.n_factors, listing_budget(draws_in_all or n_draws))
    deep = {}
    # Batches are taken one at a time, while they are still in the processor's cache.
    for batch in batches:
        batch = on_factors(batch, law)
        for row, draw in sparse.decompose(batch, make_measure(batch.rules, law)):
            if summed and row in summed:
                slices = [summed[row]]
            else:
                slices = [draw.sum_slice(number, wanted) for number in range(draw.n_slices(wanted))]
            deep[row] = draw.finish(slices, sparse.listed_variance(row))
            sparse.add_variance(row, deep[row].by_order.sum(), batch.scale)
    spectrum = make_spectrum(sparse.entries, list_members(sparse.table), deep)
    return Decomposition(spectrum, sparse.facts, deep)


def find_deep_draws(batch: Draws, law: JointLaw, draws_in_all: int) -> dict[int, DeepDraw]:
    """Return by row the draws that will take the route for deep trees, without summing them."""
    sparse = SparsePass(batch.n_draws, law.n_factors, listing_budget(draws_in_all), only_route=True)
    batch = on_factors(batch, law)
    return dict(sparse.decompose(batch, make_measure(batch.rules, law)))
