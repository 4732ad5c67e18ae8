"""Zarr stores of format 2 and 3, laid out as xarray or the NetCDF library writes them."""

import base64
import hashlib
import os
import re
import struct
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any
from uuid import uuid4

import numpy as np
import zarr
from zarr.abc.store import Store

from xdineof.reading.formats.faults import BadFile, StorageFault, from_storage, stamp_of
from xdineof.reading.formats.ranges import Access
from xdineof.reading.formats.raw import RawDataset, RawVariable
from xdineof.storage.cached_store import store_to_read
from xdineof.storage.locations import Location
from xdineof.storage.zarr_stores import CheckingStore


class _Watched(CheckingStore):
    """Codecs raise OSError too, so only this can tell a failed request from a damaged chunk."""

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        with from_storage():
            return await self._store.get(key, prototype, byte_range)

    async def _open(self) -> None:
        with from_storage():
            await self._store._ensure_open()

    async def _ensure_open(self) -> None:
        await self._open()

    async def list_dir(self, prefix: str) -> Any:
        with from_storage():
            names = [name async for name in self._store.list_dir(prefix)]
        for name in names:
            yield name


def open_zarr(
    location: Location, only: Sequence[str] | None, access: Access
) -> AbstractContextManager[RawDataset]:
    store = _Watched(store_to_read(location, f"{access.opening or uuid4().hex} {location.url}"))
    # Consolidated metadata goes stale, so it is only for servers that cannot list.
    return open_store(location, store, only, None if location.protocol == "http" else False)


@contextmanager
def open_store(
    location: Location, store: Store, only: Sequence[str] | None, consolidated: bool | None = False
) -> Iterator[RawDataset]:
    try:
        if only is None:
            root = zarr.open_group(store, mode="r", use_consolidated=consolidated)
            dataset = _group(location, root)
        else:
            arrays = {name: zarr.open_array(store, path=name, mode="r") for name in only}
            dataset = _dataset(location, arrays)
    except zarr.errors.ContainsArrayError:
        raise BadFile("is a bare Zarr array", "give the group that holds it") from None
    except zarr.errors.ArrayNotFoundError as error:
        raise StorageFault from FileNotFoundError(str(error))
    yield dataset


def _group(location: Location, group: zarr.Group) -> RawDataset:
    def groups() -> dict[str, RawDataset]:
        return {name: _group(location, child) for name, child in sorted(group.groups())}

    arrays = dict(sorted(group.arrays()))
    return replace(_dataset(location, arrays), attrs=dict(group.attrs), groups=groups)


def _dataset(location: Location, arrays: Mapping[str, Any]) -> RawDataset:
    variables = {name: _raw_variable(name, array) for name, array in arrays.items()}
    return RawDataset(variables, {}, partial(_stamps, location, arrays, variables))


def declared_fill(array: Any) -> Any:
    """The value that marks what is missing, if the array has one."""
    written = array.attrs.get("_FillValue")
    # JSON has no NaN, so xarray writes the eight bytes of a float.
    if isinstance(written, str) and re.fullmatch(r"[\w+/]{11}=", written):
        return struct.unpack("<d", base64.b64decode(written))[0]
    if written is not None:
        return written
    # In format 3 every array has a fill_value, and zero is merely the default.
    fill = array.metadata.fill_value
    declared = array.dtype.kind in "fiu" and (array.metadata.zarr_format == 2 or fill != 0)
    return fill if declared else None


def _raw_variable(name: str, array: Any) -> RawVariable:
    attrs = dict(array.attrs)
    names = getattr(array.metadata, "dimension_names", None) or attrs.get("_ARRAY_DIMENSIONS")
    if not names or len(names) != array.ndim or None in names:
        names = [f"dim_{axis}_{size}" for axis, size in enumerate(array.shape)]
    if (fill := declared_fill(array)) is not None:
        attrs["_FillValue"] = fill

    def read(key: tuple[slice, ...]) -> Any:
        return np.asarray(array[key])

    return RawVariable(
        name, tuple(names), array.shape, array.dtype, attrs, read, array.chunks, array=array
    )


def _stamps(
    location: Location,
    arrays: Mapping[str, Any],
    variables: Mapping[str, RawVariable],
    names: Sequence[str],
    dim: str | None,
    count: int,
) -> list[str]:
    """From each image's own chunks, so that appending leaves the earlier stamps as they were."""
    if location.is_repository:  # It does not tell which chunks a commit has changed.
        snapshot: Any = location.zarr_store()
        return [_digest([snapshot.session.snapshot_id])] * count
    parts: list[list[str]] = [[] for _ in range(count)]
    for name in names:
        array, dims = arrays[name], variables[name].dims
        axis = dims.index(dim) if dim in dims else None
        chunks = defaultdict(list)
        for key, stamp in sorted(_listing(location / array.path)):
            if re.fullmatch(r"(c[./])?\d+([./]\d+)*", key):
                chunks[0 if axis is None else int(re.findall(r"\d+", key)[axis])].append(
                    key + stamp
                )
        packing = [array.attrs.get(key) for key in ("scale_factor", "add_offset", "_FillValue")]
        digests = {index: _digest([*keys, str(packing)]) for index, keys in chunks.items()}
        length = count if axis is None else (array.shards or array.chunks)[axis]
        for image, part in enumerate(parts):
            part.append(digests.get(image // length, ""))
    return [_digest(part) for part in parts]


def _digest(texts: list[str]) -> str:
    return hashlib.blake2b("\n".join(texts).encode(), digest_size=8).hexdigest()


def _listing(folder: Location) -> list[tuple[str, str]]:
    if folder.protocol == "http":
        return []
    with from_storage():
        if folder.is_local:
            return [(key, stamp_of(os.stat(f"{folder.path}/{key}"))) for key in folder.files()]
        prefix = folder.path.rstrip("/") + "/"
        found = folder.fs.find(folder.path, detail=True)
    return [(path.removeprefix(prefix), stamp_of(info)) for path, info in found.items()]
