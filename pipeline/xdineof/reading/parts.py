"""What one source holds of one variable, from its metadata and coordinates."""

import hashlib
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xdineof.conventions.attributes import WEIGHED_BY
from xdineof.conventions.levels import at_level
from xdineof.conventions.projections import wkt_of
from xdineof.conventions.roles import role_of
from xdineof.errors import InputError
from xdineof.reading import compatibility
from xdineof.reading.formats.faults import BadFile, NeedsMerging
from xdineof.reading.formats.raw import RawDataset, RawVariable
from xdineof.reading.formats.sources import InMemory, Source
from xdineof.reading.grid import declared
from xdineof.reading.grid.dimensions import Dimensions, find_dimensions
from xdineof.reading.grid.grid import Grid
from xdineof.reading.grid.positions import without_false_axes
from xdineof.reading.swaths import Swath
from xdineof.reading.time.clocks import times_as_meant
from xdineof.reading.time.date_patterns import date_pattern
from xdineof.reading.time.dating import Times, find_times
from xdineof.reading.time.labels import Labels, read_labels
from xdineof.reading.values.decoding import Decoder, decoded, descriptive, gaps_of_other_tools
from xdineof.reading.values.derivation import Derivation
from xdineof.reading.values.meanings import ON_CODES, own_codes
from xdineof.reading.values.own_errors import with_own_errors
from xdineof.reading.values.rules import parse_rules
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
    chunked: bool
    """Whether the source has chunks of its own, any of which may never have been written."""
    stamps: list[str]
    lazy: bool
    layered: bool
    """Whether the source has several levels, if only numbered ones."""
    decoder: Decoder
    labels: Labels
    versions: dict[str, int]
    """The name and the length of a dimension of versions, if it has one."""
    version: int = 0

    def each_version(self) -> list["Part"]:
        """Return a part for each version, so that they are joined as tiles are."""
        return [
            replace(self, fixed=(*self.fixed, (dim, index)), version=index)
            for dim, size in self.versions.items()
            for index in range(size)
        ] or [self]


class Describer:
    """Describes variable `name`. Without settings, as a mask or the like."""

    def __init__(self, name: str, settings: Reading | None, level: float | None = None) -> None:
        self.name, self.settings = name, settings
        self.sharers: Collection[str] = ()
        """The variables for which the same error variable is named as for this one."""
        self.level = settings.level if settings else level
        self.keep = parse_rules(settings.keep_where) if settings else []
        self.pattern = settings.date_pattern if settings else None
        if self.pattern is not None:
            date_pattern(self.pattern)  # A faulty one is refused before any file is opened.
        self.rules = compatibility.rules()
        self.grids: dict[bytes, Grid] = {}

    def __call__(self, source: Source, dataset: RawDataset) -> Part:
        variable, is_current = dataset.variables[self.name], self.rules > 3
        swath = Swath.of(dataset, self.name)
        if swath and swath.says_so and not set(swath.positions[0].dims) <= set(variable.dims):
            raise NeedsMerging("is a swath")
        dimensions = find_dimensions(
            dataset, variable, self.level, is_current and bool(self.settings)
        )
        derivation = (
            Derivation.of(
                dataset,
                variable,
                with_own_errors(self.settings, dataset, self.name, self.sharers),
                self.keep,
                self.rules,
            )
            if self.settings
            else Derivation.plain(variable)
        )
        count = variable.sizes[dimensions.time] if dimensions.time else 1
        place = {**_place_in(dataset.attrs), **_place_in(variable.attrs)}
        grid = self._grid(variable, dimensions, place)
        level = self.level if self.settings and grid.levels else None
        # A level along a dimension has been found already, whatever depth the variable also has.
        is_chosen = any(variable.sizes[dim] > 1 for dim, _ in dimensions.fixed)
        if level is not None and not is_chosen and not at_level(grid.levels, level).any():
            fault = f"has {self.name} at level {grid.levels[0]:g}, not {level:g}"
            raise BadFile(fault, "change --level")
        attrs = descriptive(variable.attrs)
        for key in ("grid_mapping", *(ON_CODES if own_codes(variable) else ())):
            attrs.pop(key, None)
        for key in gaps_of_other_tools(attrs) if derivation.other_gaps else ():
            del attrs[key]
        if not derivation.has_errors:  # A merged variable may have been taken without its errors.
            attrs.pop(WEIGHED_BY, None)
        if (mapping := variable.listed("grid_mapping")) and mapping[0] in grid.coords.variables:
            attrs["grid_mapping"] = mapping[0]
        names = derivation.names("errors")
        decoder = derivation.decoders(dataset.variables, "errors")[self.name]
        in_memory = isinstance(source, InMemory)
        path = "" if in_memory else str(source)
        clock = dimensions.clock
        read_axis = partial(times_as_meant, dataset, clock, dimensions.time) if is_current else None
        return Part(
            source,
            derivation,
            tuple(
                dim
                for dim in variable.dims
                if dim == dimensions.time or dim in dimensions.horizontal
            ),
            dimensions.time,
            dimensions.time
            or next((dim for dim, _ in dimensions.fixed if role_of(dim, {}) == "time"), "time"),
            dimensions.fixed,
            grid,
            count,
            find_times(clock, count, dataset.attrs, path, self.pattern, self.rules, read_axis),
            attrs,
            decoder.dtype,
            _chunks(variable),
            bool(variable.chunks),
            dataset.stamps(names, dimensions.time, count)
            if dataset.stamps and self.settings
            else [],
            in_memory and any(dataset.variables[name].chunks for name in names),
            is_chosen,
            decoder,
            read_labels(dimensions.labels) if is_current and self.settings else {},
            {dim: variable.sizes[dim] for dim in filter(None, [dimensions.versions])},
        )

    def _grid(self, variable: RawVariable, dimensions: Dimensions, place: dict[str, Any]) -> Grid:
        """Building a grid costs more than opening a file, so equal ones are built once."""
        sizes = {dim: variable.sizes[dim] for dim in dimensions.horizontal}
        digest = hashlib.blake2b(repr((sizes, dimensions.fixed, place)).encode())
        for coord in dimensions.coords:
            values = coord.load()
            meaning = [coord.attrs.get(key) for key in ("units", "scale_factor", "add_offset")]
            meaning.append(wkt_of(coord.attrs))
            digest.update(repr((coord.name, coord.dims, values.dtype.str, meaning)).encode())
            digest.update(repr(values).encode() if values.dtype.kind == "O" else values.tobytes())
        key = digest.digest()
        if key not in self.grids:
            coords = {coord.name: _variable(coord, dimensions) for coord in dimensions.coords}
            found = xr.Dataset(coords=coords)
            if self.rules > 1:
                found = without_false_axes(found, tuple(sizes))
            if self.rules > 3:
                found = declared.with_declared_place(found, sizes, place)
            try:
                self.grids[key] = Grid.from_coords(found, sizes)
            except InputError as error:
                raise BadFile(*f"is unusable: {error}".split("; ", 1)) from None
        return self.grids[key]


def _place_in(attrs: Mapping[str, Any]) -> dict[str, Any]:
    return {key: attrs[key] for key in declared.ATTRIBUTES if key in attrs}


def _variable(coord: RawVariable, dimensions: Dimensions) -> xr.Variable:
    fixed = dict(dimensions.fixed)
    key = tuple(slice(None) if d in dimensions.horizontal else fixed.get(d, 0) for d in coord.axes)
    attrs = descriptive(coord.attrs)
    if "grid_mapping_name" in attrs:
        return plain_variable((), np.zeros((), np.int32), attrs)
    dims = [dim for dim in coord.axes if dim in dimensions.horizontal]
    values = np.asarray(decoded(coord)[key])
    # Other kinds, such as times and objects, need xarray's conversions.
    return (plain_variable if values.dtype.kind in "fiubU" else xr.Variable)(dims, values, attrs)


def _chunks(variable: RawVariable) -> dict[str, int]:
    if variable.chunks:
        return dict(zip(variable.dims, variable.chunks, strict=True))
    slowest = next((dim for dim, size in variable.sizes.items() if size > 1), variable.dims[0])
    return variable.sizes | {slowest: 1}
