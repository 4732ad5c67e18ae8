"""Simulated swaths, grids and buoys over a known sea, for the tests of merging."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import gaussian_filter, map_coordinates

NORTH, EAST = {"units": "degrees_north"}, {"units": "degrees_east"}
START = pd.Timestamp("2021-03-01")


def smooth(rng, shape, sigma):
    field = gaussian_filter(rng.standard_normal(shape), sigma, mode="wrap")
    return field / field.std()


def sea(days=20, size=40, seed=0):
    """Cells of a quarter of a degree from 30 N, 10 E."""
    rng, shape = np.random.default_rng(seed), (days, size, size)
    values = 18 + smooth(rng, shape, (4, 8, 8)) + 0.5 * smooth(rng, shape, (2, 3, 3))
    centres = 0.125 + 0.25 * np.arange(size)
    coords = {
        "time": pd.date_range(START, periods=days),
        "lat": ("lat", 30 + centres, NORTH),
        "lon": ("lon", 10 + centres, EAST),
    }
    return xr.DataArray(values, coords, ("time", "lat", "lon"), "sst", {"units": "degC"})


def seen(truth, seed, noise=0.1, bias=0.0, clear=0.0):
    """A gridded sensor, which sees where a smooth field of unit spread is below `clear`."""
    rng = np.random.default_rng(seed)
    values = truth.values + bias + noise * rng.standard_normal(truth.shape)
    return truth.copy(data=np.where(smooth(rng, truth.shape, (0, 5, 5)) < clear, values, np.nan))


def at(truth, day, lat, lon):
    index = [(lat - truth.lat.values[0]) / 0.25, (lon - truth.lon.values[0]) / 0.25]
    return map_coordinates(truth.values[day], index, order=1, mode="nearest")


def buoys(truth, seed=0, count=25, noise=0.05):
    rng, tables = np.random.default_rng(seed), []
    for day, date in enumerate(truth.time.to_index()):
        lat, lon = (rng.choice(truth[axis].values, count) for axis in ("lat", "lon"))
        values = at(truth, day, lat, lon) + noise * rng.standard_normal(count)
        time = date + pd.Timedelta(hours=9)
        tables.append(pd.DataFrame({"time": time, "lat": lat, "lon": lon, "sst (degC)": values}))
    return pd.concat(tables, ignore_index=True)


def l2p(values, lat, lon, time, **others):
    dims = ("time", "nj", "ni")
    sst = {"units": "kelvin", "standard_name": "sea_surface_subskin_temperature"}
    variables = {"sea_surface_temperature": (dims, np.float32(values)[None], sst)}
    variables |= {name: (dims, layer[None], attrs) for name, (layer, attrs) in others.items()}
    coords = {
        "time": [pd.Timestamp(time)],
        "lat": (dims[1:], lat, NORTH),
        "lon": (dims[1:], lon, EAST),
    }
    return xr.Dataset(variables, coords, {"processing_level": "L2P", "cdm_data_type": "swath"})


def swath(truth, day, hour, offset=0.0, noise=0.15):
    """A tilted swath over the whole sea, in kelvin, with clouds."""
    rng = np.random.default_rng([day, hour])
    along, across = np.meshgrid(
        *[np.arange(0.3, truth.sizes["lat"] / 4 - 0.3, 0.15)] * 2, indexing="ij"
    )
    lat, lon = 30 + along + 0.02 * across, 10 + across - 0.02 * along
    values = at(truth, day, lat, lon) + offset + noise * rng.standard_normal(lat.shape)
    values = np.where(smooth(rng, lat.shape, 8) < 0.2, values + 273.15, np.nan)
    return l2p(values, lat, lon, START + pd.Timedelta(days=day, hours=hour))


def save_swath(folder, truth, day, hour, offset=0.0):
    folder.mkdir(exist_ok=True)
    path = folder / f"{START + pd.Timedelta(days=day, hours=hour):%Y%m%d%H%M}-L2P.nc"
    swath(truth, day, hour, offset).to_netcdf(path)
    return path


def rms(values):
    return float(np.sqrt(np.nanmean(np.square(values))))
