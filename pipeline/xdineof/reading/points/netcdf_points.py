"""In-situ points from NetCDF or Zarr: CF points, time series and trajectories, ragged or not."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod

import numpy as np

from xdineof.conventions import calendars
from xdineof.conventions.levels import at_level
from xdineof.conventions.roles import role_of
from xdineof.errors import InputError
from xdineof.reading.formats.faults import BadFile
from xdineof.reading.formats.raw import RawDataset, RawVariable
from xdineof.reading.formats.sources import FileSource, Source
from xdineof.reading.points import cells
from xdineof.reading.points.dates import in_calendar
from xdineof.reading.points.in_situ import (
    GEOGRAPHIC,
    MAX_POINTS,
    InSituPoints,
    PointOptions,
    Wanted,
)
from xdineof.reading.points.names import Heading, choose
from xdineof.reading.values.decoding import Decoder, decoded
from xdineof.reading.values.variables import candidates, gridded


@dataclass(frozen=True)
class _PointVariables:
    value: RawVariable
    positions: list[RawVariable]
    """Empty for a station that only --position places."""
    time: RawVariable
    depth: RawVariable | None


def find_variable(source: FileSource, wanted: Wanted) -> tuple[str, bool]:
    """The variable to compare with, and whether it is at points rather than on a grid."""
    try:
        with source.open() as dataset:
            names = [variable.name for variable in gridded(dataset)]
            name = wanted.named or wanted.variable
            if name not in names and ("/" in name or not names) and dataset.groups():
                return name, False  # Only grids are read from groups.
            if name not in names:
                if not wanted.named:
                    likely = [n for n in candidates(dataset) if not _is_index(dataset.variables[n])]
                    names = likely or names
                name = names[choose(list(map(Heading.of, names)), wanted, source)]
            return name, _layout(dataset, name, wanted) is not None
    except BadFile as fault:
        raise InputError(f"{source} {fault}; replace it") from None


def is_scattered(dataset: RawDataset, name: str) -> bool:
    """Whether a variable is at points with latitudes and longitudes, rather than on a grid."""
    return _layout(dataset, name, Wanted(name, name, GEOGRAPHIC, None)) is not None


def read_points(
    sources: Sequence[Source], name: str, wanted: Wanted, options: PointOptions
) -> InSituPoints:
    parts: list[InSituPoints] = []
    room = MAX_POINTS
    for source in sources:
        try:
            with source.open() as dataset:
                layout = _layout(dataset, name, wanted) if name in dataset.variables else None
                if layout is None:
                    raise BadFile(f"has no points of {name!r}", "leave it out")
                if (
                    max(prod(f.shape) for f in (layout.value, layout.time, *layout.positions))
                    > room
                ):
                    raise InputError(f"the reference has over {MAX_POINTS:,} points; select some")
                parts.append(_read(dataset, layout, wanted, options))
                room -= len(parts[-1].values)
                if parts[-1].units != parts[0].units:
                    raise BadFile(f"has {name} in other units than {sources[0]}", "convert it")
        except BadFile as fault:
            raise InputError(f"{source} {fault}; {fault.remedy or 'replace it'}") from None
    return InSituPoints.joined(parts)


def _is_index(variable: RawVariable) -> bool:
    return "sample_dimension" in variable.attrs or "instance_dimension" in variable.attrs


def _ragged(dataset: RawDataset, value: RawVariable) -> dict[str, RawVariable]:
    """For each dimension of stations or tracks, the variable that ties the samples to it."""
    found = {}
    for variable in dataset.variables.values():
        if variable.dims and set(variable.listed("sample_dimension")) & set(value.dims):
            found[variable.dims[0]] = variable
        elif variable.dims == value.dims and variable.listed("instance_dimension"):
            found[variable.listed("instance_dimension")[0]] = variable
    return found


def _layout(dataset: RawDataset, name: str, wanted: Wanted) -> _PointVariables | None:
    value = dataset.variables[name]
    reach = {*value.dims, *_ragged(dataset, value)}
    listed = {*value.listed("coordinates"), *value.dims}

    def find(role: str) -> RawVariable | None:
        by_role = role in ("time", "level") or wanted.axes == GEOGRAPHIC
        found = [
            variable
            for variable in dataset.variables.values()
            if (role_of(variable.name, variable.attrs) if by_role else variable.name) == role
            and all(dim in reach or variable.sizes[dim] == 1 for dim in variable.axes)
        ]
        return max(found, key=lambda f: (f.name in listed, prod(f.shape)), default=None)

    time = find("time")
    positions = [variable for axis in wanted.axes if (variable := find(axis))]
    depth = found if (found := find("level")) and found.numeric and found is not value else None
    if time and not positions and wanted.axes == GEOGRAPHIC:
        along = {*time.axes, *(depth.axes if depth else ())}
        if all(dim in along or size == 1 for dim, size in value.sizes.items()):
            return _PointVariables(value, [], time, depth)
    if time is None or len(positions) < len(wanted.axes):
        return None
    spanned = {dim for variable in positions for dim in variable.axes if variable.sizes[dim] > 1}
    on_grid = len(spanned) > 1 and not spanned & set(time.axes)
    return None if on_grid else _PointVariables(value, positions, time, depth)


def _read(
    dataset: RawDataset, layout: _PointVariables, wanted: Wanted, options: PointOptions
) -> InSituPoints:
    value, ragged = layout.value, _ragged(dataset, layout.value)
    described = {dim for variable in (layout.time, *layout.positions) for dim in variable.axes}
    if described & set(ragged):
        described |= set(value.dims[:1])
    if layout.depth and len(layout.depth.axes) > 1:  # Profiles, each with depths of its own.
        described |= set(layout.depth.axes) if options.level is not None else set()
    key = tuple(
        slice(None) if dim in described or size == 1 else _level(dataset, value, dim, options.level)
        for dim, size in value.sizes.items()
    )

    def spread(variable: RawVariable, values: np.ndarray) -> np.ndarray:
        """One of a variable's values for each point."""
        dims = list(variable.axes)
        if len(dims) == 1 and (tie := ragged.get(dims[0])):
            index = decoded(tie).astype(np.int64)
            if "sample_dimension" in tie.attrs:
                if index.sum() != value.shape[0]:
                    raise BadFile(f"has counts in {tie.name} that do not add up to its samples")
                index = np.repeat(np.arange(len(index)), index)
            values, dims = values[index], [value.dims[0]]
        values = values[tuple(slice(None) if dim in value.dims else 0 for dim in dims)]
        dims = [dim for dim in dims if dim in value.dims]
        values = values.transpose([dims.index(dim) for dim in value.dims if dim in dims])
        values = values[tuple(slice(None) if dim in dims else None for dim in value.dims)]
        return np.broadcast_to(values, value.shape)[key].ravel()

    def values_without(missing: Sequence[float]) -> np.ndarray:
        return Decoder.of(value, missing)(np.array(value.load()))[key].ravel().astype(float)

    values, used = values_without(options.missing_value), set()
    if options.missing_value and np.isnan(values).sum() > np.isnan(values_without(())).sum():
        used.add("missing_value")
    if any(part != slice(None) for part in key):
        used.add("level")
    positions = [spread(variable, decoded(variable)) for variable in layout.positions]
    if not positions:
        if not options.position:
            raise BadFile("has no latitude and longitude", "give them with --position LAT LON")
        positions = [np.full(len(values), degrees) for degrees in options.position]
        used.add("position")
    if options.date_order and not layout.time.numeric:
        used |= {"date_order"} if cells.takes_order(_texts(layout.time)) else set()
    timing = _days(layout.time, wanted.calendar, options.date_order)
    days, slack = (spread(layout.time, each) for each in timing)
    depths = None
    if layout.depth and "level" not in used:
        depths = spread(layout.depth, decoded(layout.depth)).astype(float)
    units = str(value.attrs.get("units", ""))
    return InSituPoints(value.name, units, values, positions, days, slack, depths, frozenset(used))


def _level(dataset: RawDataset, value: RawVariable, dim: str, level: float | None) -> slice:
    axis = dataset.variables.get(dim)
    if axis is None or axis.dims != (dim,) or not axis.numeric:
        raise BadFile(
            f"has several values of {value.name} along {dim} at each point",
            "choose a depth with --level, or keep one",
        )
    levels = decoded(axis)
    found = np.flatnonzero(at_level(levels, np.nan if level is None else level))
    if len(found) != 1:
        listing = ", ".join(f"{each:g}" for each in levels[:20])
        raise BadFile(f"has {value.name} at the levels {listing}", "choose one with --level")
    return slice(found[0], found[0] + 1)


def _texts(clock: RawVariable) -> list[str]:
    return [cells.tidy(str(text)) for text in decoded(clock).flat]


def _days(
    clock: RawVariable, calendar: str | None, order: str | None
) -> tuple[np.ndarray, np.ndarray]:
    values = decoded(clock)
    if calendar and not clock.numeric:
        try:
            both = cells.dates(_texts(clock), order, calendar)
        except cells.BadCell as fault:
            raise BadFile(f"has the unreadable time {fault.cell!r}", "use ISO dates") from None
        return both[:, 0].reshape(values.shape), both[:, 1].reshape(values.shape)
    if not calendar and (not clock.numeric or " since " in clock.text("units")):
        raise BadFile("has dates, and the result has none", "give numbers on its time axis")
    days, known = values.astype(float), np.isfinite(values)
    if calendar:
        own = clock.text("calendar")
        stamps = calendars.from_numbers(values[known], clock.text("units"), own)
        if stamps is None:
            raise BadFile(
                f"has no dates in {clock.name}", "give it units like days since 2000-01-01"
            )
        days[known] = in_calendar(stamps / calendars.DAY, calendars.calendar_named(own), calendar)
    return days, np.zeros(days.shape)
