"""A GeoTIFF as GDAL would write it to NetCDF: Band1 to BandN, their coordinates and a grid mapping.

GDAL gets the one file and its GTiff driver. It is kept from sidecars and overviews, which may
name any other file or host.
"""

import io
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from xdineof.conventions.attributes import numbers
from xdineof.conventions.projections import describe_crs, require_geotiff_extra, wkt_of
from xdineof.reading.formats.faults import BadFile, StorageFault
from xdineof.reading.formats.ranges import LocalFile, OpenFile
from xdineof.reading.formats.raw import Key, RawDataset, RawVariable
from xdineof.reading.formats.signatures import command_for
from xdineof.reading.formats.tiff_header import check_header
from xdineof.storage.locations import Location

MAPPING = "crs"
_ISOLATED = {
    "GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR",
    "GDAL_PAM_ENABLED": "NO",
    "GDAL_GEOREF_SOURCES": "INTERNAL",
    "GTIFF_IGNORE_READ_ERRORS": "NO",
}
_WARP = "gdalwarp -ot Float32 -dstnodata nan"
_REMOTE_NAME = "image.tif"
_RANGES = ("valid_range", "valid_min", "valid_max")
_NUMERIC = ("_FillValue", "missing_value", "flag_values", "flag_masks", *_RANGES)
_FACTORS = {"scale_factor": ("scale_factor", "scale"), "add_offset": ("add_offset", "offset")}
_DESCRIPTIVE = ("units", "long_name", "standard_name", "flag_meanings")


class Transform(NamedTuple):
    """The corner of column i and row j lies at x = a i + b j + c and y = d i + e j + f."""

    a: float
    b: float
    c: float
    d: float
    e: float
    f: float

    def is_turned(self, shape: tuple[int, ...]) -> bool:
        """By over a thousandth of a pixel from one side of the image to the other."""
        across, down = abs(self.b) * shape[0], abs(self.d) * shape[1]
        return across > 1e-3 * abs(self.a) or down > 1e-3 * abs(self.e)


_NOWHERE = Transform(1, 0, 0, 0, 1, 0)


@contextmanager
def isolated_gdal() -> Iterator[None]:
    """With no sidecar files, no search for credentials, and no warning of plain TIFFs."""
    import rasterio
    from rasterio.errors import NotGeoreferencedWarning
    from rasterio.session import DummySession

    # `catch_warnings` is not safe among threads.
    warnings.filterwarnings("ignore", category=NotGeoreferencedWarning)
    with rasterio.Env(session=DummySession(), **_ISOLATED):
        yield


@contextmanager
def open_geotiff(location: Location, file: OpenFile) -> Iterator[RawDataset]:
    check_header(file.fetch, file.size)
    require_geotiff_extra(f"{location} is a GeoTIFF, and reading it")
    import rasterio

    with isolated_gdal(), ExitStack() as stack:
        if isinstance(file, LocalFile) and not file.path.startswith("/vsi"):
            opened = rasterio.open(file.path, driver="GTiff")
        elif (whole := getattr(file, "whole", None)) is not None:
            opened = stack.enter_context(rasterio.MemoryFile(whole)).open(driver="GTiff")
        else:
            opened = rasterio.open(_REMOTE_NAME, driver="GTiff", opener=_Opener(file))
        tiff = stack.enter_context(opened)
        _check(location, tiff)
        yield _contents(tiff)


@dataclass(frozen=True)
class _Opener:
    """Gives GDAL this file and no other."""

    file: OpenFile

    def __call__(self, path: str, mode: str = "rb") -> io.RawIOBase:
        if path != _REMOTE_NAME:
            raise FileNotFoundError(path)
        return _Cursor(self.file)


class _Cursor(io.RawIOBase):
    def __init__(self, file: OpenFile) -> None:
        self.file, self.position = file, 0

    def read(self, size: int = -1) -> bytes:
        start = self.position
        stop = self.file.size if size < 0 else min(start + size, self.file.size)
        try:
            data = bytes(self.file.fetch(start, stop)) if stop > start else b""
        except (StorageFault, BadFile):
            return b""  # No exception can pass through GDAL. The file raises it when it is closed.
        self.position += len(data)
        return data

    def seek(self, offset: int, whence: int = 0) -> int:
        self.position = offset + (0, self.position, self.file.size)[whence]
        return self.position

    def tell(self) -> int:
        return self.position


def _check(location: Location, tiff: Any) -> None:
    # Asking for a mask would make GDAL open it, with any driver.
    if any(key.upper() == "OVERVIEW_FILE" for key in tiff.tags(ns="OVERVIEWS")):
        raise BadFile("names another file for its overviews, which is never opened")
    if tiff.subdatasets:
        raise BadFile(
            f"has {len(tiff.subdatasets)} pages, and only bands are read",
            command_for(location, "gdal_translate -sds {source} {tif}"),
        )
    grid = Transform(*tiff.transform[:6])
    if grid.is_turned(tiff.shape) or (grid == _NOWHERE and tiff.gcps[0]):
        fault = "is placed by control points" if grid == _NOWHERE else "has a rotated grid"
        # Without a value for missing data, the corners of the new image would be zeros.
        raise BadFile(fault, command_for(location, f"{_WARP} {{source}} {{tif}}"))


def _contents(tiff: Any) -> RawDataset:
    from rasterio.enums import ColorInterp, MaskFlags

    tags, descriptions = tiff.tags(), tiff.descriptions
    # GDAL calls the last of any four bytes alpha, so a name or a nodata value speaks against it.
    last_is_data = descriptions[-1] or (tiff.count == 4 and tiff.nodata is not None)
    alpha = tiff.count > 1 and tiff.colorinterp[-1] == ColorInterp.alpha and not last_is_data
    flags = tiff.mask_flag_enums[0]
    masked = MaskFlags.per_dataset in flags and MaskFlags.alpha not in flags
    stored = np.dtype(tiff.dtypes[0].replace("complex_int16", "complex64"))
    dtype = np.result_type(stored, np.float32) if alpha or masked else stored
    interleaved = tiff.tags(ns="IMAGE_STRUCTURE").get("INTERLEAVE") == "PIXEL"
    pixels = _Pixels(tiff, dtype, masked, tiff.count if alpha else None, interleaved)
    block = tiff.block_shapes[0]
    variables = {}
    bands = zip(descriptions, tiff.nodatavals, tiff.scales, tiff.offsets, tiff.units, strict=True)
    for index, (description, nodata, scale, offset, units) in enumerate(bands, 1):
        if index == pixels.alpha:
            break
        attrs = _band_attrs(tags if tiff.count - alpha == 1 else {}, tiff.tags(index), stored)
        if (scale, offset) != (1, 0):
            attrs |= {"scale_factor": scale, "add_offset": offset}
        given = {"_FillValue": nodata, "units": units or None, "description": description or None}
        attrs |= {key: value for key, value in given.items() if value is not None}
        name, chunks = f"Band{index}", block if block[1] != tiff.width else None
        variables[name] = RawVariable(
            name, ("y", "x"), tiff.shape, dtype, attrs, BandReader(pixels, index), chunks
        )
    # The tags of a file that was made from NetCDF have the names of their owners before them.
    dataset = RawDataset(variables, {k.removeprefix("NC_GLOBAL#"): v for k, v in tags.items()})
    transform = Transform(*tiff.transform[:6])
    wkt = tiff.crs.to_wkt() if tiff.crs else None
    return placed(dataset, None if transform == _NOWHERE else transform, wkt)


def placed(dataset: RawDataset, transform: Transform | None, wkt: str | None) -> RawDataset:
    """The bands with the coordinates of their cells' centres. What is None stays as it was."""
    old, variables = dataset.variables, {}
    bands = [variable for variable in old.values() if len(variable.dims) == 2]
    reads = [old[dim].read for dim in bands[0].dims if dim in old]
    if transform:
        if not (np.isfinite(transform).all() and transform.a and transform.e):
            raise BadFile("has an unusable pixel size or origin")
        if transform.is_turned(bands[0].shape):
            raise BadFile("has a rotated grid", f"turn it north up with {_WARP}")
        axes = (transform.f, transform.e), (transform.c, transform.a)
        reads = [partial(_centres, *axis) for axis in axes]
    meanings: Sequence[dict[str, str]] = [{}, {}]
    shared = {}
    if wkt := wkt or (wkt_of(old[MAPPING].attrs) if MAPPING in old else None):
        mapping, *meanings = describe_crs(wkt)
        zero = np.zeros((), np.int32)
        variables[MAPPING] = RawVariable(MAPPING, (), (), zero.dtype, mapping, zero.__getitem__)
        shared = {"grid_mapping": MAPPING} if reads else {}
    geographic = reads and meanings[0].get("standard_name") == "latitude"
    dims = ("lat", "lon") if geographic else ("y", "x")
    for dim, size, attrs, read in zip(dims, bands[0].shape, meanings, reads, strict=False):
        variables[dim] = RawVariable(dim, (dim,), (size,), np.dtype(float), attrs, read)
    for band in bands:
        variables[band.name] = replace(band, dims=dims, attrs={**band.attrs, **shared})
    return replace(dataset, variables=variables)


def _centres(edge: float, step: float, key: Key) -> np.ndarray:
    return edge + step * (np.arange(key[0].start, key[0].stop) + 0.5)


def _band_attrs(file: Mapping[str, str], band: Mapping[str, str], stored: np.dtype) -> dict:
    """From a band's tags, and those of the file's that can only be meant for its one band."""
    known = {key.lower(): key for key in (*_NUMERIC, *_DESCRIPTIVE)}
    known |= {spelling: key for key, spellings in _FACTORS.items() for spelling in spellings}
    attrs: dict[str, Any] = {known[k.lower()]: v for k, v in file.items() if k.lower() in known}
    for key, value in band.items():
        if not key.startswith("STATISTICS_") and key not in ("grid_mapping", "coordinates"):
            attrs[known.get(key.lower(), key)] = value
    for key in set(attrs) & {*_NUMERIC, *_FACTORS}:
        found = numbers({key: attrs.pop(key).strip("{}[]() ")}, key)
        if len(found):
            attrs[key] = found.item() if len(found) == 1 else found
    # GDAL keeps the tags of a packing that it has undone.
    if stored.kind == "f" and (attrs.get("scale_factor", 1), attrs.get("add_offset", 0)) != (1, 0):
        return {key: value for key, value in attrs.items() if key not in (*_FACTORS, *_RANGES)}
    return attrs


@dataclass(frozen=True, eq=False)
class _Pixels:
    tiff: Any
    dtype: np.dtype
    masked: bool
    alpha: int | None
    interleaved: bool
    mask: Callable[[Key], np.ndarray] | None = None
    """Reads a mask that is in another file."""

    def read(self, bands: Sequence[int], key: Key) -> np.ndarray:
        """NaN where a mask or an alpha band hides a cell."""
        from rasterio.errors import RasterioIOError

        window = tuple((part.start, part.stop) for part in key)
        try:
            values = self.tiff.read(list(bands), window=window).astype(self.dtype, copy=False)
            if self.masked:
                values[:, self.tiff.read_masks(1, window=window) == 0] = np.nan
            if self.mask:
                values[:, self.mask(key) == 0] = np.nan
            if self.alpha:
                values[:, self.tiff.read(self.alpha, window=window) == 0] = np.nan
        except RasterioIOError as error:
            raise error.__cause__ or error from None  # It is the cause that says what is wrong.
        return values


@dataclass(frozen=True, eq=False)
class BandReader:
    """The `read` of a band. Bands that share their blocks are far cheaper to read together."""

    pixels: _Pixels
    index: int

    def __call__(self, key: Key) -> np.ndarray:
        return self.pixels.read([self.index], key)[0]
