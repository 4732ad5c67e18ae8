"""Kerchunk references: a JSON file that shows byte ranges of other files as one Zarr store."""

import asyncio
import base64
import json
import os
import re
import threading
from collections import defaultdict
from collections.abc import AsyncIterator, Mapping
from typing import Any, NamedTuple

from zarr.storage import MemoryStore, WrapperStore

from xdineof.errors import InputError
from xdineof.reading.formats.faults import BadFile, from_storage, storage_errors
from xdineof.reading.formats.ranges import OpenFile
from xdineof.storage.locations import Location
from xdineof.storage.urls import is_url

MAX_BYTES = 2**29
_KEPT = 4
"""So many parsed files stay in memory, since every task opens its source anew."""


class _References(NamedTuple):
    entries: dict[str, Any]
    """For each key of the store: its content, or a list of a URL, an offset and a length."""
    templates: dict[str, str]
    children: dict[str, set[str]]
    """The names of the groups and arrays in each group."""


_parsed: dict[tuple[str, str], _References] = {}
_parsing = threading.Lock()


def _references(location: Location, file: OpenFile, stamp: str) -> _References:
    with _parsing:
        if (location.url, stamp) not in _parsed:
            if len(_parsed) >= _KEPT:
                del _parsed[next(iter(_parsed))]
            _parsed[location.url, stamp] = _parse(file)
        return _parsed[location.url, stamp]


def _parse(file: OpenFile) -> _References:
    in_xarray = "open it in xarray and give that to xdineof.fill"
    if file.size > MAX_BYTES:
        raise BadFile("is JSON of over 512 MiB", f"if it has Kerchunk references, {in_xarray}")
    document = json.loads(bytes(file.fetch(0, file.size)))
    if document.get("gen"):
        raise BadFile("has Kerchunk references that a formula generates", in_xarray)
    entries = document.get("refs", document)
    if not {".zgroup", "zarr.json"} & set(entries):
        raise BadFile("is JSON without Kerchunk references, not NetCDF or GeoTIFF")
    children = defaultdict(set)
    for key in entries:
        if key.endswith(("/.zarray", "/.zgroup", "/zarr.json")):
            group, _, name = key.rpartition("/")[0].rpartition("/")
            children[group].add(name)
    return _References(entries, document.get("templates", {}), dict(children))


class ReferenceStore(WrapperStore):
    """The store that a file of references describes.

    Each file that it names is reached with the storage options for that file's own URL.
    """

    def __init__(
        self, location: Location, file: OpenFile, stamp: str, storage_options: Mapping[str, Any]
    ) -> None:
        super().__init__(MemoryStore(read_only=True))
        self._location, self._options = location, storage_options
        self._references = _references(location, file, stamp)

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        if (entry := self._references.entries.get(key)) is None:
            return None
        if byte_range is not None:
            raise BadFile("refers to a store with shards", "give that store itself")
        if isinstance(entry, list):
            data = await asyncio.to_thread(self._fetch, *entry)
        elif isinstance(entry, dict):
            data = json.dumps(entry).encode()
        else:
            data = base64.b64decode(entry[7:]) if entry.startswith("base64:") else entry.encode()
        return prototype.buffer.from_bytes(data)

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        for name in sorted(self._references.children.get(prefix.strip("/"), ())):
            yield name

    def _fetch(self, url: str, offset: int | None = None, length: int | None = None) -> bytes:
        target = self._target(url)
        end = None if offset is None or length is None else offset + length
        with storage_errors(target), from_storage():
            data = bytes(target.request(lambda fs: fs.cat_file(target.path, start=offset, end=end)))
        if length is not None and len(data) != length:
            raise BadFile(f"refers to bytes beyond the end of {target}", "make its references anew")
        return data

    def _target(self, url: str) -> Location:
        templates = self._references.templates
        url = re.sub(r"\{\{\s*(\w+)\s*\}\}", lambda match: templates[match[1]], url)
        if not is_url(url) and not os.path.isabs(url):
            beside = self._location.parent / url
            if not beside.is_local or beside.exists():
                return beside
        target = Location.parse(url, self._options)
        if not self._location.is_local and not (
            target.is_object_store or target.protocol == "http"
        ):
            raise InputError(
                f"{self._location} refers to {target}, and remote references may name only buckets "
                "and web servers; if you trust them, copy them to a local disk"
            )
        return target
