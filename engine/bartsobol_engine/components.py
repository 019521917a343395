"""Choose the components through which several outputs are fitted."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bartsobol_engine.checks.columns import shapes_of
from bartsobol_engine.checks.correlations import rows_to_compare, standardise

# So few outputs are each fitted for itself.
_FEW = 6
_MOST_COMPONENTS = 24
# The share of any output's variance that the components may leave out.
_LEFT_OUT = 1e-5
# An output follows another if their correlation is at least this.
_RELATED = 0.5
_MOST_COMPARED = 5000
_DEGREE = 3
_CHANCE = 0.05
# An output with gaps may lose this share of its runs, to share components with others.
_MOST_FORGONE = 0.1
# A smaller share of an output's variance is not worth a component of its own.
_LEAST_GAIN = 0.002
_SCREENED_DEGREE = 8
_MOST_PAIRED_INPUTS = 40


class Components(NamedTuple):
    """Standardised outputs are nearly scores @ weight.T. The first `n_alone` are single outputs."""

    scores: np.ndarray  # (row, component)
    weight: np.ndarray  # (output, component)
    n_alone: int


def groups_by_rows(y: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Group the outputs (row, output) that vary. Return the outputs and the rows of each group.

    Outputs without gaps are one group, on all rows. Others join those with nearly the same gaps.
    """
    varying = np.flatnonzero(np.fmax.reduce(y) > np.fmin.reduce(y))
    is_present = ~np.isnan(y)
    n_present = is_present.sum(axis=0)
    groups: list[tuple[list[int], np.ndarray]] = []
    for output in varying[np.argsort(-n_present[varying], kind="stable")]:
        for members, is_group_row in groups:
            is_common = is_group_row & is_present[:, output]
            most_rows = n_present[members[0]]
            fewest_rows = most_rows if most_rows == len(y) else (1 - _MOST_FORGONE) * most_rows
            # Every member must still vary on the rows that are left.
            loses_rows = (is_group_row & ~is_common).any()
            at_risk = [*members, output] if loses_rows else [output]
            if is_common.sum() >= fewest_rows and np.ptp(y[np.ix_(is_common, at_risk)], 0).all():
                members.append(output)
                is_group_row[:] = is_common
                break
        else:
            groups.append(([output], is_present[:, output].copy()))
    return [(np.sort(members), np.flatnonzero(is_group_row)) for members, is_group_row in groups]


def find_components(unit: np.ndarray) -> Components:
    """Return the components, of variance 1, of some outputs (row, output).

    Each output has mean 0 and variance 1, or is all 0 if it is not to be fitted.
    """
    active = np.flatnonzero(unit.any(axis=0))
    alone = active if len(active) <= _FEW else _unrelated(unit, active)
    shared = np.setdiff1d(active, alone)
    basis = _principal_directions(unit[:, shared])
    # Rounding keeps the last bits of the linear algebra library out of the chains.
    scores = np.column_stack([unit[:, alone], (unit[:, shared] @ basis).round(9)])
    sizes = scores.std(axis=0).round(9)
    weight = np.zeros((unit.shape[1], scores.shape[1]))
    weight[alone, np.arange(len(alone))] = 1.0
    weight[shared, len(alone) :] = basis
    return Components(scores / sizes, weight * sizes, len(alone))


def _unrelated(unit: np.ndarray, active: np.ndarray) -> np.ndarray:
    """Return the active outputs that follow no other, unless they are too many to fit alone.

    They would only spoil the components of the rest.
    """
    if len(active) > _MOST_COMPARED:
        return active[:0]
    sample = unit[np.ix_(rows_to_compare(len(unit)), active)]
    correlation = np.abs(sample.T @ sample / len(sample) - np.eye(len(active)))
    lone = active[correlation.max(axis=1) < _RELATED]
    return lone if len(lone) <= _FEW or len(active) <= _MOST_COMPONENTS else active[:0]


def _principal_directions(unit: np.ndarray) -> np.ndarray:
    """Return as many directions (output, component) as reproduce every output, up to a limit."""
    if not unit.size:
        return np.zeros((0, 0))
    _, sizes, directions = np.linalg.svd(unit, full_matrices=False)
    directions = directions[:_MOST_COMPONENTS]
    reproduced = np.cumsum((directions * sizes[: len(directions), None]) ** 2, axis=0) / len(unit)
    n_needed = np.count_nonzero(reproduced.min(axis=1) < 1 - _LEFT_OUT) + 1
    basis = directions[:n_needed].T
    # A direction's sign is the library's choice, so make its largest entry positive.
    largest = basis[np.abs(basis).argmax(axis=0), range(basis.shape[1])]
    return np.asarray((basis * np.sign(largest)).round(9))


def follows_an_input(remainders: np.ndarray, inputs: Sequence[np.ndarray]) -> np.ndarray:
    """Say of each remainder (row, output) whether a cubic in some input's rank beats chance."""
    from scipy.special import betainccinv

    rows = rows_to_compare(len(remainders))
    unit = standardise(remainders[rows])
    n_outputs = remainders.shape[1]
    does_follow = np.zeros(n_outputs, bool)
    for values in inputs:
        shapes = shapes_of(values[rows], False, _DEGREE)
        degree = shapes.shape[1]
        if degree:
            alarm = _CHANCE / n_outputs / len(inputs)
            by_chance = betainccinv(degree / 2, (len(rows) - degree - 1) / 2, alarm)
            does_follow |= np.square(shapes.T @ unit).sum(axis=0) > by_chance
    return does_follow


def worth_trying_alone(errors: np.ndarray, inputs: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Rank outputs by their held-out errors (row, output), in two ways.

    The first list goes by how much of the errors the inputs plainly explain, since noise would
    otherwise come first. The second goes by their size, for what that test cannot see.
    """
    loss = np.mean(errors**2, axis=0)
    gain = loss * _share_following_inputs(errors, inputs)
    return [_largest_first(gain), _largest_first(loss)]


def _largest_first(shares: np.ndarray) -> np.ndarray:
    """Rank the outputs by a share of their variance, and drop those in which it is too small."""
    order = np.argsort(-shares.round(9), kind="stable")
    return order[shares[order] > _LEAST_GAIN]


def _share_following_inputs(errors: np.ndarray, inputs: Sequence[np.ndarray]) -> np.ndarray:
    """Add up the squared correlations, beyond chance, with simple functions of one input or two."""
    from scipy.special import betainccinv

    by_input = [shapes_of(values, False, _SCREENED_DEGREE) for values in inputs]
    products = []
    if len(inputs) <= _MOST_PAIRED_INPUTS:
        for one, other in itertools.combinations(by_input, 2):
            products.append((one[:, :2, None] * other[:, None, :2]).reshape(len(errors), -1))
    shapes = np.hstack([*by_input, *products])
    shares = np.square(_of_unit_length(shapes).T @ _of_unit_length(errors))
    by_chance = betainccinv(0.5, (len(errors) - 2) / 2, _CHANCE / max(len(shares), 1))
    return np.asarray(np.minimum(np.sum(shares, axis=0, where=shares > by_chance), 1.0))


def _of_unit_length(columns: np.ndarray) -> np.ndarray:
    """Centre and scale in double precision, so that no library's last bits can change a ranking."""
    centred = columns - columns.mean(axis=0)
    return np.asarray(centred / np.maximum(np.linalg.norm(centred, axis=0), 1e-300))


def is_clearly_better(errors: np.ndarray, others: np.ndarray) -> bool:
    """Say whether held-out errors are smaller than others: beyond chance, and enough to matter."""
    gains = others**2 - errors**2
    by_chance = 1.5 * gains.std() / np.sqrt(len(gains))
    # Where a few runs hold most of the error, even halving it would not pass that test.
    needed = min(by_chance, np.mean(others**2) / 2)
    return bool(gains.mean() > max(_LEAST_GAIN, needed))
