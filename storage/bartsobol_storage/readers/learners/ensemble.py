"""What the learners' formats have in common: trees as child pointers, summed into one draw."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bartsobol_engine.checks.correlations import rows_to_compare
from bartsobol_engine.errors import InputError, notice, quoted
from bartsobol_engine.hard.layouts import preorder
from bartsobol_engine.terms.trees import (
    AMONG,
    AT_MOST,
    level_words,
    make_draws,
    ordered_rules,
    pack_levels,
)
from bartsobol_engine.terms.validation import check_draws
from bartsobol_storage.access import limits
from bartsobol_storage.inputs.design import Design, coded_feature, numeric_feature
from bartsobol_storage.inputs.header import (
    Batch,
    Input,
    Source,
    clean_name,
    level_label,
    numbered_names,
)
from bartsobol_storage.inputs.training import Training
from bartsobol_storage.readers.agreement import Oracle, require_agreement
from bartsobol_storage.readers.parsing.fields import as_indices

# The code of a level that a model never saw.
UNSEEN = 1 << 30
_COUNTED_TREES, _FEWEST_COUNTED = 20, 40


class PointerTree(NamedTuple):
    """Arrays by node. The root is node 0, and a leaf has a negative left child."""

    left: np.ndarray
    right: np.ndarray
    column: np.ndarray
    value: np.ndarray  # the leaf, or the largest value that goes left
    # For each categorical split: its node, and which of some codes go left.
    codes_left: Mapping[int, Callable[[np.ndarray], np.ndarray]] = {}
    n_rows: np.ndarray | None = None  # in proportion to the training rows that reach each node
    missing_left: np.ndarray | None = None


class Live(NamedTuple):
    """How to ask a live model for its own margin."""

    package: str
    margin: Callable[[Any], np.ndarray]
    columns: Sequence[Any] | None = None  # as the model spells them, if it wants a frame
    takes_codes: bool = False  # in place of labels
    precision: float = 1e-9
    slack: float = 0.0
    nearest_rows: Callable[[np.ndarray], np.ndarray] | None = None


class Levels(NamedTuple):
    """A categorical column's labels, and the code by which the trees know each."""

    labels: Sequence[object]
    codes: np.ndarray
    needs_categories: bool = False  # the model takes the labels only as a column of that dtype
    is_partial: bool = False  # it takes other codes too, which no split names


class TreeEnsemble(NamedTuple):
    """One model: offset + scale * (sum of trees)."""

    library: str
    trees: Sequence[PointerTree]
    names: Sequence[str]
    levels: Mapping[int, Levels] = {}
    offset: float = 0.0
    scale: float = 1.0
    link: str = "identity"
    saw_missing: bool = False
    live: Live | None = None
    ties_go_left: bool | None = None  # if it may cut on a training value: where that value goes


def in_order(labels: Sequence[object]) -> Levels:
    return Levels(labels, np.arange(len(labels)))


def of_categories(labels: Sequence[object]) -> Levels:
    """A booster knows the categories of a frame's column by their places."""
    return in_order(labels)._replace(needs_categories=True)


def own_codes(values: np.ndarray) -> Levels:
    """Without labels, a level is its own code."""
    codes = as_indices(np.unique(values[values >= 0]))
    return Levels(codes.tolist(), codes, is_partial=True)


def column_names(
    saved: Sequence[object] | None, count: int, training: Training | None
) -> list[str]:
    """Use the model's own names, which LightGBM saves with underscores for spaces."""
    if saved is None or not len(saved):
        return training.names_by_position(count) if training else numbered_names(count)
    known = training.input_names if training else []
    spellings = {name.replace(" ", "_"): name for name in known} | {name: name for name in known}
    return [spellings.get(name, name) for name in map(clean_name, saved)]


def ensemble_source(model: TreeEnsemble, training: Training | None) -> Source:
    if not model.trees:
        raise InputError("it has no trees. Fit it first.")
    labels = {at: list(map(level_label, each.labels)) for at, each in model.levels.items()}
    if any(not 0 < len(set(each)) == len(each) <= limits.MAX_LEVELS for each in labels.values()):
        raise InputError(f"an input's levels must be distinct, and at most {limits.MAX_LEVELS:,}.")
    features = [
        coded_feature(name, labels[at], at) if at in labels else numeric_feature(Input(name), at)
        for at, name in enumerate(model.names)
    ]
    training = training and dataclasses.replace(training, allows_missing=True)
    counts = np.array([len(labels.get(at, ())) for at in range(len(features))])
    design = Design(features, training, model.library, model.link, counts)
    gaps = [column.name for column in design.columns or [] if np.isnan(column.values).any()]
    if gaps or model.saw_missing:
        notice("trained_with_gaps", gaps, where=f" in {quoted(gaps)}" if gaps else "")
    batch, rows = _as_batch(model, level_words(counts)), design.sampler_rows()
    check_draws(batch.draws, counts)
    if live := model.live:
        ask = functools.partial(_own_margin, model, live)
        oracle = Oracle(live.package, ask, live.precision, live.slack, live.nearest_rows)
        require_agreement(oracle, batch.draws, counts, rows)
    design.fold(batch.draws)
    if rows is not None and (unlike := _unlike_the_counts(model, rows)):
        notice("counts_differ", [model.names[at] for at in unlike])
    return design.source(lambda: iter([batch]))


def _own_margin(model: TreeEnsemble, live: Live, points: np.ndarray) -> np.ndarray:
    frame = pd.DataFrame(points)
    for at, levels in model.levels.items():
        numbers = points[:, at].astype(int)
        labels = pd.Categorical.from_codes(numbers, pd.Index(list(levels.labels)))
        frame[at] = levels.codes[numbers] if live.takes_codes else labels
    if live.columns is None:
        return live.margin(frame.to_numpy())
    return live.margin(frame.set_axis(list(live.columns), axis=1))


def _unlike_the_counts(model: TreeEnsemble, rows: np.ndarray) -> list[int]:
    """List columns whose cuts divide the data quite unlike the rows that the model counted.

    That is the sign of other units, as when trees are taken from behind a scaler.
    """
    votes = np.zeros(len(model.names))
    rows = rows[rows_to_compare(len(rows))]
    for tree in model.trees[:_COUNTED_TREES]:
        waiting = [(0, rows)]
        while waiting and tree.n_rows is not None and len(tree.n_rows) == len(tree.left):
            node, here = waiting.pop()
            column, left, total = int(tree.column[node]), tree.left[node], tree.n_rows[node]
            if left < 0 or column in model.levels or not min(len(here), total) >= _FEWEST_COUNTED:
                continue
            if np.isnan(here[:, column]).any():
                continue
            goes_left = here[:, column] <= tree.value[node]
            gap = abs(goes_left.mean() - tree.n_rows[left] / total)
            is_off = gap > 0.05 + 1.5 * np.sqrt(1 / len(here) + 1 / total)
            votes[column] += 3 if is_off else -1
            if not is_off:
                waiting += [(left, here[goes_left]), (tree.right[node], here[~goes_left])]
    return [int(at) for at in np.flatnonzero(votes > 0)]


def _as_batch(model: TreeEnsemble, words: int) -> Batch:
    slots = np.array([len(tree.left) for tree in model.trees])
    if any(len({*map(len, tree[:4])}) > 1 for tree in model.trees):
        raise InputError("it is damaged: a tree's arrays differ in length.")
    left, right, column, value = (np.concatenate([t[at] for t in model.trees]) for at in range(4))
    order, node_count = preorder(left, right, slots, np.array([len(slots)]))
    rules = ordered_rules(column.clip(-1, len(model.names)), value, AT_MOST, words)
    for root, tree in zip(np.cumsum(slots) - slots, model.trees, strict=True):
        for node, goes_left in tree.codes_left.items():
            levels = model.levels.get(int(tree.column[node]))
            if levels is None:
                raise InputError("it is damaged: a numeric column is split by levels.")
            rules.side[root + node], rules.cut[root + node] = AMONG, 0.0
            rules.levels[root + node] = pack_levels(goes_left(levels.codes)[None], words)[0]
    # LightGBM splits an ordered categorical by a cut on its codes.
    for at, levels in model.levels.items():
        rows = (rules.variable == at) & (rules.side == AT_MOST) & (left >= 0)
        rules.levels[rows] = pack_levels(levels.codes <= rules.cut[rows, None], words)
        rules.side[rows], rules.cut[rows] = AMONG, 0.0
    is_leaf = left[order] < 0
    splits, leaves = rules.take(order[~is_leaf]), value[order[is_leaf]]
    return Batch(make_draws(node_count, is_leaf, splits, leaves, model.offset, model.scale))


def in_bitset(words: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Test codes against 32-bit words with a bit for each code that goes left."""
    padded = np.append(np.asarray(words, np.int64), 0)
    return lambda codes: (padded[np.minimum(codes >> 5, len(words))] >> (codes & 31)) & 1 == 1


def several_outputs() -> InputError:
    return InputError("models with several outputs or classes cannot be analysed. Fit each alone.")
