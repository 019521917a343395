"""Values that are not real: fill values, rounding noise, and the places where runs failed.

`distinct` is always a column's distinct values in order, and `counts` how many runs have each.
Values are halved before they are subtracted, so as not to overflow.
"""

import functools
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bartsobol_engine.checks.columns import ColumnValues
from bartsobol_engine.checks.correlations import standardise
from bartsobol_engine.checks.derived import follows_from

# Well-known fill values, such as -999, 32767 and 1e+20.
_MARKER = re.compile(r"-?9{2}9*(\.9+)?|-?(32767|32768|65535)|-?[\d.]+e\+[1-9]\d+")
_FEWEST_OTHERS = 10
_FALSE_ALARM = 0.01


class Bounds(NamedTuple):
    """An input lies strictly between two numbers, either of which may be infinite."""

    input: int
    low: float
    high: float


class Region(NamedTuple):
    """A box, and the runs and failures in it."""

    conditions: list[Bounds]
    n_rows: int
    n_failed: int


def fill_values(distinct: np.ndarray, counts: np.ndarray, any_number: bool) -> list[float]:
    """List extreme values that stand apart from the rest, and that are well known as markers.

    With `any_number`, it is enough that such a value is repeated.
    """
    fills: list[float] = []
    # Among measurements that are all different, a marker that repeats stands out wherever it lies.
    if len(distinct) > _FEWEST_OTHERS and np.median(counts) == 1:
        repeated = distinct[counts > max(2, 3 * np.quantile(counts, 0.9))].tolist()
        fills += [value for value in repeated if value < -98 and _is_marker(value)]
    # The highest values are judged as the lowest of their negatives.
    for sign in (1, -1):
        from_the_end = distinct[::sign]
        halves = sign * from_the_end / 2
        for n_fills in (3, 2, 1):
            if _are_fills(halves, counts[::sign], n_fills, sign, any_number):
                fills += from_the_end[:n_fills].tolist()
                break
    return list(dict.fromkeys(fills))


def _is_marker(value: float) -> bool:
    return bool(_MARKER.fullmatch(f"{value:.7g}"))


def _are_fills(
    halves: np.ndarray, counts: np.ndarray, n_fills: int, sign: int, any_number: bool
) -> bool:
    """Judge the first `n_fills` of some values, given as sign * value / 2 in increasing order."""
    rest = halves[n_fills:]
    if len(rest) < 2:
        return False
    gap = rest[0] - halves[n_fills - 1]
    is_varied = len(rest) >= _FEWEST_OTHERS
    # Another fill value may lie at the far end.
    span = np.ptp(rest[:-1] if is_varied else rest)
    is_far = gap / 2 > span
    is_apart = is_varied and gap / 3 > rest[5] - rest[0]

    def is_fill(value: float, count: int) -> bool:
        # Among a few chosen levels, 99 or 1e10 may be one more.
        may_be_a_level = not (is_varied or value < 0 or gap / 100 > span)
        is_known = _is_marker(value) and (is_far or abs(value) < 1e6) and not may_be_a_level
        is_the_one_negative = value == -1 and is_varied and sign > 0 and rest[0] >= 0
        if is_known or is_the_one_negative:
            return is_far or (is_apart and count > 2)
        is_repeated = count > 2 and np.median(counts[n_fills:]) < count / 2
        return any_number and n_fills == 1 and is_far and is_varied and is_repeated

    return all(map(is_fill, 2 * sign * halves[:n_fills], counts[:n_fills]))


def gulf(distinct: np.ndarray, counts: np.ndarray) -> tuple[float, float] | None:
    """Return the ends of a gap that dwarfs the spread of the values on both sides of it."""
    if len(distinct) <= 3:
        return None
    gaps = np.diff(distinct / 2)
    widest = int(gaps.argmax())
    is_wide = gaps[widest] / 100 > max(gaps[:widest].sum(), gaps[widest + 1 :].sum())
    # One stray value is for the check of extreme runs, which names its row.
    if is_wide and min(counts[: widest + 1].sum(), counts[widest + 1 :].sum()) > 1:
        return float(distinct[widest]), float(distinct[widest + 1])
    return None


def extreme_runs(values: np.ndarray) -> tuple[np.ndarray, float] | None:
    """Return the furthest hundredth of the runs and their share of the variance, if it is most."""
    if len(values) < 30 or values.min() == values.max():
        return None
    squares = standardise(values[:, None])[:, 0].astype(float) ** 2
    extreme = np.argsort(-squares, kind="stable")[: max(len(squares) // 100, 1)]
    share = float(squares[extreme].sum())
    return (extreme, share) if share > 0.5 else None


def resting_outputs(
    value: float, suspects: Sequence[int], y: np.ndarray, columns: Sequence[ColumnValues]
) -> list[int]:
    """List the `suspects` among `y` (row, output) in which a repeated value is no failure's mark.

    A curve rests at a value until a front arrives. The inputs decide which runs that holds for,
    and their number changes by degrees from output to output, whereas a failure marks the same
    runs wherever it shows. Without such outputs to go by, only a 0 that is common can be real.
    """
    if _is_marker(value):
        return []
    is_finite = np.isfinite(y)
    holds = y == value
    shares = holds.sum(axis=0) / np.maximum(is_finite.sum(axis=0), 1)
    is_flag = np.all(~is_finite | (y == 0) | (y == 1), axis=0) & np.any(y == 1, axis=0)
    # The output at which the front has passed most nearly half of the runs.
    middle = int((np.abs(shares - 0.5) + is_flag).argmin())
    # An output's blanks must not pass for a change, so there it goes with the middle one.
    holds = np.where(is_finite, holds, holds[:, [middle]])
    n_holding = holds[is_finite[:, middle]][:, ~is_flag].sum(axis=0)
    is_gradual = len(np.unique(n_holding)) > 2

    @functools.cache
    def is_decided(output: int) -> bool:
        rows = np.flatnonzero(is_finite[:, output])
        return follows_from(ColumnValues.of(holds[:, output].astype(float)), columns, rows)

    def is_resting(output: int) -> bool:
        if not is_gradual:
            return value == 0 and 1 / 3 <= shares[output] <= 0.9 and is_decided(output)
        # At either end of the front, too few runs differ to show what decides.
        change = holds[:, output].astype(int) - holds[:, middle]
        is_nested = change.min() >= 0 or change.max() <= 0
        return (is_nested and is_decided(middle)) or is_decided(output)

    return list(filter(is_resting, suspects))


def is_constant_but_for_rounding(distinct: np.ndarray) -> bool:
    """Say whether values agree to twelve digits."""
    return bool(np.ptp(distinct / 2) <= 1e-12 * np.abs(distinct / 2).max())


def may_be_rounding(distinct: np.ndarray) -> bool:
    """Say whether values differ only in the last bits of a float32, or of a cancelled sum."""
    size = np.abs(distinct).max()
    span = 2 * float(np.ptp(distinct / 2))
    if len(distinct) < 2 or span > 2e-6 * max(size, 1e-4):
        return False
    is_single = size < 1e38 and np.array_equal(distinct.astype(np.float32), distinct)
    # Whole numbers, such as times, are exact, unless a float32 could hold no others between them.
    if size < 2**53 and not np.any(distinct % 1) and not (is_single and size > 2**24):
        return False
    step = np.diff(distinct).min()
    is_in_binary_steps = span <= 1000 * step and np.frexp(step)[0] == 0.5
    # A step of a quarter or a half is a choice, in a number that has more bits than a float32.
    if is_in_binary_steps and (is_single or step < 1e-3):
        return True
    return bool(span < 1e-10 * size or (span < 1e-6 * size and len(distinct) < 9))


def failing_region(columns: Sequence[ColumnValues], is_failed: np.ndarray) -> Region | None:
    """Find one or two conditions on the inputs under which runs fail, unless chance explains it."""
    conditions: list[Bounds] = []
    rows = np.arange(len(is_failed))
    while len(conditions) < 2 and 0 < is_failed[rows].sum() < len(rows):
        candidates = [
            _worst_stretch(input, column, rows, is_failed) for input, column in enumerate(columns)
        ]
        chance, condition = min(candidates, key=lambda candidate: candidate[0])
        if chance * len(columns) > _FALSE_ALARM:
            break
        values = columns[condition.input].values[rows]
        rows = rows[(condition.low < values) & (values < condition.high)]
        conditions.append(condition)
    if not conditions:
        return None
    return Region(conditions, len(rows), int(is_failed[rows].sum()))


def _worst_stretch(
    input: int, column: ColumnValues, rows: np.ndarray, is_failed: np.ndarray
) -> tuple[float, Bounds]:
    """Return a p-value, and the level or the stretch of an input in which failures crowd most."""
    rows = rows[np.isfinite(column.values[rows])]
    distinct, codes = np.unique(column.values[rows], return_inverse=True)
    if len(distinct) < 2:
        return 1.0, Bounds(input, -np.inf, np.inf)
    runs_at = np.bincount(codes)
    failures_at = np.bincount(codes, is_failed[rows])
    first, stop = _stretches_to_try(failures_at, column.is_categorical)

    runs_before = np.append(0, np.cumsum(runs_at))
    failures_before = np.append(0, np.cumsum(failures_at))
    n_runs = runs_before[-1]
    n_failures = failures_before[-1]
    runs_inside = runs_before[stop] - runs_before[first]
    failures_inside = failures_before[stop] - failures_before[first]
    gain = (
        _log_likelihood(failures_inside, runs_inside)
        + _log_likelihood(n_failures - failures_inside, n_runs - runs_inside)
        - _log_likelihood(n_failures, n_runs)
    )

    # There are more stretches in the middle than at the ends, so one must stand out more.
    is_middle = (first > 0) & (stop < len(distinct)) & (not column.is_categorical)
    n_tries = np.where(is_middle, n_runs, min(len(distinct), 10))
    is_crowded = failures_inside * n_runs > n_failures * runs_inside
    surprise = np.where(is_crowded, gain - np.log(n_tries), 0)
    worst = int(surprise.argmax())

    padded = np.concatenate([[-np.inf], distinct, [np.inf]])
    low = _round_between(padded[first[worst]], padded[first[worst] + 1])
    high = _round_between(padded[stop[worst]], padded[stop[worst] + 1])
    return float(np.exp(-surprise[worst])), Bounds(input, low, high)


def _stretches_to_try(
    failures_at: np.ndarray, is_categorical: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Take the failures at each distinct value. Return the starts and stops of slices of those."""
    n_values = len(failures_at)
    if is_categorical:
        return np.arange(n_values), np.arange(n_values) + 1
    # The ends of a stretch are runs that failed. Only a few dozen are tried for a middle one.
    failing = np.flatnonzero(failures_at)
    few = failing[np.linspace(0, len(failing) - 1, min(len(failing), 30)).astype(int)]
    middle_first, middle_last = few[np.array(np.triu_indices(len(few)))]
    # The lowest value alone, all from a failure up, all up to a failure, and those in the middle.
    first = np.concatenate([[0], failing, np.zeros_like(failing), middle_first])
    last = np.concatenate([[0], np.full_like(failing, n_values - 1), failing, middle_last])
    return first, last + 1


def _log_likelihood(n_failures: np.ndarray, n_runs: np.ndarray) -> np.ndarray:
    """Return the greatest log likelihood of some failures, if each run has the same chance."""
    from scipy.special import xlogy

    n_sound = n_runs - n_failures
    return np.asarray(
        xlogy(n_failures, n_failures) + xlogy(n_sound, n_sound) - xlogy(n_runs, n_runs)
    )


def _round_between(low: float, high: float) -> float:
    """Return the number with the fewest digits between two others, or the infinite one."""
    middle = low / 2 + high / 2
    for digits in range(1, 17):
        rounded = float(f"{middle:.{digits}g}")
        if low < rounded < high:
            return rounded
    return middle
