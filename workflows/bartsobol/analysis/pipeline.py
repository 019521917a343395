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
from bartsobol.analysis.chunk import Overview, SpectrumRequest, decompose
from bartsobol.analysis.deep import sum_large_draws
from bartsobol.analysis.destinations import Destination, Kept
from bartsobol.analysis.plan import Plan, listed_sets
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


class _Run(NamedTuple):
    destination: Destination
    asked: SpectrumRequest
    n_chunks: int
    top: int


class _Chunk(NamedTuple):
    number: int
    draws: DrawRange
    summed: dict[int, Interactions]


class _Listing(NamedTuple):
    sets: np.ndarray
    max_order: int
    digest: str


class _LostWorkError(Exception):
    """Kept work is missing or damaged, and the task has not the draws to compute it again."""


def count_tasks(plan: Plan) -> int:
    has_copula = any(isinstance(each.law, Copula) for each in plan.request.laws.blocks)
    return 2 * -(-len(plan.draws) // plan.chunking.draws) + 1 + has_copula


def by_input_task(chunk: int) -> str:
    return f"inputs-{chunk}"


def run_pipeline(plan: Plan, destination: Destination) -> xr.Dataset:
    plan = plan.at_precision(find_precision(plan.request.laws, plan.store, destination.ledger))
    asked, ranges = plan.for_tasks(), plan.chunks()
    summed = sum_large_draws(asked, ranges, destination.ledger)
    chunks = [_Chunk(number, draws, summed[number]) for number, draws in enumerate(ranges)]
    run = _Run(destination, asked, len(chunks), plan.request.top)
    by_input = run_tasks(_write_by_input, run, chunks, "Computing indices", are_brief=True)
    work = [each.facts["work"] for each in by_input]
    overview = Overview.pooled(Overview(*each.facts["survey"]) for each in by_input)

    top = _top_sets(run, chunks, work, overview.ranked_order)
    sets, max_order = listed_sets(plan.asked_sets(), top, overview.highest_order)

    listing = _Listing(sets, max_order, digest_of([sets.tolist(), max_order]))
    spectra = [(at, ranges[at].numbers, own[_key(at, "spectrum")]) for at, own in enumerate(work)]
    by_set = _run_on_kept(
        _write_by_set, (run, listing), chunks, spectra, "Writing interactions", are_brief=True
    )

    def totals_of(number: int, draws: slice) -> np.ndarray:
        outputs = [plan.header.n_outputs] * bool(plan.header.outputs)
        shape = draws.stop - draws.start, *outputs, plan.request.n_entries
        return destination.read(by_input[number], "total_order", number, shape)

    checks = check_result(plan, totals_of, overview.constant_draws)
    attrs = plan.attributes() | overview.attributes() | checks
    return destination.finish(by_input + by_set, plan.coordinates(sets, max_order), attrs)


def _run_on_kept(
    function: Callable[..., Any],
    shared: tuple[Any, ...],
    chunks: Sequence[_Chunk],
    items: Sequence[Any],
    label: str,
    *,
    are_brief: bool = False,
) -> list[Any]:
    """Run tasks on kept work, and send the draws only to those that find it lost.

    The addresses of the draws are most of what a scheduler would otherwise have to pass on.
    """
    attempt = functools.update_wrapper(functools.partial(_unless_lost, function), function)
    outcomes = run_tasks(attempt, (*shared, None), items, label, are_brief=are_brief)
    if lost := [at for at, outcome in enumerate(outcomes) if outcome is None]:
        again = run_tasks(function, (*shared, chunks), [items[at] for at in lost], label)
        for at, outcome in zip(lost, again, strict=True):
            outcomes[at] = outcome
    return outcomes


def _unless_lost(function: Callable[..., Any], shared: tuple[Any, ...], item: Any) -> Any:
    try:
        return function(shared, item)
    except _LostWorkError:
        return None


def _write_by_input(run: _Run, chunk: _Chunk) -> Any:
    task = by_input_task(chunk.number)
    if done := run.destination.finished(task):
        return done
    spectrum, compact, values = decompose(run.asked, chunk.draws, chunk.summed)
    work: dict[Any, Any] = {"spectrum": compact, **dict(enumerate(_tallies(run, spectrum)))}
    kept = run.destination.keep({_key(chunk.number, name): each for name, each in work.items()})
    facts = {"work": kept, "survey": Overview.of(spectrum, run.asked)}
    return run.destination.write(task, chunk.number, values, facts)


def _top_sets(
    run: _Run, chunks: Sequence[_Chunk], work: Sequence[dict[str, Kept]], max_size: int
) -> np.ndarray:
    def rank() -> dict[str, Any]:
        # Counts of buckets are powers of two, so a chunk with fewer has one that holds each.
        tallies = [[own[_key(at, n)] for n in range(len(own) - 1)] for at, own in enumerate(work)]
        counts = list(map(len, tallies))
        buckets = [(n, [own[n % len(own)] for own in tallies]) for n in range(max(counts))]
        shared = run, counts, max_size
        ranked = _run_on_kept(_rank_bucket, shared, chunks, buckets, "Ranking interactions")
        best = largest_of(run.top, ranked)
        return {"sets": best.members.tolist(), "width": best.members.shape[1]}

    facts = facts_once(run.destination.ledger, "top", rank)
    return np.array(facts["sets"], np.int32).reshape(-1, facts["width"])


def _rank_bucket(
    shared: tuple[_Run, list[int], int, Sequence[_Chunk] | None], item: tuple[int, list[Kept]]
) -> Tally:
    """Return the largest interactions among those that hash to one bucket."""
    (run, counts, max_size, chunks), (bucket, kept) = shared, item

    def part_of(at: int) -> Tally:
        own = bucket % counts[at]
        saved = run.destination.recall(_key(at, own), kept[at])
        tally = Tally(*saved) if saved else _tallies(run, _computed_again(run, chunks, at))[own]
        return tally.take(buckets_of(tally, n_buckets) == bucket)

    n_buckets = max(counts)
    return largest_of(run.top, map(part_of, range(len(kept))), max_size)


def _write_by_set(
    shared: tuple[_Run, _Listing, Sequence[_Chunk] | None], item: tuple[int, Any, Kept]
) -> Any:
    (run, listing, chunks), (number, draws, kept) = shared, item
    done = run.destination.finished(f"sets-{number}")
    if done and done.facts["listing"] == listing.digest:
        return done
    saved = run.destination.recall(_key(number, "spectrum"), kept)
    spectrum = Spectrum(*saved) if saved else None
    is_stored = run.destination.ledger is not None
    if spectrum is None or (is_stored and not _is_sound(spectrum, len(draws), run.asked)):
        spectrum = _computed_again(run, chunks, number)
    else:
        spectrum = run.asked.unpacked(spectrum, draws)
    values = run.asked.shaped(set_indices(spectrum, listing.sets, listing.max_order)._asdict())
    return run.destination.write(f"sets-{number}", number, values, {"listing": listing.digest})


def _tallies(run: _Run, spectrum: Spectrum) -> list[Tally]:
    """Use enough buckets for one to fit in memory, if every chunk is like this one."""
    tally = tally_interactions(spectrum, run.asked.draws_in_all)
    n_buckets = 1 << (len(tally.total) * run.n_chunks // _SETS_PER_BUCKET).bit_length()
    return partition_tally(tally, min(n_buckets, _MAX_BUCKETS))


def _computed_again(run: _Run, chunks: Sequence[_Chunk] | None, number: int) -> Spectrum:
    if chunks is None:
        raise _LostWorkError
    return decompose(run.asked, chunks[number].draws, chunks[number].summed)[0]


def _is_sound(spectrum: Spectrum, n_draws: int, asked: SpectrumRequest) -> bool:
    """Check the indices that the kernels will trust."""
    start, number = spectrum.start, spectrum.set_number
    is_by_output = bool(asked.mixing) and spectrum.part.ndim == 1
    n_rows = n_draws * asked.mixing[0] if is_by_output else n_draws
    return bool(
        len(start) == n_rows + 1
        and start[0] == 0
        and np.all(np.diff(start) >= 0)
        and start[-1] == len(number) == len(spectrum.part)
        and 0 <= number.min(initial=0) <= number.max(initial=0) < len(spectrum.members)
        and np.all(spectrum.members[:, 0] >= 0)
        and len(spectrum.rest) == n_rows
        and (is_by_output or spectrum.part.shape[1:] == asked.mixing[1:] * 2)
    )


def _key(chunk: int, name: object) -> str:
    return f"{WORK}/{chunk}-{name}"
