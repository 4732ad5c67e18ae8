"""Masks, validation points and climatologies, as FILE#VAR or arrays, aligned with a series."""

import contextlib
import hashlib
import logging
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np

from xdineof.conventions import times
from xdineof.conventions.references import covariate_files, map_settings, named_files, split
from xdineof.errors import InputError
from xdineof.reading.assembly import placements
from xdineof.reading.changing_masks import REACH, ChangingMask, MaskImages
from xdineof.reading.cube import Cube, Images
from xdineof.reading.formats.discovery import discover
from xdineof.reading.formats.sources import InMemory, Source
from xdineof.reading.grid.alignment import locate
from xdineof.reading.grid.grid import Grid, Subgrid
from xdineof.reading.parts import Describer, Part
from xdineof.reading.scanning import scan
from xdineof.reading.series import Lazy, Region, Series
from xdineof.reading.time.axis import TimeAxis
from xdineof.reading.timeline import arrange, dated
from xdineof.reading.values.derivation import Quantity
from xdineof.settings import ARRAY, GivenArray, Reading
from xdineof.storage.access import http_status
from xdineof.storage.locations import Location, redact
from xdineof.storage.retry import is_passing, retrying

logger = logging.getLogger(__name__)
MASK_SAMPLE = 24
"""So many of a mask's images are compared, to learn whether it changes."""
Options = Mapping[str, Any] | None
_DIGESTED_CELLS = 2**24
_MONTH_LENGTHS = np.array([31, 28.25, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])


def _sampled(
    reference: str, parts: Sequence[Part], grid: Grid, quantity: Quantity, count: int
) -> Iterator[np.ndarray]:
    """Yield so many of a mask's images, evenly spread from the first to the last."""
    source = np.repeat(np.arange(len(parts)), [part.count for part in parts])
    index = np.concatenate([np.arange(part.count) for part in parts])
    chosen = np.unique(np.linspace(0, len(source) - 1, min(count, len(source))).round().astype(int))
    images = Images(source[chosen], index[chosen], np.arange(len(chosen) + 1))
    cube = _cube(reference, parts, grid, images, quantity)
    for image in range(len(chosen)):
        region = slice(image, image + 1), slice(0, grid.shape[0]), slice(0, grid.shape[1])
        yield retrying(cube.__getitem__, region)[0]


def _varies(maps: Iterator[np.ndarray]) -> bool:
    first = next(maps) != 0
    return any(not np.array_equal(first, other != 0) for other in maps)


def read_map(reference: str, grid: Grid, storage_options: Options = None) -> np.ndarray:
    """A mask on `grid`, in canonical order. It is zero where the file has no value.

    A flag variable that tells land from water gives one over water.
    """
    return _single_map(reference, _parts(reference, grid, storage_options), grid)


def _single_map(reference: str, parts: Sequence[Part], grid: Grid) -> np.ndarray:
    if _varies(_sampled(reference, parts, grid, "domain", MASK_SAMPLE)):
        raise InputError(f"{redact(reference)} changes with time; give a single map")
    return next(_sampled(reference, parts, grid, "domain", 1))


def open_changing_mask(reference: str, series: Series, storage_options: Options) -> ChangingMask:
    """Open a mask that has dates, without reading its values."""
    return _changing(reference, _parts(reference, series.grid, storage_options), series)


def _changing(reference: str, parts: Sequence[Part], series: Series) -> ChangingMask:
    time, images = arrange(parts := dated(parts, skip=False))
    if time.calendar != series.time.calendar:
        raise InputError(
            f"{redact(reference)} changes with time, but its times are not of the input's kind; "
            "give both dates in one calendar"
        )
    cube, lead = _cube(reference, parts, series.grid, images, "masked"), parts[0].derivation
    words = f"{lead.name} {parts[0].attrs.get('long_name', '')}".lower()
    is_ice = bool(lead.full_ice or lead.tells_water or re.search(r"(\b|_|sea)ice", words))
    return ChangingMask(
        (MaskImages(time.days, cube, REACH * times.typical_step(time.days)),), is_ice
    )


def open_mask(
    reference: str, series: Series, storage_options: Options
) -> tuple[np.ndarray | None, ChangingMask | None]:
    """Return the cells that are ever filled, if the mask tells, and how it changes, if it does."""
    grid = series.grid
    sample = partial(_sampled, reference, parts := _parts(reference, grid, storage_options), grid)
    lead, count = parts[0].derivation, sum(part.count for part in parts)
    if not (lead.full_ice and count > 1) and not _varies(sample("masked", MASK_SAMPLE)):
        return _single_map(reference, parts, grid) != 0, None
    if lead.tells_water:
        water = _single_map(reference, parts, grid) != 0
        try:
            mask = _changing(reference, parts, series)
            mask.at(series.time, np.ones(len(series.time), bool))
        except InputError:
            logger.warning(
                "%s lacks the input's dates, so its ice is not masked", redact(reference)
            )
            return water, None
        return water, mask
    # Many products leave the concentration out over open water, so it does not tell the land.
    ever = None if lead.full_ice else reduce(np.logical_or, sample("domain", count))
    return ever, _changing(reference, parts, series)


def open_like(reference: str, series: Series, storage_options: Options = None) -> Lazy:
    """A cube with the times and grid of `series`, NaN where the file has no value."""
    parts = dated(_parts(reference, series.grid, storage_options), skip=False)
    time, images = arrange(parts)
    ours = series.time
    numbered = not (time.calendar or ours.calendar) and parts[0].times.origin != "nothing"
    if numbered or (time.calendar and ours.calendar):
        found = times.positions(ours.days, time.days, times.rounding(ours.days))
        if (found < 0).any() or time.calendar != ours.calendar:
            raise InputError(
                f"{redact(reference)} lacks some of the times of {series.name}: it has "
                f"{_span(time)}, and the input {_span(ours)}; give it the input's times"
            )
    elif len(time) == len(ours):
        found = np.arange(len(ours))
    else:
        raise InputError(
            f"{redact(reference)} has {len(time)} images and the input {len(ours)}, with no dates "
            "to pair them by; give it the input's times"
        )
    return _cube(reference, parts, series.grid, _taken(images, found), "values")


def open_cycle(
    reference: str, grid: Grid, storage_options: Options = None
) -> tuple[Lazy, np.ndarray]:
    """A climatology's slices, and the share of the year at which each applies, ascending."""
    parts = dated(_parts(reference, grid, storage_options), skip=False)
    time, images = arrange(parts)
    phase = _phases(time)
    if phase is None:
        raise InputError(
            f"{redact(reference)} is not a seasonal cycle: it has {_span(time)}; "
            "give 12 months, 365 or 366 days, or dates within one year"
        )
    order = np.argsort(phase)
    return _cube(reference, parts, grid, _taken(images, order), "values"), phase[order]


def named_sources(options: Sequence[Reading], storage_options: Options) -> set[str]:
    """The files that settings name, as a scan names its sources."""
    found = {str(Location.parse(path, storage_options)) for path in named_files(*options)}
    for path in covariate_files(*options):
        # One that is missing is dealt with where it is needed.
        with contextlib.suppress(InputError), readable():
            found.update(map(str, discover([path], storage_options)))
    return found


@contextlib.contextmanager
def readable() -> Iterator[None]:
    """For what a run can do without: an outage becomes an `InputError`, as absence is."""
    try:
        yield
    except Exception as error:
        if not (isinstance(error, OSError) or is_passing(error) or http_status(error)):
            raise
        reason = redact(str(error) or type(error).__name__)[:200]
        raise InputError(f"it cannot be read ({reason}); check its storage") from None


def array_digests(*options: Reading) -> list[str]:
    """For each array among the settings, a text that changes when it does. Reads them whole."""
    return [
        _digest(given.array) for given in map_settings(*options) if isinstance(given, GivenArray)
    ]


def _digest(array: Any) -> str:
    # Dask's names would be cheaper, but stay the same when a store behind them is rewritten.
    digest = hashlib.blake2b()
    for name, variable in {None: array.variable, **array.coords.variables}.items():
        digest.update(repr((name, variable.sizes, variable.dtype, variable.attrs)).encode())
        count = variable.shape[0] if variable.ndim else 1
        step = max(_DIGESTED_CELLS * count // max(variable.size, 1), 1)
        for start in range(0, count, step):
            values = (variable[start : start + step] if variable.ndim else variable).values
            digest.update(
                repr(values.tolist()).encode() if values.dtype == object else values.tobytes()
            )
    return digest.hexdigest()


def _phases(time: TimeAxis) -> np.ndarray | None:
    if time.calendar:
        phase = time.year_phase()
        within_a_year = time.days[-1] - time.days[0] < 366 and len(np.unique(phase)) == len(time)
        return phase if within_a_year and len(time) > 1 else None
    in_days = re.search("day|doy", time.dim.lower()) and time.days[0] >= 1 and time.days[-1] <= 366
    if len(time) in (365, 366):
        return (np.arange(len(time)) + 0.5) / len(time)
    if in_days and len(time) > 1:
        return (time.days - 0.5) / max(365, time.days[-1])
    if len(time) == 12:
        return (np.cumsum(_MONTH_LENGTHS) - _MONTH_LENGTHS / 2) / _MONTH_LENGTHS.sum()
    return None


def _span(time: TimeAxis) -> str:
    return f"{len(time)} images from {time.label(0)} to {time.label(len(time) - 1)}"


def _taken(images: Images, which: np.ndarray) -> Images:
    return Images(images.source[which], images.index[which], np.arange(len(which) + 1))


def array_source(given: GivenArray) -> tuple[InMemory, str]:
    """The array as a source, and its name there."""
    array = given.array
    named = isinstance(array.name, str) and array.name not in (*array.coords, *array.dims)
    name = array.name if named else "values"
    return InMemory.of(array.to_dataset(name=name), ARRAY), name


def _parts(reference: str, grid: Grid, storage_options: Options) -> list[Part]:
    sources: Sequence[Source]
    name: str | None
    if isinstance(reference, GivenArray):
        source, name = array_source(reference)
        sources = [source]
    elif reference == ARRAY:
        raise InputError(
            "a mask, validation points or a climatology came as a DataArray, which a store does "
            "not keep; give it again in Python, or as FILE#VARIABLE"
        )
    else:
        path, name = split(reference)
        if not path or not name:
            raise InputError(f"{redact(reference)!r} names no variable; write it as FILE#VARIABLE")
        sources = discover([path], storage_options)
    # A mask with levels is taken at the level of the data.
    describer = Describer(name, None, grid.levels[0] if grid.levels else None)
    return scan(sources, [describer], skip=False)[0]


@dataclass(frozen=True, eq=False)
class _Computed:
    """A `Lazy` that gives NumPy arrays where its cube gives Dask arrays."""

    cube: Cube

    def __getitem__(self, region: Region) -> np.ndarray:
        return np.asarray(self.cube[region])


def _cube(
    reference: str, parts: Sequence[Part], grid: Grid, images: Images, quantity: Quantity
) -> Lazy:
    def cells(own: Grid) -> tuple[tuple[str, ...], Subgrid]:
        if found := locate(grid, own):
            return found
        raise InputError(
            f"{redact(reference)} does not cover the input's grid: it has {own.shape[0]} x "
            f"{own.shape[1]} cells, and the input {grid.shape[0]} x {grid.shape[1]}"
            f"{' at other positions' if own.shape == grid.shape else ''}; regrid it to the input"
        )

    dtype = np.result_type(*{part.dtype for part in parts})
    sources, lazy = [part.source for part in parts], parts[0].lazy
    cube = Cube(sources, placements(parts, cells), images, quantity, dtype, lazy=lazy)
    return _Computed(cube) if lazy else cube
