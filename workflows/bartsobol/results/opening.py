"""The labelled result, in memory or read lazily from its store."""

import json
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from bartsobol.trust.results import as_attributes, caveats_of_output
from bartsobol_engine.errors import InputError
from bartsobol_engine.messages import Message, python_only
from bartsobol_storage.inputs.coordinates import along_outputs, output_text
from bartsobol_storage.stores.identity import digest_of
from bartsobol_storage.stores.ledger import read_claim
from bartsobol_storage.stores.location import Location, locate
from bartsobol_storage.stores.result import ResultStore
from bartsobol_storage.stores.schema import COORDINATES, STUDY, VARIABLES, coordinate_dims
from bartsobol_storage.stores.study import checked_study


def open_result(
    path: str | os.PathLike[str], *, storage_options: dict[str, Any] | None = None
) -> xr.Dataset:
    """Open a result that `analyze` stored, or a study.

    Parameters
    ----------
    path : path or URL
    storage_options : dict, optional
        Passed to fsspec for URLs.

    Returns
    -------
    xarray.Dataset
        Backed by Dask arrays. Each chunk is checked against its digest when it is read.

    Raises
    ------
    OSError
        If the run is unfinished or the store is damaged.
    """
    location = locate(path, storage_options)
    claim = read_claim(location)
    if claim and claim.kind == STUDY.name:
        return open_study(location)
    return open_location(location)


def open_study(location: Location) -> xr.Dataset:
    """Check a finished study, and read it into memory."""
    study = xr.open_zarr(checked_study(location), chunks=None, consolidated=True).load()
    labels = {
        name: coordinate.copy(data=_with_plain_texts(coordinate.to_numpy()))
        for name, coordinate in study.coords.items()
    }
    return xr.Dataset(study.assign_coords(labels).data_vars, attrs=study.attrs)


def open_location(location: Location) -> xr.Dataset:
    """Open a finished result lazily. Its ``encoding["location"]`` says where it is."""
    store = ResultStore(location)
    stored = xr.open_zarr(store.labels(), chunks=None, consolidated=True, decode_times=False)
    values = {name: _lazy(store, name, stored[name].shape) for name in VARIABLES if name in stored}
    coordinates = {name: stored[name].to_numpy() for name in COORDINATES if name in stored.coords}
    result = labelled(values, coordinates, stored.attrs)
    result.encoding["location"] = location
    return result


def labelled(
    values: Mapping[str, Any], coordinates: Mapping[str, np.ndarray], attrs: dict[str, Any]
) -> xr.Dataset:
    """Make a result from arrays that have the names and the shapes of the schema."""
    has_outputs = "output" in coordinates
    data = {}
    for name, variable in VARIABLES.items():
        if name in values:
            about = {"long_name": variable.long_name}
            data[name] = (variable.dims(has_outputs), values[name], about)
    coords: dict[str, Any] = {}
    for name, (_, long_name) in COORDINATES.items():
        if name in coordinates:
            labels = _with_plain_texts(coordinates[name])
            coords[name] = (coordinate_dims(name, coordinates), labels, {"long_name": long_name})
    coords |= along_outputs(json.loads(attrs.get("outputs", "{}")))
    return xr.Dataset(data, coords, attrs)


def as_result(result: Any, may_have_outputs: bool = False) -> xr.Dataset:
    """Take a result, a selection of one, or its address, and return it with its usual dimensions.

    The dimension ``output`` is refused unless the caller `may_have_outputs`.
    """
    if isinstance(result, str | os.PathLike):
        result = open_location(locate(result))
    if not isinstance(result, xr.Dataset) or not set(VARIABLES) & set(result.data_vars):
        raise InputError("This is not a result. Pass what `analyze` or `open_result` returned.")
    if "chain" in result.dims:
        raise InputError("This has a dimension for chains. Pass the result itself, not by_chain's.")
    if "output" in result.dims and not may_have_outputs:
        raise InputError(
            Message(
                "This result has several outputs. ",
                python_only(
                    "Pass one, as result.sel(output=...), or all together, as bs.overall(result)."
                ),
            )
        )
    result = _restore_draws(result)
    for dim in ("variable", "member"):
        result = _restore_column(result, dim)
    return about_one_output(result)


def about_one_output(dataset: xr.Dataset) -> xr.Dataset:
    """If one output has been selected, make the attributes speak of that one."""
    if "output" not in dataset.coords or dataset["output"].ndim:
        return dataset
    label = dataset["output"].to_numpy()
    name = output_text(label[()])
    if label.dtype.kind not in "OU":
        name = f"{dataset.attrs['response']} at {name}"
    explained = float(dataset.coords.get("explained", np.nan))
    fit = json.loads(dataset.attrs.get("fit", "{}"))
    fit["explained"] = None if np.isnan(explained) else explained
    attrs = {"response": name, "fit": json.dumps(fit)}
    if "explained" in dataset.coords and "warnings" in dataset.attrs:
        attrs |= as_attributes(caveats_of_output(dataset.attrs, explained))
    return dataset.assign_attrs(attrs)


def has_chains(result: xr.Dataset) -> bool:
    """Say whether any chain has several draws. A list of forests has a chain for each draw."""
    return len(np.unique(result["chain"])) < result.sizes["draw"]


def _restore_draws(result: xr.Dataset) -> xr.Dataset:
    """Restore the draws and their chains, if selecting one or averaging has dropped them."""
    if "draw" not in result.dims:
        result = result.expand_dims("draw")
    chain = result["chain"] if "chain" in result.coords else 0
    chains = np.broadcast_to(chain, result.sizes["draw"])
    return result.assign_coords(draw=result["draw"].to_numpy(), chain=("draw", chains))


def _restore_column(result: xr.Dataset, dim: str) -> xr.Dataset:
    """Restore a dimension, if selecting one label has dropped it, to the variables that had it."""
    if dim in result.dims or dim not in result.coords:
        return result
    labels = {
        name: (dim, np.atleast_1d(result[name]))
        for name, (dims, _) in COORDINATES.items()
        if dims == (dim,) and name in result.coords
    }
    names = [name for name in VARIABLES if name in result and VARIABLES[name].column == dim]
    result = result.drop_vars(list(labels))
    return result.assign(result[names].expand_dims(dim, axis=-1)).assign_coords(labels)


def _with_plain_texts(values: np.ndarray) -> np.ndarray:
    """Hold strings as objects, the one form that netCDF and Zarr writers both take."""
    return values.astype(object) if values.dtype.kind in "TU" else values


def _lazy(store: ResultStore, name: str, shape: tuple[int, ...]) -> Any:
    """Return a variable as a Dask array whose tasks check each stored chunk."""
    import dask.array

    tiles = dict(store.tiles(name, shape))
    token = digest_of([store.location.name, [tile.digest for tile in tiles.values()], shape])
    key = f"{name}-{token[:32]}"
    graph = {(key, *position): (tile.read,) for position, tile in tiles.items()}
    chunks = []
    for axis in range(len(shape)):
        lengths = {position[axis]: tile.shape[axis] for position, tile in tiles.items()}
        chunks.append(tuple(lengths.values()))
    meta = np.empty((0,) * len(shape), VARIABLES[name].dtype)
    return dask.array.Array(graph, key, tuple(chunks), meta=meta)
