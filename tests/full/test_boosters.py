"""XGBoost and LightGBM, live and saved, against their own predictions."""

import json
import re

import lightgbm as lgb
import numpy as np
import pandas as pd
import pytest
import xgboost as xgb
from sklearn import compose, preprocessing
from sklearn.pipeline import make_pipeline

import bartsobol as bs
from bartsobol_engine.errors import InputError
from tests.support.learners import (
    BINARY,
    METALS,
    MIXED,
    MIXED_Y,
    X,
    Y,
    around_cuts,
    drawn_parameters,
    with_gaps,
)

pytestmark = pytest.mark.filterwarnings(
    "default::UserWarning", "error::bartsobol_engine.errors.BartsobolWarning"
)
SMALL = {"n_estimators": 12, "n_jobs": 1}
IS_NEW = tuple(map(int, xgb.__version__.split(".")[:2])) >= (3, 4)
QUIET = SMALL | {"verbose": -1, "min_child_samples": 5}


def saved_forms(model, folder):
    if isinstance(model, xgb.XGBModel):
        for name in ("model.ubj", "model.json"):
            model.save_model(folder / name)
        return [model, folder / "model.ubj", folder / "model.json"]
    model.booster_.save_model(folder / "model.txt")
    (folder / "dump").write_text(json.dumps(model.booster_.dump_model()))
    return [model, model.booster_, folder / "model.txt", folder / "dump"]


def assert_margin(model, folder, x=X, **options):
    is_xgboost = isinstance(model, xgb.XGBModel)
    for source in saved_forms(model, folder):
        posterior = bs.read(source, x, **options)
        points = around_cuts(posterior) if x is X else x
        expected = model.predict(points, **{"output_margin" if is_xgboost else "raw_score": True})
        if getattr(model, "boosting_type", "") == "rf":
            expected /= model.booster_.num_trees()
        # XGBoost adds its leaves in single precision.
        np.testing.assert_allclose(
            posterior.predict(points)[0], expected, atol=1e-5 if is_xgboost else 1e-12, rtol=0
        )
    return posterior


@pytest.mark.parametrize(
    ("model", "y", "link"),
    [
        (xgb.XGBRegressor(**SMALL), Y, "identity"),
        (xgb.XGBRegressor(**SMALL, tree_method="exact", gamma=1, base_score=3), Y, "identity"),
        (xgb.XGBRegressor(**SMALL, booster="dart", rate_drop=0.3), Y, "identity"),
        (xgb.XGBRFRegressor(**SMALL), Y, "identity"),
        (xgb.XGBRegressor(**SMALL, objective="count:poisson"), Y, "log"),
        (xgb.XGBClassifier(**SMALL), BINARY, "logit"),
        (xgb.XGBClassifier(**SMALL, objective="binary:logitraw"), BINARY, "logit"),
        (lgb.LGBMRegressor(**QUIET), Y, "identity"),
        (lgb.LGBMRegressor(**QUIET, boosting_type="dart"), Y, "identity"),
        (lgb.LGBMRegressor(**QUIET, min_split_gain=1e9), Y, "identity"),
        (lgb.LGBMClassifier(**QUIET), BINARY, "logit"),
    ],
)
def test_predicts_the_librarys_margin(model, y, link, tmp_path):
    assert assert_margin(model.fit(X, y), tmp_path)._store.header.link == link


def test_lightgbms_random_forest_is_an_average():
    model = lgb.LGBMRegressor(**QUIET, boosting_type="rf", subsample=0.5, subsample_freq=1).fit(
        X, Y
    )
    np.testing.assert_allclose(bs.read(model, X).predict(X)[0], model.predict(X), rtol=1e-13)


def test_early_stopping(tmp_path):
    later = {"eval_set": [(X[300:], Y[300:])]}
    ours = xgb.XGBRegressor(n_estimators=200, early_stopping_rounds=5).fit(
        X[:300], Y[:300], **later, verbose=0
    )
    with pytest.warns(UserWarning, match="stopped early. Its first"):
        assert_margin(ours, tmp_path)
    continued = xgb.train({}, xgb.DMatrix(X, Y), 5, xgb_model=tmp_path / "model.json")
    with pytest.warns(UserWarning, match="stopped early. All its trees"):
        every_tree = bs.read(continued, X)
    np.testing.assert_allclose(every_tree.predict(X)[0], continued.predict(xgb.DMatrix(X)), 1e-5)
    theirs = lgb.LGBMRegressor(n_estimators=500, verbose=-1)
    assert_margin(
        theirs.fit(X[:300], Y[:300], **later, callbacks=[lgb.early_stopping(3)]), tmp_path
    )
    assert theirs.best_iteration_ < 490


@pytest.mark.parametrize(
    "relabel", [lambda x: x, lambda x: x.as_ordered(), lambda x: x.rename_categories("é{}".format)]
)
@pytest.mark.parametrize(
    "model",
    [
        xgb.XGBRegressor(**SMALL, enable_categorical=True),
        lgb.LGBMRegressor(**QUIET, min_data_per_group=2, cat_smooth=1),
    ],
)
def test_categorical_splits(model, relabel, tmp_path):
    x = MIXED.assign(metal=relabel(MIXED["metal"].array))
    model.fit(x, MIXED_Y)
    if isinstance(model, xgb.XGBModel) and not x["metal"].iloc[0].isascii():
        # XGBoost's own predict confuses these labels, so ask its twin, fitted on ASCII ones.
        posterior = bs.read(model, x)
        expected = model.fit(MIXED, MIXED_Y).predict(MIXED)
        np.testing.assert_allclose(posterior.predict(x)[0], expected, atol=1e-5, rtol=0)
    else:
        posterior = assert_margin(model, tmp_path, x)
    assert bs.analyze(posterior)["split_count"].sel(variable="metal") > 0


def test_labels_come_from_the_model_or_are_asked_for(tmp_path):
    MIXED.to_csv(tmp_path / "train.csv")
    for model in (xgb.XGBRegressor(**SMALL, enable_categorical=True), lgb.LGBMRegressor(**QUIET)):
        posterior = bs.read(model.fit(MIXED, MIXED_Y), tmp_path / "train.csv")
        assert posterior.levels == {"metal": METALS, "size": ["30", "10", "20"]}
    codes = MIXED.assign(metal=3 * MIXED["metal"].cat.codes, size=MIXED["size"].astype(int))
    assert_margin(model.fit(codes, MIXED_Y, categorical_feature=["metal", "size"]), tmp_path, codes)
    accents = MIXED.assign(metal=MIXED["metal"].cat.rename_categories("é{}".format))
    model = xgb.XGBRegressor(**SMALL, enable_categorical=True).fit(accents, Y)
    if IS_NEW:
        assert bs.read(model).levels["metal"] == list(accents["metal"].cat.categories)
    else:
        with pytest.raises(ValueError, match="does not hold the labels of 'metal'"):
            bs.read(model)


@pytest.mark.parametrize("model", [xgb.XGBRegressor(**SMALL), lgb.LGBMRegressor(**QUIET)])
def test_missing_values(model):
    gappy = with_gaps(X)
    with pytest.warns(UserWarning, match="missing values in 'a'"):
        posterior = bs.read(model.fit(gappy, Y + 9 * gappy["a"].isna()), gappy)
    np.testing.assert_allclose(posterior.predict(X)[0], model.predict(X), rtol=1e-5)
    assert posterior.ranges["a"] == (gappy["a"].min(), gappy["a"].max())


@pytest.mark.parametrize(
    ("model", "y", "message"),
    [
        (xgb.XGBRegressor(**SMALL, booster="gblinear"), Y, "linear booster"),
        (xgb.XGBRegressor(**SMALL), np.column_stack([Y, Y]), "several outputs"),
        (xgb.XGBClassifier(**SMALL), np.arange(400) % 3, "several outputs"),
        (xgb.XGBRegressor(**SMALL, objective="survival:cox"), Y, "survival:cox"),
        (lgb.LGBMRegressor(**QUIET, linear_tree=True), Y, "linear leaves"),
        (lgb.LGBMClassifier(**QUIET), np.arange(400) % 3, "several outputs"),
        (lgb.LGBMRegressor(**QUIET, zero_as_missing=True), Y, "zero_as_missing"),
    ],
)
def test_refusals(model, y, message, tmp_path):
    for source in saved_forms(model.fit(X, y), tmp_path):
        with pytest.raises(ValueError, match=message):
            bs.read(source)


@pytest.mark.parametrize(
    "model",
    [
        xgb.XGBRegressor(n_estimators=2, enable_categorical=True),
        lgb.LGBMRegressor(n_estimators=2, verbose=-1),
    ],
)
@pytest.mark.tolerates("anything")
def test_a_damaged_file_is_read_or_refused_but_never_crashes(model, tmp_path):
    rng, refused = np.random.default_rng(0), 0
    for path in saved_forms(model.fit(MIXED, MIXED_Y), tmp_path)[-2:]:
        text = path.read_text() if path.suffix != ".ubj" else ""
        numbers = list(re.finditer(r"-?[\d.]+", text))
        for turn in range(150 * bool(text)):
            at = numbers[rng.integers(len(numbers))]
            rest = rng.choice(["-7", "0", "99", "1e300", "nan", "", "[]"]) + text[at.end() :]
            path.write_text(text[: at.start()] + rest * bool(turn % 5))
            try:
                bs.read(path, MIXED).predict(MIXED)
            except InputError:
                refused += 1
    assert refused > 30


def test_xgboost_given_codes_takes_each_for_itself():
    x = np.column_stack([X, np.resize([0, 2, 5, 9], 400)])
    model = xgb.XGBRegressor(**SMALL, feature_types=list("qqqc"), enable_categorical=True)
    model.fit(x, Y + x[:, 3] % 5)
    for said in ({"data": x}, {"levels": {"x4": [9, 0, 2, 5]}}):
        np.testing.assert_allclose(bs.read(model, **said).predict(x)[0], model.predict(x), 1e-5)
    with pytest.raises(InputError, match="beyond the levels given"):
        bs.read(model, levels={"x4": list("abcd")})


def test_lightgbms_labels_never_go_to_another_column(tmp_path):
    x = X.assign(size=MIXED["size"].cat.as_ordered(), code=np.resize([10, 20, 30], 400))
    model = lgb.LGBMRegressor(**QUIET).fit(
        x, MIXED_Y + x["code"] % 20, categorical_feature=["code"]
    )
    x.to_csv(tmp_path / "x.csv", index=False)
    for data in (None, tmp_path / "x.csv"):
        with pytest.raises(InputError, match="unclear which columns"):
            bs.read(model, data)
    posterior = bs.read(model, tmp_path / "x.csv", categorical=["size"])
    np.testing.assert_allclose(posterior.predict(x)[0], model.predict(x))


def test_lightgbms_spelling_of_names_and_what_is_no_whole_model(tmp_path):
    model = lgb.LGBMRegressor(**QUIET).fit(X, Y)
    np.testing.assert_allclose(bs.read(model).predict(X)[0], model.predict(X))
    with pytest.raises(InputError, match="boosters"):
        bs.read(lgb.CVBooster())
    for form in ("text", "json"):
        xgb.train({}, xgb.DMatrix(X, Y), 2).dump_model(tmp_path / "dump", dump_format=form)
        with pytest.raises(InputError, match="save_model"):
            bs.read(tmp_path / "dump")


XGBOOST = {
    "objective": ["reg:squarederror", "reg:pseudohubererror", "reg:absoluteerror", "reg:gamma"],
    "tree_method": ["exact", "approx", "hist"],
    "base_score": [None, 0.3],
    "learning_rate": [0.1, 0.7],
    "max_depth": [1, 4],
    "gamma": [0, 2],
    "num_parallel_tree": [1, 3],
    "subsample": [0.5, 1],
    "max_delta_step": [0.7, 2],
    "reg_alpha": [0, 5],
    "scale_pos_weight": [1, 3],
    "monotone_constraints": [None, (1, 0, -1)],
    "booster": ["gbtree", "dart"],
    "rate_drop": [0, 0.4],
    "normalize_type": ["tree", "forest"],
    "one_drop": [0, 1],
    "quantile_alpha": [0.2],
    "expectile_alpha": [0.8],
}
XGBOOST["objective"] += ["reg:squaredlogerror", "reg:quantileerror", "reg:tweedie", "count:poisson"]
XGBOOST["objective"] += ["reg:logistic", "binary:logistic", "binary:logitraw", "binary:hinge"]
XGBOOST["objective"] += ["reg:expectileerror"] * 2 * IS_NEW
LIGHTGBM = {
    "objective": ["regression", "l1", "huber", "fair", "quantile", "mape", "poisson", "gamma"],
    "boosting_type": ["gbdt", "dart", "rf"],
    "subsample": [0.7],
    "subsample_freq": [1],
    "boost_from_average": [True, False],
    "reg_sqrt": [True, False],
    "sigmoid": [1, 2.5],
    "xgboost_dart_mode": [True, False],
    "extra_trees": [True, False],
    "path_smooth": [0, 3],
    "max_delta_step": [0, 0.5],
    "use_missing": [True, False],
    "use_quantized_grad": [True, False],
    "max_bin": [7, 255],
    "num_leaves": [2, 12],
}
LIGHTGBM["objective"] += ["tweedie", "binary", "cross_entropy"]


@pytest.mark.parametrize("is_xgboost", [True, False])
def test_models_drawn_across_the_parameters(is_xgboost, tmp_path):
    for drawn in drawn_parameters(XGBOOST if is_xgboost else LIGHTGBM, 60):
        y = BINARY if re.search("logi|binary|entropy", drawn["objective"]) else Y / 10
        if is_xgboost:
            model = xgb.XGBRegressor(n_estimators=4, n_jobs=1, verbosity=0, **drawn)
        else:
            model = lgb.LGBMRegressor(**QUIET, **drawn)
        assert_margin(model.fit(X, y), tmp_path)


@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize("model", [xgb.XGBRegressor(**SMALL), lgb.LGBMRegressor(**QUIET)])
def test_a_booster_in_a_pipeline(model, is_sparse):
    steps = (
        (preprocessing.OneHotEncoder(), ["metal", "size"]),
        (preprocessing.StandardScaler(), list(X)),
    )
    columns = compose.make_column_transformer(*steps, sparse_threshold=float(is_sparse))
    piped = make_pipeline(columns, model).fit(MIXED, MIXED_Y)
    for posterior in (bs.read(piped), bs.read(piped, MIXED)):
        np.testing.assert_allclose(posterior.predict(MIXED)[0], piped.predict(MIXED), 1e-6)


@pytest.mark.parametrize(
    "model", [xgb.XGBRegressor(**SMALL, enable_categorical=True), lgb.LGBMRegressor(**QUIET)]
)
def test_categories_that_pass_through_a_pipeline(model):
    scaled = preprocessing.StandardScaler(), ["a", "b"]
    columns = compose.make_column_transformer(scaled, remainder="passthrough")
    piped = make_pipeline(columns.set_output(transform="pandas"), model).fit(MIXED, MIXED_Y)
    np.testing.assert_allclose(bs.read(piped, MIXED).predict(MIXED)[0], piped.predict(MIXED), 1e-6)


def test_labels_that_are_not_ascii_keep_their_order_whatever_the_datas():
    labels = ["zèbre", "ânes", "b", "aé"]
    x = pd.DataFrame({"kind": pd.Categorical(np.resize(labels, 60), labels)})
    model = xgb.XGBRegressor(enable_categorical=True).fit(x, x["kind"].cat.codes)
    for data in (x.astype(str), x.astype(str).astype("category")):
        np.testing.assert_allclose(
            bs.read(model, data).predict(x)[0], x["kind"].cat.codes, atol=0.01
        )


@pytest.mark.parametrize("sizes", [[30, 10, 20], [20, 10]])
def test_lightgbm_with_a_numbered_category_beside_a_boolean(sizes, tmp_path):
    x = X.assign(flag=X["a"] > 0.2, size=pd.Categorical(np.resize(sizes, 400), sizes))
    model = lgb.LGBMRegressor(**QUIET).fit(x, Y + x["flag"] + 2 * (x["size"] == 10))
    x.to_csv(tmp_path / "x.csv", index=False)
    for data in (None, x, tmp_path / "x.csv"):
        np.testing.assert_allclose(bs.read(model, data).predict(x)[0], model.predict(x))


@pytest.mark.parametrize(
    ("model", "name", "known", "more"),
    [
        (xgb.XGBRegressor(**SMALL), "model.json", '"tree_info"', '"tree_gain":[2],'),
        (xgb.XGBRegressor(**SMALL), "model.json", '"parents"', '"tree_gain":[2],'),
        (lgb.LGBMRegressor(**QUIET), "model.txt", "shrinkage=", "tree_gain=2\n"),
        (lgb.LGBMRegressor(**QUIET), "dump", '"leaf_value"', '"tree_gain":2,'),
    ],
)
def test_a_saved_model_with_an_unknown_field_is_refused(model, name, known, more, tmp_path):
    saved_forms(model.fit(X, Y), tmp_path)
    (tmp_path / name).write_text((tmp_path / name).read_text().replace(known, more + known, 1))
    with pytest.raises(InputError, match="field 'tree_gain', which is unknown"):
        bs.read(tmp_path / name)


@pytest.mark.parametrize("model", [xgb.XGBRegressor(**SMALL), lgb.LGBMRegressor(**QUIET)])
def test_a_saved_model_of_other_units_is_suspect_and_a_wrong_parse_is_refused(
    model, tmp_path, monkeypatch
):
    saved = saved_forms(model.fit(X, Y), tmp_path)[-1]
    with pytest.warns(UserWarning, match="cuts on 'b' divide the data quite unlike"):
        bs.read(saved, X.assign(b=X["b"] * 3 - 20))
    monkeypatch.setattr("bartsobol_storage.readers.learners.xgboost._margin", lambda *_: 0.5)
    monkeypatch.setattr(
        "bartsobol_storage.readers.learners.lightgbm._cuts", lambda cut: cut * 1.001
    )
    with pytest.raises(InputError, match=r"miss its own predictions.*(xgboost|lightgbm) \d"):
        bs.read(model)


@pytest.mark.tolerates("anything")
def test_damaged_binary_json_is_read_or_refused_but_never_crashes(tmp_path):
    model = xgb.XGBRegressor(n_estimators=2, max_depth=2, enable_categorical=True).fit(
        MIXED, MIXED_Y
    )
    whole, rng, refused = bytes(model.get_booster().save_raw("ubj")), np.random.default_rng(0), 0
    for turn, at in enumerate(rng.integers(3, len(whole), size=600)):
        rest = rng.bytes(1) + whole[at + 1 :]
        (tmp_path / "model").write_bytes(whole[:at] + rest * bool(turn % 10))
        try:
            bs.read(tmp_path / "model", MIXED)
        except InputError:
            refused += 1
    assert refused > 300
