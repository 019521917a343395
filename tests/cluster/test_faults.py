"""Kill, interrupt and starve a run. Finishing it must give the bytes of an undisturbed one."""

import itertools
import os
import re
import resource
import signal
import subprocess
import sys

import dask
import psutil
import pytest
import xarray as xr

import bartsobol as bs
from bartsobol_storage.stores.location import Folder
from tests.support.caveats import tolerating
from tests.support.commands import COMMAND, refuse, snapshot, succeed
from tests.support.services import wait_until
from tests.support.trees import DATA

ARCHIVE = DATA / "openbt_friedman" / "posterior.obt"
FILES = [ARCHIVE, ARCHIVE]

# The command line, but the process kills itself half way through writing a chosen object.
DYING = """
import os, pathlib, signal, sys
from bartsobol.cli import main
from bartsobol_storage.stores.location import Folder
ending, write = sys.argv.pop(1), Folder._write
def write_or_die(self, target, data, replace):
    if str(target).endswith(ending):
        (self.path / "_bartsobol/work").mkdir(parents=True, exist_ok=True)
        (self.path / "_bartsobol/work/0.partial").write_bytes(data[: len(data) // 2])
        os.kill(os.getpid(), signal.SIGKILL)
    write(self, target, data, replace)
Folder._write = write_or_die
main()
"""


def job(out):
    return ["analyze", *FILES, "-o", out, "--chunk-draws", 15, "--workers", 1]


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    out = tmp_path_factory.mktemp("undisturbed")
    with tolerating("repeated_chains"):
        bs.analyze(FILES, out=out, chunk_draws=15)
    return snapshot(out)


def receipts(out):
    return {path: path.stat().st_mtime_ns for path in out.rglob("receipts/*")}


@pytest.mark.tolerates("repeated_chains")
@pytest.mark.parametrize(
    "moment",
    [
        "posterior/_bartsobol/claim.json",
        "posterior/leaf/c/1/0/0",
        "posterior/_bartsobol/seal.json",
        "r/_bartsobol/claim.json",
        "r/shapley/c/1/0",
        "r/_bartsobol/receipts/top.json",
        "r/sobol/c/1/0",
        "r/zarr.json",
        "r/_bartsobol/seal.json",
    ],
)
def test_a_killed_client_resumes_and_repeats_nothing(tmp_path, undisturbed, moment):
    out = tmp_path / "r"
    killed = subprocess.run([sys.executable, "-c", DYING, moment, *map(str, job(out))])
    assert killed.returncode == -signal.SIGKILL
    with pytest.raises(OSError, match=r"unfinished\. Run the command that started it again"):
        bs.open_result(out)
    done = receipts(out)
    bs.analyze(FILES, out=out, chunk_draws=15)
    assert snapshot(out) == undisturbed
    assert receipts(out).items() >= done.items()


class Stopped(BaseException):
    pass


def test_overwriting_can_stop_anywhere_without_mixing_two_jobs(friedman, tmp_path, monkeypatch):
    results = {top: bs.analyze(friedman, top=top) for top in (1, 2)}
    saved, left = friedman.to_zarr(tmp_path / "p"), -1

    def counted(action):
        def step(*arguments, **options):
            nonlocal left
            left -= 1
            if left == 0:
                raise Stopped
            return action(*arguments, **options)

        return step

    monkeypatch.setattr(Folder, "write", counted(Folder.write))
    monkeypatch.setattr(Folder, "remove", counted(Folder.remove))
    for steps in itertools.chain(range(1, 6), range(6, 200, 7)):
        bs.analyze(saved, top=1, out=tmp_path / "r", overwrite=True)
        left = steps
        try:
            with dask.config.set(num_workers=1):
                bs.analyze(saved, top=2, out=tmp_path / "r", overwrite=True)
            break
        except Stopped:
            pass
        try:
            found = bs.open_result(tmp_path / "r").load()
        except OSError as error:
            assert "unfinished" in str(error)
        else:
            assert any(found.identical(each) for each in results.values())
        finished = bs.analyze(saved, top=2, out=tmp_path / "r", overwrite=True)
        xr.testing.assert_identical(finished, results[2])
    assert 50 < steps < 190


def test_ctrl_c_stops_at_once_and_says_how_to_carry_on(stored, expected, tmp_path):
    arguments = ["analyze", stored, "-o", tmp_path, "--chunk-draws", 2]
    process = subprocess.Popen(
        [*COMMAND, *map(str, arguments)],
        stderr=subprocess.PIPE,
        text=True,
        # On a busy machine a line of progress would come first.
        env=os.environ | {"BARTSOBOL_PROGRESS": "0"},
        # Tests that run in the background would pass on their deafness to Ctrl-C.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    wait_until(lambda: receipts(tmp_path))
    process.send_signal(signal.SIGINT)
    said = r"Interrupted. \S+ keeps \d+ finished task\(s\). The same command does the rest.\n"
    assert re.fullmatch(said, process.communicate()[1])
    assert process.returncode == 130
    assert f"unfinished: {len(receipts(tmp_path))} of 501 tasks" in succeed("info", tmp_path).stdout
    xr.testing.assert_identical(bs.analyze(stored, out=tmp_path, chunk_draws=2), expected)


@pytest.mark.tolerates("repeated_chains")
def test_a_write_that_the_system_refuses(tmp_path, undisturbed):
    def limit_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))

    command = [*COMMAND, *map(str, job(tmp_path))]
    done = subprocess.run(command, preexec_fn=limit_files, capture_output=True, text=True)
    assert done.stderr.startswith(f"Error: Cannot write {tmp_path}")
    assert "run the same command again" in done.stderr
    bs.analyze(FILES, out=tmp_path, chunk_draws=15)
    assert snapshot(tmp_path) == undisturbed


def at_once(*jobs):
    options = {"stderr": subprocess.PIPE, "stdout": subprocess.DEVNULL, "text": True}
    started = [subprocess.Popen([*COMMAND, *map(str, each)], **options) for each in jobs]
    return [(each.communicate()[1], each.returncode) for each in started]


def test_the_same_job_twice_at_once(tmp_path, undisturbed):
    assert [code for _, code in at_once(*[job(tmp_path)] * 3)] == [0, 0, 0]
    assert snapshot(tmp_path) == undisturbed


def test_of_two_different_jobs_at_once_one_is_refused(stored, p10, tmp_path):
    outcomes = at_once(*(["analyze", stored, "-o", tmp_path, "--top", top] for top in (0, 1)))
    codes = [code for _, code in outcomes]
    assert sorted(codes) == [0, 1]
    assert "different job" in outcomes[codes.index(1)][0]
    xr.testing.assert_identical(bs.open_result(tmp_path), bs.analyze(p10, top=codes.index(0)))


def test_a_run_whose_store_is_taken_over_stops(stored, p10, tmp_path):
    command = [*COMMAND, "analyze", str(stored), "-o", str(tmp_path), "--chunk-draws", "1"]
    process = subprocess.Popen(command, stderr=subprocess.PIPE, text=True)
    wait_until(lambda: receipts(tmp_path))
    bs.analyze(stored, top=1, out=tmp_path, overwrite=True)
    assert "taken over by a different job" in process.communicate()[1]
    # A chunk that was already on its way may have landed, and then the digests show it.
    xr.testing.assert_identical(bs.analyze(stored, top=1, out=tmp_path), bs.analyze(p10, top=1))


@pytest.fixture(scope="module")
def many_files():
    """Enough for `convert` to start processes."""
    return [DATA / "openbt_p10" / "posterior.obt"] * 12


@pytest.mark.tolerates("repeated_chains")
def test_killed_parallel_conversion_leaves_no_process_and_resumes(many_files, p10, tmp_path):
    arguments = ["convert", *many_files, "-o", tmp_path, "--workers", 2]
    process = subprocess.Popen([*COMMAND, *map(str, arguments)], stderr=subprocess.DEVNULL)
    wait_until(lambda: receipts(tmp_path))
    helpers = psutil.Process(process.pid).children()
    process.kill()
    process.wait()
    assert len(helpers) >= 2
    wait_until(lambda: not any(p.is_running() and p.status() != "zombie" for p in helpers), 20)
    done = receipts(tmp_path)
    succeed(*arguments)
    assert receipts(tmp_path).items() > done.items()
    xr.testing.assert_equal(bs.read(tmp_path).sigma, bs.read([p10] * 12).sigma)


def test_a_bad_file_among_many_is_named(many_files, tmp_path):
    (tmp_path / "cut.obt").write_bytes(many_files[0].read_bytes()[:9999])
    files = [many_files[0], tmp_path / "cut.obt", *many_files]
    assert "cut.obt: it is truncated" in refuse(
        "convert", *files, "-o", tmp_path / "p", "--workers", 2
    )
    assert not (tmp_path / "p").exists()
