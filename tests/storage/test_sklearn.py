import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from sklearn import calibration, ensemble, linear_model, multioutput, tree

import bartsobol as bs
from bartsobol.analysis import deep
from bartsobol_engine.hard.spectrum.deep import DeepDraw
from tests.support.commands import interrupted_at, succeed
from tests.support.learners import BINARY, MIXED, MIXED_Y, X, Y, around_cuts, with_gaps

FEW = {"n_estimators": 5, "random_state": 0}


@pytest.mark.parametrize(
    "model",
    [
        tree.DecisionTreeRegressor(),
        ensemble.RandomForestRegressor(**FEW),
        ensemble.ExtraTreesRegressor(**FEW),
        ensemble.GradientBoostingRegressor(**FEW, loss="huber"),
        ensemble.GradientBoostingRegressor(**FEW, init="zero"),
        ensemble.GradientBoostingRegressor(n_estimators=500, n_iter_no_change=2, random_state=0),
        ensemble.HistGradientBoostingRegressor(
            early_stopping=True, n_iter_no_change=2, random_state=0
        ),
    ],
)
def test_predicts_what_the_model_predicts(model):
    posterior = bs.read(model.fit(X, Y), X.iloc[:, ::-1])
    points = around_cuts(posterior)
    np.testing.assert_allclose(posterior.predict(points)[0], model.predict(points), rtol=1e-13)
    assert (posterior.n_draws, posterior.variables) == (1, list(X))


@pytest.mark.parametrize(
    "kind", [ensemble.GradientBoostingClassifier, ensemble.HistGradientBoostingClassifier]
)
def test_binary_models_are_on_the_margin_scale(kind):
    model = kind().fit(X.to_numpy(), BINARY)
    posterior = bs.read(model, X)
    np.testing.assert_allclose(
        posterior.predict(X)[0], model.decision_function(X.to_numpy()), atol=1e-12
    )
    assert bs.analyze(posterior).attrs["scale"] == "latent (logit)"


def test_adaboost_between_two_classes_is_a_sum_of_votes():
    model = ensemble.AdaBoostClassifier(tree.DecisionTreeClassifier(max_depth=2), **FEW)
    posterior = bs.read(model.fit(X, np.where(BINARY, "wet", "dry")), X)
    points = around_cuts(posterior)
    np.testing.assert_allclose(
        posterior.predict(points)[0], model.decision_function(points), atol=1e-14
    )


def test_native_categorical_splits():
    model = ensemble.HistGradientBoostingRegressor(max_iter=20, min_samples_leaf=3).fit(
        MIXED, MIXED_Y
    )
    for posterior in (bs.read(model), bs.read(model, MIXED)):
        np.testing.assert_allclose(posterior.predict(MIXED)[0], model.predict(MIXED), rtol=1e-13)
        assert len(posterior.levels["metal"]) == 40


@pytest.mark.parametrize(
    "model", [ensemble.RandomForestRegressor(**FEW), ensemble.HistGradientBoostingRegressor()]
)
def test_a_model_trained_with_missing_values_says_so(model):
    gappy = with_gaps(X)
    with pytest.warns(UserWarning, match="missing values in 'a'"):
        posterior = bs.read(model.fit(gappy, Y + 9 * gappy["a"].isna()), gappy)
    assert posterior.ranges["a"] == (gappy["a"].min(), gappy["a"].max())
    np.testing.assert_allclose(posterior.predict(X)[0], model.predict(X), rtol=1e-13)
    with (
        pytest.warns(UserWarning, match="missing values"),
        pytest.raises(ValueError, match="no range"),
    ):
        bs.analyze(model)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda: tree.DecisionTreeRegressor().fit(X, np.column_stack([Y, Y])), "several outputs"),
        (
            lambda: ensemble.GradientBoostingClassifier(**FEW).fit(X, np.arange(len(X)) % 3),
            "several",
        ),
        (lambda: ensemble.RandomForestClassifier(**FEW).fit(X, BINARY), "has no margin"),
        (lambda: ensemble.GradientBoostingRegressor(init=linear_model.Ridge()).fit(X, Y), "init="),
        (ensemble.RandomForestRegressor, "Fit it first"),
        (lambda: ensemble.AdaBoostRegressor(**FEW).fit(X, Y), "weighted median.*bartsobol.fit"),
        (lambda: ensemble.AdaBoostClassifier(**FEW).fit(X, np.arange(len(X)) % 3), "several"),
        (
            lambda: ensemble.AdaBoostClassifier(linear_model.RidgeClassifier()).fit(X, BINARY),
            "only if it boosts decision trees",
        ),
        (lambda: ensemble.BaggingClassifier(**FEW).fit(X, BINARY), "has no margin"),
        (lambda: ensemble.StackingRegressor([]), "through another model"),
        (lambda: multioutput.MultiOutputRegressor(None), "one of its .estimators_"),
        (calibration.CalibratedClassifierCV, "without calibration"),
        (ensemble.IsolationForest, "scores outliers"),
        (lambda: linear_model.Ridge().fit(X, Y), "Ridge is not a tree.*bartsobol.fit"),
    ],
)
def test_refusals(model, message):
    with pytest.raises(ValueError, match=message):
        bs.read(model())


def test_data_in_other_units_is_refused():
    with pytest.raises(ValueError, match="a tree cuts 'b'"):
        bs.read(tree.DecisionTreeRegressor().fit(X, Y), X.assign(b=X["b"] / 1000))


def test_refits_are_draws_and_one_model_has_no_interval(tmp_path):
    fits = [tree.DecisionTreeRegressor(max_depth=4).fit(X[n::3], Y[n::3]) for n in range(3)]
    assert bs.summarize(bs.analyze(bs.read(fits, X)))["lower"].notna().all()
    bs.analyze(bs.read(fits[0], X), out=tmp_path)
    printed = succeed("summary", tmp_path).stdout
    assert "no interval" in printed
    assert "[" not in printed


@pytest.fixture(scope="module")
def forest():
    rng = np.random.default_rng(0)
    x = pd.DataFrame(rng.random((800, 8)), columns=list("abcdefgh"))
    y = 10 * np.sin(np.pi * x["a"] * x["b"]) + 5 * x["c"] + rng.normal(size=800)
    model = ensemble.RandomForestRegressor(26, random_state=0).fit(x, y)
    return model, bs.read(model, x)


def test_a_forest_agrees_with_monte_carlo_on_its_own_predictions(forest):
    model, posterior = forest
    laws = [stats.uniform(low, high - low) for low, high in posterior.ranges.values()]

    def predict(points):
        return model.predict(pd.DataFrame(points.T, columns=posterior.variables))

    estimate, result = (
        stats.sobol_indices(func=predict, n=2**14, dists=laws, rng=0),
        bs.analyze(posterior),
    )
    np.testing.assert_allclose(result["first_order"][0], estimate.first_order, atol=0.005)
    np.testing.assert_allclose(result["total_order"][0], estimate.total_order, atol=0.005)


def test_sharing_a_forest_out_changes_no_bit_and_a_stopped_run_carries_on(
    forest, tmp_path, monkeypatch, request
):
    posterior = forest[1]
    with monkeypatch.context() as patch:
        patch.setattr(deep, "_LARGE_DRAW_NODES", np.inf)
        in_one_task = bs.analyze(posterior)

    with monkeypatch.context() as patch, dask.config.set(num_workers=1):
        patch.setattr(DeepDraw, "sum_slice", interrupted_at(2, DeepDraw.sum_slice))
        patch.setattr(deep, "_LONG_SECONDS", 0.1)
        with (
            pytest.warns(UserWarning, match="will take about .* half the trees"),
            pytest.raises(KeyboardInterrupt),
        ):
            bs.analyze(posterior, out=tmp_path)
    assert len(list(tmp_path.rglob("*pairs-*"))) == 1
    request.getfixturevalue("client")
    xr.testing.assert_identical(bs.analyze(posterior, out=tmp_path), in_one_task)
    assert "only sets of up to 2 inputs are ranked" in succeed("summary", tmp_path).stdout


def test_resamples_that_miss_a_level_and_boolean_categories():
    x = X.assign(
        metal=pd.Categorical(["rare"] * 3 + ["tin", "lead", "zinc", "tin"] * 99 + ["tin"]),
        flag=pd.Categorical(BINARY == 1),
    )
    y = Y + 3 * (x["metal"] == "lead")
    models = [
        ensemble.HistGradientBoostingRegressor(max_iter=5).fit(x[first:], y[first:])
        for first in (0, 3)
    ]
    with pytest.warns(UserWarning, match="never saw 'rare'"):
        posterior = bs.read(models, x)
    np.testing.assert_allclose(posterior.predict(x), [each.predict(x) for each in models])


def test_a_column_of_numbers_can_be_declared_levels():
    x = X.assign(batch=np.resize([1, 2, 10], 400))
    model = ensemble.RandomForestRegressor(**FEW).fit(x, Y + x["batch"])
    posterior = bs.read(model, x, categorical=["batch"])
    assert sorted(posterior.levels["batch"]) == ["1", "10", "2"]
    np.testing.assert_allclose(posterior.predict(x)[0], model.predict(x))
    equal = bs.analyze(bs.read(model, x), {"batch": {1: 1, 2: 1, 10: 1}})
    np.testing.assert_allclose(bs.analyze(posterior)["shapley"], equal["shapley"], atol=1e-12)
