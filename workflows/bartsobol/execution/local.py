"""Dask's local schedulers, with progress, and with nothing left running when they stop."""

import collections
import contextlib
import functools
import gc
import multiprocessing.util
import os
import signal
import threading
from collections.abc import Iterable, Iterator
from concurrent.futures import CancelledError, Future, ProcessPoolExecutor, ThreadPoolExecutor
from typing import Any

import dask
import dask.multiprocessing
import dask.threaded
from dask.system import CPU_COUNT

from bartsobol.execution.progress import Progress
from bartsobol_storage.access.sharing import MAPPER

# Only the command line sets this: a script that starts processes must guard its top level.
ALLOW_PROCESSES = "bartsobol.processes"

# More would only wait for the one thread that reads and writes.
_MOST_READING_THREADS = 4

# In a thread that runs tasks, this has the stage's `progress` and its event `stop`.
_this_thread = threading.local()


def processes_allowed() -> bool:
    """Say whether tasks may be given processes of their own, and would gain by it."""
    return bool(dask.config.get(ALLOW_PROCESSES, False)) and _count_workers() > 1


def _count_workers() -> int:
    return int(dask.config.get("num_workers", None) or CPU_COUNT)


def report(amount: float) -> None:
    """Tell of progress inside a long task. On threads, this is also where it can be stopped."""
    if hasattr(_this_thread, "progress"):
        if _this_thread.stop.is_set():
            raise CancelledError
        _this_thread.progress.advance(amount)


def run(
    graph: dict[Any, Any], keys: list[Any], progress: Progress, weight: float, in_processes: bool
) -> list[Any]:
    """Return the outcomes of a graph's `keys`, in order. Each counts for `weight` in `progress`."""
    wanted = set(keys)
    n_done = 0

    def after_task(key: Any, *_: Any) -> None:
        nonlocal n_done
        if key in wanted:
            n_done += 1
        progress.reach(weight * n_done)

    # Dask's five hooks are start, start_state, pretask, posttask and finish.
    callbacks = [(None, None, None, after_task, None)]
    if in_processes:
        return _in_processes(graph, keys, callbacks)
    return _on_threads(graph, keys, callbacks, progress)


def _on_threads(
    graph: dict[Any, Any], keys: list[Any], callbacks: Any, progress: Progress
) -> list[Any]:
    stop = threading.Event()

    def start_thread() -> None:
        _this_thread.progress = progress
        _this_thread.stop = stop

    # With a pool of our own, no task is still writing when an error or Ctrl-C reaches the caller.
    with ThreadPoolExecutor(_count_workers(), initializer=start_thread) as pool:
        try:
            return list(dask.threaded.get(graph, keys, pool=pool, callbacks=callbacks))
        finally:
            stop.set()


def _in_processes(graph: dict[Any, Any], keys: list[Any], callbacks: Any) -> list[Any]:
    n_processes = min(_count_workers(), len(keys))
    context = multiprocessing.get_context("spawn")
    child_end, parent_end = context.Pipe(duplex=False)
    pool = ProcessPoolExecutor(
        n_processes, context, initializer=_start_process, initargs=(child_end, gc.get_threshold())
    )
    # The pipe closes first, which ends the processes that the pool then waits for.
    with pool, parent_end:
        try:
            outcomes = dask.multiprocessing.get(
                graph, keys, pool=pool, callbacks=callbacks, chunksize=1, optimize_graph=False
            )
        except dask.multiprocessing.RemoteException as error:
            # Its own text has a traceback appended.
            raise error.exception from error
        return list(outcomes)


def _start_process(pipe: Any, gc_threshold: tuple[int, int, int]) -> None:
    """Make this process end once its parent lets go of the pipe: done, interrupted or killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    gc.set_threshold(*gc_threshold)

    def watch() -> None:
        pipe.poll(None)
        # Release the locks that libraries made, or Python reports them as leaked.
        try:
            multiprocessing.util._run_finalizers(0)  # type: ignore[attr-defined]
        finally:
            # That function is private. Without it, the worst is a note about leaked locks.
            os._exit(0)

    threading.Thread(target=watch, daemon=True).start()


@contextlib.contextmanager
def sharing_reads() -> Iterator[None]:
    """Let a reader of one file use every core, with only a few pieces of it in memory."""
    n_threads = min(_count_workers(), _MOST_READING_THREADS)
    with ThreadPoolExecutor(n_threads) as pool:
        map_ahead = functools.partial(_map_ahead, pool, n_threads + 1)
        token = MAPPER.set(map_ahead if n_threads > 1 else map)
        try:
            yield
        finally:
            MAPPER.reset(token)


def _map_ahead(
    pool: ThreadPoolExecutor, most_ahead: int, function: Any, items: Iterable[Any]
) -> Iterator[Any]:
    """Map a function over items in a pool, at most `most_ahead` items ahead of the consumer.

    Outcomes and errors come in the order in which `map` would give them.
    """
    waiting: collections.deque[Future[Any]] = collections.deque()
    source = iter(items)
    source_error = None
    while True:
        try:
            waiting.append(pool.submit(function, next(source)))
        except StopIteration:
            break
        except Exception as error:
            source_error = error
            break
        if len(waiting) > most_ahead:
            yield waiting.popleft().result()
    while waiting:
        yield waiting.popleft().result()
    if source_error:
        raise source_error
