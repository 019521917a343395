"""The route for deep trees, against the other route and against the grid."""

import contextlib
import math

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import bartsobol as bs
from bartsobol_engine.hard.spectrum import sparse
from bartsobol_engine.hard.spectrum.compute import compute_spectrum
from bartsobol_engine.laws import JointLaw, Uniform
from tests.support.oracles import GridAnova, subsets
from tests.support.strategies import EXPECTED_WARNINGS, examples, problems
from tests.support.trees import Split, conjunction, node_table, one_draw, unit_data

pytestmark = pytest.mark.filterwarnings(*EXPECTED_WARNINGS)


@contextlib.contextmanager
def always_deep():
    """Send every draw by the route for deep trees."""
    prepare = sparse.SparsePass._prepare

    def without_budget(self, *arguments):
        return prepare(self, *arguments)._replace(listing_budget=-1.0)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sparse.SparsePass, "_prepare", without_budget)
        yield


def close(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=1e-10)


@examples(150)
@given(problems(depth=5), st.booleans())
def test_both_routes_agree_with_each_other_and_with_the_grid(problem, by_name):
    names = list(problem.laws)
    posterior = problem.posterior()
    request = {"sets": subsets(names)} if by_name else {"order": len(names)}
    request["groups"] = {"+".join(each): each for each in subsets(names)}
    with always_deep():
        found = bs.analyze(posterior, problem.laws, **request)
    xr.testing.assert_allclose(
        found, bs.analyze(posterior, problem.laws, **request), rtol=0, atol=1e-10
    )
    for number, trees in enumerate(problem.draws):
        draw = found.isel(draw=number)
        parts = (draw[["shapley", "sobol", "total_order"]] * draw["variance"]).fillna(0)
        oracle = GridAnova(trees, problem.laws)
        close(parts["shapley"], [oracle.shapley(name) for name in names])
        close(parts["sobol"], [oracle.pure(subset) for subset in subsets(names)])
        close(parts["total_order"], [oracle.total([name]) for name in names])


def test_on_a_real_posterior_only_pairs_are_ranked_and_the_result_says_so(friedman, tmp_path):
    expected = bs.analyze(friedman, order=2, top=0, sets=["x1:x2:x3"])
    with always_deep():
        found = bs.analyze(friedman, sets=["x1:x2:x3"], out=tmp_path, chunk_draws=7).load()
    xr.testing.assert_allclose(found, expected, rtol=0, atol=1e-12)
    assert found.attrs["ranked_order"] == 2
    assert expected.attrs["ranked_order"] == expected.sizes["order"]


def test_a_chain_of_depth_sixty():
    names = [f"x{n}" for n in range(60)]
    result = one_draw([conjunction(*names)], names, sets=[names[:30]], groups={"g": names[:3]})
    whole = 2**60 - 1
    assert result["variance"] == pytest.approx(whole / 4**60, rel=1e-12, abs=0)
    close(result["shapley"], 1 / 60)
    close(result["total_order"], 2**59 / whole)
    by_order = [math.comb(60, size) / whole for size in range(1, 61)]
    np.testing.assert_allclose(result["by_order"], by_order, rtol=1e-10)
    np.testing.assert_allclose(result["sobol"][:60], 1 / whole, rtol=1e-10)
    close(result["group_total"], 7 * 2**57 / whole)
    close(result["unlisted"], 1)


def test_a_deep_draw_among_shallow_ones_changes_none_of_them():
    names = [f"x{n}" for n in range(25)]
    staircase = 0.0
    for step, name in enumerate(names):
        staircase = Split(name, 0.1, float(step % 3), staircase)
    draws = [[conjunction(*names[:3])], [staircase], [0.0], [conjunction(*names[1:3])], [staircase]]
    posterior = bs.read(node_table(*draws), unit_data(names))
    result = bs.analyze(posterior, top=400)
    xr.testing.assert_identical(bs.analyze(posterior, top=400, chunk_draws=2), result)
    assert result["set_size"].max() == result.attrs["ranked_order"] == 2
    close(result["unlisted"][[0, 3]], [1 / 7, 0])
    close((result["sobol"].sum("variable_set") + result["unlisted"])[[1, 4]], 1)
    close(result["shapley"][1].sum(), 1)


@pytest.mark.parametrize(("depth", "cut"), [(200, 0.99), (60, 0.999999)])
def test_boxes_too_unlikely_for_a_double_spoil_nothing(depth, cut):
    def chain(first, stop):
        rest = chain(first + 1, stop) if first + 1 < stop else 7.0
        return Split(f"x{first}", cut, float(first % 3), rest)

    names = [f"x{n}" for n in range(depth)]
    found = one_draw([chain(0, depth)], names, groups={"all": names})
    # Nothing below the eighth split can be seen in a double, and so few inputs fit on a grid.
    oracle = GridAnova([chain(0, 8)], dict.fromkeys(names[:8], (0.0, 1.0)))
    close(found["shapley"][:8], [oracle.shapley(name) / oracle.variance for name in names[:8]])
    close(found["total_order"][:8], [oracle.total([name]) / oracle.variance for name in names[:8]])
    close(found["group_closed"], 1)


def test_a_draw_that_is_all_in_one_very_unlikely_box():
    names = [f"x{n}" for n in range(30)]
    p = 1e-7
    laws = {name: {0: 1 - p, 1: p} for name in names}
    found = one_draw([conjunction(*names)], names, inputs=laws)
    assert found["variance"] == pytest.approx(p**30, rel=1e-7, abs=0)
    close(found["shapley"], 1 / 30)


def test_deep_trees_that_nearly_cancel_are_refused():
    names = [f"x{n}" for n in range(30)]
    opposite = [
        conjunction(*names),
        conjunction(*names, high=-1 - 1e-9),
        Split("x0", 0.5, 0, 1e-13),
    ]
    with pytest.raises(ValueError, match="cancel each other"):
        one_draw(opposite, names)


def test_the_deep_route_orders_its_sums_before_any_clamping(friedman):
    (batch,) = friedman._store.batches()
    law = JointLaw([Uniform(*ends) for ends in friedman.ranges.values()])
    with always_deep():
        found = compute_spectrum([batch.draws], 20, law)
    assert len(found.deep) == 20
    for sums in found.deep.values():
        assert np.all(sums.shapley <= sums.total / 2 * (1 + 1e-12))
        assert np.all(sums.total <= sums.by_order.sum())
