"""The cells that a mean is taken over, and their weights."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from xdineof.conventions.references import file_of
from xdineof.errors import InputError
from xdineof.reading import Grid, read_map
from xdineof.reading.grid import sphere
from xdineof.settings import TextOrArray, text_or_array
from xdineof.storage.locations import redact


@dataclass(frozen=True)
class Selection:
    bbox: tuple[float, float, float, float] | None = None
    mask: TextOrArray | None = None
    """FILE#VAR or a DataArray, nonzero over the cells to average."""

    def __post_init__(self) -> None:
        if self.mask is not None:
            object.__setattr__(self, "mask", text_or_array(self.mask))

    @property
    def files(self) -> list[str]:
        return [path] if (path := file_of(self.mask)) else []

    def weights(self, grid: Grid, storage_options: dict[str, Any]) -> np.ndarray:
        """Cell areas in canonical order, and zero outside the selection."""
        weights = grid.areas()
        if self.bbox:
            north, east = grid.latitude, grid.longitude
            if north is None and (projection := grid.projection()):
                north, east = projection.to_degrees(np.c_[grid.y_km], np.asarray(grid.x_km))
            if north is None or east is None:
                raise InputError("the result has no latitudes and longitudes; select with --mask")
            grid.crop(self.bbox)  # Refuses an empty box, naming the grid's extent.
            weights = weights * sphere.within(north, east, self.bbox)
        if self.mask:
            weights = weights * (read_map(self.mask, grid, storage_options) != 0)
            if not weights.any():
                raise InputError(f"no cell lies in {self}; make the mask nonzero over the region")
        return weights

    def __str__(self) -> str:
        parts = [f"the box {' '.join(f'{edge:g}' for edge in self.bbox)}"] if self.bbox else []
        parts += [f"the mask {redact(self.mask)}"] if self.mask else []
        return " and ".join(parts) or "the whole domain"
