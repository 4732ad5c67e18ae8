"""The spatial correlation of errors, and what it makes of the error of a regional mean."""

from collections.abc import Callable, Iterable, Sequence
from functools import cache
from itertools import product

import numpy as np

from xdineof_tasks.local.covariance import decay, separations
from xdineof_tasks.local.spectrum import along_space

LENGTHS = np.array([1.0, 2.0, 4.0, 8.0, 16.0, 32.0, 64.0])
"""The lengths of the Gaussians whose sum is the correlation, in pixels. Stored models rely on
these."""
GROUPS, GROUP_SIZE = 300, 128
POINTS_FOR_A_GROUP = 8
"""Further groups would mostly repeat the same pairs."""
EDGES = np.geomspace(0.9, 128, 18)

Resolved = Callable[[int, np.ndarray], np.ndarray]
"""The covariance that is known otherwise, between some points of one image."""


@cache
def _pairs(count: int) -> tuple[np.ndarray, ...]:
    return np.triu_indices(count, 1)


def _non_negative(design: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Least squares with no unknown below zero, by trying every subset of the few unknowns.

    SciPy's `nnls` takes longer to import than a small fill takes to calibrate.
    """
    subsets = np.array(list(product((0, 1), repeat=design.shape[1])))
    tried = np.maximum(np.linalg.pinv(design * subsets[:, None]) @ values, 0) * subsets
    return tried[np.argmin(np.sum((tried @ design.T - values) ** 2, axis=1))]


def draw_groups(images: np.ndarray, positions: np.ndarray, most: int = GROUPS) -> list[np.ndarray]:
    """Groups of points in one image each. `images` ascends, and `positions` is (point, 2)."""
    rng, groups = np.random.default_rng(0), []
    count = min(max(len(images) // POINTS_FOR_A_GROUP, GROUPS), most)
    rows, columns = np.ascontiguousarray(positions.T)
    for anchor in rng.integers(len(images), size=count if len(images) else 0):
        first, stop = np.searchsorted(images, [images[anchor], images[anchor] + 1])
        # Points round an anchor, thinning out with distance, give pairs at every separation.
        reach = (rows[first:stop] - rows[anchor]) ** 2 + (
            columns[first:stop] - columns[anchor]
        ) ** 2
        rank = rng.exponential(size=len(reach)) * (reach + 1.0) ** 0.75
        groups.append(first + np.argpartition(rank, min(GROUP_SIZE, len(rank) - 1))[:GROUP_SIZE])
    return groups


def pair_sums(
    positions: np.ndarray,
    misses: np.ndarray,
    deviations: np.ndarray,
    resolved: np.ndarray | None = None,
) -> np.ndarray:
    """(3, bin): over the pairs of one group, the sums of the products of their misses, of their
    deviations, and of the latter times their distance. `resolved` is taken off the first."""
    first, second = pairs = _pairs(len(misses))
    distance = np.hypot(*(axis[first] - axis[second] for axis in positions.T))
    products = misses[first] * misses[second]
    if resolved is not None:
        products = products - resolved[pairs]
    scale, bins = deviations[first] * deviations[second], np.searchsorted(EDGES, distance)
    terms = products, scale, scale * distance
    return np.array([np.bincount(bins, values, len(EDGES) + 1) for values in terms])


def fit(
    images: np.ndarray,
    positions: np.ndarray,
    misses: np.ndarray,
    deviations: np.ndarray,
    resolved: Resolved | None = None,
) -> np.ndarray:
    """The share of the variance at each of `LENGTHS`. The rest is uncorrelated.

    `images` ascends, `positions` is (point, 2) in pixels, and `deviations` are the predicted
    standard deviations of the part of the `misses` that is to be described.
    """
    groups = draw_groups(images, positions)
    of_groups = [int(images[group[0]]) for group in groups]
    sums = [
        pair_sums(
            positions[group],
            misses[group],
            deviations[group],
            resolved(image, group) if resolved else None,
        )
        for image, group in zip(of_groups, groups, strict=True)
    ]
    return from_sums(of_groups, sums)


def from_sums(images: Sequence[int], sums: Iterable[np.ndarray]) -> np.ndarray:
    """As `fit`, from the image and the `pair_sums` of each group."""
    by_image: dict[int, np.ndarray] = {}
    for image, of_group in zip(images, sums, strict=True):
        by_image[image] = by_image.get(image, 0) + of_group
    each = np.reshape(list(by_image.values()), (-1, 3, len(EDGES) + 1))[:, :, 1:-1]
    each = each[:, :, each[:, 1].sum(axis=0) > 0]
    products, scale, distance = each.sum(axis=0)
    # Each image is one sample. A correlation is shrunk by its sampling error, and once that has
    # swallowed it, what is measured further out is noise too.
    doubt = np.sum((each[:, 0] - each[:, 1] * products / scale) ** 2, axis=0)
    kept = np.maximum(1 - doubt / (products**2 + 1e-300), 0) * (products > 0)
    correlation = products / scale * kept * np.cumprod(kept > 0)
    shapes = np.exp(-((distance / scale / LENGTHS[:, None]) ** 2))
    # A mean is decided by the correlation times the area, so distant bins must fit too.
    root = np.sqrt(distance / scale)
    shares = np.zeros(len(LENGTHS))
    if (measured := shapes**2 @ root**2 > 1e-12).any():
        shares[measured] = _non_negative((shapes[measured] * root).T, correlation * root)
    return shares / max(shares.sum(), 1.0)


def correlated_variance(
    deviations: np.ndarray, lengths: np.ndarray, shares: np.ndarray
) -> np.ndarray:
    """For each image, the variance of the sum of errors of these sizes and correlations."""
    total = np.zeros(len(deviations))
    for length, share in zip(lengths, shares, strict=True):
        if share > 1e-5:
            rows, columns = (decay(separations(np.arange(n)), length) for n in deviations.shape[1:])
            total += share * np.sum(
                deviations * along_space(deviations, rows, columns), axis=(1, 2)
            )
    return total
