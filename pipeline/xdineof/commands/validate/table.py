"""From the bytes of a CSV file to its header and rows."""

import codecs
import csv
import io
import re
from collections.abc import Callable, Iterator
from itertools import islice

from xdineof.commands.validate.names import Heading
from xdineof.errors import InputError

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


def decode(data: bytes, source: object) -> str:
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
    text: str, is_header: Callable[[list[Heading]], bool], source: object
) -> tuple[list[Heading], Rows] | None:
    """The first line that passes for the header, and the numbered rows below it."""
    lines = io.StringIO(text, newline=None)
    for number, line in enumerate(islice(lines, HEADER_LINES), 1):
        for delimiter in _DELIMITERS if len(line) <= MAX_HEADER else "":
            if delimiter not in line and not (delimiter == " " and "\t" in line):
                continue
            try:
                cells = next(_reader(iter([line.lstrip("#% ")]), delimiter))
            except csv.Error:
                continue
            headings = [Heading.of(cell) for cell in cells]
            # A title may mention the same words, but the next line is then a better header.
            if is_header(headings) and not _header_follows(lines, is_header):
                return headings, _rows(lines, delimiter, number, source)
    return None


def _header_follows(lines: io.StringIO, is_header: Callable[[list[Heading]], bool]) -> bool:
    at = lines.tell()
    following = next((line for line in islice(lines, 5) if line.strip(",;| \t\n")), "")
    lines.seek(at)
    return len(following) <= MAX_HEADER and is_header(
        [Heading.of(cell.strip('"')) for cell in re.split(r"[,;\t|]", following.strip())]
    )


def _reader(lines: Iterator[str], delimiter: str) -> Iterator[list[str]]:
    if delimiter == " ":
        lines = (" ".join(line.split()) for line in lines)
    else:
        lines = (re.sub(rf'" +(?={re.escape(delimiter)}|$)', '"', line) for line in lines)
    # Strict, since an unclosed quote would otherwise swallow the rows below it.
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)


def _rows(lines: Iterator[str], delimiter: str, number: int, source: object) -> Rows:
    def uncommented() -> Iterator[str]:
        nonlocal number
        for line in lines:
            number += 1
            if not line.startswith(("#", "%")) or re.match(r"#(\d|N/A)", line):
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
