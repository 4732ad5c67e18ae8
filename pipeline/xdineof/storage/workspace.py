"""A run's means of writing one output: lock, checkpoints, scratch, draft and publication.

A run may be killed at any instant. Repeating it then resumes it, or completes its publication.
"""

import contextlib
import json
import logging
import os
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Literal, Self

from xdineof.errors import AccessError, InputError
from xdineof.storage import guard, operations
from xdineof.storage.access import as_refusal
from xdineof.storage.bulk import Executor, Map, together
from xdineof.storage.clearing import Clearing
from xdineof.storage.committing import RepositoryPublisher
from xdineof.storage.draft import Draft
from xdineof.storage.exports import ExportPublisher, has_folder_name
from xdineof.storage.folders import FolderPublisher
from xdineof.storage.locations import Location, redact
from xdineof.storage.lock import Lock, LockLostError
from xdineof.storage.old_journal import MARKER
from xdineof.storage.publisher import Connect, Publisher, StorePublisher
from xdineof.storage.publishing import ZarrPublisher, is_unsettled
from xdineof.storage.runs import Run, SavedSteps, digest, digests
from xdineof.storage.single_file import FilePublisher

logger = logging.getLogger(__name__)

Mode = Literal["create", "overwrite", "update", "settle"]
"""To settle is only to complete an interrupted publication."""

# Shows that the scratch folder has not been purged or changed since the run began.
_SCRATCH_SEAL = "xdineof.seal"
_ORDER_OF_STEPS = 5
"""Raise this with any change to the steps of a run or to their results. Checkpoints are known by
their numbers, so a run that another order of steps began must start afresh."""


def work_folder(output: Location) -> Location:
    return output.parent / f"{output.name}.work"


def _alone() -> contextlib.AbstractContextManager[Executor]:
    return contextlib.nullcontext(Executor())


@cache
def _warn_of_conditions(output: Location) -> None:
    """Once for each output, since a recipe may open it several times."""
    logger.warning(
        "The storage of %s does not honour conditional writes. One run at a time is safe there, "
        "also if it is killed. Do not let a suspended run go on once another has taken over",
        output,
    )


class Workspace:
    """Use as `with Workspace.open(...) as ws:`; call `begin`, `write` a draft, then publish it."""

    def __init__(
        self,
        output: Location,
        mode: Mode,
        scratch: Location | None,
        file: bool,
        storage_options: Mapping[str, Any] | None = None,
    ) -> None:
        self.output = output
        self.folder = work_folder(output)
        self.recovered = False
        """Whether the publication of an earlier run was completed on entry."""
        self._mode = mode
        self._scratch_root = scratch
        self._lock = Lock(self.folder, output)
        kind: Callable[[Location, Lock], Publisher]
        kind = RepositoryPublisher if output.is_repository else ZarrPublisher
        if file:
            kind = FolderPublisher if has_folder_name(output) else FilePublisher
        self._publisher = kind(output, self._lock)
        self._clearing = Clearing(self.folder, self._publisher, scratch, storage_options)
        self._run = Run(self.folder)
        self._steps = SavedSteps(self._run, resumed=False)
        self._workers = Executor()
        self._fingerprint = ""
        self._version: str | None = None
        self._earlier: dict[Run, dict[str, str]] = {}
        self._finished: str | None = None
        # Whether the folder holds work that bad input is no reason to throw away.
        self._worth_keeping = True

    @classmethod
    @contextlib.contextmanager
    def open(
        cls,
        output: Location,
        *,
        mode: Mode,
        inputs: Sequence[str],
        scratch: Location | None = None,
        file: bool = False,
        connect: Connect = _alone,
        storage_options: Mapping[str, Any] | None = None,
    ) -> Iterator[Self]:
        """Lock `output` and check that it may be written. `inputs` are never replaced."""
        scratch = scratch and guard.resolved(scratch)
        self = cls(guard.resolved(output), mode, scratch, file, storage_options)
        if output.is_repository and not self.output.is_repository:
            raise InputError(f"{output} is a link to {self.output}; let that end in .icechunk too")
        with guard.explained(output):
            self._check_places(inputs)
            self._lock.acquire()
        if self._lock.conditions != "honoured":
            _warn_of_conditions(self.output)
        finished = is_refused = False
        try:
            self._enter(connect)
            yield self
            finished = mode != "settle" or not self._worth_keeping
        except Exception as error:
            refusal = as_refusal(error)
            is_refused = bool(refusal) or isinstance(error, AccessError)
            if refusal and not (refusal.place or output.is_local):  # Icechunk names no place.
                refusal.place = str(output)
                raise refusal from None
            # Renewed credentials let a run that had begun go on.
            if isinstance(error, InputError) and not (is_refused and self._fingerprint):
                finished = not self._worth_keeping
            elif isinstance(error, OSError) and not is_refused:
                # The likeliest reason for a missing file is that the work folder has gone.
                with contextlib.suppress(OSError):
                    self._lock.require()
            raise
        finally:
            self._leave(clear=finished, quietly=is_refused)

    @property
    def scratch(self) -> Location:
        """For staged data, after `begin`. Remove what is in it at will, but not the folder."""
        if self._scratch_root is None:
            return self._run.folder / "scratch"
        return self._scratch_root / self._run.scratch_name

    def begin(
        self, fingerprint: Mapping[str, Any], workers: Executor | None = None
    ) -> Literal["fresh", "resumed", "finished"]:
        """Keep the work of an interrupted run with this fingerprint, and discard any other."""
        self._workers, self._fingerprint = workers or Executor(), digest(digests(fingerprint))
        if self._finished == self._fingerprint:
            return "finished"
        if self.recovered:
            self._check_output()
        new = digests({**fingerprint, "output": self._version, "program": _ORDER_OF_STEPS})
        resumed = next((run for run in self._earlier if self._can_resume(run, new)), None)
        self._worth_keeping = resumed is not None
        self._clearing.remove_runs(self._workers, but=resumed)
        self._run = resumed or Run(self.folder)
        self._steps = SavedSteps(self._run, resumed is not None)
        if resumed:
            logger.info("Resuming the interrupted run in %s", self.folder)
            return "resumed"
        self._run.ticket.write_bytes(json.dumps(new).encode())
        if self._scratch_root:
            self._run.scratch_note.write_bytes(str(self.scratch).encode())
        (self.scratch / _SCRATCH_SEAL).write_bytes(b"")
        return "fresh"

    def load(self, name: str) -> bytes | None:
        """The checkpoint saved under `name`, if any."""
        return self._steps.load(name)

    def save(self, name: str, data: bytes) -> None:
        """Save a checkpoint, whole or not at all."""
        self._lock.require(ask=False)
        self._steps.save(name, data)

    def write(self, draft: Draft, tasks: Map = map) -> None:
        """Make the draft's chunks. `tasks` may answer from checkpoints."""
        self._publisher.write(self._run, draft, tasks, self._workers)

    def publish(self, draft: Draft) -> None:
        """Make the output show this draft."""
        assert isinstance(self._publisher, StorePublisher)
        self._prepare()
        self._publisher.publish(self._run, draft, self._fingerprint, self._workers)
        self._after_publishing()

    def publish_file(self, draft: Draft, convert: Callable[[Location, Path], None]) -> None:
        """Make the output the file that `convert` makes of this draft."""
        assert isinstance(self._publisher, FilePublisher)
        with self._exporting(draft, "xdineof-netcdf-") as (store, folder):
            convert(store, path := folder / "result.nc")
            self._prepare()
            self._publisher.publish(self._run, path, self._fingerprint)

    def publish_files(
        self, draft: Draft, convert: Callable[[Location, Path], Iterable[Path]]
    ) -> None:
        """Make the output a folder of the files that `convert` makes of this draft."""
        assert isinstance(self._publisher, FolderPublisher)
        with self._exporting(draft, "xdineof-geotiff-") as (store, folder):
            sizes = self._publisher.stage(self._run, convert(store, folder))
            self._prepare()
            self._publisher.publish(self._run, sizes, self._fingerprint)

    @contextlib.contextmanager
    def _exporting(self, draft: Draft, prefix: str) -> Iterator[tuple[Location, Path]]:
        """The draft as a store, and a folder for the libraries that write only local files."""
        assert isinstance(self._publisher, ExportPublisher)
        self._prepare()
        store = self._publisher.readable(self._run, draft, self._workers)
        # In the workspace, the next run clears what a killed one leaves.
        local = next((at.path for at in (self.scratch, self._run.folder) if at.is_local), None)
        if local:
            os.makedirs(local, exist_ok=True)
        with TemporaryDirectory(prefix=prefix, dir=local) as folder:
            yield store, Path(folder)
        self._after_publishing()

    def _check_places(self, inputs: Sequence[str]) -> None:
        guard.require_writable_kind(self.output)
        guard.require_publishable(self.output, in_place=self._mode in ("update", "settle"))
        guard.require_no_input_in([self.output, self.folder], inputs)
        if root := self._scratch_root:
            guard.require_writable_kind(root)
            if guard.contains(self.output, root) or guard.contains(self.folder, root):
                raise InputError(f"the scratch folder {root} lies in the output; choose another")
        kind, names, unsettled = together(
            self.folder.kind,
            self.folder.children,
            lambda: self._mode == "overwrite" or is_unsettled(self.output, self.folder),
            remote=not self.folder.is_local,
        )
        ours = MARKER in names or all(n.startswith("xdineof.") or guard.is_litter(n) for n in names)
        is_link = self.folder.is_local and os.path.islink(self.folder.path)
        if kind == "file" or is_link or not ours:
            raise InputError(
                f"{self.folder} is needed as a work folder, but was not made by xdineof; "
                "move it away or choose another output"
            )
        if kind is None and not unsettled:
            self._check_output()  # A plain mistake then leaves no trace, not even parent folders.

    def _check_output(self) -> None:
        if self._mode == "create":
            guard.require_vacant(self.output)
        elif self._mode == "overwrite" and isinstance(self._publisher, FolderPublisher):
            self._publisher.require_replaceable()
        elif self._mode == "overwrite":
            guard.require_replaceable(self.output, isinstance(self._publisher, FilePublisher))
        elif self._mode == "update":
            guard.require_store(self.output)

    def _enter(self, connect: Connect) -> None:
        with guard.explained(self.output):
            self.recovered = self._publisher.take_over(self.folder, connect)
            self._finished = self._publisher.published(None) if self.recovered else None
            self._version, names = together(
                self._publisher.version, self.folder.children, remote=not self.folder.is_local
            )
            for run in Run.among(self.folder, names):
                if run.ticket.name not in names and run.folder.is_emptied():
                    continue
                if finished := self._publisher.published(run):
                    self._finished, self.recovered = finished, True
                elif found := run.fingerprint():
                    self._earlier[run] = found
            self._worth_keeping = bool(self._earlier)
            if not (self.recovered and self._mode == "create"):
                self._check_output()
        if self._scratch_root:
            with guard.explained(self._scratch_root):
                probe = self._scratch_root / f"xdineof.{uuid.uuid4().hex}.partial"
                probe.write_bytes(b"")
                probe.remove_file()

    def _can_resume(self, run: Run, new: Mapping[str, str]) -> bool:
        self._run, old = run, self._earlier[run]
        changed = [key for key in {**old, **new} if old.get(key) != new.get(key)]
        if not changed and not (self.scratch / _SCRATCH_SEAL).exists():
            changed.append("scratch")
        if changed:
            logger.warning(
                "Starting afresh: cannot resume the interrupted run in %s, since its %s changed",
                self.folder,
                " and ".join(changed),
            )
        return not changed

    def _prepare(self) -> None:
        self._steps.finish()
        self._lock.require()
        # Hours may have passed since the first look; a refusal now must not cost their work.
        self._worth_keeping = True
        self._check_output()
        if self._publisher.version() != self._version:
            raise InputError(f"{self.output} was changed during the run; repeat the command")

    def _after_publishing(self) -> None:
        self._worth_keeping = False
        if self._workers.many_objects:  # While the workers are still there.
            with self._warning_on_failure():
                self._clearing.remove_runs(self._workers)

    def _leave(self, *, clear: bool, quietly: bool) -> None:
        self._steps.settle()
        # Trouble here must neither hide the run's own error nor fail a published result.
        level = logging.DEBUG if quietly else logging.WARNING
        with self._warning_on_failure(level), contextlib.suppress(LockLostError):
            if clear:
                self._clearing.remove_runs(Executor(many_objects=self._workers.many_objects))
        with self._warning_on_failure(level):
            self._lock.release()
            operations.prune(self.folder.parent, self.folder.name)

    @contextlib.contextmanager
    def _warning_on_failure(self, level: int = logging.WARNING) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            logger.log(level, "Could not clear up %s: %s", self.folder, redact(str(error)))
