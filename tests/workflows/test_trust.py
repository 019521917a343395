"""Each way in which runs fail to support an answer gets its warning, and sound runs get none."""

import itertools
import json
import re

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import xarray as xr
from scipy import stats
from sklearn.ensemble import GradientBoostingRegressor, RandomForestRegressor

import bartsobol as bs
from bartsobol.caveats.wording import WORDS
from bartsobol.laws.describing import laws_line
from tests.support.commands import run, succeed
from tests.support.designs import KINDS, sound_table, unit_points
from tests.support.fits import (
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
from tests.support.trees import DATA, node_table, stump


def remedy_of(warning):
    return eval(re.search(r'inputs=(\{.*\}|"empirical")', warning["text"])[1], {"scipy": scipy})


def stumps_on(table):
    """A posterior that needs no fit: a step at the middle of each input's range."""
    middles = (table.min() + table.max()) / 2
    return bs.read(node_table([stump(name, cut=cut) for name, cut in middles.items()]), table)


@pytest.mark.tolerates("default_law")
@pytest.mark.parametrize(
    ("table", "name", "assumed", "sampled", "family"),
    [
        ("log_sampled.csv", "rate", 0.20, 0.80, "loguniform"),
        ("normal_sampled.csv", "a", 0.62, 0.32, "norm"),
    ],
)
def test_an_assumed_law_that_matters_gets_both_figures_and_a_remedy_that_works(
    table, name, assumed, sampled, family, tmp_path
):
    posterior = fit(table, out=tmp_path / "fit")
    (warning,) = warned(analyze(posterior)).values()
    assert (warning["code"], warning["inputs"]) == ("default_law", [name])
    figures = list(map(float, re.findall(r" (0\.\d\d) ", warning["text"])))
    np.testing.assert_allclose(figures, [assumed, sampled], atol=0.03)
    assert remedy_of(warning)[name].dist.name == family
    result = analyze(posterior, remedy_of(warning))
    assert (shares(result)[name], warned(result)) == (pytest.approx(sampled, abs=0.03), {})

    (line,) = re.findall("`(.*)`", succeed("analyze", tmp_path / "fit").stderr)
    (tmp_path / "laws.toml").write_text(line)
    job = ["--inputs", tmp_path / "laws.toml", "--strict", "-o", tmp_path / "result"]
    assert f"as given: {name} {family}(" in succeed("analyze", tmp_path / "fit", *job).stdout
    xr.testing.assert_allclose(bs.open_result(tmp_path / "result"), result)


@pytest.mark.tolerates("default_law")
@pytest.mark.parametrize(
    "column",
    [
        lambda rng: rng.choice(["tin", "lead"], 200, p=[0.92, 0.08]),
        lambda rng: rng.random(200) < 0.1,
        lambda rng: rng.poisson(1.5, 200),
        lambda rng: rng.lognormal(0, 0.8, 200),
    ],
)
def test_uneven_runs_of_any_kind_are_warned_of_only_if_the_input_matters(column):
    table = plain(200).assign(c=column(np.random.default_rng(1)))
    c = table["c"].eq("tin") if table["c"].dtype.kind not in "bif" else table["c"]
    matters = table.assign(y=table["a"] + 0.2 * c / c.std())
    assert warned(analyze(fit(matters)))["default_law"]["inputs"] == ["c"]
    assert "default_law" not in warned(analyze(fit(table.assign(y=table["a"] + table["b"]))))


@pytest.mark.tolerates("default_law")
def test_a_given_law_is_never_second_guessed_even_in_a_store_that_is_reused(tmp_path):
    table = pd.read_csv(TABLES / "normal_sampled.csv")
    table["a"] = np.abs(table["a"])
    posterior = stumps_on(table[["a", "b"]])
    assert "default_law" in warned(analyze(posterior, out=tmp_path))
    assert warned(analyze(posterior, posterior.ranges, out=tmp_path)) == {}


@pytest.mark.tolerates("beyond_runs")
@pytest.mark.parametrize(
    ("law", "share"),
    [
        ((0, 10), "90%"),
        ((5, 6), "100%"),
        ((2, 2), "100%"),
        ({0.5: 1, 3: 1}, "50%"),
        (stats.norm(1, 1), "66%"),
        (stats.truncate(stats.Normal(), 0, 9), "32%"),
    ],
)
def test_a_law_beyond_the_runs(law, share):
    found = warned(analyze(stumps_on(plain(400)[["a", "b"]]), {"a": law}))["beyond_runs"]
    assert found["inputs"] == ["a"]
    assert found["text"].startswith(f"{share} of the law of 'a' lies beyond")


@pytest.mark.tolerates("beyond_runs")
def test_a_law_beyond_a_range_that_a_file_records(friedman):
    low, high = friedman.ranges["x2"]
    assert list(warned(analyze(friedman, {"x2": (low, 2 * high - low)}))) == ["beyond_runs"]


@pytest.mark.tolerates("between_levels")
def test_a_few_levels_say_nothing_of_what_lies_between():
    posterior = fit("four_levels.csv")
    (warning,) = warned(analyze(posterior)).values()
    assert (warning["code"], warning["inputs"]) == ("between_levels", list("abc"))
    assert "between_levels" not in warned(analyze(posterior, remedy_of(warning)))


@pytest.mark.tolerates("between_levels", "gap_in_runs")
@pytest.mark.parametrize(
    ("values", "law", "code"),
    [
        ([1, 2, 3], None, None),
        ([4, 6, 8], None, None),
        (range(1, 11), None, None),
        ([1, 2, 3], stats.randint(1, 4), None),
        ([1, 2, 3], (1, 3), "between_levels"),
        (range(1, 11), (1, 10), "between_levels"),
        ([300, 350, 400], None, "between_levels"),
        ([0.5, 1.5], None, None),
        ([0.5, 1.5], (0.5, 1.5), "between_levels"),
        (np.linspace(0, 1, 21), None, None),
        ([*np.linspace(0, 1, 60), *np.linspace(20, 21, 60)], None, "gap_in_runs"),
        ([*np.linspace(0, 1, 60), *np.linspace(20, 21, 60)], (10, 10), "gap_in_runs"),
        ([0.0, 0.5, 1.0], (0.25, 0.25), "gap_in_runs"),
        (np.linspace(0, 1, 120), (0.5, 0.5), None),
        (np.linspace(0, 1, 120), (0.5, 0.501), None),
        (np.geomspace(1e-6, 1, 120), {0.01: 1, 0.6: 1}, None),
    ],
)
def test_whole_numbers_are_no_cause_for_alarm_unless_their_law_is_continuous(values, law, code):
    table = plain(120)[["a"]].assign(n=np.resize(np.array(values), 120))
    found = warned(analyze(stumps_on(table), {"n": law} if law else None))
    assert list(found) == [code] * bool(code)


def test_by_default_soft_trees_take_a_count_at_its_whole_values():
    table = plain(120).assign(c=np.arange(120) % 3 + 1)
    table["y"] = table["a"] + table["c"] / 4
    result = analyze([fit(table), fit(table, seed=2)])
    assert (shares(result)["c"], warned(result)) == (pytest.approx(1 / 3, abs=0.01), {})
    assert "also between the whole numbers of 'c'" in laws_line(analyze(fit(table, trees=50)).attrs)


def star(inputs, steps, base=0.0):
    rows = np.full((1 + inputs * len(steps), inputs), base)
    for at, (column, step) in enumerate(itertools.product(range(inputs), steps), 1):
        rows[at, column] = step
    table = pd.DataFrame(rows).add_prefix("v")
    return table.assign(y=rows @ np.linspace(1, 2, inputs))


@pytest.mark.tolerates("one_at_a_time")
@pytest.mark.parametrize(
    "table",
    [
        lambda: pd.read_csv(TABLES / "one_at_a_time.csv"),
        lambda: star(6, [-0.1, 0.1]),
        lambda: star(15, [1.0]),
        lambda: (
            star(3, np.linspace(-1, 1, 14)) + np.random.default_rng(0).normal(0, 0.002, (43, 4))
        ),
        lambda: star(2, np.linspace(-1, 1, 8)),
        lambda: star(40, [0.5, 0.9, 1.1, 2], 1.0),
        lambda: pd.concat([star(4, [-1, -0.5, 0.5, 1]).assign(site=each) for each in "uvw"]),
    ],
)
def test_one_at_a_time_designs(table):
    found = noticed(table())
    assert found["one_at_a_time"].inputs == tuple(table().filter(regex="^[abcv]"))
    assert "dependent_inputs" not in found


def replicated(extra, settings=40, repeats=5, inputs=3):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.random((settings, inputs)).round(3)).add_prefix("v")
    table = table.assign(y=rng.normal(size=settings)).loc[np.arange(settings).repeat(repeats)]
    table["y"] += rng.normal(0, 0.05, len(table))
    more = {"seed": rng.integers(10**9, size=len(table)), "rep": np.arange(len(table)) % repeats}
    more["label"] = np.array(list("vwxyz"))[more["rep"]]
    return table.assign(**{name: more[name] for name in extra}).sample(frac=1, random_state=0)


@pytest.mark.parametrize("extra", [[], ["seed"], ["rep"], ["label"], ["seed", "rep"]])
@pytest.mark.parametrize("inputs", [1, 3, 20])
@pytest.mark.parametrize("is_grid", [False, True])
def test_repeats_of_a_setting_are_found_whatever_tells_them_apart(extra, inputs, is_grid):
    table = replicated(extra, inputs=inputs)
    names = list(table.filter(regex="^v"))
    if is_grid and inputs > 1:
        table[names] = (table[names] * 6).astype(int) / 10
    runs = runs_of(table)
    expected = table.groupby(names, sort=False).ngroup()
    np.testing.assert_array_equal(runs.repeat_group, expected)
    assert runs.header.caveats == ()


@pytest.mark.tolerates("poor_fit")
@pytest.mark.parametrize("table", ["replicates.csv", replicated(["seed"])], ids=["equal", "seeded"])
def test_repeats_do_not_flatter_a_fit_of_noise(table):
    result = analyze(fit(table))
    assert json.loads(result.attrs["fit"])["explained"] < 0.1
    assert "poor_fit" in warned(result)


def test_the_runs_of_saltellis_design_are_held_out_by_base_point():
    a, b = np.random.default_rng(0).random((2, 30, 6))
    x = np.concatenate([a, *(np.where(np.arange(6) == at, b, a) for at in range(6)), b])
    runs = runs_of(x, x.sum(axis=1))
    np.testing.assert_array_equal(runs.repeat_group[:210], np.tile(np.arange(30), 7))
    assert runs.header.caveats == ()


def test_levels_that_are_all_run_are_not_held_out_whole():
    rng = np.random.default_rng(0)
    level = np.arange(120) % 12
    table = pd.DataFrame({"kind": [f"k{n}" for n in level], "y": rng.normal(size=12)[level]})
    assert warned(analyze(fit(table.assign(y=table["y"] + rng.normal(0, 0.1, 120))))) == {}


def kept(table, rule):
    return table[rule(table)][:150]


DEPENDENT = {
    "log": (lambda t: t.assign(d=np.exp(20 * t["a"])), "ad"),
    "square": (lambda t: t.assign(d=(t["a"] - 0.5) ** 2), "ad"),
    "wave": (lambda t: t.assign(d=np.sin(14 * t["b"])), "bd"),
    "noisy": (lambda t: t.assign(d=t["a"] + 0.4 * np.random.default_rng(5).normal(size=400)), "ad"),
    "band": (lambda t: t.assign(d=np.where(abs(t["c"] - 0.5) < 0.2, "in", "out")), "cd"),
    "low < high": (lambda t: kept(t, lambda t: t["a"] < t["b"]), "ab"),
    "low < high in few runs": (lambda t: kept(t, lambda t: t["a"] < t["b"])[:40], "ab"),
    "shared budget": (lambda t: kept(t, lambda t: t["a"] + t["b"] + t["c"] < 1), "abc"),
    "alias": (
        lambda t: t.assign(d=t.index % 2, e=t.index // 2 % 2, f=(t.index + 1) // 2 % 2),
        "def",
    ),
    "budget": (lambda t: kept(t, lambda t: t["a"] + t["c"] < 1), "ac"),
    "disc": (lambda t: t[(t["a"] - 0.5) ** 2 + (t["b"] - 0.5) ** 2 < 0.25], "ab"),
    "sum": (lambda t: t.assign(d=5 - t["a"] - t["b"] - t["c"])[:20], "abcd"),
    "product": (lambda t: t.assign(d=(t["a"] - 0.5) * (t["b"] - 0.5)), "abd"),
    "ratio": (lambda t: t.assign(d=t["a"] / (0.1 + t["c"]))[:60], "acd"),
    "numbered nests": (lambda t: t.assign(d=t.index % 12, e=t.index % 12 * 7 % 4), "de"),
    "many nests": (
        lambda t: t.assign(d=[f"p{n % 80}" for n in t.index], e=[f"s{n % 5}" for n in t.index]),
        "de",
    ),
}


@pytest.mark.parametrize(("spoil", "members"), DEPENDENT.values(), ids=DEPENDENT)
def test_dependence_of_any_shape(spoil, members):
    caveats = runs_of(spoil(plain(400))).header.caveats
    assert [each.inputs for each in caveats if each.code == "dependent_inputs"] == [tuple(members)]


@pytest.mark.tolerates("copy_of_response")
@pytest.mark.parametrize(
    ("table", "response", "members"),
    [
        ("input_and_its_log.csv", "y", ("dose", "log_dose")),
        ("nested.csv", "y", ("site", "plot")),
        ("mixture.csv", "y", ("sand", "silt", "clay", "peat")),
        ("two_outputs.csv", "mass", ("a", "b", "c", "cost")),
    ],
)
def test_dependence_in_tables(table, response, members):
    assert noticed(table, response)["dependent_inputs"].inputs == members


@pytest.mark.parametrize("kind", KINDS)
def test_another_output_is_found_among_many_inputs(kind):
    x = unit_points(kind, 300, 60, np.random.default_rng(0))
    x[:, 59] = np.exp(x[:, :8].sum(axis=1))
    expected = tuple(f"x{n}" for n in (*range(1, 9), 60))
    assert noticed(x, x[:, 0] + x[:, 9])["dependent_inputs"].inputs == expected


def test_half_of_a_design_that_was_kept_by_its_response():
    found = noticed("kept_if_y_over_3.csv")["dependent_inputs"]
    assert found.inputs == tuple("abc")
    assert "Put back any runs that were dropped" in found.text


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("weights", [[3, 2, 1], [1, 1, 1, 1, 1, 0, 0, 0]])
def test_runs_that_were_kept_by_their_response_whatever_the_seed(kind, weights):
    for seed in range(8):
        x = unit_points(kind, 300, len(weights), np.random.default_rng(seed))
        y = x @ weights
        assert "dependent_inputs" in noticed(x[y > np.median(y)], y[y > np.median(y)])


def test_a_correlation_is_found_in_part_of_a_latin_hypercube_whatever_the_response():
    table = pd.read_csv(TABLES / "kept_if_y_over_3.csv")
    assert noticed(table.assign(y=table["c"] ** 2))["dependent_inputs"].inputs == ("a", "b")


FUNCTIONS = {
    "rising": np.exp,
    "turning": lambda y: (y - 3) ** 2,
    "flag": lambda y: y > 4,
    "rounded": lambda y: y.round(1),
    "words": lambda y: np.where(y > 4, "high", np.where(y < 2, "low", "usual")),
}


@pytest.mark.tolerates("copy_of_response")
@pytest.mark.parametrize("function", FUNCTIONS.values(), ids=FUNCTIONS)
def test_a_function_of_the_response_among_the_inputs_is_named(function):
    table = plain()
    table.insert(0, "extra", function(table["y"]))
    found = noticed(table)
    assert found["copy_of_response"].inputs == ("extra",)
    remedies = {x for each in found.values() for x in re.findall(r"ignore=(\[.*?\])", each.text)}
    assert remedies == {"['extra']"}
    assert noticed(table, ignore=["extra"]) == {}


@pytest.mark.tolerates("copy_of_response")
def test_the_output_that_an_event_is_read_from_is_named():
    table = plain()
    assert noticed(table.assign(high=table["y"] > 4), "high")["copy_of_response"].inputs == ("y",)


@pytest.mark.tolerates("copy_of_response")
def test_another_output_is_named_among_more_inputs_than_runs():
    found = noticed(pd.read_csv(DATA / "methane" / "runs.csv.xz"), "log_tau")
    assert found["copy_of_response"].inputs == ("tau_ms",)
    assert not re.search(r"ignore=\[.R", found["dependent_inputs"].text)


def test_a_real_input_that_decides_the_response_is_not_taken_for_an_output():
    table = plain()
    assert noticed(table.assign(y=np.exp(table["a"]))) == {}
    switched = table.assign(on=table.index % 2, y=table["y"] + 9 * (table.index % 2))
    assert noticed(switched) == {}
    # Here 'a' can be read back from the response, since a jump keeps its two branches apart.
    for is_on in (switched["on"], table["b"] > 0.5):
        assert noticed(switched.assign(y=table["a"] + 2 * is_on)) == {}


@pytest.mark.tolerates("dummy_left_out")
@pytest.mark.parametrize(
    "outputs",
    [
        lambda z: {"low": (z < z.quantile(0.1)) * 1, "high": (z > z.quantile(0.9)) * 1},
        lambda z: {"low": (z < z.quantile(0.3)) * 1, "high": (z > z.quantile(0.7)) * 1},
        lambda z: {"surplus": np.maximum(z, 0), "deficit": np.maximum(-z, 0)},
    ],
)
def test_outputs_that_exclude_each_other_are_no_one_at_a_time_design(outputs):
    table = plain(900)
    found = noticed(table.assign(**outputs(table["a"] - table["c"])))
    assert "one_at_a_time" not in found
    assert "dependent_inputs" in found


@pytest.mark.tolerates("one_at_a_time", "row_number")
def test_a_star_is_still_found_beside_a_seed_and_a_number():
    table = star(4, np.linspace(-1, 1, 10))
    seeds = np.random.default_rng(0).integers(10**9, size=len(table))
    assert "one_at_a_time" in noticed(table.assign(seed=seeds, run=table.index))


@pytest.mark.tolerates("rounding_noise")
@pytest.mark.parametrize(("step", "count"), [(1, 900), (0.5, 900), (180, 5)])
def test_unix_times_are_no_rounding_noise(step, count):
    table = plain()
    times = 1_700_000_000 + step * np.floor(count * table["a"])
    assert noticed(table.assign(a=times)) == {}
    assert noticed(table.assign(y=times)) == {}
    assert "rounding_noise" in noticed(table.assign(y=times.astype("f4")))


def test_far_apart_inputs_among_very_many():
    x = np.random.default_rng(0).random((60, 1500))
    x[:, 1400], x[:, 700] = x[:, 3], x[:, 650] ** 9
    caveats = runs_of(x, x[:, 0] + x[:, 1]).header.caveats
    assert {each.inputs for each in caveats} == {("x4", "x1401"), ("x651", "x701")}


@pytest.mark.tolerates("failed_runs", "fill_value")
@pytest.mark.parametrize(
    ("fills", "offset"),
    [
        ([-999], 0),
        ([-9999] * 20, 0),
        ([9.96921e36] * 3, 0),
        ([1e20, -999, -9999], 0),
        ([0] * 6, 280),
        ([-1] * 6, 2),
        ([-999.9] * 6, 1),
    ],
)
def test_fill_values_are_named_and_the_remedy_removes_them(fills, offset):
    table = plain()
    table["y"] += offset
    table.loc[: len(fills) - 1, "y"] = fills
    ((code, found),) = noticed(table).items()
    markers = eval(re.search(r"missing=(\[.*\])", found.text)[1])
    assert (code, set(markers)) == ("fill_value", set(fills))
    assert len(runs_of(table, missing=markers).y) == 80 - len(fills)


@pytest.mark.tolerates("distant_runs", "fill_value")
def test_markers_among_large_responses_and_penalties():
    table = plain(120)
    y, is_failed = table["y"], table["c"] > 0.8
    assert "fill_value" in noticed(table.assign(y=(1000 * y).mask(is_failed, -999)))
    for penalised in (y.round().mask(is_failed, 1e6), y.mask(is_failed, 1e6 + y)):
        assert list(noticed(table.assign(y=penalised))) == ["distant_runs"]
    for levels in ([1e9, 1e10, 1e11], [1, 5, 99]):
        assert noticed(table.assign(c=levels * 40)) == {}


@pytest.mark.tolerates("dependent_inputs")
def test_sobol_points_in_many_dimensions_are_not_taken_for_dependent():
    designs = (stats.qmc.Sobol(30, seed=seed).random(128) for seed in range(40))
    assert sum(bool(noticed(x, x[:, 0] + x[:, 1])) for x in designs) <= 1


@pytest.mark.tolerates("fill_value")
def test_a_fill_value_in_an_input_and_none_in_a_response_that_is_often_zero():
    table = plain()
    assert noticed(table.assign(b=table["b"].mask(table.index < 3, -999)))["fill_value"].inputs == (
        "b",
    )
    assert noticed(table.assign(y=np.maximum(table["y"] - 3, 0))) == {}
    assert noticed(table.assign(y=table["y"].round() - 2)) == {}


@pytest.mark.tolerates("failed_region", "failed_runs")
@pytest.mark.parametrize(
    ("rule", "words"),
    [
        (lambda t: t["c"] > 0.8, "c > 0.8:"),
        (lambda t: t["a"] < 0.1, "a < 0.1:"),
        (lambda t: abs(t["b"] - 0.5) < 0.1, "0.4 < b < 0.6:"),
        (lambda t: (t["a"] > 0.6) & (t["b"] < 0.3), r"b < 0.(29\d*|3) and a > 0.6:"),
        (lambda t: (t["metal"] == "tin") & (t.index % 2 == 0), "metal is 'tin':"),
    ],
)
def test_failed_runs_that_lie_together(rule, words):
    table = plain(300).assign(metal=["tin", "lead", "zinc"] * 100)
    found = noticed(table.assign(y=table["y"].mask(rule(table))))
    assert re.match(f"Runs failed where {words}", found["failed_region"].text)


@pytest.mark.tolerates("failed_runs", "failed_region")
def test_runs_that_fail_at_random_are_seldom_said_to_lie_together():
    tables = (plain(100, seed) for seed in range(100))
    spoiled = (t.assign(y=t["y"].mask(t.index < 3 + at % 30)) for at, t in enumerate(tables))
    assert sum("failed_region" in noticed(each) for each in spoiled) <= 2


@pytest.mark.tolerates("rounding_noise")
def test_rounding_noise_is_refused_or_named():
    with pytest.raises(ValueError, match=r"constant, at 0\.3, but for rounding"):
        runs_of("rounding_noise.csv")
    table = plain()
    a, b = (table[name].astype("f4") for name in "ab")
    for y in (
        (a + np.float32(0.3)) - a + b - b,
        table["a"] * 7 + table["b"] - table["b"] - table["a"] * 7,
    ):
        assert "rounding_noise" in noticed(table.assign(y=y))
    for y in (1e-30 * table["y"], 1e9 + table["y"], 1e-12 * table["y"].round()):
        assert noticed(table.assign(y=y)) == {}


@pytest.mark.tolerates("one_at_a_time", "poor_training_fit")
def test_an_imported_fit_is_checked_against_its_table():
    table = plain(200)
    x, y = table[list("abc")], table["y"]
    good = RandomForestRegressor(5, random_state=0).fit(x, y)
    assert warned(analyze(bs.read(good, table, "y"))) == {}
    timid = GradientBoostingRegressor(n_estimators=3, learning_rate=0.02).fit(x, y)
    share = f"about {timid.score(x, y):.0%} of"
    assert share in warned(analyze(bs.read(timid, table, "y")))["poor_training_fit"]["text"]
    other = table.assign(y=y.to_numpy()[::-1])
    assert list(warned(analyze(bs.read(good, other, "y")))) == ["poor_training_fit"]
    runs = pd.read_csv(TABLES / "one_at_a_time.csv")
    model = RandomForestRegressor(5, random_state=0).fit(runs[list("abc")], runs["y"])
    assert list(warned(analyze(bs.read(model, runs, "y")))) == ["one_at_a_time"]


@pytest.mark.tolerates("constant_draws")
@pytest.mark.parametrize(("n_constant", "codes"), [(1, []), (4, ["constant_draws"])])
def test_a_stray_constant_draw_is_counted_but_is_no_cause_for_alarm(n_constant, codes):
    draws = [[0.0]] * n_constant + [[stump("a")]] * (400 - n_constant)
    result = analyze(bs.read(node_table(*draws), plain()[["a"]]))
    assert (result.attrs["constant_draws"], list(warned(result))) == (n_constant, codes)


@pytest.mark.tolerates("repeated_chains")
def test_chains_that_repeat_one_another():
    first, path = fit(plain()), DATA / "openbt_friedman" / "posterior.obt"
    for twins in ([first, first], [first, fit(plain(), burn=301)], [path, path]):
        with pytest.warns(UserWarning, match="chains repeat one another"):
            assert "repeated_chains" in warned(analyze(bs.read(twins)))
    assert warned(analyze([first, fit(plain(), seed=2)])) == {}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.tolerates("anything")
def test_sound_tables_seldom_get_a_warning_before_the_fit(kind):
    tables = (sound_table(kind, seed)[0] for seed in range(1000, 1060))
    assert sum(bool(noticed(each)) for each in tables) <= 1


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", [1000, 1001])
def test_sound_tables_get_no_warning(kind, seed):
    table, laws = sound_table(kind, seed, most_rows=64)
    result = analyze(fit(table, draws=100, burn=600), laws)
    assert warned(result) == {}
    assert bs.summarize(result).attrs["warnings"] == []


@pytest.mark.tolerates("failed_region", "failed_runs")
@pytest.mark.usefixtures("blank_figures")
def test_warnings_are_stored_lead_the_report_and_set_the_exit_status(tmp_path):
    job = [TABLES / "fill_values.csv", "--response", "y", *SHORT_FLAGS, "--missing", "-999"]
    done = run("analyze", *job, "--strict", "-o", tmp_path / "r")
    assert (done.returncode, done.stderr.count("Runs failed where c > 0.8")) == (3, 1)
    assert "Input laws, assumed since none were given: uniform" in done.stdout
    stored = json.loads(xr.open_zarr(tmp_path / "r").attrs["warnings"])
    assert [list(each.values())[:2] for each in stored] == [
        ["failed_runs", []],
        ["failed_region", ["c"]],
    ]
    page = tmp_path / "page.html"
    for command in (
        ["summary", tmp_path / "r", "--csv"],
        ["report", tmp_path / "r", "-o", page],
        ["fit", *job, "-o", tmp_path / "p"],
        ["convert", tmp_path / "p", "-o", tmp_path / "q"],
    ):
        assert run(*command, "--strict").returncode == 3
    assert page.read_text().index("Runs failed") < page.read_text().index('id="finding"')
    assert json.loads(succeed("summary", tmp_path / "r", "--json").stdout)["codes"] == [
        "failed_runs",
        "failed_region",
    ]


@pytest.mark.tolerates("fill_value")
def test_a_stored_warning_speaks_to_whoever_opens_it(tmp_path):
    said = succeed(
        "analyze", TABLES / "fill_values.csv", "--response", "y", *SHORT_FLAGS, "-o", tmp_path
    )
    assert "with --missing -999." in said.stderr
    assert "with missing=[-999]." in bs.summarize(tmp_path).attrs["warnings"][0]


def test_every_warning_is_free_of_the_other_interface_and_is_in_the_manual():
    manual = (DATA.parents[1] / "docs" / "how-to.md").read_text()
    for code, words in WORDS.items():
        assert " --" not in words
        assert not re.search(r"\w=", re.sub("{.*?}", "", words))
        assert f"`{code}`" in manual
