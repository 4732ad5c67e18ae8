"""What a store keeps of where its images came from, so that an update can skip unchanged ones."""

import hashlib
from datetime import UTC, datetime

import numpy as np
import xarray as xr

from xdineof.cubes.time_axis import OutputAxis
from xdineof.reading import Series
from xdineof.reading.xarray_internals import plain_variable
from xdineof.storage import nodes
from xdineof.storage.locations import Location

GROUP = "model/sources"
"""It has an array of digests for each variable, and the time of the fit as an attribute."""
IMAGE_DAYS = "{}.days"
"""Beside it, under `step` or `forecast`: the time that the input gave to each image, or NaN."""
DECLARED = "declared_range"
"""An attribute of the digests, if the input had a valid range. An open side is null."""
UNKNOWN = 0

_DIGESTED = "digest:"
_HASH_BITS = 56
_MOST_DUPLICATES = 127


def digests(series: Series) -> np.ndarray:
    """One number for each image, which changes when its source does.

    Its top byte counts the further images that the input had for the same time.
    """
    numbers = np.full(len(series.time), UNKNOWN, np.int64)
    if series.stamps:
        numbers[:] = [_digest(stamp) for stamp in series.stamps]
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


def same_source(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Where two arrays of digests show that an image's source has not been rewritten."""
    first, second = (numbers % 2**_HASH_BITS for numbers in (first, second))
    return (first == second) & (first != UNKNOWN)


def as_stamps(numbers: np.ndarray) -> tuple[str, ...]:
    """Stamps whose digests are these."""
    return tuple(f"{_DIGESTED}{number}" for number in numbers)


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")


def time_of_fit(store: Location) -> str:
    return str(nodes.attributes(store, GROUP)["fitted"])


def _digest(stamp: str) -> int:
    if stamp.startswith(_DIGESTED):
        return int(stamp.removeprefix(_DIGESTED))
    if not stamp or stamp.endswith(":"):  # A size alone, as some web servers give, proves nothing.
        return UNKNOWN
    return int.from_bytes(hashlib.blake2b(stamp.encode(), digest_size=_HASH_BITS // 8).digest())
