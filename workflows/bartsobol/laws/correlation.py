"""Read `correlation=`, and find its blocks."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bartsobol.arguments import as_names, by_pattern, input_numbers
from bartsobol.laws.together import linked_inputs
from bartsobol_engine.errors import InputError, quoted
from bartsobol_engine.messages import Either, Message, worded
from bartsobol_storage.inputs.header import Header

_WRONG_FORM = Message(
    "correlation must map pairs of inputs to numbers, as ",
    Either('{("wind", "wave"): 0.8}, or be a labelled matrix.', "wind.wave = 0.8."),
)
_GIVE_ROWS = worded("Give the block's joint law as rows, with {together=}.")
_ROUNDING = 1e-9
_LEAST_EIGENVALUE = 1e-6


def correlated_blocks(given: Any, header: Header) -> dict[tuple[int, ...], np.ndarray]:
    """Return the matrix (member, member) of each block of correlated inputs, by its members."""
    pairs = {} if given is None else _pairs(given, header)
    matrices = {}
    for members in linked_inputs(list(pairs), len(header.inputs)):
        matrix = np.eye(len(members))
        for row, first in enumerate(members):
            for column, second in enumerate(members[:row]):
                matrix[row, column] = matrix[column, row] = pairs.get((second, first), 0.0)
        _check_block(matrix, members, header)
        matrices[members] = matrix
    return matrices


def _pairs(given: Any, header: Header) -> dict[tuple[int, ...], float]:
    """Return the correlation of each pair that has one, by the inputs' numbers in order."""
    if isinstance(given, xr.DataArray) and given.ndim == 2:
        given = given.to_pandas()
    if isinstance(given, pd.DataFrame):
        given = _from_matrix(given, header)
    if not isinstance(given, Mapping | pd.Series):
        raise InputError(_WRONG_FORM)
    entries = [_checked_entry(names, value) for names, value in given.items()]
    return by_pattern(
        entries, header.positions, header.names, "correlation", lambda _, one, other: one == other
    )


def _checked_entry(names: Any, value: Any) -> tuple[list[str], float]:
    """Return two names or patterns, and their correlation."""
    pair = as_names(names.split(":") if isinstance(names, str) else names)
    if len(pair) != 2 or not isinstance(value, numbers.Real) or type(value) is bool:
        raise InputError(_WRONG_FORM)
    if not abs(float(value)) <= 1:
        raise InputError(
            f"The correlation of {pair[0]!r} and {pair[1]!r} is {value}. It must lie between -1 "
            "and 1."
        )
    return pair, float(value)


def _from_matrix(matrix: pd.DataFrame, header: Header) -> dict[tuple[Any, Any], float]:
    """Return the entries above a labelled matrix's diagonal that are not 0, by their names."""
    names = list(matrix.columns)
    if matrix.index.has_duplicates or sorted(map(str, matrix.index)) != sorted(map(str, names)):
        raise InputError(
            "A matrix of correlations needs the same inputs on its rows and its columns."
        )
    # This refuses a name that is no input, even if its correlations are all 0.
    input_numbers(names, header.positions, "correlation")
    values = matrix.loc[names].apply(pd.to_numeric, errors="coerce").to_numpy(float)
    faults = np.append(values - values.T, np.diag(values) - 1)
    if not np.abs(faults).max() <= _ROUNDING:
        raise InputError(
            "A matrix of correlations must be numbers, symmetric, with 1 on its diagonal. If these "
            "are covariances, divide them by the standard deviations."
        )
    above_diagonal = np.argwhere(np.triu(values, 1))
    return {(names[row], names[column]): values[row, column] for row, column in above_diagonal}


def _check_block(matrix: np.ndarray, members: tuple[int, ...], header: Header) -> None:
    """Refuse correlations that no Gaussian copula has."""
    inputs = [header.inputs[member] for member in members]
    for member in inputs:
        if member.levels:
            fault = f"{member.name!r} has levels in no order, and so no correlation. "
            raise InputError(fault + _GIVE_ROWS)
    names = quoted(member.name for member in inputs)
    least_eigenvalue = np.linalg.eigvalsh(matrix)[0]
    if least_eigenvalue < -_ROUNDING:
        unlisted = " A pair that is not listed counts as 0." if np.any(matrix == 0) else ""
        raise InputError(
            f"No law has these correlations among {names}: their matrix is not positive "
            f"definite.{unlisted} Check their signs, or make them weaker."
        )
    if least_eigenvalue < _LEAST_EIGENVALUE:
        fault = f"These correlations make one of {names} follow exactly from the rest. "
        raise InputError(fault + _GIVE_ROWS)
