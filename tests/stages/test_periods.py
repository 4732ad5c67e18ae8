"""Passes that are divided along time give what one task for each area gives."""

from dataclasses import dataclass, field

import numpy as np
import pytest

import xdineof
from xdineof import Settings
from xdineof.cubes import plan
from xdineof.cubes.fields import Constant, Field, Stored
from xdineof.cubes.matrix import Panel
from xdineof.execution.cluster import describe
from xdineof.execution.job import Job
from xdineof.execution.progress import Stages
from xdineof.simulation import cloudy_sea
from xdineof.stages import images, loadings, periods
from xdineof_tasks.reduced.regression import Regression

SHAPE, BLOCK, MODES = (270, 16, 20), (48, 8, 10), 3


@pytest.fixture
def job():
    return Job(Settings(), describe(Settings()), Stages())


@dataclass
class Watched(Field):
    """A cube that notes the regions that are read."""

    cube: np.ndarray
    regions: list = field(default_factory=list)

    def read(self, region):
        self.regions.append(region)
        return self.cube[region]

    def is_read_once(self):
        return sum(self.cube[region].size for region in self.regions) == self.cube.size


def problem():
    """A complete cube, the same with gaps, and (image, mode) amplitudes."""
    rng = np.random.default_rng(0)
    cube = rng.standard_normal(SHAPE).astype("f4")
    gappy = np.where(rng.random(SHAPE) < 0.4, np.nan, cube)
    return cube, gappy, rng.standard_normal((SHAPE[0], MODES)).astype("f4")


def panel_of(values, points=None):
    return Panel(values, Constant(1.0), points or Constant(False), SHAPE, BLOCK)


@pytest.mark.parametrize(
    ("count", "areas", "layers", "expected"),
    [(730, 4, 1, 5), (7300, 4, 1, 8), (7300, 16, 1, 1), (200, 4, 1, 1), (730, 4, 100, 3)],
)
def test_only_a_long_record_of_few_areas_is_divided_and_in_whole_blocks(
    count, areas, layers, expected
):
    parts = periods.divide(count, 160, areas, layers)
    assert len(parts) == expected and all(part.start % 160 == 0 for part in parts)
    np.testing.assert_array_equal(np.r_[*parts], np.arange(count))


def test_a_regression_in_periods_is_the_dense_one(job):
    _, gappy, amplitudes = problem()
    values = Watched(gappy)
    basis = loadings.regress(job, panel_of(values), Regression(amplitudes, np.ones(MODES), 1.0))
    seen = ~np.isnan(gappy)
    normal = np.einsum("tyx,ti,tj->yxij", seen, amplitudes, amplitudes) + np.eye(MODES)
    scores = np.einsum("tyx,ti->yxi", np.nan_to_num(gappy), amplitudes)
    expected = np.linalg.solve(normal, scores[..., None])[..., 0].transpose(2, 0, 1)
    np.testing.assert_allclose(basis.patterns[...], expected, atol=1e-5)
    assert values.is_read_once()


def test_the_patterns_of_a_fill_are_the_same_in_periods(job, monkeypatch):
    cube, gappy, amplitudes = problem()
    regression, weights = Regression(amplitudes, np.ones(MODES), 1.0), np.linalg.pinv(amplitudes).T
    fill, values = Watched(cube), Watched(gappy)
    divided = loadings.of_fill(job, panel_of(values), regression, panel_of(fill), weights)
    assert fill.is_read_once() and values.is_read_once()
    monkeypatch.setattr(periods, "ENOUGH_AREAS", 1)
    whole = loadings.of_fill(job, panel_of(values), regression, panel_of(fill), weights)
    np.testing.assert_allclose(divided.patterns[...], np.tensordot(weights.T, cube, 1), atol=1e-5)
    np.testing.assert_allclose(divided.patterns[...], whole.patterns[...], atol=1e-5)
    np.testing.assert_allclose(divided.unresolved[...], whole.unresolved[...], rtol=1e-5)


def test_moments_at_points_keep_the_order_of_their_images(job):
    cube, gappy, _ = problem()
    points, design, chosen = cube > 0.5, cube[:MODES], np.array([0, 47, 48, 150, 151, 269])
    panel = panel_of(Stored(gappy), Stored(points))
    moments, counts = images.point_moments(job, panel, design, chosen)
    for image, moment, count in zip(chosen, moments, counts, strict=True):
        at = points[image] & ~np.isnan(gappy[image])
        both = np.vstack([design[:, at], cube[image, at]]).astype(float)
        np.testing.assert_allclose(moment, both @ both.T)
        assert count == at.sum()


@pytest.mark.slow
def test_a_fill_with_a_climatology_and_an_outage_is_the_same_in_periods(monkeypatch):
    monkeypatch.setattr(plan, "block_shape", lambda shape, budget: (256, *shape[1:]))
    sea = cloudy_sea((400, 10, 12), cover=0.3)
    sea.sst[200:204] = np.nan
    divide, counts = periods.divide, []
    monkeypatch.setattr(
        periods, "divide", lambda *given: counts.append(len(parts := divide(*given))) or parts
    )
    divided = xdineof.fill(sea.sst, climatology="fit", modes=3)
    assert min(counts) > 1
    monkeypatch.setattr(periods, "ENOUGH_AREAS", 1)
    whole = xdineof.fill(sea.sst, climatology="fit", modes=3)
    np.testing.assert_allclose(divided.sst, whole.sst, atol=2e-3)
    np.testing.assert_allclose(divided.sst_error, whole.sst_error, atol=2e-3)
