"""The options that say where a command runs."""

import contextlib
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import dask

from bartsobol.arguments import whole_number
from bartsobol.cli.terminal import say
from bartsobol.execution.cluster import explaining_failures
from bartsobol.execution.local import ALLOW_PROCESSES
from bartsobol_engine.errors import InputError, StoreError
from bartsobol_storage.access.addresses import reason, without_secrets
from bartsobol_storage.access.extras import require


@contextlib.contextmanager
def scheduling(address: str | None, file: str | None, workers: int | None) -> Iterator[None]:
    """Run tasks meanwhile on a scheduler that has so many workers, or here on so many threads."""
    if workers is not None:
        whole_number(workers, "--workers", 1)
    if address and file:
        raise InputError("Give --scheduler or --scheduler-file, not both.")
    with _on_cluster(address, file, workers or 1) if address or file else _here(workers):
        yield


def _here(workers: int | None) -> contextlib.AbstractContextManager[Any]:
    settings: dict[str, Any] = {ALLOW_PROCESSES: True}
    if workers:
        settings["num_workers"] = workers
    return dask.config.set(settings)


@contextlib.contextmanager
def _on_cluster(address: str | None, file: str | None, workers: int) -> Iterator[None]:
    client = _connect(address, file)
    # The client would log a traceback for each of the failures that are explained here.
    for name in ("client", "batched"):
        logging.getLogger(f"distributed.{name}").setLevel(logging.CRITICAL)
    with client, explaining_failures(client):
        if len(client.nthreads()) < workers:
            say(f"Waiting for {workers} worker(s) to join the scheduler.")
            client.wait_for_workers(workers)
        yield


def _connect(address: str | None, file: str | None) -> Any:
    """Return a client of the scheduler at an address, or of the one that a file describes."""
    distributed = require("distributed", "cluster", "A Dask cluster")
    if file and not Path(file).is_file():
        raise StoreError(f"{file} does not exist. Start the scheduler with --scheduler-file first.")
    try:
        return distributed.Client(address, scheduler_file=file)
    except (OSError, ValueError, TypeError, KeyError, RuntimeError) as error:
        raise StoreError(
            f"Cannot reach the scheduler at {without_secrets(str(address or file))}: "
            f"{reason(error)}. Check that it is running, and its address and certificates."
        ) from None
