"""Each interface spells a remedy in its own way, and neither touches the user's own words."""

import pickle
import warnings

import pytest

from bartsobol.cli.phrasing import as_command
from bartsobol_engine.errors import InputError, StoreError, warn
from bartsobol_engine.messages import Argument, Either, worded
from tests.support.commands import refuse, succeed
from tests.support.trees import DATA

AWKWARD = "seed=3 or overwrite=True {0}"


def message():
    return worded(
        "{file} has {count:,} of {name!r}. Pass {ignore=names}, {max_draws=} or {also}.",
        file=AWKWARD,
        count=1000,
        name="it's",
        names=["a b", "top=5"],
        also=worded('{model="soft"} and {other}', other=Either("y.loc[x.index]", "a key")),
    )


def test_each_interface_spells_the_remedies_alone():
    start = f'{AWKWARD} has 1,000 of "it\'s". Pass '
    python = "ignore=['a b', 'top=5'], max_draws= or model=\"soft\" and y.loc[x.index]."
    command = "--ignore 'a b' --ignore top=5, --max-draws or --model soft and a key."
    assert message() == start + python
    assert as_command(message()) == start + command


def test_laws_are_spelt_as_a_file():
    laws = Argument("inputs", {"a": {"distribution": "norm", "loc": 1.5}, "b c": "empirical"})
    assert as_command(worded("{laws}", laws=laws)) == (
        '--inputs laws.toml, with the lines `a = {distribution = "norm", loc = 1.5}` and '
        '`"b c" = "empirical"` in it'
    )


@pytest.mark.parametrize("kind", [InputError, StoreError])
def test_an_error_keeps_its_parts_on_the_way_from_a_worker(kind):
    arrived = pickle.loads(pickle.dumps(kind(message())))
    assert as_command(str(arrived)) == as_command(message())


def test_a_warning_keeps_its_parts():
    with warnings.catch_warnings(record=True, action="always") as heard:
        warn(message())
    assert as_command(str(heard[0].message)) == as_command(message())


@pytest.mark.parametrize(
    "text",
    [
        "seed=3/runs.csv does not exist.",
        "top=5.csv is not UTF-8.",
        "data=old: it has no rows.",
        "It has the levels ('a seed=3 b', ['c top=1 d']).",
    ],
)
def test_a_stored_text_keeps_the_users_words(text):
    assert as_command(f"{text} Pass missing=[-1].") == f"{text} Pass --missing -1."


@pytest.mark.parametrize("path", ["seed=3/runs.csv", "seed=3", "my out= b.csv", "use=['a']"])
def test_a_path_is_given_back_as_it_was_typed(tmp_path, path):
    assert f" {path} does not exist" in refuse("analyze", path, cwd=tmp_path)
    fit = DATA / "openbt_friedman" / "posterior.obt"
    assert f" {path} does not exist" in refuse("analyze", fit, f"--inputs={path}", cwd=tmp_path)


def test_a_remedy_beside_such_a_path_is_still_a_flag(tmp_path):
    command = ["analyze", DATA / "openbt_friedman" / "posterior.obt", "-o", "overwrite=True"]
    succeed(*command, cwd=tmp_path)
    said = refuse(*command, "--top=1", cwd=tmp_path)
    assert "overwrite=True holds a result" in said
    assert said.endswith("or pass --overwrite.")
