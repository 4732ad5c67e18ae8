"""What the small scales do to the error of the large ones, and the other way round.

To a pattern that is wider than they are, the small scales are a noise whose variance is their
covariance summed over the observations around. That is the inflation of Beckers et al. (2006),
eq. 39 and 40, with a length for each term of the covariance.
"""

import numpy as np

from xdineof_tasks.local.covariance import Covariance, temporal_terms
from xdineof_tasks.reduced.inflation import per_image

WIDEST = 1e6
"""This many pixels stand in for the infinite length of a term that a whole image shares."""
SAMPLED_IMAGES = 64


def shared_in_space(
    covariance: Covariance, pixel: float, counts: np.ndarray, clustering: np.ndarray
) -> np.ndarray:
    """For each image, the covariance of one of its `counts` observations with all of them."""
    cells = np.prod(np.clip(np.sqrt(np.pi) * covariance.lengths / pixel, 1, WIDEST), axis=1)
    around = per_image(cells, clustering[:, None])
    around = np.maximum(1 / (1 / around + 1 / np.maximum(counts, 1)[:, None]), 1)
    return around @ covariance.variances.sum(axis=1)


def shared_in_time(covariance: Covariance, days: np.ndarray) -> float:
    """The covariance of a cell with all the other cells of its pixel."""
    some = days[:: -(-len(days) // SAMPLED_IMAGES)]
    sums = temporal_terms(covariance.time_terms, np.subtract.outer(some, days)).sum(axis=2)
    return float(np.maximum(sums.mean(axis=1) - 1, 0) @ covariance.variances.sum(axis=0))


def small_scale_variance(prior: float, total: np.ndarray, large: np.ndarray) -> np.ndarray:
    """Beckers et al. (2014), eq. 21, from the variances of eq. 22 and eq. 20.

    The local OI passes a share g of what it is given on to a cell, the large scales' error too. So
    the total is prior (1 - g^2) + large (1 - g)^2, which gives g, and the small scales' own error
    is prior (1 - g^2) + large g^2.
    """
    root = np.sqrt(np.maximum(prior**2 + (large - prior) * total, 0))
    missed = np.minimum(total / (prior + root + 1e-30), 1)
    return np.maximum(total + (1 - 2 * missed) * large, 0).astype(np.float32)


def loading_variances(
    prior: np.ndarray, powers: np.ndarray, counts: np.ndarray, single: float, shared: float
) -> np.ndarray:
    """Return the (mode, pixel) error variance of the loadings (Beckers et al. 2014, eq. 27, 28).

    `prior` is each mode's variance of loadings, and `powers` the mean square of its amplitudes. A
    pixel's `counts` observations vary by `single` about the large scales, and each further one adds
    `shared` to that.
    """
    information = np.outer(powers, counts / (single + shared * counts))
    return (1 / (1 / prior[:, None] + information)).astype(np.float32)
