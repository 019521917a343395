"""From `x` and `y` as the user has them to two tables, of the inputs and of the response."""

import contextlib
import os
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bartsobol.caveats.collecting import collecting_caveats
from bartsobol.fitting.pairing import Files, paired, partner_of
from bartsobol.fitting.response_table import (
    as_outputs,
    file_and_choice,
    response_in_file,
    response_in_memory,
)
from bartsobol_engine.errors import InputError, quoted
from bartsobol_engine.messages import worded
from bartsobol_storage.access.addresses import Options
from bartsobol_storage.access.files import File
from bartsobol_storage.inputs.header import Caveat, clean_name
from bartsobol_storage.tables import Table
from bartsobol_storage.tables.ensembles import Ensemble
from bartsobol_storage.tables.formats import open_table_or_ensemble
from bartsobol_storage.tables.vectors import Coordinates, Vector

_FILE_NAME = re.compile(r"\.(csv|tsv|txt|dat|xlsx|parquet|nc|npy|npz|zarr)$", re.I)


class Reading(NamedTuple):
    """What the user said of a table of runs."""

    categorical: Sequence[str] = ()
    use: Sequence[str] = ()
    ignore: Sequence[str] = ()
    missing: Any = ()  # markers, or markers by column
    link: str | None = None
    encoding: str | None = None
    storage_options: Options = None
    key: Sequence[str] = ()


class GivenRuns(NamedTuple):
    """Tables with the same rows, failed runs among them."""

    inputs: Table
    response: Table
    categorical: set[str]
    coordinates: Coordinates  # along several outputs, and empty for a single response


class _Tables(NamedTuple):
    inputs: Table
    response: Table
    not_inputs: Sequence[str]  # columns of `inputs` that are the response or the key
    has_outputs: bool = False  # even if the response is one column


def inputs_and_response(x: Any, y: Any, reading: Reading, caveats: list[Caveat]) -> GivenRuns:
    """Read x and y. What is noticed in their files is added to `caveats`."""
    with collecting_caveats(caveats), contextlib.ExitStack() as files:
        runs = files.enter_context(_opened(x, "x", reading, reading.categorical))
        if patterns := _response_patterns(runs, y, reading.storage_options):
            tables = _from_one_source(runs, patterns, not isinstance(y, str), reading)
        else:
            tables = _from_two_sources(runs, x, y, reading, files)

    table = tables.inputs
    response = tables.response
    for pattern in reading.missing if isinstance(reading.missing, Mapping) else ():
        if pattern not in [*response.names, *response.vectors]:
            table.matching([str(pattern)])
    response, coordinates = as_outputs(response, reading.missing, tables.has_outputs)
    categorical = set(table.matching(reading.categorical))
    return GivenRuns(
        _chosen_inputs(table, reading, tables.not_inputs), response, categorical, coordinates
    )


def _opened(
    source: Any, name: str, reading: Reading, text_columns: Sequence[str] = ()
) -> contextlib.AbstractContextManager[Table | Ensemble]:
    if isinstance(source, str | os.PathLike):
        source = File(source, reading.storage_options)
    return open_table_or_ensemble(
        source, name, reading.encoding, text_columns, keeps_empty_rows=True
    )


def _response_patterns(runs: Table | Ensemble, y: Any, options: Options) -> list[str]:
    """Return y as names or patterns of columns, unless it is a file or the values themselves."""
    if isinstance(y, str):
        name = clean_name(y)
        if isinstance(runs, Ensemble):
            is_column = bool(runs.matching([name]))
        else:
            is_column = runs.own_name(name) in [*runs.names, *runs.vectors]
        is_file = file_and_choice(y, options) is not None or _FILE_NAME.search(y)
        return [name] if is_column or not is_file else []
    is_words = isinstance(y, list | tuple | pd.Index) and all(isinstance(each, str) for each in y)
    if not is_words:
        return []
    if isinstance(runs, Ensemble):
        return list(map(clean_name, y)) if len(set(y)) == len(y) else []
    # As many words as rows are values.
    if len(y) == len(runs):
        return []
    if len(set(y)) < len(y) > len(runs.names):
        raise InputError(f"x has {len(runs)} rows and y has {len(y)}. Give one y for each row.")
    return list(map(clean_name, y))


def _from_one_source(
    runs: Table | Ensemble, patterns: list[str], is_list: bool, reading: Reading
) -> _Tables:
    table = runs.as_inputs(patterns, reading.use) if isinstance(runs, Ensemble) else runs
    _refuse_short_rows(table)
    names = list(dict.fromkeys(name for each in patterns for name in table.matching([each])))
    if isinstance(runs, Table):
        # A spreadsheet's empty rows below the runs are no failed runs.
        n_rows = np.flatnonzero(table.frame.notna().any(axis=1)).max(initial=0) + 1
        table = table.take(slice(n_rows))
    keys = table.matching([name for name in reading.key if name not in table.row_labels])
    has_outputs = is_list or names != [table.own_name(patterns[0])]
    return _Tables(table, table.only(names), [*names, *keys], has_outputs)


def _from_two_sources(
    runs: Table | Ensemble, x: Any, y: Any, reading: Reading, files: contextlib.ExitStack
) -> _Tables:
    chosen: list[str] = []
    response: Table | Ensemble
    if isinstance(y, str | os.PathLike):
        path, chosen = file_and_choice(os.fspath(y), reading.storage_options) or (y, [])
        response = files.enter_context(_opened(path, "y", reading))
    elif isinstance(y, xr.Dataset | xr.DataArray) or getattr(y, "ndim", 0) > 2:
        response = files.enter_context(_opened(y, "y", reading))
    else:
        response = response_in_memory(y)

    if isinstance(runs, Ensemble):
        runs = runs.as_inputs(use=reading.use, partner=partner_of(response))
        # Labels that xarray carried over from a frame's index were never asked to match.
        runs.row_labels.pop("", None)
    _refuse_short_rows(runs)
    if isinstance(response, Ensemble):
        response = response.as_response(chosen, partner_of(runs))
    if isinstance(y, str | os.PathLike):
        response = response_in_file(response, reading.missing)

    # A column to be ignored may be in either table.
    in_response = [name for name in reading.ignore if name in response.names]
    unwanted = [name for name in in_response if name not in runs.names]
    runs = runs.with_frame(runs.frame)
    runs.vectors = runs.vectors | dict.fromkeys(unwanted, Vector([], {}))

    sources = Files(isinstance(x, str | os.PathLike), isinstance(y, str | os.PathLike))
    pair = paired(runs, response, reading.key, _input_names(runs, reading), sources)
    names = pair.response.matching(chosen) if chosen else pair.response.names
    response = pair.response.only([name for name in names if name not in unwanted] or names)
    return _Tables(pair.inputs, response, [name for name in pair.keys if name not in reading.use])


def _input_names(table: Table, reading: Reading) -> list[str]:
    used = table.matching(reading.use) if reading.use else table.names
    ignored = set(table.matching([name for name in reading.ignore if name not in table.row_labels]))
    return [name for name in used if name not in ignored]


def _chosen_inputs(table: Table, reading: Reading, not_inputs: Sequence[str]) -> Table:
    left_out = set(not_inputs)
    names = [name for name in _input_names(table, reading) if name not in left_out]
    if not names:
        fault = worded(
            "{name} has no column left to be an input. Check {use=} and {ignore=}.", name=table.name
        )
        unread = [name for name, vector in table.vectors.items() if not vector.columns]
        if unread:
            fault += worded(" Of {unread}, name the inputs in {use=}.", unread=quoted(unread))
        raise InputError(fault)
    return table.only(names)


def _refuse_short_rows(table: Table) -> None:
    if table.delimiter == " ":
        fault = "is empty, and spaces cannot show which cell is lost. Write NaN for an empty cell."
        table.refuse(table.frame.iloc[:, -1].isna().to_numpy(), table.names[-1], fault)
