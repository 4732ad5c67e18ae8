import logging

import numpy as np
import xarray as xr

import xdineof
from scoring import PLAIN
from xdineof.simulation import cloudy_sea


def test_the_choice_between_clouds_and_random_points_does_not_depend_on_memory(caplog):
    """A pond on a wide grid has too few cells to borrow clouds, in few blocks or in many."""
    pond = cloudy_sea((17, 4, 5), cover=0.4).sst
    values = np.full((17, 128, 640), np.nan, "f4")
    values[:, :4, :5] = pond
    data = xr.DataArray(values, {"time": pond.time}, ("time", "y", "x"), name="sst")
    points = []
    for limit in ("270MB", "1000GB"):  # Ten blocks, and five.
        caplog.clear()
        with caplog.at_level(logging.INFO, "xdineof"):
            points.append(xdineof.fill(data, modes=1, memory_limit=limit, **PLAIN).sst_validation)
        assert "validation uses random points" in caplog.text
    assert points[0].any() and points[0].equals(points[1])
