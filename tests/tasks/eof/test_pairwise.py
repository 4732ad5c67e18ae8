import numpy as np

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


def test_patterns_are_the_area_weighted_eofs_with_variance_restored():
    rng = np.random.default_rng(0)
    values = rng.standard_normal((300, 3)) @ np.cos(np.outer([0, 0.3, 0.7], np.arange(12)))
    values += 0.3 * rng.standard_normal(values.shape)
    values[rng.random(values.shape) < 0.3] = np.nan
    areas, noise = np.linspace(0.5, 1.5, 12), np.full(12, 0.09)
    smoothing = pairwise.shapiro_filter(np.arange(12)[None], 12, periodic=False)
    patterns = pairwise.scaled_eofs(*pairwise.pair_sums(values), smoothing, areas, noise, 3)

    raw = np.nanmean(values[:, :, None] * values[:, None], axis=0)
    filtered = smoothing.toarray() @ raw @ smoothing.toarray().T
    gain = np.sqrt(
        np.maximum(filtered.diagonal(), raw.diagonal() - noise) / filtered.diagonal() * areas
    )
    power, vectors = np.linalg.eigh(filtered * np.outer(gain, gain))
    expected = vectors[:, -3:] * np.sqrt(power[-3:]) / np.sqrt(areas)[:, None]
    np.testing.assert_allclose(patterns.T @ patterns, expected @ expected.T, atol=1e-6)
