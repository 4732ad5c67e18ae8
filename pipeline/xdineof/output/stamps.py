"""What a store keeps of where its images came from, so that an update can skip unchanged ones."""

import hashlib
import json
from datetime import UTC, datetime

import numpy as np

from xdineof.reading import Series
from xdineof.storage.guard import METADATA
from xdineof.storage.locations import Location

GROUP = "model/sources"
"""It has an array of digests for each variable, and the time of the fit as an attribute."""
UNKNOWN = 0

_DIGESTED = "digest:"


def digests(series: Series) -> np.ndarray:
    """One number for each image, which changes when its source does."""
    if not series.stamps:
        return np.full(len(series.time), UNKNOWN, np.int64)
    return np.array([_digest(stamp) for stamp in series.stamps], np.int64)


def as_stamps(numbers: np.ndarray) -> tuple[str, ...]:
    """Stamps whose digests are these."""
    return tuple(f"{_DIGESTED}{number}" for number in numbers)


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")


def time_of_fit(store: Location) -> str:
    return str(json.loads((store / GROUP / METADATA).read_bytes())["attributes"]["fitted"])


def _digest(stamp: str) -> int:
    if stamp.startswith(_DIGESTED):
        return int(stamp.removeprefix(_DIGESTED))
    if not stamp or stamp.endswith(":"):  # A size alone, as some web servers give, proves nothing.
        return UNKNOWN
    return int.from_bytes(hashlib.blake2b(stamp.encode(), digest_size=7).digest())
