"""Scores of an ensemble against a simulated truth."""

import numpy as np

from scoring import rms


def window_z(misses, departures, cells, images, pixels):
    """Return the RMS of window sums of the `misses` over that of the members' `departures`."""

    def sums(cube):
        sizes = images, pixels, pixels
        whole = (cube * cells)[
            ..., *(slice(n // s * s) for n, s in zip(cells.shape, sizes, strict=True))
        ]
        t, y, x = (n // s for n, s in zip(cells.shape, sizes, strict=True))
        return whole.reshape(-1, t, images, y, pixels, x, pixels).sum((2, 4, 6))

    return rms(sums(np.nan_to_num(misses))) / rms(sums(np.nan_to_num(departures)))


def gradient(cube, cells):
    return rms(np.diff(cube)[..., cells[..., 1:] & cells[..., :-1]])
