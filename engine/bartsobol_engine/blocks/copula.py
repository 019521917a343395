"""A Gaussian copula as rows: a shifted grid of normal scores, or scrambled Sobol' points.

A grid integrates a smooth function of two or three members with far fewer points. Sobol' points
serve for steps, and for more members.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bartsobol_engine.blocks.designs import MOST_MEMBERS, BlockDesign, Grouping, by_partners
from bartsobol_engine.laws import Rows

# The error that any index may have.
TOLERANCE = 0.002
# Each rung is finer than the one before. The first few are grids, with these steps.
_STEPS = (0.5, 0.38, 0.29, 0.22, 0.17, 0.13, 0.1)
FIRST_SAMPLE = len(_STEPS)
_FEWEST_POINTS = 1 << 13
_MOST_POINTS = 1 << 18
_MOST_WITH_PARTNERS = 1 << 24
_MOST_GRID_MEMBERS = 3
# A grid leaves out the scores of this probability, and its step suits their narrowest direction.
_TAIL = 1e-4
_MOST_CELLS = 1 << 23
# Interactions are a small part of most variances, and cost the most: they get fewer points.
_COARSER_STEP = 1.5
_FEWER_POINTS = 8
# Points with their partners: how many a kernel takes at a time, and how many are in memory.
_BATCH_POINTS = 1 << 12
_PART_POINTS = 1 << 19
# A member's law is kept as this many evenly spaced quantiles.
_QUANTILES = 1 << 16
_SOBOL_BITS = 30
# A value that holds less of its law tells nearly as much as its score does.
_LEAST_ATOM = 0.012
# Gibbs sampling goes on until this share of its start is left.
_FORGOTTEN = 1e-3
_MOST_SWEEPS = 400


class Copula(NamedTuple):
    """The correlations of some inputs' normal scores."""

    members: tuple[int, ...]
    correlation: np.ndarray
    quantiles: np.ndarray  # (member, share)
    step: float = 1.0  # multiplies those of its grids

    @classmethod
    def over(
        cls, laws: Sequence[Any], members: tuple[int, ...], correlation: np.ndarray
    ) -> "Copula":
        """Make the copula of some members, given the `laws` of all inputs."""
        shares = (np.arange(_QUANTILES) + 0.5) / _QUANTILES
        quantiles = np.array([laws[member].quantile(shares) for member in members], float)
        return cls(members, correlation, quantiles)

    @property
    def first_rung(self) -> int:
        """The coarsest rung that suits soft trees."""
        is_smooth = not _has_atoms(self.quantiles).any()
        return 0 if is_smooth and len(self.members) <= _MOST_GRID_MEMBERS else FIRST_SAMPLE

    @property
    def last_rung(self) -> int:
        """The finest rung that can be afforded."""
        most = min(_MOST_POINTS, _MOST_WITH_PARTNERS >> min(len(self.members), MOST_MEMBERS))
        return FIRST_SAMPLE + (most // _FEWEST_POINTS).bit_length() - 1

    def rows(self, rung: int, seed: int) -> Rows:
        """Return the rows of a rung. Another seed, or another block, has an independent error."""
        law = _ScoreLaw(self.correlation, self.quantiles, (seed, self.members[0]))
        is_grid = self.first_rung <= rung < FIRST_SAMPLE
        fine = law.grid(self.step * _STEPS[rung]) if is_grid else None
        if fine:
            coarse = law.grid(_COARSER_STEP * self.step * _STEPS[rung]) or fine
            nodes = [np.unique(values) for values in fine.values]
            return Rows(self.members, fine.values, fine.weights, _Grids(fine, coarse), nodes)

        points = _SobolPoints(law, count_points(min(rung, self.last_rung)))
        scores, _ = points.scores(0, points.size)
        weights = np.full(points.size, 1 / points.size)
        return Rows(self.members, law.values(scores), weights, points)


def count_points(rung: int) -> int:
    """Return the number of Sobol' points on a rung."""
    return _FEWEST_POINTS << max(rung - FIRST_SAMPLE, 0)


class _ScoreLaw(NamedTuple):
    """The law of the normal scores, their map to values, and a seed for drawing them."""

    correlation: np.ndarray
    quantiles: np.ndarray  # (member, share)
    seed: tuple[int, int]

    def values(self, scores: np.ndarray) -> np.ndarray:
        """Turn scores (member, point) into values."""
        return np.take_along_axis(self.quantiles, _place_of(scores), axis=1)

    def grid(self, step: float) -> Grouping | None:
        """Weigh a grid by the density, which is the trapezoid rule. None if it is too large."""
        from scipy.special import chdtri

        n_members = len(self.correlation)
        precision = np.linalg.inv(self.correlation)
        steps = step * np.minimum(1, 2 / np.sqrt(np.diag(precision)))
        reach = chdtri(n_members, _TAIL)  # a squared distance
        sizes = 2 * np.ceil(math.sqrt(reach) / steps).astype(int) + 1
        if math.prod(sizes.tolist()) > _MOST_CELLS:
            return None
        codes = np.indices(sizes).reshape(n_members, -1)
        shift = np.random.default_rng(self.seed).random(n_members)
        scores = (codes + (shift - sizes / 2)[:, None]) * steps[:, None]
        distance = (scores * _times(precision, scores)).sum(axis=0)
        kept = distance < reach
        weights = np.exp(-distance[kept] / 2)
        return Grouping(self.values(scores[:, kept]), weights / weights.sum(), codes[:, kept])


class _Grids(NamedTuple):
    """The `Conditioning` of a grid, with a coarser one for interactions."""

    fine: Grouping
    coarse: Grouping

    def fewer(self, rows: Rows) -> Rows:
        return rows._replace(values=self.coarse.values, weights=self.coarse.weights)

    @property
    def n_parts(self) -> int:
        return 1

    def designs(self, part: int, n_parts: int) -> tuple[BlockDesign, BlockDesign]:
        return self.fine.design(), self.coarse.design()


class _SobolPoints(NamedTuple):
    """The `Conditioning` of scrambled Sobol' points, by their partners."""

    law: _ScoreLaw
    size: int

    def fewer(self, rows: Rows) -> Rows:
        count = self.size // _FEWER_POINTS
        return rows._replace(values=rows.values[:, :count], weights=np.full(count, 1 / count))

    @property
    def n_parts(self) -> int:
        return max((self.size << len(self.law.correlation)) // _PART_POINTS, 1)

    def scores(self, first: int, size: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the scores (member, point) of some points, and as many independent normals."""
        from scipy.special import ndtri
        from scipy.stats import qmc

        n_members = len(self.law.correlation)
        rng = np.random.default_rng(self.law.seed)
        source = qmc.Sobol(2 * n_members, bits=_SOBOL_BITS, rng=rng)
        if first:
            source.fast_forward(first)
        normals = ndtri(source.random(size).T + 0.5 ** (_SOBOL_BITS + 1))
        scores = _times(np.linalg.cholesky(self.law.correlation), normals[:n_members])
        return scores, normals[n_members:]

    def designs(self, part: int, n_parts: int) -> tuple[BlockDesign, BlockDesign]:
        size = self.size // n_parts
        fewer = max(size // _FEWER_POINTS, _BATCH_POINTS >> len(self.law.correlation))
        return self._design(part * size, size), self._design(part * fewer, fewer)

    def _design(self, first: int, size: int) -> BlockDesign:
        """Make the design of `size` points from `first` on, with a partner for each subset."""
        n_members = len(self.law.correlation)
        scores, spare = self.scores(first, size)
        batch = min(_BATCH_POINTS >> n_members, size)
        values = np.empty((n_members, size // batch, (1 << n_members) - 1, batch))
        for subset in range(1, 1 << n_members):
            partners = self.law.values(self._partners(scores, spare, subset, first))
            values[:, :, subset - 1] = partners.reshape(n_members, -1, batch)
        return by_partners(values)

    def _partners(
        self, scores: np.ndarray, spare: np.ndarray, subset: int, first: int
    ) -> np.ndarray:
        """Keep a subset's scores, and draw the rest given its values, from the `spare` normals."""
        correlation = self.law.correlation
        kept = (subset >> np.arange(len(correlation))) & 1 == 1
        partners = scores.copy()
        if kept.all():
            return partners
        among_kept = correlation[kept][:, kept]
        across = correlation[kept][:, ~kept]
        slope = np.linalg.solve(among_kept, across).T
        spread = np.linalg.cholesky(correlation[~kept][:, ~kept] - slope @ across)

        n_drawn = len(spread)
        known = scores[kept]
        rng = np.random.default_rng([*self.law.seed, subset, first])
        _forget_within_atoms(known, among_kept, self.law.quantiles[kept], spare[n_drawn:], rng)
        partners[~kept] = _times(slope, known) + _times(spread, spare[:n_drawn])
        return partners


def _has_atoms(quantiles: np.ndarray) -> np.ndarray:
    """Say of each member whether some value holds a noticeable share of its law."""
    span = int(_LEAST_ATOM * _QUANTILES)
    return np.asarray(np.any(quantiles[:, span:] == quantiles[:, :-span], axis=1))


def _forget_within_atoms(
    scores: np.ndarray,
    correlation: np.ndarray,
    quantiles: np.ndarray,
    normals: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Draw again, in place, the scores (member, point) of discrete members, given all the values.

    A discrete value tells only an interval of its score. One sweep of Gibbs sampling is exact for
    one such member, and the last sweep uses `normals`.
    """
    from scipy.special import ndtr, ndtri

    discrete = np.flatnonzero(_has_atoms(quantiles))
    precision = np.linalg.inv(correlation)
    intervals = {member: _interval_of(scores[member], quantiles[member]) for member in discrete}
    n_sweeps = _count_sweeps(precision[discrete][:, discrete])
    for sweep in range(n_sweeps):
        for member in discrete:
            pull = _times(precision[member : member + 1], scores)[0]
            mean = scores[member] - pull / precision[member, member]
            sd = precision[member, member] ** -0.5
            low, high = ndtr((intervals[member] - mean) / sd)
            share = ndtr(normals[member]) if sweep == n_sweeps - 1 else rng.random(len(mean))
            drawn = mean + sd * ndtri(low + share * (high - low)).clip(-9, 9)
            scores[member] = drawn.clip(*intervals[member])


def _interval_of(scores: np.ndarray, quantiles: np.ndarray) -> np.ndarray:
    """Return the ends (2, point) of the scores that give one member the same values as these."""
    from scipy.special import ndtri

    values = quantiles[_place_of(scores)]
    below = np.searchsorted(quantiles, values, "left")
    at_most = np.searchsorted(quantiles, values, "right")
    return np.asarray(ndtri(np.array([below, at_most]) / _QUANTILES))


def _count_sweeps(precision: np.ndarray) -> int:
    """Return how many sweeps Gibbs sampling needs to forget its start."""
    # Without the intervals, which only hasten it, the start fades as in Gauss-Seidel's method.
    step = np.linalg.solve(np.tril(precision), np.triu(precision, 1))
    rate = np.abs(np.linalg.eigvals(step)).max(initial=0)
    if rate <= _FORGOTTEN:
        return 1
    return min(math.ceil(math.log(_FORGOTTEN, rate)) + 1, _MOST_SWEEPS)


def _place_of(scores: np.ndarray) -> np.ndarray:
    """Return the place of each score among the quantiles."""
    from scipy.special import ndtr

    return np.asarray(np.minimum(ndtr(scores) * _QUANTILES, _QUANTILES - 1).astype(np.int64))


def _times(matrix: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Multiply without BLAS, whose rounding may depend on its threads."""
    return np.asarray(sum(np.outer(*pair) for pair in zip(matrix.T, rows, strict=True)))
