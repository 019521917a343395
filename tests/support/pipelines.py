"""Random tables and pipelines, for comparing what is read with the live model."""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from hypothesis import Phase, assume, settings
from hypothesis import strategies as st
from sklearn import base, compose, impute
from sklearn import preprocessing as p
from sklearn.pipeline import make_pipeline

import bartsobol as bs
from tests.support.strategies import examples

N_ROWS = 320  # enough distinct values for histogram boosting to cut on some
WORDS = np.array(["tin", "lead", "zinc", "iron"])

NUMBERS = {
    "uniform": lambda rng: rng.random(N_ROWS),
    "far": lambda rng: 101 + 9 * rng.random(N_ROWS),
    "signed": lambda rng: 40 * rng.normal(size=N_ROWS),
    "often zero": lambda rng: rng.exponential(size=N_ROWS) * (rng.random(N_ROWS) > 0.15),
    "tenths": lambda rng: rng.integers(1, 6, N_ROWS) / 10,
    "flag": lambda rng: rng.integers(2, size=N_ROWS),
    "count": lambda rng: rng.poisson(1.5, N_ROWS),
    "balanced": lambda rng: rng.permutation(np.resize([1, 2, 2, 3], N_ROWS)),
}
LEVELS = {
    "text": lambda codes: pd.Series(WORDS[codes]),
    "objects": lambda codes: pd.Series(WORDS[codes], dtype=object),
    "category": lambda codes: pd.Series(pd.Categorical.from_codes(codes, WORDS)),
    "numbered": lambda codes: pd.Series(10 * codes),
    "singles": lambda codes: pd.Series(codes / 10, dtype="float32"),
    "Boolean": lambda codes: pd.Series(codes > 1),
}
SCALERS = [
    p.StandardScaler(),
    p.StandardScaler(with_mean=False),
    p.MinMaxScaler(),
    p.MinMaxScaler((-1, 1), clip=True),
    p.MaxAbsScaler(),
    p.RobustScaler(),
    p.PowerTransformer(),
    p.QuantileTransformer(n_quantiles=30),
    p.Binarizer(threshold=0.3),
    p.KBinsDiscretizer(4, encode="ordinal", strategy="uniform"),
    p.FunctionTransformer(np.arcsinh),
    p.FunctionTransformer(lambda x: np.log(200.0 - x)),
]
ENCODERS = [
    p.OneHotEncoder(),
    p.OneHotEncoder(drop="first"),
    p.OneHotEncoder(sparse_output=False, dtype=np.float32),
    p.OrdinalEncoder(),
    p.TargetEncoder(target_type="continuous", cv=2),
]
LAST_STEPS = [
    p.FunctionTransformer(np.arcsinh),
    p.StandardScaler(with_mean=False),
    p.MaxAbsScaler(),
    impute.SimpleImputer(),
]


def unshrunk_examples(count):
    """Each example fits a model, so shrinking a failure would take minutes."""
    return settings(examples(count), phases=[Phase.generate])


class Case(NamedTuple):
    model: object
    x: pd.DataFrame
    y: np.ndarray
    data: str  # what is passed as data=: the "table", its values as "text" gives them, or "none"

    def __repr__(self):
        return f"{self.model} on {list(self.x.dtypes)}, with data={self.data}"


def _numbers(draw, rng, dtype):
    values = NUMBERS[draw(st.sampled_from(list(NUMBERS)))](rng)
    is_whole = values.dtype.kind == "i"
    others = ["int64", "int16", "Int64"] * is_whole + ["bool"] * (
        is_whole and int(values.max()) == 1
    )
    return pd.Series(values).astype(draw(st.sampled_from([dtype, dtype, "float64", *others])))


def _number_steps(draw, has_gaps):
    steps = [base.clone(each) for each in draw(st.lists(st.sampled_from(SCALERS), max_size=2))]
    if has_gaps:
        strategy = draw(st.sampled_from(["mean", "median", "constant"]))
        imputer = impute.SimpleImputer(strategy=strategy, add_indicator=draw(st.booleans()))
        steps.insert(draw(st.integers(0, len(steps))), imputer)
    return make_pipeline(*steps) if steps else "passthrough"


def _level_steps(draw, column):
    encoder = base.clone(draw(st.sampled_from(ENCODERS)))
    if column.dtype.kind != "O" or draw(st.booleans()):
        return column, encoder
    fill = draw(st.sampled_from(["tin", "other", None]))
    imputer = impute.SimpleImputer(strategy="constant", fill_value=fill)
    return column.mask(column.index % 13 == 0), make_pipeline(imputer, encoder)


def _last(steps):
    return steps[-1] if hasattr(steps, "steps") else steps


@st.composite
def pipelines(draw, learners):
    """Draw a table and an unfitted pipeline that ends in one of some learners."""
    rng = np.random.default_rng(draw(st.integers(0, 999)))
    dtype = draw(st.sampled_from(["float32", "float64"]))
    x = pd.DataFrame({name: _numbers(draw, rng, dtype) for name in "abc"})
    codes = rng.integers(4, size=N_ROWS)
    values = x.to_numpy(float)
    y = (np.sin(3 * values / values.std(axis=0)) + (values == 0)).sum(axis=1) + codes % 3
    has_gaps = x["a"].dtype.kind == "f" and draw(st.booleans())
    if has_gaps:
        x["a"] = x["a"].mask(x.index % 9 == 0)
    learner = base.clone(draw(st.sampled_from(learners)))
    data = draw(st.sampled_from(["table", "text", "none"]))
    if draw(st.integers(0, 3)) == 3:
        return Case(make_pipeline(_number_steps(draw, has_gaps), learner), x, y, data)
    x["kind"], encoder = _level_steps(draw, LEVELS[draw(st.sampled_from(list(LEVELS)))](codes))
    columns = compose.ColumnTransformer(
        [
            ("levels", encoder, ["kind"]),
            ("first", _number_steps(draw, has_gaps), ["a", "b"]),
            ("second", _number_steps(draw, False), ["c"]),
        ],
        sparse_threshold=draw(st.sampled_from([1.0, 0.0])),
        transformer_weights=draw(st.sampled_from([None, {"first": -0.3, "levels": 2}])),
    )
    if not columns.sparse_threshold and not getattr(_last(encoder), "sparse_output", False):
        columns.set_output(transform=draw(st.sampled_from(["default", "pandas"])))
    last = [base.clone(each) for each in draw(st.lists(st.sampled_from(LAST_STEPS), max_size=1))]
    return Case(make_pipeline(columns, *last, learner), x, y, data)


def as_text_gives(x):
    """A table saved as text has lost its narrow types."""
    narrow = [name for name in x if x[name].dtype.kind in "if" and name != "kind"]
    return x.assign(
        **{name: pd.to_numeric(x[name].astype(str), errors="coerce") for name in narrow}
    )


def assert_read_as_it_predicts(case, tolerance):
    """Every pipeline that is drawn can be read, so a refusal fails too."""
    model, x, y, data = case
    rows = x.dropna()
    if data == "table":
        # The laws make inputs independent, so any mix of real values is a real row.
        mixed = {name: rows[name].sample(frac=1, random_state=n).array for n, name in enumerate(x)}
        rows = pd.concat([rows, pd.DataFrame(mixed).astype(rows.dtypes)])
    np.random.seed(0)  # noqa: NPY002 (the target encoder shuffles with it)
    with warnings.catch_warnings(action="ignore"):
        try:
            expected = model.fit(x, y).predict(rows)
        except (ValueError, TypeError):
            assume(False)
    posterior = bs.read(model, {"table": x, "text": as_text_gives(x), "none": None}[data])
    np.testing.assert_allclose(posterior.predict(rows)[0], expected, atol=tolerance, rtol=0)


def in_single(draw, seed=2):
    """Return a table in single precision, whose `flag` matters most, by being zero or not."""
    rng = np.random.default_rng(seed)
    x = pd.DataFrame({"a": rng.random(800), "flag": draw(rng)}, dtype=np.float32)
    return x, x["a"] + 2 * (x["flag"] > 0)


def metals():
    """Return a table with gaps among its words, and a response that tin matters most to."""
    rng = np.random.default_rng(0)
    metal = pd.Series(rng.choice(WORDS[:3], 400), dtype=object)
    x = pd.DataFrame({"metal": metal.mask(metal.index % 11 == 0), "a": rng.random(400)})
    return x, x["a"] + 3 * (metal == "tin")
