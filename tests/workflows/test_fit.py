import functools
import json
import re
import signal
import subprocess
import time
from importlib.resources import files

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import bartsobol as bs
from bartsobol_engine.study.known_functions import friedman
from tests.support.commands import COMMAND, refuse, snapshot, succeed
from tests.support.trees import DATA

CLIMATE = files("bartsobol") / "data" / "climate"
RUNS = CLIMATE / "runs.csv"
classic = functools.partial(bs.fit, model="classic")
QUICK = {"trees": 20, "draws": 30, "burn": 30, "chains": 2, "thin": 2}
FLAGS = [f"--{name}={value}" for name, value in QUICK.items()]
FRIEDMAN_FIRST_ORDER = [0.1973, 0.1973, 0.0933, 0.3498, 0.0874]


def friedman_runs(rows, inputs, seed=0):
    rng = np.random.default_rng(seed)
    x = stats.qmc.LatinHypercube(inputs, rng=rng).random(rows)
    f = 10 * np.sin(np.pi * x[:, 0] * x[:, 1]) + 20 * (x[:, 2] - 0.5) ** 2 + x[:, 3:5] @ [10, 5]
    return x, f + rng.normal(0, np.sqrt(2.383), rows)


def first_order_error(posterior):
    first = bs.analyze(posterior)["first_order"]
    return float(
        abs(first - np.pad(FRIEDMAN_FIRST_ORDER, (0, first.shape[1] - 5))).sum(axis=1).mean()
    )


@pytest.fixture
def table():
    x, y = friedman_runs(60, 5)
    return pd.DataFrame(x, columns=list("abcde")).assign(y=y)


def test_the_classic_model_gives_the_climate_indices_roughly_and_with_no_warning():
    posterior = bs.fit(RUNS, "warming_2100", model="classic")
    summary = bs.summarize(bs.analyze(posterior))
    reference = pd.read_csv(CLIMATE / "reference.csv", index_col="variable")
    np.testing.assert_allclose(
        summary.loc["first_order", "mean"], reference["first_order"], atol=0.04
    )
    assert (posterior.n_draws, posterior.n_chains, summary.attrs["warnings"]) == (2000, 4, [])
    assert summary.loc["total_order", "r_hat"].between(0.99, 1.1).all()


def test_on_the_papers_setting_it_is_no_less_accurate_than_openbt(p10):
    ours = classic(DATA / "openbt_p10" / "train.csv", "y", chains=2)
    assert first_order_error(ours) < first_order_error(p10)


def test_the_sparse_prior_finds_five_inputs_among_five_hundred():
    runs = friedman_runs(1000, 500)
    assert first_order_error(classic(*runs, sparse=True, chains=2)) < 0.08
    with pytest.warns(UserWarning, match="With 500 inputs.*sparse=True"):
        assert first_order_error(classic(*runs, chains=1, draws=50)) > 0.15


def test_categorical_and_boolean_columns_are_single_inputs():
    rng = np.random.default_rng(0)
    x = pd.DataFrame(
        {"metal": rng.choice([f"m{n}" for n in range(70)], 3000), "u": rng.random(3000)}
    )
    x = x.assign(on=rng.random(3000) < 0.5, code=rng.choice([10, 30, 20], 3000))
    f = x["metal"].str.endswith(("0", "1", "2", "3", "4")) + 2.0 * x["on"] * (x["code"] == 20)
    posterior = bs.fit(x, f + rng.normal(0, 0.1, 3000), 50, 100, chains=1, categorical="code")
    assert [len(each) for each in posterior.levels.values()] == [70, 2, 3]
    assert abs(posterior.predict(x).mean("draw") - f).max() < 0.15
    first = bs.analyze(posterior)["first_order"].mean("draw")
    np.testing.assert_allclose(first, np.array([9, 0, 4, 8]) / 29, atol=0.02)


@pytest.mark.parametrize("values", [(0, 1), (False, True), ("no", "yes"), (2.5, 7)])
def test_a_two_valued_response_is_probit(values):
    rng = np.random.default_rng(0)
    x = rng.random((2000, 2))
    latent = np.where(x[:, 0] > 0.5, 1.5, -0.5)
    y = np.where(latent + rng.normal(size=2000) > 0, values[1], values[0])
    posterior = bs.fit(x, y, 20, 100, 200, 1)
    assert abs(posterior.predict(x).mean("draw") - latent).mean() < 0.15
    attrs = bs.analyze(posterior).attrs
    assert (attrs["scale"], attrs["event"]) == ("latent (probit)", str(values[1]))
    assert posterior.sigma.isnull().all()


@pytest.mark.parametrize(("offset", "scale"), [(0, 1), (1e9, 1), (0, 1e-30)])
def test_sigma_and_the_fit_are_in_the_responses_units(offset, scale):
    rng = np.random.default_rng(0)
    x = rng.random((1000, 2))
    f = offset + scale * 5 * (x[:, 0] > 0.5)
    posterior = bs.fit(x, f + rng.normal(0, 0.5 * scale, 1000), 20, 100, 200, 1, grid="quantile")
    assert posterior.sigma.mean() / scale == pytest.approx(0.5, rel=0.2)
    assert abs(posterior.predict(x).mean("draw") - f).mean() < 0.15 * scale


def test_a_noise_free_line_does_not_freeze_the_chain():
    x = np.random.default_rng(0).random((200, 3))
    summary = bs.summarize(bs.analyze(classic(x, x @ [2, 1, 0], chains=2)))
    np.testing.assert_allclose(summary.loc["total_order", "mean"], [0.8, 0.2, 0], atol=0.02)


@pytest.mark.tolerates("many_inputs")
def test_more_inputs_than_rows():
    x = np.random.default_rng(0).random((40, 80))
    result = bs.analyze(classic(x, 10 * x[:, 7], sparse=True, chains=2))
    assert result["total_order"].sel(variable="x8").mean() > 0.8


@pytest.mark.tolerates("short_chains")
def test_a_seed_fixes_the_draws_whatever_the_workers(table, tmp_path, request):
    def run(**options):
        return bs.analyze(bs.fit(table, "y", **QUICK | {"chains": 3} | options))

    expected = run()
    assert not run(seed=2)["variance"].equals(expected["variance"])
    assert len(set(expected["variance"].values[::30])) == 3
    with dask.config.set(num_workers=1):
        xr.testing.assert_identical(run(), expected)
    request.getfixturevalue("client")
    xr.testing.assert_identical(run(), expected)
    xr.testing.assert_identical(run(out=tmp_path), expected)


@pytest.mark.tolerates("short_chains")
def test_the_store_records_the_training_data(table, tmp_path):
    table["b"] = table["a"] + np.random.default_rng(0).normal(0, 0.08, 60)
    bs.fit(table, "y", **QUICK, out=tmp_path)
    posterior = bs.read(tmp_path)
    assert posterior.ranges["c"] == (table["c"].min(), table["c"].max())
    with pytest.warns(UserWarning, match=r"'a' and 'b' \(0.9\d\)"):
        result = bs.analyze(posterior, "empirical")
    assert json.loads(result.attrs["fit"])["rows"] == 60
    stored, fitted = xr.open_zarr(tmp_path), posterior.predict(table)
    np.testing.assert_array_equal(stored["observed"], table["y"])
    np.testing.assert_allclose(stored["fitted_mean"], fitted.mean("draw"))
    np.testing.assert_allclose(stored["fitted_sd"], fitted.std("draw"))


@pytest.mark.parametrize("model", ["soft", "classic"])
@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.tolerates("short_chains")
def test_a_fit_of_noise_says_that_it_explains_little(binary, model):
    rng = np.random.default_rng(0)
    x, y = rng.random((150, 10)), rng.normal(size=150)
    words = r"explains only about \d% of the response"
    with pytest.warns(UserWarning, match=words):
        posterior = bs.fit(x, y > 0 if binary else y, chains=2, draws=200, model=model)
        summary = bs.summarize(bs.analyze(posterior))
    assert any(re.search(words, each) for each in summary.attrs["warnings"])


def share_explained(posterior):
    return json.loads(bs.analyze(posterior).attrs["fit"])["explained"]


@pytest.mark.parametrize("rows", [300, 6000])
def test_the_share_explained_is_near_that_on_new_points(rows):
    (x, y), (new_x, new_y) = friedman_runs(rows, 10), friedman_runs(2000, 10, seed=1)
    posterior = classic(x, y, chains=2, draws=200, thin=2)
    held_out = 1 - ((posterior.predict(new_x).mean("draw") - new_y) ** 2).mean() / new_y.var()
    assert share_explained(posterior) == pytest.approx(float(held_out), abs=0.05)


def test_a_fit_that_passes_through_few_runs_is_not_flattered():
    x, new_x = np.split(np.random.default_rng(0).random((2050, 10)), [50])
    y, new_y = friedman(x), friedman(new_x)
    posterior = classic(x, y, chains=2)
    held_out = 1 - ((posterior.predict(new_x).mean("draw") - new_y) ** 2).mean() / new_y.var()
    assert held_out - 0.2 < share_explained(posterior) < held_out + 0.05


@pytest.mark.tolerates("chains_disagree")
def test_chains_that_disagree_are_named(table):
    fits = [bs.fit(table.assign(y=table[name] * 3), "y", chains=1, draws=100) for name in "ab"]
    with pytest.warns(UserWarning, match="chains disagree on '[ab]', '[ab]': "):
        summary = bs.summarize(bs.analyze(fits))
    assert summary.loc[("total_order", "a"), "r_hat"] > 1.5


def test_diagnostics_are_arvizs(table):
    from arviz_stats.base import array_stats

    result = bs.analyze(classic(table, "y", draws=100))
    draws = result["shapley"].values.T.reshape(5, 4, 100)
    summary = bs.summarize(result).loc["shapley"]
    np.testing.assert_allclose(summary["r_hat"], [array_stats.rhat(each) for each in draws])
    np.testing.assert_allclose(summary["ess"], [array_stats.ess(each) for each in draws])


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda t: t.assign(y=3.0), "the response 'y' is constant"),
        (lambda t: t.assign(y=list("abc") * 20), "the response 'y' has the levels"),
        (lambda t: t[:9], "9 rows, and a fit needs at least 10"),
        (
            lambda t: t.assign(run=[f"run {n}" for n in t.index]),
            "'run' has 60 texts.*labels the rows",
        ),
        (
            lambda t: t.assign(mass=[f"{n} kg" for n in t["a"]]),
            "'mass' has 60 texts.*without units",
        ),
        (lambda t: t[["y"]].assign(a=1), "none of its inputs varies"),
        (lambda t: t.rename(columns={"y": "Y"}), "no column 'y'. Did you mean 'Y'"),
        (lambda t: pd.concat([t, t.sum().to_frame("sum").T]), "row sum holds the sums"),
    ],
)
def test_a_bad_table_is_refused_before_sampling(table, tmp_path, spoil, message):
    with pytest.raises(ValueError, match=message):
        bs.fit(spoil(table), "y", out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_separate_response_must_match(table):
    x, y = table.drop(columns="y"), table["y"]
    for arguments, message in [
        ((x, y[1:]), "x has 60 rows and y has 59"),
        ((x, y[::-1]), "different orders"),
        ((x, 3.0), "a value or a row for each row"),
        ((table, y), "its column 'y' is the response"),
    ]:
        with pytest.raises(ValueError, match=message):
            bs.fit(*arguments)
    together, apart = bs.fit(table, "y", **QUICK), bs.fit(x.to_numpy(), y.to_frame(), **QUICK)
    np.testing.assert_array_equal(together.sigma, apart.sigma)


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (np.arange(1001, 1061), "'extra' counts the rows"),
        (np.arange(60) < 2, "Fewer than 3 runs vary 'extra'"),
        ([-9999, *np.linspace(2, 1, 59)], "holds -9999 in 'extra'"),
        (1.5, "never vary 'extra'"),
        ("y", "a copy"),
        (["tin", "lead"] * 29 + ["tin", "Lead"], "levels 'Lead' and 'lead'"),
    ],
)
def test_a_suspect_column_gets_a_warning(table, column, message):
    spoiled = table.assign(extra=table[column] if isinstance(column, str) else column)
    with pytest.warns(UserWarning, match=message):
        bs.fit(spoiled, "y", **QUICK)
    assert bs.fit(spoiled, "y", **QUICK, ignore=["extra"]).variables == list("abcde")


@pytest.mark.tolerates("short_chains")
def test_a_stray_response_is_named_and_remembered(table):
    table.loc[7, "y"] = -4321
    with pytest.warns(UserWarning, match="variance is in row '7'"):
        posterior = bs.fit(table, "y", **QUICK)
    with pytest.warns(UserWarning, match="variance is in row '7'"):
        bs.analyze(posterior)


def test_a_renamed_response_is_another_job(table, tmp_path):
    bs.fit(table, "y", **QUICK, out=tmp_path)
    with pytest.raises(OSError, match="differs in the runs"):
        bs.fit(table.rename(columns={"y": "z"}), "z", **QUICK, out=tmp_path)


@pytest.mark.parametrize(
    "option",
    [
        {"trees": 0},
        {"draws": 1.5},
        {"burn": -1},
        {"k": 0},
        {"base": 1},
        {"grid": "log"},
        {"sigma_guess": 1e200},
        {"sparse": "no"},
    ],
)
def test_bad_options(table, option):
    with pytest.raises(ValueError, match=f"{next(iter(option))} must be"):
        bs.fit(table, "y", **option)


def test_one_command_equals_fit_and_then_analyze(tmp_path):
    job = [RUNS, "--response", "warming_2100", *FLAGS, "--seed", 5, "--sparse", "--setting", "k=3"]
    succeed("analyze", *job, "-o", tmp_path / "r")
    succeed("fit", *job, "-o", tmp_path / "p")
    expected = bs.analyze(bs.fit(RUNS, "warming_2100", **QUICK, seed=5, sparse=True, k=3))
    for found in (bs.open_result(tmp_path / "r"), *(bs.analyze(tmp_path / n) for n in "rp")):
        xr.testing.assert_identical(found, expected)
    assert "different job" in refuse("analyze", *job, "--seed", 6, "-o", tmp_path / "r")
    succeed("analyze", *job, "--seed", 6, "-o", tmp_path / "r", "--overwrite")
    assert json.loads(bs.open_result(tmp_path / "r").attrs["fit"])["seed"] == 6
    assert "--response" in refuse("analyze", RUNS)
    assert "options for fitting need" in refuse("analyze", tmp_path / "p", "--seed", 1)


@pytest.mark.slow
def test_a_killed_fit_keeps_its_finished_chains(tmp_path):
    job = [
        "analyze",
        RUNS,
        "--response",
        "warming_2100",
        "--draws",
        100,
        "--thin",
        20,
        "--workers",
        1,
    ]
    receipts = tmp_path / "r" / "posterior" / "_bartsobol" / "receipts"
    with subprocess.Popen([*COMMAND, *map(str, job), "-o", tmp_path / "r"]) as process:
        while process.poll() is None and not list(receipts.glob("*.json")):
            time.sleep(0.01)
        process.send_signal(signal.SIGKILL)
    finished = {path: path.stat().st_mtime_ns for path in receipts.glob("*.json")}
    assert 0 < len(finished) < 4
    assert "unfinished" in refuse("summary", tmp_path / "r")
    succeed(*job, "-o", tmp_path / "r")
    assert {path: path.stat().st_mtime_ns for path in finished} == finished
    succeed(*job, "-o", tmp_path / "undisturbed")
    assert snapshot(tmp_path / "r") == snapshot(tmp_path / "undisturbed")
