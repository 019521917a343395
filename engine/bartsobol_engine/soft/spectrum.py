"""The Sobol' decomposition of soft draws. Once sides are integrated, it is that of hard ones.

A draw may have several functions. A set P then has a matrix C_P, the covariances of their terms on
P, from which the part of any mix of them follows. For one function that matrix is V_P.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from bartsobol_engine.compiling.compiler import inline, kernel
from bartsobol_engine.compiling.references import by_reference
from bartsobol_engine.laws import Categorical, JointLaw
from bartsobol_engine.soft.boxes import read_boxes
from bartsobol_engine.soft.gates import Gates, end_of_factor, read_side_by_side, side_at
from bartsobol_engine.soft.sides import Integrals, integrate_sides, prepare_integrals
from bartsobol_engine.soft.trees import SoftDraws, concatenate
from bartsobol_engine.terms import interactions
from bartsobol_engine.terms.boxes import Boxes, make_boxes
from bartsobol_engine.terms.entries import Entries, has_room
from bartsobol_engine.terms.measure import partitions
from bartsobol_engine.terms.precision import unless_noise
from bartsobol_engine.terms.set_table import (
    NO_TERM,
    SetTable,
    list_members,
    make_set_table,
    with_room,
)
from bartsobol_engine.terms.spectrum import Decomposition, DrawFacts, Spectrum, make_spectrum
from bartsobol_engine.terms.trees import Rules

_EXPECTED_ENTRIES = 64  # of a draw


class _SpectrumWork(NamedTuple):
    """Room for the decomposition of one draw."""

    integrals: Integrals
    boxes: Boxes
    terms: interactions.Terms
    heights: np.ndarray  # by side: its weight in its factor's main effect


def compute_spectrum(
    batches: Iterable[SoftDraws], n_draws: int, law: JointLaw, *_: Any
) -> Decomposition:
    """Decompose the variance of `n_draws` draws of one function.

    Soft trees are shallow, so every set is listed, and the arguments for deep draws are ignored.
    """
    spectrum, facts = cross_spectrum(([batch] for batch in batches), n_draws, 1, law)
    spectrum = spectrum._replace(part=spectrum.part.reshape(-1))
    return Decomposition(spectrum, DrawFacts._make(fact[:, 0] for fact in facts), {})


def find_deep_draws(batch: SoftDraws, law: JointLaw, draws_in_all: int) -> dict[int, Any]:
    """Return no draws: the cap on splits keeps every soft draw small enough for one task."""
    return {}


def cross_spectrum(
    batches: Iterable[Sequence[SoftDraws]], n_draws: int, n_functions: int, law: JointLaw
) -> tuple[Spectrum, DrawFacts]:
    """Decompose `n_draws` draws of several functions. A batch has the same draws of each.

    The spectrum's `part` is (entry, function, function), in the units of the leaves. The facts are
    by (draw, function), with each function's offset and scale applied.
    """
    facts = DrawFacts.zeros((n_draws, n_functions), law.n_factors)
    table = make_set_table(law.n_factors)
    entries = Entries.for_draws(n_draws, (n_functions, n_functions))
    row = 0
    for functions in batches:
        batch_size = functions[0].n_draws
        batch_facts = DrawFacts._make(fact[row : row + batch_size] for fact in facts)
        joined = functions[0] if n_functions == 1 else concatenate(functions)
        gates, constants = read_side_by_side(joined, n_functions, law)
        work = _prepare_work(gates, law)
        room = len(work.terms.term)
        n_done = 0
        while n_done < batch_size:
            table = with_room(table, room)
            entries = entries.with_room(row + n_done, room, _EXPECTED_ENTRIES * (n_draws - row))
            batch_entries = entries._replace(start=entries.start[row:])
            n_done = _decompose(gates, work, table, batch_entries, batch_facts, n_done)

        offsets = np.array([function.offset for function in functions])
        scales = np.array([function.scale for function in functions])
        batch_facts.mean[:] = offsets + scales * (constants + batch_facts.mean)
        batch_facts.variance[:] = batch_facts.variance * scales * scales
        _count_splits(gates, joined.rules, law, batch_facts)
        row += batch_size
    return make_spectrum(entries, list_members(table), {}), facts


def _prepare_work(gates: Gates, law: JointLaw) -> _SpectrumWork:
    # A box at depth d has up to d + 1 sides, and a term for each subset of them.
    terms_before = np.append(0, np.cumsum(2 << gates.gate["depth"].astype(np.int64)))
    max_terms = int(np.diff(terms_before[gates.start]).max(initial=0)) + 1
    return _SpectrumWork(
        integrals=prepare_integrals(gates, law),
        boxes=make_boxes(gates.max_splits, gates.max_sides),
        terms=interactions.make_terms(max_terms),
        heights=np.zeros(2 * gates.max_splits),
    )


def _count_splits(gates: Gates, rules: Rules, law: JointLaw, facts: DrawFacts) -> None:
    """Fill in the counts of splits and of distinct rules, by (draw, function, factor)."""
    n_functions = facts.mean.shape[1]
    row = gates.draw_of_gate() * n_functions + gates.gate["function"]
    cell = row * law.n_factors + gates.gate["factor"]
    # NumPy adds many times faster if the increment has the type of the counts.
    np.add.at(facts.split_count.reshape(-1), cell, np.int32(1))

    level_counts = [len(x.weights) if isinstance(x, Categorical) else 0 for x in law.by_input]
    partition = partitions(rules, np.array(level_counts))[gates.gate["rule"]]
    _, first_uses = np.unique(row * len(rules.cut) + partition, return_index=True)
    np.add.at(facts.rule_count.reshape(-1), cell[first_uses], np.int32(1))


@kernel
def _decompose(
    all_gates: Gates,
    all_work: _SpectrumWork,
    table: SetTable,
    entries: Entries,
    facts: DrawFacts,
    first: int,
) -> int:
    """Go on from draw `first` for as long as there is room, and return the next draw.

    The steps are those of docs/method.md. The means leave out each function's constant.
    """
    gates = by_reference(all_gates)
    work = by_reference(all_work)
    sides = work.integrals.sides
    room = len(work.terms.term)
    for draw in range(first, len(facts.mean)):
        if not has_room(table, entries, draw, room, room):
            return draw
        span = slice(gates.start[draw], gates.start[draw + 1])
        gate = gates.gate[span]
        by_factor = work.integrals.by_factor[span]
        variances = facts.variance[draw]

        # Sides and boxes.
        integrate_sides(gates, draw, work.integrals)
        n_boxes = read_boxes(gate, sides, work.boxes, work.heights, facts.mean[draw])

        # C_P of single factors.
        end = entries.start[draw]
        n_done = 0
        while n_done < len(gate):
            on_factor = by_factor[n_done : end_of_factor(gate, by_factor, n_done)]
            _write_main_effect(gate, on_factor, work, entries.part[end])
            end = _keep_entry(entries, end, gate[on_factor[0]].factor, variances)
            n_done += len(on_factor)

        # Terms, and C_P of each larger set.
        n_sets = interactions.expand_boxes(work.terms, table, work.boxes, sides, n_boxes)
        for number in work.terms.sets[:n_sets]:
            newest = interactions.take_terms(table, number)
            _write_interaction(work, newest, entries.part[end])
            end = _keep_entry(entries, end, number, variances)
        entries.start[draw + 1] = end
    return len(facts.mean)


@inline
def _clear(part: np.ndarray) -> None:
    for one in range(len(part)):
        for other in range(len(part)):
            part[one, other] = 0.0


@inline
def _keep_entry(entries: Entries, end: int, set_number: int, variances: np.ndarray) -> int:
    """Add the next entry to the functions' variances, unless it is zero. Return the new end."""
    entries.set_number[end] = set_number
    is_kept = False
    for function in range(len(variances)):
        part = entries.part[end, function, function]
        if part > 0.0:
            variances[function] += part
            is_kept = True
    return end + is_kept


@inline
def _write_main_effect(
    gate: np.ndarray, on_factor: np.ndarray, work: _SpectrumWork, part: np.ndarray
) -> None:
    """Write C_P of one factor, from its gates. Those of one function follow one another."""
    covariance = work.integrals.covariances.table
    heights = work.heights
    n_places = 2 * len(on_factor)
    _clear(part)
    first = 0
    while first < n_places:
        function = gate[on_factor[first >> 1]].function
        stop = first + 2
        while stop < n_places and gate[on_factor[stop >> 1]].function == function:
            stop += 2

        variance = 0.0
        gross = 0.0
        for place in range(first, stop):
            side = side_at(on_factor, place)
            if heights[side] == 0.0:
                continue
            gross += heights[side] ** 2 * covariance[side, place]
            for other in range(first, stop):
                weight = heights[side] * heights[side_at(on_factor, other)]
                variance += weight * covariance[side, other]
        part[function, function] = unless_noise(variance, gross)

        for other in range(first):
            other_side = side_at(on_factor, other)
            if heights[other_side] == 0.0:
                continue
            shared = 0.0
            for place in range(first, stop):
                shared += heights[side_at(on_factor, place)] * covariance[other_side, place]
            _add_shared(
                part, function, gate[other_side >> 1].function, heights[other_side] * shared
            )
        first = stop


@inline
def _write_interaction(work: _SpectrumWork, newest: int, part: np.ndarray) -> None:
    """Write C_P of a larger set, from its terms. Those of one function follow one another."""
    terms = work.terms
    boxes = work.boxes
    sides = work.integrals.sides
    covariances = work.integrals.covariances
    _clear(part)
    first = newest
    while first != NO_TERM:
        function = boxes.box[terms.term[first].box].function
        stop = terms.term[first].previous
        while stop != NO_TERM and boxes.box[terms.term[stop].box].function == function:
            stop = terms.term[stop].previous

        # Only variances need guarding against cancellation: a covariance loses half the digits.
        part[function, function] = interactions.variance_of_terms(
            terms, boxes, sides, covariances, first, stop
        )

        other = newest
        while other != first:
            shared = 0.0
            one = first
            while one != stop:
                product = interactions.term_covariance(terms, boxes, sides, covariances, one, other)
                shared += terms.term[one].weight * product
                one = terms.term[one].previous
            other_term = terms.term[other]
            _add_shared(
                part, function, boxes.box[other_term.box].function, other_term.weight * shared
            )
            other = other_term.previous
        first = stop


@inline
def _add_shared(part: np.ndarray, one: int, other: int, covariance: float) -> None:
    """Add to the covariance of two functions, unless either has proved to have no variance."""
    if part[one, one] > 0.0 and part[other, other] > 0.0:
        part[one, other] += covariance
        part[other, one] += covariance
