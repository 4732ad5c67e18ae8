"""The keywords of each Python function, typed so that editors can complete them.

The settings models give their meanings and validate them. A test keeps the two alike.
"""

import os
from collections.abc import Mapping, Sequence
from datetime import date
from typing import Any, Literal, TypedDict

import xarray as xr

from xdineof.errors import InputError
from xdineof.settings import Method, Settings, Variable, suggestion

PathOrURL = str | os.PathLike[str]
Store = PathOrURL | xr.Dataset
"""The store of a fill, or the Dataset that it returned."""
Names = str | Sequence[str]
Box = Sequence[float]


class AccessOptions(TypedDict, total=False):
    storage_options: dict[str, Any]
    quiet: bool


class ClusterOptions(AccessOptions, total=False):
    workers: int | None
    scheduler: str | None
    memory_limit: str | None


class RunOptions(ClusterOptions, total=False):
    scratch: PathOrURL | None
    disk_cache: str | None
    summary: PathOrURL | None


class UpdateOptions(RunOptions, total=False):
    skip_bad_files: bool
    covariate: PathOrURL | xr.DataArray | Sequence[PathOrURL | xr.DataArray]


class FitOptions(TypedDict, total=False):
    log: bool
    mask: PathOrURL | xr.DataArray | None
    start: str | date | None
    end: str | date | None
    climatology: PathOrURL | xr.DataArray | None
    validation: PathOrURL | xr.DataArray
    covariate: PathOrURL | xr.DataArray | Sequence[PathOrURL | xr.DataArray]
    modes: int | None
    max_modes: int
    filter_alpha: float | None
    filter_steps: int
    tolerance: float
    max_iterations: int
    fit_pixels: int | None
    min_coverage: float
    seed: int
    eofs: PathOrURL
    eof_period: Sequence[str | date] | None
    beta: float | None
    length_km: float | None
    time_scale: str | None
    snr: float | None
    tile_size: int | None
    combination: Literal["optimal", "simple"]
    iterations: int
    screen: bool
    screen_side: Literal["low", "high", "both"]
    bounds: Literal["auto", "none"] | Sequence[float | None] | None
    overwrite: bool


class RefitOptions(RunOptions, FitOptions, total=False):
    method: Method
    write_scales: bool
    max_gap: str | None
    max_error: float | None
    step: str | None
    forecast: str | None
    keep_observed: bool


class ReadingOptions(TypedDict, total=False):
    level: float | None
    bbox: Box | None
    missing_value: float | Sequence[float]
    date_pattern: str | None
    keep_where: Names
    min_quality: int
    sses_bias: bool
    sses_error: bool
    error_var: str | None
    variance_var: str | None
    count_var: str | None


class InputOptions(ReadingOptions, total=False):
    skip_bad_files: bool
    var: Names
    variables: Sequence[Variable | Mapping[str, Any]]
    scale_factor: float | None
    add_offset: float | None
    duplicate_times: Literal["error", "mean", "first", "last"]


class FillOptions(RefitOptions, InputOptions, total=False):
    ghrsst: bool


class CompareOptions(ClusterOptions, FitOptions, InputOptions, total=False):
    method: Names
    output: PathOrURL | Sequence[PathOrURL] | None
    scratch: PathOrURL | None


class MergeOptions(RunOptions, ReadingOptions, total=False):
    start: str | date | None
    end: str | date | None
    log: bool
    skip_bad_files: bool
    overwrite: bool


class AverageOptions(ClusterOptions, total=False):
    period: str | None
    maps: bool
    members: int | None
    var: Names
    bbox: Box | None
    mask: PathOrURL | xr.DataArray | None
    output: PathOrURL | Sequence[PathOrURL] | None
    overwrite: bool


class EnsembleOptions(ClusterOptions, total=False):
    seed: int
    var: Names
    bbox: Box | None
    start: str | date | None
    end: str | date | None
    overwrite: bool
    scratch: PathOrURL | None


class ValidateOptions(AccessOptions, total=False):
    var: str | None
    against: Store | None
    units: str | None
    date_order: Literal["dmy", "mdy", "ymd"] | None
    missing_value: float | Sequence[float]
    level: float | None
    position: tuple[float, float] | None
    max_time_gap: str | None
    max_distance_km: float | None
    base_error: float | None


class ReportOptions(ClusterOptions, total=False):
    output: PathOrURL | None
    var: Names
    overwrite: bool


def accepted(options: Mapping[str, Any], kind: type) -> dict[str, Any]:
    """`options`, if all of them are keys of `kind`."""
    for key in options:
        if key not in kind.__annotations__:
            hint = suggestion(key, kind.__annotations__)
            if key in Settings.model_fields:
                raise InputError(f"the setting {key!r} does not apply here; leave it out")
            raise InputError(f"unknown key {key!r}{hint}")
    return dict(options)


def path(value: Any, role: str) -> str:
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"{role} must be a path or URL, not {type(value).__name__}")
    return os.fspath(value)


def listed(value: Any) -> Any:
    """For a keyword that takes one value or several."""
    if value is None:
        return ()
    return (value,) if isinstance(value, str | int | float | os.PathLike) else value


def merged(settings: Settings | None, options: Mapping[str, Any]) -> Settings:
    """`options` take precedence over what is set in `settings`."""
    if settings and not isinstance(settings, Settings):
        raise InputError(
            f"the second argument must be Settings, not {type(settings).__name__}; give anything "
            'else by keyword, as in output="filled.zarr"'
        )
    chosen = {key: getattr(settings, key) for key in settings.model_fields_set} if settings else {}
    return Settings.parse(chosen | accepted(options, FillOptions))
