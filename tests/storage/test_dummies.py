import itertools

import numpy as np
import pandas as pd
import pytest

import bartsobol as bs
from tests.support.trees import Split, node_table, stump, unit_data

WEIGHTS = {"a": 0.5, "b": 0.3, "c": 0.2}


def dummy_data(levels, dtype=float):
    data = unit_data("cx", {"c": levels}).astype({"c": pd.CategoricalDtype(levels)})
    return pd.get_dummies(data, dtype=dtype)


@pytest.mark.parametrize("levels", list(itertools.permutations("abc")))
@pytest.mark.parametrize("dtype", [float, bool])
@pytest.mark.parametrize("tree", [stump("c_b"), Split("c_a", 0.0, Split("c_c", 0.5, 1, 0), 0)])
def test_dummies_that_the_data_confirms_are_one_input(levels, dtype, tree, tmp_path):
    data = dummy_data(list(levels), dtype)
    with pytest.warns(UserWarning, match="dummy columns, and are analysed as the one input 'c'"):
        posterior = bs.read(node_table([tree, stump("x")]), data).to_zarr(tmp_path)
    assert posterior.variables == ["x", "c"]
    result = bs.analyze(posterior, {"c": WEIGHTS})
    assert result["first_order"].sel(variable="c").item() == pytest.approx(21 / 46, abs=1e-14)
    expected = data["c_b"].to_numpy(float) + (data["x"] > 0.5)
    for x in (data, data.to_numpy(float), unit_data("cx", {"c": levels})):
        np.testing.assert_array_equal(posterior.predict(x)[0], expected)
    with pytest.raises(ValueError, match="exactly one 1"):
        posterior.predict(data.assign(c_a=1))


def test_dummies_with_a_level_left_out_get_a_warning():
    with pytest.warns(UserWarning, match="'c_b', 'c_c' are never 1 together"):
        bs.read(node_table([stump("c_b")]), dummy_data(list("abc")).drop(columns="c_a"))


def test_lookalikes_without_data_get_a_warning():
    with pytest.warns(UserWarning, match="'c_a', 'c_b' look like the dummy columns"):
        bs.read(node_table([stump("c_a"), stump("c_b")]))


def test_independent_flags_stay_apart():
    flags = np.random.default_rng(0).integers(2, size=(50, 3))
    assert bs.read(node_table([stump("x1")]), flags).variables == ["x1", "x2", "x3"]


@pytest.mark.parametrize("names", [("metalsteel", "metaltin"), ("metal_cast iron", "tin")])
def test_exclusive_columns_are_noticed_whatever_their_names(names):
    data = dummy_data(list("abc"))[["c_b", "x", "c_c"]].set_axis([names[0], "x", names[1]], axis=1)
    with pytest.warns(UserWarning, match="are never 1 together"):
        bs.read(node_table([stump("x")]), data)


def test_dummies_need_not_be_neighbours():
    data = dummy_data(list("abc"))[["c_a", "c_b", "x", "c_c"]]
    with pytest.warns(UserWarning, match="the one input 'c'"):
        posterior = bs.read(node_table([stump("c_c"), stump("x", 2)]), data)
    np.testing.assert_array_equal(
        posterior.predict(data.to_numpy())[0], data["c_c"] + 2 * (data["x"] > 0.5)
    )
