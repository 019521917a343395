"""A `distributed` cluster: check its workers before any work, and explain its failures."""

import contextlib
import math
import sys
import threading
import time
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from typing import Any

import dask

from bartsobol.execution.progress import Progress
from bartsobol_engine import __version__
from bartsobol_engine.errors import StoreError, UserFacingError, duration
from bartsobol_storage.access.files import File
from bartsobol_storage.stores.ledger import Claim, read_claim
from bartsobol_storage.stores.location import Location

_SECONDS_BETWEEN_FETCHES = 0.05
_SECONDS_BETWEEN_CHECKS = 5.0
_THREADS_FOR_SINGLE_ITEMS = 16
_RUN_AGAIN = "Run the same command again: what was written to a store is kept."


def active_client() -> Any:
    """Return the `distributed.Client` that Dask would use, or None."""
    if "distributed" not in sys.modules:
        return None
    client = getattr(dask.base.get_scheduler(), "__self__", None)
    return client if isinstance(client, sys.modules["distributed"].Client) else None


def items_per_task(client: Any, n_items: int) -> int:
    """Return how many brief items one task should take.

    Tasks lengthen as workers multiply, so that the scheduler keeps up, but leave no worker idle.
    """
    with explaining_failures(client):
        n_threads = max(sum(client.nthreads().values()), 1)
    most_items = math.ceil(n_threads / _THREADS_FOR_SINGLE_ITEMS)
    # With two tasks a thread or fewer, Dask piles them on the worker that has the shared input.
    tasks_per_thread = max(math.ceil(n_items / (n_threads * most_items)), 3)
    return max(math.ceil(n_items / (n_threads * tasks_per_thread)), 1)


def run(
    client: Any, graph: dict[Any, Any], keys: list[Any], progress: Progress, weight: float
) -> list[Any]:
    """Return the outcomes of a graph's `keys`, in order. Each advances `progress` by `weight`."""
    _require_same_version(client)
    with explaining_failures(client), _watching_workers(client, progress):
        with warnings.catch_warnings():
            # Its size is that of the chunks' digests, which every task needs.
            warnings.filterwarnings("ignore", "Sending large graph")
            futures = client.get(graph, keys, sync=False)
        outcomes = _fetch(client, futures, progress, weight)
    return [outcomes[key] for key in keys]


@contextlib.contextmanager
def explaining_failures(client: Any) -> Iterator[None]:
    """Turn a failure of the cluster into a `StoreError` that says what to do."""
    from distributed import KilledWorker
    from distributed.comm import CommClosedError

    try:
        yield
    except UserFacingError:
        raise
    except KilledWorker:
        raise StoreError(
            f"Several workers died on one task: check their memory and time limits. {_RUN_AGAIN}"
        ) from None
    except Exception as error:
        if "deserialization of the task graph" in str(error):
            raise StoreError(
                "The scheduler cannot load the tasks. Install the same version of bartsobol there, "
                "and any module that a function of yours imports."
            ) from None
        # A lost scheduler shows as one of many errors, depending on what the client was doing.
        is_lost = isinstance(error, CancelledError | CommClosedError) or client.status != "running"
        if not is_lost:
            raise
        raise StoreError(f"The scheduler was lost, or cancelled the work. {_RUN_AGAIN}") from None


def _fetch(client: Any, futures: list[Any], progress: Progress, weight: float) -> dict[Any, Any]:
    """Gather outcomes by key as they finish."""
    from distributed import as_completed

    outcomes = {}
    try:
        for finished in as_completed(futures, loop=client.loop).batches():
            for future, outcome in zip(finished, client.gather(finished), strict=True):
                outcomes[future.key] = outcome
                # What has been fetched need not be computed again if its worker dies.
                future.release()
            progress.advance(weight * len(finished))
            if len(outcomes) < len(futures):
                # Fetching many outcomes at once costs the scheduler little more than fetching one.
                time.sleep(_SECONDS_BETWEEN_FETCHES)
    finally:
        for future in futures:
            future.release()
    return outcomes


@contextlib.contextmanager
def _watching_workers(client: Any, progress: Progress) -> Iterator[None]:
    """Say so, ever more rarely, while the scheduler has no workers. Dask would wait in silence."""
    is_done = threading.Event()

    def watch() -> None:
        seconds_idle = 0.0
        next_notice = 0.0
        with contextlib.suppress(Exception):
            while not is_done.wait(_SECONDS_BETWEEN_CHECKS):
                seconds_idle += _SECONDS_BETWEEN_CHECKS
                if client.nthreads():
                    seconds_idle = 0.0
                    next_notice = 0.0
                elif seconds_idle > next_notice:
                    since = ""
                    if next_notice:
                        since = f", and has had none for {duration(seconds_idle)}"
                    progress.tell(f"The scheduler has no workers{since}. Waiting for one to join.")
                    next_notice = max(2 * seconds_idle, 6 * _SECONDS_BETWEEN_CHECKS)

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        is_done.set()


def require_visible(location: Location) -> None:
    """Refuse a store that is not the same one on every worker."""
    client = active_client()
    if client is None or not location.is_durable:
        return
    _require_same_version(client)
    claim = read_claim(location)
    for worker, answer in _ask(client, _claim_or_error, location).items():
        if claim is not None and answer != claim:
            detail = f" ({answer})" if isinstance(answer, str) else ""
            raise StoreError(
                f"The worker {worker} cannot see {location.name}{detail}. Use a shared disk with "
                "the same path on every machine, or an object store that every worker may use."
            )


def workers_see(files: Sequence[File]) -> bool:
    """Say whether workers could read these files. If not, the client can read them itself."""
    client = active_client()
    _require_same_version(client)
    first_and_last = [files[0], files[-1]]
    answers = _ask(client, _listings, first_and_last).values()
    expected = _listings(first_and_last)
    return all(answer == expected for answer in answers)


def version_error(worker: str, worker_version: str | None, client_version: str) -> StoreError:
    """Return the error for a worker with another version, or with None if it lacks the package."""
    fault = f"runs bartsobol {worker_version}" if worker_version else "cannot import bartsobol"
    return StoreError(
        f"{worker} {fault}, and this is {client_version}. Install the same version everywhere."
    )


def _require_same_version(client: Any) -> None:
    # Being local, this function is sent whole, so it runs where the package is absent or different.
    def version() -> str | None:
        try:
            return str(__import__("bartsobol").__version__)
        except Exception:
            return None

    for worker, worker_version in _ask(client, version).items():
        if worker_version != __version__:
            raise version_error(f"The worker {worker}", worker_version, __version__)


def _ask(client: Any, function: Any, *arguments: Any) -> dict[str, Any]:
    """Run a function on every worker, and return the answers by address."""
    with explaining_failures(client):
        # A worker that is dying, and so gives no answer, is the scheduler's affair.
        return dict(client.run(function, *arguments, on_error="ignore"))


def _listings(files: Sequence[File]) -> list[object]:
    """Return the children of each file, or nothing if any cannot be listed from here."""
    try:
        return [file.children() for file in files]
    except (OSError, ValueError):
        return []


def _claim_or_error(location: Location) -> Claim | str | None:
    """Return a store's claim as this process sees it, or the reason that it cannot be read."""
    try:
        return read_claim(location)
    except StoreError as error:
        return str(error).rstrip(".")
