"""A seasonal cycle as a few harmonics of the year."""

import numpy as np

from xdineof_tasks import normal

HARMONICS = 2
FINER_HARMONICS = 5
"""The harmonics that follow the domain's cycle where it is seen, and so show what the pixels' fewer
ones miss of it."""
PHASES, SEEN_WITHIN = 48, 2.1
"""The year is judged at so many phases. One is unseen if no image lies within so many of them."""
LINE_DOUBT = 0.5
"""A line across an unseen season is taken to miss by this share of the cycle's own spread."""
RIDGE = 0.5
"""How strongly each pixel is drawn to the cycle of the whole domain, in observations."""
RIDGE_SHARE = 0.02
"""The share of a usual pixel's observations that is added to the ridge, to hold the harmonics in an
unseen season."""
WELL_SEEN, INDEPENDENT = 0.3, 20
"""A mixture of harmonics with less than this mean square at a pixel's observations is uncertain, as
though there were so many observations. More years do not help: harmonics miss each one alike."""


def harmonics(phase: np.ndarray, count: int = HARMONICS) -> np.ndarray:
    """Return a constant, cosines and sines at these shares of the year, as (image, term)."""
    angles = 2 * np.pi * np.outer(phase, np.arange(1, count + 1))
    return np.column_stack([np.ones(len(phase)), 2**0.5 * np.cos(angles), 2**0.5 * np.sin(angles)])


def ridge(observations: float) -> np.ndarray:
    """Return the ridge on each of the `harmonics`, where a usual pixel has so many observations."""
    return RIDGE + RIDGE_SHARE * observations * (np.arange(1 + 2 * HARMONICS) > 0)


def _least_squares(design: np.ndarray, values: np.ndarray, weight: np.ndarray) -> np.ndarray:
    root = np.sqrt(weight)
    return np.linalg.lstsq(design * root[:, None], values * root, rcond=1e-6)[0]


def domain_cycle(phase: np.ndarray, means: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Smooth the images' means by `FINER_HARMONICS`."""
    terms = harmonics(phase, FINER_HARMONICS)
    return terms @ _least_squares(terms, means, weight)


def coefficients(phase: np.ndarray, cycle: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Fit the `harmonics` to the domain's cycle, which is known where it has `weight`.

    The worse they fit, the more they are held to a straight line across unseen seasons.
    """
    phase, cycle, weight = phase[weight > 0], cycle[weight > 0], weight[weight > 0] / weight.sum()
    design = harmonics(phase)
    year = np.arange(PHASES) / PHASES
    apart = np.abs((np.subtract.outer(year, phase) + 0.5) % 1 - 0.5).min(axis=1)
    unseen = year[apart > SEEN_WITHIN / PHASES]
    misfit = weight @ (cycle - design @ _least_squares(design, cycle, weight)) ** 2
    doubt = LINE_DOUBT**2 * weight @ (cycle - weight @ cycle) ** 2
    return _least_squares(
        np.vstack([design, harmonics(unseen)]),
        np.append(cycle, np.interp(unseen, phase, cycle, period=1)),
        np.append(weight, np.full(len(unseen), misfit / max(doubt, misfit, 1e-30) / PHASES)),
    )


def error_covariances(products: np.ndarray) -> np.ndarray:
    """Return the (pixel, term, term) error covariances that unseen seasons leave.

    `products` holds the packed products of the harmonics, summed over each pixel's observations.
    """
    matrices = normal.unpack(products)
    seen, vectors = np.linalg.eigh(matrices / np.maximum(matrices[:, :1, :1], 1))
    excess = np.maximum(1 / (seen + RIDGE_SHARE) - 1 / WELL_SEEN, 0) * matrices[:, :1, 0].clip(0, 1)
    return (vectors * excess[:, None] / INDEPENDENT) @ vectors.swapaxes(1, 2)
