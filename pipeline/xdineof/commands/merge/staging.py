"""List the files of all sources, and have the workers stage those that a store lacks."""

import logging
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Self

from xdineof.commands.merge.request import MergeRequest
from xdineof.conventions.conversion import linear_conversion
from xdineof.errors import AccessError, InputError
from xdineof.execution.job import Job
from xdineof.merging.intake import (
    FILES_PER_TASK,
    Batch,
    BatchResult,
    Binner,
    SourceFile,
    StagedScene,
    digest,
)
from xdineof.merging.sources import SourceReader, files_of, naming
from xdineof.reading.formats.sources import FileSource, InMemory, Source
from xdineof.reading.known_files import current_stamp
from xdineof.settings.merging import READING_RULES

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Listing:
    """The sources that have files now, by their numbers."""

    request: MergeRequest
    readers: dict[int, SourceReader]
    files: dict[int, list[SourceFile]]

    @classmethod
    def of(cls, request: MergeRequest, stored_name: str | None) -> Self:
        """With a store, whose variable has this name, a source may have no files at the moment."""
        run, readers, files, like = request.settings, {}, {}, stored_name or ""
        for number, settings in enumerate(request.sources):
            with naming(settings.name):
                try:
                    listed = files_of(
                        settings, request.data.get(settings.name, ()), run.storage_options
                    )
                except InputError as error:
                    if not stored_name or isinstance(error, AccessError):
                        raise
                    log.warning("Source %s adds nothing: %s", settings.name, error)
                    continue
                reader = readers[number] = SourceReader.of(settings, listed, run, like)
                like = like or reader.variable
                files[number] = [cls._entry(request, number, f) for f in reader.prepared(listed)]
        if not readers:
            raise InputError("no source has any files; check their names")
        return cls(request, readers, files)

    @staticmethod
    def _entry(request: MergeRequest, source: int, file: Source) -> SourceFile:
        stamp, run = current_stamp(file), request.settings
        # Another period may want scenes of the file that were passed over.
        version = None if stamp is None else digest(stamp, run.start, run.end)
        return SourceFile(source, file, digest(source, str(file)), version)

    @property
    def entries(self) -> list[SourceFile]:
        return [entry for files in self.files.values() for entry in files]

    @property
    def paths(self) -> list[str]:
        return [str(entry.file) for entry in self.entries if isinstance(entry.file, FileSource)]

    def works_in_log(self) -> bool:
        """Sources of chlorophyll differ by factors, so their corrections are made in log10."""
        if "log" in (run := self.request.settings).model_fields_set or len(self.readers) == 1:
            return run.log
        if suits := self.readers[0].suits_log([entry.file for entry in self.files[0]]):
            log.info("Merging %s in log10; fill it with --log", self.readers[0].variable)
        return suits

    def require_rules_to_apply(self) -> None:
        run = self.request.settings
        for key in sorted(run.model_fields_set & set(READING_RULES)):
            if not (value := getattr(run, key)) or any(
                key in s.model_fields_set for s in self.request.sources
            ):
                continue
            taken = [getattr(reader.settings, key) for reader in self.readers.values()]
            unused = set(value).difference(*taken) if key == "keep_where" else value not in taken
            if unused:
                flag = f"--{key.replace('_', '-')}"
                raise InputError(f"no source has the variables that {flag} needs; correct it")

    def require_units_like(self, units: str) -> None:
        for reader in self.readers.values():
            name, theirs = reader.settings.name, reader.units
            if theirs and units and not linear_conversion(theirs, units):
                raise InputError(
                    f"source {name}: {reader.variable} is in {theirs[:40]}, which cannot be "
                    f"converted to {units[:40]}; choose another variable with #NAME, or give the "
                    f"right units with --set {name}.units=UNITS"
                )
            if units and not theirs:
                log.warning("Source %s has no units, and is taken to be in %s", name, units)

    def stage(
        self,
        job: Job,
        binner: Binner,
        entries: Sequence[SourceFile],
        steps: Collection[int] | None = None,
    ) -> "Staged":
        """Stage these files, or what they have in some time steps."""
        batches = []
        for source, reader in self.readers.items():
            wanted = [entry for entry in entries if entry.source == source]
            size = min(max(len(wanted) // (4 * job.cluster.threads), 1), FILES_PER_TASK)
            for first in range(0, len(wanted), size):
                files = wanted[first : first + size]
                name = f"{digest([entry.key for entry in files]) % 2**64:016x}"
                only = None if steps is None else frozenset(steps)
                batches.append(Batch(name, reader, files, len(self.files[source]) == 1, only))
        job.depend_on(repr([batch.name for batch in batches]))
        # Data in memory is binned here, so that no task has to carry it.
        here = [batch for batch in batches if isinstance(batch.files[0].file, InMemory)]
        away = [batch for batch in batches if batch not in here]
        with job.stage("read"):
            results = [*job.map(binner.stage, away, BatchResult), *map(binner.stage, here)]
            present = set(binner.folder.children())
            # An interrupted run may have lost some of its scratch.
            lost = [
                b
                for b, r in zip(away, results, strict=False)
                if {s.piece for s in r.scenes} - present
            ]
            job.runner.run(binner.stage, [[(batch,)] for batch in lost])
        staged = Staged([], set(), set(), set())
        for batch, result in zip([*away, *here], results, strict=True):
            staged.scenes.extend(result.scenes)
            staged.steps_of_images.update(result.steps_of_images)
            staged.with_values.update([batch.files[0].source] if result.pixels else [])
            for key, fault in result.skipped:
                log.warning("Skipping a file of %s", fault)
                staged.skipped.add(key)
        return staged


@dataclass(frozen=True)
class Staged:
    scenes: list[StagedScene]
    steps_of_images: set[int]
    with_values: set[int]
    """The sources whose files had usable values, if only outside the grid."""
    skipped: set[int]
    """The keys of the bad files."""
