"""The values of a labelled array, with NaN wherever NetCDF's conventions say that it has none."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from bartsobol_storage.access.extras import library_errors

_CODING = ("_FillValue", "missing_value", "scale_factor", "add_offset")
# What the netCDF library leaves where nothing was written, if a variable names no fill value.
_DEFAULT_FILLS = {
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "i8": -9223372036854775806,
}


def masked_values(variable: xr.Variable) -> np.ndarray:
    """Read a variable: unpacked, with bytes as text, and with NaN for masked or invalid values."""
    with library_errors("ensemble"):
        if any(name in variable.attrs for name in _CODING):
            variable = _decoded(variable)
        values = variable.to_numpy()
    if values.dtype.kind in "SO":
        return np.vectorize(_as_text, otypes=[object])(values)
    if values.dtype.kind not in "iuf":
        return values
    low, high = _valid_range(variable)
    is_masked = (values < low) | (values > high)
    for fill, tolerance in _fills(variable, values.dtype):
        is_masked |= np.abs(values - np.float64(fill)) <= tolerance
    values = values.astype(values.dtype.newbyteorder("="), copy=False)
    return np.where(is_masked, np.nan, values) if is_masked.any() else values


def _fills(variable: xr.Variable, dtype: np.dtype) -> Iterator[tuple[float, float]]:
    """Yield the values that mark a gap and that xarray leaves, each with its rounding."""
    encoding = variable.encoding
    scale = encoding.get("scale_factor", 1)
    offset = encoding.get("add_offset", 0)
    is_packed = (scale, offset) != (1, 0)
    stored = np.dtype(encoding.get("dtype", dtype)) if is_packed else dtype
    marks: list[Any] = list(np.ravel(encoding.get("missing_value", [])))
    # The largest unsigned number is real data as often as not, unless the values are packed.
    if is_packed or stored.kind != "u":
        marks.append(_DEFAULT_FILLS.get(stored.str[1:]))
    for mark in marks:
        # A mark may be text, or have more digits than the values.
        with contextlib.suppress(TypeError, ValueError):
            fill = float(mark) * scale + offset
            yield fill, abs(scale) / 2 if is_packed else 1e-7 * abs(fill) * (dtype.kind == "f")


def _decoded(variable: xr.Variable) -> xr.Variable:
    coded = xr.Dataset({"values": variable.to_base_variable()})
    return xr.decode_cf(coded, decode_times=False, decode_timedelta=False)["values"].variable


def _as_text(cell: object) -> object:
    return cell.decode(errors="replace") if isinstance(cell, bytes) else cell


def _valid_range(variable: xr.Variable) -> tuple[float, float]:
    attrs = variable.attrs
    each_end = attrs.get("valid_min", -np.inf), attrs.get("valid_max", np.inf)
    try:
        ends = np.array(attrs.get("valid_range", each_end), float).reshape(2)
    except ValueError:
        return -np.inf, np.inf
    stated = [attrs[name] for name in ("valid_range", "valid_min", "valid_max") if name in attrs]
    scale = variable.encoding.get("scale_factor")
    if scale is not None and all(np.asarray(each).dtype.kind in "iu" for each in stated):
        # Whole numbers bound the values as they were packed.
        ends = np.sort(
            (ends + np.array([-0.5, 0.5])) * scale + variable.encoding.get("add_offset", 0)
        )
    return float(ends[0]), float(ends[1])
