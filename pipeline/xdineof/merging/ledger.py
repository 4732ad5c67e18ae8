"""Which files and scenes a merged store holds, and so what a later run has to do.

A scene is known by a checksum of its cells, so a file that is moved, touched or given twice adds
nothing. A time step that gets a new or a changed scene is merged again from all its files. If some
of those are gone, the new scenes are added to the stored image, and nothing is lost.
"""

from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from xdineof.merging.intake import SourceFile, StagedScene


@dataclass(frozen=True)
class Arrivals:
    """What the files that were read bring, by time step."""

    anew: set[int]
    """These steps are merged from all their files."""
    added: dict[int, list[StagedScene]]
    """These scenes are added to the stored images."""
    refused: set[int]
    """In these steps a file has changed, but other files are gone."""


@dataclass(frozen=True)
class Ledger:
    versions: dict[int, int] = field(default_factory=dict)
    """By key, the version of each file that has been read."""
    scenes: dict[int, dict[int, int]] = field(default_factory=dict)
    """By time step and by checksum, the key of each scene's file."""

    @classmethod
    def from_tables(cls, files: np.ndarray, scenes: np.ndarray) -> Self:
        by_step: dict[int, dict[int, int]] = defaultdict(dict)
        for step, checksum, file in scenes.tolist():
            by_step[step][checksum] = file
        return cls(dict(files.tolist()), dict(by_step))

    def tables(self) -> tuple[np.ndarray, np.ndarray]:
        scenes = [(step, *scene) for step, held in self.scenes.items() for scene in held.items()]
        files = np.array(sorted(self.versions.items()), np.int64).reshape(-1, 2)
        return files, np.array(sorted(scenes), np.int64).reshape(-1, 3)

    def has(self, entry: SourceFile) -> bool:
        return entry.version is not None and self.versions.get(entry.key) == entry.version

    def arrivals(self, read: Sequence[StagedScene], unchanged: Collection[int]) -> Arrivals:
        """Sort out the scenes that were `read`. The files with the `unchanged` keys were not."""
        arrivals = Arrivals(set(), {}, set())
        for step, scenes in by_step(read).items():
            held = self.scenes.get(step, {})
            if not (new := [scene for scene in scenes if scene.checksum not in held]):
                continue
            checksums, files = {s.checksum for s in scenes}, {s.file for s in scenes}
            lacking = {file for checksum, file in held.items() if checksum not in checksums}
            if all(file in files or file in unchanged for file in lacking):
                arrivals.anew.add(step)
                continue
            # What a changed file once gave cannot be taken out of the stored image.
            if addable := [scene for scene in new if scene.file not in lacking]:
                arrivals.added[step] = addable
            if len(addable) < len(new):
                arrivals.refused.add(step)
        return arrivals

    def files_in(self, steps: Collection[int]) -> set[int]:
        return {file for step in steps for file in self.scenes.get(step, {}).values()}

    def after(
        self, files: Sequence[SourceFile], read: Sequence[StagedScene], arrivals: Arrivals
    ) -> Self:
        """Return the ledger once these `files` have given the scenes that were `read`."""
        scenes = {
            step: dict(held) for step, held in self.scenes.items() if step not in arrivals.anew
        }
        added = {scene.checksum for new in arrivals.added.values() for scene in new}
        for scene in read:
            is_held = scene.checksum in added or scene.checksum in scenes.get(scene.step, {})
            if is_held or scene.step in arrivals.anew:
                scenes.setdefault(scene.step, {})[scene.checksum] = scene.file
        versions = {entry.key: entry.version for entry in files if entry.version is not None}
        return type(self)(versions, scenes)


def by_step(scenes: Sequence[StagedScene]) -> dict[int, list[StagedScene]]:
    grouped: dict[int, list[StagedScene]] = defaultdict(list)
    for scene in scenes:
        grouped[scene.step].append(scene)
    return dict(grouped)
