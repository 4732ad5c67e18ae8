"""What a coordinate or dimension stands for, by its CF attributes or its customary name."""

import re
from collections.abc import Mapping
from typing import Any, Literal

from xdineof.conventions.attributes import text_of
from xdineof.conventions.units import standard_spelling

Role = Literal["time", "latitude", "longitude", "y", "x", "level", "station"]

_NAMES: dict[Role, re.Pattern[str]] = {
    "time": re.compile(
        r"t|x?times?(_?\d+|_counter)?|(valid|ocean)_time|dates?|datetime|timestamp"
        r"|days?|months?|years?|dayofyear|doy|images?|frames?|records?"
    ),
    "latitude": re.compile(r"(nav_|x|g)?lat(itude)?s?(_?\d+|_rho)?"),
    "longitude": re.compile(r"(nav_|x|g)?lon(g|gitude)?s?(_?\d+|_rho)?"),
    "y": re.compile(r"n?[yj]c?|rows?|lines?|rlat|northing|south_north|eta_rho"),
    "x": re.compile(r"n?[xi]c?|col(umn)?s?|rlon|easting|west_east|xi_rho"),
    "level": re.compile(
        r"z|[zp]?lev(el)?s?|depth[tuvw]?|altitude|height|layer|s_rho|bands?|wavelength|member"
    ),
    "station": re.compile(r"(n_?)?(station|site|buoy|gauge|location)s?(_id)?"),
}
_STANDARD_NAMES: dict[str, Role] = {
    "time": "time",
    "latitude": "latitude",
    "longitude": "longitude",
    "projection_y_coordinate": "y",
    "projection_x_coordinate": "x",
    "grid_latitude": "y",
    "grid_longitude": "x",
    "depth": "level",
    "height": "level",
    "altitude": "level",
    "air_pressure": "level",
}
_UNITS: dict[str, Role] = {"degrees_north": "latitude", "degrees_east": "longitude"}
_AXES: dict[str, Role] = {"t": "time", "y": "y", "x": "x", "z": "level"}
INDEX_NAMES = {"latitude": "row of the grid", "longitude": "column of the grid"}
"""The long names of axes that are only named lat and lon."""
_OF_INDEX: dict[str, Role] = {INDEX_NAMES["latitude"]: "y", INDEX_NAMES["longitude"]: "x"}


def role_of(name: str, attrs: Mapping[str, Any]) -> Role | None:
    units = text_of(attrs, "units")
    if role := _STANDARD_NAMES.get(text_of(attrs, "standard_name")):
        return role
    if role := _UNITS.get(standard_spelling(units) or ""):
        return role
    if role := _OF_INDEX.get(text_of(attrs, "long_name")):
        return role
    if " since " in units:
        return "time"
    named = next((role for role, names in _NAMES.items() if names.fullmatch(name.lower())), None)
    if named in ("latitude", "longitude"):
        return named
    if long_name := {"latitude", "longitude"} & {text_of(attrs, "long_name")}:
        return _STANDARD_NAMES[long_name.pop()]
    if text_of(attrs, "positive") in ("up", "down"):
        return "level"
    return _AXES.get(text_of(attrs, "axis"), named)
