"""The result store."""

import contextlib
import json
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from bartsobol_engine.errors import StoreError
from bartsobol_storage.stores import ledger
from bartsobol_storage.stores.arrays import Chunked, Layout, Whole, memory_store, render_group
from bartsobol_storage.stores.identity import DRAWS, StoreLabels, output_labels
from bartsobol_storage.stores.ledger import Ledger, Receipt
from bartsobol_storage.stores.location import Location
from bartsobol_storage.stores.posterior import PosteriorStore, held_posterior
from bartsobol_storage.stores.schema import (
    COORDINATES,
    NESTED_POSTERIOR,
    RESULT,
    VARIABLES,
    coordinate_dims,
)


class Chunking(NamedTuple):
    """The shape of a stored chunk."""

    draws: int
    columns: int
    outputs: int = 0  # or 0, if there is no such dimension

    def layout(self, name: str, shape: tuple[int, ...]) -> Layout:
        most = (*filter(None, [self.outputs]), self.columns)
        chunks, variable = (self.draws, *map(min, shape[1:], most)), VARIABLES[name]
        dims = variable.dims(self.outputs > 0)
        return Layout(name, dims, chunks, variable.dtype, variable.long_name)


class Tile(NamedTuple):
    """The address of one stored chunk."""

    location: Location
    layout: Layout
    key: str
    digest: str
    shape: tuple[int, ...]

    def read(self) -> np.ndarray:
        tile = self.layout.decode(ledger.fetch(self.location, self.key, self.digest))
        return tile[tuple(map(slice, self.shape))]


class ResultStore:
    """A finished store, opened for reading."""

    def __init__(self, location: Location) -> None:
        self.location = location
        self.seal = ledger.require_seal(location, RESULT)

    def labels(self) -> Any:
        """Return a Zarr store with the metadata and the coordinates, but no chunk of a variable."""
        objects = {
            key: ledger.fetch(self.location, key, expected)
            for key, expected in self.seal.objects.items()
            if key == "zarr.json" or key.split("/")[0] in COORDINATES
        }
        return memory_store(objects)

    def tiles(self, name: str, shape: tuple[int, ...]) -> Iterator[tuple[tuple[int, ...], Tile]]:
        layout = Chunking(*self.seal.facts["chunks"]).layout(name, shape)
        return _tiles(self.location, layout, self.seal.objects, shape, (0,) * len(shape))


def read_chunk(
    location: Location, written: Receipt, layout: Layout, chunk: int, shape: tuple[int, ...]
) -> np.ndarray:
    """Read one chunk of draws of a variable, before the store is sealed."""
    first, values = (chunk, 0, 0)[: len(shape)], np.empty(shape)
    tiles = _tiles(location, layout, written.objects, shape, first)
    for (_, window), (_, tile) in zip(layout.tiles(shape, first), tiles, strict=True):
        values[window] = tile.read()
    return values


def _tiles(
    location: Location,
    layout: Layout,
    digests: Mapping[str, str],
    shape: tuple[int, ...],
    first: tuple[int, ...],
) -> Iterator[tuple[tuple[int, ...], Tile]]:
    for position, window in layout.tiles(shape, first):
        key = layout.key(position)
        size = tuple(len(range(n)[part]) for n, part in zip(shape, window, strict=True))
        yield position, Tile(location, layout, key, digests.get(key, ""), size)


def kept_posterior(location: Location) -> PosteriorStore | None:
    """Open the posterior inside a result, if the result is of that one."""
    kept = held_posterior(location.child(NESTED_POSTERIOR))
    return kept if kept and _names(location, kept) else None


def is_result_of(location: Location, store: PosteriorStore) -> bool:
    """Say whether a result, finished or not, is of these draws, whatever it calls them."""
    kept = kept_posterior(location)
    return kept.identity == store.identity if kept else _names(location, store)


def _names(location: Location, store: PosteriorStore) -> bool:
    claim = ledger.read_claim(location)
    if claim is None or DRAWS not in claim.job:
        return False
    attrs = held_attributes(location)
    return store.is_known_as(attrs["posterior"] if attrs else claim.job[DRAWS], attrs)


def held_attributes(location: Location) -> dict[str, Any]:
    """Return the attributes of the result at a place, or none unless a finished one is there."""
    with contextlib.suppress(StoreError):
        expected = ResultStore(location).seal.objects["zarr.json"]
        return dict(json.loads(ledger.fetch(location, "zarr.json", expected))["attributes"])
    return {}


def result_labels(attrs: Mapping[str, Any]) -> StoreLabels:
    """Return what two results of the same job may yet differ in, given their attributes."""
    return {
        "the units": json.loads(attrs.get("units", "{}")),
        "the order of the inputs": {"names": list(json.loads(attrs["input_laws"]))},
    } | output_labels(json.loads(attrs.get("outputs", "{}")))


def encode_chunk(
    values: Mapping[str, np.ndarray], chunk: int, chunking: Chunking
) -> dict[str, bytes]:
    """Return the objects that hold one chunk of draws of these variables."""
    objects: dict[str, bytes] = {}
    for name, array in values.items():
        objects |= chunking.layout(name, array.shape).encode(array, (chunk, 0, 0)[: array.ndim])
    return objects


def seal_result(
    target: Ledger,
    written: Sequence[Receipt],
    coordinates: Mapping[str, np.ndarray],
    attrs: dict[str, Any],
    chunking: Chunking,
) -> None:
    """Finish a store whose chunks are all written."""
    arrays: dict[str, Chunked | Whole] = {
        name: Whole(coordinate_dims(name, coordinates), COORDINATES[name][1], values)
        for name, values in coordinates.items()
    }
    has_outputs = "output" in coordinates
    objects = {key for receipt in written for key in receipt.objects}
    for name, variable in VARIABLES.items():
        dims = variable.dims(has_outputs)
        if not set(dims) <= set(coordinates):
            continue
        shape = tuple(len(coordinates[dim]) for dim in dims)
        layout = chunking.layout(name, shape)
        # An earlier release that began this result may not have had the variable.
        tiles = layout.tiles(shape, (0,) * len(shape))
        if all(layout.key(position) in objects for position, _ in tiles):
            arrays[name] = Chunked(layout, shape)
    extra = " ".join(name for name in coordinates if COORDINATES[name][0] != (name,))
    metadata = render_group(arrays, attrs | {"coordinates": extra})
    target.seal(metadata, written, {"chunks": chunking if chunking.outputs else chunking[:2]})
