"""Checks that stand between untrusted trees and the kernels, which do not check their indices."""

import contextlib
from collections.abc import Iterator

import numpy as np

from bartsobol_engine.compiling.compiler import kernel
from bartsobol_engine.errors import InputError
from bartsobol_engine.terms.trees import AMONG, LEAF, Draws, Rules, level_words


class TreeError(InputError):
    """A fault in one tree. Draws and trees are counted from 0 within the arrays checked."""

    def __init__(self, draw: int, tree: int, fault: str) -> None:
        super().__init__(draw, tree, fault)
        self.draw = draw
        self.tree = tree
        self.fault = fault

    def __str__(self) -> str:
        return f"draw {self.draw}, tree {self.tree} (counting from 0) {self.fault}"


@contextlib.contextmanager
def counting_from(first_draw: int) -> Iterator[None]:
    """Number a faulty draw within its whole source, where the arrays start at `first_draw`."""
    try:
        yield
    except TreeError as error:
        renumbered = TreeError(first_draw + error.draw, error.tree, error.fault)
        raise InputError(f"{renumbered}.") from None


def check_draws(draws: Draws, level_counts: np.ndarray) -> None:
    """Refuse draws that are not whole trees with finite leaves and rules on these inputs."""
    _check_sizes(draws, level_words(level_counts))
    rules = draws.rules
    unknown = (rules.variable < 0) | (rules.variable >= len(level_counts))
    _refuse_rules(draws, unknown, f"splits on a column beyond the {len(level_counts)} inputs")
    _refuse_rules(draws, np.isnan(rules.cut), "has a cut that is not a number")
    mismatched = (rules.side == AMONG) != (level_counts[rules.variable] > 0)
    _refuse_rules(draws, mismatched, "has a split of the wrong kind for its input")
    if not _is_sorted(rules) or np.any((rules.side < 0) | (rules.side > AMONG)):
        raise InputError("the table of split rules is out of order")
    if not np.isfinite(draws.leaf).all():
        position = np.flatnonzero(draws.node == LEAF)[np.argmin(np.isfinite(draws.leaf))]
        raise _fault_at(draws, position, "has a leaf that is not a finite number")
    _check_shapes(draws)


def check_tree_sizes(is_leaf: np.ndarray, tree_size: np.ndarray, tree_count: np.ndarray) -> None:
    """Refuse trees whose nodes, in pre-order, do not end just where the source says they do."""
    stop = np.cumsum(tree_size)
    ends = np.full(len(is_leaf) + 1, len(is_leaf) + 2)
    _find_ends(np.ascontiguousarray(is_leaf), ends)
    end = ends[np.minimum(np.arange(len(stop)), len(is_leaf))]
    wrong = np.flatnonzero(end != stop)
    if len(wrong):
        early = end[wrong[0]] > stop[wrong[0]]
        fault = "ends early: a split lacks a child" if early else "has nodes after its last leaf"
        raise tree_error(int(wrong[0]), tree_count, fault)


@kernel
def _find_ends(is_leaf: np.ndarray, ends: np.ndarray) -> None:
    """Write where each whole tree stops. Later places keep the value that `ends` is filled with."""
    # The surplus of leaves over splits reaches a new record at a tree's last node.
    surplus = 0
    n_trees = 0
    beyond = ends[0]
    for at in range(len(is_leaf)):
        surplus += 2 * is_leaf[at] - 1
        ends[n_trees] = at + 1
        n_trees = max(n_trees, surplus)
    ends[n_trees] = beyond


def tree_error(tree: int, tree_count: np.ndarray, fault: str) -> TreeError:
    """Name a tree that is numbered across draws with `tree_count` trees each."""
    draw = int(np.searchsorted(np.cumsum(tree_count), tree, side="right"))
    return TreeError(draw, tree - int(tree_count[:draw].sum()), fault)


def _check_sizes(draws: Draws, words: int) -> None:
    n_rules = len(draws.rules.cut)
    if not (
        draws.node_count.min(initial=1) >= 1
        and draws.node_count.max(initial=0) <= len(draws.node) == draws.node_count.sum()
        and np.count_nonzero(draws.node == LEAF) == len(draws.leaf)
        and LEAF <= draws.node.min(initial=LEAF) <= draws.node.max(initial=LEAF) < n_rules
        and len(draws.rules.variable) == len(draws.rules.side) == n_rules
        and draws.rules.levels.shape == (n_rules, words)
    ):
        raise InputError("the arrays of nodes, leaves and rules do not fit together")
    if not np.isfinite(draws.scale) or np.isinf(draws.offset):
        raise InputError("the offset or scale of the response is not a finite number")


def _is_sorted(rules: Rules) -> bool:
    step = np.diff(rules.variable)
    return bool(np.all((step > 0) | ((step == 0) & (rules.cut[1:] >= rules.cut[:-1]))))


def _refuse_rules(draws: Draws, is_bad: np.ndarray, fault: str) -> None:
    if is_bad.any():
        raise _fault_at(draws, np.argmax(np.append(is_bad, False)[draws.node]), fault)


def _check_shapes(draws: Draws) -> None:
    position = _first_unfinished(draws.node, draws.node_count)
    if position >= 0:
        raise _fault_at(draws, position, "ends early: a split lacks a child")


@kernel
def _first_unfinished(node: np.ndarray, node_count: np.ndarray) -> int:
    """Return the last node of the first draw that stops in the middle of a tree, or -1."""
    start = 0
    for count in node_count:
        surplus = record = 0
        for rule in node[start : start + count - 1]:
            surplus += 1 if rule == LEAF else -1
            record = max(record, surplus)
        start += count
        if node[start - 1] != LEAF or surplus != record:
            return start - 1
    return -1


def _fault_at(draws: Draws, position: int | np.integer, fault: str) -> TreeError:
    """Name the draw and the tree that hold the node at `position`."""
    stop = np.cumsum(draws.node_count)
    draw = int(np.searchsorted(stop, position, side="right"))
    before = draws.node[stop[draw] - draws.node_count[draw] : position]
    surplus = np.cumsum(np.where(before == LEAF, 1, -1))
    return TreeError(draw, int(surplus.max(initial=0)), fault)
