"""Any law as a table that kernels can integrate against: atoms, or a cdf in polynomial pieces."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bartsobol_engine.errors import InputError
from bartsobol_engine.laws import Categorical, Discrete, Distribution, JointLaw, Law, Uniform

DEGREE = 10
_TOLERANCE = 1e-10
_ROUNDING = 1e-14
_MOST_PIECES = 1024
_TAILS = np.array([1e-11, 1e-7, 1e-4, 0.02, 0.2])
# A law on the integers is listed this far from its median, and beyond by as many quantiles.
_MOST_ATOMS = 1 << 17


class LawTables(NamedTuple):
    """Law i has the rows start[i]:start[i + 1]."""

    start: np.ndarray
    degree: np.ndarray  # by law: of its cdf, or 0 if the points are atoms
    point: np.ndarray  # increasing
    below: np.ndarray  # the probability of this point or less
    piece: np.ndarray  # by law: its first row of `cdf`
    cdf: np.ndarray  # from a point to the next, in powers of a variable that runs from -1 to 1


class _Table(NamedTuple):
    degree: int
    point: np.ndarray
    below: np.ndarray
    cdf: np.ndarray = np.empty((0, DEGREE + 1))


def tabulate(joint: JointLaw, factors: Sequence[int]) -> LawTables:
    """Lay the tables of some factors' laws end to end. Each is made once, and kept in `joint`."""
    for factor in set(factors) - set(joint.tables):
        joint.tables[factor] = _table(joint.laws[factor])
        if not all(np.isfinite(field).all() for field in joint.tables[factor]):
            raise InputError(
                f"The law of input number {factor + 1} gives no probability at some values. "
                "Check its parameters."
            )
    tables = [joint.tables[factor] for factor in factors]
    # One more table keeps the arrays from being empty.
    tables.append(_table(Uniform(0, 1)))
    return LawTables(
        start=np.cumsum([0, *(len(table.point) for table in tables)]),
        degree=np.array([table.degree for table in tables]),
        point=np.concatenate([table.point for table in tables]),
        below=np.concatenate([table.below for table in tables]),
        piece=np.cumsum([0, *(len(table.cdf) for table in tables)]),
        cdf=np.concatenate([table.cdf for table in tables]),
    )


def _table(law: Law) -> _Table:
    if isinstance(law, Uniform):
        cdf = np.zeros((1, DEGREE + 1))
        cdf[0, :2] = 0.5
        return _Table(1, np.array(law, float), np.array([0.0, 1.0]), cdf)
    if isinstance(law, Categorical):
        law = Discrete(np.arange(len(law.weights), dtype=float), law.weights)
    if isinstance(law, Discrete):
        below = np.cumsum(law.weights, dtype=float)
        return _Table(0, law.values.astype(float), below / below[-1])
    with np.errstate(all="ignore"):
        lattice = law.on_integers()
        return _on_a_lattice(*lattice) if lattice else _in_pieces(law)


def _on_a_lattice(unshifted: Any, shift: float) -> _Table:
    """List the atoms of a law on the integers, moved by `shift`."""
    cdf = unshifted.cdf
    median = float(unshifted.median())
    reach = 1
    while reach < _MOST_ATOMS and cdf(median + reach) - cdf(median - reach - 1) < 1 - 1e-15:
        reach *= 2
    near = median + np.arange(-reach, reach + 1)
    below = np.minimum(cdf(near[0] - 1) + np.cumsum(unshifted.pmf(near)), 1)

    shares = (np.arange(_MOST_ATOMS) + 0.5) / _MOST_ATOMS
    far = Distribution(unshifted).quantile(shares[(shares < below[0]) | (shares > below[-1])])
    point, first = np.unique(np.append(near, far), return_index=True)
    below = np.maximum.accumulate(np.append(below, cdf(far))[first])
    return _Table(0, point + shift, np.append(below[:-1], 1.0))


def _in_pieces(law: Any) -> _Table:
    """Interpolate the cdf at Chebyshev's points, halving each piece that misses it in between."""
    # The even nodes are interpolated, and the odd ones test the outcome.
    nodes = -np.cos(np.arange(2 * DEGREE + 1) * np.pi / (2 * DEGREE))
    powers = np.vander(nodes, DEGREE + 1, increasing=True)
    basis = _lagrange_basis(nodes[::2])
    point = np.unique(law.quantile(np.concatenate([_TAILS, [0.5], 1 - _TAILS])))
    point = point[np.isfinite(point)]
    if len(point) < 2:
        return _Table(0, point, np.ones(len(point)))
    while True:
        x = point[:-1, None] * (1 - nodes) / 2 + point[1:, None] * (1 + nodes) / 2
        values = np.asarray(law.frozen.cdf(x), float)
        rise = values - values[:, :1]
        cdf = (rise[:, None, ::2] * basis).sum(axis=2)
        error = np.abs((cdf[:, None] * powers).sum(axis=2) - rise).max(axis=1)
        # Beside a pole, rounding x moves the cdf by more than halving can mend.
        rounding = _ROUNDING * np.abs(point[1:]) / np.diff(point)
        error[(error < rounding * rise[:, -1]) | (rounding > 0.1)] = 0

        worst = np.argsort(-error, kind="stable")[: _MOST_PIECES - len(error)]
        halved = worst[error[worst] > _TOLERANCE]
        if not len(halved):
            cdf[:, 0] += values[:, 0]
            return _Table(DEGREE, point, np.append(values[:, 0], values[-1, -1]), cdf)
        point = np.union1d(point, point[halved] / 2 + point[halved + 1] / 2)


def _lagrange_basis(nodes: np.ndarray) -> np.ndarray:
    """Return (power, node): the polynomial that is 1 at each node and 0 at the others."""
    polynomials = []
    for at, node in enumerate(nodes):
        others = np.delete(nodes, at)
        polynomials.append(np.poly(others)[::-1] / np.prod(node - others))
    return np.array(polynomials).T
