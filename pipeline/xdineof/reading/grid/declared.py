"""Turning what other tools than CF say of a grid's place into attributes of its coordinates.

stackstac, odc and rasterio give the place in the attributes `crs` and `transform`. Geostationary
satellites give their scanning angles. The coordinates keep their numbers, so that a result lines
up with its input in xarray.
"""

from collections.abc import Mapping
from importlib.util import find_spec
from typing import Any

import numpy as np
import xarray as xr

from xdineof.conventions.attributes import KM_PER_RADIAN, TO_CENTRE, numbers, text_of
from xdineof.conventions.projections import as_wkt, describe_crs, mapping_of
from xdineof.conventions.roles import role_of
from xdineof.reading.formats.geotiff import MAPPING

ATTRIBUTES = ("crs", "transform")


def with_declared_place(
    coords: xr.Dataset, sizes: Mapping[str, int], attrs: Mapping[str, Any]
) -> xr.Dataset:
    """Amend the coordinates of a grid by the `ATTRIBUTES` of its variable and by its mapping."""
    roles = {role_of(dim, coords[dim].attrs if dim in coords else {}): dim for dim in sizes}
    rows, columns = roles.get("y", roles.get("latitude")), roles.get("x", roles.get("longitude"))
    if not (rows and columns):
        return coords
    if mapping := mapping_of(coords):
        return _with_scanning_angles(coords, (rows, columns), mapping)
    if MAPPING in coords or not find_spec("pyproj") or not (wkt := as_wkt(attrs.get("crs"))):
        return coords
    mapping, *meanings = describe_crs(wkt)
    if "latitude" in roles and mapping["grid_mapping_name"] != "latitude_longitude":
        return coords  # The attribute has outlived a reprojection.
    placed = {MAPPING: xr.Variable((), np.zeros((), np.int32), mapping)}
    transform = numbers(attrs, "transform")
    is_upright = len(transform) in (6, 9) and not transform[[1, 3]].any() and transform[::4].all()
    axes = transform[[[5, 4], [2, 0]]] if is_upright else np.full((2, 2), np.nan)
    for dim, meaning, (edge, step) in zip((rows, columns), meanings, axes, strict=True):
        if dim in coords and coords[dim].dtype.kind in "fiu":
            values, axis_attrs = coords[dim].values, coords[dim].attrs
            at_corners = {TO_CENTRE: float(step / 2)} if _are_corners(values, edge, step) else {}
            placed[dim] = xr.Variable(dim, values, {**meaning, **axis_attrs, **at_corners})
        elif is_upright:
            placed[dim] = xr.Variable(dim, edge + step * (np.arange(sizes[dim]) + 0.5), meaning)
    return coords.assign_coords(placed)


def _are_corners(values: np.ndarray, edge: float, step: float) -> bool:
    """Whether these are the first corners of adjacent cells. The array may have been cut."""
    cells = (values - edge) / step
    is_whole = np.abs(cells - np.rint(cells)) < 0.01
    return bool(is_whole.all() and (np.abs(np.diff(np.rint(cells))) == 1).all())


def _with_scanning_angles(
    coords: xr.Dataset, dims: tuple[str, str], mapping: Mapping[str, Any]
) -> xr.Dataset:
    height = numbers(mapping, "perspective_point_height")
    has_degrees = any(
        role_of(str(n), c.attrs) == "latitude" and c.ndim for n, c in coords.coords.items()
    )
    in_radians = all(d in coords and text_of(coords[d].attrs, "units")[:3] == "rad" for d in dims)
    if has_degrees or not in_radians or len(height) != 1:
        return coords
    scale = {KM_PER_RADIAN: float(height[0]) / 1000}
    return coords.assign_coords({dim: coords[dim].assign_attrs(scale) for dim in dims})
