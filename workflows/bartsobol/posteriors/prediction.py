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
from bartsobol_engine.messages import Message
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
_LONGEST_TASK = 4096
_LONGEST_STRETCH = 100


def as_points(x: Any, header: Header) -> np.ndarray:
    """Return the user's points (row, input) as the trees see them."""
    table = _as_table(x, header)
    if header.sampler == "LightGBM":
        table = _with_underscores(table, header)
    columns = encode_inputs(table, header, range(len(header.inputs)))
    return np.column_stack(list(map(filled, header.inputs, columns)))


def predict_draws(store: PosteriorStore, points: np.ndarray, every: int = 1) -> np.ndarray:
    """Return values (draw, row), with a last axis for several outputs.

    A plot may ask for only one stretch of draws in `every`.
    """
    _require_mean(store)
    n_values = len(points) * store.header.n_outputs * store.n_draws
    require_room(8 * n_values // every, "Predict fewer rows at a time.")
    affordable = max(_NODE_VISITS_PER_TASK * store.n_draws // (store.n_nodes * len(points)), 1)
    length = min(affordable, _LONGEST_TASK if every == 1 else _LONGEST_STRETCH)
    starts = range(0, store.n_draws, length * every)
    ranges = [store.draw_range(first, first + length) for first in starts]
    where = where_readable(store.location)
    values = np.concatenate(run_tasks(_predict, points, ranges, "Predicting", where=where))
    return values if store.header.outputs else values[..., 0]


def _require_mean(store: PosteriorStore) -> None:
    if any(block.offset is None for block in store.blocks):
        is_lost = any(caveat.code == "unknown_scale" for caveat in store.header.caveats)
        remedy = (
            "Predict in R." if is_lost else Message("Read the fit again and ", ASK_FOR_DATA, ".")
        )
        raise InputError(Message("The response's mean is unknown. ", remedy))


def _predict(points: np.ndarray, draws: DrawRange) -> np.ndarray:
    return np.concatenate([draws.model.predict(batch, points) for batch in draws.read()])


def _with_underscores(table: Table, header: Header) -> Table:
    """Spell the columns as LightGBM saves them, with underscores for spaces."""
    saved = {name: name.replace(" ", "_") for name in set(table.names) - set(header.names)}
    return table.renamed({old: new for old, new in saved.items() if new not in table.names})


def _as_table(x: Any, header: Header) -> Table:
    if isinstance(x, str | os.PathLike):
        with collecting_caveats([]):
            return _by_position(read_table(File(x)), header)
    if is_columnar(x) or isinstance(x, xr.Dataset) or (_has_texts(x) and x.ndim == 2):
        return _by_position(read_table(x, "x", keeps_empty_rows=True), header)
    frame = _as_frame(x, header)
    table = read_table(frame, "x")
    if len(table) < len(frame):
        raise InputError("x has empty rows. Fill them in, or remove them.")
    return table


def _as_frame(x: Any, header: Header) -> pd.DataFrame:
    """Take a frame, one point by name, or bare rows in the order of the inputs."""
    if _has_texts(x) and x.ndim == 1 and set(header.names) <= set(x.to_series().index):
        x = x.to_series()
    if isinstance(x, pd.Series | dict):
        x = pd.DataFrame({name: np.atleast_1d(values) for name, values in x.items()})
    if isinstance(x, pd.DataFrame) and not isinstance(x.columns, pd.RangeIndex):
        return x
    array = np.atleast_2d(x if isinstance(x, np.ndarray) else np.array(x, object))
    has_dummies = array.shape[-1] == len(header.columns)
    names = list(header.columns) if has_dummies else header.names
    if array.ndim != 2 or array.shape[1] != len(names):
        raise InputError(
            f"x has shape {array.shape}, and the posterior has {len(header.inputs)} inputs. "
            "Give a row for each point and a column for each input."
        )
    return pd.DataFrame(array, columns=names).infer_objects()


def _has_texts(x: Any) -> bool:
    """Say whether x is a DataArray that may name the inputs along one of its dimensions."""
    return isinstance(x, xr.DataArray) and any(
        texts_along(x.coords.to_dataset(), dim) for dim in x.dims
    )


def _by_position(table: Table, header: Header) -> Table:
    """Take columns in order if either they or the inputs have only numbers for names."""
    names = list(header.columns) or header.names
    numbered = numbered_names(len(table.names))
    is_unnamed = bool(table.aliases) or table.names == numbered
    if is_unnamed and len(names) == len(numbered) and set(names).isdisjoint(table.names):
        return table.with_frame(table.frame.set_axis(names, axis=1))
    return table
