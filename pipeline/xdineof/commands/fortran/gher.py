"""The GHER binary format.

It is Fortran's sequential records, each between two copies of its length: ten empty ones, a header,
and then the values, the first index fastest.
"""

import math
import struct
from dataclasses import dataclass
from typing import IO

import numpy as np

from xdineof.reading.formats.faults import BadFile

EXCLUDED = 9999.0
RECORD_VALUES = 10_485_760
HEADER_BYTES = 112
_HEADER = "6ifi"
_PIECE_BYTES = 2**24


@dataclass(frozen=True)
class Header:
    shape: tuple[int, int, int]
    """In NumPy's order: the file's first index comes last."""
    dtype: np.dtype
    record_values: int
    excluded: float

    @property
    def count(self) -> int:
        return math.prod(self.shape)

    @property
    def file_bytes(self) -> int:
        records = -(-self.count // self.record_values)
        return HEADER_BYTES + self.count * self.dtype.itemsize + 8 * records


def read_header(stream: IO[bytes]) -> Header:
    start = stream.read(HEADER_BYTES)
    if start.startswith((b"CDF", b"\x89HDF")):
        raise BadFile("is NetCDF", "name its variable, as FILE#VARIABLE")
    if len(start) == HEADER_BYTES and not any(start[:80]):
        for order in "><":
            before, nx, ny, nz, precision, per_record, excluded, after = struct.unpack(
                order + _HEADER, start[80:]
            )
            if before != 24 or after != 24:
                continue
            if min(nx, ny, nz) < 0:
                raise BadFile("has negative sizes", "write every value of the array to it")
            if not min(nx, ny, nz) or precision not in (4, 8) or per_record < 1:
                raise BadFile("has a damaged header")
            return Header((nz, ny, nx), np.dtype(f"{order}f{precision}"), per_record, excluded)
    raise BadFile("is not in the GHER binary format", "give such a file, or NetCDF as FILE#VAR")


def read_values(stream: IO[bytes], header: Header) -> np.ndarray:
    """The values after the header, as stored. Memory is taken only as they arrive."""
    full, rest = divmod(header.count, header.record_values)
    size, order = header.dtype.itemsize, header.dtype.str[0]
    data = bytearray()
    for records, length in ((full, header.record_values * size), (int(rest > 0), rest * size)):
        if records and length >= 2**31:
            raise BadFile("has records of 2 GiB or more", "write it with shorter ones")
        batch = max(_PIECE_BYTES // (length + 8), 1)
        for done in range(0, records, batch):
            raw = _take(stream, min(batch, records - done) * (length + 8))
            rows = np.frombuffer(raw, np.uint8).reshape(-1, length + 8)
            marker = np.frombuffer(struct.pack(f"{order}i", length), np.uint8)
            if (rows[:, :4] != marker).any() or (rows[:, -4:] != marker).any():
                raise BadFile("has records that disagree with its header")
            data += rows[:, 4:-4].tobytes()
    values = np.frombuffer(data, header.dtype).reshape(header.shape)
    return values.astype(header.dtype.newbyteorder("="), copy=False)


def _take(stream: IO[bytes], length: int) -> bytearray:
    data = bytearray()
    while len(data) < length:
        if not (piece := stream.read(min(length - len(data), _PIECE_BYTES))):
            raise BadFile("is truncated")
        data += piece
    return data


def write(stream: IO[bytes], values: np.ndarray) -> None:
    """Big-endian doubles, as the Fortran program writes them. NaN becomes the exclusion value."""
    shape = values.shape if values.ndim <= 3 else values.squeeze().shape
    sizes = (*shape[::-1], 1, 1)[:3]
    stream.write(bytes(80) + struct.pack(f">{_HEADER}", 24, *sizes, 8, RECORD_VALUES, EXCLUDED, 24))
    flat = values.reshape(-1)
    # Readers expect a last, shorter record even if it is empty.
    for start in range(0, flat.size + 1, RECORD_VALUES):
        part = flat[start : start + RECORD_VALUES]
        record = np.where(np.isnan(part), EXCLUDED, part).astype(">f8").tobytes()
        marker = struct.pack(">i", len(record))
        stream.writelines((marker, record, marker))
