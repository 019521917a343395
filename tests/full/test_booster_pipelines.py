"""XGBoost and LightGBM behind scikit-learn's steps, against their own predictions."""

import lightgbm as lgb
import numpy as np
import pandas as pd
import pytest
import xgboost as xgb
from hypothesis import given
from scipy import stats
from sklearn import base, compose, ensemble, impute
from sklearn import preprocessing as p
from sklearn.pipeline import make_pipeline

import bartsobol as bs
from bartsobol_storage.readers.learners import stages, zeros
from tests.support.pipelines import (
    WORDS,
    as_text_gives,
    assert_read_as_it_predicts,
    in_single,
    pipelines,
    unshrunk_examples,
)

pytestmark = pytest.mark.filterwarnings(
    "default::UserWarning", "error::bartsobol_engine.errors.BartsobolWarning"
)
XGBOOST = xgb.XGBRegressor(n_estimators=5, max_depth=4, n_jobs=1)
LIGHTGBM = lgb.LGBMRegressor(n_estimators=5, n_jobs=1, verbose=-1, min_child_samples=3)
MISSES = "miss its own predictions"


def assert_predicts(model, data, rows):
    posterior = bs.read(model, data)
    # XGBoost adds its leaves in single precision.
    np.testing.assert_allclose(posterior.predict(rows)[0], model.predict(rows), atol=1e-5, rtol=0)
    return posterior


@pytest.mark.tolerates("random_pipelines")
@unshrunk_examples(75)
@given(pipelines([XGBOOST, XGBOOST, LIGHTGBM]))
def test_drawn_pipelines(case):
    assert_read_as_it_predicts(case, 1e-5)


def scaled_flag(seed=2):
    x, y = in_single(lambda rng: rng.integers(2, size=800), seed)
    return make_pipeline(p.StandardScaler(), base.clone(XGBOOST)).fit(x, y), x


@pytest.mark.parametrize("seed", [2, 3, 6])
def test_a_flag_in_single_precision_keeps_its_share(seed):
    model, x = scaled_flag(seed)
    for data in (x, as_text_gives(x), x.astype({"flag": bool}), None):
        posterior = assert_predicts(model, data, x.astype({"flag": bool}))
    shares = bs.analyze(posterior, {"a": (0, 1), "flag": {0: 1, 1: 1}})["first_order"]
    assert shares.sel(variable="flag").item() == pytest.approx(12 / 13, abs=0.03)


def test_the_check_catches_steps_that_are_undone_in_double_precision(monkeypatch):
    model, x = scaled_flag()
    monkeypatch.setattr(stages, "_first_float", lambda *_: np.float64)
    with pytest.raises(ValueError, match=MISSES):
        bs.read(model, x)


def sparse_counts(step="passthrough", learner=XGBOOST, values=(0, 1, 2, 3), special=0):
    rng = np.random.default_rng(0)
    x = pd.DataFrame({"metal": rng.choice(WORDS, 400), "a": rng.random(400)})
    x["count"] = rng.permutation(np.resize(values, 400)).astype(float)
    y = 4 * (x["count"] == special) + 0.3 * x["count"] + x["a"] + (x["metal"] == "tin")
    parts = (p.OneHotEncoder(), ["metal"]), (step, ["a", "count"])
    columns = compose.make_column_transformer(*parts, sparse_threshold=1)
    return base.clone(make_pipeline(columns, learner)).fit(x, y), x


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"values": (-2, -1, 0, 1, 2)},
        {"step": p.MinMaxScaler(), "values": (3, 4, 7), "special": 3},
        {"step": p.StandardScaler(), "values": (1, 2, 2, 3), "special": 2},
        {"learner": ensemble.VotingRegressor([("one", XGBOOST), ("other", LIGHTGBM)])},
        {"learner": ensemble.BaggingRegressor(XGBOOST, 2, max_features=0.9, random_state=0)},
    ],
    ids=["zero", "signed", "minimum", "mean", "vote", "bag"],
)
def test_the_zeros_of_a_sparse_table_are_missing_to_xgboost(options):
    model, x = sparse_counts(**options)
    rows = pd.concat([x, x.assign(a=0.0), x.assign(count=-x["count"])])
    for data in (x, None):
        assert_predicts(model, data, rows)


@pytest.mark.parametrize("law", [{0: 1, 1: 1, 2: 1, 3: 1}, stats.randint(0, 4)])
def test_missing_zeros_keep_their_share_of_the_variance(law):
    model, _ = sparse_counts()
    axes = {"metal": WORDS, "a": (np.arange(500) + 0.5) / 500, "count": np.arange(4.0)}
    grid = pd.MultiIndex.from_product(axes.values(), names=list(axes)).to_frame(index=False)
    values = model.predict(grid).astype(float).reshape(-1, 4)
    shares = bs.analyze(bs.read(model), {"a": (0, 1), "count": law})["first_order"]
    expected = values.mean(axis=0).var() / values.var()
    assert shares.sel(variable="count").item() == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("has_data", [True, False])
def test_the_check_catches_zeros_that_are_taken_as_numbers(has_data, monkeypatch):
    model, x = sparse_counts()
    monkeypatch.setattr(zeros, "_is_exception", lambda *_: False)
    with pytest.raises(ValueError, match=MISSES):
        bs.read(model, x if has_data else None)


def test_zeros_that_need_too_many_nodes_are_refused(monkeypatch):
    monkeypatch.setattr(zeros, "_MOST_NODES", 50)
    with pytest.raises(ValueError, match="sparse_threshold=0"):
        bs.read(sparse_counts()[0])


@pytest.mark.parametrize("is_xgboost", [True, False])
def test_codes_that_a_booster_takes_as_categories(is_xgboost):
    rng = np.random.default_rng(0)
    x = pd.DataFrame({"metal": rng.choice(WORDS, 400), "flag": rng.random(400) > 0.5})
    x["site"] = np.append(rng.choice([0, 2, 5], 399), 9)
    y = (x["metal"] == "tin") + 2 * x["flag"] + x["site"] % 5
    columns = compose.make_column_transformer((p.OrdinalEncoder(), [0]), remainder="passthrough")
    if is_xgboost:
        booster = base.clone(XGBOOST).set_params(feature_types=list("ccc"), enable_categorical=True)
        model = make_pipeline(columns, booster).fit(x, y)
        with pytest.raises(ValueError, match="lacks the levels of 'flag'"):
            bs.read(model)
    else:
        model = make_pipeline(columns, base.clone(LIGHTGBM))
        model.fit(x, y, lgbmregressor__categorical_feature=[0, 1, 2])
    assert sorted(assert_predicts(model, x, x).levels["site"]) == ["0", "2", "5", "9"]


def test_a_boolean_that_passes_among_numbers_to_lightgbm():
    x, y = in_single(lambda rng: rng.integers(2, size=800))
    x = x.astype({"a": float, "flag": bool})
    columns = compose.make_column_transformer(("passthrough", ["a", "flag"]))
    assert_predicts(make_pipeline(columns, base.clone(LIGHTGBM)).fit(x, y), x, x)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(
    "before",
    ["passthrough", p.StandardScaler(), p.FunctionTransformer(np.negative)],
    ids=["bare", "scaled", "negated"],
)
@pytest.mark.tolerates("trained_with_gaps")
def test_values_on_the_edges_of_bins_keep_their_bins(before, dtype):
    # In double precision 0.3 is just below an edge, and only the filled gaps are in the next bin.
    values = np.resize([0.1, 0.2, 0.3, 0.4, 0.5, 0.4, np.nan], 210)
    x = pd.DataFrame({"a": values}).astype(dtype)
    bins = p.KBinsDiscretizer(4, encode="ordinal", strategy="uniform")
    model = base.clone(make_pipeline(impute.SimpleImputer(), before, bins, XGBOOST))
    model.fit(x, 10 * x["a"].fillna(0.9))
    for data in (x, as_text_gives(x)):
        assert_predicts(model, data, x.dropna())
