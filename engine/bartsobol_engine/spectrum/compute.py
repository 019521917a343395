"""Run the kernel over draws, growing its workspace when a draw needs more."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bartsobol_engine.compiler import inline, kernel
from bartsobol_engine.errors import InputError
from bartsobol_engine.laws import JointLaw
from bartsobol_engine.spectrum.boxes import MAX_BOX_INPUTS, Boxes, make_boxes, read_trees
from bartsobol_engine.spectrum.interactions import (
    Interactions,
    count_terms,
    expand_boxes,
    make_interactions,
    take_set_variance,
)
from bartsobol_engine.spectrum.main_effects import (
    MainEffects,
    make_main_effects,
    sort_rules,
    take_level_variance,
    take_split_count,
    take_step_variance,
)
from bartsobol_engine.spectrum.measure import Measure, make_measure
from bartsobol_engine.spectrum.set_table import SetTable, list_members, make_set_table, with_room
from bartsobol_engine.spectrum.sides import Sides, make_sides
from bartsobol_engine.trees import LEAF, Draws

MAX_TERMS = 1 << MAX_BOX_INPUTS


class Spectrum(NamedTuple):
    """The non-zero parts V_P of each draw's variance, each draw in a unit of its own."""

    start: np.ndarray  # draw d has entries start[d]:start[d + 1], single inputs first
    set_number: np.ndarray  # for each entry: a row of `members`
    part: np.ndarray  # for each entry: V_P
    members: np.ndarray  # (set, member): inputs in order, padded with -1; row i is input i alone


class DrawFacts(NamedTuple):
    """What else the same pass finds, in the response's units."""

    mean: np.ndarray
    variance: np.ndarray
    split_count: np.ndarray  # (draw, input)
    rule_count: np.ndarray  # (draw, input)


class _Workspace(NamedTuple):
    sides: Sides
    boxes: Boxes
    main: MainEffects
    terms: Interactions


class _Entries(NamedTuple):
    start: np.ndarray
    set_number: np.ndarray
    part: np.ndarray


def compute_spectrum(runs: Sequence[Draws], law: JointLaw) -> tuple[Spectrum, DrawFacts]:
    """Decompose the variance of every draw. The draws must have passed `check_draws`."""
    n_draws = sum(run.n_draws for run in runs)
    counts = np.zeros((2, n_draws, law.n_inputs), np.int32)
    facts = DrawFacts(np.empty(n_draws), np.empty(n_draws), counts[0], counts[1])
    entries = _Entries(np.zeros(n_draws + 1, np.int64), np.empty(0, np.int32), np.empty(0))
    table, done, max_terms = make_set_table(law.n_inputs), 0, 2048
    for run in runs:
        measure = make_measure(run.rules, law)
        max_splits = int(run.node_count.max(initial=0)) // 2
        position = np.zeros(3, np.int64)
        while position[0] < run.n_draws:
            table = with_room(table, max_terms)
            expected = (n_draws - done - int(position[0])) * min(max_splits // 2, 256)
            entries = _with_room(entries, done + int(position[0]), max_terms + max_splits, expected)
            work = _make_workspace(measure, max_splits, max_terms)
            needed = _decompose(run, measure, work, table, entries, facts, done, position)
            if needed > MAX_TERMS:
                raise InputError(
                    "A draw's trees are too deep: its paths hold more than "
                    f"{MAX_TERMS:,} subsets of inputs. Fit shallower trees."
                )
            max_terms = max(max_terms, min(2 * needed, MAX_TERMS))
        done += run.n_draws
    used = slice(entries.start[-1])
    members = list_members(table)
    return Spectrum(entries.start, entries.set_number[used], entries.part[used], members), facts


def _make_workspace(measure: Measure, max_splits: int, max_terms: int) -> _Workspace:
    return _Workspace(
        make_sides(measure, max_splits),
        make_boxes(max_splits),
        make_main_effects(measure, max_splits),
        make_interactions(max_terms),
    )


def _with_room(entries: _Entries, done: int, room: int, expected: int) -> _Entries:
    used = int(entries.start[done])
    if used + room <= len(entries.part):
        return entries
    capacity = 2 * (used + room) + expected
    larger = _Entries(entries.start, np.empty(capacity, np.int32), np.empty(capacity))
    larger.set_number[:used], larger.part[:used] = entries.set_number[:used], entries.part[:used]
    return larger


@kernel
def _decompose(
    draws: Draws,
    measure: Measure,
    work: _Workspace,
    table: SetTable,
    entries: _Entries,
    facts: DrawFacts,
    first_row: int,
    position: np.ndarray,
) -> int:
    """Carry on from `position` (draw, node, leaf) until the draws end or an array is full.

    Returns the number of terms in the draw that did not fit, if one did not.
    """
    while position[0] < len(draws.node_count):
        row = first_row + position[0]
        node = draws.node[position[1] : position[1] + draws.node_count[position[0]]]
        leaf = draws.leaf[position[2] : position[2] + _count_leaves(node)]
        unit = _leaf_unit(leaf)
        mean, n_boxes = read_trees(node, leaf, 1 / unit, measure, work.sides, work.boxes, work.main)
        n_terms = count_terms(work.boxes, n_boxes)
        if (
            n_terms > len(work.terms.term)
            or table.size[0] + n_terms > len(table.entry)
            or entries.start[row] + n_terms + len(node) // 2 > len(entries.part)
        ):
            return n_terms
        end = _write_main_effects(work.main, measure, entries, facts, row)
        end = _write_interactions(work, table, measure, n_boxes, entries, end)
        entries.start[row + 1] = end
        variance = 0.0
        for part in entries.part[entries.start[row] : end]:
            variance += part
        facts.mean[row] = draws.offset + draws.scale * unit * mean
        facts.variance[row] = variance * (draws.scale * unit) * (draws.scale * unit)
        position[0] += 1
        position[1] += len(node)
        position[2] += len(leaf)
    return 0


@inline
def _count_leaves(node: np.ndarray) -> int:
    count = 0
    for at in range(len(node)):
        count += node[at] == LEAF
    return count


@inline
def _leaf_unit(leaf: np.ndarray) -> float:
    """Return a power of two near the largest leaf, in which squares stay within range."""
    bits, exponent = leaf.view(np.int64), 1
    for at in range(len(bits)):
        exponent = max(exponent, (bits[at] >> 52) & 0x7FF)
    return math.ldexp(1.0, min(exponent, 2045) - 1023)


@inline
def _write_main_effects(
    main: MainEffects, measure: Measure, entries: _Entries, facts: DrawFacts, row: int
) -> int:
    n_rules, first, end = sort_rules(main), 0, entries.start[row]
    while first < n_rules:
        rule, stop = measure.rule[main.order[first]], first + 1
        while stop < n_rules and measure.rule[main.order[stop]].variable == rule.variable:
            stop += 1
        rules = main.order[first:stop]
        facts.rule_count[row, rule.variable] = len(rules)
        facts.split_count[row, rule.variable] = take_split_count(main, rules)
        if rule.is_categorical:
            part = take_level_variance(main, measure, rule.variable)
        else:
            part = take_step_variance(main, measure, rules)
        end = _append(entries, end, rule.variable, part)
        first = stop
    return end


@inline
def _write_interactions(
    work: _Workspace, table: SetTable, measure: Measure, n_boxes: int, entries: _Entries, end: int
) -> int:
    n_sets = expand_boxes(work.terms, table, work.boxes, work.sides, n_boxes)
    for number in work.terms.sets[:n_sets]:
        part = take_set_variance(work.terms, table, work.boxes, work.sides, measure, number)
        end = _append(entries, end, number, part)
    return end


@inline
def _append(entries: _Entries, end: int, set_number: int, part: float) -> int:
    entries.set_number[end], entries.part[end] = set_number, part
    return end + (part > 0.0)
