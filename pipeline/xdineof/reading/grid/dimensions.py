"""Which dimensions of a variable are its time, its level and its grid."""

import math
from dataclasses import dataclass

import numpy as np

from xdineof.conventions.levels import at_level
from xdineof.conventions.roles import Role, role_of
from xdineof.reading.formats.faults import BadFile, NeedsMerging
from xdineof.reading.formats.raw import RawDataset, RawVariable
from xdineof.reading.grid.positions import may_be_an_index
from xdineof.reading.values.decoding import decoded

MAX_AXIS = 10_000_000
MAX_IMAGE = 2**31
MAX_COORDINATE = 200_000_000
VERSIONS = "expver"
"""ERA5 keeps its final images and its latest ones apart along this dimension."""


@dataclass(frozen=True)
class Dimensions:
    time: str | None
    horizontal: tuple[str, ...]
    fixed: tuple[tuple[str, int], ...]
    """The index taken along each of the other dimensions."""
    clock: RawVariable | None
    """The variable that holds the times."""
    coords: tuple[RawVariable, ...]
    """The coordinates other than time."""
    labels: tuple[RawVariable, ...] = ()
    """The further coordinates along time, such as the number of each orbit."""
    versions: str | None = None
    """A dimension along which each image has its values in just one place, and gaps in the rest."""


class SeveralLevelsError(BadFile):
    """None is chosen among those along `dim`."""

    def __init__(self, fault: str, remedy: str, dim: str) -> None:
        super().__init__(fault, remedy)
        self.dim = dim


def find_dimensions(
    dataset: RawDataset, variable: RawVariable, level: float | None, join_versions: bool = False
) -> Dimensions:
    _check(variable)
    sizes = variable.sizes
    versions = VERSIONS if join_versions and sizes.get(VERSIONS, 1) > 1 else None
    if versions and level is not None and sum(size > 1 for size in sizes.values()) < 5:
        versions = None  # The user has chosen one of them.
    listed = variable.listed("coordinates")
    # The dimensions' own coordinates come first, then those that the variable names.
    related = sorted(
        (
            other
            for other in dataset.variables.values()
            if other is not variable and _fits(other, sizes)
        ),
        key=lambda other: (other.name not in sizes, other.name not in listed),
    )
    attached = [other for other in related if other.name in sizes or other.name in listed]
    roles = {dim: role_of(dim, {}) for dim in sizes}
    roles |= {other.name: _role(other) for other in attached if other.name in sizes}

    positions = [
        next(
            (f for f in related if _role(f) == role and f.numeric and set(f.dims) & set(sizes)),
            None,
        )
        for role in ("latitude", "longitude")
    ]
    clocks = [
        f for f in related if _role(f) == "time" and sum(sizes.get(d, 1) > 1 for d in f.axes) < 2
    ]
    clocks = [f for f in clocks if f in attached or _is_clearly_time(f)]
    timed = [dim for dim in sizes if roles[dim] == "time"]
    timed += [f.axes[0] for f in clocks if len(f.axes) == 1 and roles.get(f.axes[0], "") is None]
    time = max(timed, key=lambda dim: sizes[dim] > 1, default=None)

    roles |= {versions: "level"} if versions else {}
    placed = {dim for position in filter(None, positions) for dim in position.dims}
    horizontal = [dim for dim in sizes if dim in placed and dim != time]
    if not all(positions):
        across = ("latitude", "longitude", "y", "x", "station")
        horizontal = [dim for dim in sizes if roles[dim] in across]
    unknown = [dim for dim in sizes if roles[dim] is None and dim not in (*horizontal, time)]
    complete = all(positions) or any(roles[dim] == "station" for dim in horizontal)
    if not complete:
        spare = len(unknown) + len(horizontal) - 2 - (time is None)
        for dim in [dim for dim in unknown if sizes[dim] == 1][: max(spare, 0)]:
            unknown.remove(dim)
        while unknown and len(horizontal) < 2:
            horizontal.append(unknown.pop())
    if time is None:
        time = next((dim for dim in unknown if sizes[dim] > 1), None)
    if time in placed and sizes[str(time)] > 1 and not horizontal:
        raise NeedsMerging(f"has {variable.name} at scattered points")
    if not 1 <= len(horizontal) <= 2:
        shown = f"{variable.name}({', '.join(variable.dims)})"
        raise BadFile(f"has {shown}, which is not on a grid or on stations")
    if time in placed and sizes[str(time)] > 1:
        raise NeedsMerging("has positions that change with time, as swaths and drifters do")
    if math.prod(sizes[dim] for dim in horizontal) > MAX_IMAGE:
        raise BadFile(f"claims images of more than {MAX_IMAGE:,} cells")

    others = [dim for dim in sizes if dim not in (*horizontal, time, versions)]
    fixed = tuple((dim, _level(dataset, variable, dim, level)) for dim in others)
    if sum(sizes[dim] > 1 for dim in others) > 1:
        raise BadFile(f"has too many dimensions in {variable.name}({', '.join(variable.dims)})")
    if time and sizes[time] > 1:
        clocks = [clock for clock in clocks if time in clock.axes]
    else:
        clocks = [clock for clock in clocks if all(sizes.get(dim, 1) == 1 for dim in clock.axes)]
    clock = max(clocks, key=_has_dates, default=None)

    mapping = [
        dataset.variables[n] for n in variable.listed("grid_mapping") if n in dataset.variables
    ]
    axes = [axis for axis in positions if axis and axis.name in horizontal]
    real = [other for axis in axes for other in _rivals(axis, related, horizontal)]
    coords = {
        other.name: other
        for other in (*attached, *filter(None, positions), *real, *mapping)
        if _role(other) != "time"
        and set(other.axes) <= set(sizes)
        and (time not in other.axes or other in positions)
        and versions not in other.axes
    }
    if any(math.prod(other.shape) > MAX_COORDINATE for other in coords.values()):
        raise BadFile(f"claims coordinates of more than {MAX_COORDINATE:,} values")
    in_order = tuple(dim for dim in sizes if dim in horizontal)
    labels = tuple(other for other in attached if other.axes == (time,) and other.name != time)
    return Dimensions(time, in_order, fixed, clock, tuple(coords.values()), labels, versions)


def _rivals(axis: RawVariable, related: list[RawVariable], dims: list[str]) -> list[RawVariable]:
    """Other latitudes or longitudes, which nothing need declare, if `axis` may only be named so."""
    others = [
        other
        for other in related
        if other is not axis
        and other.numeric
        and axis.name in other.dims
        and set(other.dims) <= set(dims)
        and _role(other) == _role(axis)
    ]
    return others if others and may_be_an_index(decoded(axis), axis.attrs) else []


def _check(variable: RawVariable) -> None:
    if not variable.numeric:
        raise BadFile(f"has no real numbers in {variable.name}")
    if len(variable.sizes) < len(variable.dims):
        raise BadFile(f"uses one dimension twice in {variable.name}")
    for dim, size in variable.sizes.items():
        if size == 0:
            raise BadFile(f"has no values: its dimension {dim} is empty")
        if size > MAX_AXIS:
            raise BadFile(f"claims {size:,} steps along {dim}, beyond the limit of {MAX_AXIS:,}")


def _fits(other: RawVariable, sizes: dict[str, int]) -> bool:
    """Whether it could be a coordinate."""
    if other.dtype == "S1" and other.dims and not 0 < other.shape[-1] <= 1024:
        return False
    return all(sizes.get(dim, 1) == other.sizes[dim] for dim in other.axes)


def _role(variable: RawVariable) -> Role | None:
    return "time" if variable.dtype.kind == "M" else role_of(variable.name, variable.attrs)


def _has_dates(variable: RawVariable) -> bool:
    return not variable.numeric or " since " in variable.text("units")


def _is_clearly_time(variable: RawVariable) -> bool:
    """Of a variable that nothing declares a coordinate. `processing_time` will not do."""
    names = ("time", "times", "xtime", "date", "dates", "datetime", "timestamp")
    return (
        variable.name.lower() in names
        or variable.text("standard_name") == "time"
        or (bool(variable.axes) and _has_dates(variable))
    )


def _level(dataset: RawDataset, variable: RawVariable, dim: str, level: float | None) -> int:
    size = variable.sizes[dim]
    coord = dataset.variables.get(dim)
    labelled = coord is not None and coord.numeric and coord.shape == (size,)
    if size == 1:
        return 0
    values = decoded(coord) if coord and labelled else np.arange(size)
    shown = [f"{value:g}" for value in values[:60]] + ["..."] * (size > 60)
    if level is not None:
        distance = np.nan_to_num(np.abs(values.astype(float) - level), nan=np.inf)
        if at_level(values, level).any():
            return int(distance.argmin())
    where, remedy = (
        f"of {variable.name} along {dim}",
        f"choose one with --level: {', '.join(shown)}. The others are then left out",
    )
    if level is None:
        raise SeveralLevelsError(f"has {size} levels {where}", remedy, dim)
    raise BadFile(f"has no level {level:g} {where}", remedy)
