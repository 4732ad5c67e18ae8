"""The only uses of what xarray does not promise to keep. Each has a test."""

from contextlib import AbstractContextManager
from typing import Any

import numpy as np
import xarray as xr


def plain_variable(dims: Any, values: np.ndarray, attrs: dict[str, Any]) -> xr.Variable:
    """A variable of `values` as they are."""
    # Off the fast path, xarray imports dask.array and SciPy to see whether `values` is lazy.
    return xr.Variable(dims, values, attrs, fastpath=True)


def netcdf_lock() -> AbstractContextManager[Any]:
    """The NetCDF and HDF5 libraries are not thread-safe, and xarray may be using them too."""
    from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

    return NETCDF4_PYTHON_LOCK
