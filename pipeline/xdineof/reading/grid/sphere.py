"""Arithmetic on latitudes and longitudes, in degrees."""

import numpy as np

from xdineof.conventions.longitudes import ROUNDING, east_of, wrapped
from xdineof.errors import InputError


def continuous(longitude: np.ndarray) -> np.ndarray:
    """Wrapped so that the jump falls in the widest stretch without a cell."""
    east = wrapped(longitude)
    distinct = np.unique(east[np.isfinite(east)])
    gaps = np.diff(distinct, prepend=distinct[-1] - 360)
    west = distinct[np.argmax(gaps >= gaps.max() - 2 * ROUNDING)]
    return np.where(east < west, east + 360, east)


def eastward(longitude: np.ndarray) -> tuple[np.ndarray, np.ndarray, bool]:
    """An axis's west-to-east order, its longitudes in that order, and whether it is a circle."""
    if np.ptp(longitude) > 360 - ROUNDING:
        # The axis overlaps itself, as with both 0 and 360, and every column has to be kept.
        order = np.argsort(longitude, kind="stable")
        east = longitude[order]
        return order, east + (wrapped(east[:1]) - east[:1]), False
    east = np.sort(wrapped(longitude))
    gaps = np.diff(east, prepend=east[-1] - 360)
    periodic = len(east) > 3 and bool(gaps.max() < 1.25 * np.median(gaps))
    east = wrapped(longitude) if periodic else continuous(longitude)
    order = np.argsort(east, kind="stable")
    return order, east[order], periodic


def ranks(values: np.ndarray) -> np.ndarray:
    """Ranks that are equal for values that differ only by rounding."""
    order = np.argsort(values, kind="stable")
    result = np.empty(len(values), np.intp)
    result[order] = np.cumsum(~(np.diff(values[order], prepend=-np.inf) <= ROUNDING))
    return result


def mean_step(degrees: np.ndarray, axis: int) -> float:
    steps = wrapped(np.diff(degrees, axis=axis))
    steps = steps[np.isfinite(steps)]
    return float(steps.mean()) if steps.size else 0.0


def runs_sideways(latitude: np.ndarray, longitude: np.ndarray) -> bool:
    """Whether north lies along the second axis rather than the first."""
    upright = abs(mean_step(latitude, 0)) + abs(mean_step(longitude, 1))
    return abs(mean_step(latitude, 1)) + abs(mean_step(longitude, 0)) > upright + 1e-9


def tolerance(values: np.ndarray, rounding: float = ROUNDING) -> float:
    """Rounding, but never so much that a neighbouring cell would pass."""
    steps = [np.abs(np.diff(values, axis=axis)) for axis in range(values.ndim)]
    typical = [np.median(step[step > 0]) for step in steps if (step > 0).any()]
    return float(min(rounding, 0.3 * max(typical, default=np.inf)))


def coincide(
    latitude: np.ndarray,
    longitude: np.ndarray,
    other_latitude: np.ndarray,
    other_longitude: np.ndarray,
) -> bool:
    for ours, theirs in ((latitude, other_latitude), (longitude, other_longitude)):
        distance = np.abs(wrapped(ours - theirs))
        if (np.isnan(ours) != np.isnan(theirs)).any() or (distance > ROUNDING).any():
            return False
        if (distance > 0).any() and (distance > tolerance(ours)).any():
            return False
    return True


def within(
    latitude: np.ndarray, longitude: np.ndarray, box: tuple[float, float, float, float]
) -> np.ndarray:
    """The cells whose centres lie in a box. West beyond east means across the date line."""
    west, south, east, north = box
    if not -90 <= south <= north <= 90:
        raise InputError("a box is WEST SOUTH EAST NORTH, with -90 <= SOUTH <= NORTH <= 90")
    width = east - west if east >= west else (east - west) % 360
    up, along = tolerance(latitude), tolerance(longitude)
    between = (latitude >= south - up) & (latitude <= north + up)
    return between & (east_of(longitude, west - along) <= width + 2 * along)


def widths(centres: np.ndarray) -> np.ndarray:
    return np.abs(np.gradient(centres)) if len(centres) > 1 else np.ones(1)


def areas(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    """Proportional to each cell's area; zero where its position is unknown."""
    if latitude.shape[1] == 1 and longitude.shape[0] == 1:
        half = widths(latitude[:, 0])[:, None] / 2
        south, north = (np.radians(np.clip(latitude + side, -90, 90)) for side in (-half, half))
        return (np.sin(north) - np.sin(south)) * widths(longitude[0])
    north, east = np.broadcast_arrays(np.radians(latitude), np.radians(longitude))
    if min(north.shape) < 2:
        return np.nan_to_num(np.cos(north))
    points = np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)])
    up, along = np.gradient(points, axis=(1, 2))
    result = np.linalg.norm(np.cross(up, along, axis=0), axis=0)
    known = np.isfinite(result)
    typical = np.median(result[known]) if known.any() else 1.0
    return np.where(known, result, np.where(np.isfinite(north + east), typical, 0))
