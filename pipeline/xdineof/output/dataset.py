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
from xdineof.output import as_data, levels, origin, stored_model
from xdineof.output.contents import Contents, OutputVariable
from xdineof.output.diagnostics import TABLE
from xdineof.output.frame import Orientation
from xdineof.output.variables import EOF, MODEL, OBSERVATIONS, VALIDATION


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


def lazy_layers(part: OutputVariable) -> dict[str, xr.Variable]:
    """Return every layer of one variable by its path in a store, over Dask arrays."""
    frame, layout, layers = part.frame, part.record.layout, part.layers()
    dtypes = {layer.path: layer.dtype for layer in layers}
    arrays = _lazy(part.renderer.render, layout.shape, layout.block, frame.orientation, dtypes)
    return {x.path: xr.Variable(frame.dims, arrays[x.path], x.attrs) for x in layers}


def shown_as(path: str, variable: str) -> str:
    """Return the name in a Dataset of the array that a store has at `path`."""
    group, _, name = path.rpartition("/")
    is_input = group == OBSERVATIONS and name != VALIDATION.name(variable)
    return variable + as_data.OBSERVED + name.removeprefix(variable) if is_input else name


def _variables(part: OutputVariable, contents: Contents) -> dict[str, xr.Variable]:
    frame, layout, name = part.frame, part.record.layout, part.record.name
    variables = {}
    for path, layer in lazy_layers(part).items():
        is_own = path.rpartition("/")[2].startswith(name)
        variables[shown_as(path, name if is_own else str(part.record.series.direction))] = layer
    if eofs := contents.summary.eofs.get(name):
        modes, leading = contents.summary.modes, frame.orientation.leading()
        render = partial(_eof_block, eofs, leading)
        shape, block = (modes, *layout.shape[1:]), (modes, *layout.block[1:])
        array = _lazy(render, shape, block, leading, {"eof": np.dtype("f4")})["eof"]
        variables[EOF.name(name)] = xr.Variable(("mode", *frame.grid_dims), array)
    return variables


def to_dataset(job: Job, contents: Contents, lazy: bool) -> xr.Dataset:
    table = xr.Dataset(contents.summary.table)
    result = table[[name for name in TABLE if name in table.data_vars and name != "amplitude"]]
    names = {part.record.name for part in contents.parts}
    for part in contents.parts:
        # A user may fill both sst and sst_observed.
        own = _variables(part, contents)
        own = {key: own[key] for key in own if key not in names - {part.record.name}}
        result = result.assign_coords(part.frame.coords.coords).assign(own)
    result = levels.stack_dataset(result, contents.stacks)
    result.attrs = contents.attrs(job.settings)
    result = as_data.with_scores(as_data.with_amplitudes(result, table["amplitude"]))
    model = contents.model
    if not lazy:
        with job.stage("render"):
            result = job.runner.compute([result])[0]
            model = stored_model.in_memory(model)  # Its scratch arrays are about to go.
    misses = table.drop_vars([*TABLE, "fit_time"], errors="ignore")
    further = {MODEL: {str(name): variable for name, variable in misses.variables.items()}}
    result.encoding[origin.KEY] = origin.Origin(result.coords.to_dataset(), lambda: model, further)
    return result
