"""What one pair of boxes adds to the members' indices, by Owen's multilinear extension.

Let each player join with probability t. Then each factor that both boxes have a side on
contributes the product of their means, plus a polynomial in t that rises to their covariance.
"""

from typing import NamedTuple

import numpy as np

from bartsobol_engine.blocks.designs import MOST_MEMBERS
from bartsobol_engine.compiling.compiler import inline, routine
from bartsobol_engine.soft.quadrature import gauss_rules

# For each member, its three sums follow in this order.
SUMS_PER_MEMBER = 3
FIRST, TOTAL, SHAPLEY = range(SUMS_PER_MEMBER)

# A factor on which both boxes have a side.
_SHARED = np.dtype(
    [
        ("means", "f8"),  # the product of the two sides' means
        ("covariance", "f8"),
        ("as_members", "f8"),  # its polynomial at the t in hand, if its members play
        ("as_one", "f8"),  # and if it plays as one
        ("factor", "i8"),
        ("n_members", "i8"),  # 0 unless they play
        ("first_sum", "i8"),  # that of its first member
    ]
)


class Game(NamedTuple):
    """The factors that a pair of boxes shares."""

    shared: np.ndarray  # _SHARED
    closed: np.ndarray  # (factor, subset): the covariance of the sides' expectations given it
    by_size: np.ndarray  # (factor, size): the sums of those
    weight: np.ndarray  # (factor, size): what a member's gain on joining so many others counts
    size: np.ndarray  # by subset
    gauss: np.ndarray  # (count, point or weight, node), on [0, 1]


def make_game(max_factors: int, n_members: int) -> Game:
    """Make room for boxes that share up to `max_factors`, with `n_members` in all blocks."""
    subsets = np.arange(1 << MOST_MEMBERS)
    return Game(
        shared=np.zeros(max_factors, _SHARED),
        closed=np.zeros((max_factors, len(subsets))),
        by_size=np.zeros((max_factors, MOST_MEMBERS + 1)),
        weight=np.zeros((max_factors, MOST_MEMBERS + 1)),
        size=np.bitwise_count(subsets).astype(np.int64),
        gauss=gauss_rules((max_factors + n_members + 1) // 2),
    )


@routine
def add_main_effect(game: Game, height: float, sums: np.ndarray) -> None:
    """Add `height` times the game whose only factor is its first, a block, to the members' sums."""
    shared = game.shared[0]
    closed = game.closed[0]
    # These are Shapley's weights.
    weight = game.weight[0]
    weight[0] = 1 / shared.n_members
    for size in range(1, shared.n_members):
        weight[size] = weight[size - 1] * size / (shared.n_members - size)
    for member in range(shared.n_members):
        sums[shared.first_sum + SUMS_PER_MEMBER * member + FIRST] += height * closed[1 << member]
    _add_members(game, 0, height, height, sums)


@routine
def add_interactions(game: Game, count: int, height: float, sums: np.ndarray) -> None:
    """Add `height` times the sets of two or more of the game's first `count` factors.

    The sum of a factor itself gets the change in its Shapley effect when members play in place of
    blocks.
    """
    factors = game.shared[:count]
    n_players = 0
    for at in range(count):
        _sum_by_size(game, at)
        n_players += max(factors[at].n_members, 1)

    # Shapley effects are integrals over t, of polynomials that Gauss's rule takes exactly.
    n_nodes = (n_players + 1) // 2
    for node in range(n_nodes):
        t = game.gauss[n_nodes, 0, node]
        share = game.gauss[n_nodes, 1, node]
        _evaluate(game, count, t)
        for at in range(count):
            shared = factors[at]
            means, as_members, as_one = _product_of_others(factors, at)
            sums[shared.factor] -= height * share * shared.covariance * (as_one - means)
            if not shared.n_members:
                sums[shared.factor] += height * share * shared.covariance * (as_members - means)
            weight = share * (as_members - means) * (1 - t) ** (shared.n_members - 1)
            for size in range(shared.n_members):
                game.weight[at, size] += weight
                weight *= t / (1 - t)

    # Total effects are at t = 1, where every other player has joined.
    _evaluate(game, count, 1.0)
    for at in range(count):
        if factors[at].n_members:
            means, _, whole = _product_of_others(factors, at)
            in_total = height * (whole - means)
            sums[factors[at].factor] += _add_members(game, at, height, in_total, sums)


@inline
def _sum_by_size(game: Game, at: int) -> None:
    n_members = game.shared[at].n_members
    for size in range(n_members + 1):
        game.by_size[at, size] = game.weight[at, size] = 0.0
    for subset in range(1, 1 << n_members):
        game.by_size[at, game.size[subset]] += game.closed[at, subset]


@inline
def _evaluate(game: Game, count: int, t: float) -> None:
    """Write each factor's two polynomials at t."""
    for at in range(count):
        shared = game.shared[at]
        value = 0.0
        power = 1.0
        for size in range(1, shared.n_members + 1):
            power *= t
            value = value * (1 - t) + power * game.by_size[at, size]
        shared.as_one = shared.means + t * shared.covariance
        shared.as_members = shared.means + value if shared.n_members else shared.as_one


@inline
def _product_of_others(factors: np.ndarray, skipped: int) -> tuple[float, float, float]:
    """Return the products of `means`, `as_members` and `as_one` over all factors but one."""
    means = as_members = as_one = 1.0
    for at in range(len(factors)):
        if at != skipped:
            means *= factors[at].means
            as_members *= factors[at].as_members
            as_one *= factors[at].as_one
    return means, as_members, as_one


@inline
def _add_members(game: Game, at: int, height: float, in_total: float, sums: np.ndarray) -> float:
    """Add the total and Shapley effect of each member of factor `at`, and return the latter's sum.

    `in_total` scales the total effects, and `height` the Shapley effects.
    """
    shared = game.shared[at]
    closed = game.closed[at]
    weight = game.weight[at]
    whole = (1 << shared.n_members) - 1
    added = 0.0
    for member in range(shared.n_members):
        bit = 1 << member
        shapley = 0.0
        for rest in range(1 << (shared.n_members - 1)):
            # Opening a gap at the member's bit gives each subset of the others.
            others = (rest & (bit - 1)) | ((rest >> member) << (member + 1))
            shapley += weight[game.size[others]] * (closed[others | bit] - closed[others])
        first_sum = shared.first_sum + SUMS_PER_MEMBER * member
        sums[first_sum + TOTAL] += in_total * (closed[whole] - closed[whole ^ bit])
        sums[first_sum + SHAPLEY] += height * shapley
        added += height * shapley
    return added
