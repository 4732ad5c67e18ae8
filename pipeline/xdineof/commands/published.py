"""A written result as a lazy Dataset, with the variables that a fill without an output gives."""

import json
from contextlib import ExitStack

import xarray as xr

from xdineof.output.geotiff_dataset import open_images
from xdineof.output.variables import EOF, MODEL, OBSERVATIONS, VALIDATION
from xdineof.storage.exports import export_format
from xdineof.storage.locations import Location


def open_published(output: Location) -> xr.Dataset:
    if export_format(output) == "GeoTIFF":
        return open_images(output)
    decoding: dict = {"chunks": {}, "decode_timedelta": False}
    with ExitStack() as files:
        if output.kind() != "file":
            store = output.zarr_store(read_only=True)
            groups = {"/": xr.open_zarr(store, **decoding)}
            for group in (MODEL, OBSERVATIONS) if "variables" in groups["/"].attrs else ():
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
    return result


def _joined(groups: dict[str, xr.Dataset]) -> xr.Dataset:
    result = groups["/"].copy()
    names = json.loads(result.attrs.get("variables", "[]"))
    wanted = {
        OBSERVATIONS: [VALIDATION.name(name) for name in names],
        MODEL: [
            "singular_value",
            "explained_variance",
            "cv_rmse",
            *(EOF.name(name) for name in names),
        ],
    }
    for path, keys in wanted.items():
        group = groups.get(f"/{path}", xr.Dataset())
        for key in keys:
            if key in group:
                own = {dim: group[dim] for dim in group[key].indexes if dim not in result.coords}
                result = result.assign({key: group[key].variable}).assign_coords(own)
    return result
