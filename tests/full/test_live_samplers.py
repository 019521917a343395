"""Fitted objects of the real packages, against those packages' own predictions."""

import warnings

import numpy as np
import pandas as pd
import pytest

import bartsobol as bs
from bartsobol_engine.terms.trees import BELOW

pytestmark = pytest.mark.filterwarnings(
    "default::UserWarning",
    "default::RuntimeWarning",
    "error::bartsobol_engine.errors.BartsobolWarning",
)

RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.random((120, 3)) * [1, 300, 1e-3], columns=["a", "b", "c"]).round(7)
Y = (10 + 3 * X["a"] + np.sin(X["b"] / 50) + RNG.normal(0, 0.1, 120)).to_numpy()
BINARY = (np.median(Y) < Y) * 1.0
METAL = pd.Categorical(RNG.choice(["tin", "zinc", "lead"], 120), ["zinc", "tin", "lead"])


def on_cuts(posterior):
    """Points at, and just either side of, the cuts that the trees use."""
    rules = next(posterior._store.batches()).draws.rules
    points = X.sample(len(rules.cut), replace=True, random_state=0).to_numpy(copy=True)
    points[np.arange(len(points)), rules.variable] = rules.cut
    around = [points, np.nextafter(points, np.inf), np.nextafter(points, -np.inf)]
    return pd.DataFrame(np.vstack([X, *around]), columns=X.columns)


def stochtree_model(x=X, y=Y, **options):
    from stochtree import BARTModel

    model = BARTModel()
    general = {"random_seed": 1, "num_threads": 1} | options.pop("general", {})
    model.sample(
        x, y, num_gfr=3, num_burnin=20, num_mcmc=6, general_params=general,
        mean_forest_params={"num_trees": 10} | options.pop("mean", {}), **options,
    )  # fmt: skip
    return model


@pytest.mark.parametrize("variance_trees", [0, 5])
def test_stochtree(variance_trees):
    model = stochtree_model(
        general={"num_chains": 2}, variance_forest_params={"num_trees": variance_trees}
    )
    posterior = bs.read(model, X.assign(y=Y), "y")
    points = on_cuts(posterior)
    np.testing.assert_allclose(
        posterior.predict(points), model.predict(points, terms="y_hat").T, 1e-13
    )
    assert posterior.n_chains == 2
    assert posterior.sigma.isnull().all() == bool(variance_trees)


def test_stochtree_with_every_kind_of_column():
    x = X.assign(metal=METAL, grade=METAL[::-1].as_ordered(), flag=BINARY[::-1] > 0)
    x["code"] = pd.Categorical(RNG.choice([30, 10, 20], 120), [30, 10, 20])
    y = Y + METAL.codes + x["grade"].cat.codes + x["flag"] + x["code"].cat.codes
    model = stochtree_model(x, y.to_numpy())
    for posterior, points in [(bs.read(model, x), x), (bs.read(model), x.to_numpy())]:
        np.testing.assert_allclose(
            posterior.predict(points), model.predict(x, terms="y_hat").T, 1e-13
        )


def test_stochtree_probit():
    from stochtree import OutcomeModel

    general = {"outcome_model": OutcomeModel("binary", "probit"), "sample_sigma2_global": False}
    model = stochtree_model(y=BINARY, general=general)
    posterior = bs.read(model, X)
    np.testing.assert_allclose(posterior.predict(X), model.predict(X, terms="y_hat").T, atol=1e-13)
    assert bs.analyze(posterior).attrs["scale"] == "latent (probit)"


def test_stochtree_refusals_and_warnings():
    from stochtree import BARTModel

    with pytest.raises(ValueError, match="no trees yet"):
        bs.read(BARTModel())
    for width, message in [(1, "linear leaves"), (2, "vector leaves")]:
        model = stochtree_model(
            leaf_basis_train=RNG.random((120, width)), mean={"sample_sigma2_leaf": False}
        )
        with pytest.raises(ValueError, match=message):
            bs.read(model)
    with pytest.warns(UserWarning, match="kept warm-start or burn-in draws"):
        assert bs.read(stochtree_model(general={"keep_gfr": True})).n_draws == 9


def test_stochtree_in_single_precision_with_groups_and_as_an_estimator(tmp_path):
    from stochtree import StochTreeBARTRegressor

    single = (Y + 1000).astype("f4")
    assert bs.read(stochtree_model(y=single), X.assign(y=single), "y").n_draws == 6
    groups = {"rfx_group_ids_train": np.arange(120) % 3, "rfx_basis_train": np.ones((120, 1))}
    with pytest.warns(UserWarning, match="random effects"):
        bs.read(stochtree_model(**groups), X)
    model = StochTreeBARTRegressor(3, 0, 5, {"num_threads": 1}, {"num_trees": 10}).fit(X, Y)
    for posterior in (bs.read(model), bs.read(model, X.iloc[:, ::-1])):
        np.testing.assert_allclose(posterior.predict(X).mean("draw"), model.predict(X), 1e-12)
        assert posterior.ranges["b"] == (X["b"].min(), X["b"].max())


def test_a_wrong_parse_of_a_sampler_is_refused(monkeypatch):
    for module, reader, model in (
        ("stochtree", "stochtree_forest", stochtree_model()),
        ("bartz", "bartz", bartz_model(num_chains=2)),
    ):
        monkeypatch.setattr(f"bartsobol_storage.readers.{reader}.AT_MOST", BELOW)
        with pytest.raises(ValueError, match=rf"miss its own predictions.*{module} \d"):
            bs.read(model)


def bartz_model(x=X, y=Y, **options):
    import bartz

    return bartz.Bart(x, y, num_trees=8, n_save=5, n_burn=20, printevery=None, seed=1, **options)


def assert_single_precision(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=1e-6 * np.abs(expected).max())


def test_bartz():
    model = bartz_model(num_chains=2)
    posterior = bs.read(model, X.iloc[:, ::-1])
    points = on_cuts(posterior)
    assert_single_precision(posterior.predict(points), model.predict(points, kind="latent_samples"))
    assert (posterior.variables, posterior.n_chains) == (list(X), 2)
    np.testing.assert_array_equal(posterior.sigma, model.get_error_sdev())
    with pytest.raises(ValueError, match="no range for 'a'"):
        bs.analyze(model)
    with pytest.raises(ValueError, match="column 'b' has other values"):
        bs.read(model, X.assign(b=X["b"] * 1.1))


def test_bartz_gbart_probit_with_its_even_grid(tmp_path):
    from bartz.BART import gbart

    model = gbart(X, BINARY, type="pbart", ntree=8, ndpost=5, nskip=20, printevery=None, seed=1)
    posterior = bs.read(model)
    points = on_cuts(posterior)
    assert_single_precision(posterior.predict(points), model.predict(points))
    assert posterior.ranges["b"] == pytest.approx((X["b"].min(), X["b"].max()), rel=1e-6)
    assert bs.analyze(posterior).attrs["scale"] == "latent (probit)"
    model._bart.dump(tmp_path / "fit")
    with pytest.raises(ValueError, match="is a pickle"):
        bs.read(tmp_path / "fit")


def test_bartz_with_several_outcomes_is_refused():
    with pytest.raises(ValueError, match="vector leaves"):
        bs.read(bartz_model(y=np.stack([Y, -Y]), num_chains=None))


def pymc_model(x=X, y=Y, cores=2, sample=True, is_data=False, **options):
    import pymc as pm
    import pymc_bart as pmb

    with pm.Model() as model:
        mu = pmb.BART("mu", pm.Data("x", x) if is_data else x, y, m=6, **options)
        pm.Normal("y", mu if mu.ndim == 1 else mu[0], 0.2, observed=y)
        quiet = {"progressbar": False, "compute_convergence_checks": False, "random_seed": 1}
        return model, pm.sample(8, tune=30, chains=2, cores=cores, **quiet) if sample else None


def traced(trace):
    return trace["posterior"]["mu"].to_numpy().reshape(-1, len(X))


def test_pymc_bart_chains_that_are_copies_are_warned_of():
    model, trace = pymc_model()
    with warnings.catch_warnings(record=True, action="always") as heard:
        bs.read(model, trace=trace)
    are_copies = np.array_equal(*trace["posterior"]["mu"].to_numpy())
    assert any("chains repeat" in str(each.message) for each in heard) == are_copies


# With nothing else to sample, its chains draw the same trees.
@pytest.mark.tolerates("repeated_chains")
def test_pymc_bart():
    import pymc_bart as pmb

    rules = ["ContinuousSplit", "OneHotSplit"]
    if hasattr(pmb, "OneHotSplitRule"):
        rules = [pmb.ContinuousSplitRule, pmb.OneHotSplitRule]
    x = X.assign(metal=METAL.codes)
    model, trace = pymc_model(x, Y + 2 * (METAL == "tin"), split_rules=[rules[0]] * 3 + rules[1:])
    posterior = bs.read(model, x, trace=trace)
    # Its cuts are training values, so these rows lie on them.
    np.testing.assert_allclose(posterior.predict(x), traced(trace), rtol=1e-12)
    assert (posterior.n_chains, posterior.levels) == (2, {"metal": ["0", "1", "2"]})
    assert bs.analyze(posterior)["split_count"].sel(variable="metal").any()
    unordered = bs.read(model["mu"]).predict(x.to_numpy())
    np.testing.assert_allclose(np.sort(unordered, 0), np.sort(traced(trace), 0), rtol=1e-12)
    with pytest.raises(ValueError, match="a trace holds no trees"):
        bs.read(trace)


@pytest.mark.tolerates("repeated_chains")
def test_pymc_bart_after_its_data_was_replaced():
    import pymc as pm

    model, trace = pymc_model(is_data=True)
    for other in (X[:30], X * 2):
        pm.set_data({"x": other}, model=model)
        with pytest.raises(ValueError, match=r"as after pm\.set_data"):
            bs.read(model)
        posterior = bs.read(model, X, trace=trace)
        assert posterior.ranges["b"] == (X["b"].min(), X["b"].max())
        np.testing.assert_allclose(posterior.predict(X), traced(trace), rtol=1e-12)


def test_pymc_bart_loses_no_chain_in_silence():
    model, trace = pymc_model(cores=1)
    if len(model["mu"].owner.op.all_trees) > 1:
        np.testing.assert_allclose(bs.read(model, X, trace=trace).predict(X), traced(trace), 1e-12)
        return
    with pytest.warns(UserWarning, match="holds the trees of one chain"):
        bs.read(model)
    with pytest.warns(UserWarning, match="only 1 of 2 chains"):
        posterior = bs.read(model, X, trace=trace)
    np.testing.assert_allclose(posterior.predict(X), traced(trace)[:8], rtol=1e-12)


@pytest.mark.parametrize(
    ("options", "message"),
    [({}, "no trees yet"), ({"response": "linear"}, "linear"), ({"shape": (2, 120)}, "vector")],
)
def test_pymc_bart_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        bs.read(pymc_model(sample=False, **options)[0])


def test_arviz_summarises_a_result_by_chain(friedman):
    import arviz_stats

    with pytest.warns(UserWarning, match="chains repeat"):
        result = bs.analyze([friedman, friedman])
    table = arviz_stats.summary(bs.by_chain(result), var_names=["shapley"], round_to="none")
    np.testing.assert_allclose(table["mean"], result["shapley"].mean("draw"))
