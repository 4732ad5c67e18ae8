"""The sum of many space and time scales that fits a variogram."""

from dataclasses import replace

import numpy as np

from xdineof_tasks.local.covariance import Covariance, decay, separations, temporal_terms
from xdineof_tasks.local.variogram import Variogram

LENGTHS = (1.0, 1.7, 3.0, 5.0, 9.0, 16.0, 30.0, 60.0)
"""The lengths of the spatial terms on offer, in pixels."""
ASPECTS = (0.6, 1.0, 1.7)
ROUGH_TIMES = (1.0, 2.5, 6.0, 16.0, 50.0)
"""The scales of the exponential terms on offer, in time steps."""
SMOOTH_TIMES = (1.5, 3.0, 6.0)
SPREAD_TERMS = 2.0
"""`spread_over_lengths` reaches about so many of the lengths and aspects to either side."""
PERIODS = (1.0, 365.25)
"""Days. A cycle is offered where a few images make up one turn, as day and night passes do."""


def dictionary(pixel: float, step: float) -> tuple[np.ndarray, np.ndarray]:
    """The spatial and temporal terms on offer, for these usual spacings in space and time."""
    lengths = [(0.0, 0.0), (np.inf, np.inf)]
    lengths += [(pixel * size / a**0.5, pixel * size * a**0.5) for size in LENGTHS for a in ASPECTS]
    time_terms = [(0.0, 1.0, np.inf), (np.inf, 1.0, np.inf)]
    time_terms += [(step * scale, 1.0, np.inf) for scale in ROUGH_TIMES]
    time_terms += [(step * scale, 2.0, np.inf) for scale in SMOOTH_TIMES]
    cycles = [period for period in PERIODS if period / 30 < step < 0.9 * period]
    time_terms += [(turns * period, 1.0, period) for period in cycles for turns in (2, 20)]
    return np.array(lengths), np.array(time_terms)


def fit(
    variogram: Variogram, lengths: np.ndarray, time_terms: np.ndarray, mean_square: float
) -> Covariance:
    """Non-negative least squares over a dictionary of scales.

    A variogram is blind to what is the same all over a window, which is the rest of the values'
    `mean_square`.
    """
    from scipy.optimize import nnls  # Slow to import, and a cluster's client has no use for it.

    variances = np.zeros((len(lengths), len(time_terms)))
    noise = 1e-3 * mean_square + 1e-10
    if variogram.values.any():
        dt, dy, dx = variogram.lags.T
        spatial = np.stack(
            [decay(dy, along_y) * decay(dx, along_x) for along_y, along_x in lengths]
        )
        design = (1 - spatial[:, None] * temporal_terms(time_terms, dt)).reshape(-1, len(dt)).T
        # Short separations decide the analysis, and are measured far better than long ones.
        reach = 1 + variogram.steps[:, 0] + variogram.steps[:, 1:].sum(axis=1) / 3
        counts = variogram.counts
        trust = np.sqrt(counts / (counts + 0.2 * np.percentile(counts, 90) + 100)) / reach
        typical = np.average(variogram.values, weights=trust)
        # Errors are relative: first to a damped measurement, then to the fit.
        level = variogram.values + typical / np.sqrt(counts)
        for _ in range(3):
            weight = trust / np.maximum(level, 1e-4 * typical)
            solution = nnls(
                design * weight[:, None], variogram.values * weight, maxiter=50 * design.shape[1]
            )[0]
            level = design @ solution
        # A scale longer than any separation can take on a variance that nothing measured.
        variances = np.minimum(solution, 30 * max(level.max(), mean_square)).reshape(
            variances.shape
        )
        # What is confined to one pixel of one image is noise. A floor keeps the solve well posed.
        noise = max(variances[0, 0], 0.15 * level.min(), 1e-4 * typical)
    variances[0, 0] = 0
    variances[1, 1] = max(mean_square - variances.sum(), 0.02 * mean_square, 1e-12)
    return Covariance(lengths, time_terms, variances, float(noise))


def spread_over_lengths(covariance: Covariance) -> Covariance:
    """Share the variance of each spatial term of the `dictionary` out among similar ones.

    One image's variogram is noisy, and its fit picks a few lengths. An OI with those alone is too
    smooth between them, and overshoots in wide holes.
    """
    along = []
    for count in (len(LENGTHS), len(ASPECTS)):
        kernel = decay(separations(np.arange(count)), SPREAD_TERMS)
        along.append(kernel / kernel.sum(axis=0))
    variances = covariance.variances.copy()
    variances[2:] = np.kron(*along) @ variances[2:]
    return replace(covariance, variances=variances)
