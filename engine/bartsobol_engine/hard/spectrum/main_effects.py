"""Terms on one factor. Their sum is a step function, whose variance takes one ordered sweep.

The rule table is sorted, so a bit for each rule in use gives the order without sorting. The same
sweep counts the splits and the distinct rules.
"""

from typing import NamedTuple

import numpy as np

from bartsobol_engine.compiling.compiler import inline, lowest_bit, unsigned
from bartsobol_engine.terms.levels import count_words, level_span, within_word
from bartsobol_engine.terms.measure import Measure
from bartsobol_engine.terms.precision import unless_squared_noise
from bartsobol_engine.terms.sides import Sides

# The sum of some rises, and the sum of their sizes.
STEP = np.dtype([("net", "f8"), ("gross", "f8")])


class MainEffects(NamedTuple):
    """The terms of one draw. The sweep leaves everything zero for the next."""

    step: np.ndarray  # STEP: the rise at each rule, and a spare for open ends
    level: np.ndarray  # STEP: the height of each level of each categorical factor
    uses: np.ndarray  # how many splits use each rule
    used: np.ndarray  # a bit for each rule in use
    used_words: np.ndarray  # a bit for each non-zero word of `used`
    order: np.ndarray  # the rules in use, sorted


def make_main_effects(measure: Measure, max_splits: int) -> MainEffects:
    n_rules = len(measure.rule)
    return MainEffects(
        step=np.zeros(n_rules + 1, STEP),
        level=np.zeros(len(measure.level_weight), STEP),
        uses=np.zeros(n_rules, np.int32),
        used=np.zeros(n_rules // 64 + 1, np.uint64),
        used_words=np.zeros(n_rules // 4096 + 1, np.uint64),
        order=np.zeros(max_splits + 1, np.uint32),
    )


@inline
def count_split(main: MainEffects, rule: int) -> None:
    main.uses[rule] += 1
    main.used[rule >> 6] |= np.uint64(1) << np.uint64(rule & 63)
    main.used_words[rule >> 12] |= np.uint64(1) << np.uint64((rule >> 6) & 63)


@inline
def add_step(steps: np.ndarray, at: int, rise: float) -> None:
    steps[at].net += rise
    steps[at].gross += abs(rise)


@inline
def add_side(main: MainEffects, sides: Sides, measure: Measure, number: int, height: float) -> None:
    """Add `height` times the indicator of a side to its factor's main effect."""
    side = sides.side[number]
    if side.is_categorical:
        for word in range(count_words(measure, side.factor)):
            first, bits = within_word(measure, side.factor, word, sides.levels[number, word])
            while bits:
                add_step(main.level, unsigned(first + lowest_bit(bits)), height)
                bits &= bits - np.uint64(1)
    else:
        add_step(main.step, side.low_rule, height)
        add_step(main.step, side.high_rule, -height)


@inline
def sort_rules(main: MainEffects) -> int:
    """List the rules in use in `order`, and return how many there are."""
    count = 0
    for group in range(len(main.used_words)):
        words = main.used_words[group]
        main.used_words[group] = 0
        while words:
            word = 64 * group + lowest_bit(words)
            words &= words - np.uint64(1)
            bits = main.used[word]
            main.used[word] = 0
            while bits:
                main.order[count] = 64 * word + lowest_bit(bits)
                bits &= bits - np.uint64(1)
                count += 1
    return count


@inline
def take_split_count(main: MainEffects, rules: np.ndarray) -> int:
    """Return how many splits use these rules."""
    count = 0
    for rule in rules:
        count += main.uses[rule]
        main.uses[rule] = 0
    return count


@inline
def take_step_variance(main: MainEffects, measure: Measure, rules: np.ndarray) -> float:
    """Return the variance of a numeric factor's main effect, given its rules in order."""
    mean = 0.0
    gross = 0.0
    for rule in rules:
        step = main.step[rule]
        mass = measure.rule[rule].mass
        spread = mass * (1.0 - mass)
        # A cut with all of the law on one side of it only moves the mean.
        step.net = step.net if spread > 0.0 else 0.0
        mean += step.net * (1.0 - mass)
        gross += step.gross * step.gross * spread

    height = -mean
    variance = 0.0
    reached = 0.0
    for rule in rules:
        step = main.step[rule]
        mass = measure.rule[rule].mass
        variance += (mass - reached) * height * height
        height += step.net
        reached = mass
        step.net = step.gross = 0.0
    variance += (1.0 - reached) * height * height
    return unless_squared_noise(variance, gross)


@inline
def take_level_variance(main: MainEffects, measure: Measure, factor: int) -> float:
    """Return the variance of a categorical factor's main effect."""
    first, stop = level_span(measure, factor)
    weights = measure.level_weight[first:stop]
    heights = main.level[first:stop]
    mean = 0.0
    gross = 0.0
    for level in range(len(weights)):
        mean += weights[level] * heights[level].net
        gross += weights[level] * heights[level].gross ** 2

    variance = 0.0
    for level in range(len(weights)):
        variance += weights[level] * (heights[level].net - mean) ** 2
        heights[level].net = heights[level].gross = 0.0
    return unless_squared_noise(variance, gross)
