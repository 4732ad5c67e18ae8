"""A variogram from a part of the pixels is that of all of them."""

import numpy as np
import pytest

from xdineof_tasks.local import variogram
from xdineof_tasks.local.covariance import Axes


@pytest.mark.parametrize("stride", [2, 3, 4])
def test_the_stride_does_not_fall_in_with_parcels_of_its_size(stride):
    parcels = np.random.default_rng(0).standard_normal((6, 96 // stride, 96 // stride))
    values = np.kron(parcels, np.ones((stride, stride)))
    axes = Axes(*(np.arange(float(size)) for size in values.shape))
    found = variogram.measure(values, axes, stride)
    neighbours = (found.steps[:, 0] == 0) & (found.steps.sum(axis=1) == 1)
    np.testing.assert_allclose(found.values[neighbours], [1 / stride] * 2, rtol=0.25)


def test_without_a_stride_each_class_holds_all_of_its_pairs():
    rng = np.random.default_rng(0)
    values = rng.standard_normal((5, 7, 9)).cumsum(axis=2).astype("f4")
    values[rng.random(values.shape) < 0.3] = np.nan
    found = variogram.measure(values, Axes(*(np.arange(float(size)) for size in values.shape)))
    assert len(found.steps) == 5 * 10 - 1
    for (dt, dy, dx), value in zip(found.steps, found.values, strict=True):
        near, far = values[:, : 7 - dy, : 9 - dx], values[:, dy:, dx:]
        both = [near[: 5 - dt] - far[dt:], near[dt:] - far[: 5 - dt]]
        assert value == pytest.approx(np.nanmean(np.square(both)) / 2, rel=1e-4)
