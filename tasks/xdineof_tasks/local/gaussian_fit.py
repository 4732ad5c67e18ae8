"""One Gaussian scale and a signal-to-noise ratio (Beckers et al. 2014, appendix D).

The paper takes autocorrelations from the spectra of complete stretches of data. The variogram
gives the same function from every pair of observations, so it needs no such stretches.
"""

from typing import NamedTuple

import numpy as np

from xdineof_tasks.local.variogram import Variogram

MOST_SIGNAL = 0.98


class Gaussian(NamedTuple):
    """The parameters of one Gaussian. A scale is zero if there is no correlation along its axis."""

    time_scale: float
    length_y: float
    length_x: float
    snr: float
    """The signal-to-noise ratio of eq. D1."""


class _AxisFit(NamedTuple):
    """The correlation alpha exp(-(lag / length)^2) along one axis."""

    alpha: float
    length: float


def _along(variogram: Variogram, variance: float, axis: int) -> _AxisFit | None:
    """Fit the correlation up to its zero crossing, and without lag 0."""
    others = np.delete(variogram.steps, axis, axis=1)
    chosen = (others == 0).all(axis=1) & (
        variogram.counts >= 0.01 * variogram.counts.max(initial=0)
    )
    order = np.argsort(variogram.lags[chosen, axis])
    lag, counts = variogram.lags[chosen, axis][order], variogram.counts[chosen][order]
    correlation = 1 - variogram.values[chosen][order] / variance
    positive = np.cumprod(correlation > 0) > 0
    if np.count_nonzero(positive) < 2:
        return None
    lag, correlation, counts = lag[positive], correlation[positive], counts[positive]
    # Short lags decide the analysis.
    counts = counts / lag
    lengths = np.geomspace(lag[0] / 2, 2 * lag[-1], 100)
    shapes = np.exp(-((lag / lengths[:, None]) ** 2))
    alphas = np.minimum((shapes * counts) @ correlation / (shapes**2 @ counts), MOST_SIGNAL)
    best = np.argmin((alphas[:, None] * shapes - correlation) ** 2 @ counts)
    return _AxisFit(float(alphas[best]), float(lengths[best]))


def fit(variogram: Variogram, variance: float) -> Gaussian:
    """Fit one Gaussian to the variogram of a field with this variance.

    The ratio is the lower of the two in space. Time is left out, since an EOF fit takes most of
    the persistence out of its residuals, and that would discard good spatial structure.
    """
    fits = [_along(variogram, variance, axis) for axis in range(3)]
    alphas = [each.alpha for each in fits[1:] if each] or [each.alpha for each in fits if each]
    alpha = min(alphas, default=0.01)
    time_scale, length_y, length_x = (each.length if each else 0.0 for each in fits)
    return Gaussian(time_scale, length_y, length_x, alpha / (1 - alpha))
