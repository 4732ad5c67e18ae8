"""Checking what a TIFF's header claims, before any library takes memory for it.

GDAL also passes over a tag that a truncated file has lost, be it the nodata value, and notices lost
pixels only when they are read.
"""

import struct
from dataclasses import dataclass

import numpy as np

from xdineof.reading.formats.faults import BadFile
from xdineof.reading.formats.netcdf3 import ReadRange

TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
MAX_CELLS = 2**31
MAX_BLOCK_BYTES = 2**31
MAX_COMPRESSION = 10_000
"""Of more than `SMALL_IMAGE` bytes. Deflate reaches about 1,000 on an image of one value."""
SMALL_IMAGE = 2**28

_WIDTH, _HEIGHT, _BITS, _COMPRESSION, _SAMPLES, _STRIP_ROWS = 256, 257, 258, 259, 277, 278
_PLANAR, _TILE_WIDTH, _TILE_HEIGHT = 284, 322, 323
_STRIP_TABLES, _TILE_TABLES = (273, 279), (324, 325)
_TYPE_BYTES = dict(enumerate([1, 1, 2, 4, 8, 1, 1, 2, 4, 8, 4, 8, 4, 0, 0, 8, 8, 8], 1))
_MAX_TAGS = 4096


@dataclass(frozen=True)
class _Directory:
    """The tags of the first image."""

    fetch: ReadRange
    order: str
    tags: dict[int, tuple[int, int, int]]
    """For each: the bytes of one value, the number of values, and where the first is."""

    def number(self, tag: int, default: int = 0, index: int = 0) -> int:
        width, count, at = self.tags.get(tag, (0, 0, 0))
        if not (width and count):
            return default
        at += index % count * width
        return int(np.frombuffer(self.fetch(at, at + width), f"{self.order}u{width}")[0])


def check_header(fetch: ReadRange, size: int) -> None:
    """Refuse a file of `size` bytes that cannot hold what it claims, or claims too much."""
    directory = _first_directory(fetch, size)
    number = directory.number
    height, width, bands = number(_HEIGHT), number(_WIDTH), number(_SAMPLES, 1)
    if not height * width * bands:
        raise BadFile("has a damaged header")
    claim = f"claims {height:,} x {width:,} cells" + (f" in {bands:,} bands" if bands > 1 else "")
    if height * width > MAX_CELLS:
        raise BadFile(f"{claim}, beyond the limit of {MAX_CELLS:,} for an image")

    tiled = _TILE_WIDTH in directory.tags
    rows = number(_TILE_HEIGHT) if tiled else min(number(_STRIP_ROWS) or height, height)
    columns = number(_TILE_WIDTH) if tiled else width
    if not rows * columns:
        raise BadFile("has a damaged header")
    planes = bands if number(_PLANAR) == 2 else 1
    blocks = -(-height // rows) * -(-width // columns) * planes
    bits = rows * columns * (bands // planes) * number(_BITS, 1)
    offsets, lengths = _TILE_TABLES if _TILE_TABLES[0] in directory.tags else _STRIP_TABLES
    listed = directory.tags.get(offsets, (0, 0, 0))[1]
    too_dense = blocks * bits // 8 > max(SMALL_IMAGE, MAX_COMPRESSION * size)
    # Writers that make one strip of a whole uncompressed image do not always give its length.
    too_short = blocks == 1 and number(_COMPRESSION, 1) == 1 and number(offsets) and bits > 8 * size
    if listed < blocks or too_dense or too_short:
        raise BadFile(f"{claim}, which its {size:,} bytes cannot hold: it is damaged or truncated")
    if bits // 8 > MAX_BLOCK_BYTES and number(_COMPRESSION, 1) != 1:
        raise BadFile(f"{claim} in blocks of over 2 GiB", "save it in tiles")
    if number(offsets, index=-1) + number(lengths, index=-1) > size:
        raise BadFile(f"is truncated: it ends at {size:,} bytes, within its last block")


def _first_directory(fetch: ReadRange, size: int) -> _Directory:
    def take(start: int, length: int) -> bytes:
        if start + length > size:
            raise BadFile("has a damaged or truncated header")
        return bytes(fetch(start, start + length))

    start = take(0, 4)
    order, big = "<" if start.startswith(b"II") else ">", b"+" in start
    word, tally = ("Q", "Q") if big else ("I", "H")
    word_bytes, tally_bytes = struct.calcsize(order + word), struct.calcsize(order + tally)
    (first,) = struct.unpack(order + word, take(word_bytes, word_bytes))
    (count,) = struct.unpack(order + tally, take(first, tally_bytes))
    if not first or count > _MAX_TAGS:
        raise BadFile("has a damaged header")
    entry, first = struct.Struct(f"{order}HH{word}{word}"), first + tally_bytes
    tags: dict[int, tuple[int, int, int]] = {}
    for index, (tag, kind, number, at) in enumerate(
        entry.iter_unpack(take(first, count * entry.size))
    ):
        width = _TYPE_BYTES.get(kind, 0)
        if width * number <= word_bytes:
            at = first + (index + 1) * entry.size - word_bytes
        elif at + width * number > size:
            raise BadFile("has a damaged or truncated header")
        # Of a tag that occurs twice, libtiff takes the first.
        tags.setdefault(tag, (width, number, at))
    return _Directory(fetch, order, tags)
