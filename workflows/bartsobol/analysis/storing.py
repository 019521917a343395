"""Prepare a result store, which keeps the posterior inside if that has no store of its own.

A result's job names its draws, so there are two decisions: one on where those are written, and one
on the result once they are known.
"""

import dataclasses
from typing import NamedTuple

from bartsobol.analysis.destinations import InStore
from bartsobol.analysis.pipeline import count_tasks
from bartsobol.analysis.plan import Plan
from bartsobol.analysis.recognising import recognise_claim
from bartsobol.execution import require_visible
from bartsobol.placing.decisions import Action, Decision, Output
from bartsobol.posteriors import origins
from bartsobol.posteriors.copying import copy_posterior, earlier_fit_instead, require_intact
from bartsobol_engine.errors import UserFacingError
from bartsobol_storage.stores import earlier, ledger
from bartsobol_storage.stores.identity import DRAWS
from bartsobol_storage.stores.posterior import PosteriorStore, held_posterior
from bartsobol_storage.stores.result import held_attributes, kept_posterior, result_labels
from bartsobol_storage.stores.schema import NESTED_POSTERIOR, POSTERIOR, RESULT


class Unwritten(NamedTuple):
    """A posterior that is yet to be written, and where that will be."""

    origin: origins.Origin
    decision: Decision
    result: Output | None = None  # the store that it goes inside, if any
    displaced: Decision | None = None  # on that store, if it holds the result of other draws

    def prepare(self) -> origins.Prepared:
        return self.origin.prepare(self.decision.output.location)

    def write(self, prepared: origins.Prepared) -> PosteriorStore:
        if self.result is None:
            return origins.write_prepared(prepared, self.decision)
        location = self.result.location
        try:
            require_visible(location)
            if self.displaced:
                self.displaced.vacate()
            ledger.reserve(location, RESULT)
            return origins.write_prepared(prepared, self.decision)
        except UserFacingError:
            ledger.release(location)
            raise


def place_posterior(origin: origins.Origin, output: Output | None) -> PosteriorStore | Unwritten:
    """Return the draws that are to be analysed, or else where to write them. Change nothing."""
    store = origin.only_store()
    if output is None:
        return store or Unwritten(origin, origins.decide_temporary())
    claimed = output.claimed_job()
    if store:
        kept = kept_posterior(output.location) if store.call else None
        return earlier_fit_instead(store, kept, output.location.name, output.overwrite)

    inside = output.nested(NESTED_POSTERIOR)
    origin = origin.for_output(inside)
    job = origin.job()
    if job is None:
        return Unwritten(origin, origins.decide_temporary())
    claimed_inside = inside.claimed_job()
    is_in_the_way = claimed_inside != job and (claimed, claimed_inside) != (None, None)
    if is_in_the_way and not origin.is_checked:
        # Read everything first: bad input must not cost the job that is there.
        return Unwritten(origin, origins.decide_temporary())

    decision = origins.decide_posterior(origin, job, inside)
    if decision.action == Action.REUSE:
        return PosteriorStore(inside.location)
    displaced = output.decide(claimed | {DRAWS: ""}) if is_in_the_way and claimed else None
    return Unwritten(origin, decision, output, displaced)


def claim_result(output: Output, plan: Plan) -> tuple[Plan, InStore] | None:
    """Take a store for a plan, and return the plan on draws that outlast this process.

    Return None if the store has that result already.
    """
    store = plan.store
    inside = output.nested(NESTED_POSTERIOR)
    has_these_draws = _holds(inside, store)
    # An interrupted conversion or fit of something else is another job too.
    has_other_draws = (
        output.claimed_job() is None and not has_these_draws and ledger.is_started(inside.location)
    )
    decision = _decide(output._replace(kind=plan.kind), plan, has_other_draws)

    if not store.location.is_durable:
        # Refuse now if the user's own files are where the copy will go.
        inside.claimed_job()
    elif decision.action == Action.REPLACE:
        # A damaged posterior must not cost the result that it would replace.
        require_intact(store)

    target = None
    if decision.action != Action.REUSE:
        target = decision.claim(count_tasks(plan), [NESTED_POSTERIOR] if has_these_draws else [])
    if not store.location.is_durable:
        copy = copy_posterior(store, inside._replace(overwrite=True))
        plan = dataclasses.replace(plan, store=copy)
    elif has_other_draws:
        ledger.discard(inside.location, POSTERIOR)
    return None if target is None else (plan, InStore(target, plan.chunking))


def _decide(output: Output, plan: Plan, has_other_draws: bool) -> Decision:
    differing = [DRAWS] if has_other_draws else []
    if held := held_attributes(output.location):
        labels = result_labels(plan.attributes())
        differing += earlier.differing_labels(output.location, result_labels(held), labels)
    known = recognise_claim(output, plan)
    return output.decide(
        known.job, differing=differing, synonyms=known.synonyms, earlier=known.earlier
    )


def _holds(inside: Output, store: PosteriorStore) -> bool:
    """Say whether a place has just these draws, with the same labels."""
    held = held_posterior(inside.location)
    if held is None or held.identity != store.identity:
        return False
    return not earlier.differing_labels(inside.location, held.labels(), store.labels())
