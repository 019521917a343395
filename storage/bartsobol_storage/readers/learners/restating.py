"""Rewrite trees on transformed columns as trees on the columns that those come from."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from bartsobol_storage.inputs.header import level_label
from bartsobol_storage.readers.learners import precision
from bartsobol_storage.readers.learners.ensemble import UNSEEN, Levels, PointerTree
from bartsobol_storage.readers.learners.replay import Replay, holds_any
from bartsobol_storage.readers.learners.transformers import Feed, Strand, refused
from bartsobol_storage.readers.learners.user_table import UserTable
from bartsobol_storage.readers.learners.zeros import ZERO, Span, with_missing_spans

_BOOLEAN_BOUNDS = (ZERO[0, 0], 1.0)


class TreeColumn(NamedTuple):
    """A column as some trees take it."""

    strand: Strand
    levels: Levels | None = None  # if they split it by level
    ties_go_left: bool | None = None  # if they may cut on a training value
    feed: Feed | None = None  # if to them the zeros of a sparse table are missing


class Restated(NamedTuple):
    """Trees on the inputs, and the table on which the model should predict what they do."""

    trees: list[PointerTree]
    table: UserTable


def restate(
    trees: Sequence[PointerTree], columns: Sequence[TreeColumn], table: UserTable
) -> Restated:
    """Take trees whose nodes number `columns`, and return trees whose nodes number the inputs."""
    return _Restating(trees, columns, table).result()


class _Restating:
    """Holds the nodes of all trees end to end, and rewrites them in place."""

    def __init__(
        self, trees: Sequence[PointerTree], columns: Sequence[TreeColumn], table: UserTable
    ) -> None:
        self.trees = trees
        self.columns = columns
        self.left, self.right, column, self.value = (
            np.concatenate([tree[at] for tree in trees]) for at in range(4)
        )
        self.column = np.where(self.left < 0, -1, column)
        self.missing_left = np.concatenate([_missing_left(tree) for tree in trees])
        self.nodes = _nodes_by_column(self.column)
        self.cuts = {
            at: np.unique(self.value[nodes])
            for at, nodes in self.nodes.items()
            if _is_numeric(columns[at].strand, table)
        }
        tied = {
            at: precision.TiedCuts(columns[at].strand, cuts, goes_left)
            for at, cuts in self.cuts.items()
            if (goes_left := columns[at].ties_go_left) is not None and columns[at].strand.hops
        }
        self.doubts: dict[int, precision.Doubt] = {}
        table = precision.as_recorded(table, [each.strand for each in columns])
        if table.seen:
            table = precision.as_trained(table, list(tied.values()))
        else:
            found = zip(tied, precision.doubts(table, list(tied.values())), strict=True)
            self.doubts = {at: doubt for at, doubt in found if doubt}
        self.table = table
        self.unsure: list[tuple[int, Span]] = []
        self.replay = Replay(table)
        feeds = {each.feed for each in columns if each.feed}
        sparse = {feed for feed in feeds if self.replay.gives_sparse(feed)}
        self.stored = {
            at: self.replay.until_stored(columns[at].strand)
            for at in self.nodes
            if columns[at].feed in sparse
        }

    def result(self) -> Restated:
        spans = self._missing_spans()
        self._move_cuts()
        tests = self._level_tests()
        number = {source: at for at, source in enumerate(self.table.names)}
        inputs = np.array([*(number[each.strand.source] for each in self.columns), 0])
        ends = np.cumsum([len(tree.left) for tree in self.trees])[:-1]
        arrays = (self.left, self.right, inputs[self.column], self.value, self.missing_left)
        parts = zip(*(np.split(each, ends) for each in arrays), strict=True)
        trees = [
            PointerTree(left, right, column, value, own_tests, tree.n_rows, missing_left)
            for tree, (left, right, column, value, missing_left), own_tests in zip(
                self.trees, parts, tests, strict=True
            )
        ]
        if spans:
            missing = [
                {node: spans[at] for node, at in enumerate(own.tolist()) if at in spans}
                for own in np.split(self.column, ends)
            ]
            bounds = {at: _BOOLEAN_BOUNDS for x, at in number.items() if self.table.is_boolean(x)}
            trees = with_missing_spans(trees, missing, bounds)
        numeric = [each.strand for each in self.columns if _is_numeric(each.strand, self.table)]
        domains = self.replay.domains(numeric)
        return Restated(trees, dataclasses.replace(self.table, domains=domains, unsure=self.unsure))

    def _move_cuts(self) -> None:
        """Put each cut on a number in its source's units."""
        strands = [self.columns[at].strand for at in self.cuts]
        found, swaps = self.replay.cuts_at_source(strands, list(self.cuts.values()))
        moved = dict(zip(self.cuts, found, strict=True))
        is_swapped = dict(zip(self.cuts, swaps, strict=True))
        for at, doubt in self.doubts.items():
            ties_go_first = self.columns[at].ties_go_left != is_swapped[at]
            spared = precision.sparing_ties(moved[at], doubt, ties_go_first)
            between = np.sort(np.column_stack([moved[at], spared])[spared != moved[at]])
            self.unsure += [(self.columns[at].strand.source, span) for span in between]
            moved[at] = spared
        if self.table.seen:
            moved |= self._true_to_the_data(moved, is_swapped)
        for at, cuts in moved.items():
            nodes = self.nodes[at]
            self.value[nodes] = cuts[np.searchsorted(self.cuts[at], self.value[nodes])]
            if is_swapped[at]:
                self.left[nodes], self.right[nodes] = self.right[nodes], self.left[nodes]
                self.missing_left[nodes] ^= True

    def _true_to_the_data(
        self, moved: Mapping[int, np.ndarray], is_swapped: Mapping[int, bool]
    ) -> dict[int, np.ndarray]:
        """Put the training values beside each cut on the side to which the steps send them.

        Rounding can break a step's order in the last bits, which misleads a bisection.
        """
        strands = {at: self.columns[at].strand for at in moved if self.columns[at].strand.hops}
        beside: dict[int, np.ndarray] = {}
        for at, strand in strands.items():
            values = self.table.seen_beside(strand.source, moved[at])
            beside[strand.source] = np.union1d(beside.get(strand.source, values), values)
        corrected = {}
        transformed = self.replay.values(list(strands.values()), beside)
        for (at, strand), after in zip(strands.items(), transformed, strict=True):
            values = beside[strand.source]
            self._require_defined(strand, values, after)
            n_left = np.searchsorted(np.sort(after), self.cuts[at], side="right")
            n_first = len(values) - n_left if is_swapped[at] else n_left
            least = np.append(-np.inf, values)[n_first]
            greatest = np.append(np.nextafter(values, -np.inf), np.inf)[n_first]
            corrected[at] = np.clip(moved[at], least, greatest)
        return corrected

    def _require_defined(self, strand: Strand, values: np.ndarray, after: np.ndarray) -> None:
        if np.isnan(after).any():
            stages = [hop.stage for hop in strand.hops]
            stage = next((x for x in stages if self.replay.running(x).is_limited), stages[0])
            name = self.table.names[strand.source]
            raise refused(
                stage.step,
                f"makes a missing value of {values[np.isnan(after)][0]:g} in {name!r}",
                "Fit the model with a function that takes every value.",
            )

    def _missing_spans(self) -> dict[int, list[Span]]:
        """Return the source values that a sparse table leaves out of each column of numbers."""
        strands = {at: strand for at, strand in self.stored.items() if at in self.cuts}
        spans = {
            at: [span]
            for at, span in _zero_spans(self.replay, strands).items()
            if not self._is_an_odd_mean(at, span)
        }
        doubted = {at: strands[at] for at in spans if at in self.doubts}
        single = Replay(self.table.in_single(self.table.names))
        for at, span in _zero_spans(single, doubted).items():
            spans[at].append(span)
            self.unsure.append((strands[at].source, span))
        return spans

    def _is_an_odd_mean(self, at: int, span: Span) -> bool:
        """Say if a column is zero only at a mean that no row has, which is not worth branches."""
        strand = self.stored[at]
        steps = [hop.stage.step for hop in strand.hops]
        is_centred = any(getattr(x, "with_mean", getattr(x, "standardize", False)) for x in steps)
        low, high = span
        if not (is_centred and np.isfinite(span).all() and high - low <= 1e-6 * abs(high)):
            return False
        values = self.table.seen.get(strand.source)
        if values is None:
            # The signs of a row at the mean are a round number, or a side learnt for the missing.
            is_round = abs(float(f"{high:.5g}") - high) <= 2e-7 * abs(high)
            return not (is_round or self.missing_left[self.nodes[at]].any())
        return not holds_any(np.array([span]), np.union1d(values, round(high))).any()

    def _level_tests(self) -> list[dict[int, Any]]:
        """Return each tree's tests of levels. A constant column gets cuts that all go one way."""
        chosen = [at for at in self.nodes if at not in self.cuts]
        at_source = {source: self.table.level_values(source) for source in self.table.names}
        found = self.replay.values([self.columns[at].strand for at in chosen], at_source)
        values = {
            at: _as_the_trees_see(own, self.columns[at].levels)
            for at, own in zip(chosen, found, strict=True)
        }
        sparse = [at for at in chosen if at in self.stored]
        stored = self.replay.values([self.stored[at] for at in sparse], at_source)
        is_missing = {at: own == 0 for at, own in zip(sparse, stored, strict=True)}
        tests: list[dict[int, Any]] = []
        root = 0
        for tree in self.trees:
            tests.append({})
            for node in np.flatnonzero((tree.left >= 0) & np.isin(tree.column, chosen)).tolist():
                at = int(tree.column[node])
                goes_left = _goes_left(tree, node, values[at], is_missing.get(at))
                if self.columns[at].strand.source in self.table.labels:
                    tests[-1][node] = goes_left.__getitem__
                else:
                    self.value[root + node] = np.inf if goes_left[0] else -np.inf
            root += len(tree.left)
        return tests


def _is_numeric(strand: Strand, table: UserTable) -> bool:
    return not (strand.is_zero or strand.source in table.labels)


def _zero_spans(replay: Replay, strands: Mapping[int, Strand]) -> dict[int, Span]:
    found = replay.spans_at_source(list(strands.values()), [ZERO] * len(strands))
    return {at: tuple(span[0].tolist()) for at, span in zip(strands, found, strict=True)}


def _missing_left(tree: PointerTree) -> np.ndarray:
    given = tree.missing_left
    return np.zeros(len(tree.left), bool) if given is None else given.astype(bool)


def _nodes_by_column(column: np.ndarray) -> dict[int, np.ndarray]:
    order = np.argsort(column, kind="stable")
    used, starts = np.unique(column[order], return_index=True)
    groups = zip(used.tolist(), np.split(order, starts[1:]), strict=True)
    return {at: nodes for at, nodes in groups if at >= 0}


def _goes_left(
    tree: PointerTree, node: int, values: np.ndarray, is_missing: np.ndarray | None
) -> np.ndarray:
    by_level = tree.codes_left.get(node)
    goes_left = by_level(values) if by_level else values <= tree.value[node]
    if is_missing is None or tree.missing_left is None:
        return goes_left
    return np.where(is_missing, bool(tree.missing_left[node]), goes_left)


def _as_the_trees_see(values: np.ndarray, levels: Levels | None) -> np.ndarray:
    if levels is None:
        return values.astype(float)
    code = dict(zip(map(_spelling, levels.labels), levels.codes.tolist(), strict=True))
    return np.array([code.get(_spelling(each), UNSEEN) for each in values.tolist()])


def _spelling(label: object) -> str:
    """Beside numbers, a Boolean column turns into numbers."""
    return level_label(int(label) if isinstance(label, bool | np.bool_) else label)
