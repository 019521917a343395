"""Plots draw the right numbers, and stay legible."""

import itertools

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import bartsobol as bs
from tests.support.awkward import NAMES, awkward_fit
from tests.support.trees import Split, conjunction, node_table, one_draw, unit_data

matplotlib.use("agg")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    matplotlib.pyplot.close("all") if hasattr(matplotlib, "pyplot") else None


def test_indices_shows_means_and_intervals_on_the_given_axes(friedman):
    result, ax = bs.analyze(friedman), Figure().subplots()
    assert bs.plot.indices(result, top=3, prob=0.5, ax=ax) is ax
    order = ["x4", "x2", "x1"]
    assert [t.get_text() for t in ax.get_yticklabels()] == [*order, "the other 3, summed"]
    shapley = result["shapley"].sel(variable=order).to_pandas()
    np.testing.assert_allclose(ax.lines[1].get_xdata(), [*shapley.mean(), 1 - shapley.mean().sum()])
    ends = np.array(ax.collections[1].get_segments())[:3, :, 0]
    np.testing.assert_allclose(ends, shapley.quantile([0.25, 0.75]).T)


def test_the_comparison_the_heat_map_and_the_orders():
    result = one_draw([conjunction("x1", "x3"), conjunction("x2")], ["x1", "x2", "x3"])
    panels = [list(ax.lines[0].get_xdata()) for ax in bs.plot.comparison(result)]
    np.testing.assert_allclose(panels, np.array([[7, 7, 7], [4, 1, 1], [4, 2, 2], [0, 1, 1]]) / 7)
    ax = bs.plot.interactions(result)
    assert (ax.get_xticklabels()[0].get_text(), ax.get_yticklabels()[0].get_text()) == ("x1", "x3")
    assert ax.collections[1].get_array().compressed() == pytest.approx([1 / 7])
    assert [bar.get_height() for bar in bs.plot.orders(result).patches] == pytest.approx(
        [6 / 7, 1 / 7]
    )


def test_curves_surfaces_and_traces(friedman):
    effects = bs.effects(friedman, ["x3", ("x1", "x2")])
    (ax,) = bs.plot.main_effects(effects)
    np.testing.assert_allclose(ax.patches[0].get_data().values, effects["x3"].mean("draw"))
    drawn = bs.plot.surface(effects).collections[0].get_array()
    np.testing.assert_allclose(drawn, effects["x1:x2"].mean("draw").T)
    sigma, total = bs.plot.traces(bs.analyze(friedman), friedman, top=1)
    np.testing.assert_array_equal(sigma.lines[0].get_ydata(), friedman.sigma)
    assert total.get_title("left") == "total index of x4"


def test_predictive_intervals_include_the_noise():
    rng = np.random.default_rng(0)
    x = rng.random((3000, 2))
    y = 5 * x[:, 0] + rng.normal(size=3000)
    posterior = bs.fit(x[:2000], y[:2000], 20, 200, 200, 1)
    ax = bs.plot.predictions(posterior, x[2000:], y[2000:], 0.8)
    assert 760 < int(ax.get_title().split("cover ")[1].split()[0]) < 840
    probit = bs.fit(x[:2000], y[:2000] > 2.5, 20, 200, 200, 1)
    points = bs.plot.predictions(probit, x[2000:], y[2000:] > 2.5).lines[-1]
    np.testing.assert_allclose(*points.get_data(), atol=0.12)


def test_every_plot_is_legible_with_a_thousand_awkward_inputs():
    posterior, result = awkward_fit()
    effects = bs.effects(posterior, [*NAMES, (NAMES[0], NAMES[4])])
    drawn = [
        getattr(bs.plot, name)(result)
        for name in ("indices", "comparison", "interactions", "orders")
    ]
    drawn += [bs.plot.main_effects(effects), bs.plot.surface(effects)]
    for axes in [*drawn, bs.plot.traces(result, posterior), bs.plot.predictions(posterior)]:
        figure = np.ravel(axes)[0].figure
        figure.canvas.draw()
        whole = figure.get_tightbbox()
        assert whole.width < figure.get_figwidth() + 0.02 < 11
        assert whole.height < figure.get_figheight() + 0.02 < 8
        for ax in np.ravel(axes):
            boxes = [label.get_window_extent() for label in ax.get_yticklabels()]
            assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
            assert ax.get_position().width * figure.get_figwidth() > 1.2
    labels = [label.get_text() for label in drawn[0].get_yticklabels()]
    assert r"cost in \$ and \$_x^{" in labels
    assert labels[-1] == "the other 985, summed"


def test_steps_are_drawn_at_the_cuts():
    tree = Split("x", 0.9, 0.0, Split("x", 0.95, 1.0, Split("z", 0.2, 2.0, 3.0)))
    posterior = bs.read(node_table([tree]), unit_data("xz"))
    effects = bs.effects(posterior, ["x", "z", ("x", "z")])
    x, z = (list(ax.patches[0].get_data().edges) for ax in bs.plot.main_effects(effects))
    assert (x, z) == ([0, 0.9, 0.95, 1], [0, 0.2, 1])
    corners = bs.plot.surface(effects, ("x", "z")).collections[0].get_coordinates()
    assert (list(corners[0, :, 0]), list(corners[:, 0, 1])) == (x, z)
    other = bs.effects(posterior, ["x", "z"], {"x": stats.norm(1, 1), "z": {0: 1, 1: 1, 8: 1}})
    x, z = bs.plot.main_effects(other.isel(draw=0))
    assert list(x.patches[0].get_data().edges[1:-1]) == [0.9, 0.95]
    assert [label.get_text() for label in z.get_xticklabels()] == ["0", "1", "8"]


def test_new_outcomes_are_coded_as_in_the_fit():
    x = np.random.default_rng(0).random((200, 1))
    labels = np.where(x[:, 0] > 0.5, "alive", "dead")
    posterior = bs.fit(x, pd.Categorical(labels, ["dead", "alive"]), 20, 50, 50, 1)
    np.testing.assert_allclose(
        *bs.plot.predictions(posterior, x, labels).lines[-1].get_data(), 0, 0.2
    )
    assert not bs.plot.predictions(posterior, x, ["dead"] * 200).lines[-1].get_ydata().any()
    with pytest.raises(ValueError, match="the fit knows 'dead', 'alive'"):
        bs.plot.predictions(posterior, x, x[:, 0] > 0.5)


def test_selections_of_a_result(friedman, p10):
    result = bs.analyze(friedman)
    one = bs.plot.indices(result.sel(variable="x4"))
    assert one.lines[0].get_xdata() == pytest.approx([result["first_order"].values[:, 3].mean()])
    assert len(bs.plot.comparison(result.mean("draw"))) == 4
    for arguments, message in [
        ([result.isel(draw=0)], "nothing to trace"),
        ([bs.by_chain(result)], "the result itself"),
        ([result, p10], "another posterior"),
    ]:
        with pytest.raises(ValueError, match=message):
            bs.plot.traces(*arguments)


def test_long_names_stay_apart():
    names = [f"concentration_of_species_{n}_in_the_upper_reactor" for n in "AB"]
    labels = bs.plot.indices(one_draw([conjunction(*names)], names)).get_yticklabels()
    assert ["_A_" in label.get_text() for label in labels] == [True, False]
