"""Match the user's points with the inputs, and evaluate draws there."""

import os
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bartsobol.arguments import require_room
from bartsobol.caveats.collecting import collecting_caveats
from bartsobol.execution import run_tasks, where_readable
from bartsobol_engine.errors import InputError
from bartsobol_storage.access.files import File
from bartsobol_storage.inputs.blanks import filled
from bartsobol_storage.inputs.encoding import encode_inputs
from bartsobol_storage.inputs.header import Header, numbered_names
from bartsobol_storage.inputs.training import ASK_FOR_DATA
from bartsobol_storage.stores.draws import DrawRange
from bartsobol_storage.stores.posterior import PosteriorStore
from bartsobol_storage.tables import Table, read_table
from bartsobol_storage.tables.flattening import texts_along
from bartsobol_storage.tables.frames import is_columnar

_NODE_VISITS_PER_TASK = 200_000_000


def as_points(x: Any, header: Header) -> np.ndarray:
    table = _as_table(x, header)
    if header.sampler == "LightGBM":
        # It saves names with underscores for spaces.
        saved = {name: name.replace(" ", "_") for name in set(table.names) - set(header.names)}
        table.frame = table.frame.rename(
            columns={k: v for k, v in saved.items() if v not in table.names}
        )
    columns = encode_inputs(table, header, range(len(header.inputs)))
    return np.column_stack(list(map(filled, header.inputs, columns)))


def predict_draws(store: PosteriorStore, points: np.ndarray, every: int = 1) -> np.ndarray:
    """Evaluate all draws or, for a plot, one run of them in `every`."""
    if any(block.offset is None for block in store.blocks):
        is_lost = any(each.code == "unknown_scale" for each in store.header.caveats)
        remedy = "Predict in R." if is_lost else f"Read the fit again and {ASK_FOR_DATA}."
        raise InputError(f"The response's mean is unknown. {remedy}")
    require_room(
        8 * len(points) * store.header.n_outputs * store.n_draws // every,
        "Predict fewer rows at a time.",
    )
    step = max(_NODE_VISITS_PER_TASK * store.n_draws // (store.n_nodes * len(points)), 1)
    step = min(step, 4096 if every == 1 else 100)
    ranges = [store.draw_range(at, at + step) for at in range(0, store.n_draws, step * every)]
    where = where_readable(store.location)
    return np.concatenate(run_tasks(_predict, points, ranges, "Predicting", where=where))


def _predict(points: np.ndarray, draws: DrawRange) -> np.ndarray:
    return np.concatenate([draws.model.predict(run, points) for run in draws.read()])


def _as_table(x: Any, header: Header) -> Table:
    if isinstance(x, str | os.PathLike):
        with collecting_caveats([]):
            return _by_position(read_table(File(x)), header)
    if is_columnar(x) or isinstance(x, xr.Dataset) or (_has_texts(x) and x.ndim == 2):
        return _by_position(read_table(x, "x", keeps_empty_rows=True), header)
    if _has_texts(x) and x.ndim == 1 and set(header.names) <= set(x.to_series().index):
        x = x.to_series()
    if isinstance(x, pd.Series | dict):
        x = pd.DataFrame({name: np.atleast_1d(values) for name, values in x.items()})
    if not isinstance(x, pd.DataFrame) or isinstance(x.columns, pd.RangeIndex):
        array = np.atleast_2d(x if isinstance(x, np.ndarray) else np.array(x, object))
        names = list(header.columns) if array.shape[-1] == len(header.columns) else header.names
        if array.ndim != 2 or array.shape[1] != len(names):
            raise InputError(
                f"x has shape {array.shape}, and the posterior has {len(header.inputs)} inputs. "
                "Give a row for each point and a column for each input."
            )
        x = pd.DataFrame(array, columns=names).infer_objects()
    table = read_table(x, "x")
    if len(table) < len(x):
        raise InputError("x has empty rows. Fill them in, or remove them.")
    return table


def _has_texts(x: Any) -> bool:
    """Say whether x is a DataArray that may name the inputs along one of its dimensions."""
    return isinstance(x, xr.DataArray) and any(
        texts_along(x.coords.to_dataset(), dim) for dim in x.dims
    )


def _by_position(table: Table, header: Header) -> Table:
    """Take columns in order if either they or the inputs have only numbers for names."""
    names, numbered = list(header.columns) or header.names, numbered_names(len(table.names))
    is_unnamed = bool(table.aliases) or table.names == numbered
    if is_unnamed and len(names) == len(numbered) and set(names).isdisjoint(table.names):
        return table.with_frame(table.frame.set_axis(names, axis=1))
    return table
