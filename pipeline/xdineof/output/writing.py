"""Draft a result as Zarr. Each task writes whole chunks."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.codecs import BloscCodec

from xdineof.cubes.fields import Field
from xdineof.cubes.plan import model_chunks
from xdineof.cubes.reads import position_of
from xdineof.cubes.regions import Region, Shape, count_regions, extent, regions, shifted
from xdineof.execution import trees
from xdineof.execution.job import Array, Job
from xdineof.output import cf, levels, stamps
from xdineof.output.contents import Contents, OutputVariable
from xdineof.output.frame import Orientation
from xdineof.output.layers import Renderer
from xdineof.output.variables import EOF, MODEL, OBSERVATIONS, STATE
from xdineof.reading import TimeAxis
from xdineof.storage import nodes
from xdineof.storage.draft import Draft, Tasks, Values
from xdineof.storage.fetching import Declared, Fetch, reads_of
from xdineof.storage.workspace import Workspace

TIME_CHUNK = 8192
"""Of the arrays with one number for each image. It is fixed, since updates lengthen them."""


class Writer:
    """Adds to a draft. Large arrays get tasks, which `run_tasks` runs."""

    def __init__(self) -> None:
        self.draft = Draft()

    def group(self, path: str, attrs: Mapping[str, Any] | None = None) -> None:
        self.draft.set_node(path, nodes.group(attrs or {}))

    def groups_above_publication(self) -> None:
        """Draft the groups that hold the record of the publication, which a fill has anyway."""
        groups = nodes.PUBLICATION.split("/")[:-1]
        for depth in range(len(groups)):
            self.group("/".join(groups[: depth + 1]))

    def array(
        self,
        path: str,
        dims: tuple,
        shape: tuple,
        chunks: tuple,
        dtype: Any,
        attrs: Mapping[str, Any],
    ) -> zarr.Array:
        kind = np.dtype(dtype).kind
        return zarr.create_array(
            self.draft.store,
            name=path,
            shape=shape,
            chunks=tuple(max(size, 1) for size in chunks),
            dtype=str if kind == "O" else dtype,
            fill_value=np.nan if kind == "f" else None,
            compressors=BloscCodec(cname="lz4", clevel=5, shuffle="shuffle"),
            dimension_names=dims,
            attributes=dict(attrs),
            overwrite=True,
            # A missing chunk must mean damage.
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
            axes |= {name: cf.encoded_label(label) for name, label in frame.labels.items()}
        for group in groups:
            self.variables(group, found)
            self.variables(group, axes, growing=True)

    def sources(self, parts: list[OutputVariable]) -> None:
        self.group(stamps.GROUP, {"fitted": stamps.now()})
        for series in (part.record.series for part in parts):
            self.variables(stamps.GROUP, stamps.variables(series), growing=True)

    def cubes(self, part: OutputVariable) -> None:
        layout, frame = part.record.layout, part.frame
        shape = frame.orientation.arrange(layout.shape)
        chunks = frame.orientation.arrange(layout.output_chunks)
        layers = part.layers()
        for layer in layers:
            attrs = layer.attrs | frame.coordinate_attrs()
            self.array(layer.path, frame.dims, shape, chunks, layer.dtype, attrs)
        paths = [layer.path for layer in layers]
        render = Declared(
            partial(_chunks, part.renderer, layout.block),
            part.renderer.reads,
            partial(_position, layout.shape, frame.orientation),
        )
        objects = len(paths) * count_regions(layout.written, layout.output_chunks)
        self.draft.tasks.append(
            Tasks(paths, render, regions(layout.shape, layout.written), objects)
        )

    def eofs(self, part: OutputVariable, field: Field, modes: int) -> None:
        layout, frame, name = part.record.layout, part.frame, part.record.name
        orientation = frame.orientation.leading()
        shape, size = (modes, *layout.shape[1:]), (modes, *layout.output_chunks[1:])
        attrs = {"long_name": f"EOFs of {name}"} | frame.coordinate_attrs(along_time=False)
        dims = ("mode", *frame.grid_dims)
        chunks = orientation.arrange((min(modes, 8), *size[1:]))
        path = EOF.path(name)
        self.array(path, dims, orientation.arrange(shape), chunks, "f4", attrs)
        render = Declared(
            partial(_oriented, field, orientation, path),
            partial(orientation.reads, field),
            partial(_position, shape, orientation),
        )
        self.draft.tasks.append(Tasks([path], render, regions(shape, size), -(-modes // 8)))

    def state(self, model: Any) -> None:
        """The fitted model: its maps as arrays, and the rest as JSON."""
        copies: list[tuple[Array, str, Region]] = []

        def put(path: str, source: Array) -> Any:
            if source.ndim < 3:
                return {
                    "shape": list(source.shape),
                    "values": trees.flatten(source.ravel().tolist(), put),
                }
            size = model_chunks(source.shape)
            dims = tuple(f"{path}_{axis}" for axis in ("layer", "row", "column"))
            self.array(target := f"{STATE}/{path}", dims, source.shape, size, source.dtype, {})
            copies.extend((source, target, region) for region in regions(source.shape, size))
            return path

        self.group(STATE, {"model": trees.flatten(model, put)})
        paths = sorted({path for _, path, _ in copies})
        self.draft.tasks.append(Tasks(paths, Declared(_copy, _copy_reads), copies))


def _position(shape: Shape, orientation: Orientation, region: Region) -> float:
    return position_of(orientation.canonical(region), shape)


def _chunks(renderer: Renderer, block: Shape, region: Region) -> Iterator[Values]:
    """Rendering takes more memory than its result, so large chunks go a block at a time."""
    arrange, size = renderer.orientation.arrange, extent(region)
    cubes: dict[str, np.ndarray] = {}
    for part in regions(size, block):
        for path, cube in renderer.render(shifted(part, region)).items():
            if extent(part) == size:
                cubes[path] = cube
            else:
                cubes.setdefault(path, np.empty(arrange(size), cube.dtype))[arrange(part)] = cube
    for path, cube in cubes.items():
        yield path, arrange(region), cube


def _oriented(
    field: Field, orientation: Orientation, path: str, region: Region
) -> Iterator[Values]:
    yield path, orientation.arrange(region), orientation.transpose(orientation.read(field, region))


def _copy(copy: tuple[Array, str, Region]) -> Iterator[Values]:
    source, path, region = copy
    yield path, region, source[region]


def _copy_reads(copy: tuple[Array, str, Region]) -> Iterable[Fetch]:
    source, _, region = copy
    return reads_of(source, region)


def run_tasks(job: Job, place: Workspace, draft: Draft) -> None:
    """Write the draft's chunks, but for those that an interrupted run has written."""

    def resuming(function: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[Any]:
        return job.totals(function, [[(item,)] for item in items])

    place.write(draft, resuming)


def draft_of(contents: Contents, attrs: Mapping[str, Any]) -> Draft:
    """A whole new store."""
    writer = Writer()
    parts, summary = contents.parts, contents.summary
    times = [part.record.time for part in parts]
    writer.group("", attrs)
    for group in (OBSERVATIONS, MODEL):
        writer.group(group)
    writer.coordinates(parts, times, ("", OBSERVATIONS))
    for part in parts:
        writer.variables(MODEL, part.frame.grid.variables)
        writer.cubes(part)
        if eofs := summary.eofs.get(part.record.name):
            writer.eofs(part, eofs, summary.modes)
    table = dict(summary.table)
    fit_time = TimeAxis.from_days("fit_time", summary.days, times[0].calendar)
    table["fit_time"] = cf.encoded_time(table["fit_time"], fit_time)
    writer.variables(MODEL, table)
    writer.state(contents.model)
    writer.sources(parts)
    levels.stack_draft(writer.draft, contents.stacks)
    return writer.draft
