"""What the Dataset of a fill remembers beyond its variables, for the functions that take it.

It travels in the Dataset's `encoding`. No file keeps it, and most arithmetic drops it.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import xarray as xr

from xdineof.methods.model import Model
from xdineof.storage.locations import Location

KEY = "xdineof_origin"


@dataclass(frozen=True, eq=False)
class Origin:
    coords: xr.Dataset
    """The Dataset's coordinates, as they were."""
    model: Callable[[], Model]
    further: Mapping[str, Mapping[str, xr.Variable]]
    """By their groups, the arrays of a store that the Dataset does not show."""
    store: Location | None = None
    tokens: Mapping[str, str] | None = None
    """The names of the Dask arrays that read from that store, by their variables."""

    def __deepcopy__(self, memo: Any) -> "Origin":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process gets the Dataset without it, as from a file."""
        return type(None), ()


def tokens_of(dataset: xr.Dataset) -> dict[str, str]:
    """Return the names of a Dataset's Dask arrays, which tell whether it is still as stored.

    Dask gives an array a new name after any selection or arithmetic.
    """
    return {
        str(name): variable.data.name if variable.chunks else ""
        for name, variable in dataset.data_vars.items()
        if variable.ndim
    }
