"""Maps of means, made by tasks."""

import numpy as np
import pytest

from xdineof import Settings
from xdineof.execution.cluster import describe
from xdineof.execution.job import Job
from xdineof.execution.progress import Stages
from xdineof.stages import means
from xdineof_tasks import maps, trend


@pytest.mark.parametrize("length", [1.0, 16.0])
@pytest.mark.parametrize(("shape", "periodic"), [((150, 203), False), ((150, 256), True)])
def test_a_map_smoothed_in_parts_is_the_map_smoothed_whole(monkeypatch, shape, periodic, length):
    monkeypatch.setattr(means, "PART", 64)
    rng = np.random.default_rng(0)
    y, x = np.indices(shape)
    counts = rng.poisson(2, shape) * (np.hypot(y - 70, x - 120) > 40) * (x > 20)
    sums = np.stack([counts * (np.sin(x / 20) + y / 50 + rng.random(shape)), counts]).astype("f4")
    job = Job(Settings(), describe(Settings()), Stages())
    parts = means.Smoothing(length, periodic).apply(job, sums)[0]
    difference = abs(parts - maps.smooth(sums, length, periodic))
    assert difference[counts > 0].max() < 0.02 and difference.mean() < 0.01


def test_each_region_keeps_its_own_trend_through_a_week_of_cloud():
    times = np.arange(80.0)
    truth = np.multiply.outer(times / 40 - 1, np.repeat([-1.0, 1.0], 8))[:, None].repeat(3, axis=1)
    weights = np.full(truth.shape, 400.0)
    weights[56:63, :, :8] = 0
    found = trend.regional(np.stack([truth * weights, weights]).astype("f4"), times, False)
    np.testing.assert_allclose(found[10:70, :, [1, -2]], truth[10:70, :, [1, -2]], atol=0.1)
