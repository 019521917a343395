"""The posterior store. docs/stores.md describes the format.

A store has parts, which are written independently. A part is a sequence of blocks, and a block is a
run of one chain's draws, laid end to end in a few streams.
"""

import json
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from bartsobol_engine import __version__
from bartsobol_engine.errors import StoreError
from bartsobol_engine.trees import Draws, Rules, concatenate, level_words
from bartsobol_engine.validation import check_draws
from bartsobol_storage.header import Batch, Header, Marginal
from bartsobol_storage.stores import ledger
from bartsobol_storage.stores.arrays import Chunked, Layout, Whole, memory_store, render_group
from bartsobol_storage.stores.ledger import Kind, Ledger, Receipt
from bartsobol_storage.stores.location import Location

_BLOCK_NODES = 1 << 20
_BLOCK_DRAWS = 4096


def _stream(name: str, dim: str, length: int, dtype: str) -> Layout:
    return Layout(name, ("part", "block", dim), (1, 1, length), dtype)


_STREAMS = {
    _stream("node_count", "block_draw", _BLOCK_DRAWS, "<i8"): "number of nodes in the draw",
    _stream("sigma", "block_draw", _BLOCK_DRAWS, "<f8"): "noise standard deviation",
    _stream("node", "block_node", 1 << 18, "<i4"): "rule of each node in pre-order; -1 is a leaf",
    _stream("leaf", "block_leaf", 1 << 18, "<f8"): "value of each leaf",
    _stream("rule_variable", "block_rule", 1 << 15, "<i4"): "input that the rule splits",
    _stream("rule_side", "block_rule", 1 << 15, "i1"): "goes left: 0 x <= cut, 1 x < cut, 2 levels",
    _stream("rule_cut", "block_rule", 1 << 15, "<f8"): "cut",
    _stream("rule_levels", "block_word", 1 << 15, "<u8"): "bits of the levels that go left",
}
_MARGINALS = ("marginal_size", "marginal_value", "marginal_count")
_FITTED = {
    "observed": "response at a training row",
    "fitted_mean": "posterior mean of the function there",
    "fitted_sd": "posterior standard deviation of the function there",
}
_SMALL_ARRAYS = ("variable", "chain", "draw_count", "offset", "scale", *_MARGINALS, *_FITTED)

POSTERIOR = Kind("posterior", (*(layout.name for layout in _STREAMS), *_SMALL_ARRAYS))


class Block(NamedTuple):
    """Where a run of draws is stored, and what is needed to read it."""

    part: int
    number: int
    chain: int
    offset: float | None  # None where the source does not say
    scale: float
    lengths: dict[str, int]
    objects: dict[str, str]

    @property
    def n_draws(self) -> int:
        return self.lengths["node_count"]


class Fitted(NamedTuple):
    """A sample of the training rows of our own fit."""

    observed: np.ndarray
    fitted_mean: np.ndarray
    fitted_sd: np.ndarray


class DrawRange(NamedTuple):
    """The address of consecutive draws: all that a task carries of a posterior."""

    location: Location
    level_counts: np.ndarray
    blocks: tuple[Block, ...]
    skip: int
    n_draws: int

    @property
    def nodes_per_draw(self) -> float:
        """The average, in the block where it is highest."""
        return max(block.lengths["node"] / block.n_draws for block in self.blocks)

    def one_draw(self, row: int) -> "DrawRange":
        ends = np.cumsum([block.n_draws for block in self.blocks])
        at = int(np.searchsorted(ends, self.skip + row, side="right"))
        block = self.blocks[at]
        skip = self.skip + row - int(ends[at]) + block.n_draws
        return DrawRange(
            self.location.for_task(block.objects), self.level_counts, (block,), skip, 1
        )

    def read(self) -> Iterator[Draws]:
        first, stop = self.skip, self.skip + self.n_draws
        for block in self.blocks:
            yield _read_draws(self.location, block, self.level_counts).between(max(first, 0), stop)
            first, stop = first - block.n_draws, stop - block.n_draws


class PosteriorStore:
    """A finished store, opened for reading."""

    def __init__(self, location: Location) -> None:
        self.location = location
        self.seal = ledger.require_seal(location, POSTERIOR)
        attrs = json.loads(self._fetch("zarr.json"))["attributes"]
        self.header = Header.from_json(json.loads(attrs["header"]))
        self.source: str = attrs["source"]
        self.identity: str = attrs["identity"]
        self.blocks = [Block(**fields) for fields in self.seal.facts["blocks"]]
        self._start = np.append(0, np.cumsum([block.n_draws for block in self.blocks]))
        self._level_counts = self.header.level_counts

    @property
    def n_draws(self) -> int:
        return int(self._start[-1])

    @property
    def n_nodes(self) -> int:
        return sum(block.lengths["node"] for block in self.blocks)

    def chains(self) -> np.ndarray:
        return _chain_of_draws(self.blocks)

    def sigma(self) -> np.ndarray:
        """Return each draw's noise standard deviation, or NaN where it is not known."""
        layout = next(layout for layout in _STREAMS if layout.name == "sigma")
        return np.concatenate([_read_stream(self.location, block, layout) for block in self.blocks])

    def fitted(self) -> Fitted | None:
        arrays = self._small_arrays(_FITTED)
        return Fitted(*arrays) if arrays else None

    def marginals(self) -> list[Marginal] | None:
        arrays = self._small_arrays(_MARGINALS)
        if not arrays:
            return None
        size, value, count = arrays
        ends = np.cumsum(size)[:-1]
        return list(map(Marginal, np.split(value, ends), np.split(count, ends)))

    def draw_range(self, first: int, stop: int) -> DrawRange:
        stop = min(stop, self.n_draws)
        lowest = int(np.searchsorted(self._start, first, side="right")) - 1
        blocks = tuple(self.blocks[lowest : np.searchsorted(self._start, stop)])
        location = self.location.for_task(key for block in blocks for key in block.objects)
        skip = first - int(self._start[lowest])
        return DrawRange(location, self._level_counts, blocks, skip, stop - first)

    def batches(self) -> Iterator[Batch]:
        sigma = self.sigma()
        for block, first in zip(self.blocks, self._start, strict=False):
            draws = _read_draws(self.location, block, self._level_counts)
            yield Batch(draws, block.chain, sigma[first : first + block.n_draws])

    def _small_arrays(self, names: Collection[str]) -> list[np.ndarray]:
        """Read arrays that are all there or all absent."""
        import zarr

        keys = [key for key in self.seal.objects if key.split("/")[0] in names]
        store = memory_store({key: self._fetch(key) for key in keys})
        return [np.asarray(zarr.open_array(store, path=name)[:]) for name in names if keys]

    def _fetch(self, key: str) -> bytes:
        return ledger.fetch(self.location, key, self.seal.objects.get(key, ""))


def write_part(
    target: Ledger, part: int, batches: Iterable[Batch], facts: dict[str, Any]
) -> Receipt:
    """Store checked draws as one part, a block at a time. `facts` is read after the last."""
    written, blocks = [], []
    for number, (draws, chain, sigma) in enumerate(_in_blocks(batches)):
        streams = _to_streams(draws, sigma)
        objects: dict[str, bytes] = {}
        for layout in _STREAMS:
            objects |= layout.encode(streams[layout.name][None, None], (part, number, 0))
        written.append(target.put(objects))
        offset = None if np.isnan(draws.offset) else draws.offset
        lengths = {name: len(values) for name, values in streams.items()}
        blocks.append(Block(part, number, chain, offset, draws.scale, lengths, written[-1].objects))
    return target.sign(part_name(part), written, facts | {"blocks": [b._asdict() for b in blocks]})


def part_name(part: int) -> str:
    return f"part-{part}"


def seal_posterior(
    target: Ledger,
    parts: Sequence[Receipt],
    header: Header,
    marginals: Sequence[Marginal] | None,
    source: str,
    fitted: Fitted | None = None,
) -> None:
    blocks = _number_chains(parts)
    arrays: dict[str, Chunked | Whole] = {
        **_stream_arrays(blocks),
        **_block_arrays(blocks),
        **_marginal_arrays(marginals),
        "variable": Whole(("variable",), np.array(header.names, object), {"long_name": "input"}),
        "chain": Whole(("draw",), _chain_of_draws(blocks), {"long_name": "chain"}),
    }
    for name, values in fitted._asdict().items() if fitted else ():
        arrays[name] = Whole(("training_row",), values, {"long_name": _FITTED[name]})
    fields = [block._asdict() for block in blocks]
    training = [ledger.digest(b"".join(map(np.ndarray.tobytes, each))) for each in marginals or []]
    attrs = {
        "format": "bartsobol posterior",
        "format_version": ledger.FORMAT_VERSION,
        "bartsobol_version": __version__,
        "source": source,
        "identity": ledger.digest_of([fields, header.to_json(), training]),
        "header": json.dumps(header.to_json()),
        "coordinates": "chain",
    }
    target.seal(render_group(arrays, attrs), parts, {"blocks": fields})


def _in_blocks(batches: Iterable[Batch]) -> Iterator[tuple[Draws, int, np.ndarray]]:
    """Regroup batches into blocks of one size, but for the last of each chain."""
    pending: list[Batch] = []
    size = room = 0
    for batch in batches:
        if pending and _family(batch) != _family(pending[0]):
            yield _join(pending)
        if not pending:
            size = room = _block_draws(batch.draws)
        sigma = np.full(batch.draws.n_draws, np.nan) if batch.sigma is None else batch.sigma
        first = 0
        while first < batch.draws.n_draws:
            piece = batch.draws.between(first, first + room)
            pending.append(Batch(piece, batch.chain, sigma[first : first + room]))
            first, room = first + piece.n_draws, room - piece.n_draws
            if room == 0:
                yield _join(pending)
                room = size
    if pending:
        yield _join(pending)


def _block_draws(draws: Draws) -> int:
    """Choose a power of two, so that tasks of any power of two read whole blocks."""
    fitting = _BLOCK_NODES * draws.n_draws // max(len(draws.node), 1)
    return min(1 << max(fitting.bit_length() - 1, 0), _BLOCK_DRAWS)


def _family(batch: Batch) -> tuple[int, str, float]:
    return batch.chain, repr(batch.draws.offset), batch.draws.scale


def _join(pending: list[Batch]) -> tuple[Draws, int, np.ndarray]:
    """Empty `pending` into one block."""
    draws = concatenate([batch.draws for batch in pending])
    joined = draws, int(pending[0].chain), np.concatenate([np.asarray(b.sigma) for b in pending])
    pending.clear()
    return joined


def _to_streams(draws: Draws, sigma: np.ndarray) -> dict[str, np.ndarray]:
    rules = {f"rule_{name}": column.ravel() for name, column in draws.rules._asdict().items()}
    trees = {"node_count": draws.node_count, "node": draws.node, "leaf": draws.leaf}
    return {**trees, "sigma": sigma, **rules}


def _read_stream(location: Location, block: Block, layout: Layout) -> np.ndarray:
    length, piece = block.lengths[layout.name], layout.chunks[-1]
    if not 0 <= length <= piece * len(block.objects):
        raise StoreError(f"{location.name} is damaged: a block's size is wrong. Write it again.")
    pieces = np.empty((-(-length // piece), piece), layout.dtype)
    for number, into in enumerate(pieces):
        key = layout.key((block.part, block.number, number))
        layout.decode(ledger.fetch(location, key, block.objects.get(key, "")), into)
    return pieces.ravel()[:length]


def _read_draws(location: Location, block: Block, level_counts: np.ndarray) -> Draws:
    read = {s.name: _read_stream(location, block, s) for s in _STREAMS if s.name != "sigma"}
    offset = np.nan if block.offset is None else float(block.offset)
    # Digests catch accidents, but anyone can compute them: check the trees as well.
    try:
        levels = read["rule_levels"].reshape(len(read["rule_cut"]), level_words(level_counts))
        rules = Rules(read["rule_variable"], read["rule_side"], read["rule_cut"], levels)
        trees = read["node_count"], read["node"], read["leaf"]
        draws = Draws(*trees, rules, offset, float(block.scale))
        check_draws(draws, level_counts)
    except ValueError as error:
        raise StoreError(f"{location.name} is damaged: {error}. Write it again.") from None
    return draws


def _number_chains(parts: Sequence[Receipt]) -> list[Block]:
    """List all blocks, with chains numbered across the parts."""
    blocks = [Block(**fields) for part in parts for fields in part.facts["blocks"]]
    chains: dict[tuple[int, int], int] = {}
    return [b._replace(chain=chains.setdefault((b.part, b.chain), len(chains))) for b in blocks]


def _chain_of_draws(blocks: Sequence[Block]) -> np.ndarray:
    return np.repeat([block.chain for block in blocks], [block.n_draws for block in blocks])


def _grid(blocks: Sequence[Block]) -> tuple[int, int]:
    return blocks[-1].part + 1, max(block.number for block in blocks) + 1


def _stream_arrays(blocks: Sequence[Block]) -> dict[str, Chunked]:
    arrays = {}
    for layout, long_name in _STREAMS.items():
        length = max(block.lengths[layout.name] for block in blocks)
        arrays[layout.name] = Chunked(layout, (*_grid(blocks), length), {"long_name": long_name})
    return arrays


def _block_arrays(blocks: Sequence[Block]) -> dict[str, Whole]:
    count, (offset, scale) = np.zeros(_grid(blocks), np.int64), np.full((2, *_grid(blocks)), np.nan)
    for block in blocks:
        at = block.part, block.number
        count[at], offset[at], scale[at] = block.n_draws, block.offset, block.scale
    dims = ("part", "block")
    return {
        "draw_count": Whole(dims, count, {"long_name": "number of draws in the block"}),
        "offset": Whole(dims, offset, {"long_name": "added to the scaled sum of trees"}),
        "scale": Whole(dims, scale, {"long_name": "multiplies the sum of trees"}),
    }


def _marginal_arrays(marginals: Sequence[Marginal] | None) -> dict[str, Whole]:
    if marginals is None:
        return {}
    size = np.array([len(marginal.values) for marginal in marginals])
    value, count = map(np.concatenate, zip(*marginals, strict=True))
    return {
        "marginal_size": Whole(("variable",), size, {"long_name": "distinct training values"}),
        "marginal_value": Whole(("marginal",), value, {"long_name": "training value"}),
        "marginal_count": Whole(("marginal",), count, {"long_name": "training rows with it"}),
    }
