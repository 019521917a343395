"""Check a request against a posterior, and decide how to divide the work."""

import dataclasses
import functools
import json
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from bartsobol.analysis.blocks import Precision, within_reach
from bartsobol.analysis.chunk import SpectrumRequest
from bartsobol.arguments import as_list, whole_number
from bartsobol.laws.blocks import by_input, joint_law
from bartsobol.laws.resolve import (
    GivenLaws,
    InputLaws,
    KeptRuns,
    entry_numbers,
    named_by,
    resolve_laws,
)
from bartsobol.laws.single import fingerprint, is_opaque
from bartsobol_engine.errors import InputError, byte_size
from bartsobol_engine.laws import Distribution
from bartsobol_engine.terms.sets import (
    count_up_to,
    distinct_sets,
    set_sizes,
    set_table,
    sets_up_to,
    stack_sets,
)
from bartsobol_engine.terms.spectrum import Wanted
from bartsobol_storage.inputs.coordinates import along_outputs
from bartsobol_storage.inputs.header import Header
from bartsobol_storage.stores.draws import DrawRange
from bartsobol_storage.stores.identity import DRAWS, digest_of
from bartsobol_storage.stores.posterior import PosteriorStore
from bartsobol_storage.stores.result import Chunking
from bartsobol_storage.stores.schema import RESULT, SINGLE_RESULT, Kind

MAX_LISTED_SETS = 1_000_000

# A chunk this size takes some sixty times what the scheduler spends on it. Past a thousand
# chunks they double, so that one scheduler can feed more workers.
_CHUNK_NODES = 1 << 23
_MANY_CHUNKS = 1000
_CHUNK_VALUES = 1 << 24
_MAX_CHUNK_DRAWS, _MAX_CHUNK_MIXED_DRAWS = 1 << 14, 128
# The summary holds all draws of one column of chunks.
_COLUMN_VALUES = 1 << 23


class Options(NamedTuple):
    """The arguments of `analyze` that shape the result, as the user gave them."""

    given: GivenLaws
    order: Any
    sets: Any
    top: Any
    groups: Any
    chunk_draws: Any
    max_draws: Any = None


class Request(NamedTuple):
    """The same, checked, with inputs by number."""

    header: Header  # with the names that the result will have
    laws: InputLaws
    order: int
    sets: list[list[int]]
    top: int
    groups: dict[str, list[int]]

    @property
    def n_entries(self) -> int:
        return self.laws.joint.n_factors

    @property
    def names(self) -> list[str]:
        """Those of the result's entries, of which a block is one."""
        return list(self.laws.records)

    @property
    def members(self) -> list[tuple[str, str]]:
        """Each entry of the dimension `member` with that of `variable`, if any block has them."""
        opened = {x.label: x.record["members"] for x in self.laws.blocks if x.has_members}
        return [(name, x) for x in self.names for name in opened.get(x, [x])] if opened else []

    @property
    def n_sets(self) -> int:
        """The most sets that the result can list."""
        possible = 2 ** min(self.n_entries, 62) - 1
        return min(count_up_to(self.order, self.n_entries) + len(self.sets) + self.top, possible)

    @property
    def values_per_draw(self) -> int:
        own = self.n_sets + 4 * self.n_entries + 2 * len(self.groups) + 3 * len(self.members)
        return own * self.header.n_outputs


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

    def for_tasks(self) -> SpectrumRequest:
        request = self.request
        wanted = Wanted(max(request.order, 2), request.sets, list(request.groups.values()))
        rows = len(self.draws) * self.header.n_outputs
        return SpectrumRequest(request.laws.joint, wanted, rows, self.store.loadings)

    def at_precision(self, copula: Precision | None) -> "Plan":
        if copula is None:
            return self
        laws = self.request.laws
        laws = laws._replace(joint=joint_law(laws.joint.by_input, laws.blocks, copula.rung))
        return dataclasses.replace(self, request=self.request._replace(laws=laws), copula=copula)

    def chunks(self) -> list[DrawRange]:
        step, draws = self.chunking.draws, self.draws
        return [self.store.draws_at(draws[at : at + step]) for at in range(0, len(draws), step)]

    def job(self) -> dict[str, str]:
        """Identify the result. An option that a release adds gets an entry only if it is used."""
        return self.released_job() | self._about_the_laws()

    def _about_the_laws(self) -> dict[str, str]:
        """Identify what a digest of the records loses: their order, and laws without parameters."""
        names, laws = self.header.names, self.request.laws
        records = by_input(laws.records).values()
        opaque = [
            fingerprint(law)
            for law, record in zip(laws.joint.by_input, records, strict=True)
            if isinstance(law, Distribution) and is_opaque(record)
        ]
        order = {"the order of the inputs": digest_of(names)}
        return (order if names != self.store.header.names else {}) | (
            {"the distributions": digest_of(opaque)} if opaque else {}
        )

    def released_job(self) -> dict[str, str]:
        """Identify the result as the first two releases did."""
        request = self.request
        return {
            DRAWS: self.store.identity,
            "the input laws": digest_of(request.laws.records),
            "order, sets or top": digest_of([request.order, request.sets, request.top]),
            "the groups": digest_of(list(request.groups.items())),
            "the chunk size": str(self.chunking.draws),
        } | ({"max_draws": str(len(self.draws))} if len(self.draws) < self.store.n_draws else {})

    def asked_sets(self) -> np.ndarray:
        """Return the sets that are listed however small they are."""
        request = self.request
        return stack_sets([sets_up_to(request.order, request.n_entries), set_table(request.sets)])

    def coordinates(self, listed: np.ndarray, max_order: int) -> dict[str, np.ndarray]:
        names, members = self.request.names, np.array(self.request.members, object)
        labels = [":".join(names[i] for i in row if i >= 0) for row in listed.tolist()]
        stored = along_outputs(self.header.outputs)
        # Zarr gets times as text. The attribute `outputs` has them as they are.
        outputs = {"output": _storable(stored["output"][1])} if stored else {}
        groups = {"group": np.array(list(self.request.groups), object)}
        return (
            {
                "draw": self.draws,
                "chain": self.store.chains()[self.draws],
                "variable": np.array(names, object),
                "variable_set": np.array(labels, object),
                "set_size": set_sizes(listed).astype(np.int32),
                "set_members": listed,
                "order": np.arange(1, max_order + 1),
            }
            | (groups if self.request.groups else {})
            | ({"member": members[:, 0], "member_of": members[:, 1]} if len(members) else {})
            | outputs
        )

    def attributes(self) -> dict[str, Any]:
        """Describe the result in strings and numbers, which netCDF can hold as well."""
        header, names = self.header, self.header.names
        entries = self.request.names
        groups = {name: [entries[i] for i in group] for name, group in self.request.groups.items()}
        correlations = [[names[c.first], names[c.second], c.value] for c in header.correlations]
        outputs = {"outputs": json.dumps(header.outputs)} if header.outputs else {}
        return (
            self.kind.attributes()
            | outputs
            | (self.copula.attributes() if self.copula else {})
            | {
                "source": self.store.source,
                "posterior": self.store.identity,
                "sampler": header.sampler,
                "response": header.response,
                "link": header.link,
                "scale": "response" if header.link == "identity" else f"latent ({header.link})",
                "event": header.event,
                "input_laws": json.dumps(self.request.laws.records),
                "groups": json.dumps(groups),
                "correlations": json.dumps(correlations),
                "units": json.dumps(header.units),
                "fit": json.dumps(header.fit),
            }
        )


def check_request(options: Options, header: Header, training: KeptRuns) -> Request:
    header = named_by(options.given, header)
    order = 1 if options.order is None else whole_number(options.order, "order", 1)
    if options.chunk_draws is not None:
        whole_number(options.chunk_draws, "chunk_draws", 1)
    evenly_spaced(1, options.max_draws, "max_draws")
    laws = resolve_laws(options.given, header, training)
    find = functools.partial(
        entry_numbers, position=header.positions, known=header.names, laws=laws
    )
    request = Request(
        header=header,
        laws=laws,
        order=min(order, laws.joint.n_factors),
        sets=sorted(sorted(find(each, "sets")) for each in as_list(options.sets or ())),
        top=whole_number(options.top, "top", 0),
        groups=_check_groups(options.groups or options.given.groups or {}, find),
    )
    if request.n_sets > MAX_LISTED_SETS + request.n_entries:
        many = f"{request.n_sets:,}" if request.n_sets < 2**62 - 1 else "over 10^18"
        raise InputError(
            f"order={order} and top={request.top} on {request.n_entries:,} inputs would list {many} "
            f"sets, {byte_size(8 * request.n_sets)} a draw; the limit is {MAX_LISTED_SETS:,}. Use "
            "top= for the largest interactions of any order, and sets= for particular ones."
        )
    return request


def make_plan(options: Options, store: PosteriorStore) -> Plan:
    """Check the request, and size the chunks by the work and the memory that each takes."""
    request = check_request(options, store.header, store)
    request = request._replace(laws=within_reach(request.laws, store))
    chosen, n_outputs = (
        evenly_spaced(store.n_draws, options.max_draws, "max_draws"),
        store.header.n_outputs,
    )
    nodes = min(max(_CHUNK_NODES, store.n_nodes // _MANY_CHUNKS), 2 * _CHUNK_NODES)
    fitting = min(
        nodes * store.n_draws // store.n_nodes,
        _CHUNK_VALUES // request.values_per_draw,
        _MAX_CHUNK_DRAWS,
    )
    if store.header.outputs:
        # Such draws take much longer, and their spectra are larger than their results.
        fitting = min(fitting // 8, _MAX_CHUNK_MIXED_DRAWS)
    if request.laws.blocks:
        fitting = min(fitting, _MAX_CHUNK_MIXED_DRAWS)
    # A power of two lines up with the posterior's blocks.
    draws = min(int(options.chunk_draws or 1 << max(fitting.bit_length() - 1, 0)), len(chosen))
    columns = max(min(_COLUMN_VALUES // len(chosen), _COLUMN_VALUES // 4 // draws), 8)
    outputs = min(max(_COLUMN_VALUES // len(chosen) // 32, 1), n_outputs) * bool(
        store.header.outputs
    )
    return Plan(request, store, Chunking(draws, columns, outputs), chosen)


def listed_sets(asked: np.ndarray, top: np.ndarray, highest_order: int) -> tuple[np.ndarray, int]:
    """Return the result's sets, and the length of its dimension `order`."""
    listed = distinct_sets(stack_sets([asked, top]))
    return listed, max(listed.shape[1], highest_order)


def _storable(labels: np.ndarray) -> np.ndarray:
    return labels.astype(str) if labels.dtype.kind in "mM" else labels


def evenly_spaced(n_draws: int, most: Any, name: str) -> np.ndarray:
    count = n_draws if most is None else min(whole_number(most, name, 1), n_draws)
    return np.arange(count) * n_draws // count


def _check_groups(groups: Any, find: Callable[[Any, str], list[int]]) -> dict[str, list[int]]:
    if not isinstance(groups, Mapping):
        raise InputError('groups must map a name to a list of inputs: {"flow": ["x1", "x2"]}.')
    return {str(name): sorted(find(g, "groups")) for name, g in groups.items()}
