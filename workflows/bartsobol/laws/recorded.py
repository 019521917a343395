"""Turn the laws that a result records back into the forms in which a user gives them."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from bartsobol.laws.blocks import COPULA, ROWS, by_input
from bartsobol.laws.files import families
from bartsobol.laws.single import EMPIRICAL, is_opaque
from bartsobol_engine.errors import InputError


def recorded_inputs(records: Mapping[str, Any]) -> dict[str, Any]:
    """Return the argument `inputs`, in order, with None for the members of a block of rows."""
    return {
        name: None if record is None else _form(name, record)
        for name, record in by_input(records).items()
    }


def recorded_together(records: Mapping[str, Any]) -> dict[str, Any]:
    """Return the argument `together`: each block's members if its rows are the runs, or a table."""
    return {
        label: record["members"] if record["training"] else _table(label, record)
        for label, record in records.items()
        if record["law"] == ROWS
    }


def recorded_correlation(records: Mapping[str, Any]) -> dict[tuple[str, str], float]:
    """Return the argument `correlation`, with every pair under each copula."""
    correlation = {}
    for record in records.values():
        if record["law"] != COPULA:
            continue
        names = record["members"]
        for row, values in enumerate(record["correlation"]):
            for column in range(row):
                correlation[names[row], names[column]] = values[column]
    return correlation


def _form(name: str, record: Mapping[str, Any]) -> Any:
    if "low" in record:
        return record["low"], record["high"]
    if "family" in record:
        family = families()[record["family"]]
        return family(*record["arguments"], **record["keywords"])
    if is_opaque(record):
        raise InputError(f"A result cannot restore the law of {name!r}. Pass the laws themselves.")
    return record.get("weights", EMPIRICAL)


def _table(label: str, record: Mapping[str, Any]) -> pd.Series:
    """Return the weights of a block's rows, on an index of their values."""
    if "table" not in record:
        raise InputError(
            f"A result cannot restore the many rows of {label!r}. Pass the laws themselves."
        )
    rows = pd.MultiIndex.from_arrays(record["table"], names=record["members"])
    return pd.Series(record["weight"], rows)
