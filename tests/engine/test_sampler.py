"""The sampler against exact posteriors, and against its own prior by Geweke's test.

`python -m tests.break_the_sampler` shows that these tests fail when a ratio is wrong.
"""

import collections
import itertools

import numpy as np
import pytest
from scipy import stats

from bartsobol_engine.hard.sampler.chain import Chain
from bartsobol_engine.hard.sampler.grid import choose_cuts, make_grid
from bartsobol_engine.hard.sampler.model import QUANTUM, Settings, make_model
from bartsobol_engine.terms.trees import AMONG
from tests.break_the_sampler import FAULTS, ROOT

BASE = 0.8
POWER = 0.7
NOISE = 0.3
LEAF_SD = 0.25
NO_ROWS = np.empty(0, np.int64)

# Input 0 has three values or levels and input 1 has two. One cell has a single row.
X = np.array([(a, b) for a in range(3) for b in range(2)] * 2)[:-1]
Y = np.array([-0.5, -0.1, 0.1, 0.0, 0.5, 0.2, -0.3, 0.0, 0.1, -0.2, 0.2])


def new_chain(x, y, level_counts=None, is_probit=False, **settings):
    counts = np.array(level_counts or [0] * x.shape[1])
    grid, rules = make_grid(list(x.T.astype(float)), counts, 100, "quantile")
    model = make_model(grid, y, is_probit, Settings(base=BASE, power=POWER, **settings))
    return Chain(model, rules, np.random.default_rng(0))


def set_prior(chain, **changes):
    chain._parts = chain._parts._replace(prior=chain._parts.prior._replace(**changes))


def rule_choices(values, is_categorical):
    """Yield the prior probability of each way to send some of a node's values left."""
    count = len(values)
    for size in range(1, count):
        if not is_categorical:
            yield 1 / (count - 1), values[:size]
            continue
        for left in itertools.combinations(values, size):
            yield (size == 1) / count / 2 + 1 / (2**count - 2) / 2, left


def every_tree(box, categorical, min_leaf, noise, depth=0):
    """Yield each tree in pre-order, with its prior times its marginal likelihood."""
    y = Y[np.isin(X[:, 0], box[0]) & np.isin(X[:, 1], box[1])]
    if len(y) < min_leaf:
        return
    splits = BASE / (1 + depth) ** POWER
    covariance = noise**2 * np.eye(len(y)) + LEAF_SD**2
    density = stats.multivariate_normal(cov=covariance / noise**2).pdf(y / noise)
    yield (None,), (1 - splits) * density
    for input, values in enumerate(box):
        by_levels = categorical and input == 0
        for chance, left in rule_choices(values, by_levels):
            right = tuple(value for value in values if value not in left)
            subtrees = []
            for side in (left, right):
                child = (*box[:input], side, *box[input + 1 :])
                subtrees.append(list(every_tree(child, categorical, min_leaf, noise, depth + 1)))
            rule = (input, left if by_levels else max(left))
            for (first, a), (second, b) in itertools.product(*subtrees):
                yield (rule, *first, *second), splits * chance / len(box) * a * b


def as_oracle_rule(input, side, cut, bits):
    if side == AMONG:
        return input, tuple(level for level in range(3) if int(bits[0]) >> level & 1)
    return input, int(cut)


def visited_trees(chain, n_draws, thin):
    """Count the draws of each tree, in the form that `every_tree` gives it."""
    counts = collections.Counter()
    while counts.total() < n_draws:
        draws = chain.sample(n_draws - counts.total(), thin, NO_ROWS).draws
        # A leaf's entry is -1, and so finds the None.
        rules = [*map(as_oracle_rule, *draws.rules), None]
        for nodes in np.split(draws.node, np.cumsum(draws.node_count)[:-1]):
            counts[tuple(rules[node] for node in nodes.tolist())] += 1
    return counts


def assert_frequencies(counts, weights):
    assert set(counts) <= set(weights)
    observed = np.array([counts[tree] for tree in weights])
    expected = np.array(list(weights.values())) * counts.total() / sum(weights.values())
    # Rare trees share one cell.
    cell = np.where(expected < 10, 0, np.arange(len(expected)))
    observed, expected = (np.bincount(cell, each)[np.unique(cell)] for each in (observed, expected))
    assert stats.chisquare(observed, expected).pvalue > 1e-3


def single_tree(categorical, min_leaf, noise):
    fixed_noise = {"sigma_df": 1e30, "sigma_quantile": 0.5, "sigma_guess": noise}
    chain = new_chain(X, Y, [3 * categorical, 0], trees=1, min_leaf=min_leaf, **fixed_noise)
    chain.advance(100)
    return chain, dict(every_tree(((0, 1, 2), (0, 1)), categorical, min_leaf, noise))


@pytest.mark.parametrize("categorical", [False, True])
@pytest.mark.parametrize("min_leaf", [1, 2])
@pytest.mark.parametrize(("grow", "prune"), [(0.5, 0.5), (0.3, 0.3), (0.2, 0.1)])
def test_frequencies_match_the_exact_posterior(categorical, min_leaf, grow, prune):
    chain, weights = single_tree(categorical, min_leaf, NOISE)
    set_prior(chain, grow_chance=grow, prune_chance=prune)
    assert_frequencies(visited_trees(chain, 20_000, 300), weights)


@pytest.mark.parametrize("categorical", [False, True])
def test_changes_alone_match_the_exact_posterior_of_stumps(categorical):
    chain, weights = single_tree(categorical, 1, NOISE)
    while chain.state.trees.leaves[0, 0] != 2:
        chain.advance(1)
    set_prior(chain, grow_chance=0.0, prune_chance=0.0)
    stumps = {tree: weight for tree, weight in weights.items() if len(tree) == 3}
    assert_frequencies(visited_trees(chain, 20_000, 60), stumps)


@pytest.mark.parametrize("categorical", [False, True])
def test_with_the_likelihood_off_it_samples_the_prior(categorical):
    chain, weights = single_tree(categorical, 1, 1e9)
    assert_frequencies(visited_trees(chain, 20_000, 300), weights)
    leaves = chain.sample(5000, 1, NO_ROWS).draws.leaf
    assert stats.kstest(leaves, stats.norm(0, LEAF_SD).cdf).pvalue > 1e-3


GRID = np.array(list(itertools.product(range(3), range(2), range(2))))
N_TREES = 3
SIGMA_DF = 8.0
SIGMA_SCALE = 0.05
OFFSET = 0.4


def prior_tree(rng, rows, weights, leaf_sd, f, counts, depth=0):
    """Add a tree from the prior to f. Return False if it chose an input with no cut left."""
    if rng.random() >= BASE / (1 + depth) ** POWER:
        f[rows] += rng.normal(0, leaf_sd)
        return True
    at = np.searchsorted(np.cumsum(weights), rng.random() * weights.sum())
    low, high = GRID[rows, at].min(), GRID[rows, at].max()
    if low == high:
        return False
    counts[at] += 1
    left = GRID[rows, at] <= rng.integers(low, high)
    sides = rows[left], rows[~left]
    return all(prior_tree(rng, side, weights, leaf_sd, f, counts, depth + 1) for side in sides)


def features(f, variance, counts, share, weights):
    of_trees = [f[0], f[0] ** 2, f[0] * f[-1], f[0] * f[1], counts.sum(), counts[0], counts.max()]
    return [
        *of_trees,
        np.log(variance),
        np.log(variance) * f[0] ** 2,
        share,
        *weights,
        weights.max(),
    ]


def from_the_prior(rng, sparse, is_probit, count):
    leaf_sd = (3 if is_probit else 0.5) / 4 / np.sqrt(N_TREES)
    samples = []
    while len(samples) < count:
        share = rng.beta(2, 2) if sparse else 0.5
        weights = rng.dirichlet([share / (1 - share)] * 3) if sparse else np.full(3, 1 / 3)
        f = np.zeros(len(GRID))
        counts = np.zeros(3)
        rows = np.arange(len(GRID))
        if all(prior_tree(rng, rows, weights, leaf_sd, f, counts) for _ in range(N_TREES)):
            variance = 1 if is_probit else SIGMA_DF * SIGMA_SCALE / rng.chisquare(SIGMA_DF)
            samples.append(features(f, variance, counts, share, weights))
    return np.array(samples)


def alternating_with_data(rng, sparse, is_probit, count):
    """Draw data given the parameters, and the parameters given the data, in turn."""
    options = {
        "trees": N_TREES,
        "k": 4,
        "sparse": sparse,
        "sparse_a": 2,
        "sparse_b": 2,
        "min_leaf": 1,
    }
    y = np.arange(len(GRID)) % 2.0
    chain = new_chain(GRID, y, is_probit=is_probit, **options)
    set_prior(chain, sigma_df=SIGMA_DF, sigma_scale=SIGMA_SCALE)
    chain._parts = chain._parts._replace(response=chain._parts.response._replace(offset=OFFSET))
    state = chain.state
    samples = []
    for _ in range(count):
        fitted = state.target - state.residual
        variance, concentration = state.scalars[0]
        weights = np.diff(state.cumulative_weight, prepend=0) / state.cumulative_weight[-1]
        share = concentration / (concentration + 3)
        samples.append(features(QUANTUM * fitted, variance, state.split_count, share, weights))
        noise = rng.normal(0, np.sqrt(variance), len(GRID))
        if is_probit:
            y[:] = OFFSET + QUANTUM * fitted + noise > 0
        else:
            state.residual[:] = np.round(noise / QUANTUM)
            state.target[:] = fitted + state.residual
        chain.advance(5)
    return np.array(samples)


def assert_same_means(direct, chained, n_batches):
    """Compare independent samples (sample, statistic) with those of a chain, by batch means."""
    batches = chained.reshape(n_batches, -1, chained.shape[1]).mean(axis=1)
    error = np.sqrt(direct.var(axis=0) / len(direct) + batches.var(axis=0, ddof=1) / len(batches))
    assert np.all(np.abs(direct.mean(axis=0) - batches.mean(axis=0)) <= 4 * error + 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(("sparse", "is_probit"), [(False, False), (True, False), (False, True)])
def test_gewekes_joint_distribution(sparse, is_probit):
    rng = np.random.default_rng(1)
    direct = from_the_prior(rng, sparse, is_probit, 8000)
    assert_same_means(direct, alternating_with_data(rng, sparse, is_probit, 40_000), 50)


def test_the_draws_do_not_depend_on_how_the_calls_divide_them():
    whole, pieces = (new_chain(X, Y, trees=5, sparse=True) for _ in range(2))
    expected = whole.sample(6, 2, NO_ROWS)
    pieces.advance(3)
    pieces.advance(3)
    np.testing.assert_array_equal(pieces.sample(3, 2, NO_ROWS).sigma, expected.sigma[3:])


@pytest.mark.parametrize("fault", FAULTS, ids=lambda fault: f"{fault.sampler}: {fault.right[:40]}")
def test_each_deliberate_fault_has_one_place_in_the_source(fault):
    assert (ROOT / "engine/bartsobol_engine" / fault.file).read_text().count(fault.right) == 1


def test_grids_of_cuts():
    values = np.linspace(0, 1, 1001)
    np.testing.assert_allclose(choose_cuts(values, 4, "even"), [0.2, 0.4, 0.6, 0.8])
    assert choose_cuts(np.tile([1.0, 2, 10], 5), 100, "even").tolist() == [1.5, 6]
    skewed = 10 ** (6 * values)
    for kind in ("quantile", "auto"):
        assert np.ptp(np.bincount(np.searchsorted(choose_cuts(skewed, 100, kind), skewed))) <= 2
    neighbours = np.tile([1 + 2.0**-52, 1 + 2.0**-51], 5)
    assert (neighbours <= choose_cuts(neighbours, 100, "even")).sum() == 5
