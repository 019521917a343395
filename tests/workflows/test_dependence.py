"""Dependent inputs, as users meet them."""

import json
import shutil
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from sklearn.ensemble import RandomForestRegressor

import bartsobol as bs
from bartsobol.analysis import blocks, pipeline
from tests.support.caveats import tolerating
from tests.support.commands import interrupted_at, refuse, succeed
from tests.support.fits import SHORT_FLAGS, TABLES, analyze, fit, plain, runs_of, shares, warned
from tests.support.oracles import TableAnova, linear_gaussian
from tests.support.trees import DATA, UNIT, node_table, stump

SOIL = {"soil": ["sand", "silt", "clay", "peat"]}
MEMBERS = ["member_first_order", "member_total_order", "member_shapley"]
PAIR = {("a", "b"): 0.6}


@pytest.fixture(scope="module")
def mixture():
    return fit("mixture.csv")


@pytest.fixture(scope="module")
def tuning():
    with tolerating("failed_runs"):
        return fit("tuning.csv", "value", use="params_*")


@pytest.fixture(scope="module")
def simple():
    return fit(plain())


@pytest.mark.tolerates("default_law", "dependent_inputs")
def test_a_mixture_is_warned_of_until_it_is_a_block(mixture):
    assert 'together="auto"' in warned(analyze(mixture))["dependent_inputs"]["text"]
    result = analyze(mixture, together=SOIL)
    assert shares(result).to_dict() == pytest.approx({"soil": 0.63, "rain": 0.37}, abs=0.03)
    assert not warned(result)
    assert "member_shapley" not in result
    rows = pd.read_csv(TABLES / "mixture.csv")[SOIL["soil"][::-1]]
    for form in (rows, rows.value_counts()):
        np.testing.assert_allclose(
            analyze(mixture, together={"soil": form})["shapley"], result["shapley"]
        )
    assert "dependent_inputs" in warned(analyze(mixture, together={"some": ["sand", "silt"]}))


@pytest.mark.tolerates("copy_of_response")
@pytest.mark.parametrize(
    ("table", "label", "share"),
    [("input_and_its_log.csv", "dose+log_dose", 25 / 34), ("nested.csv", "site+plot", 3 / 4)],
)
@pytest.mark.parametrize("model", ["soft", "classic"])
def test_auto_takes_the_blocks_that_the_check_finds(table, label, share, model):
    result = analyze(fit(table, model=model), together="auto")
    assert shares(result)[label] == pytest.approx(share, abs=0.03)
    assert "dependent_inputs" not in warned(result)


def test_auto_changes_nothing_for_independent_runs(simple):
    xr.testing.assert_identical(analyze(simple, together="auto"), analyze(simple))


@pytest.mark.tolerates("one_block")
def test_nearly_everything_in_one_block():
    runs = pd.read_csv(TABLES / "mixture.csv").drop(columns="rain")
    result = analyze(fit(runs), together="auto")
    assert "little can be told apart" in warned(result)["one_block"]["text"]


@pytest.mark.tolerates("failed_runs")
def test_a_conditional_input_keeps_its_rows(tuning):
    result, label = analyze(tuning), "params_momentum+params_solver"
    assert shares(result)[label] == pytest.approx(0.55, abs=0.03)
    assert list(warned(result)) == ["failed_runs"]
    assert json.loads(result.attrs["fit"])["rows"] == 140
    named = analyze(tuning, together={"optimiser": ["params_solver"]})
    np.testing.assert_array_equal(named["shapley"], result["shapley"])
    runs = pd.read_csv(TABLES / "tuning.csv").dropna(subset="value")
    np.testing.assert_allclose(tuning.predict(runs).mean("draw"), runs["value"], atol=0.01)
    with pytest.raises(ValueError, match="empty, and no run with this 'params_solver' was"):
        tuning.predict(runs.assign(params_momentum=np.nan))
    with pytest.raises(ValueError, match="must share one block"):
        bs.analyze(tuning, correlation={("params_rate", "params_momentum"): 0.2})


@pytest.mark.tolerates("failed_runs")
def test_a_real_study_of_optuna():
    """Its conditions are nested, one parent is a count, and some trials failed or were pruned."""
    trials = pd.read_csv(TABLES / "optuna.csv")
    complete = trials[trials["state"] == "COMPLETE"]
    posterior = fit(complete, "value", use="params_*")
    result = analyze(posterior)
    assert json.loads(result.attrs["fit"])["rows"] == len(complete)
    blocks = {
        "params_degree+params_gamma+params_kernel+params_model+params_trees": complete.eval(
            "value - 2 * params_rate - part"
        ),
        "params_layers+params_units_2": complete["part"],
    }
    variances = {name: values.var(ddof=0) for name, values in blocks.items()}
    variances["params_rate"] = np.ptp(complete["params_rate"]) ** 2 / 3
    expected = pd.Series(variances) / sum(variances.values())
    assert shares(result).to_dict() == pytest.approx(expected.to_dict(), abs=0.01)
    assert len(runs_of(trials, "value", use=["params_*"]).y) == len(complete)


def test_a_blank_is_a_value_of_its_own_among_members():
    rng = np.random.default_rng(0)
    runs = pd.DataFrame({"kind": rng.choice(["x", "y"], 90), "size": rng.integers(1, 4, 90) * 1.0})
    runs.loc[runs["kind"] == "x", "size"] = np.nan
    posterior = fit(runs, runs["size"].fillna(5).to_numpy() + rng.normal(0, 0.01, 90))
    result = analyze(posterior).isel(draw=0)
    oracle = TableAnova(lambda x: posterior.predict(x)[0], [runs.assign(weight=1.0)])
    np.testing.assert_allclose(
        [result[x] for x in MEMBERS], oracle.indices([("kind",), ("size",)]), atol=1e-10
    )


@pytest.mark.tolerates("failed_runs")
@pytest.mark.parametrize("blank", [[0], [0, 1, 2]])
def test_stray_blanks_are_failed_runs_and_no_condition(blank):
    runs = plain().assign(site=["rare", *["north", "south"] * 39, "north"])
    runs.loc[blank, "a"] = np.nan
    assert len(runs_of(runs).y) == 80 - len(blank)


@pytest.mark.tolerates("failed_runs")
def test_a_stray_blank_beside_a_condition_costs_one_run():
    trials = pd.read_csv(TABLES / "tuning.csv").dropna(subset="value")
    trials.loc[0, "params_momentum"] = np.nan
    assert len(runs_of(trials, "value", use=["params_*"]).y) == 139


def test_weights_that_have_lost_their_blanks_are_warned_of(tuning):
    counts = pd.read_csv(TABLES / "tuning.csv")[["params_solver", "params_momentum"]].value_counts()
    with pytest.warns(UserWarning, match="dropna=False"):
        bs.effects(tuning, ["params_rate"], together={"optimiser": counts})


@pytest.mark.tolerates("beyond_runs")
def test_a_law_has_its_members_however_it_is_written(simple):
    rows = pd.DataFrame({"a": np.arange(48) % 12 / 12}).assign(b=lambda x: x["a"].round())
    result = analyze(simple, together={"ab": rows})
    for again in (
        analyze(simple, result),
        analyze(simple, together={"ab": rows.value_counts(normalize=True)}),
    ):
        np.testing.assert_allclose(again["member_shapley"], result["member_shapley"])
    assert bs.effects(simple, ["a"], result)["a"].shape == (80, 12)
    assert len(bs.summarize(result.sel(member="a")).loc["member_shapley"]) == 1


@pytest.mark.tolerates("default_law", "dependent_inputs")
def test_correlations_of_zero_answer_no_warning(mixture):
    apart = {("sand", "silt"): 0, ("silt", "clay"): 0.1, ("clay", "peat"): 0.1}
    assert "dependent_inputs" in warned(analyze(mixture, correlation=apart, max_draws=1))


def test_the_shapley_effects_of_a_linear_gaussian_model_through_a_fit():
    slopes, names = np.array([1.0, 2, 0, 1]), list("abcd")
    matrix = np.array([[1, 0.5, 0.7, 0], [0.5, 1, 0.1, 0], [0.7, 0.1, 1, 0], [0, 0, 0, 1]])
    x = np.random.default_rng(0).multivariate_normal(np.zeros(4), matrix, 300)
    result = analyze(
        fit(pd.DataFrame(x, columns=names), x @ slopes),
        dict.fromkeys(names, stats.norm()),
        correlation=pd.DataFrame(matrix, names, names),
    )
    assert result["variable"].values.tolist() == ["a+b+c", "d"]
    assert result["member_of"].values.tolist() == ["a+b+c"] * 3 + ["d"]
    assert not warned(result)
    found = [shares(result, name) for name in MEMBERS]
    np.testing.assert_allclose(found, linear_gaussian(slopes, matrix), atol=0.005)
    assert bs.prob_outranks(result, "c", "d", "member_total_order") == 0


@pytest.mark.tolerates("rough_copula")
def test_a_copula_that_cannot_be_resolved_says_so(monkeypatch):
    monkeypatch.setattr(blocks, "_MOST_BITS", 0)
    nodes = node_table([stump("a"), stump("b", 0.0)])
    result = analyze(nodes, {"a": UNIT, "b": UNIT}, correlation={("a", "b"): 0.8})
    assert result.attrs["copula_error"] > 0.002
    assert list(warned(result)) == ["rough_copula"]


@pytest.mark.parametrize("model", ["soft", "classic"])
def test_several_outputs(model):
    rng = np.random.default_rng(1)
    runs = pd.DataFrame({"p": rng.integers(0, 3, 80), "u": rng.integers(0, 2, 80)})
    runs["q"] = runs["p"] + rng.integers(0, 2, 80)
    y = np.outer(runs.eval("p * u"), range(8)) + np.outer(runs["q"] ** 2, np.sqrt(range(8, 0, -1)))
    posterior = fit(runs, y + rng.normal(0, 0.1, y.shape), model=model, draws=3)
    result = analyze(posterior, together={"pq": ["p", "q"]})
    factors = [runs[["p", "q"]].assign(weight=1.0), pd.DataFrame({"u": [0, 1], "weight": 1.0})]
    oracles = [
        TableAnova(lambda x, output=output: posterior.predict(x)[4, :, output], factors)
        for output in range(8)
    ]
    members = [each.indices([("p",), ("q",), ("u",)]) for each in oracles]
    oracle = oracles[5]
    one = result.isel(draw=4, output=5)
    np.testing.assert_allclose([one[x] for x in MEMBERS], members[5], atol=1e-10)
    np.testing.assert_allclose(one["shapley"], oracle.indices([("p", "q"), ("u",)])[2], atol=1e-10)
    overall = bs.overall(result).isel(draw=4)
    expected = np.average(members, axis=0, weights=[each.variance for each in oracles])
    np.testing.assert_allclose([overall[x] for x in MEMBERS], expected, atol=1e-10)
    np.testing.assert_allclose(
        bs.effects(posterior, ["q"], result)["q"][4, 5], oracle.mean + oracle.given(["q"])[2]
    )


@pytest.mark.tolerates("no_members")
def test_a_forest_with_its_training_rows(monkeypatch):
    rng = np.random.default_rng(2)
    runs = pd.DataFrame({"p": rng.integers(0, 6, 200), "u": rng.integers(0, 2, 200)})
    runs["q"] = runs["p"] + rng.integers(0, 4, 200)
    forest = RandomForestRegressor(10, random_state=0).fit(
        runs, runs.eval("p * u + q") + rng.normal(size=200)
    )
    posterior = bs.read(forest, data=runs)
    one = analyze(posterior, together="auto").isel(draw=0)
    factors = [runs[["p", "q"]].assign(weight=1.0), pd.DataFrame({"u": [0, 1], "weight": 1.0})]
    oracle = TableAnova(lambda x: forest.predict(x[runs.columns]), factors)
    np.testing.assert_allclose(
        [one[x] for x in MEMBERS], oracle.indices([("p",), ("q",), ("u",)]), atol=1e-10
    )
    monkeypatch.setattr(blocks, "_MOST_NUMBERS", 100)
    whole = analyze(posterior, together="auto")
    assert "too many" in warned(whole)["no_members"]["text"]
    np.testing.assert_array_equal(whole["shapley"][0], one["shapley"])


@pytest.mark.tolerates("default_law", "dependent_inputs")
def test_the_rows_travel_with_a_posterior(mixture, tmp_path, monkeypatch):
    expected = analyze(mixture, together=SOIL)["shapley"]
    joined = bs.read([mixture.to_zarr(tmp_path / "p"), fit("mixture.csv", seed=2)])
    np.testing.assert_array_equal(analyze(joined, together=SOIL)["shapley"][:80], expected)
    monkeypatch.setattr("bartsobol_storage.inputs.training.MOST_KEPT_ROWS", 50)
    sampled = analyze(fit("mixture.csv"), together=SOIL)
    assert json.loads(sampled.attrs["input_laws"])["soil"]["rows"] == 50
    assert sampled.attrs["posterior"] == analyze(mixture).attrs["posterior"]


@pytest.mark.tolerates("beyond_runs", "dependent_inputs", "rough_copula")
@pytest.mark.parametrize("is_soft", [True, False])
def test_bits_hold_across_chunks_workers_and_a_stop(is_soft, friedman, request, tmp_path):
    runs = plain().assign(d=lambda x: x["c"].round(), e=lambda x: (2 * x["c"]).round())
    posterior = (
        fit(runs, runs.eval("a * b + e * a + c").to_numpy(), draws=6) if is_soft else friedman
    )
    a, b, _, d, e, *_ = posterior.variables
    rows = pd.DataFrame({d: [0.0, 1, 1], e: [0.0, 1, 2]})
    asked = {"correlation": {(a, b): 0.4}, "together": {"rest": rows}, "max_draws": 4}
    posterior = posterior.to_zarr(tmp_path / "p")
    with mock.patch.multiple(blocks, TOLERANCE=0.02, _TRIED_DRAWS=2):
        shared = analyze(posterior, **asked)
        stop = interrupted_at(3, pipeline.decompose)
        with mock.patch.object(pipeline, "decompose", stop), pytest.raises(KeyboardInterrupt):
            bs.analyze(posterior, out=tmp_path / "r", chunk_draws=1, **asked)
        request.getfixturevalue("client")
        xr.testing.assert_identical(analyze(posterior, chunk_draws=3, **asked), shared)
    with mock.patch.object(blocks, "_error", side_effect=AssertionError):
        for _ in range(2):
            stored = analyze(posterior, out=tmp_path / "r", chunk_draws=1, **asked)
            xr.testing.assert_identical(stored.compute(), shared)
    np.testing.assert_array_equal(
        xr.open_zarr(tmp_path / "r")["member_shapley"], shared["member_shapley"]
    )
    with pytest.raises(OSError, match="the input laws"):
        bs.analyze(
            posterior, out=tmp_path / "r", chunk_draws=1, **asked | {"correlation": {(a, b): 0.5}}
        )


@pytest.mark.tolerates("failed_runs")
def test_a_result_stands_for_its_blocks(simple, mixture, tuning):
    rows = pd.DataFrame({"a": [0.1, 0.5, 0.5], "c": [0.2, 0.3, 0.9]})
    for posterior, asked in [
        (simple, {"correlation": PAIR}),
        (simple, {"together": {"ac": rows}}),
        (mixture, {"together": SOIL}),
        (tuning, {}),
    ]:
        result = analyze(posterior, **asked)
        np.testing.assert_allclose(analyze(posterior, result)["shapley"], result["shapley"], 1e-12)


def test_sets_and_groups_name_blocks_whole(mixture):
    groups = {"by label": ["soil"], "by members": [*SOIL["soil"], "rain"]}
    result = analyze(mixture, together=SOIL, groups=groups, sets=["soil:rain"], top=0)
    np.testing.assert_allclose(result["group_total"][0], [result["total_order"][0, 0], 1])
    assert "soil:rain" in result["variable_set"]
    with pytest.raises(ValueError, match="Name their block, 'soil'"):
        bs.analyze(mixture, together=SOIL, groups={"g": ["sand", "rain"]})
    with pytest.raises(ValueError, match="no such effect of its own"):
        bs.effects(mixture, ["sand"], result)
    with pytest.warns(UserWarning, match="laws given for 'sand' are not used"):
        bs.analyze(mixture, {"sand": UNIT}, together=SOIL)


@pytest.mark.tolerates("beyond_runs")
def test_a_blocks_own_rows_are_checked_against_the_runs(simple):
    rows = pd.DataFrame({"a": [5.0, 9.0], "b": [0.2, 0.7]})
    assert warned(analyze(simple, together={"ab": rows}))["beyond_runs"]["inputs"] == ["a"]


def matrix(values, names="ab"):
    return pd.DataFrame(values, list(names), list(names))


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"correlation": {("a", "b"): 0.9, ("a", "c"): 0.9, ("b", "c"): -0.9}}, "No law has"),
        ({"correlation": {("a", "b"): 0.9, ("a", "c"): 0.9}}, "not listed counts as 0"),
        ({"correlation": {("a", "b"): 1}}, "follow exactly"),
        ({"correlation": {("a", "b"): 80}}, "between -1 and 1"),
        ({"correlation": {("a", "b"): np.nan}}, "between -1 and 1"),
        ({"correlation": {("a", "b"): 0.1, ("b", "a"): 0.2}}, "given twice"),
        ({"correlation": {("a", "a"): 0.1}}, "names an input twice"),
        ({"correlation": {("a", "z"): 0.1}}, "'z', which is not an input"),
        ({"correlation": {"a": 0.1}}, "must map pairs"),
        ({"correlation": np.eye(3)}, "labelled matrix"),
        ({"correlation": matrix([[1, 0.2], [0.3, 1]])}, "symmetric"),
        ({"correlation": matrix([[4, 0.2], [0.2, 1]])}, "covariances"),
        ({"correlation": pd.DataFrame(np.eye(2), columns=["a", "b"])}, "same inputs on its rows"),
        ({"correlation": PAIR, "together": {"x": ["b", "c"]}}, "'b' is in two blocks"),
        ({"together": {"x": ["a", "b"], "z": ["b", "c"]}}, "'b' is in two blocks"),
        ({"together": ["a", "b"]}, "together must be"),
        ({"together": "all"}, "together must be"),
        ({"together": {"c": ["a", "b"]}}, "cannot be called 'c'"),
        ({"together": {"a": ["c"]}, "correlation": PAIR}, "cannot be called 'a'"),
        ({"together": {"x": "aa"}}, "'aa', which is not an input"),
        ({"together": {"x": []}}, "must list inputs"),
        ({"together": {"x": pd.DataFrame({"a": [0.1], "weight": [1]})}}, "'weight', which is not"),
        ({"together": {"x": pd.DataFrame({"a": [0.1, np.nan], "b": [1, 0]})}}, "'a'"),
        ({"together": {"x": pd.DataFrame({"a": [0.1, np.inf], "b": [1, 0]})}}, "infinite"),
        ({"together": {"x": pd.DataFrame({"a": [], "b": []})}}, "no rows"),
        ({"together": {"x": pd.Series([1, 2])}}, "value_counts"),
        ({"together": {"x": -plain()[["a", "b"]].value_counts()}}, "none negative"),
    ],
)
def test_mistakes(simple, asked, message):
    with pytest.raises(ValueError, match=message):
        bs.analyze(simple, **asked)


def test_what_a_posterior_lacks(tuning):
    for together in ("auto", {"x": ["a", "b"]}):
        with pytest.raises(ValueError, match="keeps no training rows"):
            bs.analyze(node_table([stump("a"), stump("b")]), together=together)
    with pytest.raises(ValueError, match="levels in no order"):
        bs.analyze(tuning, correlation={("params_rate", "params_solver"): 0.2})


@pytest.mark.usefixtures("blank_figures")
def test_the_commands_the_plot_and_the_report(tmp_path):
    plain().to_csv(tmp_path / "runs.csv", index=False)
    (tmp_path / "laws.toml").write_text("c = [0, 1]\n[correlation]\na.b = 0.6\n")
    job = ["analyze", "runs.csv", "--response", "y", *SHORT_FLAGS]
    printed = succeed(*job, "--inputs", "laws.toml", "-o", "r", cwd=tmp_path).stdout
    for words in (
        "a+b is a block",
        "0.6 is a rank correlation of 0.582",
        "model ignores",
        "member",
    ):
        assert words in printed
    succeed("report", "r", "-o", "r.html", cwd=tmp_path)
    page = (tmp_path / "r.html").read_text()
    assert all(words in page for words in ("Gaussian copula", "model ignores", "effect curves of"))
    ticks = bs.plot.indices(bs.open_result(tmp_path / "r")).get_yticklabels()
    assert [each.get_text() for each in ticks] == ["a+b", "\u21b3 a", "\u21b3 b", "c"]
    plain(7)[["a", "c"]].to_csv(tmp_path / "rows.csv", index=False)
    assert (
        "7 rows that were given" in succeed(*job, "--together", "x=rows.csv", cwd=tmp_path).stdout
    )
    printed = succeed(*job, "--together", "x=a,c", cwd=tmp_path).stdout
    assert "too many values" in printed
    assert "model ignores" not in printed
    assert "cannot go with" in refuse(*job, "--together=auto", "--together=x=a,b", cwd=tmp_path)


def test_auto_on_a_file_with_its_data(tmp_path):
    folder = shutil.copytree(DATA / "rbart_wbart", tmp_path / "fit")
    job = ["analyze", folder / "fit.rds", "--data", folder / "train.csv", "--response", "y"]
    first, second = pd.read_csv(folder / "train.csv").columns[:2]
    assert "is a block" not in succeed(*job, "--together", "auto").stdout
    assert (
        "both is a block"
        in succeed(*job, "--together", f"both={first},{second}", "-o", tmp_path / "r").stdout
    )
