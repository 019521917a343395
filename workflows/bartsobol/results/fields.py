"""Find the plane on which a result's outputs lie: the globe, or two dimensions of their own."""

import json
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bartsobol.results.overall import slabs_of_draws

# Such as lat, Latitude, nav_lat, lat_rho, XLAT, geolat and latCell. A rotated rlat is none.
_NAME = r"(?i:(^|_)([ctuvx]|geo|grid|nav)?{})($|[_\dA-Z])"
_LATITUDE = _NAME.format("lat(s|itudes?)?"), "degrees?[_ ]?n(orth)?"
_LONGITUDE = _NAME.format("lon(s|g|gitudes?)?"), "degrees?[_ ]?e(ast)?"
_UPRIGHT = re.compile(r"^[yz]$|depth|^p?lev|height|^alt|pressure|north|^rlat$", re.I)
_TIME = re.compile("time|year|month|day|hour|step", re.I)
# Several fields that were fitted together lie along this coordinate.
_QUANTITY = "quantity"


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
    along = {
        str(name): each.to_numpy()
        for name, each in result.coords.items()
        if each.dims == ("output",)
    }
    codes = {name: pd.factorize(along[name], sort=False)[0] for name in _dimensions(along)}
    codes = {name: each for name, each in codes.items() if each.max() > 0}
    units = json.loads(result.attrs.get("units", "{}"))
    east = _degrees(along, units, *_LONGITUDE, limit=720)
    north = _degrees(along, units, *_LATITUDE, limit=90.5)
    if east and north:
        (x_name, x), (y_name, y) = east, north
        spanning = [name for name in codes if _moves_along(name, codes, x, y)]
    elif len(codes) > 1:
        spanning = _own_axes(list(codes), along)
        x_name, y_name = spanning
        x, y = along[x_name], along[y_name]
    else:
        return None
    if not spanning:
        return None
    _, first, place = np.unique(
        [codes[name] for name in spanning], return_index=True, return_inverse=True, axis=1
    )
    cell = tuple(codes[name][first] for name in spanning)
    pooled = {name: int(each.max()) + 1 for name, each in codes.items() if name not in spanning}
    is_geographic = bool(east and north)
    return Field(x_name, y_name, x[first], y[first], is_geographic, place.ravel(), cell, pooled)


def means_by_place(result: xr.Dataset, measure: str, field: Field) -> np.ndarray:
    """Return posterior means (place, input), or NaN where no output has any variance.

    The outputs at one place are averaged draw by draw, as `overall` averages them all.
    """
    order = np.argsort(field.place, kind="stable")
    starts = np.searchsorted(field.place[order], np.arange(len(field.x)))
    variance = np.concatenate([slab for _, slab in slabs_of_draws(result["variance"])])
    weight = np.where(variance > 0, variance if field.is_weighted else 1.0, 0.0)[:, order, None]
    total = np.zeros((len(starts), result.sizes["variable"]))
    count = np.zeros((len(starts), 1))
    for draws, shares in slabs_of_draws(result[measure]):
        summed = np.add.reduceat(np.nan_to_num(shares[:, order]) * weight[draws], starts, axis=1)
        weights = np.add.reduceat(weight[draws], starts, axis=1)
        total += (summed / np.where(weights > 0, weights, 1)).sum(axis=0)
        count += (weights > 0).sum(axis=0)
    return np.asarray(total / np.where(count > 0, count, np.nan))


def _dimensions(along: Mapping[str, np.ndarray]) -> list[str]:
    """Name the response's dimensions. If it had several, a label is like "lat=10, lon=20"."""
    label = str(along["output"][0])
    named = [
        name
        for name in along
        if re.search(rf"(^|, |\[){re.escape(name.removeprefix('output_'))}=", label)
    ]
    return [*[_QUANTITY] * (_QUANTITY in along), *named] if len(named) > 1 else ["output"]


def _degrees(
    along: Mapping[str, np.ndarray], units: Mapping[str, str], name: str, unit: str, limit: float
) -> tuple[str, np.ndarray] | None:
    """Return the coordinate that is likeliest to be a latitude, or a longitude, in degrees."""
    candidates = []
    for each, values in along.items():
        stated = units.get(each, "").lower()
        has_unit = re.fullmatch(unit, stated) is not None
        if values.dtype.kind not in "iuf" or not (has_unit or re.search(name, each)):
            continue
        degrees = np.degrees(values) if stated.startswith("rad") else values.astype(float)
        distinct = np.unique(degrees[np.isfinite(degrees)])
        # A dimension without a coordinate only counts its cells.
        counts = values.dtype.kind != "f" and np.array_equal(distinct, np.arange(len(distinct)))
        is_angle = stated.startswith(("deg", "rad", "\xb0")) or not (stated or counts)
        if is_angle and len(distinct) and np.abs(distinct).max() <= limit:
            candidates.append((has_unit, len(distinct), each, degrees))
    return max(candidates)[2:] if candidates else None


def _moves_along(name: str, codes: Mapping[str, np.ndarray], x: np.ndarray, y: np.ndarray) -> bool:
    """Say whether the place changes along one dimension, while the others stay as they are."""
    others = [each for other, each in codes.items() if other != name] or [np.zeros(len(x))]
    with_place = np.nan_to_num([*others, x, y])
    return bool(np.unique(with_place, axis=1).shape[1] > np.unique(others, axis=1).shape[1])


def _own_axes(dims: Sequence[str], along: Mapping[str, np.ndarray]) -> list[str]:
    """Choose the dimensions to draw across and up. Of more than two, times and texts give way."""
    times = [name for name in dims if along[name].dtype.kind in "mM" or _TIME.search(name)]
    spatial = [name for name in dims if name not in times and along[name].dtype.kind in "iuf"]
    upright, across = sorted(dims, key=spatial.__contains__)[-2:]
    if upright in times or (_UPRIGHT.search(across) and not _UPRIGHT.search(upright)):
        return [upright, across]
    return [across, upright]
