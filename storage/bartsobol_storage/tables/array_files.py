"""Files of arrays: NetCDF, Zarr, and NumPy's .npy and .npz."""

import collections
import contextlib
import importlib.util
import io
import json
import re
import warnings
from collections.abc import Hashable, Iterator, Mapping
from typing import IO, Any

import numpy as np
import xarray as xr

from bartsobol_engine.errors import InputError
from bartsobol_engine.messages import Message, python_only
from bartsobol_storage.access.extras import library_errors, require
from bartsobol_storage.access.files import File, naming, open_member

# Starts the name of a dimension that had none.
BY_LENGTH = "axis_of_"
_NPY = b"\x93NUMPY"
_CLASSIC_NETCDF = (b"CDF\x01", b"CDF\x02")
_NEWER_NETCDF = (b"CDF\x05", b"\x89HDF\r\n\x1a\n")
_ZARR_DOCUMENTS = {"zarr.json", ".zgroup", ".zarray"}
# Only coordinates are read as times. A response in days stays a number.
_WITHOUT_TIMES: dict[str, Any] = {"decode_times": False, "decode_timedelta": False}


def holds_arrays(file: File) -> bool:
    """Say whether a file or a folder is in one of these formats. Our own stores are not."""
    names = file.children()
    with naming(file.name):
        if names is not None:
            return bool(_ZARR_DOCUMENTS.intersection(names)) and "_bartsobol" not in names
        return file.head.startswith((_NPY, *_CLASSIC_NETCDF, *_NEWER_NETCDF)) or _is_npz(file)


@contextlib.contextmanager
def open_arrays(file: File) -> Iterator[np.ndarray | xr.Dataset]:
    """Yield a lone array without labels, or a Dataset whose values are read when asked for."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings())
        # xarray remarks on a variable with two fill values, and masks both, as it should.
        warnings.simplefilter("ignore", xr.SerializationWarning)
        with naming(file.name):
            arrays = _open(file, stack)
        yield arrays


def _open(file: File, stack: contextlib.ExitStack) -> np.ndarray | xr.Dataset:
    if file.children() is not None:
        return _open_zarr(file, stack)
    if file.head.startswith(_NPY):
        with file.open() as stream:
            return _read_npy(stream)
    if _is_npz(file):
        return _read_npz(file)
    return _open_netcdf(file, stack)


def _is_npz(file: File) -> bool:
    if not file.head.startswith(b"PK\x03\x04"):
        return False
    with file.open_zip() as archive:
        return all(name.endswith(".npy") for name in archive.namelist())


def _read_npy(stream: IO[bytes]) -> np.ndarray:
    content = stream.read()
    header = content[: content.find(b"\n", len(_NPY) + 4)]
    if b"'|O'" in header:
        raise InputError(
            Message(
                "it holds pickled objects, which can run code and so are never opened. If you "
                "trust it, ",
                python_only("load it with NumPy's allow_pickle=True, and save its .astype(float)."),
            )
        )
    with library_errors("NumPy file"):
        return np.asarray(np.load(io.BytesIO(content), allow_pickle=False))


def _read_npz(file: File) -> xr.Dataset:
    with file.open_zip() as archive:
        arrays = {
            name.removesuffix(".npy"): _read_npy(open_member(archive, name))
            for name in archive.namelist()
        }
    return _with_dimensions_by_length(arrays)


def _with_dimensions_by_length(arrays: Mapping[str, Any]) -> xr.Dataset:
    """Arrays that do not name their dimensions share those of the same length."""
    variables = {}
    for name, array in arrays.items():
        dimensions = []
        for axis, length in enumerate(array.shape):
            repeats = array.shape[:axis].count(length)
            dimensions.append(f"{BY_LENGTH}{length}" + "_again" * repeats)
        variables[name] = dimensions, np.asarray(array)
    return xr.Dataset(variables)


def _open_netcdf(file: File, stack: contextlib.ExitStack) -> xr.Dataset:
    # The netCDF library would read the lost end of a truncated classic file as zeros.
    engine = "scipy" if file.head.startswith(_CLASSIC_NETCDF) else "netcdf4"
    if engine == "netcdf4":
        require("netCDF4", "netcdf", "A NetCDF-4 file")
    path = stack.enter_context(file.on_disk())
    with library_errors("NetCDF file"):
        if engine == "scipy":
            groups = {"/": xr.open_dataset(path, engine=engine, **_WITHOUT_TIMES)}
        else:
            groups = xr.open_groups(path, engine=engine, **_WITHOUT_TIMES)
    return _as_one_dataset(groups, stack)


def _open_zarr(file: File, stack: contextlib.ExitStack) -> np.ndarray | xr.Dataset:
    import zarr

    with library_errors("Zarr store"):
        root = zarr.open(file.url, mode="r", storage_options=file.storage_options)
        if isinstance(root, zarr.Array):
            _refuse_pickles(root)
            return _without_fill(root)
        members = root.members(max_depth=None)
        arrays = {path: node for path, node in members if isinstance(node, zarr.Array)}
        for array in arrays.values():
            _refuse_pickles(array)
        if all(map(_names_its_dimensions, arrays.values())):
            is_consolidated = root.metadata.consolidated_metadata is not None
            options: Any = {
                "consolidated": is_consolidated,
                "storage_options": file.storage_options,
            }
            groups = xr.open_groups(file.url, engine="zarr", **options, **_WITHOUT_TIMES)
        else:
            groups = {
                "/": _with_dimensions_by_length({x: _without_fill(arrays[x]) for x in arrays})
            }
    return _in_order_of_names(_as_one_dataset(dict(sorted(groups.items())), stack))


def _in_order_of_names(dataset: xr.Dataset) -> xr.Dataset:
    """Zarr lists its arrays in an order that varies, and the order of inputs must not."""

    def with_numbers(name: Hashable) -> list[str]:
        return [
            part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", str(name))
        ]

    variables = {
        name: dataset[name].variable for name in sorted(dataset.variables, key=with_numbers)
    }
    return xr.Dataset(variables).set_coords(list(dataset.coords))


def _without_fill(array: Any) -> np.ndarray:
    """Read a bare Zarr array. Its default fill, 0, cannot be told from a real 0."""
    values = np.asarray(array)
    if values.dtype.kind not in "iuf" or not array.fill_value:
        return values
    is_fill = values == array.fill_value
    return np.where(is_fill, np.nan, values) if is_fill.any() else values


def _names_its_dimensions(array: Any) -> bool:
    names = getattr(array.metadata, "dimension_names", None)
    return bool(names or not array.shape or "_ARRAY_DIMENSIONS" in array.attrs)


def _refuse_pickles(array: Any) -> None:
    description = array.metadata.to_dict()
    description.pop("attributes", None)
    if "pickle" in json.dumps(description, default=str).lower():
        raise InputError(
            f"its array {array.path!r} is pickled, which can run code and so is never opened. "
            "Save it as numbers or text."
        )


def _as_one_dataset(groups: Mapping[str, xr.Dataset], stack: contextlib.ExitStack) -> xr.Dataset:
    """Gather the variables of all groups. A name that several have gets its group's path."""
    for group in groups.values():
        stack.callback(group.close)
    counts = collections.Counter(name for group in groups.values() for name in group.data_vars)
    renamed = []
    for path, group in groups.items():
        repeated = [name for name in group.data_vars if counts[name] > 1]
        renamed.append(group.rename({name: f"{path}/{name}".lstrip("/") for name in repeated}))
    try:
        merged = xr.merge(renamed, compat="equals", join="exact")
    except ValueError:
        raise InputError(
            "its groups have different coordinates or lengths along a dimension of one name. "
            "Save the inputs and the response as a file each."
        ) from None
    return merged.assign_coords({name: _as_times(merged[name].variable) for name in merged.coords})


def _as_times(coordinate: xr.Variable) -> xr.Variable:
    """Decode "days since ...". Where real dates cannot hold the times, keep the numbers."""
    if " since " not in str(coordinate.attrs.get("units")):
        return coordinate
    has_calendars = importlib.util.find_spec("cftime") is not None
    coder = xr.coders.CFDatetimeCoder(use_cftime=has_calendars)
    try:
        times = coder.decode(coordinate.to_base_variable()).to_numpy()
        if has_calendars:
            texts = [each.isoformat() for each in times.ravel()]
            times = np.array(texts, "datetime64[us]").reshape(times.shape)
    except (ValueError, OverflowError):
        return coordinate
    return xr.Variable(coordinate.dims, times)
