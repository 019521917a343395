"""Check the response. Of several outputs, one that cannot be fitted harms no other."""

import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bartsobol_engine.checks.response import is_constant_but_for_rounding
from bartsobol_engine.components import groups_by_rows
from bartsobol_engine.errors import InputError, notice, quoted
from bartsobol_engine.messages import worded
from bartsobol_storage.inputs.coordinates import output_text
from bartsobol_storage.inputs.header import Column, level_label
from bartsobol_storage.tables import Table
from bartsobol_storage.tables.flattening import UNNAMED

_MOST_GROUPS = 200
# The square of a wider span, or of its inverse, would overflow.
_WIDEST = 1e150


class Response(NamedTuple):
    """What is to be fitted."""

    name: str
    values: np.ndarray  # by row, or (row, output). A binary one is 0 and 1, and a gap is NaN
    outcomes: tuple[str, ...] = ()  # of a single binary response: what 0 and 1 stand for


def one_response(column: Column, link: str | None) -> Response:
    """Check a single response, and code it as 0 and 1 if it is binary."""
    name = column.name
    distinct = np.unique(column.values)
    if len(distinct) == 1:
        raise InputError(f"the response {name!r} is constant, so nothing drives it.")
    if not column.levels and is_constant_but_for_rounding(distinct):
        raise InputError(
            f"the response {name!r} is constant, at {distinct[0]:.6g}, but for rounding "
            "in its last digits. If those are real, subtract the constant."
        )
    keeps_its_numbers = link == "identity" and not column.levels and list(distinct) != [0, 1]
    if len(distinct) == 2 and not keeps_its_numbers:
        outcomes = column.levels or tuple(map(level_label, distinct))
        return Response(name, (column.values == distinct[1]).astype(float), outcomes)

    if column.levels:
        fault = (
            "the response {name!r} has the levels {levels}. It must be numbers, or have two "
            "values. If a level marks failed runs, name it in {missing=}."
        )
        raise InputError(worded(fault, name=name, levels=quoted(column.levels, 4)))
    if link == "probit":
        fault = (
            '{link="probit"} is for a response with two values, and {name!r} has {count:,}. '
            "Leave it out."
        )
        raise InputError(worded(fault, name=name, count=len(distinct)))
    if not 1 / _WIDEST < distinct[-1] / 2 - distinct[0] / 2 < _WIDEST:
        raise InputError(f"the response {name!r} is too large or small. Change its units.")
    return Response(name, column.values)


def several_responses(
    columns: Sequence[Column], lost: Sequence[str], link: str | None, name: str
) -> Response:
    """Check several outputs, and give notice of those that are constant, `lost` or out of place."""
    if link == "probit":
        raise InputError(worded('{link="probit"} is for a single response. Leave it out.'))
    if of_words := [column.name for column in columns if len(column.levels) > 2]:
        raise InputError(f"the output {quoted(of_words, 3)} must be numbers, or have two values.")
    values = np.column_stack([column.values for column in columns]).astype(float)
    names = np.array([output_text(column.name) for column in columns], object)
    is_constant = _level_constants(values)
    if np.all(is_constant | np.isnan(values).all(axis=0)):
        raise InputError("every output is constant, so nothing drives them.")
    _require_moderate_units(values, names)
    if len(groups_by_rows(values)) > _MOST_GROUPS:
        raise InputError(
            f"the outputs have gaps in over {_MOST_GROUPS} different sets of runs, and each set "
            "needs a fit of its own. Fill the gaps, or fit fewer outputs at a time."
        )

    if is_constant.any():
        notice("constant_output", outputs=quoted(names[is_constant], 4))
    if lost:
        notice("missing_output", outputs=quoted(lost, 4))
    if odd := _unlike_a_series(names.tolist()):
        notice("odd_output", outputs=quoted(odd, 4))
    return Response(name, values)


def _level_constants(values: np.ndarray) -> np.ndarray:
    """Mark the outputs that vary only by rounding, and make them exactly constant in place."""
    is_constant = np.zeros(values.shape[1], bool)
    for output, column in enumerate(values.T):
        is_present = ~np.isnan(column)
        if is_present.any() and is_constant_but_for_rounding(column[is_present]):
            is_constant[output] = True
            column[is_present] = column[is_present][0]
    return is_constant


def _require_moderate_units(values: np.ndarray, names: np.ndarray) -> None:
    spans = np.fmax.reduce(values / 2) - np.fmin.reduce(values / 2)
    is_extreme = (spans > _WIDEST) | ((spans > 0) & (spans < 1 / _WIDEST))
    if is_extreme.any():
        raise InputError(
            f"the output {quoted(names[is_extreme], 3)} is too large or small. Change its units."
        )


def _unlike_a_series(names: list[str]) -> list[str]:
    """List the few words among numbered outputs. A pattern may have caught an input with them."""
    words = [name for name in names if not any(map(str.isdigit, name))]
    stem = os.path.commonprefix(names)  # noqa: RUF071
    return words if len(stem) > 1 and 5 * len(words) < len(names) else []


def name_of(y: Any, outputs: Table) -> str:
    """Name several outputs as one: by their array, by the stem of their names, or by a list."""
    if isinstance(y, xr.DataArray) and y.name is not None:
        return str(y.name)
    vectors = {name: vector.columns for name, vector in outputs.vectors.items() if name != UNNAMED}
    in_vectors = {column for columns in vectors.values() for column in columns}
    quantities = [*vectors, *(name for name in outputs.names if name not in in_vectors)]
    if len(quantities) <= 3:
        return ", ".join(quantities)
    stem = os.path.commonprefix(outputs.names).rstrip("0123456789_.:= -")  # noqa: RUF071
    is_bare_array = UNNAMED in outputs.vectors and not isinstance(y, pd.DataFrame)
    has_stem = len(stem) > 2 and not is_bare_array
    return stem if has_stem else "the outputs"
