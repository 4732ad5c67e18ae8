"""From the bytes of a CSV file to its header and rows."""

import codecs
import csv
import gzip
import io
import re
import zlib
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice
from math import isfinite

from xdineof.errors import InputError
from xdineof.reading.points.names import Heading, headings_of

MAX_BYTES = 200_000_000
HEADER_LINES = 500
MAX_HEADER = 20_000
_DELIMITERS = ",;\t| "
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
Rows = Iterator[tuple[int, list[str]]]


@dataclass(frozen=True, eq=False)
class Table:
    headings: list[Heading]
    rows: Rows
    """Each with the number of its line."""
    width: int
    """The fewest cells that a row may have."""
    codes: Sequence[Collection[float]] = ()
    """For each column, the numbers that its format takes for gaps."""
    constants: Mapping[str, str] = field(default_factory=dict)
    """By role, what a header says of all rows."""


def number(text: str) -> float | None:
    try:
        value = float(text)
    except ValueError:
        return None
    return value if isfinite(value) else None


def require_small(size: int, source: object) -> None:
    if size > MAX_BYTES:
        raise InputError(f"{source} is over {MAX_BYTES // 10**6} MB; select rows, or use NetCDF")


def _unzipped(data: bytes, source: object) -> bytes:
    try:
        data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MAX_BYTES + 1)
    except (OSError, EOFError, zlib.error):
        raise InputError(f"{source} is a damaged gzip file; replace it") from None
    require_small(len(data), source)
    return data


def decode(data: bytes, source: object) -> str:
    if data.startswith(b"\x1f\x8b"):
        data = _unzipped(data, source)
    encodings = [name for mark, name in _MARKS if data.startswith(mark)][:1]
    start = data[:400]
    if not encodings and start.count(0) > len(start) / 4:
        encodings = ["utf-16-be" if start[::2].count(0) > start[1::2].count(0) else "utf-16-le"]
    # Code pages agree on digits and punctuation, so the wrong one can only garble a name.
    for encoding in encodings or ["utf-8", "cp1252", "latin-1"]:
        try:
            text = data.decode(encoding).rstrip("\0\x1a")
        except UnicodeDecodeError:
            continue
        if "\0" not in text and not data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            return text.replace("\ufeff", "").removeprefix("ï»¿")
    raise InputError(f"{source} is neither text nor NetCDF; unzip it, or save it as CSV")


def open_table(
    text: str, is_header: Callable[[list[Heading]], bool], source: object, strict: bool = False
) -> Table | None:
    """The table below the first line that passes for the header.

    Where a title could pass too, `strict` asks for a row of as many cells soon below.
    """
    lines = io.StringIO(text, newline=None)
    for number, line in enumerate(islice(lines, HEADER_LINES), 1):
        for delimiter in _DELIMITERS if len(line) <= MAX_HEADER else "":
            if delimiter not in line and not (delimiter == " " and len(line.split()) > 1):
                continue
            try:
                cells = next(_reader(iter([line.lstrip("#% ")]), delimiter))
            except csv.Error:
                continue
            headings = headings_of(cells)
            # A title may mention the same words, but the next line is then a better header.
            if is_header(headings) and not _header_follows(lines, is_header):
                width = max(place for place, own in enumerate(headings) if own.text) + 1
                if strict and not _row_follows(lines, delimiter, width):
                    continue
                return Table(headings, rows(lines, delimiter, number, source), width)
    return None


def _header_follows(lines: io.StringIO, is_header: Callable[[list[Heading]], bool]) -> bool:
    at = lines.tell()
    following = next((line for line in islice(lines, 5) if line.strip(",;| \t\n")), "")
    lines.seek(at)
    return len(following) <= MAX_HEADER and is_header(
        headings_of([cell.strip('"') for cell in re.split(r"[,;\t|]", following.strip())])
    )


def _row_follows(lines: io.StringIO, delimiter: str, width: int) -> bool:
    at = lines.tell()
    following = [line for line in islice(lines, 20) if line.strip(",;| \t\n") and line[0] != "#"]
    lines.seek(at)
    try:
        below = [next(_reader(iter([line]), delimiter)) for line in following[:2]]
    except csv.Error:
        return False
    filled = [[cell.strip() for cell in row] for row in below if len(row) >= width]
    return len(filled) == len(below) and any(
        not any(row[width:]) and sum(bool(re.match(r"[-+]?\d", cell)) for cell in row) > 1
        for row in filled
    )


def _reader(lines: Iterator[str], delimiter: str) -> Iterator[list[str]]:
    if delimiter == " ":
        lines = (" ".join(line.split()) for line in lines)
    else:
        lines = (re.sub(rf'" +(?={re.escape(delimiter)}|$)', '"', line) for line in lines)
    # Strict, since an unclosed quote would otherwise swallow the rows below it.
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)


def rows(
    lines: Iterator[str], delimiter: str, number: int, source: object, comments: str = "#%"
) -> Rows:
    """`number` is that of the line before, and `comments` are the marks that start one."""

    def uncommented() -> Iterator[str]:
        nonlocal number
        for line in lines:
            number += 1
            if not line.startswith(tuple(comments)) or re.match(r"#(\d|N/A)", line):
                yield line

    last = number
    try:
        for row in _reader(uncommented(), delimiter):
            last = number
            if any(cell.strip() for cell in row):
                yield number, row
    except csv.Error as error:
        raise InputError(
            f"{source}, line {last + 1}: {error}; check the quotation marks there"
        ) from None
