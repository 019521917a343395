"""To XGBoost, the zeros that a sparse matrix leaves out are missing values.

A split then sends one span of an input to the side for missing values, wherever its cut is.
"""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from bartsobol_engine.errors import InputError
from bartsobol_storage.readers.learners.ensemble import PointerTree

# The values above one end, and at most the other.
Span = tuple[float, float]
ZERO = np.array([[np.nextafter(0, -1), 0.0]])
_EVERYTHING = (-np.inf, np.inf)
_MOST_NODES = 4_000_000


def with_missing_spans(
    trees: Sequence[PointerTree],
    missing: Sequence[Mapping[int, Sequence[Span]]],
    bounds: Mapping[int, Span],
) -> list[PointerTree]:
    """Rewrite trees with plain cuts, given for each the spans that are missing at some nodes.

    `bounds` holds all that some columns can be, which saves branches.
    """
    rewritten = []
    room = _MOST_NODES
    for tree, spans in zip(trees, missing, strict=True):
        has_exception = any(
            _is_exception(tree, node, span, bounds.get(int(tree.column[node]), _EVERYTHING))
            for node, own in spans.items()
            for span in own
        )
        rewritten.append(_rewritten(tree, spans, bounds, room) if has_exception else tree)
        room -= len(rewritten[-1].left) - len(tree.left)
    return rewritten


def _is_exception(tree: PointerTree, node: int, span: Span, bounds: Span) -> bool:
    """Say if some of a missing span would not reach the side for missing values by the cut."""
    assert tree.missing_left is not None
    low = max(span[0], bounds[0])
    high = min(span[1], bounds[1])
    cut = tree.value[node]
    return bool(low < high and (high > cut if tree.missing_left[node] else low < cut))


def _pieces(
    cut: float, spans: Sequence[Span], missing_left: bool, bounds: Span
) -> list[tuple[float, bool]]:
    """Divide the bounds into pieces. Return each one's upper end, and whether it goes left."""
    low, high = bounds
    ends = sorted({high, *(x for x in itertools.chain([cut], *spans) if low < x < high)})
    sides = [missing_left if any(a < end <= b for a, b in spans) else end <= cut for end in ends]
    runs = itertools.groupby(zip(ends, sides, strict=True), key=lambda piece: piece[1])
    return [list(run)[-1] for _, run in runs]


def _rewritten(
    tree: PointerTree, spans: Mapping[int, Sequence[Span]], bounds: Mapping[int, Span], room: int
) -> PointerTree:
    """Copy a subtree for each piece that reaches it, without what that piece cannot reach."""
    assert tree.missing_left is not None
    left, right, column, value = (each.tolist() for each in tree[:4])
    missing_left = tree.missing_left.astype(bool).tolist()
    # The new nodes, in order: the old node that each starts from, and the bounds that reach it.
    queue = [(0, bounds)]
    rows = []
    codes_left = {}
    for node, known in queue:
        if len(queue) > room:
            raise InputError(
                "XGBoost takes the zeros of its sparse input for missing values, which needs over "
                f"{_MOST_NODES:,} more nodes here. Fit it on dense columns: sparse_threshold=0."
            )
        while left[node] >= 0 and node not in tree.codes_left:
            low, high = known.get(column[node], _EVERYTHING)
            pieces = _pieces(value[node], spans.get(node, ()), missing_left[node], (low, high))
            cut, goes_left = pieces[0]
            child = left[node] if goes_left else right[node]
            if len(pieces) > 1:
                # The rest of the bounds meets the same old node again.
                rows.append((len(queue), len(queue) + 1, column[node], cut))
                queue.append((child, {**known, column[node]: (low, cut)}))
                queue.append((node, {**known, column[node]: (cut, high)}))
                break
            node = child
        else:
            if left[node] < 0:
                rows.append((-1, -1, 0, value[node]))
                continue
            codes_left[len(rows)] = tree.codes_left[node]
            rows.append((len(queue), len(queue) + 1, column[node], 0.0))
            queue += [(left[node], known), (right[node], known)]
    new_left, new_right, new_column, new_value = map(np.array, zip(*rows, strict=True))
    return PointerTree(new_left, new_right, new_column, new_value, codes_left)
