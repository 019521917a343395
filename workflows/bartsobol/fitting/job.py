"""A fit as a whole: its identity, its chains, its cross-validation, and the seal of its store."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bartsobol.fitting.chains import ChainRecipe, fitted_values, prepare_sampling, run_chains
from bartsobol.fitting.cross_validation import held_out_predictions
from bartsobol.fitting.runs import with_whole_values
from bartsobol.fitting.settings import AUTO, CHOICES, CLASSIC, FitOptions, check_options
from bartsobol.fitting.several import choose_components
from bartsobol.fitting.sharing import Trials, sharing_revision
from bartsobol.placing.decisions import Output
from bartsobol.posteriors.origins import Outline
from bartsobol.trust.runs import with_classic_caveats
from bartsobol_engine.checks.quality import folds, share_explained, watched_rows
from bartsobol_engine.errors import warn
from bartsobol_storage.inputs.header import Header, Source
from bartsobol_storage.inputs.runs import Runs
from bartsobol_storage.inputs.training import sampled_rows
from bartsobol_storage.stores import earlier, identity
from bartsobol_storage.stores.identity import FitCall, Job, StoreLabels
from bartsobol_storage.stores.ledger import Ledger, Receipt, signed_tasks
from bartsobol_storage.stores.location import Location
from bartsobol_storage.stores.posterior import Fitted, HeldOut, part_name, seal_posterior


class Fitting(NamedTuple):
    """A fit that is yet to be run. Like `Sources`, it is an `Origin` of a posterior."""

    runs: Runs
    options: FitOptions

    @property
    def is_checked(self) -> bool:
        return True

    @property
    def revisions(self) -> Job:
        """The entries of its identity that tell today's methods from those of earlier releases."""
        return self.options.revision | sharing_revision(self.runs.header.n_outputs)

    def only_store(self) -> None:
        return None

    def call(self) -> FitCall:
        """Describe the call, so that an earlier release's fit of it can be recognised."""
        runs = identity.runs_identity(self.runs)
        given = self.options.given
        leaves_model_open = given.get("model", AUTO) == AUTO and not self.runs.header.outputs
        job = identity.fit_job(runs, self.options.as_dict(), self.revisions)
        return FitCall(runs, given, leaves_model_open, self.options.model, job)

    def job(self) -> Job:
        return self.call().job

    def earlier_jobs(self) -> list[Job]:
        return [fit.job for fit in earlier.earlier_fits(self.call()) if not fit.is_other_model]

    def labels(self, held: Header) -> StoreLabels:
        header = self.runs.header
        labels = identity.table_labels(header.units, header.aliases, header.has_names)
        return labels | identity.dummy_labels(header)

    def for_output(self, output: Output) -> "Fitting":
        """Go on with classic trees, if an earlier release took the call to mean those."""
        claimed = output.claimed_job()
        for fit in earlier.earlier_fits(self.call()):
            if fit.is_other_model and fit.job == claimed:
                warn(earlier.reuse_note(output.location.name, is_other_model=True))
                return Fitting(self.runs, check_options(fit.options))
        return self

    def prepare(self, location: Location) -> "_PreparedFit":
        options = self.options
        settings = options.settings._asdict()
        stream = identity.stream_of(
            self.call().runs, settings, options.schedule.seed, self.revisions
        )
        if options.model == CLASSIC:
            # These get no law on whole values, since their stored results are known by their laws.
            runs = with_classic_caveats(self.runs, options.settings)
        else:
            runs = with_whole_values(self.runs)
        header = dataclasses.replace(runs.header, model=CHOICES[options.model].kind, stream=stream)
        return _PreparedFit(runs._replace(header=header), options)


class _PreparedFit(NamedTuple):
    runs: Runs
    options: FitOptions

    @property
    def outline(self) -> Outline:
        runs = self.runs
        source = Source(runs.header, runs.marginals, lambda: iter(()), runs.columns)
        # The tasks of several outputs are known only once their components have been chosen.
        n_tasks = 0
        if not runs.header.outputs:
            n_tasks = self.options.schedule.chains + len(folds(runs.repeat_group))
        return Outline(source, is_final=True, n_tasks=n_tasks, where="anywhere")

    def write(self, target: Ledger) -> None:
        if self.runs.header.outputs:
            self._write_several(target)
        else:
            self._write_one(target)

    def _recipe(self, inputs: Sequence[np.ndarray], y: np.ndarray) -> ChainRecipe:
        header = self.runs.header
        is_probit = header.link == "probit"
        return prepare_sampling(list(inputs), header.level_counts, y, is_probit, self.options)

    def _write_one(self, target: Ledger) -> None:
        runs = self.runs
        recipe = self._recipe(runs.values(), runs.y)
        parts = run_chains([recipe], target)
        fitted = Fitted(runs.y[watched_rows(len(runs.y))], *fitted_values(recipe, parts))

        rows, (mean,), (sd,) = held_out_predictions([recipe], runs.repeat_group, target)
        observed = runs.y[rows]
        held_out = HeldOut(observed[:, None], mean[:, None], sd[:, None])
        share, error = share_explained(mean - observed, runs.repeat_group[rows], runs.y.var())
        quality = {"explained": round(share, 4), "explained_se": round(error, 4)}
        header = dataclasses.replace(runs.header, fit=quality)
        self._seal(target, parts, header, held_out=held_out, fitted=fitted)

    def _write_several(self, target: Ledger) -> None:
        runs = self.runs
        trials = Trials(runs.values(), runs.repeat_group, self._recipe, target, itertools.count())
        mixture = choose_components(runs, trials)
        chains = map(part_name, range(self.options.schedule.chains * len(mixture.recipes)))
        target.expect(len({*signed_tasks(target.location), *chains}))
        parts = run_chains(mixture.recipes, target)
        self._seal(
            target,
            parts,
            mixture.header,
            held_out=mixture.held_out,
            loadings=mixture.loadings,
            unmodelled=mixture.unmodelled,
        )

    def _seal(self, target: Ledger, parts: list[Receipt], header: Header, **arrays: Any) -> None:
        """Finish the store. The header's `fit` has the quality so far, and gains the options."""
        runs = self.runs
        fit = {"rows": len(runs.y), **header.fit, **self.options.as_dict()}
        if self.options.why:
            fit["why_classic"] = self.options.why
        header = dataclasses.replace(header, fit=fit)
        rows = sampled_rows(runs.columns)
        seal_posterior(target, parts, header, runs.marginals, runs.name, rows, **arrays)
