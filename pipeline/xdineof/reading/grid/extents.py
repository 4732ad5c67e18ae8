"""Joining scenes and tiles: grids whose cells line up, but whose extents differ."""

from collections.abc import Sequence
from math import prod

import numpy as np
import xarray as xr

from xdineof.conventions.attributes import TO_CENTRE, text_of
from xdineof.conventions.projections import other_projection
from xdineof.conventions.roles import role_of
from xdineof.reading.grid.grid import Grid, Subgrid

OUTSIDE = -1
"""The index of a row or column that a scene does not have."""
JOINED = "joined_from_scenes"
"""The axes of a joined grid have this attribute, so that its store takes scenes of any extent."""
MISALIGNMENT = 0.05
"""In cells. Coordinates are often rounded to float32 or to a few digits."""
EMPTIEST = 100
"""A joined grid may have so many times the cells of its scenes. Others lie too far apart."""


def is_joined(grid: Grid) -> bool:
    return any(JOINED in coord.attrs for coord in grid.coords.variables.values())


def lines_up(scene: Grid, grid: Grid) -> bool:
    """Whether the cells of `scene` are those that `grid` would have if it went on far enough."""
    return _cell_numbers(scene, grid) is not None


def joined(scenes: Sequence[Grid]) -> Grid | None:
    """Return the smallest grid that holds all of `scenes`, or None if they do not line up."""
    lead = max(scenes, key=lambda scene: min(scene.shape))
    numbers = [scene_cells for scene in scenes if (scene_cells := _cell_numbers(scene, lead))]
    if len(numbers) < len(scenes):
        return None
    along = [np.concatenate(each) for each in zip(*numbers, strict=True)]
    if prod(int(np.ptp(each)) + 1 for each in along) > EMPTIEST * sum(
        prod(s.shape) for s in scenes
    ):
        return None
    axes = {}
    for dim, cells in zip(lead.dims, along, strict=True):
        lead_axis = lead.coords.variables[dim]
        origin, step = _origin_and_step(lead_axis.values)
        centres = origin + step * np.arange(cells.min(), cells.max() + 1)
        if lead_axis.dtype.kind != "f":
            centres = np.rint(centres)
        axes[dim] = xr.Variable(dim, centres.astype(lead_axis.dtype), lead_axis.attrs | {JOINED: 1})
    scalars = {name: coord for name, coord in lead.coords.variables.items() if not coord.ndim}
    sizes = {dim: axis.size for dim, axis in axes.items()}
    return Grid.from_coords(xr.Dataset(coords={**axes, **scalars}), sizes)


def cells_in(scene: Grid, grid: Grid) -> Subgrid:
    """For each canonical row and column of `grid`, return where `scene` stores it, or OUTSIDE."""
    stored_at = []
    for cells, size in zip(_cell_numbers(scene, grid) or (), grid.shape, strict=True):
        is_inside = (cells >= 0) & (cells < size)
        stored_at.append(np.full(size, OUTSIDE))
        stored_at[-1][cells[is_inside]] = np.flatnonzero(is_inside)
    return Subgrid(scene.shape, stored_at[0][grid.rows], stored_at[1][grid.columns])


def _origin_and_step(values: np.ndarray) -> tuple[float, float]:
    return float(values[0]), (float(values[-1]) - float(values[0])) / (len(values) - 1)


def _cell_numbers(scene: Grid, grid: Grid) -> list[np.ndarray] | None:
    """Count the stored rows and columns of `scene` from the first of `grid`, in its steps."""
    ours, theirs = _axes(scene), _axes(grid)
    if not (ours and theirs) or min(grid.shape) < 2 or other_projection(scene.coords, grid.coords):
        return None
    numbers = []
    for scene_axis, grid_axis in zip(ours, theirs, strict=True):
        origin, step = _origin_and_step(grid_axis.values)
        units = [
            (text_of(a.attrs, "units")[:3], a.attrs.get(TO_CENTRE)) for a in (scene_axis, grid_axis)
        ]
        if not step or (scene.y_km is not None and units[0] != units[1]):
            return None
        for axis in (grid_axis, scene_axis):
            cells = (axis.values.astype(float) - origin) / step
            whole = np.rint(cells)
            if not (abs(cells - whole).max() <= MISALIGNMENT and (abs(np.diff(whole)) == 1).all()):
                return None
        numbers.append(whole.astype(np.int64))
    return numbers if (scene.y_km is None) == (grid.y_km is None) else None


def _axes(grid: Grid) -> list[xr.Variable] | None:
    """Return the coordinates of the rows and the columns, if these alone place the grid."""
    axes = [grid.coords.variables.get(dim) for dim in grid.dims]
    numeric = [axis for axis in axes if axis is not None and axis.dtype.kind in "fiu"]
    is_geographic = grid.latitude is not None and all(
        role_of(dim, axis.attrs) in ("latitude", "longitude")
        for dim, axis in zip(grid.dims, numeric, strict=False)
    )
    return numeric if len(numeric) == 2 and (grid.y_km is not None or is_geographic) else None
