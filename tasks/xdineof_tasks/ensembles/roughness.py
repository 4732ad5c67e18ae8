"""How rough each image is from one pixel to the next.

A covariance is the same for all images of a season, but one pass is grainier than another. What an
image shows where it is clear is taken to hold under its clouds too.
"""

import numpy as np

from xdineof_tasks.census import without_gaps
from xdineof_tasks.local import neighbours

FINE_PIXELS = 1.5
"""Detail below this length counts as roughness."""
USUAL_PIXELS = 4.0
"""A place's usual roughness is a mean over this length, and over all images."""
PRIOR_PAIRS, LARGEST_FACTOR = 300, 1.5
"""An image's factor is drawn towards one, as by so many pairs of neighbours, and then limited."""


def factors(values: np.ndarray) -> np.ndarray:
    """Return each image's RMS difference of neighbours, over the usual one where it is observed."""
    squares = np.diff(values) ** 2
    known, squares = ~np.isnan(squares), without_gaps(squares)
    if not squares.any():
        return np.ones(len(values), np.float32)
    total, count = (
        neighbours.sums(cube.sum(axis=0, dtype=np.float32)[None], USUAL_PIXELS)
        for cube in (squares, known)
    )
    ratios = squares * (count / (total + np.float32(1e-20)))
    sums, pairs = ratios.sum(axis=(1, 2)), known.sum(axis=(1, 2))
    drawn = np.sqrt((sums + PRIOR_PAIRS) / (pairs + PRIOR_PAIRS))
    return drawn.clip(1 / LARGEST_FACTOR, LARGEST_FACTOR).astype(np.float32)


def applied(errors: np.ndarray, of_images: np.ndarray, in_gaps: np.ndarray) -> np.ndarray:
    """Multiply the fine detail of the errors in the gaps by each image's factor."""
    detail = errors - neighbours.means(errors, np.ones((1, *errors.shape[1:])), FINE_PIXELS)
    return errors + detail * in_gaps * (of_images - 1)[:, None, None]
