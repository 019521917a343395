"""A variable that a later release adds, as docs/architecture.md says, harms no released result."""

import tarfile

import numpy as np
import pytest

import bartsobol as bs
from bartsobol.analysis import pipeline
from bartsobol_storage.stores.schema import VARIABLES, Variable
from tests.released.soft_calls import CALLS
from tests.support.commands import succeed
from tests.support.trees import DATA


@pytest.fixture(autouse=True)
def with_a_new_variable(tmp_path, monkeypatch):
    with tarfile.open(DATA / "jobs_v2.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    monkeypatch.chdir(tmp_path)
    decompose = pipeline.decompose

    def with_spread(*arguments):
        decomposed = decompose(*arguments)
        decomposed.values["spread"] = np.sqrt(decomposed.values["variance"])
        return decomposed

    monkeypatch.setitem(VARIABLES, "spread", Variable(None, "max", "standard deviation"))
    monkeypatch.setattr(pipeline, "decompose", with_spread)


def test_a_new_result_has_it():
    result = bs.analyze("finished/fit-several", out="new")
    np.testing.assert_allclose(result["spread"] ** 2, result["variance"])
    np.testing.assert_array_equal(bs.overall(result)["spread"], result["spread"].max("output"))


def test_a_result_that_was_begun_without_it_ends_whole_and_has_a_report():
    result = CALLS["groups"]("analysing/groups").load()
    assert "spread" not in result
    succeed("info", "analysing/groups", "--verify")
    assert "What drives y" in bs.report(result, "page.html").read_text()
