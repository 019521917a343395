"""Runs in NetCDF, Zarr and NumPy's files, in Datasets and in DataArrays."""

import gzip
import json
import sys

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import bartsobol as bs
from tests.support.commands import refuse, succeed
from tests.support.fits import PLAIN, SHORT_FLAGS, TABLES, analyze, fit, plain, runs_of, shares

TABLE = plain(60)
X = TABLE[list("abc")].to_numpy()
Y = TABLE["y"].to_numpy()
LAT = np.array([60.0, 30.0, 0.0], "f4")
LON = np.array([0.0, 90.0, 180.0, 270.0], "f4")
# Each cell has a slope of its own in c.
FIELD = Y[:, None, None] + X[:, 2, None, None] * np.arange(12).reshape(3, 4)


def ensemble():
    inputs = {name: ("member", TABLE[name].to_numpy()) for name in "abc"}
    return xr.Dataset(
        {
            **inputs,
            "tas": (("member", "lat", "lon"), FIELD.copy(), {"units": "K"}),
            "pr": (("member", "lat", "lon"), 2 * FIELD),
            "ice": (("member", "time"), FIELD[:, 0]),
            "gw": ("lat", np.cos(np.radians(LAT))),
        },
        {
            "member": np.arange(1, 61),
            "case": ("member", [f"ppe.{number:03}" for number in range(60)]),
            "lat": ("lat", LAT, {"units": "degrees_north"}),
            "lon": ("lon", LON, {"units": "degrees_east"}),
            "time": pd.date_range("2030-01-01", periods=4),
        },
    )


def inputs_of(runs):
    return np.column_stack([column.values for column in runs.columns])


def assert_holds(runs, y, names="abc", rows=slice(None)):
    assert runs.header.names == list(names)
    np.testing.assert_array_equal(inputs_of(runs), X[rows])
    np.testing.assert_array_equal(runs.y, y[rows].reshape(runs.y.shape))


def codes(runs):
    return [each.code for each in runs.header.caveats]


def gzipped(dataset, path):
    dataset.to_netcdf(path)
    path.write_bytes(gzip.compress(path.read_bytes()))


def in_groups(dataset, path):
    dataset[list("abc")].to_netcdf(path, group="parameters")
    dataset.drop_vars(list("abc")).to_netcdf(path, group="fields", mode="a")


SAVERS = {
    "netcdf4": lambda dataset, path: dataset.to_netcdf(path),
    "classic": lambda dataset, path: dataset.to_netcdf(path, engine="scipy"),
    "gzipped": gzipped,
    "groups": in_groups,
    "zarr2": lambda dataset, path: dataset.to_zarr(path, zarr_format=2),
    "zarr3": lambda dataset, path: dataset.to_zarr(path, consolidated=False),
}


@pytest.mark.filterwarnings("ignore::zarr.errors.UnstableSpecificationWarning")
@pytest.mark.parametrize("kind", SAVERS)
def test_a_field_and_a_series_keep_their_coordinates_and_units(tmp_path, kind):
    dataset = ensemble().transpose("lat", "time", "member", "lon")
    dataset["a"].attrs["units"] = "m/s"
    SAVERS[kind](dataset, tmp_path / "runs")
    runs = runs_of(tmp_path / "runs", "tas")
    assert_holds(runs, FIELD)
    assert (runs.header.response, codes(runs)) == ("tas", [])
    assert runs.header.outputs["lat"][1] == np.repeat(LAT, 4).tolist()
    assert runs.header.outputs["lon"][1] == np.tile(LON, 3).tolist()
    units = {"a": "m/s", "tas": "K", "lat": "degrees_north", "lon": "degrees_east"}
    assert runs.header.units == units
    kind, times = runs_of(tmp_path / "runs", "ice").header.outputs["output"]
    np.testing.assert_array_equal(np.array(times, kind), dataset["time"])


@pytest.mark.parametrize("source", ["ensemble.nc", "design_matrix.nc"])
def test_a_file_gives_the_plain_shares_on_the_command_line(source, tmp_path):
    succeed("analyze", TABLES / source, "--response=y", *SHORT_FLAGS, "--strict", "-o", tmp_path)
    found = shares(bs.open_result(tmp_path))
    np.testing.assert_allclose(found[list("abc")], PLAIN, atol=0.03)


def test_a_design_matrix_has_the_names_of_its_coordinate():
    dataset = xr.load_dataset(TABLES / "design_matrix.nc")
    posterior = fit(dataset["design"].T, dataset["y"])
    laws = {"a": (0, 0.5), "b": (0, 1), "c": (0, 1)}
    expected = {"a": 2.25 / 7.25, "b": 4 / 7.25, "c": 1 / 7.25}
    assert shares(analyze(posterior, laws)).to_dict() == pytest.approx(expected, abs=0.03)
    # Its first column, c, is still x1 to programs that knew it so.
    by_number = analyze(posterior, {"x2": (0, 0.5), "x3": (0, 1), "x1": (0, 1)})
    assert shares(by_number).to_dict() == pytest.approx(expected, abs=0.03)
    for points in (dataset["design"].sortby("param"), dataset, TABLES / "design_matrix.nc"):
        np.testing.assert_allclose(posterior.predict(points).mean("draw"), dataset["y"], atol=0.05)


def test_every_way_of_keeping_the_inputs():
    dataset = ensemble()
    design = dataset[list("abc")].to_dataarray("param")
    names = ("param", np.array([b"a", b"b", b"c"]))
    as_characters = xr.Dataset({"p": (("member", "param"), X), "param_name": names})
    with_coordinates = dataset["tas"].assign_coords(dataset[list("abc")].data_vars)
    for x, y in [
        (dataset, "tas"),
        (dataset.set_coords(["a", "c"]), "tas"),
        (dataset[list("abc")], dataset["tas"].transpose()[:, :, ::-1].transpose(..., "lat", "lon")),
        (design, dataset["tas"]),
        (design, FIELD),
        (TABLE[list("abc")], dataset["tas"].transpose("lat", "lon", "member")),
        (TABLE[list("abc")], with_coordinates.drop_vars(["member", "case"])[::-1]),
        (as_characters.assign(tas=dataset["tas"].variable), "tas"),
        (dataset.drop_vars(list("abc")).assign(design=design), "tas"),
    ]:
        assert_holds(runs_of(x, y), FIELD)
    assert_holds(runs_of(dataset, "tas", ignore=["pr", "member", "case"], key="member"), FIELD)
    assert runs_of(dataset, "tas", use=["c", "a"]).header.names == ["a", "c"]
    assert_holds(runs_of(as_characters[["p"]].assign(y=("member", Y))), Y, ["x1", "x2", "x3"])
    assert_holds(runs_of(xr.DataArray(TABLE).T), Y)


def test_the_other_outputs_of_a_matrix_are_no_inputs():
    outputs = xr.DataArray(np.column_stack([Y, Y**2]), {"kind": ["y", "z"]}, ["member", "kind"])
    assert_holds(runs_of(ensemble().assign(outputs=outputs), "y"), Y)


def test_as_many_time_steps_as_runs_mislead_nothing():
    curves = xr.DataArray(np.outer(np.arange(1, 61), Y), dims=["time", "member"])
    assert_holds(runs_of(TABLE[list("abc")], curves), curves.to_numpy().T)
    with pytest.raises(ValueError, match="x has 60 rows and y has 58"):
        runs_of(TABLE[list("abc")], curves[:, 2:])


@pytest.mark.parametrize("dims", [("point", "sample"), ("x", "wavelength"), ("time", "station")])
def test_the_length_of_the_runs_outweighs_a_likely_name(dims):
    curves = np.outer(Y, np.arange(1, 41))
    assert_holds(runs_of(TABLE[list("abc")], xr.DataArray(curves, dims=dims)), curves)


def test_inputs_in_less_usual_places(tmp_path):
    numbered = ["x1", "x2", "x3"]
    along_a = xr.Dataset({name: ("a", TABLE[name].to_numpy()) for name in "bcy"}, {"a": X[:, 0]})
    runs = runs_of(along_a)
    assert sorted(runs.header.names) == list("abc")
    np.savez(tmp_path / "runs.npz", X=X, y=X**2)
    assert_holds(runs_of(tmp_path / "runs.npz"), X**2, numbered)
    matrix = xr.Dataset({"design": (("run", "x"), X), "y": ("run", Y)})
    assert_holds(runs_of(matrix), Y, numbered)
    texts = {"units": ["m", "s", "kg"], "long_name": ["an a", "a b", "a c"], "name": list("abc")}
    assert_holds(runs_of(matrix.assign({name: ("x", x) for name, x in texts.items()})), Y)
    repeats = xr.DataArray(FIELD[:, 0], dims=["experiment", "member"])
    inputs = {name: ("experiment", TABLE[name].to_numpy()) for name in "abc"}
    both = xr.Dataset({**inputs, "y": repeats, "start": ("member", LON)})
    assert_holds(runs_of(both), FIELD[:, 0])


@pytest.mark.tolerates("failed_runs")
def test_marks_that_xarray_leaves(tmp_path):
    with netCDF4.Dataset(tmp_path / "runs.nc", "w") as file:
        file.createDimension("run", 60)
        for name, mark in (("double", 1e20), ("text", "-999")):
            variable = file.createVariable(name, "f4", ["run"])
            variable[:] = np.where(np.arange(60) < 3, float(mark), Y)
            variable.setncattr("missing_value", mark)
        for name in ("i2", "u2"):
            variable = file.createVariable(name, name, ["run"])
            variable.scale_factor = 0.001
            variable[3:] = Y[3:]
    zarr.create_array(tmp_path / "y.zarr", shape=(60,), dtype="f8", fill_value=-999)[3:] = Y[3:]
    picked = [f"{tmp_path}/runs.nc:{name}" for name in ("double", "text", "i2", "u2")]
    for source in [*picked, tmp_path / "y.zarr"]:
        np.testing.assert_allclose(runs_of(X, source).y, Y[3:], atol=0.0005)


def test_a_sweep_has_a_dimension_for_each_input():
    levels = {"a": np.linspace(0, 1, 5), "b": np.linspace(0, 2, 4)}
    sweep = xr.Dataset(coords=levels).assign(y=lambda grid: grid["a"] - 3 * grid["b"])
    runs = runs_of(sweep, "y", use=["a", "b"])
    np.testing.assert_array_equal(runs.y, inputs_of(runs) @ [1, -3])
    assert len(runs.y) == 20


def test_several_fields_are_told_apart():
    runs = runs_of(ensemble(), ["tas", "pr"])
    assert_holds(runs, np.hstack([FIELD.reshape(60, -1), 2 * FIELD.reshape(60, -1)]))
    assert runs.header.response == "tas, pr"
    assert runs.header.outputs["quantity"][1] == ["tas"] * 12 + ["pr"] * 12
    assert runs.header.outputs["lon"][1] == np.tile(LON, 6).tolist()


@pytest.mark.tolerates("failed_runs")
def test_a_variable_is_picked_from_a_second_file(tmp_path):
    ensemble().drop_vars(list("abc")).isel(member=slice(None, 1, -1)).to_netcdf(tmp_path / "y.nc")
    TABLE[list("abc")].assign(member=np.arange(1, 61)).to_csv(tmp_path / "x.csv", index=False)
    runs = runs_of(tmp_path / "x.csv", f"{tmp_path}/y.nc:pr")
    assert_holds(runs, 2 * FIELD, rows=slice(2, None))
    assert codes(runs) == ["failed_runs"]
    with pytest.raises(ValueError, match=r"no column 'tos'\. Did you mean 'tas'"):
        runs_of(tmp_path / "x.csv", f"{tmp_path}/y.nc:tos")


@pytest.mark.tolerates("failed_runs")
@pytest.mark.parametrize("layout", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_fill_values_valid_ranges_and_packing(tmp_path, layout):
    with netCDF4.Dataset(tmp_path / "runs.nc", "w", format=layout) as file:
        file.createDimension("run", 60)
        for name in "abc":
            file.createVariable(name, "f8", ["run"])[:] = TABLE[name]
        file.createVariable("unwritten", "f4", ["run"])[3:] = Y[3:]
        variables = {
            "filled": file.createVariable("filled", "f8", ["run"], fill_value=-1),
            "marked": file.createVariable("marked", "f8", ["run"]),
            "bounded": file.createVariable("bounded", "f8", ["run"]),
            "packed": file.createVariable("packed", "i2", ["run"]),
        }
        variables["marked"].missing_value = -1.0
        variables["bounded"].valid_min = 0.0
        packing = {"scale_factor": 0.001, "add_offset": 3.0}
        variables["packed"].setncatts(packing | {"valid_range": np.array([-3000, 3000], "i2")})
        for variable in variables.values():
            variable[:] = np.where(np.arange(60) < 3, -1, Y)
    with xr.open_dataset(tmp_path / "runs.nc", decode_cf=False) as undecoded:
        for source in (tmp_path / "runs.nc", undecoded):
            for name in ["unwritten", *variables]:
                runs = runs_of(source, name, use=list("abc"))
                np.testing.assert_allclose(runs.y, Y[3:], atol=0.0005)
                assert runs.header.caveats[0].text.startswith("3 of 60 runs")


def test_masked_cells_stay_in_their_places_and_cost_nothing(tmp_path):
    dataset = ensemble()
    dataset["tas"][:, 0, :3] = np.nan
    dataset["tas"][:, 1, 1:] = np.nan
    dataset["tas"][:, 2, :2] = np.nan
    dataset.to_netcdf(tmp_path / "runs.nc", encoding={"tas": {"_FillValue": 1e36}})
    result = analyze(fit(tmp_path / "runs.nc", "tas"))
    assert json.loads(result.attrs["warnings"]) == []
    slope = np.where(dataset["tas"][0].isnull(), np.nan, 1 + np.arange(12).reshape(3, 4)).ravel()
    found = result["total_order"].sel(variable="c").mean("draw")
    np.testing.assert_allclose(found, slope**2 / (13 + slope**2), atol=0.03)


@pytest.mark.parametrize(
    ("attrs", "first"),
    [
        ({"units": "days since 2000-02-28", "calendar": "noleap"}, ["2000-02-28", "2000-03-01"]),
        ({"units": "days since 0001-01-01", "calendar": "noleap"}, ["0001-01-01", "0001-01-02"]),
        ({"units": "days since 2000-02-28", "calendar": "360_day"}, [0, 1]),
        ({"units": "months since 2000-01-01"}, [0, 1]),
    ],
)
def test_times_are_dates_wherever_dates_can_hold_them(tmp_path, attrs, first):
    dataset = ensemble().assign_coords(time=("time", np.arange(4), attrs))
    dataset["ice"].attrs["units"] = "days"
    dataset.to_netcdf(tmp_path / "runs.nc")
    runs = runs_of(tmp_path / "runs.nc", "ice")
    assert_holds(runs, FIELD[:, 0])
    kind, values = runs.header.outputs["output"]
    np.testing.assert_array_equal(np.array(values, kind)[:2], np.array(first, kind))


def test_latitudes_that_are_plain_variables_become_coordinates():
    dataset = xr.Dataset({"y": (("run", "ncol"), FIELD[:, 0]), "lon": ("ncol", LON)})
    assert runs_of(X, dataset).header.outputs["lon"][1] == LON.tolist()


def test_a_coordinate_may_have_a_name_that_results_use():
    y = xr.DataArray(FIELD[:, 0], {"variable": list("pqrs")}, ["run", "variable"])
    assert list(runs_of(X, y).header.outputs) == ["output", "output_variable"]


def test_numpys_files_and_bare_zarr_arrays(tmp_path):
    numbered = ["x1", "x2", "x3"]
    np.save(tmp_path / "x.npy", X.T)
    np.save(tmp_path / "field.npy", FIELD)
    np.save(tmp_path / "records.npy", TABLE.to_records(index=False))
    np.savez_compressed(tmp_path / "both.npz", X=X, y=Y)
    zarr.save_array(tmp_path / "y.zarr", Y)
    zarr.save_group(tmp_path / "both.zarr", X=X, y=Y)
    assert_holds(runs_of(tmp_path / "x.npy", tmp_path / "field.npy"), FIELD, numbered)
    assert_holds(runs_of(X, tmp_path / "y.zarr"), Y, numbered)
    assert_holds(runs_of(tmp_path / "both.npz"), Y, numbered)
    assert_holds(runs_of(tmp_path / "both.zarr"), Y, numbered)
    assert_holds(runs_of(tmp_path / "records.npy"), Y)
    runs = runs_of("plain_x.txt", TABLES / "y.npy")
    np.testing.assert_allclose(runs.y, inputs_of(runs) @ [3, 2, 1], atol=1e-3)


def test_pickles_are_never_opened(tmp_path):
    np.save(tmp_path / "x.npy", X.astype(object))
    with pytest.raises(ValueError, match=r"x.npy: it holds pickled .*astype\(float\)"):
        runs_of(tmp_path / "x.npy", Y)
    ensemble().to_zarr(tmp_path / "runs", zarr_format=2, consolidated=False)
    path = tmp_path / "runs" / "member" / ".zarray"
    hidden = {"dtype": "|O", "filters": [{"id": "vlen-utf8"}, {"id": "pickle"}]}
    path.write_text(json.dumps(json.loads(path.read_text()) | hidden))
    with pytest.raises(ValueError, match="'member' is pickled"):
        runs_of(tmp_path / "runs", "tas")


@pytest.mark.parametrize("kind", ["netcdf4", "classic", "npy"])
def test_a_file_that_was_cut_short_is_refused(tmp_path, kind):
    path = tmp_path / "runs.npy"
    if kind == "npy":
        np.save(path, TABLE.to_records(index=False))
    else:
        SAVERS[kind](xr.Dataset(TABLE), path)
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(ValueError, match=r"runs.npy: it is not a readable"):
        runs_of(path)


def test_a_missing_extra_is_named_and_classic_files_need_none(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "netCDF4", None)
    said = refuse("analyze", TABLES / "ensemble.nc", "--response=y")
    assert "pip install netCDF4" in said
    assert "[netcdf]" in said
    SAVERS["classic"](ensemble(), tmp_path / "runs.nc")
    assert_holds(runs_of(tmp_path / "runs.nc", "tas"), FIELD)


def test_mistakes_are_named():
    assert "name its response" in refuse("analyze", TABLES / "ensemble.nc")
    with pytest.raises(ValueError, match=r"no column 'tos'\. Did you mean 'tas'"):
        runs_of(ensemble(), "tos")
    with pytest.raises(ValueError, match="share no dimension"):
        runs_of(ensemble(), "gw", use=["a"])
