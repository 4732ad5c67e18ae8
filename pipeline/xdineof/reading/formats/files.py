"""Opening a file as what its first bytes say it is, whatever its name."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

from xdineof.reading.formats.geotiff import open_geotiff
from xdineof.reading.formats.netcdf import is_netcdf, open_netcdf
from xdineof.reading.formats.ranges import Access, LocalFile, OpenFile, RemoteFile, UnzippedFile
from xdineof.reading.formats.raw import RawDataset
from xdineof.reading.formats.signatures import SIGNATURE_BYTES, unreadable
from xdineof.reading.formats.tiff_header import TIFF_SIGNATURES
from xdineof.storage.locations import Location


@contextmanager
def open_file(
    location: Location, only: Sequence[str] | None, access: Access
) -> Iterator[RawDataset]:
    stored = LocalFile(location) if location.is_local else RemoteFile(location, access)
    with stored:
        file: OpenFile = stored
        if (start := _start(file)).startswith((b"\x1f\x8b", b"BZh")):
            file = UnzippedFile(location, bytes(file.fetch(0, file.size)))
            start = _start(file)
        if start.startswith(TIFF_SIGNATURES):
            opened = open_geotiff(location, file)
        elif is_netcdf(file, start):
            opened = open_netcdf(file, start, only)  # type: ignore[assignment]
        elif start.lstrip().startswith(b"{"):
            from xdineof.reading.formats.kerchunk import ReferenceStore
            from xdineof.reading.formats.zarr_stores import open_store

            version = f"{access.opening} {stored.stamp}"
            store = ReferenceStore(location, file, version, access.storage_options)
            opened = open_store(location, store, only)
        else:
            raise unreadable(location, start, zipped=file is not stored)
        with opened as contents:
            yield replace(contents, stamps=lambda names, dim, count: [stored.stamp] * count)


def _start(file: OpenFile) -> bytes:
    return bytes(file.fetch(0, min(file.size, SIGNATURE_BYTES)))
