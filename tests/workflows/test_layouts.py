"""Two files with a key, two header rows, lists in cells, and gaps that are no failures."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bartsobol as bs
from tests.support.commands import succeed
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

TABLE = plain(60)
SHUFFLED = np.random.default_rng(0).permutation(60)


def inputs_of(runs):
    return np.column_stack([column.values for column in runs.columns])


def assert_is_plain(runs, n_rows=60):
    assert (runs.header.names, len(runs.y)) == (list("abc"), n_rows)
    np.testing.assert_allclose(runs.y, inputs_of(runs) @ [3, 2, 1], atol=1e-3)


def as_files(folder, x, y):
    x.to_csv(folder / "x.csv", index=False)
    y.to_csv(folder / "y.csv", index=False)
    return folder / "x.csv", folder / "y.csv"


@pytest.mark.parametrize("flags", [["--ignore=run"], ["--key=run"], []])
def test_a_run_number_in_both_files_is_the_key(tmp_path, flags):
    files = TABLES / "grid_inputs.csv", "--response", TABLES / "grid_outputs.csv"
    succeed("analyze", *files, *flags, *SHORT_FLAGS, "-o", tmp_path)
    expected = {"a": 0.024, "b": 0.098, "c": 0.878}
    assert shares(bs.open_result(tmp_path)).to_dict() == pytest.approx(expected, abs=0.03)


@pytest.mark.tolerates("failed_runs")
def test_runs_in_the_order_that_they_finished_and_runs_that_never_did():
    assert_is_plain(runs_of("id_inputs.csv", TABLES / "id_outputs_finish_order.csv"))
    runs = runs_of("keyed_par.csv", TABLES / "keyed_obs_dropped.csv")
    assert_is_plain(runs, 58)
    assert runs.header.caveats[0].text.startswith("2 of 60 runs were left out")


@pytest.mark.tolerates("failed_runs")
@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("folder", [f"run_{number}" for number in range(60)]),
        ("real_name", [*(f"{number:03}" for number in range(59)), "base"]),
        ("job_id", 2**60 + 7 * SHUFFLED),
        ("n", np.arange(60.0) + 100),
    ],
)
def test_every_kind_of_key(tmp_path, name, keys):
    table = TABLE.assign(**{name: keys})
    x, y = table.drop(columns="y"), table[[name, "y"]][:-1].sample(frac=1, random_state=0)
    assert_is_plain(runs_of(*as_files(tmp_path, x, y)), 59)
    assert_is_plain(runs_of(x, y), 59)
    assert_is_plain(runs_of(x.set_index(name), y.set_index(name)["y"]), 59)
    assert_is_plain(runs_of(xr.Dataset(x.set_index(name)), y), 59)


@pytest.mark.parametrize("order", [np.arange(60), SHUFFLED], ids=["in order", "shuffled"])
def test_inputs_that_the_outputs_repeat_join_them_and_stay_inputs(tmp_path, order):
    assert_is_plain(runs_of(*as_files(tmp_path, TABLE[list("abc")], TABLE.iloc[order].round(6))))
    grid = pd.read_csv(TABLES / "grid_inputs.csv")[list("abc")][:60]
    assert_is_plain(runs_of(grid, grid.assign(y=grid @ [3, 2, 1]).iloc[order]))
    sizes = TABLE.assign(cells=100 + 37 * SHUFFLED)
    runs = runs_of(sizes.drop(columns="y"), sizes[["cells", "y"]].iloc[order])
    assert runs.header.names == ["a", "b", "c", "cells"]
    np.testing.assert_array_equal(runs.y, TABLE["y"])


def test_outputs_that_the_inputs_table_holds_too_are_no_key():
    table = TABLE.assign(count=100 + 37 * SHUFFLED)
    runs = runs_of(table, table[["count", "y"]], ignore=["count", "y"])
    assert runs.header.outputs["output"][1] == ["count", "y"]
    runs = runs_of(TABLE[list("abc")], pd.DataFrame({"a": TABLE["y"], "y": TABLE["y"] ** 2}))
    assert runs.header.outputs["output"][1] == ["a", "y"]


def test_keys_that_do_not_match_are_refused(tmp_path):
    table = TABLE.assign(run=np.arange(60))
    x, y = table.drop(columns="y"), table[["run", "y"]]
    for outputs, said, message in [
        (y.assign(run=y["run"] + 1), {}, "run is '60'. Check that both number the runs alike"),
        (pd.concat([y, y[7:8]]), {}, "several rows where run is '7'"),
        (y, {"key": "Run"}, "no key 'Run'. Did you mean 'run'"),
    ]:
        with pytest.raises(ValueError, match=message):
            runs_of(*as_files(tmp_path, x, outputs), **said)


@pytest.mark.tolerates("failed_runs")
def test_run_numbers_are_never_an_output(tmp_path):
    x, y = TABLE[list("abc")], TABLE[["y"]].assign(Run_ID=np.arange(1, 61))
    numbered = x.assign(run=np.arange(1, 61))
    assert_is_plain(runs_of(*as_files(tmp_path, numbered, y.iloc[SHUFFLED[:50]])), 50)
    assert_is_plain(runs_of(*as_files(tmp_path, x, y)))
    with pytest.raises(ValueError, match="not in the order of its column 'Run_ID'"):
        runs_of(*as_files(tmp_path, x, y.iloc[SHUFFLED]))


@pytest.mark.parametrize(
    ("ours", "theirs"), [("task_id", "task"), ("sample", "SampleNo"), ("RunID", "run_id")]
)
def test_a_key_may_have_two_names_and_other_labels_are_no_outputs(tmp_path, ours, theirs):
    x = TABLE[list("abc")].assign(**{ours: np.arange(1, 61)})
    labels = {theirs: np.arange(1, 61), "JobID": 88_123 + SHUFFLED, "seconds": 1.5 + SHUFFLED}
    y = TABLE[["y"]].assign(**labels, folder=[f"w{number}" for number in range(60)])
    assert_is_plain(runs_of(*as_files(tmp_path, x, y.iloc[SHUFFLED]), ignore="seconds"))
    with pytest.raises(ValueError, match="several rows"):
        runs_of(*as_files(tmp_path, x, y.iloc[[0, *range(59)]]))
    by_member = xr.DataArray(TABLE["y"].to_numpy(), {"member": np.arange(1, 61)})
    assert_is_plain(runs_of(x, by_member[SHUFFLED]))


def test_two_columns_that_could_each_be_the_key_are_refused():
    y = TABLE[["y"]].assign(run_id=np.arange(60), input_run_id=SHUFFLED)
    with pytest.raises(ValueError, match="Each of 'run_id', 'input_run_id'"):
        runs_of(TABLE[list("abc")].assign(real_name=np.arange(60)), y)


def test_a_count_with_distinct_values_is_no_label():
    table = TABLE.assign(k=SHUFFLED + 1)
    x = table.drop(columns="y")
    for given in [
        (x, table[["k", "y"]][::-1]),
        (x.set_index("k", drop=False), table.set_index("k")["y"]),
        (xr.Dataset(table).set_coords("k"), "y"),
    ]:
        runs = runs_of(*given)
        assert runs.header.names == ["a", "b", "c", "k"]
        np.testing.assert_array_equal(runs.y, TABLE["y"])
    ranks = TABLE[["y"]].assign(case_count=SHUFFLED)
    assert runs_of(TABLE[list("abc")], ranks).y.shape == (60, 2)


@pytest.mark.parametrize("digits", [2, 4])
def test_inputs_that_are_repeated_with_fewer_digits_still_join(digits):
    x = TABLE[list("abc")]
    y = x.round(digits).assign(y=TABLE["y"])
    for rows in (np.arange(60), SHUFFLED):
        assert_is_plain(runs_of(x, y.iloc[rows].reset_index(drop=True)))
    with pytest.raises(ValueError, match="row 0 matches no one run"):
        runs_of(x[1:], y)
    with pytest.raises(ValueError, match="its column 'u' is the response"):
        runs_of(x.assign(u=TABLE["y"] ** 2), TABLE[["y"]].assign(u=TABLE["y"] ** 2))


@pytest.mark.tolerates("unordered_runs", "shifted_key", "failed_runs")
def test_doubts_about_the_pairing_are_told(tmp_path):
    x = TABLE[list("abc")]
    TABLE[["y"]].iloc[SHUFFLED].to_csv(tmp_path / "shuffled.csv")
    assert "unordered_runs" in noticed(x, tmp_path / "shuffled.csv")
    from_one = TABLE[["y"]].assign(run=np.arange(1, 61))[:-1]
    assert "shifted_key" in noticed(x.assign(run=np.arange(60)), from_one)
    as_listed = TABLE[["y"]].assign(run=[f"run{number}" for number in range(60)])
    with pytest.raises(ValueError, match="not in the order of its column 'run'"):
        runs_of(x, as_listed.sort_values("run").reset_index(drop=True))
    with pytest.raises(OSError, match=r"absent\.csv does not exist"):
        runs_of(x, "absent.csv")


def test_labels_that_xarray_took_from_a_frame_are_no_key():
    shuffled = TABLE.iloc[SHUFFLED]
    y = xr.DataArray(shuffled["y"].reset_index(drop=True))
    assert_is_plain(runs_of(xr.DataArray(shuffled[list("abc")]), y))


def test_a_column_is_picked_from_a_second_file(tmp_path):
    table = TABLE.assign(run=np.arange(60), status="done", seconds=1.5)
    x, y = as_files(tmp_path, table[["run", *"abc"]], table.drop(columns=list("abc"))[::-1])
    assert_is_plain(runs_of(x, f"{y}:y"))


def test_a_second_header_row_numbers_the_parts(tmp_path):
    path = TABLES / "two_header_rows.csv"
    both_rows = pd.read_csv(path, header=[0, 1])
    both_rows.columns = pd.MultiIndex.from_tuples([(name, int(n)) for name, n in both_rows])
    both_rows.to_csv(tmp_path / "indexed.csv")
    expected = np.loadtxt(path, delimiter=",", skiprows=2)
    for source in (path, pd.read_csv(path), both_rows, tmp_path / "indexed.csv"):
        runs = runs_of(source, "te", use=list("abc"))
        np.testing.assert_allclose(np.hstack([inputs_of(runs), runs.y]), expected[:, 2:], 1e-15)
        assert (runs.header.response, runs.header.outputs["output"][1]) == ("te", [0, 1, 2])
    runs = runs_of("two_header_rows_scalar.csv", "te", use=list("abc"))
    assert (len(runs.y), runs.y.min() > 10) == (60, True)


def test_a_second_header_row_may_label_the_parts(tmp_path):
    columns = [("a", ""), ("b", ""), ("c", ""), ("y", 0.5), ("y", 2.0)]
    table = TABLE.assign(z=TABLE["y"] ** 2).set_axis(pd.MultiIndex.from_tuples(columns), axis=1)
    table.to_csv(tmp_path / "runs.csv", index=False)
    runs = runs_of(tmp_path / "runs.csv")
    assert (runs.header.outputs["output"][1], len(runs.y)) == ([0.5, 2.0], 60)


def test_a_run_at_the_origin_is_still_a_run():
    table = pd.read_csv(TABLES / "grid_inputs.csv").assign(y=lambda t: t["a"] + t["c"])
    assert len(runs_of(table, ignore="run").y) == 64


def test_lists_in_cells_and_runs_in_columns_are_three_outputs():
    for runs in (
        runs_of("list_cells.csv"),
        runs_of("plain_x.txt", TABLES / "runs_in_columns_y.txt"),
    ):
        slopes = [[3, 3, 3], [2, 2, 2], [1, 2, 3]]
        np.testing.assert_allclose(runs.y, inputs_of(runs) @ slopes, atol=2e-3)


@pytest.mark.tolerates("failed_runs")
@pytest.mark.parametrize("spell", [list, tuple, np.array, np.ndarray.tolist])
@pytest.mark.parametrize("kind", ["frame", "csv", "parquet"])
def test_every_spelling_of_a_list(tmp_path, spell, kind):
    curves = np.outer(TABLE["y"], np.arange(1, 13)).round(6)
    source = table = TABLE.assign(y=[None, *map(spell, curves[1:])])
    if kind != "frame":
        source = tmp_path / "runs"
        getattr(table, f"to_{kind}")(source, index=False)
    np.testing.assert_array_equal(runs_of(source).y, curves[1:])


@pytest.mark.tolerates("failed_runs")
@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ("[1, 2]", "row 3 .*fewer than 3 values"),
        ("[1. 2. ... 3.]", "row 3 .*shortened"),
        ("crashed", r"row 3 .*missing=\['crashed'\]"),
    ],
)
def test_a_bad_list_is_named(cell, message):
    table = pd.read_csv(TABLES / "list_cells.csv")
    table.loc[3, "y"] = cell
    with pytest.raises(ValueError, match=message):
        runs_of(table)
    if cell == "crashed":
        assert len(runs_of(table, missing=["crashed"]).y) == 59


@pytest.mark.tolerates("partial_output")
def test_only_the_output_that_lacks_runs_loses_them():
    posterior = fit("last_step_missing.csv", "t*")
    result = analyze(posterior, dict.fromkeys("abc", (0, 1)))
    found = result["total_order"].mean("draw")
    np.testing.assert_allclose(found[:9], np.tile(PLAIN, (9, 1)), atol=0.03)
    assert json.loads(result.attrs["fit"])["rows"] == 80
    assert "'t9' lacks 32 of 80, mostly where a > 0.6" in warned(result)["partial_output"]["text"]
    assert "48 held-out runs" in bs.plot.predictions(posterior, y="t9").get_title()


@pytest.mark.tolerates("partial_output")
def test_outputs_with_gaps_of_their_own_are_each_right():
    table = plain(120)
    slopes = np.array([[3, 2, 1], [1, 2, 3], [0, 1, 0], [1, 0, 1]])
    y = table[list("abc")].to_numpy() @ slopes.T
    y[:30, 0], y[28:58, 1], y[29:59, 2] = np.nan, np.nan, np.nan
    result = analyze(fit(table[list("abc")], y), dict.fromkeys("abc", (0, 1)))
    expected = slopes**2 / np.sum(slopes**2, axis=1, keepdims=True)
    np.testing.assert_allclose(result["total_order"].mean("draw"), expected, atol=0.01)
    np.testing.assert_allclose(result["mean"].mean("draw"), slopes.sum(axis=1) / 2, atol=0.01)


def with_choice(choices):
    """None adds 5 to the response, so a choice among three explains 50/9 of 50/9 + 14/12."""
    table = plain(90)
    chosen = pd.Series(np.resize(np.array(choices, object), 90))
    return table.assign(choice=chosen.infer_objects(), y=table["y"] + 5 * chosen.isna())


@pytest.mark.tolerates("blank_level", "failed_runs")
def test_a_choice_of_none_is_a_level(tmp_path):
    table = with_choice(["l1", None, "l2"])
    table.to_csv(tmp_path / "trials.csv", index=False)
    posterior = fit(tmp_path / "trials.csv")
    result = analyze(posterior)
    assert shares(result)["choice"] == pytest.approx(50 / 9 / (50 / 9 + 14 / 12), abs=0.03)
    assert posterior.levels == {"choice": ["None", "l1", "l2"]}
    assert "missing={'choice': ['']}" in warned(result)["blank_level"]["text"]
    assert len(runs_of(table, missing={"choice": [""]}).y) == 60
    np.testing.assert_allclose(posterior.predict(table).mean("draw"), table["y"], atol=0.1)


@pytest.mark.tolerates("blank_level", "failed_runs")
@pytest.mark.parametrize("choices", [[True, None, False], [5, None, 10]])
def test_none_among_other_choices(choices):
    table = with_choice(choices)
    if choices[0] == 5:
        assert "categorical=['choice']" in noticed(table)["failed_runs"].text
    runs = runs_of(table, categorical=["choice"])
    assert (len(runs.y), "None" in runs.columns[-1].levels) == (90, True)


@pytest.mark.tolerates("failed_runs")
def test_blanks_that_are_left_out_come_with_a_remedy_that_works():
    table = with_choice(["l1", None, "l2"])
    declared = noticed(table.astype({"choice": "category"}))["failed_runs"]
    assert "30 of 90" in declared.text
    assert "write a word in its place" in declared.text
    assert len(runs_of(table.fillna("none"), categorical=["choice"]).y) == 90
