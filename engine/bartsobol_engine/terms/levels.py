"""Sums over sets of levels, a word of 64 at a time. A block has a level for each of its rows."""

import numpy as np

from bartsobol_engine.compiling.compiler import count_bits, inline, lowest_bit
from bartsobol_engine.terms.measure import Measure


@inline
def level_span(measure: Measure, factor: int) -> tuple[int, int]:
    """Return where a factor's levels start and stop, among those of all factors."""
    return measure.level_start[factor], measure.level_start[factor + 1]


@inline
def count_words(measure: Measure, factor: int) -> int:
    first, stop = level_span(measure, factor)
    return (stop - first + 63) >> 6


@inline
def within_word(measure: Measure, factor: int, word: int, bits: np.uint64) -> tuple[int, np.uint64]:
    """Return a word's first level among those of all factors, and its bits that are levels."""
    first, stop = level_span(measure, factor)
    spare = max(first + 64 * (word + 1) - stop, 0)
    return first + 64 * word, bits & (~np.uint64(0) >> np.uint64(spare))


@inline
def add_weights(total: float, measure: Measure, factor: int, word: int, bits: np.uint64) -> float:
    """Return `total` plus the weights of the levels whose `bits` are set in one word."""
    first, bits = within_word(measure, factor, word, bits)
    if measure.is_even[first]:
        return float(total + count_bits(bits) * measure.level_weight[first])
    while bits:
        total += measure.level_weight[first + lowest_bit(bits)]
        bits &= bits - np.uint64(1)
    return total
