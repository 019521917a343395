"""bartz: a live `Bart`, or the `gbart` and `mc_gbart` that wrap one."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from bartsobol_engine.errors import InputError
from bartsobol_engine.hard.layouts import preorder
from bartsobol_engine.terms.recoding import float32_at_most
from bartsobol_engine.terms.trees import AT_MOST, Draws, make_draws, ordered_rules
from bartsobol_storage.inputs.design import Design, numeric_feature
from bartsobol_storage.inputs.dummies import warn_of_lookalikes
from bartsobol_storage.inputs.header import Batch, Input, Source, clean_name, numbered_names
from bartsobol_storage.inputs.training import Training, wrong_data
from bartsobol_storage.readers.agreement import Oracle, require_agreement
from bartsobol_storage.readers.parsing.fields import expecting

_LAYOUT = "a fit of bartz 0.13"
_BATCH_SLOTS = 1 << 19


def open_bartz(model: Any, training: Training | None) -> Source:
    if type(model).__module__.startswith("bartz.stochtree"):
        raise InputError("bartz's stochtree interface is not supported. Fit with bartz.Bart.")
    with expecting(_LAYOUT):
        bart = getattr(model, "_bart", model)
        trace, binner = bart._main_trace, bart._binner
        if np.ndim(trace.offset):
            raise InputError(
                "vector leaves, for several outcomes, cannot be analysed. Fit each alone."
            )
        link = "probit" if bool(bart._binary_mask) else "identity"
        n_chains, cuts = bart.num_chains or 1, _cuts(binner)
        sigma = np.asarray(bart.get_error_sdev(), float).reshape(n_chains, -1)
        names = _names(model._x_train_fmt, len(cuts), training)
        features = list(map(numeric_feature, _inputs(names, binner), range(len(names))))
    design = Design(features, training, "bartz", link)
    if design.columns is None:
        warn_of_lookalikes([each.input.name for each in features if each.input.two_values])
    else:
        _check_rows(bart, design)

    with expecting(_LAYOUT):
        first = _read_draws(trace, (0, slice(20)) if bart.num_chains else slice(20), cuts)

    def own(points: np.ndarray) -> np.ndarray:
        columns = bart._x_train_fmt.get("columns")
        x = points.T if columns is None else pd.DataFrame(points, columns=columns)
        return np.asarray(bart.predict(x, kind="latent_samples"))[: first.n_draws]

    numeric = np.zeros(len(cuts), np.int64)
    require_agreement(Oracle("bartz", own, 1e-4), first, numeric, design.sampler_rows())

    def batches() -> Iterator[Batch]:
        step = max(_BATCH_SLOTS // int(np.prod(trace.leaf_tree.shape[-2:])), 1)
        for chain, first in np.ndindex(n_chains, -(-sigma.shape[1] // step)):
            window = slice(first * step, (first + 1) * step)
            with expecting(_LAYOUT):
                draws = _read_draws(trace, (chain, window) if bart.num_chains else window, cuts)
            yield Batch(draws, chain, sigma[chain, window])

    return design.source(batches)


def _names(saved: dict[str, Any], count: int, training: Training | None) -> list[str]:
    if "columns" in saved and all(isinstance(name, str) for name in saved["columns"]):
        return list(map(clean_name, saved["columns"]))
    return training.names_by_position(count) if training else numbered_names(count)


def _inputs(names: list[str], binner: Any) -> list[Input]:
    """Only the even binner keeps ranges. One cut at a half marks a column of 0 and 1."""
    if hasattr(binner, "_low"):
        ranges = np.column_stack([binner._low, binner._high]).astype(float).tolist()
        return [Input(name, tuple(ends)) for name, ends in zip(names, ranges, strict=True)]
    is_flag = (np.asarray(binner.max_split) == 1) & (np.asarray(binner._splits)[:, 0] == 0.5)
    both = (0.0, 1.0)
    return [
        Input(n, both, both) if flag else Input(n) for n, flag in zip(names, is_flag, strict=True)
    ]


def _cuts(binner: Any) -> np.ndarray:
    """Return the largest value that goes left at each column's each split.

    Single-precision arithmetic can put a point near a cut on either side, so ask the binner.
    """
    splits = np.asarray(binner._splits)
    if splits.dtype != np.float32:
        return splits.astype(np.float64)
    # Bisect over the floats, whose bits, read as sign and size, are in order.
    largest = int(np.finfo(np.float32).max.view(np.int32))
    low, high = (np.full(splits.shape, sign * largest, np.int64) for sign in (-1, 1))
    while np.any(high - low > 1):
        middle = (low + high) // 2
        goes_left = np.asarray(binner.bin(_as_floats(middle))) <= np.arange(splits.shape[1])
        low, high = np.where(goes_left, middle, low), np.where(goes_left, high, middle)
    return float32_at_most(_as_floats(low).astype(np.float64))


def _as_floats(ranks: np.ndarray) -> np.ndarray:
    return np.copysign(np.abs(ranks).astype(np.int32).view(np.float32), ranks).astype(np.float32)


def _check_rows(bart: Any, design: Design) -> None:
    """The sampler keeps its training inputs as bin numbers."""
    columns = design.columns or []
    with expecting(_LAYOUT):
        kept = np.asarray(bart._mcmc_state.X)
        given = np.array([column.values for column in columns], np.float64)
        if given.shape != kept.shape:
            raise wrong_data(f"it has {given.shape[1]} rows, and the fit had {kept.shape[1]}")
        binned = np.asarray(bart._binner.bin(given))
    for column, ours, theirs in zip(columns, np.sort(binned), np.sort(kept), strict=True):
        if not np.array_equal(ours, theirs):
            raise wrong_data(f"column {column.name!r} has other values")


def _read_draws(trace: Any, which: Any, cuts: np.ndarray) -> Draws:
    """Trees are heaps: slot 1 is the root, and a slot whose split is 0 is a leaf."""
    leaf = np.asarray(trace.leaf_tree[which], np.float64)[..., 1:]
    n_draws, n_trees, n_slots = leaf.shape
    column, split = (np.zeros(leaf.shape, np.int64) for _ in range(2))
    for padded, saved in ((column, trace.var_tree), (split, trace.split_tree)):
        padded[..., : n_slots // 2] = np.asarray(saved[which])[..., 1:]
    left = np.where(split > 0, 2 * np.arange(n_slots) + 1, -1).ravel()
    slots, tree_count = np.full(n_draws * n_trees, n_slots), np.full(n_draws, n_trees)
    order, node_count = preorder(left, left + 1, slots, tree_count)
    is_leaf = left[order] < 0
    column, split = column.ravel()[order[~is_leaf]], split.ravel()[order[~is_leaf]]
    splits = ordered_rules(column, cuts[column, split - 1], AT_MOST)
    values = leaf.ravel()[order[is_leaf]]
    return make_draws(
        node_count, is_leaf, splits, values, float(trace.offset), float(trace.leaf_unit)
    )
