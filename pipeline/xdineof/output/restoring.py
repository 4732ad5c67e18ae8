"""Laying the Dataset of a fill out as a store again, for the commands that read stores."""

import json
from typing import Any

import numpy as np
import xarray as xr

from xdineof.conventions import flag_values
from xdineof.conventions.calendars import DAY, from_dates
from xdineof.conventions.directions import component_names
from xdineof.cubes.record import Scaling
from xdineof.errors import InputError
from xdineof.methods.model import Model, VariableModel
from xdineof.output import cf, levels, stamps
from xdineof.output.canonical import Canonical
from xdineof.output.contents import DIRECTIONS, FORMAT_VERSION
from xdineof.output.dataset import shown_as
from xdineof.output.diagnostics import TABLE
from xdineof.output.origin import Origin
from xdineof.output.result import WITHOUT_MODEL, Result
from xdineof.output.variables import CUBES, EOF, ERROR, FLAG, MODEL, OBSERVATION, OBSERVATIONS
from xdineof.output.writing import Writer
from xdineof.reading import TimeAxis
from xdineof.storage import nodes
from xdineof.storage.draft import encode
from xdineof.storage.locations import Location

_CHUNK_IMAGES, _CHUNK_SIDE = 16, 256


def write(dataset: xr.Dataset, origin: Origin | None, store: Location) -> None:
    """The `origin` gives the model, unless the Dataset has been cut to another grid since."""
    variables = json.loads(dataset.attrs["variables"])
    variables += [
        n for d in json.loads(dataset.attrs.get(DIRECTIONS, "[]")) for n in component_names(d)
    ]
    _require_layers(dataset, variables)
    if origin and not _has_grid_of(dataset, origin.coords):
        origin = None
    groups: dict[str, dict[str, xr.DataArray]] = {"": {}, OBSERVATIONS: {}, MODEL: {}}
    for name in variables:
        for layer in (*CUBES, EOF):
            if (shown := shown_as(layer.path(name), name)) in dataset:
                groups[layer.group][layer.name(name)] = dataset[shown]
        # An earlier release did not return the observations.
        groups[OBSERVATIONS].setdefault(OBSERVATION.name(name), dataset[name].where(False))
    groups[MODEL] |= _table(dataset)
    groups[MODEL] |= {
        k: xr.DataArray(v) for k, v in (origin.further[MODEL] if origin else {}).items()
    }
    attrs: dict[str, Any] = (
        dataset.attrs | {"format_version": FORMAT_VERSION} | ({} if origin else {WITHOUT_MODEL: 1})
    )
    # The Dataset does not tell the input's own times from those that these settings added.
    attrs["settings"] = json.dumps(json.loads(attrs["settings"]) | {"step": None, "forecast": None})
    level_dims = {stack["dim"] for stack in json.loads(attrs.get(levels.ATTRIBUTE, "[]"))}
    for group, members in groups.items():
        _as_stored(xr.Dataset(members, attrs={} if group else attrs), level_dims).to_zarr(
            store.zarr_store(),
            group=group or None,
            mode="a",
            zarr_format=3,
            consolidated=False,
            write_empty_chunks=True,
        )
    (store / nodes.METADATA).write_bytes(nodes.encoded(nodes.consolidated(nodes.walk(store))))
    result = Result.open(store)
    writer = Writer()
    writer.state(origin.model() if origin else _stand_in(result))
    writer.group(stamps.GROUP)
    for name in result.names:
        unknown = np.full(len(Canonical.of(result, name).time), stamps.UNKNOWN)
        writer.variables(stamps.GROUP, {name: xr.Variable(f"{name}_image", unknown)})
    for key, data in writer.draft.objects().items():
        if key not in ("zarr.json", f"{MODEL}/zarr.json"):
            (store / key).write_bytes(data)
    for tasks in writer.draft.tasks:
        arrays = {path: writer.draft.node(path) for path in tasks.paths}
        for _, objects in encode(arrays, tasks.render, tasks.items):
            for key, data in objects.items():
                (store / key).write_bytes(data)


def _require_layers(dataset: xr.Dataset, variables: list[str]) -> None:
    for name in variables:
        for needed in (name, ERROR.name(name), FLAG.name(name)):
            if needed not in dataset:
                raise InputError(f"the Dataset lacks {needed}; give all that `fill` returned")
        if not any(_is_time(dataset[dim]) for dim in dataset[name].dims):
            raise InputError(f"{name} has lost its time axis; select times with a slice or a list")
        if not np.isin(dataset[FLAG.name(name)].dtype.kind, ("i", "u")):
            raise InputError(
                f"the flags of {name} have become floats, as `where` makes them; give what `fill` "
                "returned, and choose the region with the option mask or bbox"
            )
    for stack in json.loads(dataset.attrs.get(levels.ATTRIBUTE, "[]")):
        if dataset.sizes.get(stack["dim"]) != len(stack["names"]):
            raise InputError(
                f"the Dataset lacks levels of {stack['variable']}; give all, and choose one with "
                f"var={stack['names'][0]!r}"
            )


def _is_time(coordinate: xr.DataArray) -> bool:
    return bool(coordinate.attrs.get("axis") == "T")


def _has_grid_of(dataset: xr.Dataset, coords: xr.Dataset) -> bool:
    times = {dim for dim in coords.dims if _is_time(coords[dim])}
    return all(
        name in dataset.coords and dataset[name].variable.equals(coordinate)
        for name, coordinate in coords.variables.items()
        if not times & set(coordinate.dims)
    )


def _table(dataset: xr.Dataset) -> dict[str, xr.DataArray]:
    table = {name: dataset[name] for name in TABLE if name in dataset.data_vars}
    if "amplitude" in table:
        dim = next(dim for dim in table["amplitude"].dims if dim != "mode")
        fitted = table["amplitude"].reset_coords(drop=True).compute().dropna(dim)
        table["amplitude"] = fitted.rename({dim: "fit_time"})
    return table


def _as_stored(group: xr.Dataset, level_dims: set[str]) -> xr.Dataset:
    """Encode the times and choose the chunks as a fill does."""
    group = group.drop_encoding()
    times = [str(dim) for dim in group.dims if _is_time(group[dim])]
    for dim in times:
        values = group[dim].values
        days, calendar = from_dates(values) if values.dtype.kind in "MO" else (values * DAY, None)
        if (np.diff(days) <= 0).any():
            raise InputError(f"the times along {dim} are out of order; sort them")
        axis = TimeAxis.from_days(dim, days / DAY, calendar)
        group[dim] = cf.encoded_time(cf.time_coordinate(axis, dim), axis)
    chunks = dict.fromkeys(group.dims, _CHUNK_SIDE) | dict.fromkeys(times, _CHUNK_IMAGES)
    return group.chunk(chunks | dict.fromkeys(level_dims & set(group.dims), 1))


def _stand_in(result: Result) -> Model:
    """Return a model that knows each variable's land and its scale, and nothing of its errors."""
    variables = []
    for name in result.names:
        variable = Canonical.of(result, name)
        flags = variable.read(FLAG.path(name), np.arange(1), *map(np.arange, variable.grid.shape))
        gap_flags = np.where(flags == flag_values.LAND, flag_values.LAND, flag_values.FILLED)
        scaling = Scaling(result.settings.variable(name).log, 0.0, 1.0)
        variables.append(VariableModel(name, scaling, gap_flags.astype(np.int8)))
    return Model(variables)
