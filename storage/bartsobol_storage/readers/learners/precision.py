"""Allow for steps that ran in single precision, which a fitted model seldom records.

XGBoost and histogram boosting may cut on a training value itself. Scaled in the other precision,
that value can land across its cut, and an input with few values then loses its whole effect.
A cut's tie is the span of source values that land exactly on it.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bartsobol_engine.terms.recoding import float32_at_most
from bartsobol_storage.readers.learners.replay import Replay, holds_any
from bartsobol_storage.readers.learners.transformers import Hop, Strand
from bartsobol_storage.readers.learners.user_table import UserTable

# So many cuts of a column may be odd by chance, such as those that part off the missing values.
_ODD_CUTS = 2
# What some scalers learn keeps the type of their input. The standard scaler's does not.
_TYPED_STATISTICS = ("data_min_", "max_abs_", "center_", "lambdas_")


class TiedCuts(NamedTuple):
    """The distinct cuts of a transformed column, each of which may be on a training value."""

    strand: Strand
    cuts: np.ndarray
    ties_go_left: bool

    @property
    def ties(self) -> np.ndarray:
        """The spans (cut, 2), in transformed units. XGBoost's are one single wide."""
        if self.ties_go_left:
            return np.column_stack([np.nextafter(self.cuts, -np.inf), self.cuts])
        above = np.nextafter(self.cuts, np.inf).astype(np.float32)
        return np.column_stack([self.cuts, float32_at_most(above.astype(float))])

    @property
    def across(self) -> np.ndarray:
        """Short spans on the other side of each cut."""
        step = 1e-6 * np.abs(np.nan_to_num(self.cuts)) + 1e-9
        other = self.cuts + (step if self.ties_go_left else -step)
        return np.sort(np.column_stack([self.cuts, other]))


class Doubt(NamedTuple):
    """Ties (cut, 2) in source units if a column was in single precision, and which could be so."""

    ties: np.ndarray
    is_possible: np.ndarray


def as_recorded(table: UserTable, strands: Sequence[Strand]) -> UserTable:
    """Give sources the precision that their steps show, where they do."""
    shown = {
        (strand.source, statistic.dtype.type)
        for strand in strands
        for hop in strand.hops[:1]
        for name in _TYPED_STATISTICS
        if not strand.is_zero and (statistic := getattr(hop.stage.step, name, None)) is not None
    }
    for strand in strands:
        if (dtype := _shown_by_extremes(strand)) is not None:
            shown.add((strand.source, dtype))
    table = table.in_single([source for source, dtype in shown if dtype is np.float32])
    return dataclasses.replace(table, settled={source for source, _ in shown})


def as_trained(table: UserTable, columns: Sequence[TiedCuts]) -> UserTable:
    """Put the table in single precision if more training values then land on the cuts.

    A table that was saved as text has lost its types.
    """
    single = table.in_single(table.names)
    if single.dtypes == table.dtypes or not columns:
        return table
    gains = dict.fromkeys(table.names, 0)
    for sign, version in ((-1, table), (1, single)):
        for column, ties in zip(columns, _ties_at_source(version, columns), strict=True):
            gains[column.strand.source] += sign * _n_reproduced(version, column.strand, ties)
    if max(gains.values()) <= 0:
        return table
    return table.in_single([source for source, gain in gains.items() if gain >= 0])


def doubts(table: UserTable, columns: Sequence[TiedCuts]) -> list[Doubt | None]:
    """Without training values, say for each column how single precision could have cut it.

    None is for a column whose precision is not in doubt.
    """
    single = table.in_single(table.names)
    if single.dtypes == table.dtypes or not columns:
        return [None] * len(columns)
    ties = _ties_at_source(single, columns)
    # Columns that enter a step together have one precision, so each speaks for the others.
    double = {
        column.strand.hops[0].stage
        for column, own in zip(columns, ties, strict=True)
        if _shows_double(column, own)
    }
    strands = [each.strand for each in columns]
    across = Replay(table).spans_at_source(strands, [each.across for each in columns])
    # Where a step jumps, as between bins, the value at the edge is no training value.
    return [
        None if strand.hops[0].stage in double else Doubt(own, _is_open(own) & _is_open(beside))
        for strand, own, beside in zip(strands, ties, across, strict=True)
    ]


def sparing_ties(cuts: np.ndarray, doubt: Doubt, ties_go_first: bool) -> np.ndarray:
    """Move cuts in source units so that a tie is on its proper side in either precision."""
    low, high = doubt.ties.T
    moved = np.maximum(cuts, high) if ties_go_first else np.minimum(cuts, low)
    return np.where(doubt.is_possible, moved, cuts)


def _n_reproduced(table: UserTable, strand: Strand, ties: np.ndarray) -> int:
    """Count the training values that the model keeps, and that this table gives exactly."""
    for at, hop in enumerate(strand.hops):
        if hasattr(hop.stage.step, "bin_edges_"):
            # A tie is then a whole bin, and says nothing.
            (binned,) = Replay(table).values([strand._replace(hops=strand.hops[:at])], table.seen)
            return int(np.isin(_extremes(hop), binned).sum())
    return int(holds_any(ties, table.seen[strand.source]).sum())


def _shown_by_extremes(strand: Strand) -> type | None:
    """Return the precision that a step of ranks or bins shows, if it does.

    Such a step jumps, so a rounding error before it moves a value far.
    """
    if strand.is_zero:
        return None
    for hop in strand.hops:
        ends = np.setdiff1d(_extremes(hop), [x for x in strand.fills if isinstance(x, float)])
        with np.errstate(over="ignore"):
            are_singles = (ends == ends.astype(np.float32)).all()
            are_round = ((ends == ends.astype(np.float16)) | (ends == np.rint(ends))).all()
        if are_singles and not are_round:
            return np.float32
        # After another step, doubles may have been made from singles.
        if not are_singles and hop is strand.hops[0]:
            return np.float64
    return None


def _extremes(hop: Hop) -> np.ndarray:
    """Return the least and the greatest training value, where a step keeps them."""
    step = hop.stage.step
    if hasattr(step, "quantiles_"):
        return np.asarray(step.quantiles_[[0, -1], hop.input])
    if hasattr(step, "bin_edges_"):
        return np.asarray(step.bin_edges_[hop.input][[0, -1]])
    return np.empty(0)


def _ties_at_source(table: UserTable, columns: Sequence[TiedCuts]) -> list[np.ndarray]:
    strands = [each.strand for each in columns]
    return Replay(table).spans_at_source(strands, [each.ties for each in columns])


def _is_open(spans: np.ndarray) -> np.ndarray:
    return np.asarray(spans[:, 0] < spans[:, 1])


def _shows_double(column: TiedCuts, single_ties: np.ndarray) -> bool:
    if column.ties_go_left:
        # A single, or the mean of two, leaves the last bits of a double empty.
        is_odd = column.cuts.view(np.int64) & 0xFF != 0
    else:
        is_odd = ~_is_open(single_ties)
    return int(is_odd.sum()) > _ODD_CUTS and not column.strand.is_filled_late
