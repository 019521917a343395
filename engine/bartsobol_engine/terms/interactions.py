"""Terms on several factors: group them by set, and sum each group's covariances.

A `measure` here is a `Measure` for hard trees, and `Covariances` for soft ones.
"""

from typing import Any, NamedTuple

import numpy as np

from bartsobol_engine.compiling.compiler import inline, lowest_bit, routine
from bartsobol_engine.terms.boxes import Boxes
from bartsobol_engine.terms.precision import NOISE, unless_noise, unless_squared_noise
from bartsobol_engine.terms.set_table import NO_TERM, SetTable, number_of
from bartsobol_engine.terms.sides import Sides, side_covariance

TERM = np.dtype(
    [
        ("weight", "f8"),
        ("box", "u4"),
        ("subset", "u4"),  # a bit for each of the box's sides that is centred
        ("previous", "i4"),  # the set's term before this one, or NO_TERM
    ],
    align=True,
)
# Stands for the number of terms if a box had no room for all its sides.
TOO_WIDE = -1

# Below this share of its terms' separate variances, a double sum has lost too many digits.
_HEAVY_CANCELLATION = 1e-5
_MAX_ORTHONORMAL_TERMS = 256


class Terms(NamedTuple):
    """The terms of one draw. Those of one set form a chain, from the newest back."""

    term: np.ndarray  # TERM
    sets: np.ndarray  # the sets that have terms, in order of appearance
    subset_number: np.ndarray  # for the box at hand: the set that each subset stands for
    group: np.ndarray  # the terms being summed
    cholesky: np.ndarray  # a triangular root of their covariances


def make_terms(max_terms: int) -> Terms:
    return Terms(
        term=np.zeros(max_terms, TERM),
        sets=np.zeros(max_terms, np.int32),
        subset_number=np.zeros(max_terms, np.int32),
        group=np.zeros(max_terms, np.uint32),
        cholesky=np.empty((_MAX_ORTHONORMAL_TERMS, _MAX_ORTHONORMAL_TERMS)),
    )


@inline
def count_terms(boxes: Boxes, n_boxes: int) -> int:
    """Return about how many terms the boxes have, or TOO_WIDE."""
    count = 0
    for box in range(n_boxes):
        if boxes.box[box].size == boxes.sides.shape[1]:
            return TOO_WIDE
        count += 1 << min(boxes.box[box].size, 30)
    return count


@inline
def expand_boxes(terms: Terms, table: SetTable, boxes: Boxes, sides: Sides, n_boxes: int) -> int:
    """Make a term for each box and subset of two or more sides. Return the number of sets."""
    n_terms = 0
    n_sets = 0
    for box in range(n_boxes):
        box_sides = boxes.sides[box, : boxes.box[box].size]
        for last in range(len(box_sides)):
            factor = sides.side[box_sides[last]].factor
            terms.subset_number[1 << last] = factor
            for prefix in range(1, 1 << last):
                subset = prefix | (1 << last)
                number = number_of(table, terms.subset_number[prefix], factor)
                terms.subset_number[subset] = number

                term = terms.term[n_terms]
                term.weight = boxes.box[box].jump * _mass_outside(sides, box_sides, subset)
                term.box = box
                term.subset = subset
                term.previous = table.entry[number].newest_term
                table.entry[number].newest_term = n_terms
                n_terms += 1

                # The set stays in the list only if this is its first term.
                terms.sets[n_sets] = number
                n_sets += term.previous < 0
    return n_sets


@inline
def _mass_outside(sides: Sides, box_sides: np.ndarray, subset: int) -> float:
    mass = 1.0
    for place in range(len(box_sides)):
        mass *= 1.0 if (subset >> place) & 1 else sides.side[box_sides[place]].mass
    return mass


@routine
def count_pairs(terms: Terms, table: SetTable, n_sets: int) -> int:
    """Count the pairs of terms that share a set."""
    n_pairs = 0
    for number in terms.sets[:n_sets]:
        term = table.entry[number].newest_term
        n_seen = 0
        while term != NO_TERM:
            n_pairs += n_seen
            n_seen += 1
            term = terms.term[term].previous
    return n_pairs


@inline
def take_terms(table: SetTable, number: int) -> int:
    """Return the newest term of a set, and leave the set without terms for the next draw."""
    newest = table.entry[number].newest_term
    table.entry[number].newest_term = NO_TERM
    return newest


@inline
def variance_of_terms(
    terms: Terms, boxes: Boxes, sides: Sides, measure: Any, newest: int, stop: int
) -> float:
    """Return the variance of the sum of a set's terms, from `newest` back to just before `stop`."""
    count = 0
    gross = 0.0
    shared = 0.0
    one = newest
    while one != stop:
        terms.group[count] = one
        weight = terms.term[one].weight
        gross += weight * weight * term_covariance(terms, boxes, sides, measure, one, one)
        for other in terms.group[:count]:
            covariance = term_covariance(terms, boxes, sides, measure, one, other)
            shared += weight * terms.term[other].weight * covariance
        count += 1
        one = terms.term[one].previous

    variance = gross + 2.0 * shared
    if variance >= _HEAVY_CANCELLATION * gross:
        return variance
    if count > _MAX_ORTHONORMAL_TERMS:
        return unless_noise(variance, gross)
    return unless_squared_noise(_orthonormal_variance(terms, boxes, sides, measure, count), gross)


@inline
def term_covariance(
    terms: Terms, boxes: Boxes, sides: Sides, measure: Any, one: int, other: int
) -> float:
    """Return the covariance of two terms of one set, without their weights."""
    term = terms.term[one]
    other_term = terms.term[other]
    bits = np.int64(term.subset)
    other_bits = np.int64(other_term.subset)
    product = 1.0
    while bits:
        side = boxes.sides[term.box, lowest_bit(bits)]
        other_side = boxes.sides[other_term.box, lowest_bit(other_bits)]
        product *= side_covariance(sides, measure, side, other_side)
        bits &= bits - 1
        other_bits &= other_bits - 1
    return product


@routine
def _orthonormal_variance(
    terms: Terms, boxes: Boxes, sides: Sides, measure: Any, count: int
) -> float:
    """Return the variance of the sum of the group's first `count` terms, by Cholesky's method."""
    # In an orthonormal basis, the terms cancel before they are squared.
    group = terms.group
    cholesky = terms.cholesky
    variance = 0.0
    for column in range(count):
        coordinate = 0.0
        length = 0.0
        for row in range(column, count):
            covariance = term_covariance(terms, boxes, sides, measure, group[row], group[column])
            rest = covariance
            for earlier in range(column):
                rest -= cholesky[row, earlier] * cholesky[column, earlier]
            if row == column:
                # A term that the earlier ones span adds no direction.
                length = np.sqrt(rest) if rest > NOISE * covariance else np.inf
            cholesky[row, column] = rest / length
            coordinate += terms.term[group[row]].weight * cholesky[row, column]
        variance += coordinate * coordinate
    return variance
