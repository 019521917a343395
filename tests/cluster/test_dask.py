"""`dask scheduler` and `dask worker` processes, reached from the command line."""

import pickle
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import bartsobol as bs
import bartsobol_engine
from bartsobol.execution import stages
from tests.support.commands import COMMAND, refuse, snapshot, succeed
from tests.support.services import free_port, wait_until
from tests.support.trees import DATA, conjunction, node_table, stump, unit_data

ARCHIVE = DATA / "openbt_friedman" / "posterior.obt"

# A worker with this preloaded has a disk of its own: its paths lead to another folder.
OWN_DISK = """
from bartsobol_storage.stores.location import Folder
def dask_setup(worker):
    def relocate(self, state):
        self.__dict__.update(state)
        if "hidden" in self.path.parts:
            self.path = self.path.with_name("elsewhere")
    Folder.__setstate__ = relocate
"""


def test_by_address_and_by_file(cluster, stored, expected, tmp_path):
    cluster.add_worker(), cluster.add_worker()
    for name, flag in [
        ("a", ["--scheduler", cluster.address]),
        ("b", ["--scheduler-file", cluster.file]),
    ]:
        succeed(
            "analyze", stored, "-o", tmp_path / name, "--chunk-draws", 50, "--workers", 2, *flag
        )
        xr.testing.assert_identical(bs.open_result(tmp_path / name), expected)


def start_long_job(cluster, stored, out):
    job = ["analyze", stored, "-o", out, "--chunk-draws", 3]
    command = [*COMMAND, *map(str, job), "--scheduler", cluster.address, "--workers", "2"]
    process = subprocess.Popen(command, stderr=subprocess.PIPE, text=True)
    wait_until(lambda: len(list(out.glob("_bartsobol/receipts/*"))) > 10)
    return job, process


def test_workers_killed_mid_run_change_no_bit(cluster, stored, tmp_path):
    victims = [cluster.add_worker(), cluster.add_worker()]
    _, process = start_long_job(cluster, stored, tmp_path / "r")
    for victim in victims:
        victim.kill()
    assert any("has no workers" in line for line in process.stderr)
    cluster.add_worker()
    assert not (tmp_path / "r" / "zarr.json").exists()
    assert process.wait(200) == 0, process.stderr.read()
    bs.analyze(stored, out=tmp_path / "undisturbed", chunk_draws=3)
    assert snapshot(tmp_path / "r") == snapshot(tmp_path / "undisturbed")


def test_a_lost_scheduler_is_an_error_and_the_run_resumes_without_it(
    cluster, stored, expected, tmp_path
):
    workers = [cluster.add_worker(), cluster.add_worker()]
    job, process = start_long_job(cluster, stored, tmp_path / "r")
    cluster.scheduler.kill()
    assert process.wait(200) == 1
    said = process.stderr.read()
    assert "Error: The scheduler was lost" in said
    assert "Traceback" not in said
    for worker in workers:
        worker.kill()
    succeed(*job)
    xr.testing.assert_identical(bs.open_result(tmp_path / "r"), expected)


def test_a_worker_that_cannot_see_a_store_is_found_before_any_work(cluster, stored, tmp_path):
    (tmp_path / "own_disk.py").write_text(OWN_DISK)
    cluster.add_worker(), cluster.add_worker("--preload", tmp_path / "own_disk.py")
    where = ["--scheduler", cluster.address, "--workers", 2]
    hidden = shutil.copytree(stored, tmp_path / "hidden" / "posterior")
    bs.analyze(stored, top=1, out=tmp_path / "hidden" / "old")
    before = snapshot(tmp_path / "hidden")
    for source, out in [(hidden, "r"), (stored, "hidden/new"), (stored, "hidden/old")]:
        message = refuse("analyze", source, "-o", tmp_path / out, "--overwrite", *where)
        assert "The worker tcp://127.0.0.1" in message
        assert "cannot see" in message
    runs = [DATA / "rbart_wbart" / "train.csv", "--response", "y", "--overwrite"]
    assert "cannot see" in refuse("analyze", *runs, "-o", tmp_path / "hidden" / "old", *where)
    assert snapshot(tmp_path / "hidden") == before
    assert not (tmp_path / "r").exists()


@pytest.mark.parametrize(
    ("source", "message"),
    [('__version__ = "0.0.1"', "runs bartsobol 0.0.1"), ("raise ImportError", "cannot import")],
)
def test_a_worker_with_another_version_is_found_before_any_work(
    cluster, stored, tmp_path, source, message
):
    engine = shutil.copytree(Path(bartsobol_engine.__file__).parent, tmp_path / "bartsobol_engine")
    (engine / "__init__.py").write_text(source)
    cluster.add_worker(env={"PYTHONPATH": str(tmp_path)})
    assert message in refuse(
        "analyze", stored, "-o", tmp_path / "r", "--scheduler", cluster.address
    )
    assert not (tmp_path / "r").exists()


def test_a_worker_that_joins_late_checks_its_own_version(monkeypatch):
    run = stages.local.run

    def run_elsewhere(*arguments):
        monkeypatch.setattr(stages, "__version__", "0.0.1")
        return run(*arguments)

    monkeypatch.setattr(stages.local, "run", run_elsewhere)
    with pytest.raises(OSError, match=r"A worker runs bartsobol 0\.0\.1"):
        stages.run_tasks(print, None, [0], "Printing")


def test_a_scheduler_that_is_not_there(tmp_path):
    quick = {"DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "1s"}
    address = f"tcp://127.0.0.1:{free_port()}"
    assert "Cannot reach" in refuse("analyze", ARCHIVE, "--scheduler", address, env=quick)
    assert "does not exist" in refuse("analyze", ARCHIVE, "--scheduler-file", tmp_path / "none")


def test_the_graph_depends_on_the_number_of_chunks_alone(p10, tmp_path, monkeypatch):
    tiny = bs.read(node_table(*[[conjunction("x1", "x2")]] * 5), unit_data(p10.variables))
    posteriors = [tiny.to_zarr(tmp_path / "a"), p10.to_zarr(tmp_path / "b")]
    graphs, run, sizes = [], stages.local.run, []
    monkeypatch.setattr(stages.local, "run", lambda g, *rest: graphs.append(g) or run(g, *rest))
    for posterior in posteriors:
        graphs.clear()
        out = tmp_path / f"{posterior.n_draws}"
        bs.analyze(posterior, top=1, out=out, chunk_draws=posterior.n_draws // 5)
        sizes.append((sum(map(len, graphs)), len(pickle.dumps(graphs))))
    (few_tasks, few_bytes), (tasks, size) = sizes
    assert tasks == few_tasks
    assert size < 1.2 * few_bytes


def test_a_request_that_cannot_fit_is_refused_before_the_draws_are_read(tmp_path):
    data = np.tile([[0.0], [0.3], [1.0]], 10_000)
    posterior = bs.read(node_table([conjunction("x1", "x2")]), data)
    with pytest.raises(ValueError, match=r"166,666,675,100 sets, 1.33 TB a draw.*top=.*sets="):
        bs.analyze(posterior, order=3, out=tmp_path / "r")
    assert not (tmp_path / "r").exists()


def test_files_that_order_their_inputs_differently_are_aligned_on_a_cluster(client, tmp_path):
    trees = [stump("a"), stump("b", 2)]
    for name, order in [("first", trees), ("second", trees[::-1]), ("other", [stump("c")])]:
        node_table(order).to_csv(tmp_path / name)
    laws = {"a": (0, 1), "b": (0, 1)}
    result = bs.analyze([tmp_path / "first", tmp_path / "second"], laws, out=tmp_path / "r")
    assert result["first_order"].values.tolist() == [[0.2, 0.8]] * 2
    with pytest.raises(ValueError, match="other cannot be joined"):
        bs.analyze([tmp_path / "first", tmp_path / "other"], laws, out=tmp_path / "s")
    assert not (tmp_path / "s").exists()


def test_a_studys_function_takes_its_own_modules_to_the_workers(cluster, tmp_path):
    (tmp_path / "model.py").write_text("def f(x): return x[:, 0]")
    (tmp_path / "mine.py").write_text(
        "from model import f\nline = dict(function=f, first_order=[1], total_order=[1])"
    )
    cluster.add_worker()
    job = ["study", "--function", f"{tmp_path}/mine.py:line", "--inputs", 2, "--rows", 10]
    done = succeed(*job, "--replicates", 1, "-o", tmp_path / "s", "--scheduler", cluster.address)
    assert "line" in done.stdout
