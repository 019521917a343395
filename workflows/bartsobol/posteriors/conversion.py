"""Write sources into a posterior store, a part for each."""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from contextlib import nullcontext
from typing import NamedTuple

import numpy as np

from bartsobol import execution
from bartsobol.caveats.collecting import collecting_caveats
from bartsobol.placing.decisions import Decision, Output
from bartsobol.posteriors.origins import Preflight
from bartsobol.trust.imported import checked_header, scoring_fit, training_response
from bartsobol_engine.errors import InputError
from bartsobol_storage.access.files import File
from bartsobol_storage.inputs import joining
from bartsobol_storage.inputs.header import Batch, Caveat, Header, Marginal, Source
from bartsobol_storage.inputs.training import rows_of
from bartsobol_storage.readers.hints import Hints
from bartsobol_storage.readers.recognise import open_source, source_name
from bartsobol_storage.stores.identity import StoreLabels, digest_of, table_labels
from bartsobol_storage.stores.ledger import Ledger, Receipt
from bartsobol_storage.stores.location import Location
from bartsobol_storage.stores.posterior import PosteriorStore, part_name, seal_posterior, write_part

_LARGE_BYTES = 20_000_000


class Sources(NamedTuple):
    """Files, stores and objects to be joined as chains, and what the user said of them."""

    items: Sequence[object]
    hints: Hints
    hints_digest: str
    caveats: Sequence[Caveat] = ()  # about the training table's file

    @property
    def is_checked(self) -> bool:
        return False

    def only_store(self) -> PosteriorStore | None:
        first = self.items[0]
        return first if len(self.items) == 1 and isinstance(first, PosteriorStore) else None

    def job(self) -> dict[str, str] | None:
        if self.only_store() or not all(isinstance(x, File | PosteriorStore) for x in self.items):
            return None
        digests = execution.run_tasks(
            _digest, None, self.items, "Checking the sources", where="here"
        )
        return {"the sources": digest_of(digests), "the data": self.hints_digest}

    def labels(self, held: Header) -> StoreLabels:
        first, training = self.items[0], self.hints.training
        if isinstance(first, PosteriorStore):
            return table_labels(first.header.units, first.header.aliases, first.header.has_names)
        if not (training and held.is_checked):
            return {}
        return table_labels(training.table.units, training.table.aliases, training.table.has_names)

    def for_output(self, output: Output) -> "Sources":
        return self

    def write(self, decision: Decision, preflight: Preflight | None) -> None:
        where = _where_to_convert(self.items, decision.output.location)
        caveats = list(self.caveats)
        with collecting_caveats(caveats), execution.sharing_reads():
            # Opening a file can mean parsing all of it, so leave that to a worker if possible.
            first = open_source(self.items[0], self.hints) if where == "here" else None
        if preflight:
            preflight(first)
        target = decision.claim(len(self.items), where=where)
        try:
            parts, (header, marginals, rows) = _write_parts(target, self, first, where)
        except InputError:
            # The corrected input will be another job, so nothing here could be used again.
            target.abandon()
            raise
        with collecting_caveats(caveats):
            header, marginals = joining.joined_header(
                header, marginals, [part.facts for part in parts]
            )
        caveats += [Caveat.from_json(each) for part in parts for each in part.facts["caveats"]]
        ordered = sorted({*caveats, *header.caveats}, key=lambda each: each.text)
        header = dataclasses.replace(header, caveats=tuple(ordered))
        seal_posterior(
            target, parts, header, marginals, _describe(self.items), rows if marginals else None
        )


class _Conversion(NamedTuple):
    target: Ledger
    hints: Hints
    first: Header | None  # if it is known yet: the numbering of inputs and levels to follow


class _Part(NamedTuple):
    number: int
    item: object
    opened: Source | None = None


_Described = tuple[Header, list[Marginal] | None, np.ndarray | None]


class _Converted(NamedTuple):
    receipt: Receipt
    described: _Described | None


def _digest(_: None, item: object) -> str:
    assert isinstance(item, File | PosteriorStore)
    return item.digest() if isinstance(item, File) else item.identity


def _where_to_convert(items: Sequence[object], location: Location) -> execution.Where:
    """Share out several files, if they are large enough to be worth starting processes for."""
    files = [item for item in items if isinstance(item, File)]
    if not (location.is_durable and 1 < len(files) == len(items)):
        return "here"
    if execution.active_client():
        return "anywhere" if execution.workers_see(files) else "here"
    is_large = any(file.children() for file in files) or sum(f.size for f in files) > _LARGE_BYTES
    return "processes" if is_large and execution.processes_allowed() else "here"


def _write_parts(
    target: Ledger, sources: Sources, first: Source | None, where: execution.Where
) -> tuple[list[Receipt], _Described]:
    def convert(parts: list[_Part], header: Header | None) -> list[_Converted]:
        # Here progress is counted in draws, and elsewhere in files.
        shared, weight = _Conversion(target, sources.hints, header), None if first else 1
        return execution.run_tasks(
            _convert_part, shared, parts, "Reading", weight=weight, where=where
        )

    parts = [_Part(at, item, None if at else first) for at, item in enumerate(sources.items)]
    converted = convert(parts, first.header if first else None)
    described = converted[0].described
    assert described is not None
    header = described[0]
    receipts = [each.receipt for each in converted]
    # The rare fit that numbers its inputs in another way is converted again, or refused.
    odd = [
        part
        for part in parts
        if receipts[part.number].facts["numbering"] != joining.numbering(header)
    ]
    for part, again in zip(odd, convert(odd, header) if odd else [], strict=True):
        receipts[part.number] = again.receipt
    return receipts, described


def _convert_part(conversion: _Conversion, part: _Part) -> _Converted:
    """Write one source unless its receipt stands. The first also returns its header."""
    target, first = conversion.target, conversion.first
    receipt = target.finished(part_name(part.number))
    if receipt and first and receipt.facts["numbering"] != joining.numbering(first):
        receipt = None
    if receipt and part.number:
        return _Converted(receipt, None)
    caveats: list[Caveat] = []
    with collecting_caveats(caveats), execution.sharing_reads() if part.opened else nullcontext():
        source = part.opened or open_source(part.item, conversion.hints)
        caveats += source.header.caveats
        receipt = receipt or _write_source(conversion, part, source, caveats)
    if part.number:
        return _Converted(receipt, None)
    header = dataclasses.replace(source.header, caveats=tuple(caveats))
    header = checked_header(source._replace(header=header), conversion.hints.training)
    return _Converted(receipt, (header, source.marginals, rows_of(source)))


def _write_source(
    conversion: _Conversion, part: _Part, source: Source, caveats: list[Caveat]
) -> Receipt:
    first = conversion.first or source.header
    # These fill up as the batches go by.
    score, marks = dict[str, object](), list[str]()
    facts = joining.training_facts(source) | {"numbering": joining.numbering(first)}
    facts |= {"caveats": caveats, "score": score, "chain_marks": marks}
    y = training_response(conversion.hints.training)
    scored = source._replace(batches=lambda: scoring_fit(source, y, score))
    batches = joining.aligned_batches(scored, first, source_name(part.item))
    batches = _reporting(joining.marking_chains(source, batches, marks))
    return write_part(conversion.target, part.number, first.model, batches, facts)


def _reporting(batches: Iterable[Batch]) -> Iterator[Batch]:
    for batch in batches:
        execution.report(batch.draws.n_draws)
        yield batch


def _describe(items: Sequence[object]) -> str:
    first = items[0]
    name = first.source if isinstance(first, PosteriorStore) else "an object in memory"
    name = first.base_name if isinstance(first, File) else name
    return name if len(items) == 1 else f"{name} and {len(items) - 1} more"
