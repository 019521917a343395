"""A retuned sampler reuses the fits of the released one, and never mixes its chains with those."""

import shutil
import tarfile
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest

import bartsobol as bs
from bartsobol.fitting import chains, settings
from bartsobol.studies import api as studies
from bartsobol_storage.stores import earlier
from bartsobol_storage.tables.text import EXACT_FLOATS
from tests.released import soft_calls
from tests.support.commands import snapshot
from tests.support.trees import DATA

NOTE = "an earlier release's fit of these runs, which is used again.*overwrite=True"


def unpack(name, folder):
    with tarfile.open(DATA / name) as archive:
        archive.extractall(folder, filter="data")
    return folder


@pytest.fixture(scope="module")
def unpacked(tmp_path_factory):
    return unpack("jobs_v2.tar.xz", tmp_path_factory.mktemp("jobs"))


@pytest.fixture
def retuned(unpacked, monkeypatch):
    """The next revision of the soft sampler, with other defaults and so other draws."""
    soft = settings.CHOICES["soft"]
    schedule = soft.schedule._replace(burn=150)
    revised = soft._replace(revision=soft.revision + 1, schedule=schedule)
    monkeypatch.setitem(settings.CHOICES, "soft", revised)
    monkeypatch.chdir(unpacked)


def copy_of(store, tmp_path):
    return shutil.copytree(store, tmp_path / "store")


def predictions(posterior):
    return posterior.predict(pd.read_csv("runs.csv")[:5]).to_numpy()


def forbid_sampling(monkeypatch):
    monkeypatch.setattr(chains, "sample_chain", lambda *_: pytest.fail("It sampled again."))


@pytest.mark.parametrize("name", ["fit", "fit-several"])
def test_a_finished_fit_is_reused_with_a_note(retuned, monkeypatch, name):
    forbid_sampling(monkeypatch)
    before = snapshot(Path() / "finished" / name)
    with pytest.warns(UserWarning, match=NOTE):
        posterior = soft_calls.CALLS[name](f"finished/{name}")
    assert snapshot(Path() / "finished" / name) == before
    np.testing.assert_allclose(predictions(posterior), np.load(f"{name}-predictions.npy"), 1e-12)


def test_the_note_says_how_to_refit_and_a_stopped_fit_starts_again(retuned, tmp_path):
    fresh = predictions(soft_calls.fit("y"))
    assert np.abs(fresh - np.load("fit-predictions.npy")).max() > 1e-6
    stopped = soft_calls.fit("y", copy_of("sampling/fit", tmp_path / "a"))
    np.testing.assert_array_equal(predictions(stopped), fresh)
    call = {"use": soft_calls.INPUTS, "draws": soft_calls.DRAWS, "overwrite": True}
    refitted = bs.fit("runs.csv", "y", out=copy_of("finished/fit", tmp_path / "b"), **call)
    np.testing.assert_array_equal(predictions(refitted), fresh)


def test_a_fit_in_memory_finds_the_released_one_inside_a_result(retuned, monkeypatch, tmp_path):
    posterior = soft_calls.fit("y")
    other_seed = bs.fit("runs.csv", "y", use=soft_calls.INPUTS, draws=soft_calls.DRAWS, seed=2)
    forbid_sampling(monkeypatch)
    released = bs.open_result("finished/fit-and-analyze")["total_order"]
    for stage in ("finished", "analysing"):
        store = copy_of(f"{stage}/fit-and-analyze", tmp_path / stage)
        with pytest.raises(OSError, match="differs in the draws"):
            bs.analyze(other_seed, out=store)
        with pytest.warns(UserWarning, match=NOTE):
            result = bs.analyze(posterior, out=store)
        np.testing.assert_allclose(result["total_order"], released, atol=1e-10)
    replaced = bs.analyze(posterior, out=store, overwrite=True)
    np.testing.assert_array_equal(replaced["total_order"], bs.analyze(posterior)["total_order"])


@pytest.mark.tolerates("an earlier release's fit")
def test_the_command_reuses_the_released_fit_inside_its_result(retuned, monkeypatch, tmp_path):
    forbid_sampling(monkeypatch)
    result = soft_calls.CALLS["command"](copy_of("analysing/command", tmp_path))
    released = bs.open_result("finished/command")["total_order"]
    np.testing.assert_allclose(result["total_order"], released, atol=1e-10)


@pytest.mark.parametrize("change", ["nothing", "a response", "the order of an input"])
def test_a_fit_of_format_1_is_known_by_what_it_keeps_of_the_runs(retuned, tmp_path, change):
    folder = unpack("jobs_v1.tar.xz", tmp_path)
    runs = pd.read_csv(folder / "runs.csv", **EXACT_FLOATS)
    if change == "a response":
        runs.loc[3, "y"] += 0.01
    elif change == "the order of an input":
        runs.iloc[[3, 4], 0] = runs.iloc[[4, 3], 0].to_numpy()
    with pytest.warns(UserWarning, match="never vary"):
        fresh = bs.fit(runs, "y")._store
    recognised = earlier.recognise_fit(fresh, bs.read(folder / "fit")._store)
    assert (recognised is not None) == (change == "nothing")


def test_a_study_that_grows_scores_soft_trees_by_one_revision(tmp_path, monkeypatch):
    small = {"functions": "morris", "inputs": 5, "rows": 10, "noise": 0.1}
    small |= {"priors": ["default", "soft"], "sampler": {"draws": 5, "burn": 20}}
    bs.study(tmp_path, replicates=1, **small)
    soft = settings.CHOICES["soft"]
    monkeypatch.setitem(settings.CHOICES, "soft", soft._replace(revision=soft.revision + 1))
    with mock.patch.object(studies, "run_trial", wraps=studies.run_trial) as run_trial:
        bs.study(tmp_path, replicates=2, **small)
    made = {(call.args[0].prior, call.args[0].replicate) for call in run_trial.call_args_list}
    assert made == {("default", 1), ("soft", 0), ("soft", 1)}
