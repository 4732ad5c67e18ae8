"""Carrying out a journal, in steps that are safe to repeat and to share with a stale writer.

Old objects are closed or deleted by way of a notice, which is removed before any new object
moves in. New objects come from pieces, which are removed before the next publication. A writer
that wakes too late thus finds nothing to do it with.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from math import prod

import numpy as np

from xdineof.errors import InputError
from xdineof.storage import nodes, operations, pieces
from xdineof.storage.bulk import Map, for_each, map_waits
from xdineof.storage.journal import Journal, shown
from xdineof.storage.locations import Location
from xdineof.storage.nodes import METADATA, PENDING, PUBLICATION, Node
from xdineof.storage.pieces import Manifest, Piece

_KEYS_PER_TASK = 1000

Removal = Callable[[Location, Location, bytes], None]


def obsolete(stored: Mapping[str, Node], new: Mapping[str, Node]) -> dict[str, list[Node]]:
    """For `Journal.obsolete`."""

    def layout(node: Node) -> Node:
        wanted = ("node_type", "shape", "chunk_grid", "chunk_key_encoding")
        return {key: node[key] for key in wanted if key in node}

    found = {}
    for path, old in stored.items():
        node = new.get(path, {})
        if not node or (nodes.is_array(old) and _reused(old, node) != nodes.chunk_counts(old)):
            found[path] = [layout(old), layout(node)]
    return found


def _reused(old: Node, new: Node) -> tuple[int, ...] | None:
    """How many chunks along each axis have keys that the new array has too."""
    alike = nodes.is_array(new) and len(new["shape"]) == len(old["shape"])
    if not alike or new["chunk_key_encoding"] != old["chunk_key_encoding"]:
        return None
    return tuple(map(min, nodes.chunk_counts(old), nodes.chunk_counts(new)))


def notice_of(store: Location, journal: Journal) -> tuple[Location, bytes]:
    """Its place and its content, which no other object ever has."""
    refusal = {"must_understand": True, "publication": journal.id}
    data = nodes.encoded(nodes.group({}) | {nodes.CLOSED: refusal})
    return store / f"{PENDING}/{journal.run}/{journal.id}/notice", data


def complete(store: Location, journal: Journal, run: Map, check: bool = False) -> None:
    """`check` makes sure first that the pieces are still whole."""
    folder = store / f"{PENDING}/{journal.run}"
    try:
        if check:
            list(run(partial(_check_piece, store, folder), [*journal.pieces, journal.last]))
        _make_way(store, journal, run)
        map_waits(run, partial(place_piece, store, folder), journal.pieces, not store.is_local)
        place_piece(store, folder, journal.last)
    except InputError:
        if shown(store) == journal.base:  # Otherwise another run was quicker, and has cleared up.
            raise


def _make_way(store: Location, journal: Journal, run: Map) -> None:
    if not (journal.closed or journal.obsolete):
        return
    notice, data = notice_of(store, journal)
    closed = [nodes.key_of(path) for path in journal.closed]

    def remove_obsolete(removal: Removal) -> None:
        remove = partial(remove_keys, removal, store, notice, data)
        remove([nodes.key_of(path) for path, (_, new) in journal.obsolete.items() if not new])
        list(run(partial(remove_chunks, remove), list(_ranges(journal.obsolete))))

    if notice.exists():
        for keys in (closed[:1], closed[1:]):  # The root first.
            for_each(lambda key: operations.cover(store / key, notice, data), keys)
        operations.sync(store, closed, files=False)
        remove_obsolete(operations.discard if store.is_local else operations.cover)
    notice.parent.remove()
    if not store.is_local:
        # A delete has no source to take away. It is made conditional on the notice's content.
        remove_obsolete(operations.discard)
    else:
        operations.sync(store, [f"{PENDING}/{journal.run}/{journal.id}"], files=False)


def _ranges(lost: Mapping[str, Sequence[Node]]) -> Iterator[tuple[str, Node, Node, int]]:
    for path, (old, new) in lost.items():
        if nodes.is_array(old):
            for first in range(0, prod(nodes.chunk_counts(old)), _KEYS_PER_TASK):
                yield path, old, new, first


def remove_chunks(remove: Callable[[list[str]], None], task: tuple[str, Node, Node, int]) -> None:
    path, old, new, first = task
    counts, reused = nodes.chunk_counts(old), _reused(old, new)
    numbers = range(first, min(first + _KEYS_PER_TASK, prod(counts)))
    indices = [tuple(map(int, np.unravel_index(number, counts))) for number in numbers]
    gone = [i for i in indices if reused is None or np.greater_equal(i, reused).any()]
    remove([nodes.chunk_key(path, old, index) for index in gone])


def remove_keys(
    removal: Removal, store: Location, notice: Location, data: bytes, keys: list[str]
) -> None:
    for_each(lambda key: removal(store / key, notice, data), keys, remote=not store.is_local)
    for folder in {key.rpartition("/")[0] for key in keys}:
        operations.prune(store, folder)


def place_piece(store: Location, folder: Location, piece: Piece) -> None:
    manifest = _manifest(store, folder, piece)

    def place(key: str) -> None:
        moved = operations.move(store / key, folder / piece.key_of(key), manifest[key][0])
        if not moved and not pieces.holds(store / key, manifest[key]):
            raise _damaged(store, key)

    for wave in waves(list(manifest)):
        for_each(place, wave, remote=not store.is_local)
        operations.sync(store, wave, files=False)


def waves(keys: list[str]) -> list[list[str]]:
    """Chunks, the metadata that describes them, the root, and the node that says all is done."""
    last = [METADATA, nodes.key_of(PUBLICATION)]
    ranked: list[list[str]] = [[], [], [], []]
    for key in keys:
        ranked[2 + last.index(key) if key in last else key.endswith(f"/{METADATA}")].append(key)
    return [wave for wave in ranked if wave]


def _check_piece(store: Location, folder: Location, piece: Piece) -> None:
    for key, entry in _manifest(store, folder, piece).items():
        source = folder / piece.key_of(key)
        if store.is_object_store and source.size() == entry[0]:
            continue
        if not pieces.holds(source, entry) and (
            source.exists() or not pieces.holds(store / key, entry)
        ):
            raise _damaged(store, key)


def _manifest(store: Location, folder: Location, piece: Piece) -> Manifest:
    if (manifest := pieces.manifest_of(folder, piece)) is None:
        raise _damaged(store, piece.name)
    return manifest


def _damaged(store: Location, what: str) -> InputError:
    return InputError(
        f"cannot complete the publication of {store}: {what} has been removed or damaged in "
        f"{store / PENDING}; put that folder back, or restore the store from a backup"
    )
