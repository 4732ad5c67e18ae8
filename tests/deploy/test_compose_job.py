"""The Compose walk-through, with local processes in place of its containers."""

import os
import subprocess
import sys

import pytest
import xarray as xr

import services


@pytest.mark.slow
def test_the_job_fills_and_then_updates(deploy, compose):
    with services.s3_server() as s3, services.dask_cluster(1, env=s3.env) as cluster:
        job = [
            word.replace("/recipes", str(deploy / "recipes")).replace(
                "tcp://scheduler:8786", cluster.address
            )
            for word in compose["services"]["job"]["command"]
        ]
        for days in 6, 7:
            for command in [deploy / "compose/simulate.py", str(days)], ["-m", *job]:
                subprocess.run([sys.executable, *command], env=os.environ | s3.env, check=True)
            store = services.S3(s3.endpoint, "xdineof").location("filled.zarr")
            result = xr.open_zarr(store.zarr_store(read_only=True), chunks=None)
            assert result.sizes["time"] == days
            assert (result["sst"].count(["lat", "lon"]) > 0.8 * 36 * 48).all()
