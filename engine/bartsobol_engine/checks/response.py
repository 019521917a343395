"""Values that are not real: fill values, rounding noise, and the places where runs failed."""

import functools
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bartsobol_engine.checks.columns import ColumnValues
from bartsobol_engine.checks.correlations import standardise
from bartsobol_engine.checks.derived import follows_from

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
    """List extreme values that stand apart from the rest, and that are repeated or well known."""
    found: list[float] = []
    # Among measurements that are all different, a marker that repeats stands out wherever it lies.
    if len(distinct) > _FEWEST_OTHERS and np.median(counts) == 1:
        often = distinct[counts > max(2, 3 * np.quantile(counts, 0.9))].tolist()
        found += [each for each in often if each < -98 and _MARKER.fullmatch(f"{each:.7g}")]
    for sign in (1, -1):
        values, repeats = (sign * distinct / 2)[::sign], counts[::sign]
        n_fills = max(
            (n for n in (1, 2, 3) if _are_fills(values, repeats, n, sign, any_number)), default=0
        )
        found += distinct[::sign][:n_fills].tolist()
    return list(dict.fromkeys(found))


def _are_fills(values: np.ndarray, counts: np.ndarray, n: int, sign: int, any_number: bool) -> bool:
    """Judge the `n` lowest of some increasing values, which are halved so as not to overflow."""
    rest = values[n:]
    if len(rest) < 2:
        return False
    gap, is_varied = rest[0] - values[n - 1], len(rest) >= _FEWEST_OTHERS
    # Another fill value may lie at the far end.
    span = np.ptp(rest[:-1] if is_varied else rest)
    is_far = gap / 2 > span
    is_apart = is_varied and gap / 3 > rest[5] - rest[0]
    for value, count in zip(2 * sign * values[:n], counts[:n], strict=True):
        is_known = bool(_MARKER.fullmatch(f"{value:.7g}")) and (is_far or abs(value) < 1e6)
        # Among a few chosen levels, 99 or 1e10 may be one more.
        is_known = is_known and (is_varied or value < 0 or gap / 100 > span)
        if is_known or (value == -1 and is_varied and sign > 0 and rest[0] >= 0):
            is_fill = is_far or (is_apart and count > 2)
        else:
            is_repeated = count > 2 and np.median(counts[n:]) < count / 2
            is_fill = any_number and n == 1 and is_far and is_varied and is_repeated
        if not is_fill:
            return False
    return True


def gulf(distinct: np.ndarray, counts: np.ndarray) -> tuple[float, float] | None:
    """Return the ends of a gap that dwarfs the spread of the values on both sides of it."""
    gaps = np.diff(distinct / 2)
    at = int(gaps.argmax()) if len(gaps) else 0
    is_gulf = len(distinct) > 3 and gaps[at] / 100 > max(gaps[:at].sum(), gaps[at + 1 :].sum())
    # One stray value is for the check of extreme runs, which names its row.
    is_gulf = is_gulf and min(counts[: at + 1].sum(), counts[at + 1 :].sum()) > 1
    return (float(distinct[at]), float(distinct[at + 1])) if is_gulf else None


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
    if _MARKER.fullmatch(f"{value:.7g}"):
        return []
    is_finite = np.isfinite(y)
    holds = y == value
    shares = holds.sum(axis=0) / np.maximum(is_finite.sum(axis=0), 1)
    is_flag = np.all(~is_finite | (y == 0) | (y == 1), axis=0) & np.any(y == 1, axis=0)
    middle = int((np.abs(shares - 0.5) + is_flag).argmin())
    # An output's blanks must not pass for a change, so there it goes with the middle one.
    holds = np.where(is_finite, holds, holds[:, [middle]])
    is_gradual = len(np.unique(holds[is_finite[:, middle]][:, ~is_flag].sum(axis=0))) > 2

    @functools.cache
    def is_decided(output: int) -> bool:
        rows = np.flatnonzero(is_finite[:, output])
        return follows_from(ColumnValues.of(holds[:, output] * 1.0), columns, rows)

    def is_resting(output: int) -> bool:
        if not is_gradual:
            return value == 0 and 1 / 3 <= shares[output] <= 0.9 and is_decided(output)
        # At either end of the front, too few runs differ to show what decides.
        change = holds[:, output].astype(int) - holds[:, middle]
        is_nested = change.min() >= 0 or change.max() <= 0
        return (is_nested and is_decided(middle)) or is_decided(output)

    return list(filter(is_resting, suspects))


def is_constant_but_for_rounding(distinct: np.ndarray) -> bool:
    return bool(np.ptp(distinct / 2) <= 1e-12 * np.abs(distinct / 2).max())


def may_be_rounding(distinct: np.ndarray) -> bool:
    """Say whether values differ only in the last bits of a float32, or of a cancelled sum."""
    size, span = np.abs(distinct).max(), 2 * float(np.ptp(distinct / 2))
    if len(distinct) < 2 or span > 2e-6 * max(size, 1e-4):
        return False
    is_single = size < 1e38 and np.array_equal(distinct.astype(np.float32), distinct)
    # Whole numbers, such as times, are exact, unless a float32 could hold no others between them.
    if size < 2**53 and not np.any(distinct % 1) and not (is_single and size > 2**24):
        return False
    step = np.diff(distinct).min()
    # A step of a quarter or a half is a choice, in a number that has more bits than a float32.
    is_in_last_bits = (
        span <= 1000 * step and np.frexp(step)[0] == 0.5 and (is_single or step < 1e-3)
    )
    return bool(
        is_in_last_bits or span < 1e-10 * size or (span < 1e-6 * size and len(distinct) < 9)
    )


def failing_region(columns: Sequence[ColumnValues], is_failed: np.ndarray) -> Region | None:
    """Find one or two conditions on the inputs under which runs fail, unless chance explains it."""
    conditions, rows = list[Bounds](), np.arange(len(is_failed))
    while len(conditions) < 2 and 0 < is_failed[rows].sum() < len(rows):
        found = [_best_cut(at, each, rows, is_failed) for at, each in enumerate(columns)]
        chance, condition = min(found, key=lambda each: each[0])
        if chance * len(columns) > _FALSE_ALARM:
            break
        values = columns[condition.input].values[rows]
        rows = rows[(condition.low < values) & (values < condition.high)]
        conditions.append(condition)
    return Region(conditions, len(rows), int(is_failed[rows].sum())) if conditions else None


def _best_cut(
    number: int, column: ColumnValues, rows: np.ndarray, is_failed: np.ndarray
) -> tuple[float, Bounds]:
    """Return the level or the side of a cut where failures crowd most, and a p-value for that."""
    from scipy.special import xlogy

    rows = rows[np.isfinite(column.values[rows])]
    distinct, codes = np.unique(column.values[rows], return_inverse=True)
    if len(distinct) < 2:
        return 1.0, Bounds(number, -np.inf, np.inf)
    size, failed = np.bincount(codes), np.bincount(codes, is_failed[rows])
    first, stop = np.arange(len(distinct)), np.arange(len(distinct)) + 1
    if not column.is_categorical:
        # The ends of a stretch are runs that failed. Only a few dozen are tried for a middle one.
        hit = np.flatnonzero(failed)
        few = hit[np.linspace(0, len(hit) - 1, min(len(hit), 30)).astype(int)]
        low, high = few[np.array(np.triu_indices(len(few)))]
        first = np.concatenate([[0], hit, 0 * hit, low])
        stop = np.concatenate([[0], np.full(len(hit), len(distinct) - 1), hit, high]) + 1
    n, k = (np.append(0, np.cumsum(each)) for each in (size, failed))
    inside, bad, n_all, k_all = n[stop] - n[first], k[stop] - k[first], n[-1], k[-1]

    def fit(count: np.ndarray, total: np.ndarray) -> np.ndarray:
        return np.asarray(
            xlogy(count, count) + xlogy(total - count, total - count) - xlogy(total, total)
        )

    gain = fit(bad, inside) + fit(k_all - bad, n_all - inside) - fit(k_all, n_all)
    # There are more stretches in the middle than at the ends, so one must stand out more.
    is_middle = (first > 0) & (stop < len(distinct)) & (not column.is_categorical)
    tries = np.where(is_middle, n_all, min(len(distinct), 10))
    surprise = np.where(bad * n_all > k_all * inside, gain - np.log(tries), 0)
    best = int(surprise.argmax())
    padded = np.concatenate([[-np.inf], distinct, [np.inf]])
    ends = (_round_between(*padded[at : at + 2]) for at in (first[best], stop[best]))
    return float(np.exp(-surprise[best])), Bounds(number, *ends)


def _round_between(low: float, high: float) -> float:
    """Return the number with the fewest digits between two others, or the infinite one."""
    middle = low / 2 + high / 2
    rounded = (float(f"{middle:.{digits}g}") for digits in range(1, 17))
    return next((each for each in rounded if low < each < high), middle)
