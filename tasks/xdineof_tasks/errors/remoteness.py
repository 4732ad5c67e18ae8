"""The error that a covariance gives for a cell, from its distances to data in space and in time."""

import numpy as np

from xdineof_tasks.local.binning import bin_sums
from xdineof_tasks.local.covariance import Covariance, decay, temporal_terms

BIN = 4
"""Distances from data are counted in bins of so many pixels, and in time steps."""
MOST_BINS, MOST_STEPS = 6, 12


def table(covariance: Covariance, pixel: float, step: float) -> np.ndarray:
    """(steps, bins): what one observation at each distance leaves of the terms that change."""
    apart = BIN * pixel * np.arange(MOST_BINS + 1)
    in_space = np.array([decay(apart, length) for length in np.sqrt(covariance.lengths.prod(1))])
    in_time = temporal_terms(covariance.time_terms, step * np.arange(MOST_STEPS + 1))
    lost = np.einsum("jl,lt,jd->td", covariance.changing(), 1 - in_time**2, 1 - in_space**2)
    return np.maximum.accumulate(lost).astype(np.float32)


def _grown(seen: np.ndarray) -> np.ndarray:
    """Widen what is seen by one bin in every direction of each image."""
    tall = seen.copy()
    tall[:, 1:] |= seen[:, :-1]
    tall[:, :-1] |= seen[:, 1:]
    wide = tall.copy()
    wide[:, :, 1:] |= tall[:, :, :-1]
    wide[:, :, :-1] |= tall[:, :, 1:]
    return wide


def look_up(errors: np.ndarray, seen: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """The `table` of `errors` at every bin of a cube, whose images are at these `steps`."""
    near = bin_sums(bin_sums(seen.view(np.uint8))) > 0
    times = np.broadcast_to((steps - steps[0]).astype(np.float32)[:, None, None], near.shape)
    before = np.maximum.accumulate(np.where(near, times, -np.inf))
    after = np.minimum.accumulate(np.where(near, times, np.inf)[::-1])[::-1]
    in_time = np.minimum(times - before, after - times).clip(max=MOST_STEPS).round()
    in_space = np.zeros(near.shape, np.uint8)
    for _ in range(MOST_BINS):
        in_space += ~near
        near = _grown(near)
    return errors[in_time.astype(np.uint8), in_space]
