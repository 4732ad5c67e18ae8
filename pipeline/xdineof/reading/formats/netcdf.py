"""NetCDF files of any version, local or remote."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import numpy as np

from xdineof.reading.formats.faults import StorageFault
from xdineof.reading.formats.netcdf3 import read_classic
from xdineof.reading.formats.ranges import LocalFile, OpenFile
from xdineof.reading.formats.raw import RawDataset, RawVariable
from xdineof.reading.xarray_internals import netcdf_lock

_HDF5 = b"\x89HDF"


def is_netcdf(file: OpenFile, start: bytes) -> bool:
    """The signature of HDF5 may follow a block of the user's own."""
    offsets = (offset for offset in (512, 1024, 2048, 4096) if offset + 4 < file.size)
    if start.startswith((b"CDF", _HDF5)):
        return True
    offset = next((at for at in offsets if file.fetch(at, at + 4) == _HDF5), None)
    return offset is not None and (start[257:262] != b"ustar" or _is_last_in_tar(file, offset))


def _is_last_in_tar(file: OpenFile, offset: int) -> bool:
    """HDF5 would read the first file of an archive, and pass over the others without a word."""
    size = int(bytes(file.fetch(offset - 388, offset - 377)), 8)
    following = offset + -(-size // 512) * 512
    return following >= file.size or not any(file.fetch(following, following + 1))


def open_netcdf(
    file: OpenFile, start: bytes, only: Sequence[str] | None
) -> AbstractContextManager[RawDataset]:
    if start.startswith(b"CDF"):
        return nullcontext(read_classic(file.fetch, file.size))
    if isinstance(file, LocalFile):
        return _with_netcdf4(file.path, only)
    if file.whole is not None:
        return _with_netcdf4("in memory", only, file.whole)
    return _with_h5netcdf(file, only)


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
            yield _netcdf4_group(dataset, only)


def _netcdf4_group(group: Any, only: Sequence[str] | None = None) -> RawDataset:
    variables = {}
    for name, variable in group.variables.items():
        if only is None or name in only:
            layout = variable.chunking()
            chunks = tuple(layout) if isinstance(layout, list) else None
            variables[name] = _raw_variable(name, variable, _Attributes(variable), chunks)

    def groups() -> dict[str, RawDataset]:
        return {name: _netcdf4_group(child) for name, child in group.groups.items()}

    return RawDataset(variables, _Attributes(group), groups=groups)


@contextmanager
def _with_h5netcdf(file: OpenFile, only: Sequence[str] | None) -> Iterator[RawDataset]:
    import h5netcdf

    with h5netcdf.File(file, "r", phony_dims="sort", decode_vlen_strings=True) as dataset:
        yield _h5netcdf_group(dataset, only)


def _h5netcdf_group(group: Any, only: Sequence[str] | None = None) -> RawDataset:
    def texts(attrs: Mapping[str, Any]) -> dict[str, Any]:
        return {
            k: v.decode(errors="replace") if isinstance(v, bytes) else v for k, v in attrs.items()
        }

    def groups() -> dict[str, RawDataset]:
        return {name: _h5netcdf_group(child) for name, child in group.groups.items()}

    variables = {
        name: _raw_variable(name, variable, texts(variable.attrs), variable.chunks)
        for name, variable in group.variables.items()
        if only is None or name in only
    }
    return RawDataset(variables, texts(group.attrs), groups=groups)


def _raw_variable(name: str, variable: Any, attrs: Mapping[str, Any], chunks: Any) -> RawVariable:
    dtype = variable.dtype if isinstance(variable.dtype, np.dtype) else np.dtype(object)

    def read(key: tuple[slice, ...]) -> Any:
        return variable[key or ...]

    return RawVariable(name, tuple(variable.dimensions), variable.shape, dtype, attrs, read, chunks)
