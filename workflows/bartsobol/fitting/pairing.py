"""Pair the rows of the inputs with those of a response that comes apart: by a key, or in order."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bartsobol.fitting import keys
from bartsobol_engine.errors import InputError, notice, suggestion
from bartsobol_storage.inputs.header import numbered_names
from bartsobol_storage.tables import Table
from bartsobol_storage.tables.ensembles import Ensemble, Partner
from bartsobol_storage.tables.row_labels import labels_rows

FEWEST_ROWS = 10


class Pair(NamedTuple):
    """Tables whose rows are the same runs. A run that had no row has an empty one."""

    inputs: Table
    response: Table  # without its labels of the runs, or its copies of the inputs
    keys: Sequence[str]  # columns of `inputs` that only name the runs


class Files(NamedTuple):
    """Which of the two tables come from files. Labels without a name mean more in some."""

    inputs: bool
    response: bool


def partner_of(source: Table | Ensemble) -> Partner:
    """Return what x or y shows of the runs, by which their dimension is found in the other."""
    if isinstance(source, Ensemble):
        return source.partner
    labels = [name for name in source.names if labels_rows(name, source.frame[name])]
    n_runs = len(source) if len(source) >= FEWEST_ROWS else len(source.names)
    return Partner([*labels, *source.row_labels, str(source.frame.index.name)], [n_runs])


def paired(
    inputs: Table, response: Table, key: Sequence[str], used: Collection[str], files: Files
) -> Pair:
    """Join on the `key`, or on one that both tables have, or else row by row.

    `used` are the columns that are inputs.
    """
    copies = keys.find_copies(inputs, response, used) if response.has_names else []
    if set(response.names) <= set(copies):
        # The response itself is among the inputs, which a later check explains.
        copies = []
    key_names = _key_names(inputs, response, key, used)
    not_outputs = [name for _, name in key_names] + _repeated_inputs(inputs, copies, used)
    if len(keys.label_columns(response)) < len(response.names):
        not_outputs += keys.label_columns(response)

    if key_names:
        row_of_run = keys.rows_by_key(inputs, response, key_names)
        _notice_shift(inputs, key_names[0][0], row_of_run)
        response = _in_order_of_runs(response, row_of_run)
    elif copies:
        response = _in_order_of_runs(response, keys.rows_by_copies(inputs, response, copies))
    else:
        _check_order(inputs, response, files)
        inputs, response = _row_by_row(inputs, response)

    outputs = [name for name in response.names if name not in not_outputs]
    if not outputs:
        raise InputError(f"{response.name} has no column but its key. Give it the responses.")
    labels = [name for name, _ in key_names if labels_rows(name, keys.values_of(inputs, name))]
    return Pair(inputs, response.only(outputs), labels)


def _key_names(
    inputs: Table, response: Table, key: Sequence[str], used: Collection[str]
) -> list[tuple[str, str]]:
    """Return each part of the key by its names in the two tables, or nothing if there is none."""
    for table in (inputs, response):
        for name in key:
            if name not in keys.names_in(table):
                advice = suggestion(name, keys.names_in(table))
                raise InputError(f"{table.name} has no key {name!r}. {advice}")
    if key:
        return [(name, name) for name in key]
    found = keys.find_key(inputs, response if response.has_names else response.only([]), used)
    if found is None:
        return []
    runs = keys.texts_of(inputs, found[0])
    answered = keys.texts_of(response, found[1])
    is_index = found[0] in inputs.row_labels or found[1] in response.row_labels
    if is_index and len(runs) == len(answered) and set(runs) != set(answered):
        # An index may count from 0 in one and from 1 in the other.
        labels = keys.values_of(inputs, found[0]), keys.values_of(response, found[1])
        _require_same_labels(*map(pd.Index, labels))
        return []
    return [found]


def _repeated_inputs(inputs: Table, copies: Sequence[str], used: Collection[str]) -> list[str]:
    """List the copies that are no outputs. A few measurements may be outputs left among inputs."""
    if 2 * len(copies) >= len(used):
        return list(copies)
    numbers = {name: keys.numbers_of(inputs, name) for name in copies}
    return [name for name, values in numbers.items() if values is None or not np.any(values % 1)]


def _notice_shift(inputs: Table, key: str, row_of_run: np.ndarray) -> None:
    """Give notice if just run 0 has no row: the response may count from 1, and lack its last."""
    lost = np.array(keys.texts_of(inputs, key))[row_of_run < 0]
    if lost.tolist() == ["0"]:
        notice("shifted_key", key=key)


def _in_order_of_runs(response: Table, row_of_run: np.ndarray) -> Table:
    frame = response.frame.reset_index(drop=True).reindex(row_of_run)
    # Messages about a cell give its row in its own file.
    frame.index = response.frame.index[row_of_run]
    return response.with_frame(frame)


def _check_order(inputs: Table, response: Table, files: Files) -> None:
    """Refuse, or give notice of, labels that speak against pairing the rows in order."""
    for name in keys.label_columns(response) if len(response.names) > 1 else []:
        if not keys.is_in_order(response, name):
            raise InputError(
                f"{response.name} is not in the order of its column {name!r}, which matches "
                f"nothing in {inputs.name}. Give both that column, or remove it if the rows "
                "already match."
            )
    runs = _index_labels(inputs)
    answered = _index_labels(response)
    if runs is not None and files.inputs == files.response:
        _require_same_labels(runs, answered)
    elif (
        files.response and answered is not None and not (runs is not None and runs.equals(answered))
    ):
        name = "" if "" in response.row_labels else str(response.frame.index.name)
        if not keys.is_in_order(response, name):
            notice("unordered_runs", file=response.name)


def _index_labels(table: Table) -> pd.Index | None:
    return table.row_labels.get("", table.row_labels.get(str(table.frame.index.name)))


def _require_same_labels(labels: pd.Index | None, others: pd.Index | None) -> None:
    """Rows are about to be paired in order, which is wrong if their labels say otherwise."""
    if labels is None or others is None or len(labels) != len(others) or labels.equals(others):
        return
    remedy = "Put both in one order. Or, if the labels are right, give them one name as a key."
    if set(labels) == set(others):
        raise InputError(f"x and y label their rows in different orders. {remedy}")
    is_fresh = any(each.equals(pd.RangeIndex(len(each))) for each in (labels, others))
    if not is_fresh and 2 * len(set(labels) & set(others)) > len(labels):
        raise InputError("x and y have lost different rows. Keep the runs that both have.")


def _row_by_row(inputs: Table, response: Table) -> tuple[Table, Table]:
    """Pair rows in order. An empty line in only one of two text files is a failed run."""
    response = _upright(response, len(inputs))
    inputs = _upright(inputs, len(response)) if len(inputs) < len(response) else inputs
    lengths = len(inputs), len(response)
    if lengths[0] != lengths[1] or not _skip_the_same_lines(inputs, response):
        inputs, response = _with_empty_rows(inputs), _with_empty_rows(response)
    if len(inputs) != len(response):
        remedy = "Give one response for each row, with NaN for a failed run, or give both a key."
        if len(response.names) == lengths[0] or len(inputs.names) == lengths[1]:
            remedy = "If the runs are in columns, transpose it."
        raise InputError(
            f"{inputs.name} has {lengths[0]} rows and {response.name} has {lengths[1]}, and they "
            f"do not line up. {remedy}"
        )
    return inputs, response.with_frame(response.frame.set_axis(inputs.frame.index))


def _upright(table: Table, n_runs: int) -> Table:
    """Transpose bare numbers that have a column for each run. Lost runs could not explain that."""
    is_bare = table.names == numbered_names(n_runs)
    if not is_bare or n_runs < FEWEST_ROWS or n_runs / 2 <= len(table) <= 2 * n_runs:
        return table
    frame = pd.DataFrame(table.frame.to_numpy().T, columns=numbered_names(len(table)))
    upright = Table(frame, table.name)
    upright.has_names = False
    return upright


def _line_steps(table: Table) -> np.ndarray:
    return np.diff(table.frame.index if table.has_line_numbers else [0])


def _skip_the_same_lines(inputs: Table, response: Table) -> bool:
    steps, others = _line_steps(inputs), _line_steps(response)
    is_even = min(len(set(steps)), len(set(others))) < 2
    return is_even or np.array_equal(steps, others)


def _with_empty_rows(table: Table) -> Table:
    if not table.has_line_numbers:
        return table
    lines = table.frame.index
    return table.with_frame(table.frame.reindex(range(lines[0], lines[-1] + 1)))
