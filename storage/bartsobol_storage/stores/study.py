"""The study store. Each fit's figures are in its receipt, and the seal gathers them into arrays."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bartsobol_storage.stores import ledger
from bartsobol_storage.stores.arrays import Whole, memory_store, render_group
from bartsobol_storage.stores.ledger import Ledger
from bartsobol_storage.stores.location import Location
from bartsobol_storage.stores.schema import DIMENSIONS, METRICS, STUDY


def seal_study(
    target: Ledger,
    scores: np.ndarray,
    labels: Mapping[str, Sequence[Any]],
    attrs: dict[str, Any],
    facts: dict[str, Any],
) -> None:
    """`scores` has an axis for each dimension, and then one for the metrics.

    `facts` are what a later run compares its own scenarios and functions with.
    """
    arrays = {
        name: Whole((name,), text, np.array(labels[name])) for name, text in DIMENSIONS.items()
    }
    for at, (name, long_name) in enumerate(METRICS.items()):
        arrays[name] = Whole(tuple(DIMENSIONS), long_name, scores[..., at])
    target.seal(render_group(arrays, STUDY.attributes() | attrs), [], facts)


def checked_study(location: Location) -> Any:
    """Return the whole study as a Zarr store in memory."""
    objects = ledger.require_seal(location, STUDY).objects
    return memory_store({key: ledger.fetch(location, key, each) for key, each in objects.items()})
