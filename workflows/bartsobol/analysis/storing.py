"""Prepare a result store, which keeps the posterior inside if that has no store of its own."""

import dataclasses
import functools

from bartsobol.analysis.destinations import InStore
from bartsobol.analysis.pipeline import count_tasks
from bartsobol.analysis.plan import Plan
from bartsobol.analysis.recognising import agrees_with_store
from bartsobol.execution import require_visible
from bartsobol.placing.decisions import Action, Decision, Output
from bartsobol.posteriors import origins
from bartsobol.posteriors.released import classic_instead, has_first_format
from bartsobol_engine.errors import UserFacingError
from bartsobol_storage.inputs.header import Source
from bartsobol_storage.stores import ledger
from bartsobol_storage.stores.identity import DRAWS
from bartsobol_storage.stores.ledger import Ledger
from bartsobol_storage.stores.posterior import PosteriorStore, held_posterior
from bartsobol_storage.stores.result import held_attributes, is_result_of, result_labels
from bartsobol_storage.stores.schema import NESTED_POSTERIOR, POSTERIOR, RESULT


def posterior_for(
    output: Output, origin: origins.Origin, preflight: origins.Preflight
) -> PosteriorStore:
    """Return the draws that are to be analysed into a result store."""
    inside = output.nested(NESTED_POSTERIOR)
    store = _write_inside(output, origin, preflight) or origins.load(origin, preflight)
    if not has_first_format(inside.location):
        return store
    return classic_instead(
        store, functools.partial(is_result_of, output.location), output.location.name
    )


def _write_inside(
    output: Output, origin: origins.Origin, preflight: origins.Preflight
) -> PosteriorStore | None:
    """Write the posterior straight into the result store, unless bad input could cost a job."""
    claimed, inside = output.claimed_job(), output.nested(NESTED_POSTERIOR)
    origin = origin.for_output(inside)
    job = origin.job()
    if job is None:
        return None
    earlier = inside.claimed_job()
    is_in_the_way = earlier != job and (claimed, earlier) != (None, None)
    if is_in_the_way and not origin.is_checked:
        return None

    def check_and_reserve(source: Source | None) -> None:
        preflight(source)
        require_visible(output.location)
        if is_in_the_way and claimed:
            output.allow_replacing(claimed | {DRAWS: ""}, claimed)
            ledger.Ledger(output.location, RESULT, {}).take_over(0)
        ledger.reserve(output.location, RESULT)

    try:
        return origins.write_posterior(origin, inside, job, check_and_reserve)
    except UserFacingError:
        ledger.release(output.location)
        raise


def claim_result(output: Output, plan: Plan) -> tuple[Plan, InStore] | None:
    """Take the store for a plan, or return None if it has that result already."""
    output = output._replace(kind=plan.kind)
    store = plan.store
    claimed = output.claimed_job()
    decision = _decide(output, plan)
    inside = output.nested(NESTED_POSTERIOR)
    keep = [NESTED_POSTERIOR] if _holds(inside, store) else []
    # An interrupted conversion or fit of something else is another job too.
    is_interrupted = claimed is None and not keep and ledger.is_started(inside.location)
    if is_interrupted:
        output.allow_replacing({DRAWS: store.identity}, {})
    if not store.location.is_durable:
        inside.claimed_job()
    elif is_interrupted or decision.action == Action.REPLACE:
        # A damaged posterior must not cost the result that it would replace.
        origins.require_intact(store)
    target = None if decision.action == Action.REUSE else decision.claim(count_tasks(plan), keep)
    if not store.location.is_durable:
        plan = dataclasses.replace(
            plan, store=origins.copy_posterior(store, inside._replace(overwrite=True))
        )
    elif is_interrupted:
        ledger.discard(inside.location, POSTERIOR)
    return target and (plan, InStore(target, plan.chunking))


def _decide(output: Output, plan: Plan) -> Decision:
    """Say what a plan will do at an output, where an earlier release may have begun it."""
    job = plan.job()
    claimed = output.claimed_job()
    if claimed and claimed != job and is_result_of(output.location, plan.store):
        # Format 1 had another name for the same draws.
        same_draws = {DRAWS: claimed[DRAWS]}
        if claimed == job | same_draws:
            job = claimed
        elif output.is_of_early_release() and claimed == plan.released_job() | same_draws:
            # That release gave one name to several jobs, so only its numbers tell which this is.
            has_same_numbers = agrees_with_store(
                plan, Ledger(output.location, output.kind, claimed)
            )
            if has_same_numbers is None:
                output = output._replace(overwrite=True)
            job = claimed if has_same_numbers else job
        else:
            output.allow_replacing(job | same_draws, claimed)
    held = held_attributes(output.location)
    labels = result_labels(plan.attributes())
    return output.decide(
        job, differing=output.differing(result_labels(held), labels) if held else []
    )


def _holds(inside: Output, store: PosteriorStore) -> bool:
    held = held_posterior(inside.location)
    if held is None or held.identity != store.identity:
        return False
    return not inside.differing(held.labels(), store.labels())
