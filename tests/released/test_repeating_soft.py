"""Repeating the call that wrote a released store of soft trees reuses it, or finishes it.

A later release may draw other soft trees from the same seed, so nothing here asks for the same.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bartsobol as bs
from tests.released.soft_calls import (
    CALLS,
    DRAWS,
    FITS,
    FITTED_RESULTS,
    RESULTS_OF_STORES,
    fit_in_memory,
)
from tests.support.commands import succeed
from tests.support.trees import DATA

CHAINS = 4
# Each input's share is its squared slope times its variance. `laws.toml` halves the range of a.
WEIGHTS_OF_Y = [9, 4, 1, 0, 0]
WEIGHTS_OF_Z = [1, 0, 9, 0, 0]
WEIGHTS_OF_Y_WITH_LAWS = [9 / 4, 4, 1, 0, 0]
# The responses of each store that was stopped between two chains, and its finished fit.
STOPPED_FITS = {
    "fit": (["y"], "fit"),
    "fit-several": (["y", "z"], "fit-several"),
    "fit-binary": (["high"], "fit-binary"),
    "command": (["y"], "fit"),
    "command-several": (["y", "z"], "fit-several"),
}


@pytest.fixture(scope="module")
def unpacked(tmp_path_factory):
    folder = tmp_path_factory.mktemp("jobs")
    shutil.unpack_archive(DATA / "jobs_v2.tar.xz", folder, filter="data")
    yield folder
    shutil.rmtree(folder)


@pytest.fixture(autouse=True)
def in_the_archive(unpacked, monkeypatch):
    """Each unfinished store is used by one test, and no finished one may change."""
    monkeypatch.chdir(unpacked)


def files_with_times(store):
    files = [path for path in Path(store).rglob("*") if path.is_file()]
    return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in files}


def predictions(posterior):
    return posterior.predict(pd.read_csv("runs.csv")[:5]).to_numpy()


def assert_has_values_of(result, store, tolerance):
    """Compare with a store as plain xarray reads it. A later release may have more variables."""
    stored = xr.open_zarr(store, consolidated=False)
    for name in stored.data_vars:
        np.testing.assert_allclose(
            result[name], stored[name], rtol=tolerance, atol=tolerance, err_msg=name
        )


def finish(name, stage):
    """Repeat the call on its unfinished store, which must end whole. Return the call's value."""
    store = f"{stage}/{name}"
    assert "unfinished" in succeed("info", store).stdout
    returned = CALLS[name](store)
    assert json.loads(succeed("info", store, "--verify", "--json").stdout)["state"] == "verified"
    return returned


def assert_has_true_shares(result, name):
    if name.endswith("binary"):
        weights = np.array([1, 0, 0, 0, 0])
    elif name.endswith("several"):
        weights = np.array([WEIGHTS_OF_Y, WEIGHTS_OF_Z])
    else:
        weights = np.array(WEIGHTS_OF_Y_WITH_LAWS if name.endswith("laws") else WEIGHTS_OF_Y)
    assert result.sizes["draw"] == CHAINS * DRAWS
    shares = weights / weights.sum(axis=-1, keepdims=True)
    np.testing.assert_allclose(result["total_order"].mean("draw"), shares, atol=0.03, rtol=0)


@pytest.mark.parametrize("name", CALLS)
def test_a_finished_store_is_reused_with_its_values(name):
    store = f"finished/{name}"
    before = files_with_times(store)
    returned = CALLS[name](store)
    assert files_with_times(store) == before
    if name in FITS:
        expected = np.load(f"{name}-predictions.npy")
        np.testing.assert_allclose(predictions(returned), expected, atol=1e-12, rtol=0)
    else:
        assert_has_values_of(returned, store, tolerance=0)


@pytest.mark.parametrize("name", STOPPED_FITS)
def test_a_stopped_fit_ends_with_the_chains_of_one_sampler(name):
    returned = finish(name, "sampling")
    assert_has_true_shares(bs.analyze(returned) if name in FITS else returned, name)
    responses, finished_fit = STOPPED_FITS[name]
    found = predictions(bs.read(f"sampling/{name}"))
    released = np.load(f"{finished_fit}-predictions.npy")
    if not np.allclose(found, released, atol=1e-9, rtol=0):
        np.testing.assert_allclose(found, predictions(fit_in_memory(*responses)), atol=1e-9, rtol=0)


@pytest.mark.parametrize("name", FITTED_RESULTS)
def test_a_stopped_result_ends_as_that_of_the_posterior_inside_it(name):
    result = finish(name, "analysing")
    assert_has_true_shares(result, name)
    store = f"analysing/{name}"
    laws = "laws.toml" if name.endswith("laws") else None
    assert_has_values_of(bs.analyze(bs.read(store), laws), store, tolerance=1e-10)


@pytest.mark.parametrize("name", RESULTS_OF_STORES)
def test_a_stopped_result_of_a_stored_fit_ends_as_the_finished_one_did(name):
    result = finish(name, "analysing")
    # Under a copula indices are within 0.002 of the truth, and otherwise they are exact.
    assert_has_values_of(result, f"finished/{name}", 2 * 0.002 if name == "copula" else 1e-10)
