"""`dineofoi` and the errors of its scales, against the dense OI of Beckers et al. (2014)."""

import numpy as np
import pytest
import xarray as xr

import xdineof
from scoring import rms
from xdineof.components.residuals.two_scale_oi import Operators
from xdineof.cubes.regions import whole
from xdineof_tasks.local import solver
from xdineof_tasks.reduced import scales

IMAGES, SIDE, LENGTH, TIME = 12, 11, 1.6, 1.0
SHAPE = IMAGES, SIDE, SIDE
OPTIONS = {"modes": 2, "filter_alpha": 0, "length_km": LENGTH, "time_scale": "1d", "snr": 2}
OPTIONS |= {"method": "dineofoi", "validation": "random", "write_scales": True}


def gaussian(size, length):
    return np.exp(-((np.subtract.outer(np.arange(size), np.arange(size)) / length) ** 2))


SMALL = np.kron(gaussian(IMAGES, TIME), np.kron(*[gaussian(SIDE, LENGTH)] * 2))


def simulated(seed=0):
    """Two modes, small scales and noise, under a moving cloud. One image is empty."""
    rng = np.random.default_rng(seed)
    t, y, x = np.ogrid[:IMAGES, :SIDE, :SIDE]
    large = sum(rng.standard_normal((IMAGES, 1, 1)) * np.cos(0.3 * axis) for axis in (y, x))
    small = (
        0.3 * np.linalg.cholesky(SMALL + 1e-6 * np.eye(len(SMALL))) @ rng.normal(size=len(SMALL))
    )
    values = large + small.reshape(SHAPE) + 0.2 * rng.standard_normal(SHAPE)
    centres = rng.uniform(0, SIDE, (2, IMAGES, 1, 1))
    values[(np.hypot(y - centres[0], x - centres[1]) < 4) | (t == 6)] = np.nan
    time = xr.date_range("2020", periods=IMAGES)
    return xr.DataArray(values, {"time": time}, ("time", "y", "x"), "v"), large, small


class Dense:
    """Eq. 2 and 20 to 22 with the covariances that a run ended up with, in the input's units."""

    def __init__(self, monkeypatch, **options):
        used, original = [], Operators.scales
        monkeypatch.setattr(Operators, "scales", lambda own: used.append(own) or original(own))
        # The empty image is to come from the OI itself, and not from the kriging that follows it.
        monkeypatch.setattr(
            "xdineof.components.voids.empty_images.EmptyImages.fit", lambda *_: None
        )
        self.result = xdineof.fill(simulated()[0], **OPTIONS | options)
        operators = used[-1]
        (record,), prior = operators.matrix.records, operators.eofs.prior
        local, self.scaling = operators.model.locals[0].covariance, record.scaling
        patterns = np.asarray(operators.eofs.bases[0].patterns[:2]).reshape(2, -1).astype(float)
        lags = abs(np.subtract.outer(record.days, record.days))
        large = sum(
            np.kron(variance * np.exp(-lags / scale), np.outer(pattern, pattern))
            + np.kron(loadings * np.outer(series, series), np.eye(SIDE**2))
            for pattern, variance, scale, series, loadings in zip(
                patterns,
                prior.variance,
                prior.time_scale,
                operators.amplitudes.T,
                operators.loading_variances[0],
                strict=True,
            )
        )
        self.covariances = large, local.variances.item() * SMALL
        self.mean = np.tile(prior.mean @ patterns, IMAGES)
        self.data = record.anomaly.read(whole(SHAPE)).ravel() - self.mean
        self.seen = seen = np.isfinite(self.data)
        total = sum(self.covariances)[seen][:, seen] + local.noise * np.eye(seen.sum())
        self.gains = [np.linalg.solve(total, own[seen]).T for own in self.covariances]

    def distances(self):
        """Of the run's large and small scales from the optimal ones, over their optimal errors."""
        large, small = (gain @ self.data[self.seen] * self.scaling.scale for gain in self.gains)
        large += self.mean * self.scaling.scale + self.scaling.mean
        found = self.result.v_large_scale, self.result.v_small_scale
        return np.array(
            [
                rms((own.values.ravel() - best) / error)
                for own, best, error in zip(found, (large, small), self.errors(), strict=True)
            ]
        )

    def errors(self, total=False):
        pairs = zip(self.covariances, self.gains, strict=True)
        return [
            np.sqrt(own.diagonal() - np.sum(gain * own[:, self.seen], axis=1)) * self.scaling.scale
            for own, gain in ([(sum(self.covariances), sum(self.gains))] if total else pairs)
        ]


@pytest.mark.slow
def test_iterating_converges_to_the_dense_oi_with_one_r(monkeypatch):
    monkeypatch.setattr(solver, "TOLERANCE", 1e-7)
    none, one, many = (Dense(monkeypatch, iterations=n).distances() for n in (0, 1, 60))
    assert (none > one).all() and (one < 0.6).all() and (many < 0.03).all()


@pytest.mark.slow
def test_the_error_of_each_scale_is_near_that_of_the_dense_oi(monkeypatch):
    dense = Dense(monkeypatch)
    result, prior = dense.result, dense.covariances[1][0, 0] * dense.scaling.scale**2
    large = result.v_large_scale_error.values.ravel()
    # The run's total error is fitted to real misses, so the dense one takes its place here.
    small, delivered = (
        np.sqrt(scales.small_scale_variance(prior, total**2, large**2))
        for total in (dense.errors(total=True)[0], result.v_error.values.ravel())
    )
    np.testing.assert_allclose(result.v_small_scale_error.values.ravel(), delivered, rtol=1e-3)
    for own, exact in zip((large, small), dense.errors(), strict=True):
        ratio = own / exact
        for cells in (dense.seen, ~dense.seen):
            assert 0.9 < np.median(ratio[cells]) < 1.35
        assert np.mean((ratio > 2 / 3) & (ratio < 3 / 2)) > 0.9


@pytest.mark.parametrize("distance", [0, 0.5, 1, 2, 9])
def test_the_small_scales_error_is_exact_for_a_known_amplitude_and_one_observation(distance):
    """There the local OI passes on its correlation's share, as the formula assumes."""
    prior, large, passed = 0.3, 0.05, np.exp(-(distance**2))
    rng = np.random.default_rng(0)
    covariance = prior * np.array([[1, passed], [passed, 1]])
    there, here = rng.multivariate_normal([0, 0], covariance, 400_000).T
    miss = rng.normal(0, large**0.5, len(here))
    small = passed * (there - miss) - here
    found = scales.small_scale_variance(prior, np.mean((small + miss) ** 2), large)
    assert found == pytest.approx(np.mean(small**2), rel=0.01)


@pytest.mark.slow
def test_the_scales_of_auto_miss_the_simulated_ones_by_about_their_errors():
    data, large, small = simulated()
    result = xdineof.fill(data, write_scales=True)
    errors = result.v_large_scale_error, result.v_small_scale_error
    assert (np.hypot(*errors) >= result.v_error * (1 - 1e-5)).all()
    scales = result.v_large_scale - large, result.v_small_scale - small.reshape(SHAPE)
    for miss, error in zip(scales, errors, strict=True):
        assert 1 / 3 < rms(miss / error) < 1.25


def test_a_method_without_local_oi_splits_its_error_into_resolved_and_unresolved():
    options = {"modes": 2, "filter_alpha": 0, "validation": "random", "write_scales": True}
    result = xdineof.fill(simulated()[0], method="oi", **options)
    large, small = result.v_large_scale_error, result.v_small_scale_error
    np.testing.assert_allclose(np.hypot(large, small), result.v_error, rtol=1e-5)
    assert (small == small[0]).all() and (large[6] > large[5]).all()
