"""Maps of fields, drawn from results whose shares are a known function of the place."""

import json

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.collections import PathCollection, QuadMesh

import bartsobol as bs
from bartsobol_storage.tables.flattening import output_coordinates
from tests.support.commands import succeed
from tests.support.fits import analyze, fit, warned

LAT = np.array([60.0, 40, 20, 0])
LON = np.array([0.0, 10, 20, 340, 350])
DAYS = pd.date_range("2020-01-01", periods=6)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def share_at(lat, lon):
    return 0.1 + lat / 100 + np.sin(np.radians(lon)) / 5


def result_of(share, variance=1.0, **units):
    """Make a result in which `share` is the total of input a, and b has a third of that."""
    share, variance = xr.broadcast(share, share * 0 + variance)
    along = output_coordinates(share.expand_dims("run"), "run")
    totals = share.to_numpy().reshape(1, -1, 1) * [1 / 3, 1]
    data = {
        "total_order": (("draw", "output", "variable"), totals),
        "variance": (("draw", "output"), variance.to_numpy().reshape(1, -1)),
    }
    coords = {name: ("output", values) for name, values in along.items()}
    return xr.Dataset(data, coords | {"variable": ["b", "a"]}, {"units": json.dumps(units)})


def grid(lat="lat", lon="lon"):
    north, east = xr.DataArray(LAT, {lat: LAT}), xr.DataArray(LON, {lon: LON})
    return share_at(north, east)


def drawn(ax):
    """Return the x, the y and the value of everything that is painted."""
    (painted,) = ax.collections
    if isinstance(painted, QuadMesh):
        corners = painted.get_coordinates()
        centres = (corners[1:, 1:] + corners[:-1, :-1]).reshape(-1, 2) / 2
    elif isinstance(painted, PathCollection):
        centres = painted.get_offsets()
    else:
        centres = np.array([path.vertices[:4].mean(axis=0) for path in painted.get_paths()])
    values = np.ma.masked_invalid(painted.get_array()).ravel()
    return *np.asarray(centres)[~np.ma.getmaskarray(values)].T, values.compressed()


def note(ax):
    return " ".join(ax.figure.axes[-1].get_xlabel().split())


def curvilinear():
    row, column = np.mgrid[:4, :5]
    lat, lon = 10.0 * row + column, (160.0 + 10 * column + 2 * row + 180) % 360 - 180
    places = {"nav_lat": (("y", "x"), lat), "nav_lon": (("y", "x"), lon)}
    return xr.DataArray(share_at(lat, lon), places, ("y", "x"))


def stations():
    lat, lon = np.array([5.0, 50, 20, 33]), np.array([-3.0, 12, 7, 30])
    places = {"site": list("pqrs"), "Latitude": ("site", lat), "LONG": ("site", lon)}
    return xr.DataArray(share_at(lat, lon), places, "site")


@pytest.mark.parametrize(
    ("share", "units", "count"),
    [
        (grid(), {}, 20),
        (grid().T, {}, 20),
        (grid("latitude", "longitude"), {}, 20),
        (grid("p", "q").T, {"p": "degrees_north", "q": "degrees_E"}, 20),
        (grid().where(lambda x: x.lat + x.lon != 30), {}, 19),
        (curvilinear(), {}, 20),
        (curvilinear().T.where(lambda x: x.nav_lat > 1), {}, 18),
        (stations(), {}, 4),
    ],
)
def test_each_share_is_drawn_at_its_place(share, units, count):
    first, second = bs.plot.maps(result_of(share, **units))
    assert [first.get_title(), second.get_title()] == ["a", "b"]
    east, north, values = drawn(first)
    assert len(values) == count
    assert np.ptp(east) < 50
    np.testing.assert_allclose(values, share_at(north, east))
    np.testing.assert_allclose(drawn(second)[2], values / 3)
    assert first.yaxis.get_major_formatter()(-20) == "20\xb0S"
    assert first.xaxis.get_major_formatter()(190) == "170\xb0W"


@pytest.mark.parametrize("share", [grid(), stations()], ids=["grid", "stations"])
def test_a_further_dimension_is_averaged_by_variance_and_named(share):
    factor = xr.DataArray([1.0, 0.5], {"time": DAYS[:2]})
    result = result_of(factor * share, variance=factor.copy(data=[1.0, 3.0]))
    ax, _ = bs.plot.maps(result)
    east, north, values = drawn(ax)
    np.testing.assert_allclose(values, share_at(north, east) * (1 + 1.5) / 4)
    assert "averaged over the 2 values of time, weighted by variance" in note(ax)
    ax, _ = bs.plot.maps(result.isel(output=result["time"] == DAYS[1]))
    np.testing.assert_allclose(drawn(ax)[2], share_at(north, east) / 2)
    assert "averaged" not in note(ax)


@pytest.mark.parametrize("order", [("depth", "x"), ("x", "depth")])
def test_any_other_field_is_drawn_on_its_own_axes(order):
    share = grid("depth", "x").sel(x=[20, 0, 10]).transpose(*order)
    (ax,) = bs.plot.maps(result_of(share, depth="m"), top=1)
    across, down, values = drawn(ax)
    np.testing.assert_allclose(values, share_at(down, across))
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.yaxis_inverted()) == ("x", "depth (m)", True)


def test_of_three_dimensions_time_gives_way():
    years = xr.DataArray([1.0, 1.0], {"year": [2000, 2010]})
    (ax,) = bs.plot.maps(result_of(grid("y", "x") * years), top=1)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x", "y")
    assert "2 values of year" in note(ax)


@pytest.mark.parametrize("labels", [DAYS.strftime("%Y-%m-%d"), DAYS.tz_localize("UTC").astype(str)])
def test_dates_that_are_text_make_an_axis_of_dates(labels):
    result = result_of(xr.DataArray(np.full(6, 0.5), {"day": list(labels)}))
    assert list(bs.plot.outputs(result).lines[0].get_xdata()) == list(DAYS.to_numpy())


def test_outputs_that_are_no_field_are_refused():
    with pytest.raises(ValueError, match=r"bs\.plot\.outputs"):
        bs.plot.maps(result_of(grid().isel(lon=0, drop=True)))


@pytest.mark.tolerates("constant_output")
def test_the_report_maps_a_fitted_field(tmp_path):
    x = np.random.default_rng(0).random((40, 2))
    north = xr.DataArray([0.0, 1.0], {"lat": [-30.0, 30.0]})
    east = xr.DataArray([1.0, 2.0, 0.0], {"lon": [0.0, 10.0, 20.0]})
    a, b = (xr.DataArray(each, dims="run") for each in x.T)
    result = analyze(fit(x, (a * north + b * (1 - north)) * east, burn=60, draws=10))
    axes = {ax.get_title(): ax for ax in bs.plot.maps(result)}
    lon, lat, values = drawn(axes["x1"])
    assert set(lon) == {0, 10}
    np.testing.assert_allclose(values, lat > 0, atol=0.03)
    page = bs.report(result, tmp_path / "page.html").read_text()
    assert "Maps of the total indices" in page
    assert "by output" not in page


@pytest.mark.tolerates("constant_output", "poor_outputs")
@pytest.mark.parametrize("form", ["frame", "array"])
def test_dates_as_outputs_are_written_as_dates(tmp_path, form):
    random = np.random.default_rng(0)
    x = random.random((40, 2))
    y = pd.DataFrame(np.c_[x, np.ones(40), random.random(40)], columns=DAYS[:4].as_unit("ns"))
    y = y if form == "frame" else xr.DataArray(y.to_numpy(), {"time": y.columns}, ("run", "time"))
    posterior = fit(x, y, burn=60, draws=10)
    result = analyze(posterior, out=tmp_path / "result")
    assert "'2020-01-03'" in warned(result)["constant_output"]["text"]
    assert "'2020-01-04'" in warned(result)["poor_outputs"]["text"]
    shown = [
        repr(posterior),
        *(
            succeed("summary", tmp_path / "result", *flags).stdout
            for flags in ([], ["--csv"], ["--top=1"])
        ),
        succeed("summary", tmp_path / "result", "--json").stdout.replace(" 00:00:00", ""),
        bs.plot.outputs(result).get_xticklabels()[0].get_text(),
        bs.plot.predictions(posterior, y=DAYS[0]).get_xlabel(),
        bs.plot.predictions(posterior, y=result["output"][0].item()).get_xlabel(),
    ]
    if form == "array":
        shown.append(bs.report(result, tmp_path / "page.html").read_text())
    for text in shown:
        assert "2020-01-01" in text
        assert "15778368" not in text
        assert "00:00:00" not in text
