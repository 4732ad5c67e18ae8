"""The slow change of a field's mean: over the whole domain, and region by region."""

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.sparse import csr_array

TREND_STEPS = 3.0
LONG_STEPS, LONG_SHARE = 12.0, 0.01
"""A faint, wider kernel carries a region's trend through a long spell of cloud."""
TREND_NODES = 1.1
HALF_TRUST = 10.0
"""This many observations near a node count for half of what any number can."""
PRIOR_TRUST = 0.02


def _kernel(times: np.ndarray, steps: float) -> csr_array:
    """Gaussian weights between images, cut off after three times `steps` of them."""
    image = np.arange(len(times))[:, None]
    other = image + np.arange(-3 * int(steps), 3 * int(steps) + 1)
    inside = (other >= 0) & (other < len(times))
    rows, columns = np.broadcast_to(image, other.shape)[inside], other[inside]
    return csr_array(
        (np.exp(-(((times[columns] - times[rows]) / steps) ** 2) / 2), (rows, columns))
    )


def overall(total: np.ndarray, weight: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Image means, bridged over empty images and smoothed. The local OI takes their jitter."""
    seen = weight > 0
    if not seen.any():
        return np.zeros(len(times))
    values = np.interp(times, times[seen], total[seen] / weight[seen])
    trust, kernel = weight / weight.max() + 1e-3, _kernel(times, TREND_STEPS)
    return kernel @ (trust * values) / (kernel @ trust)


def with_image_means(values: np.ndarray, sums: np.ndarray) -> np.ndarray:
    """Add to a `regional` trend whatever it leaves of each image's own mean."""
    left, weight = (sums[0] - values * sums[1]).sum(axis=(1, 2)), sums[1].sum(axis=(1, 2))
    return values + (left / np.maximum(weight, 1e-9))[:, None, None]


def regional(sums: np.ndarray, times: np.ndarray, periodic: bool) -> np.ndarray:
    """(image, row, column): the trend at each node, from (2, image, row, column) sums and weights.

    Where a region has no data for long, it follows the whole domain. `times` are in steps.
    """
    total, weight = sums.sum(axis=(2, 3), dtype=float)
    whole = overall(total, weight, times).astype(np.float32)[:, None, None]
    modes = ["constant", "wrap" if periodic else "constant"]
    total, weight = gaussian_filter(sums, TREND_NODES, mode=modes, axes=(2, 3))
    kernel = _kernel(times, TREND_STEPS) + LONG_SHARE * _kernel(times, LONG_STEPS)
    of_regions, trust = (
        (
            kernel.astype(np.float32) @ (each / (weight + HALF_TRUST)).reshape(len(times), -1)
        ).reshape(each.shape)
        for each in (total, weight)
    )
    return (of_regions + PRIOR_TRUST * whole) / (trust + PRIOR_TRUST)
