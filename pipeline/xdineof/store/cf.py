"""CF attributes for coordinates and results."""

from typing import Any

import numpy as np
import xarray as xr

from xdineof.reading import Grid, TimeAxis
from xdineof.reading.roles import role_of

CONVENTIONS = "CF-1.11"
TIME_UNITS = "milliseconds since 1970-01-01"
"""Fixed, and in whole numbers, so that appending never re-encodes or rounds a time."""

LAND, OBSERVED, FILLED, OUTLIER, SPARSE_IMAGE, SPARSE_PIXEL = range(6)
FLAG_MEANINGS = "land observed filled rejected_as_outlier image_too_empty pixel_too_empty"

_AXES = {
    "latitude": {"standard_name": "latitude", "units": "degrees_north"},
    "longitude": {"standard_name": "longitude", "units": "degrees_east"},
}
# These describe the input's file, or name variables that are not carried over.
_STALE = {
    "_FillValue", "missing_value", "actual_range", "bounds", "coordinates", "ancillary_variables",
    "grid_mapping", "cell_measures", "valid_min", "valid_max", "valid_range", "scale_factor", "add_offset",
}  # fmt: skip


def plain(attrs: dict[Any, Any]) -> dict[str, Any]:
    """Attributes as JSON data, without those that no longer hold."""
    result = {}
    for key, value in attrs.items():
        if isinstance(value, np.ndarray | np.generic):
            value = value.tolist()
        if isinstance(value, bytes):
            value = value.decode(errors="replace")
        items = value if isinstance(value, list | tuple) else [value]
        simple = all(
            isinstance(item, str | int) or (isinstance(item, float) and np.isfinite(item))
            for item in items
        )
        if simple and key not in _STALE and not str(key).startswith("_"):
            result[str(key)] = value
    return result


def grid_coordinates(grid: Grid) -> xr.Dataset:
    coords = {}
    for name, coord in grid.coords.variables.items():
        attrs = plain(coord.attrs)
        if grid.latitude is not None:
            attrs |= _AXES.get(role_of(str(name), coord.attrs) or "", {})
        values = (
            coord.values.astype(str).astype(object) if coord.dtype.kind in "OSU" else coord.values
        )
        coords[name] = xr.Variable(coord.dims, values, attrs)
    return xr.Dataset(coords=coords)


def time_coordinate(time: TimeAxis, dim: str) -> xr.Variable:
    if time.calendar is None:
        return xr.Variable(dim, time.values, {"long_name": "time, without dates", "axis": "T"})
    return xr.Variable(dim, time.values, {"standard_name": "time", "axis": "T"})


def encoded_time(variable: xr.Variable, time: TimeAxis) -> xr.Variable:
    """The coordinate as it is stored."""
    if time.calendar is None:
        return variable
    stamps = np.rint(time.days * 86_400_000).astype(np.int64)
    return xr.Variable(
        variable.dims, stamps, variable.attrs | {"units": TIME_UNITS, "calendar": time.calendar}
    )


def value_attrs(name: str, attrs: dict[str, Any]) -> dict[str, Any]:
    return {"long_name": name} | plain(attrs)


def difference_attrs(description: str, attrs: dict[str, Any], log: bool) -> dict[str, Any]:
    """For a quantity on the scale that the analysis works in."""
    if log:
        return {"long_name": f"{description}, in log10 units", "units": "1", "transform": "log10"}
    return {"long_name": description} | ({"units": str(attrs["units"])} if "units" in attrs else {})


def flag_attrs(name: str) -> dict[str, Any]:
    return {
        "long_name": f"origin of {name}",
        "standard_name": "status_flag",
        "flag_values": list(range(SPARSE_PIXEL + 1)),
        "flag_meanings": FLAG_MEANINGS,
    }
