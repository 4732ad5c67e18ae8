"""Publishing a folder of files, each of which replaces the old one in a single step.

All the new files are checked in the work folder before the folder's manifest decides on them. From
then on, any run on that output first completes the moves. Each change depends on a file in the
work folder, which a successor removes, so a stale writer changes nothing.
"""

import logging
import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from xdineof.errors import InputError
from xdineof.storage import guard, nodes, operations
from xdineof.storage.bulk import for_each
from xdineof.storage.draft import IncompleteDraftError
from xdineof.storage.exports import MANIFEST, ExportPublisher
from xdineof.storage.locations import Location
from xdineof.storage.publisher import Connect
from xdineof.storage.runs import Run
from xdineof.version import __version__

logger = logging.getLogger(__name__)

# GIS programs leave statistics and overviews, which would be false of a new file of that name.
_SIDECAR = re.compile(r"(\.ovr)?(\.aux\.xml)?$")
_NOTE = b"xdineof is removing this file"


def read_manifest(output: Location) -> dict[str, Any]:
    """Empty if xdineof has not written this folder. It may name nothing outside it."""
    found = nodes.parsed((output / MANIFEST).read_if_present())
    files, obsolete = found.get("files"), found.get("obsolete", [])
    if nodes.SIGNATURE not in found or not isinstance(files, dict) or type(obsolete) is not list:
        return {}
    names = map(str, (*files, *obsolete, found.get("run")))
    return found if all(re.fullmatch(r"[^./\\][^/\\]*", name) for name in names) else {}


class FolderPublisher(ExportPublisher):
    def require_replaceable(self) -> None:
        """Refuse to replace anything that xdineof did not write."""
        if guard.is_vacant(self.output):
            return
        if not (manifest := read_manifest(self.output)):
            raise InputError(
                f"{self.output} is not a folder of xdineof's GeoTIFFs, and --overwrite replaces "
                "nothing else; move it away or choose another output"
            )
        own = {MANIFEST, *manifest["files"], *manifest.get("obsolete", ())}
        others = [name for name in self.output.children() if _SIDECAR.sub("", name) not in own]
        guard.refuse_foreign(self.output, others)

    def take_over(self, work: Location, connect: Connect) -> bool:
        self._remove_sources(work)
        manifest = read_manifest(self.output)
        if not manifest or manifest.get("complete"):
            return False
        logger.info("Completing the interrupted publication of %s", self.output)
        if not (completed := self._complete(Run(work, manifest["run"]), manifest)):
            logger.warning("The new files of %s are lost; it needs --overwrite", self.output)
        return completed

    def published(self, run: Run | None) -> str | None:
        manifest = read_manifest(self.output)
        shown = manifest.get("complete") and (run is None or manifest["run"] == run.id)
        return manifest.get("fingerprint") if shown else None

    def stage(self, run: Run, local_files: Iterable[Path]) -> dict[str, int]:
        """Take each file to the work folder as it is made. Returns their sizes by name."""
        sizes = {}
        for path in local_files:
            self.lock.require(ask=False)
            sizes[path.name] = path.stat().st_size
            (_staged(run) / path.name).upload(path)
            os.unlink(path)
        return sizes

    def publish(self, run: Run, sizes: Mapping[str, int], fingerprint: str) -> None:
        staged = _staged(run)
        if list(for_each(lambda name: (staged / name).size(), list(sizes))) != list(sizes.values()):
            raise IncompleteDraftError(f"{staged} lacks files or parts of them; repeat the command")
        (staged / MANIFEST).write_bytes(_NOTE)
        operations.sync(run.work, [f"{run.folder.name}/{staged.name}/{MANIFEST}"], files=False)
        old = [name for name in self.output.children() if name != MANIFEST and name not in sizes]
        manifest = {
            nodes.SIGNATURE: __version__,
            "complete": False,
            "run": run.id,
            "fingerprint": fingerprint,
            "files": dict(sizes),
            "obsolete": [name for name in old if not guard.is_litter(name)],
        }
        if not (self._announce(run, manifest) and self._complete(run, manifest)):
            self.lock.require()
            raise IncompleteDraftError(f"{staged} has lost files; repeat the command")

    def _complete(self, run: Run, manifest: Mapping[str, Any]) -> bool:
        """False if the new files are gone from the work folder."""
        staged, sizes = _staged(run), manifest["files"]
        # The note tells files that have been moved from files that were lost with their folder.
        if not (note := staged / MANIFEST).exists():
            return False

        def place(name: str) -> bool:
            source, target = staged / name, self.output / name
            if (size := source.size()) is not None:
                return size == sizes[name] and operations.move(target, source, size)
            return target.size() == sizes[name]

        self.lock.require()
        if not all(for_each(place, list(sizes))):
            return False
        for target in (self.output / name for name in manifest["obsolete"]):
            if not target.is_local:
                operations.cover(target, note, _NOTE)
            operations.discard(target, note, _NOTE)
        operations.sync(self.output, [MANIFEST], files=False)
        whole = {key: value for key, value in manifest.items() if key != "obsolete"}
        return self._announce(run, whole | {"complete": True})

    def _announce(self, run: Run, manifest: Mapping[str, Any]) -> bool:
        data, source = nodes.encoded(manifest), self._new_source(run)
        source.write_bytes(data)
        # After the writing: a successor either makes this fail, or takes the source away.
        self.lock.require()
        moved = operations.move(self.output / MANIFEST, source, len(data))
        source.remove()
        operations.sync(self.output.parent, [f"{self.output.name}/{MANIFEST}"], files=False)
        return moved


def _staged(run: Run) -> Location:
    return run.folder / "files"
