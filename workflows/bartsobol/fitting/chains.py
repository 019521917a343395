"""Sample chains as Dask tasks, each streaming its draws into its own part of a store."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from bartsobol.execution import active_client, report, run_tasks
from bartsobol.fitting.settings import CHOICES, FitOptions, Schedule
from bartsobol_engine.checks.quality import Moments, watched_rows
from bartsobol_engine.sampling.interface import Sampler
from bartsobol_storage.inputs.header import Batch
from bartsobol_storage.stores.ledger import Ledger, Receipt
from bartsobol_storage.stores.location import Temporary
from bartsobol_storage.stores.posterior import part_name, write_part

_MAX_BATCH_TREES = 50_000


class ChainRecipe(NamedTuple):
    """What every chain of a fit starts from."""

    kind: str  # of model
    sampler: Sampler
    schedule: Schedule
    component: int = 0  # of several outputs


def prepare_sampling(
    columns: list[np.ndarray],
    level_counts: np.ndarray,
    y: np.ndarray,
    is_probit: bool,
    options: FitOptions,
) -> ChainRecipe:
    choice = CHOICES[options.model]
    sampler = choice.make_sampler(columns, level_counts, y, is_probit, options.settings)
    return ChainRecipe(choice.kind, sampler, options.schedule)


def run_chains(samplings: Sequence[ChainRecipe], target: Ledger) -> list[Receipt]:
    """Write a part for each chain of each component."""
    schedule = samplings[0].schedule
    parts, length = range(schedule.chains * len(samplings)), schedule.iterations
    if target.location.is_durable or active_client() is None:
        return run_tasks(_write_chain, (samplings, target), parts, "Sampling", weight=length)
    # Workers cannot reach this process's memory, so each sends back a store of its own.
    shared = samplings, target._replace(location=Temporary())
    outcomes = run_tasks(_return_chain, shared, parts, "Sampling", weight=length)
    for receipt, location in outcomes:
        target.put({key: location.read(key) or b"" for key in receipt.objects})
    return [receipt for receipt, _ in outcomes]


def _return_chain(
    shared: tuple[Sequence[ChainRecipe], Ledger], number: int
) -> tuple[Receipt, Temporary]:
    location = Temporary()
    own = shared[1]._replace(location=location)
    own.claim(1)
    return _write_chain((shared[0], own), number), location


def _write_chain(shared: tuple[Sequence[ChainRecipe], Ledger], number: int) -> Receipt:
    samplings, target = shared
    at, chain = divmod(number, samplings[0].schedule.chains)
    facts: dict[str, Any] = {}
    finished = target.finished(part_name(number))
    return finished or write_part(
        target, number, samplings[at].kind, sample_chain(samplings[at], chain, facts), facts
    )


def sample_chain(sampling: ChainRecipe, number: int, facts: dict[str, Any]) -> Iterator[Batch]:
    """Yield one chain's draws, and then leave its moments in `facts`."""
    _, sampler, schedule, component = sampling
    model, step = sampler.model, sampler.iterations_per_call
    chain = sampler.start(
        np.random.default_rng([schedule.seed, number, *filter(None, [component])])
    )
    # The trees first look at every input: a sparse prior from the start would lose some for good.
    for length, learns in ((schedule.burn // 2, False), (-(-schedule.burn // 2), True)):
        for done in range(0, length, step):
            chain.advance(min(step, length - done), learns)
            report(min(step, length - done))
    watched, moments = watched_rows(len(model.y)), None
    batch_size = max(min(step // schedule.thin, _MAX_BATCH_TREES // model.n_trees, 1000), 1)
    while (left := schedule.draws - (moments.n_draws if moments else 0)) > 0:
        kept = chain.sample(min(batch_size, left), schedule.thin, watched)
        more = Moments.of(kept.fitted - model.offset)
        moments = moments + more if moments else more
        report(schedule.thin * kept.draws.n_draws)
        yield Batch(kept.draws, 0, None if model.is_probit else kept.sigma)
    facts["moments"] = [np.asarray(each).tolist() for each in moments or ()]


def fitted_values(sampling: ChainRecipe, parts: list[Receipt]) -> tuple[np.ndarray, np.ndarray]:
    """Return the posterior mean and standard deviation of f at the watched rows."""
    first, *rest = (Moments._make(map(np.array, part.facts["moments"])) for part in parts)
    mean, sd = sum(rest, first).mean_and_sd()
    return sampling.sampler.model.offset + mean, sd
