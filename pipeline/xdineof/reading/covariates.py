"""Opening a covariate, INPUT#VAR or an array, on its own grid and at its own times."""

import glob
import os
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from xdineof.conventions.calendars import GREGORIAN
from xdineof.conventions.references import split
from xdineof.errors import InputError
from xdineof.reading.assembly import assemble
from xdineof.reading.formats.discovery import discover
from xdineof.reading.formats.sources import Source
from xdineof.reading.grid.grid import Grid
from xdineof.reading.parts import Describer
from xdineof.reading.references import Options, array_source, readable
from xdineof.reading.scanning import scan
from xdineof.reading.series import Series
from xdineof.reading.time.dating import Times
from xdineof.settings import ARRAY, GivenArray, Variable
from xdineof.storage.locations import Location, redact
from xdineof.storage.urls import URL


def names_of(references: Sequence[str]) -> list[str]:
    """What messages, the store and the report call them: distinct, and without credentials."""
    names: list[str] = []
    for number, reference in enumerate(references, 1):
        name = redact(str(reference))
        if isinstance(reference, GivenArray) and reference.array.name is not None:
            name += f"#{reference.array.name}"
        names.append(f"{name} ({number})" if name in names else name)
    return names


def place_of(reference: str) -> str:
    """A local INPUT#VAR as it is written from any folder. Empty for a URL or an array."""
    path, name = split(reference)
    return f"{Location.parse(path)}#{name}" if path and name and not URL.match(path) else ""


def moved(reference: str, place: str) -> str:
    """The `place` that a fit noted, if `reference` leads nowhere from the present folder."""
    if not place or place_of(reference) in ("", place):
        return reference
    path = Location.parse(split(reference)[0]).url
    return reference if os.path.exists(path) or glob.glob(path, recursive=True) else place


@readable()
def open_covariate(
    reference: str, options: Variable, grid: Grid, storage_options: Options
) -> Series:
    """For the variable with these `options`, on this `grid`. It reads no values."""
    sources: Sequence[Source]
    if isinstance(reference, GivenArray):
        source, name = array_source(reference)
        sources = [source]
    elif reference == ARRAY:
        raise InputError("it was a DataArray, which a store does not keep; give it again")
    else:
        path, given = split(reference)
        if not path or not given:
            raise InputError("it names no variable; write it as INPUT#VARIABLE")
        sources, name = discover([path], storage_options), given
    own = Variable(
        name=name,
        min_quality=options.min_quality,
        skip_bad_files=options.skip_bad_files,
        duplicate_times="mean",
        # Zero may mark the variable's gaps, and still be a value of another quantity.
        missing_value=tuple(v for v in options.missing_value if v or name == options.name),
    )
    try:
        (parts,) = scan(sources, [Describer(own.name, own)], skip=False)
    except InputError:
        level = grid.levels[0] if grid.levels else options.level
        if level is None and not own.skip_bad_files:
            raise
        # The variable's level counts only where the covariate has several.
        own = own.model_copy(update={"level": level})
        (parts,) = scan(sources, [Describer(own.name, own)], own.skip_bad_files)
    if len(parts) == 1 and parts[0].count == 1 and parts[0].times.calendar is None:
        # A map needs no date, but a series has to have one.
        parts = [replace(parts[0], times=Times(np.zeros(1), GREGORIAN, "axis"))]
    return assemble(parts, own, borrowed=True)


def is_input(reference: str, covariate: Series, series: Series, options: Variable) -> bool:
    """Whether both are one variable of the same files."""
    ours, theirs = (set(map(os.path.realpath, own.sources)) for own in (series, covariate))
    name, path = (text.strip("/") for text in (split(reference)[1] or "", options.path or ""))
    return name == (path or series.variable) and bool(ours & theirs)
