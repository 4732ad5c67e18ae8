"""What a reader of points is asked for, and what it returns."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from pydantic import field_validator

from xdineof.settings import StrictModel

MAX_POINTS = 5_000_000
DateOrder = Literal["dmy", "mdy", "ymd"]
GEOGRAPHIC = ("latitude", "longitude")


class PointOptions(StrictModel):
    """What the user says about a file of points, where the file itself does not."""

    date_order: DateOrder | None = None
    missing_value: tuple[float, ...] = ()
    level: float | None = None
    position: tuple[float, float] | None = None

    @field_validator("position")
    @classmethod
    def _on_the_globe(cls, position: tuple[float, float] | None) -> tuple[float, float] | None:
        if position and (abs(position[0]) > 90 or abs(position[1]) > 360):
            raise ValueError("give the latitude and then the longitude, in degrees north and east")
        return position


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
    depths: np.ndarray | None = None
    used: frozenset[str] = frozenset()
    """The `PointOptions` that had an effect on reading."""
    to_project: bool = False
    """Whether the positions are in degrees, although the result has only x and y."""

    @classmethod
    def joined(cls, parts: Sequence["InSituPoints"]) -> "InSituPoints":
        """Those of several files, which share their units."""
        depths = [np.full(len(p.days), np.nan) if p.depths is None else p.depths for p in parts]
        return cls(
            parts[0].name,
            next((part.units for part in parts if part.units), ""),
            np.concatenate([part.values for part in parts]),
            [np.concatenate(axis) for axis in zip(*(p.positions for p in parts), strict=True)],
            np.concatenate([part.days for part in parts]),
            np.concatenate([part.slack for part in parts]),
            np.concatenate(depths) if any(part.depths is not None for part in parts) else None,
            frozenset().union(*(part.used for part in parts)),
        )
