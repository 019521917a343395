"""Stores of each released format must open whole, with the same numbers, in every later release."""

import json
import shutil

import numpy as np
import pytest
import xarray as xr

import bartsobol as bs
from tests.support.commands import succeed
from tests.support.trees import DATA, read_exactly


@pytest.fixture(scope="module")
def stores(tmp_path_factory):
    folder = tmp_path_factory.mktemp("released")
    shutil.unpack_archive(DATA / "stores_v1.zip", folder)
    return folder


@pytest.mark.parametrize("name", ["posterior.zarr", "result.zarr", "study.zarr"])
def test_each_is_whole(stores, name):
    facts = json.loads(succeed("info", stores / name, "--verify", "--json").stdout)
    assert (facts["state"], facts["format_version"]) == ("verified", 1)
    assert xr.open_zarr(stores / name, consolidated=False).attrs["format_version"] == 1


def test_the_posterior_predicts_what_its_sampler_did(stores):
    posterior, source = bs.read(stores / "posterior.zarr"), DATA / "stochtree_categorical"
    expected = np.loadtxt(source / "f_test.csv", delimiter=",")
    np.testing.assert_allclose(posterior.predict(source / "x_test.csv"), expected, rtol=1e-12)
    original = bs.read(source / "model.json", data=source / "train.csv", response="y")
    for name in ("variables", "ranges", "levels", "n_chains"):
        assert getattr(posterior, name) == getattr(original, name)
    xr.testing.assert_equal(posterior.sigma, original.sigma)
    xr.testing.assert_equal(bs.analyze(posterior, "empirical"), bs.analyze(original, "empirical"))


def test_the_result_holds_openbts_numbers_and_ours(stores):
    result = bs.open_result(stores / "result.zarr").load()
    expected = read_exactly(DATA / "openbt_friedman" / "openbt_variances.csv")
    totals = expected.filter(regex="^TV").div(expected["V"], axis=0)
    np.testing.assert_allclose(result["total_order"], totals, atol=1e-6, rtol=0)
    again = bs.analyze(stores / "result.zarr", order=2, top=0, groups={"pair": ["x1", "x2"]})
    xr.testing.assert_allclose(result, again, rtol=1e-12, atol=1e-14)


def test_the_study_holds_the_scores_that_were_written(stores):
    scores = bs.open_result(stores / "study.zarr").to_dataframe()
    expected = read_exactly(stores / "study.csv")
    np.testing.assert_array_equal(scores, expected[scores.columns])


def test_a_copy_keeps_the_format_of_its_objects(stores, tmp_path):
    copy = bs.read(stores / "posterior.zarr").to_zarr(tmp_path)
    assert json.loads(succeed("info", tmp_path, "--json").stdout)["format_version"] == 1
    xr.testing.assert_identical(bs.analyze(copy), bs.analyze(stores / "posterior.zarr"))


@pytest.mark.tolerates("default_law")
def test_a_soft_posterior_keeps_its_function_and_its_indices(tmp_path):
    shutil.unpack_archive(DATA / "stores_v2.zip", tmp_path)
    facts = json.loads(succeed("info", tmp_path / "posterior.zarr", "--verify", "--json").stdout)
    assert (facts["state"], facts["format_version"]) == ("verified", 2)
    posterior = bs.read(tmp_path / "posterior.zarr")
    fitted = np.loadtxt(tmp_path / "fitted.csv", delimiter=",")
    np.testing.assert_allclose(posterior.predict(tmp_path / "runs.csv"), fitted, atol=1e-12, rtol=0)
    stored = bs.open_result(tmp_path / "result.zarr").load()
    xr.testing.assert_allclose(bs.analyze(posterior), stored, rtol=1e-10, atol=1e-12)


def test_several_outputs_keep_their_functions_and_their_indices(tmp_path):
    shutil.unpack_archive(DATA / "outputs_v2.zip", tmp_path)
    for name in ("posterior.zarr", "result.zarr"):
        facts = json.loads(succeed("info", tmp_path / name, "--verify", "--json").stdout)
        assert (facts["state"], facts["format_version"]) == ("verified", 2)
    posterior = bs.read(tmp_path / "posterior.zarr")
    found = posterior.predict(tmp_path / "runs.csv").transpose("draw", ..., "output")
    fitted = np.loadtxt(tmp_path / "fitted.csv", delimiter=",").reshape(found.shape)
    np.testing.assert_allclose(found, fitted, atol=1e-12, rtol=0)
    stored = bs.open_result(tmp_path / "result.zarr").load()
    assert stored.sizes["output"] == 8
    xr.testing.assert_allclose(bs.analyze(posterior), stored, rtol=1e-10, atol=1e-12)


def test_training_rows_blanks_and_members_are_kept(tmp_path):
    shutil.unpack_archive(DATA / "blocks_v2.zip", tmp_path)
    for name in ("posterior.zarr", "result.zarr"):
        facts = json.loads(succeed("info", tmp_path / name, "--verify", "--json").stdout)
        assert (facts["state"], facts["format_version"]) == ("verified", 2)
    posterior = bs.read(tmp_path / "posterior.zarr")
    fitted = np.loadtxt(tmp_path / "fitted.csv", delimiter=",")
    np.testing.assert_allclose(posterior.predict(tmp_path / "runs.csv"), fitted, atol=1e-12, rtol=0)
    stored = bs.open_result(tmp_path / "result.zarr").load()
    assert stored["member"].values.tolist() == ["kind", "size", "load"]
    xr.testing.assert_allclose(bs.analyze(posterior, stored), stored, rtol=1e-10, atol=1e-12)
