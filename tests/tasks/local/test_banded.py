import numpy as np
import pytest

from xdineof_tasks.local.banded import Banded


@pytest.mark.parametrize("images", [1, 2, 3, 17])
def test_each_system_is_solved_as_its_dense_matrix_is(images):
    rng = np.random.default_rng(images)
    bands = rng.uniform(-1, 1, (3, images, 4))
    bands[0] += 5
    given = rng.standard_normal((images, 4))
    systems = Banded(bands.copy(), np.dtype(float))
    systems.series[:] = given
    systems.solve()
    for band, found, wanted in zip(bands.T, systems.series.T, given.T, strict=True):
        matrix = np.diag(band[:, 0])
        for t, lag in np.ndindex(images, 3):
            if 0 < lag <= t:
                matrix[t, t - lag] = matrix[t - lag, t] = band[t, lag]
        np.testing.assert_allclose(matrix @ found, wanted, atol=1e-12)
