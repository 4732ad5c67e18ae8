"""The variables and coordinates of an ensemble, whether it is returned or written."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xdineof.commands.ensemble.members import Members
from xdineof.errors import InputError
from xdineof.output import cf, levels
from xdineof.output.result import ENSEMBLE, Result
from xdineof.reading import TimeAxis
from xdineof.storage.nodes import SIGNATURE
from xdineof.version import __version__

MEMBER = "member"


@dataclass(frozen=True, eq=False)
class EnsembleVariable:
    """One variable, with its dimensions in the order member, time, any levels, and the grid's."""

    name: str
    levels: list[Members]
    """One for each of its levels, or one alone."""
    level_dim: str | None
    grid_dims: tuple[str, ...]
    """The grid's dimensions in the store's order."""
    coords: dict[str, xr.Variable]
    """All but those of member and time."""
    attrs: dict[str, Any]

    @classmethod
    def of(cls, result: Result, name: str, members: list[Members]) -> "EnsembleVariable":
        first = members[0].drawable.variable
        stored = result.dataset()[name].isel(members[0].part.indexers(first))
        if MEMBER in (*stored.dims, name):
            raise InputError(
                f"an ensemble needs the name {MEMBER!r}, which {name} uses; rename that"
            )
        slot = levels.slot_of(result.stacks, first.name)
        if slot:
            positions = [slot.stack.names.index(each.drawable.variable.name) for each in members]
            stored = stored.isel({slot.stack.dim: positions})
        coords = {
            str(key): xr.Variable(coord.dims, coord.values, coord.attrs)
            for key, coord in stored.coords.items()
            if first.time.dim not in coord.dims and key != MEMBER
        }
        attrs = {key: value for key, value in stored.attrs.items() if key != "ancillary_variables"}
        grid_dims = tuple(str(dim) for dim in stored.dims if dim in first.grid.dims)
        return cls(name, members, slot and slot.stack.dim, grid_dims, coords, attrs)

    @property
    def time(self) -> TimeAxis:
        axis, images = self.levels[0].drawable.variable.time, self.levels[0].part.images
        return TimeAxis.from_days(axis.dim, axis.days[images], axis.calendar)

    @property
    def dims(self) -> tuple[str, ...]:
        return MEMBER, self.time.dim, *filter(None, [self.level_dim]), *self.grid_dims

    @property
    def axes(self) -> list[int]:
        """For each dimension, its axis among member, level, time, row and column."""
        grid = self.levels[0].drawable.variable.grid
        of_grid = dict(zip(grid.dims[::-1], (4, 3), strict=False))
        return [0, 2, *[1] * bool(self.level_dim), *(of_grid[dim] for dim in self.grid_dims)]


def arranged(values: Any, axes: Sequence[int]) -> Any:
    """Put (member, level, time, row, column) values into the order of a variable's `axes`."""
    unused = [axis for axis in range(values.ndim) if axis not in axes]
    return values.transpose(*unused, *axes)[(0,) * len(unused)]


def member_coordinate(count: int) -> xr.Variable:
    attrs = {"standard_name": "realization", "long_name": "number of the member", "units": "1"}
    return xr.Variable(MEMBER, np.arange(count, dtype="i4"), attrs)


def root_attrs(result: Result, names: Sequence[str], seed: int) -> dict[str, Any]:
    return {
        "Conventions": cf.CONVENTIONS,
        "title": f"Ensemble of {', '.join(names)}",
        "source": ENSEMBLE,
        "history": f"drawn by xdineof {__version__} from {result.location}",
        "seed": seed,
        SIGNATURE: __version__,
    }
