"""What one pair of boxes adds to the members' indices, by Owen's multilinear extension.

Let each player join with probability t. Then each factor that both boxes have a side on
contributes the product of their means, plus a polynomial in t that rises to their covariance.
"""

from typing import NamedTuple

import numpy as np

from bartsobol_engine.blocks.designs import MOST_MEMBERS
from bartsobol_engine.compiling.compiler import inline, routine

# For each member, its three sums follow in this order.
FIRST, TOTAL, SHAPLEY = range(3)

_FACTOR = np.dtype(
    [
        ("means", "f8"),  # the product of the two sides' means
        ("covariance", "f8"),
        ("as_members", "f8"),  # its polynomial at the t in hand, if its members play
        ("as_one", "f8"),  # and if it plays as one
        ("variable", "i8"),
        ("n_members", "i8"),  # 0 unless they play
        ("first_sum", "i8"),  # that of its first member
    ]
)


class Game(NamedTuple):
    """The factors that a pair of boxes shares."""

    factor: np.ndarray  # _FACTOR
    closed: np.ndarray  # (factor, subset): the covariance of the sides' expectations given it
    by_size: np.ndarray  # (factor, size): the sums of those
    weight: np.ndarray  # (factor, size): what a member's gain on joining so many others counts
    size: np.ndarray  # by subset
    gauss: np.ndarray  # (count, point or weight, node), on [0, 1]


def make_game(most_factors: int, n_members: int) -> Game:
    from scipy.special import roots_sh_legendre

    most = (most_factors + n_members + 1) // 2
    gauss = np.zeros((most + 1, 2, most))
    for count in range(1, most + 1):
        gauss[count, :, :count] = roots_sh_legendre(count)
    by_size, weight = np.zeros((2, most_factors, MOST_MEMBERS + 1))
    closed, subsets = np.zeros((most_factors, 1 << MOST_MEMBERS)), np.arange(1 << MOST_MEMBERS)
    size = np.bitwise_count(subsets).astype(np.int64)
    return Game(np.zeros(most_factors, _FACTOR), closed, by_size, weight, size, gauss)


@routine
def add_main_effect(game: Game, height: float, sums: np.ndarray) -> None:
    """Take a block as the only factor."""
    own, closed, weight = game.factor[0], game.closed[0], game.weight[0]
    weight[0] = 1 / own.n_members
    for size in range(1, own.n_members):
        weight[size] = weight[size - 1] * size / (own.n_members - size)
    for member in range(own.n_members):
        sums[own.first_sum + 3 * member + FIRST] += height * closed[1 << member]
    _add_members(game, 0, height, height, sums)


@routine
def add_interactions(game: Game, count: int, height: float, sums: np.ndarray) -> None:
    """Add the sets of two factors or more.

    A factor's own sum gets the change in its Shapley effect when members play in place of blocks.
    """
    factors, n_players = game.factor[:count], 0
    for at in range(count):
        _sum_by_size(game, at)
        n_players += max(factors[at].n_members, 1)
    n_nodes = (n_players + 1) // 2
    for node in range(n_nodes):
        t, share = game.gauss[n_nodes, 0, node], game.gauss[n_nodes, 1, node]
        _evaluate(game, count, t)
        for at in range(count):
            own, (means, as_members, as_one) = factors[at], _others(factors, at)
            sums[own.variable] -= height * share * own.covariance * (as_one - means)
            if not own.n_members:
                sums[own.variable] += height * share * own.covariance * (as_members - means)
            weight = share * (as_members - means) * (1 - t) ** (own.n_members - 1)
            for size in range(own.n_members):
                game.weight[at, size] += weight
                weight *= t / (1 - t)
    _evaluate(game, count, 1.0)
    for at in range(count):
        if factors[at].n_members:
            means, _, whole = _others(factors, at)
            sums[factors[at].variable] += _add_members(
                game, at, height, height * (whole - means), sums
            )


@inline
def _sum_by_size(game: Game, at: int) -> None:
    n_members = game.factor[at].n_members
    for size in range(n_members + 1):
        game.by_size[at, size] = game.weight[at, size] = 0.0
    for subset in range(1, 1 << n_members):
        game.by_size[at, game.size[subset]] += game.closed[at, subset]


@inline
def _evaluate(game: Game, count: int, t: float) -> None:
    for at in range(count):
        own, value, power = game.factor[at], 0.0, 1.0
        for size in range(1, own.n_members + 1):
            power *= t
            value = value * (1 - t) + power * game.by_size[at, size]
        own.as_one = own.means + t * own.covariance
        own.as_members = own.means + value if own.n_members else own.as_one


@inline
def _others(factors: np.ndarray, skipped: int) -> tuple[float, float, float]:
    means = as_members = as_one = 1.0
    for at in range(len(factors)):
        if at != skipped:
            own = factors[at]
            means, as_members = means * own.means, as_members * own.as_members
            as_one *= own.as_one
    return means, as_members, as_one


@inline
def _add_members(game: Game, at: int, height: float, in_total: float, sums: np.ndarray) -> float:
    """Add each member's total and Shapley effect, and return the sum of the latter."""
    own, closed, weight, added = game.factor[at], game.closed[at], game.weight[at], 0.0
    whole = (1 << own.n_members) - 1
    for member in range(own.n_members):
        bit, shapley = 1 << member, 0.0
        for rest in range(1 << (own.n_members - 1)):
            others = (rest & (bit - 1)) | ((rest >> member) << (member + 1))
            shapley += weight[game.size[others]] * (closed[others | bit] - closed[others])
        sums[own.first_sum + 3 * member + TOTAL] += in_total * (closed[whole] - closed[whole ^ bit])
        sums[own.first_sum + 3 * member + SHAPLEY] += height * shapley
        added += height * shapley
    return added
