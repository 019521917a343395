"""The Sobol' decomposition of soft draws. Once sides are integrated, it is that of hard ones."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from bartsobol_engine.compiling.compiler import inline, kernel
from bartsobol_engine.compiling.references import by_reference
from bartsobol_engine.hard.spectrum.boxes import Boxes, insert_side, make_boxes
from bartsobol_engine.hard.spectrum.main_effects import NOISE
from bartsobol_engine.laws import Categorical, JointLaw
from bartsobol_engine.soft.gates import ROOT, Gates, read_gates
from bartsobol_engine.soft.sides import (
    Integrals,
    end_of_input,
    integrate_sides,
    prepare_integrals,
    side_at,
)
from bartsobol_engine.soft.trees import MAX_DEPTH, SoftDraws
from bartsobol_engine.terms.entries import Entries, append_entry, close_entries
from bartsobol_engine.terms.interactions import (
    Terms,
    expand_boxes,
    make_terms,
    take_set_variance,
)
from bartsobol_engine.terms.measure import partitions
from bartsobol_engine.terms.set_table import (
    SetTable,
    list_members,
    make_set_table,
    with_room,
)
from bartsobol_engine.terms.sides import Sides
from bartsobol_engine.terms.spectrum import Decomposition, DrawFacts, join_spectrum


class Workspace(NamedTuple):
    """Room for the decomposition of one draw."""

    integrals: Integrals
    boxes: Boxes
    terms: Terms
    height: np.ndarray  # by side: its weight in its input's main effect
    box_gate: np.ndarray  # by box: the gate that it comes from


def compute_spectrum(
    runs: Iterable[SoftDraws], n_draws: int, law: JointLaw, *_: Any
) -> Decomposition:
    """Decompose the variance of every draw. Soft trees are shallow, so every set is listed."""
    row = 0
    counts = np.zeros((2, n_draws, law.n_factors), np.int32)
    facts = DrawFacts(np.empty(n_draws), np.empty(n_draws), counts[0], counts[1])
    table, entries = make_set_table(law.n_factors), Entries.for_draws(n_draws)
    for run in runs:
        gates, own, done = (
            read_gates(run, law),
            DrawFacts._make(each[row : row + run.n_draws] for each in facts),
            0,
        )
        work = prepare_workspace(gates, law)
        while done < run.n_draws:
            room = len(work.terms.term)
            table, entries = (
                with_room(table, room),
                entries.with_room(row + done, room, 64 * (n_draws - row)),
            )
            done = _decompose(
                gates, work, table, entries._replace(start=entries.start[row:]), own, done
            )
        own.mean[:], own.variance[:] = (
            run.offset + run.scale * own.mean,
            own.variance * run.scale * run.scale,
        )
        count_splits(run, gates, law, own)
        row += run.n_draws
    return Decomposition(join_spectrum(*entries.trimmed(), list_members(table), {}), facts, {})


def prepare_workspace(gates: Gates, law: JointLaw) -> Workspace:
    most = int(np.diff(gates.start).max(initial=0))
    terms = np.append(0, np.cumsum(2 << gates.gate["depth"].astype(np.int64)))
    most_terms = int(np.diff(terms[gates.start]).max(initial=0)) + 1
    integrals = prepare_integrals(gates, law)
    return Workspace(
        integrals,
        make_boxes(most + 1, MAX_DEPTH),
        make_terms(most_terms),
        np.zeros(2 * most),
        np.zeros(most + 1, np.int64),
    )


def count_splits(run: SoftDraws, gates: Gates, law: JointLaw, facts: DrawFacts) -> None:
    draw = np.repeat(np.arange(run.n_draws), np.diff(gates.start))
    np.add.at(facts.split_count, (draw, gates.gate["variable"]), 1)
    n_levels = [len(x.weights) if isinstance(x, Categorical) else 0 for x in law.by_input]
    rule = partitions(run.rules, np.array(n_levels))[gates.gate["rule"]]
    _, first = np.unique(draw * len(run.rules.cut) + rule, return_index=True)
    np.add.at(facts.rule_count, (draw[first], gates.gate["variable"][first]), 1)


@kernel
def _decompose(
    all_gates: Gates,
    workspace: Workspace,
    table: SetTable,
    entries: Entries,
    facts: DrawFacts,
    first: int,
) -> int:
    """Go on from a draw for as long as there is room, and return the next one."""
    gates, work = by_reference(all_gates), by_reference(workspace)
    sides, room = work.integrals.sides, len(work.terms.term)
    for draw in range(first, len(gates.constant)):
        if table.size[0] + room > len(table.entry) or entries.start[draw] + room > len(
            entries.part
        ):
            return draw
        span = slice(gates.start[draw], gates.start[draw + 1])
        integrate_sides(gates, draw, work.integrals)
        mean, n_boxes = read_boxes(gates.gate[span], work)
        end = _write_main_effects(
            gates.gate[span], work.integrals.by_input[span], work, entries, draw
        )
        for number in work.terms.sets[
            : expand_boxes(work.terms, table, work.boxes, sides, n_boxes)
        ]:
            part = take_set_variance(
                work.terms, table, work.boxes, sides, work.integrals.covariances, number
            )
            end = append_entry(entries, end, number, part)
        facts.mean[draw], facts.variance[draw] = (
            gates.constant[draw] + mean,
            close_entries(entries, draw, end),
        )
    return len(gates.constant)


@inline
def box_sides(gate: np.ndarray, number: int, sides: Sides, members: np.ndarray) -> int:
    """List the deepest side on each input of a split's right child. Return how many."""
    side, size = 2 * number + 1, 0
    while side != ROOT:
        size, side = insert_side(members, size, sides, side), gate[side >> 1].parent
    return size


@inline
def read_boxes(gate: np.ndarray, work: Workspace) -> tuple[float, int]:
    """Add each box's terms on single inputs. Return their mean, and how many are on several."""
    sides, boxes, mean, n_boxes = work.integrals.sides, work.boxes, 0.0, 0
    for side in range(2 * len(gate)):
        work.height[side] = 0.0
    for number in range(len(gate)):
        size, part = box_sides(gate, number, sides, boxes.members[n_boxes]), 0.0
        members = boxes.members[n_boxes, :size]
        for kept in members:
            height = gate[number].jump
            for side in members:
                height *= sides.side[side].mass if side != kept else 1.0
            work.height[kept] += height
            part = height * sides.side[kept].mass
        boxes.box[n_boxes].jump, boxes.box[n_boxes].size = gate[number].jump, len(members)
        work.box_gate[n_boxes] = number
        mean, n_boxes = mean + part, n_boxes + (len(members) > 1)
    return mean, n_boxes


@inline
def _write_main_effects(
    gate: np.ndarray, by_input: np.ndarray, work: Workspace, entries: Entries, draw: int
) -> int:
    first, end, table = 0, entries.start[draw], work.integrals.covariances.table
    while first < len(gate):
        own, variance, gross = by_input[first : end_of_input(gate, by_input, first)], 0.0, 0.0
        for place in range(2 * len(own)):
            side = side_at(own, place)
            gross += work.height[side] ** 2 * table[side, place]
            for other in range(2 * len(own)):
                variance += (
                    work.height[side] * work.height[side_at(own, other)] * table[side, other]
                )
        end = append_entry(
            entries, end, gate[own[0]].variable, variance * (variance > NOISE * gross)
        )
        first += len(own)
    return end


def find_deep_draws(draws: SoftDraws, law: JointLaw, draws_in_all: int) -> dict[int, Any]:
    """The cap on splits keeps every soft draw small enough for one task."""
    return {}
