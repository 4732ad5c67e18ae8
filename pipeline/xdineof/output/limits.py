"""Keeping a rendered block within its bounds, and emptying the cells that are too little known."""

import numpy as np

from xdineof.conventions import flag_values


def inwards(low: float, high: float) -> tuple[np.float32, np.float32]:
    """As float32, rounded so that they lie within the exact ones."""
    largest = float(np.finfo(np.float32).max)
    lower, upper = np.clip([low, high], -largest, largest).astype(np.float32)
    if float(lower) < low and lower < upper:
        lower = np.nextafter(lower, upper)
    if float(upper) > high and lower < upper:
        upper = np.nextafter(upper, lower)
    return lower, upper


def bound(
    values: np.ndarray, error: np.ndarray, flags: np.ndarray, bounds: tuple[float, float], log: bool
) -> None:
    """In place. An observation, an outlier or a forecast keeps the flag that says so.

    The error does not shrink at a bound: an analysis that overshoots is no surer of the truth for
    it. Only the distance to the further bound limits it.
    """
    low, high = inwards(*bounds)
    if np.fmin.reduce(values, None) < low or np.fmax.reduce(values, None) > high:
        beyond = (values < low) | (values > high)
        flags[
            beyond
            & np.isin(
                flags, (flag_values.FILLED, flag_values.SPARSE_IMAGE, flag_values.SPARSE_PIXEL)
            )
        ] = flag_values.BOUNDED
        values.clip(low, high, out=values)
    if not log and 0 < bounds[1] - bounds[0] < 2 * np.fmax.reduce(error, None):
        np.minimum(error, np.maximum(values - low, high - values), out=error)


def flag_empty(
    flags: np.ndarray, error: np.ndarray, max_error: float | None, long_gaps: np.ndarray | None
) -> np.ndarray:
    """Flag, in place, the gaps that stay empty, and return where they are."""
    gaps = (flags != flag_values.LAND) & (flags != flag_values.OBSERVED)
    if max_error is not None:
        flags[gaps & (error > np.float64(max_error))] = flag_values.LARGE_ERROR
    if long_gaps is not None:
        flags[gaps & long_gaps] = flag_values.LONG_GAP
    return np.isin(flags, flag_values.EMPTY)
