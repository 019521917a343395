"""Check a table of runs before any sampling starts."""

import dataclasses
import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bartsobol.posteriors.reading import open_table
from bartsobol.trust.reading import collecting_caveats
from bartsobol_engine.errors import InputError, quoted
from bartsobol_storage.access.addresses import Options
from bartsobol_storage.access.files import File, naming
from bartsobol_storage.inputs.dummies import merge_dummies
from bartsobol_storage.inputs.header import SAMPLER, Column, Header, Marginal, level_label
from bartsobol_storage.inputs.training import Training, describe, make_training
from bartsobol_storage.tables import Table

FEWEST_ROWS = 10


class Runs(NamedTuple):
    """Inputs and a response that can be fitted."""

    name: str
    header: Header
    marginals: list[Marginal]
    columns: list[Column]
    y: np.ndarray
    row_labels: pd.Index


def read_runs(
    x: Any,
    y: Any,
    categorical: Sequence[str],
    ignore: Sequence[str],
    encoding: str | None,
    options: Options,
) -> Runs:
    table = open_table(x, "x", encoding, options, categorical).without(ignore)
    if isinstance(y, str):
        training = make_training(table, y, categorical)
        response = training.column(training.response_name)
    else:
        training = make_training(table, None, categorical)
        response = _separate_response(x, y, table)
    caveats: list[str] = []
    with naming(table.name), collecting_caveats(caveats):
        if len(table) < FEWEST_ROWS:
            raise InputError(f"it has {len(table)} rows, and a fit needs at least {FEWEST_ROWS}.")
        values, outcomes = _check_response(response)
        columns = training.columns()
        _check_inputs(columns, response)
        _refuse_totals(table, [*columns, response])
        merged = merge_dummies(columns)
        link = "probit" if outcomes else "identity"
        header, marginals = describe(merged.columns, SAMPLER, response.name, link)
    header = dataclasses.replace(merged.annotate(header), caveats=tuple(caveats), outcomes=outcomes)
    name = File(x).base_name if isinstance(x, str | os.PathLike) else "a table in memory"
    return Runs(name, header, marginals, merged.columns, values, table.frame.index)


def _separate_response(x: Any, y: Any, table: Table) -> Column:
    if np.ndim(y) == 2 and np.shape(y)[1] == 1:
        y = y.iloc[:, 0] if isinstance(y, pd.DataFrame) else np.asarray(y)[:, 0]
    if np.ndim(y) != 1:
        raise InputError("y must be the name of a column of x, or one value for each row.")
    if not isinstance(x, str | os.PathLike) and len(table) < len(pd.DataFrame(x)):
        raise InputError("x has rows with no values. Fill them in, or remove them from x and y.")
    if len(y) != len(table):
        raise InputError(f"x has {len(table)} rows and y has {len(y)}. Give one y for each row.")
    are_labelled = isinstance(x, pd.DataFrame) and isinstance(y, pd.Series)
    if are_labelled and not x.index.equals(y.index) and set(x.index) == set(y.index):
        raise InputError("x and y label their rows in different orders. Pass y.loc[x.index].")
    name = "y" if getattr(y, "name", None) is None else str(y.name)
    frame = pd.Series(y).to_frame(name).set_axis(table.frame.index)
    return Training(Table(frame, "y")).column(name)


def _check_response(response: Column) -> tuple[np.ndarray, tuple[str, ...]]:
    """Return the values to fit and, if they are 0 and 1, what those stand for."""
    distinct = np.unique(response.values)
    if len(distinct) == 1:
        raise InputError(f"the response {response.name!r} is constant, so nothing drives it.")
    if len(distinct) == 2:
        return (response.values == distinct[1]) * 1.0, response.levels or tuple(
            map(level_label, distinct)
        )
    if response.levels:
        raise InputError(
            f"the response {response.name!r} has the levels {quoted(response.levels, 4)}. "
            "It must be numbers, or have two values."
        )
    if not 1e-150 < distinct[-1] / 2 - distinct[0] / 2 < 1e150:
        raise InputError(f"the response {response.name!r} is too large or small. Change its units.")
    return response.values, ()


def _check_inputs(columns: Sequence[Column], response: Column) -> None:
    n_rows = len(response.values)
    for column in columns:
        if len(column.levels) > max(n_rows / 2, 5):
            raise InputError(
                f"column {column.name!r} has {len(column.levels)} texts in {n_rows} rows, "
                f"such as {quoted(column.levels[:1])}. If it labels the rows, leave it out "
                "(--ignore); if it holds numbers, write them without units."
            )
        if column.name == response.name and np.array_equal(column.values, response.values):
            raise InputError(f"its column {column.name!r} is the response. Pass y={column.name!r}.")
    if all(np.ptp(column.values) == 0 for column in columns):
        raise InputError("none of its inputs varies. A fit needs at least one that does.")


def _refuse_totals(table: Table, columns: Sequence[Column]) -> None:
    """A spreadsheet's last row of sums would pass for one extreme run."""
    numeric = [c.values for c in columns if not c.levels and len(np.unique(c.values)) > 2]
    is_sum = [np.isclose(v[-1], v[:-1].sum(), rtol=1e-3, atol=1e-9 * np.ptp(v)) for v in numeric]
    is_extreme = [abs(v[-1]) > np.abs(v[:-1]).max() for v in numeric]
    if len(numeric) > 1 and all(is_sum) and any(is_extreme):
        raise InputError(f"row {table.frame.index[-1]} holds the sums of the others. Remove it.")
