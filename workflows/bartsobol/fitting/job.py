"""A fit as a whole: its chains, its cross-validation, and the seal of its store."""

import dataclasses
from typing import NamedTuple

from bartsobol.fitting.chains import fitted_values, prepare_sampling, run_chains
from bartsobol.fitting.cross_validation import cross_validate
from bartsobol.fitting.runs import Runs
from bartsobol.fitting.settings import Schedule, options_job
from bartsobol.outputs import Decision
from bartsobol.posteriors.origins import Preflight
from bartsobol_engine.checks.quality import folds, watched_rows
from bartsobol_engine.hard.sampler.model import Settings
from bartsobol_storage.stores.identity import digest, digest_of
from bartsobol_storage.stores.posterior import Fitted, seal_posterior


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
        header = self.runs.header.to_json()
        labels = [header[key] for key in ("inputs", "response", "outcomes")]
        content = [labels, [digest(each.tobytes()) for each in arrays]]
        return {"the runs": digest_of(content)} | options_job(self.settings, self.schedule)

    def write(self, decision: Decision, preflight: Preflight | None) -> None:
        runs, schedule = self.runs, self.schedule
        if preflight is not None:
            preflight(runs.header, runs.marginals)
        values, is_probit = [column.values for column in runs.columns], runs.header.link == "probit"
        counts = runs.header.level_counts
        sampling = prepare_sampling(values, counts, runs.y, is_probit, self.settings, schedule)
        target = decision.claim(schedule.chains + len(folds(len(runs.y))))
        parts = run_chains(sampling, target)
        facts = {"rows": len(runs.y), **cross_validate(sampling, runs.y, target)}
        facts |= self.settings._asdict() | schedule._asdict()
        header = dataclasses.replace(runs.header, fit=facts)
        fitted = Fitted(runs.y[watched_rows(len(runs.y))], *fitted_values(sampling.model, parts))
        seal_posterior(target, parts, header, runs.marginals, runs.name, fitted)
