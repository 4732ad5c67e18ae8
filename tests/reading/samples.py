"""Simulated observations, and shorthands for the tests of reading."""

import netCDF4
import numpy as np
import xarray as xr

from xdineof.reading import open_series, series_from_xarray
from xdineof.settings import Settings

FIRST_DAY = 18262  # 2020-01-01


def observations(times=6, rows=5, columns=8):
    """In canonical order, across the date line, and exact in float32 and in quarter steps."""
    rng = np.random.default_rng(0)
    values = (rng.integers(40, 120, (times, rows, columns)) / 4).astype("f4")
    values[rng.random(values.shape) < 0.3] = np.nan
    coords = {
        "time": np.datetime64("2020-01-01", "ns") + np.arange(times) * np.timedelta64(1, "D"),
        "lat": ("lat", 10 + np.arange(rows) / 2, {"units": "degrees_north"}),
        "lon": ("lon", 178 + np.arange(columns) / 2, {"units": "degrees_east"}),
    }
    return xr.Dataset({"sst": (("time", "lat", "lon"), values, {"units": "degC"})}, coords)


def read(*inputs, **settings):
    (series,) = open_series([str(path) for path in inputs], Settings.parse(settings))
    return series


def whole(series, cube=None):
    cube = series.values if cube is None else cube
    return np.asarray(cube[tuple(slice(0, size) for size in series.shape)])


def saved(dataset, path, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.suffix == ".zarr":
        dataset.to_zarr(path, **{"consolidated": False, **options})
    else:
        dataset.to_netcdf(path, **{"engine": "netcdf4", **options})
    return path


def split(dataset, folder, **options):
    for t in range(dataset.sizes["time"]):
        saved(dataset.isel(time=[t]), folder / f"image{t}.nc", **options)
    return folder


def labels(series):
    return [series.time.label(t) for t in range(len(series.time))]


def raw_file(path, raw, form="NETCDF4", **attrs):
    with netCDF4.Dataset(path, "w", format=form) as file:
        for dim, size in {"time": 2, "y": 1, "x": len(raw)}.items():
            file.createDimension(dim, size)
        fill = attrs.pop("_FillValue", None)
        variable = file.createVariable("v", raw.dtype, ("time", "y", "x"), fill_value=fill)
        variable.set_auto_maskandscale(False)
        variable.setncatts(attrs)
        variable[:] = raw
    return path


def in_memory(data, **settings):
    (series,) = series_from_xarray(data, Settings.parse(settings))
    return series


def flag_like(variable, codes, **attrs):
    """A variable on the same dimensions, with `codes` repeated to fill it."""
    return xr.Variable(variable.dims, np.resize(codes, variable.shape), attrs)
