"""Where a grid lies, as GDAL wants it said: an origin, a pixel size and a reference system."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from xdineof.conventions import projections
from xdineof.conventions.attributes import cell_centres, numbers, text_of
from xdineof.conventions.units import KM_PER_UNIT
from xdineof.errors import InputError
from xdineof.reading import Grid

_WGS84 = "EPSG:4326"
_MOST_UNEVEN = 0.02
"""Of a pixel, beyond the rounding of the coordinates' type. Providers print them to few digits."""


@dataclass(frozen=True, eq=False)
class Georeference:
    rows: np.ndarray
    """The canonical index of each row of the image, from the top."""
    columns: np.ndarray
    transform: tuple[float, float, float, float, float, float] | None
    """In rasterio's order. None without coordinates."""
    crs: str | None

    @classmethod
    def of(cls, name: str, grid: Grid) -> Self:
        """Refuses a grid whose cells are not evenly spaced along both axes."""
        if len(grid.dims) == 1:
            raise _uneven(name, "is a table of stations")
        y, x = (_coordinate(grid, axis) for axis in (0, 1))
        mapping = projections.mapping_of(grid.coords)
        crs = projections.crs_of(mapping) if mapping else None
        text: str | None
        scale = 1.0
        if _is_rectilinear(grid):
            y, x = _degrees(grid, y, x)
            crs = crs if crs and crs.is_geographic and not crs.is_derived else None
            text = crs.to_wkt() if crs and projections.wkt_of(mapping) else _WGS84
        elif grid.latitude is not None and not (crs and crs.is_projected and _units(grid)):
            raise _uneven(name, "has 2-D latitudes and longitudes, and no projected x and y")
        elif y is None or x is None:
            return cls(np.argsort(grid.rows), np.argsort(grid.columns), None, None)
        else:
            text = (projections.wkt_of(mapping) or crs.to_wkt()) if crs else None
            units = _units(grid)
            if crs and crs.is_projected and units in KM_PER_UNIT:
                scale = round(KM_PER_UNIT[units] / projections.km_per_unit(crs), 12)
            elif units.startswith("rad"):  # A geostationary satellite's scanning angles.
                scale = next(iter(numbers(mapping, "perspective_point_height").tolist()), 1.0)
        rows, columns = np.argsort(y)[::-1], np.argsort(x)
        sides = [abs(float(v.max()) - float(v.min())) / (len(v) - 1) for v in (y, x) if len(v) > 1]
        side = next(iter(sides), 1.0)
        (top, down), (left, along) = _edge(name, y[rows], -side), _edge(name, x[columns], side)
        transform = along * scale, 0.0, left * scale, 0.0, down * scale, top * scale
        return cls(rows, columns, transform, text)


def _is_rectilinear(grid: Grid) -> bool:
    if grid.y_km is not None or grid.latitude is None or grid.longitude is None:
        return False
    return grid.latitude.shape[1] == grid.longitude.shape[0] == 1


def _units(grid: Grid) -> str:
    """Of x, if they are those of a projection."""
    x = grid.coords.variables.get(grid.dims[1])
    units = "" if x is None else text_of(x.attrs, "units")
    return units if units in KM_PER_UNIT or units.startswith("rad") else ""


def _coordinate(grid: Grid, axis: int) -> np.ndarray | None:
    """The centres of the cells in the dimension's own numbers, in canonical order."""
    coord = grid.coords.variables.get(grid.dims[axis])
    if coord is None or coord.dtype.kind not in "fiu":
        return None
    return cell_centres(np.asarray(coord.values), coord.attrs)[(grid.rows, grid.columns)[axis]]


def _degrees(grid: Grid, y: np.ndarray | None, x: np.ndarray | None) -> tuple[np.ndarray, ...]:
    """The input's own longitudes, as from 0 to 360, unless those jump within the image."""
    north, east = np.ravel(np.asarray(grid.latitude)), np.ravel(np.asarray(grid.longitude))
    if y is None or x is None or not np.allclose(y, north):
        return north, east
    turns = (x - east) / 360
    if not np.allclose(turns, np.rint(turns), rtol=0, atol=1e-6):
        return north, east
    return y, x if grid.periodic or np.ptp(np.rint(turns)) == 0 else east.astype(x.dtype)


def _edge(name: str, centres: np.ndarray, lone_step: float) -> tuple[float, float]:
    """The outer edge of the first cell and the step, in the fewest digits that give `centres`."""
    precision = np.finfo(centres.dtype if centres.dtype.kind == "f" else float).eps
    values, middles = centres.astype(float), np.arange(len(centres)) + 0.5
    rounding = 2 * float(precision) * np.abs(values).max()
    step = float(values[-1] - values[0]) / (len(values) - 1) if len(values) > 1 else lone_step

    def miss(edge: float, step: float) -> float:
        return float(np.abs(edge + step * middles - values).max())

    if not step or not miss(values[0] - step / 2, step) <= rounding + _MOST_UNEVEN * abs(step):
        raise _uneven(name, "has unevenly spaced coordinates")
    # Global grids step by a twelfth or a twenty-fourth of a degree.
    fraction = [1 / round(1 / step)] if abs(step) < 1 else []
    for short in (*fraction, *(float(f"{step:.{digits}g}") for digits in range(1, 18))):
        for places in range(16):
            if miss(edge := round(float(values[0]) - short / 2, places), short) <= rounding:
                return edge, short
    return float(values[0]) - step / 2, step


def _uneven(name: str, fault: str) -> InputError:
    return InputError(f"{name} {fault}, which a GeoTIFF cannot hold; write NetCDF or Zarr")
