"""The simple fills that a method has to beat. Time is the first axis, and gaps are NaN."""

import numpy as np

SEASONS = 12


def linear(values: np.ndarray, days: np.ndarray) -> np.ndarray:
    """Interpolate each pixel in time. Beyond its first and last observation, those hold.

    A pixel that has none gets the mean of all observations.
    """
    count, seen = len(values), np.isfinite(values)
    along_time = (-1, *[1] * (values.ndim - 1))
    images = np.arange(count, dtype=np.int32).reshape(along_time)
    before = np.maximum.accumulate(np.where(seen, images, -1))
    after = np.minimum.accumulate(np.where(seen, images, count)[::-1])[::-1]
    before, after = np.where(before < 0, after, before), np.where(after == count, before, after)
    before, after = before.clip(0, count - 1), after.clip(0, count - 1)
    elapsed = (days - days[0]).astype(np.float32)
    span = elapsed[after] - elapsed[before]
    later = (elapsed.reshape(along_time) - elapsed[before]) / np.where(span > 0, span, np.inf)
    first, second = (np.take_along_axis(values, each, 0) for each in (before, after))
    return _or(first + later * (second - first), _mean(values, None))


def climatology(values: np.ndarray, year_phase: np.ndarray | None) -> np.ndarray:
    """Give each pixel its mean in that twelfth of the year, or without phases its one mean."""
    means = _or(_mean(values, 0), _mean(values, None))
    filled = np.broadcast_to(means, values.shape).copy()
    seasons = np.zeros(0) if year_phase is None else np.floor(year_phase * SEASONS)
    for season in np.unique(seasons):
        filled[seasons == season] = _or(_mean(values[seasons == season], 0), means)
    return filled


def _mean(values: np.ndarray, axis: int | None) -> np.ndarray:
    counts = np.isfinite(values).sum(axis=axis)
    means = np.nansum(values, axis=axis, dtype=float) / np.where(counts > 0, counts, np.nan)
    return np.asarray(means, values.dtype)


def _or(values: np.ndarray, fallback: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(values), fallback, values)
