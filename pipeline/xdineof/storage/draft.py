"""What a run wants a store to become: its metadata, and the tasks that make its chunks."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import zarr
from zarr.storage import MemoryStore, StorePath

from xdineof.errors import RunError
from xdineof.storage import nodes
from xdineof.storage.fetching import Declared
from xdineof.storage.locations import Location
from xdineof.storage.nodes import METADATA, PUBLICATION, Node
from xdineof.storage.zarr_stores import as_buffer

Values = tuple[str, tuple[slice, ...], np.ndarray]
"""An array's path, a region of whole chunks, and its content."""
Render = Callable[[Any], Iterable[Values]]
Span = tuple[str, list[int], list[int]]
"""An array's path, and the first and the end of the chunk indices along each of its axes."""

OBJECTS_PER_TASK = 16
FEWEST_TASKS = 4
"""A small draft has fewer objects in each task, so that workers can share it."""


class IncompleteDraftError(RunError):
    """Something that a draft should have is missing or damaged."""


@dataclass(frozen=True, eq=False)
class Tasks:
    """The calls of `render` on `items`, which together write the arrays at `paths`."""

    paths: Sequence[str]
    render: Render
    """It may be `Declared`."""
    items: Sequence[Any]
    objects_per_item: int = 1

    def batches(self) -> list[Sequence[Any]]:
        """The items of each task. A task has a manifest to write and check, so it takes several."""
        wanted = -(-OBJECTS_PER_TASK // self.objects_per_item)
        size = max(min(wanted, len(self.items) // FEWEST_TASKS), 1)
        return [self.items[first : first + size] for first in range(0, len(self.items), size)]

    def declared(self, write: Callable[[Sequence[Any]], Any]) -> Callable[[Sequence[Any]], Any]:
        """A function of a batch, which reads what `render` reads for the batch's items."""
        return self.render.in_batches(write) if isinstance(self.render, Declared) else write


@dataclass(frozen=True)
class Copies:
    """Chunks that exist already, under these keys in `folder`."""

    folder: Location
    keys: Sequence[str]


@dataclass(eq=False)
class Draft:
    """Small arrays are written to `store`, and large ones by `tasks`."""

    tasks: list[Tasks] = field(default_factory=list)
    copies: list[Copies] = field(default_factory=list)
    stored: dict[str, Node] = field(default_factory=dict)
    """The nodes of the present store. Those that are neither drafted nor `kept` are removed."""
    kept: set[str] = field(default_factory=set)
    hide: bool = True
    """Whether a mixture of old and new chunks would be wrong, so that readers must be kept out."""
    message: str = "Publish"
    """For the history of a repository."""
    record: dict[str, Any] = field(default_factory=dict)
    """Attributes for the node of the publication."""
    _objects: dict[str, Any] = field(default_factory=dict)
    _present: dict[str, np.ndarray] = field(default_factory=dict)
    _patched: set[str] = field(default_factory=set)

    @property
    def store(self) -> MemoryStore:
        return MemoryStore(self._objects)

    def node(self, path: str) -> Node:
        return nodes.parsed(self._objects[nodes.key_of(path)].to_bytes())

    def paths(self) -> list[str]:
        keys = [key.rpartition("/") for key in self._objects]
        return [path for path, _, name in keys if name == METADATA]

    def set_node(self, path: str, node: Node) -> None:
        self.set_object(nodes.key_of(path), nodes.encoded(node))

    def set_object(self, key: str, data: bytes) -> None:
        self._objects[key] = as_buffer(data)

    def objects(self) -> dict[str, bytes]:
        return {key: value.to_bytes() for key, value in self._objects.items()}

    def patch(self, path: str, node: Node, axis: int, changed: np.ndarray) -> None:
        """Draft a stored array, whose chunks stay but for those `changed` along `axis`."""
        self.set_node(path, node)
        self._patched.add(path)
        rewritten = np.flatnonzero(changed) // nodes.chunk_shape(node)[axis]
        present = self._present[path] = np.ones(nodes.chunk_counts(node), bool)
        np.moveaxis(present, axis, 0)[rewritten] = False

    def take(self, path: str, node: Node) -> None:
        """Draft an array whose chunks the caller has found among the stored ones and `copies`."""
        self.set_node(path, node)
        self._present[path] = np.ones(nodes.chunk_counts(node), bool)

    def stack(self, path: str, node: Node, parts: Sequence[str], axis: int) -> None:
        """Put one array in the place of drafted `parts`, which are its chunks along `axis`."""
        for part in parts:
            del self._objects[nodes.key_of(part)]
        self.set_node(path, node)
        if self._patched.issuperset(parts):
            self._patched = self._patched - set(parts) | {path}
            self._present[path] = np.stack([self._present.pop(part) for part in parts], axis)

    def is_patched(self, path: str) -> bool:
        return path in self._patched

    def tick(self, spans: Iterable[Span]) -> None:
        """Note the chunks that a task has written."""
        for path, first, end in spans:
            if path not in self._present:
                self._present[path] = np.zeros(nodes.chunk_counts(self.node(path)), bool)
            self._present[path][tuple(map(slice, first, end))] = True

    def require_complete(self) -> None:
        """Every chunk that the shapes of the arrays call for must be accounted for."""
        for path in self.paths():
            node = self.node(path)
            if path == PUBLICATION or not nodes.is_array(node):
                continue
            present = self._present.get(path, np.zeros(nodes.chunk_counts(node), bool))
            for index in np.argwhere(~present).tolist():
                if (key := nodes.chunk_key(path, node, index)) not in self._objects:
                    raise IncompleteDraftError(f"the draft lacks {key}, so nothing was published")

    def sign(self, identity: Mapping[str, Any], consolidate: bool) -> None:
        """Add the node of the publication, and the consolidated metadata that readers go by."""
        root = nodes.group(self.node("")["attributes"])
        earlier = self.stored[PUBLICATION]["attributes"] if PUBLICATION in self.kept else {}
        attrs = {**earlier, **self.record, **identity, "root": root["attributes"]}
        if self.hide:
            attrs["replaced"] = identity["id"]
        self.set_node(PUBLICATION, nodes.without_values(attrs))
        whole = {path: self.stored[path] for path in self.kept}
        whole |= {path: self.node(path) for path in self.paths()} | {"": root}
        self.set_node("", nodes.consolidated(whole) if consolidate else root)


def encode(
    arrays: Mapping[str, Node], render: Render, batch: Sequence[Any]
) -> Iterator[tuple[Span, dict[str, bytes]]]:
    """The objects of one task, a region at a time."""
    for path, region, values in (each for item in batch for each in render(item)):
        node, objects = arrays[path], dict[str, Any]()
        first, end = [], []
        for part, size, length in zip(region, nodes.chunk_shape(node), node["shape"], strict=True):
            # Two tasks that shared a chunk would lose data.
            if part.start % size or (part.stop % size and part.stop != length):
                raise IncompleteDraftError(f"{region} is not made of whole chunks of {path}")
            first.append(int(part.start) // size)
            end.append(-(-int(part.stop) // size))
        array = zarr.Array.from_dict(StorePath(MemoryStore(objects), path), dict(node))
        # An empty chunk must replace the stored one, and a missing one must mean damage.
        array.with_config({"write_empty_chunks": True})[region] = values
        if len(objects) != np.prod(np.subtract(end, first)):
            raise IncompleteDraftError(f"Zarr did not write every chunk of {path} in {region}")
        yield (path, first, end), {key: value.to_bytes() for key, value in objects.items()}
