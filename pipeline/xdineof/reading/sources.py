"""Opening a file, a store or a dataset, and telling its faults from those of the storage."""

import errno
import os
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xdineof.errors import InputError
from xdineof.reading.fields import BadFile, Contents, Field, StorageFault
from xdineof.storage.locations import Location, redact


@dataclass(frozen=True)
class Stored:
    """A NetCDF file or a Zarr store."""

    location: Location
    is_zarr: bool = False
    found: bool = False
    """Whether it turned up in a folder or glob, rather than being named."""

    def __str__(self) -> str:
        return str(self.location)

    @contextmanager
    def open(self, only: Sequence[str] | None = None) -> Iterator[Contents]:
        """Raises `BadFile` on damage, also while reading. `only` names the variables needed."""
        if self.is_zarr:
            from xdineof.reading.zarr_stores import open_zarr as opener
        else:
            from xdineof.reading.netcdf import open_netcdf as opener
        with storage_errors(self.location):
            try:
                with opener(self.location, only) as contents:
                    yield contents
            except (BadFile, StorageFault, InputError, MemoryError, ImportError, Warning):
                raise
            except Exception as error:
                # Libraries and codecs raise errors of every type on damaged bytes.
                reason = getattr(error, "strerror", None) or str(error) or type(error).__name__
                raise BadFile(f"is damaged ({redact(reason)[:200]})") from error


@dataclass(frozen=True, eq=False)
class InMemory:
    """A user's dataset."""

    dataset: xr.Dataset
    found = False

    def __str__(self) -> str:
        return "the data"

    def open(self, only: Sequence[str] | None = None) -> AbstractContextManager[Contents]:
        variables = {str(name): variable for name, variable in self.dataset.variables.items()}
        fields = {name: self._field(name, variables[name]) for name in only or variables}
        return nullcontext(Contents(fields, self.dataset.attrs))

    def _field(self, name: str, variable: xr.Variable) -> Field:
        def read(key: tuple[slice, ...]) -> Any:
            part = variable[key]
            # Decoding works in place, so it must never see the user's own array.
            return part.data if part.chunks else np.array(part.values)

        dims = tuple(map(str, variable.dims))
        attrs = dict(variable.attrs)
        if name not in self.dataset.coords:
            attrs["coordinates"] = " ".join(map(str, self.dataset[name].coords))
        dtype = variable.dtype if isinstance(variable.dtype, np.dtype) else np.dtype(object)
        chunks = tuple(max(sizes) for sizes in variable.chunks) if variable.chunks else None
        return Field(name, dims, variable.shape, dtype, attrs, read, chunks, variable.encoding)


Source = Stored | InMemory


@contextmanager
def from_storage() -> Iterator[None]:
    """Mark whatever goes wrong in here as the storage's fault."""
    try:
        yield
    except (StorageFault, InputError):
        raise
    except Exception as error:
        raise StorageFault from real_cause(error)


def real_cause(error: BaseException) -> BaseException:
    """fsspec reports any failure to reach a web server as a missing file."""
    cause = error.__cause__
    from_http = isinstance(error, FileNotFoundError) and str(error).startswith("http")
    return cause if from_http and cause and getattr(cause, "status", 0) != 404 else error


@contextmanager
def storage_errors(location: Location) -> Iterator[None]:
    """Explain absence and refusal. Other faults of the storage come out as it raised them."""
    try:
        yield
    except StorageFault as fault:
        error = fault.__cause__
        assert error is not None
    else:
        return
    if isinstance(error, FileNotFoundError | NotADirectoryError):
        raise InputError(
            f"{location} does not exist; check the name, and that every worker can see it"
        ) from None
    if getattr(error, "errno", None) in (errno.ENAMETOOLONG, errno.ELOOP, errno.EISDIR):
        reason = os.strerror(getattr(error, "errno", 0)).lower()
        raise InputError(
            f"{str(location)[:300]} cannot be opened ({reason}); check the name"
        ) from None
    denied = isinstance(error, PermissionError) or getattr(error, "status", 0) in (401, 403)
    if denied or type(error).__name__ == "NoCredentialsError":
        remedy = "permissions" if location.is_local else "credentials or the storage options"
        raise InputError(f"access to {location} is denied; check the {remedy}") from None
    raise error


def stamp_of(info: dict[str, Any] | os.stat_result) -> str:
    """A text that changes with a file's content, from what a listing says of it."""
    if isinstance(info, os.stat_result):
        return f"{info.st_size}:{info.st_mtime_ns}"
    keys = ("ETag", "etag", "md5Hash", "LastModified", "Last-Modified", "mtime", "created")
    return f"{info.get('size')}:{next((info[key] for key in keys if info.get(key)), '')}"
