"""The stored z is measured on images that the errors were not fitted to."""

import json

import numpy as np
import pytest
from scipy.optimize import minimize

import xdineof
from scoring import rms
from xdineof.simulation import cloudy_sea
from xdineof_tasks.errors.calibration import cross_fitted, variance_weights
from xdineof_tasks.errors.fit import MissedPoints, fit
from xdineof_tasks.errors.model import Predictors
from xdineof_tasks.errors.unexplained import SCALES
from xdineof_tasks.lattice import Lattice


@pytest.mark.parametrize("count", [2, 3, 9, 70])
def test_no_image_takes_part_in_its_own_prediction(count):
    images = np.sort(np.random.default_rng(count).integers(count, size=40 * count)) * 3
    seen = cross_fitted(images, lambda used: np.isin(images, images[used]) + used.mean())
    assert (seen > 0.4).all() and (seen < 1).all()


def test_the_points_of_a_single_image_are_split():
    seen = cross_fitted(np.zeros(20, int), lambda used: used + used.mean())
    np.testing.assert_array_equal(seen, 0.75)


def test_cross_fitting_equals_a_general_optimiser_on_each_fold():
    rng = np.random.default_rng(0)
    images, terms = np.repeat(np.arange(4), 200), rng.exponential(size=(2, 800))
    misses = rng.normal(0, np.sqrt(0.1 + [1, 2] @ terms)) * (1 + images)
    found = cross_fitted(images, lambda at: variance_weights(terms[:, at], misses[at], 0.1) @ terms)

    def cost(logs, at):
        variances = 0.1 + np.exp(logs) @ terms[:, at]
        return np.sum(misses[at] ** 2 / variances + np.log(variances))

    for image in range(4):
        own = images == image
        weights = np.exp(minimize(cost, np.ones(2), (~own,)).x)
        np.testing.assert_allclose(found[own], weights @ terms[:, own], rtol=0.02)


def scored(sizes):
    """Misses of these sizes in four images, which nothing that the fit knows tells apart."""
    rng, count = np.random.default_rng(0), 4 * 1000
    images, pixels = np.repeat(np.arange(4), 1000), np.tile(np.arange(1000), 4)
    fields = np.vstack([np.ones((5, count)), np.full((len(SCALES), count), 0.5)]).astype("f4")
    misses = (rng.standard_normal(count) * np.take(sizes, images)).astype("f4")
    lattice = Lattice((1, 1, 1), (25, 40), False, np.zeros(4, "f4"))
    others = np.array([rms(misses[images != t]) for t in range(4)])
    points = MissedPoints(images, pixels, np.ones(count, "f4"), misses)
    return fit(lattice, points, Predictors.from_rows(fields), 1e-4).score.z, rms(
        misses / others[images]
    )


@pytest.mark.parametrize("sizes", [(1, 1, 1, 1), (1, 1, 1, 2), (0.5, 1, 0.5, 2)])
def test_z_is_that_of_the_other_images_mean_square(sizes):
    z, expected = scored(sizes)
    assert z == pytest.approx(expected, rel=0.04)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "dineof", "dineofoi", "smoother"])
def test_one_image_whose_misses_are_unlike_the_rest_raises_the_stored_z(method):
    sea = cloudy_sea((16, 30, 30), cover=0.3)
    options = {"method": method, "modes": 2, "filter_alpha": 0, "validation": "random"}
    plain = xdineof.fill(sea.sst, **options)
    sea.sst[7] += 3 * plain.sst_validation[7]
    spoilt = xdineof.fill(sea.sst, **options)
    before, after = (json.loads(r.attrs["validation"])["sst"]["z"] for r in (plain, spoilt))
    assert 0.85 < before < 1.25 and after > 1.4
