"""One Gaussian scale and a signal-to-noise ratio (Beckers et al. 2014, appendix D).

The paper takes autocorrelations from the spectra of complete stretches of data. The variogram
gives the same function from every pair of observations, so it needs no such stretches.
"""

import numpy as np

from xdineof_tasks.local.variogram import Variogram

MOST_SIGNAL = 0.98


def _along(variogram: Variogram, variance: float, axis: int) -> tuple[float, float] | None:
    """alpha and L of alpha exp(-(lag / L)^2), fitted up to the zero crossing and without lag 0."""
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
    return float(alphas[best]), float(lengths[best])


def fit(variogram: Variogram, variance: float) -> tuple[list[float], float]:
    """The scales in time, y and x, zero where there is no correlation; and the SNR of eq. D1.

    The ratio is the lower of the two in space. Time is left out, since an EOF fit takes most of
    the persistence out of its residuals, and that would discard good spatial structure.
    """
    fits = [_along(variogram, variance, axis) for axis in range(3)]
    alphas = [found[0] for found in fits[1:] if found] or [found[0] for found in fits if found]
    alpha = min(alphas, default=0.01)
    return [found[1] if found else 0.0 for found in fits], alpha / (1 - alpha)
