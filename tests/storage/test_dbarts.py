import numpy as np
import pandas as pd
import pytest

import bartsobol as bs
from tests.support.trees import DATA, assert_predicts, read_exactly

FOLDER = DATA / "dbarts_trees"
TREES, TRAIN = FOLDER / "trees.csv", FOLDER / "train.csv"


@pytest.mark.tolerates("chains_disagree")
@pytest.mark.parametrize("name", ["trees.csv", "trees.rds"])
def test_predicts_what_dbarts_predicts(name):
    posterior = bs.read(FOLDER / name, TRAIN, "y")
    assert_predicts(posterior, FOLDER, 1e-13)
    assert list(bs.analyze(posterior)["chain"]) == [0] * 10 + [1] * 10


def test_decimal_commas():
    predicted = bs.read(FOLDER / "first_trees_csv2.csv", TRAIN, "y").predict(FOLDER / "x_test.csv")
    expected = read_exactly(FOLDER / "f_test.csv", header=None).iloc[[0, 1, 10, 11]]
    np.testing.assert_allclose(predicted, expected, rtol=1e-13)


@pytest.mark.parametrize("arguments", [(), (TRAIN,)])
def test_the_scale_is_never_guessed(arguments):
    with pytest.raises(ValueError, match=r"data= and its response as response="):
        bs.read(TREES, *arguments)


def test_the_counts_of_rows_expose_wrong_data():
    train = read_exactly(TRAIN)
    for wrong, message in [
        (train[1:], "it has 199 rows"),
        (train.iloc[:, [1, 0, 2, 3, 4, 5, 6]], "do not part its rows"),
        (train.drop(columns="altitude"), "split on column 6"),
    ]:
        with pytest.raises(ValueError, match=message):
            bs.read(TREES, wrong, "y")
    unrelated = np.random.default_rng(0).random(200)
    for y in (np.exp(train["y"] / 5), 1000 * unrelated, unrelated > 0.5):
        with pytest.warns(UserWarning, match="trees miss the response"):
            bs.read(TREES, train.assign(y=y), "y")


def test_a_table_without_draws_or_cut_off_is_refused():
    table = pd.read_csv(TREES, index_col=0)
    with pytest.raises(ValueError, match="keeptrees=TRUE"):
        bs.read(table.drop(columns="sample"), TRAIN, "y")
    with pytest.raises(ValueError, match="truncated"):
        bs.read(
            table[(table["chain"] == 1) | (table["sample"] < 10) | (table["tree"] < 3)], TRAIN, "y"
        )


def grow(matrix, rng, depth):
    """Return the rows that dbarts would list for a random tree, and its value at each point."""
    if depth == 0 or len(matrix) == 0:
        value = rng.normal()
        return [(len(matrix), -1, value)], np.full(len(matrix), value)
    column = rng.integers(matrix.shape[1])
    left, values = matrix[:, column] <= 0.5, np.empty(len(matrix))
    left_rows, values[left] = grow(matrix[left], rng, depth - 1)
    right_rows, values[~left] = grow(matrix[~left], rng, depth - 1)
    return [(len(matrix), column + 1, 0.5), *left_rows, *right_rows], values


def factor_fit(depth):
    """A balanced design, so that a root's count alone cannot tell the levels apart."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"f": list("abcd") * 30, "same": 1, "x": rng.random(120)})
    data = data.assign(g=["on"] * 60 + ["off"] * 60)
    matrix = np.column_stack([*(data["f"] == x for x in "cadb"), data["x"], data["g"] == "off"])
    trees = [grow(matrix, rng, depth) for _ in range(60)]
    rows = [(draw + 1, 1, *row) for draw, (nodes, _) in enumerate(trees) for row in nodes]
    table = pd.DataFrame(rows, columns=["sample", "tree", "n", "var", "value"])
    fitted = np.array([values for _, values in trees])
    return (
        table,
        data.assign(y=fitted[-10:].mean(axis=0) > np.median(fitted[-10:].mean(axis=0))),
        fitted,
    )


def test_factors_fold_back_in_the_order_that_the_counts_show():
    table, data, expected = factor_fit(depth=3)
    posterior = bs.read(table, data, "y")
    assert posterior.variables == ["f", "same", "x", "g"]
    np.testing.assert_array_equal(posterior.predict(data), expected)
    assert bs.analyze(posterior).attrs["scale"] == "latent (probit)"


def test_an_order_that_the_counts_do_not_show_is_asked_for():
    table, data, expected = factor_fit(depth=1)
    with pytest.raises(ValueError, match="order of the levels of 'f' is unknown"):
        bs.read(table, data, "y")
    posterior = bs.read(table, data, "y", levels={"f": list("cadb"), "g": ["on", "off"]})
    np.testing.assert_array_equal(posterior.predict(data), expected)


def test_a_wrong_order_is_refused():
    table, data, _ = factor_fit(depth=3)
    with pytest.raises(ValueError, match="do not part its rows"):
        bs.read(table, data, "y", levels={"f": list("abcd")})


def test_a_fit_with_random_effects_claims_no_mean_and_nearly_has_its_scale():
    folder = DATA / "dbarts_groups"
    with pytest.warns(UserWarning, match="of rbart_vi, which saves neither"):
        posterior = bs.read(folder / "trees.csv", folder / "train.csv", "y")
    with pytest.warns(UserWarning, match="rbart_vi|explains only"):
        result = bs.analyze(posterior, "empirical")
    spread = np.loadtxt(folder / "f_train.csv", delimiter=",").std(axis=1)
    np.testing.assert_allclose(np.sqrt(result["variance"][:5]), spread, rtol=0.25)
    assert result["mean"].isnull().all()
    with pytest.raises(ValueError, match="Predict in R"):
        posterior.predict(folder / "train.csv")
