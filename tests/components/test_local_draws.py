"""The members of `auto` and `dineofoi` vary as the truth departs from the fill."""

from unittest import mock

import numpy as np
import pytest
import xarray as xr

import xdineof
from archives import load
from dense import dense_covariance, misfit, posterior, window_of
from ensemble_scores import gradient, window_z
from scoring import gaps, rms
from simulated import observed, smooth
from variants import model_of
from xdineof.components.ensembles.local_draws import LocalDraws
from xdineof.simulation import cloudy_sea
from xdineof_tasks.ensembles.mixture import Correlations


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "dineofoi"])
def test_members_have_the_spread_the_correlations_and_the_gradients_of_the_truth(store, method):
    sea = cloudy_sea((64, 48, 64), cover=0.6)
    result = xdineof.fill(sea.sst, output=store, method=method, max_modes=10).load()
    members = xdineof.ensemble(store, members=12).sst.values
    misses, departures, cells = (
        (sea.truth - result.sst).values,
        members - result.sst.values,
        gaps(sea),
    )
    for window in ((1, 1), (1, 8), (8, 1), (8, 8), (32, 1)):
        assert 0.75 < window_z(misses, departures, cells, *window) < 1.33, window
    standardised = departures / result.sst_error.values
    for third in np.array_split(np.argsort(result.sst_error.values[cells]), 3):
        assert rms(standardised[:, cells][:, third]) == pytest.approx(1, abs=0.1)
    # The departures are up to a third rougher than the misses.
    assert 0.7 < gradient(departures, cells) / gradient(misses, cells) < 1.4
    if method == "auto":  # The fill of dineofoi has noisy loadings, and is as rough as the truth.
        assert gradient(members, cells) == pytest.approx(
            gradient(sea.truth.values, cells), rel=0.15
        )
    assert rms((members - sea.sst.values)[:, sea.sst.notnull()]) < 1.3 * result.sst_error.noise_std


@pytest.mark.slow
def test_on_a_small_tile_the_members_are_correlated_as_the_dense_posterior_is(store):
    """The store's own error map sets their variances, and nothing further is added here."""
    data = observed(smooth((6, 12, 14), (1, 1.5, 1.5), 1), noise=0.2, cover=0.5)
    everywhere = xr.ones_like(data[0].drop_vars("time"))
    with mock.patch.object(LocalDraws, "fit", return_value=Correlations.assumed()):
        result = xdineof.fill(
            data,
            output=store,
            mask=everywhere,
            length_km=3,
            time_scale="2d",
            snr=20,
            min_coverage=0,
        )
    covariance = model_of(store).variables[0].state("local_oi").covariance
    prior = dense_covariance(covariance, window_of(*map(range, data.shape)).axes)
    expected = posterior(prior, data.notnull().values.ravel(), covariance.noise)
    departures = (xdineof.ensemble(store, members=400).v - result.v).values.reshape(400, -1)
    ratios = departures.std(axis=0) / result.v_error.values.ravel()
    assert np.mean((ratios > 0.75) & (ratios < 1.33)) > 0.85
    rescaled = departures * np.sqrt(np.diag(expected)) / departures.std(axis=0)
    assert misfit(rescaled, expected) < 1.2 / np.sqrt(400)


@pytest.mark.slow
def test_outages_forecasts_and_updated_images_have_honest_members(store):
    shape = (120, 40, 40)
    truth = 0.7 * smooth(shape, (4, 3, 3), 1) + 0.7 * smooth(shape, (4, 25, 25), 2)
    data, empty = observed(truth), np.zeros(shape, bool)
    for first, length in (
        (10, 1),
        (20, 3),
        (32, 6),
        (50, 10),
        (72, 6),
        (90, 3),
        (104, 6),
        (117, 3),
    ):
        empty[first : first + length] = True
    data = data.where(~empty)
    xdineof.fill(data[:100], output=store, forecast="3d")
    xdineof.update(data[100:117], output=store)
    result = load(store)
    departures = xdineof.ensemble(store, members=16).v.values - result.v.values
    updated_gaps = data.isnull().values & ~empty & (np.arange(120) >= 100)[:, None, None]
    for cells in (empty, updated_gaps):
        assert rms((departures / result.v_error.values)[:, cells]) == pytest.approx(1, abs=0.15)
        for window in ((1, 1), (4, 1), (1, 20), (4, 8)):
            assert 0.6 < window_z(truth - result.v.values, departures, cells, *window) < 1.6, window
