"""The kinds of value that settings take, and how each is read."""

import math
import os
import re
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    WrapValidator,
)

from xdineof.errors import InputError

_DAYS_PER_UNIT = {"min": 1 / 1440, "h": 1 / 24, "hour": 1 / 24, "d": 1.0, "day": 1.0}


def duration_in_days(text: str) -> float:
    """Read a duration such as `90min`, `6h`, `1.5d` or `-2 days`."""
    match = re.fullmatch(r"\s*([+-]?\d{1,9}(?:\.\d{1,9})?)\s*(min|hour|h|day|d)s?\s*", text)
    if not match:
        raise ValueError(f"{text!r} is not a duration; give a unit, as in 6h or 2d")
    return float(match[1]) * _DAYS_PER_UNIT[match[2]]


def _duration(text: str) -> str:
    duration_in_days(text)
    return text


def _is_array(value: Any) -> bool:
    # Whoever holds an array has imported xarray, and `--help` must not wait for it.
    xarray = sys.modules.get("xarray")
    return bool(xarray and isinstance(value, xarray.DataArray))


def listed(value: Any) -> Any:
    alone = isinstance(value, str | int | float | os.PathLike) or _is_array(value)
    return [value] if alone else value


def _spelt(value: Any) -> Any:
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _dated(value: Any) -> Any:
    """TOML and Python users write dates without quotes."""
    return value.isoformat() if hasattr(value, "isoformat") else value


def unset(value: Any) -> Any:
    """A flag or a recipe cannot give None."""
    return None if isinstance(value, str) and value.lower() == "none" else value


def as_bounds(value: Any) -> Any:
    """None stands for an open side, since JSON has no infinity."""
    if unset(value) is None or (isinstance(value, str) and value == "auto"):
        return unset(value) or "none"
    try:
        low, high = map(unset, [value] if isinstance(value, str) else value)
        low, high = (
            float(-math.inf if low is None else low),
            float(math.inf if high is None else high),
        )
    except (TypeError, ValueError, OverflowError):
        raise ValueError("give LOW HIGH, none or auto; either number may be infinite") from None
    if not low < high:
        raise ValueError("LOW must be below HIGH")
    return tuple(side if math.isfinite(side) else None for side in (low, high))


Duration = Annotated[str, AfterValidator(_duration)]
Bounds = Literal["auto", "none"] | tuple[float | None, float | None]
Date = Annotated[str, BeforeValidator(_dated)]
Place = Annotated[str, BeforeValidator(_spelt)]

ARRAY = "<DataArray>"
"""What a store records of a setting that was given as an array."""


class GivenArray(str):
    """A DataArray as a setting. As text it is `ARRAY`, so it prints and records like the others."""

    array: Any

    @classmethod
    def of(cls, array: Any) -> Self:
        given = cls(ARRAY)
        given.array = array
        return given

    def __eq__(self, other: object) -> bool:
        return self.array is other.array if isinstance(other, GivenArray) else other == ARRAY

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = str.__hash__


def text_or_array(value: Any, as_text: Callable[[Any], str] = str) -> str:
    if _is_array(value):
        return GivenArray.of(value)
    value = _spelt(value)
    if not isinstance(value, str | bytes):
        raise InputError(f"give FILE#VAR or an xarray DataArray, not {type(value).__name__}")
    return value if isinstance(value, GivenArray) else as_text(value)


if TYPE_CHECKING:
    TextOrArray = str | Any
else:
    TextOrArray = Annotated[str, WrapValidator(lambda value, text: text_or_array(value, text))]
