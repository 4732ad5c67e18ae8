"""A written result as a lazy Dataset, with the variables that a fill without an output gives."""

import json
from contextlib import ExitStack

import xarray as xr

from xdineof.conventions.directions import component_names
from xdineof.output import as_data, origin, stored_model
from xdineof.output.contents import DIRECTIONS
from xdineof.output.dataset import shown_as
from xdineof.output.geotiff_dataset import open_images
from xdineof.output.result import Result
from xdineof.output.variables import (
    EOF,
    MODEL,
    OBSERVATION,
    OBSERVATION_ERROR,
    OBSERVATIONS,
    VALIDATION,
)
from xdineof.storage import nodes
from xdineof.storage.exports import export_format
from xdineof.storage.locations import Location


def open_published(output: Location) -> xr.Dataset:
    if export_format(output) == "GeoTIFF":
        return open_images(output)
    decoding: dict = {"chunks": {}, "decode_timedelta": False}
    with ExitStack() as files:
        if output.kind() != "file":
            store = output.zarr_store(read_only=True)
            # What `to_zarr` saves of a Dataset has no groups, and may not be consolidated.
            has_groups = bool(nodes.read(output.pinned(), MODEL))
            groups = {
                "/": xr.open_zarr(store, consolidated=None if has_groups else False, **decoding)
            }
            for group in (
                (MODEL, OBSERVATIONS) if has_groups and "variables" in groups["/"].attrs else ()
            ):
                groups[f"/{group}"] = xr.open_zarr(store, group=group, **decoding)
        elif output.is_local:
            groups = xr.open_groups(output.path, engine="netcdf4", **decoding)
        else:
            stream = files.enter_context(output.fs.open(output.path, "rb"))
            groups = xr.open_groups(stream, engine="h5netcdf", **decoding)
        for group in groups.values():
            files.callback(group.close)
        result = _joined(groups)
        result.set_close(files.pop_all().close)
    if f"/{OBSERVATIONS}" in groups:
        misses = {k: v.variable for k, v in groups[f"/{MODEL}"].items() if str(k).endswith("_miss")}
        result.encoding[origin.KEY] = origin.Origin(
            result.coords.to_dataset(),
            lambda: stored_model.read(Result.open(output)),
            {MODEL: misses},
            output,
            origin.tokens_of(result),
        )
    return result


def _joined(groups: dict[str, xr.Dataset]) -> xr.Dataset:
    result = groups["/"].copy()
    if not (names := json.loads(result.attrs.get("variables", "[]"))):
        return result
    names += [
        each
        for name in json.loads(result.attrs.get(DIRECTIONS, "[]"))
        for each in component_names(name)
    ]
    layers = OBSERVATION, OBSERVATION_ERROR, VALIDATION, EOF
    wanted = {shown_as(x.path(name), name): x.path(name) for name in names for x in layers}
    wanted |= {key: f"{MODEL}/{key}" for key in ("singular_value", "explained_variance", "cv_rmse")}
    for name, path in wanted.items():
        folder, _, key = path.partition("/")
        if key in (group := groups.get(f"/{folder}", xr.Dataset())) and name not in result:
            new_axes = {dim: group[dim] for dim in group[key].indexes if dim not in result.coords}
            result = result.assign({name: group[key].variable}).assign_coords(new_axes)
    if "amplitude" in (model := groups.get(f"/{MODEL}", xr.Dataset())):
        result = as_data.with_scores(as_data.with_amplitudes(result, model["amplitude"]))
    return result
