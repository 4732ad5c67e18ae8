"""Cycles carry through outages, and do not swing where they are never seen."""

import numpy as np
import pytest

import xdineof
from simulated import miss, observed, smooth, z

METHODS = ["auto", "dineof"] + [
    pytest.param(name, marks=pytest.mark.slow) for name in ("dineofoi", "smoother", "kalman")
]


OPTIONS = {"max_modes": 6}


@pytest.mark.parametrize("method", METHODS)
def test_a_lost_day_keeps_its_daily_cycle(method):
    shape, lost = (240, 16, 16), np.s_[100:124]
    cycle = np.cos(2 * np.pi * (np.arange(240) - 13) / 24)[:, None, None]
    truth = 295 + (9 + 2 * smooth((1, 16, 16), (0, 1.5, 1.5), 3)) * cycle
    truth = truth + 1.5 * smooth(shape, (10, 5, 5), 1)
    data = observed(truth, 0.5, step="h")
    data[lost] = np.nan
    result = xdineof.fill(data, method=method, **OPTIONS)
    assert miss(result, truth, lost) < 1.7 and 0.5 < z(result, truth, lost) < 1.6


@pytest.mark.parametrize(("step", "images"), [("h", 12.4206), ("8D", 365.25 / 8)])
@pytest.mark.slow
def test_a_tide_or_a_year_carries_through_an_outage_and_into_forecasts(step, images):
    wave = np.cos(2 * np.pi * np.arange(200)[:, None, None] / images + np.arange(12) * np.pi / 6)
    truth = wave + 0.2 * smooth((200, 12, 12), (3, 3, 3), 1)
    data, lost = observed(truth, step=step), np.r_[90:120, 185:200]
    data[lost] = np.nan
    result = xdineof.fill(data, **OPTIONS)
    assert miss(result, truth, lost) < 0.27 and 0.6 < z(result, truth, lost) < 1.5


@pytest.mark.parametrize("floor", [0, -1])
@pytest.mark.slow
def test_hours_that_are_never_seen_stay_within_those_that_are(floor):
    hours = np.arange(240) % 24
    cycle = np.maximum(np.cos(2 * np.pi * (hours - 13) / 24), floor)[:, None, None]
    truth, night = 9 * cycle + smooth((240, 12, 12), (10, 4, 4), 1), (hours < 7) | (hours > 18)
    data = observed(truth, 0.3, step="h")
    data[night] = np.nan
    result = xdineof.fill(data, **OPTIONS)
    assert data.min() - 1 < result.v[night].min() and result.v[night].max() < data.max()
    assert 0.35 < z(result, truth, night) < 1.7
