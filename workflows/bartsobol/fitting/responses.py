"""Check several outputs. One that cannot be fitted is set aside, and harms no other."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from bartsobol_engine.checks.response import is_constant_but_for_rounding
from bartsobol_engine.components import groups_by_rows
from bartsobol_engine.errors import InputError, notice, quoted
from bartsobol_storage.inputs.coordinates import output_text
from bartsobol_storage.inputs.header import Column
from bartsobol_storage.tables import Table
from bartsobol_storage.tables.flattening import UNNAMED

_MOST_GROUPS = 200


def several_responses(
    responses: Sequence[Column], lost: Sequence[str], link: str | None
) -> np.ndarray:
    """Return the values (row, output). A binary output is 0 and 1, and a gap is NaN."""
    if link == "probit":
        raise InputError('link="probit" is for a single response. Leave it out.')
    if worded := [each.name for each in responses if len(each.levels) > 2]:
        raise InputError(f"the output {quoted(worded, 3)} must be numbers, or have two values.")
    values = np.column_stack([each.values for each in responses]).astype(float)
    names = np.array([output_text(each.name) for each in responses], object)
    is_lost = np.isnan(values).all(axis=0)
    is_constant = np.zeros(len(names), bool)
    for at in np.flatnonzero(~is_lost):
        is_present = ~np.isnan(values[:, at])
        is_constant[at] = is_constant_but_for_rounding(values[is_present, at])
        if is_constant[at]:
            values[is_present, at] = values[is_present, at][0]
    if np.all(is_lost | is_constant):
        raise InputError("every output is constant, so nothing drives them.")
    spans = np.fmax.reduce(values / 2) - np.fmin.reduce(values / 2)
    if len(extreme := names[(spans > 1e150) | ((spans > 0) & (spans < 1e-150))]):
        raise InputError(
            f"the output {quoted(extreme, 3)} is too large or small. Change its units."
        )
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
    return values


def _unlike_a_series(names: list[str]) -> list[str]:
    """A pattern for numbered columns may also catch a word with their stem, such as an input."""
    words = [name for name in names if not any(map(str.isdigit, name))]
    stem = os.path.commonprefix(names)  # noqa: RUF071
    return words if len(stem) > 1 and 5 * len(words) < len(names) else []


def name_of(y: Any, outputs: Table) -> str:
    """Name several outputs as one: by their array, by the stem of their names, or by a list."""
    stem = os.path.commonprefix(outputs.names).rstrip("0123456789_.:= -")  # noqa: RUF071
    is_array = hasattr(y, "dims")
    if getattr(y, "name", None) is not None and hasattr(y, "variable"):
        return str(y.name)
    vectors = {name: vector.columns for name, vector in outputs.vectors.items() if name != UNNAMED}
    in_vectors = {column for columns in vectors.values() for column in columns}
    quantities = [*vectors, *(name for name in outputs.names if name not in in_vectors)]
    if vectors and len(quantities) <= 3:
        return ", ".join(quantities)
    if len(outputs.names) <= 3:
        return ", ".join(outputs.names)
    return stem if len(stem) > 2 and not is_array else "the outputs"
