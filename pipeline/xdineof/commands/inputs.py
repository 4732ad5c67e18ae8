"""What a command is given to read: xarray data, or files, folders, globs and URLs."""

import os
from collections.abc import Iterable, Sequence
from typing import Any

import xarray as xr

from xdineof.errors import InputError
from xdineof.reading import Series, open_series, series_from_xarray
from xdineof.settings import Settings

Xarray = xr.DataArray | xr.Dataset
Inputs = Xarray | Sequence[str]


def as_inputs(data: Any) -> Inputs:
    if isinstance(data, Xarray):
        return data
    several = isinstance(data, Iterable) and not isinstance(data, str | os.PathLike)
    names = []
    for item in data if several and not hasattr(data, "shape") else [data]:
        if not isinstance(item, str | os.PathLike):
            raise InputError(
                f"cannot read {type(item).__name__} as the data; give one xarray DataArray or "
                "Dataset, or paths or URLs"
            )
        names.append(os.fspath(item))
    return names


def open_inputs(inputs: Inputs, settings: Settings) -> list[Series]:
    if isinstance(inputs, Xarray):
        return series_from_xarray(inputs, settings)
    return open_series(inputs, settings)


def files_behind(inputs: Inputs) -> list[str]:
    """The local files that xarray data was opened from, as far as it remembers them."""
    if not isinstance(inputs, Xarray):
        return []
    parts = [inputs, *inputs.data_vars.values()] if isinstance(inputs, xr.Dataset) else [inputs]
    found = (part.encoding.get("source") for part in parts)
    return [source for source in found if isinstance(source, str) and os.path.exists(source)]
