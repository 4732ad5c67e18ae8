import numpy as np
import scipy.sparse

from xdineof_tasks.eof import pairwise


def test_shapiro_filter_removes_the_shortest_wave_and_keeps_long_ones():
    index = np.arange(24)[None]
    smoothing = pairwise.shapiro_filter(index, 24, periodic=True)
    np.testing.assert_allclose(smoothing @ (-1.0) ** np.arange(24), 0, atol=1e-12)
    wave = np.cos(2 * np.pi * np.arange(24) / 24)
    np.testing.assert_allclose(smoothing @ wave, (1 - np.sin(np.pi / 24) ** 4) * wave, atol=1e-12)


def test_nothing_crosses_land():
    index = np.array([[0, 1, 2, -1, 3, 4]])
    smoothing = pairwise.shapiro_filter(index, 5, periodic=False)
    np.testing.assert_allclose(smoothing @ [1, 1, 1, 7, 7], [1, 1, 1, 7, 7])


def covariance_of_patterns(values, modes, smoothing=None, areas=None, noise=0.0):
    size = values.shape[1]
    patterns = pairwise.scaled_eofs(
        *pairwise.pair_sums(values),
        scipy.sparse.eye_array(size, format="csr") if smoothing is None else smoothing,
        np.ones(size) if areas is None else areas,
        np.full(size, noise),
        modes,
    )
    return patterns.T @ patterns


def test_a_pixel_of_three_times_the_area_counts_as_three_pixels_in_a_dense_svd():
    values = np.random.default_rng(0).standard_normal((50, 6))
    areas = np.array([1, 3, 1, 2, 5, 1])
    _, singular, vt = np.linalg.svd(values.repeat(areas, axis=1) / np.sqrt(50))
    expected = (singular[:2, None] * vt[:2])[:, np.cumsum(areas) - 1]
    np.testing.assert_allclose(
        covariance_of_patterns(values, 2, areas=areas), expected.T @ expected, atol=1e-6
    )


def test_a_planted_covariance_is_recovered_through_gaps_and_noise():
    rng = np.random.default_rng(0)
    planted = np.cos(np.outer([0, 0.15, 0.3], np.arange(24)))
    values = rng.standard_normal((20_000, 3)) @ planted + 0.5 * rng.standard_normal((20_000, 24))
    values[rng.random(values.shape) < 0.3] = np.nan
    smoothing = pairwise.shapiro_filter(np.arange(24)[None], 24, periodic=False)
    np.testing.assert_allclose(
        covariance_of_patterns(values, 3, smoothing, noise=0.25), planted.T @ planted, atol=0.12
    )


def test_the_filter_removes_the_shortest_wave_but_none_of_the_signals_variance():
    """Two waves of known variance: the filter damps one and removes the other, the noise."""
    phase, x = np.linspace(0, 2 * np.pi, 40, endpoint=False)[:, None], np.arange(12)
    values = 2 * np.cos(2 * np.pi * x / 3 + phase) + np.cos(2 * phase) * (-1.0) ** x
    smoothing = pairwise.shapiro_filter(x[None], 12, periodic=True)
    np.testing.assert_allclose(
        covariance_of_patterns(values, 3, smoothing, noise=0.5),
        2 * np.cos(2 * np.pi * np.subtract.outer(x, x) / 3),
        atol=1e-5,
    )
