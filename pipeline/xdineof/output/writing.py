"""Write a result to Zarr. Each task writes whole chunks, and the root's metadata comes last."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.codecs import BloscCodec

from xdineof.cubes.fields import Field
from xdineof.cubes.regions import Region, regions
from xdineof.execution import trees
from xdineof.execution.job import Array, Job
from xdineof.output import cf, stamps
from xdineof.output.contents import Contents, OutputVariable
from xdineof.output.frame import Orientation
from xdineof.output.layers import OBSERVATIONS, Renderer
from xdineof.reading import TimeAxis
from xdineof.reading.xarray_internals import plain_variable
from xdineof.storage.locations import Location

MODEL = "model"
STATE = "model/state"
TIME_CHUNK = 8192
"""Of the arrays with one number for each image. It is fixed, since updates lengthen them."""


@contextmanager
def quiet_zarr() -> Iterator[None]:
    """Consolidated metadata is not yet in the format 3 specification, but xarray relies on it."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*not part in the Zarr format 3")
        yield


class Writer:
    """Creates arrays in a draft. Creating one again keeps its chunks, so a run can resume."""

    def __init__(self, job: Job, draft: Location) -> None:
        self.job, self.draft = job, draft

    def group(self, path: str, attrs: Mapping[str, Any] | None = None) -> None:
        self._forget(path)
        zarr.create_group(self.draft.zarr_store(), path=path, attributes=dict(attrs or {}))

    def _forget(self, path: str) -> None:
        ((self.draft / path if path else self.draft) / "zarr.json").remove()

    def array(
        self,
        path: str,
        dims: tuple,
        shape: tuple,
        chunks: tuple,
        dtype: Any,
        attrs: Mapping[str, Any],
    ) -> zarr.Array:
        self._forget(path)
        kind = np.dtype(dtype).kind
        return zarr.create_array(
            self.draft.zarr_store(),
            name=path,
            shape=shape,
            chunks=tuple(max(size, 1) for size in chunks),
            dtype=str if kind == "O" else dtype,
            fill_value=np.nan if kind == "f" else None,
            compressors=BloscCodec(cname="lz4", clevel=5, shuffle="shuffle"),
            dimension_names=dims,
            attributes=dict(attrs),
            # An update must replace the chunks that it empties.
            config={"write_empty_chunks": True},
        )

    def variables(
        self, group: str, variables: Mapping[Any, xr.Variable], growing: bool = False
    ) -> None:
        """Small arrays, written from the client."""
        for name, v in variables.items():
            path = f"{group}/{name}".lstrip("/")
            chunks = (TIME_CHUNK,) if growing else v.shape
            self.array(path, v.dims, v.shape, chunks, v.dtype, v.attrs)[...] = v.values

    def coordinates(
        self, parts: list[OutputVariable], times: list[TimeAxis], groups: tuple[str, ...]
    ) -> None:
        found: dict[Any, xr.Variable] = {}
        axes = {}
        for part, time in zip(parts, times, strict=True):
            frame = part.frame
            found |= dict(frame.grid.variables)
            axes[frame.time_dim] = cf.encoded_time(cf.time_coordinate(time, frame.time_dim), time)
        for group in groups:
            self.variables(group, found)
            self.variables(group, axes, growing=True)

    def sources(self, parts: list[OutputVariable]) -> None:
        self.group(stamps.GROUP, {"fitted": stamps.now()})
        for series in (part.record.series for part in parts):
            digests = plain_variable(f"{series.name}_image", stamps.digests(series), {})
            self.variables(stamps.GROUP, {series.name: digests}, growing=True)

    def cubes(self, part: OutputVariable) -> None:
        layout, frame = part.record.layout, part.frame
        shape = frame.orientation.arrange(layout.shape)
        chunks = frame.orientation.arrange(layout.output_chunks)
        arrays = {
            layer.path: self.array(
                layer.path,
                frame.dims,
                shape,
                chunks,
                layer.dtype,
                layer.attrs | frame.coordinate_attrs(),
            )
            for layer in part.layers()
        }
        write = partial(_write_block, part.renderer, arrays)
        self.job.map(write, layout.blocks())

    def eofs(self, part: OutputVariable, field: Field, modes: int) -> None:
        layout, frame, name = part.record.layout, part.frame, part.record.name
        orientation = frame.orientation.leading()
        shape, size = (modes, *layout.shape[1:]), (modes, *layout.block[1:])
        attrs = {"long_name": f"EOFs of {name}"} | frame.coordinate_attrs()
        dims = ("mode", *frame.grid_dims)
        chunks = orientation.arrange((min(modes, 8), *size[1:]))
        array = self.array(
            f"{MODEL}/{name}_eof", dims, orientation.arrange(shape), chunks, "f4", attrs
        )
        self.job.map(partial(_write_oriented, field, orientation, array), regions(shape, size))

    def state(self, model: Any) -> None:
        """The fitted model: its maps as arrays, and the rest as JSON."""
        copies: list[tuple[Array, zarr.Array, Region]] = []

        def put(path: str, source: Array) -> Any:
            if source.ndim < 3:
                return {
                    "shape": list(source.shape),
                    "values": trees.flatten(source.ravel().tolist(), put),
                }
            size = (source.shape[0], min(source.shape[1], 256), min(source.shape[2], 256))
            dims = tuple(f"{path}_{axis}" for axis in ("layer", "row", "column"))
            target = self.array(f"{STATE}/{path}", dims, source.shape, size, source.dtype, {})
            copies.extend((source, target, region) for region in regions(source.shape, size))
            return path

        self.group(STATE, {"model": trees.flatten(model, put)})
        list(self.job.totals(_copy, [[copy] for copy in copies]))

    def finish(self, attrs: Mapping[str, Any]) -> None:
        self.group("", attrs)
        with quiet_zarr():
            zarr.consolidate_metadata(self.draft.zarr_store())


def _write_block(renderer: Renderer, arrays: dict[str, zarr.Array], region: Region) -> None:
    target = renderer.orientation.arrange(region)
    for path, cube in renderer.render(region).items():
        arrays[path][target] = cube


def _write_oriented(
    field: Field, orientation: Orientation, array: zarr.Array, region: Region
) -> None:
    array[orientation.arrange(region)] = orientation.transpose(orientation.read(field, region))


def _copy(source: Array, target: zarr.Array, region: Region) -> None:
    target[region] = source[region]


def write(job: Job, contents: Contents, draft: Location, attrs: Mapping[str, Any]) -> None:
    """A whole new store."""
    writer = Writer(job, draft)
    parts, summary = contents.parts, contents.summary
    times = [part.record.series.time for part in parts]
    for group in ("", OBSERVATIONS, MODEL):
        writer.group(group)
    writer.coordinates(parts, times, ("", OBSERVATIONS))
    for part in parts:
        writer.variables(MODEL, part.frame.grid.variables)
        writer.cubes(part)
        if eofs := summary.eofs.get(part.record.name):
            writer.eofs(part, eofs, summary.modes)
    table = dict(summary.table)
    fit_time = TimeAxis.from_days("fit_time", contents.fit_days, times[0].calendar)
    table["fit_time"] = cf.encoded_time(table["fit_time"], fit_time)
    writer.variables(MODEL, table)
    writer.state(contents.model)
    writer.sources(parts)
    writer.finish(attrs)
