import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bartsobol as bs
from tests.support.trees import UNIT, Split, conjunction, node_table, stump, unit_data

LAWS = {"x1": UNIT, "x2": UNIT}
AND = conjunction("x1", "x2")
MIXED = node_table(
    [Split("c", {"a", "b"}, stump("x"), 2.0), stump("x", cut=0.1 + 0.2)], [Split("c", {"d"}, 1, 0)]
)


@pytest.mark.parametrize("form", ["csv", "csv.gz", "parquet", "xlsx"])
def test_files_give_what_the_frame_gives(tmp_path, form):
    path = tmp_path / f"nodes.{form}"
    {"parquet": MIXED.to_parquet, "xlsx": MIXED.to_excel}.get(form, MIXED.to_csv)(path)
    x = pd.DataFrame({"c": list("abdz"), "x": [0.3, 0.5, 0.6, 0.0]})
    expected = [[0, 1, 3, 2], [0, 0, 1, 0]]
    np.testing.assert_array_equal(bs.read(path).predict(x), expected)
    np.testing.assert_array_equal(bs.read(MIXED).predict(x), expected)


@pytest.mark.parametrize(
    "cell", [["a", "b"], ("b", "a"), np.array(["a", "b"]), "a;b", "a, b", "['a', 'b']", "['a' 'b']"]
)
def test_levels_may_be_listed_in_any_usual_way(cell):
    nodes = node_table([Split("c", {"a"}, 1, 0)]).assign(levels=pd.Series([cell, None, None]))
    assert bs.read(nodes).predict({"c": list("abc")}).values.tolist() == [[1, 1, 0]]


def test_inputs_come_from_data_or_from_the_splits():
    nodes = node_table([conjunction("b", "a")])
    assert bs.read(nodes).variables == ["b", "a"]
    assert bs.read(nodes, unit_data("azby"), "y").variables == ["a", "z", "b"]
    with pytest.raises(ValueError, match="no column 'b'"):
        bs.read(nodes, unit_data("az"))


def test_cuts_are_not_a_range():
    with pytest.raises(ValueError, match="no range for 'x2'"):
        bs.analyze(node_table([AND]), {"x1": UNIT})
    with pytest.raises(ValueError, match="does not list every level of 'c'"):
        bs.analyze(MIXED, {"x": UNIT})


def test_mass_on_a_cut_goes_left():
    from scipy import stats

    for law in ({0: 1, 1: 1, 2: 1, 3: 1}, stats.randint(0, 4)):
        assert bs.analyze(node_table([stump("n", cut=2)]), {"n": law})["mean"].item() == 0.25


@pytest.mark.tolerates("repeated_chains")
def test_chains_may_number_their_draws_alike():
    one = node_table([AND], [stump("x1")])
    nodes = pd.concat([one.assign(chain="first"), one[:5].assign(chain="second")])
    assert list(bs.analyze(nodes, LAWS)["chain"]) == [0, 0, 1]
    with pytest.raises(ValueError, match="draw 0 starts again"):
        bs.read(nodes.drop(columns="chain"))


def test_draws_may_straddle_the_pieces_in_which_a_file_is_read(tmp_path):
    draws = 30_000
    nodes = pd.concat([node_table([AND, 0.0, 0.0])] * draws, ignore_index=True)
    nodes["draw"] = np.repeat(np.arange(draws), 7)
    nodes.loc[6::7, "value"] = np.arange(draws)
    nodes.to_csv(tmp_path / "nodes.csv", index=False)
    result = bs.analyze(tmp_path / "nodes.csv", LAWS)
    np.testing.assert_array_equal(result["mean"], np.arange(draws) + 0.25)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda t: t.assign(value=t["value"].mask(t.index == 12)), "leaf that is not a finite"),
        (lambda t: t.assign(value=t["value"].mask(t.index == 12, np.inf)), "leaf that is not"),
        (lambda t: t.assign(value=t["value"].mask(t.index == 11)), "split with no cut"),
        (lambda t: t.drop(index=15), "ends early"),
        (lambda t: t.drop(index=13), "nodes after its last leaf"),
    ],
)
def test_a_faulty_tree_is_named(damage, message):
    nodes = node_table(*[[stump("x1"), AND]] * 3)
    nodes = nodes.assign(draw=nodes["draw"] + 10, tree=nodes["tree"] + 20)
    with pytest.raises(ValueError, match=rf"draw 11, tree 21 \(from row 11\) .*{message}"):
        bs.read(damage(nodes))


def test_a_table_cut_off_between_trees_is_refused():
    with pytest.raises(ValueError, match="looks truncated"):
        bs.read(node_table([AND] * 9, [AND] * 9, [AND] * 4))


def test_a_level_that_the_data_lacks_is_refused():
    with pytest.raises(ValueError, match="level 'd', which the data lacks"):
        bs.read(MIXED, unit_data("cx", {"c": list("abc")}))


def test_fits_of_unequal_length_are_joined_as_chains():
    tree = Split("c", {"a"}, stump("x"), 2.0)
    first, second = node_table([tree], [tree]), node_table([stump("x", 0.0), tree])
    joined = bs.analyze([first, second], {"x": UNIT, "c": {"a": 1, "z": 3}})
    assert list(joined["chain"]) == [0, 0, 1]
    xr.testing.assert_equal(joined["sobol"][2].variable, joined["sobol"][0].variable)


@pytest.mark.tolerates("repeated_chains")
def test_joining_matches_levels_by_name():
    nodes, data = node_table([Split("c", {"a"}, 1, 0)]), unit_data("c", {"c": list("abc")})
    reordered = data.astype(pd.CategoricalDtype(["c", "b", "a"]))
    joined = bs.read([bs.read(nodes, data), bs.read(nodes, reordered)])
    assert joined.predict({"c": list("abc")}).values.tolist() == [[1, 0, 0]] * 2


def test_fits_with_different_inputs_are_refused(friedman, p10):
    with pytest.raises(ValueError, match="only one of them has 'x10', 'x7'"):
        bs.read([friedman, p10])


@pytest.mark.tolerates("repeated_chains")
def test_fits_with_different_ranges_are_joined_with_a_warning():
    nodes, data = node_table([stump("x")]), unit_data("x")
    with pytest.warns(UserWarning, match="different ranges for 'x'"):
        assert bs.read([bs.read(nodes, data), bs.read(nodes, 2 * data)]).ranges == {"x": (0, 2)}


@pytest.mark.tolerates("default_law")
@pytest.mark.parametrize("correlation", [0.95, -0.95])
def test_correlated_training_inputs_are_named(correlation):
    covariance = [[1, 0, correlation], [0, 1, 0], [correlation, 0, 1]]
    x = np.random.default_rng(1).multivariate_normal(np.zeros(3), covariance, 200)
    posterior = bs.read(node_table([AND]), data=x)
    with pytest.warns(UserWarning, match=r"'x1' and 'x3' \(-?0.9\d\).*Taken as independent"):
        bs.analyze(posterior)


def test_chance_correlation_among_many_inputs_is_not_reported():
    x = np.random.default_rng(1).random((20, 500))
    assert bs.analyze(bs.read(node_table([AND]), data=x)).attrs["correlations"] == "[]"


def test_column_names_may_be_in_any_case():
    nodes = MIXED.assign(chain=MIXED["draw"])
    assert bs.read(nodes.rename(columns=str.title)).n_chains == 2


def test_a_number_cut_on_a_categorical_input_is_refused():
    with pytest.raises(ValueError, match="'c' is categorical in the data"):
        bs.read(node_table([stump("c")]), unit_data("c", {"c": list("abc")}))


def test_data_in_other_units_gets_a_warning():
    with pytest.warns(UserWarning, match="Every cut on 'x' lies outside its range"):
        bs.read(node_table([stump("x", cut=500)]), unit_data("x"))


def test_labels_that_look_like_numbers_stay_apart(tmp_path):
    unit_data("c", {"c": ["1.1", "1.10", "01", "2"]}).to_csv(tmp_path / "data.csv")
    nodes = node_table([Split("c", {"1.10", "01"}, 1, 0)], [Split("c", {"2.0"}, 1, 0)])
    posterior = bs.read(nodes, tmp_path / "data.csv", categorical="c")
    assert list(bs.analyze(posterior)["mean"]) == [0.5, 0.25]


@pytest.mark.tolerates("repeated_chains")
def test_joined_fits_keep_marginals_only_if_they_are_the_same():
    tables = [pd.DataFrame({"x": x, "y": 0, "z": 1}) for x in ([0, 1, 1, 2], [0, 0, 1, 2])]
    fits = [bs.read(node_table([stump("x")]), table.drop(columns="z"), "y") for table in tables]
    with pytest.raises(ValueError, match="no training values"):
        bs.analyze(fits, "empirical")
    other = bs.read(node_table([stump("x")]), tables[0].drop(columns="y"), "z")
    with pytest.raises(ValueError, match="its response is 'z' and not 'y'"):
        bs.read([fits[0], other])


def test_a_full_temporary_folder_is_named(monkeypatch):
    def write(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("tempfile.SpooledTemporaryFile.write", write)
    with pytest.raises(OSError, match=r"No space left on device\. Set TMPDIR"):
        bs.read(node_table([stump("x1")]))
