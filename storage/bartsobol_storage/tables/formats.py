"""Recognise a table's format by its content, and read it whole or in pieces."""

import contextlib
import warnings
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bartsobol_engine.errors import InputError, quoted
from bartsobol_storage.access.extras import library_errors, require
from bartsobol_storage.access.files import File, naming
from bartsobol_storage.access.r_data import is_r_data, only_data_frame, parse_r_data
from bartsobol_storage.inputs.header import clean_name, numbered_names
from bartsobol_storage.tables.array_files import holds_arrays, open_arrays
from bartsobol_storage.tables.ensembles import Ensemble
from bartsobol_storage.tables.frames import as_frame, is_columnar, names_columns
from bartsobol_storage.tables.heading import SAMPLE_ROWS, find_heading
from bartsobol_storage.tables.numbers import decimal_mark
from bartsobol_storage.tables.table import Table
from bartsobol_storage.tables.text import text_pieces
from bartsobol_storage.tables.units import without_units

_MAX_SHEET_CELLS = 50_000_000


@contextlib.contextmanager
def open_table_or_ensemble(
    source: Any,
    name: str = "the table",
    encoding: str | None = None,
    text_columns: Collection[str] = (),
    keeps_empty_rows: bool = False,
) -> Iterator[Table | Ensemble]:
    """Open a `File`, or something in memory. Labelled arrays are not yet laid out as a table."""
    if isinstance(source, File) and holds_arrays(source):
        with open_arrays(source) as arrays:
            yield _from_memory(arrays, source.name, keeps_empty_rows=True)
    elif isinstance(source, File):
        (table,) = table_pieces(source, name, encoding, text_columns, rows=None)
        lines = table.frame.index
        table.has_line_numbers = lines.dtype.kind == "i" and lines.is_monotonic_increasing
        yield _checked(table)
    else:
        yield _from_memory(source, name, keeps_empty_rows)


def read_table(
    source: Any,
    name: str = "the table",
    encoding: str | None = None,
    text_columns: Collection[str] = (),
    keeps_empty_rows: bool = False,
) -> Table:
    """Read a whole table, from a `File` or from memory. Unnamed columns are x1, x2 and so on."""
    with open_table_or_ensemble(source, name, encoding, text_columns, keeps_empty_rows) as opened:
        return opened.as_inputs() if isinstance(opened, Ensemble) else opened


def _from_memory(source: Any, name: str, keeps_empty_rows: bool) -> Table | Ensemble:
    if isinstance(source, np.ndarray) and source.ndim > 2:
        source = xr.DataArray(source)
    if isinstance(source, xr.Dataset | xr.DataArray):
        return Ensemble.of(source, name)
    frame = as_frame(source, name)
    table = Table.from_cells(frame, list(frame), name, keeps_empty_rows=keeps_empty_rows)
    table.has_names = names_columns(source)
    if is_columnar(source):
        # These once lost their names, so programs know their columns by number.
        numbered = numbered_names(frame.shape[1])
        table.aliases = dict(zip(numbered, map(clean_name, frame), strict=True))
    if isinstance(source, pd.DataFrame):
        table.take_labels_from(table.frame.index)
    return _checked(table)


def _checked(table: Table) -> Table:
    if not len(table):
        with naming(table.name):
            raise InputError("it has no rows of data.")
    return without_units(table)


def table_pieces(
    source: File | pd.DataFrame,
    name: str = "the table",
    encoding: str | None = None,
    text_columns: Collection[str] = (),
    rows: int | None = 100_000,
) -> Iterator[Table]:
    """Yield at least one piece, and about `rows` rows in each where the format can be streamed."""
    if isinstance(source, pd.DataFrame):
        whole = Table.from_cells(source, list(source.columns), name)
        step = rows or len(whole) + 1
        yield from (whole.take(slice(at, at + step)) for at in range(0, len(whole) or 1, step))
        return
    with naming(source.name):
        if source.children() is not None:
            raise InputError("it is a folder, and a table is needed.")
        if source.head.startswith(b"PAR1"):
            yield from _parquet_pieces(source, rows)
        elif source.head.startswith(b"PK\x03\x04"):
            yield _read_workbook(source)
        elif is_r_data(source.head):
            with source.open() as stream:
                frame = only_data_frame(parse_r_data(stream.read()))
            yield from table_pieces(frame, source.name, rows=rows)
        elif source.head.startswith(b"\xd0\xcf\x11\xe0"):
            raise InputError("it is an old or encrypted Excel file. Save it as .xlsx or CSV.")
        else:
            yield from text_pieces(source, encoding, text_columns, rows)


def _parquet_pieces(file: File, rows: int | None) -> Iterator[Table]:
    parquet = require("pyarrow.parquet", "tables", "A Parquet file")
    with file.open_raw() as stream, library_errors("Parquet file"):
        reader = parquet.ParquetFile(stream, pre_buffer=False, buffer_size=1 << 20)
        whole = rows is None or reader.metadata.num_rows == 0
        first = 1
        for piece in [reader.read()] if whole else reader.iter_batches(rows, use_threads=False):
            frame = piece.to_pandas(ignore_metadata=True)
            frame.index = pd.RangeIndex(first, first + len(frame))
            first += len(frame)
            yield Table.from_cells(frame, piece.schema.names, file.name)


def _read_workbook(file: File) -> Table:
    with file.open_zip() as archive:
        if "xl/workbook.xml" not in archive.namelist():
            raise InputError("it is a zip archive of no known kind. Unpack it and pass the file.")
    openpyxl = require("openpyxl", "tables", "An Excel file")
    with file.open_raw() as stream, library_errors("workbook"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
        visible = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
        sheets = {sheet.title: _sheet_rows(sheet) for sheet in visible}
    # A sheet of notes has one column.
    tables = {title: rows for title, rows in sheets.items() if any(map(_has_two_cells, rows))}
    if len(tables) > 1:
        raise InputError(f"it has several sheets of data: {quoted(tables)}. Save one by itself.")
    rows = next(iter(tables.values() or sheets.values()), [])
    texts = [["" if cell is None else str(cell) for cell in row] for row in rows[:SAMPLE_ROWS]]
    heading = find_heading(texts)
    width = max(map(len, rows))
    padded = [(*row, *[None] * (width - len(row))) for row in rows]
    frame = pd.DataFrame(padded, dtype=object).iloc[heading.row + 1 :].infer_objects()
    frame.index += 1
    names = (heading.names + [""] * frame.shape[1])[: frame.shape[1]]
    typed = (cell for row in rows[:SAMPLE_ROWS] for cell in row if isinstance(cell, str))
    table = Table.from_cells(frame, names, file.name, decimal_mark(typed, ""))
    table.has_names = heading.has_names
    return table


def _sheet_rows(sheet: object) -> list[tuple[object, ...]]:
    # A sheet may declare any size, so go by the cells that are there.
    sheet.reset_dimensions()  # type: ignore[attr-defined]
    rows, width = [], 1
    for row in sheet.iter_rows(values_only=True):  # type: ignore[attr-defined]
        rows.append(tuple(row))
        width = max(width, len(row))
        if len(rows) * width > _MAX_SHEET_CELLS:
            raise InputError(f"a sheet spans more than {_MAX_SHEET_CELLS:,} cells. Use Parquet.")
    return rows


def _has_two_cells(row: tuple[object, ...]) -> bool:
    return sum(cell is not None for cell in row) > 1
