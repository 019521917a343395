import itertools

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from scipy import stats

import bartsobol as bs
from tests.support.oracles import GridAnova
from tests.support.strategies import examples, problems
from tests.support.trees import DATA, Split, conjunction, node_table, unit_data


def weighted_variance(effects, names):
    values, weights = (
        effects[":".join(names)],
        np.prod([effects[f"{n}_weight"] for n in names][:1], 0),
    )
    for name in names[1:]:
        weights = np.outer(weights, effects[f"{name}_weight"])
    return np.tensordot(values.to_numpy() ** 2, weights, len(names))


@pytest.mark.tolerates("random_problems")
@examples(80)
@given(problems())
def test_effects_agree_with_the_grid_and_their_variances_with_the_analysis(problem):
    posterior, names = problem.posterior(), list(problem.laws)
    sets = [(name,) for name in names] + list(itertools.combinations(names, 2))
    plain, pure = (bs.effects(posterior, sets, problem.laws, pure=each) for each in (False, True))
    result = bs.analyze(posterior, problem.laws, order=2)
    for members in sets:
        label = ":".join(members)
        part = (result["sobol"].sel(variable_set=label) * result["variance"]).fillna(0)
        np.testing.assert_allclose(weighted_variance(pure, members), part, atol=1e-10)
        for number, trees in enumerate(problem.draws):
            at = {name: plain[f"{name}_value"].values[-1] for name in members}
            fixed = GridAnova(trees, problem.laws | {name: {at[name]: 1} for name in members})
            assert plain[label][number].values.ravel()[-1] == pytest.approx(fixed.mean, abs=1e-10)


def test_a_real_posterior_whose_cuts_send_equal_values_right(friedman):
    laws = {"x1": stats.norm(0.5, 1), "x2": "empirical"}
    result = bs.analyze(friedman, laws)
    pure = bs.effects(friedman, ["x1", ("x1", "x2")], result, pure=True)
    for members in (["x1"], ["x1", "x2"]):
        part = result["sobol"].sel(variable_set=":".join(members)) * result["variance"]
        np.testing.assert_allclose(weighted_variance(pure, members), part, rtol=1e-10)
    on_cuts = np.loadtxt(DATA / "openbt_friedman" / "x_test.csv", delimiter=",", skiprows=1)[0]
    fixed = {f"x{n + 1}": (value, value) for n, value in enumerate(on_cuts)}
    found = bs.effects(friedman, ["x4"], fixed, at={"x4": [on_cuts[3]]})["x4"][:, 0]
    np.testing.assert_allclose(found, friedman.predict(on_cuts)[:, 0], rtol=1e-12)


def test_labels_levels_and_too_many_cuts():
    tree = Split("c", {"b"}, conjunction("x"), 3.0)
    posterior = bs.read(
        node_table([tree], [Split("x", 0.1, 1, 0)]), unit_data("cx", {"c": list("ab")})
    )
    effects = bs.effects(posterior, ["c", "x", "x:c"])
    assert effects["c"].isel(draw=0).to_series().to_dict() == {"a": 3, "b": 0.5}
    assert effects["x:c"].dims == ("draw", "x_value", "c_value")
    np.testing.assert_allclose(effects["x_weight"], [0.1, 0.4, 0.5])
    assert list(bs.effects(posterior, ["x"], points=2)["x_value"]) == [0.25, 0.75]


@pytest.mark.tolerates("repeated_chains")
def test_a_cluster_and_a_subsample_give_the_same_bits(p10, tmp_path, request):
    posterior = bs.read([p10] * 3).to_zarr(tmp_path)
    expected = bs.effects(posterior, ["x3"])
    request.getfixturevalue("client")
    xr.testing.assert_identical(bs.effects(posterior, ["x3"]), expected)
    some = bs.effects(posterior, ["x3"], draws=7, at={"x3": expected["x3_value"].values})
    np.testing.assert_array_equal(some["x3"], expected["x3"].sel(draw=some["draw"]))


@pytest.mark.parametrize(
    ("variables", "message"),
    [(["x9"], "not an input"), ([("x1", "x2", "x3")], "pairs"), ([], "pairs")],
)
def test_bad_requests(friedman, variables, message):
    with pytest.raises(ValueError, match=message):
        bs.effects(friedman, variables)


@pytest.mark.filterwarnings("ignore:numpy.ndarray size changed", "ignore:Consolidated metadata")
def test_effects_save_although_a_name_holds_a_slash(tmp_path):
    nodes, laws = node_table([conjunction("kg/s", "b")]), {"kg/s": (0, 1), "b": (0, 1)}
    effects = bs.effects(nodes, ["kg/s", ("kg/s", "b")], laws)
    effects.to_netcdf(tmp_path / "e.nc")
    effects.isel(draw=[0]).to_zarr(tmp_path / "e.zarr")
    for saved in (xr.load_dataset(tmp_path / "e.nc"), xr.open_zarr(tmp_path / "e.zarr")):
        np.testing.assert_array_equal(saved["kg\u2215s:b"], effects["kg/s:b"])
        assert len(bs.plot.main_effects(saved)) == 1
        assert bs.plot.surface(saved).get_xlabel() == "kg/s"
