"""An ensemble as a Dataset over Dask arrays. A selection computes only the tiles that it meets."""

from collections.abc import Callable, Sequence
from typing import Any
from uuid import uuid4

import dask.array
import numpy as np
import xarray as xr
from dask.task_spec import DataNode, Task, TaskRef

from xdineof.commands.ensemble.cutouts import Cutout
from xdineof.commands.ensemble.layout import MEMBER, EnsembleVariable, arranged, member_coordinate
from xdineof.commands.ensemble.members import (
    Assembler,
    Members,
    draw_of_images,
    draw_patches,
    groups_of,
    in_window,
)
from xdineof.commands.ensemble.tiling import TaperedTile
from xdineof.components.ensembles.simulator import Simulator
from xdineof.cubes.regions import Region
from xdineof.execution.blas import single_threaded
from xdineof.output import cf
from xdineof_tasks.ensembles.white_noise import Key


def _prepare(simulator: Simulator, tile: TaperedTile) -> np.ndarray:
    with single_threaded():
        return simulator.prepare(tile.tile)


def _of_images(simulator: Simulator, members: list[Key]) -> np.ndarray | None:
    with single_threaded():
        return draw_of_images(simulator, members)


def _patches(
    simulator: Simulator,
    tile: TaperedTile,
    members: list[Key],
    prepared: np.ndarray,
    of_images: np.ndarray | None,
) -> np.ndarray:
    with single_threaded():
        drawn = draw_patches(simulator, tile, members, prepared, in_window(of_images, tile))
        return np.array(list(drawn)) * tile.taper()


def _block(
    assembler: Assembler, part: Cutout, count: int, regions: list[Region], *patches: np.ndarray
) -> np.ndarray:
    values = assembler.block(part, count, list(zip(regions, patches, strict=True)))
    assembler.variable.result.require_unchanged()
    return values


def _level(members: Members, count: int, seed: int) -> dask.array.Array:
    """Return one level's (member, time, row, column) array."""
    token, tiles = uuid4().hex, members.tiles
    graph: dict[Any, Any] = {}

    def add(
        name: str, index: tuple[int, ...], function: Callable[..., Any], *arguments: Any
    ) -> TaskRef:
        key: Any = (f"{name}-{token}", *index)
        graph[key] = Task(key, function, *arguments)
        return TaskRef(key)

    simulator, assembler = TaskRef(f"simulator-{token}"), TaskRef(f"assembler-{token}")
    graph[simulator.key] = DataNode(simulator.key, members.drawable.simulator)
    graph[assembler.key] = DataNode(assembler.key, members.assembler)
    prepared = [
        add("prepare-tile", (n,), _prepare, simulator, tile) for n, tile in enumerate(tiles)
    ]
    parts = {index: members.part.within(members.region(index)) for index in members.blocks}
    groups = groups_of(seed, count)
    for number, keys in enumerate(groups):
        of_images = (
            add("draw-amplitudes", (number,), _of_images, simulator, keys) if tiles else None
        )
        patches = [
            add("draw-errors", (number, n), _patches, simulator, tile, keys, prepared[n], of_images)
            for n, tile in enumerate(tiles)
        ]
        for index, needed in members.blocks.items():
            regions, inputs = [tiles[n].patch for n in needed], (patches[n] for n in needed)
            add(
                "member",
                (number, *index),
                _block,
                assembler,
                parts[index],
                len(keys),
                regions,
                *inputs,
            )
    chunks = [tuple(span.stop - span.start for span in along) for along in members.spans]
    meta = np.empty((0,) * 4, np.float32)
    return dask.array.Array(graph, f"member-{token}", (tuple(map(len, groups)), *chunks), meta=meta)


def as_dataset(variables: Sequence[EnsembleVariable], count: int, seed: int) -> xr.Dataset:
    arrays, coords = {}, {MEMBER: member_coordinate(count)}
    for variable in variables:
        stacked = dask.array.stack([_level(each, count, seed) for each in variable.levels], axis=1)
        values, time = arranged(stacked, variable.axes), variable.time
        arrays[variable.name] = xr.Variable(variable.dims, values, variable.attrs)
        coords |= variable.coords | {time.dim: cf.time_coordinate(time, time.dim)}
    return xr.Dataset(arrays, coords)
