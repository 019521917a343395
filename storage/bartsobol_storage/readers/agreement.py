"""Libraries keep changing, so no reader trusts its own parse of a live model."""

import contextlib
import math
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from importlib import metadata
from typing import NamedTuple

import numpy as np

from bartsobol_engine.errors import InputError
from bartsobol_engine.hard.predict import predict
from bartsobol_engine.terms.trees import AMONG, Draws
from bartsobol_storage.access.addresses import reason

_MOST_ROWS, _MOST_CUTS = 500, 300
_FEW_VALUES = 12
# Each column that is probed adds rows of every column, so a very wide model has only some probed.
_MOST_COLUMN_PAIRS = 1_000_000
# Halfway between two cuts there may be a training value, with a rounding of its own.
_OFF_CENTRE = 0.4321
_QUIET = threading.RLock()


class Oracle(NamedTuple):
    """A library's own predictions (draw, point), at points in the columns that the draws have."""

    package: str
    predict: Callable[[np.ndarray], np.ndarray]
    precision: float = 1e-9  # as a share of the predictions' size
    slack: float = 0.0  # how far from a cut a probe stays, if the cut is not known to the last bit
    # Turns points into rows that the model's own table could hold, as in single precision.
    nearest_rows: Callable[[np.ndarray], np.ndarray] | None = None


def require_agreement(
    oracle: Oracle, draws: Draws, level_counts: np.ndarray, rows: np.ndarray | None
) -> None:
    """Compare predictions at training rows, at zeros, at every level and on either side of cuts."""
    points = _probes(draws, level_counts, rows, oracle.slack)
    if oracle.nearest_rows:
        points = oracle.nearest_rows(points)
    ours = predict(draws, points)
    version = _version(oracle.package)
    remedy = f"This model of {oracle.package} {version} cannot be read. Try a newer bartsobol."
    try:
        with quietly():
            theirs = np.asarray(oracle.predict(points), float).reshape(ours.shape)
    except Exception as error:
        raise InputError(
            f"it cannot be checked against itself ({reason(error)}). {remedy}"
        ) from None
    miss = np.abs(ours - theirs)
    if not miss.max() <= oracle.precision * max(np.abs(ours).max(), abs(draws.offset)):
        raise InputError(
            f"its trees, as read, miss its own predictions by up to {miss.max():.3g}. {remedy}"
        )


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Hide a library's warnings. Threads take turns, or one could leave them hidden for good."""
    with _QUIET, warnings.catch_warnings(action="ignore"):
        yield


def _version(package: str) -> str:
    return getattr(sys.modules[package], "__version__", "") or metadata.version(package)


def _probes(
    draws: Draws, level_counts: np.ndarray, rows: np.ndarray | None, slack: float
) -> np.ndarray:
    """Return training rows, and rows in which one column has a value where a reading may err."""
    rng = np.random.default_rng(0)
    rules = draws.rules
    is_cut = (rules.side != AMONG) & (np.abs(rules.cut) < 1e30)
    if rows is None:
        cuts = [rules.cut[is_cut & (rules.variable == at)] for at in range(len(level_counts))]
        rows = _made_up_rows(cuts, level_counts, rng)
    rows = _without_gaps(rows[rng.permutation(len(rows))], rng)
    chosen = rules.take(rng.permutation(np.flatnonzero(is_cut))[:_MOST_CUTS])
    columns = rng.permutation(np.unique(rules.variable))[: _MOST_COLUMN_PAIRS // len(level_counts)]
    repeats = math.ceil(_MOST_ROWS / 4 / max(len(columns), 1))
    probes = [rows[:_MOST_ROWS]]
    for at in columns:
        own = chosen.cut[chosen.variable == at]
        seen, holder = np.unique(rows[:, at], return_index=True)
        # A row is known to reach the nodes that were fitted to it, which a changed one may not.
        probes.append(rows[holder if level_counts[at] else holder[_telling(seen, own)]])
        values = np.resize(np.arange(level_counts[at]), max(level_counts[at], repeats))
        if not level_counts[at]:
            values = np.append(np.zeros(repeats), _beside(own, slack))
        changed = rows[rng.integers(len(rows), size=len(values))]
        changed[:, at] = values
        probes.append(changed)
    return np.vstack(probes)


def _telling(seen: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """Choose among a column's sorted values: the outermost, zero, and those next to some cuts."""
    if len(seen) <= _FEW_VALUES:
        return np.arange(len(seen))
    above = np.searchsorted(seen, np.append(cuts, 0), side="right")
    return np.unique(np.concatenate([above - 1, above, [0, len(seen)]]).clip(0, len(seen) - 1))


def _beside(cuts: np.ndarray, slack: float) -> np.ndarray:
    """Return the numbers on either side of each cut, and the nearest whole numbers."""
    below = cuts - slack * np.abs(cuts)
    above = cuts + slack * np.abs(cuts)
    sides = [below, np.nextafter(above, np.inf), np.nextafter(below, -np.inf)]
    whole = np.unique([np.floor(cuts), np.floor(cuts) + 1])
    return np.concatenate([*sides, whole])


def _without_gaps(rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Fill each gap, in place, with a value from its column."""
    for column in rows.T:
        is_gap = np.isnan(column)
        if is_gap.any():
            column[is_gap] = rng.choice(column[~is_gap], is_gap.sum()) if not is_gap.all() else 0
    return rows


def _made_up_rows(
    cuts: list[np.ndarray], level_counts: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Return rows that spread over every level, and keep clear of the cuts."""
    columns = []
    for own, count in zip(cuts, level_counts, strict=True):
        values = np.arange(count) if count else np.ones(1)
        if len(own):
            reach = np.abs(own).max()
            ends = np.unique([*own, own.min() - reach - 1, own.max() + reach + 1])
            gaps = np.diff(ends)
            values = (ends[:-1] + _OFF_CENTRE * gaps)[gaps > 1e-5 * reach]
        columns.append(rng.choice(values, _MOST_ROWS))
    return np.column_stack(columns).astype(float)
