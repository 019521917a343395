"""Plots for a paper: readable names, fitting scales, and nothing clipped."""

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text
from scipy import stats

import bartsobol as bs
from tests.support.caveats import tolerating
from tests.support.commands import refuse, succeed
from tests.support.fits import analyze, fit
from tests.support.trees import DATA, conjunction, one_draw, stump

matplotlib.use("agg")

LONG = "Share of the eventual warming that is realised within seventy years"
LABELS = {
    "rate": ("Decay rate", "s$^{-1}$"),
    "load": (LONG, "kN"),
    "metal": r"Metal $\alpha$",
    "tin": "Tin plate",
    "y": ("Yield of CO$_2$", "kg"),
    "both": LONG,
}


@pytest.fixture(scope="module")
def runs():
    rng = np.random.default_rng(0)
    x = pd.DataFrame({"rate": 10 ** rng.uniform(-6, 0, 100), "load": rng.random(100)})
    x["metal"] = rng.choice(["tin", "lead"], 100)
    x["concentration_of_species_A_in_the_upper_reactor"] = rng.random(100)
    return x.assign(
        y=np.log10(x["rate"]) * x["load"] + (x["metal"] == "tin") + rng.normal(0, 0.3, 100)
    )


@pytest.fixture(scope="module")
def posterior(runs):
    return fit(runs)


@pytest.fixture(scope="module")
def result(posterior):
    groups = {"both": ["rate", "load"], "alone": ["metal"]}
    return analyze(posterior, {"rate": stats.loguniform(1e-6, 1)}, groups=groups)


@pytest.fixture(scope="module")
def plots(runs, posterior, result):
    effects = bs.effects(posterior, ["rate", "load", "metal", ("rate", "load")], result, points=30)
    y = pd.DataFrame({year: runs["y"] * year + 3 * runs["load"] for year in range(1, 7)})
    with tolerating("default_law", "short_chains"):
        years = analyze(fit(runs.drop(columns="y"), y, draws=2, burn=60))
    named = years.assign_coords(output=[f"{LONG} {x}" for x in "abcdef"])
    places = {"lat": ("output", [0.0, 9] * 3), "lon": ("output", np.repeat([1.0, 5, 9], 2))}
    return {
        "maps": (bs.plot.maps, [years.assign_coords(places)], (2, 2)),
        "indices": (bs.plot.indices, [result], (1, 1)),
        "groups": (bs.plot.groups, [result], (1, 1)),
        "comparison": (bs.plot.comparison, [result], (2, 2)),
        "interactions": (bs.plot.interactions, [result], (1, 1)),
        "orders": (bs.plot.orders, [result], (1, 1)),
        "traces": (bs.plot.traces, [result], (3, 1)),
        "main_effects": (bs.plot.main_effects, [effects], (2, 2)),
        "surface": (bs.plot.surface, [effects], (1, 1)),
        "predictions": (bs.plot.predictions, [posterior], (1, 1)),
        "outputs": (bs.plot.outputs, [years], (1, 1)),
        "heat map": (bs.plot.outputs, [named], (1, 1)),
    }


def drawn_texts(figure):
    figure.draw_without_rendering()
    ticks = [
        tick
        for ax in figure.axes
        for axis in (ax.xaxis, ax.yaxis)
        for tick in (*axis.majorTicks, *axis.minorTicks)
    ]
    shown = [
        tick for ax in figure.axes for axis in (ax.xaxis, ax.yaxis) for tick in axis._update_ticks()
    ]
    hidden = {x for tick in ticks if tick not in shown for x in (tick.label1, tick.label2)}
    return [x for x in figure.findobj(Text) if x.get_visible() and x.get_text() and x not in hidden]


@pytest.mark.parametrize("size", [(3.6, 4.8), (7, 4.8)])
def test_every_plot_takes_labels_and_clips_nothing(plots, size):
    assert {function.__name__ for function, _, _ in plots.values()} == set(bs.plot.__all__)
    for name, (function, arguments, grid) in plots.items():
        figure = Figure(size, layout="constrained")
        function(*arguments, ax=figure.subplots(*grid, sharey=name == "comparison"), labels=LABELS)
        texts = drawn_texts(figure)
        words = " ".join(each.get_text() for each in texts).replace("\n", " ")
        assert "Decay rate" in words or "Yield of" in words, name
        assert "load" not in words, name
        for each in texts:
            box = each.get_window_extent()
            assert figure.bbox.padded(1).contains(*box.p0), (name, each)
            assert figure.bbox.padded(1).contains(*box.p1), (name, each)


def test_the_names_of_close_rows_do_not_overlap():
    names = [f"x{at}" for at in range(1, 9)]
    result = one_draw([stump(name) for name in names], names=names)
    labels = {name: f"{name}: {LONG}" for name in names}
    ax = bs.plot.indices(
        result, ax=Figure((3.5, 3), layout="constrained").subplots(), labels=labels
    )
    ax.figure.draw_without_rendering()
    boxes = [each.get_window_extent() for each in ax.get_yticklabels()]
    assert [box.count_overlaps(boxes) for box in boxes] == [1] * 8
    for each in ax.get_yticklabels():
        assert set(each.get_text().replace("\u2026", " ").split()[1:]) < set(LONG.split())


def test_outputs_that_span_decades_get_a_logarithmic_axis(plots):
    (years,) = plots["outputs"][1]
    for values, scale in ((10.0 ** np.arange(6), "log"), (np.arange(1.0, 7), "linear")):
        ax = bs.plot.outputs(years.assign_coords(output=values), ax=Figure().subplots())
        assert ax.get_xscale() == scale


def test_groups_shows_the_closed_and_total_shares(result, posterior):
    ax = bs.plot.groups(result, ax=Figure().subplots())
    assert [each.get_text() for each in ax.get_yticklabels()] == ["both", "alone"]
    for line, name in zip(ax.lines, ("group_closed", "group_total"), strict=True):
        np.testing.assert_allclose(line.get_xdata(), result[name].mean("draw"))
    with pytest.raises(ValueError, match="no groups"):
        bs.plot.groups(result.drop_dims("group"))
    with pytest.raises(ValueError, match="needs 'first_order'"):
        bs.plot.indices(result[["total_order"]])


@pytest.mark.parametrize("law", [None, {"rate": stats.loguniform(1e-6, 1)}])
def test_axes_are_logarithmic_where_runs_are_and_show_the_runs(runs, posterior, law):
    effects = bs.effects(posterior, ["rate", "load", "metal", ("rate", "load")], law, points=40)
    rate, load, metal = bs.plot.main_effects(
        effects, ax=Figure((9, 3)).subplots(1, 3), labels=LABELS
    )
    assert (rate.get_xscale(), load.get_xscale()) == ("log", "linear")
    assert rate.get_xlim()[0] < 1e-5
    assert rate.get_xlabel() == "Decay rate (s$^{-1}$)"
    assert effects["rate_weight"].sum() == pytest.approx(1)
    marks = np.array(load.collections[-1].get_segments())[:, 0, 0]
    np.testing.assert_array_equal(marks, np.sort(runs["load"]))
    assert [x.get_text() for x in metal.texts] == [
        f"n={n}" for n in runs["metal"].value_counts().sort_index()
    ]
    assert metal.get_xticklabels()[1].get_text() == "Tin plate"
    surface = bs.plot.surface(effects, ax=Figure().subplots())
    assert (surface.get_xscale(), surface.get_yscale()) == ("log", "linear")
    np.testing.assert_array_equal(surface.lines[-1].get_xydata(), runs[["rate", "load"]])


@pytest.mark.parametrize(
    ("law", "scale"),
    [
        (stats.lognorm(1), "log"),
        (stats.loguniform(1, 20), "log"),
        (stats.lognorm(0.2), "linear"),
        ((1e-9, 1), "linear"),
    ],
)
def test_a_law_alone_decides_the_scale_too(friedman, law, scale):
    (ax,) = bs.plot.main_effects(bs.effects(friedman, ["x4"], {"x4": law}), ax=Figure().subplots())
    assert ax.get_xscale() == scale


def test_a_negligible_pair_is_faint():
    result = one_draw([conjunction("x1", "x2", high=0.18), stump("x1")])
    assert result["sobol"].sel(variable_set="x1:x2") < 0.007
    mesh = bs.plot.interactions(result, ax=Figure().subplots()).collections[1]
    assert min(mesh.to_rgba(0.002)[:3]) > 0.9 > 0.5 > max(mesh.to_rgba(mesh.norm.vmax)[:3])


def test_the_fit_is_shown_at_runs_that_it_had_not_seen(runs, posterior):
    ax = bs.plot.predictions(posterior, ax=Figure().subplots())
    observed, predicted = ax.lines[1].get_data()
    assert sorted(observed) == sorted(runs["y"])
    assert 88 <= int(ax.get_title().removesuffix(" of 100 held-out runs").split()[-1]) <= 100
    own = posterior.predict(runs).mean("draw") - runs["y"].to_numpy()
    assert np.std(predicted - observed) > 1.1 * own.std()
    binary = fit(runs.assign(y=runs["y"] > -1))
    points = bs.plot.predictions(binary, ax=Figure().subplots()).lines[-1]
    np.testing.assert_allclose(*points.get_data(), atol=0.25)


def test_one_of_several_outputs_is_held_out(runs):
    both = fit(runs.assign(z=5 + 100 * runs["load"]), ["y", "z"])
    observed, predicted = (
        bs.plot.predictions(both, y="z", ax=Figure().subplots()).lines[1].get_data()
    )
    assert sorted(observed) == sorted(5 + 100 * runs["load"])
    np.testing.assert_allclose(predicted, observed, atol=3)


@pytest.mark.tolerates("which the result lacks")
def test_labels_reach_the_report_from_the_command(posterior, tmp_path):
    analyze(posterior, {"rate": stats.loguniform(1e-6, 1)}, out=tmp_path / "r", max_draws=4)
    (tmp_path / "labels.toml").write_text("y = ['Yield of CO$_2$', 'kg']\nmetl = 'Metal'\n")
    job = ["report", "r", "-o", "r.html", "--labels", "labels.toml"]
    done = succeed(*job, "--label", r"rate=Decay rate $\lambda$|s$^{-1}$", cwd=tmp_path)
    assert "Did you mean 'metal'" in done.stderr
    page = (tmp_path / "r.html").read_text("utf-8")
    assert all(x in page for x in ("What drives Yield of CO₂", "Decay rate λ accounts", "λ (s⁻¹)"))
    (tmp_path / "labels.toml").write_text("y = 3")
    assert "That of 'y' is 3" in refuse(*job, cwd=tmp_path)


def test_a_posterior_describes_itself(posterior, friedman):
    text = repr(posterior)
    for words in (
        "soft trees: 80 draws in 2 chains",
        "100 runs",
        "by cross-validation",
        "'lead', 'tin'",
    ):
        assert words in text
        assert words.replace("'", "&#x27;") in posterior._repr_html_()
    assert "from OpenBT: 20 draws>" in repr(friedman)


def test_a_summary_of_one_measure_or_the_top_few(result, tmp_path):
    whole = bs.summarize(result)
    pd.testing.assert_frame_equal(bs.summarize(result, measure="shapley"), whole.loc["shapley"])
    few = bs.summarize(result, measure=["sobol", "total_order"], top=2)
    assert few.index.unique("measure").tolist() == ["total_order", "sobol"]
    pd.testing.assert_frame_equal(few.loc["sobol"], whole.loc["sobol"].nlargest(2, "mean"))
    with pytest.raises(ValueError, match="Did you mean 'total_order'"):
        bs.summarize(result, measure="total_ordr")
    succeed("analyze", DATA / "openbt_friedman" / "posterior.obt", "-o", tmp_path)
    lines = succeed("summary", tmp_path, "--measure", "total_order", "--top", 1).stdout.splitlines()
    assert [line.split()[:3] for line in lines[2:]] == [["total_order", "x4", "1"]]
