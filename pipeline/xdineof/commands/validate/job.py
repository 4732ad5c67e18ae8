"""Open a result and a reference of any kind, and compare them."""

import glob
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from xdineof.commands.validate import at_points, effects, on_grid
from xdineof.commands.validate.other_tools import OtherFill, Run
from xdineof.commands.validate.request import Request
from xdineof.conventions.levels import at_level
from xdineof.conventions.references import split
from xdineof.errors import InputError
from xdineof.output import levels
from xdineof.output.filled import Filled
from xdineof.output.result import Result
from xdineof.reading import Series, open_series
from xdineof.reading.formats.discovery import NETCDF_NAME, discover
from xdineof.reading.formats.sources import FileSource
from xdineof.reading.points.in_situ import GEOGRAPHIC, Wanted
from xdineof.reading.points.opening import VariableAndPoints, read_if_points
from xdineof.settings import Settings
from xdineof.storage.locations import Location


def validate(output: str, reference: str, request: Request) -> dict[str, Any]:
    """Everything that `xdineof validate` reports, as JSON data but for NaN."""
    options = request.storage_options
    path, named = _split(reference, options)
    result = Result.open(Location.parse(output, options))
    run = _at_level(result, request.var or _default(result, named), request.level)
    other = _other(run, request.against, options) if request.against else None
    stores = [each.result for each in (run, other) if isinstance(each, Filled)]
    wanted = _wanted(run, named)
    projected = wanted.axes != GEOGRAPHIC and run.grid.projection() is not None
    if request.position and wanted.axes != GEOGRAPHIC and not projected:
        raise InputError(
            f"--position is in degrees, and {result.location} has no latitudes and longitudes; "
            f"give the reference columns for {' and '.join(wanted.axes)}"
        )

    given = request
    if request.level is None and levels.slot_of(result.stacks, run.name):
        request = request.model_copy(update={"level": run.grid.levels[0]})

    sources = discover([path], options)
    name, points = (_in_any_axes if projected else read_if_points)(sources, wanted, request)
    scattered = points is not None
    if points:
        found, used = at_points.compare(run, other, points, request), set(points.used)
        if points.depths is not None and np.isfinite(points.depths).any():
            used.add("level")
    else:
        series = _open_grid(path, name, request)
        undeclared = request.model_copy(update={"missing_value": ()})
        plain = _open_grid(path, name, undeclared) if request.missing_value else None
        found, used = on_grid.compare(run, other, series, request, plain)
    places = [store.location for store in stores]
    if not all(place.is_local for place in (*places, sources[0].location)):
        used.add("storage_options")
    if given.var != run.name and levels.slot_of(result.stacks, run.name):
        used.add("level")
    effects.report_unused(given, used, run, scattered)
    for store in stores:
        store.require_unchanged()
    return {
        "output": str(result.location),
        "variable": run.name,
        "units": "log10" if run.log else run.units,
        "reference": str(Location.parse(path, options)),
        "reference_variable": name,
        "kind": "points" if scattered else "grid",
        **found,
        "diagnostics": {
            "method": result.parsed("settings")["method"],
            "noise_std": run.noise,
            "validation": result.parsed("validation").get(run.name),
            "consistency": result.parsed("choices").get("consistency"),
            "checks": result.parsed("choices").get("checks", {}).get(run.name),
        },
    }


def _in_any_axes(
    sources: Sequence[FileSource], wanted: Wanted, request: Request
) -> VariableAndPoints:
    """For a projected result: points by its own x and y, or else by latitude and longitude."""
    faults, name = [], None
    for axes in (GEOGRAPHIC,) if request.position else (wanted.axes, GEOGRAPHIC):
        try:
            name, points = read_if_points(sources, replace(wanted, axes=axes), request)
        except InputError as fault:
            faults.append(str(fault))
        else:
            if points:
                return VariableAndPoints(name, replace(points, to_project=axes == GEOGRAPHIC))
    if name and not faults:
        return VariableAndPoints(name, None)
    raise InputError(". Read by latitude and longitude, ".join(dict.fromkeys(faults)))


def _split(reference: str, options: dict[str, Any]) -> tuple[str, str | None]:
    """FILE and NAME of FILE#NAME. A local file may have a # in its own name."""
    path, name = split(reference)
    whole = Location.parse(reference, options)
    has_groups = NETCDF_NAME.search(path) or path.endswith(".zarr")
    in_folder = "/" in re.sub(r"[(\[].*", "", name or "") and not has_groups
    if not path or in_folder or (whole.is_local and whole.exists()):
        return reference, None
    return path, name or None


def _default(result: Result, named: str | None) -> str:
    if len(result.variables) == 1:
        return result.variables[0]
    if named in result.variables:
        return str(named)
    raise InputError(
        f"{result.location} holds {', '.join(result.variables)}; choose with --var NAME"
    )


def _at_level(result: Result, name: str, level: float | None) -> Filled:
    """`name` is a variable, or one of its levels."""
    stack = next((own for own in result.stacks if own.variable == name), None)
    if stack is None:
        return Filled.open(result, name)
    values = np.asarray(result.array(stack.dim)[...], float)
    if level is None or not at_level(values, level).any():
        fault = "several levels" if level is None else f"no level {level:g}"
        raise InputError(
            f"{result.location} has {fault} of {name}; choose one with --level: "
            f"{', '.join(f'{value:g}' for value in values)}. To compare it with another depth of "
            f"the reference, give both, as in --var {stack.names[0]} --level 1"
        )
    return Filled.open(result, stack.names[abs(values - level).argmin()])


def _other(run: Filled, output: str, options: dict[str, Any]) -> Run:
    path, name = _split(output, options)
    location = Location.parse(path, options)
    try:
        result = Result.open(location)
    except InputError:
        if not location.exists() and not glob.has_magic(path):
            raise
        return _other_tools(run, path, name, options)
    name = name or (result.variables[0] if len(result.variables) == 1 else _variable(run))
    other = _at_level(result, name, run.grid.levels[0] if run.grid.levels else None)
    ours, theirs = _wanted(run, None), _wanted(other, None)
    if (ours.axes, ours.calendar) != (theirs.axes, theirs.calendar):
        raise InputError(
            f"{result.location} has another calendar or kind of coordinates than "
            f"{run.result.location}; give two runs on like input"
        )
    return other


def _other_tools(run: Filled, path: str, name: str | None, options: dict[str, Any]) -> OtherFill:
    """Without a `name`, take the variable of the run's name, or else the only one."""
    chosen = {"storage_options": options, "level": next(iter(run.grid.levels), None)}
    try:
        found = open_series([path], Settings.parse(chosen | {"var": name or _variable(run)}), True)
    except InputError:
        if name:
            raise
        found = open_series([path], Settings.parse(chosen), borrowed=True)
    other = OtherFill(found[0], str(Location.parse(path, options)))
    kinds = [(each.grid.latitude is None, each.time.calendar) for each in (run, other)]
    if len(found) > 1 or kinds[0] != kinds[1]:
        raise InputError(
            f"{other.place} has other levels, another calendar or another kind of coordinates "
            f"than {run.place}; give a fill of like input"
        )
    return other


def _variable(run: Filled) -> str:
    slot = levels.slot_of(run.result.stacks, run.name)
    return slot.stack.variable if slot else run.name


def _wanted(run: Filled, named: str | None) -> Wanted:
    grid = run.grid
    if grid.latitude is not None:
        return Wanted(_variable(run), named, GEOGRAPHIC, run.time.calendar)
    texts = [d for d in grid.dims if d in grid.coords and grid.coords[d].dtype.kind not in "fiu"]
    return Wanted(_variable(run), named, grid.dims, run.time.calendar, tuple(texts))


def _open_grid(path: str, name: str, request: Request) -> Series:
    shared = request.model_dump(include={"missing_value", "level", "storage_options"})
    series, *more = open_series([path], Settings.parse(shared | {"var": name}), borrowed=True)
    if more and series.level:
        raise InputError(
            f"the reference has {len(more) + 1} levels of {name}; choose one with --level: "
            + ", ".join(f"{value:g}" for value in series.level.values)
        )
    return series
