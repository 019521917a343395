"""Tables as people have them, and requests that make no sense."""

import io
import json

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from scipy import stats

import bartsobol as bs
from bartsobol.cli.phrasing import as_command
from bartsobol.cli.values import markers
from bartsobol_storage.stores.ledger import Ledger
from tests.support.commands import interrupted_at, refuse, run, succeed
from tests.support.fits import (
    PLAIN,
    SHORT_FLAGS,
    TABLES,
    analyze,
    fit,
    noticed,
    plain,
    runs_of,
    shares,
    warned,
)
from tests.support.trees import node_table, stump


def assert_holds(runs, table):
    found = np.column_stack([*(each.values for each in runs.columns), runs.y])
    np.testing.assert_array_equal(found, table)


@pytest.mark.tolerates("failed_runs")
def test_failed_runs_are_left_out_and_counted():
    assert "pass --missing FAILED." in refuse(
        "analyze", TABLES / "failed_runs.csv", "--response", "y"
    )
    with pytest.raises(ValueError, match=r"row 53 .*pass missing=\['FAILED'\]"):
        fit("failed_runs.csv")
    result = analyze(fit("failed_runs.csv", missing="FAILED"))
    np.testing.assert_allclose(shares(result), PLAIN, atol=0.03)
    assert [each["text"][:26] for each in warned(result).values()] == ["5 of 80 runs were left out"]


GAPS = ["", " ", "-999.0", "crashed", "Err:502", "1.#INF", "NaN", "-nan", "NA", "inf", "-Infinity"]
GAPS += ["#DIV/0!", "#N/A", "#WERT!", "#NV", "#NAME?"]


@pytest.mark.tolerates("failed_runs")
@pytest.mark.parametrize("column", ["a", "y"])
@pytest.mark.parametrize("kind", ["csv", "xlsx", "frame"])
def test_every_kind_of_gap(tmp_path, column, kind):
    table = plain().round(6)
    source = spoiled = table.astype(object)
    spoiled.loc[: len(GAPS) - 1, column] = GAPS
    if kind != "frame":
        source = tmp_path / f"runs.{kind}"
        (spoiled.to_csv if kind == "csv" else spoiled.to_excel)(source, index=False)
    assert_holds(runs_of(source, missing=[-999, "crashed"]), table[len(GAPS) :])


@pytest.mark.tolerates("failed_runs")
def test_gaps_among_levels_and_in_arrays():
    table = plain().assign(metal=["tin", "NA", "None", "lead"] * 20, on=["TRUE", "FALSE"] * 40)
    table.loc[:3, "metal"], table.loc[4, "on"] = [None, "", "#REF!", "?"], "NA"
    runs = runs_of(table, missing=["?"])
    assert [each.levels for each in runs.columns[3:]] == [
        ("NA", "None", "lead", "tin"),
        ("False", "True"),
    ]
    assert len(runs.y) == 75
    values = plain().to_numpy(copy=True)
    values[0, :3], values[1, 3], values[2, 0] = np.nan, np.inf, np.nan
    assert_holds(runs_of(values[:, :3], values[:, 3]), values[3:])


def test_over_half_missing_is_refused_and_the_column_is_named():
    table = plain()
    with pytest.raises(ValueError, match=r"41 of its 80 .*'b' lacks 41.*ignore=\['b'\]"):
        runs_of(table.assign(b=table["b"].mask(table.index < 41)))
    assert len(runs_of(table.assign(notes=np.nan), ignore="notes").y) == 80


@pytest.mark.tolerates("constant_input", "failed_region", "failed_runs")
def test_a_level_that_failed_runs_leave_alone_does_no_harm():
    table = plain().assign(solver=["adam"] * 10 + ["sgd"] * 70)
    result = analyze(fit(table.assign(y=table["y"].mask(table.index < 10))))
    np.testing.assert_allclose(shares(result), [*PLAIN, 0], atol=0.03)


def test_levels_that_look_missing():
    result = analyze(fit("levels_like_missing.csv"))
    assert (shares(result)["region"], warned(result)) == (pytest.approx(8 / 11, abs=0.03), {})


@pytest.mark.parametrize("name", ["NA", "null"])
@pytest.mark.parametrize("leaf", ["", "None"])
def test_an_input_of_a_node_table_may_look_missing(tmp_path, name, leaf):
    nodes = node_table([stump(name), stump("b"), stump(name)])
    nodes.drop(columns="levels").to_csv(tmp_path / "nodes.csv", index=False, na_rep=leaf)
    result = bs.analyze(tmp_path / "nodes.csv", {name: (0, 1), "b": (0, 1)})
    assert shares(result).to_dict() == pytest.approx({name: 0.8, "b": 0.2})


@pytest.mark.parametrize(
    ("said", "inputs"),
    [
        ({"ignore": ["out_*", "a[1]"]}, ["a1", "in_a", "in_b"]),
        ({"use": ["in_b", "in_?"]}, ["in_a", "in_b"]),
        ({"use": "a[1]"}, ["a[1]"]),
        ({"use": ["a[0-9]", "*_b"], "ignore": "out*"}, ["a1", "in_b"]),
    ],
)
def test_columns_by_pattern(said, inputs):
    names = ["a[1]", "a1", "in_a", "in_b", "out_a", "out_b"]
    table = pd.DataFrame(np.random.default_rng(0).random((30, 6)), columns=names)
    assert runs_of(table, "out_a", **said).header.names == inputs


def test_a_pattern_must_match_and_leave_an_input():
    with pytest.raises(ValueError, match=r"no column 'param_\*'"):
        runs_of("tuning.csv", "value", use="param_*")
    with pytest.raises(ValueError, match="no column left to be an input"):
        runs_of(plain(), ignore="*")


def test_units_row_names_and_no_header_give_the_same_runs(tmp_path):
    table = np.column_stack([np.loadtxt(TABLES / f"bare_{each}.txt") for each in "xy"])
    np.savetxt(tmp_path / "all.csv", table, delimiter=",", header="made by a model")
    for source in (
        ["units_row.csv"],
        [pd.read_csv(TABLES / "units_row.csv")],
        ["r_row_names.txt"],
        ["bare_x.txt", TABLES / "bare_y.txt"],
        [table[:, :3], str(TABLES / "bare_y.txt")],
        [tmp_path / "all.csv", "x4"],
    ):
        assert_holds(runs_of(*source), table)
    with pytest.raises(ValueError, match="without names are called x1, x2"):
        runs_of("bare_x.txt", "y")


def test_units_label_the_plots():
    posterior = fit("units_row.csv")
    axes = bs.plot.main_effects(bs.effects(posterior, list("abc"), draws=3))
    assert [each.get_xlabel() for each in axes] == ["a (m)", "b (kg/s)", "c"]
    assert axes[0].get_ylabel().endswith("y (K)")
    assert bs.plot.predictions(posterior).get_xlabel() == "observed y (K)"
    plt.close("all")


@pytest.mark.parametrize("first", ["FAIL,FAIL,FAIL,FAIL", "0.1,0.2,0.3,x", ",,error,timeout"])
def test_a_failed_first_run_is_not_taken_for_units(first):
    head, body = plain().to_csv(index=False).split("\n", 1)
    with pytest.raises(ValueError, match="which is not a number"):
        runs_of(pd.read_csv(io.StringIO(f"{head}\n{first}\n{body}")))


@pytest.mark.tolerates("failed_runs")
def test_responses_in_a_file_stay_with_their_rows(tmp_path):
    table = plain().round(6)
    np.savetxt(tmp_path / "x", table[list("abc")])
    lines = ["nan", *map(str, table["y"][1:5]), "", *map(str, table["y"][6:])]
    (tmp_path / "y").write_text("\n".join(lines) + "\n")
    assert_holds(runs_of(tmp_path / "x", tmp_path / "y"), table.drop([0, 5]))
    (tmp_path / "y").write_text("\n".join(lines[6:]) + "\n")
    with pytest.raises(ValueError, match=r"80 rows and .* has 74"):
        runs_of(tmp_path / "x", tmp_path / "y")


@pytest.mark.usefixtures("blank_figures")
def test_salibs_three_files_in_one_command(tmp_path):
    x, y, laws = (TABLES / f"bare_{each}.txt" for each in ("x", "y", "parameters"))
    succeed(
        "analyze", x, "--response", y, "--inputs", laws, *SHORT_FLAGS, "--strict", "-o", tmp_path
    )
    result = bs.open_result(tmp_path)
    assert shares(result).to_dict() == pytest.approx(dict(zip("abc", PLAIN, strict=True)), abs=0.01)
    assert "no effect curves" not in bs.report(result, tmp_path / "page.html").read_text()


def test_a_parameter_file_may_have_groups_and_families(tmp_path):
    (tmp_path / "laws").write_text("# name,...\na,0,1,g,norm\nb,0,2,g\nc,0.1,10,NA,logunif\n")
    posterior = bs.read(node_table([stump("x1", cut=0), stump("x2", cut=0.5), stump("x3", cut=1)]))
    result = bs.analyze(posterior, tmp_path / "laws")
    assert shares(result).to_dict() == pytest.approx({"a": 4 / 11, "b": 3 / 11, "c": 4 / 11})
    assert json.loads(result.attrs["groups"]) == {"g": ["a", "b"], "c": ["c"]}


def test_a_problems_names_apply_only_to_inputs_without_names():
    problem = {"num_vars": 2, "names": ["u", "v"], "bounds": [[0, 1], [0, 2]]}
    effects = bs.effects(node_table([stump("x1"), stump("x2")]), "v", problem)
    assert effects["v_high"].max() == 2
    from_zero = bs.analyze(
        node_table([stump("x1"), stump("x2", 2)]), problem | {"names": ["x0", "x1"]}
    )
    assert shares(from_zero).to_dict() == pytest.approx({"x0": 0.25, "x1": 0.75})
    with pytest.raises(ValueError, match="'u', which is not an input"):
        bs.analyze(node_table([stump("b"), stump("a")]), problem)


@pytest.mark.parametrize("convert", [pl.DataFrame, pl.LazyFrame, pa.table, pa.record_batch])
def test_polars_and_arrow_keep_their_names_and_answer_to_their_numbers(convert):
    table = plain().assign(metal=["tin", "lead"] * 40)
    frame, tiny = convert(table.to_dict("list")), {"draws": 5, "burn": 100, "chains": 1}
    posterior, expected = fit(frame, **tiny), fit(table, **tiny)
    by_number = analyze(posterior, {"x2": (0.2, 0.4)}, groups={"g": ["x1", "x5"]})
    xr.testing.assert_equal(
        by_number, analyze(expected, {"b": (0.2, 0.4)}, groups={"g": ["a", "metal"]})
    )
    xr.testing.assert_equal(posterior.predict(frame), expected.predict(table))
    assert runs_of(frame, "x4", ignore="x5").header.names == list("abc")
    assert bs.read(node_table([stump("b")]), frame, "y").variables == [*"abc", "metal"]


@pytest.mark.tolerates("failed_runs")
def test_polars_types():
    frame = pl.DataFrame(plain().to_dict("list")).with_columns(
        size=pl.Series(["small", "large", None, "small"] * 20, dtype=pl.Enum(["small", "large"])),
        n=pl.Series([None, *np.random.default_rng(1).integers(5, size=79).tolist()]),
    )
    nested = frame.drop("y").with_columns(both=pl.struct("a", "b"))
    runs = runs_of(nested, frame["y"].alias("cost"), ignore="both")
    assert (runs.columns[3].levels, len(runs.y), runs.header.response) == (
        ("small", "large"),
        59,
        "cost",
    )


@pytest.fixture(scope="module")
def soft_and_hard():
    return [fit(plain(), draws=2, chains=1), fit(plain(), draws=2, chains=1, trees=20)]


@pytest.mark.parametrize(
    ("new", "old"),
    [
        (
            stats.truncate(stats.Normal(mu=0.5, sigma=0.3), 0.2, 0.8),
            stats.truncnorm(-1, 1, 0.5, 0.3),
        ),
        (stats.exp(stats.Normal(mu=-1, sigma=0.3)), stats.lognorm(0.3, scale=np.exp(-1))),
        (abs(stats.Normal(mu=0, sigma=0.3)), stats.halfnorm(0, 0.3)),
        (stats.order_statistic(stats.Uniform(a=0, b=1), r=2, n=4), stats.beta(2, 3)),
    ],
)
def test_new_style_laws(soft_and_hard, new, old):
    for posterior in soft_and_hard:
        found, expected = (analyze(posterior, {"a": law}) for law in (new, old))
        xr.testing.assert_allclose(found, expected, atol=1e-7)


def test_a_binary_response_on_the_probability_scale(tmp_path):
    result = analyze(fit("pass_fail.csv", link="identity", out=tmp_path))
    np.testing.assert_allclose(
        result["sobol"].mean("draw").sel(variable_set=["a", "b", "a:b"]), 1 / 3, atol=0.03
    )
    assert (result.attrs["scale"], result.attrs["event"]) == ("response", "1")
    with pytest.raises(OSError, match="different job"):
        fit("pass_fail.csv", out=tmp_path)
    said = succeed("analyze", TABLES / "pass_fail.csv", "--response", "y", *SHORT_FLAGS).stdout
    assert "latent (probit) scale" in said
    assert "fit with --link identity" in said
    for link, message in (("probit", "with two values"), ("logit", "identity or probit")):
        with pytest.raises(ValueError, match=message):
            runs_of(plain(), link=link)


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ({"trees": 10**8}, "100,000,000 trees .* memory"),
        ({"trees": 10**8, "model": "soft"}, "100,000,000 trees .* memory"),
        ({"draws": 10**9}, r"draws [\d.]+ TB. That is too much"),
        ({"burn": 10**12}, "years each.* too much"),
        ({"chains": 10**6}, "too much"),
        ({"cuts": np.inf}, "cuts must be a whole number"),
    ],
)
def test_absurd_sizes_are_refused_before_any_work(option, message):
    with pytest.raises(ValueError, match=message):
        fit(plain(), **option)


def test_a_long_fit_gets_an_estimate_first(monkeypatch):
    monkeypatch.setattr("bartsobol.fitting.job.run_chains", interrupted_at(1, None))
    with (
        pytest.warns(UserWarning, match=r"roughly \d+ hours each"),
        pytest.raises(KeyboardInterrupt),
    ):
        bs.fit(plain(), "y", draws=10**8 // 2)


def test_other_absurd_requests():
    with pytest.raises(ValueError, match="Lower replicates="):
        bs.study(replicates=10**9)
    for scale in (1e-310, 1e300):
        with pytest.raises(ValueError, match="'a' is too large or small"):
            runs_of(plain().assign(a=lambda t, scale=scale: (2 * t["a"] - 1) * scale))


@pytest.mark.parametrize("cut", [np.inf, 1e300])
def test_an_infinite_cut_under_a_law_that_is_summed_term_by_term(cut):
    nodes = node_table([stump("a", cut=cut), stump("a", cut=1.5)])
    assert bs.analyze(nodes, {"a": stats.logser(0.5)})["mean"][0] == pytest.approx(
        1 - 0.5 / np.log(2)
    )


@pytest.mark.tolerates("is written as a Zarr store")
def test_an_output_named_like_a_table(tmp_path, friedman):
    with pytest.warns(UserWarning, match=r"Zarr store.*summarize\(result\).to_csv"):
        bs.analyze(friedman, out=tmp_path / "a.csv")
    assert (
        "summary RESULT --csv"
        in succeed("analyze", tmp_path / "a.csv", "-o", tmp_path / "b.csv").stderr
    )


@pytest.mark.parametrize(
    ("call", "is_stored", "words"),
    [
        (2, False, "Nothing was kept. With --out"),
        (1, True, "No task had finished, so nothing was kept"),
        (3, True, "keeps {} finished task(s)"),
        (8, True, "keeps the whole posterior"),
    ],
)
def test_ctrl_c_says_what_was_kept(tmp_path, monkeypatch, call, is_stored, words):
    monkeypatch.setattr("bartsobol.execution.local._count_workers", lambda: 1)
    monkeypatch.setattr(Ledger, "sign", interrupted_at(call, Ledger.sign))
    job = [TABLES / "units_row.csv", "--response", "y", *SHORT_FLAGS, *["-o", tmp_path] * is_stored]
    said = run("analyze", *job).stderr
    assert words.format(len(list(tmp_path.rglob("receipts/*")))) in said


@pytest.mark.parametrize(
    "command", ["", "analyze", "fit", "convert", "info", "summary", "report", "study"]
)
def test_help_shows_no_types_and_offers_storage_options(command):
    shown = succeed(*command.split(), "--help").stdout
    assert "<" not in shown
    assert ("--storage-option" in shown) == bool(command)


@pytest.mark.tolerates("code_page")
def test_notes_on_a_file_stay_with_its_fit(tmp_path):
    plain().rename(columns={"a": "température"}).to_csv(tmp_path / "t", encoding="cp1252")
    assert list(noticed(tmp_path / "t")) == ["code_page"]


@pytest.mark.parametrize(("row", "units"), [("1/s,1,%,m3", ["1/s", "%", "m3"]), (",,,kg", ["kg"])])
def test_units_with_gaps(tmp_path, row, units):
    (tmp_path / "t").write_text(plain().to_csv(index=False).replace("y\n", f"y\n{row}\n"))
    assert list(runs_of(tmp_path / "t").header.units.values()) == units


@pytest.mark.tolerates("failed_runs", "fill_value")
def test_masked_blank_and_marked_runs_are_counted():
    table = plain().assign(b=np.arange(80) % 3 - 1)
    is_failed, x = table.index < 9, table[list("abc")]
    for runs in (
        runs_of(x, np.ma.masked_array(table["y"], is_failed)),
        runs_of(table.mask(pd.Series(is_failed), axis=0).reindex(range(200))),
        runs_of(table.assign(y=table["y"].mask(is_failed, -1)), missing={"y": -1}),
    ):
        assert_holds(runs, table[9:])
        assert runs.header.caveats[0].text.startswith("9 of 80 runs")
    marked = table.assign(y=(table["y"] + 9).mask(is_failed, -1))
    assert as_command(noticed(marked)["fill_value"].text).endswith("--missing y=-1.")
    assert len(runs_of(marked, missing=markers(["y=-1", "x"])).y) == 71
    with pytest.raises(ValueError, match="no column 'z'"):
        runs_of(marked, missing={"z": -1})


def test_rows_never_shift_in_silence(tmp_path):
    table = plain()
    table.assign(b=table["b"].mask(table.index == 3), t=1).to_csv(
        tmp_path / "t", sep=" ", index=False
    )
    with pytest.raises(ValueError, match=r"row 5 .*spaces cannot show which cell"):
        runs_of(tmp_path / "t", ignore="t")
    with pytest.raises(ValueError, match="lost different rows"):
        runs_of(table[list("abc")].drop(3), table["y"].drop(12))
    table[list("abc")].to_csv(tmp_path / "x")
    table["y"][::-1].to_csv(tmp_path / "y")
    with pytest.raises(ValueError, match="different orders"):
        runs_of(tmp_path / "x", tmp_path / "y")


@pytest.mark.tolerates("failed_runs")
def test_rs_unquoted_na_is_missing_and_none_may_be_a_setting(tmp_path):
    table = plain().assign(kind=["lo", "hi", "NA", "hi"] * 20, depth=["None", 5, 10, 20] * 20)
    (tmp_path / "r").write_text(table.to_csv(quoting=2).replace('"NA"', "NA"))
    assert runs_of(tmp_path / "r", ignore="depth").columns[3].levels == ("hi", "lo")
    with pytest.raises(ValueError, match=r"categorical=\['depth'\]"):
        runs_of(table)


@pytest.mark.tolerates("failed_runs")
def test_a_file_of_responses_whose_first_run_failed(tmp_path):
    table = plain().round(6)
    (tmp_path / "y").write_text("\n".join(["FAILED", *map(str, table["y"][1:]), ""]))
    assert_holds(runs_of(table[list("abc")], tmp_path / "y", missing="FAILED"), table[1:])
