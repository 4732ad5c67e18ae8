"""Simulated fields under simulated clouds."""

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter

from scoring import rms


def smooth(shape, widths, seed):
    field = gaussian_filter(np.random.default_rng(seed).standard_normal(shape), widths)
    return (field - field.mean()) / field.std()


def observed(truth, noise=0.1, cover=0.4, step="D"):
    clouds = smooth(truth.shape, (0.5, 4, 4), 99)
    values = truth + noise * np.random.default_rng(5).standard_normal(truth.shape)
    values[clouds < np.quantile(clouds, cover)] = np.nan
    time = xr.date_range("2019", periods=len(truth), freq=step)
    return xr.DataArray(values, {"time": time}, ("time", "y", "x"), "v")


def everywhere(data):
    """A mask without land."""
    return xr.ones_like(data[0].drop_vars("time"))


def miss(result, truth, cells):
    return rms((result.v.values - truth)[cells])


def z(result, truth, cells):
    return rms(((result.v - truth) / result.v_error).values[cells])
