"""A pattern at the scale of one pixel, whose strength changes, is no noise to `auto`."""

import numpy as np

import xdineof
from simulated import miss, observed, smooth
from xdineof.components.backgrounds import eofs


def test_the_local_oi_is_fitted_again_once_eofs_have_taken_the_pattern(monkeypatch):
    rng, shape = np.random.default_rng(4), (50, 40, 40)
    pattern = rng.uniform(0.5, 2, (50, 1, 1)) * rng.standard_normal(shape[1:])
    truth = pattern + 0.5 * smooth(shape, (1, 3, 3), 1)
    data = observed(truth)
    gaps = data.isnull().values
    refitted = miss(xdineof.fill(data), truth, gaps)
    monkeypatch.setattr(eofs, "_refit_local", lambda *_: None)
    assert refitted < 0.97 * miss(xdineof.fill(data), truth, gaps)
