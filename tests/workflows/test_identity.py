"""A call that changes one thing on an existing output gets the fresh answer, or is refused."""

import json
import shutil

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from scipy import stats

import bartsobol as bs
from bartsobol.analysis import pipeline
from bartsobol.fitting import chains
from tests.support.commands import interrupted_at, run, snapshot, succeed
from tests.support.trees import DATA, Split, conjunction, node_table, stump

pytestmark = pytest.mark.tolerates("short_chains")

TINY = {"draws": 3, "burn": 4, "chains": 1}
RANDOM = np.random.default_rng(5)
POINTS = RANDOM.random((24, 3))
Y = POINTS @ [3, 2, 1]
RUNS = pd.DataFrame(POINTS, columns=["a", "b", "c"]).assign(n=RANDOM.integers(3, size=24), y=Y)
TREES = [stump("x1", 3), Split("x2", 0.997, stump("x3"), 40), conjunction("x1", "x2", "x3")]
NODES = node_table(TREES, [*TREES, stump("x2")], [*TREES, stump("x3")], TREES[1:])


def problem(*names):
    """Each name has its own bounds, wherever it is in the list."""
    highs = {"u": 0.6, "v": 0.8, "w": 1, "x1": 0.6, "x2": 0.8, "x3": 1}
    return {"num_vars": 3, "names": names, "bounds": [[0, highs[name]] for name in names]}


def histogram(*tail):
    """These differ only beyond their 99th centile."""
    return stats.rv_histogram(([995, *tail], np.array([0, 0.995, 0.997, 1])), density=False)


def with_units(**units):
    return xr.Dataset(
        {name: ("run", RUNS[name], {"units": units.get(name, "")}) for name in RUNS.columns}
    )


def stations(name="station", labels=("p", "q"), **coordinates):
    along = {key: (name, values) for key, values in coordinates.items()}
    return xr.DataArray(np.c_[Y, Y**2], dims=["run", name], coords={name: list(labels)} | along)


def dummies(*order):
    return RUNS.assign(m_p=RUNS["n"] == 0, m_q=RUNS["n"] == 1, m_r=RUNS["n"] == 2)[[*order, "y"]]


def reshuffled(points):
    """Keep each input's values, and change the rows."""
    return np.c_[points[:, :2], points[::-1, 2]]


ROWS = pd.DataFrame({"x1": [0.2, 0.7, 0.9], "x3": [0.1, 0.3, 0.8]})
# Each pair is an argument of `analyze`, or several, before and after one change.
REQUESTS = [
    *(
        ({"inputs": before}, {"inputs": after})
        for before, after in [
            (problem("u", "v", "w"), problem("w", "u", "v")),
            (problem("x1", "x2", "x3"), problem("x1", "x3", "x2")),
            (problem("x3", "x1", "x2"), {"x3": (0, 1), "x1": (0, 0.6), "x2": (0, 0.8)}),
            (problem("u", "v", "w"), problem("u", "v", "w") | {"groups": ["g", "g", "h"]}),
            (None, "empirical"),
            ({"x1": (0, 1)}, {"x1": (0, 1 + 1e-9)}),
            ({"x1": {0: 1, 1: 2}}, {"x1": {1: 1, 0: 2}}),
            ({"x1": stats.beta(2, 3)}, {"x1": stats.beta(3, 2)}),
            ({"x1": stats.Normal(mu=0.5)}, {"x1": stats.Normal(mu=0.6)}),
            ({"x1": stats.poisson_binom([0.2, 0.5])}, {"x1": stats.poisson_binom([0.2, 0.51])}),
            ({"x2": histogram(1, 4)}, {"x2": histogram(4, 1)}),
            ({"x[12]": (0, 0.7)}, {"x[13]": (0, 0.7)}),
        ]
    ),
    ({}, {"order": 2}),
    ({"top": 0}, {"top": 1}),
    ({"top": 0, "sets": ["x1:x2"]}, {"top": 0, "sets": ["x1:x3"]}),
    ({"groups": {"g": ["x1"]}}, {"groups": {"h": ["x1"]}}),
    ({"groups": {"g": ["x1"]}}, {"groups": {"g": ["x2"]}}),
    ({"groups": {"g": "x1", "h": "x2"}}, {"groups": {"h": "x2", "g": "x1"}}),
    ({"together": {"b": ["x1", "x2"]}}, {"together": {"b": ["x1", "x3"]}}),
    ({"together": {"b": ["x1", "x2"]}}, {"together": {"c": ["x1", "x2"]}}),
    ({"together": {"b": ROWS}}, {"together": {"b": ROWS.assign(x3=[0.8, 0.3, 0.1])}}),
    ({"correlation": {("x1", "x3"): 0.2}}, {"correlation": {("x1", "x3"): 0.3}}),
    ({"max_draws": 2}, {"max_draws": 3}),
    ({"chunk_draws": 1}, {"chunk_draws": 3}),
]
# Likewise of `fit`. These change no draw of a given seed, or none but by their names.
LABELS = [
    ({"x": with_units(y="K")}, {"x": with_units(y="mK")}),
    ({"x": with_units()}, {"x": with_units(a="m")}),
    ({"x": POINTS, "y": Y}, {"x": pd.DataFrame(POINTS, columns=["x1", "x2", "x3"]), "y": Y}),
    (
        {"x": pl.DataFrame(RUNS.to_dict("list"))},
        {"x": pl.DataFrame(RUNS[["y", "a", "b", "c", "n"]].to_dict("list"))},
    ),
    ({"x": dummies("m_p", "a", "m_q", "m_r")}, {"x": dummies("m_p", "m_q", "m_r", "a")}),
    ({"x": POINTS, "y": stations()}, {"x": POINTS, "y": stations(labels=("q", "p"))}),
    ({"x": POINTS, "y": stations()}, {"x": POINTS, "y": stations("site")}),
    ({"x": POINTS, "y": stations(lat=[1.0, 2])}, {"x": POINTS, "y": stations(lat=[2.0, 1])}),
]
CLASSIC_OPTIONS = {
    "trees": 4, "sparse": True, "cuts": 5, "grid": "quantile", "k": 3, "base": 0.5, "power": 1,
    "sigma_df": 9, "sigma_quantile": 0.5, "sigma_guess": 2, "min_leaf": 8, "sparse_a": 0.9,
    "sparse_b": 2, "model": "soft",
}  # fmt: skip
FITS = [
    *LABELS,
    *(({}, {name: 2}) for name in ("draws", "burn", "chains", "seed", "thin")),
    *(({}, {name: value}) for name, value in CLASSIC_OPTIONS.items()),
    ({}, {"y": "a"}),
    ({}, {"x": RUNS.rename(columns={"a": "d"})}),
    ({}, {"x": RUNS[["b", "a", "c", "n", "y"]]}),
    ({}, {"x": RUNS.assign(a=RUNS["a"] * 2)}),
    ({}, {"categorical": ["n"]}),
    ({}, {"use": ["a", "b"]}),
    ({}, {"ignore": ["c"]}),
    ({}, {"missing": {"y": [Y[0]]}}),
    ({"x": POINTS, "y": Y > 3}, {"x": POINTS, "y": Y > 3, "link": "identity"}),
    ({"x": POINTS, "y": np.where(Y > 3, "b", "a")}, {"x": POINTS, "y": np.where(Y > 3, "c", "a")}),
]


def fit(**arguments):
    return bs.fit(**{"x": RUNS, "y": "y", "trees": 3, **TINY} | arguments)


def contents(store):
    """Return what plain xarray finds in a store, and in any posterior inside it."""
    folders = [store, *store.glob("posterior")]
    return [xr.open_zarr(each, consolidated=True, decode_times=False).load() for each in folders]


def assert_is_another_job(first, second, folder):
    """Each of the two writes a store, given its path and `overwrite`."""
    first(folder / "out", False)
    before = snapshot(folder / "out")
    with pytest.raises(OSError, match="different job"):
        second(folder / "out", False)
    first(folder / "out", False)
    assert snapshot(folder / "out") == before
    second(folder / "out", True)
    second(folder / "out", False)
    second(folder / "fresh", False)
    for found, fresh in zip(contents(folder / "out"), contents(folder / "fresh"), strict=True):
        xr.testing.assert_identical(found, fresh)


def analysing(posterior, **request):
    return lambda out, overwrite: bs.analyze(posterior, out=out, overwrite=overwrite, **request)


def saving(posterior):
    return lambda out, overwrite: posterior.to_zarr(out, overwrite=overwrite)


def some(cases, count):
    """Leave all but a seeded sample, which has the first case, to the full tests."""
    quick = {0, *np.random.default_rng(0).permutation(len(cases))[: count - 1]}
    return [
        pytest.param(*case, marks=[] if at in quick else [pytest.mark.slow], id=str(at))
        for at, case in enumerate(cases)
    ]


@pytest.fixture(scope="module")
def unnamed(tmp_path_factory):
    data = np.r_[POINTS, [[0, 0, 0], [1, 1, 1]]]
    return bs.read(NODES, data).to_zarr(tmp_path_factory.mktemp("unnamed"))


@pytest.mark.tolerates("beyond_runs", "gap_in_runs")
@pytest.mark.parametrize(("before", "after"), some(REQUESTS, 3))
def test_each_argument_of_analyze(unnamed, tmp_path, before, after):
    assert_is_another_job(analysing(unnamed, **before), analysing(unnamed, **after), tmp_path)


@pytest.mark.tolerates("are dummy columns", "failed_runs", "one_at_a_time")
@pytest.mark.parametrize(("before", "after"), some(FITS, 3))
def test_each_argument_of_fit(tmp_path, before, after):
    def fitting(arguments):
        if arguments.get("model") == "soft":
            arguments = arguments | {"trees": None}
        return lambda out, overwrite: fit(**arguments, out=out, overwrite=overwrite)

    assert_is_another_job(fitting(before), fitting(after), tmp_path)


@pytest.mark.tolerates("are dummy columns", "one_at_a_time")
@pytest.mark.parametrize(("before", "after"), some(LABELS, 2))
def test_labels_of_a_posterior_that_is_saved(tmp_path, before, after):
    assert_is_another_job(saving(fit(**before)), saving(fit(**after)), tmp_path)


@pytest.mark.parametrize(("before", "after"), some([*LABELS[:2], *LABELS[-3:]], 2))
def test_labels_of_a_posterior_that_is_analysed(tmp_path, before, after):
    assert_is_another_job(analysing(fit(**before)), analysing(fit(**after)), tmp_path)


NAMED = pd.DataFrame(POINTS, columns=["x1", "x2", "x3"])
READS = [
    ({"data": POINTS}, {"data": reshuffled(POINTS)}),
    ({"data": POINTS}, {"data": POINTS * 2}),
    ({"data": POINTS}, {"data": NAMED}),
    ({"data": POINTS}, {}),
    ({"data": POINTS}, {"data": POINTS, "source": NODES.assign(value=NODES["value"] * 0.9)}),
    ({"data": NAMED.assign(y=Y), "response": "y"}, {"data": NAMED.assign(z=Y), "response": "z"}),
    ({"data": NAMED.assign(n=RUNS["n"])}, {"data": NAMED.assign(n=RUNS["n"]), "categorical": "n"}),
]


@pytest.mark.parametrize(("before", "after"), some(READS, 2))
def test_each_argument_of_read(tmp_path, before, after):
    first, second = (bs.read(**{"source": NODES} | each) for each in (before, after))
    assert_is_another_job(saving(first), saving(second), tmp_path)


def test_the_units_of_a_converted_table(tmp_path):
    NODES.to_csv(tmp_path / "nodes.csv", index=False)

    def converting(unit):
        def convert(out, overwrite):
            rows = NAMED.to_csv(index=False, header=False)
            (tmp_path / "data.csv").write_text(f"x1,x2,x3\n{unit},s,kg\n{rows}")
            flags = ["--data=data.csv", "-o", out, *["--overwrite"] * overwrite]
            if (done := run("convert", "nodes.csv", *flags, cwd=tmp_path)).returncode:
                raise OSError(done.stderr)

        return convert

    assert_is_another_job(converting("m"), converting("km"), tmp_path)


def test_a_function_of_a_study_that_changes_in_a_corner(tmp_path):
    def studying(height):
        def function(x):
            return x[:, 0] + height * np.all(x > 0.85, axis=1) * (x[:, 0] > 0.99)

        known = {"function": function, "first_order": [1, 0], "total_order": [1, 0]}
        scenario = {"inputs": 2, "rows": 200, "noise": 0.1, "priors": "default", "replicates": 1}
        return lambda out, overwrite: bs.study(
            out,
            functions={"f": known | {"variance": 1 / 12}},
            sampler={"trees": 3, "draws": 3, "burn": 4},
            overwrite=overwrite,
            **scenario,
        )

    assert_is_another_job(studying(0), studying(0.5), tmp_path)


def test_a_stopped_result_is_not_finished_in_another_order(unnamed, tmp_path, monkeypatch):
    job = {"out": tmp_path, "chunk_draws": 2}
    monkeypatch.setattr(pipeline, "_top_sets", interrupted_at(1, pipeline._top_sets))
    with pytest.raises(KeyboardInterrupt):
        bs.analyze(unnamed, problem("u", "v", "w"), **job)
    with pytest.raises(OSError, match="differs in the order of the inputs"):
        bs.analyze(unnamed, problem("v", "u", "w"), **job)


def test_a_stopped_fit_of_several_outputs_counts_its_tasks(tmp_path, monkeypatch):
    job = {"x": POINTS, "y": POINTS**2, "chains": 2, "out": tmp_path}
    with monkeypatch.context() as patch:
        patch.setattr("bartsobol.fitting.job.run_chains", interrupted_at(1, chains.run_chains))
        with pytest.raises(KeyboardInterrupt):
            fit(**job)
    done = len(list(tmp_path.rglob("receipts/*")))
    said = " ".join(succeed("info", tmp_path).stdout.split())
    fit(**job)
    total = len(list(tmp_path.rglob("receipts/*")))
    assert f"{done} of {total} tasks done" in said
    assert 0 < done < total


# What the last release stored under a name that it gave to several jobs.
POLE = stats.make_distribution(stats.dweibull)(c=0.7)
AMBIGUOUS = {
    "order": (problem("u", "v", "w"), problem("v", "u", "w")),
    "tail": ({"x2": histogram(1, 4)}, {"x2": histogram(4, 1)}),
    "by-name": ({"x1": (0, 0.6), "x2": (0, 0.8), "x3": (0, 1)}, problem("x1", "x3", "x2")),
}


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ambiguous")
    shutil.unpack_archive(DATA / "ambiguous_v2.tar.xz", folder, filter="data")
    return folder


@pytest.mark.parametrize("stage", ["finished", "stopped"])
@pytest.mark.parametrize("name", AMBIGUOUS)
def test_a_released_result_is_known_by_its_numbers(released, stage, name):
    laws, other_laws = AMBIGUOUS[name]
    job = {"posterior": released / "fit", "out": released / stage / name, "chunk_draws": 2}
    receipts = {path: path.stat().st_mtime_ns for path in job["out"].rglob("receipts/*")}
    with pytest.raises(OSError, match="different job"):
        bs.analyze(inputs=other_laws, **job)
    found = bs.analyze(inputs=laws, **job).load()
    assert receipts == {path: path.stat().st_mtime_ns for path in receipts} != {}
    xr.testing.assert_allclose(found, bs.analyze(released / "fit", laws), rtol=1e-12)


def test_a_released_result_is_still_known_after_a_repair(released, tmp_path):
    store = shutil.copytree(released / "finished" / "order", tmp_path / "result")
    shutil.rmtree(store / "sobol" / "c")
    for _ in range(2):
        bs.analyze(released / "fit", AMBIGUOUS["order"][0], out=store, chunk_draws=2)
    succeed("info", store, "--verify")


@pytest.mark.tolerates("beyond_runs")
def test_a_released_result_of_a_misread_law_is_not_reused(released):
    job = {"inputs": {"x1": POLE}, "out": released / "finished" / "pole", "chunk_draws": 2}
    with pytest.raises(OSError, match="differs in the distributions"):
        bs.analyze(released / "fit", **job)
    found = bs.analyze(released / "fit", **job, overwrite=True).load()
    expected = bs.analyze(released / "fit", {"x1": stats.dweibull(0.7)})
    xr.testing.assert_allclose(found, expected, rtol=1e-9)


SORTED = sorted(f"x{number}" for number in range(1, 11))
TEN = {"names": SORTED, "bounds": [[0, 0.55 + at / 20] for at in range(10)]}
SECOND_COLUMN = node_table([stump("x2")])
UNIT_CUBE = np.r_[RANDOM.random((60, 10)), np.zeros((1, 10)), np.ones((1, 10))]


@pytest.mark.tolerates("copy_of_response")
@pytest.mark.parametrize("form", ["array", "list", "labelled array", "txt", "npy"])
def test_a_problem_goes_to_unnamed_columns_by_position(tmp_path, form):
    np.savetxt(tmp_path / "txt", UNIT_CUBE)
    np.save(tmp_path / "x.npy", UNIT_CUBE)
    data = {
        "array": UNIT_CUBE,
        "list": UNIT_CUBE.tolist(),
        "labelled array": xr.DataArray(UNIT_CUBE),
        "txt": tmp_path / "txt",
        "npy": tmp_path / "x.npy",
    }[form]
    assert fit(x=data, y=UNIT_CUBE[:, 1])._store.header.has_names is False
    result = bs.analyze(bs.read(SECOND_COLUMN, data), TEN)
    assert result["total_order"].sel(variable="x10").item() == 1
    assert result["mean"].item() == pytest.approx(0.1 / 0.6)
    assert "names_by_position" not in result.attrs["warnings"]


def test_a_problem_goes_to_named_columns_by_name():
    data = pd.DataFrame(UNIT_CUBE, columns=[f"x{number}" for number in range(1, 11)])
    for posterior in bs.read(SECOND_COLUMN, data), bs.read(SECOND_COLUMN, data[SORTED[::-1]]):
        result = bs.analyze(posterior, TEN)
        assert result["total_order"].sel(variable="x2").item() == 1
        assert result["mean"].item() == pytest.approx(0.15 / 0.65)


@pytest.mark.tolerates("names_by_position")
def test_a_posterior_that_cannot_say_gets_a_warning(released):
    result = bs.analyze(released / "fit", problem("x1", "x3", "x2"))
    assert list(result["variable"]) == ["x1", "x3", "x2"]
    warned = {each["code"]: each["inputs"] for each in json.loads(result.attrs["warnings"])}
    assert warned["names_by_position"] == ["x2", "x3"]
