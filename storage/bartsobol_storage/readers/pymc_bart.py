"""pymc-bart: a live BART variable, or a model with one. The trees are on it, not in the trace."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from bartsobol_engine.errors import InputError, notice, quoted
from bartsobol_engine.hard.predict import predict
from bartsobol_engine.messages import Message, python_only, worded
from bartsobol_engine.terms.trees import (
    AMONG,
    AT_MOST,
    Draws,
    make_draws,
    ordered_rules,
    pack_levels,
)
from bartsobol_engine.terms.validation import check_draws
from bartsobol_storage.inputs.header import (
    Batch,
    Column,
    Header,
    Source,
    level_label,
    numbered_names,
)
from bartsobol_storage.inputs.training import Training, describe, wrong_data
from bartsobol_storage.readers.agreement import Oracle, require_agreement
from bartsobol_storage.readers.hints import Hints
from bartsobol_storage.readers.parsing.fields import expecting

_LAYOUT = "a fit of pymc-bart 0.11 to 0.13"
_NO_SPLIT = 2**32 - 1
_BATCH_DRAWS = 256
_MATCHED_ROWS = 30


class _Node(NamedTuple):
    column: int  # -1 at a leaf
    value: Any  # the leaf, the cut, or the values that go left


Forest = list[list[_Node]]


def open_pymc_bart(model: Any, hints: Hints) -> Source:
    with expecting(_LAYOUT):
        variable = _bart_variable(model)
        op = variable.owner.op
        if op.response != "constant":
            remedy = python_only('Fit with response="constant".')
            raise InputError(Message("linear leaves cannot be analysed. ", remedy))
        if variable.type.ndim != 1:
            raise InputError(
                "vector leaves, for several outputs, cannot be analysed. Fit each alone."
            )
        x = np.asarray(op.X.eval() if hasattr(op.X, "eval") else op.X, np.float64)
        saved = list(op.all_trees)
        if not saved:
            raise InputError("it has no trees yet. Run pm.sample, in this process, first.")
        # Up to version 0.11 there is a whole forest for each draw, with all chains mixed.
        knows_chains = not isinstance(saved[0], np.ndarray)
        own_trees = list(saved[0][0] if knows_chains else saved[-1][0])
        x = _training_inputs(x, own_trees, op.split_rules, hints.training)
        columns = _columns(x, op.split_rules, hints.training)
        chains = _read_chains(saved, columns, knows_chains)
    response = hints.training.response_name if hints.training else ""
    header, marginals = describe(columns, "pymc-bart", response)
    _check_trees(own_trees, header, columns)
    if hints.trace is not None:
        chains = _as_in_trace(chains, _traced_values(hints.trace, variable.name), header, columns)
    elif knows_chains and len(chains) == 1:
        notice("one_chain_kept")

    def batches() -> Iterator[Batch]:
        for chain, forests in enumerate(chains):
            yield from (Batch(draws, chain) for draws in _as_draws(forests, header))

    return Source(header, marginals, batches, columns)


def _bart_variable(model: Any) -> Any:
    candidates = getattr(model, "free_RVs", [model])
    found = [each for each in candidates if hasattr(getattr(each.owner, "op", None), "all_trees")]
    if len(found) != 1:
        names = f" among {quoted(each.name for each in found)}" if found else ""
        raise InputError(f"pass one variable that pmb.BART made{names}.")
    return found[0]


def _columns(
    x: np.ndarray, split_rules: Sequence[Any] | None, training: Training | None
) -> list[Column]:
    if not np.isfinite(x).all():
        raise InputError("its training inputs have missing values. Fill them in and fit again.")
    names = training.names_by_position(x.shape[1]) if training else numbered_names(x.shape[1])
    columns = []
    for at, (name, values) in enumerate(zip(names, x.T, strict=True)):
        if training is not None:
            given = np.sort(training.table.numbers(name))
            if len(given) != len(values) or not np.allclose(given, np.sort(values), 1e-6, 0):
                raise wrong_data(f"column {name!r} has other values")
        if not split_rules or "Continuous" in str(split_rules[at]):
            columns.append(Column(name, values))
        else:
            levels, codes = np.unique(values, return_inverse=True)
            columns.append(Column(name, codes, tuple(map(level_label, levels))))
    return columns


def _training_inputs(
    x: np.ndarray, trees: list[Any], split_rules: Sequence[Any] | None, training: Training | None
) -> np.ndarray:
    """`pm.set_data` replaces the model's inputs, but the roots still count the training rows."""
    roots = list(map(_root_counts, trees))

    def fits(rows: np.ndarray) -> bool:
        for column, cut, total, left in roots:
            is_cut = column >= 0 and (not split_rules or "Continuous" in str(split_rules[column]))
            if total != len(rows):
                return False
            # Version 0.11 jitters a column with ties before it cuts it.
            is_exact = is_cut and len(np.unique(rows[:, column])) == total
            if is_exact and abs(np.count_nonzero(rows[:, column] <= cut) - left) > 1:
                return False
        return True

    if not np.isfinite(x).all() or fits(x):
        return x
    if training is not None:
        given = np.column_stack(
            [*map(training.table.numbers, training.names_by_position(x.shape[1]))]
        )
        if fits(given):
            return given
    raise InputError(
        worded(
            "its inputs are no longer those that it was fitted to, as after pm.set_data. Pass "
            "the training table as {data=}."
        )
    )


def _root_counts(tree: Any) -> tuple[int, float, float, float]:
    """Return the root's column or -1, its cut, and the rows at it and at its left child."""
    if not hasattr(tree, "get_node"):
        column = -1 if tree.split_var[0] == _NO_SPLIT else tree.split_var[0]
        return column, tree.split_val[0], tree.node_nvalue[0], tree.node_nvalue[1]
    root = tree.get_node(0)
    if root.is_leaf_node():
        return -1, 0.0, root.nvalue, 0
    return root.idx_split_variable, root.value, root.nvalue, tree.get_node(1).nvalue


def _check_trees(trees: list[Any], header: Header, columns: list[Column]) -> None:
    read = [
        _read_node_tree(x) if hasattr(x, "get_node") else _read_array_tree(x, columns)
        for x in trees
    ]

    def own(points: np.ndarray) -> np.ndarray:
        x = points.copy()
        for values, column in zip(x.T, columns, strict=True):
            if column.levels:
                values[:] = np.array(column.levels, float)[values.astype(int)]
        return np.asarray(np.sum([np.ravel(tree.predict(x, None)) for tree in trees], axis=0))

    rows = np.column_stack([each.values for each in columns]) * 1.0
    oracle = Oracle("pymc_bart", own, precision=1e-6)
    require_agreement(oracle, next(_as_draws([read], header)), header.level_counts, rows)


def _read_chains(saved: list[Any], columns: list[Column], knows_chains: bool) -> list[list[Forest]]:
    if knows_chains:
        return [_replay(first, updates, columns) for first, updates in saved]
    return [[list(map(_read_node_tree, draw[0])) for draw in saved]]


def _replay(
    first: Sequence[Any], updates: Sequence[tuple[int, Sequence[Any]]], columns: list[Column]
) -> list[Forest]:
    """Each draw replaces a few trees of the one before, going round the forest."""
    forest, forests = [_read_array_tree(tree, columns) for tree in first], []
    for start, trees in updates:
        forest = forest.copy()
        for step, tree in enumerate(trees):
            forest[(start + step) % len(forest)] = _read_array_tree(tree, columns)
        forests.append(forest)
    return forests


def _read_array_tree(tree: Any, columns: list[Column]) -> list[_Node]:
    column, cut, leaf = tree.split_var, tree.split_val, tree.leaf_val

    def below(at: int) -> list[_Node]:
        if column[at] == _NO_SPLIT:
            return [_Node(-1, leaf[at])]
        rule = cut[at]
        if columns[column[at]].levels:
            rule = _levels_left(columns[column[at]], cut[at], None if at else tree.node_nvalue[1])
        return [_Node(column[at], rule), *below(2 * at + 1), *below(2 * at + 2)]

    return below(0)


def _levels_left(column: Column, cut: float, rows_left: float | None) -> np.ndarray:
    """Bartrs 0.4 sends x <= cut left even under a one-hot rule. A root's count confirms it."""
    values = np.array(column.levels, float)
    if rows_left is not None and rows_left != np.count_nonzero(values[column.values] <= cut):
        raise ValueError("its categorical splits follow an unknown rule")
    return values[values <= cut]


def _read_node_tree(tree: Any, at: int = 0) -> list[_Node]:
    node = tree.get_node(at)
    if node.is_leaf_node():
        return [_Node(-1, np.asarray(node.value).item())]
    children = _read_node_tree(tree, 2 * at + 1) + _read_node_tree(tree, 2 * at + 2)
    return [_Node(node.idx_split_variable, node.value), *children]


def _as_draws(forests: Sequence[Forest], header: Header) -> Iterator[Draws]:
    for first in range(0, len(forests), _BATCH_DRAWS):
        batch = forests[first : first + _BATCH_DRAWS]
        nodes = [node for forest in batch for tree in forest for node in tree]
        splits = [node for node in nodes if node.column >= 0]
        columns = np.array([node.column for node in splits], np.int64)
        rules = ordered_rules(columns, np.zeros(len(splits)), AT_MOST, header.level_words)
        for row, (column, value) in enumerate(splits):
            if levels := header.inputs[column].levels:
                goes_left = np.isin(levels, list(map(level_label, np.ravel(value))))
                rules.side[row] = AMONG
                rules.levels[row] = pack_levels(goes_left[None], header.level_words)[0]
            else:
                rules.cut[row] = np.asarray(value).item()
        node_count = np.array([sum(map(len, forest)) for forest in batch])
        is_leaf = np.array([node.column < 0 for node in nodes])
        draws = make_draws(
            node_count, is_leaf, rules, np.array([n.value for n in nodes if n.column < 0])
        )
        check_draws(draws, header.level_counts)
        yield draws


def _traced_values(trace: Any, name: str) -> np.ndarray:
    try:
        return np.asarray(trace["posterior"][name].transpose("chain", "draw", ...), np.float64)
    except (KeyError, TypeError, ValueError, IndexError):
        raise InputError(
            worded("{trace=} has no draws of {name!r}. Pass what pm.sample returned.", name=name)
        ) from None


def _as_in_trace(
    chains: list[list[Forest]], traced: np.ndarray, header: Header, columns: list[Column]
) -> list[list[Forest]]:
    """Find the trees behind each draw of the trace, by their values at the training rows."""
    from scipy.spatial import KDTree

    forests = [forest for chain in chains for forest in chain]
    points = np.column_stack([column.values for column in columns])[:_MATCHED_ROWS]
    fitted = np.concatenate([predict(draws, points) for draws in _as_draws(forests, header)])
    kept = []
    if traced.ndim == 3 and traced.shape[2] == len(columns[0].values):
        distance, nearest = KDTree(fitted).query(traced[..., :_MATCHED_ROWS], p=np.inf)
        is_found = (distance <= 1e-6 * np.abs(traced).max()).all(axis=1)
        kept = [[forests[at] for at in chain] for chain in nearest[is_found]]
    if not kept:
        raise InputError(
            worded("its trees do not give the draws in {trace=}. Pass the trace of this model.")
        )
    if len(kept) < len(traced):
        notice("chains_lost", kept=len(kept), count=len(traced))
    return kept
