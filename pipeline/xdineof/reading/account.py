"""How a variable is read, in words, so that a user can check it before a fill."""

from collections.abc import Iterator, Sequence
from importlib.util import find_spec

import numpy as np

from xdineof.conventions.calendars import GREGORIAN
from xdineof.conventions.projections import crs_of, mapping_of
from xdineof.conventions.times import typical_step
from xdineof.reading.grid.grid import Grid
from xdineof.reading.parts import Part
from xdineof.reading.time.axis import TimeAxis
from xdineof.reading.values.rejections import KEEP_ALL
from xdineof.settings import Variable

_ORIGINS = {
    "axis": "the time axis",
    "bounds": "the middle of the time bounds",
    "numbers": "plain numbers for the date and the time of day",
    "elapsed": "the time axis, in days",
    "attributes": "the files' time coverage",
    "name": "the files' names",
    "folder": "the folders' names",
    "pattern": "--date-pattern",
    "nothing": "their order alone",
}


def of_reading(parts: Sequence[Part], lead: Part, settings: Variable) -> dict[str, str]:
    """Describe what the sources declare. The earliest one, `lead`, speaks for all."""
    packings = {(part.decoder.packing.scale, part.decoder.packing.offset) for part in parts}
    differing = f"; the files have {len(packings)} packings" if len(packings) > 1 else ""
    origins = dict.fromkeys(_ORIGINS[part.times.origin] for part in parts)
    derivation = lead.derivation
    errors = derivation.error or (
        derivation.variance and f"{derivation.variance} and {derivation.count}"
    )
    return {
        "packing": _packing(lead) + differing,
        "gaps": "; ".join(_gaps(lead)),
        "rules": "; ".join(_rules(lead, settings)) or "none",
        "errors": f"from {errors}" if errors else "none given",
        "dated by": " and ".join(origins),
    }


def _packing(part: Part) -> str:
    packing = part.decoder.packing
    if not packing.packed:
        return f"{packing.stored.name}, taken as it is"
    scale, offset = float(packing.scale or 1), float(packing.offset or 0)
    return f"{packing.stored.name} times {scale:.7g} plus {offset:.7g}"


def _gaps(part: Part) -> Iterator[str]:
    decoder = part.decoder
    yield "NaN"
    if decoder.stored_gaps:
        yield "stored as " + " or ".join(f"{code:.10g}" for code in sorted(decoder.stored_gaps))
    if values := [(low + high) / 2 for low, high in (*decoder.gaps, *decoder.user_gaps)]:
        yield "equal to " + " or ".join(f"{value:.7g}" for value in values)
    if np.isfinite(decoder.valid_range).any():
        yield "outside {:.6g} to {:.6g}".format(*decoder.valid_range)


def _rules(part: Part, settings: Variable) -> Iterator[str]:
    derivation = part.derivation
    if derivation.quality:
        yield f"keep where {derivation.quality} >= {derivation.min_quality}"
    yield from (f"leave out land and ice by {name}" for name, _ in derivation.flags)
    yield from (f"leave out what {bad.names[0]} flags as bad" for bad in derivation.bad)
    given = [rule for rule in settings.keep_where if rule != KEEP_ALL]
    yield from (f"keep where {rule}" for rule in given)
    if len(derivation.keep) > len(given):
        yield "keep where its valid_pixel_expression holds"
    if derivation.bias:
        yield f"subtract {derivation.bias}"
    if settings.log:
        yield "work in log10, and leave out values <= 0"


def of_times(time: TimeAxis) -> str:
    span = f"{len(time):,} from {time.label(0)} to {time.label(len(time) - 1)}"
    if len(time) < 2:
        return span
    step, longest = typical_step(time.days), np.diff(time.days).max()
    pause = f" and at most {duration(longest)}" if longest > 1.5 * step else ""
    calendar = (
        f", in the {time.calendar} calendar" if time.calendar not in (None, GREGORIAN) else ""
    )
    return f"{span}, usually {duration(step)}{pause} apart{calendar}"


def duration(days: float) -> str:
    """Spell a time in the largest unit that it has one of."""
    units = (("day", 1), ("hour", 24), ("minute", 1440), ("second", 86_400))
    unit, per_day = next((each for each in units if days * each[1] >= 0.9995), units[-1])
    count = f"{days * per_day:.4g}"
    return f"{count} {unit}{'s' * (count != '1')}"


def of_grid(grid: Grid) -> str:
    is_stations = len(grid.dims) == 1
    size = f"{grid.shape[1]:,} stations" if is_stations else "{} x {} cells".format(*grid.shape)
    if grid.y_km is not None and grid.x_km is not None:
        mapping = mapping_of(grid.coords)
        crs = crs_of(mapping) if mapping and find_spec("pyproj") else None
        system = mapping.get("grid_mapping_name", "an unknown projection")
        system = crs.name if crs and crs.name not in ("unknown", "undefined") else system
        step = f" of {np.diff(grid.x_km).mean():.4g} km" if len(grid.x_km) > 1 else ""
        return f"{size}{step} in {system}"
    if grid.latitude is None or grid.longitude is None:
        return f"{size} without positions, so distances are in pixels"
    north, east = (
        f"{np.nanmin(a):.6g} to {np.nanmax(a):.6g}" for a in (grid.latitude, grid.longitude)
    )
    return f"{size}, at latitudes {north} and longitudes {east}"
