"""Where the pipeline's chunks go: back to the caller, or into a store that can be resumed.

Both take and give values (draw, output, ...). Here a single response loses its axis of outputs.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bartsobol.results.opening import labelled, open_location
from bartsobol_storage.stores.arrays import decode_arrays, encode_arrays
from bartsobol_storage.stores.ledger import DamageError, Ledger, Receipt, fetch
from bartsobol_storage.stores.result import Chunking, encode_chunk, read_chunk, seal_result

Arrays = Mapping[str, np.ndarray]
# Arrays that wait for a later stage, or their digest in a store.
Kept = Any
# A finished task: `Computed` in memory, or a `Receipt` in a store. Both have `facts`.
Done = Any


class Computed(NamedTuple):
    """A finished task in memory."""

    values: dict[str, np.ndarray]
    facts: dict[str, Any]


class InMemory:
    """Everything travels with the outcomes of tasks, and so nothing can be lost or resumed.

    `InStore` says what each method does.
    """

    ledger = None

    def finished(self, task: str) -> None:
        return None

    def write(self, task: str, chunk: int, values: Arrays, facts: dict[str, Any]) -> Computed:
        return Computed(dict(values), facts)

    def keep(self, work: Mapping[str, Sequence[np.ndarray]]) -> dict[str, Kept]:
        return dict(work)

    def recall(self, key: str, kept: Kept) -> Sequence[np.ndarray] | None:
        return list(kept)

    def read(self, done: Computed, name: str, chunk: int, shape: tuple[int, ...]) -> np.ndarray:
        return done.values[name]

    def finish(
        self, done: Sequence[Done], coordinates: Arrays, attrs: dict[str, Any]
    ) -> xr.Dataset:
        values = {}
        for name in dict.fromkeys(name for task in done for name in task.values):
            # Letting go of the chunks as they are joined halves the memory.
            values[name] = np.concatenate([x.values.pop(name) for x in done if name in x.values])
        return labelled(_as_in_result(values, "output" in coordinates), coordinates, attrs)


class InStore(NamedTuple):
    """Each task writes its own objects and a receipt. Work waits in the store's work folder."""

    ledger: Ledger
    chunking: Chunking

    def finished(self, task: str) -> Receipt | None:
        """Return the outcome of a task, if an earlier run left it."""
        return self.ledger.finished(task)

    def write(self, task: str, chunk: int, values: Arrays, facts: dict[str, Any]) -> Receipt:
        """Take one chunk of some variables, and what the task found besides."""
        stored = _as_in_result(values, self.chunking.outputs > 0)
        written = self.ledger.put(encode_chunk(stored, chunk, self.chunking))
        return self.ledger.sign(task, [written], facts)

    def keep(self, work: Mapping[str, Sequence[np.ndarray]]) -> dict[str, Kept]:
        """Hold arrays for a later stage. Return what `recall` needs for each key."""
        return self.ledger.put({key: encode_arrays(arrays) for key, arrays in work.items()}).objects

    def recall(self, key: str, kept: Kept) -> Sequence[np.ndarray] | None:
        """Return kept arrays, or None if they are lost."""
        try:
            return list(decode_arrays(fetch(self.ledger.location, key, kept)))
        except DamageError:
            return None

    def read(self, done: Receipt, name: str, chunk: int, shape: tuple[int, ...]) -> np.ndarray:
        """Return the chunk of a variable that a task wrote."""
        stored_shape = shape if self.chunking.outputs else (shape[0], *shape[2:])
        layout = self.chunking.layout(name, stored_shape)
        return read_chunk(self.ledger.location, done, layout, chunk, stored_shape).reshape(shape)

    def finish(
        self, done: Sequence[Done], coordinates: Arrays, attrs: dict[str, Any]
    ) -> xr.Dataset:
        """Put the tasks' chunks together as the result."""
        seal_result(self.ledger, done, coordinates, attrs, self.chunking)
        return open_location(self.ledger.location)


Destination = InMemory | InStore


def _as_in_result(values: Arrays, has_outputs: bool) -> Arrays:
    return values if has_outputs else {name: array[:, 0] for name, array in values.items()}
