"""Naming a format that is not read by its first bytes, with a command that converts it."""

import os
import re
import shlex
from itertools import chain, count
from typing import NamedTuple

from xdineof.reading.formats.faults import BadFile, NeedsMerging
from xdineof.storage.locations import Location

SIGNATURE_BYTES = 512
_TRANSLATE = "gdal_translate {source} {tif}"


class _Format(NamedTuple):
    signature: bytes
    name: str
    command: str


_FORMATS = (
    _Format(rb"\x0e\x03\x13\x01", "HDF4", "gdalmdimtranslate {source} {nc}"),
    # A bulletin's heading may come first.
    _Format(rb".{0,128}GRIB...[\x01\x02]", "GRIB", "cdo -f nc4 copy {source} {nc}"),
    _Format(rb"\0\0\0\x0cjP  |\xff\x4f\xff\x51", "JPEG 2000", _TRANSLATE),
    _Format(rb"\x89PNG", "PNG", _TRANSLATE),
    _Format(rb"\xff\xd8\xff", "JPEG", _TRANSLATE),
    _Format(rb"EHFA_HEADER_TAG", "ERDAS Imagine", _TRANSLATE),
    _Format(rb"PCIDSK  ", "PCIDSK", _TRANSLATE),
    _Format(rb"NITF0|NSIF0", "NITF", _TRANSLATE),
    _Format(rb'PRODUCT="', "Envisat N1", _TRANSLATE),
    _Format(rb"SQLite format 3\0.{52}GP", "GeoPackage", _TRANSLATE),
    _Format(rb"(?i:\s*ncols\s+\d+\s+nrows\s)", "an Esri ASCII grid", _TRANSLATE),
    _Format(rb"DS[ABR]B|DSAA\s", "a Surfer grid", _TRANSLATE),
    _Format(rb"\s*(<\?xml[^>]*>\s*)?<VRTDataset", "a GDAL VRT", _TRANSLATE),
    _Format(rb"netcdf \S+ \{", "CDL text", "ncgen -4 -o {nc} {source}"),
    _Format(rb"PK\x03\x04", "a ZIP archive", "unzip -n {source}"),
    _Format(rb"7z\xbc\xaf", "a 7-Zip archive", "7z x -aos {source}"),
    _Format(rb".{257}ustar", "a tar archive", "tar -xkf {source}"),
    _Format(rb"\xfd7zXZ", "compressed with xz", "xz -dk {source}"),
    _Format(rb"\x28\xb5\x2f\xfd", "compressed with Zstandard", "zstd -d {source}"),
    _Format(rb"\x1f\x9d", "compressed with compress", "gzip -dk {source}"),
)
_WITHOUT_SIGNATURE = re.compile(r"\.(bil|bsq|bip|flt|envi)$", re.IGNORECASE)
_WITHOUT_COORDINATES = {b"\x93NUMPY": "a NumPy array", b"MATLAB": "a MATLAB file"}


def command_for(location: Location, command: str) -> str:
    """The end of a remedy: `command` with {source}, {nc} and {tif} quoted for a shell."""
    # No name may pass for an option, or for one of GDAL's connection strings.
    path = location.path if location.is_local else f"./{location.name}"
    unzipped = re.sub(r"\.(gz|bz2)$", "", path, flags=re.IGNORECASE)
    stem, suffix = os.path.splitext(unzipped)
    names = {"source": path, "unzipped": unzipped}
    for kind in ("nc", "tif"):
        # These programs overwrite their output, which must be neither the source nor another file.
        stems = chain(
            [stem] * (suffix[1:].lower() != kind),
            [f"{stem}.converted"],
            (f"{stem}.converted{n}" for n in count(2)),
        )
        names[kind] = next(name for own in stems if not os.path.lexists(name := f"{own}.{kind}"))
    quoted = {key: shlex.quote(name) for key, name in names.items()}
    verb = "convert it" if location.is_local else "download it and convert it"
    return f"{verb} with: {command.format(**quoted)}"


def known_format(location: Location, start: bytes, zipped: bool = False) -> BadFile | None:
    """The fault of a file that starts like this, if that is a format of known name."""
    found = next((f for f in _FORMATS if re.match(f.signature, start, re.DOTALL)), None)
    if not found and _has_header_file(location):
        found = _Format(b"", "a raw ENVI or Esri raster", _TRANSLATE)
    if found:
        command = found.command
        if zipped and not command.startswith("tar"):
            tool = "bzip2" if location.name.lower().endswith(".bz2") else "gzip"
            command = f"{tool} -dk {{source}} && {command.replace('{source}', '{unzipped}')}"
        return BadFile(f"is {found.name}, which is not read", command_for(location, command))
    if re.match(rb'\s*\{.*"(refs|\.zgroup)"', start, re.DOTALL):
        return BadFile("has Kerchunk references", "name such files, or give a glob such as *.json")
    if start.startswith(b"PAR1"):
        remedy = "if it has Kerchunk references, open them in xarray and give that to xdineof.fill"
        return BadFile("is Parquet, which is not read", remedy)
    if location.name.lower().endswith((".csv", ".tsv", ".sb")):
        return NeedsMerging("is a table of points, not a series of images")
    for signature, name in _WITHOUT_COORDINATES.items():
        if start.startswith(signature):
            remedy = "load it in Python and give it to xdineof.fill as an xarray DataArray"
            return BadFile(f"is {name}, which is not read", remedy)
    return None


def unreadable(location: Location, start: bytes, zipped: bool = False) -> BadFile:
    """The fault of a file that starts like this, and so is neither NetCDF nor TIFF."""
    if not start:
        return BadFile("is empty")
    if fault := known_format(location, start, zipped):
        return fault
    if start.lstrip()[:1] == b"<":
        return BadFile("is a web page, as a failed download or login leaves, not NetCDF or GeoTIFF")
    return BadFile("is not NetCDF or GeoTIFF")


def _has_header_file(location: Location) -> bool:
    if _WITHOUT_SIGNATURE.search(location.name):
        return True
    stem, suffix = os.path.splitext(location.url)
    plain = location.is_local and suffix.lower() in ("", ".dat", ".img", ".bin", ".raw")
    return plain and any(os.path.isfile(f"{name}.hdr") for name in (stem, location.url))
