"""Many positive definite systems in time, each with two diagonals beside the main one."""

import numpy as np


class Banded:
    """The L D L.T factors of many banded systems. The loops run over the images, and the arithmetic
    over the systems."""

    def __init__(self, bands: np.ndarray, dtype: np.dtype) -> None:
        """`bands` (lag, image, system) ties each image to earlier ones, and is overwritten."""
        pivots, first, second = bands
        for t in range(1, len(pivots)):
            if t > 1:
                first[t] -= second[t] * first[t - 1]
                pivots[t] -= second[t] ** 2 / pivots[t - 2]
                second[t] /= pivots[t - 2]
            pivots[t] -= first[t] ** 2 / pivots[t - 1]
            first[t] /= pivots[t - 1]
        self._inverse_pivots = (1 / pivots).astype(dtype)
        self.series = np.empty(pivots.shape, dtype)
        # Making a view takes as long as the arithmetic on it, so each is made once.
        rows, factors = list(self.series), bands.astype(dtype)
        links = [
            (rows[t], factors[lag, t], rows[t - lag])
            for t in range(len(rows))
            for lag in (1, 2)
            if lag <= t
        ]
        self._forward, self._backward = links, [link[::-1] for link in reversed(links)]

    def solve(self) -> None:
        """Replace the (image, system) right-hand sides in `series` by the solutions."""
        for target, factor, source in self._forward:
            target -= factor * source
        self.series *= self._inverse_pivots
        for target, factor, source in self._backward:
            target -= factor * source
