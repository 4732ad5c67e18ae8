"""Score `auto` on simulated records whose consecutive images have little in common.

    python benchmarks/awkward.py [NAME ...]

The baselines are `dineof` and linear interpolation in time. Scores are against the noisy values
that the clouds hide, in images that have any data.
"""

import sys

import numpy as np
import xarray as xr

import xdineof
from xdineof.simulation import cloudy_sea

NOISE = 0.1


def _sea(seed, shape=(60, 64, 80), **options):
    return cloudy_sea(shape, noise=NOISE, seed=seed, **options)


def _shift(sea, change):
    return sea.assign(sst=sea.sst + change, truth=sea.truth + change)


def day_and_night():
    """Passes at 01:30 and 13:30; by day a patchy warm layer that differs from day to day."""
    sea, skin = _sea(1), _sea(2).truth.values
    by_day = np.arange(60)[:, None, None] % 2
    warmth = np.random.default_rng(1).uniform(0.2, 1.5, (60, 1, 1)) * abs(
        skin[::-1] - np.nanmean(skin)
    )
    times = sea.time.values[0] + np.timedelta64(90, "m") + np.arange(60) * np.timedelta64(12, "h")
    return _shift(sea, by_day * (0.5 + warmth)).assign_coords(time=times)


def yearly_jumps():
    """Six days from each of ten years."""
    years = [_sea(seed, (6, 64, 80)) for seed in range(10)]
    dated = [
        sea.assign_coords(time=sea.time + np.timedelta64(365 * i, "D"))
        for i, sea in enumerate(years)
    ]
    return xr.concat(dated, "time")


def half_empty():
    sea = _sea(3, (90, 64, 80), cover=0.6)
    sea.sst[np.random.default_rng(3).random(90) < 0.5] = np.nan
    return sea


def fixed_patterns():
    """A pattern at the scale of one pixel, whose strength changes from image to image."""
    rng = np.random.default_rng(4)
    return _shift(_sea(4), rng.uniform(0.5, 2, (60, 1, 1)) * rng.standard_normal((64, 80)))


def unrelated_images():
    sea = _sea(5, (120, 48, 64))
    return sea.isel(time=np.random.default_rng(5).permutation(120)).assign_coords(time=sea.time)


def mostly_cloud():
    return _sea(6, cover=0.9)


RECORDS = [day_and_night, yearly_jumps, half_empty, fixed_patterns, unrelated_images, mostly_cloud]


def score(sea):
    seen = sea.sst
    hidden = (
        (seen.isnull() & seen.notnull().any("time") & seen.notnull().any(["lat", "lon"]))
        .transpose(*seen.dims)
        .values
    )
    target = sea.truth.values + NOISE * np.random.default_rng(0).standard_normal(seen.shape)
    auto, plain = (xdineof.fill(seen, method=method) for method in ("auto", "dineof"))
    linear = seen.interpolate_na("time").fillna(seen.mean("time"))
    misses = [(field.values - target)[hidden] for field in (auto.sst, plain.sst, linear)]
    z = misses[0] / np.hypot(auto.sst_error.values[hidden], auto.sst_error.noise_std)
    return [float(np.sqrt(np.mean(each**2))) for each in (*misses, z)]


if __name__ == "__main__":
    print(f"{'record':18}{'auto':>8}{'dineof':>8}{'linear':>8}{'ratio':>7}{'z':>6}")
    for record in RECORDS:
        if record.__name__ in (sys.argv[1:] or [record.__name__]):
            auto, plain, linear, z = score(record())
            ratio = auto / min(plain, linear)
            print(f"{record.__name__:18}{auto:8.3f}{plain:8.3f}{linear:8.3f}{ratio:7.2f}{z:6.2f}")
