"""An ensemble as a Zarr store or a NetCDF file, published as safely as a fill is."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xdineof.commands.ensemble.cutouts import Cutout
from xdineof.commands.ensemble.layout import MEMBER, EnsembleVariable, arranged, member_coordinate
from xdineof.commands.ensemble.members import (
    BLOCK,
    MEMBERS_IN_A_TASK,
    Assembler,
    Members,
    draw_of_images,
    draw_patches,
    groups_of,
    in_window,
)
from xdineof.commands.ensemble.tiling import TaperedTile
from xdineof.components.ensembles.simulator import Simulator
from xdineof.cubes.reads import with_reads
from xdineof.cubes.regions import Region, extent
from xdineof.execution.job import Array, Job
from xdineof.output import cf
from xdineof.output.writing import Writer
from xdineof.storage.draft import Draft, Tasks, Values

PATCH_DEPTH = 8
"""The images in a chunk of the staged errors."""


def _prepare(simulator: Simulator, tile: TaperedTile) -> np.ndarray:
    return simulator.prepare(tile.tile)


def _stage(
    simulator: Simulator, target: Array, first: int, number: int, tile: TaperedTile, *draw: Any
) -> None:
    """Store the patches of the members from the `first` on, for the tile of this `number`."""
    for member, patch in enumerate(draw_patches(simulator, tile, *draw), first):
        cells = np.zeros(target.shape[2:], np.float32)
        cells[tuple(map(slice, patch.shape))] = patch * tile.taper()
        target[member, number] = cells


def _staged_errors(job: Job, members: Members, count: int, seed: int) -> Array | None:
    """Draw all patches into a (member, tile, time, row, column) scratch array."""
    simulator, tiles, layout = (
        members.drawable.simulator,
        members.tiles,
        members.drawable.record.layout,
    )
    if not (simulator and tiles):
        return None
    size = np.max([extent(tile.patch) for tile in tiles], axis=0).tolist()
    target = job.array((count, len(tiles), *size), (1, 1, PATCH_DEPTH, *size[1:]))
    prepared = job.map(with_reads(partial(_prepare, simulator), layout, *simulator.sources), tiles)
    groups = groups_of(seed, count)
    of_images = job.map(partial(draw_of_images, simulator), groups)
    calls = [
        [(group * MEMBERS_IN_A_TASK, number, tile, keys, prepared[number], in_window(drawn, tile))]
        for number, tile in enumerate(tiles)
        for group, (keys, drawn) in enumerate(zip(groups, of_images, strict=True))
    ]
    stage = with_reads(partial(_stage, simulator, target), layout, *simulator.sources)
    list(job.totals(stage, calls, staged=True))
    return target


@dataclass(frozen=True, eq=False)
class _Chunk:
    member: int
    region: Region
    """Its place in the wanted part."""
    part: Cutout
    patches: list[tuple[int, Region]]
    """The number and the region of each patch that it needs."""


def _render(
    path: str, axes: list[int], level: int, assembler: Assembler, errors: Array, chunk: _Chunk
) -> Iterator[Values]:
    patches, images = [], chunk.part.images
    for number, (times, *area) in chunk.patches:
        first, stop = max(times.start, int(images[0])), min(times.stop, int(images[-1]) + 1)
        patch = errors[chunk.member, number, first - times.start : stop - times.start]
        patches.append(((slice(first, stop), area[0], area[1]), patch[None]))
    place = slice(chunk.member, chunk.member + 1), slice(level, level + 1), *chunk.region
    values = assembler.block(chunk.part, 1, patches)[None]
    yield path, tuple(place[axis] for axis in axes), arranged(values, axes)


def _add_variable(
    job: Job, writer: Writer, variable: EnsembleVariable, count: int, seed: int
) -> None:
    axes, time = variable.axes, variable.time
    shape = count, len(variable.levels), *variable.levels[0].part.shape
    chunks = tuple(map(min, (1, 1, *BLOCK), shape))
    attrs = variable.attrs | cf.links(xr.Dataset(coords=variable.coords), variable.dims)
    sizes, chunk_sizes = (tuple(each[axis] for axis in axes) for each in (shape, chunks))
    writer.array(variable.name, variable.dims, sizes, chunk_sizes, "f4", attrs)
    writer.variables("", variable.coords)
    writer.variables("", {time.dim: cf.encoded_time(cf.time_coordinate(time, time.dim), time)})
    for level, members in enumerate(variable.levels):
        with job.stage("draw errors"):
            errors = _staged_errors(job, members, count, seed)
        tiles, items = members.tiles, []
        for index, needed in members.blocks.items():
            region, patches = members.region(index), [(n, tiles[n].patch) for n in needed]
            part = members.part.within(region)
            items += [_Chunk(member, region, part, patches) for member in range(count)]
        render = partial(_render, variable.name, axes, level, members.assembler, errors)
        writer.draft.tasks.append(Tasks([variable.name], render, items))


def draft_of(
    job: Job, variables: Sequence[EnsembleVariable], count: int, seed: int, attrs: Mapping[str, Any]
) -> Draft:
    """Draw the errors into scratch, and return a draft whose tasks make the members of them."""
    writer = Writer()
    writer.group("", attrs)
    writer.groups_above_publication()
    writer.variables("", {MEMBER: member_coordinate(count)})
    for variable in variables:
        _add_variable(job, writer, variable, count, seed)
    writer.draft.message = "xdineof ensemble"
    return writer.draft
