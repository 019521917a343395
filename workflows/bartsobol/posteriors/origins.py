"""Bring a posterior into a store, whether it is converted, fitted, or copied from another."""

from collections.abc import Callable
from typing import Protocol

from bartsobol.execution import (
    claim_for_workers,
    run_tasks,
    where_readable,
)
from bartsobol.verification import is_finished, object_groups
from bartsobol_engine.errors import StoreError
from bartsobol_storage.header import Header, Marginal
from bartsobol_storage.stores import ledger
from bartsobol_storage.stores.ledger import Ledger
from bartsobol_storage.stores.location import Location, Scratch
from bartsobol_storage.stores.posterior import (
    POSTERIOR,
    PosteriorStore,
)

# Called before a posterior is written, with its inputs if they are known, to refuse a bad request.
Preflight = Callable[[Header | None, list[Marginal] | None], object]


class Origin(Protocol):
    """Where a posterior comes from: sources to convert, or a table to fit."""

    @property
    def is_checked(self) -> bool:
        """Whether any fault in its input has shown by now, before anything is written."""

    def only_store(self) -> PosteriorStore | None:
        """Return the store that already holds it, if there is one."""

    def job(self) -> dict[str, str] | None:
        """Identify it by content, if that is possible before it is read."""

    def write(self, target: Ledger, preflight: Preflight | None, overwrite: bool) -> None:
        """Claim the target, write what is missing, and seal it."""


def load(origin: Origin, preflight: Preflight | None = None) -> PosteriorStore:
    """Return a posterior's own store if it has one, and otherwise a temporary one."""
    temporary = Ledger(Scratch(), POSTERIOR, {"the sources": "in memory"})
    return origin.only_store() or write_posterior(origin, temporary, preflight)


def store_at(origin: Origin, location: Location, overwrite: bool) -> PosteriorStore:
    found = ledger.check_target(location, POSTERIOR)
    job = None if origin.only_store() else origin.job()
    if job is None or (not origin.is_checked and found and found.job not in ({}, job)):
        # Read everything first: bad input must not cost the store that it would replace.
        return copy_posterior(load(origin), location, overwrite)
    return write_posterior(origin, Ledger(location, POSTERIOR, job), overwrite=overwrite)


def write_posterior(
    origin: Origin, target: Ledger, preflight: Preflight | None = None, overwrite: bool = False
) -> PosteriorStore:
    found = ledger.check_target(target.location, POSTERIOR)
    if not (found and found.job == target.job and is_finished(target)):
        origin.write(target, preflight, overwrite)
    return PosteriorStore(target.location)


def copy_posterior(store: PosteriorStore, location: Location, overwrite: bool) -> PosteriorStore:
    found = ledger.check_target(location, POSTERIOR)
    is_same = found is not None and held_posterior(location, store.identity)
    job = found.job if found and is_same else {"the draws": store.identity}
    target = Ledger(location, POSTERIOR, job)
    if found and found.job and found.job != job and store.location.is_durable:
        require_intact(store)
    where = where_readable(store.location)
    claim_for_workers(target, 0, overwrite, where=where)
    if not is_finished(target):
        # Zarr's root document goes last, so that no reader opens half a copy.
        objects = dict(store.seal.objects)
        root = {"zarr.json": objects.pop("zarr.json")}
        groups = object_groups(store.seal._replace(objects=objects))
        ends = store.location, target
        run_tasks(_copy_objects, ends, groups, "Copying", where=where)
        _copy_objects(ends, root)
        target.seal_as(store.seal)
    return PosteriorStore(location)


def held_posterior(location: Location, identity: str) -> PosteriorStore | None:
    """Open the store at a place, if it is finished and has these very draws."""
    try:
        store = PosteriorStore(location)
    except StoreError:
        return None
    return store if store.identity == identity else None


def require_intact(store: PosteriorStore) -> None:
    run_tasks(_fetch_objects, store.location, object_groups(store.seal), "Verifying")


def _fetch_objects(location: Location, objects: dict[str, str]) -> None:
    for key, expected in objects.items():
        ledger.fetch(location, key, expected)


def _copy_objects(ends: tuple[Location, Ledger], objects: dict[str, str]) -> None:
    origin, target = ends
    for key in ledger.damaged_keys(target.location, objects):
        target.put({key: ledger.fetch(origin, key, objects[key])})
