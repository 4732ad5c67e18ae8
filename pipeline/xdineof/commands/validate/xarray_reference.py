"""Validation against xarray data, by way of a temporary NetCDF file."""

import tempfile
from pathlib import Path
from typing import Any

import xarray as xr

from xdineof.commands.validate import job
from xdineof.commands.validate.request import Request
from xdineof.errors import InputError

_LABEL = "the data"


def validate(output: str, reference: xr.DataArray | xr.Dataset, request: Request) -> dict[str, Any]:
    """Points and grids then follow the very rules that hold for files."""
    chosen = ""
    if isinstance(reference, xr.DataArray):
        name = "data" if reference.name is None else str(reference.name)
        reference, chosen = reference.to_dataset(name=name), f"#{name}"
    with tempfile.TemporaryDirectory(prefix="xdineof-reference-") as folder:
        path = str(Path(folder, "reference.nc"))
        try:
            # Packing that was inherited from a file might round the values or overflow.
            reference.drop_encoding().to_netcdf(path, engine="netcdf4")
        except (TypeError, ValueError, NotImplementedError) as error:
            raise InputError(f"the reference must be data that NetCDF can hold: {error}") from None
        try:
            return job.validate(output, path + chosen, request) | {"reference": _LABEL}
        except InputError as error:
            raise InputError(str(error).replace(path, _LABEL)) from None
