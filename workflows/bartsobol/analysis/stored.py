"""Run a plan into a result store, in three stages that each skip what is already done.

1. For each chunk: the spectrum, and every variable by input. The spectrum and a tally of its
   interactions wait in the store's work folder.
2. For each bucket of interactions: the largest, by their tallies over all chunks.
3. For each chunk: the variables by set, now that the listed sets are known.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bartsobol.analysis.chunk import Question, decompose
from bartsobol.analysis.plan import Plan
from bartsobol.execution import run_tasks
from bartsobol.verification import is_finished
from bartsobol_engine.indices import count_constant, highest_order, set_indices
from bartsobol_engine.spectrum import Spectrum
from bartsobol_engine.tally import (
    Tally,
    largest,
    merge_tallies,
    partition_tally,
    tally_interactions,
)
from bartsobol_storage.stores.ledger import DamageError, Ledger, Receipt, digest_of, fetch
from bartsobol_storage.stores.location import WORK
from bartsobol_storage.stores.posterior import DrawRange
from bartsobol_storage.stores.result import (
    Chunking,
    decode_arrays,
    encode_arrays,
    encode_chunk,
    seal_result,
)

# About a tenth of BART's nodes add an interaction, so a bucket holds up to a million or two.
_NODES_PER_BUCKET = 1 << 24
_SETS_PER_BUCKET = 1 << 20
_MAX_BUCKETS = 256


class _Run(NamedTuple):
    target: Ledger
    question: Question
    chunking: Chunking
    n_buckets: int
    top: int


class _Chunk(NamedTuple):
    number: int
    draws: DrawRange
    work: dict[str, str]  # the digests of its objects in the work folder


class _Listing(NamedTuple):
    sets: np.ndarray
    max_order: int
    digest: str


def count_tasks(plan: Plan) -> int:
    return 2 * -(-plan.store.n_draws // plan.chunking.draws) + 1


def run_stored(plan: Plan, target: Ledger) -> None:
    if is_finished(target):
        return
    run = _Run(target, Question.of(plan), plan.chunking, _count_buckets(plan), plan.request.top)
    chunks = [_Chunk(number, draws, {}) for number, draws in enumerate(plan.chunks())]
    by_input = run_tasks(_write_by_input, run, chunks, "Computing indices")
    chunks = [c._replace(work=r.facts["work"]) for c, r in zip(chunks, by_input, strict=True)]

    sets = plan.listed_sets(_top_sets(run, chunks))
    max_order = max(sets.shape[1], *(receipt.facts["highest_order"] for receipt in by_input))
    listing = _Listing(sets, max_order, digest_of([sets.tolist(), max_order]))
    by_set = run_tasks(_write_by_set, (run, listing), chunks, "Writing interactions")

    constant = sum(receipt.facts["constant_draws"] for receipt in by_input)
    attrs = plan.attributes() | {"constant_draws": constant}
    seal_result(target, by_input + by_set, plan.coordinates(sets, max_order), attrs, plan.chunking)


def _count_buckets(plan: Plan) -> int:
    by_inputs = 2 ** min(plan.request.n_inputs, 62) // _SETS_PER_BUCKET
    return min(plan.store.n_nodes // _NODES_PER_BUCKET, by_inputs, _MAX_BUCKETS - 1) + 1


def _write_by_input(run: _Run, chunk: _Chunk) -> Receipt:
    task = f"inputs-{chunk.number}"
    receipt = run.target.finished(task)
    if receipt is not None:
        return receipt
    spectrum, values = decompose(run.question, chunk.draws)
    work = {_work_key(chunk, "spectrum"): encode_arrays(spectrum)}
    for bucket, tally in enumerate(_tallies(run, spectrum)):
        work[_work_key(chunk, bucket)] = encode_arrays(tally)
    facts = {
        "work": run.target.put(work).objects,
        "highest_order": highest_order(spectrum),
        "constant_draws": count_constant(spectrum),
    }
    written = run.target.put(encode_chunk(values, chunk.number, run.chunking))
    return run.target.sign(task, [written], facts)


def _top_sets(run: _Run, chunks: Sequence[_Chunk]) -> np.ndarray:
    receipt = run.target.finished("top")
    if receipt is None:
        buckets = range(run.n_buckets)
        best = run_tasks(_rank_bucket, (run, chunks), buckets, "Ranking interactions")
        members = largest(merge_tallies(best), run.top).members
        receipt = run.target.sign("top", [], {"sets": members.tolist(), "width": members.shape[1]})
    return np.array(receipt.facts["sets"], np.int32).reshape(-1, receipt.facts["width"])


def _rank_bucket(shared: tuple[_Run, Sequence[_Chunk]], bucket: int) -> Tally:
    run, chunks = shared
    tallies: list[Tally] = []
    unmerged = 0
    for chunk in chunks:
        saved = _saved(run, chunk, bucket)
        tallies.append(Tally(*saved) if saved else _tallies(run, _spectrum(run, chunk))[bucket])
        unmerged += len(tallies[-1].total)
        if unmerged > max(_SETS_PER_BUCKET, 2 * len(tallies[0].total)):
            tallies, unmerged = [merge_tallies(tallies)], 0
    return largest(merge_tallies(tallies), run.top)


def _write_by_set(shared: tuple[_Run, _Listing], chunk: _Chunk) -> Receipt:
    run, listing = shared
    task = f"sets-{chunk.number}"
    receipt = run.target.finished(task)
    if receipt is not None and receipt.facts["listing"] == listing.digest:
        return receipt
    values = set_indices(_spectrum(run, chunk), listing.sets, listing.max_order)._asdict()
    written = run.target.put(encode_chunk(values, chunk.number, run.chunking))
    return run.target.sign(task, [written], {"listing": listing.digest})


def _tallies(run: _Run, spectrum: Spectrum) -> list[Tally]:
    return partition_tally(tally_interactions(spectrum, run.question.draws_in_all), run.n_buckets)


def _spectrum(run: _Run, chunk: _Chunk) -> Spectrum:
    saved = _saved(run, chunk, "spectrum")
    if saved and _is_sound(spectrum := Spectrum(*saved), chunk.draws.n_draws):
        return spectrum
    return decompose(run.question, chunk.draws)[0]


def _saved(run: _Run, chunk: _Chunk, name: str | int) -> list[np.ndarray] | None:
    """Read from the work folder. What is lost there is simply computed again."""
    key = _work_key(chunk, name)
    try:
        return list(decode_arrays(fetch(run.target.location, key, chunk.work.get(key, ""))))
    except DamageError:
        return None


def _is_sound(spectrum: Spectrum, n_draws: int) -> bool:
    """Check the indices that the kernels will trust."""
    start, number = spectrum.start, spectrum.set_number
    return bool(
        len(start) == n_draws + 1
        and start[0] == 0
        and np.all(np.diff(start) >= 0)
        and start[-1] == len(number) == len(spectrum.part)
        and 0 <= number.min(initial=0) <= number.max(initial=0) < len(spectrum.members)
        and np.all(spectrum.members[:, 0] >= 0)
    )


def _work_key(chunk: _Chunk, name: str | int) -> str:
    return f"{WORK}/{chunk.number}-{name}"
