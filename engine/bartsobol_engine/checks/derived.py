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
from bartsobol_engine.checks.ranks import dense_ranks

_FALSE_ALARM = 1e-3
_MOST_ROWS = 500
_FEWEST_ROWS = 10
_FEWEST_APART = 5
# Of the variance of a function's ranks, the changes from one run to the next hold no more than the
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
    targets = shapes_of(
        target.filled(rows), target.is_categorical, 2 if target.is_categorical else 1
    )
    shapes = [
        shapes_of(source.filled(rows, seed), source.is_categorical, 2)
        for seed, source in enumerate(sources)
    ]
    ties = [target.has_ties and source.has_ties for source in sources]

    def is_explained(design: np.ndarray, has_ties: bool, n_tries: int) -> bool:
        if not (targets.size and 0 < design.shape[1] <= len(rows) - 6):
            return False
        share = np.sum((design @ np.linalg.lstsq(design, targets)[0]) ** 2, axis=0).max()
        alarm = _FALSE_ALARM / (2 * n_tries * targets.shape[1])
        is_real = is_beyond_chance(share, design.shape[1], has_ties, len(rows), alarm)
        return bool(share >= least and is_real)

    for degree in (1, 2):
        together = np.hstack([of_source[:, :degree] for of_source in shapes])
        if is_explained(together, all(ties), n_tries=2):
            return True
    return any(
        is_explained(of_source, has_ties, n_tries=len(shapes))
        for of_source, has_ties in zip(shapes, ties, strict=True)
    )


def outputs_among_inputs(
    columns: Sequence[ColumnValues], y: np.ndarray, rows: np.ndarray
) -> list[Derived]:
    """Find inputs that are a function of an output in `y` (row, output), or it of them.

    So is a real input, if the output hangs on it alone. But that one was sampled freely.
    """
    rows = rows[rows_to_compare(len(rows), _MOST_ROWS)]
    is_related = _mark_functions(columns, y, rows)
    least = _MUCH_EXPLAINED if y.shape[1] > 1 else 0.0
    derived = []
    for input in np.flatnonzero(is_related.any(axis=0)).tolist():
        column = columns[input]
        output = int(is_related[:, input].argmax())
        others = [columns[other] for other in np.flatnonzero(~is_related[output]).tolist()]
        # Only other outputs, and enough runs, can clear a copy.
        can_be_cleared = y.shape[1] > 1 and len(rows) >= 2 * len(others)
        is_plain_copy = column.equals(y[:, output]) and not can_be_cleared
        if is_plain_copy or _is_not_sampled(column, y[:, output], others, rows, least):
            derived.append(Derived(input, output))
    return derived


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
    measured = [other for other in others if not other.has_ties]
    # It is the one uneven column of a Latin hypercube.
    if len(measured) > 2 and all(is_stratified(other.distinct) for other in measured):
        return True
    # A function that rises and falls hides what drives it, which the response still shows.
    known = rows[np.isfinite(response[rows])]
    is_driven = follows_from(ColumnValues.of(response), measured, known, least)
    return is_driven or follows_from(column, others, known, least)


def _mark_functions(columns: Sequence[ColumnValues], y: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Mark (output, input) where either is a function of the other."""
    is_related = np.zeros((y.shape[1], len(columns)), bool)
    # A random order among equal values keeps the order of the table from passing for a function.
    rows = np.random.default_rng(0).permutation(rows)
    values = np.column_stack([column.filled(rows, seed) for seed, column in enumerate(columns)])
    has_ties = np.array([column.has_ties for column in columns])
    for is_finite, outputs in by_finite_rows(y[rows]):
        inputs = values[is_finite]
        input_ranks = standardise(dense_ranks(inputs))
        by_input = np.argsort(inputs, axis=0, kind="stable")
        is_varied = _is_varied(np.take_along_axis(inputs, by_input, axis=0))
        for output in outputs:
            response = y[rows[is_finite], output]
            by_response = np.argsort(response, kind="stable")
            sorted_response = response[by_response]

            # The input as a function of the response.
            is_function = _is_smooth(input_ranks[by_response], has_ties)
            for input in np.flatnonzero(is_function & has_ties & is_varied):
                is_function[input] = not _is_switch(inputs[by_response, input], sorted_response)

            # The response as a function of the input.
            if _is_varied(sorted_response[:, None])[0]:
                ranks = standardise(dense_ranks(response[:, None]))[:, 0]
                is_function |= _is_smooth(ranks[by_input], ColumnValues.of(response).has_ties)

            is_copy = (inputs == response[:, None]).all(axis=0)
            is_related[output] = is_copy | (is_function & is_varied)
    return is_related


def _is_varied(ordered: np.ndarray) -> np.ndarray:
    """Mark the sorted columns (row, column) in which no one value has nearly all the rows."""
    if len(ordered) < _FEWEST_ROWS:
        return np.zeros(ordered.shape[1], bool)
    return np.all(ordered[:_FEWEST_APART] != ordered[-_FEWEST_APART:], axis=0)


def _is_smooth(ranks: np.ndarray, has_ties: np.ndarray | bool) -> np.ndarray:
    """Mark the columns, of standardised ranks, that change little from each row to the next."""
    squared_changes = np.sort(np.diff(ranks, axis=0) ** 2, axis=0)
    squared_changes[-_JUMPS:] *= np.logical_not(has_ties)
    roughness = squared_changes.sum(axis=0) / 2
    return np.asarray(roughness < _ROUGHNESS + _ROUGHNESS_OF_FEW / len(ranks) ** 2)


def _is_switch(levels: np.ndarray, response: np.ndarray) -> bool:
    """Tell a level that moves the sorted response from one that is read off it, leaving no gap."""
    gaps = np.diff(response / 2)
    changes = np.flatnonzero(np.diff(levels))
    typical = [np.median(gaps[max(change - 5, 0) : change + 6]) for change in changes]
    return bool(np.all(gaps[changes] / _SWITCH_GAP > typical))
