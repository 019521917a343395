"""How runs lie among one another: repeats of one setting, and stars round a base point."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from bartsobol_engine.checks.columns import (
    ColumnValues,
    as_outputs,
    by_finite_rows,
    is_beyond_chance,
    shapes_of,
)
from bartsobol_engine.checks.correlations import rows_to_compare
from bartsobol_engine.checks.dependence import connected
from bartsobol_engine.checks.derived import follows_from

_FEWEST_SETTINGS = 8
_MOST_KEYS = 4
_MOST_SEEDS = 3
_MOST_LABELS = 50


def group_repeats(columns: Sequence[ColumnValues], y: np.ndarray | None = None) -> np.ndarray:
    """Number each run's setting from 0. Runs that share their inputs, but for a seed, share one.

    If the runs visit most settings that exist, new ones would be repeats too, so each is its own.
    `y` is the response, by row or by (row, output), and may have NaN.
    """
    columns = [each for each in columns if len(each.distinct) > 1] or columns
    n_rows = len(columns[0].values)
    outputs = as_outputs(y, n_rows)
    candidates = itertools.chain([_by_keys(columns)], _by_all_but_labels(columns, outputs))
    usable = (each for each in candidates if each is not None and _is_usable(each))
    repeat_group = min(usable, key=np.max, default=np.arange(n_rows))
    # Number them in the order of the rows, so that nothing depends on how they were found.
    first = np.unique(repeat_group, return_index=True)[1]
    return np.argsort(np.argsort(first))[repeat_group]


def _is_usable(repeat_group: np.ndarray) -> bool:
    sizes = np.bincount(repeat_group)
    return len(sizes) >= _FEWEST_SETTINGS and 2 * sizes.max() <= len(repeat_group)


def _codes(column: ColumnValues) -> np.ndarray:
    return np.searchsorted(column.distinct, column.values)


def _count_matches(counts: np.ndarray) -> float:
    return float(counts @ (counts - 1.0)) / 2


def _by_keys(columns: Sequence[ColumnValues]) -> np.ndarray | None:
    """Join runs that agree on two measured inputs, if that happens far more often than by chance.

    This finds sampled settings, whatever else varies within one: a seed, a scenario, or in
    Saltelli's design a single input.
    """
    n_rows, edges = len(columns[0].values), []
    keys = [
        c for c in columns if not c.is_discrete and _FEWEST_SETTINGS <= len(c.distinct) < n_rows
    ]
    keys = sorted(keys, key=lambda each: -len(each.distinct))[:_MOST_KEYS]
    for finer, other in itertools.combinations(keys, 2):
        both = _codes(finer) * (n_rows + 1) + _codes(other)
        _, first, pair, counts = np.unique(both, True, True, True)
        alone = _count_matches(finer.counts)
        by_chance = alone * _count_matches(other.counts) / (n_rows * (n_rows - 1) / 2)
        if _count_matches(counts) > max(3 * by_chance + 2, alone / 5):
            edges.append(first[pair])
    if not edges:
        return None
    return connected(n_rows, np.tile(np.arange(n_rows), len(edges)), np.concatenate(edges))


def _by_all_but_labels(
    columns: Sequence[ColumnValues], y: np.ndarray
) -> Iterator[np.ndarray | None]:
    """Join equal runs, also overlooking seeds or a replicate's number that no output follows."""
    n_rows = len(columns[0].values)
    seeds = [at for at, each in enumerate(columns) if len(each.distinct) > 0.9 * n_rows]
    if len(seeds) > _MOST_SEEDS:
        return
    whole = sum((_hashes(columns, at) for at in range(len(columns))), np.uint64(0))
    labels = [at for at, each in enumerate(columns) if each.is_discrete and at not in seeds]
    labels = labels if len(labels) <= _MOST_LABELS else []
    choices = [[], *([at] for at in seeds), seeds, *([*seeds, at] for at in labels)]
    for dropped in choices if y.size else [[]]:
        rest = whole - sum((_hashes(columns, at) for at in dropped), np.uint64(0))
        repeat_group = np.unique(rest, return_inverse=True)[1]
        kept = [each for at, each in enumerate(columns) if at not in dropped]
        count = repeat_group.max() + 1
        if count == n_rows or _are_exhausted(kept, count):
            continue
        if not dropped or (
            count < 0.8 * n_rows
            and not any(_matters(columns[at], repeat_group, y) for at in dropped)
        ):
            yield repeat_group


def _hashes(columns: Sequence[ColumnValues], at: int) -> np.ndarray:
    size = len(columns[at].distinct) + 1
    return np.random.default_rng(at).integers(2**64, size=size, dtype=np.uint64)[
        _codes(columns[at])
    ]


def _are_exhausted(columns: Sequence[ColumnValues], n_settings: int) -> bool:
    possible = sum(np.log(len(each.distinct)) for each in columns)
    return all(each.is_discrete for each in columns) and np.log(2 * n_settings) >= possible


def _matters(column: ColumnValues, repeat_group: np.ndarray, y: np.ndarray) -> bool:
    """Say whether a column explains any of the differences within settings, in any output."""
    groups = list(by_finite_rows(y))
    alarm = 1e-3 / max(sum(len(outputs) for _, outputs in groups), 1)
    for is_finite, outputs in groups:
        rows = np.flatnonzero(is_finite)
        rows = rows[np.argsort(repeat_group[rows], kind="stable")[:5000]]
        sizes = np.unique(repeat_group[rows], return_counts=True)[1]
        most = 20 if column.is_categorical else 4
        shapes = shapes_of(column.values[rows], column.is_categorical, most)
        x = _within_settings(shapes, sizes)
        values = y[:, outputs][rows]
        values = (values - values.mean(axis=0)) / np.ptp(y[:, outputs][is_finite], axis=0)
        targets = _within_settings(values, sizes)
        spread = np.sum(targets**2, axis=0)
        if shapes.size and (is_noisy := spread > 1e-20).any():
            explained = np.sum((x @ np.linalg.lstsq(x, targets)[0]) ** 2, axis=0)
            share = np.max(explained[is_noisy] / spread[is_noisy])
            if is_beyond_chance(share, shapes.shape[1], True, len(rows) - len(sizes) + 1, alarm):
                return True
    return False


def _within_settings(table: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Subtract each setting's mean from a table whose rows are in order of setting."""
    means = np.add.reduceat(table, np.cumsum(sizes) - sizes) / sizes[:, None]
    return np.asarray(table - means.repeat(sizes, axis=0))


def one_of_each(repeat_group: np.ndarray) -> np.ndarray:
    """Choose a run of each setting at random, so that repeats are not taken for evidence."""
    order = np.random.default_rng(0).permutation(len(repeat_group))
    return np.sort(order[np.unique(repeat_group[order], return_index=True)[1]])


def varied_one_at_a_time(columns: Sequence[ColumnValues]) -> list[int]:
    """List inputs that leave their usual values only singly, though chance would pair them."""
    from scipy.special import bdtr

    rows = rows_to_compare(len(columns[0].values), 5000)
    varying = [at for at, each in enumerate(columns) if len(each.distinct) > 1]
    is_off = {at: _is_off_base(columns[at], rows) for at in varying}
    based = [at for at in varying if is_off[at].mean() < 0.6]
    # A scenario or a seed may vary freely beside them.
    measured = [at for at in based if _is_graded(columns[at])]
    for chosen in (each for each in (based, measured) if len(each) > 1):
        is_moved = np.array([is_off[at] for at in chosen])
        moved = is_moved.mean(axis=1).clip(max=0.99)
        chance = 1 - np.prod(1 - moved) * (1 + np.sum(moved / (1 - moved)))
        seen = np.count_nonzero(is_moved.sum(axis=0) > 1)
        # Where every input has a base value, that is evidence in itself.
        is_exact = all(len(columns[at].distinct) < 0.7 * len(rows) for at in chosen)
        alarm = 0.2 if chosen == measured else 0.02
        alarm = alarm if is_exact and chosen == varying else 1e-3
        if seen <= chance * len(rows) / 5 and bdtr(seen, len(rows), max(chance, 0)) < alarm:
            others = [columns[at] for at in varying if at not in chosen]
            if not _are_incidental([columns[at] for at in chosen], is_moved, others, rows):
                return chosen
    return []


def _are_incidental(
    chosen: list[ColumnValues], is_moved: np.ndarray, others: list[ColumnValues], rows: np.ndarray
) -> bool:
    """Tell columns that merely exclude each other, as flags of outcomes do, from a design.

    `is_moved` is by (chosen, row). In a design, most runs are there to move one of them.
    """
    if others and is_moved.any(axis=0).mean() < 0.5:
        return True
    measured = [each for each in others if not each.is_discrete]
    return len(measured) >= len(chosen) and all(follows_from(x, measured, rows) for x in chosen)


def _is_off_base(column: ColumnValues, rows: np.ndarray) -> np.ndarray:
    values = column.values[rows]
    if column.is_categorical or column.counts.max() > 0.4 * column.counts.sum():
        return np.asarray(values != column.distinct[column.counts.argmax()])
    # An input that is measured stays at its base only roughly.
    return np.asarray(np.abs(values - np.median(values)) / 2 > np.ptp(column.distinct / 2) / 50)


def _is_graded(column: ColumnValues) -> bool:
    return len(column.distinct) > 2 and not column.is_categorical
