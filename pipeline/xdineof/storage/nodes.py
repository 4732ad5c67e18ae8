"""The metadata of a store's arrays and groups, as the JSON that Zarr format 3 keeps."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

from xdineof.errors import InputError
from xdineof.storage.bulk import for_each
from xdineof.storage.locations import Location

METADATA = "zarr.json"
SIGNATURE = "xdineof_version"
PUBLICATION = "model/sources/xdineof_publication"
"""An array without values. Its attributes name the publication that the store shows, and repeat
those of the root, which other tools overwrite. Readers do not look into an array's folder, so
that also hides what is about to be published."""
PENDING = f"{PUBLICATION}/pending"
"""The journal, and for each run a folder of its checked chunks."""
CLOSED = "xdineof is replacing this store; if no run is active, repeat the interrupted command"
"""Zarr readers must refuse metadata with an unknown field, and most then show its name."""

Node = dict[str, Any]


def key_of(path: str) -> str:
    return f"{path}/{METADATA}".lstrip("/")


def encoded(node: Mapping[str, Any]) -> bytes:
    return json.dumps(node, indent=2).encode()


def parsed(data: bytes | None) -> Node:
    """Empty if this is no metadata."""
    try:
        node = json.loads(data or b"{}")
    except ValueError:
        return {}
    return node if isinstance(node, dict) and isinstance(node.get("attributes", {}), dict) else {}


def read(store: Location, path: str = "") -> Node:
    if store.is_virtual:
        from xdineof.storage.zarr_stores import get

        return parsed(get(store.zarr_store(read_only=True), key_of(path)))
    return parsed((store / key_of(path)).read_if_present())


def attributes(store: Location, path: str) -> dict[str, Any]:
    return dict(read(store, path).get("attributes", {}))


def root_attributes(store: Location) -> dict[str, Any]:
    """With those that `to_zarr(mode="a")` or the like has wiped."""
    root = read(store)
    if CLOSED in root:
        raise InputError(
            f"{store} is being replaced, or a run was interrupted while replacing it; wait for "
            "that run, or complete its work with `xdineof update`, `refit` or `run`"
        )
    found = root.get("attributes", {})
    if SIGNATURE in found:
        return dict(found)
    return {**attributes(store, PUBLICATION).get("root", {}), **found}


def members(store: Location, path: str) -> list[str]:
    """The path of everything in a group, be it a node or not."""
    if store.is_virtual:
        from xdineof.storage.zarr_stores import list_dir

        names = list_dir(store.zarr_store(read_only=True), path)
    else:
        names = (store / path if path else store).children()
    return [f"{path}/{name}".lstrip("/") for name in names if name != METADATA]


def walk(store: Location) -> dict[str, Node]:
    """Every node by its path. Consolidated metadata would lack those that were added since."""
    store = store.pinned()
    found = {"": read(store)}
    groups, remote = [""], not store.is_local
    while groups:
        listed = for_each(lambda group: members(store, group), groups, remote)
        paths = [path for inside in listed for path in inside]
        level = zip(paths, for_each(lambda path: read(store, path), paths, remote), strict=True)
        found |= {path: node for path, node in level if node}
        groups = [path for path in paths if found.get(path, {}).get("node_type") == "group"]
    return found


def group(attrs: Mapping[str, Any]) -> Node:
    return {"attributes": dict(attrs), "zarr_format": 3, "node_type": "group"}


def without_values(attrs: Mapping[str, Any]) -> Node:
    """An array that is there for its attributes."""
    return {
        "shape": [],
        "data_type": "int8",
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": []}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
        "fill_value": 0,
        "codecs": [{"name": "bytes"}],
        "attributes": dict(attrs),
        "zarr_format": 3,
        "node_type": "array",
    }


def consolidated(nodes: Mapping[str, Node]) -> Node:
    """The root with the metadata of all other nodes in it, as Zarr writes that."""

    def holding(node: Node, inner: Mapping[str, Node]) -> Node:
        listed = {"kind": "inline", "must_understand": False, "metadata": inner}
        return node if is_array(node) else node | {"consolidated_metadata": listed}

    paths = sorted(filter(None, nodes), key=lambda path: (path.count("/"), path.split("/")))
    return holding(nodes[""], {path: holding(nodes[path], {}) for path in paths})


def is_array(node: Node) -> bool:
    return node.get("node_type") == "array"


def dims_of(node: Node) -> list[str | None]:
    return list(node.get("dimension_names") or [None] * len(node.get("shape", ())))


def chunk_shape(node: Node) -> tuple[int, ...]:
    """Of one stored object, which is a shard if the array has shards."""
    return tuple(node["chunk_grid"]["configuration"]["chunk_shape"])


def chunk_counts(node: Node) -> tuple[int, ...]:
    pairs = zip(node["shape"], chunk_shape(node), strict=True)
    return tuple(-(-length // max(size, 1)) for length, size in pairs)


def chunk_key(path: str, node: Node, index: Sequence[int]) -> str:
    encoding = node["chunk_key_encoding"]
    is_default = encoding["name"] == "default"
    separator = encoding.get("configuration", {}).get("separator", "/" if is_default else ".")
    parts = [*(["c"] if is_default else []), *map(str, index)]
    return f"{path}/{separator.join(parts) or '0'}"
