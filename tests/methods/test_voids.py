"""Where `auto` and `dineofoi` have no data, their errors grow to the field's own variability."""

import numpy as np
import pytest
from scipy.ndimage import binary_erosion

import xdineof
from archives import command, load, save
from scoring import rms
from simulated import everywhere, miss, observed, smooth, z

METHODS = ["auto", pytest.param("dineofoi", marks=pytest.mark.slow)]


def test_a_front_at_the_edge_of_an_unseen_strip_raises_its_error():
    truth = 5 - 4 * np.tanh((np.arange(40) - 18) / 2) + 0.3 * smooth((30, 40, 40), (3, 4, 4), 1)
    data, strip = observed(truth, 0.05, 0.3), np.s_[:, :, 20:36]
    data[strip] = np.nan
    result = xdineof.fill(data, mask=everywhere(data))
    errors = result.v_error.mean(["time", "y"]).values
    assert 0.5 < miss(result, truth, strip) / rms(result.v_error[strip]) < 2
    assert errors[22] > 3 * errors[34] and errors[:18].max() < 0.1


@pytest.mark.parametrize("method", METHODS)
def test_unseen_pixels_follow_those_around_them_with_an_honest_error(method):
    truth = 2 * smooth((1, 40, 40), (0, 2, 2), 4) + 0.5 * smooth((20, 40, 40), (2, 3, 3), 1)
    data, holes = observed(truth), np.zeros((20, 40, 40), bool)
    holes[:, 4:14, 4:14] = holes[:, 24:36, 20:32] = holes[:, 8:12, 28:32] = True
    result = xdineof.fill(data.where(~holes), mask=everywhere(data), method=method, max_modes=5)
    assert 2 / 3 < z(result, truth, holes) < 1.6
    rims = holes & ~binary_erosion(holes, border_value=1)
    assert miss(result, truth, rims) < 0.6 * truth[rims].std()


@pytest.mark.slow
def test_a_void_wider_than_any_halo_has_the_error_of_its_deepest_known_part():
    truth = smooth((1, 12, 300), (0, 3, 3), 4) + 0.3 * smooth((8, 12, 300), (1, 3, 3), 1)
    data = observed(truth)
    data[:, :, 100:] = np.nan
    errors = xdineof.fill(data, mask=everywhere(data)).v_error.mean(["time", "y"])
    assert (abs(errors[115:] / truth.std() - 1.1) < 0.4).all()


@pytest.mark.parametrize("method", METHODS)
def test_errors_grow_through_outages_and_past_the_last_image(method):
    truth = smooth((400, 12, 12), (2, 3, 3), 0)
    data, lost = observed(truth), np.add.outer(np.arange(38, 400, 50), np.arange(12))
    data[lost.ravel()] = np.nan
    result = xdineof.fill(data, method=method, max_modes=6)
    errors = result.v_error.mean(["y", "x"]).values
    assert 0.75 < z(result, truth, lost) < 1.25
    assert (np.diff(errors[387:393]) > 0).all() and 0.9 < errors[-1] / truth.std() < 1.4


def test_errors_grow_where_one_region_is_lost():
    truth = smooth((100, 32, 64), (2, 5, 5), 1)
    data, lost = observed(truth), np.s_[40:65, :, :32]
    data[lost] = np.nan
    assert 2 / 3 < z(xdineof.fill(data), truth, lost) < 3 / 2


def test_the_error_of_an_outage_in_a_short_record_is_near_the_spread_of_the_field():
    truth = smooth((10, 60, 60), (1, 4, 4), 1)
    data = observed(truth)
    data[4:6] = np.nan
    data[8, :, 1:] = np.nan
    assert xdineof.fill(data).v_error.mean(["y", "x"]).max() < 1.6 * truth.std()


@pytest.mark.parametrize(
    ("widths", "noise"), [((2, 5, 5), 0.1), ((1, 1.5, 1.5), 0.2), ((2, 3, 3), 0.6)]
)
def test_errors_are_honest_at_observed_cells(widths, noise):
    truth = smooth((30, 40, 40), widths, 3)
    data = observed(truth, noise)
    assert 0.8 < z(xdineof.fill(data), truth, data.notnull().values) < 1.25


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


def test_the_regional_mean_of_an_empty_image_has_an_honest_error(store):
    truth = smooth((400, 1, 1), (2, 0, 0), 0) + 0.5 * smooth((400, 16, 16), (2, 2, 2), 1)
    data, lost = observed(truth), np.add.outer(np.arange(10, 400, 25), np.arange(6)).ravel()
    data[lost] = np.nan
    xdineof.fill(data, output=store, max_modes=6)
    means = xdineof.average(store)
    assert 0.7 < rms(((means.v - truth.mean((1, 2))) / means.v_error).values[lost]) < 1.4
