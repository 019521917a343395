"""The pass over draws that gives all main effects, and every interaction that is within reach."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from bartsobol_engine.compiling.compiler import inline, kernel
from bartsobol_engine.hard.spectrum import main_effects
from bartsobol_engine.hard.spectrum.boxes import PATH, read_trees
from bartsobol_engine.hard.spectrum.costs import MAX_TERMS, pair_seconds, sparse_seconds
from bartsobol_engine.hard.spectrum.deep import DeepDraw
from bartsobol_engine.terms import interactions
from bartsobol_engine.terms.boxes import Boxes, make_boxes
from bartsobol_engine.terms.entries import Entries, append_entry, close_entries, has_room
from bartsobol_engine.terms.interactions import TOO_WIDE
from bartsobol_engine.terms.measure import Measure
from bartsobol_engine.terms.set_table import NO_TERM, SetTable, make_set_table, with_room
from bartsobol_engine.terms.sides import Sides, make_sides
from bartsobol_engine.terms.spectrum import DrawFacts
from bartsobol_engine.terms.trees import LEAF, Draws

# What became of a draw. Kernels cannot allocate, so one that lacks room is started again.
_LISTED, _DEEP, _NEEDS_ROOM = range(3)
# Where the pass stands.
_CURSOR = np.dtype(
    [
        ("row", "i8"),  # the next draw, among those of all batches
        ("draw", "i8"),  # the same within its batch, with its first node and leaf
        ("node", "i8"),
        ("leaf", "i8"),
        ("n_boxes", "i8"),  # of the last draw that was tried
        ("n_terms", "i8"),
    ]
)


class _SparseWork(NamedTuple):
    """Room for one draw, and how its route is chosen."""

    sides: Sides
    boxes: Boxes
    path: np.ndarray  # PATH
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
        self, n_draws: int, n_factors: int, listing_budget: float, only_route: bool = False
    ) -> None:
        self.facts = DrawFacts.zeros((n_draws,), n_factors)
        self.table = make_set_table(n_factors)
        self.entries = Entries.for_draws(n_draws)
        self._units = np.empty(n_draws)
        self._listing_budget = listing_budget
        self._only_route = only_route
        self._row = 0
        self._max_terms = 2048
        self._max_sides = min(n_factors, 12)

    def decompose(self, batch: Draws, measure: Measure) -> Iterator[tuple[int, DeepDraw]]:
        """Add a batch's entries. Yield the row and boxes of each draw that proves to be deep."""
        max_splits = int(batch.node_count.max(initial=0)) // 2
        cursor = np.zeros(1, _CURSOR)
        cursor["row"] = self._row
        while cursor["draw"][0] < batch.n_draws:
            work = self._prepare(measure, max_splits)
            out = _Output(self.table, self.entries, self.facts, self._units)
            outcome = _decompose_until_stopped(batch, measure, work, out, cursor)
            self._row = int(cursor["row"][0])
            if outcome == _DEEP:
                draw = DeepDraw(work.boxes, work.sides, measure, int(cursor["n_boxes"][0]))
                yield self._row - 1, draw.sorted()
            elif outcome == _NEEDS_ROOM:
                self._grow(int(cursor["n_terms"][0]))

    def listed_variance(self, row: int) -> float:
        """Return the sum of a draw's entries, in their unit."""
        start, _, part = self.entries
        return float(part[start[row] : start[row + 1]].sum())

    def add_variance(self, row: int, part: float, scale: float) -> None:
        """Add a part, in the unit of the entries, to the variance of a draw with this `scale`."""
        unit = float(scale * self._units[row])
        self.facts.variance[row] += float(part) * unit * unit

    def _grow(self, n_terms: int) -> None:
        if n_terms == TOO_WIDE:
            self._max_sides *= 2
        else:
            self._max_terms = max(self._max_terms, min(2 * n_terms, MAX_TERMS))

    def _prepare(self, measure: Measure, max_splits: int) -> _SparseWork:
        self.table = with_room(self.table, self._max_terms)
        expected = (len(self._units) - self._row) * min(max_splits // 2, 256)
        self.entries = self.entries.with_room(self._row, self._max_terms + max_splits + 1, expected)
        return _SparseWork(
            sides=make_sides(measure, max_splits),
            boxes=make_boxes(max_splits, self._max_sides),
            path=np.zeros(max_splits + 1, PATH),
            main=main_effects.make_main_effects(measure, max_splits),
            terms=interactions.make_terms(self._max_terms),
            listing_budget=self._listing_budget,
            only_route=self._only_route,
        )


@kernel
def _decompose_until_stopped(
    draws: Draws, measure: Measure, work: _SparseWork, out: _Output, cursors: np.ndarray
) -> int:
    """Go on from the cursor while every set is listed. Return what became of the last draw."""
    cursor = cursors[0]
    outcome = _LISTED
    while outcome == _LISTED and cursor.draw < len(draws.node_count):
        node = draws.node[cursor.node : cursor.node + draws.node_count[cursor.draw]]
        leaf = draws.leaf[cursor.leaf : cursor.leaf + _count_leaves(node)]
        outcome = _decompose(draws, node, leaf, measure, work, out, cursor)
        if outcome != _NEEDS_ROOM:
            cursor.row += 1
            cursor.draw += 1
            cursor.node += len(node)
            cursor.leaf += len(leaf)
    return outcome


@inline
def _decompose(
    draws: Draws,
    node: np.ndarray,
    leaf: np.ndarray,
    measure: Measure,
    work: _SparseWork,
    out: _Output,
    cursor: Any,
) -> int:
    """Take one draw through the steps of docs/method.md, and return what became of it."""
    row = cursor.row

    # Boxes: a constant, plus a jump on a box for each split.
    unit = _leaf_unit(leaf)
    out.units[row] = unit
    mean, n_boxes = read_trees(
        node, leaf, 1 / unit, measure, work.sides, work.boxes, work.path, work.main
    )
    cursor.n_boxes = n_boxes

    # Terms: one for each box and subset of its sides, unless they would cost too much.
    n_terms = interactions.count_terms(work.boxes, n_boxes)
    is_deep = n_terms > MAX_TERMS or not _is_affordable(work, measure, n_boxes, n_terms, 0)
    if is_deep and n_terms != TOO_WIDE:
        n_terms = 0
    cursor.n_terms = n_terms
    if n_terms == TOO_WIDE or n_terms > len(work.terms.term):
        return _NEEDS_ROOM
    if not has_room(out.table, out.entries, row, n_terms, n_terms + len(node) // 2 + 1):
        return _NEEDS_ROOM

    # V_P: by a sweep for single factors, and by a double sum for each larger set.
    end = _write_main_effects(work.main, measure, out.entries, out.facts, row)
    if not is_deep:
        end, is_deep = _write_interactions(work, out, measure, n_boxes, n_terms, end)

    # V: the sum of them all.
    scale = draws.scale * unit
    out.facts.mean[row] = draws.offset + scale * mean
    out.facts.variance[row] = close_entries(out.entries, row, end) * scale * scale
    return _DEEP if is_deep else _LISTED


@inline
def _is_affordable(
    work: _SparseWork, measure: Measure, n_boxes: int, n_terms: int, n_pairs_of_terms: int
) -> bool:
    """Say whether to list every set. A negative budget rules that out, to compare routes."""
    seconds = sparse_seconds(work.boxes, work.sides, measure, n_boxes, n_terms, n_pairs_of_terms)
    if n_boxes == 0 or seconds <= work.listing_budget:
        return True
    if work.listing_budget < 0:
        return False
    return seconds <= pair_seconds(work.boxes, work.sides, measure, n_boxes, 2)


@inline
def _count_leaves(node: np.ndarray) -> int:
    count = 0
    for at in range(len(node)):
        count += node[at] == LEAF
    return count


@inline
def _leaf_unit(leaf: np.ndarray) -> float:
    """Return a power of two near the largest leaf, in which squares stay within range."""
    bits = leaf.view(np.int64)
    exponent = 1
    for at in range(len(bits)):
        exponent = max(exponent, (bits[at] >> 52) & 0x7FF)
    return math.ldexp(1.0, min(exponent, 2045) - 1023)


@inline
def _write_main_effects(
    main: main_effects.MainEffects, measure: Measure, entries: Entries, facts: DrawFacts, row: int
) -> int:
    """Write an entry and the counts for each factor in use. Return the end of the entries."""
    n_rules = main_effects.sort_rules(main)
    end = entries.start[row]
    first = 0
    while first < n_rules:
        rule = measure.rule[main.order[first]]
        stop = first + 1
        while stop < n_rules and measure.rule[main.order[stop]].factor == rule.factor:
            stop += 1
        rules = main.order[first:stop]
        facts.rule_count[row, rule.factor] = len(rules)
        facts.split_count[row, rule.factor] = main_effects.take_split_count(main, rules)
        if rule.is_categorical:
            part = main_effects.take_level_variance(main, measure, rule.factor)
        else:
            part = main_effects.take_step_variance(main, measure, rules)
        end = append_entry(entries, end, rule.factor, part)
        first = stop
    return end


@inline
def _write_interactions(
    work: _SparseWork, out: _Output, measure: Measure, n_boxes: int, n_terms: int, end: int
) -> tuple[int, bool]:
    """Write an entry for each set. Return the end of the entries, and whether the draw is deep.

    It is deep after all if its sets prove to have too many pairs of terms.
    """
    terms = work.terms
    n_sets = interactions.expand_boxes(terms, out.table, work.boxes, work.sides, n_boxes)
    is_deep = False
    # A BART draw could afford all its terms in one set, and so need not count.
    if not _is_affordable(work, measure, n_boxes, n_terms, n_terms * n_terms // 2):
        n_pairs = interactions.count_pairs(terms, out.table, n_sets)
        is_deep = not _is_affordable(work, measure, n_boxes, n_terms, n_pairs)
    for number in terms.sets[:n_sets]:
        newest = interactions.take_terms(out.table, number)
        if is_deep or work.only_route:
            continue
        part = interactions.variance_of_terms(
            terms, work.boxes, work.sides, measure, newest, NO_TERM
        )
        end = append_entry(out.entries, end, number, part)
    return end, is_deep
