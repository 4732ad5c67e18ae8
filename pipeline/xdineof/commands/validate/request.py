"""The options of a validation, and the points that it may be given."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from pydantic import Field

from xdineof.settings import Duration, Place, StrictModel

MAX_POINTS = 5_000_000
DateOrder = Literal["dmy", "mdy", "ymd"]
GEOGRAPHIC = ("latitude", "longitude")


class Request(StrictModel):
    var: str | None = None
    against: Place | None = None
    units: str | None = None
    date_order: DateOrder | None = None
    missing_value: tuple[float, ...] = ()
    level: float | None = None
    max_time_gap: Duration | None = None
    max_distance_km: float | None = Field(None, gt=0)
    base_error: float | None = Field(None, ge=0)
    storage_options: dict[str, Any] = Field({}, repr=False)


@dataclass(frozen=True)
class Wanted:
    """What a reader of points has to find."""

    variable: str
    """The result's name for it."""
    named: str | None
    """The column or variable that the user chose."""
    axes: tuple[str, ...]
    """`GEOGRAPHIC`, or the dimensions of a grid that has no latitudes."""
    calendar: str | None
    labelled: tuple[str, ...] = ()
    """Those of `axes` whose coordinates are texts."""


@dataclass(frozen=True, eq=False)
class InSituPoints:
    """NaN stands for what a point lacks."""

    name: str
    units: str
    values: np.ndarray
    positions: list[np.ndarray]
    days: np.ndarray
    """As in the result's `TimeAxis`. Infinite for a date that its calendar lacks."""
    slack: np.ndarray
    """Half the day or month that a date without a time stands for. `days` is its middle."""
