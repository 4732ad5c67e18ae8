"""A command is killed, frozen or robbed of its work folder at each of its steps in turn."""

import contextlib
import itertools
import os
import signal
import threading
import warnings
from dataclasses import dataclass
from urllib.parse import unquote

import pytest
import zarr

from storage.runs import NEW, OLD, PROCESSES, command, command_killed_at, files_of, shown
from xdineof.errors import InputError
from xdineof.storage.draft import IncompleteDraftError
from xdineof.storage.locations import Location
from xdineof.storage.lock import LockLostError
from xdineof.storage.nodes import PENDING
from xdineof.storage.workspace import Workspace, work_folder


class Killed(BaseException):
    pass


@dataclass
class Scene:
    mode: str
    values: list
    how: str = "store"

    def set_up(self, folder):
        output = folder / "out"
        if self.mode != "create":
            command(output, "create", OLD, "file" if self.how == "file" else "store")
        return output, shown(output)

    def run(self, output, scratch=None):
        return command(output, self.mode, self.values, self.how, scratch)

    def repeat(self, output, scratch=None):
        try:
            outcome = self.run(output, scratch)
        except InputError as error:
            # Only once the first run has removed its record, when it had nothing left to do.
            assert self.mode == "create" and "--overwrite" in str(error)
            outcome = "refused"
        if self.how == "file":
            assert b"[2 2]" in shown(output)
        else:
            assert shown(output) == self.values and output.files() == files_of(self.values)
        assert output.parent.children() == ["out"]
        return outcome


SCENES = {
    "create": Scene("create", NEW),
    "overwrite": Scene("overwrite", NEW),
    "file": Scene("overwrite", NEW, "file"),
    "append": Scene("update", [*OLD, 4], "append"),
    "insert": Scene("update", [1, 5, 6, 7], "insert"),
}


def cases(*quick):
    """Each scene on each kind of storage. All but a few are slow."""
    every = [
        pytest.param(place, scene, id=f"{place}-{name}", marks=[] if fast else pytest.mark.slow)
        for place in ("local", "s3")
        for name, scene in SCENES.items()
        for fast in [place == "local" and name in quick]
    ]
    return pytest.mark.parametrize(("place", "scene"), every, indirect=["place"])


@pytest.mark.slow
@pytest.mark.parametrize("scene", SCENES.values(), ids=SCENES)
def test_sigkill_at_every_local_step(tmp_path, scene):
    scratch = Location.parse(tmp_path / "scratch")
    (scratch / "theirs").write_bytes(b"")
    outcomes = []
    for step in itertools.count():
        output, before = scene.set_up(Location.parse(tmp_path / str(step)))
        arguments = (step, output, scene.mode, scene.values, scene.how, scratch)
        process = PROCESSES.Process(target=command_killed_at, args=arguments)
        process.start()
        process.join()
        if process.exitcode == 0:
            break
        assert process.exitcode == -signal.SIGKILL
        seen = shown(output)
        outcomes.append(scene.repeat(output, scratch))
        assert seen in (before, shown(output)) or (
            seen is None and scene.how in ("store", "insert")
        )
        assert [n for n in os.listdir(scratch.path) if not n.endswith(".partial")] == ["theirs"]
    stages = [outcome for outcome, _ in itertools.groupby(outcomes)]
    last = "refused" if scene.mode == "create" else "fresh"
    assert stages == ["fresh", "resumed", "finished", last]


def every_step(place, scene, at_step, event):
    """Yields the output after each run of the scene in which `event(output)` has happened."""
    # The first step takes the lock. A request to the S3 server is as slow as a whole local run.
    for step in itertools.count(1, 1 if place.is_local else at_step.s3_stride):
        output, _ = scene.set_up(place / str(step))
        at_step(step, lambda output=output: event(output))
        with contextlib.suppress(Killed, LockLostError, IncompleteDraftError, InputError):
            scene.run(output)
        if at_step():
            assert step > 12
            return
        yield output


@cases()
def test_losing_the_work_folder_costs_only_time(place, scene, at_step):
    """The run is killed too, and then someone looks at the store in Zarr's default mode."""

    def lose(output):
        work_folder(output).remove()
        raise Killed

    for output in every_step(place, scene, at_step, lose):
        if scene.how != "file":
            with contextlib.suppress(TypeError, ValueError):
                zarr.open(output.zarr_store())
        if scene.mode == "update":  # Whatever was decided, no value is lost or out of place.
            with Workspace.open(output, mode="settle", inputs=[]):
                assert shown(output) in (OLD, scene.values)
        scene.repeat(output)


@cases()
def test_a_run_without_its_work_folder_publishes_all_or_nothing(place, scene, at_step):
    for output in every_step(place, scene, at_step, lambda output: work_folder(output).remove()):
        if scene.how != "file":
            assert shown(output) in (None if scene.mode == "create" else OLD, scene.values)
        scene.repeat(output)


@cases()
def test_a_writer_that_wakes_after_its_successors_changes_nothing(place, scene, at_step):
    """The second successor brings back, bit for bit, the chunks that the first writer deletes."""
    how, left = "file" if scene.how == "file" else "store", {}

    def overtake(output):
        for values in ([8], [1, 1, 1, 9]):
            command(output, "overwrite", values, how)
        left[output] = shown(output)

    for output in every_step(place, scene, at_step, overtake):
        assert shown(output) == left[output]
        if how == "store":
            own = [name for name in output.files() if not name.startswith(PENDING)]
            assert own == files_of([1, 1, 1, 9])


@cases("create")
@pytest.mark.slow
def test_a_writer_that_wakes_during_its_successor_cannot_stop_it(place, scene, at_step):
    how, threads = "file" if scene.how == "file" else "store", []
    written, go = threading.Event(), threading.Event()

    def overtake(output):
        def pause():
            written.set()
            go.wait()

        def succeed():
            try:
                command(output, "overwrite", [8], how, before_publishing=pause)
            finally:
                written.set()

        threads.append(threading.Thread(target=succeed, daemon=True))
        threads[-1].start()
        written.wait()

    for output in every_step(place, scene, at_step, overtake):
        go.set()
        threads.pop().join()
        written.clear()
        go.clear()
        assert b"[8]" in shown(output) if how == "file" else shown(output) == [8]


@pytest.fixture
def interrupt(monkeypatch):
    """Run a command up to the point where its publication is decided but not begun."""

    def die(*_):
        raise Killed

    def run(*arguments):
        with monkeypatch.context() as patch, pytest.raises(Killed):
            patch.setattr("xdineof.storage.placing.complete", die)
            command(*arguments)

    return run


def test_another_command_completes_the_publication_and_is_then_refused(place, interrupt):
    interrupt(place / "out", "create")
    with pytest.raises(InputError, match="--overwrite"):
        command(place / "out", "create", OLD)
    assert shown(place / "out") == NEW
    assert place.children() == ["out"]


def test_changes_are_not_laid_over_a_store_that_was_removed(tmp_path, interrupt):
    output = Location.parse(tmp_path / "out")
    command(output, "create", OLD)
    interrupt(output, "update", NEW, "insert")
    output.remove()
    with pytest.raises(InputError, match="does not exist"):
        command(output, "update", NEW, "insert")
    assert not output.exists()


def test_recovery_touches_nothing_if_a_new_chunk_is_gone(place, interrupt):
    command(output := place / "out", "create", OLD)
    interrupt(output, "overwrite")
    lost = next(
        name for name in output.files() if name.startswith(PENDING) and "c/1" in unquote(name)
    )
    (output / lost).remove()
    with pytest.raises(InputError, match="sst/c/1 has been removed or damaged"):
        command(output, "overwrite")
    assert shown(output) == OLD


def test_a_store_in_the_middle_of_a_publication_lists_without_warnings(place, interrupt):
    command(output := place / "out", "create", OLD)
    interrupt(output, "overwrite")
    with warnings.catch_warnings(action="error"):
        root = zarr.open_group(output.zarr_store(), mode="r", use_consolidated=False)
        assert len(root.members(max_depth=None)) == 4


def test_what_was_added_to_the_root_since_the_crash_stays(tmp_path, interrupt):
    command(output := Location.parse(tmp_path / "out"), "create", OLD)
    interrupt(output, "update", [*OLD, 4], "append")
    (output / "notes.txt").write_bytes(b"mine")
    zarr.open_group(output.path).attrs["project"] = "mine"
    assert command(output, "update", [*OLD, 4], "append") == "finished"
    assert shown(output) == [*OLD, 4] and (output / "notes.txt").exists()
    assert dict(zarr.open_group(output.path).attrs) == {
        "project": "mine",
        "xdineof_version": "[1, 1, 1, 4]",
    }


def test_a_result_removed_during_the_clean_up_is_made_again(tmp_path, monkeypatch):
    output = Location.parse(tmp_path / "out")
    with monkeypatch.context() as patch:
        patch.setattr(Workspace, "_after_publishing", lambda self: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            command(output, "create")
    output.remove()
    command(output, "create")
    assert shown(output) == NEW
