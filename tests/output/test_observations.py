"""A store gives back its observations in canonical order, however its grid is laid out."""

import subprocess
import sys

import numpy as np
import xarray as xr

from xdineof.output.observations import StoredVariable
from xdineof.output.result import Result
from xdineof.storage.locations import Location


def test_observations_come_back(tmp_path):
    rng = np.random.default_rng(0)
    values = np.sin(np.arange(12))[:, None, None] * rng.normal(size=(8, 9))
    values[rng.random(values.shape) < 0.2] = np.nan
    values = values.astype(np.float32)
    sea = rng.random((8, 9)) < 0.8
    time = xr.date_range("2020-01-01", periods=12)
    data = xr.Dataset(
        {"sst": (("time", "lat", "lon"), values), "sea": (("lat", "lon"), sea)},
        {"time": time, "lat": np.arange(8.0), "lon": (np.arange(9.0) - 4) % 360},
    )
    saved = data.sortby("lon").isel(lat=np.s_[::-1]).transpose("lon", "time", "lat")
    saved.to_netcdf(tmp_path / "in.nc")
    command = "fill in.nc -o out.zarr --var sst --mask in.nc#sea --method dineof --modes 1"
    subprocess.run([sys.executable, "-m", "xdineof", *command.split()], cwd=tmp_path, check=True)

    result = Result.open(Location.parse(str(tmp_path / "out.zarr"), {}))
    stored = StoredVariable.of(result, "sst").series.values[np.s_[3:7, 1:8, 0:9]]
    np.testing.assert_array_equal(stored, values[3:7, 1:8])
