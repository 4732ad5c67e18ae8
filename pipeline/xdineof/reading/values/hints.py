"""What the statistics of a variable say about the way that it should be read."""

import logging
import math
import re
from collections.abc import Mapping
from typing import Any

from xdineof.conventions.attributes import text_of
from xdineof.errors import InputError
from xdineof.settings import Variable

logger = logging.getLogger(__name__)
_LOGNORMAL = re.compile(r"chl|turbidity|suspended|(^|[\W_])(spm|tsm|tur|kd_?490|cdom|poc)($|[\W_])")
_INTEGER_LIMITS = ("32767", "32768", "65535", "2147483647", "2147483648")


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
    """Refuse an undeclared sentinel, and suggest --log. The statistics are of all finite values."""
    if not count:
        return
    minimum, maximum, mean, std = map(float, (minimum, maximum, mean, std))
    ends = [(minimum, int(count_at_minimum)), (maximum, int(count_at_maximum))]
    suspects = [end for end in dict(ends).items() if _looks_like_sentinel(end[0])]
    # One sentinel can hide another, by widening the spread of the rest.
    for removed in (suspects, *([suspect] for suspect in suspects)):
        rest = _without(removed, int(count), mean, std, minimum, maximum)
        if removed and all(_stands_apart(value, rest) for value, _ in removed):
            texts = [f"{value:.7g}" for value, _ in removed]
            raise InputError(
                f"{name} is {' or '.join(texts)} in {sum(n for _, n in removed):,} cells, far from "
                "its other values, so this probably marks gaps; declare it with "
                + " ".join(f"--missing-value={text}" for text in texts)
            )
    if not settings.log and _looks_lognormal(name, attrs, minimum, maximum, mean, std):
        logger.warning(
            "%s runs from %.3g to %.3g with a mean of %.3g, as if log-normal; consider --log",
            *(name, minimum, maximum, mean),
        )


def _looks_like_sentinel(value: float) -> bool:
    """Nines, the limit of an integer type at any decimal scale, or a large power of ten."""
    digits = f"{abs(value):.6e}".partition("e")[0].replace(".", "").rstrip("0")
    if abs(value) >= 1e30 or (abs(value) >= 1e9 and digits in ("1", "2147484")):
        return True
    if digits in _INTEGER_LIMITS or (value <= -1000 and digits == "1"):
        return True
    return bool(re.fullmatch("99+|888+", digits)) and (value <= -9.99 or value >= 99)


def _without(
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
