"""Split rules as the kernels see them: every numeric input is uniform on [0, 1]."""

from typing import NamedTuple

import numpy as np

from bartsobol_engine.laws import JointLaw
from bartsobol_engine.terms.trees import AMONG, BELOW, Rules, pack_levels, row_keys

RULE = np.dtype(
    [
        ("mass", "f8"),  # the probability of going left, for a numeric input
        ("factor", "u4"),
        ("is_categorical", "?"),
    ],
    align=True,
)


class Measure(NamedTuple):
    """The rules of a batch of draws, under a joint law."""

    rule: np.ndarray  # RULE
    levels: np.ndarray  # as in Rules
    partition: np.ndarray  # the first rule that parts the levels in the same way, left or right
    level_start: np.ndarray  # factor i has level_weight[level_start[i]:level_start[i + 1]]
    level_weight: np.ndarray
    is_even: np.ndarray  # by level: whether 64 of its factor, from it on, have the same weight

    @property
    def n_factors(self) -> int:
        return len(self.level_start) - 1


def make_measure(rules: Rules, law: JointLaw) -> Measure:
    """Apply a law to rules that are on its factors, as `recoding.on_factors` leaves them."""
    rule = np.zeros(len(rules.cut), RULE)
    rule["is_categorical"] = rules.side == AMONG
    mass = law.mass_left(rules.variable, rules.cut, rules.side == BELOW)
    rule["mass"] = np.where(rule["is_categorical"], 0.0, mass)
    rule["factor"] = rules.variable
    partition = partitions(rules, np.diff(law.level_start))
    is_even = _starts_even_word(law)
    return Measure(rule, rules.levels, partition, law.level_start, law.level_weight, is_even)


def _starts_even_word(law: JointLaw) -> np.ndarray:
    """Say of each level whether the next 63 are of its factor, and have its weight."""
    is_new = np.diff(law.level_weight, prepend=np.nan, append=np.nan) != 0
    is_new[law.level_start] = True
    stretch = np.cumsum(is_new[:-1])
    return np.asarray(stretch == np.pad(stretch, (0, 63))[63:])


def partitions(rules: Rules, level_counts: np.ndarray) -> np.ndarray:
    """Return for each rule the first that parts the levels as it does, whichever side is left."""
    partition = np.arange(len(rules.cut), dtype=np.uint32)
    among = np.flatnonzero(rules.side == AMONG)
    if not len(among):
        return partition
    words = rules.levels.shape[1]
    inputs, input_of_rule = np.unique(rules.variable[among], return_inverse=True)
    is_level = np.arange(64 * words) < level_counts[inputs, None]
    all_levels = pack_levels(is_level, words)[input_of_rule]
    left = rules.levels[among]
    with_first_level = np.where(left[:, :1] & np.uint64(1), left, ~left) & all_levels
    key = np.column_stack([input_of_rule.astype(np.uint64), with_first_level])
    _, first, same = np.unique(row_keys(key), return_index=True, return_inverse=True)
    partition[among] = among[first[same]]
    return partition
