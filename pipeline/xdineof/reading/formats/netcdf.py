"""NetCDF files of any version, local or remote."""

import bz2
import gzip
import io
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from xdineof.errors import InputError
from xdineof.reading.formats.faults import BadFile, StorageFault
from xdineof.reading.formats.netcdf3 import read_classic
from xdineof.reading.formats.ranges import LocalFile, RemoteFile
from xdineof.reading.formats.raw import RawDataset, RawVariable
from xdineof.reading.xarray_internals import netcdf_lock
from xdineof.storage.locations import Location

MAX_UNZIPPED = 2**30
_HDF5 = b"\x89HDF"


@contextmanager
def open_netcdf(location: Location, only: Sequence[str] | None) -> Iterator[RawDataset]:
    file = LocalFile(location) if location.is_local else RemoteFile(location)
    with file, ExitStack() as stack:
        start = bytes(file.fetch(0, min(file.size, 512)))
        if start.startswith((b"\x1f\x8b", b"BZh")):
            data = _unzipped(location, bytes(file.fetch(0, file.size)))
            if data.startswith(b"CDF"):
                contents = read_classic(lambda start, stop: data[start:stop], len(data))
            else:
                contents = stack.enter_context(_with_netcdf4("unzipped", only, data))
        elif start.startswith(b"CDF"):
            contents = read_classic(file.fetch, file.size)
        elif not _is_hdf5(file, start):
            raise BadFile(f"is {_guess(start)}")
        elif isinstance(file, LocalFile):
            contents = stack.enter_context(_with_netcdf4(location.path, only))
        elif file.whole is not None:
            contents = stack.enter_context(_with_netcdf4("fetched", only, file.whole))
        else:
            contents = stack.enter_context(_with_h5netcdf(file, only))
        yield replace(contents, stamps=lambda names, dim, count: [file.stamp] * count)


def _is_hdf5(file: LocalFile | RemoteFile, start: bytes) -> bool:
    """The signature may follow a block of the user's own."""
    offsets = (offset for offset in (512, 1024, 2048, 4096) if offset + 4 < file.size)
    return start.startswith(_HDF5) or any(file.fetch(at, at + 4) == _HDF5 for at in offsets)


def _guess(start: bytes) -> str:
    if not start:
        return "empty"
    if start.lstrip()[:1] == b"<":
        return "a web page, as a failed download or login leaves, not NetCDF"
    return "HDF4, not NetCDF" if start.startswith(b"\x0e\x03\x13\x01") else "not NetCDF"


def _unzipped(location: Location, data: bytes) -> bytes:
    with (bz2.open if data.startswith(b"BZh") else gzip.open)(io.BytesIO(data)) as stream:
        pieces, size = [], 0
        while piece := stream.read(2**24):
            pieces.append(piece)
            if (size := size + len(piece)) > MAX_UNZIPPED:
                raise InputError(f"{location} unzips to more than 1 GiB; unzip it first")
    return b"".join(pieces)


class _Attributes(Mapping[str, Any]):
    """Read on demand, since providers' files have hundreds that nobody needs."""

    def __init__(self, owner: Any) -> None:
        self.owner, self.names = owner, dict.fromkeys(owner.ncattrs())

    def __getitem__(self, name: str) -> Any:
        if name not in self.names:
            raise KeyError(name)
        return self.owner.getncattr(name)

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)


@contextmanager
def _with_netcdf4(
    path: str, only: Sequence[str] | None, memory: bytes | None = None
) -> Iterator[RawDataset]:
    import netCDF4

    with netcdf_lock():
        try:
            dataset = netCDF4.Dataset(path, memory=memory)
        except OSError as error:
            # The library's own codes are negative.
            if memory is None and error.errno and error.errno > 0:
                raise StorageFault from OSError(error.errno, os.strerror(error.errno), path)
            raise
        with dataset:
            dataset.set_auto_maskandscale(False)
            dataset.set_auto_chartostring(False)
            variables = {}
            for name, variable in dataset.variables.items():
                if only is None or name in only:
                    layout = variable.chunking()
                    chunks = tuple(layout) if isinstance(layout, list) else None
                    variables[name] = _raw_variable(name, variable, _Attributes(variable), chunks)
            yield RawDataset(variables, _Attributes(dataset))


@contextmanager
def _with_h5netcdf(file: RemoteFile, only: Sequence[str] | None) -> Iterator[RawDataset]:
    import h5netcdf

    def texts(attrs: Mapping[str, Any]) -> dict[str, Any]:
        return {
            k: v.decode(errors="replace") if isinstance(v, bytes) else v for k, v in attrs.items()
        }

    with h5netcdf.File(file, "r", phony_dims="sort", decode_vlen_strings=True) as dataset:
        variables = {
            name: _raw_variable(name, variable, texts(variable.attrs), variable.chunks)
            for name, variable in dataset.variables.items()
            if only is None or name in only
        }
        yield RawDataset(variables, texts(dataset.attrs))


def _raw_variable(name: str, variable: Any, attrs: Mapping[str, Any], chunks: Any) -> RawVariable:
    dtype = variable.dtype if isinstance(variable.dtype, np.dtype) else np.dtype(object)

    def read(key: tuple[slice, ...]) -> Any:
        return variable[key or ...]

    return RawVariable(name, tuple(variable.dimensions), variable.shape, dtype, attrs, read, chunks)
