"""The functions of a study: the paper's by name, or the user's with their true indices."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bartsobol_engine.errors import InputError, suggestion
from bartsobol_engine.known_functions import PAPER_FUNCTIONS, KnownFunction, paper_function
from bartsobol_storage.stores.ledger import digest_of

_FORM = "a dict with function, first_order and total_order, and perhaps second_order and variance"
_SLACK = 0.02


def resolve_functions(functions: Any) -> dict[str, KnownFunction]:
    if functions is None:
        functions = list(PAPER_FUNCTIONS)
    resolved: dict[str, KnownFunction] = {}
    for entry in [functions] if isinstance(functions, str | Mapping) else functions:
        if isinstance(entry, Mapping):
            resolved |= {str(name): _own_function(name, each) for name, each in entry.items()}
        elif entry in PAPER_FUNCTIONS:
            resolved[entry] = paper_function(entry)
        else:
            advice = suggestion(entry, PAPER_FUNCTIONS)
            raise InputError(f"{entry!r} is not one of the paper's functions. {advice}")
    return resolved


def fingerprint(known: KnownFunction) -> str:
    """Identify a function by what it computes, to nine digits."""
    indices = [known.first_order, known.total_order, known.second_order.ravel(), [known.variance]]
    values = np.concatenate([_probe(known.function, len(known.first_order), 4), *indices])
    return digest_of([f"{value:.8e}" for value in values])


def _own_function(name: object, fields: Any) -> KnownFunction:
    required = {"function", "first_order", "total_order"}
    if not (isinstance(fields, Mapping) and required <= set(fields) <= set(KnownFunction._fields)):
        raise InputError(f"The function {name!r} must be {_FORM}.")
    first, total = (np.array(fields[key], float, ndmin=1) for key in ("first_order", "total_order"))
    second = np.array(fields.get("second_order", np.full((len(first),) * 2, np.nan)), float)
    if not (first.ndim == 1 and first.shape == total.shape and second.shape == first.shape * 2):
        raise InputError(
            f"The function {name!r} needs a first-order and a total index for each of its inputs, "
            "and any second_order as a square table."
        )
    if not (np.all((first >= 0) & (first <= total + _SLACK)) and first.sum() <= 1 + _SLACK):
        raise InputError(
            f"The indices of {name!r} must be shares, with first_order <= total_order."
        )
    values = _probe(fields["function"], len(first), 14)
    variance = float(fields.get("variance", f"{values.var():.6g}"))
    if not (np.isfinite(values).all() and variance > 0):
        raise InputError(f"The function {name!r} must be finite, and vary, on the unit cube.")
    return KnownFunction(fields["function"], variance, first, total, second)


def _probe(function: Any, n_inputs: int, log_count: int) -> np.ndarray:
    from scipy.stats import qmc

    x = qmc.Sobol(n_inputs, rng=0).random_base2(log_count)
    values = np.asarray(function(x), float) if callable(function) else np.empty(0)
    if values.shape != (len(x),):
        raise InputError(
            "A function must take an array (row, input) and return a value for each row."
        )
    return values
