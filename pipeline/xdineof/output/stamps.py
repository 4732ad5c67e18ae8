"""What a store keeps of where its images came from, so that an update can skip unchanged ones."""

import base64
import hashlib
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from typing import Any

import numpy as np
import xarray as xr

from xdineof.cubes.time_axis import OutputAxis
from xdineof.reading import Series
from xdineof.reading.known_files import FINGERPRINT_BYTES
from xdineof.reading.xarray_internals import plain_variable

GROUP = "model/sources"
"""It has an array of digests for each variable, and the time of the fit as an attribute."""
IMAGE_DAYS = "{}.days"
"""Beside it, under `step` or `forecast`: the time that the input gave to each image, or NaN."""
DECLARED = "declared_range"
"""An attribute of the digests, if the input had a valid range. An open side is null."""
UNKNOWN = 0
FILES = "files"
"""An attribute of the publication: the fingerprints of the input files, end to end in Base64."""
MOST_FILES = 100_000
"""The store remembers so many, and an update opens the files of earlier ones."""

_DIGESTED = "digest:"
_HASH_BITS = 56
_MOST_DUPLICATES = 127


def digests(series: Series) -> np.ndarray:
    """One number for each image, which changes when its source does.

    Its top byte counts the further images that the input had for the same time.
    """
    numbers = np.full(len(series.time), UNKNOWN, np.int64)
    if series.stamps:
        numbers[:] = [digest(stamp) for stamp in series.stamps]
    if series.duplicates is not None:
        numbers |= series.duplicates.clip(max=_MOST_DUPLICATES).astype(np.int64) << _HASH_BITS
    return numbers


def variables(series: Series) -> dict[str, xr.Variable]:
    """What the group holds of one variable."""
    dim, sides = f"{series.name}_image", [v if np.isfinite(v) else None for v in series.valid_range]
    attrs = {DECLARED: sides} if sides != [None, None] else {}
    found = {series.name: plain_variable(dim, digests(series), attrs)}
    if isinstance(series.time, OutputAxis):
        found[IMAGE_DAYS.format(series.name)] = plain_variable(dim, series.time.image_days, {})
    return found


def duplicates(numbers: np.ndarray) -> np.ndarray:
    return numbers >> _HASH_BITS


def of_sources(numbers: np.ndarray) -> np.ndarray:
    """The digests of the stamps alone, without the counts of duplicates."""
    return numbers % 2**_HASH_BITS


def same_source(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Where two arrays of digests show that an image's source has not been rewritten."""
    first, second = of_sources(first), of_sources(second)
    return (first == second) & (first != UNKNOWN)


def as_stamps(numbers: np.ndarray) -> tuple[str, ...]:
    """Stamps whose digests are these."""
    return tuple(f"{_DIGESTED}{number}" for number in numbers)


def fingerprints(publication: Mapping[str, Any]) -> list[bytes]:
    """Of the files that a store has taken in. A store of an earlier release has none."""
    packed = base64.b64decode(publication.get(FILES, ""))
    return [packed[i : i + FINGERPRINT_BYTES] for i in range(0, len(packed), FINGERPRINT_BYTES)]


def files_record(inputs: Sequence[Series], earlier: Sequence[bytes] = ()) -> dict[str, str]:
    """For `Draft.record`: the `earlier` fingerprints, and those of these inputs."""
    every = dict.fromkeys([*earlier, *(each for series in inputs for each in series.fingerprints)])
    return {FILES: base64.b64encode(b"".join(list(every)[-MOST_FILES:])).decode()}


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")


def digest(stamp: str) -> int:
    if stamp.startswith(_DIGESTED):
        return int(stamp.removeprefix(_DIGESTED))
    if not stamp or stamp.endswith(":"):  # A size alone, as some web servers give, proves nothing.
        return UNKNOWN
    return int.from_bytes(hashlib.blake2b(stamp.encode(), digest_size=_HASH_BITS // 8).digest())
