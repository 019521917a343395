"""The pass over draws that gives all main effects, and every interaction that is within reach."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bartsobol_engine.compiler import inline, kernel
from bartsobol_engine.spectrum.boxes import Boxes, make_boxes, read_trees
from bartsobol_engine.spectrum.costs import MAX_TERMS, pair_seconds, sparse_seconds
from bartsobol_engine.spectrum.deep import DeepDraw
from bartsobol_engine.spectrum.interactions import (
    Terms,
    count_pairs,
    count_terms,
    expand_boxes,
    forget_terms,
    make_terms,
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
from bartsobol_engine.spectrum.measure import Measure
from bartsobol_engine.spectrum.set_table import SetTable, make_set_table, with_room
from bartsobol_engine.spectrum.sides import Sides, make_sides
from bartsobol_engine.trees import LEAF, Draws

# Why the kernel stops: the draws have ended, the last one is deep, or the next needs more room.
_FINISHED, _DEEP, _MORE_TERMS, _WIDER_BOXES = range(4)
_CURSOR = np.dtype([(name, "i8") for name in ("row", "draw", "node", "leaf", "count")])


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
    terms: Terms
    patience: float
    only_route: bool


class _Entries(NamedTuple):
    start: np.ndarray
    set_number: np.ndarray
    part: np.ndarray


class SparsePass:
    """Collects the entries of consecutive draws, growing its arrays when a draw needs more."""

    def __init__(
        self, n_draws: int, n_inputs: int, patience: float, only_route: bool = False
    ) -> None:
        counts = np.zeros((2, n_draws, n_inputs), np.int32)
        self.facts = DrawFacts(np.empty(n_draws), np.empty(n_draws), counts[0], counts[1])
        self.table = make_set_table(n_inputs)
        self._units = np.empty(n_draws)
        self._entries = _Entries(
            np.zeros(n_draws + 1, np.int64), np.empty(0, np.int32), np.empty(0)
        )
        self._choice = patience, only_route
        self._row, self._max_terms, self._width = 0, 2048, min(n_inputs, 12)

    def decompose(self, run: Draws, measure: Measure) -> Iterator[tuple[int, DeepDraw]]:
        """Add a run's entries. Yield each draw whose interactions are left to the other route."""
        max_splits = int(run.node_count.max(initial=0)) // 2
        cursor = np.array([(self._row, 0, 0, 0, 0)], _CURSOR)
        while cursor["draw"][0] < run.n_draws:
            work = self._prepare(measure, max_splits)
            stop = _decompose(
                run, measure, work, self.table, self._entries, self.facts, self._units, cursor
            )
            self._row, count = int(cursor["row"][0]), int(cursor["count"][0])
            if stop == _DEEP:
                yield self._row - 1, DeepDraw(work.boxes, work.sides, measure, count)
            elif stop == _MORE_TERMS:
                self._max_terms = max(self._max_terms, min(2 * count, MAX_TERMS))
            elif stop == _WIDER_BOXES:
                self._width *= 2

    def listed_variance(self, row: int) -> float:
        start, _, part = self._entries
        return float(part[start[row] : start[row + 1]].sum())

    def add_variance(self, row: int, part: float, scale: float) -> None:
        unit = float(scale * self._units[row])
        self.facts.variance[row] += float(part) * unit * unit

    def entries(self) -> _Entries:
        start, number, part = self._entries
        return _Entries(start, number[: start[-1]], part[: start[-1]])

    def _prepare(self, measure: Measure, max_splits: int) -> _Workspace:
        self.table = with_room(self.table, self._max_terms)
        expected = (len(self._units) - self._row) * min(max_splits // 2, 256)
        self._entries = _with_room(self._entries, self._row, self._max_terms + max_splits, expected)
        return _Workspace(
            make_sides(measure, max_splits),
            make_boxes(max_splits, self._width),
            make_main_effects(measure, max_splits),
            make_terms(self._max_terms),
            *self._choice,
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
    units: np.ndarray,
    cursor: np.ndarray,
) -> int:
    """Carry on from the cursor, and return the reason for stopping."""
    at = cursor[0]
    while at.draw < len(draws.node_count):
        node = draws.node[at.node : at.node + draws.node_count[at.draw]]
        leaf = draws.leaf[at.leaf : at.leaf + _count_leaves(node)]
        unit = units[at.row] = _leaf_unit(leaf)
        mean, n_boxes = read_trees(node, leaf, 1 / unit, measure, work.sides, work.boxes, work.main)
        n_terms = at.count = count_terms(work.boxes, n_boxes)
        if n_terms < 0:
            return _WIDER_BOXES
        is_deep = n_terms > MAX_TERMS or not _is_affordable(work, measure, n_boxes, n_terms, 0)
        room = 0 if is_deep else n_terms
        if (
            room > len(work.terms.term)
            or table.size[0] + room > len(table.entry)
            or entries.start[at.row] + room + len(node) // 2 >= len(entries.part)
        ):
            at.count = room
            return _MORE_TERMS
        end = _write_main_effects(work.main, measure, entries, facts, at.row)
        if not is_deep:
            end, is_deep = _write_interactions(work, table, measure, n_boxes, n_terms, entries, end)
        entries.start[at.row + 1] = end
        variance = 0.0
        for part in entries.part[entries.start[at.row] : end]:
            variance += part
        facts.mean[at.row] = draws.offset + draws.scale * unit * mean
        facts.variance[at.row] = variance * (draws.scale * unit) * (draws.scale * unit)
        at.row, at.draw, at.count = at.row + 1, at.draw + 1, n_boxes
        at.node, at.leaf = at.node + len(node), at.leaf + len(leaf)
        if is_deep:
            return _DEEP
    return _FINISHED


@inline
def _is_affordable(
    work: _Workspace, measure: Measure, n_boxes: int, n_terms: int, n_pairs_of_terms: int
) -> bool:
    """Say whether to list every set. A negative patience rules that out, for comparing routes."""
    seconds = sparse_seconds(work.boxes, work.sides, measure, n_boxes, n_terms, n_pairs_of_terms)
    if n_boxes == 0 or seconds <= work.patience:
        return True
    return work.patience >= 0 and seconds <= pair_seconds(
        work.boxes, work.sides, measure, n_boxes, 2
    )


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
    work: _Workspace,
    table: SetTable,
    measure: Measure,
    n_boxes: int,
    n_terms: int,
    entries: _Entries,
    end: int,
) -> tuple[int, bool]:
    """Return the end of the entries, and whether the groups of terms proved too large to sum."""
    n_sets, is_deep = expand_boxes(work.terms, table, work.boxes, work.sides, n_boxes), False
    # A BART draw could afford all its terms in one set, and so need not count.
    if not _is_affordable(work, measure, n_boxes, n_terms, n_terms * n_terms // 2):
        n_pairs = count_pairs(work.terms, table, n_sets)
        is_deep = not _is_affordable(work, measure, n_boxes, n_terms, n_pairs)
    for number in work.terms.sets[:n_sets]:
        if is_deep or work.only_route:
            forget_terms(table, number)
            continue
        part = take_set_variance(work.terms, table, work.boxes, work.sides, measure, number)
        end = _append(entries, end, number, part)
    return end, is_deep


@inline
def _append(entries: _Entries, end: int, set_number: int, part: float) -> int:
    entries.set_number[end], entries.part[end] = set_number, part
    return end + (part > 0.0)
