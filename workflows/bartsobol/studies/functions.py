"""The functions of a study: the paper's by name, or the user's with their true indices."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from bartsobol.arguments import as_list
from bartsobol_engine.errors import InputError, suggestion, warn
from bartsobol_engine.study.known_functions import PAPER_FUNCTIONS, KnownFunction, paper_function
from bartsobol_storage.stores.identity import digest_of

_FORM = "a dict with function, first_order and total_order, and perhaps second_order and variance"
# How far a user's indices may be off, since they may be Monte Carlo estimates.
_SLACK = 0.02
# Numbers of Sobol' points. The few are the first of the many.
_FEW_POINTS = 2**4
_MANY_POINTS = 2**14
_POINTS_FOR_TOTALS = 2**11


def resolve_functions(functions: Any) -> dict[str, KnownFunction]:
    """Return the functions that the argument `functions` of `study` gives, by name."""
    if functions is None:
        functions = list(PAPER_FUNCTIONS)
    entries = [functions] if isinstance(functions, Mapping) else as_list(functions)
    resolved: dict[str, KnownFunction] = {}
    for entry in entries:
        if isinstance(entry, Mapping):
            for name, fields in entry.items():
                resolved[str(name)] = _user_function(name, fields)
        elif not isinstance(entry, str):
            raise InputError(f"Give a function of your own as {{name: {_FORM}}}.")
        elif entry in PAPER_FUNCTIONS:
            resolved[entry] = paper_function(entry)
        else:
            advice = suggestion(entry, PAPER_FUNCTIONS)
            raise InputError(f"{entry!r} is not one of the paper's functions. {advice}")
    return resolved


def fingerprint(known: KnownFunction) -> str:
    """Identify a function by what it computes, to nine digits."""
    values = _evaluate(known.function, _points(_FEW_POINTS, len(known.first_order)))
    truth = [known.first_order, known.total_order, known.second_order.ravel(), [known.variance]]
    return _digest_to_nine_digits(np.concatenate([values, *truth]))


def fine_print(known: KnownFunction) -> str:
    """Return a digest that tells apart functions with the same `fingerprint`, by many points."""
    values = _evaluate(known.function, _points(_MANY_POINTS, len(known.first_order)))
    # A few sums, unlike thousands of values, round alike on every machine.
    weights = np.random.default_rng(0).random((4, len(values)))
    return _digest_to_nine_digits(weights @ (values - values.min()))


def _digest_to_nine_digits(values: np.ndarray) -> str:
    return digest_of([f"{value:.8e}" for value in values])


def _user_function(name: object, fields: Any) -> KnownFunction:
    """Check a function of the user's against what `fields` claim of it."""
    required = {"function", "first_order", "total_order"}
    if not (isinstance(fields, Mapping) and required <= set(fields) <= set(KnownFunction._fields)):
        raise InputError(f"The function {name!r} must be {_FORM}.")
    first, total, second = _user_indices(name, fields)
    function = fields["function"]
    values = _evaluate(function, _points(_MANY_POINTS, len(first)))
    if not (np.isfinite(values).all() and values.var() > 0):
        raise InputError(f"The function {name!r} must be finite, and vary, on the unit cube.")
    repeated = _evaluate(function, _points(_FEW_POINTS, len(first)))
    if not np.allclose(values[:_FEW_POINTS], repeated, rtol=1e-9, atol=0):
        raise InputError(f"The function {name!r} is random. Leave the noise to the study.")
    variance = fields.get("variance") or float(f"{values.var():.6g}")
    if not (isinstance(variance, numbers.Real) and 0.8 < variance / values.var() < 1.25):
        raise InputError(
            f"The variance of {name!r} on the unit cube is about {values.var():.3g}, and not "
            f"{variance!r}. The function must map [0, 1] to each input's range itself."
        )
    _compare_totals(name, function, total)
    return KnownFunction(function, float(variance), first, total, second)


def _user_indices(
    name: object, fields: Mapping[str, Any]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return first-order and total indices (input), and second-order ones (input, input).

    The last are in the upper triangle, and are NaN there if none are given.
    """
    try:
        first = np.array(fields["first_order"], float, ndmin=1)
        total = np.array(fields["total_order"], float, ndmin=1)
        square = (len(first), len(first))
        if fields.get("second_order") is None:
            second = np.full(square, np.nan)
        else:
            second = np.array(fields["second_order"], float)
        is_shaped = first.ndim == 1 and total.shape == first.shape and second.shape == square
    except (TypeError, ValueError):
        is_shaped = False
    if not is_shaped:
        raise InputError(
            f"The function {name!r} needs a list of first-order and of total indices, one for each "
            "of its inputs, and any second_order as a square table."
        )
    # Either triangle will do, and Monte Carlo estimates may be a little negative.
    second = np.triu(np.fmax(second, second.T), 1)
    is_ordered = np.all((first >= -_SLACK) & (first <= total + _SLACK) & (total <= 1 + _SLACK))
    if not (is_ordered and first.sum() + np.nansum(second) <= 1 + 5 * _SLACK):
        raise InputError(
            f"The indices of {name!r} must be shares of 1, with first_order <= total_order."
        )
    return first.clip(0), total.clip(0), second.clip(0)


def _compare_totals(name: object, function: Any, total: np.ndarray) -> None:
    """Warn if Jansen's estimate shows that the total indices belong to another function."""
    points, partners = np.hsplit(_points(_POINTS_FOR_TOTALS, 2 * len(total)), 2)
    values = _evaluate(function, points)
    for column, claimed in enumerate(total):
        moved = points.copy()
        moved[:, column] = partners[:, column]
        estimate = np.mean((_evaluate(function, moved) - values) ** 2) / 2 / values.var()
        if abs(estimate - claimed) > 5 * _SLACK:
            warn(
                f"On the unit cube, input {column + 1} of {name!r} has a total index of about "
                f"{estimate:.2f}, and not {claimed:.2f}. Check the indices, and that the "
                "function maps [0, 1] to each input's range."
            )
            return


def _points(n_points: int, n_inputs: int) -> np.ndarray:
    """Return the first points (row, input) of a fixed scrambled Sobol' sequence."""
    from scipy.stats import qmc

    return np.asarray(qmc.Sobol(n_inputs, rng=0).random(n_points))


def _evaluate(function: Any, points: np.ndarray) -> np.ndarray:
    """Return a function's values (row) at points (row, input), which it cannot alter."""
    if callable(function):
        values = np.asarray(function(points.copy()), float)
        if values.shape == (len(points),):
            return values
    raise InputError("A function must take an array (row, input) and return a value for each row.")
