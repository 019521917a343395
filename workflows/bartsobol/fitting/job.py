"""A fit as a whole: its chains, its cross-validation, and the seal of its store."""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bartsobol.execution import active_client, has_spare_core
from bartsobol.fitting.chains import ChainRecipe, fitted_values, prepare_sampling, run_chains
from bartsobol.fitting.cross_validation import held_out_predictions
from bartsobol.fitting.runs import with_whole_values
from bartsobol.fitting.settings import CHOICES, CLASSIC, FitOptions
from bartsobol.fitting.several import choose_components
from bartsobol.fitting.sharing import Trials
from bartsobol.placing.decisions import Decision, Output
from bartsobol.posteriors.origins import Preflight
from bartsobol.posteriors.released import warn_of_reuse
from bartsobol.trust.runs import with_classic_caveats
from bartsobol_engine.checks.quality import folds, share_explained, watched_rows
from bartsobol_engine.warming import compile_ahead
from bartsobol_storage.inputs.header import Header, Source
from bartsobol_storage.inputs.runs import Runs
from bartsobol_storage.inputs.training import sampled_rows
from bartsobol_storage.stores.identity import (
    StoreLabels,
    digest,
    digest_of,
    dummy_labels,
    table_labels,
)
from bartsobol_storage.stores.ledger import Receipt, signed_tasks
from bartsobol_storage.stores.posterior import Fitted, HeldOut, part_name, seal_posterior


class Fitting(NamedTuple):
    """A fit that is yet to be run. Like `Sources`, it is an origin of a posterior."""

    runs: Runs
    options: FitOptions
    # If "auto" chose soft trees: the options by which releases without them made this call's fit.
    released: FitOptions | None = None

    @property
    def is_checked(self) -> bool:
        return True

    def only_store(self) -> None:
        return None

    def job(self) -> dict[str, str]:
        return {"the runs": self.runs_identity()} | self.options.job()

    def runs_identity(self) -> str:
        arrays = [self.runs.y, *(column.values for column in self.runs.columns)]
        header = self.runs.header.to_json()
        labels = [header[key] for key in ("inputs", "response", "outcomes")]
        # Releases without `link` fitted every binary response as probit.
        labels += [header["link"]] * bool(header["outcomes"] and header["link"] != "probit")
        labels += filter(None, [header["outputs"]])
        content = [labels, [digest(each.tobytes()) for each in arrays]]
        return digest_of(content)

    def labels(self, held: Header) -> StoreLabels:
        header = self.runs.header
        labels = table_labels(header.units, header.aliases, header.has_names)
        return labels | dummy_labels(header)

    def as_released(self) -> "Fitting | None":
        return self.released and Fitting(self.runs, self.released)

    def for_output(self, output: Output) -> "Fitting":
        """Go on with the fit that an earlier release made of this call, if the output has that."""
        earlier = self.as_released()
        if earlier is None or output.claimed_job() != earlier.job():
            return self
        warn_of_reuse(output.location.name)
        return earlier

    def write(self, decision: Decision, preflight: Preflight | None) -> None:
        options = self.options
        if options.model == CLASSIC:
            runs = with_classic_caveats(self.runs, options.settings)
        else:
            runs = with_whole_values(self.runs)
        if preflight is not None:
            preflight(Source(runs.header, runs.marginals, lambda: iter(()), runs.columns))
        # The tasks of several outputs are known only once their components have been chosen.
        n_tasks = (
            0 if runs.header.outputs else options.schedule.chains + len(folds(runs.repeat_group))
        )
        target = decision.claim(n_tasks)
        if has_spare_core() and not active_client():
            compile_ahead(CHOICES[options.model].kind)
        sampling_of = functools.partial(_sampling, runs, options)
        stream = digest_of([self.runs_identity(), options.settings, options.schedule.seed])
        facts = options.as_dict() | ({"why_classic": options.why} if options.why else {})

        def seal(
            parts: list[Receipt], header: Header, quality: dict[str, Any], **more: Any
        ) -> None:
            fit, kind = {"rows": len(runs.y), **quality, **facts}, CHOICES[options.model].kind
            header = dataclasses.replace(header, fit=fit, model=kind, stream=stream)
            seal_posterior(
                target, parts, header, runs.marginals, runs.name, sampled_rows(runs.columns), **more
            )

        if runs.header.outputs:
            trials = Trials(
                runs.values(), runs.repeat_group, sampling_of, target, itertools.count()
            )
            samplings, loadings, unmodelled, held_out, header = choose_components(runs, trials)
            chains = map(part_name, range(options.schedule.chains * len(samplings)))
            target.expect(len({*signed_tasks(target.location), *chains}))
            parts = run_chains(samplings, target)
            seal(
                parts,
                header,
                header.fit,
                held_out=held_out,
                loadings=loadings,
                unmodelled=unmodelled,
            )
            return
        parts = run_chains([sampling := sampling_of(runs.values(), runs.y)], target)
        rows, (predicted,), (sd,) = held_out_predictions([sampling], runs.repeat_group, target)
        share, error = share_explained(
            predicted - runs.y[rows], runs.repeat_group[rows], runs.y.var()
        )
        fitted = Fitted(runs.y[watched_rows(len(runs.y))], *fitted_values(sampling, parts))
        quality = {"explained": round(share, 4), "explained_se": round(error, 4)}
        held_out = HeldOut(runs.y[rows, None], predicted[:, None], sd[:, None])
        seal(parts, runs.header, quality, held_out=held_out, fitted=fitted)


def _sampling(
    runs: Runs, options: FitOptions, inputs: Sequence[np.ndarray], y: np.ndarray
) -> ChainRecipe:
    is_probit = runs.header.link == "probit"
    return prepare_sampling(list(inputs), runs.header.level_counts, y, is_probit, options)
