"""What `plan` promises, against what a run takes."""

import runpy
from pathlib import Path
from typing import get_args

import numpy as np
import pytest
import xarray as xr
import zarr

import xdineof
from xdineof.settings import Method
from xdineof.simulation import cloudy_sea

MEASURE = Path(__file__).parents[2] / "benchmarks/measure.py"
CASES = [{"method": method} for method in get_args(Method)] + [
    {"method": "dineof", "screen": True, "log": True}
]


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES, ids=lambda case: "-".join(map(str, case.values())))
def test_memory_and_scratch_are_within_a_factor_of_two(tmp_path, store, case):
    source = tmp_path / "in.nc"
    cloudy_sea((24, 100, 150))[["sst"]].to_netcdf(source)
    options = {**case, "max_modes": 4, "workers": 1, "memory_limit": "1GB"}
    promised = xdineof.plan(source, **options)
    flags = [f"--{key.replace('_', '-')}={value}" for key, value in options.items()]
    run = runpy.run_path(MEASURE)["run"]
    measured = run("fill", source, "-o", store, *flags, scratch=tmp_path / "scratch")
    ratios = {
        name: 1e6 * measured[f"{name}_mb"] / promised[f"{name}_bytes"]
        for name in ("client", "worker", "scratch")
    }
    assert all(0.5 <= ratio <= 2 for ratio in ratios.values()), ratios


def test_twenty_years_of_the_globe_leave_the_client_the_same_on_any_cluster(tmp_path):
    shape, source = (7305, 4320, 8640), tmp_path / "empty.zarr"
    lat, lon = ((np.arange(n) + 0.5 - n / 2) / 24 for n in shape[1:])
    time = xr.date_range("2001-01-01", periods=shape[0])
    xr.Dataset(coords={"time": time, "lat": lat, "lon": lon}).to_zarr(source, consolidated=False)
    zarr.create_array(
        source / "sst",
        shape=shape,
        chunks=(1, *shape[1:]),
        dtype="f4",
        fill_value=np.nan,
        dimension_names=("time", "lat", "lon"),
    )
    few, many = (xdineof.plan(source, workers=n, memory_limit="8GB") for n in (4, 512))
    assert few["client_bytes"] == many["client_bytes"] < 2e9
    assert many["worker_bytes"] < 0.8 * 8e9
    assert many["variables"]["sst"]["output_chunks"]["count"] < 80_000
