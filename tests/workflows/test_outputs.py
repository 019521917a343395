"""Several outputs, against brute force on each one's own predictions and a simulator."""

import itertools
import json
from importlib.resources import files

import dask
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bartsobol as bs
from bartsobol_storage.stores.ledger import Ledger
from tests.support.commands import interrupted_at, snapshot, succeed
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

CLIMATE = files("bartsobol") / "data" / "climate"
TIME = np.linspace(0, 1, 12)
LAWS = {
    "a": {0.1: 1, 0.4: 2, 0.7: 1, 0.9: 3},
    "b": {0.2: 1, 0.5: 1, 0.8: 2},
    "metal": {"tin": 1, "lead": 2},
}


def curves(rows=60, noise=0.0):
    rng = np.random.default_rng(0)
    x = plain(rows)[["a", "b"]].assign(metal=rng.choice(["tin", "lead"], rows))
    a, b, tin = (each.to_numpy()[:, None] for each in (x["a"], x["b"], x["metal"] == "tin"))
    y = 3 * a * (1 - TIME) + 4 * a * b * TIME + tin * b * TIME**2 + rng.normal(0, noise, (rows, 12))
    return x, xr.DataArray(
        y, {"time": TIME, "late": ("time", TIME > 0.5)}, ("run", "time"), "height"
    )


@pytest.fixture(scope="module")
def posterior():
    return fit(*curves(), draws=10)


@pytest.fixture(scope="module")
def result(posterior):
    return analyze(posterior, groups={"pair": ["a", "metal"]})


def parts_by_definition(f, weights):
    """Return the variance in each set of the last three axes of f, by the ANOVA decomposition."""

    def mean(values, axes):
        for axis in axes:
            values = np.expand_dims(np.average(values, axis - 3, weights[axis]), axis - 3)
        return values

    terms, parts = {}, {}
    for members in (c for size in range(4) for c in itertools.combinations(range(3), size)):
        lower = sum(term for inner, term in terms.items() if set(inner) < set(members))
        terms[members] = mean(f, set(range(3)) - set(members)) - lower
        parts[members] = mean(np.broadcast_to(terms[members] ** 2, f.shape), range(3))[..., 0, 0, 0]
    del parts[()]
    return terms[()][..., 0, 0, 0], parts


@pytest.mark.parametrize("options", [{}, {"trees": 15, "burn": 30}], ids=["soft", "classic"])
@pytest.mark.parametrize("noise", [0.0, 0.1])
def test_every_index_of_every_output_agrees_with_brute_force(options, noise):
    posterior = fit(*curves(noise=noise), **{"draws": 3} | options)
    result = analyze(posterior, LAWS, order=3, groups={"pair": ["a", "metal"]})
    assert json.loads(result.attrs["fit"])["components"] > 1
    grid = pd.DataFrame(itertools.product(*LAWS.values()), columns=list(LAWS))
    f = (
        posterior.predict(grid)
        .transpose("draw", "output", "row")
        .to_numpy()
        .reshape(6, 12, 4, 3, 2)
    )
    mean, parts = parts_by_definition(f, [list(each.values()) for each in LAWS.values()])
    variance = sum(parts.values())

    def summed(weight, columns=range(3)):
        return (
            np.stack([sum(v * weight(at, key) for key, v in parts.items()) for at in columns], -1)
            / variance[..., None]
        )

    expected = {
        "mean": mean,
        "variance": variance,
        "sobol": summed(lambda at, key: at == key, list(parts)),
        "first_order": summed(lambda at, key: key == (at,)),
        "total_order": summed(lambda at, key: at in key),
        "shapley": summed(lambda at, key: (at in key) / len(key)),
        "by_order": summed(lambda at, key: len(key) == at + 1),
        "group_closed": summed(lambda at, key: 1 not in key, [0]),
        "group_total": summed(lambda at, key: key != (1,), [0]),
    }
    for name, values in expected.items():
        np.testing.assert_allclose(result[name], values, atol=1e-10, rtol=1e-10, err_msg=name)
    effects = bs.effects(posterior, ["a", ("a", "b")], LAWS, at={n: list(LAWS[n]) for n in "ab"})
    given = np.average(f, -1, [1, 2])
    np.testing.assert_allclose(effects["a:b"], given, atol=1e-10)
    np.testing.assert_allclose(effects["a"], np.average(given, -1, [1, 1, 2]), atol=1e-10)


def test_under_continuous_laws_too(posterior):
    result = analyze(posterior, {"a": (0.1, 0.9), "b": (0.1, 0.9)}, max_draws=2)
    middles = 0.1 + 0.8 * (np.arange(150) + 0.5) / 150
    grid = pd.DataFrame(itertools.product(middles, middles, ["tin", "lead"]), columns=list(LAWS))
    f = posterior.predict(grid).sel(draw=[0, 10]).transpose("draw", "output", "row").to_numpy()
    _, parts = parts_by_definition(f.reshape(2, 12, 150, 150, 2), [None] * 3)
    np.testing.assert_allclose(result["variance"], sum(parts.values()), rtol=2e-4)


def test_the_climates_eighty_years():
    posterior = fit(CLIMATE / "yearly_runs.csv", "warming_2*", draws=25, burn=1000)
    result = analyze(posterior, CLIMATE / "reference.csv")
    reference = pd.read_csv(CLIMATE / "yearly_reference.csv")
    for measure in ("first_order", "total_order"):
        expected = reference.pivot(index="year", columns="variable", values=measure)
        np.testing.assert_allclose(
            result[measure].mean("draw"), expected[posterior.variables], atol=0.005
        )
    assert (result.attrs["response"], warned(result)) == ("warming", {})
    assert result["explained"].min() > 0.999
    assert bs.plot.outputs(result).get_xlim() == (2021, 2100)
    plt.close("all")


@pytest.mark.tolerates("odd_output")
def test_an_input_that_the_pattern_catches_is_warned_of():
    assert (
        "for 'warming_fraction'"
        in noticed(CLIMATE / "yearly_runs.csv", "warming_*")["odd_output"].text
    )


def test_two_outputs_each_for_itself_and_overall(tmp_path):
    job = [TABLES / "two_outputs.csv", "--response=cost", "--response=mass", *SHORT_FLAGS]
    printed = succeed("analyze", *job, "--strict", "-o", tmp_path).stdout
    assert all(each in printed for each in ("Over 2 output", "cost: about 99%", "mass: about 99%"))
    result = bs.open_result(tmp_path)
    np.testing.assert_allclose(
        result["total_order"].mean("draw"), [PLAIN, [0.1, 0, 0.9]], atol=0.02
    )
    for weights, expected in [
        ("variance", np.array([10, 4, 10]) / 24),
        ("equal", (PLAIN + np.array([0.1, 0, 0.9])) / 2),
        ({"mass": 2}, [0.1, 0, 0.9]),
        ([1, 0], PLAIN),
    ]:
        np.testing.assert_allclose(shares(bs.overall(result, weights)), expected, atol=0.02)
    for weights in ("size", [1, -1], [1], {"weight": 1}):
        with pytest.raises(ValueError, match="weights"):
            bs.overall(result, weights)
    assert "total_order,mass,c,0." in succeed("summary", tmp_path, "--csv").stdout
    assert (
        json.loads(succeed("summary", tmp_path, "--json").stdout)["indices"][0]["output"] == "cost"
    )
    assert bs.plot.outputs(result).images
    plt.close("all")


def test_every_way_of_giving_outputs(tmp_path):
    table = pd.read_csv(TABLES / "two_outputs.csv")
    x, y = table[list("abc")], table[["cost", "mass"]]
    np.savetxt(tmp_path / "y", y)
    for given, labels in [
        ((table, ["cost", "mass"]), ["cost", "mass"]),
        ((table, "[cm]*s*"), ["cost", "mass"]),
        ((x, y), ["cost", "mass"]),
        ((x, y.to_numpy()), ["y1", "y2"]),
        ((x, tmp_path / "y"), ["y1", "y2"]),
        (
            (x, xr.DataArray(y.to_numpy()[:, None], dims=["run", "u", "v"])),
            ["u=0, v=0", "u=0, v=1"],
        ),
    ]:
        runs = runs_of(*given)
        assert (runs.header.outputs["output"][1], runs.header.names) == (labels, list("abc"))
        np.testing.assert_allclose(runs.y, y, rtol=1e-15)
    for one, has_dimension in (("y", False), (["y"], True), ("y*", True)):
        assert bool(runs_of(plain(), one).header.outputs) == has_dimension
    assert not runs_of(x, ["yes", "no"] * 40).header.outputs


def test_coordinates_and_labels_survive_a_store(tmp_path):
    x, y = curves()
    y = y.assign_coords(time=pd.date_range("2030-01-01", periods=12))
    posterior = fit(x, y, draws=3, burn=100, chains=1, out=tmp_path / "p")
    result = analyze(bs.read(tmp_path / "p"), out=tmp_path / "r")
    for each in (result, posterior.sigma, posterior.predict(x), bs.effects(posterior, "a")):
        np.testing.assert_array_equal(each["output"], y["time"])
        np.testing.assert_array_equal(each["late"], y["late"])
    assert xr.open_zarr(tmp_path / "r")["shapley"].dims == ("draw", "output", "variable")
    assert json.loads(succeed("info", tmp_path / "r", "--verify", "--json").stdout)["outputs"] == 12
    assert "2030-01-12" in succeed("summary", tmp_path / "r").stdout


@pytest.mark.tolerates("constant_output", "missing_output", "poor_outputs")
def test_one_outputs_trouble_harms_no_other():
    x, y = curves(noise=0.02)
    table = y.to_pandas().add_prefix("t")
    noise = np.random.default_rng(1).normal(size=60)
    clean, troubled = (
        analyze(fit(x, each, draws=20))
        for each in (table, table.assign(start=1.5, also=0, noise=noise, lost=table["t0.0"][:9]))
    )
    assert list(warned(troubled)) == ["constant_output", "missing_output", "poor_outputs"]
    assert "variance of 'noise' at" in warned(troubled)["poor_outputs"]["text"]
    assert troubled["shapley"].sel(output=["start", "also", "lost"]).isnull().all()
    assert (troubled["mean"].sel(output="start") == 1.5).all()
    np.testing.assert_allclose(
        troubled["total_order"].mean("draw")[:12], clean["total_order"].mean("draw"), atol=0.01
    )
    assert np.isfinite(bs.overall(troubled, "equal")["shapley"]).all()


def test_noise_adds_no_components_and_shows_in_sigma():
    posterior = fit(*curves(150, noise=0.3), draws=10)
    assert json.loads(analyze(posterior).attrs["fit"])["components"] <= 3
    np.testing.assert_allclose(posterior.sigma.mean("draw"), 0.3, rtol=0.35)


def test_intervals_on_noisy_curves_hold_the_truth():
    time, covered = np.linspace(0.2, 0.8, 40), []
    for seed in range(3):
        x, noise = (
            plain(70, seed)[["a", "b"]],
            np.random.default_rng(seed + 9).normal(size=(70, 40)),
        )
        y = x.to_numpy() @ [time, 1 - time] + 0.15 * noise
        found = analyze(fit(x, y), {"a": (0, 1), "b": (0, 1)})["total_order"].sel(variable="a")
        low, high = found.quantile([0.025, 0.975], "draw").to_numpy()
        truth = time**2 / (time**2 + (1 - time) ** 2)
        covered.append((low < truth) & (truth < high))
    assert np.mean(covered) > 0.85


def test_an_input_that_drives_one_of_many_noisy_outputs_is_found():
    x = plain(150)[["a", "b", "c"]]
    y = (x @ [1, 0.3, 0]).to_numpy()[:, None] + np.random.default_rng(1).normal(0, 0.2, (150, 200))
    y[:, -1] += 0.6 * x["c"]
    found = analyze(fit(x, y))["total_order"].sel(variable="c").mean("draw").to_numpy()
    assert found[-1] == pytest.approx(0.36 / 1.45, abs=0.1)
    assert found[:-1].max() < 0.02


def test_draws_keep_their_weights_however_they_are_chosen():
    posterior = fit(*curves(noise=0.3), draws=10)
    whole, few = analyze(posterior), analyze(posterior, max_draws=7, chunk_draws=2)
    for name in ("mean", "variance", "total_order"):
        np.testing.assert_array_equal(few[name], whole[name].sel(draw=few["draw"]))


@pytest.mark.parametrize("outputs", [0, slice(None)])
def test_an_array_whose_runs_are_in_another_order_is_refused(outputs):
    x, y = curves()
    with pytest.raises(ValueError, match="different orders"):
        runs_of(x, y.assign_coords(run=x.index)[::-1, outputs])


@pytest.mark.parametrize("labels", [range(2020, 2032), np.logspace(-6, 1, 12)])
def test_columns_that_are_numbers_stay_numbers(labels):
    x, y = curves()
    found = analyze(fit(x, pd.DataFrame(y.to_numpy(), columns=labels), draws=4))
    np.testing.assert_array_equal(found["output"], labels)
    alone = bs.overall(found, {labels[3]: 1})
    np.testing.assert_allclose(alone["total_order"], found["total_order"].sel(output=labels[3]))


def test_an_input_that_equals_one_output_is_still_an_input_of_the_others():
    x, y = curves()
    y[:, -1] = x["a"].to_numpy()
    assert "copy_of_response" not in noticed(x, y)


def test_durations_are_drawn_in_a_unit_that_suits_them(result):
    aged = result.drop_vars("time").assign_coords(age=("output", np.arange(12).astype("m8[h]")))
    ax = bs.plot.outputs(aged.assign_coords(output=aged["age"].variable))
    assert ax.get_xlabel() == "age (hours)"
    np.testing.assert_array_equal(ax.lines[0].get_xdata(), np.arange(12))
    plt.close("all")


def test_the_axis_is_the_dimension_and_not_another_coordinate(result):
    ax = bs.plot.outputs(result.assign_coords(co2=("output", np.cos(9 * TIME))))
    assert ax.get_xlabel() == "time"
    plt.close("all")


def test_chunks_workers_and_interruptions_change_no_bit(result, tmp_path, monkeypatch, request):
    groups = {"groups": {"pair": ["a", "metal"]}, "chunk_draws": 3}

    def job(out):
        return analyze(fit(*curves(), draws=10, out=out / "p"), out=out / "r", **groups)

    for call in (7, 17, 12):
        with monkeypatch.context() as patch, dask.config.set(num_workers=1):
            patch.setattr(Ledger, "sign", interrupted_at(call, Ledger.sign))
            with pytest.raises(KeyboardInterrupt):
                job(tmp_path / "stopped")
    xr.testing.assert_identical(job(tmp_path / "stopped"), result)
    request.getfixturevalue("client")
    job(tmp_path / "cluster")
    assert snapshot(tmp_path / "cluster") == snapshot(tmp_path / "stopped")


def test_max_draws_takes_evenly_spaced_draws(p10, tmp_path):
    some, every = (
        bs.analyze(p10, max_draws=7, top=0, out=tmp_path, chunk_draws=3),
        bs.analyze(p10, top=0),
    )
    assert some["draw"].values.tolist() == [0, 71, 142, 214, 285, 357, 428]
    xr.testing.assert_equal(some["shapley"], every["shapley"].sel(draw=some["draw"]))
    with pytest.raises(OSError, match="differs in max_draws"):
        bs.analyze(p10, max_draws=8, top=0, out=tmp_path, chunk_draws=3)


def test_a_large_result_is_announced(posterior, monkeypatch):
    monkeypatch.setattr("bartsobol.analysis.api._LARGE_BYTES", 1000)
    with pytest.warns(UserWarning, match=r"up to [\d.]+ kB, for 12 outputs and 20 draws"):
        bs.analyze(posterior)


@pytest.mark.usefixtures("blank_figures")
def test_one_output_and_the_overall_result_are_ordinary(posterior, result, tmp_path):
    last = result.sel(output=1.0)
    for each in (last, bs.overall(result)):
        assert bs.prob_outranks(each, "a", "metal") == 1
        bs.plot.indices(each)
        bs.plot.traces(each, posterior)
    table = bs.summarize(result)
    np.testing.assert_allclose(table.xs(1.0, level="output")["upper"], bs.summarize(last)["upper"])
    page = bs.report(last, tmp_path / "one.html", posterior).read_text()
    assert "What drives height at 1.0" in page
    assert "Main effect curves" in page
    page = bs.report(result, tmp_path / "all.html", posterior).read_text()
    assert page.index("a matters most for 0.0") < page.index("What can be fixed")
    assert "the output that is predicted worst" in page
    ax = bs.plot.outputs(result, top=2, measure="shapley")
    assert (ax.get_xlabel(), len(ax.lines)) == ("time", 2)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), result["shapley"].mean("draw")[:, 0])
    x, y = curves()
    assert (
        "cover" in bs.plot.predictions(posterior, x.assign(**{"1.0": y[:, -1]}), "1.0").get_title()
    )
    plt.close("all")
    for refused in (bs.plot.indices, lambda each: bs.prob_top(each, 1)):
        with pytest.raises(ValueError, match=r"several outputs.*bs\.overall"):
            refused(result)
    with pytest.raises(ValueError, match="cannot be joined"):
        bs.read([posterior, posterior])


def test_outputs_of_unequal_scale_are_remarked_on(tmp_path):
    table = plain()
    analyze(fit(table.assign(z=1000 * table["c"]), ["y", "z"], draws=5), out=tmp_path)
    assert "favours the large ones" in succeed("summary", tmp_path).stdout


def test_outputs_that_outnumber_the_components_are_each_as_good_as_alone(monkeypatch):
    monkeypatch.setattr("bartsobol_engine.components._MOST_COMPONENTS", 5)
    x = plain(100)[list("abc")].to_numpy()
    waves = [(at % 3, 2 * np.pi * (at // 3 + 1)) for at in range(8)]
    y = np.column_stack([np.sin(rate * x[:, at]) + x[:, at - 1] for at, rate in waves])
    result = analyze(fit(x, y, draws=15, chains=1), dict.fromkeys(["x1", "x2", "x3"], (0, 1)))
    for (at, rate), found in zip(waves, result["total_order"].mean("draw"), strict=True):
        expected = np.zeros(3)
        expected[[at, at - 1]] = 6 / 7, 1 / 7
        np.testing.assert_allclose(found, expected, atol=0.02, err_msg=str(rate))


@pytest.mark.tolerates("crowded_outputs", "short_chains")
def test_outputs_that_there_is_no_room_to_fit_alone_are_named(monkeypatch):
    monkeypatch.setattr("bartsobol_engine.components._MOST_COMPONENTS", 2)
    monkeypatch.setattr("bartsobol.fitting.sharing.MOST_ALONE", 1)
    x = plain(60)[["a"]].to_numpy()
    y = np.sin(np.pi * x * np.arange(1, 10))
    assert "crowded_outputs" in warned(analyze(fit(x, y, draws=5, burn=100, chains=1)))


@pytest.mark.tolerates("constant_output")
def test_outputs_that_share_no_component_agree_with_brute_force(tmp_path):
    x, y = curves()
    table = y.to_pandas().add_prefix("t").assign(wave=np.sin(9 * x["b"]) * x["a"], flat=1.0)
    posterior = fit(x, table[["flat", *table.columns[:6], "wave", *table.columns[6:12]]], draws=3)
    result = analyze(posterior, LAWS, order=3, out=tmp_path, chunk_draws=4)[
        {"output": slice(1, 14)}
    ]
    grid = pd.DataFrame(itertools.product(*LAWS.values()), columns=list(LAWS))
    f = posterior.predict(grid).transpose("draw", "output", "row").to_numpy()[:, 1:]
    weights = [list(each.values()) for each in LAWS.values()]
    mean, parts = parts_by_definition(f.reshape(6, 13, 4, 3, 2), weights)
    expected = np.stack(list(parts.values()), -1) / sum(parts.values())[..., None]
    np.testing.assert_allclose(result["sobol"], expected, atol=1e-10)
    np.testing.assert_allclose(result["mean"], mean, atol=1e-10)
