"""Bring a posterior into a store, whether it is converted, fitted, or copied from another."""

from collections.abc import Callable
from typing import Protocol

from bartsobol.execution import run_tasks, where_readable
from bartsobol.placing.decisions import Action, Decision, Output
from bartsobol.placing.verification import object_groups
from bartsobol.posteriors.released import classic_instead, has_first_format
from bartsobol_storage.inputs.header import Header, Source
from bartsobol_storage.stores import ledger
from bartsobol_storage.stores.identity import DRAWS, StoreLabels
from bartsobol_storage.stores.ledger import Ledger
from bartsobol_storage.stores.location import Location, Temporary
from bartsobol_storage.stores.posterior import PosteriorStore, held_posterior
from bartsobol_storage.stores.schema import POSTERIOR

# Called before a posterior is written, with its source if that is open, to refuse a bad request.
Preflight = Callable[[Source | None], object]


class Origin(Protocol):
    """Where a posterior comes from: sources to convert, or a table to fit."""

    @property
    def is_checked(self) -> bool:
        """Whether any fault in its input has shown by now, before anything is written."""

    def only_store(self) -> PosteriorStore | None:
        """Return the store that already holds it, if there is one."""

    def job(self) -> dict[str, str] | None:
        """Identify it by content, if it has to be written and that is possible before it is."""

    def labels(self, held: Header) -> StoreLabels:
        """Return the labels that it would store, given the header of a store of the same job."""

    def for_output(self, output: Output) -> "Origin":
        """Return this origin, or what the same call meant when it wrote that output."""

    def write(self, decision: Decision, preflight: Preflight | None) -> None:
        """Claim the output, write what is missing, and seal it."""


def load(origin: Origin, preflight: Preflight | None = None) -> PosteriorStore:
    """Return a posterior's own store if it has one, and otherwise a temporary one."""
    output, job = Output(Temporary(), POSTERIOR), {"the sources": "in memory"}
    return origin.only_store() or write_posterior(origin, output, job, preflight)


def store_at(origin: Origin, output: Output) -> PosteriorStore:
    origin = origin.for_output(output)
    claimed, job = output.claimed_job(), origin.job()
    if job is None or (not origin.is_checked and claimed and claimed != job):
        # Read everything first: bad input must not cost the store that it would replace.
        return copy_posterior(load(origin), output)
    return write_posterior(origin, output, job)


def write_posterior(
    origin: Origin, output: Output, job: dict[str, str], preflight: Preflight | None = None
) -> PosteriorStore:
    held = held_posterior(output.location)
    differing = output.differing(held.labels(), origin.labels(held.header)) if held else []
    decision = output.decide(job, differing=differing)
    if decision.action != Action.REUSE:
        origin.write(decision, preflight)
    return PosteriorStore(output.location)


def copy_posterior(store: PosteriorStore, output: Output) -> PosteriorStore:
    """Copy a store's objects as they are, so that the copy has its format too."""
    claimed, held = output.claimed_job() or {}, held_posterior(output.location)

    def is_held(draws: PosteriorStore) -> bool:
        if held:
            return held.identity == draws.identity
        return DRAWS in claimed and draws.is_known_as(claimed[DRAWS])

    if has_first_format(output.location):
        store = classic_instead(store, is_held, output.location.name)
    output = output._replace(kind=POSTERIOR._replace(version=store.version))
    job = claimed if is_held(store) else {DRAWS: store.identity}
    differing = output.differing(held.labels(), store.labels()) if held else []
    decision = output.decide(job, differing=differing)
    if decision.action == Action.REPLACE and store.location.is_durable:
        require_intact(store)
    if decision.action != Action.REUSE:
        where = where_readable(store.location)
        target = decision.claim(0, where=where)
        # Zarr's root document goes last, so that no reader opens half a copy.
        objects = dict(store.seal.objects)
        root = {"zarr.json": objects.pop("zarr.json")}
        groups = object_groups(store.seal._replace(objects=objects))
        ends = store.location, target
        run_tasks(_copy_objects, ends, groups, "Copying", where=where)
        _copy_objects(ends, root)
        target.seal_as(store.seal)
    return PosteriorStore(output.location)


def require_intact(store: PosteriorStore) -> None:
    run_tasks(_fetch_objects, store.location, object_groups(store.seal), "Verifying")


def _fetch_objects(location: Location, objects: dict[str, str]) -> None:
    for key, expected in objects.items():
        ledger.fetch(location, key, expected)


def _copy_objects(ends: tuple[Location, Ledger], objects: dict[str, str]) -> None:
    origin, target = ends
    for key in ledger.damaged_keys(target.location, objects):
        target.put({key: ledger.fetch(origin, key, objects[key])})
