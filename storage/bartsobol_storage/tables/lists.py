"""Columns with a list of numbers in each cell."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bartsobol_engine.messages import worded
from bartsobol_storage.tables.table import CELL_AS_MISSING, Table
from bartsobol_storage.tables.vectors import as_numbers, vector_of


def with_lists_spread(table: Table, markers: Sequence[str]) -> Table:
    """Give each column of lists a column for each place. `markers` are those of failed runs."""
    frames = []
    vectors = dict(table.vectors)
    for name in table.names:
        is_numeric = table.frame[name].dtype.kind in "biuf"
        values = None if is_numeric else _read_lists(table, name, markers)
        if values is None:
            frames.append(table.frame[name])
            continue
        columns = [name]
        if values.shape[1] > 1:
            vectors[name] = vector_of(name, {"output": np.arange(values.shape[1])})
            columns = vectors[name].columns
        frames.append(pd.DataFrame(values, table.frame.index, columns))
    if all(isinstance(each, pd.Series) for each in frames):
        return table
    spread = table.with_frame(pd.concat(frames, axis=1))
    spread.vectors = vectors
    return spread


def _read_lists(table: Table, name: str, markers: Sequence[str]) -> np.ndarray | None:
    """Return the values (row, place), or None if the column does not hold lists."""
    cells = table.frame[name].astype(object)
    is_shortened = cells.map(lambda cell: isinstance(cell, str) and " ... " in cell)
    fault = "was shortened with '...' when it was saved. Save a column for each value."
    table.refuse(is_shortened.to_numpy(bool), name, fault)

    lists = list(map(as_numbers, cells))
    lengths = np.array([0 if each is None else len(each) for each in lists])
    if not lengths.any():
        return None
    is_list = np.array([each is not None for each in lists])
    codes, texts = table.with_frame(cells.mask(is_list).to_frame()).cells(name)
    is_text = np.array([*(text not in markers for text in texts), False])[codes]
    remedy = worded("If it marks a failed run, pass {marker}.", marker=CELL_AS_MISSING)
    table.refuse(is_text, name, "holds {}, which is no list of numbers. " + remedy)
    # Lists of several lengths may be on different grids, which no column could show.
    fault = f"has fewer than {lengths.max():,} values. Put all runs on one grid, with NaN for gaps."
    table.refuse((lengths > 0) & (lengths < lengths.max()), name, fault)

    values = np.full((len(cells), lengths.max()), np.nan)
    for row in np.flatnonzero(lengths):
        values[row] = lists[row]
    return values
