import doctest
import json

import dask
import dask.array
import numpy as np
import pytest
import xarray as xr

import bartsobol as bs
from bartsobol.analysis import api, pipeline
from bartsobol.execution import cluster
from tests.support.commands import snapshot
from tests.support.trees import DATA, conjunction, one_draw

DIMENSIONS = {
    "sobol": ("draw", "variable_set"),
    "unlisted": ("draw",),
    "first_order": ("draw", "variable"),
    "total_order": ("draw", "variable"),
    "shapley": ("draw", "variable"),
    "by_order": ("draw", "order"),
    "group_closed": ("draw", "group"),
    "group_total": ("draw", "group"),
    "variance": ("draw",),
    "mean": ("draw",),
    "split_count": ("draw", "variable"),
    "rule_count": ("draw", "variable"),
}


def test_the_result_is_labelled(friedman):
    result = bs.analyze(friedman, groups={"pair": ["x2", "x1"]})
    assert {name: values.dims for name, values in result.items()} == DIMENSIONS
    assert all(values.attrs["long_name"] for values in result.variables.values())
    assert (result["chain"].dims, result["set_size"].dims) == (("draw",), ("variable_set",))
    assert json.loads(result.attrs["input_laws"])["x3"] == {"law": "uniform", "low": 10, "high": 20}
    assert result.attrs["source"] == "posterior.obt"
    assert result.attrs["bartsobol_version"] == bs.__version__
    assert all(isinstance(values.data, np.ndarray) for values in result.values())


def test_membership_is_data_since_names_may_hold_colons():
    result = one_draw([conjunction("a:b", "c")], ["a", "a:b", "c"], sets=["a:b", ("c", "a")])
    assert list(result["variable_set"]) == ["a", "a:b", "c", "a:c", "a:b:c"]
    assert result["set_members"].values.tolist() == [[0, -1], [1, -1], [2, -1], [0, 2], [1, 2]]


@pytest.mark.parametrize("top", [0, 1, 60])
def test_top_lists_the_largest_means_of_any_order(p10, top):
    means = bs.analyze(p10, order=10)["sobol"].mean("draw").to_series()[10:]
    result = bs.analyze(p10, top=top)
    assert set(result["variable_set"].values[10:]) == set(means.nlargest(top).index)
    np.testing.assert_allclose(result["unlisted"].mean(), means.nsmallest(len(means) - top).sum())


def test_ranking_by_buckets_gives_the_same_sets(tmp_path, monkeypatch):
    posterior = bs.read(DATA / "openbt_p100" / "posterior.obt")
    monkeypatch.setattr(pipeline, "_SETS_PER_BUCKET", 100)
    monkeypatch.setattr("bartsobol_engine.terms.tally._MERGE_AFTER", 10)
    bucketed = bs.analyze(posterior, out=tmp_path, chunk_draws=3)
    xr.testing.assert_identical(bucketed, bs.analyze(posterior))
    xr.testing.assert_identical(bucketed, bs.analyze(posterior, chunk_draws=3))


@pytest.mark.parametrize(("threads", "chunk_draws"), [(1, 499), (4, 64)])
def test_a_stored_result_is_lazy_and_the_same_to_the_bit(p10, tmp_path, threads, chunk_draws):
    with dask.config.set(num_workers=threads):
        result = bs.analyze(p10, out=tmp_path, chunk_draws=chunk_draws)
    assert all(isinstance(values.data, dask.array.Array) for values in result.values())
    xr.testing.assert_identical(result, bs.analyze(p10))


def test_a_cluster_gives_the_same_bits(p10, tmp_path, request):
    expected = bs.analyze(p10)
    client = request.getfixturevalue("client")
    executed = client.run(lambda dask_worker: dask_worker.state.executed_count)
    for source, out in [(p10, None), (p10, tmp_path / "a"), (p10.to_zarr(tmp_path / "p"), None)]:
        xr.testing.assert_identical(bs.analyze(source, out=out, chunk_draws=37).load(), expected)
    for worker, count in client.run(lambda dask_worker: dask_worker.state.executed_count).items():
        assert count > executed[worker]


@pytest.mark.tolerates("repeated_chains")
def test_a_cluster_converts_chain_files(client, tmp_path, friedman):
    result = bs.analyze([DATA / "openbt_friedman" / "posterior.obt"] * 3, out=tmp_path)
    assert list(result["chain"]) == [0] * 20 + [1] * 20 + [2] * 20
    np.testing.assert_array_equal(result["shapley"][40:], bs.analyze(friedman)["shapley"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"order": 0}, "order must be a whole number"),
        ({"order": 1.5}, "order must be a whole number"),
        ({"top": -1}, "top must be a whole number"),
        ({"chunk_draws": 0}, "chunk_draws must be"),
        ({"sets": [("x1", "X2")]}, "sets names 'X2'.*Did you mean 'x2'"),
        ({"sets": [("x1", "x1")]}, "twice"),
        ({"sets": [()]}, "must list inputs"),
        ({"groups": {"g": ["x9"]}}, "groups names 'x9'"),
        ({"groups": [["x1"]]}, "groups must map"),
    ],
)
def test_bad_options(friedman, options, message):
    with pytest.raises(ValueError, match=message):
        bs.analyze(friedman, **options)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "it is empty"),
        (b"\x89PNG\r\n\x1a\n" + bytes(range(256)), "binary data"),
        (b"a,b\n1,2\n", "not a posterior"),
        (b"draw,tree,variable,value\n", "no tree has a split"),
        (b"PK\x03\x04 and no more", "truncated or damaged"),
    ],
)
def test_a_wrong_file_is_named(tmp_path, content, message):
    (tmp_path / "fit.obt").write_bytes(content)
    with pytest.raises(ValueError, match=f"fit.obt: .*{message}"):
        bs.analyze(tmp_path / "fit.obt", out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_what_is_not_a_source(tmp_path):
    with pytest.raises(FileNotFoundError, match="does not exist"):
        bs.read(tmp_path / "nothing")
    for source in (tmp_path, 3, []):
        with pytest.raises(ValueError, match=r"neither|not a supported model|empty"):
            bs.read(source)


def test_predict_matches_columns_by_name(friedman):
    import pandas as pd

    x = pd.DataFrame(np.random.default_rng(0).random((3, 6)), list("abc"), friedman.variables)
    expected = friedman.predict(x.to_numpy())
    shuffled = friedman.predict(x.iloc[:, ::-1].assign(note="text"))
    assert (shuffled.dims, list(shuffled["row"])) == (("draw", "row"), list("abc"))
    np.testing.assert_array_equal(shuffled, expected)
    for bad, message in [
        (x.drop(columns="x3"), "no column 'x3'"),
        (x.to_numpy()[:, :5], "has 6 inputs"),
        (x.assign(x2=[0, np.nan, 0]), "row b of column 'x2' is empty"),
    ]:
        with pytest.raises(ValueError, match=message):
            friedman.predict(bad)


def test_the_docstrings_example():
    assert tuple(doctest.testmod(api)) == (0, 5)


def test_tasks_that_take_several_chunks_change_no_bit_and_no_job(
    friedman, client, tmp_path, monkeypatch
):
    single = bs.analyze(friedman, out=tmp_path / "single", chunk_draws=2)
    sizes, run = [], cluster.run
    monkeypatch.setattr(cluster, "_THREADS_FOR_SINGLE_ITEMS", 0.5)
    monkeypatch.setattr(cluster, "run", lambda *given: sizes.append(len(given[2])) or run(*given))
    bundled = bs.analyze(friedman, out=tmp_path / "bundled", chunk_draws=2)
    assert sizes.count(5) == 2
    assert 10 not in sizes
    xr.testing.assert_identical(bundled.compute(), single.compute())
    assert snapshot(tmp_path / "bundled") == snapshot(tmp_path / "single")
