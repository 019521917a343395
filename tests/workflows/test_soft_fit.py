"""Soft trees as users meet them: the default of `fit`, on every kind of table."""

import json
import pickle

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import bartsobol as bs
from bartsobol.fitting import chains
from tests.support.commands import interrupted_at, refuse, snapshot, succeed
from tests.workflows.test_fit import CLIMATE, FRIEDMAN_FIRST_ORDER, RUNS, friedman_runs

SHORT = {"draws": 100, "burn": 400, "chains": 1}
TINY = {"draws": 10, "burn": 20, "chains": 3}


def means(posterior, laws=None, measure="total_order"):
    return bs.analyze(posterior, laws)[measure].mean("draw").to_numpy()


@pytest.fixture
def table():
    x, y = friedman_runs(40, 5)
    return pd.DataFrame(x, columns=list("abcde")).assign(metal=["tin", "lead"] * 20, y=y)


def test_the_climate_runs_give_the_simulators_indices_with_no_warning():
    reference = pd.read_csv(CLIMATE / "reference.csv", index_col="variable")
    posterior = bs.fit(RUNS, "warming_2100")
    summary = bs.summarize(bs.analyze(posterior, reference[["low", "high"]].reset_index()))
    for measure in ("first_order", "total_order"):
        np.testing.assert_allclose(summary.loc[measure, "mean"], reference[measure], atol=0.004)
    assert (posterior.n_draws, posterior.n_chains, summary.attrs["warnings"]) == (2000, 4, [])


def test_inputs_in_their_own_units():
    """Each term has variance 1 under its law, and the last input is inert."""
    laws = [
        stats.loguniform(1e-6, 1),
        stats.norm(1e5, 30),
        stats.lognorm(1.5),
        stats.randint(0, 5),
        stats.expon(),
    ]
    x = np.column_stack([law.rvs(150, random_state=at) for at, law in enumerate(laws)])
    y = np.log10(x[:, 0]) / np.sqrt(3) + x[:, 1] / 30 + np.log(x[:, 2]) / 1.5 + x[:, 3] / np.sqrt(2)
    posterior = bs.fit(x, y, **SHORT)
    found = means(posterior, dict(zip(posterior.variables, laws, strict=True)))
    np.testing.assert_allclose(found, [0.25, 0.25, 0.25, 0.25, 0], atol=0.005)


@pytest.mark.parametrize("seed", [1, 2])
def test_a_laws_tail_below_zero_does_not_inflate_a_positive_input(seed):
    rng, law = np.random.default_rng(seed), stats.norm(30, 15)
    x = np.column_stack([10 ** rng.uniform(0, 2, 100), rng.random(100)])
    posterior = bs.fit(x, np.sqrt(x[:, 0]) / 8 + x[:, 1], **SHORT)
    own = np.var(np.sqrt(law.ppf((np.arange(10_000) + 0.5) / 10_000).clip(0)) / 8)
    found = bs.analyze(posterior, {"x1": law, "x2": (0, 1)})["first_order"].mean("draw")
    assert found[0] == pytest.approx(own / (own + 1 / 12), abs=0.03)


def test_sharp_steps_stay_sharp():
    x = stats.qmc.LatinHypercube(3, rng=0).random(400)
    y = (x[:, 0] > 0.5) * (x[:, 1] > 0.5) + 1e-3 * x[:, 2]
    with pytest.warns(UserWarning, match="describe that jump alone"):
        posterior = bs.fit(x, y, **SHORT | {"chains": 4})
    with pytest.warns(UserWarning, match="describe that jump alone"):
        found = means(posterior, measure="first_order")
    np.testing.assert_allclose(found, [1 / 3, 1 / 3, 0], atol=0.01)
    # Without noise, a single chain may keep needless splits that ripple beside the edge.
    near = posterior.predict([[0.48, 0.9, 0.5], [0.52, 0.9, 0.5]]).median("draw")
    np.testing.assert_allclose(near, [0, 1], atol=0.02)


def test_categories():
    rng = np.random.default_rng(0)
    x = pd.DataFrame(
        {"metal": rng.choice([f"m{n}" for n in range(70)], 1000), "u": rng.random(1000)}
    )
    x = x.assign(on=rng.random(1000) < 0.5, code=rng.choice([10, 30, 20], 1000))
    f = x["metal"].str.endswith(tuple("01234")) + 2.0 * x["on"] * (x["code"] == 20)
    posterior = bs.fit(x, f + rng.normal(0, 0.1, 1000), categorical="code", **SHORT)
    assert abs(posterior.predict(x).mean("draw") - f).max() < 0.15
    np.testing.assert_allclose(
        means(posterior, measure="first_order"), np.array([9, 0, 4, 8]) / 29, atol=0.02
    )


def test_a_binary_response_is_probit():
    rng = np.random.default_rng(0)
    x = rng.random((1500, 3))
    latent = 4 * x[:, 0] + 2 * x[:, 1] - 3
    posterior = bs.fit(x, latent + rng.normal(size=1500) > 0, **SHORT)
    assert abs(posterior.predict(x).mean("draw") - latent).mean() < 0.15
    np.testing.assert_allclose(means(posterior), [0.8, 0.2, 0], atol=0.06)
    assert posterior.sigma.isnull().all()


def test_the_chains_of_a_default_fit_agree_on_a_few_binary_outcomes():
    rng = np.random.default_rng(7)
    x = rng.random((40, 3))
    result = bs.analyze(bs.fit(x, x @ [3, 2, 0] + rng.normal(0, 0.5, 40) > 2.5))
    assert "chains_disagree" not in bs.summarize(result).attrs["codes"]


@pytest.mark.parametrize(("offset", "scale"), [(1e9, 1), (0, 1e-30)])
def test_sigma_and_the_fit_are_in_the_responses_units(offset, scale):
    rng = np.random.default_rng(0)
    x = rng.random((300, 2))
    f = offset + scale * 5 * x[:, 0] ** 2
    posterior = bs.fit(offset + scale * x, f + rng.normal(0, 0.5 * scale, 300), **SHORT)
    assert posterior.sigma.mean() / scale == pytest.approx(0.5, rel=0.15)
    assert abs(posterior.predict(offset + scale * x).mean("draw") - f).mean() < 0.15 * scale


def test_twenty_runs_and_more_inputs_than_runs():
    x = np.random.default_rng(0).random((20, 40))
    laws = {"x8": (0, 1), "x9": (0, 1)}
    np.testing.assert_allclose(
        means(bs.fit(x, 2 * x[:, 7] + x[:, 8], **SHORT), laws)[7:9], [0.8, 0.2], atol=0.01
    )


@pytest.mark.slow
def test_five_inputs_among_a_thousand():
    found = means(bs.fit(*friedman_runs(500, 1000)), measure="first_order")
    assert abs(found - np.pad(FRIEDMAN_FIRST_ORDER, (0, 995))).sum() < 0.1


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({}, "soft trees)"),
        ({"sparse": True}, "soft trees)"),
        ({"model": "soft", "trees": 3}, "soft trees)"),
        ({"model": "classic"}, "classic trees)"),
        ({"trees": 3}, "classic trees, since its option trees was given"),
        ({"sparse": False}, "classic trees, since its option sparse was given"),
        ({"sigma_df": 4}, "classic trees, since its option sigma_df was given"),
    ],
)
@pytest.mark.tolerates("short_chains")
def test_the_summary_names_the_model(table, tmp_path, options, named):
    bs.analyze(bs.fit(table, "y", **TINY, **options), out=tmp_path)
    assert named in succeed("summary", tmp_path).stdout.splitlines()[0]


def test_options_of_the_other_model_are_refused(table):
    for options in ({"k": 3}, {"sparse": False}, {"min_leaf": 1}):
        with pytest.raises(ValueError, match=f"{next(iter(options))} is an option of the classic"):
            bs.fit(table, "y", model="soft", **options)
    assert "model must be one of auto, soft, classic" in refuse(
        "analyze", RUNS, "--response", "warming_2100", "--model", "hard"
    )


@pytest.mark.tolerates("short_chains")
def test_soft_fits_join_each_other_and_not_hard_ones(table):
    one, other = bs.fit(table, "y", **TINY), bs.fit(table.iloc[:, ::-1], "y", **TINY, seed=2)
    joined = bs.read([one, other])
    np.testing.assert_allclose(joined.predict(table)[30:], other.predict(table), rtol=1e-12)
    assert json.loads(bs.analyze(joined).attrs["fit"])["model"] == "soft"
    with pytest.raises(ValueError, match="it has hard trees, and the first has soft ones"):
        bs.read([one, bs.fit(table, "y", 5, **TINY)])


@pytest.mark.tolerates("short_chains")
def test_a_seed_fixes_the_draws_whatever_the_workers(table, tmp_path, request):
    laws = {"a": stats.norm(0.5, 0.2), "b": "empirical"}
    posterior = bs.fit(table, "y", **TINY)
    expected = bs.analyze(pickle.loads(pickle.dumps(posterior)), laws)
    with dask.config.set(num_workers=1):
        xr.testing.assert_identical(bs.analyze(bs.fit(table, "y", **TINY), laws), expected)
    request.getfixturevalue("client")
    stored = bs.fit(table, "y", **TINY, out=tmp_path / "p")
    found = bs.analyze(stored, laws, out=tmp_path / "r", chunk_draws=7)
    xr.testing.assert_identical(found.load(), expected)


def test_a_stopped_fit_keeps_its_chains_and_ends_the_same(table, tmp_path, monkeypatch):
    with monkeypatch.context() as patch, dask.config.set(num_workers=1):
        patch.setattr(chains, "sample_chain", interrupted_at(3, chains.sample_chain))
        with pytest.raises(KeyboardInterrupt):
            bs.fit(table, "y", **TINY, out=tmp_path / "p")
    assert len(list(tmp_path.rglob("part-*"))) == 2
    for name in ("p", "undisturbed"):
        bs.fit(table, "y", **TINY, out=tmp_path / name)
    assert snapshot(tmp_path / "p") == snapshot(tmp_path / "undisturbed")


@pytest.mark.tolerates("short_chains")
@pytest.mark.usefixtures("blank_figures")
def test_effects_are_drawn_as_curves_and_reach_the_report(table, tmp_path):
    posterior = bs.fit(table, "y", **TINY)
    effects = bs.effects(posterior, ["d"])
    (ax,) = bs.plot.main_effects(effects)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), effects["d"].mean("draw"))
    page = bs.report(bs.analyze(posterior), tmp_path / "r.html", posterior).read_text()
    assert "Main effect curves" in page
    assert "soft trees" in page


def test_the_study_takes_soft_trees_and_they_win():
    job = {"functions": "friedman", "inputs": 10, "rows": 10, "noise": 0.1, "replicates": 2}
    study = bs.study(priors=["default", "soft"], sampler={"draws": 200, "burn": 400}, **job)
    classic, soft = study["l1_of_mean"].sel(measure="total_order").mean("replicate").squeeze()
    assert soft < classic / 1.5


def test_no_draw_jumps_just_beyond_the_runs():
    x = np.random.default_rng(0).random((150, 3))
    y = np.square(x - 0.5).sum(axis=1)
    beyond = 0.5 + 0.53 * np.vstack([np.eye(3), -np.eye(3)])
    draws = bs.fit(x, y, draws=100).predict(beyond)
    np.testing.assert_allclose(draws, 0.53**2, atol=0.3 * y.std())
