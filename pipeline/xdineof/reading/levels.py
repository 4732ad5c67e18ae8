"""A variable with several depths or heights, as one series for each."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xdineof.conventions.levels import level_name
from xdineof.conventions.roles import role_of
from xdineof.reading import directions
from xdineof.reading.assembly import assemble
from xdineof.reading.formats.faults import BadFile
from xdineof.reading.formats.raw import RawDataset, RawVariable
from xdineof.reading.formats.sources import Source
from xdineof.reading.grid.dimensions import SeveralLevelsError
from xdineof.reading.grid.grid import Grid
from xdineof.reading.parts import Describer, Part
from xdineof.reading.scanning import report
from xdineof.reading.series import Level, Series
from xdineof.reading.values import own_errors
from xdineof.reading.values.decoding import decoded
from xdineof.reading.xarray_internals import plain_variable
from xdineof.settings import Settings, Variable

MAX_LEVELS = 200


@dataclass(frozen=True, eq=False)
class _LevelAxis:
    """The levels of one source."""

    dim: str
    values: np.ndarray
    names: list[str]
    axis: int
    """As in `Level`."""
    along: frozenset[str]
    """The coordinates that change with the level."""


class LevelDescriber(Describer):
    """Takes every level where the settings choose none. Each source is still opened only once."""

    def __init__(self, variable: Variable, run: Settings | None = None) -> None:
        """The settings of the `run` tell whether its variables share an error variable."""
        super().__init__(variable.name, variable)
        is_shared = all(
            getattr(variable, key) == getattr(run, key, None) for key in own_errors.SETTINGS
        )
        if run and is_shared and self.rules > 3:
            self.sharers = {*run.var, *(each.name for each in run.variables)} - {self.name}
        self._variable = variable
        self._axes: dict[str, _LevelAxis] = {}
        self._at: dict[float, Describer] = {}

    def __call__(self, source: Source, dataset: RawDataset) -> Part:
        try:
            return super().__call__(source, dataset)
        except SeveralLevelsError as fault:
            coord = dataset.variables.get(dim := fault.dim)
            if role_of(dim, coord.attrs if coord else {}) != "level":
                raise
            if coord and not (coord.numeric and coord.dims == (dim,)):
                raise
        variable = dataset.variables[self.name]
        values = self._values(variable, dim, coord)
        if (first := float(values[0])) not in self._at:
            at_level = Describer(self.name, self._variable.model_copy(update={"level": first}))
            # The threads of a scan do not know the store's rules.
            at_level.rules, at_level.sharers = self.rules, self.sharers
            self._at[first] = at_level
        part = self._at[first](source, dataset)
        before = set(variable.dims[: variable.dims.index(dim)]) & set(part.dims)
        self._axes[str(source)] = _LevelAxis(
            dim,
            values,
            [level_name(self.name, value) for value in values],
            len(before) + (part.time_dim is None),
            frozenset(name for name, own in dataset.variables.items() if dim in own.dims),
        )
        return part

    def _values(self, variable: RawVariable, dim: str, coord: RawVariable | None) -> np.ndarray:
        if (size := variable.sizes[dim]) > MAX_LEVELS:
            fault = f"has {size:,} levels of {self.name}, and a run takes at most {MAX_LEVELS}"
            raise BadFile(fault, "choose one with --level")
        values = decoded(coord) if coord else np.arange(size, dtype=np.int32)
        if (
            not np.isfinite(values).all()
            or len({level_name("", v) for v in values.tolist()}) < size
        ):
            raise BadFile(f"has missing or repeated levels in {dim}", "repair that coordinate")
        return values

    def series(self, parts: Sequence[Part], borrowed: bool = False) -> list[Series]:
        """From what a scan with this describer found."""
        parts = self._alike(parts) if self._axes else parts
        if not (lead := self._axes.get(str(parts[0].source))):
            whole = assemble(parts, self._variable, borrowed=borrowed)
            return [whole] if borrowed else directions.split(whole, self._variable)
        found: list[Series] = []
        for index, name in enumerate(lead.names):
            own = assemble(
                self._moved(parts, name), self._variable, announce=not found, borrowed=borrowed
            )
            if not found and own.sources:  # Files that are left out have been named once.
                kept = set(own.sources)
                parts = [part for part in parts if str(part.source) in kept]
            level = Level(self.name, lead.dim, lead.values, index, lead.axis)
            found.append(replace(own, name=name, level=level))
        return found

    def _alike(self, parts: Sequence[Part]) -> list[Part]:
        """The parts that have the levels which most have, in whatever order."""
        axes = {part: self._axes.get(str(part.source)) for part in parts}
        sets = {part: frozenset(axis.names if axis else ()) for part, axis in axes.items()}
        usual = Counter(sets.values()).most_common(1)[0][0]
        kept = [part for part in parts if sets[part] == usual]
        fault = BadFile(f"has other levels of {self.name} than {kept[0].source}")
        faults = [(part.source, fault) for part in parts if sets[part] != usual]
        report(faults, self._variable.skip_bad_files)
        return kept

    def _moved(self, parts: Sequence[Part], name: str) -> list[Part]:
        """The parts at the level of this name."""
        grids: dict[Grid, Grid] = {}
        moved = []
        for part in parts:
            axis = self._axes[str(part.source)]
            index = axis.names.index(name)
            if part.grid not in grids:
                grids[part.grid] = _at_level(part.grid, axis, index)
            fixed = tuple((dim, index if dim == axis.dim else i) for dim, i in part.fixed)
            moved.append(replace(part, fixed=fixed, grid=grids[part.grid]))
        return moved


def _at_level(grid: Grid, axis: _LevelAxis, index: int) -> Grid:
    known = grid.coords.variables
    attrs = known[axis.dim].attrs if axis.dim in known else {}
    coords = {axis.dim: plain_variable((), np.asarray(axis.values[index]), attrs)}
    coords |= {str(name): coord for name, coord in known.items() if name not in axis.along}
    return replace(grid, coords=xr.Dataset(coords=coords))
