"""What the statistics of a variable say about the way that it should be read."""

import logging
import math
import re
from collections.abc import Mapping
from typing import Any

from xdineof.conventions.attributes import text_of
from xdineof.conventions.quantities import freezing_point, possible_range
from xdineof.conventions.units import TO_KELVIN, temperature_unit
from xdineof.errors import InputError
from xdineof.reading import compatibility
from xdineof.reading.values.packing import Range
from xdineof.settings import Variable

logger = logging.getLogger(__name__)
_LOGNORMAL = re.compile(r"chl|turbidity|suspended|(^|[\W_])(spm|tsm|tur|kd_?490|cdom|poc)($|[\W_])")
_UNBOUNDED_PERCENT = re.compile(
    r"anom|normal\b|saturation|change|differen|bias|error|uncert|\bratio"
)
_COLDEST, _HOTTEST = 50, 2000
"""In kelvin, for anything that is seen from orbit."""
_BELOW_ZERO = -0.5
"""Amounts such as aerosol are cut off a little below zero, at values that count as measured."""
_CODE_SHARE = 0.01
_INTEGER_LIMITS = ("32767", "32768", "65535", "2147483647", "2147483648")


def is_lognormal(name: str, attrs: Mapping[str, Any]) -> bool:
    """Whether a variable is named as one of the quantities that are analysed in log10."""
    return bool(_LOGNORMAL.search(f"{name} {text_of(attrs, 'standard_name')}".lower()))


def check_values(
    name: str,
    minimum: float,
    maximum: float,
    count_at_minimum: int,
    count_at_maximum: int,
    count: int,
    mean: float,
    std: float,
    settings: Variable,
    attrs: Mapping[str, Any],
) -> None:
    """Refuse an undeclared code, and suggest --log. The statistics are of all finite values."""
    if not count:
        return
    minimum, maximum, mean, std = map(float, (minimum, maximum, mean, std))
    ends = [(minimum, int(count_at_minimum)), (maximum, int(count_at_maximum))]
    suspects = [end for end in dict(ends).items() if _looks_like_sentinel(end[0])]
    # One sentinel can hide another, by widening the spread of the rest.
    for removed in (suspects, *([suspect] for suspect in suspects)):
        rest = without_values(removed, int(count), mean, std, minimum, maximum)
        if removed and all(_stands_apart(value, rest) for value, _ in removed):
            raise InputError(_undeclared(name, removed, "far from its other values"))
    limits = conceivable(name, attrs)
    allowed = settings.interval() if isinstance(settings.bounds, tuple) else (math.inf, -math.inf)
    codes = [
        (value, times)
        for value, times in dict(ends).items()
        if _is_code(value, times, int(count), limits) and not allowed[0] <= value <= allowed[1]
    ]
    if codes and _is_quantity(
        without_values(codes, int(count), mean, std, minimum, maximum), limits
    ):
        fault = _undeclared(name, codes, "which such a quantity cannot be")
        if compatibility.rules() > 1:
            raise InputError(fault)
        logger.warning("%s, and %s", fault, compatibility.REMEDY)
    if not settings.log and _looks_lognormal(name, attrs, minimum, maximum, mean, std):
        logger.warning(
            "%s runs from %.3g to %.3g with a mean of %.3g, as if log-normal; consider --log",
            *(name, minimum, maximum, mean),
        )


def _undeclared(name: str, codes: list[tuple[float, int]], why: str) -> str:
    texts = [f"{value:.7g}" for value, _ in codes]
    return (
        f"{name} is {' or '.join(texts)} in {sum(n for _, n in codes):,} cells, {why}, so this "
        "probably marks gaps; declare it with "
        + " ".join(f"--missing-value={text}" for text in texts)
    )


def conceivable(name: str, attrs: Mapping[str, Any]) -> Range:
    """Wider than what is possible, by what retrievals are known to report."""
    if unit := temperature_unit(attrs):
        factor, offset = TO_KELVIN[unit]
        if (freezing := freezing_point(name, attrs)) is not None:
            return freezing - 2.5 / factor, freezing + 60 / factor
        return (_COLDEST - offset) / factor, (_HOTTEST - offset) / factor
    low, high = possible_range(name, attrs)
    words = f"{name} {text_of(attrs, 'standard_name')} {text_of(attrs, 'long_name')}".lower()
    if text_of(attrs, "units") in ("%", "percent") and not _UNBOUNDED_PERCENT.search(words):
        return low, 100
    return _BELOW_ZERO if (low, high) == (0, math.inf) else low, high


def _is_code(value: float, times: int, count: int, limits: Range) -> bool:
    """Noise crosses a limit too, but seldom repeats its furthest value."""
    low, high = limits
    beyond, span = max(low - value, value - high), high - low
    if beyond <= (0.005 * span if math.isfinite(span) else 0):
        return False
    if high == 1 and value in (100, 10_000):
        return False  # The full scale of a fraction in other units.
    return times >= (2 if beyond > 0.5 * span else max(3, _CODE_SHARE * count))


def _is_quantity(rest: tuple[float, float] | None, limits: Range) -> bool:
    """Whether the other values bear out the name and units. Further codes may be among them."""
    if rest is None:
        return False
    (mean, std), (low, high) = rest, limits
    room = 2.55 * high if high in (1, 100) else high  # The codes of a byte.
    least = 0 if low == _BELOW_ZERO else low  # Logarithms often keep the name of their amount.
    return least <= mean <= room and std <= (room - low) / 2


def _looks_like_sentinel(value: float) -> bool:
    """Nines, the limit of an integer type at any decimal scale, or a large power of ten."""
    digits = f"{abs(value):.6e}".partition("e")[0].replace(".", "").rstrip("0")
    if abs(value) >= 1e30 or (abs(value) >= 1e9 and digits in ("1", "2147484")):
        return True
    if digits in _INTEGER_LIMITS or (value <= -1000 and digits == "1"):
        return True
    return bool(re.fullmatch("99+|888+", digits)) and (value <= -9.99 or value >= 99)


def without_values(
    removed: list[tuple[float, int]], count: int, mean: float, std: float, low: float, high: float
) -> tuple[float, float] | None:
    """The mean and standard deviation of the other values, if there are any."""
    left = count - sum(n for _, n in removed)
    if left <= 0:
        return None
    if not math.isfinite(std * std):
        return 0.0, 0.0
    shift = -sum(n * (value - mean) for value, n in removed) / left
    squares = count * std * std - sum(n * (value - mean) * (value - mean) for value, n in removed)
    return min(max(mean + shift, low), high), math.sqrt(max(squares / left - shift * shift, 0))


def _stands_apart(value: float, rest: tuple[float, float] | None) -> bool:
    if rest is None:
        return value <= -999 or value >= 1e20
    mean, std = rest
    distance = abs(value - mean)
    if distance < 0.5 * abs(value):
        return False
    if abs(value) >= 1e19:
        return distance > 50 * std
    # Concentrations and rain have long upper tails, which providers clip at such numbers too.
    if value > 0 and std > 0.5 * abs(mean):
        return value >= 999 and distance > 200 * std
    return distance > (10 if value <= -99 else 25) * std


def _looks_lognormal(
    name: str, attrs: Mapping[str, Any], minimum: float, maximum: float, mean: float, std: float
) -> bool:
    words = " ".join((name.lower(), text_of(attrs, "standard_name")))
    if mean <= 0 or minimum < -0.1 * mean or "log" in f"{name.lower()} {text_of(attrs, 'units')}":
        return False
    declared = "log" in (text_of(attrs, "display_scale"), text_of(attrs, "colorBarScale"))
    if declared or _LOGNORMAL.search(words):
        return maximum > 3 * mean or 0 < 10 * minimum < maximum
    return minimum > 0 and std > mean and maximum > 100 * minimum
