"""The pass over draws that gives all main effects, and every interaction that is within reach."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from bartsobol_engine.compiling.compiler import inline, kernel
from bartsobol_engine.hard.spectrum import main_effects
from bartsobol_engine.hard.spectrum.boxes import Boxes, make_boxes, read_trees
from bartsobol_engine.hard.spectrum.costs import MAX_TERMS, pair_seconds, sparse_seconds
from bartsobol_engine.hard.spectrum.deep import DeepDraw
from bartsobol_engine.terms import interactions
from bartsobol_engine.terms.entries import Entries, append_entry, close_entries
from bartsobol_engine.terms.measure import Measure
from bartsobol_engine.terms.set_table import SetTable, make_set_table, with_room
from bartsobol_engine.terms.sides import Sides, make_sides
from bartsobol_engine.terms.spectrum import DrawFacts
from bartsobol_engine.terms.trees import LEAF, Draws

# What became of a draw. Kernels cannot allocate, so one that lacks room is started again.
_LISTED, _DEEP, _NEEDS_ROOM = range(3)
# Where the pass stands: the next draw, and the sizes of the last one that was tried.
_CURSOR = np.dtype([(name, "i8") for name in ("row", "draw", "node", "leaf", "boxes", "terms")])
_TOO_WIDE = -1


class _Workspace(NamedTuple):
    sides: Sides
    boxes: Boxes
    main: main_effects.MainEffects
    terms: interactions.Terms
    listing_budget: float  # in seconds
    only_route: bool  # find which draws are deep, and sum no interaction


class _Output(NamedTuple):
    table: SetTable
    entries: Entries
    facts: DrawFacts
    units: np.ndarray  # of each draw's entries


class SparsePass:
    """Collects the entries of consecutive draws, growing its arrays when a draw needs more."""

    def __init__(
        self, n_draws: int, n_inputs: int, listing_budget: float, only_route: bool = False
    ) -> None:
        counts = np.zeros((2, n_draws, n_inputs), np.int32)
        self.facts = DrawFacts(np.empty(n_draws), np.empty(n_draws), counts[0], counts[1])
        self.table = make_set_table(n_inputs)
        self._units = np.empty(n_draws)
        self._entries = Entries.for_draws(n_draws)
        self._choice = listing_budget, only_route
        self._row, self._max_terms, self._width = 0, 2048, min(n_inputs, 12)

    def decompose(self, run: Draws, measure: Measure) -> Iterator[tuple[int, DeepDraw]]:
        """Add a run's entries. Yield each draw whose interactions are left to the other route."""
        max_splits = int(run.node_count.max(initial=0)) // 2
        cursor = np.array([(self._row, 0, 0, 0, 0, 0)], _CURSOR)
        while cursor["draw"][0] < run.n_draws:
            work = self._prepare(measure, max_splits)
            out = _Output(self.table, self._entries, self.facts, self._units)
            outcome = _decompose_until_stopped(run, measure, work, out, cursor)
            self._row, *_, n_boxes, n_terms = cursor[0].item()
            if outcome == _DEEP:
                yield self._row - 1, DeepDraw(work.boxes, work.sides, measure, n_boxes).sorted()
            elif outcome == _NEEDS_ROOM:
                self._width *= 2 if n_terms == _TOO_WIDE else 1
                self._max_terms = max(self._max_terms, min(2 * n_terms, MAX_TERMS))

    def listed_variance(self, row: int) -> float:
        start, _, part = self._entries
        return float(part[start[row] : start[row + 1]].sum())

    def add_variance(self, row: int, part: float, scale: float) -> None:
        unit = float(scale * self._units[row])
        self.facts.variance[row] += float(part) * unit * unit

    def entries(self) -> Entries:
        return self._entries.trimmed()

    def _prepare(self, measure: Measure, max_splits: int) -> _Workspace:
        self.table = with_room(self.table, self._max_terms)
        expected = (len(self._units) - self._row) * min(max_splits // 2, 256)
        self._entries = self._entries.with_room(self._row, self._max_terms + max_splits, expected)
        return _Workspace(
            make_sides(measure, max_splits),
            make_boxes(max_splits, self._width),
            main_effects.make_main_effects(measure, max_splits),
            interactions.make_terms(self._max_terms),
            *self._choice,
        )


@kernel
def _decompose_until_stopped(
    draws: Draws, measure: Measure, work: _Workspace, out: _Output, cursor: np.ndarray
) -> int:
    """Go on from the cursor while every set is listed. Return what became of the last draw."""
    at, outcome = cursor[0], _LISTED
    while outcome == _LISTED and at.draw < len(draws.node_count):
        node = draws.node[at.node : at.node + draws.node_count[at.draw]]
        leaf = draws.leaf[at.leaf : at.leaf + _count_leaves(node)]
        outcome = _decompose(draws, node, leaf, measure, work, out, at)
        if outcome != _NEEDS_ROOM:
            at.row, at.draw = at.row + 1, at.draw + 1
            at.node, at.leaf = at.node + len(node), at.leaf + len(leaf)
    return outcome


@inline
def _decompose(
    draws: Draws,
    node: np.ndarray,
    leaf: np.ndarray,
    measure: Measure,
    work: _Workspace,
    out: _Output,
    at: Any,
) -> int:
    """Take one draw through the steps of docs/method.md."""
    # Boxes: a constant, plus a jump on a box for each split.
    unit = out.units[at.row] = _leaf_unit(leaf)
    mean, at.boxes = read_trees(node, leaf, 1 / unit, measure, work.sides, work.boxes, work.main)
    # Terms: one for each box and subset of its sides, unless they would cost too much.
    at.terms = interactions.count_terms(work.boxes, at.boxes)
    is_deep = at.terms > MAX_TERMS or not _is_affordable(work, measure, at.boxes, at.terms, 0)
    at.terms = 0 if is_deep and at.terms != _TOO_WIDE else at.terms
    if not _has_room(work, out, at, len(node) // 2):
        return _NEEDS_ROOM
    # V_P: by a sweep for single inputs, and by a double sum for each larger set.
    end = _write_main_effects(work.main, measure, out.entries, out.facts, at.row)
    if not is_deep:
        end, is_deep = _write_interactions(work, out, measure, at.boxes, at.terms, end)
    # V: the sum of them all.
    variance, scale = close_entries(out.entries, at.row, end), draws.scale * unit
    out.facts.mean[at.row] = draws.offset + scale * mean
    out.facts.variance[at.row] = variance * scale * scale
    return _DEEP if is_deep else _LISTED


@inline
def _has_room(work: _Workspace, out: _Output, at: Any, n_splits: int) -> bool:
    return (
        0 <= at.terms <= len(work.terms.term)
        and out.table.size[0] + at.terms <= len(out.table.entry)
        and out.entries.start[at.row] + at.terms + n_splits < len(out.entries.part)
    )


@inline
def _is_affordable(
    work: _Workspace, measure: Measure, n_boxes: int, n_terms: int, n_pairs_of_terms: int
) -> bool:
    """Say whether to list every set. A negative budget rules that out, to compare routes."""
    seconds = sparse_seconds(work.boxes, work.sides, measure, n_boxes, n_terms, n_pairs_of_terms)
    if n_boxes == 0 or seconds <= work.listing_budget:
        return True
    return work.listing_budget >= 0 and seconds <= pair_seconds(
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
    main: main_effects.MainEffects, measure: Measure, entries: Entries, facts: DrawFacts, row: int
) -> int:
    """Write an entry and the counts for each input in use. Return the end of the entries."""
    n_rules, first, end = main_effects.sort_rules(main), 0, entries.start[row]
    while first < n_rules:
        rule, stop = measure.rule[main.order[first]], first + 1
        while stop < n_rules and measure.rule[main.order[stop]].variable == rule.variable:
            stop += 1
        rules = main.order[first:stop]
        facts.rule_count[row, rule.variable] = len(rules)
        facts.split_count[row, rule.variable] = main_effects.take_split_count(main, rules)
        if rule.is_categorical:
            part = main_effects.take_level_variance(main, measure, rule.variable)
        else:
            part = main_effects.take_step_variance(main, measure, rules)
        end = append_entry(entries, end, rule.variable, part)
        first = stop
    return end


@inline
def _write_interactions(
    work: _Workspace, out: _Output, measure: Measure, n_boxes: int, n_terms: int, end: int
) -> tuple[int, bool]:
    """Return the end of the entries, and whether the groups of terms proved too large to sum."""
    table, entries = out.table, out.entries
    n_sets, is_deep = (
        interactions.expand_boxes(work.terms, table, work.boxes, work.sides, n_boxes),
        False,
    )
    # A BART draw could afford all its terms in one set, and so need not count.
    if not _is_affordable(work, measure, n_boxes, n_terms, n_terms * n_terms // 2):
        n_pairs = interactions.count_pairs(work.terms, table, n_sets)
        is_deep = not _is_affordable(work, measure, n_boxes, n_terms, n_pairs)
    for number in work.terms.sets[:n_sets]:
        if is_deep or work.only_route:
            interactions.forget_terms(table, number)
            continue
        part = interactions.take_set_variance(
            work.terms, table, work.boxes, work.sides, measure, number
        )
        end = append_entry(entries, end, number, part)
    return end, is_deep
