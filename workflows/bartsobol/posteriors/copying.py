"""Copy a posterior from one store to another."""

from bartsobol.execution import run_tasks, where_readable
from bartsobol.placing.decisions import Action, Decision, Output
from bartsobol.placing.verification import object_groups
from bartsobol_engine.errors import warn
from bartsobol_engine.messages import Message
from bartsobol_storage.stores import earlier, ledger
from bartsobol_storage.stores.identity import DRAWS
from bartsobol_storage.stores.ledger import Ledger
from bartsobol_storage.stores.location import Location
from bartsobol_storage.stores.posterior import PosteriorStore, held_posterior
from bartsobol_storage.stores.schema import POSTERIOR


def copy_posterior(store: PosteriorStore, output: Output) -> PosteriorStore:
    """Copy a store's objects as they are, so that the copy has its format too. Open the copy."""
    held = held_posterior(output.location)
    store = earlier_fit_instead(store, held, output.location.name, output.overwrite)
    decision = _decide(store, held, output._replace(kind=POSTERIOR._replace(version=store.version)))
    if decision.action == Action.REPLACE and store.location.is_durable:
        require_intact(store)
    if decision.action != Action.REUSE:
        _copy(store, decision)
    return PosteriorStore(output.location)


def earlier_fit_instead(
    store: PosteriorStore, held: PosteriorStore | None, name: str, overwrite: bool = False
) -> PosteriorStore:
    """Return `held`, with a note, if an earlier release made it of the call that gave `store`.

    `name` is what the note calls its place. With `overwrite`, a newer revision takes that place.
    """
    fit = earlier.recognise_fit(store, held) if held else None
    if held is None or fit is None or (overwrite and not fit.is_other_model):
        return store
    warn(Message(earlier.reuse_note(name, fit.is_other_model), earlier.comparison_note(held)))
    return held


def require_intact(store: PosteriorStore) -> None:
    """Raise unless every object of a store is what was written."""
    run_tasks(_fetch_objects, store.location, object_groups(store.seal), "Verifying")


def _decide(store: PosteriorStore, held: PosteriorStore | None, output: Output) -> Decision:
    """If the output has these draws, or some of them, go on under whatever job it names."""
    claimed = output.claimed_job() or {}
    job = {DRAWS: store.identity}
    if held:
        has_these_draws = held.identity == store.identity
        differing = earlier.differing_labels(output.location, held.labels(), store.labels())
    else:
        has_these_draws = DRAWS in claimed and store.is_known_as(claimed[DRAWS])
        differing = []
    lost = earlier.unfinished_copies(output.location, job) if store.call else []
    return output.decide(claimed if has_these_draws else job, differing=differing, earlier=lost)


def _copy(store: PosteriorStore, decision: Decision) -> None:
    where = where_readable(store.location)
    target = decision.claim(0, where=where)
    objects = dict(store.seal.objects)
    # Zarr's root document goes last, so that no reader opens half a copy.
    root = {"zarr.json": objects.pop("zarr.json")}
    groups = object_groups(store.seal._replace(objects=objects))
    ends = store.location, target
    run_tasks(_copy_objects, ends, groups, "Copying", where=where)
    _copy_objects(ends, root)
    target.seal_as(store.seal)


def _fetch_objects(location: Location, objects: dict[str, str]) -> None:
    for key, expected in objects.items():
        ledger.fetch(location, key, expected)


def _copy_objects(ends: tuple[Location, Ledger], objects: dict[str, str]) -> None:
    source, target = ends
    for key in ledger.damaged_keys(target.location, objects):
        target.put({key: ledger.fetch(source, key, objects[key])})
