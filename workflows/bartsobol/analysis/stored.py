"""Run a plan into a result store, in three stages that each skip what is already done.

1. For each chunk: the spectrum, and every variable by input. The spectrum and a tally of its
   interactions wait in the store's work folder.
2. For each bucket of interactions: the largest, by their tallies over all chunks.
3. For each chunk: the variables by set, now that the listed sets are known.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bartsobol.analysis.chunk import Question, Survey, decompose
from bartsobol.analysis.deep import sum_large_draws
from bartsobol.analysis.plan import Plan, listed_sets
from bartsobol.execution import run_tasks
from bartsobol.verification import is_finished
from bartsobol_engine.indices import set_indices
from bartsobol_engine.spectrum import Interactions, Spectrum
from bartsobol_engine.tally import (
    Tally,
    buckets_of,
    largest_of,
    partition_tally,
    tally_interactions,
)
from bartsobol_storage.stores.arrays import decode_arrays, encode_arrays
from bartsobol_storage.stores.ledger import DamageError, Ledger, Receipt, digest_of, fetch
from bartsobol_storage.stores.location import WORK
from bartsobol_storage.stores.posterior import DrawRange
from bartsobol_storage.stores.result import (
    Chunking,
    encode_chunk,
    seal_result,
)

_SETS_PER_BUCKET = 1 << 20
_MAX_BUCKETS = 1024


class _Run(NamedTuple):
    target: Ledger
    question: Question
    chunking: Chunking
    n_chunks: int
    top: int


class _Chunk(NamedTuple):
    number: int
    draws: DrawRange
    summed: dict[int, Interactions]
    work: dict[str, str]  # the digests of its objects in the work folder

    @property
    def n_buckets(self) -> int:
        return len(self.work) - 1


class _Listing(NamedTuple):
    sets: np.ndarray
    max_order: int
    digest: str


def count_tasks(plan: Plan) -> int:
    return 2 * -(-plan.store.n_draws // plan.chunking.draws) + 1


def run_stored(plan: Plan, target: Ledger) -> None:
    if is_finished(target):
        return
    question, ranges = Question.of(plan), plan.chunks()
    summed = sum_large_draws(question, ranges, target)
    chunks = [_Chunk(number, draws, summed[number], {}) for number, draws in enumerate(ranges)]
    run = _Run(target, question, plan.chunking, len(chunks), plan.request.top)
    by_input = run_tasks(_write_by_input, run, chunks, "Computing indices")
    chunks = [c._replace(work=r.facts["work"]) for c, r in zip(chunks, by_input, strict=True)]

    survey = Survey.pooled(Survey(*receipt.facts["survey"]) for receipt in by_input)
    top = _top_sets(run, chunks, survey.ranked_order)
    sets, max_order = listed_sets(plan.asked_sets(), top, survey.highest_order)
    listing = _Listing(sets, max_order, digest_of([sets.tolist(), max_order]))
    by_set = run_tasks(_write_by_set, (run, listing), chunks, "Writing interactions")

    attrs = plan.attributes() | survey.attributes()
    seal_result(target, by_input + by_set, plan.coordinates(sets, max_order), attrs, plan.chunking)


def _write_by_input(run: _Run, chunk: _Chunk) -> Receipt:
    task = f"inputs-{chunk.number}"
    receipt = run.target.finished(task)
    if receipt is not None:
        return receipt
    spectrum, values = decompose(run.question, chunk.draws, chunk.summed)
    work = {_work_key(chunk, "spectrum"): encode_arrays(spectrum)}
    for bucket, tally in enumerate(_tallies(run, spectrum)):
        work[_work_key(chunk, bucket)] = encode_arrays(tally)
    facts = {
        "work": run.target.put(work).objects,
        "survey": Survey.of(spectrum, run.question),
    }
    written = run.target.put(encode_chunk(values, chunk.number, run.chunking))
    return run.target.sign(task, [written], facts)


def _top_sets(run: _Run, chunks: Sequence[_Chunk], max_size: int) -> np.ndarray:
    receipt = run.target.finished("top")
    if receipt is None:
        buckets = range(max(chunk.n_buckets for chunk in chunks))
        best = run_tasks(
            _rank_bucket, (run, chunks, len(buckets), max_size), buckets, "Ranking interactions"
        )
        members = largest_of(run.top, best).members
        receipt = run.target.sign("top", [], {"sets": members.tolist(), "width": members.shape[1]})
    return np.array(receipt.facts["sets"], np.int32).reshape(-1, receipt.facts["width"])


def _rank_bucket(shared: tuple[_Run, Sequence[_Chunk], int, int], bucket: int) -> Tally:
    run, chunks, n_buckets, max_size = shared

    def part_of(chunk: _Chunk) -> Tally:
        # Counts of buckets are powers of two, so a chunk with fewer has one that holds this one.
        own = bucket % chunk.n_buckets
        saved = _saved(run, chunk, own)
        tally = Tally(*saved) if saved else _tallies(run, _spectrum(run, chunk))[own]
        return tally.take(buckets_of(tally, n_buckets) == bucket)

    return largest_of(run.top, map(part_of, chunks), max_size)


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
    """Use enough buckets for one to fit in memory, if every chunk is like this one."""
    tally = tally_interactions(spectrum, run.question.draws_in_all)
    n_buckets = 1 << (len(tally.total) * run.n_chunks // _SETS_PER_BUCKET).bit_length()
    return partition_tally(tally, min(n_buckets, _MAX_BUCKETS))


def _spectrum(run: _Run, chunk: _Chunk) -> Spectrum:
    saved = _saved(run, chunk, "spectrum")
    if saved and _is_sound(spectrum := Spectrum(*saved), chunk.draws.n_draws):
        return spectrum
    return decompose(run.question, chunk.draws, chunk.summed)[0]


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
        and len(spectrum.rest) == n_draws
    )


def _work_key(chunk: _Chunk, name: str | int) -> str:
    return f"{WORK}/{chunk.number}-{name}"
