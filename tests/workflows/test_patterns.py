"""A pattern stands for the inputs that it matches, wherever inputs are listed."""

import json

import numpy as np
import polars as pl
import pytest
import xarray as xr
from scipy import stats

import bartsobol as bs
from bartsobol.laws.correlation import correlated_blocks
from tests.support.commands import succeed
from tests.support.trees import conjunction, node_table, stump, unit_data

NAMES = ["R.1", "k", "R.2", "R.3", "R*"]
TREES = [*(stump(name, at + 1) for at, name in enumerate(NAMES)), conjunction("R.1", "R.2", "R.3")]
RATES = ["R.1", "R.2", "R.3"]
LAWS = {"R.1": (0.1, 1), "R.2": (0, 0.9), "R.3": (0.1, 1)}


@pytest.fixture(scope="module")
def posterior():
    return bs.read(node_table(TREES), unit_data(NAMES))


@pytest.mark.parametrize(
    ("pattern", "spelt"),
    [
        ({"inputs": {"R.2": (0, 0.9), "R.*": (0.1, 1)}}, {"inputs": LAWS}),
        ({"inputs": {"R.?": (0.1, 1), "R.2": (0, 0.9)}}, {"inputs": LAWS}),
        ({"inputs": {"R.[13]": [0.1, 1], "*.[23]": (0.1, 1.0), "R.2": (0, 0.9)}}, {"inputs": LAWS}),
        ({"groups": {"g": "R.*"}}, {"groups": {"g": RATES}}),
        ({"groups": {"g": ["R.2", "R.*", "k"]}}, {"groups": {"g": [*RATES, "k"]}}),
        ({"sets": ["k:R.[12]"], "top": 0}, {"sets": [("R.1", "k", "R.2")], "top": 0}),
        ({"together": {"b": "R.*"}}, {"together": {"b": RATES}}),
        (
            {"together": {"b": ["R.[12]"]}, "groups": {"g": ["R.*"]}},
            {"together": {"b": RATES[:2]}, "groups": {"g": ["b", "R.3"]}},
        ),
    ],
)
def test_a_pattern_gives_what_its_names_do(posterior, pattern, spelt):
    xr.testing.assert_identical(bs.analyze(posterior, **pattern), bs.analyze(posterior, **spelt))


def test_the_pair_with_more_exact_names_has_its_correlation(posterior):
    given = {("R.*", "R.*"): 0.2, ("R.3", "R.*"): 0.3, ("R.3", "R.1"): 0.4}
    ((members, matrix),) = correlated_blocks(given, posterior._store.header).items()
    assert members == (0, 2, 3)
    assert matrix.tolist() == [[1, 0.2, 0.4], [0.2, 1, 0.3], [0.4, 0.3, 1]]


def test_an_input_whose_name_looks_like_a_pattern_is_itself(posterior):
    result = bs.analyze(posterior, {"R*": (0.1, 1)}, groups={"g": ["R*"]})
    assert json.loads(result.attrs["assumed_laws"]) == NAMES[:-1]
    assert json.loads(result.attrs["groups"]) == {"g": ["R*"]}


def test_a_pattern_does_not_match_the_numbers_of_named_columns():
    data = pl.DataFrame(unit_data(["a", "xray"]).to_dict("list"))
    result = bs.analyze(bs.read(node_table([stump("a"), stump("xray")]), data), groups={"g": "x*"})
    assert json.loads(result.attrs["groups"]) == {"g": ["xray"]}


def test_the_levels_of_a_training_table():
    data = unit_data(["a", "R1", "R2"], {"R1": [1, 2], "R2": [3, 4]})
    posterior = bs.read(node_table([stump("a")]), data, categorical=["R*"])
    assert posterior.levels == {"R1": ["1", "2"], "R2": ["3", "4"]}


def test_effects_take_each_match_in_turn(posterior):
    found = bs.effects(posterior, ["R.[12]", ("R.*", "R.*")], at={"R.*": [0.2], "R.2": [0.7]})
    assert list(found) == ["R.1", "R.2", "R.1:R.2", "R.1:R.3", "R.2:R.3"]
    assert [found[f"{name}_value"].item() for name in RATES] == [0.2, 0.7, 0.2]


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("laws.toml", '"R.*" = [0.1, 1]\n"R.2" = [0, 0.9]'),
        ("laws.csv", "variable,low,high\nR.*,0.1,1\nR.2,0,0.9\n"),
    ],
)
def test_files_and_flags(posterior, tmp_path, name, text):
    (tmp_path / name).write_text(text)
    posterior.to_zarr(tmp_path / "fit")
    flags = ["--inputs", name, "--group", "g=R.*", "--together", "b=[kR]"]
    succeed("analyze", "fit", *flags, "-o", "result", cwd=tmp_path)
    expected = bs.analyze(posterior, LAWS, groups={"g": RATES}, together={"b": ["k"]})
    xr.testing.assert_equal(bs.open_result(tmp_path / "result").load(), expected)


def histogram(tail):
    return stats.rv_histogram(([1000, *tail], np.array([0, 0.9, 0.95, 1])), density=False)


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"inputs": {"Q*": (0, 1)}}, r"inputs names 'Q\*', which matches no input"),
        ({"groups": {"g": ["k", "Q?"]}}, r"groups names 'Q\?', which matches no input"),
        ({"together": {"b": "Q*"}}, "matches no input"),
        (
            {"inputs": {"R.*": (0, 1), "*2": (0, 2)}},
            r"'R.2' is given twice.* as 'R.\*' and as '\*2'. Give it by its exact name",
        ),
        ({"inputs": {"R.*": histogram([1, 2]), "*2": histogram([2, 1])}}, "given twice"),
        ({"inputs": {"R.*": "empirical", "*2": (0, 1)}}, "given twice"),
        ({"correlation": {("R.1", "R.*"): 0.1, ("R.2", "R.*"): 0.2}}, "'R.1:R.2' is given twice"),
        ({"together": {"b": ["R.1", "k"]}, "groups": {"g": "R.*"}}, "names only some of"),
    ],
)
def test_bad_patterns(posterior, asked, message):
    with pytest.raises(ValueError, match=message):
        bs.analyze(posterior, **asked)


def test_a_bare_pattern_in_toml_gets_its_remedy(posterior, tmp_path):
    (tmp_path / "laws.toml").write_text("R* = [0, 1]")
    with pytest.raises(ValueError, match="Put a pattern in quotes"):
        bs.analyze(posterior, tmp_path / "laws.toml")
