"""What can be checked of the Kubernetes recipe without Kubernetes."""

import re
import shlex
import tomllib
from pathlib import Path

import typer.main
import xarray as xr
import yaml
from distributed.cli import dask_scheduler, dask_worker

import bartsobol as bs
from bartsobol.cli.app import app
from tests.support.commands import refuse, succeed
from tests.support.services import Cluster, write_certificate

ROOT = Path(__file__).parents[2]
MANIFEST = yaml.safe_load((ROOT / "deploy/kubernetes/job.yaml").read_text())
PODS = {"job": MANIFEST["spec"]["job"], **MANIFEST["spec"]["cluster"]["spec"]}
CONTAINERS = {role: pod["spec"]["containers"][0] for role, pod in PODS.items()}
ENVIRONMENT = {each["name"]: each["value"] for each in CONTAINERS["job"]["env"]}


def test_each_program_accepts_its_arguments():
    analyze = typer.main.get_command(app).commands["analyze"]
    for role, command in [
        ("job", analyze),
        ("scheduler", dask_scheduler.main),
        ("worker", dask_worker.main),
    ]:
        _, name, *arguments = CONTAINERS[role]["args"]
        assert name == command.name
        command.make_context(name, arguments)


def test_the_address_leads_to_the_scheduler():
    name, service = MANIFEST["metadata"]["name"], PODS["scheduler"]["service"]
    (port,) = service["ports"]
    assert ENVIRONMENT["DASK_SCHEDULER_ADDRESS"] == f"tls://{name}-scheduler:{port['port']}"
    assert service["selector"]["dask.org/cluster-name"] == name
    assert f"--port={port['port']}" in CONTAINERS["scheduler"]["args"]


def test_the_image_copies_all_the_source_and_names_real_extras():
    text = (ROOT / "deploy/kubernetes/Dockerfile").read_text()
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    copied = {
        name for line in re.findall(r"^COPY (.*)", text, re.M) for name in shlex.split(line)[:-1]
    }
    packages = project["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"]
    assert copied == {"pyproject.toml", "README.md", *(path.split("/")[0] for path in packages)}
    extras = re.search(r"/source\[(.*)\]", text)[1].split(",")
    assert set(extras) <= set(project["project"]["optional-dependencies"])


def test_its_environment_gives_a_cluster_with_tls(stored, expected, tmp_path):
    write_certificate(tmp_path)
    env = {k: v.replace("/tls/", f"{tmp_path}/") for k, v in ENVIRONMENT.items() if "COMM" in k}
    with Cluster(tmp_path, env, "tls") as cluster:
        cluster.add_worker()
        job = ["analyze", stored, "-o", tmp_path / "r", "--scheduler", cluster.address]
        assert cluster.address.startswith("tls://")
        assert "certificates" in refuse(*job)
        succeed(*job, env=env)
    xr.testing.assert_identical(bs.open_result(tmp_path / "r"), expected)
