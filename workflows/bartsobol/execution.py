"""Run a stage of independent tasks on the active Dask client, or else on Dask's threads."""

import functools
import sys
import threading
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import Any, TypeVar

import dask
import dask.threaded
from dask.system import CPU_COUNT

from bartsobol.progress import Progress

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

_this_thread = threading.local()


def active_client() -> Any:
    """Return the `distributed.Client` that Dask would use, or None."""
    if "distributed" not in sys.modules:
        return None
    client = getattr(dask.base.get_scheduler(), "__self__", None)
    return client if isinstance(client, sys.modules["distributed"].Client) else None


def run_tasks(
    function: Callable[[Shared, Item], Outcome],
    shared: Shared,
    items: Sequence[Item],
    label: str,
    *,
    weight: float | None = 1,
    here: bool = False,
) -> list[Outcome]:
    """Return `function(shared, item)` for each item. `shared` is sent to each worker once.

    `weight` is a task's size in the units that it gives to `report`, or None if that is unknown.
    With `here`, tasks stay in this process, because they use something that is only here.
    """
    name = f"{function.__name__.strip('_')}-{uuid.uuid4().hex}"
    keys = [(name, number) for number in range(len(items))]
    # Inside a partial, Dask does not search the arguments for keys.
    graph: dict[Any, Any] = {f"shared-{name}": (functools.partial(_identity, shared),)}
    for key, item in zip(keys, items, strict=True):
        graph[key] = (functools.partial(_run_task, function, item, weight), f"shared-{name}")
    client = None if here else active_client()
    with Progress(label, weight and weight * len(items)) as progress:
        if client is None:
            return _run_on_threads(graph, keys, progress)
        return _run_on_cluster(client, graph, keys, progress, weight or 0)


def report(amount: float) -> None:
    """Tell of progress inside a long task. On threads, this is also where it can be stopped."""
    if hasattr(_this_thread, "progress"):
        if _this_thread.stop.is_set():
            raise CancelledError
        _this_thread.reported += amount
        _this_thread.progress.advance(amount)


def _identity(value: Any) -> Any:
    return value


def _run_task(function: Callable[..., Any], item: Any, weight: float | None, shared: Any) -> Any:
    _this_thread.reported = 0
    outcome = function(shared, item)
    if weight:
        report(weight - _this_thread.reported)
    return outcome


def _run_on_threads(graph: dict[Any, Any], keys: list[Any], progress: Progress) -> list[Any]:
    stop = threading.Event()

    def start_thread() -> None:
        _this_thread.progress, _this_thread.stop = progress, stop

    n_threads = dask.config.get("num_workers", None) or CPU_COUNT
    # With a pool of our own, no task is still writing when an error or Ctrl-C reaches the caller.
    with ThreadPoolExecutor(n_threads, initializer=start_thread) as pool:
        try:
            return list(dask.threaded.get(graph, keys, pool=pool))
        finally:
            stop.set()


def _run_on_cluster(
    client: Any, graph: dict[Any, Any], keys: list[Any], progress: Progress, weight: float
) -> list[Any]:
    from distributed import as_completed

    futures = client.get(graph, keys, sync=False)
    outcomes = {}
    try:
        for future, outcome in as_completed(futures, with_results=True, loop=client.loop):
            outcomes[future.key] = outcome
            # What has been fetched need not be computed again if its worker dies.
            future.release()
            progress.advance(weight)
    finally:
        client.cancel([future for future in futures if future.key not in outcomes])
    return [outcomes[key] for key in keys]
