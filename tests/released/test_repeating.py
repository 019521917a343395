"""Repeating the call that wrote a released store reuses it, or finishes it."""

import shutil
import tarfile

import pytest
import xarray as xr

import bartsobol as bs
from bartsobol_storage.inputs.header import Caveat
from tests.released.calls import CALLS
from tests.support.caveats import tolerating
from tests.support.commands import snapshot, succeed
from tests.support.trees import DATA

pytestmark = pytest.mark.tolerates("constant_input", "has the classic model's fit")


@pytest.fixture(scope="module")
def unpacked(tmp_path_factory):
    folder = tmp_path_factory.mktemp("jobs")
    with tarfile.open(DATA / "jobs_v1.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    return folder


@pytest.fixture
def jobs(unpacked, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(unpacked, tmp_path / "jobs"))
    return tmp_path / "jobs"


def numbers(store):
    return bs.analyze(store) if store.name.endswith("fit") else bs.open_result(store).load()


def receipts(store):
    return {path: path.stat().st_mtime_ns for path in store.rglob("receipts/*")}


@pytest.mark.parametrize("name", CALLS)
def test_a_finished_store_is_reused(jobs, name):
    before, written = snapshot(jobs / name), receipts(jobs / name)
    CALLS[name](name)
    assert (snapshot(jobs / name), receipts(jobs / name)) == (before, written)


@pytest.mark.parametrize("name", CALLS)
def test_an_unfinished_store_is_finished_and_nothing_is_done_twice(jobs, name):
    store = jobs / f"unfinished-{name}"
    done = receipts(store)
    assert done
    assert "unfinished" in succeed("info", store).stdout
    CALLS[name](store.name)
    assert receipts(store).items() > done.items()
    succeed("info", store, "--verify")
    xr.testing.assert_allclose(numbers(store), numbers(jobs / name), rtol=1e-12, atol=1e-15)


@pytest.fixture(scope="module")
def reworded(unpacked, tmp_path_factory):
    """The same fit again, by a release whose warnings and diagnostics have changed."""
    with pytest.MonkeyPatch.context() as patch, tolerating("constant_input", "New words"):
        patch.setattr(
            "bartsobol.trust.runs._of_response", lambda runs: [Caveat("new", (), "New words.")]
        )
        patch.setattr("bartsobol.fitting.cross_validation._DRAWS", 7)
        return bs.fit(unpacked / "runs.csv", "y", trees=200, out=tmp_path_factory.mktemp("again"))


@pytest.mark.parametrize("name", ["fit-and-analyze", "command", "from-a-store"])
@pytest.mark.tolerates("New words")
def test_a_released_result_knows_its_posterior_when_that_is_fitted_again(jobs, reworded, name):
    assert len(bs.plot.traces(bs.open_result(name).load(), reworded, top=1)) == 2
    before, chunk_draws = snapshot(jobs / name), 500 if "store" in name else None
    bs.analyze(reworded, out=name, chunk_draws=chunk_draws)
    with pytest.raises(OSError, match=r"differs in order, sets or top\."):
        bs.analyze(reworded, top=1, out=name, chunk_draws=chunk_draws)
    with pytest.raises(OSError, match="differs in the draws"):
        bs.analyze(bs.fit("runs.csv", "y", 5, 5, 5), out=name)
    assert snapshot(jobs / name) == before


def test_a_released_program_that_fits_in_memory_runs_to_its_end(jobs):
    posterior = bs.fit("runs.csv", "y")
    with pytest.warns(UserWarning, match="classic model's fit.*used again.*model=.soft."):
        saved, result = posterior.to_zarr("fit"), bs.analyze(posterior, out="fit-and-analyze")
        sigma = bs.plot.traces(result, posterior, top=1)[0].lines[0].get_ydata()
    assert (
        sigma.tolist() == saved.sigma[:500].values.tolist() != posterior.sigma[:500].values.tolist()
    )


def test_asking_for_soft_trees_replaces_a_released_fit_only_if_told_to(jobs):
    job = {"model": "soft", "draws": 5, "burn": 5, "out": "fit"}
    with pytest.raises(OSError, match="differs in the sampler's options"):
        bs.fit("runs.csv", "y", model="soft", out="fit")
    bs.fit("runs.csv", "y", **job, overwrite=True)
    assert "width" in xr.open_zarr("fit")
