"""A simulated cloudy sea, for the demo, the notebooks and tests."""

import numpy as np
import xarray as xr

SIMULATED = "simulated by xdineof"


def _smooth(
    rng: np.random.Generator, shape: tuple[int, ...], length: float, memory: float = 0.0
) -> np.ndarray:
    """Unit-variance noise, smooth over `length` pixels, correlated by `memory` between images."""
    _, rows, columns = shape
    padded = (rows + int(3 * length) + 1, columns + int(3 * length) + 1)
    squared = np.add.outer(np.fft.fftfreq(padded[0]) ** 2, np.fft.rfftfreq(padded[1]) ** 2)
    response = (1 + (2 * np.pi * length) ** 2 * squared) ** -2
    noise = np.fft.irfft2(np.fft.rfft2(rng.standard_normal((shape[0], *padded))) * response, padded)
    field = noise[:, :rows, :columns] / noise.std()
    for t in range(1, len(field)):
        field[t] = memory * field[t - 1] + np.sqrt(1 - memory**2) * field[t]
    return field


def cloudy_sea(
    shape: tuple[int, int, int] = (60, 72, 96),
    cover: float = 0.5,
    noise: float = 0.1,
    eddies: float = 0.35,
    seed: int = 0,
) -> xr.Dataset:
    """Daily `sst` with clouds and noise, and the `truth` behind it.

    The truth is a front, a warming trend, six lasting patterns, and eddies of this amplitude.
    """
    rng = np.random.default_rng(seed)
    images, rows, columns = shape
    y, x = np.linspace(0, 1, rows)[:, None], np.linspace(0, 1, columns)
    size = max(rows, columns)
    front = 19 - 1.5 * np.tanh((y - 0.5 - 0.12 * np.sin(7 * x)) / 0.12)
    season = np.sin(2 * np.pi * np.arange(images) / 365)[:, None, None] * (1.5 + y)
    patterns = _smooth(rng, (6, rows, columns), size / 14)
    amplitudes = _smooth(rng, (images, 1, 6), 0, 0.85)[:, 0] * 0.6 / np.arange(1, 7) ** 0.7
    truth = (
        front
        + season
        + np.tensordot(amplitudes, patterns, 1)
        + eddies * _smooth(rng, shape, 2, 0.85)
    )
    truth[:, np.hypot(x - 1, y - 1) + 0.04 * np.sin(20 * x) < 0.3] = np.nan

    sky = _smooth(rng, shape, size / 30, 0.3)
    cloudiness = rng.beta(6 * cover, 6 * (1 - cover), images)
    cloudy = np.stack(
        [image < np.quantile(image, share) for image, share in zip(sky, cloudiness, strict=True)]
    )
    seen = np.where(cloudy, np.nan, truth + noise * rng.standard_normal(shape))
    dims = ("time", "lat", "lon")
    return xr.Dataset(
        {
            "sst": (dims, seen.astype("f4"), {"units": "degC", "long_name": "simulated SST"}),
            "truth": (
                dims,
                truth.astype("f4"),
                {"units": "degC", "long_name": "simulated true SST"},
            ),
        },
        {
            "time": np.datetime64("2020-04-01", "ns") + np.arange(images) * np.timedelta64(1, "D"),
            "lat": ("lat", 35 + 0.05 * np.arange(rows), {"units": "degrees_north"}),
            "lon": ("lon", 10 + 0.06 * np.arange(columns), {"units": "degrees_east"}),
        },
        {"source": SIMULATED},
    )
