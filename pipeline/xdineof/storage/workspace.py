"""A run's private folder beside its output: lock, checkpoints, scratch and draft.

A run may be killed at any instant. Repeating it then resumes it, or completes its publication.
"""

import contextlib
import logging
import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Literal, Self

from xdineof.errors import InputError
from xdineof.storage import guard
from xdineof.storage.locations import Location, redact
from xdineof.storage.lock import PREFIX as LOCK_PREFIX
from xdineof.storage.lock import Lock
from xdineof.storage.publishing import Publisher
from xdineof.storage.state import MARKER, Journal, RunState, digest, digests

logger = logging.getLogger(__name__)

Mode = Literal["create", "overwrite", "update"]

# Shows that the scratch folder has not been purged or changed since the run began.
_SCRATCH_SEAL = "xdineof.seal"


def work_folder(output: Location) -> Location:
    return output.parent / f"{output.name}.work"


class Workspace:
    """Use as `with Workspace.open(...) as ws:`; call `begin`, write `draft`, then publish."""

    def __init__(self, output: Location, mode: Mode, scratch: Location | None) -> None:
        self.output = output
        self.folder = work_folder(output)
        self.recovered = False
        """Whether the publication of an earlier run was completed on entry."""
        self._mode = mode
        self._scratch_root = scratch
        self._state = RunState()
        self._lock = Lock(self.folder, output)
        self._publisher = Publisher(self.folder, output, self._lock, self._record)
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
    ) -> Iterator[Self]:
        """Lock `output` and check that it may be written. `inputs` are never replaced."""
        self = cls(guard.resolved(output), mode, scratch and guard.resolved(scratch))
        with guard.explained(output):
            self._check_places(inputs)
            self._lock.acquire()
        finished = False
        try:
            self._enter()
            yield self
            finished = not self._is_publishing()
        except InputError:
            finished = not self._worth_keeping and not self._is_publishing()
            raise
        finally:
            self._leave(clear=finished)

    @property
    def draft(self) -> Location:
        """Where the new Zarr store, or the changed part of an updated one, is written."""
        return self._publisher.draft

    @property
    def scratch(self) -> Location:
        """For staged data. Remove what is in it at will, but not the folder itself."""
        if self._scratch_root is None:
            return self.folder / "scratch"
        return self._scratch_root / self._scratch_name

    def begin(self, fingerprint: Mapping[str, Any]) -> Literal["fresh", "resumed", "finished"]:
        """Keep the work of an interrupted run with this fingerprint, and discard any other."""
        new, old = digests(fingerprint), self._state.fingerprint
        base = self._base()
        if self._state.journal:
            if new == old:
                return "finished"
            self._check_output()
        elif old is not None:
            changed = [key for key in {**old, **new} if old.get(key) != new.get(key)]
            if not changed and base != self._state.base:
                changed.append("output")
            if not changed and not (self.scratch / _SCRATCH_SEAL).exists():
                changed.append("scratch")
            if not changed:
                logger.info("Resuming the interrupted run in %s", self.folder)
                self._worth_keeping = True
                return "resumed"
            logger.warning(
                "Starting afresh: cannot resume the interrupted run in %s, since its %s changed",
                self.folder,
                " and ".join(changed),
            )
        self._worth_keeping = False
        self._forget_run()
        self._remove_work()
        (self.scratch / _SCRATCH_SEAL).write_bytes(b"")
        self._state.fingerprint, self._state.base = new, base
        self._record()
        return "fresh"

    def load(self, name: str) -> bytes | None:
        """The checkpoint saved under `name`, if any."""
        return (self.folder / "checkpoints" / name).read_if_present()

    def save(self, name: str, data: bytes) -> None:
        """Save a checkpoint, whole or not at all."""
        self._lock.require(ask=False)
        (self.folder / "checkpoints" / name).write_bytes(data)

    def publish(self) -> None:
        """Make the complete store in `draft` the output."""
        self._prepare_to_replace()
        self._publish(self._publisher.plan_store())

    def publish_file(self, local_path: "str | os.PathLike[str]") -> None:
        """Make a copy of this complete NetCDF file the output."""
        self._prepare_to_replace()
        self._publish(self._publisher.plan_file(local_path))

    def publish_changes(self, hide: bool) -> None:
        """Lay `draft` over the output. With `hide`, it cannot be opened until that is done."""
        self._lock.require()
        guard.require_store(self.output)
        if self._state.base not in (None, self._base()):
            raise InputError(f"{self.output} was changed during the update; repeat the command")
        self._publish(self._publisher.plan_changes(hide))

    @property
    def _scratch_name(self) -> str:
        # Not derived from the path alone: in two containers, one path names two outputs.
        return f"xdineof-scratch-{self._state.id}"

    def _base(self) -> str | None:
        if self._mode != "update":
            return None
        return digest((self.output / guard.METADATA).read_if_present())

    def _is_publishing(self) -> bool:
        return self._state.journal is not None and self._state.journal.phase != "done"

    def _record(self) -> None:
        self._lock.require()
        self._state.write(self.folder)

    def _check_places(self, inputs: Sequence[str]) -> None:
        guard.require_writable_kind(self.output)
        guard.require_publishable(self.output, in_place=self._mode == "update")
        guard.require_no_input_in([self.output, self.folder], inputs)
        if root := self._scratch_root:
            guard.require_writable_kind(root)
            if guard.contains(self.output, root) or guard.contains(self.folder, root):
                raise InputError(f"the scratch folder {root} lies in the output; choose another")
        kind, names = self.folder.kind(), self.folder.children()
        # The lock comes before the marker and goes after it.
        ours = MARKER in names or all(n.startswith((LOCK_PREFIX, f"{MARKER}.")) for n in names)
        is_link = self.folder.is_local and os.path.islink(self.folder.path)
        if kind == "file" or is_link or not ours:
            raise InputError(
                f"{self.folder} is needed as a work folder, but was not made by xdineof; "
                "move it away or choose another output"
            )
        if kind is None and self._mode != "overwrite":
            self._check_output()  # A plain mistake then leaves no trace, not even parent folders.

    def _check_output(self) -> None:
        if self._mode == "create":
            guard.require_vacant(self.output)
        elif self._mode == "overwrite":
            guard.require_replaceable(self.output)
        else:
            guard.require_store(self.output)

    def _enter(self) -> None:
        with guard.explained(self.output):
            self._state = RunState.read(self.folder)
            self._recover()
            self._worth_keeping = self._state.fingerprint is not None and not self.recovered
            if not (self.recovered and self._mode == "create"):
                self._check_output()
            if self._scratch_root and str(self.scratch) not in self._state.scratches:
                self._state.scratches.append(str(self.scratch))
            self._record()
        if self._scratch_root:
            with guard.explained(self._scratch_root):
                probe = self.scratch / "xdineof.probe"
                probe.write_bytes(b"")
                probe.remove()

    def _recover(self) -> None:
        journal = self._state.journal
        if journal is None:
            return
        if self._publisher.still_applies(journal):
            logger.info("Completing the interrupted publication of %s", self.output)
            self._publisher.complete(journal)
            self.recovered = True
        else:
            logger.warning("%s was removed or replaced since a run was interrupted", self.output)
            self._forget_run()

    def _prepare_to_replace(self) -> None:
        self._lock.require()
        # Hours may have passed since the first look; a refusal now must not cost their work.
        self._worth_keeping = True
        if self._mode == "create":
            guard.require_vacant(self.output)
        else:
            guard.require_replaceable(self.output)

    def _publish(self, journal: Journal) -> None:
        self._state.journal = journal
        self._record()
        self._publisher.complete(journal)
        self._worth_keeping = False

    def _forget_run(self) -> None:
        """Comes before removing work, so that what a kill leaves of it is never resumed."""
        self._state.fingerprint = self._state.base = self._state.journal = None
        self._record()

    def _remove_work(self) -> None:
        for name in self.folder.children():
            if name != MARKER and not name.startswith(LOCK_PREFIX):
                (self.folder / name).remove()
        for url in self._state.scratches:
            if url == str(self.scratch):
                self.scratch.remove()
            elif url.endswith(self._scratch_name):
                self._remove_former_scratch(url)

    def _remove_former_scratch(self, url: str) -> None:
        # Its own options were not recorded, so only a place of the same kind can lend them.
        places = [place for place in (self._scratch_root, self.output) if place]
        kin = [p for p in places if not p.is_local and url.startswith(str(p).partition("://")[0])]
        try:
            if os.path.isabs(url):
                Location(url).remove()
            elif kin:
                Location(url, kin[0].options).remove()
            else:
                logger.warning("The earlier scratch folder %s is no longer needed", url)
        except Exception as error:
            logger.warning("Could not remove the earlier scratch %s: %s", url, redact(str(error)))

    def _leave(self, *, clear: bool) -> None:
        # Trouble here must neither hide the run's own error nor fail a published result.
        with self._warning_on_failure():
            if clear and self._lock.is_held():
                if self._state.fingerprint and not self._state.journal:
                    self._forget_run()
                self._remove_work()
                for name in self.folder.children():
                    if name.startswith(LOCK_PREFIX) and guard.is_litter(name):
                        (self.folder / name).remove()
                (self.folder / MARKER).remove()
        with self._warning_on_failure():
            self._lock.release()
        if not self.folder.is_object_store:
            with contextlib.suppress(OSError):  # It is kept, or the next writer has moved in.
                (os.rmdir if self.folder.is_local else self.folder.fs.rmdir)(self.folder.path)

    @contextlib.contextmanager
    def _warning_on_failure(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            logger.warning("Could not clear up %s: %s", self.folder, redact(str(error)))
