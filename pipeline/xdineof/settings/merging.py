"""The settings of a merge, and of each of its sources."""

from fractions import Fraction
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from xdineof.settings.kinds import Duration, Place, duration_in_days, listed
from xdineof.settings.models import Execution, Reading

MOST_SOURCES = 12
READING_RULES = (
    *("missing_value", "skip_bad_files", "date_pattern", "level", "keep_where", "min_quality"),
    *("sses_bias", "sses_error", "error_var", "variance_var", "count_var"),
)
"""The settings of a fill that say how to read a file. Each source may have its own."""
SELECTION = ("log", "bbox", "start", "end")
"""The settings of a fill that hold for a whole merge."""


class _PartOfReading(Reading):
    applies: ClassVar[tuple[str, ...]] = READING_RULES

    @model_validator(mode="after")
    def _only_what_applies(self) -> Self:
        if others := self.model_fields_set & set(Reading.model_fields) - set(self.applies):
            raise ValueError(f"the setting {min(others)!r} does not apply here; leave it out")
        return self


class MergeSource(_PartOfReading):
    """One sensor, product or set of points. What it leaves unset comes from the merge."""

    name: str = Field(min_length=1, max_length=100)
    """What it is called in messages, in the result and by `reference`."""
    inputs: Annotated[tuple[Place, ...], BeforeValidator(listed)] = ()
    """Its files, folders, globs or URLs."""
    var: str | None = None
    """Its variable or column. Default: the first source's, or else the only candidate."""
    units: str | None = None
    """Its units, in place of those that its files give."""
    error: float | None = Field(default=None, gt=0)
    """The error standard deviation of one pixel or point, in its own units, or under `log` in
    log10 units. Default: estimated."""
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    """For points: how to read a date such as 03/04/2021."""
    position: tuple[float, float] | None = None
    """For the series of one station that does not say where it is: LATITUDE LONGITUDE."""


class Merging(Execution, _PartOfReading):
    """Everything that steers a merge, but for its sources."""

    applies: ClassVar[tuple[str, ...]] = (*READING_RULES, *SELECTION)

    grid: Any = None
    """A step in degrees, a file, or xarray data. Default: the finest grid among the sources."""
    step: Duration = "1d"
    """The length of a time step."""
    reference: str | None = None
    """The source that has no bias. Default: the first."""
    overwrite: bool = False
    """Merge everything anew, and replace the earlier merge."""

    @field_validator("step")
    @classmethod
    def _long_enough(cls, step: str) -> str:
        if duration_in_days(step) < 0.999 / 1440:
            raise ValueError("a step is at least a minute")
        return step

    @field_validator("grid")
    @classmethod
    def _degrees_as_number(cls, grid: Any) -> Any:
        degrees = as_degrees(grid)
        if degrees is not None and not 1e-5 <= degrees <= 45:
            raise ValueError("give a step from 0.00001 to 45 degrees")
        return grid if degrees is None else degrees


def as_degrees(grid: Any) -> float | None:
    """Read a number, also from a text such as 0.05 or 1/24. Return None for anything else."""
    if not isinstance(grid, str):
        is_number = isinstance(grid, int | float) or getattr(grid, "shape", None) == ()
        return float(grid) if is_number else None
    try:
        return float(Fraction(grid) if "/" in grid and len(grid) < 40 else grid)
    except (ValueError, ZeroDivisionError):
        return None
