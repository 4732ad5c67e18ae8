"""Average the pixels of a swath or an image, or scattered points, by cell and time step."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from xdineof_tasks.merging.locating import Locator

PIXELS_AT_ONCE = 2**16
WIDE = 1.05
"""A pixel is spread over cells if it spans more than so many along a row or a column."""
MOST_PARTS = 512
"""A wide pixel is cut into at most so many parts along each of its sides."""
SAMPLED_PIXELS = 512
"""So many pixels of a batch are measured, to learn whether any of the batch may be wide."""
NOISE_ROWS = 128
ON_EDGE = 1e-6
"""A point that rounding has put this share of a cell before an edge counts as on it."""


class Pixels(NamedTuple):
    """The other arrays broadcast to the values. In an image, neighbours are also so on the sea."""

    values: np.ndarray
    """An image, or a list of points. NaN marks what is not to be used."""
    latitude: np.ndarray
    longitude: np.ndarray
    steps: np.ndarray
    """The number of the time step that each pixel belongs to."""
    errors: np.ndarray | None = None
    """The declared standard deviations. They weigh the pixels of a cell."""


class Binned(NamedTuple):
    """One entry for each cell that some pixels reach in one time step."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    counts: np.ndarray
    """The number of pixels. A wide pixel adds to each cell the share of it that lies there."""
    declared: np.ndarray
    """The harmonic mean of the pixels' declared error variances, or NaN."""


def white_noise(image: np.ndarray) -> tuple[float, int]:
    """Return a sum of squares whose mean is the variance of the pixels' noise, and its count.

    Third differences along rows remove all that is smooth. The largest hundredth of them is
    capped, so that fronts and wild values count little.
    """
    if image.ndim < 2 or image.shape[1] < 4:
        return 0.0, 0
    for stride in (-(-len(image) // NOISE_ROWS), 1):
        squares = np.diff(image[::stride], 3).astype(float) ** 2 / 20
        if len(squares := squares[np.isfinite(squares)]) > 100:
            break
    if not len(squares):
        return 0.0, 0
    cap = max(np.quantile(squares, 0.99, method="lower"), 0.0)
    return float(np.minimum(squares, cap).sum()), len(squares)


def bin_pixels(pixels: Pixels, grid: Locator) -> dict[int, Binned]:
    """Return the cells that the pixels reach, by time step."""
    shape = pixels.values.shape
    usable = np.flatnonzero(np.isfinite(pixels.values))
    errors = _complete(pixels.errors, shape, usable)
    parts = []
    for first in range(0, len(usable), PIXELS_AT_ONCE):
        batch = usable[first : first + PIXELS_AT_ONCE]
        values, steps = _at(pixels.values, shape, batch), _at(pixels.steps, shape, batch)
        weights = 1.0 if errors is None else errors[first : first + PIXELS_AT_ONCE] ** -2.0
        terms = np.broadcast_arrays(np.ones(1), weights, weights * values.astype(float))
        for which, rows, columns, share in _footprints(pixels, batch, grid):
            inside, cells = _cells(rows, columns, grid)
            taken = np.flatnonzero(inside) if which is None else which[inside]
            keys = steps[taken].astype(np.int64) * (grid.shape[0] * grid.shape[1]) + cells
            parts.append(_added_up(keys, np.array([term[taken] * share for term in terms])))
    if not parts:
        return {}
    keys, (counts, weights, sums) = _added_up(*map(np.hstack, zip(*parts, strict=True)))
    steps, cells = np.divmod(keys, grid.shape[0] * grid.shape[1])
    declared = np.full(len(keys), np.nan) if errors is None else counts / weights
    entries = [
        *(index.astype(np.int32) for index in np.divmod(cells, grid.shape[1])),
        *(layer.astype(np.float32) for layer in (sums / weights, counts, declared)),
    ]
    distinct, starts = np.unique(steps, return_index=True)
    by_step = zip(*(np.split(entry, starts[1:]) for entry in entries), strict=True)
    return {int(step): Binned(*part) for step, part in zip(distinct, by_step, strict=False)}


def _at(array: np.ndarray, shape: tuple[int, ...], flat: np.ndarray) -> np.ndarray:
    """Take the values at flat indices of `shape`, to which the array broadcasts."""
    if array.shape == shape:
        return array.ravel().take(flat) if array.flags.c_contiguous else array.flat[flat]
    if array.size == 1:
        return np.full(len(flat), array.flat[0])
    return np.broadcast_to(array, shape)[np.unravel_index(flat, shape)]


def _complete(
    errors: np.ndarray | None, shape: tuple[int, ...], usable: np.ndarray
) -> np.ndarray | None:
    """Return the errors of the usable pixels. One that lacks its own gets the typical one."""
    if errors is None:
        return None
    errors = _at(errors, shape, usable).astype(float)
    if (known := np.isfinite(errors) & (errors > 0)).all():
        return errors
    return np.where(known, errors, np.median(errors[known])) if known.any() else None


def _places(pixels: Pixels, flat: np.ndarray, grid: Locator) -> np.ndarray:
    shape = pixels.values.shape
    positions = (
        _at(axis, shape, flat).astype(float) for axis in (pixels.latitude, pixels.longitude)
    )
    return np.array(grid.locate(*positions))


def _sides(pixels: Pixels, flat: np.ndarray, places: np.ndarray, grid: Locator) -> np.ndarray:
    """Return the sides of pixels in cells, as (side, row or column, pixel).

    A side is the shorter of the steps to the two neighbours, since a scanner's lines jump back
    between its sweeps.
    """
    shape, sides = pixels.values.shape, []
    for index, size, stride in zip(
        np.unravel_index(flat, shape), shape, (shape[1], 1), strict=True
    ):
        steps = []
        for direction, exists in ((1, index < size - 1), (-1, index > 0)):
            step = direction * (_places(pixels, flat + direction * stride * exists, grid) - places)
            if grid.turn:
                step[1] -= grid.turn * np.rint(step[1] / grid.turn)
            steps.append(np.where(exists, step, np.nan))
        ahead, behind = (np.nan_to_num(np.abs(step).max(axis=0), nan=np.inf) for step in steps)
        sides.append(np.nan_to_num(np.where(ahead <= behind, *steps)))
    return np.array(sides)


def _footprints(
    pixels: Pixels, batch: np.ndarray, grid: Locator
) -> Iterator[tuple[np.ndarray | None, np.ndarray, np.ndarray, float]]:
    """Yield points that stand for the pixels: whose they are, their places, and their share.

    None stands for one point of each pixel, in their order.
    """
    places = _places(pixels, batch, grid)
    sample = slice(None, None, -(-len(batch) // SAMPLED_PIXELS) | 1)
    if (
        pixels.values.ndim < 2
        or np.abs(_sides(pixels, batch[sample], places[:, sample], grid)).max() <= WIDE
    ):
        yield None, places[0], places[1], 1.0
        return
    sides = _sides(pixels, batch, places, grid)
    spans, reach = np.abs(sides).max(axis=1), np.abs(sides).sum(axis=0) / 2 + 1
    # Two parts for each cell leave no cell of a tilted pixel without one.
    parts = np.where(spans.max(axis=0) > WIDE, np.ceil(2 * spans - 1e-3), 1).clip(1, MOST_PARTS)
    near = ((places > -reach) & (places < np.array(grid.shape)[:, None] + reach)).all(axis=0)
    kinds = np.where(near, parts[0] * (MOST_PARTS + 1) + parts[1], 0).astype(int)
    for kind in np.unique(kinds[near]).tolist():
        down, across = divmod(kind, MOST_PARTS + 1)
        offsets = (np.indices((down, across)).reshape(2, -1) + 0.5) / [[down], [across]] - 0.5
        alike = np.flatnonzero(kinds == kind)
        for which in np.array_split(alike, -(-len(alike) * down * across // (8 * PIXELS_AT_ONCE))):
            points = places[:, which, None] + np.einsum("sap,sk->apk", sides[..., which], offsets)
            rows, columns = points.reshape(2, -1)
            yield which.repeat(down * across), rows, columns, 1 / (down * across)


def _cells(rows: np.ndarray, columns: np.ndarray, grid: Locator) -> tuple[np.ndarray, np.ndarray]:
    """Return which places lie on the grid, and the flat indices of their cells."""
    height, width = grid.shape
    rows, columns = (np.floor(place + (0.5 + ON_EDGE)) for place in (rows, columns))
    if grid.turn and abs(grid.turn - width) < 0.5:
        columns -= width * np.floor(columns / width)
    inside = (rows >= 0) & (rows < height) & (columns >= 0) & (columns < width)
    return inside, (rows * width + columns)[inside].astype(np.int64)


def _added_up(keys: np.ndarray, terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct keys, and the sums of the (term, entry) values that share each."""
    if len(keys) and np.ptp(keys) < 8 * len(keys):
        lowest = keys.min()
        sums = np.array([np.bincount(keys - lowest, term) for term in terms])
        present = np.flatnonzero(sums[0])
        return present + lowest, sums[:, present]
    distinct, which = np.unique(keys, return_inverse=True)
    return distinct, np.array([np.bincount(which, term, len(distinct)) for term in terms], float)
