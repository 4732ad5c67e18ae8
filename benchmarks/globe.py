"""A simulated global record of sea surface temperature, with its truth."""

from pathlib import Path

import numpy as np
import xarray as xr
import zarr
from scipy import fft

REPEATS = 4
"""Eddies and clouds repeat this often round the globe, which makes them cheap to draw."""
LAND_SHARE = 0.3
BAND_ROWS = 540


def _texture(rng: np.random.Generator, shape: tuple[int, int], pixels: float) -> np.ndarray:
    """A periodic random field of unit variance, with a power law below a scale of `pixels`."""
    y, x = fft.fftfreq(shape[0]).astype("f4")[:, None], fft.rfftfreq(shape[1]).astype("f4")
    spectrum = fft.rfft2(rng.standard_normal(shape, np.float32))
    field = fft.irfft2(spectrum / (1 + (2 * np.pi * pixels) ** 2 * (y**2 + x**2)), shape)
    return (field - field.mean()) / field.std()


def _broad(rng: np.random.Generator, shape: tuple[int, int], waves: int) -> np.ndarray:
    """A field of unit variance from the longest `waves` round the globe."""
    y, x = (np.arange(1, waves + 1)[:, None] * np.arange(n) * 2 * np.pi / shape[1] for n in shape)
    along_y, along_x = (np.vstack([np.cos(each), np.sin(each)]).astype("f4") for each in (y, x))
    return along_y.T @ (rng.standard_normal((2 * waves,) * 2, np.float32) / waves) @ along_x


def write(path: Path, shape: tuple[int, int, int]) -> None:
    """`sst` has noise of 0.15 K and about half of the sea under cloud. `truth` has neither."""
    images, rows, columns = shape
    rng, grid, part = np.random.default_rng(0), (rows, columns), (rows, -(-columns // REPEATS))
    lat = (np.arange(rows) + 0.5) * 180 / rows - 90
    lon = (np.arange(columns) + 0.5) * 360 / columns - 180
    xr.Dataset(
        coords={
            "time": xr.date_range("2010-01-01", periods=images),
            "lat": ("lat", lat, {"units": "degrees_north"}),
            "lon": ("lon", lon, {"units": "degrees_east"}),
        }
    ).to_zarr(path, consolidated=False)
    observed, truth = (
        zarr.create_array(
            path / name,
            shape=shape,
            chunks=(1, min(rows, 1080), min(columns, 2160)),
            dtype="f4",
            fill_value=np.nan,
            dimension_names=("time", "lat", "lon"),
            compressors=zarr.codecs.BloscCodec(cname="lz4"),
        )
        for name in ("sst", "truth")
    )

    def around(texture: np.ndarray) -> np.ndarray:
        return np.tile(texture, REPEATS)[:, :columns]

    height = _broad(rng, grid, 6) + 0.1 * around(_texture(rng, part, 30))
    height[lat < -72] = np.inf
    mean = 28 * np.cos(np.radians(lat, dtype="f4"))[:, None] ** 2 + _broad(rng, grid, 8)
    mean[height > np.quantile(height[::4, ::4], 1 - LAND_SHARE)] = np.nan
    energy = 0.3 * np.exp(0.5 * _broad(rng, grid, 5))
    eddies, weather = _texture(rng, part, 12), _broad(rng, grid, 20)
    for t in range(images):
        eddies = 0.97 * np.roll(eddies, -1, 1) + 0.24 * _texture(rng, part, 12)
        weather = 0.9 * weather + 0.44 * _broad(rng, grid, 20)
        truth[t] = image = mean + 0.4 * weather + energy * around(eddies)
        image += 0.15 * rng.standard_normal(grid, np.float32)
        image[around(_texture(rng, part, 20)) > 0.5 * _broad(rng, grid, 12)] = np.nan
        observed[t] = image


def rmse_in_gaps(record: Path, result: Path) -> tuple[float, float]:
    """Against the truth, and the share of the cloudy sea that was filled."""
    observed, truth, filled = map(
        zarr.open_array, (record / "sst", record / "truth", result / "sst")
    )
    squares = count = gaps = 0
    for first in range(0, truth.shape[1], BAND_ROWS):
        band = np.s_[:, first : first + BAND_ROWS]
        true = truth[band]
        cloudy = np.isnan(observed[band]) & np.isfinite(true)
        misses = (filled[band] - true)[cloudy]
        squares += np.nansum(misses**2, dtype=float)
        count, gaps = count + np.isfinite(misses).sum(), gaps + len(misses)
    return float(np.sqrt(squares / count)), float(count / gaps)
