"""Outputs that are not stores: a NetCDF file, or a folder of GeoTIFFs."""

import uuid
from dataclasses import replace
from typing import Literal

from xdineof.storage import nodes
from xdineof.storage.bulk import Executor, Map
from xdineof.storage.draft import Draft
from xdineof.storage.locations import Location
from xdineof.storage.lock import Lock
from xdineof.storage.pieces import Pieces, PieceStore
from xdineof.storage.publisher import Publisher
from xdineof.storage.runs import Run

MANIFEST = "xdineof.json"
"""In a folder of GeoTIFFs: which files xdineof wrote, and whether all of them have arrived."""
_SOURCE = "xdineof.result."


def has_folder_name(output: Location) -> bool:
    return output.name.lower().endswith((".tif", ".tiff"))


def export_format(output: Location) -> Literal["NetCDF", "GeoTIFF"] | None:
    """None for a store, which version 0.1 wrote under a GeoTIFF's name too."""
    if output.name.lower().endswith((".nc", ".nc4")):
        return "NetCDF"
    return "GeoTIFF" if has_folder_name(output) and not (output / nodes.METADATA).exists() else None


class ExportPublisher(Publisher):
    """The output is made from a draft of a store, which stays in the work folder."""

    def __init__(self, output: Location, lock: Lock) -> None:
        super().__init__(output, lock)
        self._pieces: dict[str, Pieces] = {}

    def version(self) -> None:
        return None  # Nothing of the old output goes into the new one.

    def write(self, run: Run, draft: Draft, tasks: Map, workers: Executor) -> None:
        self._pieces_of(run).write(draft, tasks)

    def readable(self, run: Run, draft: Draft, workers: Executor) -> Location:
        """The draft as a store."""
        self.lock.require()
        checked, folder = self._pieces_of(run).secured(draft, workers.map), run.folder / "draft"
        draft.set_node("", nodes.consolidated({path: draft.node(path) for path in draft.paths()}))
        return replace(folder, view=PieceStore.of(draft, folder, checked))

    def _new_source(self, run: Run) -> Location:
        """For a file that is about to be moved into the output, unless a successor removes it."""
        return run.work / f"{_SOURCE}{uuid.uuid4().hex}"

    def _remove_sources(self, work: Location) -> None:
        if stale := [name for name in work.children() if name.startswith(_SOURCE)]:
            self.lock.require()  # With the lock still held, none of them is a successor's.
            for name in stale:
                (work / name).remove()

    def _pieces_of(self, run: Run) -> Pieces:
        return self._pieces.setdefault(run.id, Pieces(run.folder / "draft", run.folder / "draft"))
