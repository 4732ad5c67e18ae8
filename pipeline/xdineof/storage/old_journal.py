"""Publications that version 0.1 left unfinished. It kept journal and draft in the work folder."""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from xdineof.errors import InputError
from xdineof.storage import guard, nodes, operations
from xdineof.storage.draft import Copies, Draft
from xdineof.storage.locations import Location
from xdineof.storage.nodes import METADATA, SIGNATURE, Node
from xdineof.storage.zarr_stores import is_whole_blosc

MARKER = "xdineof.json"
_COMPLETED = "completed_run"
_KEYS_AT_ONCE = 16


def marker_of(work: Location) -> dict[str, Any]:
    return nodes.parsed((work / MARKER).read_if_present())


def is_in(work: Location) -> bool:
    return bool(_journal(marker_of(work)))


def _journal(marker: Mapping[str, Any]) -> dict[str, Any]:
    journal = marker.get("journal") or {}
    return {} if journal.get("phase") == "done" else journal


def complete_file(work: Location, output: Location) -> bool:
    source = work / "draft.nc"
    if _journal(marker_of(work)).get("kind") != "file" or (size := source.size()) is None:
        return False
    guard.require_replaceable(output, by_file=True)
    return operations.move(output, source, size)


def draft_of(
    work: Location, marker: Mapping[str, Any], store: Location, last: Mapping[str, Any]
) -> Draft | None:
    """What is left to publish, if anything. `last` describes the store's last publication."""
    if not (journal := _journal(marker)) or last.get(_COMPLETED) == marker.get("id"):
        return None
    source, root = work / "draft", nodes.read(store)
    intact = SIGNATURE in root.get("attributes", {})
    is_update = journal["kind"] == "changes"
    if is_update:
        seen = hashlib.sha256((store / METADATA).read_if_present() or b"").hexdigest()
        if not set(journal["members"]) <= set(store.children()) or (
            intact and seen not in journal["roots"]
        ):
            return None  # The store has been removed or replaced since.
    elif store.is_local or intact:  # Otherwise it is what that run left of the old store.
        guard.require_replaceable(store)
    # Locally an update's objects were renamed, and in a bucket a store's may have been copied.
    moved = is_update or journal["phase"] == "moving"
    draft = _gathered(source, store if moved else None)
    if isinstance(draft, str):
        if intact or (store.is_local and not is_update and _put_back(work, store)):
            return None  # That run's work is lost, but nothing of the store.
        raise InputError(
            f"cannot complete the interrupted publication of {store}: {source / draft} is missing "
            "or damaged; put it back, or restore the store from a backup and remove the work folder"
        )
    draft.stored = nodes.walk(store)
    draft.kept = set(draft.stored) if is_update else set()
    draft.record = {_COMPLETED: marker.get("id")}
    return draft


def _put_back(work: Location, store: Location) -> bool:
    """The old store was renamed into the work folder just before the new one took its place."""
    return not store.exists() and operations.move(store, work / "replaced", 0)


def _gathered(source: Location, store: Location | None) -> Draft | str:
    """The draft in `source`, with what has reached `store`. Or else a key that is not sound."""
    if not (root := nodes.read(source)):
        return METADATA
    draft = Draft()
    present = {name for name in source.files() if not guard.is_litter(name)}
    arrived = set(store.files()) if store else set()
    listed: dict[str, Node] = (root.get("consolidated_metadata") or {}).get("metadata", {})
    draft.set_node("", root)
    for path, node in listed.items():
        if not nodes.is_array(node):
            if not (store and nodes.read(store, path)):
                draft.set_node(path, nodes.group(node["attributes"]))
            continue
        keys = [nodes.chunk_key(path, node, i) for i in np.ndindex(nodes.chunk_counts(node))]
        # Users' arrays, which an update leaves alone, need not have all their chunks.
        ours = node["codecs"][-1].get("configuration", {}).get("cname") == "lz4"
        for key in keys if ours else ():
            if key in present and not is_whole_blosc((source / key).read_bytes()):
                return key
            if key not in present and key not in arrived:
                return key
        own = [key for key in keys if key in present]
        if own or nodes.key_of(path) in present or not (store and nodes.read(store, path)):
            draft.take(path, node)
        starts = range(0, len(own), _KEYS_AT_ONCE)
        draft.copies += [Copies(source, own[i : i + _KEYS_AT_ONCE]) for i in starts]
    return draft
