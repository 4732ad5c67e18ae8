"""A finished store as GeoTIFFs: a file for each image of a variable, a band for each layer."""

import logging
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from xdineof.conventions.calendars import DAY
from xdineof.conventions.projections import require_geotiff_extra
from xdineof.cubes.regions import spans
from xdineof.errors import InputError
from xdineof.output import cf
from xdineof.output.canonical import Canonical
from xdineof.output.frame import SUFFIXES
from xdineof.output.georeference import Georeference
from xdineof.output.netcdf import blocks
from xdineof.output.result import Result
from xdineof.reading import Series, TimeAxis
from xdineof.reading.formats.geotiff import isolated_gdal
from xdineof.storage import nodes
from xdineof.storage.locations import Location

logger = logging.getLogger(__name__)

TILE = 256
TIME_TAGS = ("xdineof_time", "xdineof_calendar")
"""An image's time as `TimeAxis.days` has it, which a date in text cannot give in every calendar."""
_OPEN_FILES = 32
"""Images that share the store's chunks are written side by side, up to this many."""
_FILE_TAGS = ("title", "history", nodes.SIGNATURE, "settings")


def check(inputs: Sequence[Series]) -> None:
    """Refuse, before the computation, what GeoTIFFs cannot hold."""
    require_geotiff_extra("GeoTIFF output")
    for series in inputs:
        place = Georeference.of(series.name, series.grid)
        if place.crs is None:
            lack = "coordinates" if place.transform is None else "known reference system"
            logger.warning("%s has no %s, so its GeoTIFFs have none either", series.name, lack)
        elif not _is_kept(place.crs):
            raise InputError(
                f"a GeoTIFF cannot hold the reference system of {series.name}; write NetCDF or Zarr"
            )
    stems = [_stem(series.name).lower() for series in inputs]
    if len(set(stems)) < len(stems):
        raise InputError("two variables would share the names of their GeoTIFFs; rename one")


def _is_kept(crs: str) -> bool:
    """GDAL puts a system that GeoTIFF has no keys for, such as a rotated pole, in a sidecar."""
    import rasterio

    with isolated_gdal(), rasterio.MemoryFile() as memory:
        memory.open(driver="GTiff", width=1, height=1, count=1, dtype="uint8", crs=crs).close()
        with memory.open(driver="GTiff") as file:
            return bool(file.crs and (file.crs.is_geographic or file.crs.is_projected))


def convert(store: Location, folder: Path) -> Iterator[Path]:
    """Each file once it is whole. What only `update` needs stays behind."""
    result = Result(store, nodes.root_attributes(store))
    for name in (*result.directions, *result.names):
        variable = Canonical.of(result, name)
        paths = [folder / f"{_stem(name)}_{label}.tif" for label in _labels(variable.time)]
        for images in spans(len(paths), min(variable.chunks[0], _OPEN_FILES)):
            with isolated_gdal():
                _write(variable, images, paths[images])
            yield from paths[images]


def _stem(name: str) -> str:
    return re.sub(r"[^\w@.+-]|^[.-]", "_", name)[:100]


def _labels(time: TimeAxis) -> list[str]:
    """The dates, as precise as any of them needs; or else the images' numbers."""
    if time.calendar is None:
        return [f"image{t + 1:0{len(str(len(time)))}d}" for t in range(len(time))]
    labels = []
    clocks = np.rint(time.days * DAY).astype(np.int64) % DAY
    length = 0 if not clocks.any() else 7 if not (clocks % 1000).any() else 11
    for t, clock in enumerate(clocks):
        of_day = str(np.datetime64(int(clock), "ms"))[10:].replace(":", "")
        day = time.label(t).partition("T")[0]
        labels.append(day[0] + day[1:].replace("-", "") + of_day[:length])
    return labels


def _write(variable: Canonical, images: slice, paths: Sequence[Path]) -> None:
    import rasterio

    name, time, result = variable.name, variable.time, variable.result
    layers = [name, *(name + end for end in SUFFIXES if result.node(name + end))]
    place = Georeference.of(name, variable.grid)
    dtype = np.result_type(*(variable.array(layer).dtype for layer in layers))
    profile = {
        "driver": "GTiff",
        "height": len(place.rows),
        "width": len(place.columns),
        "count": len(layers),
        "dtype": dtype.name,
        "nodata": np.nan,
        "crs": place.crs,
        "transform": place.transform and rasterio.Affine(*place.transform),
    }
    layout = {"tiled": True, "blockxsize": TILE, "blockysize": TILE, "interleave": "band"}
    layout |= {"compress": "deflate", "zlevel": 1, "predictor": 3, "bigtiff": "if_safer"}
    times = np.arange(images.start, images.stop)
    with ExitStack() as stack:
        files = [stack.enter_context(rasterio.open(p, "w", **profile, **layout)) for p in paths]
        for t, file in zip(times, files, strict=True):
            tags = {key: result.attrs[key] for key in _FILE_TAGS}
            tags |= zip(
                TIME_TAGS, (repr(float(time.days[t])), time.calendar or "none"), strict=True
            )
            if time.calendar in ("standard", "proleptic_gregorian"):
                tags["time_coverage_start"] = time.label(t)
            file.update_tags(**tags)
            for band, layer in enumerate(layers, 1):
                _describe(file, band, layer, variable.array(layer).attrs)
        shape = len(times), len(place.rows), len(place.columns)
        for _, rows, columns in blocks(shape, (len(times), TILE, TILE)):
            window = (rows.start, rows.stop), (columns.start, columns.stop)
            for band, layer in enumerate(layers, 1):
                cube = variable.read(layer, times, place.rows[rows], place.columns[columns])
                for file, image in zip(files, cube.astype(dtype, copy=False), strict=True):
                    file.write(image, band, window=window)
    for path in paths:
        _read_back(path)


def _describe(file: Any, band: int, name: str, attrs: Mapping[str, Any]) -> None:
    file.set_band_description(band, name)
    if units := attrs.get("units"):
        file.set_band_unit(band, str(units))
    tags = {
        key: " ".join(map(str, value)) if isinstance(value, list) else value
        for key, value in cf.plain(dict(attrs)).items()
        if key not in ("bidx", "ns")  # rasterio's own arguments.
    }
    file.update_tags(band, **tags)


def _read_back(path: Path) -> None:
    """GDAL writes its last blocks on closing, and does not raise if the disk is full by then."""
    import rasterio

    with rasterio.open(path, driver="GTiff") as file:
        for band in file.indexes:
            for (row, column), window in file.block_windows(band):
                if not file.get_tag_item(f"BLOCK_SIZE_{column}_{row}", "TIFF", bidx=band):
                    raise OSError(f"{path.name} was not written whole; make room on the disk")
                file.read(band, window=window)
