"""scikit-learn's models as people hold them, against their own predictions."""

import inspect

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from sklearn import compose, decomposition, ensemble, feature_selection, impute, tree
from sklearn import preprocessing as p
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline, make_union

import bartsobol as bs
from bartsobol_storage.readers.learners import sklearn as reader
from tests.support.learners import BINARY, MIXED, MIXED_Y, X, Y, drawn_parameters, with_gaps

FEW = {"n_estimators": 4, "random_state": 0}
POSITIVE = ["b", "c d"]
NEW = pd.DataFrame(np.random.default_rng(1).uniform(X.min(), X.max(), (400, 3)), columns=X.columns)


def forest():
    return ensemble.RandomForestRegressor(**FEW, max_depth=6)


def on(columns, *steps, **options):
    return compose.make_column_transformer(
        (make_pipeline(*steps), columns), **{"remainder": "passthrough"} | options
    )


def assert_predicts(model, x, points):
    for posterior in (bs.read(model), bs.read(model, x)):
        np.testing.assert_allclose(posterior.predict(points)[0], model.predict(points), rtol=1e-12)
    return posterior


@pytest.mark.parametrize(
    "steps",
    [
        [p.StandardScaler()],
        [p.RobustScaler(), "passthrough", p.MinMaxScaler(clip=True)],
        [p.QuantileTransformer(n_quantiles=50, output_distribution="normal")],
        [p.PowerTransformer()],
        [on(POSITIVE, p.PowerTransformer("box-cox"))],
        [on(POSITIVE, p.FunctionTransformer(np.log), p.MaxAbsScaler())],
        [p.FunctionTransformer(np.negative), p.StandardScaler().set_output(transform="pandas")],
        [p.KBinsDiscretizer(7, encode="ordinal", strategy="uniform")],
        [make_union(p.Binarizer(threshold=0.3), p.StandardScaler())],
        [p.StandardScaler(), feature_selection.SelectKBest(feature_selection.f_regression, k=2)],
    ],
    ids=lambda steps: type(steps[-1]).__name__,
)
def test_a_pipeline_is_read_in_the_users_units(steps):
    posterior = assert_predicts(make_pipeline(*steps, forest()).fit(X, Y), X, pd.concat([X, NEW]))
    assert posterior.variables == list(X)
    assert posterior.ranges["b"] == (X["b"].min(), X["b"].max())


def test_a_scaler_changes_no_index_and_the_trees_behind_it_are_suspect():
    x = 3 * np.random.default_rng(0).normal(size=(400, 3))
    y, laws = x @ [3, 2, 1], dict.fromkeys(["x1", "x2", "x3"], (-3, 6))
    plain, piped = forest().fit(x, y), make_pipeline(p.StandardScaler(), forest()).fit(x, y)
    found, expected = (bs.analyze(each, laws)["shapley"] for each in (piped, plain))
    xr.testing.assert_allclose(found, expected, atol=1e-5)
    shifted = make_pipeline(p.StandardScaler(), forest()).fit(x + 3, y)
    with pytest.warns(UserWarning, match="'x1'.* as behind a scaler"):
        bs.read(shifted[-1], x + 3)


@pytest.mark.parametrize(
    "encoder",
    [
        p.OneHotEncoder(),
        p.OneHotEncoder(drop="first", sparse_output=False),
        p.OneHotEncoder(max_categories=2, handle_unknown="infrequent_if_exist"),
        p.OrdinalEncoder(),
        p.TargetEncoder(target_type="continuous"),
        make_pipeline(p.OrdinalEncoder(), p.StandardScaler()),
    ],
)
def test_encoded_columns_are_single_inputs(encoder):
    x = MIXED.assign(metal=MIXED["metal"].astype(str), size=MIXED["size"].astype(int))
    x["run"] = [f"run {n}" for n in x.index]
    columns = compose.make_column_transformer(
        (encoder, ["size", "metal"]), (p.StandardScaler(), list(X))
    )
    posterior = assert_predicts(make_pipeline(columns, forest()).fit(x, MIXED_Y), x, x)
    assert posterior.variables == list(MIXED)
    assert posterior.levels["size"] == ["10", "20", "30"]


def test_imputers_and_native_categories():
    x = with_gaps(MIXED).assign(metal=MIXED["metal"].astype(object).mask(MIXED.index % 11 == 0))
    numbers = make_pipeline(impute.SimpleImputer(add_indicator=True), p.StandardScaler())
    words = make_pipeline(impute.SimpleImputer(strategy="constant"), p.OrdinalEncoder())
    columns = compose.make_column_transformer((words, ["metal"]), (numbers, list(X)))
    booster = ensemble.HistGradientBoostingRegressor(max_iter=9, categorical_features=[0])
    model = make_pipeline(columns, booster).fit(x, MIXED_Y + 3 * x["a"].isna())
    with pytest.warns(UserWarning, match="missing values in 'a', 'metal'"):
        posterior = assert_predicts(model, x, MIXED)
    assert len(bs.read(model).levels["metal"]) == len(posterior.levels["metal"]) == 40


@pytest.mark.parametrize(
    "model",
    [
        GridSearchCV(
            make_pipeline(p.StandardScaler(), forest()),
            {"standardscaler__with_mean": [False, True]},
            cv=2,
        ),
        ensemble.BaggingRegressor(**FEW, max_features=2, bootstrap_features=True),
        ensemble.BaggingRegressor(
            make_pipeline(p.MinMaxScaler(), ensemble.GradientBoostingRegressor(**FEW)), **FEW
        ),
        ensemble.VotingRegressor(
            [
                ("a", forest()),
                ("b", make_pipeline(on(POSITIVE, p.StandardScaler(), remainder="drop"), forest())),
            ],
            weights=[1, 3],
        ),
        compose.TransformedTargetRegressor(forest(), transformer=p.StandardScaler()),
        compose.TransformedTargetRegressor(
            make_pipeline(p.RobustScaler(), forest()), transformer=p.MinMaxScaler()
        ),
        feature_selection.RFE(forest(), n_features_to_select=2),
    ],
    ids=lambda model: type(model).__name__,
)
def test_searches_bags_and_votes(model):
    assert_predicts(model.fit(X, Y), X, NEW)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (make_pipeline(p.StandardScaler(), decomposition.PCA(), forest()), "step PCA"),
        (make_pipeline(on(POSITIVE, p.PolynomialFeatures()), forest()), "step PolynomialFeatures"),
        (make_pipeline(p.Normalizer(), forest()), "step Normalizer"),
        (make_pipeline(p.FunctionTransformer(np.abs), forest()), "step FunctionTransformer"),
        (
            make_pipeline(p.FunctionTransformer(lambda x: np.cumsum(x, axis=1)), forest()),
            "mixes columns",
        ),
        (make_pipeline(impute.SimpleImputer(missing_values=0), forest()), "takes the value 0"),
        (
            compose.TransformedTargetRegressor(forest(), func=np.log, inverse_func=np.exp),
            "regressor_",
        ),
        (GridSearchCV(forest(), {"max_depth": [2]}, refit=False, cv=2), "refit=True"),
    ],
)
def test_what_is_no_sum_of_trees_in_the_users_columns_is_refused_by_name(model, message):
    with pytest.raises(ValueError, match=message):
        bs.read(model.fit(X, Y))


@pytest.mark.skipif(
    "categorical_features" not in inspect.signature(tree.DecisionTreeRegressor).parameters,
    reason="needs scikit-learn 1.10, which make test-newest has",
)
@pytest.mark.parametrize(
    "kind",
    [tree.DecisionTreeRegressor, ensemble.RandomForestRegressor, ensemble.ExtraTreesRegressor],
)
@pytest.mark.filterwarnings("ignore:X does not have valid feature names")
def test_categorical_splits_of_trees_and_forests(kind):
    model = kind(categorical_features="from_dtype", max_depth=5).fit(MIXED, MIXED_Y)
    assert len(assert_predicts(model, MIXED, MIXED).levels["metal"]) == 40


@pytest.mark.parametrize("data", [None, X])
@pytest.mark.parametrize(
    "misread", [lambda cut: cut + 1e-4 * np.abs(cut), lambda cut: np.nextafter(cut, -np.inf)]
)
def test_a_wrong_parse_is_refused_with_the_librarys_version(monkeypatch, misread, data):
    right = reader.float32_at_most
    monkeypatch.setattr(reader, "float32_at_most", lambda cut: misread(right(cut)))
    with pytest.raises(ValueError, match=r"miss its own predictions.*sklearn \d"):
        bs.read(forest().fit(X, Y), data)


BOOSTING = {
    "learning_rate": [0.05, 1],
    "max_depth": [1, 4],
    "n_iter_no_change": [1, 9],
    "random_state": [0],
}
FOREST = {
    "max_depth": [2, 7],
    "max_features": [1, None],
    "ccp_alpha": [0, 0.05],
    "n_estimators": [3],
}
FOREST |= {"criterion": ["squared_error", "poisson", "absolute_error"], "bootstrap": [True, False]}
FOREST |= {"monotonic_cst": [None, [1, 0, -1]], "random_state": [0]}
BY_HISTOGRAM = BOOSTING | {"max_iter": [9], "max_bins": [5, 255], "early_stopping": [True, False]}
BY_HISTOGRAM |= {"interaction_cst": [None, "pairwise"], "l2_regularization": [0, 9]}
BOOSTING |= {"n_estimators": [9], "init": [None, "zero"], "subsample": [0.6, 1.0]}
SPACES = {
    ensemble.RandomForestRegressor: FOREST,
    ensemble.ExtraTreesRegressor: FOREST,
    ensemble.GradientBoostingRegressor: BOOSTING
    | {"loss": ["absolute_error", "huber", "quantile"]},
    ensemble.GradientBoostingClassifier: BOOSTING | {"loss": ["log_loss", "exponential"]},
    ensemble.HistGradientBoostingRegressor: BY_HISTOGRAM
    | {"loss": ["gamma", "poisson", "quantile"], "quantile": [0.8]},
    ensemble.HistGradientBoostingClassifier: BY_HISTOGRAM | {"class_weight": [None, "balanced"]},
}


@pytest.mark.parametrize("kind", SPACES)
def test_models_drawn_across_the_parameters(kind):
    for parameters in drawn_parameters(SPACES[kind], 8):
        is_binary = "Classifier" in kind.__name__
        model = kind(**parameters).fit(X, BINARY if is_binary else Y)
        found = bs.read(model, X).predict(NEW)[0]
        if parameters.get("loss") in ("gamma", "poisson"):
            found = np.exp(found)
        expected = (model.decision_function if is_binary else model.predict)(NEW)
        np.testing.assert_allclose(found, expected, atol=1e-10, err_msg=str(parameters))
