"""The options of a validation."""

from typing import Any

from pydantic import Field

from xdineof.reading.points.in_situ import PointOptions
from xdineof.settings import Duration, Place


class Request(PointOptions):
    var: str | None = None
    against: Place | None = None
    units: str | None = None
    max_time_gap: Duration | None = None
    max_distance_km: float | None = Field(None, gt=0)
    base_error: float | None = Field(None, ge=0)
    storage_options: dict[str, Any] = Field({}, repr=False)
