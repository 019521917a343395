"""A program written against a release keeps working. The two lists only ever gain lines."""

import functools
import hashlib
import inspect
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import typer.main

import bartsobol as bs
from bartsobol.cli.app import app
from tests.support.commands import succeed

FUNCTIONS = (Path(__file__).parent / "functions.txt").read_text().splitlines()
COMMANDS = (Path(__file__).parent / "commands.txt").read_text().splitlines()
# These may default to None, which leaves them to the model. The draws below hold their values.
SAMPLER_OPTIONS = ("trees", "burn", "thin", "sparse", "cuts", "grid", "k", "base", "power", "sigma")


def positional(parameters):
    return [name for name, each in parameters.items() if each.kind == each.POSITIONAL_OR_KEYWORD]


@pytest.mark.parametrize("line", FUNCTIONS, ids=lambda line: line.split("(")[0])
def test_functions_keep_their_arguments(line):
    name, arguments = line.removesuffix(")").split("(", 1)
    released = inspect.signature(eval(f"lambda {arguments}: None")).parameters
    today = inspect.signature(functools.reduce(getattr, name.split("."), bs)).parameters
    assert name.split(".")[0] in bs.__all__
    if name.startswith("plot."):
        assert name.removeprefix("plot.") in bs.plot.__all__
    assert positional(today) == positional(released)
    assert set(released) <= set(today)
    for argument, each in today.items():
        if argument not in released:
            assert each.default is not each.empty
        elif not (name == "fit" and argument.startswith(SAMPLER_OPTIONS) and each.default is None):
            assert each.default == released[argument].default


@pytest.mark.parametrize("line", COMMANDS, ids=lambda line: line.split()[0])
def test_commands_keep_their_flags(line):
    name, *released = line.split()
    today = [
        spelling + "=" * (spelling.startswith("-") and not each.is_flag)
        for each in typer.main.get_command(app).commands[name].params
        for spelling in each.opts
    ]
    assert set(released) <= set(today)
    assert [x for x in today if x[0] != "-"] == [x for x in released if x[0] != "-"]


@pytest.mark.parametrize(
    ("name", "flag", "default"),
    [
        ("demo", "--report", "bartsobol-report.html"),
        ("analyze", "--prob", 0.95),
        ("analyze", "--top", 100),
        ("summary", "--prob", 0.95),
        ("report", "--prob", 0.95),
        ("study", "--replicates", 30),
    ],
)
def test_flags_keep_their_defaults(name, flag, default):
    flags = typer.main.get_command(app).commands[name].params
    assert [each.default for each in flags if flag in each.opts] == [default]


def test_the_version_keeps_its_name_and_its_flag():
    assert "__version__" in bs.__all__
    assert succeed("--version").stdout.split() == ["bartsobol", bs.__version__]


def test_the_posterior_keeps_its_attributes(friedman):
    assert (friedman.n_draws, friedman.n_chains, friedman.levels) == (20, 1, {})
    assert friedman.variables == list(friedman.ranges) == [f"x{n}" for n in range(1, 7)]
    assert friedman.sigma.dims == ("draw",)
    assert isinstance(friedman, bs.Posterior)
    assert isinstance(bs.__version__, str)


def seeded_runs():
    steps = np.arange(80)
    runs = pd.DataFrame({"a": steps * 37 % 80 / 80, "b": 2.0 ** (steps * 11 % 23)})
    runs["metal"] = np.array(["tin", "lead", "zinc"])[steps * steps % 7 % 3]
    runs["y"] = 4 * runs["a"] * (runs["metal"] == "tin") + (runs["b"] > 999) + steps * 13 % 17 / 40
    return runs


@pytest.mark.parametrize(
    ("options", "is_binary", "expected"),
    [
        ({"trees": 200}, False, "dc16ab5ef87f1692"),
        ({"sparse": False, "seed": 7}, True, "e8dc1f994741884b"),
        (
            {"trees": 30, "sparse": True, "k": 3, "grid": "quantile", "burn": 50},
            False,
            "035fa0e51c191d03",
        ),
    ],
)
def test_a_seeded_classic_fit_keeps_its_draws(options, is_binary, expected):
    runs = seeded_runs()
    x, y = runs.drop(columns="y"), runs["y"] > 1.5 if is_binary else runs["y"]
    posterior = bs.fit(x, y, draws=20, chains=2, **options)
    values = np.column_stack([posterior.predict(x), posterior.sigma.fillna(0)])
    assert hashlib.sha256(values.astype("<f8").tobytes()).hexdigest()[:16] == expected
