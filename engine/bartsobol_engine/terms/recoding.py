"""Restate rules on a model's own columns as rules on the inputs behind those columns."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bartsobol_engine.laws import JointLaw
from bartsobol_engine.terms import trees

_MOST_COMPARISONS = 1 << 24


class Coding(NamedTuple):
    """The input behind a column and, if it has levels, the column's value at each level.

    A dummy column is 1 at one level and 0 at the rest. For a column that has levels itself, the
    values are its own level numbers.
    """

    input: int
    values: np.ndarray | None = None


def recode(draws: trees.Draws, codings: Sequence[Coding], words: int) -> trees.Draws:
    """Rewrite the rules by one coding for each column. `words` is the new width of levels."""
    old = draws.rules
    variable = np.array([coding.input for coding in codings], np.int32)[old.variable]
    levels = np.zeros((len(variable), words), np.uint64)
    new = trees.Rules(variable, old.side.copy(), old.cut.copy(), levels)
    start = np.searchsorted(old.variable, np.arange(len(codings) + 1))
    for column, coding in enumerate(codings):
        on_column = slice(start[column], start[column + 1])
        if coding.values is None:
            shared = min(words, old.levels.shape[1])
            new.levels[on_column, :shared] = old.levels[on_column, :shared]
            continue
        step = max(_MOST_COMPARISONS // len(coding.values), 1)
        for first in range(on_column.start, on_column.stop, step):
            rows = slice(first, min(first + step, on_column.stop))
            new.levels[rows] = trees.pack_levels(_goes_left(old.take(rows), coding.values), words)
        new.side[on_column] = trees.AMONG
        new.cut[on_column] = 0.0
    return trees.with_rules(draws, new)


def on_factors(draws: trees.Draws, law: JointLaw) -> trees.Draws:
    """Restate each rule on a member of a block as the set of the block's rows that go left."""
    if not law.blocks:
        return draws
    codings = [Coding(factor) for factor in law.factor_of.tolist()]
    for factor, block in law.blocks.items():
        for member, values in zip(block.members, block.values, strict=True):
            codings[member] = Coding(factor, values)
    with_used_rules = trees.concatenate([draws])
    return recode(with_used_rules, codings, trees.level_words(np.diff(law.level_start)))


def float32_at_most(cut: np.ndarray) -> np.ndarray:
    """Return the largest doubles that are still at most `cut` once rounded to single precision."""
    with np.errstate(over="ignore"):
        single = cut.astype(np.float32)
        single = np.where(single > cut, np.nextafter(single, np.float32(-np.inf)), single)
        above = np.nextafter(single, np.float32(np.inf))
        halfway = (single.astype(np.float64) + above) / 2
        # A tie rounds to the even neighbour, which may be the one above.
        rounds_up = halfway.astype(np.float32) > single
        return np.where(rounds_up, np.nextafter(halfway, -np.inf), halfway)


def _goes_left(rules: trees.Rules, values: np.ndarray) -> np.ndarray:
    """Return a Boolean table (rule, value), for rules on one column."""
    if np.any(rules.side == trees.AMONG):
        by_level = trees.unpack_levels(rules.levels, 64 * rules.levels.shape[1])
        return by_level[:, values.astype(np.int64)]
    cut = rules.cut[:, None]
    return np.where(rules.side[:, None] == trees.BELOW, values < cut, values <= cut)
