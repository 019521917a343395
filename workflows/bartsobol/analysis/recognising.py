"""Tell whether a store holds a plan's result, where an earlier release named that otherwise."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bartsobol.analysis.blocks import Precision
from bartsobol.analysis.chunk import decompose
from bartsobol.analysis.destinations import InStore
from bartsobol.analysis.pipeline import by_input_task
from bartsobol.analysis.plan import Plan
from bartsobol.placing.decisions import Output
from bartsobol_storage.stores import earlier
from bartsobol_storage.stores.identity import DRAWS, Job
from bartsobol_storage.stores.ledger import Ledger, Receipt
from bartsobol_storage.stores.result import is_result_of

_MOST_NODES = 1 << 20
# Far above the rounding and quadrature by which releases may differ.
_TOLERANCE = 1e-7


class KnownAs(NamedTuple):
    """A plan's job, and the other names that `Output.decide` is to allow for it."""

    job: Job
    synonyms: Job | None = None
    earlier: Sequence[Job] = ()


def recognise_claim(output: Output, plan: Plan) -> KnownAs:
    """Return the names under which an output may hold a plan's result."""
    job = plan.job()
    claimed = output.claimed_job()
    if not claimed or claimed == job:
        return KnownAs(job)
    if not is_result_of(output.location, plan.store):
        lost = earlier.unfinished_copies(output.location, job) if plan.store.call else []
        return KnownAs(job, earlier=lost)

    same_draws = {DRAWS: claimed[DRAWS]}
    early_name = earlier.as_early_releases_named(job | same_draws)
    is_ambiguous = claimed == early_name != job | same_draws
    if not (is_ambiguous and earlier.is_of_early_release(output.location)):
        return KnownAs(job, same_draws)
    # Several jobs had that name, so only the numbers tell which this is.
    held = Ledger(output.location, output.kind, claimed)
    finished = _first_finished_chunk(plan, held)
    if finished is None:
        return KnownAs(job, earlier=[claimed])
    return (
        KnownAs(claimed) if _agrees_with_store(plan, held, *finished) else KnownAs(job, same_draws)
    )


def _first_finished_chunk(plan: Plan, held: Ledger) -> tuple[int, Receipt] | None:
    for chunk in range(plan.n_chunks):
        if receipt := held.finished(by_input_task(chunk)):
            return chunk, receipt
    return None


def _agrees_with_store(plan: Plan, held: Ledger, chunk: int, receipt: Receipt) -> bool:
    """Compute some draws of a finished chunk again, and compare them with those in the store."""
    copula = held.finished("copula")
    plan = plan.at_precision(Precision(**copula.facts) if copula else None)
    draws = plan.draws[plan.rows_of_chunk(chunk)]
    count = max(_MOST_NODES * plan.store.n_draws // plan.store.n_nodes, 1)
    fresh = decompose(plan.for_tasks(), plan.store.draws_at(draws[:count]), {}).values

    spread = np.sqrt(np.nan_to_num(fresh["variance"]))
    scales = {"first_order": 1.0, "total_order": 1.0, "mean": spread, "variance": spread**2}
    for name, scale in scales.items():
        shape = len(draws), *fresh[name].shape[1:]
        stored = InStore(held, plan.chunking).read(receipt, name, chunk, shape)[:count]
        if not np.allclose(stored, fresh[name], _TOLERANCE, _TOLERANCE * scale, equal_nan=True):
            return False
    return True
