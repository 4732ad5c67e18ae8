"""Warnings of values that are probably not what they seem, although no attribute says so."""

import logging
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from xdineof.conventions.attributes import text_of
from xdineof.conventions.directions import is_named_a_direction
from xdineof.conventions.quantities import freezing_point, may_be_absent, possible_range
from xdineof.conventions.units import comparable
from xdineof.reading.series import Series
from xdineof.reading.values.hints import conceivable, without_values
from xdineof_tasks import oddities
from xdineof_tasks.level_shifts import largest_shift

logger = logging.getLogger(__name__)
FREQUENT, FAR = 0.02, 8.0
"""A value in this share of the cells, so many standard deviations from the rest, is suspect."""
LARGEST_PACKED = 2**16
"""An index or a fraction that is stored in whole numbers stays within this."""


class ValueStatistics(NamedTuple):
    """Of all the finite values of a variable."""

    cells: int
    mean: float
    std: float
    ends: tuple[tuple[float, int], tuple[float, int]]
    """The lowest and the highest value, each with the number of cells that have it."""
    sample: np.ndarray
    """Some cells of some images, as `oddities.sampled_indices` chooses them."""


def warn_of_values(series: Series, values: ValueStatistics) -> None:
    """Warn of the first doubt that the values of a whole record raise."""
    if series.direction:
        return
    for doubt in (_undeclared_gaps, _codes, _impossible_size, _direction, _classes, _constant_area):
        if text := doubt(series.name, series.attrs, values):
            logger.warning("%s", text)
            return  # The later doubts may follow from this one.


def _undeclared_gaps(name: str, attrs: Mapping[str, Any], values: ValueStatistics) -> str | None:
    count, mean, std, ends, _ = values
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


def _codes(name: str, attrs: Mapping[str, Any], values: ValueStatistics) -> str | None:
    codes = _unexplained(name, attrs, oddities.codes(values.sample))
    if not codes:
        return None
    return (
        f"{name} is often {' or '.join(codes)}, far from all its other values; if those are codes "
        f"for gaps or land, give {_declaring(codes)}"
    )


def _constant_area(name: str, attrs: Mapping[str, Any], values: ValueStatistics) -> str | None:
    share, found = oddities.constant_cells(values.sample)
    if not (constants := _unexplained(name, attrs, found)):
        return None
    remedy = _declaring(constants) if len(constants) == 1 else "a --mask that leaves them out"
    return (
        f"{name} never changes in about {share:.0%} of its cells, although it does in the rest; "
        f"if those are land or have no data, give {remedy}"
    )


def _unexplained(name: str, attrs: Mapping[str, Any], values: np.ndarray) -> list[str]:
    """Spell those of the values that the quantity has no natural reason to rest at."""
    low, high = possible_range(name, attrs)
    natural = [freezing_point(name, attrs) or math.nan]
    natural += [0, 1, 100, low, high] if may_be_absent(name, attrs) else []
    natural += [0] if freezing_point(name, attrs) == 0 else []
    return [f"{value:.7g}" for value in values if not np.isclose(value, natural, atol=0.02).any()]


def _declaring(codes: list[str]) -> str:
    return " ".join(f"--missing-value={code}" for code in codes)


def _classes(name: str, attrs: Mapping[str, Any], values: ValueStatistics) -> str | None:
    has_units = comparable(text_of(attrs, "units") or "1") != "1"
    if has_units or may_be_absent(name, attrs) or not len(found := oddities.classes(values.sample)):
        return None
    return (
        f"{name} has only {len(found)} different values, all whole numbers; if they are classes, a "
        "fill averages them, so fill each class as a variable of zeros and ones instead"
    )


def _direction(name: str, attrs: Mapping[str, Any], values: ValueStatistics) -> str | None:
    span = values.ends[1][0] - values.ends[0][0]
    half_turn = math.pi if text_of(attrs, "units").startswith("rad") else 180
    if not is_named_a_direction(name, attrs) or not half_turn < span <= 2 * half_turn:
        return None
    return (
        f"{name} is a direction, and is filled as a plain number, so that between 350 and 10 "
        "degrees it points the opposite way; fill it anew at one level, with the units degrees "
        "and without --bounds, --max-error or a climatology's file, or fill u and v instead"
    )


def warn_of_shift(series: Series, moments: np.ndarray) -> None:
    """Warn if the mean of the images jumps. The `moments` are each one's count, sum and squares."""
    if may_be_absent(series.name, series.attrs) or series.direction:
        return
    if shift := largest_shift(moments, series.time.days):
        logger.warning(
            "The level of %s jumps from %.4g to %.4g at %s, as if its offset, scale or units "
            "changed there; if so, convert the files on one side",
            *(series.name, shift.before, shift.after, series.time.label(shift.image)),
        )
