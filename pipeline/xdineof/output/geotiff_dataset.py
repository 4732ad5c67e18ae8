"""A result's folder of GeoTIFFs as a lazy Dataset."""

from collections import defaultdict
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xdineof.output import cf
from xdineof.output.geotiff import TIME_TAGS
from xdineof.reading import TimeAxis
from xdineof.reading.formats.raw import RawDataset
from xdineof.reading.formats.sources import FileSource
from xdineof.reading.rasters.bands import bands_of
from xdineof.storage.folders import read_manifest
from xdineof.storage.locations import Location
from xdineof.storage.retry import retrying

_CHUNK = 2048


def open_images(folder: Location) -> xr.Dataset:
    """With the GeoTIFFs' own axes: time, rows from the top, and columns."""
    files = defaultdict(list)
    for name in read_manifest(folder)["files"]:
        files[name.rpartition("_")[0]].append(FileSource(folder / name))
    result = xr.Dataset()
    for stem, sources in files.items():
        own = retrying(_variable, sources)
        clash = any(not result[k].equals(own[k]) for k in own.coords if k in result.coords) or any(
            result.sizes.get(dim, size) != size for dim, size in own.sizes.items()
        )
        own = own.rename({key: f"{key}_{stem}" for key in {*own.coords, *own.dims} if clash})
        result = result.merge(own, compat="override", combine_attrs="drop_conflicts")
    return result


def _variable(sources: list[FileSource]) -> xr.Dataset:
    import dask.array as da

    days = []
    for source in sources:
        with source.open() as image:
            days.append(float(image.attrs[TIME_TAGS[0]]))
            calendar = image.attrs[TIME_TAGS[1]]
    time = TimeAxis.from_days("time", np.array(days), None if calendar == "none" else calendar)
    result = xr.Dataset(coords=_coordinates(image) | {"time": cf.time_coordinate(time, "time")})
    for band in bands_of(image):
        attrs = cf.plain(dict(band.attrs))
        dtype = np.dtype("i1") if "flag_meanings" in attrs and band.name != "Band1" else band.dtype
        chunks = da.core.normalize_chunks((1, _CHUNK, _CHUNK), (len(sources), *band.shape))
        read = partial(_block, sources, band.name, dtype)
        cube = da.map_blocks(read, chunks=chunks, dtype=dtype, meta=np.empty((0, 0, 0), dtype))
        result[attrs.pop("description")] = ("time", *band.dims), cube, attrs
    own = (*TIME_TAGS, "time_coverage_start", "AREA_OR_POINT")
    return result.assign_attrs({k: v for k, v in image.attrs.items() if k not in own})


def _coordinates(image: RawDataset) -> dict[str, xr.Variable]:
    others = (variable for variable in image.variables.values() if len(variable.dims) < 2)
    return {v.name: xr.Variable(v.dims, v.load(), dict(v.attrs)) for v in others}


def _block(
    sources: list[FileSource], band: str, dtype: np.dtype, block_info: Any = None
) -> np.ndarray:
    (t, _), rows, columns = block_info[None]["array-location"]

    def read() -> np.ndarray:
        with sources[t].open() as image:
            return np.asarray(image.variables[band].read((slice(*rows), slice(*columns))))

    return retrying(read)[None].astype(dtype, copy=False)
