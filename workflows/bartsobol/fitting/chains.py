"""Sample chains as Dask tasks, each streaming its draws into its own part of a store."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from bartsobol.execution import active_client, report, run_tasks
from bartsobol.fitting.settings import CHOICES, FitOptions, Schedule
from bartsobol_engine.checks.quality import Moments, watched_rows
from bartsobol_engine.sampling.interface import Chain, Sampler
from bartsobol_storage.inputs.header import Batch
from bartsobol_storage.stores.ledger import Ledger, Receipt
from bartsobol_storage.stores.location import Temporary
from bartsobol_storage.stores.posterior import part_name, write_part

_MOST_BATCH_TREES = 50_000
_MOST_BATCH_DRAWS = 1000


class ChainRecipe(NamedTuple):
    """What every chain of one function starts from."""

    kind: str  # of trees
    sampler: Sampler
    schedule: Schedule
    component: int = 0  # its number, if it is one of several functions


class _Chains(NamedTuple):
    """What the task of every chain needs."""

    recipes: Sequence[ChainRecipe]
    target: Ledger


def prepare_sampling(
    columns: list[np.ndarray],
    level_counts: np.ndarray,
    y: np.ndarray,
    is_probit: bool,
    options: FitOptions,
) -> ChainRecipe:
    """Set up a sampler, given each input's values and its number of levels, or 0 if numeric."""
    choice = CHOICES[options.model]
    sampler = choice.make_sampler(columns, level_counts, y, is_probit, options.settings)
    return ChainRecipe(choice.kind, sampler, options.schedule)


def run_chains(recipes: Sequence[ChainRecipe], target: Ledger) -> list[Receipt]:
    """Write a part for each chain of each recipe in turn, and return their receipts."""
    schedule = recipes[0].schedule
    parts = range(schedule.chains * len(recipes))
    if target.location.is_durable or active_client() is None:
        chains = _Chains(recipes, target)
        return run_tasks(_write_chain, chains, parts, "Sampling", weight=schedule.iterations)

    # Workers cannot reach this process's memory, so each sends back a store of its own.
    chains = _Chains(recipes, target._replace(location=Temporary()))
    outcomes = run_tasks(_return_chain, chains, parts, "Sampling", weight=schedule.iterations)
    for receipt, location in outcomes:
        target.put({key: location.read(key) or b"" for key in receipt.objects})
    return [receipt for receipt, _ in outcomes]


def _return_chain(chains: _Chains, part: int) -> tuple[Receipt, Temporary]:
    location = Temporary()
    target = chains.target._replace(location=location)
    target.claim(1)
    return _write_chain(chains._replace(target=target), part), location


def _write_chain(chains: _Chains, part: int) -> Receipt:
    if finished := chains.target.finished(part_name(part)):
        return finished
    function, chain = divmod(part, chains.recipes[0].schedule.chains)
    recipe = chains.recipes[function]
    facts: dict[str, Any] = {}
    return write_part(chains.target, part, recipe.kind, sample_chain(recipe, chain, facts), facts)


def sample_chain(recipe: ChainRecipe, number: int, facts: dict[str, Any]) -> Iterator[Batch]:
    """Yield the draws of the chain with this number, and then leave its moments in `facts`."""
    sampler = recipe.sampler
    schedule = recipe.schedule
    seeds = [schedule.seed, number]
    if recipe.component:
        seeds.append(recipe.component)
    chain = sampler.start(np.random.default_rng(seeds))
    _burn_in(chain, schedule.burn, sampler.iterations_per_call)

    model = sampler.model
    watched = watched_rows(len(model.y))
    batch_size = _batch_size(recipe)
    moments = None
    n_kept = 0
    while n_kept < schedule.draws:
        kept = chain.sample(min(batch_size, schedule.draws - n_kept), schedule.thin, watched)
        n_kept += kept.draws.n_draws
        more = Moments.of(kept.fitted - model.offset)
        moments = moments + more if moments else more
        report(schedule.thin * kept.draws.n_draws)
        yield Batch(kept.draws, 0, None if model.is_probit else kept.sigma)
    facts["moments"] = [np.asarray(moment).tolist() for moment in moments or ()]


def _burn_in(chain: Chain, iterations: int, per_call: int) -> None:
    """Discard iterations, of which only the second half learn which inputs to split on."""
    # The trees first look at every input: a sparse prior from the start would lose some for good.
    first_half = iterations // 2
    for length, learns_sparsity in ((first_half, False), (iterations - first_half, True)):
        for done in range(0, length, per_call):
            count = min(per_call, length - done)
            chain.advance(count, learns_sparsity)
            report(count)


def _batch_size(recipe: ChainRecipe) -> int:
    """Return as many draws as take a moment, and little memory."""
    in_a_call = recipe.sampler.iterations_per_call // recipe.schedule.thin
    in_memory = _MOST_BATCH_TREES // recipe.sampler.model.n_trees
    return max(min(in_a_call, in_memory, _MOST_BATCH_DRAWS), 1)


def fitted_values(recipe: ChainRecipe, parts: list[Receipt]) -> tuple[np.ndarray, np.ndarray]:
    """Return the posterior mean and standard deviation of f at the watched rows."""
    first, *rest = (Moments._make(map(np.array, part.facts["moments"])) for part in parts)
    mean, sd = sum(rest, first).mean_and_sd()
    return recipe.sampler.model.offset + mean, sd
