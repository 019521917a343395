"""Lay the variables of a Dataset side by side, with a row for each run."""

import collections
import math
import re
from collections.abc import Collection, Hashable

import numpy as np
import pandas as pd
import xarray as xr

from bartsobol_engine.errors import InputError
from bartsobol_storage.access import limits
from bartsobol_storage.access.files import naming
from bartsobol_storage.inputs.header import clean_name
from bartsobol_storage.tables.masks import masked_values
from bartsobol_storage.tables.table import Table
from bartsobol_storage.tables.units import NO_UNIT
from bartsobol_storage.tables.vectors import Coordinates, Vector, vector_of

# The name of an array that has none.
UNNAMED = "x1"
_DESCRIBES = re.compile("long|desc|comment", re.I)
_OF_A_PLACE = re.compile(r"(^|_)x?(lat|lon|long)(itude|gitude)?($|_)", re.I)


def variables_along(dataset: xr.Dataset, dim: Hashable) -> list[Hashable]:
    """List the variables that have this dimension alone, with its own coordinate first."""
    names = [name for name, variable in dataset.variables.items() if variable.dims == (dim,)]
    return sorted(names, key=lambda name: name != dim)


def texts_along(dataset: xr.Dataset, dim: Hashable) -> list[str] | None:
    """Return a text for each place along a dimension, if some variable names them all."""
    names = [name for name in variables_along(dataset, dim) if "unit" not in str(name).lower()]
    # A description is the last resort.
    for name in sorted(names, key=lambda name: _DESCRIBES.search(str(name)) is not None):
        if dataset[name].dtype.kind in "OSUT":
            values = masked_values(dataset[name].variable).tolist()
            if all(isinstance(each, str) for each in values) and len(set(values)) == len(values):
                return list(map(clean_name, values))
    return None


def flatten(dataset: xr.Dataset, runs: Hashable, wanted: Collection[Hashable], name: str) -> Table:
    """Read the wanted variables as columns. The others are known by name, and have none."""
    variables = [
        each for each in dataset.variables if each in wanted and runs in dataset[each].dims
    ]
    with naming(name):
        if not variables:
            raise InputError(f"nothing in it varies along {runs!r}, the dimension of the runs.")
        _require_room(dataset, variables)
        placed = _with_places(dataset, runs)
        vectors = {
            str(each): _as_vector(placed, each, runs)
            for each in variables
            if math.prod(size for dim, size in dataset[each].sizes.items() if dim != runs) > 1
        }
        vectors = _with_own_names(dataset, runs, vectors)
        frames = [_as_frame(dataset[each], runs, vectors.get(str(each))) for each in variables]
        row_labels = _row_labels(dataset, runs, variables)
    frame = pd.concat(frames, axis=1)
    frame.index = row_labels.get(str(runs), frame.index).rename(str(runs))
    table = Table(frame, name)
    unread = {str(each): Vector([], {}) for each in dataset.variables if each not in variables}
    table.vectors = unread | vectors
    # A dimension that xarray named has no name of the user's.
    table.row_labels = {"" if re.fullmatch(r"dim_\d+", x) else x: row_labels[x] for x in row_labels}
    table.units = _units(placed, variables, vectors)
    return table


def output_coordinates(array: xr.DataArray, runs: Hashable) -> Coordinates:
    """Lay all dimensions but that of the runs along `output`. A single one gives its labels."""
    one_run = array.isel({runs: 0}, drop=True)
    along = {}
    for name in dict.fromkeys([*one_run.dims, *one_run.coords]):
        if one_run[name].ndim:
            spread = one_run[name].variable.set_dims(one_run.sizes)
            along[str(name)] = masked_values(spread).ravel()
    labels = along[str(one_run.dims[0])]
    if one_run.ndim > 1:
        by_dim = ([f"{dim}={value}" for value in along[str(dim)]] for dim in one_run.dims)
        labels = np.array([", ".join(parts) for parts in zip(*by_dim, strict=True)], object)
    if len(set(labels.tolist())) < len(labels):
        raise InputError("it has two outputs with the same label. Give each its own.")
    return {"output": labels} | {name: along[name] for name in along if name != "output"}


def _require_room(dataset: xr.Dataset, variables: Collection[Hashable]) -> None:
    count = sum(dataset[name].size for name in variables)
    if count > limits.MAX_ENSEMBLE_VALUES:
        raise InputError(
            f"it has {count:,} values to read, and the limit is {limits.MAX_ENSEMBLE_VALUES:,}. "
            "Save a coarser grid, or fewer times."
        )


def _with_places(dataset: xr.Dataset, runs: Hashable) -> xr.Dataset:
    """Many models save the latitudes and longitudes of an irregular grid as plain variables."""
    places = [
        name
        for name, array in dataset.data_vars.items()
        if runs not in array.dims and _OF_A_PLACE.search(str(name))
    ]
    return dataset.set_coords(places)


def _as_vector(dataset: xr.Dataset, name: Hashable, runs: Hashable) -> Vector:
    array = dataset[name]
    by_run = [each for each in array.coords if runs in array[each].dims]
    return vector_of(str(name), output_coordinates(array.drop_vars(by_run), runs))


def _with_own_names(
    dataset: xr.Dataset, runs: Hashable, vectors: dict[str, Vector]
) -> dict[str, Vector]:
    """Call the columns of a matrix by their texts alone, unless something else has such a name."""
    texts = {}
    for name in vectors:
        others = [dim for dim in dataset[name].dims if dim != runs]
        if len(others) == 1 and (labels := texts_along(dataset, others[0])):
            texts[name] = labels
    counts = collections.Counter(label for labels in texts.values() for label in labels)
    counts.update(str(name) for name in dataset.variables if name != UNNAMED)
    renamed = {
        name: vectors[name]._replace(columns=labels)
        for name, labels in texts.items()
        if all(counts[label] == 1 for label in labels)
    }
    return vectors | renamed


def _as_frame(array: xr.DataArray, runs: Hashable, vector: Vector | None) -> pd.DataFrame:
    values = masked_values(array.variable.transpose(runs, ...)).reshape(array.sizes[runs], -1)
    columns = vector.columns if vector else [clean_name(array.name)]
    return pd.DataFrame(values, columns=pd.Index(columns, object)).infer_objects()


def _row_labels(
    dataset: xr.Dataset, runs: Hashable, columns: Collection[Hashable]
) -> dict[str, pd.Index]:
    is_stacked = runs in dataset.indexes and dataset.indexes[runs].nlevels > 1
    return {
        str(name): pd.Index(masked_values(dataset[name].variable))
        for name in variables_along(dataset, runs)
        if name not in columns and not (name == runs and is_stacked)
    }


def _units(
    dataset: xr.Dataset, variables: Collection[Hashable], vectors: dict[str, Vector]
) -> dict[str, str]:
    """Return the units of the variables, and of the coordinates along their columns."""
    coordinates = [name for vector in vectors.values() for name in vector.coordinates]
    units = {
        clean_name(name): str(dataset[name].attrs.get("units", "")).strip()
        for name in [*variables, *coordinates]
        if name in dataset.variables
    }
    return {name: unit for name, unit in units.items() if unit.lower() not in NO_UNIT}
