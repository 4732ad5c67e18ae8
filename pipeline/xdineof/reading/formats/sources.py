"""Opening a file, a store or a dataset, and telling its faults from those of the storage."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import xarray as xr

from xdineof.errors import InputError
from xdineof.reading.formats.faults import BadFile, StorageFault, storage_errors
from xdineof.reading.formats.ranges import Access, whole_request
from xdineof.reading.formats.raw import RawDataset, RawVariable
from xdineof.storage.fetching import Fetch
from xdineof.storage.locations import Location, redact


@dataclass(frozen=True)
class FileSource:
    """A NetCDF file, a GeoTIFF or a Zarr store."""

    location: Location
    is_zarr: bool = False
    found: bool = False
    """Whether it turned up in a folder or glob, rather than being named."""
    spare: bool = False
    """Whether it is a GeoTIFF that turned up among NetCDF files or stores, as previews do."""
    access: Access = field(default_factory=Access, compare=False)

    def __str__(self) -> str:
        return str(self.location)

    @property
    def is_remote_file(self) -> bool:
        return not (self.is_zarr or self.location.is_local)

    def for_values(self, wanted_bytes: int) -> Self:
        """To read so many bytes of values from. A remote file no larger than that comes whole."""
        if not self.is_remote_file:
            return self
        return replace(self, access=self.access.whole_if_within(wanted_bytes))

    def whole_reads(self) -> Iterable[Fetch]:
        """The request for a remote file that is known to come whole."""
        return whole_request(self.location, self.access) if self.is_remote_file else ()

    @contextmanager
    def open(self, only: Sequence[str] | None = None) -> Iterator[RawDataset]:
        """Raises `BadFile` on damage, also while reading. `only` names the variables needed."""
        if self.is_zarr:
            from xdineof.reading.formats.zarr_stores import open_zarr as opener
        else:
            from xdineof.reading.formats.files import open_file as opener
        with storage_errors(self.location):
            try:
                with opener(self.location, only, self.access) as dataset:
                    yield dataset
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
    label: str = "the data"
    found = False

    @classmethod
    def of(cls, data: xr.Dataset, label: str = "the data") -> "InMemory":
        if unnamed := [name for name in (*data.variables, *data.dims) if not isinstance(name, str)]:
            raise InputError(f"the name {unnamed[0]!r} is not a text; rename it")
        # A stacked dimension is a table of stations, and its levels are their coordinates.
        stacked = [dim for dim in data.dims if dim in data.xindexes and data.xindexes.is_multi(dim)]
        return cls(data.reset_index(stacked) if stacked else data, label)

    def __str__(self) -> str:
        return self.label

    def open(self, only: Sequence[str] | None = None) -> AbstractContextManager[RawDataset]:
        own = {str(name): variable for name, variable in self.dataset.variables.items()}
        variables = {name: self._raw_variable(name, own[name]) for name in only or own}
        return nullcontext(RawDataset(variables, self.dataset.attrs))

    def _raw_variable(self, name: str, variable: xr.Variable) -> RawVariable:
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
        return RawVariable(
            name, dims, variable.shape, dtype, attrs, read, chunks, variable.encoding
        )


Source = FileSource | InMemory
