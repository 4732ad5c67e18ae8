"""The EOFs of another run's store."""

from functools import partial

import numpy as np
import xarray as xr

from xdineof.cubes.record import Record
from xdineof.cubes.regions import areas, extent
from xdineof.errors import InputError
from xdineof.execution.job import Array, Job
from xdineof.output.result import Result
from xdineof.output.variables import EOF, MODEL
from xdineof.reading import Grid
from xdineof.storage.locations import Location


def _copy(
    eofs: xr.Variable,
    order: dict[str, np.ndarray],
    spread: np.ndarray,
    target: Array,
    place: tuple[slice, slice],
) -> None:
    """`order` has the store's indices of the columns and then, unless it has stations, the rows."""
    wanted = {dim: order[dim][part] for dim, part in zip(order, place[::-1], strict=False)}
    values = eofs.isel(wanted).load().transpose("mode", *reversed(order)).values
    target[:, *place] = values.reshape(-1, *extent(place)) * spread[:, None, None]


def stored_eofs(job: Job, record: Record) -> Array:
    """Read the (mode, row, column) EOFs of `--eofs STORE`, scaled for `record`, NaN off its sea."""
    store = Location.parse(job.settings.eofs, job.settings.storage_options)
    result = Result.open(store)
    name = record.name if record.name in result.names or len(result.names) > 1 else result.names[0]
    model = result.dataset(MODEL, name)
    if EOF.name(name) not in model:
        raise InputError(
            f"{store} has no EOFs of {record.name}; give the store of a run that filled it"
        )
    eofs = model[EOF.name(name)]
    grid = Grid.from_dataset(eofs, [str(dim) for dim in eofs.dims[1:]])
    if not grid.matches(record.grid):
        raise InputError(
            f"the EOFs in {store} are on another grid than {record.name}; regrid the input"
        )
    (scaling,) = (v["scaling"] for v in result.model()["variables"] if v["name"] == name)
    if scaling["log"] != record.scaling.log:
        raise InputError(
            f"the EOFs in {store} were fitted with another --log setting; use the same"
        )
    unit = scaling["scale"] if len(result.parsed("validation")) > 1 else 1.0
    spread = (
        model["singular_value"].values
        * unit
        / np.sqrt(model.sizes["fit_time"])
        / record.scaling.scale
    )
    layout = record.layout
    target = job.array((len(spread), *layout.shape[1:]), (len(spread), *layout.block[1:]))
    order = dict(zip(reversed(grid.dims), (grid.columns, grid.rows), strict=False))
    copy = partial(_copy, eofs.variable, order, spread.astype(np.float32), target)
    job.map(copy, areas(layout.shape, layout.block), staged=True)
    return target
