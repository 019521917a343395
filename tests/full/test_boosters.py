"""XGBoost and LightGBM, live and saved, against their own predictions."""

import json
import re

import lightgbm as lgb
import numpy as np
import pytest
import xgboost as xgb

import bartsobol as bs
from bartsobol_engine.errors import InputError
from tests.support.learners import BINARY, METALS, MIXED, MIXED_Y, X, Y, around_cuts, with_gaps

pytestmark = pytest.mark.filterwarnings(
    "default::UserWarning", "error::bartsobol_engine.errors.BartsobolWarning"
)
SMALL = {"n_estimators": 12, "n_jobs": 1}
QUIET = SMALL | {"verbose": -1, "min_child_samples": 5}


def saved_forms(model, folder):
    if isinstance(model, xgb.XGBModel):
        model.save_model(folder / "model.json")
        return [model, folder / "model.json"]
    model.booster_.save_model(folder / "model.txt")
    (folder / "dump").write_text(json.dumps(model.booster_.dump_model()))
    return [model, model.booster_, folder / "model.txt", folder / "dump"]


def assert_margin(model, folder, x=X, **options):
    is_xgboost = isinstance(model, xgb.XGBModel)
    for source in saved_forms(model, folder):
        posterior = bs.read(source, x, **options)
        points = around_cuts(posterior) if x is X else x
        expected = model.predict(points, **{"output_margin" if is_xgboost else "raw_score": True})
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
    with pytest.raises(ValueError, match="does not hold the labels of 'metal'"):
        bs.read(xgb.XGBRegressor(**SMALL, enable_categorical=True).fit(accents, Y))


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


@pytest.mark.filterwarnings("ignore::bartsobol_engine.errors.BartsobolWarning")
@pytest.mark.parametrize(
    "model",
    [
        xgb.XGBRegressor(n_estimators=2, enable_categorical=True),
        lgb.LGBMRegressor(n_estimators=2, verbose=-1),
    ],
)
def test_a_damaged_file_is_read_or_refused_but_never_crashes(model, tmp_path):
    rng, refused = np.random.default_rng(0), 0
    for path in saved_forms(model.fit(MIXED, MIXED_Y), tmp_path)[-2:]:
        text = path.read_text() if hasattr(path, "read_text") else ""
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
