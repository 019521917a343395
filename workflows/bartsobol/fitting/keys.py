"""What two tables have in common that names their runs: labels, or copies of the inputs."""

import re
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from bartsobol_engine.errors import InputError, quoted
from bartsobol_storage.inputs.header import level_label
from bartsobol_storage.tables import Table
from bartsobol_storage.tables.row_labels import is_named_like_a_label, labels_rows

# A response may repeat an input with fewer digits. This is a share of the input's range.
_ROUNDING = 0.02


def names_in(table: Table) -> list[str]:
    """List a table's named labels of rows, and then its columns."""
    return list(dict.fromkeys([*filter(None, table.row_labels), *table.names]))


def values_of(table: Table, name: str) -> pd.Series:
    values = table.frame[name] if name in table.frame.columns else table.row_labels[name]
    return pd.Series(np.asarray(values), table.frame.index)


def texts_of(table: Table, name: str) -> list[str]:
    """Spell a key alike whether it is a number or text, with or without leading zeros."""
    return list(map(_as_text, values_of(table, name).astype(object)))


def _as_text(value: object) -> str:
    if np.all(pd.isna(value)):
        return ""
    text = str(value) if isinstance(value, int) else level_label(value)
    return str(int(text)) if text.isdecimal() else text


def numbers_of(table: Table, name: str) -> np.ndarray | None:
    values = values_of(table, name).infer_objects()
    return values.to_numpy(float) if values.dtype.kind in "iuf" else None


def label_columns(table: Table) -> list[str]:
    """List the columns that are called like labels of the runs, and hold no measurement."""
    labels = []
    for name in filter(is_named_like_a_label, table.names):
        numbers = numbers_of(table, name)
        is_whole = numbers is None or not np.any(np.nan_to_num(numbers) % 1)
        if is_whole and len(set(texts_of(table, name))) > 2:
            labels.append(name)
    return labels


def is_in_order(table: Table, name: str) -> bool:
    """Say whether labels rise down the table, with run10 after run9."""

    def with_numbers(text: str) -> str:
        return re.sub(r"\d+", lambda digits: digits[0].zfill(30), text)

    texts = list(map(with_numbers, texts_of(table, name)))
    return texts == sorted(texts)


def find_key(inputs: Table, response: Table, used: Collection[str]) -> tuple[str, str] | None:
    """Return the names, in each table, of labels that both have. `used` are the real inputs."""
    shared = [name for name in names_in(inputs) if name in names_in(response)]
    has_other_outputs = not set(response.names) <= set(shared)
    for name in shared:
        values = values_of(inputs, name)
        is_left_out = name not in used and values.dtype.kind in "iu" and values.is_unique
        is_key = labels_rows(name, values) or (is_left_out and has_other_outputs)
        if is_key and response.names != [name]:
            return name, name
    return _key_under_two_names(inputs, response)


def _key_under_two_names(inputs: Table, response: Table) -> tuple[str, str] | None:
    """One file may say run where the other says task_id. Their values show the match."""
    candidates = label_columns(response) if len(response.names) > 1 else []
    for name, labels in response.row_labels.items():
        # An index that simply counts its rows says nothing of which runs they are.
        counts_its_rows = len(labels) == len(inputs) and is_in_order(response, name)
        if name and labels_rows(name, labels) and not counts_its_rows:
            candidates.append(name)
    for name in [*filter(None, inputs.row_labels), *label_columns(inputs)]:
        known = set(texts_of(inputs, name))
        if len(known) < len(inputs):
            continue
        matches = [other for other in candidates if known.issuperset(texts_of(response, other))]
        if len({tuple(texts_of(response, other)) for other in matches}) > 1:
            raise InputError(
                f"Each of {quoted(matches)} in {response.name} could be the {name!r} of "
                f"{inputs.name}. Give the right one that name."
            )
        if matches:
            return name, matches[0]
    return None


def rows_by_key(inputs: Table, response: Table, pairs: Sequence[tuple[str, str]]) -> np.ndarray:
    """Return the response's row for each run, or -1, given the key's names in both tables."""
    runs = _keys(inputs, [name for name, _ in pairs])
    answered = _keys(response, [name for _, name in pairs])
    row_of_run = answered.get_indexer(runs)
    unknown = answered[~answered.isin(runs)]
    if len(unknown):
        remedy = "Add their inputs, or remove them."
        if (row_of_run < 0).any():
            remedy = "Check that both number the runs alike."
        raise InputError(
            f"{response.name} has runs that {inputs.name} lacks: "
            f"{', '.join(name for _, name in pairs)} is {quoted(unknown, 3)}. {remedy}"
        )
    return np.asarray(row_of_run)


def _keys(table: Table, names: Sequence[str]) -> pd.Index:
    by_name = [texts_of(table, name) for name in names]
    keys = pd.Index([", ".join(parts) for parts in zip(*by_name, strict=True)], object)
    if not keys.is_unique:
        raise InputError(
            f"{table.name} has several rows where {', '.join(names)} is "
            f"{quoted(keys[keys.duplicated()][:1])}, so it cannot be joined on that. Keep one row "
            "for each run, with a column for each output."
        )
    return keys


def find_copies(inputs: Table, response: Table, used: Collection[str]) -> list[str]:
    """List the inputs that the response has too: by name, and with values in their range."""
    copies = []
    for name in [name for name in names_in(response) if name in used]:
        exact = numbers_of(inputs, name)
        printed = numbers_of(response, name)
        if exact is None or printed is None:
            is_known = np.isin(texts_of(response, name), texts_of(inputs, name))
        else:
            low, high, slack = _range_of(exact)
            is_known = ~((printed < low - slack) | (printed > high + slack))
        if is_known.mean() > 0.9:
            copies.append(name)
    return copies


def _range_of(values: np.ndarray) -> tuple[float, float, float]:
    """Return the ends of an input's values, and how far rounding may have moved one."""
    finite = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
    return finite.min(), finite.max(), _ROUNDING * np.ptp(finite) or 1.0


def rows_by_copies(inputs: Table, response: Table, copies: Sequence[str]) -> np.ndarray:
    """Return the response's row for each run, or -1: the one that repeats that run's inputs."""
    from scipy.spatial import KDTree

    points = [_as_distances(inputs, response, name) for name in copies]
    runs, answered = (np.column_stack(columns) for columns in zip(*points, strict=True))
    if len(runs) == len(answered) and np.abs(runs - answered).max() <= 1:
        return np.arange(len(runs))
    distances, nearest = KDTree(runs).query(answered, k=2, p=np.inf)
    is_clear = (distances[:, 0] <= 1) & (2 * distances[:, 0] < distances[:, 1])
    is_clear &= ~pd.Index(nearest[:, 0]).duplicated()
    if not is_clear.all():
        raise InputError(
            f"{response.name} repeats {quoted(copies, 4)}, but its row "
            f"{response.frame.index[np.argmin(is_clear)]} matches no one run of {inputs.name}. "
            "Give both a column of run numbers, or rename those columns if they are outputs."
        )
    row_of_run = np.full(len(runs), -1)
    row_of_run[nearest[:, 0]] = np.arange(len(answered))
    return row_of_run


def _as_distances(inputs: Table, response: Table, name: str) -> list[np.ndarray]:
    """Put both tables' values on a scale where 1 is the most that rounding explains."""
    exact = numbers_of(inputs, name)
    printed = numbers_of(response, name)
    if exact is None or printed is None:
        codes = pd.factorize(pd.Series(texts_of(inputs, name) + texts_of(response, name)))[0]
        return np.split(10.0 * codes, [len(inputs)])
    low, _, slack = _range_of(exact)
    far = -10 / _ROUNDING
    scaled = ((values - low) / slack for values in (exact, printed))
    return [np.where(np.isfinite(values), values, far) for values in scaled]
