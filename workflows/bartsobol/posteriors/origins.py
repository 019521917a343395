"""Bring a posterior into a store, whether it is converted or fitted.

That takes three steps, and nothing is written before the last: decide what happens at the output,
prepare the origin, and write it.
"""

from typing import NamedTuple, Protocol

from bartsobol.execution import Where
from bartsobol.placing.decisions import Action, Decision, Found, Output
from bartsobol.posteriors.copying import copy_posterior
from bartsobol_engine.errors import warn
from bartsobol_storage.inputs.header import Header, Source
from bartsobol_storage.stores import earlier
from bartsobol_storage.stores.identity import Job, StoreLabels
from bartsobol_storage.stores.ledger import Ledger
from bartsobol_storage.stores.location import Location, Temporary
from bartsobol_storage.stores.posterior import PosteriorStore, held_posterior
from bartsobol_storage.stores.schema import POSTERIOR


class Outline(NamedTuple):
    """What is known of a posterior before it is written."""

    source: Source | None  # with its header and its training data, if it has been opened
    is_final: bool  # whether the posterior will have just the inputs and the data of `source`
    n_tasks: int  # or 0, if that shows only on the way
    where: Where


class Prepared(Protocol):
    """An origin that has been opened and checked, as far as that is quick."""

    @property
    def outline(self) -> Outline: ...

    def write(self, target: Ledger) -> None:
        """Write what the store lacks, and seal it."""


class Origin(Protocol):
    """Where a posterior comes from: sources to convert, or a table to fit."""

    @property
    def is_checked(self) -> bool:
        """Whether any fault in its input has shown by now, before anything is written."""

    def only_store(self) -> PosteriorStore | None:
        """Return the store that already holds it, if there is one."""

    def job(self) -> Job | None:
        """Identify it by content, if it has to be written and that is possible before it is."""

    def earlier_jobs(self) -> list[Job]:
        """List what earlier releases made of the same call, where this one cannot go on with it."""

    def labels(self, held: Header) -> StoreLabels:
        """Return the labels that it would store, given the header of a store of the same job."""

    def for_output(self, output: Output) -> "Origin":
        """Return this origin, or what the same call meant when it began that output."""

    def prepare(self, location: Location) -> Prepared:
        """Get ready to be written at a place."""


def load(origin: Origin) -> PosteriorStore:
    """Return a posterior's own store if it has one, and otherwise a temporary one."""
    return origin.only_store() or _carry_out(decide_temporary(), origin)


def store_at(origin: Origin, output: Output) -> PosteriorStore:
    """Return the posterior in a store that the user named, and write what that lacks."""
    origin = origin.for_output(output)
    claimed = output.claimed_job()
    job = origin.job()
    if job is None or (not origin.is_checked and claimed and claimed != job):
        # Read everything first: bad input must not cost the store that it would replace.
        return copy_posterior(load(origin), output)
    return _carry_out(decide_posterior(origin, job, output), origin)


def decide_temporary() -> Decision:
    """Start a store in temporary storage."""
    return Output(Temporary(), POSTERIOR).decide({"the sources": "in memory"})


def decide_posterior(origin: Origin, job: Job, output: Output) -> Decision:
    """Say what writing an origin will do at an output, or refuse it."""
    held = held_posterior(output.location)
    differing = []
    if held:
        labels = origin.labels(held.header)
        differing = earlier.differing_labels(output.location, held.labels(), labels)
    decision = output.decide(job, differing=differing, earlier=origin.earlier_jobs())
    if (decision.found, decision.action) == (Found.EARLIER_FINISHED, Action.REUSE):
        warn(earlier.reuse_note(output.location.name, is_other_model=False))
    return decision


def write_prepared(prepared: Prepared, decision: Decision) -> PosteriorStore:
    """Claim the output, write the posterior there, and open it."""
    outline = prepared.outline
    prepared.write(decision.claim(outline.n_tasks, where=outline.where))
    return PosteriorStore(decision.output.location)


def _carry_out(decision: Decision, origin: Origin) -> PosteriorStore:
    location = decision.output.location
    if decision.action == Action.REUSE:
        return PosteriorStore(location)
    return write_prepared(origin.prepare(location), decision)
