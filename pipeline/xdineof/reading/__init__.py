"""Reading: whatever the user has, as lazy cubes in one canonical order."""

from xdineof.reading.grid.grid import Grid
from xdineof.reading.opening import open_series, series_from_xarray
from xdineof.reading.references import open_cycle, open_like, read_map
from xdineof.reading.series import Lazy, Region, Series
from xdineof.reading.time.axis import TimeAxis
from xdineof.reading.values.hints import check_values

__all__ = [
    "Grid",
    "Lazy",
    "Region",
    "Series",
    "TimeAxis",
    "check_values",
    "open_cycle",
    "open_like",
    "open_series",
    "read_map",
    "series_from_xarray",
]
