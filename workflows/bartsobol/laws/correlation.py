"""Read `correlation=`, and find its blocks."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bartsobol.arguments import as_names, by_pattern, input_numbers
from bartsobol_engine.checks.dependence import connected
from bartsobol_engine.errors import InputError, quoted
from bartsobol_engine.messages import Either, Message
from bartsobol_storage.inputs.header import Header

_MUST = Message(
    "correlation must map pairs of inputs to numbers, as ",
    Either('{("wind", "wave"): 0.8}, or be a labelled matrix.', "wind.wave = 0.8."),
)
_ROUNDING, _LEAST_EIGENVALUE = 1e-9, 1e-6


def correlated_blocks(given: Any, header: Header) -> dict[tuple[int, ...], np.ndarray]:
    """Return the matrix of each block, by its members."""
    pairs = {} if given is None else _pairs(given, header)
    block = connected(len(header.inputs), *np.reshape(list(pairs), (-1, 2)).T.astype(int))
    found = {}
    for number in sorted({block[first] for first, _ in pairs}):
        members = tuple(np.flatnonzero(block == number).tolist())
        rows = [
            [pairs.get((min(a, b), max(a, b)), float(a == b)) for a in members] for b in members
        ]
        _check_block(np.array(rows), members, header)
        found[members] = np.array(rows)
    return found


def _pairs(given: Any, header: Header) -> dict[tuple[int, ...], float]:
    if isinstance(given, pd.DataFrame | xr.DataArray) and given.ndim == 2:
        given = _from_matrix(
            given.to_pandas() if isinstance(given, xr.DataArray) else given, header
        )
    if not isinstance(given, Mapping | pd.Series):
        raise InputError(_MUST)
    entries = [_checked_entry(names, value) for names, value in given.items()]
    return by_pattern(
        entries, header.positions, header.names, "correlation", lambda _, a, b: a == b
    )


def _checked_entry(names: Any, value: Any) -> tuple[list[str], float]:
    """Return two names or patterns, and their correlation."""
    pair = as_names(names.split(":") if isinstance(names, str) else names)
    if len(pair) != 2 or not isinstance(value, numbers.Real) or type(value) is bool:
        raise InputError(_MUST)
    if not abs(float(value)) <= 1:
        raise InputError(
            f"The correlation of {pair[0]!r} and {pair[1]!r} is {value}. It must lie between -1 "
            "and 1."
        )
    return pair, float(value)


def _from_matrix(matrix: pd.DataFrame, header: Header) -> dict[tuple[Any, Any], float]:
    names = list(matrix.columns)
    if matrix.index.has_duplicates or sorted(map(str, matrix.index)) != sorted(map(str, names)):
        raise InputError(
            "A matrix of correlations needs the same inputs on its rows and its columns."
        )
    input_numbers(names, header.positions, "correlation")
    values = matrix.loc[names].apply(pd.to_numeric, errors="coerce").to_numpy(float)
    faults = np.append(values - values.T, np.diag(values) - 1)
    if not np.abs(faults).max() <= _ROUNDING:
        raise InputError(
            "A matrix of correlations must be numbers, symmetric, with 1 on its diagonal. If these "
            "are covariances, divide them by the standard deviations."
        )
    return {(names[a], names[b]): values[a, b] for a, b in np.argwhere(np.triu(values, 1))}


def _check_block(matrix: np.ndarray, members: tuple[int, ...], header: Header) -> None:
    names = quoted([header.inputs[at].name for at in members])
    if levels := [header.inputs[at].name for at in members if header.inputs[at].levels]:
        raise InputError(
            f"{levels[0]!r} has levels in no order, and so no correlation. Give the block's joint "
            "law as rows, with together=."
        )
    least = np.linalg.eigvalsh(matrix)[0]
    if least < -_ROUNDING:
        unlisted = " A pair that is not listed counts as 0." * bool(np.any(matrix == 0))
        raise InputError(
            f"No law has these correlations among {names}: their matrix is not positive "
            f"definite.{unlisted} Check their signs, or make them weaker."
        )
    if least < _LEAST_EIGENVALUE:
        raise InputError(
            f"These correlations make one of {names} follow exactly from the rest. Give the "
            "block's joint law as rows, with together=."
        )
