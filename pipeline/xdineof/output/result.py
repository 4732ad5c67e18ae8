"""Reading a finished store."""

import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any
from uuid import uuid4

import numpy as np
import xarray as xr
import zarr
from zarr.abc.store import Store
from zarr.storage import StorePath

from xdineof.conventions.directions import component_names
from xdineof.errors import InputError
from xdineof.execution import trees
from xdineof.output import levels, stamps
from xdineof.output.contents import DIRECTIONS, FORMAT_VERSION
from xdineof.output.variables import MODEL, OBSERVATIONS, STATE
from xdineof.settings import Settings
from xdineof.storage import fetching, guard, nodes
from xdineof.storage.cached_store import CachedStore, store_to_read
from xdineof.storage.locations import Location
from xdineof.storage.retry import retrying
from xdineof.storage.zarr_stores import StrictStore

ENSEMBLE = "xdineof ensemble"
"""The attribute `source` of an ensemble, which is no result to work on."""
MERGE = "xdineof merge"
"""The same of a merge."""
WITHOUT_MODEL = "without_model"
"""The root attribute of a temporary store whose Dataset came without its model."""


class SavedDatasetError(InputError):
    """A store is what `to_zarr` makes of the Dataset of a fill."""


@dataclass(frozen=True, eq=False)
class Result:
    location: Location
    attrs: dict[str, Any]
    publication: dict[str, Any] = field(default_factory=dict)
    """The attributes of the last publication, as of opening."""
    opening: str = field(default_factory=lambda: uuid4().hex)
    """The name under which caches keep what is read of a remote store. It is never used again."""

    @classmethod
    def open(cls, location: Location) -> "Result":
        with guard.explained(location):
            location = location.pinned()
            # Before the root, so that `require_unchanged` sees whatever replaces that.
            publication = nodes.attributes(location, nodes.PUBLICATION)
            attrs = guard.require_store(location)
        if attrs.get("source") == ENSEMBLE and "format_version" not in attrs:
            raise InputError(
                f"{location} is an ensemble; give the store of the fill that it came from"
            )
        if attrs.get("source") == MERGE and "format_version" not in attrs:
            raise InputError(
                f"{location} is a merge; fill it first, and give the store of the fill"
            )
        if attrs.get("format_version") not in range(1, FORMAT_VERSION + 1):
            raise InputError(
                f"{location} has format version {attrs.get('format_version')}, which this version "
                "cannot read; upgrade xdineof"
            )
        # Stores of format 1 have no publication either, but they have their observations.
        if not (publication or nodes.read(location, OBSERVATIONS)):
            raise SavedDatasetError(
                f"{location} was saved from a Dataset, which does not keep the fitted model; to "
                "get a store with one, fill with output="
            )
        return cls(location, attrs, publication)

    @property
    def has_model(self) -> bool:
        return WITHOUT_MODEL not in self.attrs

    @property
    def replaced(self) -> str | None:
        """The last publication that did more than append."""
        return self.publication.get("replaced")

    def require_unchanged(self) -> None:
        """For a reader without the lock, once it has read: Zarr itself would not tell."""
        with guard.explained(self.location):
            publication = nodes.attributes(self.location, nodes.PUBLICATION)
            guard.require_store(self.location)
        if publication.get("replaced") != self.replaced:
            raise InputError(f"{self.location} was replaced while it was read; repeat the command")

    def prefetch(self, paths: Iterable[str]) -> None:
        """Ask a remote store for the metadata of these nodes at once, and not one after another."""
        if isinstance(store := self._store(), CachedStore):
            fetching.prefetch(store.request(nodes.key_of(path)) for path in paths)

    def prefetch_axes(self) -> None:
        """Likewise for the metadata of the observations, and for their coordinates and stamps."""
        if not isinstance(store := self._store(), CachedStore):
            return
        written = self.publication.get("written", {})
        paths = [path for path in written if path.startswith((OBSERVATIONS, stamps.GROUP))]
        paths += [
            path for path, attrs in written.items() if "/" not in path and "calendar" in attrs
        ]
        self.prefetch(["", *paths])
        stored = {path: self._read_node(path) for path in paths}
        axes = {path: node for path, node in stored.items() if len(node.get("shape", ())) == 1}
        fetching.prefetch(store.request(nodes.chunk_key(*axis, [0])) for axis in axes.items())

    def _store(self) -> Store:
        return store_to_read(self.location, self.opening)

    def _read_node(self, path: str) -> nodes.Node:
        if isinstance(store := self._store(), CachedStore):
            return nodes.parsed(fetching.fetch(store.request(nodes.key_of(path))))
        return nodes.read(self.location, path)

    def parsed(self, attribute: str) -> Any:
        """One of the root attributes that hold JSON."""
        return json.loads(self.attrs[attribute])

    @cached_property
    def variables(self) -> list[str]:
        return list(self.parsed("variables"))

    @cached_property
    def stacks(self) -> list[levels.Stack]:
        """The variables that have several levels."""
        # A user's own attribute of that name is theirs.
        text = self.attrs.get(levels.ATTRIBUTE)
        is_ours = isinstance(text, str) and text.startswith('[{"variable": ')
        return [levels.Stack(**own) for own in self.parsed(levels.ATTRIBUTE)] if is_ours else []

    @cached_property
    def directions(self) -> list[str]:
        """The variables that were filled through their sine and their cosine."""
        return list(self.parsed(DIRECTIONS)) if DIRECTIONS in self.attrs else []

    def direction_of(self, name: str) -> str | None:
        return next((each for each in self.directions if name in component_names(each)), None)

    @cached_property
    def names(self) -> list[str]:
        """Of the series that were filled: variables, levels such as temp@10, and components."""
        return self.with_levels(self.variables)

    def with_levels(self, names: Sequence[str]) -> list[str]:
        """`names`, with its levels or components in the place of each variable that has such."""
        stacked = {stack.variable: stack.names for stack in self.stacks}
        stacked |= {direction: component_names(direction) for direction in self.directions}
        return [own for name in names for own in stacked.get(name, [name])]

    @cached_property
    def settings(self) -> Settings:
        return Settings.parse(self.parsed("settings"))

    def dataset(self, group: str | None = None, name: str = "") -> xr.Dataset:
        """The root, `model` or `observations`. Values are read when they are indexed.

        If `name` is one of several levels, it is there as a variable of its own.
        """
        store = self._store()
        whole = retrying(
            xr.open_zarr, store, group=group, chunks=None, decode_timedelta=False, zarr_format=3
        )
        return levels.select(whole, slot) if (slot := levels.slot_of(self.stacks, name)) else whole

    def node(self, path: str) -> nodes.Node:
        """An array's metadata. A level has that of a variable of its own."""
        return self._located(path)[1]

    def _located(self, path: str) -> tuple[str, nodes.Node, dict[str, Any]]:
        """Where an array's chunks are, its metadata, and what else it takes to find them."""
        if slot := levels.slot_of(self.stacks, path):
            node = self._read_node(slot.path)
            if slot.stack.dim in nodes.dims_of(node):
                node, keys = levels.one_level(node, slot, self.location)
                return slot.path, node, {"chunk_key_encoding": keys}
        return path, self._read_node(path), {}

    def array(self, path: str) -> zarr.Array:
        """Reading it raises `DamagedChunkError` where Zarr would make up values."""
        path, node, keys = self._located(path)
        if not nodes.is_array(node):
            nodes.root_attributes(self.location)  # This tells if the store is being replaced.
            raise InputError(f"{self.location} has lost its array {path}; restore it from a backup")
        # Writing the root back with xarray, to add a variable, drops its empty chunks.
        vital = path.startswith((f"{OBSERVATIONS}/", f"{MODEL}/"))
        vital |= self.attrs.get("source") == MERGE and "format_version" not in self.attrs
        store = StrictStore(
            self._store(),
            str(self.location),
            missing=vital or node["attributes"].get("axis") == "T",
            blosc=node["codecs"][-1]["name"] == "blosc",
        )
        return zarr.Array.from_dict(StorePath(store, path), node | keys)

    def group_attrs(self, path: str) -> dict[str, Any]:
        return dict(self._read_node(path).get("attributes", {}))

    def model(self, load: bool = False) -> dict[str, Any]:
        """The fitted model under its stored names. Unless told to `load` them, its maps stay in the
        store."""

        def get(node: Any) -> Any:
            if isinstance(node, str):
                array = self.array(f"{STATE}/{node}")
                return retrying(array.__getitem__, ...) if load else array
            return np.array(trees.restore(node["values"], get), float).reshape(node["shape"])

        stored, maps = self.group_attrs(STATE)["model"], list[Any]()
        trees.restore(stored, maps.append)
        self.prefetch(f"{STATE}/{name}" for name in maps if isinstance(name, str))
        return trees.restore(stored, get)
