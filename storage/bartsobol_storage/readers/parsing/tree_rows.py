"""Tables with a row for each node, in pre-order: cut them at the ends of draws, and check them."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bartsobol_engine.errors import InputError
from bartsobol_engine.hard.layouts import nodes_per_draw
from bartsobol_engine.hard.trees import Rules, make_draws
from bartsobol_engine.hard.validation import TreeError, check_tree_sizes, tree_error
from bartsobol_storage.inputs.header import Batch, level_label
from bartsobol_storage.tables import Table


class Nodes(NamedTuple):
    """What a reader makes of some rows."""

    is_leaf: np.ndarray
    value: np.ndarray
    splits: Rules


class TreeRows:
    """Turns the pieces of a table into batches. `keys` names its chain, draw and tree columns."""

    def __init__(self, keys: Sequence[str], read_nodes: Callable[[Table], Nodes]) -> None:
        self._keys, self._read_nodes = keys, read_nodes
        self._chains: dict[str, int] = {}
        self._seen: set[tuple[str, ...]] = set()
        self.tree_counts: list[int] = []

    def batches(self, pieces: Iterable[Table]) -> Iterator[Batch]:
        for table in whole_draws(pieces, self._keys):
            yield from self._by_chain(table)

    def _by_chain(self, table: Table) -> Iterator[Batch]:
        chain_start, draw_start, tree_start = _starts(table, self._keys)
        self._refuse_repeats(table, draw_start)
        tree_size = np.diff(tree_start, append=len(table))
        tree_count = np.diff(np.searchsorted(tree_start, draw_start), append=len(tree_start))
        self.tree_counts += tree_count.tolist()
        nodes = self._read_nodes(table)
        try:
            _check_nodes(nodes, tree_start, tree_size, tree_count)
        except TreeError as error:
            row = tree_start[tree_count[: error.draw].sum() + error.tree]
            where = f"{self._describe(table, row, self._keys)} (from row {table.frame.index[row]})"
            raise InputError(f"{where} {error.fault}.") from None
        node_count = nodes_per_draw(tree_size, tree_count)
        draws = make_draws(node_count, nodes.is_leaf, nodes.splits, nodes.value[nodes.is_leaf])
        first = np.searchsorted(draw_start, chain_start)
        for row, begin, end in zip(chain_start, first, [*first[1:], len(draw_start)], strict=True):
            label = self._describe(table, row, self._keys[:1])
            yield Batch(
                draws.between(begin, end), self._chains.setdefault(label, len(self._chains))
            )

    def _refuse_repeats(self, table: Table, draw_start: np.ndarray) -> None:
        keys = [key for key in self._keys[:2] if key in table.names]
        labels = table.frame[keys].iloc[draw_start].itertuples(index=False)
        for row, label in zip(
            draw_start, (tuple(map(level_label, x)) for x in labels), strict=True
        ):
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
    is_start = np.arange(len(table)) == 0
    starts = []
    for key in keys:
        if key in table.names:
            codes = table.cells(key)[0]
            table.refuse(codes < 0, key, "is empty. Fill it in on every row.")
            is_start[1:] |= codes[1:] != codes[:-1]
        starts.append(np.flatnonzero(is_start))
    return starts


def _check_nodes(
    nodes: Nodes, tree_start: np.ndarray, tree_size: np.ndarray, tree_count: np.ndarray
) -> None:
    no_cut = np.zeros(len(nodes.is_leaf), bool)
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
