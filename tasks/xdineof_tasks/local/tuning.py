"""Tuning a covariance for prediction. A variogram fits all separations, and a gap needs a few."""

from dataclasses import replace

import numpy as np

from xdineof_tasks import gains
from xdineof_tasks.lattice import Lattice
from xdineof_tasks.local.covariance import Covariance

TRIALS = np.diag([-np.log(3), -0.25])
"""The two tunings that are tried: a third of the noise, and a tilt towards the small scales."""
SPREAD, FURTHEST = 0.7, 1.3
"""The prior spread of a tuning and its limit, in multiples of those trials. Further out, the misses
are no longer linear in it."""
TILTED_PIXELS, PIVOT_PIXELS = (1, 60), 3
"""A tilt acts on the lengths within this range, and leaves the variance at the pivot as it is."""


def tuned(covariance: Covariance, pixel: float, log_noise: float, tilt: float) -> Covariance:
    """Multiply the noise by exp(`log_noise`), and each variance by its length to the `tilt`."""
    pixels = np.sqrt(covariance.lengths.prod(axis=1)) / pixel
    factors = (pixels.clip(*TILTED_PIXELS) / PIVOT_PIXELS) ** tilt
    variances = covariance.variances * factors[:, None]
    return replace(covariance, variances=variances, noise=covariance.noise * np.exp(log_noise))


def fit(lattice: Lattice, images: np.ndarray, pixels: np.ndarray, misses: np.ndarray) -> np.ndarray:
    """Return the log of the noise's factor and the tilt, as (2, season, row, column).

    `misses` has a row for the untuned covariance, and one for each of the `TRIALS`.
    """
    untuned, *tried = gains.standardised(misses, lattice.groups(images, pixels))
    changes, around = tried - untuned, lattice.at_points(images, pixels)
    counted = around.weights.T > 0
    nodes, points = around.nodes.T[counted], np.nonzero(counted)[0]
    roots, order = np.sqrt(around.weights.T[counted]), np.argsort(nodes, kind="stable")
    known, starts = np.unique(nodes[order], return_index=True)
    steps, has_points = np.zeros((len(TRIALS), *lattice.nodes)), np.zeros(lattice.nodes)
    for node, members in zip(known, np.split(order, starts[1:]), strict=False):
        at, root = points[members], roots[members]
        place = np.unravel_index(node, lattice.nodes)
        steps[:, *place] = gains.steps(untuned[at] * root, changes[:, at] * root, SPREAD)
        has_points[place] = 1
    # Each step has been shrunk by its own error, so only the nodes without points borrow.
    pooled = lattice.pooled(steps.clip(-FURTHEST, FURTHEST), has_points, strength=1e-6)
    return np.tensordot(TRIALS, pooled, 1)
