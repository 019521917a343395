"""The recipes on a one-node SLURM, a disk that is really full, and the operator's own schema."""

import contextlib
import importlib.metadata
import os
import re
import shutil
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import xarray as xr
import yaml

import bartsobol as bs
from tests.support.commands import refuse, snapshot, succeed
from tests.support.services import free_port, running, wait_until
from tests.support.trees import DATA

DEPLOY = Path(__file__).parents[2] / "deploy"
ARCHIVE = DATA / "openbt_p10" / "posterior.obt"
SEARCH_PATH = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"], "/usr/sbin"])

SLURM_CONF = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
SlurmUser=root
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=1,batch_sched_delay=0
SlurmdParameters=config_overrides
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
MailProg=/bin/true
NodeName={host} NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000
PartitionName=short Nodes=ALL Default=YES State=UP
"""

needs_root = pytest.mark.skipif(os.geteuid() != 0, reason="needs root")


@pytest.fixture(scope="module")
def slurm(tmp_path_factory):
    """Start munge and both SLURM daemons. Yield a function that runs a command against them."""
    if not all(shutil.which(name, path=SEARCH_PATH) for name in ("munged", "slurmctld", "slurmd")):
        pytest.skip("needs Debian's slurmctld, slurmd, slurm-client and munge")
    folder, host = tmp_path_factory.mktemp("slurm"), socket.gethostname().split(".")[0]
    settings = SLURM_CONF.format(host=host, folder=folder, ports=[free_port(), free_port()])
    (folder / "slurm.conf").write_text(settings)
    (folder / "key").write_bytes(os.urandom(128))
    (folder / "key").chmod(0o600)
    env = {"SLURM_CONF": str(folder / "slurm.conf"), "PATH": SEARCH_PATH, "TMPDIR": str(folder)}

    def run(*command, cwd=None):
        options = {"env": os.environ | env, "cwd": cwd, "capture_output": True, "text": True}
        return subprocess.run(list(map(str, command)), timeout=400, **options)

    files = {"socket": "munge.socket", "key-file": "key", "pid-file": "pid", "seed-file": "seed"}
    munge = ["munged", "-F", "-f", *(f"--{flag}={folder / name}" for flag, name in files.items())]
    with contextlib.ExitStack() as stack:
        stack.enter_context(running(munge, folder / "log", env))
        wait_until((folder / "munge.socket").exists)
        for daemon in ("slurmctld", "slurmd"):
            process = stack.enter_context(running([daemon, "-D"], folder / "log", env))
            stack.callback(process.wait, 30)
            stack.callback(process.terminate)
        wait_until(lambda: "idle\n" in run("sinfo", "-h", "-o", "%T").stdout, 60)
        yield run
        run("scancel", "--user", "root")
        wait_until(lambda: not run("squeue", "-h").stdout)


@needs_root
def test_the_sbatch_script(slurm, p10, tmp_path):
    script = DEPLOY / "slurm" / "one_node.sbatch"
    done = slurm(
        "sbatch", "--wait", "-c", 2, script, "analyze", ARCHIVE, "-o", "r.zarr", cwd=tmp_path
    )
    (output,) = (path.read_text() for path in tmp_path.glob("bartsobol-*.out"))
    assert done.returncode == 0, output
    assert "x1:x2" in output
    xr.testing.assert_identical(bs.open_result(tmp_path / "r.zarr"), bs.analyze(p10))


@needs_root
@pytest.mark.tolerates("repeated_chains")
def test_the_adaptive_recipe_outlasts_jobs_of_several_processes(slurm, p10, tmp_path):
    """Each job's workers retire after 15 seconds, and the first job is killed before that."""
    stored = bs.read([p10] * 3).to_zarr(tmp_path / "p.zarr")
    # Compiling would take a worker's whole life, so let another job fill the node's cache.
    assert (
        slurm(
            "sbatch",
            "--wait",
            "-c1",
            DEPLOY / "slurm" / "one_node.sbatch",
            "analyze",
            ARCHIVE,
            cwd=tmp_path,
        ).returncode
        == 0
    )
    options = ["--queue=short", "--interface=lo", "--cores=2", "--memory=4GB", "--max-jobs=1"]
    job = ["--minutes=0.3", "--", "analyze", "p.zarr", "-o", "r.zarr", "--chunk-draws", 1]
    with ThreadPoolExecutor() as pool:
        recipe = sys.executable, DEPLOY / "slurm" / "adaptive.py"
        started = pool.submit(slurm, *recipe, *options, *job, cwd=tmp_path)
        wait_until(lambda: len(list(tmp_path.glob("r.zarr/_bartsobol/receipts/*"))) > 10, 200)
        slurm("scancel", "--signal=KILL", "--full", *slurm("squeue", "-ho", "%A").stdout.split())
        done = started.result()
    assert done.stderr.count("job(s) ended") >= 2, done.stderr
    assert done.returncode == 0, done.stderr
    assert "Scheduler at tls://127.0.0.1" in done.stderr
    logs = "".join(path.read_text() for path in (tmp_path / "slurm-logs").iterdir())
    assert "Start worker at:      tls://127.0.0.1" in logs
    xr.testing.assert_identical(bs.open_result(tmp_path / "r.zarr"), bs.analyze(stored))
    wait_until(lambda: not slurm("squeue", "-h").stdout)
    assert not list(tmp_path.glob(".tls-*"))


@needs_root
@pytest.mark.parametrize("room", ["1m", "2700k"])
def test_a_full_disk(tmp_path, room):
    """The smaller disk fills during conversion, and the larger during the analysis."""
    disk = tmp_path / "disk"
    disk.mkdir()
    if subprocess.run(["mount", "-t", "tmpfs", "-o", f"size={room}", "tmpfs", disk]).returncode:
        pytest.skip("cannot mount a small file system")
    try:
        job = ["analyze", ARCHIVE, "--chunk-draws", 100, "-o"]
        assert "No space left on device" in refuse(*job, disk / "r")
        assert "unfinished" in refuse("summary", disk / "r")
        subprocess.run(["mount", "-o", "remount,size=20m", disk], check=True)
        succeed(*job, disk / "r")
        succeed(*job, tmp_path / "undisturbed")
        assert snapshot(disk / "r") == snapshot(tmp_path / "undisturbed")
    finally:
        subprocess.run(["umount", disk], check=True)


def without_unknown_fields(schema):
    """Kubernetes drops a field that its schema lacks, in silence. Make that an error."""
    if isinstance(schema, dict):
        schema = {key: without_unknown_fields(value) for key, value in schema.items()}
        if schema.get("type") == "object" and "properties" in schema:
            schema.setdefault("additionalProperties", False)
        if schema.get("format") == "int-or-string":
            schema["type"] = ["integer", "string"]
    return schema


def test_the_manifest_fits_the_operators_schema():
    import jsonschema

    (path,) = (
        p for p in importlib.metadata.files("dask-kubernetes") if p.match("crds/daskjob.yaml")
    )
    (version,) = yaml.safe_load(path.read_text())["spec"]["versions"]
    schema = without_unknown_fields(version["schema"]["openAPIV3Schema"]["properties"]["spec"])
    spec = yaml.safe_load((DEPLOY / "kubernetes" / "job.yaml").read_text())["spec"]
    jsonschema.validate(spec, schema)
    spec["job"]["spec"]["containers"][0]["arguments"] = []
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(spec, schema)


def test_a_failed_job_reaches_a_phase_at_which_the_operator_stops_the_workers():
    files = importlib.metadata.files("dask-kubernetes")
    (source,) = (p.read_text() for p in files if p.match("controller/controller.py"))
    handlers = [each for each in source.split("@kopf.on.") if '"job-runner"' in each]
    phases = {re.search(r'new="(\w+)"', x)[1] for x in handlers if "cluster.delete()" in x}
    assert phases == {"Succeeded", "Failed"}
    # Under any other policy, Kubernetes restarts the container and the pod stays Running.
    spec = yaml.safe_load((DEPLOY / "kubernetes" / "job.yaml").read_text())["spec"]
    assert spec["job"]["spec"]["restartPolicy"] == "Never"
