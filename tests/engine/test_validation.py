"""No index reaches a kernel unchecked."""

import numpy as np
import pytest

from bartsobol_engine.errors import InputError
from bartsobol_engine.hard.layouts import leaves_from_ids, preorder
from bartsobol_engine.terms.trees import AMONG, AT_MOST, make_draws, ordered_rules
from bartsobol_engine.terms.validation import check_draws

NUMERIC = np.zeros(2, np.int64)


def two_stumps():
    splits = ordered_rules(np.array([0, 1]), np.array([0.5, 0.5]), AT_MOST)
    return make_draws(np.array([3, 3]), np.array([0, 1, 1] * 2, bool), splits, np.arange(4.0))


@pytest.mark.parametrize(
    ("field", "values", "message"),
    [
        ("node", [0, -1, -1, 2, -1, -1], "do not fit"),
        ("node", [0, -1, -1, -2, -1, -1], "do not fit"),
        ("node", [0, -1, -1, -1, 1, -1], "draw 1, tree 1 .* ends early"),
        ("node", [-1, -1, 0, 1, -1, -1], "draw 0, tree 2 .* ends early"),
        ("node_count", [2, 4], "draw 0, tree 0 .* ends early"),
        ("node_count", [7, -1], "do not fit"),
        ("leaf", [0, 1, 2], "do not fit"),
        ("leaf", [0, 1, 2, np.inf], "draw 1, tree 0 .* not a finite number"),
        ("variable", [0, 2], "draw 1, tree 0 .* beyond the 2 inputs"),
        ("variable", [1, 0], "out of order"),
        ("cut", [np.nan, 0], "draw 0, tree 0 .* not a number"),
        ("side", [0, AMONG], "wrong kind"),
    ],
)
def test_faulty_draws_are_refused(field, values, message):
    draws = two_stumps()
    check_draws(draws, NUMERIC)
    owner = draws if field in draws._fields else draws.rules
    changed = owner._replace(**{field: np.array(values, getattr(owner, field).dtype)})
    with pytest.raises(InputError, match=message):
        check_draws(changed if owner is draws else draws._replace(rules=changed), NUMERIC)


def test_heap_ids_give_the_leaves():
    is_leaf = leaves_from_ids(np.array([1, 2, 4, 5, 3, 1]), np.array([5, 1]), np.array([2]))
    assert is_leaf.tolist() == [False, False, True, True, True, True]


@pytest.mark.parametrize("ids", [[1, 2, 4], [1, 3, 2], [2, 4, 5], [1, 2, 2], [1, 1, 1], [1, 0, 0]])
def test_misnumbered_heap_ids_are_refused(ids):
    with pytest.raises(InputError, match="draw 0, tree 0"):
        leaves_from_ids(np.array(ids), np.array([3]), np.array([1]))


def test_pointers_skip_unused_slots():
    left, right = np.array([3, 9, -1, -1, -1]), np.array([2, 9, -1, -1, -1])
    order, node_count = preorder(left, right, np.array([4, 1]), np.array([2]))
    assert (order.tolist(), node_count.tolist()) == ([0, 3, 2, 4], [4])


@pytest.mark.parametrize("right", [0, 1, 3, -1, 2**40])
def test_pointers_that_loop_or_stray_are_refused(right):
    with pytest.raises(InputError, match="missing or used twice"):
        preorder(np.array([1, -1, -1]), np.array([right, -1, -1]), np.array([3]), np.array([1]))
