"""What the stores guarantee."""

import json
import pickle
import shutil
import warnings
from unittest import mock

import numpy as np
import pytest
import xarray as xr

import bartsobol as bs
from bartsobol.analysis import pipeline
from bartsobol.posteriors import conversion
from bartsobol_storage.stores.identity import options_identity
from bartsobol_storage.stores.ledger import Ledger
from bartsobol_storage.stores.location import locate
from bartsobol_storage.stores.schema import KINDS
from tests.support.commands import interrupted_at, refuse, snapshot
from tests.support.trees import DATA, UNIT, Split, assert_predicts, node_table, stump, unit_data

ARCHIVE = DATA / "openbt_friedman" / "posterior.obt"
DAMAGE = {
    "deleted": lambda path: path.unlink(),
    "emptied": lambda path: path.write_bytes(b""),
    "truncated": lambda path: path.write_bytes(path.read_bytes()[:-5]),
    "altered": lambda path: path.write_bytes(path.read_bytes()[:-2] + b"\x55\x55"),
}


def test_a_saved_posterior_is_self_contained(friedman, tmp_path):
    friedman.to_zarr(tmp_path / "a")
    again = bs.read((tmp_path / "a").rename(tmp_path / "b"))
    assert_predicts(again, ARCHIVE.parent, 1e-6)
    xr.testing.assert_identical(again.sigma, friedman.sigma)
    xr.testing.assert_identical(bs.analyze(again, "empirical"), bs.analyze(friedman, "empirical"))


def test_levels_and_names_survive(tmp_path):
    levels = {"größe": [f"级{n}" for n in range(70)]}
    nodes = node_table([Split("größe", {"级69", "级3"}, 1, 0), stump("a:b")])
    bs.read(nodes, unit_data(["größe", "a:b"], levels)).to_zarr(tmp_path / "p")
    again = bs.read(tmp_path / "p")
    assert again.levels == {"größe": sorted(levels["größe"])}
    assert bs.analyze(again)["mean"].item() == pytest.approx(2 / 70 + 1 / 2)


def test_plain_xarray_opens_both_without_a_warning(friedman, tmp_path):
    friedman.to_zarr(tmp_path / "p")
    in_memory = bs.analyze(friedman, groups={"g": ["x1", "x2"]})
    bs.analyze(friedman, groups={"g": ["x1", "x2"]}, out=tmp_path / "r", chunk_draws=7)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        posterior, result = xr.open_zarr(tmp_path / "p"), xr.open_zarr(tmp_path / "r").load()
        assert set(xr.open_zarr(tmp_path / "r", consolidated=False)) == set(result)
    assert posterior.sizes["draw"] == posterior["draw_count"].sum() == 20
    assert (posterior.attrs["format_version"], result.attrs["format_version"]) == (2, 1)
    np.testing.assert_array_equal(posterior["sigma"].values.ravel(), friedman.sigma)
    assert list(result["variable_set"].values) == list(in_memory["variable_set"].values)
    for name in in_memory:
        np.testing.assert_array_equal(result[name], in_memory[name])
    assert json.loads((tmp_path / "r" / "zarr.json").read_text())["zarr_format"] == 3


def test_stores_work_on_an_fsspec_url(friedman):
    saved = friedman.to_zarr("memory://stores/p.zarr")
    bs.analyze(saved, out="memory://stores/r.zarr")
    xr.testing.assert_identical(bs.open_result("memory://stores/r.zarr"), bs.analyze(friedman))


@pytest.mark.tolerates("repeated_chains")
def test_a_posterior_too_large_for_memory_overflows_and_still_pickles(p10):
    joined = bs.read([p10] * 8)
    assert joined._store.location._overflow is not None
    result = bs.analyze(pickle.loads(pickle.dumps(joined)), chunk_draws=777)
    np.testing.assert_array_equal(result["shapley"][3500:], bs.analyze(p10)["shapley"])


@pytest.mark.parametrize("damage", DAMAGE.values(), ids=DAMAGE)
@pytest.mark.parametrize("key", ["leaf/c/0/0/0", "node/c/0/0/0", "rule_cut/c/0/0/0", "zarr.json"])
def test_a_damaged_posterior_is_an_error(friedman, tmp_path, damage, key):
    friedman.to_zarr(tmp_path / "p")
    whole = snapshot(tmp_path)
    damage(tmp_path / "p" / key)
    with pytest.raises(OSError, match=f"damaged: {key}"):
        bs.analyze(tmp_path / "p")
    friedman.to_zarr(tmp_path / "p", overwrite=key == "zarr.json")
    assert snapshot(tmp_path) == whole


@pytest.fixture(scope="module")
def sound_result(tmp_path_factory):
    out = tmp_path_factory.mktemp("sound")
    bs.analyze(ARCHIVE, out=out, chunk_draws=7)
    return out


@pytest.mark.parametrize("damage", DAMAGE.values(), ids=DAMAGE)
@pytest.mark.parametrize(
    "key", ["sobol/c/1/0", "split_count/c/2/0", "variable/c/0", "zarr.json", "_bartsobol/seal.json"]
)
def test_a_damaged_result_is_an_error_until_it_is_repaired(sound_result, tmp_path, damage, key):
    shutil.copytree(sound_result, tmp_path, dirs_exist_ok=True)
    whole = snapshot(tmp_path)
    damage(tmp_path / key)
    with pytest.raises(OSError, match=f"damaged: {key}|unfinished"):
        bs.open_result(tmp_path).load()
    bs.analyze(ARCHIVE, out=tmp_path, chunk_draws=7)
    assert snapshot(tmp_path) == whole


@pytest.mark.parametrize(("step", "repeated"), [("decompose", 2), ("set_indices", 0)])
def test_an_interrupted_run_is_unfinished_and_resumes(tmp_path, monkeypatch, step, repeated):
    import dask

    with monkeypatch.context() as patch, dask.config.set(num_workers=1):
        patch.setattr(pipeline, step, interrupted_at(3, getattr(pipeline, step)))
        with pytest.raises(KeyboardInterrupt):
            bs.analyze(ARCHIVE, out=tmp_path / "r", chunk_draws=5)
    with pytest.raises(OSError, match=r"unfinished\. Run the command that started it again"):
        bs.open_result(tmp_path / "r")
    with pytest.raises(FileNotFoundError):
        xr.open_zarr(tmp_path / "r")

    computed, decompose = [], pipeline.decompose
    monkeypatch.setattr(pipeline, "decompose", lambda *a: computed.append(1) or decompose(*a))
    bs.analyze(ARCHIVE, out=tmp_path / "r", chunk_draws=5)
    assert len(computed) == repeated
    bs.analyze(ARCHIVE, out=tmp_path / "undisturbed", chunk_draws=5)
    assert snapshot(tmp_path / "r") == snapshot(tmp_path / "undisturbed")


@pytest.mark.parametrize(("lost", "repeated"), [("1-spectrum", 1), ("2-0", 1), ("*", 8)])
def test_only_lost_work_is_computed_again(tmp_path, monkeypatch, lost, repeated):
    bs.analyze(ARCHIVE, out=tmp_path / "undisturbed", chunk_draws=5)
    computed, decompose, top_sets = [], pipeline.decompose, pipeline._top_sets

    def after_a_loss(*arguments):
        for path in (tmp_path / "r/_bartsobol/work").glob(lost):
            path.unlink()
        monkeypatch.setattr(pipeline, "decompose", lambda *a: computed.append(1) or decompose(*a))
        return top_sets(*arguments)

    monkeypatch.setattr(pipeline, "_top_sets", after_a_loss)
    bs.analyze(ARCHIVE, out=tmp_path / "r", chunk_draws=5)
    assert len(computed) == repeated
    assert snapshot(tmp_path / "r") == snapshot(tmp_path / "undisturbed")


@pytest.mark.parametrize(
    ("other", "difference"),
    [
        ({"posterior": DATA / "openbt_p100" / "posterior.obt"}, "the draws"),
        ({"inputs": {"x1": UNIT}}, "the input laws"),
        ({"top": 3}, "order, sets or top"),
        ({"order": 2}, "order, sets or top"),
        ({"groups": {"g": ["x1"]}}, "the groups"),
    ],
)
def test_a_different_job_needs_overwrite(tmp_path, other, difference):
    bs.analyze(ARCHIVE, out=tmp_path)
    (tmp_path / "notes.txt").write_text("mine")
    before, job = snapshot(tmp_path), {"posterior": ARCHIVE} | other
    with pytest.raises(OSError, match=f"different job: it differs in {difference}"):
        bs.analyze(**job, out=tmp_path)
    assert snapshot(tmp_path) == before
    xr.testing.assert_identical(bs.analyze(**job, out=tmp_path, overwrite=True), bs.analyze(**job))
    assert (tmp_path / "notes.txt").read_text() == "mine"


def test_the_same_draws_are_the_same_job_however_they_arrive(friedman, tmp_path):
    bs.analyze(ARCHIVE, out=tmp_path / "r")
    before = snapshot(tmp_path / "r")
    for source in (friedman, friedman.to_zarr(tmp_path / "p"), tmp_path / "r"):
        bs.analyze(source, out=tmp_path / "r")
    assert snapshot(tmp_path / "r") == before


def test_a_result_can_be_replaced_from_the_posterior_inside_it(friedman, tmp_path):
    bs.analyze(ARCHIVE, out=tmp_path)
    replaced = bs.analyze(tmp_path, top=2, out=tmp_path, overwrite=True)
    xr.testing.assert_identical(replaced, bs.analyze(friedman, top=2))


def test_overwrite_touches_nothing_but_a_store_of_the_same_kind(friedman, tmp_path):
    (tmp_path / "folder").mkdir()
    (tmp_path / "folder" / "mean").write_text("mine")
    (tmp_path / "file").write_text("mine")
    xr.Dataset({"sobol": ("x", [1])}).to_zarr(tmp_path / "zarr", consolidated=False)
    friedman.to_zarr(tmp_path / "holder" / "posterior")
    before = snapshot(tmp_path)
    for name in ("folder", "file", "zarr", "holder"):
        with pytest.raises(OSError, match="not a bartsobol store, so it is never replaced"):
            bs.analyze(ARCHIVE, out=tmp_path / name, overwrite=True)
        with pytest.raises(OSError, match="never replaced"):
            friedman.to_zarr(tmp_path / name, overwrite=True)
    with pytest.raises(OSError, match="holds a posterior, which a result never replaces"):
        bs.analyze(friedman, out=tmp_path / "holder" / "posterior", overwrite=True)
    assert snapshot(tmp_path) == before


def test_bad_input_costs_nothing_even_with_overwrite(tmp_path):
    nodes = node_table([stump("x")], [stump("x")])
    nodes[:-1].to_csv(tmp_path / "cut.csv")
    bs.analyze(ARCHIVE, out=tmp_path / "old")
    before = snapshot(tmp_path)
    for out in ("old", "new"):
        for job in [(tmp_path / "cut.csv", {"x": UNIT}), (ARCHIVE, {"x1": (1, 0)})]:
            with pytest.raises(ValueError, match=r"ends early|reversed"):
                bs.analyze(*job, out=tmp_path / out, overwrite=True)
    assert snapshot(tmp_path) == before
    assert not (tmp_path / "new").exists()


@pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
def test_a_later_format_is_refused(tmp_path, kind):
    Ledger(locate(tmp_path), kind._replace(version=kind.version + 1), {"the draws": ""}).claim(1)
    for opening in (bs.read, bs.open_result):
        with pytest.raises(
            OSError, match=f"{kind.name} of format version {kind.version + 1}.*Upgrade"
        ):
            opening(tmp_path)


def test_receipts_outlive_the_version_that_wrote_them(tmp_path, monkeypatch):
    monkeypatch.setattr(pipeline, "set_indices", interrupted_at(1, pipeline.set_indices))
    with pytest.raises(KeyboardInterrupt):
        bs.analyze(ARCHIVE, out=tmp_path)
    monkeypatch.setattr("bartsobol_storage.stores.ledger.__version__", "9.0")
    monkeypatch.setattr(pipeline, "decompose", mock.Mock(side_effect=AssertionError))
    assert bs.analyze(ARCHIVE, out=tmp_path).sizes["draw"] == 20


def test_only_a_new_option_that_is_used_changes_an_identity():
    options, defaults = {"trees": 200, "seed": 1}, {"trees": 200, "novel": 3}
    assert options_identity(options | {"novel": 3}, defaults) == options_identity(options, {})
    assert options_identity(options | {"novel": 4}, defaults) != options_identity(options, {})


def test_a_damaged_posterior_does_not_cost_the_result_that_it_would_replace(friedman, tmp_path):
    saved = friedman.to_zarr(tmp_path / "p")
    bs.analyze(saved, out=tmp_path / "r")
    before = snapshot(tmp_path / "r")
    (tmp_path / "p" / "node/c/0/0/0").unlink()
    with pytest.raises(OSError, match="damaged"):
        bs.analyze(saved, order=2, out=tmp_path / "r", overwrite=True)
    assert snapshot(tmp_path / "r") == before


@pytest.mark.tolerates("repeated_chains")
def test_overwrite_spares_files_where_the_posterior_would_go(friedman, tmp_path):
    bs.analyze(friedman.to_zarr(tmp_path / "p"), out=tmp_path / "r")
    (tmp_path / "r" / "posterior").mkdir()
    mine = tmp_path / "r" / "posterior" / "chain.obt"
    mine.write_bytes(ARCHIVE.read_bytes())
    before = snapshot(tmp_path)
    for source in (mine, friedman):
        with pytest.raises(OSError, match="never replaced"):
            bs.analyze(source, top=1, out=tmp_path / "r", overwrite=True)
    assert snapshot(tmp_path) == before
    bs.analyze(tmp_path / "p", top=1, out=tmp_path / "r", overwrite=True)
    assert mine.exists()

    bs.analyze(ARCHIVE, out=tmp_path / "s")
    (notes := tmp_path / "s" / "posterior" / "notes").write_text("mine")
    bs.analyze([ARCHIVE, ARCHIVE], out=tmp_path / "s", overwrite=True)
    assert (notes.read_text(), bs.read(tmp_path / "s").n_draws) == ("mine", 40)


@pytest.mark.tolerates("repeated_chains")
def test_an_interrupted_conversion_is_a_job_like_any_other(friedman, tmp_path, monkeypatch):
    saved = friedman.to_zarr(tmp_path / "p")
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(conversion, "seal_posterior", mock.Mock(side_effect=KeyboardInterrupt))
        bs.analyze([ARCHIVE, ARCHIVE], out=tmp_path / "r")
    assert "unfinished" in refuse("info", tmp_path / "r", "--verify")
    with pytest.raises(OSError, match="different job"):
        bs.analyze(saved, out=tmp_path / "r")
    with pytest.raises(OSError, match="unfinished run"):
        saved.to_zarr(tmp_path / "r")
    bs.analyze(saved, out=tmp_path / "r", overwrite=True)
    assert not (tmp_path / "r" / "posterior").exists()


def test_a_lost_claim_is_damage(friedman, tmp_path):
    friedman.to_zarr(tmp_path)
    (tmp_path / "_bartsobol" / "claim.json").unlink()
    assert "claim.json is missing" in refuse("info", tmp_path)
