"""The EOFs of `auto` find patterns whose strength changes, even at the scale of one pixel."""

import numpy as np
import pytest

import xdineof
from scoring import choices, rms
from simulated import miss, observed, smooth
from variants import auto_with, auto_without
from xdineof.components.backgrounds import eofs
from xdineof.components.backgrounds.smooth_means import SmoothMeans


def speckled(seed):
    """Return the truth and the observations of a pixel-scale pattern over smooth eddies."""
    rng, shape = np.random.default_rng(seed), (50, 40, 40)
    pattern = rng.uniform(0.5, 2, (50, 1, 1)) * rng.standard_normal(shape[1:])
    truth = pattern + 0.5 * smooth(shape, (1, 3, 3), 1)
    return truth, observed(truth)


def rmse_in_gaps(seed):
    truth, data = speckled(seed)
    return miss(xdineof.fill(data), truth, data.isnull().values)


@pytest.mark.slow
def test_the_eofs_and_their_later_rounds_each_gain():
    with auto_without("eofs"):
        without = rmse_in_gaps(4)
    with auto_with(backgrounds=[SmoothMeans(), eofs.Eofs(most_rounds=1)]):
        one_round = rmse_in_gaps(4)
    assert rmse_in_gaps(4) < 0.95 * one_round and one_round < 0.7 * without


@pytest.mark.slow
def test_the_local_oi_is_fitted_again_once_eofs_have_taken_the_pattern(monkeypatch):
    refitted = rms([rmse_in_gaps(seed) for seed in range(4, 8)])
    monkeypatch.setattr(eofs, "_refit_local", lambda *_: None)
    assert refitted < 0.92 * rms([rmse_in_gaps(seed) for seed in range(4, 8)])


@pytest.mark.slow
def test_the_stored_noise_is_that_of_the_local_oi_once_it_is_fitted_again(monkeypatch):
    refitted = xdineof.fill(data := speckled(6)[1])
    taken = [each["step"] for each in choices(refitted)["decisions"]["v"] if each["taken"]]
    assert "local OI of what the EOFs leave" in taken
    monkeypatch.setattr(eofs, "_refit_local", lambda *_: None)
    assert 0.09 < refitted.v_error.noise_std < 0.9 * xdineof.fill(data).v_error.noise_std
