"""Small simulated inputs, in the forms that other tools export."""

import numpy as np
import pandas as pd
import rasterio
import xarray as xr

import xdineof

QUICK = {"method": "dineof", "modes": 2, "filter_alpha": 0}
UTM = rasterio.Affine(30, 0, 500_000, 0, -30, 5_100_000)


def field(mean=18.0, size=1.0, images=8, name="v", **attrs):
    random = np.random.default_rng(0)
    wave = np.sin(np.arange(images))[:, None, None] * np.linspace(0.5, 1, 16)
    values = mean + size * (wave + random.normal(0, 0.05, (images, 12, 16)))
    coords = {
        "time": pd.date_range("2020-04-01", periods=images),
        "lat": 35 + np.arange(12) / 4,
        "lon": 10 + np.arange(16) / 4,
    }
    return xr.DataArray(values.astype("f4"), coords, name=name, attrs=attrs)


def cloudy(data):
    return data.where(np.random.default_rng(1).random(data.shape) > 0.25)


def tiff(path, values, column=0, crs="EPSG:32633", **profile):
    bands = np.asarray(values).reshape(-1, *values.shape[-2:])
    path.parent.mkdir(exist_ok=True)
    place = {"crs": crs, "transform": UTM @ rasterio.Affine.translation(column, 0)}
    size = bands.shape[2], bands.shape[1], len(bands)
    with rasterio.open(path, "w", "GTiff", *size, dtype=bands.dtype, **place | profile) as file:
        file.write(bands)
    return path


def observed(store, name=None):
    group = xr.open_zarr(store, group="observations")
    return group[name or min(group.data_vars, key=len)].load()


def filled(data, store, **options):
    """Fill into a store, and return the observations that it holds."""
    xdineof.fill(data, output=store, **QUICK | options)
    return observed(store)
