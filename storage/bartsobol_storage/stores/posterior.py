"""The posterior store. docs/stores.md describes the format.

A store has parts, which are written independently. A part is a sequence of blocks, and a block is a
run of one chain's draws, laid end to end in a few streams.
"""

import functools
import json
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from bartsobol_engine.errors import StoreError
from bartsobol_engine.mixing import Loadings
from bartsobol_engine.models import MODELS, AnyDraws
from bartsobol_storage.access.sharing import shared_map
from bartsobol_storage.inputs.header import Batch, Header, Marginal
from bartsobol_storage.stores import earlier, ledger
from bartsobol_storage.stores.arrays import Chunked, Whole, memory_store, render_group
from bartsobol_storage.stores.draws import DrawBlock, DrawRange, compact, pieces_of, read_stream
from bartsobol_storage.stores.identity import (
    FitCall,
    StoreLabels,
    dummy_labels,
    output_labels,
    posterior_identity,
    table_labels,
)
from bartsobol_storage.stores.ledger import Ledger, Receipt
from bartsobol_storage.stores.location import Location
from bartsobol_storage.stores.schema import BLOCK_DRAWS, POSTERIOR, POSTERIOR_ARRAYS, SIGMA, STREAMS

_BLOCK_NODES = 1 << 20
# Fields of the header that a reader may ignore. The format fixes the rest, so these are apart.
_NOTES = ("has_names",)
_MARGINALS = ("marginal_size", "marginal_value", "marginal_count")


class HeldOut(NamedTuple):
    """Arrays (run, output) from our own cross-validation. Predictions of 0 or 1 are chances."""

    held_out_observed: np.ndarray
    held_out_mean: np.ndarray
    held_out_sd: np.ndarray  # with the noise, or NaN


class Fitted(NamedTuple):
    """A sample of the training rows of our own fit."""

    observed: np.ndarray
    fitted_mean: np.ndarray
    fitted_sd: np.ndarray


class PosteriorStore:
    """A finished store, opened for reading."""

    # For a fit that is in no store of the user's: the call that made it.
    call: FitCall | None = None

    def __init__(self, location: Location) -> None:
        self.location = location
        self.seal = ledger.require_seal(location, POSTERIOR)
        attrs = json.loads(self._fetch("zarr.json"))["attributes"]
        self.header = _read_header(attrs)
        self.source: str = attrs["source"]
        self.version: int = attrs["format_version"]
        self._recorded_identity: str = attrs["identity"]
        stored = [DrawBlock(**fields) for fields in self.seal.facts["blocks"]]
        self.loadings = (
            Loadings(*self._small_arrays(Loadings._fields)) if self.header.outputs else None
        )
        self._components = _by_component(stored, self.loadings)
        self.blocks = self._components[0]
        self._starts = [
            np.cumsum([0, *(block.n_draws for block in blocks)]) for blocks in self._components
        ]
        self._level_counts = self.header.level_counts

    @functools.cached_property
    def identity(self) -> str:
        return earlier.current_identity(self, self._recorded_identity)

    def labels(self) -> StoreLabels:
        """Return what two stores of the same draws may yet differ in."""
        header, objects = self.header, self.seal.objects
        rows = {key: objects[key] for key in objects if key.startswith("training_input/c")}
        return (
            table_labels(header.units, header.aliases, header.has_names)
            | dummy_labels(header)
            | output_labels(header.outputs)
            | {"the training rows": rows}
        )

    def is_known_as(self, identity: str, result: Mapping[Any, Any] = {}) -> bool:
        """Say whether an identity, perhaps from a result with these attributes, is these draws'."""
        if identity in (self._recorded_identity, self.identity):
            return True
        return identity in earlier.format_1_identities(self, result)

    @property
    def n_draws(self) -> int:
        return int(self._starts[0][-1])

    @property
    def n_chains(self) -> int:
        return len({block.chain for block in self.blocks})

    @property
    def n_nodes(self) -> int:
        return sum(block.lengths["node"] for blocks in self._components for block in blocks)

    def chains(self) -> np.ndarray:
        return _chain_of_draws(self.blocks)

    def sigma(self) -> np.ndarray:
        """Return each draw's noise standard deviation, or NaN where it is not known.

        With several outputs, it is by (draw, output).
        """
        by_component = [
            np.concatenate([read_stream(self.location, block, SIGMA) for block in blocks])
            for blocks in self._components
        ]
        if self.loadings is None:
            return by_component[0]
        (unmodelled,) = self._small_arrays(["unmodelled"])
        modelled = np.square(by_component).T @ (self.loadings.weight**2).T
        return np.asarray(self.loadings.spread * np.sqrt(modelled + unmodelled**2))

    def fitted(self) -> Fitted | None:
        arrays = self._small_arrays(Fitted._fields)
        return Fitted(*arrays) if arrays else None

    def held_out(self) -> HeldOut | None:
        arrays = self._small_arrays(HeldOut._fields)
        return HeldOut(*arrays) if arrays else None

    def rows(self) -> np.ndarray | None:
        """Return training rows (row, input), with levels by number, and NaN for a blank."""
        return next(iter(self._small_arrays(["training_input"])), None)

    def marginals(self) -> list[Marginal] | None:
        arrays = self._small_arrays(_MARGINALS)
        if not arrays:
            return None
        size, value, count = arrays
        ends = np.cumsum(size)[:-1]
        return list(map(Marginal, np.split(value, ends), np.split(count, ends)))

    def draw_range(self, first: int, stop: int) -> DrawRange:
        return self.draws_at(range(first, min(stop, self.n_draws)))

    def draws_at(self, chosen: range | np.ndarray) -> DrawRange:
        pairs = zip(self._components, self._starts, strict=True)
        components = [pieces_of(blocks, start, chosen) for blocks, start in pairs]
        keys = (key for pieces in components for piece in pieces for key in piece.block.objects)
        location = self.location.for_task(keys)
        return DrawRange(
            location,
            self.header.model,
            self._level_counts,
            components,
            self.loadings,
            compact(chosen),
        )

    def batches(self) -> Iterator[Batch]:
        for block, draws in zip(self.blocks, self.draw_range(0, self.n_draws).read(), strict=True):
            yield Batch(draws, block.chain, read_stream(self.location, block, SIGMA))

    def _small_arrays(self, names: Collection[str]) -> list[np.ndarray]:
        """Read arrays that are all there or all absent."""
        import zarr

        keys = [key for key in self.seal.objects if key.split("/")[0] in names]
        store = memory_store({key: self._fetch(key) for key in keys})
        return [np.asarray(zarr.open_array(store, path=name)[:]) for name in names if keys]

    def _fetch(self, key: str) -> bytes:
        return ledger.fetch(self.location, key, self.seal.objects.get(key, ""))


def held_posterior(location: Location) -> PosteriorStore | None:
    """Open the store at a place, if a finished one is there."""
    try:
        return PosteriorStore(location)
    except StoreError:
        return None


def write_part(
    target: Ledger, part: int, model_name: str, batches: Iterable[Batch], facts: dict[str, Any]
) -> Receipt:
    """Store checked draws as one part, a block at a time. `facts` is read after the last."""
    written, blocks = [], []
    encode = functools.partial(_encode_block, part, model_name)
    for block, objects in shared_map(encode, enumerate(_in_blocks(batches))):
        written.append(target.put(objects))
        blocks.append(block._replace(objects=written[-1].objects))
    return target.sign(part_name(part), written, facts | {"blocks": [b._asdict() for b in blocks]})


def _encode_block(
    part: int, model_name: str, item: tuple[int, list[Batch]]
) -> tuple[DrawBlock, dict[str, bytes]]:
    (number, pieces), model = item, MODELS[model_name]
    draws, chain = model.concatenate([each.draws for each in pieces]), int(pieces[0].chain)
    sigma = np.concatenate([np.asarray(each.sigma) for each in pieces])
    streams = model.to_streams(draws) | {SIGMA.name: sigma}
    objects: dict[str, bytes] = {}
    for layout in (*STREAMS[model_name], SIGMA):
        objects |= layout.encode(streams[layout.name][None, None], (part, number, 0))
    offset = None if np.isnan(draws.offset) else draws.offset
    lengths = {name: len(values) for name, values in streams.items()}
    return DrawBlock(part, number, chain, offset, draws.scale, lengths, {}), objects


def part_name(part: int) -> str:
    return f"part-{part}"


def seal_posterior(
    target: Ledger,
    parts: Sequence[Receipt],
    header: Header,
    marginals: Sequence[Marginal] | None,
    source: str,
    rows: np.ndarray | None = None,
    held_out: HeldOut | None = None,
    fitted: Fitted | None = None,
    loadings: Loadings | None = None,
    unmodelled: np.ndarray | None = None,
) -> None:
    """Finish a store whose parts are all written."""
    blocks = _number_chains(parts)
    chain = _chain_of_draws(_by_component(blocks, loadings)[0])
    small: dict[str, Any] = {"variable": np.array(header.names, object), "chain": chain}
    small |= {} if rows is None else {"training_input": rows}
    small |= held_out._asdict() if held_out else {}
    small |= loadings._asdict() | {"unmodelled": unmodelled} if loadings else {}
    small |= (
        _block_arrays(blocks) | _marginal_arrays(marginals) | (fitted._asdict() if fitted else {})
    )
    arrays: dict[str, Chunked | Whole] = {
        name: Whole(*POSTERIOR_ARRAYS[name], values) for name, values in small.items()
    }
    for layout in (*STREAMS[header.model], SIGMA):
        length = max(block.lengths[layout.name] for block in blocks)
        arrays[layout.name] = Chunked(layout, (*small["draw_count"].shape, length))
    fields = [block._asdict() for block in blocks]
    attrs = POSTERIOR.attributes() | {
        "source": source,
        "identity": posterior_identity(fields, header, marginals, loadings),
        **_header_attributes(header),
        "coordinates": "chain",
    }
    target.seal(render_group(arrays, attrs), parts, {"blocks": fields})


def _header_attributes(header: Header) -> dict[str, str]:
    fields = header.to_json()
    notes = {name: fields.pop(name) for name in _NOTES}
    return {"header": json.dumps(fields), "notes": json.dumps(notes)}


def _read_header(attrs: Mapping[str, Any]) -> Header:
    notes = json.loads(attrs.get("notes", "{}"))
    known = {name: notes[name] for name in _NOTES if name in notes}
    fields = json.loads(attrs["header"]) | known
    fields["caveats"] = [earlier.read_caveat(stored).to_json() for stored in fields["caveats"]]
    return Header.from_json(fields)


def _in_blocks(batches: Iterable[Batch]) -> Iterator[list[Batch]]:
    """Regroup batches into blocks of one size, but for the last of each chain."""
    pending: list[Batch] = []
    size = room = 0
    for batch in batches:
        if pending and _family(batch) != _family(pending[0]):
            yield pending
            pending = []
        if not pending:
            size = room = _block_draws(batch.draws)
        sigma = np.full(batch.draws.n_draws, np.nan) if batch.sigma is None else batch.sigma
        first = 0
        while first < batch.draws.n_draws:
            piece = batch.draws.between(first, first + room)
            pending.append(Batch(piece, batch.chain, sigma[first : first + room]))
            first, room = first + piece.n_draws, room - piece.n_draws
            if room == 0:
                yield pending
                pending, room = [], size
    if pending:
        yield pending


def _block_draws(draws: AnyDraws) -> int:
    """Choose a power of two, so that tasks of any power of two read whole blocks."""
    fitting = _BLOCK_NODES * draws.n_draws // max(len(draws.node), 1)
    return min(1 << max(fitting.bit_length() - 1, 0), BLOCK_DRAWS)


def _family(batch: Batch) -> tuple[int, str, float]:
    """Return what all draws of a block share."""
    return batch.chain, repr(batch.draws.offset), batch.draws.scale


def _by_component(blocks: list[DrawBlock], loadings: Loadings | None) -> list[list[DrawBlock]]:
    """The parts are all the chains of the first component, then those of the second, and so on."""
    count = loadings.weight.shape[1] if loadings else 1
    n_chains = (blocks[-1].part + 1) // count
    return [[block for block in blocks if block.part // n_chains == at] for at in range(count)]


def _number_chains(parts: Sequence[Receipt]) -> list[DrawBlock]:
    """List all blocks, with chains numbered across the parts."""
    blocks = [DrawBlock(**fields) for part in parts for fields in part.facts["blocks"]]
    chains: dict[tuple[int, int], int] = {}
    return [b._replace(chain=chains.setdefault((b.part, b.chain), len(chains))) for b in blocks]


def _chain_of_draws(blocks: Sequence[DrawBlock]) -> np.ndarray:
    return np.repeat([block.chain for block in blocks], [block.n_draws for block in blocks])


def _block_arrays(blocks: Sequence[DrawBlock]) -> dict[str, np.ndarray]:
    grid = blocks[-1].part + 1, max(block.number for block in blocks) + 1
    count, (offset, scale) = np.zeros(grid, np.int64), np.full((2, *grid), np.nan)
    for block in blocks:
        at = block.part, block.number
        count[at], offset[at], scale[at] = block.n_draws, block.offset, block.scale
    return {"draw_count": count, "offset": offset, "scale": scale}


def _marginal_arrays(marginals: Sequence[Marginal] | None) -> dict[str, np.ndarray]:
    if marginals is None:
        return {}
    size = np.array([len(marginal.values) for marginal in marginals])
    joined = map(np.concatenate, zip(*marginals, strict=True))
    return dict(zip(_MARGINALS, (size, *joined), strict=True))
