"""Searches for links between inputs, each for one kind of dependence.

A search takes `alarm`: the chance, over all that it tries, of finding a link where there is none.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bartsobol_engine.checks.columns import ColumnValues, is_beyond_chance, shapes_of
from bartsobol_engine.checks.correlations import rows_to_compare, standardise

MONOTONE = "monotone"  # the ranks of two inputs are correlated
SHAPED = "shaped"  # one is partly some function of another
JOINT = "joint"  # one follows from several others
ORDERED = "ordered"  # one never exceeds another
SELECTED = "selected"  # the runs were kept or dropped by their response

FEWEST_ROWS = 8

# The least share of one input's variance that others must explain: in a random sample, and in a
# stratified design. Sobol' points lie on chequers that explain up to 15/16.
_LEAST_SHARE = {MONOTONE: (0.09, 0.09), SHAPED: (0.09, 0.95), JOINT: (0.2, 0.98)}
_EXACT = 0.98
_ORDERED_SHARE = 0.5
_MOST_LEVELS = 100
_MOST_ALIASED = 100
_FEWEST_AT_A_LEVEL = 5


class Link(NamedTuple):
    """The `sources` explain a share of the variance of the `target`. Inputs go by number.

    Kinds that measure no share have a fixed one, which ranks them as evidence.
    """

    share: float
    kind: str
    target: int
    sources: tuple[int, ...]
    is_falling: bool = False
    output: int = 0  # by which the runs seem selected


class Profile(NamedTuple):
    """One input, at the rows that are compared."""

    number: int
    values: np.ndarray  # (row)
    shapes: np.ndarray  # (row, shape), orthonormal: whatever it may explain is a sum of these
    targets: np.ndarray  # (row, target): unit vectors to be explained. A number's first is its rank
    is_ordered: bool
    has_ties: bool
    is_designed: bool  # whether it is part of a stratified design


def profile_of(
    number: int, column: ColumnValues, rows: np.ndarray, is_designed: bool
) -> Profile | None:
    """Prepare an input for the searches. Return None if nearly all the rows have one value."""
    values = column.filled(rows, number)
    levels, counts = np.unique(values, return_counts=True)
    if len(rows) - counts.max() < _FEWEST_AT_A_LEVEL:
        return None

    has_few_values = column.is_discrete and len(levels) <= min(len(rows) / 8, 30)
    as_levels = column.is_categorical or has_few_values
    most_shapes = min(_MOST_LEVELS, len(rows) // 2) if as_levels else np.clip(len(rows) // 15, 2, 6)
    shapes = shapes_of(values, as_levels, int(most_shapes))

    if column.is_categorical:
        common = np.argsort(-counts, kind="stable")[: 1 if len(levels) == 2 else 10]
        common = common[counts[common] >= _FEWEST_AT_A_LEVEL]
        targets = standardise((values[:, None] == levels[common]).astype(float))
    else:
        polynomials = shapes_of(values, False, 2) if as_levels else shapes
        # A second shape could single out a rare value, which chance alone may explain.
        n_targets = 2 if len(levels) > 5 else 1
        rising = np.sign(polynomials[values.argmax(), 0])
        targets = polynomials[:, :n_targets] * rising
    return Profile(
        number=number,
        values=values,
        shapes=shapes.astype(np.float32),
        targets=targets.astype(np.float32),
        is_ordered=not column.is_categorical,
        has_ties=2 * len(levels) < len(rows),
        is_designed=is_designed,
    )


def monotone_links(profiles: Sequence[Profile], alarm: float) -> Iterator[Link]:
    """Correlate the ranks of each two numbers."""
    ordered = [profile for profile in profiles if profile.is_ordered]
    if len(ordered) < 2:
        return
    ranks = np.column_stack([profile.targets[:, 0] for profile in ordered])
    correlation = np.triu(ranks.T @ ranks).astype(float)
    n_pairs = len(ordered) * (len(ordered) - 1) / 2
    pairs = _strong_pairs(MONOTONE, correlation**2, ordered, ordered, alarm / n_pairs)
    for source, target, _ in pairs:
        r = correlation[source, target]
        if not _may_be_chequered(ordered[source], ordered[target], abs(r)):
            sources = (ordered[source].number,)
            yield Link(min(r**2, 1.0), MONOTONE, ordered[target].number, sources, r < 0)


def _may_be_chequered(one: Profile, other: Profile, correlation: float) -> bool:
    """Say whether a correlation could be that of two coordinates of Sobol' points.

    Those may share a binary digit, which then agrees more than they do.
    """
    if not (one.is_designed and other.is_designed) or correlation > 0.85:
        return False
    # Levels hide the digits. Any digit but the first explains less than this.
    if (one.has_ties or other.has_ties) and correlation**2 < 0.2:
        return True
    agreement = _binary_digits(one.values).T @ _binary_digits(other.values) / len(one.values)
    return bool(np.abs(agreement).max() > correlation)


def _binary_digits(values: np.ndarray) -> np.ndarray:
    """Return the first three digits (row, digit) of each value's rank in [0, 1], as -1 and 1."""
    ordered = np.sort(values)
    twice_rank = ordered.searchsorted(values, "left") + ordered.searchsorted(values, "right")
    return 2 * (np.outer(twice_rank, [1, 2, 4]) // len(values) % 2) - 1


def shaped_links(profiles: Sequence[Profile], alarm: float) -> Iterator[Link]:
    """Regress each target of each input on the shapes of each other input."""
    owners = [profile for profile in profiles for _ in range(profile.targets.shape[1])]
    if not owners:
        return
    shapes = np.hstack([profile.shapes for profile in profiles])
    targets = np.hstack([profile.targets for profile in profiles])
    first_shape = np.cumsum([0, *(profile.shapes.shape[1] for profile in profiles[:-1])])
    share = np.add.reduceat(np.square(shapes.T @ targets), first_shape).astype(float)
    pairs = _strong_pairs(SHAPED, share, profiles, owners, alarm / share.size)
    for source, target, adjusted in pairs:
        yield Link(min(adjusted, 1.0), SHAPED, owners[target].number, (profiles[source].number,))


def _strong_pairs(
    kind: str,
    share: np.ndarray,
    sources: Sequence[Profile],
    targets: Sequence[Profile],
    alarm: float,
) -> Iterator[tuple[int, int, float]]:
    """Find the entries of `share` (source, target) that are both large and beyond chance.

    Yield the source, the target and the adjusted share of each. Here `alarm` is for one entry.
    """
    n_rows = len(sources[0].values)
    n_shapes = np.array([1 if kind == MONOTONE else source.shapes.shape[1] for source in sources])
    source_number, source_is_designed, source_has_ties = _traits(sources)
    target_number, target_is_designed, target_has_ties = _traits(targets)

    adjusted = _adjusted(share, n_shapes[:, None], n_rows)
    least = _least_share(kind, source_is_designed[:, None] & target_is_designed)
    source, target = np.nonzero((adjusted >= least) & (source_number[:, None] != target_number))
    has_ties = target_has_ties[target] & (source_has_ties[source] | (kind == SHAPED))
    is_real = is_beyond_chance(share[source, target], n_shapes[source], has_ties, n_rows, alarm)
    source = source[is_real]
    target = target[is_real]
    yield from zip(source.tolist(), target.tolist(), adjusted[source, target].tolist(), strict=True)


def _traits(profiles: Sequence[Profile]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return `number`, `is_designed` and `has_ties` as arrays."""
    return (
        np.array([profile.number for profile in profiles]),
        np.array([profile.is_designed for profile in profiles]),
        np.array([profile.has_ties for profile in profiles]),
    )


def _least_share(kind: str, is_designed: np.ndarray) -> np.ndarray:
    in_sample, in_design = _LEAST_SHARE[kind]
    return np.where(is_designed, in_design, in_sample)


def _adjusted(share: np.ndarray, n_shapes: np.ndarray, n_rows: int) -> np.ndarray:
    """Return adjusted R squared, which allows for what so many shapes explain by chance."""
    return 1 - (1 - share) * (n_rows - 1) / (n_rows - 1 - n_shapes)


def joint_links(profiles: Sequence[Profile], alarm: float) -> Iterator[Link]:
    """Regress each number on all the others: exactly in its own units, or roughly in ranks."""
    ordered = [profile for profile in profiles if profile.is_ordered]
    if not 2 < len(ordered) <= len(profiles[0].values) - 6:
        return
    _, is_designed, _ = _traits(ordered)
    in_units = standardise(np.column_stack([profile.values for profile in ordered]))
    yield from _regress_on_others(ordered, in_units, _EXACT, alarm)
    in_ranks = np.column_stack([profile.targets[:, 0] for profile in ordered])
    yield from _regress_on_others(ordered, in_ranks, _least_share(JOINT, is_designed), alarm)


def _regress_on_others(
    profiles: Sequence[Profile], unit: np.ndarray, least_share: np.ndarray | float, alarm: float
) -> Iterator[Link]:
    """Take centred columns (row, profile) of length 1. One inverse gives every regression."""
    n_rows, n_inputs = unit.shape
    unit = unit.astype(float)
    precision = np.linalg.inv(unit.T @ unit + 1e-5 * np.eye(n_inputs))
    inflation = np.diag(precision)
    share = 1 - 1 / inflation
    n_others = np.full(n_inputs, n_inputs - 1)
    adjusted = _adjusted(share, n_others, n_rows)
    _, _, has_ties = _traits(profiles)
    is_real = is_beyond_chance(share, n_others, has_ties, n_rows, alarm / n_inputs)

    # A source needs this squared partial correlation with the target.
    least_partial = max(0.05, min(12 / (n_rows - n_inputs), 0.9))
    for target in np.flatnonzero(is_real & (adjusted >= least_share)).tolist():
        is_source = precision[target] ** 2 / (inflation * inflation[target]) > least_partial
        is_source[target] = False
        sources = tuple(profiles[source].number for source in np.flatnonzero(is_source).tolist())
        if len(sources) > 1:
            yield Link(float(adjusted[target]), JOINT, profiles[target].number, sources)


def ordered_links(profiles: Sequence[Profile], alarm: float) -> Iterator[Link]:
    """Find pairs like low <= high, which hold in every run although their ranges overlap."""
    ordered = [profile for profile in profiles if profile.is_ordered]
    values = np.array([profile.values for profile in ordered])
    for high in ordered:
        # A few rows rule out nearly every pair.
        for candidate in np.flatnonzero((values[:, :30] <= high.values[:30]).all(axis=1)):
            low = ordered[candidate]
            do_overlap = low.values.max() > high.values.min()
            if low is high or not do_overlap or np.any(low.values > high.values):
                continue
            # Few pairs have ranges for which it could hold by chance, so this is lenient.
            if _chance_of_order(low.values, high.values) * len(ordered) < alarm:
                yield Link(_ORDERED_SHARE, ORDERED, high.number, (low.number,))


def _chance_of_order(low: np.ndarray, high: np.ndarray) -> float:
    """Return the chance that no low would exceed its high, if the highs were dealt at random."""
    # Deal to the greatest low first. Each high that is dealt would have suited all later lows.
    n_suitable = len(high) - np.searchsorted(np.sort(high), np.sort(low))
    n_dealt = np.arange(len(low))[::-1]
    return float(np.exp(np.log((n_suitable - n_dealt) / (n_dealt + 1)).sum()))


def aliased_links(columns: Sequence[ColumnValues]) -> Iterator[Link]:
    """Find balanced inputs of two levels that are the product of two more, as aliases are."""
    rows = rows_to_compare(len(columns[0].values))
    if len(rows) < FEWEST_ROWS:
        return
    balanced = [
        input
        for input, column in enumerate(columns)
        if len(column.counts) == 2 and column.counts[0] == column.counts[1]
    ][:_MOST_ALIASED]
    is_lower = [columns[input].values[rows] == columns[input].distinct[0] for input in balanced]
    signs = np.where(is_lower, 1.0, -1.0)
    for last in range(2, len(balanced)):
        agreement = np.triu((signs[:last] * signs[last]) @ signs[:last].T)
        aliases = np.argwhere(np.abs(agreement) == len(rows))
        if len(aliases):
            first, second = aliases[0]
            yield Link(1.0, JOINT, balanced[last], (balanced[first], balanced[second]))
