"""Reading a finished store."""

import json
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.storage import StorePath

from xdineof.errors import InputError
from xdineof.execution import trees
from xdineof.output.contents import FORMAT_VERSION
from xdineof.output.layers import OBSERVATIONS
from xdineof.output.writing import MODEL, STATE
from xdineof.settings import Settings
from xdineof.storage import guard, nodes
from xdineof.storage.locations import Location
from xdineof.storage.retry import retrying
from xdineof.storage.zarr_stores import StrictStore


@dataclass(frozen=True, eq=False)
class Result:
    location: Location
    attrs: dict[str, Any]
    replaced: str | None = None
    """The last publication that did more than append, as of opening."""

    @classmethod
    def open(cls, location: Location) -> "Result":
        with guard.explained(location):
            location = location.pinned()
            replaced = nodes.attributes(location, nodes.PUBLICATION).get("replaced")
            guard.require_store(location)
            attrs = nodes.root_attributes(location)
        if attrs.get("format_version") not in range(1, FORMAT_VERSION + 1):
            raise InputError(
                f"{location} has format version {attrs.get('format_version')}, which this version "
                "cannot read; upgrade xdineof"
            )
        return cls(location, attrs, replaced)

    def require_unchanged(self) -> None:
        """For a reader without the lock, once it has read: Zarr itself would not tell."""
        if Result.open(self.location).replaced != self.replaced:
            raise InputError(f"{self.location} was replaced while it was read; repeat the command")

    def parsed(self, attribute: str) -> Any:
        """One of the root attributes that hold JSON."""
        return json.loads(self.attrs[attribute])

    @cached_property
    def names(self) -> list[str]:
        return list(self.parsed("variables"))

    @cached_property
    def settings(self) -> Settings:
        return Settings.parse(self.parsed("settings"))

    def dataset(self, group: str | None = None) -> xr.Dataset:
        """The root, `model` or `observations`. Values are read when they are indexed."""
        store = self.location.zarr_store(read_only=True)
        return retrying(xr.open_zarr, store, group=group, chunks=None, decode_timedelta=False)

    def array(self, path: str) -> zarr.Array:
        """Reading it raises `DamagedChunkError` where Zarr would make up values."""
        if not nodes.is_array(node := nodes.read(self.location, path)):
            nodes.root_attributes(self.location)  # This tells if the store is being replaced.
            raise InputError(f"{self.location} has lost its array {path}; restore it from a backup")
        # Writing the root back with xarray, to add a variable, drops its empty chunks.
        vital = path.startswith((f"{OBSERVATIONS}/", f"{MODEL}/"))
        store = StrictStore(
            self.location.zarr_store(read_only=True),
            str(self.location),
            missing=vital or node["attributes"].get("axis") == "T",
            blosc=node["codecs"][-1]["name"] == "blosc",
        )
        return zarr.Array.from_dict(StorePath(store, path), node)

    def group_attrs(self, path: str) -> dict[str, Any]:
        return nodes.attributes(self.location, path)

    def model(self) -> dict[str, Any]:
        """The fitted model under its stored names. Its maps stay in the store."""

        def get(node: Any) -> Any:
            if isinstance(node, str):
                return self.array(f"{STATE}/{node}")
            return np.array(trees.restore(node["values"], get), float).reshape(node["shape"])

        return trees.restore(self.group_attrs(STATE)["model"], get)
