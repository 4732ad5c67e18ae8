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
