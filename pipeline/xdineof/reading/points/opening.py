"""Telling files of points from grids, and reading the points of any kind of file."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from xdineof.conventions.units import comparable
from xdineof.errors import InputError
from xdineof.reading.formats.discovery import NETCDF_NAME, has_tiff_name
from xdineof.reading.formats.faults import from_storage, storage_errors
from xdineof.reading.formats.sources import FileSource
from xdineof.reading.points import csv_points, netcdf_points, table
from xdineof.reading.points.in_situ import MAX_POINTS, InSituPoints, PointOptions, Wanted
from xdineof.reading.scanning import choose_variable
from xdineof.storage.retry import retrying


class VariableAndPoints(NamedTuple):
    variable: str
    points: InSituPoints | None
    """None if the variable is on a grid."""


def read_if_points(
    sources: Sequence[FileSource], wanted: Wanted, options: PointOptions
) -> VariableAndPoints:
    """Find the wanted variable in these files, and read it unless it is on a grid."""
    if has_tiff_name(sources[0]):
        return VariableAndPoints(wanted.named or choose_variable(sources, ()), None)
    if points := _read_texts(sources, wanted, options):
        return VariableAndPoints(points.name, points)
    name, scattered = netcdf_points.find_variable(sources[0], wanted)
    points = netcdf_points.read_points(sources, name, wanted, options) if scattered else None
    return VariableAndPoints(name, points)


def _read_texts(
    sources: Sequence[FileSource], wanted: Wanted, options: PointOptions
) -> InSituPoints | None:
    """None if the first source is not text."""
    parts: list[InSituPoints] = []
    count, units = 0, ""
    for source in sources:
        if (data := _text(source)) is None:
            if not parts:
                return None
            raise InputError(f"{source} is not text, as {sources[0]} is; give files of one kind")
        parts.append(part := csv_points.read_csv(data, source, wanted, options))
        count, units = count + len(part.values), units or part.units
        if part.units and comparable(part.units) != comparable(units):
            raise InputError(f"{source} has {part.name} in {part.units}, not {units}; convert it")
        if count > MAX_POINTS:
            raise InputError(f"the reference has over {MAX_POINTS:,} points; select some")
    return InSituPoints.joined(parts)


def is_text(source: FileSource) -> bool:
    """Whether a file is neither NetCDF, Zarr nor GeoTIFF."""
    place = source.location
    if source.is_zarr or NETCDF_NAME.search(place.name) or has_tiff_name(source):
        return False

    def start(size: int) -> bytes:
        with place.fs.open(place.path, "rb") as stream:
            return bytes(stream.read(size))

    with storage_errors(place), from_storage():
        return not re.match(rb"CDF[\x01\x02\x05]|\x89HDF", retrying(start, 4))


def _text(source: FileSource) -> bytes | None:
    """The file's bytes, if it is text."""
    if not is_text(source):
        return None
    place = source.location
    with storage_errors(place), from_storage():
        table.require_small(retrying(place.fs.size, place.path) or 0, place)
        return place.read_bytes()
