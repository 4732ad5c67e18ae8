"""Counting the values that flags and settings leave out, without reading them again.

Such a value becomes a NaN whose spare bits give the reason. That survives slicing, splicing and
Dask, and is an ordinary gap to anything but `tally`.
"""

import logging
from typing import Any, Literal, get_args

import numpy as np

from xdineof.reading import compatibility
from xdineof.settings import Reading

logger = logging.getLogger(__name__)
Reason = Literal["flags", "keep_where", "missing_value"]
KEEP_ALL = "all"
"""The rule that turns the default flags off."""
_REASONS: tuple[Reason, ...] = get_args(Reason)
_FIRST_MARK = 0x7FD5A500
"""A quiet float32 NaN, which keeps these bits as a float64."""


def mark(reason: Reason, dtype: np.dtype) -> Any:
    return np.uint32(_FIRST_MARK + _REASONS.index(reason)).view(np.float32).astype(dtype)


def tally(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`values` with plain NaN in place of the marks, and the count for each reason."""
    bits, counts = values.view(f"i{values.itemsize}"), []
    # As integers the marks lie above all numbers and plain NaN, so one quick look clears most.
    if bits.max(initial=0) < mark(_REASONS[0], values.dtype).view(bits.dtype):
        return values, np.zeros(len(_REASONS), int)
    for reason in _REASONS:
        marked = bits == mark(reason, values.dtype).view(bits.dtype)
        counts.append(np.count_nonzero(marked))
        if counts[-1]:
            values = np.where(marked, np.nan, values)
    return values, np.array(counts)


def announce(name: str, counts: np.ndarray, kept: int, settings: Reading) -> None:
    """Give the counts of `tally`, and name a setting that left nothing out."""
    given = {
        "keep_where": set(settings.keep_where) - {KEEP_ALL},
        "missing_value": settings.missing_value,
    }
    # A store's own images and the means of duplicates carry no marks.
    complete = compatibility.continued() is None and settings.duplicate_times != "mean"
    for reason, count in zip(_REASONS, counts.tolist(), strict=True):
        cause = "its quality flags" if reason == "flags" else f"--{reason.replace('_', '-')}"
        if count:
            share = 100 * count / (kept + counts.sum())
            logger.info("%s: %s values (%.3g%%) left out by %s", name, f"{count:,}", share, cause)
        elif given.get(reason) and complete:
            logger.warning("%s has no effect on %s: it leaves out no value", cause, name)
