"""Inputs that are blank for some levels of another, as in a search of hyperparameters."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_MOST_LEVELS = 50
_FALSE_ALARM = 0.01
# At its other levels, this share of the runs may lack an input through failure.
_MOST_STRAY = 0.1


class Condition(NamedTuple):
    """The input that decides, and the rows in which that explains a blank."""

    parent: int
    is_unused: np.ndarray


def conditional_inputs(
    columns: Sequence[np.ndarray], is_sound: np.ndarray | None = None
) -> dict[int, Condition]:
    """Return the condition of each input that has one, by the input's number.

    `columns` have NaN for a blank. `is_sound` marks the runs that have a response, which alone are
    judged. Without it, no blank is a failure, so any exact match counts.
    """
    with_blanks = [input for input, values in enumerate(columns) if np.isnan(values).any()]
    if not with_blanks:
        return {}
    codes_of = {}
    for input, values in enumerate(columns):
        codes = _level_codes(values)
        if codes is not None:
            codes_of[input] = codes

    if is_sound is None:
        is_sound = np.ones(len(columns[0]), bool)
        most_stray = 0.0
        log_alarm = math.inf
    else:
        most_stray = _MOST_STRAY
        log_alarm = math.log(_FALSE_ALARM / max(len(codes_of), 1))

    conditions = {}
    for child in with_blanks:
        is_blank = np.isnan(columns[child])
        candidates = [
            (_log_chance(is_blank[is_sound], codes[is_sound], most_stray), parent)
            for parent, codes in codes_of.items()
            if parent != child
        ]
        log_chance, parent = min(candidates, default=(math.inf, -1))
        if log_chance < log_alarm:
            codes = codes_of[parent]
            is_used = np.isin(codes, codes[is_sound & ~is_blank])
            conditions[child] = Condition(parent, is_blank & ~is_used)
    return conditions


def _level_codes(values: np.ndarray) -> np.ndarray | None:
    """Number a few distinct values from 0, and blanks as -1. Return None if they are many."""
    distinct = np.unique(values[~np.isnan(values)])
    if len(distinct) > _MOST_LEVELS:
        return None
    return np.where(np.isnan(values), -1, np.searchsorted(distinct, values))


def _log_chance(is_blank: np.ndarray, codes: np.ndarray, most_stray: float) -> float:
    """Bound the log chance that as many failures as blanks would fill whole levels of a parent.

    It is infinite if the blanks fill no level, or are too common in the others.
    """
    is_blank = is_blank[codes >= 0]
    codes = codes[codes >= 0]
    sizes = np.bincount(codes)
    blanks = np.bincount(codes, is_blank)
    is_full = (blanks == sizes) & (sizes > 0)
    n_others = sizes[~is_full].sum()
    n_stray = blanks[~is_full].sum()
    if not (is_full.any() and n_others and n_stray <= most_stray * n_others):
        return math.inf
    log_ways = _log_ways(len(sizes), is_full.sum()) + _log_ways(n_others, n_stray)
    return log_ways - _log_ways(len(codes), is_blank.sum())


def _log_ways(count: float, chosen: np.integer | float) -> float:
    """Return the log of a binomial coefficient."""
    return math.lgamma(count + 1) - math.lgamma(chosen + 1) - math.lgamma(count - chosen + 1)
