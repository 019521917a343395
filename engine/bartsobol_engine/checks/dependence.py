"""Find inputs that the runs do not vary independently, whatever the shape of the dependence."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bartsobol_engine.checks.columns import ColumnValues, is_beyond_chance, is_stratified, shapes_of
from bartsobol_engine.checks.correlations import rows_to_compare, standardise
from bartsobol_engine.checks.selection import selected_inputs

MONOTONE, SHAPED, JOINT, ORDERED = "monotone", "shaped", "joint", "ordered"
SELECTED = "selected"

# For each of the searches, over all the inputs.
_FALSE_ALARM = 2e-3
# The least share of one input's variance that others must explain: in a random sample, and in a
# stratified design. Sobol' points lie on chequers that explain up to 15/16.
_LEAST_SHARE = {MONOTONE: (0.09, 0.09), SHAPED: (0.09, 0.95), JOINT: (0.2, 0.98)}
_EXACT = 0.98
_MOST_LEVELS = 100
_FEWEST_AT_A_LEVEL = 5
# Each input is compared with at least this many on either side, which keeps the cost linear.
_REACH = 600


class Link(NamedTuple):
    """The `sources` explain a share of the variance of the `target`.

    Kinds that measure no share have a fixed one, which ranks them as evidence.
    """

    share: float
    kind: str
    target: int
    sources: tuple[int, ...]
    is_falling: bool = False
    output: int = 0  # by which the runs seem selected


class DependentInputs(NamedTuple):
    """Inputs that depend on one another, and the plainest evidence of it."""

    members: list[int]
    evidence: Link


class _Profile(NamedTuple):
    """One input, at the rows that are compared."""

    number: int
    values: np.ndarray
    shapes: np.ndarray  # orthonormal: whatever may be explained by it is a sum of these
    targets: np.ndarray  # unit vectors to be explained. A number's first is its rank
    is_ordered: bool
    has_ties: bool
    is_designed: bool


def dependent_blocks(
    columns: Sequence[ColumnValues], y: np.ndarray, rows: np.ndarray, suspects: Sequence[int] = ()
) -> list[DependentInputs]:
    """Search among `rows`, with the help of any outputs in `y` (row, output).

    `suspects` are compared with each other however far apart they are.
    """
    stratified = [not each.is_discrete and is_stratified(each.distinct) for each in columns]
    is_design = 2 * sum(stratified) > sum(not each.is_discrete for each in columns)
    rows = rows[rows_to_compare(len(rows), max(1000, 2 * min(len(columns), 2 * _REACH)))]
    starts = range(0, max(len(columns) - _REACH, 1), _REACH)
    windows = [range(len(columns))[at : at + 2 * _REACH] for at in starts]
    links: list[Link] = []
    for window in [*windows, *[suspects] * (len(windows) > 1)]:
        made = (
            _profile(
                at, columns[at], rows, is_design and (stratified[at] or columns[at].is_discrete)
            )
            for at in window
        )
        profiles = [each for each in made if each]
        if len(profiles) > 1 and len(rows) >= 8:
            alarm = _FALSE_ALARM / len(windows)
            links += [*_monotone(profiles, alarm), *_shaped(profiles, alarm)]
            links += [*_joint(profiles, alarm), *_ordered(profiles, alarm)]
    links += _aliased(columns)
    if y.size and (found := selected_inputs(columns, y, rows, _numbered(links, len(columns)))):
        *sources, target = found.members
        links.append(Link(0.3, SELECTED, target, tuple(sources), found.ratio < 1, found.output))
    return _blocks(links, len(columns))


def _profile(
    number: int, column: ColumnValues, rows: np.ndarray, is_designed: bool
) -> _Profile | None:
    values = column.filled(rows, number)
    levels, counts = np.unique(values, return_counts=True)
    if len(rows) - counts.max() < _FEWEST_AT_A_LEVEL:
        return None
    degree = int(np.clip(len(rows) // 15, 2, 6))
    is_few = column.is_discrete and len(levels) <= min(len(rows) / 8, 30)
    as_levels = column.is_categorical or is_few
    shapes = shapes_of(
        values, as_levels, min(_MOST_LEVELS, len(rows) // 2) if as_levels else degree
    )
    if column.is_categorical:
        common = np.argsort(-counts, kind="stable")[: 1 if len(levels) == 2 else 10]
        common = common[counts[common] >= _FEWEST_AT_A_LEVEL]
        targets = standardise((values[:, None] == levels[common]) * 1.0)
    else:
        targets = shapes_of(values, False, 2) if as_levels else shapes[:, :2]
        # A second shape could single out a rare value, which chance alone may explain.
        targets = targets[:, : 1 + (len(levels) > 5)] * np.sign(targets[values.argmax(), 0])
    shapes, targets = shapes.astype(np.float32), targets.astype(np.float32)
    has_ties = 2 * len(levels) < len(rows)
    return _Profile(
        number, values, shapes, targets, not column.is_categorical, has_ties, is_designed
    )


def _adjusted(share: np.ndarray, n_shapes: np.ndarray, n_rows: int) -> np.ndarray:
    return 1 - (1 - share) * (n_rows - 1) / (n_rows - 1 - n_shapes)


def _pairs(
    kind: str,
    share: np.ndarray,
    sources: Sequence[_Profile],
    targets: Sequence[_Profile],
    alarm: float,
) -> Iterator[tuple[int, int, float]]:
    """Yield each target's best source in `share` (source, target), if it is strong and real."""
    n_rows = len(sources[0].values)
    n_shapes = np.array([1 if kind == MONOTONE else each.shapes.shape[1] for each in sources])
    (number, is_designed, has_ties), (other, other_designed, other_ties) = (
        np.array([(each.number, each.is_designed, each.has_ties) for each in side]).T
        for side in (sources, targets)
    )
    adjusted = _adjusted(share, n_shapes[:, None], n_rows)
    least = np.array(_LEAST_SHARE[kind])[is_designed[:, None] & other_designed]
    by, of = np.nonzero((adjusted >= least) & (number[:, None] != other))
    ties = other_ties[of] & (has_ties[by] | (kind == SHAPED))
    is_real = is_beyond_chance(share[by, of], n_shapes[by], ties, n_rows, alarm)
    by, of = by[is_real], of[is_real]
    yield from zip(by.tolist(), of.tolist(), adjusted[by, of].tolist(), strict=True)


def _monotone(profiles: Sequence[_Profile], alarm: float) -> Iterator[Link]:
    ordered = [each for each in profiles if each.is_ordered]
    if len(ordered) < 2:
        return
    ranks = np.column_stack([each.targets[:, 0] for each in ordered])
    correlation = np.triu(ranks.T @ ranks).astype(float)
    alarm /= len(ordered) * (len(ordered) - 1) / 2
    for by, of, _ in _pairs(MONOTONE, correlation**2, ordered, ordered, alarm):
        r = correlation[by, of]
        if _may_be_chequered(ordered[by], ordered[of], abs(r)):
            continue
        yield Link(min(r**2, 1.0), MONOTONE, ordered[of].number, (ordered[by].number,), r < 0)


def _may_be_chequered(one: _Profile, other: _Profile, correlation: float) -> bool:
    """Two of Sobol's coordinates may share a binary digit, which then agrees more than they do."""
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
    rank = sum(np.searchsorted(ordered, values, side) for side in ("left", "right"))
    return 2 * (np.outer(rank, [1, 2, 4]) // len(values) % 2) - 1


def _shaped(profiles: Sequence[_Profile], alarm: float) -> Iterator[Link]:
    owners = [each for each in profiles for _ in range(each.targets.shape[1])]
    if not owners:
        return
    shapes, targets = (np.hstack(each) for each in zip(*(p[2:4] for p in profiles), strict=True))
    starts = np.cumsum([0, *(each.shapes.shape[1] for each in profiles[:-1])])
    share = np.add.reduceat(np.square(shapes.T @ targets), starts).astype(float)
    for by, of, adjusted in _pairs(SHAPED, share, profiles, owners, alarm / share.size):
        yield Link(min(adjusted, 1.0), SHAPED, owners[of].number, (profiles[by].number,))


def _joint(profiles: Sequence[_Profile], alarm: float) -> Iterator[Link]:
    """Regress each number on all the others: exactly in its own units, or roughly in ranks."""
    ordered = [each for each in profiles if each.is_ordered]
    count, n_rows = len(ordered), len(profiles[0].values)
    if not 2 < count <= n_rows - 6:
        return
    is_designed, has_ties = np.array([(each.is_designed, each.has_ties) for each in ordered]).T
    in_units = standardise(np.column_stack([each.values for each in ordered]))
    in_ranks = np.column_stack([each.targets[:, 0] for each in ordered])
    for unit, least in ((in_units, _EXACT), (in_ranks, np.take(_LEAST_SHARE[JOINT], is_designed))):
        unit = unit.astype(float)
        precision = np.linalg.inv(unit.T @ unit + 1e-5 * np.eye(count))
        inflation, others = np.diag(precision), np.full(count, count - 1)
        share = _adjusted(1 - 1 / inflation, others, n_rows)
        is_real = is_beyond_chance(1 - 1 / inflation, others, has_ties, n_rows, alarm / count)
        for of in np.flatnonzero(is_real & (share >= least)):
            partial = precision[of] ** 2 / (inflation * inflation[of])
            is_source = partial > max(0.05, min(12 / (n_rows - count), 0.9))
            sources = [ordered[at].number for at in np.flatnonzero(is_source) if at != of]
            if len(sources) > 1:
                yield Link(float(share[of]), JOINT, ordered[of].number, tuple(sources))


def _ordered(profiles: Sequence[_Profile], alarm: float) -> Iterator[Link]:
    """Find pairs like low <= high, which hold in every run although their ranges overlap."""
    ordered = [each for each in profiles if each.is_ordered]
    values = np.array([each.values for each in ordered])
    for high in ordered:
        # A few rows rule out nearly every pair.
        for at in np.flatnonzero((values[:, :30] <= high.values[:30]).all(axis=1)):
            if values[at].max() <= high.values.min() or np.any(values[at] > high.values):
                continue
            # Count the ways of dealing out the highs so that the rule holds.
            choices = len(high.values) - np.searchsorted(np.sort(high.values), np.sort(values[at]))
            left = np.arange(len(choices), 0, -1)
            chance = np.exp(np.log((choices - left + 1) / left).sum())
            # Few pairs have ranges for which it could hold by chance, so this is lenient.
            if ordered[at] is not high and chance * len(ordered) < alarm:
                yield Link(0.5, ORDERED, high.number, (ordered[at].number,))


def _aliased(columns: Sequence[ColumnValues]) -> Iterator[Link]:
    """In a fractional factorial, a balanced input of two levels may be the product of two more."""
    even = [at for at, x in enumerate(columns) if len(x.counts) == 2 and x.counts[0] == x.counts[1]]
    even, rows = even[:_MOST_LEVELS], rows_to_compare(len(columns[0].values))
    signs = np.array(
        [np.where(columns[at].values[rows] == columns[at].distinct[0], 1.0, -1.0) for at in even]
    )
    for last in range(2, len(even) if len(rows) >= 8 else 0):
        agreement = np.triu((signs[:last] * signs[last]) @ signs[:last].T)
        for first, second in np.argwhere(np.abs(agreement) == len(rows))[:1]:
            yield Link(1.0, JOINT, even[last], (even[first], even[second]))


def _numbered(links: Sequence[Link], n_inputs: int) -> np.ndarray:
    """Give each input a number, which it shares with those that it is linked to."""
    ends = [(link.target, source) for link in links for source in link.sources]
    return connected(n_inputs, *np.reshape(ends, (-1, 2)).T.astype(int))


def _blocks(links: Sequence[Link], n_inputs: int) -> list[DependentInputs]:
    """Join linked inputs. The largest share is the evidence; among equals, the simplest kind."""
    block = _numbered(links, n_inputs)
    order = {ORDERED: 0, MONOTONE: 1, SHAPED: 2, JOINT: 3, SELECTED: 4}
    evidence: dict[int, Link] = {}
    for link in sorted(links, key=lambda x: (-round(x.share, 1), order[x.kind], -x.target)):
        evidence.setdefault(block[link.target], link)
    return [
        DependentInputs(np.flatnonzero(block == at).tolist(), link) for at, link in evidence.items()
    ]


def connected(count: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Number the connected parts of a graph with these edges, in order of their first members."""
    if not len(first):
        return np.arange(count)
    from scipy.sparse import coo_array, csgraph

    edges = coo_array((np.ones(len(first), bool), (first, second)), (count, count))
    return np.asarray(csgraph.connected_components(edges, directed=False)[1], np.int64)
