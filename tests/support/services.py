"""Real servers in processes of their own, on loopback only."""

import contextlib
import json
import os
import socket
import subprocess
import sys
import time

DASK = [sys.executable, "-m", "dask"]
LOOPBACK = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"]
# Dask watches itself many times a second, which costs an idle process about 5% of a core.
LESS_MONITORING = {
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.system-monitor.interval": "60s",
    "distributed.admin.tick.interval": "1s",
    "distributed.scheduler.work-stealing-interval": "1s",
    "distributed.worker.memory.monitor-interval": "60s",
    "distributed.worker.profile.enabled": False,
}


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (outcome := condition()):
        assert time.monotonic() < deadline, "waited too long"
        time.sleep(0.01)
    return outcome


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextlib.contextmanager
def running(command, log, env=None, cwd=None):
    with log.open("a") as output:
        options = {"env": os.environ | (env or {}), "cwd": cwd, "stdout": output, "stderr": output}
        process = subprocess.Popen(list(map(str, command)), **options)
    try:
        yield process
    finally:
        process.kill()
        process.wait()


def as_variables(settings):
    """Spell Dask's settings as the environment does."""
    return {
        "DASK_" + key.upper().replace(".", "__").replace("-", "_"): str(value)
        for key, value in settings.items()
    }


class Cluster(contextlib.ExitStack):
    """`dask scheduler`, and the `dask worker` processes that a test adds to it."""

    def __init__(self, folder, env=None, protocol="tcp"):
        super().__init__()
        self.file = folder / "scheduler.json"
        self.log = folder / "dask.log"
        self.env = as_variables(LESS_MONITORING) | (env or {})
        options = ["--port", 0, "--protocol", protocol, "--scheduler-file", self.file]
        command = [*DASK, "scheduler", *LOOPBACK, *options]
        self.scheduler = self.enter_context(running(command, self.log, self.env))

    @property
    def address(self):
        wait_until(lambda: self.file.exists() and self.file.read_text().endswith("}"))
        return json.loads(self.file.read_text())["address"]

    def add_worker(self, *options, env=None, cwd=None):
        command = [
            *DASK,
            "worker",
            self.address,
            *LOOPBACK,
            "--nthreads",
            1,
            "--no-nanny",
            *options,
        ]
        return self.enter_context(running(command, self.log, self.env | (env or {}), cwd))


def write_certificate(folder):
    """Make one self-signed certificate that serves as authority and as everyone's identity."""
    from distributed.security import Security

    made = Security.temporary()
    (folder / "ca.crt").write_text(made.tls_ca_file)
    (folder / "tls.crt").write_text(made.tls_client_cert)
    (folder / "tls.key").write_text(made.tls_client_key)
