"""Find the values that other sources contradict and that their own neighbours do not bear out.

Those are a wild pixel, or the readings of a broken buoy. A front or a bloom that only one source
sees has neighbours, and stays.
"""

import numpy as np

from xdineof_tasks.merging.overlaps import WILD
from xdineof_tasks.merging.scenes import CellImage, WeightedMean, box_sums, mean_of_neighbours

SIDES = (5, 17, 49)
"""A value is held against the smallest of these squares of cells in which others have data."""
FEWEST_CELLS = 3
CELLS_FOR_OFFSET = 20
"""With so many cells to compare, their median difference is taken for the scene's offset."""


def contradicted(image: CellImage, others: WeightedMean, disagreement: float) -> np.ndarray:
    """Return the cells of an image to leave out. Sources usually differ by `disagreement`."""
    reach = SIDES[-1] // 2
    rows, columns = (slice(max(p.start - reach, 0), p.stop + reach) for p in image.window)
    inner = tuple(
        slice(part.start - around.start, part.stop - around.start)
        for part, around in zip(image.window, (rows, columns), strict=True)
    )
    theirs = others.within((rows, columns)).values
    if not (seen := np.isfinite(theirs)).any():
        return np.zeros(image.values.shape, bool)
    level = float(np.median(theirs[seen]))
    anomalies = np.where(seen, theirs - level, 0).astype(float)
    expected, variance = np.full((2, *image.values.shape), np.nan)
    for side in SIDES:
        if not (open_cells := np.isnan(expected) & np.isfinite(image.values)).any():
            break
        count = box_sums(seen, side)[inner]
        at = open_cells & (count > FEWEST_CELLS - 0.5)
        mean, square = (box_sums(anomalies**power, side)[inner][at] / count[at] for power in (1, 2))
        expected[at], variance[at] = level + mean, np.maximum(square - mean**2, 0)
    misses = image.values - expected
    if len(known := misses[np.isfinite(misses)]) >= CELLS_FOR_OFFSET:
        misses -= np.median(known)
    is_borne_out = np.abs(image.values - mean_of_neighbours(image.values)) < np.abs(misses) / 2
    return np.asarray((misses**2 > WILD**2 * (variance + disagreement)) & ~is_borne_out)
