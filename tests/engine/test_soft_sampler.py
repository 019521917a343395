"""The sampler of soft trees against exact posteriors, and against its prior by Geweke's test.

`python -m tests.break_the_sampler` shows that these tests fail when a move is wrong.
"""

import collections
import itertools
import math

import numpy as np
import pytest
from scipy import stats

from bartsobol_engine.soft.predict import predict
from bartsobol_engine.soft.sampler.chain import Chain
from bartsobol_engine.soft.sampler.factor import TARGET
from bartsobol_engine.soft.sampler.features import make_features
from bartsobol_engine.soft.sampler.model import make_model
from tests.engine.test_sampler import assert_frequencies, assert_same_means

NO_ROWS = np.empty(0, np.int64)
SPLITS = np.array([0.6, 0.5, 0.3, 0.1, 0.1, 0.1, 0.1, 0.1, 0.0])
# A root that nearly always splits, so that a prune is not accepted whatever its odds.
EAGER = np.array([0.95, 0.1, *SPLITS[2:]])
# With so small a concentration, inputs are proposed quite unlike their prior.
FIXED = {"sigma": 0.8, "concentration": 0.1, "sharp_share": 0.25, "log_jump_centre": 0.1}
LOG_WIDTH = -0.5
NO_GATE = -2


def new_chain(x, y, level_counts, n_trees, is_probit=False, **prior):
    features = make_features(list(x.T * 1.0), np.array(level_counts))
    model = make_model(features, y, is_probit, n_trees)
    prior = model.prior._replace(tries_per_visit=3, least_sigma=1e-4, **prior)
    return Chain(model._replace(y=y, offset=0.0, scale=1.0, prior=prior), np.random.default_rng(0))


def visited(chain, describe, count, visits, splits):
    """Count the states of the trees, with every other parameter held still."""
    state = chain.state
    counts = collections.Counter()
    for _ in range(count):
        for name, value in FIXED.items():
            state.scalars[name] = value
        state.split_chance[:] = splits
        state.feature_log_width[:] = LOG_WIDTH
        chain.advance(1, learns_sparsity=False, visits=visits)
        counts[describe(state, state.node[: state.scalars["n_nodes"][0]])] += 1
    return counts


def pooled(amounts, view):
    totals = collections.Counter()
    for state, amount in amounts.items():
        totals[view(state)] += amount
    return totals


def assert_every_view(counts, weights, *views):
    """Most states are too rare to be judged alone, so also compare coarser views of them."""
    assert_frequencies(counts, weights)
    for view in views:
        assert_frequencies(pooled(counts, view), pooled(weights, view))


def evidence(columns, y, variance):
    """The density of y for each stack (case, column, row) of columns with these prior variances."""
    covariance = FIXED["sigma"] ** 2 * np.eye(len(y)) + 100
    covariance = covariance + (variance * columns).transpose(0, 2, 1) @ columns
    squares = np.linalg.solve(covariance, y) @ y
    return np.exp(-squares / 2) / np.sqrt(np.linalg.det(covariance))


LEVELS = np.array([(a, b) for a in range(4) for b in range(2)])
Y = np.array([-1.0, 0.2, 0.4, 1.9, -0.3, 0.1, -1.5, 0.3])


def every_tree(splits, reach, room, depth=0):
    """Yield each tree of up to `room` splits: nodes, prior but for the inputs, and columns."""
    yield (None,), 1 - splits[depth], []
    for at, count in enumerate((4, 2) if room else ()):
        for left in range(1, 2**count - 1):
            chance = splits[depth] / (count - 1) / math.comb(count, left.bit_count())
            right = reach * (1 - (left >> LEVELS[:, at] & 1))
            for first, a, some in every_tree(splits, reach - right, room - 1, depth + 1):
                for second, b, more in every_tree(splits, right, room - 1 - len(some), depth + 1):
                    nodes = ((at, left), *first, *second)
                    yield nodes, chance * a * b, [right - reach / 2, *some, *more]


def every_forest(splits, n_trees, room):
    """Yield the nodes of each forest of up to `room` splits, and its posterior weight."""
    concentration = FIXED["concentration"]
    for trees in itertools.product(list(every_tree(splits, np.ones(len(Y)), room)), repeat=n_trees):
        nodes, chances, columns = zip(*trees, strict=True)
        nodes = tuple(itertools.chain(*nodes))
        columns = np.reshape([*itertools.chain(*columns)], (1, -1, len(Y)))
        if columns.shape[1] > room:
            continue
        inputs = [node[0] for node in nodes if node]
        urn = [
            (inputs[:n_before].count(input) + concentration / 2) / (n_before + concentration)
            for n_before, input in enumerate(inputs)
        ]
        fit = evidence(columns, Y, math.exp(2 * FIXED["log_jump_centre"]))[0]
        yield nodes, math.prod([*chances, *urn]) * fit


def as_levels(state, nodes):
    return tuple(
        (at, int(state.levels[slot, 0])) if at >= 0 else None for at, slot, *_ in nodes.tolist()
    )


def coarse(nodes):
    """Keep the shape, the inputs and how many levels go left."""
    return tuple(node and (node[0], node[1].bit_count()) for node in nodes)


def inputs_used(nodes):
    return frozenset(node[0] for node in nodes if node)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n_trees", "room", "moves", "splits"),
    [
        (1, 3, (0.4, 0.3, 0.0, 0.0, 0.0), SPLITS),
        (2, 2, (0.1, 0.9, 0.0, 0.0, 0.0), EAGER),
        (2, 2, (0.1, 0.1, 0.7, 0.0, 0.0), SPLITS),
        (1, 2, (0.05, 0.05, 0.0, 0.0, 0.0), SPLITS),
    ],
    ids=["grow", "prune", "replace", "move a level"],
)
def test_frequencies_match_the_exact_posterior(n_trees, room, moves, splits):
    prior = {"most_splits": room, "jump_spread_by_split": 1e-9, "move_chances": moves}
    chain = new_chain(LEVELS, Y, [4, 2], n_trees, **prior)
    counts = visited(chain, as_levels, 6000, 200, splits)
    weights = dict(every_forest(splits, n_trees, room))
    assert_every_view(counts, weights, coarse, inputs_used)


def gate(z, cut, width):
    with np.errstate(all="ignore"):
        t = np.clip((z - cut) / width + 0.5, 0, 1)
    return np.where(width == 0, z > cut, t * t * (3 - 2 * t))


def is_allowed(z, cut, width):
    return (z.min() - width / 4 <= cut) & (cut <= z.max() + width / 4)


def cut_at(knots, share):
    return np.interp(share, np.linspace(0, 1, len(knots)), knots)


@pytest.mark.slow
@pytest.mark.parametrize(
    "moves",
    [
        (0.0, 0.02, 0.0, 0.98, 0.0),
        (0.0, 0.02, 0.0, 0.0, 0.98),
        (0.0, 0.02, 0.0, 0.0, 0.0),
        (0.0, 0.02, 0.98, 0.0, 0.0),
    ],
    ids=["shift", "stretch", "new width", "replace"],
)
def test_one_gate_matches_its_posterior_by_quadrature(moves):
    x = np.array([0.1, 0.15, 0.3, 0.35, 0.6, 1.0, 2.0, 4.0])
    chain = new_chain(
        x[:, None], Y, [0], 1, most_splits=1, jump_spread_by_split=1e-9, move_chances=moves
    )
    features = chain.model.features
    prior = chain.model.prior

    def cell(feature, cut, width):
        scaled = np.log(np.maximum(width / features.span[feature], 1e-9))
        by_width = np.where(width == 0, 9, np.digitize(scaled, np.log([0.1, 0.3, 0.6, 1.3])))
        return 100 * feature + 10 * (np.digitize(cut, features.knots[feature]) // 7) + by_width

    weights = collections.Counter(
        {NO_GATE: (1 - EAGER[0]) * evidence(np.zeros((1, 1, 8)), Y, 1)[0]}
    )
    u = stats.qmc.Sobol(3, rng=0).random_base2(16).T
    likelier = prior.likelier_scale[0] / sum(prior.likelier_scale)
    for feature, (z, chance) in enumerate([(x, 1 - likelier), (np.log(x), likelier)]):
        is_smooth = u[2] > FIXED["sharp_share"]
        relative = np.exp(stats.norm.ppf(u[1], LOG_WIDTH, prior.width_spread_by_split)) * is_smooth
        cut = cut_at(features.knots[feature], u[0])
        width = relative * np.ptp(z)
        variance = np.exp(2 * FIXED["log_jump_centre"]) * (1 + prior.wide_gate_gain * relative**2)
        variance = np.minimum(variance, prior.largest_jump_scale**2)[:, None, None]
        fit = evidence(gate(z, cut[:, None, None], width[:, None, None]) - 0.5, Y, variance)
        fit *= is_allowed(z, cut, width)
        sums = np.bincount(cell(feature, cut, width), fit * chance * EAGER[0] * (1 - EAGER[1]) ** 2)
        weights.update({at: each / len(fit) for at, each in enumerate(sums) if each})

    def describe(_, nodes):
        top = nodes[["feature", "cut", "width"]][0].item()
        return NO_GATE if len(nodes) == 1 else int(cell(*top))

    counts = visited(chain, describe, 4000, 400, EAGER)
    assert_every_view(counts, weights, lambda at: at // 10, lambda at: at % 10)


ROWS = np.array([[0.1, 0], [0.2, 1], [0.5, 2], [0.9, 0], [1.5, 1], [3.0, 2]])
GEWEKE = {
    "most_splits": 6,
    "sparsity": (2.0, 2.0),
    "log_jump_centre": (-0.5, 0.5),
    "likelier_scale": (1.5, 1.0),
    "constant_sd": 1.5,
}
# The features of ROWS are x, log x and this.
BY_LEVELS = 2


def summary(f, scalars, split_chance, log_width, feature, width, features):
    """Return the statistics that are compared. `feature` and `width` are by split."""
    f = np.tanh(f)
    log_sigma = np.log(scalars["sigma"])
    share = scalars["concentration"] / (scalars["concentration"] + 2)
    uses = np.bincount(feature, minlength=3)
    is_numeric = feature != BY_LEVELS
    is_smooth = is_numeric & (width > 0)
    log_widths = np.log(width[is_smooth] / features.span[feature[is_smooth]])
    return [
        f[0],
        f[0] ** 2,
        f[0] * f[1],
        f[0] * f[3],
        f[-1] ** 2 * scalars["log_jump_centre"],
        *uses,
        uses.max(),
        scalars["sharp_share"],
        scalars["log_width_centre"],
        scalars["log_width_centre"] ** 2,
        *log_width[:2] ** 2,
        np.sum(is_numeric & ~is_smooth) * scalars["sharp_share"],
        log_widths @ log_width[feature[is_smooth]],
        log_sigma,
        log_sigma**2,
        share,
        share * uses.max(),
        *split_chance[:2],
        split_chance[0] * uses.sum(),
        scalars["log_jump_centre"] ** 2,
    ]


def from_the_prior(rng, model):
    """Return the summary of one draw, or None if it has too many splits or a forbidden one."""
    prior = model.prior
    features = model.features
    share = rng.beta(*prior.sparsity)
    scalars = {
        "concentration": 2 * share / (1 - share),
        "sharp_share": rng.beta(*prior.sharp_share),
        "log_width_centre": rng.normal(*prior.log_width_centre),
        "log_jump_centre": rng.normal(*prior.log_jump_centre),
        "sigma": 1.0 if model.is_probit else abs(rng.standard_cauchy()),
    }
    split_chance = rng.beta(*prior.split_chance.T)
    log_width = rng.normal(scalars["log_width_centre"], prior.width_spread_by_feature, 3)
    numeric_share = rng.beta(*[scalars["concentration"] / 2] * 2)
    log_share = rng.beta(*prior.likelier_scale)
    split_features = []
    widths = []
    allowed = []

    def tree(depth):
        is_full = depth == len(split_chance) or len(widths) > prior.most_splits
        if is_full or rng.random() > split_chance[depth]:
            return 0.0
        feature = int(rng.random() < log_share) if rng.random() < numeric_share else BY_LEVELS
        if feature == BY_LEVELS:
            relative = 0.0
            right = ~np.isin(ROWS[:, 1], rng.permutation(3)[: rng.integers(1, 3)])
        else:
            relative = rng.lognormal(log_width[feature], prior.width_spread_by_split)
            relative *= rng.random() > scalars["sharp_share"]
            z = np.log(ROWS[:, 0]) if feature else ROWS[:, 0]
            rule = z, cut_at(features.knots[feature], rng.random()), relative * np.ptp(z)
            right = gate(*rule)
            allowed.append(is_allowed(*rule))
        split_features.append(feature)
        widths.append(relative * features.span[feature])
        scale = rng.lognormal(scalars["log_jump_centre"], prior.jump_spread_by_split)
        scale *= np.sqrt(1 + prior.wide_gate_gain * relative**2)
        jump = rng.normal(0, min(scale, prior.largest_jump_scale))
        return (1 - right) * (tree(depth + 1) - jump / 2) + right * (tree(depth + 1) + jump / 2)

    constant = np.full(len(ROWS), rng.normal(0, prior.constant_sd))
    f = constant + sum(tree(0) for _ in range(model.n_trees))
    if len(widths) > prior.most_splits or not all(allowed):
        return None
    feature = np.array(split_features, int)
    return summary(f, scalars, split_chance, log_width, feature, np.array(widths), features)


def alternating_with_data(rng, chain, count):
    """Draw data given the parameters, and the parameters given the data, in turn."""
    state = chain.state
    regression = state.regression
    for _ in range(count):
        scalars = state.scalars[0]
        f = state.fitted[: len(ROWS)]
        nodes = state.node[: scalars["n_nodes"]]
        splits = nodes[nodes["feature"] >= 0]
        assert state.split_count.tolist() == np.bincount(splits["feature"], minlength=3).tolist()
        yield summary(
            f,
            scalars,
            state.split_chance,
            state.feature_log_width,
            splits["feature"],
            splits["width"],
            chain.model.features,
        )
        target = f + rng.normal(0, scalars["sigma"], len(ROWS))
        regression.column[TARGET, : len(ROWS)] = target
        regression.gram[:, TARGET] = regression.column @ regression.column[TARGET].astype(float)
        chain.model.y[:] = target > 0
        chain.advance(4, visits=6)


@pytest.mark.slow
@pytest.mark.parametrize("is_probit", [False, True])
def test_gewekes_joint_distribution(is_probit):
    rng = np.random.default_rng(1)
    chain = new_chain(ROWS, np.arange(6) % 2.0, [0, 3], 3, is_probit, **GEWEKE)
    tried = [from_the_prior(rng, chain.model) for _ in range(10_000)]
    direct = np.array([statistics for statistics in tried if statistics is not None])
    assert_same_means(direct, np.array(list(alternating_with_data(rng, chain, 20_000))), 40)


def quick_chain():
    return new_chain(ROWS, np.sin(np.arange(6.0)), [0, 3], 5, work_per_iteration=100_000)


def test_the_draws_that_are_written_are_the_chains_own_function():
    chain = quick_chain()
    chain.advance(20)
    kept = chain.sample(200, 1, np.arange(len(ROWS)))
    assert kept.draws.floor.any()
    np.testing.assert_allclose(predict(kept.draws, ROWS), kept.fitted, rtol=0, atol=1e-5)


def test_the_draws_do_not_depend_on_how_the_calls_divide_them():
    whole = quick_chain()
    pieces = quick_chain()
    whole.advance(7)
    expected = whole.sample(6, 2, NO_ROWS)
    pieces.advance(3)
    pieces.advance(4)
    pieces.sample(3, 2, NO_ROWS)
    np.testing.assert_array_equal(pieces.sample(3, 2, NO_ROWS).sigma, expected.sigma[3:])
