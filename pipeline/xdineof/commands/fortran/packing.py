"""The Fortran program's matrix: the sea pixels of every variable, end to end, for each image."""

import logging
from dataclasses import dataclass

import numpy as np

from xdineof.commands.fortran import arrays
from xdineof.commands.fortran.initfile import Setup
from xdineof.commands.fortran.reference import Reference, spelt
from xdineof.errors import InputError
from xdineof.execution.cluster import describe
from xdineof.reading import check_values
from xdineof.settings import Settings, Variable
from xdineof.stages.intake import LARGEST_VALUE
from xdineof_tasks.eof.temporal_filter import stability_limit

log = logging.getLogger(__name__)

BYTES_PER_CELL = 64
"""Input, matrix, the pipeline's copies and results, and the output in double precision."""


@dataclass(frozen=True)
class SeaPixels:
    """One variable."""

    observed: np.ndarray
    """(image, sea pixel)"""
    sea: np.ndarray
    """Has the shape of one image."""
    dims: tuple[str, ...]
    mean: float
    std: float

    def unpack(self, layers: np.ndarray) -> np.ndarray:
        """From (layer, sea pixel) to the grid, with NaN on land."""
        grid = np.full((len(layers), *self.sea.shape), np.nan)
        _across(grid)[:, self.sea.T] = layers
        return grid


@dataclass(frozen=True)
class Problem:
    variables: list[SeaPixels]
    offsets: list[float]
    scales: list[float]
    """For each variable, the matrix holds (value - offset) / scale."""
    mean: float
    """What was removed from the matrix as a whole, after any normalisation."""
    matrix: np.ndarray
    times: np.ndarray
    """Ascending, in the units of `alpha`."""
    points: tuple[np.ndarray, np.ndarray] | None
    """The images and pixels that the user set aside for validation."""

    def split(self, layers: np.ndarray) -> list[np.ndarray]:
        """Each variable's pixels of a (layer, pixel) array."""
        widths = [variable.observed.shape[1] for variable in self.variables]
        return np.split(layers, np.cumsum(widths)[:-1], axis=1)


def _across(layers: np.ndarray) -> np.ndarray:
    """A view in which pixels run as `clouds` counts them: Fortran's second index fastest."""
    return np.moveaxis(layers.T, -1, 0)


def load(setup: Setup, settings: Settings) -> Problem:
    room = describe(settings).memory_limit // BYTES_PER_CELL
    left, variables = room, []
    for data, mask in zip(setup.data, setup.mask or [None] * len(setup.data), strict=True):
        variables.append(variable := _pack(data, mask, left, settings))
        images, first = len(variable.observed), len(variables[0].observed)
        left -= images * variable.sea.size
        if images != first:
            raise InputError(
                f"{data} has {images} images and {setup.data[0]} {first}; give them the same "
                "times, or use xdineof fill, which aligns them"
            )
    if not any(variable.std for variable in variables):
        raise InputError(f"{setup.data[0]} is constant, so it has no EOFs; check the data")
    if setup.norm:
        mean, offsets = 0.0, [variable.mean for variable in variables]
        scales = [variable.std or 1.0 for variable in variables]
    else:
        counts = [np.isfinite(variable.observed).sum() for variable in variables]
        mean = float(np.average([variable.mean for variable in variables], weights=counts))
        offsets, scales = [mean] * len(variables), [1.0] * len(variables)
    matrix = np.hstack(
        [
            ((variable.observed - np.float64(offset)) / scale).astype(np.float32)
            for variable, offset, scale in zip(variables, offsets, scales, strict=True)
        ]
    )
    times = _times(setup, len(matrix), room)
    points = _points(setup.clouds, matrix, room) if setup.clouds else None
    return Problem(variables, offsets, scales, mean, matrix, times, points)


def _pack(data: Reference, mask: Reference | None, room: int, settings: Settings) -> SeaPixels:
    array = arrays.read(data, room, settings.missing_value)
    values, dims = array.values, array.dims
    if sum(size > 1 for size in values.shape) not in (2, 3):
        raise InputError(
            f"{data} is {spelt(values.shape)}; give images as x by y by time, or a matrix as "
            "pixel by time"
        )
    # GHER files always have three sizes, so a matrix has a leading one.
    while values.shape[0] == 1:
        values, dims = values[0], dims[1:]
    sea = _sea(mask, data, values.shape, room) if mask else np.ones(values.shape[1:], bool)
    if values.ndim == 2:
        log.warning("%s is taken as a matrix of %d pixels by %d images", data, *values.shape[::-1])
    observed = _across(values)[:, sea.T]
    seen = observed[np.isfinite(observed)]
    if not seen.size:
        raise InputError(f"{data} has no observation over the sea; check the data and the mask")
    low, high = float(seen.min()), float(seen.max())
    if max(-low, high) > LARGEST_VALUE:
        raise InputError(
            f"{data} holds values beyond {LARGEST_VALUE:g}; declare a fill value with "
            "--missing-value, or change its units"
        )
    mean, std = float(seen.mean(dtype=float)), float(seen.std(dtype=float)) * (low < high)
    counts = int(np.sum(seen == low)), int(np.sum(seen == high)), seen.size
    # There is no --log here, so the hint to use it is switched off.
    options = Variable.parse({"name": "data", "log": True})
    check_values(str(data), low, high, *counts, mean, std, options, {})
    return SeaPixels(observed, sea, dims, mean, std)


def _sea(mask: Reference, data: Reference, shape: tuple[int, ...], room: int) -> np.ndarray:
    stored = arrays.read(mask, room, decode=False).values
    if stored.squeeze().shape != tuple(size for size in shape[1:] if size > 1):
        raise InputError(
            f"the mask {mask} is {spelt(stored.shape)}, and {data} is {spelt(shape)}; give a mask "
            "with the size of one image, and data with time as the last of these dimensions"
        )
    if odd := np.count_nonzero((stored != 0) & (stored != 1)):
        log.warning(
            "%s: %d cells are neither 0 nor 1, and count as sea as in the Fortran program",
            *(mask, odd),
        )
    return (stored != 0).reshape(shape[1:])


def _times(setup: Setup, images: int, room: int) -> np.ndarray:
    times = np.arange(images, dtype=float)
    if not setup.filtered:
        return times
    if setup.time:
        given = arrays.read(setup.time, room).values
        if given.squeeze().shape != (images,):
            raise InputError(
                f"the time {setup.time} is {spelt(given.shape)}; give one for each of the "
                f"{images} images"
            )
        times = given.ravel().astype(float)
        # Diffusion is the same in either direction.
        times = times if times[0] < times[-1] else -times
        if not (np.diff(times) > 0).all():
            raise InputError(
                f"the times in {setup.time} are missing, repeated or out of order; correct them, "
                "in double precision if they are close together, or set alpha = 0"
            )
    else:
        log.warning("no time is given, so the filter takes the images to be one unit apart")
    if setup.alpha > (limit := stability_limit(times)):
        raise InputError(
            f"the temporal filter is unstable with alpha = {setup.alpha:g}; these times allow at "
            f"most {limit:.3g}"
        )
    return times


def _points(clouds: Reference, matrix: np.ndarray, room: int) -> tuple[np.ndarray, np.ndarray]:
    pairs = arrays.read(clouds, room, decode=False).values
    if pairs.size != 2 * pairs.shape[-1]:
        raise InputError(
            f"the clouds {clouds} are {spelt(pairs.shape)}; give N x 2 values, a sea pixel and an "
            "image for each point"
        )
    pairs = pairs.reshape(2, -1)
    valid = (
        (pairs == np.round(pairs)) & (pairs >= 1) & (pairs <= np.array(matrix.shape)[::-1, None])
    ).all(axis=0)
    pixels, images = np.where(valid, pairs, 1).astype(int) - 1
    if not (valid := valid & np.isfinite(matrix[images, pixels])).all():
        pixel, image = pairs[:, valid.argmin()]
        raise InputError(
            f"{clouds} names sea pixel {pixel:g} of image {image:g}, which is not an observation "
            f"among {matrix.shape[1]} pixels and {len(matrix)} images; make the points anew for "
            "these data and masks"
        )
    return images, pixels
