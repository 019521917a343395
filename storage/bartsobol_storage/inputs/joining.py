"""Join several fits as chains of one posterior, in the first one's order of inputs and levels."""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from bartsobol_engine.errors import InputError, notice, quoted
from bartsobol_engine.messages import worded
from bartsobol_engine.models import HARD
from bartsobol_engine.terms.recoding import Coding, recode
from bartsobol_storage.inputs.header import Batch, Header, Input, Marginal, Source
from bartsobol_storage.stores.identity import digest, digest_of


def aligned_batches(source: Source, first: Header, name: str) -> Iterator[Batch]:
    """Yield a source's batches with its inputs and levels numbered as in `first`."""
    if source.header.model != first.model:
        raise InputError(
            f"{name} cannot be joined to the first fit: it has {source.header.model} trees, and "
            f"the first has {first.model} ones. Analyse each by itself."
        )
    difference = _difference(source.header, first)
    if difference:
        raise InputError(
            worded(
                "{name} cannot be joined to the first fit: {difference}. Only fits of the same "
                "inputs are chains of one posterior; {data=} gives node tables the same inputs.",
                name=name,
                difference=difference,
            )
        )
    if numbering(source.header) == numbering(first):
        yield from source.batches()
        return
    codings = _codings(source.header, first)
    for batch in source.batches():
        yield batch._replace(draws=recode(batch.draws, codings, first.level_words))


def training_facts(source: Source) -> dict[str, Any]:
    """Return what has to agree between chains, in a form that a receipt can hold."""
    marginals = {}
    for each, (values, counts) in zip(source.header.inputs, source.marginals or [], strict=False):
        # Fits may number the same levels differently.
        by_level = sorted(zip(each.levels, counts.tolist(), strict=False))
        marginals[each.name] = by_level or digest(values.tobytes() + counts.tobytes())
    return {
        "ranges": {each.name: [each.range, each.two_values] for each in source.header.inputs},
        "whole": {x.name: x.whole_values for x in source.header.inputs if x.whole_values},
        "marginals": digest_of(marginals),
        "sampler": source.header.sampler,
    }


def marking_chains(source: Source, batches: Iterable[Batch], marks: list[str]) -> Iterator[Batch]:
    """Pass batches on, and collect marks that two chains share only if one repeats the other."""
    seen = set()
    marks += filter(None, [source.header.stream])
    for batch in batches:
        if batch.chain not in seen:
            seen.add(batch.chain)
            first = batch.draws.between(0, 1)
            cuts = np.sort(first.rules.cut[first.node[first.node >= 0]])
            if len(np.unique(first.leaf)) > 1:
                marks.append(digest(first.leaf.tobytes() + cuts.tobytes()))
        yield batch


def joined_header(
    first: Header, marginals: list[Marginal] | None, facts: Sequence[dict[str, Any]]
) -> tuple[Header, list[Marginal] | None]:
    """Combine the facts of all parts. Marginals are kept only if every part has the same."""
    inputs = tuple(_joined_input(each, facts) for each in first.inputs)
    differing = [
        each.name
        for each in inputs
        if len({_ends(part["ranges"][each.name][0]) for part in facts}) > 1
    ]
    if differing:
        notice("ranges_differ", differing)
    marks = [mark for part in facts for mark in part.get("chain_marks", ())]
    if len(set(marks)) < len(marks):
        notice("repeated_chains")
    sampler = ", ".join(dict.fromkeys(part["sampler"] for part in facts))
    same_data = len({part["marginals"] for part in facts}) == 1
    quality = ("model", "rows", "explained", "explained_se", "explained_in_training", "is_binary")
    fit = {key: value for key, value in first.fit.items() if key in quality}
    if scored := [part["score"] for part in facts if part.get("score")]:
        fit |= min(scored, key=lambda score: score["explained_in_training"])
    header = dataclasses.replace(
        first,
        inputs=inputs,
        sampler=sampler,
        fit=fit if same_data else {key: fit[key] for key in fit if key == "model"},
    )
    return header, marginals if same_data else None


def _ends(pair: Sequence[float] | None) -> tuple[float, float] | None:
    return None if pair is None else (pair[0], pair[1])


def _joined_input(first: Input, facts: Sequence[dict[str, Any]]) -> Input:
    recorded = [part["ranges"][first.name] for part in facts]
    whole = [part.get("whole", {}).get(first.name, ()) for part in facts]
    first = first._replace(whole_values=tuple(sorted(set().union(*whole))) if all(whole) else ())
    ranges = [ends for ends, _ in recorded if ends]
    hull = (min(low for low, _ in ranges), max(high for _, high in ranges)) if ranges else None
    same_values = len({_ends(two) for _, two in recorded}) == 1
    return first._replace(range=hull, two_values=first.two_values if same_values else None)


def numbering(header: Header) -> str:
    """Return a digest that two headers share if their draws can be joined as they are."""
    inputs = [(each.name, each.levels, each.has_other_levels) for each in header.inputs]
    # Receipts from before there were other kinds of model must keep their digests.
    return digest_of([inputs, header.link, header.response, *{header.model} - {HARD}])


def _difference(header: Header, first: Header) -> str:
    """Say why two fits cannot be joined, or return nothing if they can."""
    unshared = sorted(set(header.names) ^ set(first.names))
    if unshared:
        return f"only one of them has {quoted(unshared)}"
    if len({header.response, first.response} - {""}) > 1:
        return f"its response is {header.response!r} and not {first.response!r}"
    if header.outcomes and first.outcomes and header.outcomes != first.outcomes:
        return f"its outcomes are {quoted(header.outcomes)} and not {quoted(first.outcomes)}"
    if header.link != first.link:
        return f"its link is {header.link} and not {first.link}"
    levels = {each.name: (set(each.levels), each.has_other_levels) for each in first.inputs}
    for each in header.inputs:
        if (set(each.levels), each.has_other_levels) != levels[each.name]:
            return f"the levels of {each.name!r} differ"
    return ""


def _codings(header: Header, first: Header) -> list[Coding]:
    position = {name: at for at, name in enumerate(first.names)}
    codings = []
    for each in header.inputs:
        own = {level: at for at, level in enumerate(each.levels)}
        order = np.array([own[level] for level in first.inputs[position[each.name]].levels])
        codings.append(Coding(position[each.name], order if each.levels else None))
    return codings
