"""Columns that follow from the inputs, and so are outputs: even one that is listed as an input."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bartsobol_engine.checks.columns import (
    ColumnValues,
    by_finite_rows,
    is_beyond_chance,
    is_stratified,
    shapes_of,
)
from bartsobol_engine.checks.correlations import rows_to_compare, standardise

_FALSE_ALARM = 1e-3
_MOST_ROWS = 500
_FEWEST_ROWS = 10
_FEWEST_APART = 5
# Of the variance of a function's ranks, the steps from one run to the next hold no more than the
# first, plus the second over the square of the number of runs. Few values may jump twice.
_ROUGHNESS = 0.005
_ROUGHNESS_OF_FEW = 50
_JUMPS = 2
# A gap in the response that is this many times as wide as its neighbours is the work of a switch.
_SWITCH_GAP = 15
# One of several outputs often echoes a real input, and a mere correlation with others is no sign.
_MUCH_EXPLAINED = 0.5


class Derived(NamedTuple):
    """An input, by number, and the output that it goes with."""

    input: int
    output: int


def follows_from(
    target: ColumnValues, sources: Sequence[ColumnValues], rows: np.ndarray, least: float = 0.0
) -> bool:
    """Say whether other columns, singly or together, explain one at `rows` beyond chance.

    They must also explain the share `least` of its ranks, or of a contrast between its levels.
    """
    rows = rows[rows_to_compare(len(rows))]
    if not sources or len(rows) < _FEWEST_ROWS:
        return False
    ranks = shapes_of(target.filled(rows), target.is_categorical, 1 + target.is_categorical)
    shapes = [shapes_of(x.filled(rows, at), x.is_categorical, 2) for at, x in enumerate(sources)]
    ties = [target.has_ties and each.has_ties for each in sources]

    def is_explained(design: np.ndarray, has_ties: bool, n_tries: int) -> bool:
        if not (ranks.size and 0 < design.shape[1] <= len(rows) - 6):
            return False
        share = np.sum((design @ np.linalg.lstsq(design, ranks)[0]) ** 2, axis=0).max()
        alarm = _FALSE_ALARM / (2 * n_tries * ranks.shape[1])
        is_real = is_beyond_chance(share, design.shape[1], has_ties, len(rows), alarm)
        return bool(share >= least and is_real)

    together = (np.hstack([each[:, :degree] for each in shapes]) for degree in (1, 2))
    return any(is_explained(design, all(ties), 2) for design in together) or any(
        is_explained(design, has_ties, len(shapes))
        for design, has_ties in zip(shapes, ties, strict=True)
    )


def outputs_among_inputs(
    columns: Sequence[ColumnValues], y: np.ndarray, rows: np.ndarray
) -> list[Derived]:
    """Find inputs that are a function of an output in `y` (row, output), or it of them.

    So is a real input, if the output hangs on it alone. But that one was sampled freely.
    """
    rows = rows[rows_to_compare(len(rows), _MOST_ROWS)]
    is_tied = _functions(columns, y, rows)
    least = _MUCH_EXPLAINED if y.shape[1] > 1 else 0.0
    found = []
    for at in np.flatnonzero(is_tied.any(axis=0)).tolist():
        output = int(is_tied[:, at].argmax())
        others = [columns[other] for other in np.flatnonzero(~is_tied[output]).tolist()]
        is_copy = columns[at].equals(y[:, output])
        # Only other outputs, and enough runs, can clear a copy.
        is_plain = is_copy and (y.shape[1] == 1 or len(rows) < 2 * len(others))
        if is_plain or _is_not_sampled(columns[at], y[:, output], others, rows, least):
            found.append(Derived(at, output))
    return found


def _is_not_sampled(
    column: ColumnValues,
    response: np.ndarray,
    others: list[ColumnValues],
    rows: np.ndarray,
    least: float,
) -> bool:
    """Say whether a column that goes with a response shows that it came out of the runs."""
    if column.has_ties:
        return follows_from(column, others, rows)
    if is_stratified(column.distinct):
        return False
    measured = [each for each in others if not each.has_ties]
    if len(measured) > 2 and all(is_stratified(each.distinct) for each in measured):
        return True
    # A function that rises and falls hides what drives it, which the response still shows.
    known = rows[np.isfinite(response[rows])]
    is_driven = follows_from(ColumnValues.of(response), measured, known, least)
    return is_driven or follows_from(column, others, known, least)


def _functions(columns: Sequence[ColumnValues], y: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Mark (output, input) where either is a function of the other."""
    from scipy.stats import rankdata

    is_tied = np.zeros((y.shape[1], len(columns)), bool)
    # A random order among equal values keeps the order of the table from passing for a function.
    rows = np.random.default_rng(0).permutation(rows)
    values = np.column_stack([each.filled(rows, at) for at, each in enumerate(columns)])
    is_few = np.array([each.has_ties for each in columns])
    for is_finite, outputs in by_finite_rows(y[rows]):
        inputs = values[is_finite]
        ranks = standardise(rankdata(inputs, "dense", axis=0))
        orders = np.argsort(inputs, axis=0, kind="stable")
        is_varied = _is_varied(np.take_along_axis(inputs, orders, axis=0))
        for output in outputs:
            response = y[rows[is_finite], output]
            order = np.argsort(response, kind="stable")
            is_copy = (inputs == response[:, None]).all(axis=0)
            is_function = _is_smooth(ranks[order], is_few)
            for at in np.flatnonzero(is_function & is_few & is_varied):
                is_function[at] = not _is_switch(inputs[order, at], response[order])
            if _is_varied(response[order, None])[0]:
                levels = standardise(rankdata(response, "dense")[:, None])[orders, 0]
                is_function |= _is_smooth(levels, ColumnValues.of(response).has_ties)
            is_tied[output] = is_copy | (is_function & is_varied)
    return is_tied


def _is_varied(ordered: np.ndarray) -> np.ndarray:
    """Mark the sorted columns (row, column) in which no one value has nearly all the rows."""
    if len(ordered) < _FEWEST_ROWS:
        return np.zeros(ordered.shape[1], bool)
    return np.all(ordered[:_FEWEST_APART] != ordered[-_FEWEST_APART:], axis=0)


def _is_smooth(ranks: np.ndarray, is_few: np.ndarray | bool) -> np.ndarray:
    """Mark the columns, of standardised ranks, that change little from each row to the next."""
    steps = np.sort(np.diff(ranks, axis=0) ** 2, axis=0)
    steps[-_JUMPS:] *= np.logical_not(is_few)
    return np.asarray(steps.sum(axis=0) / 2 < _ROUGHNESS + _ROUGHNESS_OF_FEW / len(ranks) ** 2)


def _is_switch(levels: np.ndarray, response: np.ndarray) -> bool:
    """Tell a level that moves the sorted response from one that is read off it, leaving no gap."""
    gaps = np.diff(response / 2)
    changes = np.flatnonzero(np.diff(levels))
    typical = [np.median(gaps[max(at - 5, 0) : at + 6]) for at in changes]
    return bool(np.all(gaps[changes] / _SWITCH_GAP > typical))
