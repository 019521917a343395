"""Blocks of dependent inputs, against the definition."""

import itertools
import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bartsobol as bs
from bartsobol_engine.blocks import members as engine_members
from bartsobol_engine.blocks.game import SHAPLEY
from bartsobol_engine.hard.spectrum import compute
from tests.support.oracles import TableAnova, game_indices, linear_gaussian, subsets
from tests.support.soft import LEVELS, Gate, kinks, rule_for, soft_posterior
from tests.support.trees import UNIT, Split, conjunction, node_table, splits_of, stump, unit_data

MEASURES = ("first_order", "total_order", "shapley")
NAMES = ["p", "u", "c", "q", "v", "r", "w"]
PLAIN = {"u": {0.1: 1, 0.5: 2, 0.8: 1}, "v": {0.3: 1, 0.6: 3}}


def posterior_of(draws):
    trees = itertools.chain(*draws)
    names = sorted({split.variable for tree in trees for split in splits_of(tree)})
    return bs.read(node_table(*draws), data=unit_data(names, {"c": LEVELS}))


def random_tree(rng, names, depth, is_soft):
    if depth == 0 or rng.random() < 0.1:
        return rng.normal()
    name = rng.choice(names)
    below = [random_tree(rng, names, depth - 1, is_soft) for _ in range(2)]
    cut = set(rng.choice(LEVELS, 2, replace=False)) if name == "c" else rng.uniform(0.1, 0.9)
    if not is_soft:
        return Split(name, cut, *below)
    if name == "c":
        return Gate(name, cut, 0, 0, *below)
    width = rng.choice([0, 0.4, 1.5])
    return Gate(name, cut, width, rng.choice([0, 0.01]) if width else 0, *below)


def random_posterior(rng, names, is_soft, n_draws=2, depth=4):
    draws = [[random_tree(rng, names, depth, is_soft) for _ in range(5)] for _ in range(n_draws)]
    return soft_posterior(draws, names) if is_soft else posterior_of(draws)


def random_rows(rng, names, count, n_values):
    """Members that rise together, with a weight for each distinct row."""
    scores = rng.normal(size=(count, 1)) + rng.normal(size=(count, len(names)))
    rows = pd.DataFrame((stats.norm.cdf(scores) * n_values // 1 + 0.5) / n_values, columns=names)
    if "c" in names:
        rows["c"] = np.array(LEVELS)[(rows["c"] * 4).astype(int)]
    return rows.value_counts().rename("weight")


def as_factor(name, law):
    return pd.DataFrame({name: list(law), "weight": list(law.values())})


def oracle_of(posterior, draw, blocks, plain):
    factors = [rows.reset_index() for rows in blocks.values()]
    factors += [as_factor(name, law) for name, law in plain.items()]
    return TableAnova(lambda table: posterior.predict(table)[draw], factors)


def check_entries(draw, oracle, blocks, tolerance=1e-10):
    """Compare every variable of one draw's result with the definition."""
    inputs_of = {name: (name,) for name in draw["variable"].values}
    inputs_of |= {name: tuple(rows.index.names) for name, rows in blocks.items()}
    expected = oracle.indices(list(inputs_of.values()))
    np.testing.assert_allclose([draw[name] for name in MEASURES], expected, atol=tolerance)
    moments = [draw["mean"], draw["variance"]]
    np.testing.assert_allclose(moments, [oracle.mean, oracle.variance], 1e-9)

    sets = [label.split(":") for label in draw["variable_set"].values]
    pure = [oracle.pure([inputs_of[name] for name in names]) for names in sets]
    np.testing.assert_allclose(draw["sobol"], pure, atol=tolerance)
    if "member" in draw.coords:
        expected = oracle.indices([inputs_of.get(name, (name,)) for name in draw["member"].values])
        np.testing.assert_allclose(members(draw), expected, atol=tolerance)


def members(result):
    return np.array([result[f"member_{name}"] for name in MEASURES])


@pytest.mark.parametrize("is_soft", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_two_blocks_and_their_members(is_soft, seed):
    rng = np.random.default_rng(seed)
    posterior = random_posterior(rng, NAMES, is_soft)
    blocks = {
        "A": random_rows(rng, ["r", "c", "p"], 40, 4),
        "B": random_rows(rng, ["q", "w"], 30, 3),
    }
    result = bs.analyze(posterior, PLAIN, order=4, together=blocks)
    assert set(result["variable"].values) == {"A", "B", "u", "v"}
    assert set(result["member"].values) == set(NAMES)
    for draw in range(2):
        check_entries(result.isel(draw=draw), oracle_of(posterior, draw, blocks, PLAIN), blocks)


@pytest.mark.parametrize("is_soft", [False, True])
@pytest.mark.parametrize("is_weighted", [False, True])
def test_a_block_of_many_rows_plays_as_one_beside_members(is_soft, is_weighted):
    rng = np.random.default_rng(5)
    posterior = random_posterior(rng, NAMES, is_soft, n_draws=1)
    blocks = {
        "A": random_rows(rng, ["r", "c", "p"], 300, 1000),
        "B": random_rows(rng, ["q", "w"], 30, 3),
    }
    if is_weighted:
        blocks["A"] = blocks["A"] * np.where(np.arange(len(blocks["A"])) % 3, 1, 1 + rng.random())
    result = bs.analyze(posterior, PLAIN, order=4, together=blocks)
    assert set(result["member"].values) == {"A", "q", "w", "u", "v"}
    check_entries(result.isel(draw=0), oracle_of(posterior, 0, blocks, PLAIN), blocks)


def test_the_route_for_deep_trees(monkeypatch):
    monkeypatch.setattr(compute, "listing_budget", lambda _: -1.0)
    rng = np.random.default_rng(6)
    posterior = random_posterior(rng, NAMES, False, n_draws=1, depth=7)
    blocks = {
        "A": random_rows(rng, ["r", "c", "p"], 200, 1000),
        "B": random_rows(rng, ["q", "w"], 30, 3),
    }
    result = bs.analyze(posterior, PLAIN, together=blocks)
    assert result.attrs["ranked_order"] == 2
    check_entries(result.isel(draw=0), oracle_of(posterior, 0, blocks, PLAIN), blocks)


@pytest.mark.parametrize("is_soft", [False, True])
def test_eight_members(is_soft):
    rng = np.random.default_rng(7)
    names = list("abdefghiu")
    posterior = random_posterior(rng, names, is_soft, n_draws=1)
    blocks = {"A": random_rows(rng, names[:8], 150, 2)}
    plain = {"u": PLAIN["u"]}
    result = bs.analyze(posterior, plain, together=blocks)
    assert result.sizes["member"] == 9
    check_entries(result.isel(draw=0), oracle_of(posterior, 0, blocks, plain), blocks)


def test_a_continuous_input_and_the_effects_beside_a_block():
    rng = np.random.default_rng(8)
    names = ["p", "u", "c"]
    trees = [random_tree(rng, names, 3, True) for _ in range(4)]
    posterior = soft_posterior([trees], names)
    blocks = {"A": random_rows(rng, ["c", "p"], 60, 5)}
    nodes = dict(zip(*rule_for(UNIT, kinks(trees, "u"), 14), strict=True))
    result = bs.analyze(posterior, together=blocks)
    oracle = oracle_of(posterior, 0, blocks, {"u": nodes})
    check_entries(result.isel(draw=0), oracle, blocks, 1e-9)
    found = bs.effects(posterior, names, result, at={"u": list(nodes)}, pure=True)
    for name in names:
        np.testing.assert_allclose(found[name][0], oracle.given([name])[2], atol=1e-9)


def test_effects_of_hard_trees_beside_a_block():
    rng = np.random.default_rng(9)
    posterior = random_posterior(rng, ["p", "u", "q", "v"], False)
    blocks = {"A": random_rows(rng, ["q", "p"], 60, 5)}
    oracle = oracle_of(posterior, 1, blocks, PLAIN)
    found = bs.effects(posterior, ["u", "q", ("u", "v")], PLAIN, together=blocks).isel(draw=1)
    for label in found.data_vars:
        expected = oracle.mean + oracle.given(label.split(":"))[2]
        np.testing.assert_allclose(found[label].values.ravel(), expected, atol=1e-12)


def within_its_error(result, expected):
    assert 0 <= result.attrs["copula_error"] <= 0.002
    np.testing.assert_allclose(members(result.isel(draw=0)), expected, atol=0.002, rtol=0)


@pytest.mark.parametrize("is_soft", [False, True])
@pytest.mark.parametrize("law", ["rows", "copula"])
def test_members_shapley_effects_sum_to_one_before_they_are_rescaled(monkeypatch, is_soft, law):
    within_block = engine_members._within_block

    def without_rescaling(by_member, block):
        indices = within_block(by_member, block)
        indices[SHAPLEY] = by_member[..., SHAPLEY]
        return indices

    monkeypatch.setattr(engine_members, "_within_block", without_rescaling)
    rng = np.random.default_rng(11)
    posterior = random_posterior(rng, ["p", "q", "u"], is_soft, n_draws=1, depth=3)
    if law == "rows":
        result = bs.analyze(posterior, together={"A": random_rows(rng, ["p", "q"], 60, 4)})
        tolerance = 1e-10
    else:
        result = bs.analyze(posterior, dict.fromkeys("pqu", UNIT), correlation={("p", "q"): 0.6})
        tolerance = 0.002
    assert result["member_shapley"].min() > 0.01
    np.testing.assert_allclose(result["member_shapley"].sum("member"), 1, rtol=0, atol=tolerance)


def test_a_step_in_one_of_two_correlated_inputs():
    laws = {"a": UNIT, "b": UNIT}
    result = bs.analyze(
        posterior_of([[stump("a"), stump("b", 0.0)]]), laws, correlation={("a", "b"): 0.8}
    )
    told = 2 * np.arcsin(0.64) / np.pi
    within_its_error(result, [[1, told], [1 - told, 0], [1 - told / 2, told / 2]])
    assert result["member_total_order"].sel(member="b") == 0
    assert result["variable"].values.tolist() == ["a+b"]


def test_discrete_members_are_known_by_their_values_and_not_their_scores():
    """Three coins. Each combination's probability is an orthant's, which has a closed form."""
    names = list("abd")
    matrix = 0.5 ** np.abs(np.subtract.outer(range(3), range(3)))
    posterior = posterior_of([[stump("a"), stump("b", -1.0), conjunction("b", "d")]])
    signs = np.array(list(itertools.product([-1, 1], repeat=3)))
    chances = [
        1 / 8 + np.triu(np.arcsin(matrix * np.outer(x, x)), 1).sum() / 4 / np.pi for x in signs
    ]
    rows = pd.DataFrame((signs + 1) / 2, columns=names).assign(weight=chances)
    expected = TableAnova(lambda x: posterior.predict(x)[0], [rows]).indices([(x,) for x in names])
    laws = {name: {0: 1, 1: 1} for name in names}
    result = bs.analyze(posterior, laws, correlation=pd.DataFrame(matrix, names, names))
    within_its_error(result, expected)


def test_a_tail_that_every_seed_misses_is_warned_of():
    rare = 5e-6
    trees = [stump("a", 1.0, 1 - rare), stump("b", 0.0), stump("u", 2 * np.sqrt(rare))]
    with pytest.warns(UserWarning, match="may be off by"):
        bs.analyze(posterior_of([trees]), correlation={("a", "b"): 0})


@pytest.mark.filterwarnings("ignore:.*lies beyond the runs")
def test_orthants():
    """Both of two inputs exceed their medians, with the chance 1/4 + asin(rho) / 2 pi."""
    laws = {"a": UNIT, "b": stats.norm(0.5, 3), "u": UNIT}
    posterior = posterior_of([[conjunction("a", "b"), stump("u")]])
    result = bs.analyze(posterior, laws, correlation={("a", "b"): -0.6})
    chance = 0.25 + np.arcsin(-0.6) / 2 / np.pi
    share = chance * (1 - chance) / (chance * (1 - chance) + 0.25)
    np.testing.assert_allclose(result["total_order"][0], [share, 1 - share], atol=0.002)


@pytest.mark.parametrize("is_soft", [False, True])
def test_members_with_no_correlation_are_independent(is_soft):
    names = ["p", "q", "r", "u"]
    posterior = random_posterior(np.random.default_rng(10), names, is_soft, n_draws=1, depth=3)
    laws = dict.fromkeys(names, UNIT)
    result = bs.analyze(posterior, laws, correlation={("p", "q"): 0, ("q", "r"): 0})
    alone = bs.analyze(posterior, laws).isel(draw=0).sel(variable=result["member"].values)
    within_its_error(result, [alone[name] for name in MEASURES])


def test_a_smooth_function_against_nested_gauss_hermite_rules():
    def ramp(name, low, high, cut=0.4):
        return Gate(name, cut, 1.3, 0, low, high)

    trees = [ramp("p", 0, ramp("q", -1, ramp("u", 0, 4))), ramp("r", ramp("q", 2, 0, 0.7), 0)]
    names = ["p", "q", "r"]
    matrix = np.array([[1, 0.7, -0.3], [0.7, 1, 0.2], [-0.3, 0.2, 1]])
    posterior = soft_posterior([trees], [*names, "u"])
    u = {0.2: 0.5, 0.9: 0.5}
    nodes, weights = np.polynomial.hermite_e.hermegauss(30)
    weights = weights / weights.sum()
    cube = np.array(np.meshgrid(nodes, nodes, nodes, indexing="ij")).reshape(3, -1)

    def second_moment(known):
        # With the known members first, a Cholesky factor leaves the others on the last axes.
        order = sorted(range(3), key=lambda at: names[at] not in known)
        x = stats.norm.cdf(np.linalg.cholesky(matrix[order][:, order]) @ cube)
        table = pd.DataFrame(x.T, columns=np.take(names, order))
        f = np.array([posterior.predict(table.assign(u=x))[0] for x in u]).reshape(2, 30, 30, 30)
        if "u" not in known:
            f = f.mean(axis=0, keepdims=True)
        n_known = len(set(known) - {"u"})
        for _ in range(3 - n_known):
            f = f @ weights
        square = f**2
        for _ in range(n_known):
            square = square @ weights
        return square.mean()

    moments = {frozenset(x): second_moment(x) for x in [(), *subsets([*names, "u"])]}
    none = moments[frozenset()]
    whole = moments[frozenset([*names, "u"])]
    expected = game_indices(
        lambda x: (moments[frozenset(x)] - none) / (whole - none), [*names, "u"]
    )
    result = bs.analyze(posterior, {"u": u}, correlation=pd.DataFrame(matrix, names, names))
    within_its_error(result, expected)


def test_a_copula_beside_another_and_beside_rows():
    """Steps at the medians: each pair's closed variances are arcsines, and blocks just add."""
    trees = [
        stump("a"),
        stump("b", 0.0),
        stump("d", 2.0),
        stump("e", 0.0),
        stump("p"),
        stump("q", 0.0),
    ]
    rows = pd.DataFrame({"p": [0.0, 1], "q": [0.0, 1]})
    result = bs.analyze(
        posterior_of([trees]),
        dict.fromkeys("abde", UNIT),
        together={"twins": rows},
        correlation={("a", "b"): 0.8, ("d", "e"): 0.5},
    )
    b, e = 2 * np.arcsin([0.64, 0.25]) / np.pi
    first, total = np.array([[1, b, 4, 4 * e, 1, 1], [1 - b, 0, 4 - 4 * e, 0, 0, 0]]) / 6
    within_its_error(result, [first, total, (first + total) / 2])


def test_a_copula_over_nine_members_is_left_whole():
    names = list("abdefghij")
    posterior = posterior_of([[stump(name) for name in names]])
    with pytest.warns(UserWarning, match="limit is 8|little can be told"):
        whole = bs.analyze(posterior, correlation=pd.DataFrame(0.3 + 0.7 * np.eye(9), names, names))
    assert "member_shapley" not in whole
    assert [x["code"] for x in json.loads(whole.attrs["warnings"])] == ["no_members", "one_block"]
    np.testing.assert_allclose(whole["variance"], (9 + 72 * 2 / np.pi * np.arcsin(0.3)) / 4, 0.005)


@pytest.mark.slow
@pytest.mark.tolerates("beyond_runs")
def test_a_copula_over_eight_members():
    """A gate far wider than the law is a straight line."""
    names = list("abdefghi")
    slopes = np.array([3, -2, 1, 1, 0.5, 0, 0, 2])
    matrix = 0.6 ** np.abs(np.subtract.outer(range(8), range(8)))
    trees = [
        Gate(name, 0.0, 2000.0, 0, 0, slope) for name, slope in zip(names, slopes, strict=True)
    ]
    laws = dict.fromkeys(names, stats.norm())
    result = bs.analyze(
        soft_posterior([trees], names), laws, correlation=pd.DataFrame(matrix, names, names)
    )
    within_its_error(result, linear_gaussian(slopes, matrix))
