"""What is checked of one response is checked of each of several outputs, wherever it stands."""

import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bartsobol as bs
from bartsobol.trust.design import as_sampled
from bartsobol.trust.values import output_caveats
from bartsobol_engine.checks.layout import group_repeats
from tests.support.fits import analyze, fit, noticed, plain, runs_of, warned

positions = pytest.mark.parametrize("position", [0, 1, 2])


def among_sound_outputs(table, troubled, position):
    """Return three outputs, of which `troubled` is at `position` and is called "odd"."""
    outputs = pd.DataFrame({"u": table["a"] + table["b"], "v": table["b"] - table["c"]})
    outputs.insert(position, "odd", troubled)
    return outputs


def markers_in(found):
    return eval(re.search(r"missing=(.*)\.$", found.text)[1])


TROUBLES = {
    "outlier": ("extreme_runs", lambda y: y.mask(y.index == 7, 60.5)),
    "marker": ("fill_value", lambda y: y.mask(y.index % 20 == 7, -999)),
    "zeros": ("fill_value", lambda y: (280 + y).mask(y.index % 9 == 7, 0)),
    "penalty": ("distant_runs", lambda y: y.mask(y.index % 20 == 7, 1e6 + y)),
    "rounding": ("rounding_noise", lambda y: 1 + y.round() * 2.0**-23),
}


@pytest.mark.tolerates("distant_runs", "extreme_runs", "fill_value", "rounding_noise")
@positions
@pytest.mark.parametrize(("code", "spoil"), TROUBLES.values(), ids=TROUBLES)
def test_a_trouble_in_any_output_is_named(code, spoil, position):
    table = plain()
    found = noticed(table[list("abc")], among_sound_outputs(table, spoil(table["y"]), position))
    assert list(found) == [code]
    assert re.findall("'(odd|u|v)'", found[code].text) == ["odd"]


@pytest.mark.tolerates("distant_runs", "extreme_runs", "fill_value", "rounding_noise")
@positions
@pytest.mark.parametrize(("code", "spoil"), TROUBLES.values(), ids=TROUBLES)
def test_an_output_is_checked_on_the_runs_that_have_it(code, spoil, position):
    table = plain()
    runs = runs_of(table[list("abc")], among_sound_outputs(table, spoil(table["y"]), position))
    y = runs.y.copy()
    y[:5, position] = np.nan
    y[:, position - 1] = np.nan
    columns = as_sampled(runs.columns, runs.marginals)
    (found,) = output_caveats(runs.header, columns, y, runs.row_labels)
    assert found.code == code
    assert ("row '7'" in found.text) == (code == "extreme_runs")


@pytest.mark.tolerates("extreme_runs", "fill_value", "partial_output")
def test_one_outputs_trouble_hides_no_other_and_the_remedy_spares_real_values():
    table = plain()
    zeros = TROUBLES["zeros"][1](table["y"])
    outputs = pd.DataFrame({"p": zeros, "q": TROUBLES["outlier"][1](table["y"]), "r": 2 * zeros})
    outputs["flag"] = (table["a"] + table["b"] > 1) * 1
    found = noticed(table[list("abc")], outputs)
    assert found["extreme_runs"].text.startswith("In 'q'")
    assert markers_in(found["fill_value"]) == {"p": [0], "r": [0]}
    again = noticed(table[list("abc")], outputs, missing=markers_in(found["fill_value"]))
    assert "fill_value" not in again


@pytest.mark.tolerates("copy_of_response")
@positions
@pytest.mark.parametrize("function", [lambda y: y, np.exp], ids=["copy", "function"])
def test_an_input_that_follows_from_any_output_is_named(function, position):
    table = plain()
    x = table[list("abc")].assign(extra=function(table["y"]))
    found = noticed(x, among_sound_outputs(table, table["y"], position))["copy_of_response"]
    assert found.inputs == ("extra",)
    assert "the output 'odd'" in found.text


@positions
def test_runs_that_were_kept_by_any_output(position):
    table = plain(300).query("y > 3")
    outputs = pd.DataFrame({"u": table["a"] ** 2, "v": table["c"] ** 2})
    outputs.insert(position, "odd", table["y"])
    found = noticed(table[list("abc")], outputs)
    assert "on the output 'odd' offset" in found["dependent_inputs"].text


@positions
def test_an_input_that_any_output_follows_is_no_mere_label_of_repeats(position):
    rng = np.random.default_rng(0)
    table = plain(20).loc[np.arange(20).repeat(5)].reset_index(drop=True)
    x = table[["a"]].assign(d=rng.random(100))
    runs = runs_of(x, table["y"])
    columns = as_sampled(runs.columns, runs.marginals)
    y = among_sound_outputs(table, table["y"], position).to_numpy() + rng.normal(0, 0.01, (100, 3))
    y[:3, position] = np.nan
    assert group_repeats(columns, y).max() + 1 == 20
    y[:, position] += x["d"]
    assert group_repeats(columns, y).max() + 1 == 100


@pytest.mark.tolerates("default_law")
@positions
def test_an_assumed_law_that_matters_to_any_output(position):
    table = plain(100)
    x = table[["a", "b"]].assign(c=10 ** (4 * table["c"]))
    outputs = pd.DataFrame({"u": table["a"] + table["b"], "v": table["a"] - table["b"]})
    outputs.insert(position, "odd", table["a"] + 2 * table["c"])
    found = warned(analyze(fit(x, outputs, draws=8, burn=100, chains=1)))["default_law"]
    assert found["inputs"] == ["c"]
    assert "for 'odd' under it" in found["text"]


@pytest.mark.tolerates("chains_disagree")
@positions
def test_chains_that_disagree_on_any_output(position, monkeypatch):
    table = plain(40)
    outputs = among_sound_outputs(table, table["y"], position)
    posterior = fit(table[list("abc")], outputs, draws=20, burn=100)
    # Averaged over the three outputs, this gap between the chains is too small to speak of.
    totals = np.random.default_rng(0).normal(0.3, 0.001, (40, 3, 3))
    totals[:20, position, 1] += 0.12
    chain = np.arange(2).repeat(20)
    monkeypatch.setattr("bartsobol.analysis.checking._some_totals", lambda *_: (totals, chain))
    result = analyze(posterior)
    found = warned(result)["chains_disagree"]
    assert found["inputs"] == ["b"]
    assert "for 'odd': total indices differ by up to 0.12" in found["text"]
    with pytest.warns(UserWarning, match="for 'odd'"):
        bs.summarize(bs.overall(result), measure="total_order")


def front(table, rest, height, times=None):
    """Return curves (run, time) that rest at a value until a time that the inputs set."""
    times = np.linspace(0, 1, 25) if times is None else np.array(times)
    has_arrived = times > (0.7 * table[["a"]].to_numpy() + 0.3 * table[["c"]].to_numpy())
    curves = np.where(has_arrived, rest + height + 0.2 * table[["b"]].to_numpy() + times / 9, rest)
    return xr.DataArray(curves, coords={"time": times}, dims=["run", "time"])


@pytest.mark.tolerates("constant_output")
@pytest.mark.parametrize(("rest", "height"), [(0, 1), (0, 300), (20, 5), (1, -1)])
@pytest.mark.parametrize("times", [None, [0.2, 0.4, 0.6]])
def test_a_curve_that_rests_until_a_front_arrives_has_no_fill_value(rest, height, times):
    table = plain(100)
    assert set(noticed(table[list("abc")], front(table, rest, height, times))) <= {
        "constant_output"
    }


def test_one_time_of_such_a_curve_has_none_either():
    table = plain(100)
    assert noticed(table[list("abc")], front(table, 0, 1, [0.5]).to_numpy().ravel()) == {}


@pytest.mark.tolerates("constant_output", "fill_value")
def test_real_fill_values_in_curves_are_still_found():
    table = plain(100)
    x = table[list("abc")]
    warm = pd.DataFrame(280 + np.outer(table["y"], np.linspace(1, 2, 6))).add_prefix("t")
    in_a_region = warm.mask(table["c"] > 0.8, 0, axis=0)
    ends = np.random.default_rng(1).integers(1, 20, (100, 1))
    cut_short = warm.mask(np.arange(6) >= ends, 0)
    for curves in (in_a_region, cut_short):
        assert markers_in(noticed(x, curves)["fill_value"]) == [0]
    curves = front(table, 0, 1)
    curves[::25, 12:] = -999
    assert markers_in(noticed(x, curves)["fill_value"]) == [-999]
