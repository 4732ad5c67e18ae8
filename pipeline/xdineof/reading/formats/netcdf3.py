"""NetCDF-3 by byte ranges.

The NetCDF library reads the lost end of a truncated NetCDF-3 file as zeros, and neither it nor
SciPy reads part of a remote one.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from xdineof.reading.formats.faults import BadFile
from xdineof.reading.formats.raw import Key, RawDataset, RawVariable

ReadRange = Callable[[int, int], bytes | bytearray]
_TYPES = dict(
    enumerate(["i1", "S1", ">i2", ">i4", ">f4", ">f8", "u1", ">u2", ">u4", ">i8", ">u8"], 1)
)
_MAX_HEADER = 2**26
_MAX_SKIPPED = 2**23


class _HeaderReader:
    def __init__(self, fetch: ReadRange, size: int) -> None:
        self.fetch, self.size, self.buffer, self.position = fetch, size, b"", 0
        self.version = self.take(4)[3]
        if self.version not in (1, 2, 5):
            raise BadFile("is not a known version of NetCDF")

    def take(self, length: int) -> bytes:
        start, self.position = self.position, self.position + length + -length % 4
        if self.position > min(self.size, _MAX_HEADER):
            raise BadFile("has a damaged or truncated header")
        if self.position > len(self.buffer):
            self.buffer = bytes(self.fetch(0, min(self.size, max(2 * self.position, 2**15))))
        return self.buffer[start : start + length]

    def integer(self, length: int = 0) -> int:
        return int.from_bytes(self.take(length or (8 if self.version == 5 else 4)))

    def name(self) -> str:
        return self.take(self.integer()).decode(errors="replace")

    def entries(self, tag: int) -> range:
        found, count = self.integer(4), self.integer()
        if (found != tag and (found or count)) or count > 2**16:
            raise BadFile("has a damaged header")
        return range(count)

    def dtype(self) -> np.dtype:
        if (code := self.integer(4)) not in _TYPES:
            raise BadFile("has a damaged header")
        return np.dtype(_TYPES[code])

    def attributes(self) -> dict[str, Any]:
        attrs: dict[str, Any] = {}
        for _ in self.entries(12):
            name, dtype = self.name(), self.dtype()
            data = self.take(self.integer() * dtype.itemsize)
            if dtype.kind == "S":
                attrs[name] = data.decode(errors="replace").replace("\0", "")
            else:
                values = np.frombuffer(data, dtype).astype(dtype.newbyteorder("="))
                attrs[name] = values[0] if len(values) == 1 else values
        return attrs


def read_classic(fetch: ReadRange, size: int) -> RawDataset:
    """The contents of a file of `size` bytes, of which `fetch(start, stop)` reads a part."""
    header = _HeaderReader(fetch, size)
    records = header.integer()
    dimensions = [(header.name(), header.integer()) for _ in header.entries(10)]
    attrs = header.attributes()
    entries = []
    for _ in header.entries(11):
        name, rank = header.name(), header.integer()
        if rank > 32:
            raise BadFile("has a damaged header")
        dims = [dimensions[header.integer()] for _ in range(rank)]
        own, dtype, _ = header.attributes(), header.dtype(), header.integer()
        entries.append((name, dims, own, dtype, header.integer(4 if header.version == 1 else 8)))

    slabs = {
        begin: math.prod(length for _, length in dims[1:]) * dtype.itemsize
        for _, dims, _, dtype, begin in entries
        if dims and dims[0][1] == 0
    }
    # Records are padded to four bytes, unless only one variable has them.
    record = sum(slab + (-slab % 4 if len(slabs) > 1 else 0) for slab in slabs.values())
    if record and records in (2**32 - 1, 2**64 - 1):
        records = (size - min(slabs)) // record

    variables = {}
    for name, dims, own, dtype, begin in entries:
        shape = tuple(length or records for _, length in dims)
        strides = [math.prod(shape[axis + 1 :]) * dtype.itemsize for axis in range(len(shape))]
        if dims and dims[0][1] == 0:
            strides[0] = record
        if all(shape) and begin + _extent(shape, strides, dtype) > size:
            raise BadFile(f"is truncated: it ends at {size:,} bytes, within {name}")
        read = partial(_read, fetch, begin, strides, dtype)
        names = tuple(dim for dim, _ in dims)
        variables[name] = RawVariable(name, names, shape, dtype.newbyteorder("="), own, read)
    return RawDataset(variables, attrs)


def _extent(shape: tuple[int, ...], strides: list[int], dtype: np.dtype) -> int:
    return sum((n - 1) * stride for n, stride in zip(shape, strides, strict=True)) + dtype.itemsize


def _read(fetch: ReadRange, begin: int, strides: list[int], dtype: np.dtype, key: Key) -> Any:
    def fill(out: np.ndarray, start: int, steps: list[int]) -> None:
        extent = _extent(out.shape, steps, dtype)
        if extent <= _MAX_SKIPPED:
            out[...] = np.ndarray(out.shape, dtype, fetch(start, start + extent), strides=steps)
        elif len(out) == 1:
            fill(out[0, ...], start, steps[1:])
        else:
            half = len(out) // 2
            fill(out[:half], start, steps)
            fill(out[half:], start + half * steps[0], steps)

    result = np.empty([part.stop - part.start for part in key], dtype.newbyteorder("="))
    if result.size:
        fill(result, begin + sum(k.start * s for k, s in zip(key, strides, strict=True)), strides)
    return result
