"""The kernel against three independent computations."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import bartsobol as bs
from tests.support.oracles import GridAnova, PaperDoubleSum, subsets
from tests.support.strategies import EXPECTED_WARNINGS, examples, problems
from tests.support.trees import DATA, evaluate, read_exactly, splits_of

pytestmark = pytest.mark.filterwarnings(*EXPECTED_WARNINGS)


def close(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=1e-10)


@examples(250)
@given(problems(), st.integers(1, 3))
def test_every_variable_agrees_with_anova_on_the_grid(problem, chunk_draws):
    names = list(problem.laws)
    groups = {"+".join(each): each for each in subsets(names)}
    result = bs.analyze(
        problem.posterior(), problem.laws, len(names), groups=groups, chunk_draws=chunk_draws
    )
    for number, trees in enumerate(problem.draws):
        draw = result.isel(draw=number)
        oracle = GridAnova(trees, problem.laws)
        close(draw["mean"], oracle.mean)
        close(draw["variance"], oracle.variance)
        if oracle.variance < 1e-25:
            assert draw["variance"] == 0
            assert draw["sobol"].isnull().all()
            continue
        share = {each: oracle.pure(each) / oracle.variance for each in subsets(names)}
        assert list(draw["variable_set"]) == [":".join(each) for each in share]
        close(draw["sobol"], list(share.values()))
        close(draw["unlisted"], 0)
        close(draw["first_order"], [share[name,] for name in names])
        close(draw["total_order"], [oracle.total([name]) / oracle.variance for name in names])
        close(draw["shapley"], [oracle.shapley(name) / oracle.variance for name in names])
        close(draw["group_closed"], [oracle.closed(g) / oracle.variance for g in groups.values()])
        close(draw["group_total"], [oracle.total(g) / oracle.variance for g in groups.values()])
        by_order = np.bincount([len(each) - 1 for each in share], list(share.values()))
        close(draw["by_order"], by_order)


@examples(150)
@given(problems(), st.integers(1, 3))
def test_every_set_agrees_with_the_papers_double_sum(problem, chunk_draws):
    result = bs.analyze(problem.posterior(), problem.laws, order=4, chunk_draws=chunk_draws)
    parts = (result["sobol"] * result["variance"]).fillna(0)
    for number, trees in enumerate(problem.draws):
        close(parts[number], list(PaperDoubleSum(trees, problem.laws).pure_parts().values()))


@pytest.mark.parametrize("name", ["openbt_friedman", "openbt_p10", "openbt_p100"])
def test_agrees_with_openbts_own_indices(name):
    expected = read_exactly(DATA / name / "openbt_variances.csv")
    result = bs.analyze(DATA / name / "posterior.obt", order=2, top=0).head(draw=len(expected))
    labels = [
        "V" + label.replace("x", "").replace(":", "_") for label in result.variable_set.values
    ]
    totals = ["TV" + name[1:] for name in result["variable"].values]
    assert set(expected) == {"V", *labels, *totals}
    ours = np.column_stack([np.ones(len(expected)), result["sobol"], result["total_order"]])
    error = ours * result["variance"].values[:, None] - expected[["V", *labels, *totals]].values
    assert abs(error / expected[["V"]].values).max() < 1e-6


@examples(100)
@given(problems(depth=5), st.integers(0, 3))
def test_the_indices_are_ordered_and_sum_to_one(problem, top):
    result = bs.analyze(problem.posterior(), problem.laws, top=top)
    result = result.isel(draw=result["variance"].values > 0)
    first = result["first_order"]
    shapley = result["shapley"]
    total = result["total_order"]
    assert ((first >= 0) & (first <= shapley) & (shapley <= total) & (total <= 1)).all()
    close(shapley.sum("variable"), 1)
    close(result["sobol"].sum("variable_set") + result["unlisted"], 1)
    close(result["by_order"].sum("order"), 1)


@examples(60)
@given(problems(max_draws=7), st.integers(1, 7), st.integers(0, 3))
def test_chunking_changes_no_bit(problem, chunk_draws, top):
    posterior = problem.posterior()
    whole = bs.analyze(posterior, problem.laws, top=top)
    xr.testing.assert_identical(
        bs.analyze(posterior, problem.laws, top=top, chunk_draws=chunk_draws), whole
    )


@examples(100)
@given(problems())
def test_counts_agree_with_a_walk_of_the_trees(problem):
    result = bs.analyze(problem.posterior(), problem.laws)
    for number, trees in enumerate(problem.draws):
        for name in problem.laws:
            rules = [s.rule for tree in trees for s in splits_of(tree) if s.variable == name]
            if name.startswith("c"):
                rules = [frozenset(r if "a" in r else set("abcd") - r) for r in rules]
            counts = result.sel(draw=number, variable=name)
            assert (counts["split_count"], counts["rule_count"]) == (len(rules), len(set(rules)))


@examples(60)
@given(problems(), st.data())
def test_predict_agrees_with_a_walk_of_the_trees(problem, data):
    numbers = st.sampled_from([-1.0, 0.0, 0.25, 0.3, 0.4, 0.5, 1.0, 3.0])
    point = {
        name: data.draw(st.sampled_from("abcd") if name.startswith("c") else numbers)
        for name in problem.laws
    }
    expected = [evaluate(trees, point) for trees in problem.draws]
    close(problem.posterior().predict(point)[:, 0], expected)
