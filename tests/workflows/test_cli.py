import io
import json
import os
import pty
import subprocess
import sys

import pandas as pd
import pytest
import xarray as xr

import bartsobol as bs
from tests.support.commands import refuse, run, snapshot, succeed
from tests.support.trees import DATA, conjunction, node_table, unit_data

ARCHIVE = DATA / "openbt_friedman" / "posterior.obt"


def test_the_main_job(tmp_path, p10):
    out = tmp_path / "result.zarr"
    done = succeed("analyze", DATA / "openbt_p10" / "posterior.obt", "-o", out)
    xr.testing.assert_identical(bs.open_result(out), bs.analyze(p10))
    table = bs.summarize(out)
    first = table.loc["first_order", "x4"]
    mean, _, lower, upper = first.iloc[:4]
    assert f"1  x4     {mean:.3f} [{lower:.3f}, {upper:.3f}]" in done.stdout
    assert "1  x1:x2" in done.stdout
    assert succeed("summary", out).stdout == done.stdout
    as_csv = pd.read_csv(io.StringIO(succeed("summary", out, "--csv").stdout))
    as_json = pd.DataFrame(json.loads(succeed("summary", out, "--json").stdout)["indices"])
    for printed in (as_csv, as_json):
        assert list(printed["upper"]) == pytest.approx(list(table["upper"]))


def test_options_reach_the_analysis(tmp_path, friedman, _cluster):
    (tmp_path / "laws.toml").write_text("x1 = [0, 1]")
    options = [
        "--inputs",
        "laws.toml",
        "--order",
        "2",
        "--top",
        "0",
        "--set",
        "x1:x2:x3",
        "--group",
        "g=x1,x2",
        "-o",
        "r",
    ]
    succeed("analyze", ARCHIVE, *options, "--scheduler", _cluster.scheduler_address, cwd=tmp_path)
    expected = bs.analyze(friedman, {"x1": (0, 1)}, 2, ["x1:x2:x3"], 0, {"g": ["x1", "x2"]})
    xr.testing.assert_identical(bs.open_result(tmp_path / "r"), expected)


@pytest.mark.tolerates("repeated_chains")
def test_convert_and_info(tmp_path):
    assert "finished" in succeed("convert", ARCHIVE, ARCHIVE, "-o", tmp_path).stdout
    facts = json.loads(succeed("info", tmp_path, "--verify", "--json").stdout)
    assert (facts["state"], facts["draws"], facts["chains"]) == ("verified", 40, 2)
    whole = snapshot(tmp_path)
    (tmp_path / "leaf/c/1/0/0").write_bytes(b"altered")
    assert "leaf/c/1/0/0" in refuse("info", tmp_path, "--verify")
    (tmp_path / "node/c/0/0/0").unlink()
    assert "node/c/0/0/0" in refuse("info", tmp_path)
    succeed("convert", ARCHIVE, ARCHIVE, "-o", tmp_path)
    assert snapshot(tmp_path) == whole


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["analyze", "absent.obt", "-o", "r"], "absent.obt does not exist"),
        (["analyze", ARCHIVE, "--inputs", "reversed.toml", "-o", "r"], "is reversed"),
        (["analyze", ARCHIVE, "--prob", "95", "-o", "r"], "prob must lie"),
        (["convert", "reversed.toml", "-o", "r"], "reversed.toml: it"),
        (["summary", "."], "is not a bartsobol store"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(tmp_path, arguments, message):
    (tmp_path / "reversed.toml").write_text("x1 = [1, 0]")
    assert message in refuse(*arguments, cwd=tmp_path)
    assert not (tmp_path / "r").exists()


@pytest.mark.tolerates("constant_draws")
def test_names_are_neither_markup_nor_formulas(tmp_path):
    names = ["[red]a[/]", "=1+1", "\x1b[2Jb", ":smile:"]
    nodes = node_table([conjunction(*names)], [conjunction(*names)], [0.0])
    with pytest.warns(UserWarning, match="constant"):
        bs.analyze(bs.read(nodes, unit_data(names)), out=tmp_path)
    done = succeed("summary", tmp_path)
    assert all(name in done.stdout for name in ("[red]a[/]", r"\x1b[2Jb", ":smile:"))
    assert "1 of 3 draws are constant" in done.stdout
    assert "Warning: 1 of 3 draws is constant" in done.stderr
    assert "first_order,'=1+1," in succeed("summary", tmp_path, "--csv").stdout


@pytest.mark.parametrize("arguments", [["--help"], ["analyze", "--help"], ["--version"]])
def test_help_loads_no_numerical_library(arguments):
    done = run(*arguments, env={"PYTHONPROFILEIMPORTTIME": "1"})
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert done.returncode == 0
    assert "typer" in imported
    assert not imported & {"numpy", "numba", "pandas", "scipy", "xarray", "zarr", "dask"}


def test_long_work_shows_a_bar_on_a_terminal():
    script = (
        "import time; from bartsobol.execution import run_tasks\n"
        "def wait(shared, item): time.sleep(0.6)\n"
        "run_tasks(wait, None, range(2), 'Waiting')"
    )
    env = os.environ | {"TERM": "xterm", "BARTSOBOL_PROGRESS": "1"}
    ours, theirs = pty.openpty()
    subprocess.run([sys.executable, "-c", script], stderr=theirs, env=env, check=True)
    # Without this, reading would wait for ever if nothing had been shown.
    os.write(theirs, b"\n")
    shown = os.read(ours, 1 << 16).decode()
    os.close(ours)
    os.close(theirs)
    assert "Waiting" in shown
    assert "━" in shown
