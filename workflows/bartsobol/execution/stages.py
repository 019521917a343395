"""Build and run the graph of one stage of a job."""

import functools
import pickle
import uuid
from collections.abc import Callable, Sequence
from typing import Any, Literal, TypeVar

from bartsobol.execution import cluster, local
from bartsobol.execution.progress import Progress
from bartsobol_engine import __version__
from bartsobol_storage.stores.location import Location

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

# "here" is for tasks that use something that only this process has. "processes" is for tasks that
# hold the GIL, when there is no cluster.
Where = Literal["anywhere", "here", "processes"]


def run_tasks(
    function: Callable[[Shared, Item], Outcome],
    shared: Shared,
    items: Sequence[Item],
    label: str,
    *,
    weight: float | None = 1,
    where: Where = "anywhere",
    are_brief: bool = False,
) -> list[Outcome]:
    """Return `function(shared, item)` for each item. `shared` is sent to each worker once.

    `weight` is a task's size in the units that it gives to `report`, or None if that is unknown.
    If items `are_brief`, a task on a large cluster takes several.
    """
    client = None if where == "here" else cluster.active_client()
    items_per_task = 1
    if client and are_brief:
        items_per_task = cluster.items_per_task(client, len(items))
    graph, keys = _build_graph(function, shared, items, items_per_task)
    total = None if weight is None else weight * len(keys)
    with Progress(label, total) as progress:
        if client is not None:
            by_task = cluster.run(client, graph, keys, progress, weight or 0)
        else:
            by_task = local.run(graph, keys, progress, weight or 0, where == "processes")
    if items_per_task > 1:
        by_task = [pickle.loads(packed) for packed in by_task]
    return [outcome for outcomes in by_task for outcome in outcomes]


def where_readable(location: Location) -> Where:
    """Say where tasks can read a store, refusing a cluster that cannot see it."""
    cluster.require_visible(location)
    return "anywhere" if location.is_durable else "here"


def _build_graph(
    function: Callable[[Any, Any], Any], shared: Any, items: Sequence[Any], items_per_task: int
) -> tuple[dict[Any, Any], list[Any]]:
    """Return a Dask graph, and the keys of its tasks in the order of their items."""
    name = f"{function.__name__.strip('_')}-{uuid.uuid4().hex}"
    shared_key = f"shared-{name}"
    # Arguments are bound, so that Dask does not search them for keys.
    graph: dict[Any, Any] = {shared_key: (_Bound(name, _identity, shared),)}
    keys = []
    for first in range(0, len(items), items_per_task):
        task_items = items[first : first + items_per_task]
        if items_per_task > 1:
            # Dask would walk through every object of every item, several times over.
            task_items = pickle.dumps(task_items)
        key = (name, first)
        graph[key] = (_Bound(key, _apply, __version__, function, task_items), shared_key)
        keys.append(key)
    return graph, keys


class _Bound:
    """A function with some arguments. Its name is unique, so Dask need not hash those."""

    def __init__(self, name: Any, function: Callable[..., Any], *arguments: Any) -> None:
        self._name = name
        self._call = functools.partial(function, *arguments)

    def __call__(self, *arguments: Any) -> Any:
        return self._call(*arguments)

    def __dask_tokenize__(self) -> Any:
        return self._name


def _identity(value: Any) -> Any:
    return value


def _apply(
    client_version: str, function: Callable[[Any, Any], Any], items: Any, shared: Any
) -> Any:
    """Run one task, and return a list of outcomes. It is pickled if the items came pickled."""
    # A worker may join after the check that comes before the work.
    if client_version != __version__:
        raise cluster.version_error("A worker", __version__, client_version)
    if isinstance(items, bytes):
        return pickle.dumps([function(shared, item) for item in pickle.loads(items)])
    return [function(shared, item) for item in items]
