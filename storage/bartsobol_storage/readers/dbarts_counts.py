"""Send the training rows down dbarts' trees, and compare with the counts that it recorded."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from bartsobol_engine.errors import InputError
from bartsobol_engine.messages import worded
from bartsobol_storage.inputs.header import Column
from bartsobol_storage.inputs.training import ask_for_levels, unlike_levels, wrong_data

# A CSV file keeps 15 digits of a cut, so a row this close to one could be on either side.
_PRECISION = 1e-14
_TREES_ALWAYS_CHECKED = 1000


class Counted(NamedTuple):
    """Whole trees in pre-order."""

    column: np.ndarray  # -1 at a leaf
    cut: np.ndarray
    n: np.ndarray


class RowCounts:
    """`owners` has the training column behind each of the sampler's columns."""

    def __init__(self, owners: Sequence[Column], given: Mapping[str, Sequence[str]]) -> None:
        self._owners = owners
        self._candidates = {
            at: set(range(len(owner.levels))) for at, owner in enumerate(owners) if owner.levels
        }
        self._split_on: set[int] = set()
        for at in self._candidates:
            self._apply_order(at, given.get(owners[at].name))

    def identify(self, counted: Callable[[], Iterator[Counted]]) -> dict[int, int]:
        """Return the level at which each dummy column is 1."""
        # Settling one column can open the way to nodes below it, so go round until nothing moves.
        while True:
            before = sum(map(len, self._candidates.values()))
            self._read(counted())
            doubtful = [at for at in sorted(self._split_on) if len(self._candidates[at]) > 1]
            if not doubtful:
                break
            if sum(map(len, self._candidates.values())) == before:
                raise ask_for_levels(self._owners[doubtful[0]], "its counts of rows do not tell")
        for at, candidates in self._candidates.items():
            self._narrow(at, {min(candidates)})
        return {at: min(candidates) for at, candidates in self._candidates.items()}

    def _apply_order(self, at: int, order: Sequence[str] | None) -> None:
        owner = self._owners[at]
        if order is None and owner.levels != ("False", "True"):
            return
        order = [level for level in order or owner.levels if level in owner.levels]
        if len(order) != len(owner.levels):
            raise unlike_levels(owner)
        siblings = [other for other in self._candidates if self._owners[other] is owner]
        # The one column of a factor with two levels marks the second.
        level = order[siblings.index(at) if len(siblings) > 1 else -1]
        self._narrow(at, {owner.levels.index(level)})

    def _read(self, pieces: Iterator[Counted]) -> None:
        seen = 0
        for piece in pieces:
            if piece.column.max() >= len(self._owners):
                raise wrong_data(
                    f"the trees split on column {piece.column.max() + 1}, and the data makes only "
                    f"{len(self._owners)} "
                    + worded("(name any factor of numbers with {categorical=})")
                )
            self._split_on |= self._candidates.keys() & set(np.unique(piece.column).tolist())
            at = 0
            while at < len(piece.column):
                is_settled = all(len(each) == 1 for each in self._candidates.values())
                if is_settled and seen >= _TREES_ALWAYS_CHECKED:
                    return
                at, seen = self._read_tree(piece, at, seen < _TREES_ALWAYS_CHECKED), seen + 1

    def _read_tree(self, piece: Counted, root: int, always: bool) -> int:
        """Check one tree, unless it can teach nothing. Return where the next one starts."""
        end, open_nodes = root, 1
        while open_nodes:
            open_nodes += 1 if piece.column[end] >= 0 else -1
            end += 1
        if not always and all(len(self._candidates.get(c, ())) < 2 for c in piece.column[root:end]):
            return end
        n_rows = len(self._owners[0].values)
        if piece.n[root] != n_rows:
            raise wrong_data(f"it has {n_rows} rows, and the fit had {piece.n[root]:g}")
        waiting: list[np.ndarray | None] = [np.arange(n_rows)]
        for at in range(root, end):
            rows = waiting.pop()
            if piece.column[at] >= 0:
                left = None if rows is None else self._goes_left(piece, at, rows)
                waiting += (
                    [None, None] if rows is None or left is None else [rows[~left], rows[left]]
                )
        return end

    def _goes_left(self, piece: Counted, at: int, rows: np.ndarray) -> np.ndarray | None:
        """Part a node's rows, or return None if that cannot be done for certain."""
        column, cut, n_left = int(piece.column[at]), piece.cut[at], piece.n[at + 1]
        values = self._owners[column].values[rows]
        if column in self._candidates:
            if not 0 <= cut < 1:
                raise self._mismatch(column)
            counts = np.bincount(values, minlength=len(self._owners[column].levels))
            self._narrow(column, set(np.flatnonzero(counts == len(rows) - n_left).tolist()))
            level, *others = self._candidates[column]
            return None if others else values != level
        surely, perhaps = (values <= cut + sign * _PRECISION * abs(cut) for sign in (-1, 1))
        if not surely.sum() <= n_left <= perhaps.sum():
            raise self._mismatch(column)
        return surely if surely.sum() == perhaps.sum() else None

    def _narrow(self, column: int, allowed: set[int]) -> None:
        before = self._candidates[column]
        self._candidates[column] = left = before & allowed
        if not left:
            raise self._mismatch(column)
        if len(left) == 1 < len(before):
            for other in self._candidates:
                if other != column and self._owners[other] is self._owners[column]:
                    self._narrow(other, self._candidates[other] - left)

    def _mismatch(self, column: int) -> InputError:
        name = self._owners[column].name
        return wrong_data(
            f"splits on column {name!r} do not part its rows as the table counts them"
        )
