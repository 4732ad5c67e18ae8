"""What one source holds of one variable, from its metadata and coordinates."""

import hashlib
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xdineof.conventions.levels import at_level
from xdineof.conventions.roles import role_of
from xdineof.errors import InputError
from xdineof.reading.formats.faults import BadFile
from xdineof.reading.formats.raw import RawDataset, RawVariable
from xdineof.reading.formats.sources import InMemory, Source
from xdineof.reading.grid.dimensions import Dimensions, find_axes
from xdineof.reading.grid.grid import Grid
from xdineof.reading.time.dating import Times, find_times
from xdineof.reading.values.decoding import decoded, descriptive
from xdineof.reading.values.derivation import Derivation
from xdineof.reading.xarray_internals import plain_variable
from xdineof.settings import Reading


@dataclass(frozen=True, eq=False)
class Part:
    source: Source
    derivation: Derivation
    dims: tuple[str, ...]
    """The time and grid dimensions, in the source's order."""
    time_dim: str | None
    time_name: str
    fixed: tuple[tuple[str, int], ...]
    grid: Grid
    """Shared by all the parts with the same coordinates."""
    count: int
    times: Times
    attrs: dict[str, Any]
    dtype: np.dtype
    chunks: dict[str, int]
    stamps: list[str]
    lazy: bool


class Describer:
    """Describes variable `name`. Without settings, as a mask or the like."""

    def __init__(self, name: str, settings: Reading | None, level: float | None = None) -> None:
        self.name, self.settings = name, settings
        self.level = settings.level if settings else level
        self.grids: dict[bytes, Grid] = {}

    def __call__(self, source: Source, contents: RawDataset) -> Part:
        field = contents.fields[self.name]
        axes = find_axes(contents, field, self.level)
        derivation = (
            Derivation.of(contents, field, self.settings)
            if self.settings
            else Derivation.plain(field)
        )
        count = field.sizes[axes.time] if axes.time else 1
        grid = self._grid(field, axes)
        level = self.level if self.settings and grid.levels else None
        if level is not None and not at_level(grid.levels, level).any():
            fault = f"has {self.name} at level {grid.levels[0]:g}, not {level:g}"
            raise BadFile(fault, "change --level")
        attrs = descriptive(field.attrs)
        attrs.pop("grid_mapping", None)
        if (mapping := field.listed("grid_mapping")) and mapping[0] in grid.coords.variables:
            attrs["grid_mapping"] = mapping[0]
        names = derivation.names("errors")
        in_memory = isinstance(source, InMemory)
        return Part(
            source,
            derivation,
            tuple(dim for dim in field.dims if dim == axes.time or dim in axes.horizontal),
            axes.time,
            axes.time or next((dim for dim, _ in axes.fixed if role_of(dim, {}) == "time"), "time"),
            axes.fixed,
            grid,
            count,
            find_times(axes.clock, count, contents.attrs, "" if in_memory else str(source)),
            attrs,
            derivation.decoders(contents.fields, "errors")[self.name].dtype,
            _chunks(field),
            contents.stamps(names, axes.time, count) if contents.stamps and self.settings else [],
            in_memory and any(contents.fields[name].chunks for name in names),
        )

    def _grid(self, field: RawVariable, axes: Dimensions) -> Grid:
        """Building a grid costs more than opening a file, so equal ones are built once."""
        sizes = {dim: field.sizes[dim] for dim in axes.horizontal}
        digest = hashlib.blake2b(repr((sizes, axes.fixed)).encode())
        for coord in axes.coords:
            values = coord.load()
            meaning = [coord.attrs.get(key) for key in ("units", "scale_factor", "add_offset")]
            digest.update(repr((coord.name, coord.dims, values.dtype.str, meaning)).encode())
            digest.update(repr(values).encode() if values.dtype.kind == "O" else values.tobytes())
        key = digest.digest()
        if key not in self.grids:
            coords = {coord.name: _variable(coord, axes) for coord in axes.coords}
            try:
                self.grids[key] = Grid.from_coords(xr.Dataset(coords=coords), sizes)
            except InputError as error:
                raise BadFile(*f"is unusable: {error}".split("; ", 1)) from None
        return self.grids[key]


def _variable(coord: RawVariable, axes: Dimensions) -> xr.Variable:
    fixed = dict(axes.fixed)
    key = tuple(slice(None) if d in axes.horizontal else fixed.get(d, 0) for d in coord.axes)
    attrs = descriptive(coord.attrs)
    if "grid_mapping_name" in attrs:
        return plain_variable((), np.zeros((), np.int32), attrs)
    dims = [dim for dim in coord.axes if dim in axes.horizontal]
    values = np.asarray(decoded(coord)[key])
    # Other kinds, such as times and objects, need xarray's conversions.
    return (plain_variable if values.dtype.kind in "fiubU" else xr.Variable)(dims, values, attrs)


def _chunks(field: RawVariable) -> dict[str, int]:
    if field.chunks:
        return dict(zip(field.dims, field.chunks, strict=True))
    slowest = next((dim for dim, size in field.sizes.items() if size > 1), field.dims[0])
    return field.sizes | {slowest: 1}
