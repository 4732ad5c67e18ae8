"""Masks, validation points and climatologies, given as FILE#VAR and aligned with a series."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from xdineof.errors import InputError
from xdineof.reading.assembly import placements
from xdineof.reading.cube import Cube, Images
from xdineof.reading.formats.discovery import discover
from xdineof.reading.grid.alignment import locate, nearest
from xdineof.reading.grid.grid import Grid, Subgrid
from xdineof.reading.parts import Describer, Part
from xdineof.reading.scanning import scan
from xdineof.reading.series import Lazy, Series
from xdineof.reading.time.axis import TimeAxis
from xdineof.reading.timeline import arrange, dated
from xdineof.reading.values.derivation import Quantity
from xdineof.storage.locations import Location, redact
from xdineof.storage.retry import retrying

Options = Mapping[str, Any] | None
_SECOND = 1 / 86_400
_MONTH_LENGTHS = np.array([31, 28.25, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])


def read_map(reference: str, grid: Grid, storage_options: Options = None) -> np.ndarray:
    """A mask on `grid`, in canonical order. It is zero where the file has no value.

    A flag variable that tells land from water gives one over water.
    """
    parts = _parts(reference, grid, storage_options)
    last = len(parts) - 1
    sample = sorted(
        {(0, 0), (last // 2, parts[last // 2].count // 2), (last, parts[last].count - 1)}
    )
    source, index = np.array(sample).T
    cube = _cube(
        reference, parts, grid, Images(source, index, np.arange(len(sample) + 1)), "domain"
    )
    everywhere = slice(0, grid.shape[0]), slice(0, grid.shape[1])
    first, *later = (
        retrying(cube.__getitem__, (slice(t, t + 1), *everywhere))[0] for t in range(len(sample))
    )
    if any(not np.array_equal(first != 0, other != 0) for other in later):
        raise InputError(f"{redact(reference)} changes with time; give a single map")
    return first


def open_like(reference: str, series: Series, storage_options: Options = None) -> Lazy:
    """A cube with the times and grid of `series`, NaN where the file has no value."""
    parts = dated(_parts(reference, series.grid, storage_options), skip=False)
    time, images = arrange(parts)
    ours = series.time
    numbered = not (time.calendar or ours.calendar) and parts[0].times.origin != "nothing"
    if numbered or (time.calendar and ours.calendar):
        step = np.diff(ours.days).min(initial=np.inf)
        found = nearest(ours.days, time.days, min(_SECOND, 0.3 * step))
        if found is None or time.calendar != ours.calendar:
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


def file_of(reference: str | None, storage_options: Options) -> str | None:
    """The name of the source that a setting refers to, if it is FILE#VAR."""
    path = (reference or "").rpartition("#")[0]
    return str(Location.parse(path, storage_options)) if path else None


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


def _parts(reference: str, grid: Grid, storage_options: Options) -> list[Part]:
    path, _, name = reference.rpartition("#")
    if not path or not name:
        raise InputError(f"{redact(reference)!r} names no variable; write it as FILE#VARIABLE")
    # A mask with levels is taken at the level of the data.
    describer = Describer(name, None, grid.levels[0] if grid.levels else None)
    return scan(discover([path], storage_options), [describer], skip=False)[0]


def _cube(
    reference: str, parts: Sequence[Part], grid: Grid, images: Images, quantity: Quantity
) -> Cube:
    def cells(own: Grid) -> tuple[tuple[str, ...], Subgrid]:
        if found := locate(grid, own):
            return found
        raise InputError(
            f"{redact(reference)} does not cover the input's grid: it has {own.shape[0]} x "
            f"{own.shape[1]} cells, and the input {grid.shape[0]} x {grid.shape[1]}"
            f"{' at other positions' if own.shape == grid.shape else ''}; regrid it to the input"
        )

    dtype = np.result_type(*{part.dtype for part in parts})
    return Cube([part.source for part in parts], placements(parts, cells), images, quantity, dtype)
