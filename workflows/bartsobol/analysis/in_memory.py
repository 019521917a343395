"""Run a plan as one graph, and return the result in memory. Spectra stay with the workers."""

import operator
import uuid
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bartsobol.analysis.chunk import Question, Survey, decompose
from bartsobol.analysis.deep import sum_large_draws
from bartsobol.analysis.plan import Plan, listed_sets
from bartsobol.arguments import require_room
from bartsobol.execution import call, run_graph
from bartsobol.results.opening import labelled
from bartsobol_engine.indices import set_indices
from bartsobol_engine.spectrum import Interactions, Spectrum
from bartsobol_engine.tally import Tally, largest_of, partition_tally, tally_interactions
from bartsobol_storage.stores.posterior import DrawRange

_MAX_BUCKETS = 16
# With so few inputs, even all their sets fit in one bucket.
_FEW_INPUTS = 20


class _Chunk(NamedTuple):
    spectrum: Spectrum
    values: dict[str, np.ndarray]
    tallies: list[Tally]
    survey: Survey


def run_in_memory(plan: Plan) -> xr.Dataset:
    size = 8 * plan.request.values_per_draw * plan.store.n_draws
    require_room(size, "Write it to a store with out= (-o), or list fewer sets.")
    graph, keys = _make_graph(plan)
    survey, (listed, max_order), *chunks = run_graph(graph, keys, "Computing indices")
    values = {name: np.concatenate([c.pop(name) for c in chunks]) for name in list(chunks[0])}
    attrs = plan.attributes() | survey.attributes()
    return labelled(values, plan.coordinates(listed, max_order), attrs)


def _make_graph(plan: Plan) -> tuple[dict[Any, Any], list[Any]]:
    """Return the graph, and the keys of the survey, the listing and each chunk's values."""
    token, request, ranges = uuid.uuid4().hex, plan.request, plan.chunks()
    question, chunks = Question.of(plan), range(len(ranges))
    buckets = range(1 if request.n_inputs <= _FEW_INPUTS else min(len(ranges), _MAX_BUCKETS))

    def key(name: str, *position: int) -> tuple[Any, ...]:
        return f"{name}-{token}", 0, *position

    graph: dict[Any, Any] = {key("question"): (call(Question, *question),)}
    for at, summed in enumerate(sum_large_draws(question, ranges)):
        chunk = key("decompose", at)
        graph[chunk] = call(_decompose, ranges[at], summed, len(buckets)), key("question")
        graph[key("survey", at)] = call(operator.attrgetter("survey")), chunk
        for bucket in buckets:
            graph[key("tally", at, bucket)] = call(_tally, bucket), chunk
        graph[key("values", at)] = call(_values), chunk, key("listing")
    graph[key("pooled")] = call(Survey.pooled), [key("survey", at) for at in chunks]
    for bucket in buckets:
        tallies = [key("tally", at, bucket) for at in chunks]
        graph[key("rank", bucket)] = call(_rank, request.top), tallies, key("pooled")
    best = [key("rank", bucket) for bucket in buckets]
    graph[key("listing")] = call(_listing, plan.asked_sets(), request.top), best, key("pooled")
    return graph, [key("pooled"), key("listing"), *(key("values", at) for at in chunks)]


def _decompose(
    draws: DrawRange, summed: dict[int, Interactions], n_buckets: int, question: Question
) -> _Chunk:
    spectrum, values = decompose(question, draws, summed)
    tallies = partition_tally(tally_interactions(spectrum, question.draws_in_all), n_buckets)
    return _Chunk(spectrum, values, tallies, Survey.of(spectrum, question))


def _tally(bucket: int, chunk: _Chunk) -> Tally:
    return chunk.tallies[bucket]


def _rank(top: int, tallies: list[Tally], survey: Survey) -> Tally:
    return largest_of(top, tallies, survey.ranked_order)


def _listing(
    asked: np.ndarray, top: int, best: list[Tally], survey: Survey
) -> tuple[np.ndarray, int]:
    return listed_sets(asked, largest_of(top, best).members, survey.highest_order)


def _values(chunk: _Chunk, listing: tuple[np.ndarray, int]) -> dict[str, Any]:
    return chunk.values | set_indices(chunk.spectrum, *listing)._asdict()
