"""The files of one source, and their pixels in the units of the merge."""

import re
from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from typing import Any, Literal, Self

import numpy as np
import xarray as xr

from xdineof.conventions.calendars import GREGORIAN
from xdineof.conventions.conversion import linear_conversion
from xdineof.conventions.levels import at_level
from xdineof.conventions.roles import role_of
from xdineof.errors import AccessError, InputError
from xdineof.reading import Grid
from xdineof.reading.assembly import placements
from xdineof.reading.cube import Cube, Images
from xdineof.reading.formats.discovery import discover
from xdineof.reading.formats.faults import BadFile
from xdineof.reading.formats.raw import RawDataset
from xdineof.reading.formats.sources import FileSource, InMemory, Source
from xdineof.reading.lookup import choices, look_up
from xdineof.reading.parts import Describer, Part
from xdineof.reading.points import netcdf_points
from xdineof.reading.points.in_situ import GEOGRAPHIC, InSituPoints, PointOptions, Wanted
from xdineof.reading.points.opening import is_text, read_if_points
from xdineof.reading.rasters.scenes import as_rasters
from xdineof.reading.scanning import choose_variable
from xdineof.reading.swaths import PixelImage, Swath, gregorian_days
from xdineof.reading.values.decoding import descriptive
from xdineof.reading.values.hints import is_lognormal
from xdineof.reading.values.rules import named_in
from xdineof.reading.values.variables import candidates
from xdineof.settings.merging import READING_RULES, MergeSource, Merging

Kind = Literal["points", "swaths", "grids"]
PROBED_FILES = 8
"""A source is described by the first of so many files that can be read."""
CELLS_AT_ONCE = 2**23
NEAR_SURFACE = 10
"""Unless a level is chosen, points count down to so many metres."""


@contextmanager
def naming(source: str) -> Iterator[None]:
    """Let a message about bad input say which source it is about."""
    try:
        yield
    except AccessError:
        raise
    except InputError as error:
        # The readers of points name the flags of `validate`, which here are a source's own keys.
        text = re.sub(
            r"--(date-order|position)\b", lambda flag: f"--set {source}.{flag[1]}=", str(error)
        )
        raise InputError(f"source {source}: {text}") from None


def files_of(
    settings: MergeSource, data: Sequence[xr.DataArray | xr.Dataset], options: Mapping[str, Any]
) -> list[Source]:
    if data:
        datasets = (
            each.to_dataset(name=each.name or "data") if isinstance(each, xr.DataArray) else each
            for each in data
        )
        return [InMemory.of(each, f"dataset {number}") for number, each in enumerate(datasets, 1)]
    if not settings.inputs:
        raise InputError("no input is named; give files, folders, globs or URLs")
    return list(discover(settings.inputs, options, tables=True))


@dataclass(frozen=True, eq=False)
class SourceReader:
    """It reads any one file of its source, also on a worker."""

    settings: MergeSource
    """With `var` set, and with the rules of the merge that apply to this source."""
    kind: Kind
    attrs: dict[str, Any]
    """Those of its variable."""

    @property
    def variable(self) -> str:
        """Its name, without a group or the units that the heading of a column may have."""
        if self.kind == "points":
            return re.sub(r"\W+", "_", re.split(r"(?<=.)[(\[]", str(self.settings.var))[0].strip())
        return str(self.settings.var).rpartition("/")[2]

    @property
    def units(self) -> str:
        return self.settings.units or str(self.attrs.get("units", "")).strip()

    @classmethod
    def of(cls, settings: MergeSource, files: Sequence[Source], run: Merging, like: str) -> Self:
        """Look into a source's first files. It is likely to have a variable called `like`."""
        faults = []
        for file in files[:PROBED_FILES]:
            try:
                return cls._described(settings, file, files, run, like)
            except BadFile as fault:
                faults.append(f"{file} {fault}; {fault.remedy or 'replace it'}")
        raise InputError(faults[0])

    @classmethod
    def _described(
        cls, settings: MergeSource, file: Source, files: Sequence[Source], run: Merging, like: str
    ) -> Self:
        if not (isinstance(file, FileSource) and is_text(file)):
            name = settings.var or _variable_among(files, file, like, settings.date_pattern)
            raster = as_rasters(files, [name], date_pattern=settings.date_pattern)[
                files.index(file)
            ]
            with _opened(raster, name, len(files) == 1) as (_, dataset):
                short = name.rpartition("/")[2]
                swath = Swath.of(dataset, short)
                if swath or not netcdf_points.is_scattered(dataset, short):
                    rules = _inheriting(settings.model_copy(update={"var": name}), run, dataset)
                    kind: Kind = "swaths" if swath and swath.says_so else "grids"
                    return cls(rules, kind, descriptive(dataset.variables[short].attrs))
            settings = settings.model_copy(update={"var": name})
        settings = _inheriting(settings, run, RawDataset({}, {}))
        points = _read_points(file, settings, like)
        attrs = {"units": points.units} if points.units else {}
        return cls(settings.model_copy(update={"var": points.name}), "points", attrs)

    def prepared(self, files: Sequence[Source]) -> list[Source]:
        """Return the files to read, with each GeoTIFF knowing its layer and its neighbours."""
        beside = _needed(self.settings)
        return as_rasters(files, [self.variable], beside, date_pattern=self.settings.date_pattern)

    def part(self, file: Source, alone: bool) -> Part:
        """Describe a file that has a grid."""
        with _opened(file, str(self.settings.var), alone, self.settings) as opened:
            return Describer(self.variable, self.settings)(*opened)

    def images(self, file: Source, alone: bool, units: str) -> Iterator[PixelImage]:
        """Yield a file's images, with their values and errors in these units."""
        for image, theirs in self._as_stored(file, alone):
            theirs = self.settings.units or theirs or self.units
            conversion = linear_conversion(theirs, units) if theirs and units else (1, 0)
            if conversion is None:
                raise BadFile(
                    f"has {self.variable} in {theirs[:40]}, which cannot be converted to {units}",
                    "choose another variable, or correct the source's units",
                )
            factor, offset = conversion
            if conversion != (1, 0):
                errors = None if image.errors is None else image.errors * factor
                image = image._replace(values=image.values * factor + offset, errors=errors)
            yield image

    def suits_log(self, files: Sequence[Source]) -> bool:
        """Say whether the source has a quantity like chlorophyll, and not its logarithm."""
        if not is_lognormal(self.variable, self.attrs) or "log" in self.variable + self.units:
            return False
        for file in files[:PROBED_FILES]:
            with suppress(BadFile), closing(self._as_stored(file, len(files) == 1)) as images:
                for values in (image.values[np.isfinite(image.values)] for image, _ in images):
                    if len(values):
                        return bool(np.mean(values > 0) > 0.99)
        return True

    def _as_stored(self, file: Source, alone: bool) -> Generator[tuple[PixelImage, str]]:
        if self.kind == "points":
            points = _read_points(file, self.settings, self.variable)
            yield _as_image(points, self.settings.level), points.units
            return
        with _opened(file, str(self.settings.var), alone, self.settings) as (shown, dataset):
            units = str(dataset.variables[self.variable].attrs.get("units", "")).strip()
            if swath := Swath.of(dataset, self.variable):
                path = "" if isinstance(file, InMemory) else str(file)
                yield from ((image, units) for image in swath.images(self.settings, path))
                return
            part = Describer(self.variable, self.settings)(shown, dataset)
        for image in _images_on_grid(part, self.settings.skip_bad_files):
            yield image, units


def _needed(settings: MergeSource) -> list[str]:
    """Return the further variables that a source's rules name."""
    named = settings.error_var, settings.variance_var, settings.count_var
    return [*filter(None, named), *named_in(settings.keep_where)]


def _inheriting(settings: MergeSource, run: Merging, dataset: RawDataset) -> MergeSource:
    """A rule of the whole merge applies to the sources that have the variables that it names."""
    names = {"sses_bias": "sses_bias", "sses_error": "sses_standard_deviation"}
    names |= {key: getattr(run, key) for key in ("error_var", "variance_var", "count_var")}
    taken = {
        key: getattr(run, key)
        for key in run.model_fields_set & set(READING_RULES) - settings.model_fields_set
        if key not in names or names[key] in dataset.variables
    }
    if "keep_where" in taken:
        rules = (r for r in run.keep_where if set(named_in([r])) <= set(dataset.variables))
        taken["keep_where"] = tuple(rules)
    return settings.model_copy(update=taken)


@contextmanager
def _opened(
    file: Source, path: str, alone: bool, settings: MergeSource | None = None
) -> Iterator[tuple[Source, RawDataset]]:
    name, beside = path.rpartition("/")[2], _needed(settings) if settings else ()
    with file.open() as dataset:
        shown = look_up(file, dataset, name, path if "/" in path else None, beside, alone, True)
        if shown is None:
            known = ", ".join(choices(file, dataset, alone)[:40]) or "none"
            raise BadFile(f"has no variable {path[:100]!r}", f"add #NAME to it, from: {known}")
        yield shown


def _variable_among(files: Sequence[Source], first: Source, like: str, pattern: str | None) -> str:
    with first.open() as dataset:
        if like and look_up(first, dataset, like):
            return like
        measured = [n for n in candidates(dataset) if not role_of(n, dataset.variables[n].attrs)]
        if len(measured) == 1 and netcdf_points.is_scattered(dataset, measured[0]):
            return measured[0]
    try:
        return choose_variable(files, (), pattern)
    except InputError as error:
        remedy = "choose one by adding #NAME to the input"
        raise InputError(f"{str(error).rpartition('; ')[0] or error}; {remedy}") from None


def _read_points(file: Source, settings: MergeSource, like: str) -> InSituPoints:
    wanted = Wanted(like or "the value", settings.var, GEOGRAPHIC, GREGORIAN)
    options = PointOptions.parse(settings.model_dump(include=set(PointOptions.model_fields)))
    if isinstance(file, InMemory):
        return netcdf_points.read_points([file], str(settings.var), wanted, options)
    if (points := read_if_points([file], wanted, options).points) is None:
        raise BadFile("has a grid, where the source's first file has points", "make it a source")
    return points


def _as_image(points: InSituPoints, level: float | None) -> PixelImage:
    latitude, longitude = points.positions
    usable = (np.abs(latitude) <= 90) & np.isfinite(longitude + points.days)
    if (depths := points.depths) is not None:
        near = np.abs(depths) <= NEAR_SURFACE if level is None else at_level(depths, level)
        usable &= near | np.isnan(depths)
    layers = (layer[usable] for layer in (latitude, longitude, points.days))
    return PixelImage(points.values[usable], None, *layers)


def positions_of(grid: Grid) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the latitudes and the longitudes of a grid's cells, if they can be known."""
    if grid.latitude is not None and grid.longitude is not None:
        return grid.latitude, grid.longitude
    if (projection := grid.projection()) and grid.y_km is not None and grid.x_km is not None:
        return projection.to_degrees(grid.y_km[:, None], grid.x_km[None])
    return None


def _images_on_grid(part: Part, skip_damaged: bool) -> Iterator[PixelImage]:
    days, (height, width) = gregorian_days(part.times), part.grid.shape
    if not (positions := positions_of(part.grid)):
        raise BadFile("has no latitudes and longitudes, and no known projection", "add them")
    images = Images(np.zeros(part.count, int), np.arange(part.count), np.arange(part.count + 1))
    placed = placements([part], lambda grid: (grid.dims, grid.subgrid))
    values, errors = (
        Cube([part.source], placed, images, quantity, part.dtype, skip_damaged, part.lazy)
        for quantity in ("values", "errors")
    )
    depth = max(CELLS_AT_ONCE // (height * width), 1)
    for first in range(0, part.count, depth):
        region = slice(first, min(first + depth, part.count)), slice(0, height), slice(0, width)
        block = np.asarray(values[region])
        declared = np.asarray(errors[region]) if part.derivation.has_errors else [None] * len(block)
        for image, error, day in zip(block, declared, days[region[0]], strict=True):
            yield PixelImage(image, error, *positions, np.array(day))
