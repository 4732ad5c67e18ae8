"""Warnings of values that are probably not what they seem, although no attribute says so."""

import logging
import math
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from xdineof.conventions.attributes import text_of
from xdineof.conventions.quantities import freezing_point, may_be_absent, possible_range
from xdineof.reading.series import Series
from xdineof.reading.values.hints import conceivable, without_values
from xdineof_tasks.level_shifts import largest_shift

logger = logging.getLogger(__name__)
FREQUENT, FAR = 0.02, 8.0
"""A value in this share of the cells, so many standard deviations from the rest, is suspect."""
LARGEST_PACKED = 2**16
"""An index or a fraction that is stored in whole numbers stays within this."""
_DIRECTION = re.compile(r"direction|(^|_)(w?dir|mwd|vmdr)($|_)")


class ValueStatistics(NamedTuple):
    """Of all the finite values of a variable."""

    cells: int
    mean: float
    std: float
    ends: tuple[tuple[float, int], tuple[float, int]]
    """The lowest and the highest value, each with the number of cells that have it."""


def warn_of_values(series: Series, values: ValueStatistics) -> None:
    """Warn of undeclared gaps, an impossible magnitude or a direction, in a whole record."""
    for doubt in (_undeclared_gaps, _impossible_size, _direction):
        if text := doubt(series.name, series.attrs, values):
            logger.warning("%s", text)
            return  # The later doubts may follow from this one.


def _undeclared_gaps(name: str, attrs: Mapping[str, Any], values: ValueStatistics) -> str | None:
    count, mean, std, ends = values
    frequent = [end for end in ends if end[1] >= FREQUENT * count]
    # A field that is often or always at its two ends is a cover or a switch.
    if may_be_absent(name, attrs) or len(frequent) != 1 or ends[0][1] + ends[1][1] >= count:
        return None
    rest = without_values(frequent, count, mean, std, ends[0][0], ends[1][0])
    ((value, cells),) = frequent
    if value == freezing_point(name, attrs) or not rest or abs(value - rest[0]) <= FAR * rest[1]:
        return None
    return (
        f"{name} is {value:.7g} in {cells / count:.0%} of its cells, far from its other values, "
        f"which average {rest[0]:.4g}; if that marks gaps or land, give --missing-value={value:.7g}"
    )


def _impossible_size(name: str, attrs: Mapping[str, Any], values: ValueStatistics) -> str | None:
    low, high = possible_range(name, attrs)
    if freezing_point(name, attrs) is not None:
        low, high = conceivable(name, attrs)
    elif math.isfinite(high):
        low, high = -LARGEST_PACKED, LARGEST_PACKED
    else:
        return None
    if low <= values.mean <= high:
        return None
    return (
        f"{name} averages {values.mean:.4g} {text_of(attrs, 'units')}".rstrip()
        + ", which such a quantity cannot; if its packing is wrong, put that right with "
        "--scale-factor and --add-offset"
    )


def _direction(name: str, attrs: Mapping[str, Any], values: ValueStatistics) -> str | None:
    is_named = _DIRECTION.search(f"{name.lower()}_{text_of(attrs, 'standard_name')}")
    if not is_named or not 180 < values.ends[1][0] - values.ends[0][0] <= 360:
        return None
    return (
        f"{name} is a direction, and is filled as a plain number, so that between 350 and 10 "
        "degrees it points the opposite way; fill its sine and cosine, or u and v, instead"
    )


def warn_of_shift(series: Series, moments: np.ndarray) -> None:
    """Warn if the mean of the images jumps. The `moments` are each one's count, sum and squares."""
    if may_be_absent(series.name, series.attrs):
        return
    if shift := largest_shift(moments, series.time.days):
        logger.warning(
            "The level of %s jumps from %.4g to %.4g at %s, as if its offset, scale or units "
            "changed there; if so, convert the files on one side",
            *(series.name, shift.before, shift.after, series.time.label(shift.image)),
        )
