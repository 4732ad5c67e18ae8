"""A result as an xarray Dataset, for Python users."""

from functools import partial
from operator import getitem
from typing import Any
from uuid import uuid4

import numpy as np
import xarray as xr
from dask.task_spec import DataNode, Task, TaskRef

from xdineof.cubes.regions import Region, regions, spans
from xdineof.execution.job import Job
from xdineof.output import levels
from xdineof.output.contents import Contents, OutputVariable
from xdineof.output.frame import Orientation
from xdineof.output.variables import EOF, VALIDATION


def _lazy(
    render: Any, shape: tuple, block: tuple, orientation: Orientation, dtypes: dict[str, np.dtype]
) -> dict[str, Any]:
    """Dask arrays over one task for each block, which renders all of them at once."""
    import dask.array

    token = uuid4().hex
    shared = TaskRef(f"renderer-{token}")
    graph: dict[Any, Any] = {shared.key: DataNode(shared.key, render)}
    blocks = {}
    for region in regions(shape, block):
        index = orientation.arrange(
            [part.start // size for part, size in zip(region, block, strict=True)]
        )
        blocks[index] = key = (f"render-{token}", *index)
        graph[key] = Task(key, _call, shared, region)
    chunks = [
        tuple(part.stop - part.start for part in spans(*pair))
        for pair in zip(shape, block, strict=True)
    ]
    arrays = {}
    for number, (path, dtype) in enumerate(dtypes.items()):
        name = f"layer{number}-{token}"
        picks = {
            (name, *i): Task((name, *i), getitem, TaskRef(key), path) for i, key in blocks.items()
        }
        arrays[path] = dask.array.Array(
            graph | picks, name, orientation.arrange(chunks), dtype=dtype
        )
    return arrays


def _call(render: Any, region: Region) -> Any:
    return render(region)


def _eof_block(field: Any, orientation: Orientation, region: Region) -> dict[str, np.ndarray]:
    return {"eof": orientation.transpose(orientation.read(field, region))}


def _variables(part: OutputVariable, contents: Contents) -> dict[str, xr.Variable]:
    frame, layout, name = part.frame, part.record.layout, part.record.name
    layers = [x for x in part.layers() if "/" not in x.path or x.path == VALIDATION.path(name)]
    dtypes = {layer.path: layer.dtype for layer in layers}
    arrays = _lazy(part.renderer.render, layout.shape, layout.block, frame.orientation, dtypes)
    variables = {
        x.path.rpartition("/")[2]: xr.Variable(frame.dims, arrays[x.path], x.attrs) for x in layers
    }
    if eofs := contents.summary.eofs.get(name):
        modes, leading = contents.summary.modes, frame.orientation.leading()
        render = partial(_eof_block, eofs, leading)
        shape, block = (modes, *layout.shape[1:]), (modes, *layout.block[1:])
        array = _lazy(render, shape, block, leading, {"eof": np.dtype("f4")})["eof"]
        variables[EOF.name(name)] = xr.Variable(("mode", *frame.grid_dims), array)
    return variables


def to_dataset(job: Job, contents: Contents, lazy: bool) -> xr.Dataset:
    result = xr.Dataset(contents.summary.table)[["singular_value", "explained_variance", "cv_rmse"]]
    for part in contents.parts:
        result = result.assign_coords(part.frame.coords.coords).assign(_variables(part, contents))
    result = levels.stack_dataset(result, contents.stacks)
    result.attrs = contents.attrs(job.settings)
    if lazy:
        return result
    with job.stage("render"):
        return job.runner.compute([result])[0]
