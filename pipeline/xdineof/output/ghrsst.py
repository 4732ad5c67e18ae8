"""A finished store with the names, units and packing of a GHRSST L4 file (GDS 2)."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from xdineof.conventions import flag_values, longitudes
from xdineof.conventions.attributes import text_of
from xdineof.conventions.calendars import DAY
from xdineof.conventions.quantities import is_anomaly
from xdineof.conventions.units import TO_KELVIN, temperature_unit, units_of
from xdineof.cubes.regions import indices_of
from xdineof.errors import InputError
from xdineof.output import cf, variables
from xdineof.output.canonical import Canonical
from xdineof.output.netcdf import blocks, new_file, new_variable, set_attrs
from xdineof.output.result import Result
from xdineof.reading import Grid, Series, TimeAxis
from xdineof.settings import Settings
from xdineof.storage.locations import Location

if TYPE_CHECKING:
    from netCDF4 import Dataset

FILL, LARGEST = -32768, 32767
WATER, LAND, ICE = 1, 2, 8
EPOCH_DAYS = 4018
"""From 1970 to 1981, which GHRSST counts from."""
SAMPLED_IMAGES, SAMPLED_SIDE, STRAY_SHARE = 5, 512, 0.01

_SST_NAMES = [f"sea_surface_{kind}temperature" for kind in ("", "foundation_", "skin_", "subskin_")]
_SST_NAMES.append("sea_water_temperature")


@dataclass(frozen=True)
class ShortIntegers:
    """Kelvin as 16-bit integers."""

    name: str
    offset: float
    least: int
    scale: float = 0.001

    @property
    def limits(self) -> tuple[float, float]:
        return self.offset + self.least * self.scale, self.offset + LARGEST * self.scale

    def attrs(self) -> dict[str, Any]:
        return {
            "units": "kelvin",
            "add_offset": self.offset,
            "scale_factor": self.scale,
            "valid_min": np.int16(self.least),
            "valid_max": np.int16(LARGEST),
        }

    def pack(self, kelvin: np.ndarray) -> np.ndarray:
        counts = np.rint((kelvin - self.offset) / self.scale)
        if (outside := (counts < self.least) | (counts > LARGEST)).any():
            raise self.misfit(self.name, kelvin[outside][0])
        return np.where(np.isnan(counts), FILL, counts).astype(np.int16)

    def misfit(self, name: str, kelvin: float) -> InputError:
        low, high = self.limits
        return InputError(
            f"{name} reaches {kelvin:.2f} K, and GHRSST packing holds {low:.2f} to {high:.2f} K; "
            "check the input's units and missing values, or leave out --ghrsst"
        )


SST = ShortIntegers("analysed_sst", 298.15, -LARGEST)
ERROR = ShortIntegers("analysis_error", 0.0, 0)


def check(inputs: Sequence[Series], settings: Settings) -> None:
    """Refuse, before the computation, what an L4 file cannot hold."""
    if need := _unmet_need(inputs, settings):
        raise InputError(f"--ghrsst {need}, or leave out --ghrsst")
    series = inputs[0]
    images, *grid = series.shape
    starts = (max((size - SAMPLED_SIDE) // 2, 0) for size in grid)
    rows, columns = (slice(a, min(a + SAMPLED_SIDE, n)) for a, n in zip(starts, grid, strict=True))
    times = np.unique(np.linspace(0, images - 1, SAMPLED_IMAGES).astype(int)).tolist()
    sample = np.array([series.values[slice(t, t + 1), rows, columns][0] for t in times], float)
    if series.domain is not None:
        sample = sample[:, series.domain[rows, columns]]
    factor, shift = TO_KELVIN[str(temperature_unit(series.attrs))]
    kelvin = sample[np.isfinite(sample)] * factor + shift
    stray = kelvin[(kelvin < SST.limits[0]) | (kelvin > SST.limits[1])]
    # A few bad observations need not carry the analysis out of range. Packing has the last word.
    if len(stray) > STRAY_SHARE * len(kelvin):
        raise SST.misfit(series.name, stray[abs(stray - SST.offset).argmax()])


def _unmet_need(inputs: Sequence[Series], settings: Settings) -> str | None:
    if inputs[0].level:
        return "holds one level; choose it with --level"
    if len(inputs) > 1:
        return f"holds one variable, not {len(inputs)}; fill the temperature alone"
    series = inputs[0]
    name, attrs, grid = series.name, series.attrs, series.grid
    standard = text_of(attrs, "standard_name")
    if settings.variable(name).log:
        return "holds errors in kelvin, not in log10 units; leave out --log"
    if settings.keep_observed:
        return "rounds to 0.001 K, so observations would not stay exact; leave out --keep-observed"
    if settings.write_scales:
        return "has no place for the separate scales; leave out --write-scales"
    if not temperature_unit(attrs):
        has = f"is in {str(attrs['units'])[:40]!r}" if units_of(attrs) else "has no units"
        return f"needs a temperature, and {name} {has}; set its units to K or degC if it is one"
    if is_anomaly(name, attrs):
        return f"needs a temperature, and {name} is an anomaly; fill the temperature itself"
    if standard and not standard.startswith(("sea_", "lake_", "surface_temperature")):
        return f"needs a water temperature, and {name} is {standard[:80]}; choose another --var"
    if series.time.calendar not in ("standard", "proleptic_gregorian"):
        return f"needs dates in the Gregorian calendar, and {name} has none; give it a time axis"
    if grid.latitude is None or len(grid.dims) == 1:
        return f"needs a grid with latitudes and longitudes, and {name} has none; add them"
    return None


def convert(store: Location, path: Path) -> None:
    result = Result.open(store)
    (name,) = result.names
    view = Canonical.of(result, name)
    source = result.array(name).attrs
    factor, shift = TO_KELVIN[str(temperature_unit(dict(source)))]
    standard = source.get("standard_name")
    standard = standard if standard in _SST_NAMES else _SST_NAMES[0]
    noise = factor * float(str(result.array(variables.ERROR.path(name)).attrs["noise_std"]))
    masked = cf.masked_meaning(result.array(variables.FLAG.path(name)).attrs)
    surfaces = np.full(flag_values.MASKED + 1, WATER, np.int8)
    surfaces[flag_values.LAND] = LAND
    surfaces[flag_values.MASKED] |= ICE * (masked == flag_values.ICE_MEANING)

    with new_file(path, "NETCDF4_CLASSIC") as file:
        _write_time(file, view.time)
        columns, dims = _write_grid(file, view.grid)
        sizes = dict(zip(("time", *dims), view.shape, strict=True))
        # Readers of L4 files take an image at a time.
        chunks = (1, *view.chunks[1:])
        sst, error, mask, flag = (
            new_variable(file, key, dtype, sizes, attrs | {"coordinates": "lon lat"}, chunks, fill)
            for key, dtype, fill, attrs in _variables(str(standard), noise, masked)
        )
        for block in blocks(view.shape, view.chunks):
            cells = indices_of(block[0]), indices_of(block[1]), columns[block[2]]
            sst[block] = SST.pack(view.read(name, *cells).astype(float) * factor + shift)
            error[block] = ERROR.pack(
                view.read(variables.ERROR.path(name), *cells).astype(float) * factor
            )
            flag[block] = origins = view.read(variables.FLAG.path(name), *cells)
            mask[block] = surfaces[origins]
        set_attrs(file, result.attrs | _global_attrs(file, view.time))


def _variables(
    standard: str, noise: float, masked: str
) -> list[tuple[str, str, int | None, dict[str, Any]]]:
    sst = {
        "long_name": "analysed sea surface temperature",
        "standard_name": standard,
        "units_metadata": "temperature: on_scale",
        "ancillary_variables": "analysis_error mask analysed_sst_flag",
    }
    error = {
        "long_name": "estimated error standard deviation of analysed_sst",
        "standard_name": f"{standard} standard_error",
        "units_metadata": "temperature: difference",
        "noise_std": noise,
    }
    mask = {
        "long_name": "sea/land field composite mask",
        "valid_min": np.int8(1),
        "valid_max": np.int8(31),
        "flag_masks": [WATER, LAND, 4, ICE, 16],
        "flag_meanings": "water land optional_lake_surface sea_ice optional_river_surface",
        "comment": "Water is the domain of the fill. Lakes and rivers are not marked, and ice only "
        "where a mask of it was given.",
    }
    return [
        (SST.name, "i2", FILL, sst | SST.attrs()),
        (ERROR.name, "i2", FILL, error | ERROR.attrs()),
        ("mask", "i1", -128, mask),
        (f"{SST.name}_flag", "i1", None, cf.flag_attrs(SST.name, masked)),
    ]


def _write_time(file: "Dataset", time: TimeAxis) -> None:
    seconds = np.rint((time.days - EPOCH_DAYS) * DAY) / 1000
    # The specification's 32-bit seconds would round fractions, and wrap outside 1913 to 2048.
    fits = (seconds == np.rint(seconds)).all() and abs(seconds).max() < 2**31 - 1
    attrs = {
        "long_name": "reference time of sst field",
        "standard_name": "time",
        "axis": "T",
        "units": "seconds since 1981-01-01 00:00:00",
        "calendar": time.calendar,
        "units_metadata": "leap_seconds: none",
    }
    new_variable(file, "time", "i4" if fits else "f8", {"time": len(time)}, attrs)[:] = seconds


def _write_grid(file: "Dataset", grid: Grid) -> tuple[np.ndarray, tuple[str, str]]:
    """Returns the canonical index of each of the file's columns, and its grid dimensions."""
    assert grid.latitude is not None and grid.longitude is not None
    columns = np.arange(grid.shape[1])
    wrapped = longitudes.wrapped(grid.longitude, rounding=0)
    if regular := grid.latitude.shape[1] == grid.longitude.shape[0] == 1:
        dims, north, east = ("lat", "lon"), grid.latitude[:, 0], wrapped[0]
        if grid.periodic:
            columns = np.argsort(east)
            east = east[columns]
        else:  # An axis must rise, so a region across the date line runs on past 180.
            east = grid.longitude[0] + (east[0] - grid.longitude[0, 0])
    else:
        dims = ("nj", "ni")
        north, east = (np.broadcast_to(each, grid.shape) for each in (grid.latitude, wrapped))
    sizes = dict(zip(dims, grid.shape, strict=True))
    for name, values, role, axis in (
        ("lat", north, "latitude", "Y"),
        ("lon", east, "longitude", "X"),
    ):
        attrs = {"long_name": role} | cf.AXES[role] | ({"axis": axis} if regular else {})
        own = {name: sizes[name]} if regular else sizes
        new_variable(file, name, "f4", own, attrs, fill=None if regular else np.nan)[:] = values
    return columns, dims


def _global_attrs(file: "Dataset", time: TimeAxis) -> dict[str, Any]:
    attrs: dict[str, Any] = {
        "processing_level": "L4",
        "gds_version_id": "2.0",
        "cdm_data_type": "grid",
    }
    for name in ("lat", "lon"):
        values = file[name][:]
        attrs[f"geospatial_{name}_min"] = np.nanmin(values)
        attrs[f"geospatial_{name}_max"] = np.nanmax(values)
    for edge, days in (("start", time.days[0]), ("end", time.days[-1])):
        stamp = str(np.datetime64(round(days * 86_400), "s"))
        attrs[f"time_coverage_{edge}"] = stamp.replace("-", "").replace(":", "") + "Z"
    return attrs
