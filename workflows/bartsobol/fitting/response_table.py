"""The response as a table with a column for each output, wherever it comes from."""

import math
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bartsobol_engine.errors import InputError, StoreError
from bartsobol_storage.access.addresses import Options
from bartsobol_storage.access.files import File
from bartsobol_storage.inputs.header import clean_name, numbered_names
from bartsobol_storage.stores.schema import COORDINATES, VARIABLES
from bartsobol_storage.tables import Table
from bartsobol_storage.tables.array_files import holds_arrays
from bartsobol_storage.tables.failures import markers_for
from bartsobol_storage.tables.flattening import UNNAMED, output_coordinates
from bartsobol_storage.tables.frames import as_frame
from bartsobol_storage.tables.lists import with_lists_spread
from bartsobol_storage.tables.vectors import Coordinates, Vector

# A coordinate along the outputs cannot have a name that results use.
_TAKEN = {*VARIABLES, *COORDINATES, "explained", "row"} - {"output"}


def file_and_choice(y: str, options: Options) -> tuple[str, list[str]] | None:
    """Read FILE, or FILE:NAME with a name or a pattern. Return None if there is no such file."""
    if _is_file(y, options):
        return y, []
    path, _, name = y.rpartition(":")
    if path and _is_file(path, options):
        return path, [clean_name(name)]
    return (y, []) if "://" in y else None


def _is_file(name: str, options: Options) -> bool:
    file = File(name, options)
    try:
        return file.children() is None or holds_arrays(file)
    except StoreError:
        return False


def response_in_file(table: Table, missing: Any) -> Table:
    """Mend what reading a file of responses as any other table gets wrong."""
    is_unnamed = table.names == numbered_names(len(table.names))
    table.has_names = not is_unnamed
    is_whole_pair = [dtype.kind for dtype in table.frame.dtypes] == ["i", "i"]
    if is_unnamed and is_whole_pair and table.delimiter == ",":
        raise InputError(
            f"{table.name} holds either two outputs, or one with decimal commas. Put a row of "
            "names above two, or write one with decimal points."
        )
    if table.names in ([marker] for marker in ("NA", "N/A", *markers_for(["y"], missing))):
        # That is no name, but the first run's failure.
        rows = [table.frame.index[0] - 1, *table.frame.index]
        table.has_names = False
        return table.with_frame(table.frame.reindex(rows).set_axis([UNNAMED], axis=1))
    return table


def response_in_memory(y: Any) -> Table:
    """Take values, a row of values for each run, or a table."""
    if isinstance(y, list) and y and isinstance(y[0], list | np.ndarray):
        y = y if len(set(map(np.size, y))) == 1 else pd.Series(y, dtype=object)
    shape = y.shape if hasattr(y, "shape") else np.shape(y)
    if len(shape) not in (1, 2):
        raise InputError("y must name columns of x, or have a value or a row for each row of x.")
    if math.prod(shape[1:]) == 1:
        table = Table(_one_column(y, is_table=len(shape) > 1), "y")
    elif isinstance(y, pd.DataFrame) and _has_an_axis(y):
        array = xr.DataArray(y.rename_axis(index="run", columns="output"))
        vector = Vector(list(map(clean_name, y)), output_coordinates(array, "run"))
        table = Table(y.set_axis(vector.columns, axis=1), "y")
        table.vectors = {UNNAMED: vector}
    else:
        frame = as_frame(y, "y")
        table = Table.from_cells(frame, list(frame), "y", keeps_empty_rows=True)
        table.has_names = not isinstance(getattr(y, "columns", pd.RangeIndex(0)), pd.RangeIndex)
        if not table.has_names:
            table.frame.columns = pd.Index(numbered_names(frame.shape[1]), object)
    if isinstance(y, pd.Series | pd.DataFrame):
        table.take_labels_from(y.index)
    return table


def _has_an_axis(y: pd.DataFrame) -> bool:
    """Columns labelled by years or depths keep those labels, and do not become text."""
    return y.columns.dtype.kind in "iufM" and not y.columns.equals(pd.RangeIndex(y.shape[1]))


def _one_column(y: Any, is_table: bool) -> pd.DataFrame:
    if is_table:
        y = as_frame(y, "y").iloc[:, 0] if hasattr(y, "columns") else np.asanyarray(y).ravel()
    name = "y" if getattr(y, "name", None) in (None, "") else str(y.name)
    values = y if isinstance(y, pd.Series | pd.Categorical | list) else np.asanyarray(y)
    return pd.Series(values).to_frame(name)


def as_outputs(table: Table, missing: Any, has_outputs: bool) -> tuple[Table, Coordinates]:
    """Name each column by its output, and return the coordinates along several outputs.

    The table keeps only those of its vectors that it holds whole.
    """
    markers = markers_for(table.names, missing)
    table = with_lists_spread(_with_names(table), markers)
    present = set(table.names)
    table.vectors = {
        name: vector
        for name, vector in table.vectors.items()
        if vector.columns and present.issuperset(vector.columns)
    }
    if len(table.names) == 1 and not has_outputs:
        return table, {}
    vectors = list(table.vectors.values())
    if len(vectors) == 1 and vectors[0].columns == table.names:
        coordinates = vectors[0].coordinates
        table = table.renamed(dict(zip(table.names, _texts(coordinates["output"]), strict=True)))
    else:
        coordinates = {"output": np.array(table.names, object)} | _shared_coordinates(table)
        for name, vector in table.vectors.items():
            if name in table.units:
                table.units = table.units | dict.fromkeys(vector.columns, table.units[name])
    renamed = {f"output_{name}" if name in _TAKEN else name: x for name, x in coordinates.items()}
    return table, renamed


def _with_names(table: Table) -> Table:
    """Outputs without names are y, or y1, y2 and so on."""
    count = len(table.names)
    if table.has_names or table.names != numbered_names(count):
        return table.with_frame(table.frame)
    names = [f"y{number + 1}" for number in range(count)] if count > 1 else ["y"]
    named = table.renamed(dict(zip(table.names, names, strict=True)))
    if UNNAMED in table.units:
        named.units = table.units | {"y": table.units[UNNAMED]}
    return named


def _texts(labels: np.ndarray) -> list[str]:
    return list(map(str, labels))


def _shared_coordinates(table: Table) -> Coordinates:
    """Several fields on the same dimensions keep those, and gain one that tells them apart."""
    vectors = table.vectors.values()
    columns = [name for vector in vectors for name in vector.columns]
    kinds = {tuple((name, x.dtype.kind) for name, x in v.coordinates.items()) for v in vectors}
    if len(kinds) != 1 or sorted(columns) != sorted(table.names):
        return {}
    order = pd.Index(columns).get_indexer(table.names)
    quantity = [name for name, vector in table.vectors.items() for _ in vector.columns]
    shared = {
        name: np.concatenate([vector.coordinates[name] for vector in vectors])[order]
        for name, _ in kinds.pop()[1:]
    }
    return {"quantity": np.array(quantity, object)[order]} | shared
