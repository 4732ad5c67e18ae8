"""Outages, added dates and forecasts have errors that grow with the distance from data."""

import numpy as np
import pytest

import xdineof
from archives import command, load, save
from scoring import rms
from simulated import miss, observed, smooth, z

METHODS = ["auto", pytest.param("dineofoi", marks=pytest.mark.slow)]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow
def test_errors_grow_through_outages_and_past_the_last_image(method):
    truth = smooth((400, 12, 12), (2, 3, 3), 0)
    data, lost = observed(truth), np.add.outer(np.arange(38, 400, 50), np.arange(12))
    data[lost.ravel()] = np.nan
    result = xdineof.fill(data, method=method, max_modes=6)
    errors = result.v_error.mean(["y", "x"]).values
    assert 0.75 < z(result, truth, lost) < 1.25
    assert (np.diff(errors[387:393]) > 0).all() and 0.9 < errors[-1] / truth.std() < 1.4


def test_the_error_of_an_outage_in_a_short_record_is_near_the_spread_of_the_field():
    truth = smooth((10, 60, 60), (1, 4, 4), 1)
    data = observed(truth)
    data[4:6] = np.nan
    data[8, :, 1:] = np.nan
    assert xdineof.fill(data).v_error.mean(["y", "x"]).max() < 1.6 * truth.std()


@pytest.mark.slow
def test_forecasts_beat_persistence_with_honest_errors():
    truth = smooth((420, 12, 12), (6, 30, 30), 0) + 0.5 * smooth((420, 12, 12), (1, 2, 2), 1)
    data, ends = observed(truth, cover=0.2), np.arange(30, 400, 60)
    ratios, found = [], []
    for end in ends[2:]:
        result = xdineof.fill(data[:end], forecast="3d", max_modes=6)
        ahead, persistence = np.s_[end:], rms(result.v.values[end - 1] - truth[end : end + 3])
        ratios.append(miss(result, truth[: end + 3], ahead) / persistence)
        found.append(z(result, truth[: end + 3], ahead))
    assert rms(ratios) < 0.9 and 0.7 < rms(found) < 1.3


def test_added_times_are_as_good_as_linear_interpolation_of_the_fill():
    truth = smooth((118, 20, 20), (6, 3, 3), 0)
    data = observed(truth[::3], step="3D")
    coarse, fine = (xdineof.fill(data, step=step, max_modes=6) for step in (None, "1d"))
    linear, added = coarse.interp(time=fine.time), np.arange(118) % 3 > 0
    assert miss(fine, truth, added) < 1.05 * miss(linear, truth, added)
    assert miss(fine, truth, ~added) < 1.05 * miss(coarse, truth[::3], ...)


@pytest.mark.slow
def test_updates_through_a_long_outage_keep_the_cycle_and_the_errors(store):
    cycle = 5 * np.cos(2 * np.pi * np.arange(230) / 24)[:, None, None]
    truth = cycle + smooth((230, 12, 12), (4, 3, 3), 0)
    data = observed(truth, step="h")
    data[170:] = np.nan
    for number, part in enumerate(np.split(np.arange(230), [165, 200, 229])):
        path = save(data[part].to_dataset(), store.parent / f"{number}.nc")
        assert command("update" if number else "fill", path, "-o", store) == 0
    result = load(store)
    for lost in (np.s_[170:200], np.s_[200:]):
        assert miss(result, truth, lost) < 1.6 and 0.6 < z(result, truth, lost) < 1.5


@pytest.mark.slow
def test_the_regional_mean_of_an_empty_image_has_an_honest_error(store):
    truth = smooth((400, 1, 1), (2, 0, 0), 0) + 0.5 * smooth((400, 16, 16), (2, 2, 2), 1)
    data, lost = observed(truth), np.add.outer(np.arange(10, 400, 25), np.arange(6)).ravel()
    data[lost] = np.nan
    xdineof.fill(data, output=store, max_modes=6)
    means = xdineof.average(store)
    assert 0.7 < rms(((means.v - truth.mean((1, 2))) / means.v_error).values[lost]) < 1.4
