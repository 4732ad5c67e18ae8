"""Check errors against the truth of simulated seas: in voids, of means, merges and updates.

    python benchmarks/honesty.py

z is the RMS of actual over predicted misses, so that 1 is honest. Each figure pools the seeds.
"""

import logging
import tempfile
from collections import defaultdict

import numpy as np
import xarray as xr
from scipy.interpolate import griddata

import xdineof
from xdineof.simulation import cloudy_sea

SEEDS, MEMBERS = range(4), 16
VOIDS = {
    "a hole that no image sees": np.s_[:, 20:36, 20:36],
    "an outage of 10 images": np.s_[25:35],
    "the last 5 images": np.s_[-5:],
}
WINDOWS = [(1, 1), (1, 8), (1, 24), (10, 1), (10, 8), (30, 12)]
"""Each is so many images by a square of so many pixels."""


def rms(values):
    return float(np.sqrt(np.nanmean(np.square(values))))


def voids(sea):
    for label, void in VOIDS.items():
        seen = sea.sst.copy()
        seen[void] = np.nan
        result = xdineof.fill(seen, mask=sea.truth[0].notnull())
        yield f"z in {label}", rms(((result.sst - sea.truth) / result.sst_error)[void])


def means(sea):
    result = xdineof.fill(sea.sst)
    members = xdineof.ensemble(result, members=MEMBERS).sst.compute()
    for images, pixels in WINDOWS:
        miss, departures = (
            (cube - result.sst).coarsen(time=images, lat=pixels, lon=pixels).mean()
            for cube in (sea.truth, members)
        )
        yield f"z of means of {images} x {pixels} x {pixels}", rms(miss) / rms(departures)
    for label, cube in (("the fill", result.sst), ("a member", members)):
        steps, true_steps = (each.where(sea.sst.isnull()).diff("lon") for each in (cube, sea.truth))
        yield f"gradient of {label} over the truth's", rms(steps) / rms(true_steps)


def single_image(sea):
    image, truth = sea.sst[[0]], sea.truth.values[0]
    seen = np.isfinite(image.values[0])
    linear = griddata(np.argwhere(seen), image.values[0][seen], tuple(np.indices(seen.shape)))
    result, scored = xdineof.fill(image), ~seen & np.isfinite(linear + truth)
    misses = (result.sst.values[0] - truth)[scored]
    yield (
        "RMSE of a single image over that of griddata",
        rms(misses) / rms((linear - truth)[scored]),
    )
    yield "z of a single image", rms(misses / result.sst_error.values[0][scored])


def two_sensors(sea):
    """The second has other clouds, twice the noise, and a bias that grows northwards."""
    noise = 0.2 * np.random.default_rng(0).standard_normal(sea.sst.shape)
    second = (sea.truth + noise + 0.3 * (sea.lat - 35)).where(sea.sst[::-1].notnull().values)
    merged = xdineof.merge({"first": sea.sst, "second": second.rename("sst")})
    alone, both = (xdineof.fill(data) for data in (sea.sst, merged))
    misses = both.sst.values - sea.truth.values
    yield "RMSE with a second sensor over that without", rms(misses) / rms(alone.sst - sea.truth)
    yield "z with a second sensor", rms(misses / both.sst_error.values)
    misses = xdineof.fill(sea.sst, covariate=second).sst - sea.truth
    yield "RMSE with it as a covariate over that without", rms(misses) / rms(alone.sst - sea.truth)


def updates(sea):
    """The last ten images are added by an update, or are filled with the others."""
    for method in ("auto", "dineof"):
        with tempfile.TemporaryDirectory() as folder:
            store = f"{folder}/filled.zarr"
            xdineof.fill(sea.sst[:-10], output=store, method=method)
            xdineof.update(sea.sst[-10:], output=store)
            updated = xr.open_zarr(store).load()
        of_update, of_fill = (
            rms((result.sst - sea.truth).where(sea.sst.isnull())[-10:])
            for result in (updated, xdineof.fill(sea.sst, method=method))
        )
        yield f"RMSE of an update by {method} over that of a new fill", of_update / of_fill


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    figures = defaultdict(list)
    for seed in SEEDS:
        for check in (voids, means, single_image, two_sensors, updates):
            for label, figure in check(cloudy_sea(seed=seed)):
                figures[label].append(figure)
    for label, each in figures.items():
        print(f"| {label} | {rms(each):.2f} | {min(each):.2f} to {max(each):.2f} |")
