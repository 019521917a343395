"""How runs lie among one another: repeats of the same inputs, and stars round a base point.

A *repeat group* is the runs that share their inputs, but perhaps for a seed. An array named
`repeat_group` has the number of each run's.
"""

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

_FEWEST_GROUPS = 8
_MOST_KEYS = 4
_MOST_SEEDS = 3
_MOST_LABELS = 50
_MOST_ROWS = 5000
_FALSE_ALARM = 1e-3


def group_repeats(columns: Sequence[ColumnValues], y: np.ndarray | None = None) -> np.ndarray:
    """Return each run's repeat group, numbered from 0.

    If the runs visit most combinations that exist, new ones would be repeats too, so each run is a
    group by itself. `y` is the response, by row or by (row, output), and may have NaN.
    """
    columns = [column for column in columns if len(column.distinct) > 1] or columns
    n_rows = len(columns[0].values)
    groupings = itertools.chain(
        _by_keys(columns), _by_all_but_labels(columns, as_outputs(y, n_rows))
    )
    with_fewest_groups = min(filter(_is_usable, groupings), key=np.max, default=np.arange(n_rows))
    # Number them in the order of the rows, so that nothing depends on how they were found.
    _, first_row = np.unique(with_fewest_groups, return_index=True)
    return np.argsort(np.argsort(first_row))[with_fewest_groups]


def one_of_each(repeat_group: np.ndarray) -> np.ndarray:
    """Return a random row of each repeat group, so that repeats are not taken for evidence."""
    shuffled = np.random.default_rng(0).permutation(len(repeat_group))
    _, first = np.unique(repeat_group[shuffled], return_index=True)
    return np.sort(shuffled[first])


def _is_usable(repeat_group: np.ndarray) -> bool:
    sizes = np.bincount(repeat_group)
    return len(sizes) >= _FEWEST_GROUPS and 2 * sizes.max() <= len(repeat_group)


def _codes(column: ColumnValues) -> np.ndarray:
    """Number each run's value among the distinct ones. A blank comes after them all."""
    return np.searchsorted(column.distinct, column.values)


def _count_matches(counts: np.ndarray) -> float:
    """Return the number of pairs of runs that share a value, given how many runs have each."""
    return float(counts @ (counts - 1.0)) / 2


def _by_keys(columns: Sequence[ColumnValues]) -> Iterator[np.ndarray]:
    """Group runs that agree on two measured inputs, if that happens far more often than by chance.

    This finds sampled points, whatever else varies at one: a seed, a scenario, or in Saltelli's
    design a single input. It yields one grouping, or none.
    """
    n_rows = len(columns[0].values)
    n_pairs = n_rows * (n_rows - 1) / 2
    measured = [column for column in columns if not column.is_discrete]
    keys = [column for column in measured if _FEWEST_GROUPS <= len(column.distinct) < n_rows]
    keys = sorted(keys, key=lambda column: -len(column.distinct))[:_MOST_KEYS]
    partners = []  # for each telling pair of keys: the first run that agrees with each run
    for finer, other in itertools.combinations(keys, 2):
        both = _codes(finer) * (n_rows + 1) + _codes(other)
        _, first_row, combination, counts = np.unique(
            both, return_index=True, return_inverse=True, return_counts=True
        )
        on_finer = _count_matches(finer.counts)
        by_chance = on_finer * _count_matches(other.counts) / n_pairs
        if _count_matches(counts) > max(3 * by_chance + 2, on_finer / 5):
            partners.append(first_row[combination])
    if partners:
        yield connected(n_rows, np.tile(np.arange(n_rows), len(partners)), np.concatenate(partners))


def _by_all_but_labels(columns: Sequence[ColumnValues], y: np.ndarray) -> Iterator[np.ndarray]:
    """Yield groupings of equal runs, some of which overlook seeds or a replicate's number.

    A column is overlooked only if no output in `y` (row, output) follows it.
    """
    n_rows = len(columns[0].values)
    seeds = [input for input, column in enumerate(columns) if len(column.distinct) > 0.9 * n_rows]
    if len(seeds) > _MOST_SEEDS:
        return
    hash_of_all = _row_hashes(columns, range(len(columns)))
    for overlooked in _choices_to_overlook(columns, seeds) if y.size else [[]]:
        hashes = hash_of_all - _row_hashes(columns, overlooked)
        _, repeat_group = np.unique(hashes, return_inverse=True)
        n_groups = repeat_group.max() + 1
        kept = [column for input, column in enumerate(columns) if input not in overlooked]
        if n_groups == n_rows or _are_exhausted(kept, n_groups):
            continue
        if overlooked and n_groups >= 0.8 * n_rows:
            continue
        if not any(_matters(columns[input], repeat_group, y) for input in overlooked):
            yield repeat_group


def _choices_to_overlook(columns: Sequence[ColumnValues], seeds: list[int]) -> list[list[int]]:
    """List sets of inputs: none, each seed, all seeds, and all seeds with each discrete input."""
    choices = [[], *([seed] for seed in seeds), seeds]
    discrete = [input for input, column in enumerate(columns) if column.is_discrete]
    labels = [input for input in discrete if input not in seeds]
    if len(labels) <= _MOST_LABELS:
        choices += [[*seeds, label] for label in labels]
    return choices


def _row_hashes(columns: Sequence[ColumnValues], inputs: Sequence[int]) -> np.ndarray:
    """Hash each run's values of some inputs. It is a sum, so an input can be taken off again."""
    hashes = np.zeros(len(columns[0].values), np.uint64)
    for input in inputs:
        n_codes = len(columns[input].distinct) + 1
        by_code = np.random.default_rng(input).integers(2**64, size=n_codes, dtype=np.uint64)
        hashes += by_code[_codes(columns[input])]
    return hashes


def _are_exhausted(columns: Sequence[ColumnValues], n_groups: int) -> bool:
    """Say whether so many groups are at least half of all combinations of discrete inputs."""
    log_combinations = sum(np.log(len(column.distinct)) for column in columns)
    are_discrete = all(column.is_discrete for column in columns)
    return are_discrete and np.log(2 * n_groups) >= log_combinations


def _matters(column: ColumnValues, repeat_group: np.ndarray, y: np.ndarray) -> bool:
    """Say whether a column explains any of the differences within repeat groups, in any output."""
    by_mask = list(by_finite_rows(y))
    alarm = _FALSE_ALARM / max(sum(len(outputs) for _, outputs in by_mask), 1)
    most_shapes = 20 if column.is_categorical else 4
    for is_finite, outputs in by_mask:
        rows = np.flatnonzero(is_finite)
        rows = rows[np.argsort(repeat_group[rows], kind="stable")[:_MOST_ROWS]]
        _, sizes = np.unique(repeat_group[rows], return_counts=True)
        shapes = shapes_of(column.values[rows], column.is_categorical, most_shapes)
        design = _within_groups(shapes, sizes)
        values = y[:, outputs][rows]
        values = (values - values.mean(axis=0)) / np.ptp(y[:, outputs][is_finite], axis=0)
        targets = _within_groups(values, sizes)
        spread = np.sum(targets**2, axis=0)
        is_noisy = spread > 1e-20
        if not (shapes.size and is_noisy.any()):
            continue
        explained = np.sum((design @ np.linalg.lstsq(design, targets)[0]) ** 2, axis=0)
        share = np.max(explained[is_noisy] / spread[is_noisy])
        n_free_rows = len(rows) - len(sizes) + 1
        if is_beyond_chance(share, shapes.shape[1], True, n_free_rows, alarm):
            return True
    return False


def _within_groups(table: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Subtract each repeat group's mean from a table whose rows are in order of group."""
    means = np.add.reduceat(table, np.cumsum(sizes) - sizes) / sizes[:, None]
    return np.asarray(table - means.repeat(sizes, axis=0))


def varied_one_at_a_time(columns: Sequence[ColumnValues]) -> list[int]:
    """List inputs that leave their usual values only singly, though chance would pair them."""
    rows = rows_to_compare(len(columns[0].values), _MOST_ROWS)
    varying = [input for input, column in enumerate(columns) if len(column.distinct) > 1]
    is_off_base = {input: _is_off_base(columns[input], rows) for input in varying}
    based = [input for input in varying if is_off_base[input].mean() < 0.6]
    # A scenario or a seed may vary freely beside them.
    graded = [input for input in based if _is_graded(columns[input])]
    for inputs in (based, graded):
        if len(inputs) < 2:
            continue
        chosen = [columns[input] for input in inputs]
        # Where every input has an exact base value, that is evidence in itself.
        if inputs == varying and all(len(column.distinct) < 0.7 * len(rows) for column in chosen):
            alarm = 0.2 if inputs == graded else 0.02
        else:
            alarm = _FALSE_ALARM
        is_moved = np.array([is_off_base[input] for input in inputs])
        if _are_seldom_paired(is_moved, alarm):
            others = [columns[input] for input in varying if input not in inputs]
            if not _are_incidental(chosen, is_moved, others, rows):
                return inputs
    return []


def _are_seldom_paired(is_moved: np.ndarray, alarm: float) -> bool:
    """Say whether far fewer runs move two inputs than by chance. `is_moved` is (input, row)."""
    from scipy.special import bdtr

    n_rows = is_moved.shape[1]
    share = is_moved.mean(axis=1).clip(max=0.99)
    # That is, neither none of them nor just one.
    chance = 1 - np.prod(1 - share) * (1 + np.sum(share / (1 - share)))
    n_paired = np.count_nonzero(is_moved.sum(axis=0) > 1)
    return bool(n_paired <= chance * n_rows / 5 and bdtr(n_paired, n_rows, max(chance, 0)) < alarm)


def _are_incidental(
    chosen: list[ColumnValues], is_moved: np.ndarray, others: list[ColumnValues], rows: np.ndarray
) -> bool:
    """Tell columns that merely exclude each other, as flags of outcomes do, from a design.

    `is_moved` is by (chosen, row). In a design, most runs are there to move one of them.
    """
    if others and is_moved.any(axis=0).mean() < 0.5:
        return True
    measured = [column for column in others if not column.is_discrete]
    if len(measured) < len(chosen):
        return False
    return all(follows_from(column, measured, rows) for column in chosen)


def _is_off_base(column: ColumnValues, rows: np.ndarray) -> np.ndarray:
    """Mark the rows at which an input is away from its usual value."""
    values = column.values[rows]
    if column.is_categorical or column.counts.max() > 0.4 * column.counts.sum():
        return np.asarray(values != column.distinct[column.counts.argmax()])
    # An input that is measured stays at its base only roughly.
    return np.asarray(np.abs(values - np.median(values)) / 2 > np.ptp(column.distinct / 2) / 50)


def _is_graded(column: ColumnValues) -> bool:
    return len(column.distinct) > 2 and not column.is_categorical
