"""The study store. Each fit's figures are in its receipt, and the seal gathers them into arrays."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bartsobol_storage.stores import ledger
from bartsobol_storage.stores.arrays import Whole, memory_store, render_group
from bartsobol_storage.stores.ledger import Kind, Ledger
from bartsobol_storage.stores.location import Location

DIMENSIONS = {
    "function": "test function",
    "inputs": "number of inputs, inert ones included",
    "rows": "rows for each input",
    "noise": "variance of the noise, as a share of the function's",
    "prior": "prior on the split variables",
    "replicate": "data set",
    "measure": "what is compared with the true indices",
}
METRICS = {
    "l1": "L1 distance, averaged over the draws",
    "l1_of_mean": "L1 distance of the posterior mean",
    "rank_discrepancy": "rank discrepancy, averaged over the draws",
    "rank_discrepancy_of_mean": "rank discrepancy of the posterior mean",
}
STUDY = Kind("study", (*DIMENSIONS, *METRICS))


def seal_study(
    target: Ledger,
    scores: np.ndarray,
    labels: Mapping[str, Sequence[Any]],
    attrs: dict[str, Any],
    scope: dict[str, list[Any]],
) -> None:
    """`scores` has an axis for each dimension, and then one for the metrics.

    `scope` is what a later run compares its own scenarios with.
    """
    arrays = {
        name: Whole((name,), np.array(labels[name]), {"long_name": long_name})
        for name, long_name in DIMENSIONS.items()
    }
    for at, (name, long_name) in enumerate(METRICS.items()):
        arrays[name] = Whole(tuple(DIMENSIONS), scores[..., at], {"long_name": long_name})
    target.seal(render_group(arrays, attrs), [], {"scope": scope})


def checked_study(location: Location) -> Any:
    """Return the whole study as a Zarr store in memory."""
    objects = ledger.require_seal(location, STUDY).objects
    return memory_store({key: ledger.fetch(location, key, each) for key, each in objects.items()})
