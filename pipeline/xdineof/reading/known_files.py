"""Fingerprints by which an update knows, without opening a file, that it has nothing to add.

A fingerprint covers the file's name, its size and version, and how many images of each variable it
gave. It matches again only while the store holds just so many images from that version.
"""

import hashlib
import os
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from xdineof.reading.formats.faults import from_storage, stamp_of, storage_errors
from xdineof.reading.formats.sources import FileSource, Source
from xdineof.reading.parts import Part
from xdineof.reading.rasters.raster import Raster
from xdineof.reading.series import Series
from xdineof.settings import Variable

FINGERPRINT_BYTES = 8


def fingerprint(source: Source, stamp: str, images: Mapping[str, int]) -> bytes:
    """`images` has an entry for each variable that was looked for in the file."""
    text = repr((str(source), stamp, sorted(images.items())))
    return hashlib.blake2b(text.encode(errors="replace"), digest_size=FINGERPRINT_BYTES).digest()


def _stands_alone(source: Source) -> bool:
    """Whether it is one file, whose images depend on no other."""
    if isinstance(source, Raster) and (source.sidecars or source.siblings):
        return False
    return isinstance(source, FileSource) and not source.is_zarr


def listed_stamp(source: Source) -> str | None:
    """The stamp that a file's images would get, if that is known without a request."""
    if not (isinstance(source, FileSource) and _stands_alone(source)):
        return None
    if not source.location.is_local:
        return source.access.listed and source.access.listed.stamp
    try:
        return stamp_of(os.stat(source.location.path))
    except OSError:  # Opening the file will tell what is wrong.
        return None


def current_stamp(source: Source) -> str | None:
    """Like `listed_stamp`, but a remote file that was named and not listed is asked."""
    if (stamp := listed_stamp(source)) or not isinstance(source, FileSource):
        return stamp
    if not (_stands_alone(source) and source.location.is_object_store):
        return None
    with storage_errors(source.location), from_storage():
        return stamp_of(source.location.info())


def with_fingerprints(
    series: Sequence[Series], variables: Sequence[Variable], parts: Sequence[Sequence[Part]]
) -> list[Series]:
    """The series that one scan for `variables` gave, with the fingerprints of the files in it."""
    # A later run takes what lies past `end`, and dates that hang on other files may change.
    if any(variable.end for variable in variables) or not all(map(_date_themselves, parts)):
        return list(series)
    taken = {each.variable: Counter(each.stamps) for each in series}
    fingerprints: dict[bytes, None] = {}
    for part in (part for each in parts for part in each):
        if _stands_alone(part.source) and part.stamps:
            stamp = part.stamps[0]
            images = {v.name: taken.get(v.name, Counter())[stamp] for v in variables}
            fingerprints[fingerprint(part.source, stamp, images)] = None
    return [replace(each, fingerprints=tuple(fingerprints)) for each in series]


def _date_themselves(parts: Sequence[Part]) -> bool:
    """Files without times are dated by their order, and those with equal ones by their names."""
    days = [part.times.days for part in parts if part.times.days is not None]
    all_equal = len(days) > 1 and all(np.array_equal(each, days[0]) for each in days)
    return len(days) == len(parts) and not all_equal
