"""The horizontal grid, and the canonical order that the stages work in."""

from dataclasses import dataclass

import numpy as np
import xarray as xr


@dataclass(frozen=True, eq=False)
class Grid:
    """A grid of rows and columns. A table of stations is one row.

    In canonical order rows run south to north and columns west to east without a jump, however
    the input was saved, so that the same observations always give the same fill.
    """

    dims: tuple[str, ...]
    """The input's names for the row and column dimensions, or for the station dimension."""
    coords: xr.Dataset
    """The input's coordinates other than time, loaded, in its order. Levels are scalars."""
    rows: np.ndarray
    """Canonical row `i` is row `rows[i]` of `coords`."""
    columns: np.ndarray
    """Canonical column `j` is column `columns[j]` of `coords`."""
    latitude: np.ndarray | None = None
    """Degrees in canonical order: 2-D, broadcastable to `shape`."""
    longitude: np.ndarray | None = None
    """Likewise, and continuous across the date line."""
    y_km: np.ndarray | None = None
    """Canonical positions of the rows of a projected grid."""
    x_km: np.ndarray | None = None
    """Canonical positions of the columns of a projected grid."""
    periodic: bool = False
    """Whether the columns go all the way round the globe."""

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.columns)
