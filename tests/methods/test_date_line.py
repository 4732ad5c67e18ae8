"""On a global grid, the columns at its two ends are neighbours like any others."""

from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter

import xdineof
from scoring import rms
from xdineof.commands.session import connected
from xdineof.components.backgrounds.eofs import Eofs
from xdineof.components.backgrounds.pixel_means import PixelMeans
from xdineof.components.backgrounds.smooth_means import SmoothMeans
from xdineof.components.corrections.wild_values import wild_values
from xdineof.components.residuals.local_patterns import ImageCombination
from xdineof.cubes.regions import whole
from xdineof.execution.job import Job
from xdineof.execution.progress import Stages
from xdineof.methods import METHODS, make_plan
from xdineof.reading import series_from_xarray
from xdineof.settings import Settings
from xdineof.stages import intake, slopes, tiles

SHAPE = 20, 24, 120
HALF = SHAPE[2] // 2
NEAR_THE_ENDS = np.r_[-4:4]


def periodic(widths, seed):
    field = gaussian_filter(np.random.default_rng(seed).standard_normal(SHAPE), widths, mode="wrap")
    return field / field.std()


def on_globe(values, name, roll):
    coords = {
        "time": xr.date_range("2021", periods=SHAPE[0]),
        "lat": np.linspace(-11.5, 11.5, SHAPE[1]),
        "lon": -178.5 + 3.0 * np.arange(SHAPE[2]),
    }
    return xr.DataArray(np.roll(values, roll, axis=2).astype("f4"), coords, name=name)


@contextmanager
def staged(values, roll):
    settings = Settings()
    inputs = series_from_xarray(on_globe(values, "v", roll), settings)
    with connected(settings) as cluster:
        job = Job(settings, cluster, Stages())
        yield job, intake.stage(job, inputs[0], make_plan(inputs, settings, cluster).layouts[0])


FIELDS = {
    "wide scales": lambda record: slopes.scales(record, record.anomaly)[0],
    "fine scales": lambda record: slopes.scales(record, record.anomaly)[2],
    "local patterns": lambda record: ImageCombination.of(record, record.anomaly, 1.0, 1.2),
    "wild values": wild_values,
}


@pytest.mark.parametrize("field_of", FIELDS.values(), ids=FIELDS)
def test_a_field_with_a_halo_rolls_with_the_record(field_of):
    values = periodic((2, 2, 2), 0)
    values[::3, ::5, [0, -1, HALF, HALF - 1]] += 9 * np.array([1, -1, 1, -1])
    results = []
    for roll in (0, HALF):
        with staged(values, roll) as (job, record):
            result = tiles.staged(job, record, field_of(record), 3).read(whole(SHAPE))
            results.append(np.roll(result, -roll, axis=2))
    assert abs(results[0][..., NEAR_THE_ENDS]).max() > 0.1
    np.testing.assert_allclose(*results, atol=2e-3)


@pytest.mark.slow
def test_a_record_with_a_covariate_rolled_by_180_degrees_has_no_seam(monkeypatch):
    # The two fills have other validation points, and must still take the same steps.
    monkeypatch.setattr("xdineof_tasks.gains.LEAST_T", 0)
    backgrounds = [SmoothMeans(), PixelMeans(), Eofs(most_rounds=1)]
    monkeypatch.setitem(METHODS, "auto", replace(METHODS["auto"], backgrounds=backgrounds))
    wind = periodic((0, 6, 6), 1) + periodic((0, 1.5, 1.5), 2)
    # The variable follows the wide and the fine parts of its covariate with opposite signs.
    truth = 2 * gaussian_filter(wind, (0, 2, 2), mode="wrap") - wind + 0.3 * periodic((3, 8, 8), 3)
    clouds = periodic((0, 3, 5), 4) > 0.2
    noisy = truth + 0.03 * np.random.default_rng(5).standard_normal(SHAPE)
    misses = []
    for roll in (0, HALF):
        data = on_globe(np.where(clouds, np.nan, noisy), "v", roll)
        filled = xdineof.fill(data, covariate=on_globe(wind, "wind", roll), quiet=True)
        misses.append(np.roll(filled.v.values, -roll, axis=2) - truth)
    for columns in (NEAR_THE_ENDS, NEAR_THE_ENDS + HALF):
        at_seam, inside = (rms(each[..., columns][clouds[..., columns]]) for each in misses)
        assert at_seam == pytest.approx(inside, rel=0.1)
