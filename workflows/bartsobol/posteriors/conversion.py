"""Write sources into a posterior store, a part for each."""

import contextlib
import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bartsobol import execution
from bartsobol.caveats.collecting import collecting_caveats
from bartsobol.placing.decisions import Output
from bartsobol.posteriors.origins import Outline
from bartsobol.trust.imported import checked_header, scoring_fit, training_response
from bartsobol_engine.errors import InputError
from bartsobol_storage.access.files import File
from bartsobol_storage.inputs import joining
from bartsobol_storage.inputs.header import Batch, Caveat, Header, Marginal, Source
from bartsobol_storage.inputs.training import rows_of
from bartsobol_storage.readers.hints import Hints
from bartsobol_storage.readers.recognise import open_source, source_name
from bartsobol_storage.stores.earlier import read_caveat
from bartsobol_storage.stores.identity import Job, StoreLabels, digest_of, table_labels
from bartsobol_storage.stores.ledger import Ledger, Receipt
from bartsobol_storage.stores.location import Location
from bartsobol_storage.stores.posterior import PosteriorStore, part_name, seal_posterior, write_part

_LARGE_BYTES = 20_000_000


class Sources(NamedTuple):
    """Files, stores and objects to be joined as chains. This is an `Origin` of a posterior."""

    items: Sequence[object]
    hints: Hints  # what the user said of them
    hints_digest: str
    caveats: Sequence[Caveat] = ()  # about the training table's file

    @property
    def is_checked(self) -> bool:
        return False

    def only_store(self) -> PosteriorStore | None:
        first = self.items[0]
        return first if len(self.items) == 1 and isinstance(first, PosteriorStore) else None

    def job(self) -> Job | None:
        are_stored = all(isinstance(item, File | PosteriorStore) for item in self.items)
        if self.only_store() or not are_stored:
            return None
        label = "Checking the sources"
        digests = execution.run_tasks(_digest, None, self.items, label, where="here")
        return {"the sources": digest_of(digests), "the data": self.hints_digest}

    def earlier_jobs(self) -> list[Job]:
        return []

    def labels(self, held: Header) -> StoreLabels:
        first = self.items[0]
        if isinstance(first, PosteriorStore):
            return table_labels(first.header.units, first.header.aliases, first.header.has_names)
        if not (self.hints.training and held.is_checked):
            return {}
        table = self.hints.training.table
        return table_labels(table.units, table.aliases, table.has_names)

    def for_output(self, output: Output) -> "Sources":
        return self

    def prepare(self, location: Location) -> "_PreparedSources":
        where = _where_to_convert(self.items, location)
        if where != "here":
            # Opening a file can mean parsing all of it, so that is left to a worker.
            return _PreparedSources(self, where, None, None)
        caveats = list(self.caveats)
        with collecting_caveats(caveats), execution.sharing_reads():
            first = open_source(self.items[0], self.hints)
        header = _with_caveats(checked_header(first, self.hints.training), caveats)
        return _PreparedSources(self, where, first, header)


class _Description(NamedTuple):
    """What the first source shows of the whole posterior."""

    header: Header  # checked against the training table
    marginals: list[Marginal] | None
    rows: np.ndarray | None


class _PreparedSources(NamedTuple):
    sources: Sources
    where: execution.Where
    first: Source | None  # if it is converted here
    header: Header | None  # that one's, checked

    @property
    def outline(self) -> Outline:
        source = self.first._replace(header=self.header) if self.first and self.header else None
        n_items = len(self.sources.items)
        return Outline(source, is_final=n_items == 1, n_tasks=n_items, where=self.where)

    def write(self, target: Ledger) -> None:
        try:
            receipts, description = self._write_parts(target)
        except InputError:
            # The corrected input will be another job, so nothing here could be used again.
            target.abandon()
            raise
        caveats = list(self.sources.caveats)
        facts = [receipt.facts for receipt in receipts]
        with collecting_caveats(caveats):
            header, marginals = joining.joined_header(
                description.header, description.marginals, facts
            )
        caveats += [read_caveat(stored) for part in facts for stored in part["caveats"]]
        rows = description.rows if marginals else None
        name = _name_of(self.sources.items)
        seal_posterior(target, receipts, _with_caveats(header, caveats), marginals, name, rows)

    def _write_parts(self, target: Ledger) -> tuple[list[Receipt], _Description]:
        parts = [_Part(number, item) for number, item in enumerate(self.sources.items)]
        parts[0] = parts[0]._replace(opened=self.first)
        converted = self._convert(target, parts, self.header)
        receipts = [each.receipt for each in converted]
        description = converted[0].description
        if self.first and self.header:
            description = _Description(self.header, self.first.marginals, rows_of(self.first))
        assert description is not None

        # The rare fit that numbers its inputs in another way is converted again, or refused.
        numbering = joining.numbering(description.header)
        odd = [part for part in parts if receipts[part.number].facts["numbering"] != numbering]
        if odd:
            again = self._convert(target, odd, description.header)
            for part, each in zip(odd, again, strict=True):
                receipts[part.number] = each.receipt
        return receipts, description

    def _convert(
        self, target: Ledger, parts: list["_Part"], header: Header | None
    ) -> list["_Converted"]:
        shared = _Conversion(target, self.sources.hints, header)
        # Here progress is counted in draws, and elsewhere in files.
        weight = None if self.first else 1
        return execution.run_tasks(
            _convert_part, shared, parts, "Reading", weight=weight, where=self.where
        )


class _Conversion(NamedTuple):
    """What the task of every part needs."""

    target: Ledger
    hints: Hints
    first: Header | None  # if it is known yet: the numbering of inputs and levels to follow


class _Part(NamedTuple):
    number: int
    item: object
    opened: Source | None = None


class _Converted(NamedTuple):
    receipt: Receipt
    description: _Description | None = None  # from the first part, if its task opened it


def _digest(_: None, item: object) -> str:
    assert isinstance(item, File | PosteriorStore)
    return item.digest() if isinstance(item, File) else item.identity


def _with_caveats(header: Header, caveats: Iterable[Caveat]) -> Header:
    """Add warnings to a header, in an order that does not depend on when they were noticed."""
    ordered = sorted({*caveats, *header.caveats}, key=lambda each: each.text)
    return dataclasses.replace(header, caveats=tuple(ordered))


def _where_to_convert(items: Sequence[object], location: Location) -> execution.Where:
    """Share out several files, if they are large enough to be worth starting processes for."""
    files = [item for item in items if isinstance(item, File)]
    if not (location.is_durable and 1 < len(files) == len(items)):
        return "here"
    if execution.active_client():
        return "anywhere" if execution.workers_see(files) else "here"
    has_folders = any(file.children() for file in files)
    is_large = has_folders or sum(file.size for file in files) > _LARGE_BYTES
    return "processes" if is_large and execution.processes_allowed() else "here"


def _convert_part(conversion: _Conversion, part: _Part) -> _Converted:
    """Write one source, unless its receipt stands."""
    receipt = conversion.target.finished(part_name(part.number))
    first = conversion.first
    if receipt and first and receipt.facts["numbering"] != joining.numbering(first):
        receipt = None
    must_describe = part.number == 0 and part.opened is None
    if receipt and not must_describe:
        return _Converted(receipt)

    caveats: list[Caveat] = []
    reading = execution.sharing_reads() if part.opened else contextlib.nullcontext()
    with collecting_caveats(caveats), reading:
        source = part.opened or open_source(part.item, conversion.hints)
        caveats += source.header.caveats
        receipt = receipt or _write_source(conversion, part, source, caveats)
    if not must_describe:
        return _Converted(receipt)
    header = dataclasses.replace(source.header, caveats=tuple(caveats))
    header = checked_header(source._replace(header=header), conversion.hints.training)
    return _Converted(receipt, _Description(header, source.marginals, rows_of(source)))


def _write_source(
    conversion: _Conversion, part: _Part, source: Source, caveats: list[Caveat]
) -> Receipt:
    """Store a source's draws as one part, with the facts that joining the parts needs."""
    first = conversion.first or source.header
    # Like `caveats`, these fill up as the batches go by.
    score: dict[str, object] = {}
    chain_marks: list[str] = []
    stored_caveats: list[object] = []
    facts = joining.training_facts(source) | {"numbering": joining.numbering(first)}
    facts |= {"caveats": stored_caveats, "score": score, "chain_marks": chain_marks}

    y = training_response(conversion.hints.training)
    scored = source._replace(batches=lambda: scoring_fit(source, y, score))
    batches = joining.aligned_batches(scored, first, source_name(part.item))
    batches = _reporting(joining.marking_chains(source, batches, chain_marks))

    def batches_then_caveats() -> Iterator[Batch]:
        yield from batches
        stored_caveats.extend(caveat.to_json() for caveat in caveats)

    return write_part(conversion.target, part.number, first.model, batches_then_caveats(), facts)


def _reporting(batches: Iterable[Batch]) -> Iterator[Batch]:
    for batch in batches:
        execution.report(batch.draws.n_draws)
        yield batch


def _name_of(items: Sequence[object]) -> str:
    """Name the sources as a posterior records them."""
    first = items[0]
    if isinstance(first, PosteriorStore):
        name = first.source
    elif isinstance(first, File):
        name = first.base_name
    else:
        name = "an object in memory"
    return name if len(items) == 1 else f"{name} and {len(items) - 1} more"
