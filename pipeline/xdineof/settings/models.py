"""Every setting, with its default and its help text."""

import math
import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    model_validator,
)

from xdineof.settings.kinds import (
    Bounds,
    Date,
    Duration,
    Place,
    TextOrArray,
    as_bounds,
    duration_in_days,
    listed,
    unset,
)
from xdineof.settings.strict import StrictModel

Method = Literal["auto", "dineof", "projection", "oi", "kalman", "smoother", "dineofoi"]
MAX_MODES = 200
MAX_DRIFT = 2.0
"""Ordinary new data stays well below this; see docs/operations.md."""


class Reading(StrictModel):
    """How one variable is taken from its files.

    In Python, `mask`, `climatology`, `validation` and `covariate` take an xarray DataArray in place
    of FILE#VAR.
    """

    log: bool = False
    """Work in log10, as suits chlorophyll. Values <= 0 count as missing."""
    mask: TextOrArray | None = None
    """FILE#VAR, nonzero over the cells to fill, or a concentration of sea ice. It may change in
    time. Default: every cell observed at least once."""
    level: float | None = None
    """The one depth or height to take, by its coordinate value. Default: all of them."""
    bbox: tuple[float, float, float, float] | None = None
    """Keep this box: WEST SOUTH EAST NORTH, in degrees."""
    start: Date | None = None
    """Keep images from this ISO date on."""
    end: Date | None = None
    """Keep images up to this ISO date, inclusive."""
    missing_value: Annotated[tuple[float, ...], BeforeValidator(listed)] = ()
    """A value that marks gaps although the files do not say so. May be repeated."""
    scale_factor: float | None = None
    """Multiply the stored numbers by this, in place of the factor that the files give."""
    add_offset: float | None = None
    """Then add this, in place of the offset that the files give."""
    duplicate_times: Literal["error", "mean", "first", "last"] = "error"
    """What to do with several images of one time. A mean weighs them by declared errors."""
    skip_bad_files: bool = False
    """Leave out corrupt or mismatched files, naming each."""
    date_pattern: str | None = None
    """Where each file's name holds its date, in strftime codes, such as _%Y%m%d_."""
    keep_where: Annotated[tuple[str, ...], BeforeValidator(listed)] = ()
    """Keep only the values where this rule holds, such as "QC bits 0-1 == 0". May be repeated.
    `all` also keeps those that their quality flags call bad."""
    min_quality: int = Field(default=4, ge=0, le=5)
    """The lowest GHRSST quality_level to accept."""
    sses_bias: bool = False
    """Subtract the GHRSST sses_bias."""
    sses_error: bool = False
    """Weigh observations by the GHRSST sses_standard_deviation."""
    error_var: str | None = None
    """The variable holding each observation's error standard deviation."""
    variance_var: str | None = None
    """The variable holding the variance within each cell. Needs count_var."""
    count_var: str | None = None
    """The variable holding the number of measurements in each cell."""
    climatology: TextOrArray | None = None
    """Remove a seasonal cycle and restore it afterwards: fit, or FILE#VAR of months or days."""
    validation: TextOrArray = "clouds"
    """The points set aside to judge the fit: clouds, random, or FILE#VAR, nonzero at the points."""
    covariate: Annotated[tuple[TextOrArray, ...], BeforeValidator(listed)] = ()
    """INPUT#VAR: a field that helps to fill this one and is not written. May be repeated."""


class Limits(StrictModel):
    """Which values of one variable's analysis are written."""

    bounds: Annotated[Bounds, BeforeValidator(as_bounds)] = "auto"
    """Keep the fill from LOW to HIGH. With auto, in its valid and its physical range. Or none."""
    max_gap: Annotated[Duration | None, BeforeValidator(unset)] = None
    """Leave a gap empty if its pixel has no observation within this time, such as 5d."""
    max_error: Annotated[float | None, BeforeValidator(unset)] = Field(default=None, gt=0)
    """Leave a gap empty if its error is larger, in the units of NAME_error."""

    @model_validator(mode="after")
    def _gap_has_no_sign(self) -> Self:
        if self.max_gap and duration_in_days(self.max_gap) < 0:
            raise ValueError("max_gap must not be negative")
        return self

    def interval(self) -> tuple[float, float]:
        """The bounds that are given as numbers. Other sides are infinite."""
        low, high = (None, None) if isinstance(self.bounds, str) else self.bounds
        return -math.inf if low is None else low, math.inf if high is None else high


INHERITED = (*Reading.model_fields, *Limits.model_fields)
"""The settings that each variable may have its own value of."""


class Variable(Limits, Reading):
    """One variable of a joint run. What it leaves unset comes from the run's settings."""

    name: str
    """Its name in the input and in the output."""
    path: str | None = None
    """Where the input has it, if not under its name: GROUP/NAME."""
    inputs: Annotated[tuple[Place, ...], BeforeValidator(listed)] = ()
    """Its own files, folders, globs or URLs."""
    lags: Annotated[tuple[int | Duration, ...], BeforeValidator(listed)] = Field(
        default=(0,), min_length=1, max_length=32
    )
    """Shifts in images or as durations. With a lag of -1, time t sees the image before it."""
    scale: float | None = Field(default=None, gt=0)
    """What its anomalies are divided by. Default: their standard deviation."""

    @model_validator(mode="before")
    @classmethod
    def _name_without_group(cls, values: Any) -> Any:
        name = values.get("name") if isinstance(values, Mapping) else None
        if isinstance(name, str) and "/" in name and not values.get("path"):
            return {**values, "name": name.rpartition("/")[2], "path": name}
        return values


class Execution(StrictModel):
    """Where and how a job runs. None of this changes the values beyond solver tolerance."""

    workers: int | None = Field(default=None, ge=1, le=1024)
    """Start a local cluster of this many single-threaded workers. Default: threads."""
    scheduler: str | None = None
    """Join the Dask scheduler at this address."""
    memory_limit: str | None = None
    """Memory per worker, such as 4GB. On threads, for the whole process."""
    scratch: Place | None = None
    """A folder or URL for staged data, removed afterwards. Default: beside the output."""
    disk_cache: str | None = None
    """Disk space that each worker may use for copies of remote data, or 0. Default: 10GB."""
    storage_options: dict[str, Any] = Field(default={}, repr=False)
    """Options for fsspec, as JSON: flat, by protocol or by URL prefix. Never recorded."""
    summary: Place | None = None
    """Write a JSON summary of the run, with stage timings, to this file or URL."""
    quiet: bool = False
    """Print only warnings and errors."""

    @model_validator(mode="after")
    def _one_cluster(self) -> Self:
        if self.workers and self.scheduler:
            raise ValueError("give either workers or scheduler, not both")
        return self


class Settings(Execution, Limits, Reading):
    """Everything that steers a run. Flags, recipe keys and keywords of `fill` share these names."""

    var: Annotated[tuple[str, ...], BeforeValidator(listed)] = ()
    """The variable to fill. Repeat it to fill several together. Default: the only candidate."""
    variables: tuple[Variable, ...] = ()
    """Variables with their own inputs, masks, lags and so on, in place of var."""
    method: Method = "auto"
    """How to fill the gaps."""
    modes: int | None = Field(default=None, ge=1, le=MAX_MODES)
    """Use exactly this many EOFs. Default: validation chooses."""
    max_modes: int = Field(default=40, ge=1, le=MAX_MODES)
    """The most EOFs that validation may choose."""
    filter_alpha: float | None = Field(default=None, ge=0)
    """Strength of DINEOF's temporal filter, in median time steps squared. Default: validated."""
    filter_steps: int = Field(default=3, ge=1, le=1000)
    """Diffusion steps of the temporal filter."""
    tolerance: float = Field(default=1e-3, gt=0)
    """DINEOF stops when the gaps change by less than this share of the standard deviation."""
    max_iterations: int = Field(default=300, ge=1)
    """The most DINEOF iterations for each number of modes."""
    fit_pixels: int | None = Field(default=None, ge=100)
    """How many pixels the number of modes is chosen on. Default: up to 50,000, by size."""
    min_coverage: float = Field(default=0.05, ge=0, le=1)
    """Images and pixels with a smaller observed share stay out of the EOF fit."""
    seed: int = Field(default=0, ge=0, lt=2**32)
    """The seed of every random choice."""
    eofs: Place = "dineof"
    """For projection, oi, kalman and smoother: dineof, pairwise, or the store of another run."""
    eof_period: tuple[Date, Date] | None = None
    """Fit the EOFs on this well-observed period only: START END, as ISO dates."""
    beta: float | None = Field(default=None, ge=0, lt=1)
    """The share of variance spread evenly over all modes. Default: tuned."""
    length_km: float | None = Field(default=None, gt=0)
    """Correlation length of the local OI; in pixels without coordinates. Default: calibrated."""
    time_scale: Duration | None = None
    """Correlation time of the local OI, such as 6h or 2d. Default: calibrated."""
    snr: float | None = Field(default=None, gt=0)
    """Signal-to-noise variance ratio of the local OI. Default: calibrated."""
    tile_size: int | None = Field(default=None, ge=8)
    """The side of the local OI's tiles in pixels, without halos. Default: 128, memory allowing."""
    combination: Literal["optimal", "simple"] = "optimal"
    """For dineofoi: the iterated combination, or simply DINEOF plus local OI of its residuals."""
    iterations: int = Field(default=1, ge=0, le=100)
    """For dineofoi: iterations of the optimal combination."""
    write_scales: bool = False
    """Also write NAME_large_scale and NAME_small_scale."""
    screen: bool = False
    """Reject and refill outliers, such as undetected cloud."""
    screen_side: Literal["low", "high", "both"] = "low"
    """The side on which outliers are expected. Cloud makes SST low and chlorophyll high."""
    step: Annotated[Duration | None, BeforeValidator(unset)] = None
    """Give the output a regular time axis, such as 1d, filling the dates that have no image."""
    forecast: Annotated[Duration | None, BeforeValidator(unset)] = None
    """Add images for this long after the last, such as 3d. An update replaces them."""
    keep_observed: bool = False
    """Put the observations back, exactly, in place of the analysis."""
    ghrsst: bool = False
    """For NetCDF output: use GHRSST L4 names and packing."""
    overwrite: bool = False
    """Replace an existing result, once the new one is complete."""

    @model_validator(mode="before")
    @classmethod
    def _groups_as_variables(cls, values: Any) -> Any:
        """A result has no groups. day/sst is sst there, or day_sst if night/sst is filled too."""
        paths: Any = listed(values.get("var")) if isinstance(values, Mapping) else None
        texts = isinstance(paths, list | tuple) and all(isinstance(path, str) for path in paths)
        if not texts or values.get("variables") or not any("/" in path for path in paths):
            return values
        names = [path.rpartition("/")[2] for path in paths]
        variables = [
            {"name": path.strip("/").replace("/", "_") if names.count(name) > 1 else name}
            | ({"path": path} if "/" in path else {})
            for name, path in zip(names, paths, strict=True)
        ]
        return {**values, "var": (), "variables": variables}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        names = [*self.var, *(variable.name for variable in self.variables)]
        if self.var and self.variables:
            raise ValueError("give either var or variables, not both")
        if len(set(names)) < len(names):
            raise ValueError("a variable is named twice; for a lagged copy, set its lags")
        if self.time_scale and duration_in_days(self.time_scale) <= 0:
            raise ValueError("time_scale must be positive")
        for key, text in (("step", self.step), ("forecast", self.forecast)):
            if text and duration_in_days(text) < 1 / 86_400:
                raise ValueError(f"{key} must be positive, and at least a second")
        step = duration_in_days(self.step) if self.step else 0
        if self.forecast and duration_in_days(self.forecast) < 0.999_999 * step:
            raise ValueError("forecast must be at least one step")
        return self

    def variable(self, name: str) -> Variable:
        """The settings of a variable, with the run's as defaults.

        A level such as temp@10, and a component such as wdir_sine, have those of their variable.
        """
        named = name in (*self.var, *(v.name for v in self.variables))
        if not named and (level := re.fullmatch(r"(.+)@(-?\d+\.?\d*(e[-+]\d\d)?)", name)):
            chosen = {"name": name, "level": float(level[2])}
            return self.variable(level[1]).model_copy(update=chosen)
        direction = re.sub("_(co)?sine$", "", name)
        if not named and direction in (v.name for v in self.variables):
            return self.variable(direction).model_copy(update={"name": name})
        own = next((v for v in self.variables if v.name == name), Variable(name=name))
        inherited = (self.model_fields_set & set(INHERITED)) - own.model_fields_set
        return own.model_copy(update={key: getattr(self, key) for key in inherited})

    def recorded(self) -> dict[str, Any]:
        """The settings that decide the values, as JSON data."""
        dump = self.model_dump(mode="json", exclude={*Execution.model_fields, "overwrite"})
        dump["variables"] = [v.model_dump(mode="json", exclude_unset=True) for v in self.variables]
        return dump
