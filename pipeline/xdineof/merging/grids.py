"""The grid that sources are merged onto."""

import contextlib
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import ceil, floor
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr

from xdineof.conventions.projections import Projection
from xdineof.conventions.references import split
from xdineof.conventions.roles import role_of
from xdineof.errors import InputError
from xdineof.merging.sources import SourceReader, positions_of
from xdineof.reading import Grid
from xdineof.reading.formats.discovery import discover
from xdineof.reading.formats.faults import BadFile
from xdineof.reading.formats.raw import RawDataset
from xdineof.reading.formats.sources import Source
from xdineof.reading.grid import extents
from xdineof.reading.lookup import choices, likely
from xdineof.reading.parts import Describer
from xdineof.reading.rasters.scenes import as_rasters
from xdineof.reading.scanning import scan
from xdineof.reading.values.decoding import decoded, descriptive
from xdineof_tasks.merging.binning import Binned
from xdineof_tasks.merging.locating import (
    CellAxis,
    Graticule,
    Locator,
    Mesh,
    RowsAndColumns,
    on_sphere,
)

Box = tuple[float, float, float, float]
GLOBE: Box = (-180, -90, 180, 90)
FINEST_WITHOUT_BOX = 0.001
_SLACK = 1e-6


@dataclass(frozen=True, eq=False)
class _OnMap:
    """The `Locator` of a projected grid."""

    projection: Projection
    y_km: CellAxis
    x_km: CellAxis
    turn = None

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.y_km.centres), len(self.x_km.centres)

    def locate(self, latitude: np.ndarray, longitude: np.ndarray) -> RowsAndColumns:
        y, x = self.projection.to_km(latitude, longitude)
        return self.y_km.locate(y), self.x_km.locate(x)


def locator_of(grid: Grid) -> Locator:
    if min(grid.shape) < 2:
        raise InputError("the grid needs at least two rows and two columns; choose another --grid")
    if (projection := grid.projection()) and grid.y_km is not None and grid.x_km is not None:
        return _OnMap(projection, CellAxis(grid.y_km), CellAxis(grid.x_km))
    if grid.latitude is None or grid.longitude is None:
        raise InputError("the grid has no latitudes and longitudes; choose another --grid")
    if grid.latitude.shape[1] == grid.longitude.shape[0] == 1:
        return Graticule(CellAxis(grid.latitude[:, 0]), CellAxis(grid.longitude[0]))
    return Mesh(*np.broadcast_arrays(grid.latitude, grid.longitude))


class DegreeGrid(NamedTuple):
    """Cells whose edges are multiples of a step. The first lie so many steps from zero degrees."""

    step: float
    south: int
    west: int
    height: int
    width: int

    @classmethod
    def over(cls, step: float, box: Box) -> Self:
        """Return the cells that reach into a box, which may lie across the date line."""
        west, south, east, north = box
        if not -90 <= south < north <= 90 or west == east or max(abs(west), abs(east)) > 360:
            raise InputError("a box is WEST SOUTH EAST NORTH, with -90 <= SOUTH < NORTH <= 90")
        east += 360 * (east < west)
        # No cell has its centre beyond a pole.
        most = floor(90 / step + 0.5 - _SLACK)
        top = min(ceil(north / step - _SLACK), most)
        bottom = max(min(floor(south / step + _SLACK), top - 2), -most)
        left = floor(west / step + _SLACK)
        width = min(ceil(east / step - _SLACK) - left, floor(360 / step + _SLACK))
        return cls(step, bottom, left, max(top - bottom, 2), max(width, 2))

    @property
    def goes_round(self) -> bool:
        return abs(self.width * self.step - 360) < _SLACK

    def centres(self) -> tuple[np.ndarray, np.ndarray]:
        rows, columns = self.south + np.arange(self.height), self.west + np.arange(self.width)
        return np.round((rows + 0.5) * self.step, 10), np.round((columns + 0.5) * self.step, 10)

    def locator(self) -> Locator:
        return Graticule(*map(CellAxis, self.centres()))

    def grid(self) -> Grid:
        north, east = self.centres()
        coords = {
            "lat": ("lat", north, {"units": "degrees_north"}),
            "lon": ("lon", east, {"units": "degrees_east"}),
        }
        return Grid.from_coords(xr.Dataset(coords=coords), {"lat": self.height, "lon": self.width})

    def span_of(self, columns: np.ndarray) -> tuple[int, int]:
        """Return the first column and the width of the narrowest stretch that has these columns."""
        distinct = np.unique(columns)
        gaps = np.diff(distinct, prepend=distinct[-1] - self.width)
        after = int(gaps.argmax()) if self.goes_round else 0
        return int(distinct[after]), int(self.width + 1 - gaps[after])

    def holds(self, part: "DegreeGrid", extents: np.ndarray) -> bool:
        """Say whether a part of this grid holds all these extents, given as for `around`."""
        rows = extents[:, :2] + self.south - part.south
        ends = (extents[:, 2] + self.west - part.west) % self.width + extents[:, 3]
        within = part.goes_round or ends.max() <= part.width
        return bool(within and rows.min() >= 0 and rows.max() < part.height)

    def around(self, extents: np.ndarray) -> Self:
        """Return the part that holds some extents: first row, last row, first column, width."""
        reached = np.zeros(2 * self.width + 1, int)
        np.add.at(reached, extents[:, 2], 1)
        np.add.at(reached, extents[:, 2] + extents[:, 3], -1)
        first, width = self.span_of(np.flatnonzero(reached.cumsum()) % self.width)
        bottom, top = min(int(extents[:, 0].min()), self.height - 2), int(extents[:, 1].max())
        return self._replace(
            south=self.south + bottom,
            west=self.west + (0 if width == self.width else first),
            height=max(top + 1 - bottom, 2),
            width=max(width, 2),
        )


@dataclass(frozen=True, eq=False)
class Crop:
    """Renumbers the cells of a scene from a wider grid, such as the globe, to the result's grid."""

    rows: np.ndarray
    columns: np.ndarray
    """For each row and column of the binning, that of the result, or -1."""

    @classmethod
    def between(cls, whole: DegreeGrid, part: DegreeGrid, grid: Grid) -> Self:
        """The `grid` is the part's. Its canonical order may begin at another meridian."""
        rows, columns = np.full(whole.height, -1, np.int32), np.full(whole.width, -1, np.int32)
        rows[part.south - whole.south + grid.rows] = np.arange(part.height)
        columns[(part.west - whole.west + grid.columns) % whole.width] = np.arange(part.width)
        return cls(rows, columns)

    def __call__(self, cells: Binned) -> Binned:
        moved = cells._replace(rows=self.rows[cells.rows], columns=self.columns[cells.columns])
        inside = (moved.rows >= 0) & (moved.columns >= 0)
        return Binned(*(layer[inside] for layer in moved))


def _positions_in(dataset: RawDataset) -> xr.Dataset:
    """Return the latitudes and longitudes of a file that has nothing else."""
    return xr.Dataset(
        coords={
            name: (variable.dims, decoded(variable), descriptive(variable.attrs))
            for name, variable in dataset.variables.items()
            if role_of(name, variable.attrs) in ("latitude", "longitude")
        }
    )


def given_grid(given: Any, storage_options: Mapping[str, Any]) -> Grid:
    """Return the grid of xarray data, or of FILE or FILE#VAR."""
    if isinstance(given, xr.DataArray | xr.Dataset):
        roles = {name: role_of(str(name), c.attrs) for name, c in given.coords.items()}
        placing = (given[n] for n in roles if roles[n] in ("latitude", "longitude", "y", "x"))
        dims = {dim for coord in placing for dim in coord.dims}
        if len(dims) != 2:
            raise InputError("the grid needs latitudes and longitudes along two dimensions")
        return Grid.from_dataset(given, [str(dim) for dim in given.dims if dim in dims])
    if not isinstance(given, str | os.PathLike):
        raise InputError(
            f"the grid is a {type(given).__name__}; give degrees, a file or xarray data"
        )
    path, name = split(os.fspath(given))
    files = discover([path], storage_options)[:1]
    if not name:
        try:
            with (file := as_rasters(files)[0]).open() as dataset:
                names = [*likely(file, dataset, alone=True), *choices(file, dataset, alone=True)]
                if not names:
                    return given_grid(_positions_in(dataset), storage_options)
                name = names[0]
        except BadFile as fault:
            raise InputError(f"{path} {fault}; choose another --grid") from None
    return scan(files, [Describer(name.rpartition("/")[2], None)], skip=False)[0][0].grid


def _cell_size(grid: Grid) -> float:
    """Return the typical area of a cell on the unit sphere, or infinity if it is unknown."""
    if min(grid.shape) < 2 or not (positions := positions_of(grid)):
        return np.inf
    latitude, longitude = np.broadcast_arrays(*positions)
    rows, columns = np.ix_(*(np.linspace(0, size - 2, 9).astype(int) for size in grid.shape))
    here, above, beside = (
        on_sphere(latitude[rows + up, columns + right], longitude[rows + up, columns + right])
        for up, right in ((0, 0), (1, 0), (0, 1))
    )
    areas = np.linalg.norm(np.cross(above - here, beside - here), axis=-1)
    # Cells between parallels and meridians narrow towards the poles without being finer.
    areas /= (
        np.cos(np.radians(latitude[rows, columns])).clip(1e-3) if positions[0].shape[1] == 1 else 1
    )
    return float(np.median(areas[np.isfinite(areas)])) if np.isfinite(areas).any() else np.inf


def finest_grid(sources: Sequence[tuple[SourceReader, Sequence[Source]]]) -> Grid:
    """Return the grid of the source with the smallest cells. Its tiles are joined."""
    sizes = {}
    for index, (reader, files) in enumerate(sources):
        if reader.kind == "grids":
            with contextlib.suppress(BadFile):  # What is wrong with it shows when it is read.
                sizes[index] = _cell_size(reader.part(files[0], len(files) == 1).grid)
    # Sizes that are equal but for rounding leave the choice to the order of the sources.
    for index in sorted(sizes, key=lambda index: float(f"{sizes[index]:.2g}")):
        reader, files = sources[index]
        lead = reader.part(files[0], len(files) == 1).grid
        if len(files) > 1 and lead.latitude is not None and min(lead.latitude.shape) > 1:
            grids = [lead, reader.part(files[-1], False).grid]
        else:
            describer = Describer(reader.variable, reader.settings)
            parts = scan(files, [describer], reader.settings.skip_bad_files)[0]
            grids = list(dict.fromkeys(part.grid for part in parts))
        grid = lead if all(lead.matches(other) for other in grids) else extents.joined(grids)
        if np.isfinite(sizes[index]) and grid:
            return grid
    raise InputError(
        "no source has one grid for all its files; give --grid a step in degrees, such as 0.05, or "
        "a file whose grid to take"
    )
