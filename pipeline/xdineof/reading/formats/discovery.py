"""From the files, folders, globs and URLs that a user names to the files and stores in them."""

import contextlib
import glob
import os
import re
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple
from urllib.parse import unquote
from uuid import uuid4

from xdineof.conventions.references import with_slashes
from xdineof.errors import InputError
from xdineof.reading.formats.faults import StorageFault, from_storage, storage_errors
from xdineof.reading.formats.ranges import Access, Listed
from xdineof.reading.formats.signatures import SIGNATURE_BYTES, known_format
from xdineof.reading.formats.sources import FileSource
from xdineof.storage import nodes
from xdineof.storage.exports import MANIFEST, has_folder_name
from xdineof.storage.folders import read_manifest
from xdineof.storage.locations import Location
from xdineof.storage.retry import retrying

Filter = Callable[[str], bool]
MAX_FILES = 1_000_000
_MAX_DEPTH = 16
NETCDF_NAME = re.compile(r"\.(nc[34]?|cdf|netcdf|h5|hdf5|he5)(\.gz|\.bz2)?$", re.IGNORECASE)
TIFF_NAME = re.compile(r"\.(tiff?|gtiff?|geotiff|cog)(\.gz|\.bz2)?$", re.IGNORECASE)
_TABLE_NAME = re.compile(r"\.(csv|tsv|txt|sb)(\.gz)?$", re.IGNORECASE)
_SNIFFED_FILES = 20
_ZARR_MARKERS = ("zarr.json", ".zgroup", ".zmetadata", ".zarray")


class _FolderEntry(NamedTuple):
    is_folder: bool
    listed: Listed | None = None

    @classmethod
    def of(cls, place: Location, info: dict[str, Any]) -> "_FolderEntry":
        """Only a bucket's listing tells the size and version of its files."""
        return cls(info["type"] == "directory", Listed.of(info) if place.is_object_store else None)

    def source(self, location: Location) -> FileSource:
        return FileSource(location, found=True, access=Access(listed=self.listed))


def discover(
    inputs: Sequence[str], storage_options: Mapping[str, Any] | None, tables: bool = False
) -> list[FileSource]:
    """Each source once, in the natural order of names, whatever the order of `inputs`.

    With `tables`, a folder or glob that has no gridded files gives its tables of points.
    """
    sources: dict[str, FileSource] = {}
    for text in inputs:
        location = Location.parse(text, storage_options)
        found = retrying(_listed, location)
        if tables and not found:
            found = retrying(_listed, location, lambda name: bool(_TABLE_NAME.search(name)))
        if not all(map(has_tiff_name, found)):
            found = [replace(s, spare=True) if has_tiff_name(s) else s for s in found]
        for source in found:
            url = source.location.url
            key = os.path.realpath(url) if source.location.is_local else url
            if key not in sources or not source.found or sources[key].spare:
                sources[key] = source
        if len(sources) > MAX_FILES:
            raise InputError(f"more than {MAX_FILES:,} input files; merge or select them")
        if not found:
            _refuse_other_formats(location)
            raise InputError(
                f"no NetCDF file or Zarr store found in {location}, and no GeoTIFF; check the "
                "name, or name the files if they do not end in .nc or .tif"
            )
    opening = uuid4().hex
    shared: dict[str, Any] = {"opening": opening, "storage_options": storage_options or {}}
    opened = (replace(s, access=replace(s.access, **shared)) for s in sources.values())
    return sorted(opened, key=lambda source: _natural(str(source)))


def has_tiff_name(source: FileSource) -> bool:
    return not source.is_zarr and bool(TIFF_NAME.search(source.location.name))


def _is_read(name: str) -> bool:
    return bool(NETCDF_NAME.search(name) or TIFF_NAME.search(name))


def _refuse_other_formats(location: Location) -> None:
    """Name what a folder or glob holds, if some of its first files are of a known format."""
    faults = []
    with storage_errors(location):
        for source in islice(_expand(location, lambda _: True), _SNIFFED_FILES):
            place = source.location
            if place.is_local and not os.path.isfile(place.path):  # Opening a pipe would block.
                continue
            with from_storage():
                start = place.fs.cat_file(place.path, start=0, end=SIGNATURE_BYTES)
            if zipped := start.startswith(b"\x1f\x8b"):
                with contextlib.suppress(zlib.error):
                    start = zlib.decompressobj(31).decompress(start, SIGNATURE_BYTES)
            if fault := known_format(place, start, zipped):
                faults.append((place, fault))
    if faults:
        # Products come with previews, which are not what the user is after.
        place, fault = min(faults, key=lambda pair: pair[0].name.lower().endswith((".jpg", ".png")))
        raise InputError(f"{place} {fault}; {fault.remedy}")


def _listed(location: Location, takes: Filter = _is_read) -> list[FileSource]:
    with storage_errors(location):
        return list(islice(_expand(location, takes), MAX_FILES + 1))


def _natural(name: str) -> tuple[list[Any], str]:
    """image2 before image10."""
    parts = re.split(r"([0-9]{1,30})", name)
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], name


def _expand(location: Location, takes: Filter = _is_read) -> Iterator[FileSource]:
    magic = re.search(r"[*\[]" if location.protocol == "http" else r"[*?\[]", _name(location))
    # A name may itself have brackets in it.
    literal = not magic or ("*" not in _name(location) and location.exists())
    if not literal:
        yield from _matches(location, takes)
    elif entries := _folder_in_bucket(location):
        if any(marker in entries for marker in _ZARR_MARKERS):
            yield FileSource(location, is_zarr=True)
        else:
            yield from _walk(location, 0, set(), takes, entries)
    elif not _is_folder(location):
        yield FileSource(location)
    elif location.is_repository or _is_zarr(location):
        yield FileSource(location.pinned(), is_zarr=True)
    elif has_folder_name(location) and (manifest := read_manifest(location)):
        if not manifest.get("complete"):
            raise InputError(f"{location} is unfinished; repeat the command that writes it")
        yield from (FileSource(location / name) for name in manifest["files"])
    else:
        yield from _walk(location, 0, set(), takes)


def _folder_in_bucket(location: Location) -> dict[str, _FolderEntry]:
    """The entries of a plain folder or store in a bucket, where one listing tells all about it."""
    named_otherwise = _is_read(location.name) or location.is_repository or has_folder_name(location)
    if named_otherwise or not location.is_object_store:
        return {}
    try:
        return _entries(location)
    except StorageFault:  # One may be allowed to read a store and not to list it.
        return {}


def _name(location: Location) -> str:
    """The path, without a host, which may have brackets, or a query."""
    return re.sub(r"^\w+://[^/]*", "", str(location))


def _is_folder(location: Location) -> bool:
    with from_storage():
        if location.is_local:
            os.stat(location.path)
            return os.path.isdir(location.path)
        if NETCDF_NAME.search(location.name):
            return False
        if location.protocol != "http":
            return bool(location.fs.info(location.path)["type"] == "directory")
    if TIFF_NAME.search(location.name):
        return False
    if _is_zarr(location):
        return True
    with from_storage():
        return bool(location.fs.info(location.path).get("mimetype") == "text/html")


def _is_zarr(folder: Location) -> bool:
    for marker in _ZARR_MARKERS:
        try:
            with from_storage():
                path = (folder / marker).path
                os.stat(path) if folder.is_local else folder.fs.info(path)
            return True
        except StorageFault as fault:
            # Without the right to list, a bucket behind a web address says "forbidden" for absent.
            error = fault.__cause__
            if not isinstance(error, FileNotFoundError) and getattr(error, "status", 0) != 403:
                raise
    return False


def _ignored(name: str) -> bool:
    return name.startswith(".") or name.endswith(".work")


def _entries(folder: Location) -> dict[str, _FolderEntry]:
    """Each name in a folder."""
    with from_storage():
        if folder.is_local:
            with os.scandir(folder.path) as entries:
                return {entry.name: _FolderEntry(entry.is_dir()) for entry in entries}
        listing = folder.fs.ls(folder.path, detail=True)
    prefix = folder.path.rstrip("/") + "/" if folder.path else ""
    names = {
        info["name"].removeprefix(prefix).rstrip("/"): _FolderEntry.of(folder, info)
        for info in listing
        if info["name"].startswith(prefix)
    }
    # A web server's listing also links to its parent, and to itself sorted in other ways.
    return {name: entry for name, entry in names.items() if name and not re.search(r"/|^\?", name)}


def _is_unfinished_result(folder: Location, entries: Mapping[str, _FolderEntry]) -> bool:
    """Results among the inputs are passed over by their root's attributes, which this one lacks."""
    with from_storage():
        return (
            nodes.PUBLICATION.partition("/")[0] in entries
            and (folder / nodes.PUBLICATION).exists()
            and nodes.SIGNATURE not in nodes.attributes(folder, "")
        )


def _walk(
    folder: Location,
    depth: int,
    seen: set[str],
    takes: Filter,
    entries: Mapping[str, _FolderEntry] | None = None,
) -> Iterator[FileSource]:
    real = os.path.realpath(folder.url) if folder.is_local else folder.url
    if real in seen:
        return
    if depth > _MAX_DEPTH:
        raise InputError(f"{folder} is over {_MAX_DEPTH} folders deep; name a folder further down")
    seen.add(real)
    entries = entries or _entries(folder)
    if folder.is_repository:
        if nodes.read(folder := folder.pinned()):  # Until its first commit, it is empty.
            yield FileSource(folder, is_zarr=True, found=True)
        return
    if _is_unfinished_result(folder, entries) or (MANIFEST in entries and has_folder_name(folder)):
        return
    if any(marker in entries for marker in _ZARR_MARKERS):
        yield FileSource(folder, is_zarr=True, found=True)
        return
    for name, entry in sorted(entries.items()):
        if _ignored(name):
            continue
        if entry.is_folder:
            yield from _walk(folder / name, depth + 1, seen, takes)
        elif takes(unquote(name)):
            yield entry.source(folder / name)


def _matches(pattern: Location, takes: Filter) -> Iterator[FileSource]:
    base = pattern
    while glob.has_magic(_name(base)) and not (base.is_local and os.path.isdir(base.url)):
        base = base.parent
    with from_storage():
        if pattern.is_local:
            rest = os.path.relpath(pattern.url, base.url)
            names = map(with_slashes, glob.glob(rest, root_dir=base.url, recursive=True))
            matched = {
                name: _FolderEntry(os.path.isdir(os.path.join(base.url, name))) for name in names
            }
        else:
            prefix = base.path.rstrip("/") + "/"
            matched = {
                path.removeprefix(prefix).rstrip("/"): _FolderEntry.of(pattern, info)
                for path, info in pattern.fs.glob(pattern.path, detail=True).items()
                if path.startswith(prefix)
            }
    matched = {n: entry for n, entry in matched.items() if not any(map(_ignored, n.split("/")))}
    # `data/*` also matches checksums and notes, unless no file has a telling extension.
    selective = any(entry.is_folder or _is_read(name) for name, entry in matched.items())
    seen: set[str] = set()
    walked = "\0"
    for name, entry in sorted(matched.items(), key=lambda item: item[0].split("/")):
        if name.startswith(walked):
            continue
        if entry.is_folder:
            walked = name + "/"
            yield from _walk(base / name, 0, seen, takes)
        elif takes(name) or not selective:
            yield entry.source(base / name)
