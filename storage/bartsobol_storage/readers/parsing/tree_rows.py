"""Tables with a row for each node, in pre-order: cut them at the ends of draws, and check them."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bartsobol_engine.errors import InputError
from bartsobol_engine.hard.layouts import nodes_per_draw
from bartsobol_engine.terms.trees import Draws, Rules, make_draws
from bartsobol_engine.terms.validation import TreeError, check_tree_sizes, tree_error
from bartsobol_storage.access.sharing import shared_map
from bartsobol_storage.inputs.header import Batch, level_label
from bartsobol_storage.tables import Table


class Nodes(NamedTuple):
    """What a reader makes of some rows."""

    is_leaf: np.ndarray
    value: np.ndarray
    splits: Rules


class _Piece(NamedTuple):
    table: Table
    chain_start: np.ndarray
    draw_start: np.ndarray
    tree_count: np.ndarray
    draws: Draws | InputError  # a draw that starts again is the better reason for a fault


class TreeRows:
    """Turns the pieces of a table into batches. `keys` names its chain, draw and tree columns."""

    def __init__(self, keys: Sequence[str], read_nodes: Callable[[Table], Nodes]) -> None:
        self._keys, self._read_nodes = keys, read_nodes
        self._chains: dict[str, int] = {}
        self._seen: set[tuple[str, ...]] = set()
        self.tree_counts: list[int] = []

    def batches(self, pieces: Iterable[Table]) -> Iterator[Batch]:
        for piece in shared_map(self._read, whole_draws(pieces, self._keys)):
            self._refuse_repeats(piece.table, piece.draw_start)
            if isinstance(piece.draws, InputError):
                raise piece.draws
            self.tree_counts += piece.tree_count.tolist()
            first = np.searchsorted(piece.draw_start, piece.chain_start)
            ends = [*first[1:], len(piece.draw_start)]
            for row, begin, end in zip(piece.chain_start, first, ends, strict=True):
                label = self._describe(piece.table, row, self._keys[:1])
                chain = self._chains.setdefault(label, len(self._chains))
                yield Batch(piece.draws.between(begin, end), chain)

    def _read(self, table: Table) -> _Piece:
        chain_start, draw_start, tree_start = _starts(table, self._keys)
        tree_size = np.diff(tree_start, append=len(table))
        tree_count = np.diff(np.searchsorted(tree_start, draw_start), append=len(tree_start))
        nodes, about = self._read_nodes(table), (table, chain_start, draw_start, tree_count)
        try:
            _check_nodes(nodes, tree_start, tree_size, tree_count)
        except TreeError as error:
            row = tree_start[tree_count[: error.draw].sum() + error.tree]
            where = f"{self._describe(table, row, self._keys)} (from row {table.frame.index[row]})"
            return _Piece(*about, InputError(f"{where} {error.fault}."))
        node_count, leaf = (
            nodes_per_draw(tree_size, tree_count),
            nodes.value.compress(nodes.is_leaf),
        )
        return _Piece(*about, make_draws(node_count, nodes.is_leaf, nodes.splits, leaf))

    def _refuse_repeats(self, table: Table, draw_start: np.ndarray) -> None:
        keys = [key for key in self._keys[:2] if key in table.names]
        labels = (
            map(level_label, table.frame[key].to_numpy()[draw_start].tolist()) for key in keys
        )
        for row, label in zip(draw_start, zip(*labels, strict=True), strict=True):
            if label in self._seen:
                raise InputError(
                    f"{self._describe(table, row, keys)} starts again at row "
                    f"{table.frame.index[row]}. Keep each draw's rows together, and give each "
                    "chain its own label."
                )
            self._seen.add(label)

    @staticmethod
    def _describe(table: Table, row: int, keys: Sequence[str]) -> str:
        present = [key for key in keys if key in table.names]
        return ", ".join(f"{key} {level_label(table.frame[key].iloc[row])}" for key in present)


def whole_draws(pieces: Iterable[Table], keys: Sequence[str]) -> Iterator[Table]:
    """Cut a table afresh, so that no piece is empty or ends in the middle of a draw."""
    waiting: Table | None = None
    for piece in pieces:
        table = piece if waiting is None else piece.after(waiting)
        if len(table):
            last = _starts(table, keys[:2])[1][-1]
            if last:
                yield table.take(slice(last))
            waiting = table.take(slice(last, None))
    if waiting is not None:
        yield waiting


def _starts(table: Table, keys: Sequence[str]) -> list[np.ndarray]:
    """Return the rows at which a chain, a draw and a tree start."""
    is_start = np.zeros(len(table), bool)
    is_start[:1] = True
    starts = []
    for key in keys:
        if key in table.names:
            codes = table.frame[key].to_numpy()
            if codes.dtype.kind not in "iuf" or np.isnan(codes).any():
                codes = table.cells(key)[0]
                table.refuse(codes < 0, key, "is empty. Fill it in on every row.")
            is_start[1:] |= codes[1:] != codes[:-1]
        starts.append(np.flatnonzero(is_start))
    return starts


def _check_nodes(
    nodes: Nodes, tree_start: np.ndarray, tree_size: np.ndarray, tree_count: np.ndarray
) -> None:
    no_cut = np.zeros(len(nodes.is_leaf), bool)
    if np.isnan(nodes.splits.cut).any():
        no_cut[~nodes.is_leaf] = np.isnan(nodes.splits.cut)
    faults = {
        "has a leaf that is not a finite number": nodes.is_leaf & ~np.isfinite(nodes.value),
        "has a split with no cut or levels": no_cut,
    }
    for fault, is_bad in faults.items():
        if is_bad.any():
            tree = int(np.searchsorted(tree_start, np.argmax(is_bad), side="right")) - 1
            raise tree_error(tree, tree_count, fault)
    check_tree_sizes(nodes.is_leaf, tree_size, tree_count)
