"""Coordinate reference systems, as the attributes of a CF grid mapping."""

import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from xdineof.conventions.longitudes import wrapped
from xdineof.errors import InputError

if TYPE_CHECKING:
    import xarray as xr
    from pyproj import CRS, Transformer

Box = tuple[float, float, float, float]
_WKT_ATTRIBUTES = ("crs_wkt", "spatial_ref")
_METRES_PER_UNIT = {"m": 1.0, "km": 1000.0, "ft": 0.3048, "us_survey_foot": 1200 / 3937}
_EDGE_POINTS = 101


def require_geotiff_extra(purpose: str) -> None:
    if missing := [name for name in ("rasterio", "pyproj") if not find_spec(name)]:
        raise InputError(
            f"{purpose} needs {' and '.join(missing)}; install the extra with: "
            "pip install 'xdineof[geotiff]'"
        )


def mapping_of(coords: "xr.Dataset") -> Mapping[str, Any]:
    """The attributes of the grid mapping among these coordinates; none if there is no such."""
    found = (coord.attrs for coord in coords.variables.values() if not coord.ndim)
    return next((a for a in found if "grid_mapping_name" in a or wkt_of(a)), {})


def wkt_of(mapping: Mapping[str, Any]) -> str:
    return next((text for key in _WKT_ATTRIBUTES if isinstance(text := mapping.get(key), str)), "")


def crs_of(mapping: Mapping[str, Any]) -> "CRS | None":
    """None if the attributes are too few to tell."""
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    try:
        return _parsed(wkt) if (wkt := wkt_of(mapping)) else CRS.from_cf(dict(mapping))
    except (CRSError, KeyError, TypeError, ValueError):
        return None


@lru_cache(64)
def _parsed(wkt: str) -> "CRS":
    from pyproj import CRS

    return CRS.from_wkt(wkt)


def as_wkt(system: Any) -> str | None:
    """Spell an EPSG code, a PROJ string, WKT or a library's object as WKT, if it is any of them."""
    return _as_wkt(str(system)[:20_000]) if system is not None else None


@lru_cache(64)
def _as_wkt(text: str) -> str | None:
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    # PROJ would take any other word for the name of a system, and find one that resembles it.
    if not re.match(r"(?i)\s*((\+init=)?(epsg|esri|ogc):\w+|\d{4,6}$|\+proj=|\w+\s*\[)", text):
        return None
    try:
        return CRS.from_user_input(text.strip().removeprefix("+init=")).to_wkt()
    except CRSError:
        return None


def horizontal(crs: "CRS") -> "CRS":
    """Without heights, and without a datum shift, which may name files of corrections."""
    while crs.is_compound or crs.is_bound:
        crs = (crs.source_crs if crs.is_bound else None) or crs.sub_crs_list[0]
    return crs


@lru_cache(64)
def describe_crs(wkt: str) -> tuple[dict[str, Any], dict[str, str], dict[str, str]]:
    """The CF attributes of a grid mapping, and those of its y and its x."""
    crs = horizontal(_parsed(wkt))
    with warnings.catch_warnings(action="ignore"):  # Of parameters that only the WKT keeps.
        mapping = crs.to_cf() | {"crs_wkt": wkt}
    if "grid_mapping_name" not in mapping:  # CF has no name for Web Mercator, Mollweide and others.
        method = crs.coordinate_operation.method_name if crs.coordinate_operation else "unknown"
        mapping["grid_mapping_name"] = re.sub(r"\W+", "_", method.lower()).strip("_")
    factor = crs.axis_info[0].unit_conversion_factor if crs.axis_info else np.nan
    if mapping["grid_mapping_name"] == "latitude_longitude" and np.isclose(factor, np.radians(1)):
        north = {"standard_name": "latitude", "units": "degrees_north"}
        return mapping, north, {"standard_name": "longitude", "units": "degrees_east"}
    known = (unit for unit, metres in _METRES_PER_UNIT.items() if abs(factor / metres - 1) < 1e-9)
    units = {"units": unit} if not crs.is_geographic and (unit := next(known, None)) else {}
    y, x = ({"standard_name": f"projection_{axis}_coordinate"} | units for axis in "yx")
    return mapping, y, x


def km_per_unit(crs: "CRS") -> float:
    """Of the axes of a projected system."""
    return float(horizontal(crs).axis_info[0].unit_conversion_factor) / 1000


def other_projection(ours: "xr.Dataset", theirs: "xr.Dataset") -> bool:
    """Whether both coordinates have a WKT, and the same x and y are other places in them.

    Neighbouring UTM zones have tiles with the very same numbers.
    """
    texts = wkt_of(mapping_of(ours)), wkt_of(mapping_of(theirs))
    if not all(texts) or texts[0] == texts[1] or not find_spec("pyproj"):
        return False
    return _differ(*texts)


@lru_cache(64)
def _differ(*texts: str) -> bool:
    """Programs spell one system in many ways, so it is the projection's numbers that count."""
    first, second = (crs_of({"crs_wkt": text}) for text in texts)
    if not (first and second and first.is_projected and second.is_projected):
        return False
    first, second = horizontal(first), horizontal(second)
    from pyproj import Proj
    from pyproj.exceptions import ProjError

    operation = first.coordinate_operation
    origin = {p.name.lower(): p.value for p in operation.params} if operation else {}
    west = next((value for name, value in origin.items() if "longitude" in name), 0.0)
    east, north = np.meshgrid(west + np.array([-2.0, 3.0]), np.array([-70.0, -20.0, 20.0, 70.0]))
    try:
        with warnings.catch_warnings(action="ignore"):
            here, there = (np.array(Proj(c)(east, north)) * km_per_unit(c) for c in (first, second))
    except ProjError:
        return not first.equals(second, ignore_axis_order=True)
    return not np.allclose(here, there, rtol=0, atol=1e-3, equal_nan=True)


@dataclass(frozen=True)
class Projection:
    """Between degrees and km. A place that it cannot show gives NaN."""

    transformer: "Transformer"
    km: float
    """In one of its own units."""

    @classmethod
    def of(cls, mapping: Mapping[str, Any]) -> Self | None:
        """None if the mapping does not tell, or pyproj is not installed."""
        if not mapping or not find_spec("pyproj"):
            return None
        from pyproj import Transformer

        if not (crs := crs_of(mapping)) or not (crs := horizontal(crs)).is_projected:
            return None
        return cls(Transformer.from_crs("EPSG:4326", crs, always_xy=True), km_per_unit(crs))

    def to_km(self, north: np.ndarray, east: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """y and x."""
        north, east = np.broadcast_arrays(north, wrapped(east))
        x, y = _known(self.transformer.transform(east, north)) * self.km
        return y, x

    def to_degrees(self, y: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Latitude and longitude."""
        y, x = np.broadcast_arrays(y / self.km, x / self.km)
        east, north = _known(self.transformer.transform(x, y, direction="INVERSE"))
        return north, east


def _known(pair: Any) -> np.ndarray:
    return np.where(np.isfinite(pair), pair, np.nan)


def box_in_km(mapping: Mapping[str, Any], box: Box) -> Box | None:
    """The projected rectangle around a box in degrees. None if the mapping does not tell."""
    if mapping and not find_spec("pyproj"):
        require_geotiff_extra("a box on a projected grid without latitudes and longitudes")
    if not (projection := Projection.of(mapping)):
        return None
    west, south, east, north = box
    if not -90 <= south <= north <= 90:
        raise InputError("a box is WEST SOUTH EAST NORTH, with -90 <= SOUTH <= NORTH <= 90")
    east += 360 * (east < west)
    y, x = projection.to_km(
        np.linspace(south, north, _EDGE_POINTS)[:, None], np.linspace(west, east, _EDGE_POINTS)
    )
    if not (known := np.isfinite(x) & np.isfinite(y)).any():
        return np.inf, np.inf, np.inf, np.inf
    return x[known].min(), y[known].min(), x[known].max(), y[known].max()
