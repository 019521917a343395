"""Repeating the call that wrote a released store reuses it, or finishes it."""

import shutil
import tarfile

import pytest
import xarray as xr

import bartsobol as bs
from tests.released.calls import CALLS
from tests.support.commands import snapshot, succeed
from tests.support.trees import DATA

pytestmark = pytest.mark.filterwarnings("ignore::bartsobol_engine.errors.BartsobolWarning")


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
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("bartsobol.trust.runs._of_response", lambda runs: ["New words."])
        patch.setattr("bartsobol.fitting.cross_validation._DRAWS", 7)
        return bs.fit(unpacked / "runs.csv", "y", trees=200, out=tmp_path_factory.mktemp("again"))


@pytest.mark.parametrize("name", ["fit-and-analyze", "command", "from-a-store"])
def test_a_released_result_knows_its_posterior_when_that_is_fitted_again(jobs, reworded, name):
    assert len(bs.plot.traces(bs.open_result(name).load(), reworded, top=1)) == 2
    before, chunk_draws = snapshot(jobs / name), 500 if "store" in name else None
    bs.analyze(reworded, out=name, chunk_draws=chunk_draws)
    with pytest.raises(OSError, match=r"differs in order, sets or top\."):
        bs.analyze(reworded, top=1, out=name, chunk_draws=chunk_draws)
    with pytest.raises(OSError, match="differs in the draws"):
        bs.analyze(bs.fit("runs.csv", "y", 5, 5, 5), out=name)
    assert snapshot(jobs / name) == before
