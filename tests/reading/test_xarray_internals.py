"""What is relied on beyond xarray's public interface. A release that changes it fails here."""

import subprocess
import sys
import threading

import xarray as xr

from xdineof.reading.xarray_internals import netcdf_lock


def test_a_plain_variable_does_not_import_dask_arrays():
    code = """
import sys, numpy as np
from xdineof.reading.xarray_internals import plain_variable
made = plain_variable("x", np.arange(3), {"units": "m"})
assert (made.shape, made.attrs) == ((3,), {"units": "m"})
assert "dask.array" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_netcdf_lock_holds_back_xarray(tmp_path):
    xr.Dataset({"v": ("x", [1, 2])}).to_netcdf(tmp_path / "a.nc", engine="netcdf4")
    with xr.open_dataset(tmp_path / "a.nc", engine="netcdf4") as data:
        reader = threading.Thread(target=data.load)
        with netcdf_lock():
            reader.start()
            reader.join(0.2)
            held_back = reader.is_alive()
        reader.join()
    assert held_back
