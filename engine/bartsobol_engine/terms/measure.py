"""Split rules as the kernels see them: every numeric input is uniform on [0, 1]."""

from typing import NamedTuple

import numpy as np

from bartsobol_engine.laws import JointLaw
from bartsobol_engine.terms.trees import AMONG, BELOW, Rules, pack_levels, row_keys

RULE = np.dtype(
    [
        ("mass", "f8"),  # the probability of going left, for a numeric input
        ("variable", "u4"),
        ("is_categorical", "?"),
    ],
    align=True,
)


class Measure(NamedTuple):
    """The rules of a run of draws, under a joint law."""

    rule: np.ndarray  # RULE
    levels: np.ndarray  # as in Rules
    partition: np.ndarray  # the first rule that parts the levels in the same way, left or right
    level_start: np.ndarray  # input i's weights are level_weight[level_start[i]:level_start[i + 1]]
    level_weight: np.ndarray
    is_even: np.ndarray  # by level: whether 64 of its input, from it on, have the same weight


def make_measure(rules: Rules, law: JointLaw) -> Measure:
    rule = np.zeros(len(rules.cut), RULE)
    rule["is_categorical"] = rules.side == AMONG
    mass = law.mass_left(rules.variable, rules.cut, rules.side == BELOW)
    rule["mass"] = np.where(rule["is_categorical"], 0.0, mass)
    rule["variable"] = rules.variable
    partition = partitions(rules, np.diff(law.level_start))
    return Measure(rule, rules.levels, partition, law.level_start, law.level_weight, _even(law))


def _even(law: JointLaw) -> np.ndarray:
    is_new = np.diff(law.level_weight, prepend=np.nan, append=np.nan) != 0
    is_new[law.level_start] = True
    run = np.cumsum(is_new[:-1])
    return np.asarray(run == np.pad(run, (0, 63))[63:])


def partitions(rules: Rules, level_counts: np.ndarray) -> np.ndarray:
    """Give the rules that part the levels in one way, whichever side is left, one number."""
    partition = np.arange(len(rules.cut), dtype=np.uint32)
    among = np.flatnonzero(rules.side == AMONG)
    if len(among):
        words = rules.levels.shape[1]
        inputs, which = np.unique(rules.variable[among], return_inverse=True)
        every = pack_levels(np.arange(64 * words) < level_counts[inputs, None], words)[which]
        levels = rules.levels[among]
        with_first_level = np.where(levels[:, :1] & np.uint64(1), levels, ~levels) & every
        key = np.column_stack([which.astype(np.uint64), with_first_level])
        _, first, same = np.unique(row_keys(key), return_index=True, return_inverse=True)
        partition[among] = among[first[same]]
    return partition
