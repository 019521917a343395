"""Pair the rows of the inputs with those of a response that comes apart: by a key, or in order."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bartsobol_engine.errors import InputError, quoted, suggestion
from bartsobol_storage.inputs.header import level_label, numbered_names
from bartsobol_storage.tables import Table
from bartsobol_storage.tables.ensembles import Ensemble, Partner
from bartsobol_storage.tables.table import is_named_like_a_label, labels_rows

FEWEST_ROWS = 10
# Two files may print an input with different digits. This is a share of its range.
_ROUNDING = 1e-3


class Pair(NamedTuple):
    """Tables whose rows are the same runs. A run that had no row has an empty one."""

    inputs: Table
    response: Table  # without its key, or its copies of the inputs
    keys: Sequence[str]  # columns of `inputs` that only name the runs


def partner_of(source: Table | Ensemble) -> Partner:
    """Return what x or y shows of the runs, by which their dimension is found in the other."""
    if isinstance(source, Ensemble):
        return source.partner
    labels = [name for name in source.names if labels_rows(name, source.frame[name])]
    n_runs = len(source) if len(source) >= FEWEST_ROWS else len(source.names)
    return Partner([*labels, *source.row_labels, str(source.frame.index.name)], [n_runs])


def paired(
    inputs: Table, response: Table, key: Sequence[str], used: Collection[str], are_alike: bool
) -> Pair:
    """Join on the `key`, or on one that both tables have, or else row by row.

    `used` are the columns that are inputs. If the tables `are_alike`, so are their unnamed labels.
    """
    response = _with_inputs_name_for_labels(inputs, response)
    shared = _shared_names(inputs, response)
    copies = [name for name in shared if name in used and _is_copy(inputs, response, name)]
    if set(response.names) <= set(copies):
        # The response itself is among the inputs, which a later check explains.
        copies = []
    for table in (inputs, response):
        _require_key(table, key)
    key = key or _find_key(inputs, response, shared, used)

    if key:
        inputs, response = _joined(inputs, response, key)
    elif copies and not _are_in_order(inputs, response, copies):
        inputs, response = _joined(inputs, _with_inputs_digits(inputs, response, copies), copies)
    else:
        if are_alike:
            _require_same_labels(_index_labels(inputs), _index_labels(response))
        inputs, response = _row_by_row(inputs, response)
        copies += _lone_counters(inputs, response, copies)

    outputs = [name for name in response.names if name not in {*key, *copies}]
    if not outputs:
        raise InputError(f"{response.name} has no column but its key. Give it the responses.")
    labels = [name for name in key if labels_rows(name, _values(inputs, name))]
    return Pair(inputs, response.only(outputs), labels)


def _values(table: Table, name: str) -> pd.Series:
    values = table.frame[name] if name in table.frame.columns else table.row_labels[name]
    return pd.Series(np.asarray(values), table.frame.index)


def _names(table: Table) -> list[str]:
    return [*filter(None, table.row_labels), *table.names]


def _label_columns(table: Table) -> list[str]:
    """List the columns that are called like labels of the runs, and hold such labels."""
    names = filter(is_named_like_a_label, table.names)
    return [name for name in names if labels_rows(name, table.frame[name])]


def _with_inputs_name_for_labels(inputs: Table, response: Table) -> Table:
    """One file may say Run or run_id where the other says run. Their values show the match."""
    for name in _label_columns(response):
        if name in _names(inputs):
            break
        labels = set(_texts(response.frame[name]))
        for other in [*filter(None, inputs.row_labels), *_label_columns(inputs)]:
            if other not in _names(response) and labels <= set(_texts(_values(inputs, other))):
                return response.renamed({name: other})
    return response


def _lone_counters(inputs: Table, response: Table, copies: Sequence[str]) -> list[str]:
    """List run numbers that only the response has. They are no outputs, and must be in order."""
    counters = [name for name in _label_columns(response) if name not in copies]
    # An output such as case_count has gaps between its values.
    counters = [name for name in counters if labels_rows("", response.frame[name])]
    if len(counters) == len(response.names):
        return []
    for name in counters:
        numbers = _numbers(response, name)
        if numbers is not None and np.any(np.diff(numbers) < 0):
            raise InputError(
                f"{response.name} is not in the order of its column {name!r}, which {inputs.name} "
                "lacks. Give both that column, or remove it if the rows already match."
            )
    return counters


def _shared_names(inputs: Table, response: Table) -> list[str]:
    if response.names == numbered_names(len(response.names)):
        response = response.only([])
    known = set(_names(response))
    return [name for name in _names(inputs) if name in known]


def _require_key(table: Table, key: Sequence[str]) -> None:
    for name in key:
        if name not in _names(table):
            raise InputError(f"{table.name} has no key {name!r}. {suggestion(name, _names(table))}")


def _find_key(
    inputs: Table, response: Table, shared: Sequence[str], used: Collection[str]
) -> list[str]:
    """Return a shared name whose values tell the runs apart, if there is one."""
    has_other_outputs = not set(response.names) <= set(shared)
    for name in shared:
        values = _values(inputs, name)
        is_ignored_number = name not in used and values.dtype.kind in "iu" and values.is_unique
        is_key = labels_rows(name, values) or (is_ignored_number and has_other_outputs)
        if not is_key or response.names == [name]:
            continue
        others = _values(response, name)
        is_index = name in inputs.row_labels or name in response.row_labels
        if is_index and len(values) == len(others) and set(_texts(values)) != set(_texts(others)):
            # An index may count from 0 in one and from 1 in the other.
            _require_same_labels(pd.Index(values), pd.Index(others))
            continue
        return [name]
    return []


def _texts(values: pd.Series) -> list[str]:
    """Spell a key alike whether it is a number or text, with or without leading zeros."""
    texts = []
    for value in values.astype(object):
        text = str(value) if isinstance(value, int) else level_label(value)
        texts.append("" if pd.isna(value) else str(int(text)) if text.isdecimal() else text)
    return texts


def _joined(inputs: Table, response: Table, key: Sequence[str]) -> tuple[Table, Table]:
    """Put the response in the order of the inputs."""
    runs, answered = (_keys_of(table, key) for table in (inputs, response))
    row_of_run = answered.get_indexer(runs)
    unknown = answered[~answered.isin(runs)]
    if len(unknown):
        remedy = "Add their inputs, or remove them."
        if (row_of_run < 0).any():
            remedy = "Check that both number the runs alike."
        raise InputError(
            f"{response.name} has runs that {inputs.name} lacks: {', '.join(key)} is "
            f"{quoted(unknown, 3)}. {remedy}"
        )
    frame = response.frame.reset_index(drop=True).reindex(row_of_run)
    # Messages about a cell give its row in its own file.
    frame.index = response.frame.index[row_of_run]
    return inputs, response.with_frame(frame)


def _keys_of(table: Table, key: Sequence[str]) -> pd.Index:
    by_name = [_texts(_values(table, name)) for name in key]
    keys = pd.Index([", ".join(parts) for parts in zip(*by_name, strict=True)], object)
    if not keys.is_unique:
        raise InputError(
            f"{table.name} has several rows where {', '.join(key)} is "
            f"{quoted(keys[keys.duplicated()][:1])}, so it cannot be joined on that. Keep one row "
            "for each run, with a column for each output."
        )
    return keys


def _numbers(table: Table, name: str) -> np.ndarray | None:
    values = _values(table, name).infer_objects()
    return values.to_numpy(float) if values.dtype.kind in "iuf" else None


def _is_copy(inputs: Table, response: Table, name: str) -> bool:
    """Say whether the response's column of this name holds only values that the input has."""
    known = set(_texts(_values(inputs, name)))
    return known.issuperset(_texts(_with_inputs_digits(inputs, response, [name]).frame[name]))


def _with_inputs_digits(inputs: Table, response: Table, names: Sequence[str]) -> Table:
    """Replace each number that is nearly one of an input's values by that value."""
    columns = {}
    for name in names:
        columns[name] = _values(response, name)
        exact, printed = _numbers(inputs, name), _numbers(response, name)
        if exact is None or printed is None or not np.isfinite(exact).any():
            continue
        known = np.unique(exact[np.isfinite(exact)])
        nearest = known[np.searchsorted(known[:-1] / 2 + known[1:] / 2, printed)]
        is_near = np.abs(nearest - printed) <= _ROUNDING * np.ptp(known)
        columns[name] = np.where(is_near, nearest, printed)
    return response.with_frame(response.frame.assign(**columns))


def _are_in_order(inputs: Table, response: Table, copies: Sequence[str]) -> bool:
    if len(inputs) != len(response):
        return False
    for name in copies:
        exact, printed = _numbers(inputs, name), _numbers(response, name)
        if exact is None or printed is None:
            is_same = _texts(_values(inputs, name)) == _texts(_values(response, name))
        else:
            rounding = _ROUNDING * np.ptp(exact[np.isfinite(exact)])
            is_same = np.allclose(exact, printed, rtol=0, atol=rounding, equal_nan=True)
        if not is_same:
            return False
    return True


def _index_labels(table: Table) -> pd.Index | None:
    return table.row_labels.get("", table.row_labels.get(str(table.frame.index.name)))


def _require_same_labels(labels: pd.Index | None, others: pd.Index | None) -> None:
    """Rows are about to be paired in order, which is wrong if their labels say otherwise."""
    if labels is None or others is None or len(labels) != len(others) or labels.equals(others):
        return
    remedy = "Give the labels the same name in both, which makes them a key."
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
    return Table(
        pd.DataFrame(table.frame.to_numpy().T, columns=numbered_names(len(table))), table.name
    )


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
