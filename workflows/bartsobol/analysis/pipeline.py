"""From a plan to a result, in three stages that each skip what the destination already has.

1. For each chunk: the spectrum, and every variable by input. The spectrum and a tally of its
   interactions are kept.
2. For each bucket of interactions: the largest, by their tallies over all chunks.
3. For each chunk: the variables by set, now that the listed sets are known.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bartsobol.analysis.blocks import find_precision
from bartsobol.analysis.checking import check_result
from bartsobol.analysis.chunk import Overview, SpectrumRequest, by_draw_and_output, decompose
from bartsobol.analysis.deep import sum_large_draws
from bartsobol.analysis.destinations import Destination, Done, Kept
from bartsobol.analysis.plan import Plan
from bartsobol.execution import run_tasks
from bartsobol_engine.blocks.copula import Copula
from bartsobol_engine.terms.indices import set_indices
from bartsobol_engine.terms.spectrum import Interactions, Spectrum
from bartsobol_engine.terms.tally import (
    Tally,
    buckets_of,
    largest_of,
    partition_tally,
    tally_interactions,
)
from bartsobol_storage.stores.draws import DrawRange
from bartsobol_storage.stores.identity import digest_of
from bartsobol_storage.stores.ledger import facts_once
from bartsobol_storage.stores.location import WORK

_SETS_PER_BUCKET = 1 << 20
_MAX_BUCKETS = 1024


class _Chunk(NamedTuple):
    number: int
    draws: DrawRange
    summed: dict[int, Interactions]  # of its very large draws, by their place in it


class _Shared(NamedTuple):
    """What the tasks of every stage need."""

    destination: Destination
    asked: SpectrumRequest
    n_chunks: int
    top: int
    # Only for tasks that have found their kept work lost. These addresses would be most of what a
    # scheduler passes on.
    chunks: Sequence[_Chunk] | None = None


class _Listing(NamedTuple):
    """The sets of the result, and the length of its dimension `order`."""

    sets: np.ndarray
    max_order: int
    digest: str


class _Bucket(NamedTuple):
    number: int
    tallies: list[Kept]  # by chunk: the one that holds this bucket's sets


class _KeptSpectrum(NamedTuple):
    chunk: int
    draws: range | np.ndarray
    kept: Kept


class _LostWorkError(Exception):
    """Kept work is missing or damaged, and the task has not the draws to compute it again."""


def count_tasks(plan: Plan) -> int:
    """Count the receipts of a finished result: two for each chunk, the ranking, and any copula."""
    has_copula = any(isinstance(block.law, Copula) for block in plan.request.laws.blocks)
    return 2 * plan.n_chunks + 1 + has_copula


def by_input_task(chunk: int) -> str:
    return f"inputs-{chunk}"


def run_pipeline(plan: Plan, destination: Destination) -> xr.Dataset:
    """Compute what the destination lacks of a plan's result, check it, and return it labelled."""
    plan = plan.at_precision(find_precision(plan.request.laws, plan.store, destination.ledger))
    asked = plan.for_tasks()
    ranges = plan.chunks()
    summed = sum_large_draws(asked, ranges, destination.ledger)
    chunks = [_Chunk(number, draws, summed[number]) for number, draws in enumerate(ranges)]
    shared = _Shared(destination, asked, len(chunks), plan.request.top)

    by_input = run_tasks(_write_by_input, shared, chunks, "Computing indices", are_brief=True)
    work = [done.facts["work"] for done in by_input]
    overview = Overview.pooled(Overview(*done.facts["survey"]) for done in by_input)

    sets = plan.listed_sets(_top_sets(shared, chunks, work, overview.ranked_order))
    max_order = max(sets.shape[1], overview.highest_order)
    listing = _Listing(sets, max_order, digest_of([sets.tolist(), max_order]))

    spectra = [
        _KeptSpectrum(number, draws.numbers, work[number][_key(number, "spectrum")])
        for number, draws in enumerate(ranges)
    ]
    by_set = _run_on_kept(
        _write_by_set, shared, listing, chunks, spectra, "Writing interactions", are_brief=True
    )

    def totals_of(chunk: int) -> np.ndarray:
        shape = ranges[chunk].n_draws, plan.header.n_outputs, plan.request.n_entries
        return destination.read(by_input[chunk], "total_order", chunk, shape)

    checks = check_result(plan, totals_of, overview.constant_draws)
    attrs = plan.attributes() | overview.attributes() | checks
    return destination.finish(by_input + by_set, plan.coordinates(sets, max_order), attrs)


def _write_by_input(shared: _Shared, chunk: _Chunk) -> Done:
    """Stage 1: decompose a chunk, write its variables by input, and keep what later stages need."""
    task = by_input_task(chunk.number)
    if done := shared.destination.finished(task):
        return done
    decomposed = decompose(shared.asked, chunk.draws, chunk.summed)
    work: dict[str, Any] = {_key(chunk.number, "spectrum"): decomposed.to_keep}
    for bucket, tally in enumerate(_tallies(shared, decomposed.spectrum)):
        work[_key(chunk.number, bucket)] = tally
    facts = {
        "work": shared.destination.keep(work),
        "survey": Overview.of(decomposed.spectrum, shared.asked),
    }
    return shared.destination.write(task, chunk.number, decomposed.values, facts)


def _tallies(shared: _Shared, spectrum: Spectrum) -> list[Tally]:
    """Tally a chunk's interactions, in enough buckets for one of all chunks to fit in memory."""
    tally = tally_interactions(spectrum, shared.asked.n_rows)
    n_buckets = 1 << (len(tally.total) * shared.n_chunks // _SETS_PER_BUCKET).bit_length()
    return partition_tally(tally, min(n_buckets, _MAX_BUCKETS))


def _top_sets(
    shared: _Shared, chunks: Sequence[_Chunk], work: Sequence[dict[str, Kept]], max_size: int
) -> np.ndarray:
    """Stage 2: return the largest interactions (set, member), among sets of up to `max_size`."""

    def rank() -> dict[str, Any]:
        # Beside its spectrum, a chunk keeps a tally for each of its buckets.
        counts = [len(kept) - 1 for kept in work]
        # Counts are powers of two, so a chunk with fewer buckets has one that holds each.
        buckets = [
            _Bucket(number, [kept[_key(at, number % counts[at])] for at, kept in enumerate(work)])
            for number in range(max(counts))
        ]
        ranked = _run_on_kept(
            _rank_bucket, shared, (counts, max_size), chunks, buckets, "Ranking interactions"
        )
        best = largest_of(shared.top, ranked)
        return {"sets": best.members.tolist(), "width": best.members.shape[1]}

    facts = facts_once(shared.destination.ledger, "top", rank)
    return np.array(facts["sets"], np.int32).reshape(-1, facts["width"])


def _rank_bucket(needs: tuple[_Shared, tuple[list[int], int]], bucket: _Bucket) -> Tally:
    """Return the largest interactions among those that hash to one bucket."""
    shared, (counts, max_size) = needs
    n_buckets = max(counts)

    def tally_of(chunk: int) -> Tally:
        number = bucket.number % counts[chunk]
        saved = shared.destination.recall(_key(chunk, number), bucket.tallies[chunk])
        tally = Tally(*saved) if saved else _tallies(shared, _computed_again(shared, chunk))[number]
        return tally.take(buckets_of(tally, n_buckets) == bucket.number)

    return largest_of(shared.top, map(tally_of, range(shared.n_chunks)), max_size)


def _write_by_set(needs: tuple[_Shared, _Listing], item: _KeptSpectrum) -> Done:
    """Stage 3: write a chunk's variables by set."""
    shared, listing = needs
    task = f"sets-{item.chunk}"
    done = shared.destination.finished(task)
    if done and done.facts["listing"] == listing.digest:
        return done
    indices = set_indices(_recalled_spectrum(shared, item), listing.sets, listing.max_order)
    values = by_draw_and_output(indices._asdict(), len(item.draws))
    return shared.destination.write(task, item.chunk, values, {"listing": listing.digest})


def _recalled_spectrum(shared: _Shared, item: _KeptSpectrum) -> Spectrum:
    saved = shared.destination.recall(_key(item.chunk, "spectrum"), item.kept)
    if saved:
        spectrum = Spectrum(*saved)
        is_from_memory = shared.destination.ledger is None
        if is_from_memory or shared.asked.is_sound(spectrum, len(item.draws)):
            return shared.asked.unpacked(spectrum, item.draws)
    return _computed_again(shared, item.chunk)


def _run_on_kept(
    function: Callable[..., Any],
    shared: _Shared,
    of_stage: Any,
    chunks: Sequence[_Chunk],
    items: Sequence[Any],
    label: str,
    *,
    are_brief: bool = False,
) -> list[Any]:
    """Return `function((shared, of_stage), item)` for each item.

    The tasks work from what stage 1 kept. Those that find it lost run again, with the `chunks`.
    """
    attempt = functools.update_wrapper(functools.partial(_unless_lost, function), function)
    outcomes = run_tasks(attempt, (shared, of_stage), items, label, are_brief=are_brief)
    lost = [number for number, outcome in enumerate(outcomes) if outcome is None]
    if lost:
        with_draws = shared._replace(chunks=chunks), of_stage
        again = run_tasks(function, with_draws, [items[number] for number in lost], label)
        for number, outcome in zip(lost, again, strict=True):
            outcomes[number] = outcome
    return outcomes


def _unless_lost(function: Callable[..., Any], needs: Any, item: Any) -> Any:
    try:
        return function(needs, item)
    except _LostWorkError:
        return None


def _computed_again(shared: _Shared, number: int) -> Spectrum:
    if shared.chunks is None:
        raise _LostWorkError
    chunk = shared.chunks[number]
    return decompose(shared.asked, chunk.draws, chunk.summed).spectrum


def _key(chunk: int, name: object) -> str:
    return f"{WORK}/{chunk}-{name}"
