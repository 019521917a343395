"""The result store, and the one table of the result's variables."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from bartsobol_storage.stores import ledger
from bartsobol_storage.stores.arrays import Chunked, Layout, Whole, memory_store, render_group
from bartsobol_storage.stores.ledger import Kind, Ledger, Receipt
from bartsobol_storage.stores.location import Location
from bartsobol_storage.stores.posterior import POSTERIOR


class Variable(NamedTuple):
    """A variable of the result. Its first dimension is always `draw`."""

    column: str | None
    long_name: str
    dtype: str = "<f8"

    @property
    def dims(self) -> tuple[str, ...]:
        return ("draw", self.column) if self.column else ("draw",)


VARIABLES = {
    "sobol": Variable("variable_set", "Sobol' index: the set's pure share of the variance"),
    "unlisted": Variable(None, "share of the variance in sets that are not listed"),
    "first_order": Variable("variable", "first-order Sobol' index"),
    "total_order": Variable("variable", "total Sobol' index"),
    "shapley": Variable("variable", "Shapley effect"),
    "by_order": Variable("order", "share of the variance in all sets of this size"),
    "group_closed": Variable("group", "share of the variance in sets inside the group"),
    "group_total": Variable("group", "share of the variance in sets that touch the group"),
    "variance": Variable(None, "variance of the draw's function"),
    "mean": Variable(None, "mean of the draw's function"),
    "split_count": Variable("variable", "number of splits on the input", "<i4"),
    "rule_count": Variable("variable", "number of distinct split rules on the input", "<i4"),
}

COORDINATES = {
    "draw": (("draw",), "posterior draw"),
    "chain": (("draw",), "chain"),
    "variable": (("variable",), "input"),
    "variable_set": (("variable_set",), "set of inputs"),
    "set_size": (("variable_set",), "number of inputs in the set"),
    "set_members": (("variable_set", "member"), "positions along `variable`, padded with -1"),
    "order": (("order",), "number of inputs in a set"),
    "group": (("group",), "group of inputs"),
}

# A posterior that was in no store of its own is kept under this name.
NESTED_POSTERIOR = "posterior"
RESULT = Kind("result", (*VARIABLES, *COORDINATES), {NESTED_POSTERIOR: POSTERIOR})


class Chunking(NamedTuple):
    """The shape of a stored chunk."""

    draws: int
    columns: int

    def layout(self, name: str, shape: tuple[int, ...]) -> Layout:
        chunks = (self.draws, *(min(width, self.columns) for width in shape[1:]))
        return Layout(name, VARIABLES[name].dims, chunks, VARIABLES[name].dtype)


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
        for position, window in layout.tiles(shape, (0,) * len(shape)):
            key = layout.key(position)
            size = tuple(len(range(n)[part]) for n, part in zip(shape, window, strict=True))
            yield position, Tile(self.location, layout, key, self.seal.objects.get(key, ""), size)


def encode_chunk(
    values: Mapping[str, np.ndarray], chunk: int, chunking: Chunking
) -> dict[str, bytes]:
    """Return the objects that hold one chunk of draws of these variables."""
    objects: dict[str, bytes] = {}
    for name, array in values.items():
        objects |= chunking.layout(name, array.shape).encode(array, (chunk, 0)[: array.ndim])
    return objects


def seal_result(
    target: Ledger,
    written: Sequence[Receipt],
    coordinates: Mapping[str, np.ndarray],
    attrs: dict[str, Any],
    chunking: Chunking,
) -> None:
    arrays: dict[str, Chunked | Whole] = {}
    for name, values in coordinates.items():
        dims, long_name = COORDINATES[name]
        arrays[name] = Whole(dims, values, {"long_name": long_name})
    for name, variable in VARIABLES.items():
        if set(variable.dims) <= set(coordinates):
            shape = tuple(len(coordinates[dim]) for dim in variable.dims)
            layout = chunking.layout(name, shape)
            arrays[name] = Chunked(layout, shape, {"long_name": variable.long_name})
    extra = " ".join(name for name in coordinates if COORDINATES[name][0] != (name,))
    metadata = render_group(arrays, attrs | {"coordinates": extra})
    target.seal(metadata, written, {"chunks": chunking})
