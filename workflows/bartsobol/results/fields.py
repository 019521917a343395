"""Find the plane on which a result's outputs lie: the globe, or two dimensions of their own."""

import json
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bartsobol.results.overall import read_variance, slabs_of_draws


class _Angle(NamedTuple):
    """How to know a latitude or a longitude."""

    name: str  # a pattern
    unit: str  # a pattern
    limit: float  # in degrees, either way


# Such as lat, Latitude, nav_lat, lat_rho, XLAT, geolat and latCell. A rotated rlat is none.
_NAME = r"(?i:(^|_)([ctuvx]|geo|grid|nav)?{})($|[_\dA-Z])"
_LATITUDE = _Angle(_NAME.format("lat(s|itudes?)?"), "degrees?[_ ]?n(orth)?", 90.5)
_LONGITUDE = _Angle(_NAME.format("lon(s|g|gitudes?)?"), "degrees?[_ ]?e(ast)?", 720)
_UPRIGHT = re.compile(r"^[yz]$|depth|^p?lev|height|^alt|pressure|north|^rlat$", re.I)
_TIME = re.compile("time|year|month|day|hour|step", re.I)
# Several fields that were fitted together lie along this coordinate.
_QUANTITY = "quantity"

# Arrays with a value for each output, by name.
_ByOutput = Mapping[str, np.ndarray]


class Field(NamedTuple):
    """The places at which outputs lie. Arrays are by place, but for `place` itself."""

    x_name: str
    y_name: str
    x: np.ndarray
    y: np.ndarray
    is_geographic: bool  # if so, x and y are degrees east and north
    place: np.ndarray  # by output
    cell: tuple[np.ndarray, ...]  # the place's position along each dimension that spans the plane
    pooled: dict[str, int]  # the length of each dimension that does not

    @property
    def is_weighted(self) -> bool:
        """Whether the outputs at a place count by their variance. Those in other units cannot."""
        return _QUANTITY not in self.pooled


def field_of(result: xr.Dataset) -> Field | None:
    """Return where the outputs lie, or None if they have neither places nor two dimensions."""
    coordinates = coordinates_of_outputs(result)
    positions = _positions(coordinates)
    units = json.loads(result.attrs.get("units", "{}"))
    east = _find_degrees(coordinates, units, _LONGITUDE)
    north = _find_degrees(coordinates, units, _LATITUDE)
    if east and north:
        x_name, x = east
        y_name, y = north
        spanning = [dim for dim in positions if _moves_along(dim, positions, x, y)]
    elif len(positions) > 1:
        x_name, y_name = _choose_axes(list(positions), coordinates)
        x = coordinates[x_name]
        y = coordinates[y_name]
        spanning = [x_name, y_name]
    else:
        return None
    if not spanning:
        return None
    _, first_output, place = np.unique(
        [positions[dim] for dim in spanning], return_index=True, return_inverse=True, axis=1
    )
    return Field(
        x_name,
        y_name,
        x[first_output],
        y[first_output],
        is_geographic=bool(east and north),
        place=place.ravel(),
        cell=tuple(positions[dim][first_output] for dim in spanning),
        pooled={dim: int(positions[dim].max()) + 1 for dim in positions if dim not in spanning},
    )


def coordinates_of_outputs(result: xr.Dataset) -> dict[str, np.ndarray]:
    """Return the values of every coordinate that lies along ``output``, by name."""
    return {
        str(name): coordinate.to_numpy()
        for name, coordinate in result.coords.items()
        if coordinate.dims == ("output",)
    }


def means_by_place(result: xr.Dataset, measure: str, field: Field) -> np.ndarray:
    """Return posterior means (place, input), or NaN where no output has any variance.

    The outputs at one place are averaged draw by draw, as `overall` averages them all.
    """
    by_place = np.argsort(field.place, kind="stable")
    starts = np.searchsorted(field.place[by_place], np.arange(len(field.x)))
    variance = read_variance(result)
    weight = np.where(variance > 0, variance if field.is_weighted else 1.0, 0.0)
    weight = weight[:, by_place, None]
    total = np.zeros((len(starts), result.sizes["variable"]))
    n_draws = np.zeros((len(starts), 1))
    for draws, shares in slabs_of_draws(result[measure]):
        weighted = np.nan_to_num(shares[:, by_place]) * weight[draws]
        place_sum = np.add.reduceat(weighted, starts, axis=1)
        place_weight = np.add.reduceat(weight[draws], starts, axis=1)
        total += (place_sum / np.where(place_weight > 0, place_weight, 1)).sum(axis=0)
        n_draws += (place_weight > 0).sum(axis=0)
    return np.asarray(total / np.where(n_draws > 0, n_draws, np.nan))


def _positions(coordinates: _ByOutput) -> dict[str, np.ndarray]:
    """Return each output's position along every dimension of the response that is longer than 1."""
    positions = {}
    for dim in _dimensions(coordinates):
        position, _ = pd.factorize(coordinates[dim], sort=False)
        if position.max() > 0:
            positions[dim] = position
    return positions


def _dimensions(coordinates: _ByOutput) -> list[str]:
    """Name the response's dimensions. If it had several, a label is like "lat=10, lon=20"."""
    label = str(coordinates["output"][0])
    dims = [
        name
        for name in coordinates
        if re.search(rf"(^|, |\[){re.escape(name.removeprefix('output_'))}=", label)
    ]
    if len(dims) < 2:
        return ["output"]
    return [_QUANTITY, *dims] if _QUANTITY in coordinates else dims


def _find_degrees(
    coordinates: _ByOutput, units: Mapping[str, str], angle: _Angle
) -> tuple[str, np.ndarray] | None:
    """Return the name of the coordinate that is likeliest to be an angle, and its degrees.

    One with the angle's unit is preferred, and then one with more distinct values.
    """
    candidates = []
    for name, values in coordinates.items():
        unit = units.get(name, "").lower()
        has_unit = re.fullmatch(angle.unit, unit) is not None
        if values.dtype.kind not in "iuf" or not (has_unit or re.search(angle.name, name)):
            continue
        degrees = np.degrees(values) if unit.startswith("rad") else values.astype(float)
        distinct = np.unique(degrees[np.isfinite(degrees)])
        if unit:
            is_angle = unit.startswith(("deg", "rad", "\xb0"))
        else:
            # A dimension without a coordinate only counts its cells.
            is_counting = np.array_equal(distinct, np.arange(len(distinct)))
            is_angle = values.dtype.kind == "f" or not is_counting
        if is_angle and len(distinct) and np.abs(distinct).max() <= angle.limit:
            candidates.append((has_unit, len(distinct), name, degrees))
    if not candidates:
        return None
    *_, name, degrees = max(candidates)
    return name, degrees


def _moves_along(dim: str, positions: _ByOutput, x: np.ndarray, y: np.ndarray) -> bool:
    """Say whether the place changes along one dimension, while the others stay as they are."""
    others = [positions[other] for other in positions if other != dim] or [np.zeros(len(x))]
    with_place = np.nan_to_num([*others, x, y])
    return bool(np.unique(with_place, axis=1).shape[1] > np.unique(others, axis=1).shape[1])


def _choose_axes(dims: Sequence[str], coordinates: _ByOutput) -> tuple[str, str]:
    """Choose the dimensions to draw across and up. Of more than two, times and texts give way."""
    times = [dim for dim in dims if coordinates[dim].dtype.kind in "mM" or _TIME.search(dim)]
    spatial = [dim for dim in dims if dim not in times and coordinates[dim].dtype.kind in "iuf"]
    earlier, later = sorted(dims, key=lambda dim: dim in spatial)[-2:]
    if earlier in times or (_UPRIGHT.search(later) and not _UPRIGHT.search(earlier)):
        return earlier, later
    return later, earlier
