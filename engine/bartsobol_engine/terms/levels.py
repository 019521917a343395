"""Sums over sets of levels, a word of 64 at a time. A block has a level for each of its rows."""

import numpy as np

from bartsobol_engine.compiling.compiler import count_bits, inline, lowest_bit
from bartsobol_engine.terms.measure import Measure


@inline
def level_span(measure: Measure, variable: int) -> tuple[int, int]:
    return measure.level_start[variable], measure.level_start[variable + 1]


@inline
def count_words(measure: Measure, variable: int) -> int:
    first, stop = level_span(measure, variable)
    return (stop - first + 63) >> 6


@inline
def within_word(
    measure: Measure, variable: int, word: int, bits: np.uint64
) -> tuple[int, np.uint64]:
    """Return a word's first level among those of all inputs, and its bits that stand for levels."""
    first, stop = level_span(measure, variable)
    spare = max(first + 64 * (word + 1) - stop, 0)
    return first + 64 * word, bits & (~np.uint64(0) >> np.uint64(spare))


@inline
def add_weights(total: float, measure: Measure, variable: int, word: int, bits: np.uint64) -> float:
    first, bits = within_word(measure, variable, word, bits)
    if measure.is_even[first]:
        return float(total + count_bits(bits) * measure.level_weight[first])
    while bits:
        total += measure.level_weight[first + lowest_bit(bits)]
        bits &= bits - np.uint64(1)
    return total
