"""Terms on several inputs: group them by set, and sum each group's covariances."""

from typing import Any, NamedTuple

import numpy as np

from bartsobol_engine.compiling.compiler import inline, lowest_bit, routine
from bartsobol_engine.hard.spectrum.boxes import Boxes
from bartsobol_engine.hard.spectrum.main_effects import NOISE
from bartsobol_engine.terms.measure import Measure
from bartsobol_engine.terms.set_table import SetTable, number_of
from bartsobol_engine.terms.sides import Sides, side_covariance

TERM = np.dtype(
    [
        ("weight", "f8"),
        ("box", "u4"),
        ("subset", "u4"),  # a bit for each of the box's sides that is centred
        ("previous", "i4"),  # the set's term before this one, or -1
    ],
    align=True,
)

# Below this share of its terms' own variances, a double sum has lost too many digits.
_HEAVY_CANCELLATION = 1e-5
_MAX_FACTORED_TERMS = 256


class Terms(NamedTuple):
    """The terms of one draw."""

    term: np.ndarray  # TERM
    sets: np.ndarray  # the sets that have terms, in order of appearance
    subset_number: np.ndarray  # for the box at hand: the set that each subset stands for
    group: np.ndarray  # the terms of the set at hand
    factor: np.ndarray  # a Cholesky factor of their covariances


def make_terms(max_terms: int) -> Terms:
    return Terms(
        term=np.zeros(max_terms, TERM),
        sets=np.zeros(max_terms, np.int32),
        subset_number=np.zeros(max_terms, np.int32),
        group=np.zeros(max_terms, np.uint32),
        factor=np.empty((_MAX_FACTORED_TERMS, _MAX_FACTORED_TERMS)),
    )


@inline
def count_terms(boxes: Boxes, n_boxes: int) -> int:
    """Return about how many terms there are, or -1 if a box had no room for all its sides."""
    count = 0
    for box in range(n_boxes):
        if boxes.box[box].size == boxes.members.shape[1]:
            return -1
        count += 1 << min(boxes.box[box].size, 30)
    return count


@inline
def expand_boxes(terms: Terms, table: SetTable, boxes: Boxes, sides: Sides, n_boxes: int) -> int:
    """Make a term for each box and subset of two or more sides. Return the number of sets."""
    n_terms = n_sets = 0
    for box in range(n_boxes):
        members = boxes.members[box, : boxes.box[box].size]
        for last in range(len(members)):
            variable = sides.side[members[last]].variable
            terms.subset_number[1 << last] = variable
            for prefix in range(1, 1 << last):
                subset = prefix | (1 << last)
                number = number_of(table, terms.subset_number[prefix], variable)
                terms.subset_number[subset] = number
                term = terms.term[n_terms]
                term.weight = boxes.box[box].jump * _mass_outside(sides, members, subset)
                term.box, term.subset = box, subset
                term.previous = table.entry[number].newest_term
                table.entry[number].newest_term = n_terms
                terms.sets[n_sets] = number
                n_terms, n_sets = n_terms + 1, n_sets + (term.previous < 0)
    return n_sets


@routine
def count_pairs(terms: Terms, table: SetTable, n_sets: int) -> int:
    """Count the pairs of terms that share a set."""
    n_pairs = 0
    for number in terms.sets[:n_sets]:
        term, earlier = table.entry[number].newest_term, 0
        while term >= 0:
            n_pairs, earlier, term = n_pairs + earlier, earlier + 1, terms.term[term].previous
    return n_pairs


@inline
def forget_terms(table: SetTable, number: int) -> None:
    table.entry[number].newest_term = -1


@inline
def _mass_outside(sides: Sides, members: np.ndarray, subset: int) -> float:
    mass = 1.0
    for member in range(len(members)):
        mass *= 1.0 if (subset >> member) & 1 else sides.side[members[member]].mass
    return mass


@inline
def take_set_variance(
    terms: Terms, table: SetTable, boxes: Boxes, sides: Sides, measure: Measure, number: int
) -> float:
    """Return the variance of the sum of a set's terms, and forget them."""
    one, table.entry[number].newest_term = table.entry[number].newest_term, -1
    count, own, shared = 0, 0.0, 0.0
    while one >= 0:
        terms.group[count] = one
        weight = terms.term[one].weight
        own += weight * weight * term_covariance(terms, boxes, sides, measure, one, one)
        for other in terms.group[:count]:
            covariance = term_covariance(terms, boxes, sides, measure, one, other)
            shared += weight * terms.term[other].weight * covariance
        count, one = count + 1, terms.term[one].previous
    variance = own + 2.0 * shared
    if variance >= _HEAVY_CANCELLATION * own:
        return variance
    if count > _MAX_FACTORED_TERMS:
        return variance if variance > NOISE * own else 0.0
    variance = _factored_variance(terms, boxes, sides, measure, count)
    return variance if variance > NOISE * NOISE * own else 0.0


@inline
def term_covariance(
    terms: Terms, boxes: Boxes, sides: Sides, measure: Any, one: int, other: int
) -> float:
    """Return the covariance of two terms of one set, without their weights."""
    a, b = terms.term[one], terms.term[other]
    a_left, b_left = np.int64(a.subset), np.int64(b.subset)
    product = 1.0
    while a_left:
        a_side = boxes.members[a.box, lowest_bit(a_left)]
        b_side = boxes.members[b.box, lowest_bit(b_left)]
        product *= side_covariance(sides, measure, a_side, b_side)
        a_left, b_left = a_left & (a_left - 1), b_left & (b_left - 1)
    return product


@routine
def _factored_variance(
    terms: Terms, boxes: Boxes, sides: Sides, measure: Measure, count: int
) -> float:
    """Sum the terms in an orthonormal basis, so that they cancel before they are squared."""
    factor, variance = terms.factor, 0.0
    for column in range(count):
        coordinate = length = 0.0
        for row in range(column, count):
            whole = term_covariance(
                terms, boxes, sides, measure, terms.group[row], terms.group[column]
            )
            rest = whole
            for earlier in range(column):
                rest -= factor[row, earlier] * factor[column, earlier]
            if row == column:
                # A term that the earlier ones span adds no direction.
                length = np.sqrt(rest) if rest > NOISE * whole else np.inf
            factor[row, column] = rest / length
            coordinate += terms.term[terms.group[row]].weight * factor[row, column]
        variance += coordinate * coordinate
    return variance
