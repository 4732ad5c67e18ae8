"""CF attributes for coordinates and results."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xdineof.conventions.attributes import numbers
from xdineof.conventions.calendars import DAY, GREGORIAN
from xdineof.conventions.flag_values import FLAG_MEANINGS, MASKED
from xdineof.conventions.quantities import is_anomaly
from xdineof.conventions.roles import role_of
from xdineof.conventions.units import temperature_unit as temperature_unit
from xdineof.conventions.units import units_of
from xdineof.reading import Grid, TimeAxis
from xdineof.reading.xarray_internals import plain_variable

CONVENTIONS = "CF-1.11"
TIME_UNITS = "milliseconds since 1970-01-01"
"""Fixed, and in whole numbers, so that appending never re-encodes or rounds a time."""


AXES = {
    "latitude": {"standard_name": "latitude", "units": "degrees_north"},
    "longitude": {"standard_name": "longitude", "units": "degrees_east"},
}
# These describe the input's file, or name variables that are not carried over.
_STALE = {
    "_FillValue", "missing_value", "actual_range", "bounds", "coordinates", "ancillary_variables",
    "grid_mapping", "cell_measures", "valid_min", "valid_max", "valid_range", "scale_factor",
    "add_offset", "CLASS", "NAME", "DIMENSION_LIST", "REFERENCE_LIST",
}  # fmt: skip

# Names that data servers made up.
_STANDARD_NAMES = dict.fromkeys(
    (
        "concentration_of_chlorophyll_in_sea_water",
        "mass_concentration_chlorophyll_concentration_in_sea_water",
    ),
    "mass_concentration_of_chlorophyll_in_sea_water",
)
_MAPPING_NUMBERS = re.compile(
    r"semi_m..or_axis|inverse_flattening|earth_radius|false_(easting|northing)|standard_parallel"
    r"|(.*_)?(longitude|latitude)(_.*)?|scale_factor_at_.*|perspective_point_height"
)


def plain(attrs: dict[Any, Any]) -> dict[str, Any]:
    """Attributes as JSON data under names that CF allows, without those that no longer hold."""
    result: dict[str, Any] = {}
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
        blank = not items or (isinstance(value, str) and not value.strip())
        if simple and not blank and key not in _STALE and not str(key).startswith("_"):
            name = re.sub(r"\W", "_", str(key), flags=re.ASCII)[:200]
            name = name if name[:1].isalpha() else f"attribute_{name}"
            # A mended name must not pass for one that means something.
            while name != key and (name in attrs or name in result or name in _STALE):
                name += "_"
            result[name] = value
    return result


def _described(name: str, attrs: dict[str, Any]) -> dict[str, Any]:
    """Plain attributes with a long name, and with units and a standard name that CF tools take."""
    result = plain(attrs)
    standard = str(result.get("standard_name", "")).strip()
    mended = {
        "units": units_of(result),
        "standard_name": _STANDARD_NAMES.get(standard, standard)
        if re.fullmatch(r"\w+", standard, re.ASCII)
        else None,
    }
    for key, value in mended.items():
        if key in result and result[key] != value:
            result[f"original_{key}"] = result.pop(key)
            result |= {key: value} if value else {}
    return result | {"long_name": str(result.get("long_name", name))}


def _mapping_attrs(attrs: dict[str, Any]) -> dict[str, Any]:
    """Some providers write a projection's numbers as text."""
    for key in filter(_MAPPING_NUMBERS.fullmatch, attrs):
        if isinstance(attrs[key], str) and len(found := numbers(attrs, key)):
            attrs[key] = found.tolist() if len(found) > 1 else found.item()
    return plain(attrs)


def grid_coordinates(grid: Grid) -> xr.Dataset:
    coords = {}
    for name, coord in grid.coords.variables.items():
        attrs = _described(str(name), coord.attrs)
        if "grid_mapping_name" in attrs:
            attrs = _mapping_attrs(attrs)
        elif grid.latitude is not None:
            attrs |= AXES.get(role_of(str(name), coord.attrs) or "", {})
        values = np.asarray(coord.values)
        if values.dtype.kind in "OSU":
            values = values.astype(str).astype(object)
        coords[name] = plain_variable(coord.dims, values, attrs)
    return xr.Dataset(coords=coords)


def links(grid: xr.Dataset, dims: Sequence[str]) -> dict[str, str]:
    """What ties a variable to its grid mapping, and to coordinates that are not its dimensions."""
    extra = [str(name) for name in grid.coords if name not in dims]
    mappings = [name for name in extra if "grid_mapping_name" in grid.variables[name].attrs]
    found = {"coordinates": " ".join(extra)} if extra else {}
    return found | ({"grid_mapping": mappings[0]} if len(mappings) == 1 else {})


def time_coordinate(time: TimeAxis, dim: str) -> xr.Variable:
    if time.calendar is None:
        return plain_variable(dim, time.values, {"long_name": "time, without dates", "axis": "T"})
    return plain_variable(dim, time.values, {"standard_name": "time", "axis": "T"})


def encoded_time(axis: xr.Variable, time: TimeAxis) -> xr.Variable:
    """The coordinate as it is stored."""
    if time.calendar is None:
        return axis
    stamps = np.rint(time.days * DAY).astype(np.int64)
    attrs = axis.attrs | {"units": TIME_UNITS, "calendar": time.calendar}
    if time.calendar in ("standard", "proleptic_gregorian", "julian"):
        attrs["units_metadata"] = "leap_seconds: none"
    return plain_variable(axis.dims, stamps, attrs)


def label_coordinate(name: str, label: xr.Variable, dim: str) -> xr.Variable:
    """A further coordinate along time."""
    return xr.Variable(dim, label.values, _described(name, label.attrs))


def encoded_label(label: xr.Variable) -> xr.Variable:
    """Such a coordinate as it is stored. Its dates are floats, since some may be missing."""
    if label.dtype.kind != "M":
        return label
    stamps = (label.values - np.datetime64(0, "ms")) / np.timedelta64(1, "ms")
    attrs = label.attrs | {"units": TIME_UNITS, "calendar": GREGORIAN}
    return plain_variable(label.dims, stamps, attrs | {"units_metadata": "leap_seconds: none"})


def value_attrs(name: str, attrs: dict[str, Any]) -> dict[str, Any]:
    result = _described(name, attrs)
    if temperature_unit(result):
        known = "on_scale" if "standard_name" in result else "unknown"
        kind = "difference" if is_anomaly(name, result) else known
        result.setdefault("units_metadata", f"temperature: {kind}")
    return result


def difference_attrs(description: str, attrs: dict[str, Any], log: bool) -> dict[str, Any]:
    """For a quantity on the scale that the analysis works in."""
    if log:
        return {"long_name": f"{description}, in log10 units", "units": "1", "transform": "log10"}
    result = {"long_name": description}
    if units := units_of(plain(attrs)):
        result["units"] = units
    if temperature_unit(result):
        result["units_metadata"] = "temperature: difference"
    return result


def flag_attrs(name: str, masked_meaning: str = "") -> dict[str, Any]:
    meanings = f"{FLAG_MEANINGS} {masked_meaning}".strip()
    return {
        "long_name": f"origin of {name}",
        "standard_name": "status_flag",
        "flag_values": list(range(len(meanings.split()))),
        "flag_meanings": meanings,
    }


def masked_meaning(attrs_of_flag: Mapping[str, Any]) -> str:
    """Return the meaning of the flag for a mask that changes, or nothing if a result has none."""
    return "".join(str(attrs_of_flag.get("flag_meanings", "")).split()[MASKED : MASKED + 1])
