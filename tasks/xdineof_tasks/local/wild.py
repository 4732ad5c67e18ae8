"""Observations that neither their neighbours nor their own pixel's other images bear out."""

import numpy as np

from xdineof_tasks.census import without_gaps
from xdineof_tasks.local import neighbours
from xdineof_tasks.local.spectrum import along_time

NEAR, AROUND, IMAGES = 1.3, 4.0, 2.0
WILD = 6.0
"""In mean absolute departures of the surroundings. Gaussian noise passes it once in a million."""
FEWEST_NEIGHBOURS = 0.5


def is_wild(values: np.ndarray) -> np.ndarray:
    """`values` has NaN in its gaps."""
    known, seen = without_gaps(values), (~np.isnan(values)).astype(np.float32)
    others = neighbours.sums(seen, NEAR) - seen
    seen *= others > FEWEST_NEIGHBOURS
    near = (neighbours.sums(known, NEAR) - known) / np.maximum(others, FEWEST_NEIGHBOURS)
    departure = (known - near) * seen
    # A pixel may differ from its neighbours for good, or from some date on.
    size, in_time = abs(departure), neighbours.kernel(np.arange(len(values)), IMAGES, 1)
    for side in (np.tril(in_time, -1), np.triu(in_time, 1)):
        usual = along_time(departure, side) / (along_time(seen, side) + np.float32(0.01))
        np.minimum(size, abs(departure - usual), out=size)
    spread = abs(departure)
    overall = spread.sum() / max(seen.sum(), 1)
    around = (neighbours.sums(spread, AROUND) - spread + 3 * overall) / (
        neighbours.sums(seen, AROUND) - seen + 3
    )
    return size > np.float32(WILD) * around
