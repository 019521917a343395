"""What effects record for their plots: where the runs lie, and on which scale."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bartsobol_engine.axes import Axis, spans_decades
from bartsobol_engine.laws import Categorical, Discrete, Law
from bartsobol_storage.inputs.header import Marginal

_CENTILES = np.array([0.02, 0.5, 0.98])
_MOST_MARKS = 300


def runs_span_decades(marginal: Marginal | None) -> bool:
    """Say whether an input's values in the runs, if they are known, call for a logarithmic axis."""
    if marginal is None or marginal.values[0] <= 0:
        return False
    return spans_decades(Discrete(*marginal).quantile(_CENTILES))


def marks_of_input(axis: Axis, law: Law, marginal: Marginal | None) -> dict[str, Any]:
    """Return the attributes of an input's axis: its `scale`, its `run_counts` and its `runs`."""
    marks: dict[str, Any] = {}
    is_numeric = not isinstance(law, Categorical)
    if not isinstance(law, Categorical):
        is_logarithmic = spans_decades(law.quantile(_CENTILES)) or runs_span_decades(marginal)
        marks |= {"scale": "log"} if is_logarithmic else {}
    if marginal is None:
        return marks

    has_isolated_points = np.array_equal(axis.low, axis.high)
    if has_isolated_points:
        counts = dict(zip(marginal.values.tolist(), marginal.counts.tolist(), strict=True))
        marks["run_counts"] = np.array([counts.get(point, 0) for point in axis.points.tolist()])
    if is_numeric and len(marginal.values) <= _MOST_MARKS:
        marks["runs"] = marginal.values
    elif is_numeric:
        marks["runs"] = Discrete(*marginal).quantile(np.linspace(0, 1, _MOST_MARKS))
    return marks


def marks_of_pair(rows: np.ndarray | None, inputs: Sequence[int]) -> dict[str, Any]:
    """Return the attribute `runs` of a surface: some values of one input, then of the other."""
    if rows is None or len(inputs) != 2:
        return {}
    stride = -(-len(rows) // _MOST_MARKS)
    pairs = rows[::stride, inputs]
    return {"runs": pairs[~np.isnan(pairs).any(axis=1)].T.ravel()}
