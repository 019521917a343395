"""Pipelines across types, imputers, weights and domains, against their own predictions."""

import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from scipy import special
from sklearn import base, compose, ensemble, impute, tree
from sklearn import preprocessing as p
from sklearn.pipeline import FeatureUnion, make_pipeline

import bartsobol as bs
from bartsobol_storage.readers.learners import composites, restating, stages
from tests.support.learners import X, Y
from tests.support.pipelines import (
    as_text_gives,
    assert_read_as_it_predicts,
    in_single,
    metals,
    pipelines,
    unshrunk_examples,
)

TREE = tree.DecisionTreeRegressor(max_depth=5, random_state=0)
BOOSTER = ensemble.HistGradientBoostingRegressor(max_iter=5, min_samples_leaf=3)
MISSES = "miss its own predictions"


def fitted(*steps, x=X, y=Y):
    return base.clone(make_pipeline(*steps)).fit(x, y)


def on(*parts, **options):
    return compose.make_column_transformer(*parts, remainder="passthrough", **options)


def assert_predicts(model, data, rows):
    posterior = bs.read(model, data)
    np.testing.assert_allclose(posterior.predict(rows)[0], model.predict(rows), atol=1e-12)
    return posterior


@pytest.mark.tolerates("random_pipelines")
@unshrunk_examples(30)
@given(pipelines([BOOSTER, TREE]))
def test_drawn_pipelines(case):
    assert_read_as_it_predicts(case, 1e-12)


@pytest.mark.parametrize("data", [lambda x: x, as_text_gives, lambda x: None])
def test_a_value_on_a_cut_keeps_its_side_in_single_precision(data):
    x, y = in_single(lambda rng: rng.integers(2, size=800) * (1 + rng.random(800)))
    assert_predicts(fitted(p.StandardScaler(), BOOSTER, x=x, y=y), data(x), x)


def test_quantiles_show_the_precision_of_the_step_before_them():
    x, y = in_single(lambda rng: rng.uniform(-1, 1, 800) * (rng.random(800) > 0.4))
    steps = p.StandardScaler(), p.QuantileTransformer(n_quantiles=30)
    assert_predicts(fitted(*steps, TREE, x=x, y=y + 3 * (x["flag"] == 0)), None, x)


def test_members_of_a_vote_have_the_tables_precision():
    x, y = in_single(lambda rng: rng.integers(2, size=800) * (1 + rng.random(800)))
    members = [("scaled", make_pipeline(p.StandardScaler(), BOOSTER)), ("bare", TREE)]
    assert_predicts(ensemble.VotingRegressor(members).fit(x, y), x, x)


def test_the_check_catches_steps_that_are_undone_in_double_precision(monkeypatch):
    x, y = in_single(lambda rng: rng.integers(2, size=800) * (1 + rng.random(800)))
    monkeypatch.setattr(stages, "_first_float", lambda *_: np.float64)
    with pytest.raises(ValueError, match=MISSES):
        bs.read(fitted(p.StandardScaler(), BOOSTER, x=x, y=y), x)


def filled_with(fill):
    x, y = metals()
    words = make_pipeline(
        impute.SimpleImputer(strategy="constant", fill_value=fill), p.OneHotEncoder()
    )
    return fitted(on((words, ["metal"])), TREE, x=x, y=y), x


@pytest.mark.tolerates("trained_with_gaps")
@pytest.mark.parametrize("fill", ["tin", "other"])
def test_an_imputers_constant_is_a_level_if_the_data_has_it(fill):
    model, x = filled_with(fill)
    assert assert_predicts(model, x, x.dropna()).levels["metal"] == ["lead", "tin", "zinc"]
    with pytest.warns(UserWarning, match=f"fills the gaps of 'metal' with '{fill}'"):
        assert fill in assert_predicts(model, None, x.dropna()).levels["metal"]


@pytest.mark.tolerates("trained_with_gaps")
def test_a_level_that_is_dropped_or_misread_is_caught(monkeypatch):
    model, x = filled_with("tin")
    with monkeypatch.context() as patch:
        patch.setattr(composites, "_without_fills", lambda own, fills, *_: sorted({*own} - fills))
        with pytest.raises(ValueError, match="'metal' holds 'tin'"):
            bs.read(model, x)
    # One level in 300, and in one row of 3,000.
    codes = np.append(np.resize(np.arange(1, 300), 2999), 0)
    x = pd.DataFrame({"site": codes, "a": np.resize(X["a"], 3000)})
    model = fitted(on((p.OneHotEncoder(), ["site"])), TREE, x=x, y=9.0 * (codes == 0))
    monkeypatch.setattr(restating, "_as_the_trees_see", lambda own, _: np.append(0.0, own[1:]))
    with pytest.raises(ValueError, match=MISSES):
        bs.read(model, x)


@pytest.mark.parametrize("flag", ["passthrough", p.OrdinalEncoder(), p.StandardScaler()])
def test_a_boolean_beside_encoded_categories(flag):
    x, y = metals()
    x = x.fillna("iron").assign(flag=X["b"] > 100)
    booster = base.clone(BOOSTER).set_params(categorical_features=[0, 1])
    columns = on((p.OrdinalEncoder(), ["metal"]), (flag, ["flag"]))
    model = fitted(columns, booster, x=x, y=y + 2 * x["flag"])
    assert assert_predicts(model, x, x).levels["flag"] == ["False", "True"]
    if not isinstance(flag, p.StandardScaler):
        assert_predicts(model, None, x)


@pytest.mark.parametrize("weight", [3, -0.1, 0])
def test_transformer_weights(weight):
    parts = [("one", p.MinMaxScaler(), ["a"]), ("other", "passthrough", ["b", "c d"])]
    columns = compose.ColumnTransformer(parts, transformer_weights={"other": weight})
    union = FeatureUnion([each[:2] for each in parts], transformer_weights={"one": weight})
    for step in (columns, union):
        assert_predicts(fitted(step, TREE), None, X)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: np.log(x - 100),
        lambda x: np.sqrt(104 - x),
        lambda x: special.logit((x - 101) / 2.5),
        lambda x: np.arccos((x - 102) / 1.01),
        lambda x: np.vectorize(math.log)(x - 100),
    ],
    ids=["log", "falling", "narrow", "narrow and falling", "raising"],
)
def test_a_monotone_function_with_a_limited_domain(function):
    x = X.assign(a=X["a"] + 102.005)
    steps = make_pipeline(p.FunctionTransformer(function), p.StandardScaler())
    model = fitted(on((steps, ["a"])), TREE, x=x)
    for data in (x, None):
        assert_predicts(model, data, x)


class Doubled(base.TransformerMixin, base.BaseEstimator):
    def fit(self, x, y):
        return self

    def transform(self, x):
        return 2 * x


@pytest.mark.filterwarnings("ignore:invalid value encountered in log")
@pytest.mark.parametrize(
    ("steps", "message"),
    [
        ([p.FunctionTransformer(np.log), BOOSTER], "makes a missing value of -0.99.* in 'a'"),
        ([p.FunctionTransformer(lambda x: x - x.mean()), TREE], "mixes columns"),
        ([Doubled(), TREE], "step Doubled is not known"),
        (
            [
                p.KBinsDiscretizer(encode="ordinal", strategy="uniform"),
                base.clone(BOOSTER).set_params(categorical_features=[1]),
            ],
            "KBinsDiscretizer turns 'b' into other levels",
        ),
    ],
)
def test_refusals_name_the_step(steps, message):
    with pytest.raises(ValueError, match=message):
        bs.read(fitted(*steps), X)
