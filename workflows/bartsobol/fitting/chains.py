"""Sample chains as Dask tasks, each streaming its draws into its own part of a store."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from bartsobol.execution import active_client, claim_for_workers, report, run_tasks
from bartsobol.fitting.runs import Runs
from bartsobol.fitting.settings import Schedule
from bartsobol.posteriors.origins import Preflight
from bartsobol_engine.errors import warn
from bartsobol_engine.sampler.chain import Chain
from bartsobol_engine.sampler.grid import make_grid
from bartsobol_engine.sampler.model import Model, Settings, make_model
from bartsobol_engine.sampler.quality import Moments, assess, sum_moments, watched_rows
from bartsobol_engine.trees import Rules
from bartsobol_storage.header import Batch
from bartsobol_storage.stores.ledger import Ledger, Receipt, digest, digest_of
from bartsobol_storage.stores.location import Scratch
from bartsobol_storage.stores.posterior import Fitted, part_name, seal_posterior, write_part

MANY_INPUTS = 50

# A call to the kernel lasts a fraction of a second, so that progress shows and Ctrl-C is heard.
_ROW_VISITS_PER_CALL = 200_000_000
_MAX_BATCH_TREES = 50_000


class Sampling(NamedTuple):
    """What every chain of a fit starts from."""

    model: Model
    rules: Rules
    schedule: Schedule
    watched_y: np.ndarray


class Fitting(NamedTuple):
    """A fit that is yet to be run. Like `Sources`, it is an origin of a posterior."""

    runs: Runs
    settings: Settings
    schedule: Schedule

    @property
    def is_checked(self) -> bool:
        return True

    def only_store(self) -> None:
        return None

    def job(self) -> dict[str, str]:
        arrays = [self.runs.y, *(column.values for column in self.runs.columns)]
        content = [self.runs.header.to_json()["inputs"], [digest(a.tobytes()) for a in arrays]]
        options = [self.settings, self.schedule]
        return {"the runs": digest_of(content), "the sampler's options": digest_of(options)}

    def write(self, target: Ledger, preflight: Preflight | None, overwrite: bool) -> None:
        runs, schedule = self.runs, self.schedule
        if preflight is not None:
            preflight(runs.header, runs.marginals)
        if len(runs.columns) >= MANY_INPUTS and not self.settings.sparse:
            warn(
                f"With {len(runs.columns):,} inputs, the default prior spreads splits over all of "
                "them, and inert ones take a share. If few matter, use sparse=True (--sparse)."
            )
        values, is_probit = [column.values for column in runs.columns], runs.header.link == "probit"
        counts = runs.header.level_counts
        sampling = prepare_sampling(values, counts, runs.y, is_probit, self.settings, schedule)
        claim_for_workers(target, schedule.chains, overwrite)
        parts = _run_chains(sampling, target)
        pooled = sum((_moments(part) for part in parts[1:]), _moments(parts[0]))
        quality = assess(pooled, sampling.watched_y, is_probit)
        facts = {"rows": len(runs.y), "explained": round(quality.explained, 4)}
        facts |= self.settings._asdict() | schedule._asdict()
        header = dataclasses.replace(runs.header, fit=facts)
        fitted = Fitted(sampling.watched_y, quality.fitted_mean, quality.fitted_sd)
        seal_posterior(target, parts, header, runs.marginals, runs.name, fitted)


def prepare_sampling(
    columns: list[np.ndarray],
    level_counts: np.ndarray,
    y: np.ndarray,
    is_probit: bool,
    settings: Settings,
    schedule: Schedule,
) -> Sampling:
    grid, rules = make_grid(columns, level_counts, schedule.cuts, schedule.grid)
    model = make_model(grid, y, is_probit, settings)
    return Sampling(model, rules, schedule, y[watched_rows(len(y))])


def _run_chains(sampling: Sampling, target: Ledger) -> list[Receipt]:
    schedule = sampling.schedule
    chains, length = range(schedule.chains), schedule.burn + schedule.draws * schedule.thin
    if target.location.is_durable or active_client() is None:
        return run_tasks(_write_chain, (sampling, target), chains, "Sampling", weight=length)
    # Workers cannot reach this process's memory, so each sends back a store of its own.
    shared = sampling, target._replace(location=Scratch())
    outcomes = run_tasks(_return_chain, shared, chains, "Sampling", weight=length)
    for receipt, location in outcomes:
        target.put({key: location.read(key) or b"" for key in receipt.objects})
    return [receipt for receipt, _ in outcomes]


def _return_chain(shared: tuple[Sampling, Ledger], number: int) -> tuple[Receipt, Scratch]:
    location = Scratch()
    own = shared[1]._replace(location=location)
    own.claim(1)
    return _write_chain((shared[0], own), number), location


def _write_chain(shared: tuple[Sampling, Ledger], number: int) -> Receipt:
    sampling, target = shared
    facts: dict[str, Any] = {}
    finished = target.finished(part_name(number))
    return finished or write_part(target, number, sample_chain(sampling, number, facts), facts)


def sample_chain(sampling: Sampling, number: int, facts: dict[str, Any]) -> Iterator[Batch]:
    """Yield one chain's draws, and then leave its moments in `facts`."""
    model, schedule = sampling.model, sampling.schedule
    chain = Chain(model, sampling.rules, np.random.default_rng([schedule.seed, number]))
    step = max(_ROW_VISITS_PER_CALL // (model.n_trees * (len(model.y) + 500)), 1)
    # The trees first look at every input: a sparse prior from the start would lose some for good.
    for length, learns in ((schedule.burn // 2, False), (-(-schedule.burn // 2), True)):
        for done in range(0, length, step):
            chain.advance(min(step, length - done), learns)
            report(min(step, length - done))
    watched, moments = watched_rows(len(model.y)), None
    batch_size = max(min(step // schedule.thin, _MAX_BATCH_TREES // model.n_trees, 1000), 1)
    while (left := schedule.draws - (moments.n_draws if moments else 0)) > 0:
        kept = chain.sample(min(batch_size, left), schedule.thin, watched)
        more = sum_moments(kept.fitted, kept.sigma, sampling.watched_y, model.is_probit)
        moments = moments + more if moments else more
        report(schedule.thin * kept.draws.n_draws)
        yield Batch(kept.draws, 0, None if model.is_probit else kept.sigma)
    facts["moments"] = [np.asarray(each).tolist() for each in moments or ()]


def _moments(part: Receipt) -> Moments:
    n_draws, noise, *arrays = part.facts["moments"]
    return Moments(n_draws, noise, *map(np.array, arrays))
