"""Zarr arrays as whole stored objects.

Tasks encode and decode chunks themselves, so that each object can be checked against a digest and a
missing one is never taken for the fill value. Zarr writes the metadata, once every chunk exists.
"""

import io
import itertools
import json
import math
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numcodecs import blosc

from bartsobol_engine.errors import StoreError

# Blosc's own threads would reorder its output, and repeated tasks must write the same bytes.
blosc.use_threads = False
_COMPRESSOR, _LEVEL = "lz4", 5


class Layout(NamedTuple):
    """An array that tasks write chunk by chunk."""

    name: str
    dims: tuple[str, ...]
    chunks: tuple[int, ...]
    dtype: str
    long_name: str

    @property
    def fill(self) -> float:
        kind = np.dtype(self.dtype).kind
        return np.nan if kind == "f" else -1 if kind == "i" else 0

    def key(self, position: Iterable[int]) -> str:
        return "/".join([self.name, "c", *map(str, position)])

    def encode(self, values: np.ndarray, origin: tuple[int, ...]) -> dict[str, bytes]:
        """Cut values into the objects of the chunks that start at grid position `origin`."""
        objects = {}
        for position, window in self.tiles(values.shape, origin):
            tile = values[window]
            if tile.shape != self.chunks:
                padded = np.full(self.chunks, self.fill, self.dtype)
                padded[tuple(map(slice, tile.shape))] = tile
                tile = padded
            tile = np.ascontiguousarray(tile, self.dtype)
            objects[self.key(position)] = blosc.compress(tile, _COMPRESSOR.encode(), _LEVEL)
        return objects

    def decode(self, data: bytes, into: np.ndarray | None = None) -> np.ndarray:
        tile = np.empty(self.chunks, self.dtype) if into is None else into
        sizes = [int.from_bytes(data[at : at + 4], "little") for at in (4, 12)]
        try:
            if sizes == [tile.nbytes, len(data)]:
                blosc.decompress(data, tile)
                return tile
        except RuntimeError:
            pass
        raise StoreError(f"A chunk of {self.name!r} cannot be decoded. Write the store again.")

    def tiles(
        self, shape: tuple[int, ...], origin: tuple[int, ...]
    ) -> Iterator[tuple[tuple[int, ...], tuple[slice, ...]]]:
        """Yield the grid position and the window of each chunk in a region of this shape."""
        counts = [math.ceil(size / chunk) for size, chunk in zip(shape, self.chunks, strict=True)]
        for steps in itertools.product(*map(range, counts)):
            position = tuple(start + step for start, step in zip(origin, steps, strict=True))
            window = (slice(s * c, (s + 1) * c) for s, c in zip(steps, self.chunks, strict=True))
            yield position, tuple(window)


class Chunked(NamedTuple):
    """The metadata of an array whose chunks are already stored."""

    layout: Layout
    shape: tuple[int, ...]


class Whole(NamedTuple):
    """A small array, written along with the metadata."""

    dims: tuple[str, ...]
    long_name: str
    values: np.ndarray


def group_metadata() -> bytes:
    return json.dumps({"zarr_format": 3, "node_type": "group", "attributes": {}}).encode()


def render_group(arrays: Mapping[str, Chunked | Whole], attrs: dict[str, Any]) -> dict[str, bytes]:
    """Return the objects that make stored chunks a Zarr group, with its root document last."""
    import zarr

    buffers: dict[str, Any] = {}
    store = zarr.storage.MemoryStore(buffers)
    group = zarr.create_group(store, attributes=attrs, zarr_format=3)
    for name, array in arrays.items():
        if isinstance(array, Chunked):
            _create_chunked(group, name, array)
        else:
            _create_whole(group, name, array)
    with warnings.catch_warnings():
        # It cannot go stale, since a finished store never changes, and xarray warns without it.
        warnings.filterwarnings("ignore", "Consolidated metadata")
        zarr.consolidate_metadata(store)
    keys = sorted(buffers, key=lambda key: (key == "zarr.json", key))
    return {key: buffers[key].to_bytes() for key in keys}


def memory_store(objects: Mapping[str, bytes]) -> Any:
    """Offer objects that have been checked to Zarr."""
    import zarr
    from zarr.core.buffer.cpu import Buffer

    buffers: dict[str, Any] = {key: Buffer.from_bytes(data) for key, data in objects.items()}
    return zarr.storage.MemoryStore(buffers, read_only=True)


def _create_chunked(group: Any, name: str, array: Chunked) -> None:
    from zarr.codecs import BloscCodec

    layout = array.layout
    size = np.dtype(layout.dtype).itemsize
    group.create_array(
        name,
        shape=array.shape,
        chunks=layout.chunks,
        dtype=layout.dtype,
        fill_value=layout.fill,
        compressors=BloscCodec(cname="lz4", clevel=_LEVEL, shuffle="shuffle", typesize=size),
        dimension_names=layout.dims,
        attributes={"long_name": layout.long_name},
    )


def _create_whole(group: Any, name: str, array: Whole) -> None:
    values = array.values
    stored = group.create_array(
        name,
        shape=values.shape,
        chunks=tuple(min(max(size, 1), 1 << 22) for size in values.shape),
        dtype=str if values.dtype.kind in "OUT" else values.dtype,
        dimension_names=array.dims,
        attributes={"long_name": array.long_name},
        config={"write_empty_chunks": True},
    )
    stored[...] = values


def encode_arrays(arrays: Sequence[np.ndarray]) -> bytes:
    """Pack arrays that pass between the stages of a run."""
    buffer = io.BytesIO()
    for array in arrays:
        np.save(buffer, array, allow_pickle=False)
    return buffer.getvalue()


def decode_arrays(data: bytes) -> Iterator[np.ndarray]:
    buffer = io.BytesIO(data)
    while buffer.tell() < len(data):
        yield np.load(buffer, allow_pickle=False)
