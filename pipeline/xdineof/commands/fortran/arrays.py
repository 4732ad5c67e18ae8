"""Reading the array that a reference names."""

import gzip
import math
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, cast

import numpy as np

from xdineof.commands.fortran import gher
from xdineof.commands.fortran.reference import Reference, spelt
from xdineof.errors import InputError
from xdineof.reading.formats.faults import BadFile
from xdineof.reading.formats.raw import RawVariable
from xdineof.reading.formats.sources import FileSource
from xdineof.reading.values.decoding import Decoder
from xdineof.storage.locations import Location

MAX_CELLS = 2**31 - 1


@dataclass(frozen=True)
class Array:
    values: np.ndarray
    """In NumPy's order of dimensions, which is the reverse of Fortran's."""
    dims: tuple[str, ...]
    """Empty for GHER files."""


def netcdf_source(path: Path) -> FileSource:
    return FileSource(Location.parse(str(path.absolute())))


@contextmanager
def open_gher(path: Path) -> Iterator[IO[bytes]]:
    with path.open("rb") as stream:
        zipped = stream.peek(2).startswith(b"\x1f\x8b")
        try:
            yield cast(IO[bytes], gzip.GzipFile(fileobj=stream)) if zipped else stream
        except (EOFError, zlib.error, gzip.BadGzipFile):
            raise BadFile("is damaged") from None


def read(
    reference: Reference, most: int, missing: Sequence[float] = (), decode: bool = True
) -> Array:
    """At most `most` values: unpacked and NaN where missing, or else just as they are stored."""
    reader = _from_netcdf if reference.variable else _from_gher
    try:
        variable, values = reader(reference, min(most, MAX_CELLS))
        return Array(Decoder.of(variable, missing)(values) if decode else values, variable.dims)
    except BadFile as fault:
        remedy = fault.remedy or "restore it, or correct the init file"
        raise InputError(f"{reference.path} {fault}; {remedy}") from None
    except OSError as error:
        raise InputError(
            f"cannot read {reference.path} ({error.strerror or error}); names in an init file are "
            "relative to the folder that the command runs in"
        ) from None


def _admit(reference: Reference, shape: tuple[int, ...], most: int) -> None:
    if not all(shape):
        raise InputError(f"{reference} holds no values; correct the init file")
    if math.prod(shape) > most:
        raise InputError(
            f"{reference} claims {spelt(shape)} values, and classic has room for {most:,}; raise "
            "--memory-limit, or use xdineof fill, which works on data larger than memory"
        )


def _from_netcdf(reference: Reference, most: int) -> tuple[RawVariable, np.ndarray]:
    reference.path.open("rb").close()
    with netcdf_source(reference.path).open() as dataset:
        if (variable := dataset.variables.get(str(reference.variable))) is None:
            names = ", ".join(list(dataset.variables)[:30])
            raise BadFile(f"has no variable {reference.variable}", f"choose from {names}")
        if not variable.numeric:
            raise BadFile(f"has no numbers in {variable.name}")
        part = reference.selection(variable.shape)
        _admit(reference, tuple(each.stop - each.start for each in part), most)
        return replace(variable, attrs=dict(variable.attrs)), np.atleast_1d(variable.read(part))


def _from_gher(reference: Reference, most: int) -> tuple[RawVariable, np.ndarray]:
    with open_gher(reference.path) as stream:
        header = gher.read_header(stream)
        zipped = isinstance(stream, gzip.GzipFile)
        if not zipped and (size := reference.path.stat().st_size) < header.file_bytes:
            raise BadFile(f"claims {spelt(header.shape)} values, but has only {size:,} bytes")
        _admit(reference, header.shape, most)
        part = reference.selection(header.shape)
        values = gher.read_values(stream, header)[part]
        # A zipped stream is checked only at its end, just past an empty last record.
        stream.read(64)
    # The exclusion value is single precision, even where the values are double.
    with np.errstate(over="ignore", invalid="ignore"):
        twins = values[(values.astype("f4") == header.excluded)][:1]
    attrs = {"missing_value": np.append(twins, header.excluded)}
    return RawVariable(
        str(reference), (), values.shape, values.dtype, attrs, values.__getitem__
    ), values
