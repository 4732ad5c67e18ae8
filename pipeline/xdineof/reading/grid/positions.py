"""Which of a grid's coordinates are its latitudes and longitudes."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from xdineof.conventions.attributes import text_of
from xdineof.conventions.longitudes import wrapped
from xdineof.conventions.roles import INDEX_NAMES, role_of
from xdineof.conventions.units import KM_PER_UNIT

_LARGEST = {"latitude": 90.001, "longitude": 720}


def may_be_an_index(values: np.ndarray, attrs: Mapping[str, Any]) -> bool:
    """Of an axis named lat or lon. GDAL gives even row numbers the units of latitudes."""
    return role_of("", attrs) not in _LARGEST or not (values % 1).any()


def without_false_axes(coords: xr.Dataset, dims: tuple[str, ...]) -> xr.Dataset:
    """With axes that are only named lat and lon marked so, where real positions contradict them."""
    marked = {}
    for dim in dims:
        axis = coords.variables.get(dim)
        role = None if axis is None or axis.dtype.kind not in "fiu" else role_of(dim, axis.attrs)
        if axis is None or role not in _LARGEST or not may_be_an_index(axis.values, axis.attrs):
            continue
        others = [c for name, c in _with_role(coords, role).items() if name not in dims]
        if any(_is_usable(other, role) and _contradicts(other, axis) for other in others):
            units = text_of(axis.attrs, "units")
            attrs = {"long_name": INDEX_NAMES[role]}
            attrs |= {"units": units} if units in KM_PER_UNIT else {}
            marked[dim] = xr.Variable(axis.dims, axis.values, attrs)
    return coords.assign_coords(marked) if marked else coords


def geographic(
    coords: xr.Dataset, dims: tuple[str, ...]
) -> tuple[xr.Variable, xr.Variable] | tuple[None, None]:
    found = []
    for role in _LARGEST:
        # A dimension's own coordinate comes last, and so wins.
        choices = sorted(_with_role(coords, role).items(), key=lambda item: item[0] in dims)
        if not choices or not _is_usable(choices[-1][1], role):
            return None, None
        found.append(choices[-1][1])
    latitude, longitude = found
    return (latitude, longitude) if {*latitude.dims, *longitude.dims} == set(dims) else (None, None)


def _with_role(coords: xr.Dataset, role: str) -> dict[Any, xr.Variable]:
    return {
        name: coord
        for name, coord in coords.variables.items()
        if coord.ndim
        and coord.dtype.kind in "fiu"
        and role_of(str(name), coord.attrs) == role
        and np.isfinite(coord.values).any()
    }


def _is_usable(coord: xr.Variable, role: str) -> bool:
    """Pixel numbers are sometimes saved under these names."""
    return bool(np.nanmax(np.abs(coord.values)) <= _LARGEST[role])


def _contradicts(other: xr.Variable, axis: xr.Variable) -> bool:
    """By more than a step, which the mean position of what a cell observed stays within."""
    if axis.dims[0] not in other.dims:
        return False
    values = axis.values.astype(float)
    step = np.abs(np.diff(values)).max(initial=0)
    along = values.reshape([-1 if dim in axis.dims else 1 for dim in other.dims])
    return bool((np.abs(wrapped(other.values - along)) > step).any())
