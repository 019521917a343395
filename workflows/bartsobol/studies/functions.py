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
_SLACK = 0.02


def resolve_functions(functions: Any) -> dict[str, KnownFunction]:
    if functions is None:
        functions = list(PAPER_FUNCTIONS)
    resolved: dict[str, KnownFunction] = {}
    for entry in [functions] if isinstance(functions, Mapping) else as_list(functions):
        if isinstance(entry, Mapping):
            resolved |= {str(name): _own_function(name, each) for name, each in entry.items()}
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
    indices = [known.first_order, known.total_order, known.second_order.ravel(), [known.variance]]
    probed = _evaluate(known.function, _points(len(known.first_order), 4))
    values = np.concatenate([probed, *indices])
    return digest_of([f"{value:.8e}" for value in values])


def fine_print(known: KnownFunction) -> str:
    """Tell apart functions that agree at the few points of their `fingerprint`."""
    values = _evaluate(known.function, _points(len(known.first_order), 14))
    # A few sums, unlike thousands of values, round alike on every machine.
    weights = np.random.default_rng(0).random((4, len(values)))
    return digest_of([f"{total:.8e}" for total in weights @ (values - values.min())])


def _own_function(name: object, fields: Any) -> KnownFunction:
    required = {"function", "first_order", "total_order"}
    if not (isinstance(fields, Mapping) and required <= set(fields) <= set(KnownFunction._fields)):
        raise InputError(f"The function {name!r} must be {_FORM}.")
    first, total, second = _own_indices(name, fields)
    function = fields["function"]
    values = _evaluate(function, _points(len(first), 14))
    if not (np.isfinite(values).all() and values.var() > 0):
        raise InputError(f"The function {name!r} must be finite, and vary, on the unit cube.")
    if not np.allclose(values[:16], _evaluate(function, _points(len(first), 4)), 1e-9, 0):
        raise InputError(f"The function {name!r} is random. Leave the noise to the study.")
    variance = fields.get("variance") or float(f"{values.var():.6g}")
    if not (isinstance(variance, numbers.Real) and 0.8 < variance / values.var() < 1.25):
        raise InputError(
            f"The variance of {name!r} on the unit cube is about {values.var():.3g}, and not "
            f"{variance!r}. The function must map [0, 1] to each input's range itself."
        )
    _compare_totals(name, function, total)
    return KnownFunction(function, float(variance), first, total, second)


def _own_indices(name: object, fields: Mapping[str, Any]) -> tuple[np.ndarray, ...]:
    try:
        first, total = (np.array(fields[k], float, ndmin=1) for k in ("first_order", "total_order"))
        given = fields.get("second_order")
        second = np.full(first.shape * 2, np.nan) if given is None else np.array(given, float)
        is_shaped = (
            first.ndim == 1 and first.shape == total.shape and second.shape == first.shape * 2
        )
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
    """Catch indices that belong to another function, by Jansen's estimate."""
    one, other = np.hsplit(_points(2 * len(total), 11), 2)
    values = _evaluate(function, one)
    for at, own in enumerate(np.eye(len(total), dtype=bool)):
        moved = _evaluate(function, np.where(own, other, one))
        estimate = np.mean((moved - values) ** 2) / 2 / values.var()
        if abs(estimate - total[at]) > 5 * _SLACK:
            warn(
                f"On the unit cube, input {at + 1} of {name!r} has a total index of about "
                f"{estimate:.2f}, and not {total[at]:.2f}. Check the indices, and that the "
                "function maps [0, 1] to each input's range."
            )
            return


def _points(n_inputs: int, log_count: int) -> np.ndarray:
    from scipy.stats import qmc

    return np.asarray(qmc.Sobol(n_inputs, rng=0).random_base2(log_count))


def _evaluate(function: Any, x: np.ndarray) -> np.ndarray:
    values = np.asarray(function(x.copy()), float) if callable(function) else np.empty(0)
    if values.shape != (len(x),):
        raise InputError(
            "A function must take an array (row, input) and return a value for each row."
        )
    return values
