"""Small functions whose indices are known by hand, and the faults that they would reveal."""

import itertools

import numpy as np
import pytest
from scipy import stats

import bartsobol as bs
from tests.support.oracles import GridAnova
from tests.support.trees import UNIT, Split, conjunction, node_table, one_draw, stump, unit_data

AND = conjunction("x1", "x2")


def exactly(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=1e-13)


def assert_indices_of_and(result):
    exactly(result["sobol"].sel(variable_set=["x1", "x2", "x1:x2"]), 1 / 3)
    exactly(result["total_order"].sel(variable=["x1", "x2"]), 2 / 3)
    exactly(result["shapley"].sel(variable=["x1", "x2"]), 1 / 2)


def test_and():
    result = one_draw([AND], groups={"both": ["x1", "x2"], "one": ["x1"]})
    assert_indices_of_and(result)
    assert (result["mean"], result["variance"]) == (1 / 4, 3 / 16)
    exactly(result["group_closed"], [1, 1 / 3])
    exactly(result["group_total"], [1, 2 / 3])


@pytest.mark.parametrize("n_inputs", [50, 65, 3000])
def test_inert_inputs_are_exactly_zero(n_inputs):
    names = [f"x{n}" for n in range(n_inputs, 0, -1)]
    result = one_draw([AND], names, sets=[("x1", "x7")])
    exactly(result["sobol"].sel(variable_set="x2:x1"), 1 / 3)
    assert result["sobol"].sel(variable_set="x7:x1") == 0
    for name in ("first_order", "total_order", "shapley", "split_count", "rule_count"):
        assert not result[name][:-2].any()


def test_the_papers_first_figure():
    result = one_draw([Split("x2", 0.7, Split("x1", 0.2, 1, 2), Split("x1", 0.4, 3, 4))])
    exactly(result["variance"], 0.8644)
    exactly(result["sobol"], np.array([376, 1701, 84]) / 2161)
    assert list(result["split_count"]) == [2, 1]


def test_the_papers_ensemble_in_which_counts_mislead():
    result = one_draw([Split("x1", 0.5, 1, 100), Split("x2", 2 / 3, Split("x2", 1 / 3, -2, 0), 2)])
    exactly(result["first_order"], np.array([29403, 32]) / 29435)
    assert list(result["split_count"]) == [1, 2]


@pytest.mark.parametrize("size", [2, 3, 7])
def test_a_product_of_signs_is_one_pure_interaction(size):
    names = [f"x{n}" for n in range(size)]

    def signs(rest, sign):
        if not rest:
            return sign
        return Split(rest[0], 0.5, signs(rest[1:], -sign), signs(rest[1:], sign))

    result = one_draw([signs(names, 1.0)], names)
    assert list(result["variable_set"]) == [*names, ":".join(names)]
    exactly(result["sobol"], [0] * size + [1])
    exactly(result["shapley"], 1 / size)


def test_one_tall_stump_outweighs_fifty_short_ones():
    result = one_draw([stump("x1", 10), *[stump("x2", 0.01)] * 50])
    exactly(result["first_order"][0], 400 / 401)
    assert list(result["split_count"]) == [1, 50]
    assert list(result["rule_count"]) == [1, 1]


def test_trees_cancel_each_other():
    both = Split("x1", 0.5, stump("x2"), Split("x2", 0.5, 1, 2))
    result = one_draw([both, stump("x2", -1)])
    assert list(result["first_order"]) == list(result["total_order"]) == [1, 0]


@pytest.mark.parametrize("offset", [1e8, -1e15])
def test_an_offset_costs_no_digits(offset):
    assert_indices_of_and(one_draw([conjunction("x1", "x2", low=offset, high=offset + 1)]))


@pytest.mark.parametrize("scale", [1e-12, 1e-200, 1e12, 1e200])
def test_the_scale_does_not_matter(scale):
    assert_indices_of_and(one_draw([conjunction("x1", "x2", high=scale)]))


@pytest.mark.parametrize("size", [1e3, 1e6, 1e9])
def test_large_interactions_that_cancel_leave_a_small_one(size):
    large = [conjunction("x1", "x2", high=size), conjunction("x2", "x1", high=-size)]
    assert_indices_of_and(one_draw([large[0], AND, large[1]]))


def test_a_leaf_that_no_point_reaches_has_no_effect():
    assert_indices_of_and(one_draw([Split("x1", -1, 1e30, AND), Split("x2", 2, 0, 1e30)]))


def test_a_rare_corner_keeps_its_digits():
    rare = 1e-6
    corner = Split("x1", rare, Split("x2", rare, Split("x3", rare, 1, 0), 0), 0)
    result = one_draw([corner], ["x1", "x2", "x3"])
    assert result["variance"] == pytest.approx(rare**3 * (1 - rare**3), rel=1e-12, abs=0)
    exactly(result["by_order"][2], (1 - rare) ** 3 / (1 - rare**3))


CONSTANT_DRAWS = {
    "roots": [1.0, 2.0],
    "opposite stumps": [stump("x1"), stump("x1", -1)],
    "rounding": [stump("x1", 0.1), stump("x1", 0.2), stump("x1", -0.3)],
    "interactions": [conjunction("x1", "x2", high=h) for h in (0.1, 0.2)]
    + [conjunction("x2", "x1", high=-0.3)],
    "equal leaves": [Split("x1", 0.3, 5, Split("x2", 0.6, 5, 5))],
    "cut outside": [stump("x1", cut=7)],
}


@pytest.mark.parametrize("constant", CONSTANT_DRAWS.values(), ids=CONSTANT_DRAWS)
def test_constant_draws_are_nan_and_counted(constant):
    posterior = bs.read(node_table([AND], [3.0], constant), data=unit_data(["x1", "x2"]))
    with pytest.warns(UserWarning, match="2 of 3 draws are constant"):
        result = bs.analyze(posterior, groups={"g": ["x1"]})
    assert_indices_of_and(result.isel(draw=0))
    assert list(result["variance"][1:]) == [0, 0]
    for name in set(result) - {"mean", "variance", "split_count", "rule_count"}:
        assert result[name][1:].isnull().all()
    with pytest.warns(UserWarning, match="2 of 3 draws are constant"):
        summary = bs.summarize(result)
    assert summary.attrs["constant_draws"] == 2
    exactly(summary.loc[("first_order", "x1"), "mean"], 1 / 3)


@pytest.mark.parametrize("fixed", [(2, 2), {2: 1}, (0.6, 0.9)])
@pytest.mark.filterwarnings("ignore:.*lies beyond the runs")
def test_an_input_that_cannot_vary_has_no_share(fixed):
    result = one_draw([AND], inputs={"x2": fixed})
    assert list(result["total_order"]) == [1, 0]


@pytest.mark.parametrize("levels", list(itertools.permutations("abc")))
@pytest.mark.parametrize("rule", [Split("c", {"b"}, 1, 0), Split("c", {"a", "c"}, 0, 1)])
def test_a_levels_weight_stays_with_it(levels, rule):
    data = unit_data(["c", "x"], {"c": levels}).astype({"c": "category"})
    data["c"] = data["c"].cat.reorder_categories(levels)
    weights = {level: {"a": 0.5, "b": 0.3, "c": 0.2}[level] for level in reversed(levels)}
    nodes = node_table([rule, stump("x")])
    for posterior in (bs.read(nodes, data=data), bs.read(nodes)):
        result = bs.analyze(posterior, {"c": weights, "x": UNIT})
        exactly(result["first_order"].sel(variable="c"), 21 / 46)


@pytest.mark.parametrize("count", [50, 130])
def test_many_levels(count):
    rng = np.random.default_rng(count)
    levels = [f"level{n}" for n in range(count)]

    def some():
        return set(rng.choice(levels, count // 2).tolist())

    trees = [
        Split("c", some(), Split("x", 0.3, Split("c", some(), *rng.normal(size=2)), 1), 0)
        for _ in range(8)
    ]
    laws = {"c": dict(zip(levels, rng.random(count), strict=True)), "x": UNIT}
    result = one_draw(trees, laws, {"c": levels}, inputs=laws)
    oracle = GridAnova(trees, laws)
    expected = [oracle.pure(each) / oracle.variance for each in (["c"], ["x"], ["c", "x"])]
    exactly(result["sobol"], expected)


@pytest.mark.filterwarnings("ignore:.*lies beyond the runs", "ignore:No run has")
def test_a_log_uniform_input():
    trees = [Split("r", 1e-3, 1, 0), Split("u", 0.5, 1, 0)]
    result = one_draw(trees, ["r", "u"], inputs={"r": stats.loguniform(1e-6, 1)})
    exactly(result["first_order"], [0.5, 0.5])


def test_a_deep_path_on_few_inputs():
    staircase = 0.0
    for step in range(300, 0, -1):
        staircase = Split(f"x{step % 2 + 1}", step / 301, np.sin(step), staircase)
    oracle = GridAnova([staircase], {"x1": UNIT, "x2": UNIT})
    exactly(one_draw([staircase])["sobol"][2], oracle.pure(["x1", "x2"]) / oracle.variance)


@pytest.mark.parametrize("size", [5, 14])
def test_a_conjunction_of_many_inputs(size):
    names = [f"x{n}" for n in range(size)]
    result = one_draw([conjunction(*names)], names)
    exactly(result["first_order"], 1 / (2**size - 1))
    exactly(result["total_order"], 2 ** (size - 1) / (2**size - 1))
