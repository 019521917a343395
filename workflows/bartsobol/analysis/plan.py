"""A request for some stored draws: how the work is divided, and what the result is called."""

import dataclasses
import json
from typing import Any

import numpy as np

from bartsobol.analysis.blocks import Precision, within_reach
from bartsobol.analysis.chunk import SpectrumRequest
from bartsobol.analysis.request import Options, Request, evenly_spaced
from bartsobol.laws.blocks import by_input, joint_law
from bartsobol.laws.resolve import named_by
from bartsobol.laws.single import fingerprint, is_opaque
from bartsobol_engine.laws import Distribution
from bartsobol_engine.terms.sets import distinct_sets, set_sizes, set_table, sets_up_to, stack_sets
from bartsobol_engine.terms.spectrum import Wanted
from bartsobol_storage.inputs.coordinates import along_outputs
from bartsobol_storage.inputs.header import Header
from bartsobol_storage.stores.draws import DrawRange
from bartsobol_storage.stores.identity import DISTRIBUTIONS, DRAWS, INPUT_ORDER, Job, digest_of
from bartsobol_storage.stores.posterior import PosteriorStore
from bartsobol_storage.stores.result import Chunking
from bartsobol_storage.stores.schema import RESULT, SINGLE_RESULT, Kind

# A chunk this size takes some sixty times what the scheduler spends on it. Past a thousand
# chunks they double, so that one scheduler can feed more workers.
_CHUNK_NODES = 1 << 23
_MANY_CHUNKS = 1000
_CHUNK_VALUES = 1 << 24
_MOST_CHUNK_DRAWS = 1 << 14
# Draws of several outputs, or under blocks, take much longer.
_MOST_SLOW_DRAWS = 128
# The summary holds all draws of one column of chunks.
_COLUMN_VALUES = 1 << 23


@dataclasses.dataclass(frozen=True)
class Plan:
    """A request, a posterior, and the chunks in which the one is applied to the other."""

    request: Request
    store: PosteriorStore
    chunking: Chunking
    draws: np.ndarray  # those of the posterior that are analysed
    copula: Precision | None = None  # once it is known

    @property
    def header(self) -> Header:
        return self.request.header

    @property
    def kind(self) -> Kind:
        return RESULT if self.header.outputs or self.request.laws.blocks else SINGLE_RESULT

    @property
    def n_bytes(self) -> int:
        return 8 * self.request.values_per_draw * len(self.draws)

    @property
    def n_chunks(self) -> int:
        return -(-len(self.draws) // self.chunking.draws)

    def rows_of_chunk(self, chunk: int) -> slice:
        """Return a chunk's place along the result's draws."""
        first = chunk * self.chunking.draws
        return slice(first, min(first + self.chunking.draws, len(self.draws)))

    def chunks(self) -> list[DrawRange]:
        """Return the address of each chunk's draws."""
        rows = map(self.rows_of_chunk, range(self.n_chunks))
        return [self.store.draws_at(self.draws[each]) for each in rows]

    def for_tasks(self) -> SpectrumRequest:
        request = self.request
        wanted = Wanted(max(request.order, 2), request.sets, list(request.groups.values()))
        n_rows = len(self.draws) * self.header.n_outputs
        return SpectrumRequest(request.laws.joint, wanted, n_rows, self.store.loadings)

    def at_precision(self, copula: Precision | None) -> "Plan":
        """Return the plan with its copulas, if it has any, as rows of that fineness."""
        if copula is None:
            return self
        laws = self.request.laws
        laws = laws._replace(joint=joint_law(laws.joint.by_input, laws.blocks, copula.rung))
        return dataclasses.replace(self, request=self.request._replace(laws=laws), copula=copula)

    def job(self) -> Job:
        """Identify the result. An option that a release adds gets an entry only if it is used."""
        request = self.request
        job = {
            DRAWS: self.store.identity,
            "the input laws": digest_of(request.laws.records),
            "order, sets or top": digest_of([request.order, request.sets, request.top]),
            "the groups": digest_of(list(request.groups.items())),
            "the chunk size": str(self.chunking.draws),
        }
        if len(self.draws) < self.store.n_draws:
            job["max_draws"] = str(len(self.draws))
        # The digest of the laws' records loses their order, and laws that have no parameters.
        if self.header.names != self.store.header.names:
            job[INPUT_ORDER] = digest_of(self.header.names)
        if fingerprints := self._opaque_laws():
            job[DISTRIBUTIONS] = digest_of(fingerprints)
        return job

    def _opaque_laws(self) -> list[Any]:
        laws = self.request.laws
        pairs = zip(laws.joint.by_input, by_input(laws.records).values(), strict=True)
        return [
            fingerprint(law)
            for law, record in pairs
            if isinstance(law, Distribution) and is_opaque(record)
        ]

    def listed_sets(self, top: np.ndarray) -> np.ndarray:
        """Return the result's sets (set, member): those that were asked for, and the `top` ones."""
        request = self.request
        asked = [sets_up_to(request.order, request.n_entries), set_table(request.sets)]
        return distinct_sets(stack_sets([*asked, top]))

    def coordinates(self, listed: np.ndarray, max_order: int) -> dict[str, np.ndarray]:
        """Return the result's coordinates, given its sets and the length of `order`."""
        request = self.request
        names = request.names
        labels = [":".join(names[entry] for entry in row if entry >= 0) for row in listed.tolist()]
        coordinates = {
            "draw": self.draws,
            "chain": self.store.chains()[self.draws],
            "variable": np.array(names, object),
            "variable_set": np.array(labels, object),
            "set_size": set_sizes(listed).astype(np.int32),
            "set_members": listed,
            "order": np.arange(1, max_order + 1),
        }
        if request.groups:
            coordinates["group"] = np.array(list(request.groups), object)
        if request.members:
            coordinates["member"], coordinates["member_of"] = np.array(request.members, object).T
        if self.header.outputs:
            _, outputs = along_outputs(self.header.outputs)["output"]
            # Zarr gets times as text. The attribute `outputs` has them as they are.
            coordinates["output"] = outputs.astype(str) if outputs.dtype.kind in "mM" else outputs
        return coordinates

    def attributes(self) -> dict[str, Any]:
        """Describe the result in strings and numbers, which netCDF can hold as well."""
        header = self.header
        request = self.request
        attrs = self.kind.attributes()
        if header.outputs:
            attrs["outputs"] = json.dumps(header.outputs)
        if self.copula:
            attrs["copula_error"] = self.copula.error
        entries = request.names
        groups = {name: [entries[at] for at in group] for name, group in request.groups.items()}
        names = header.names
        correlations = [[names[one], names[other], r] for one, other, r in header.correlations]
        return attrs | {
            "source": self.store.source,
            "posterior": self.store.identity,
            "sampler": header.sampler,
            "response": header.response,
            "link": header.link,
            "scale": "response" if header.link == "identity" else f"latent ({header.link})",
            "event": header.event,
            "input_laws": json.dumps(request.laws.records),
            "groups": json.dumps(groups),
            "correlations": json.dumps(correlations),
            "units": json.dumps(header.units),
            "fit": json.dumps(header.fit),
        }


def make_plan(request: Request, options: Options, store: PosteriorStore) -> Plan:
    """Apply a checked request to stored draws, in chunks that suit the work and the memory."""
    # The request may have been checked before the draws were written, and their fit was known.
    header = named_by(options.given, store.header)
    request = request._replace(header=header, laws=within_reach(request.laws, store))
    draws = evenly_spaced(store.n_draws, options.max_draws, "max_draws")
    chunk_draws = min(int(options.chunk_draws or _default_chunk_draws(request, store)), len(draws))

    columns = max(min(_COLUMN_VALUES // len(draws), _COLUMN_VALUES // 4 // chunk_draws), 8)
    outputs = 0
    if header.outputs:
        outputs = min(max(_COLUMN_VALUES // len(draws) // 32, 1), header.n_outputs)
    return Plan(request, store, Chunking(chunk_draws, columns, outputs), draws)


def _default_chunk_draws(request: Request, store: PosteriorStore) -> int:
    chunk_nodes = min(max(_CHUNK_NODES, store.n_nodes // _MANY_CHUNKS), 2 * _CHUNK_NODES)
    by_work = chunk_nodes * store.n_draws // store.n_nodes
    by_memory = _CHUNK_VALUES // request.values_per_draw
    count = min(by_work, by_memory, _MOST_CHUNK_DRAWS)
    if store.header.outputs:
        # Their spectra are larger than their results.
        count //= 8
    if store.header.outputs or request.laws.blocks:
        count = min(count, _MOST_SLOW_DRAWS)
    # A power of two lines up with the posterior's blocks.
    return 1 << max(count.bit_length() - 1, 0)
