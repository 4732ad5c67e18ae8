"""A command is killed at each of its steps in turn, and then repeated."""

import contextlib
import itertools
import os
import signal

import pytest

from storage.runs import NEW, OLD, PROCESSES, command, command_killed_at, netcdf, read, write
from xdineof.errors import InputError
from xdineof.storage import lock
from xdineof.storage.locations import Location
from xdineof.storage.workspace import Workspace


class Killed(BaseException):
    pass


class CutOffError(Exception):
    pass


class Scene:
    """One output, with what it holds before and after a command."""

    def __init__(self, folder, mode, how, tmp_path):
        self.folder, self.mode, self.how = folder, mode, how
        self.output = folder / "out"
        self.before = {} if mode == "create" else OLD
        self.after = {**OLD, **NEW} if mode == "update" else NEW
        if how == "file":
            self.how = tmp_path / "new.nc"
            if not self.how.exists():
                netcdf(self.how, xdineof_version="new")
            self.after = self.how.read_bytes()
        write(self.output, self.before)

    def check_after_kill(self):
        found = read(self.output)
        if self.how == "append":
            assert found.keys() == self.after.keys()
            if found["sst/zarr.json"] == NEW["sst/zarr.json"]:
                assert found["sst/c/1"] == found["sst/c/0"] == b"new"
            assert found == self.after or found["zarr.json"] == OLD["zarr.json"]
        elif isinstance(found, bytes) or "zarr.json" in found:
            assert found in (self.before, self.after)

    def repeat(self, scratch=None):
        try:
            outcome = command(self.output, self.mode, self.how, scratch)
        except InputError as error:
            # Only once the first run has removed its record, when it had nothing left to do.
            assert self.mode == "create" and "--overwrite" in str(error)
            outcome = "refused"
        assert read(self.output) == self.after
        assert self.folder.children() == ["out"]
        return outcome


SCENES = [
    ("create", "store"),
    ("overwrite", "store"),
    ("overwrite", "file"),
    ("update", "append"),
    ("update", "insert"),
]


@pytest.mark.parametrize(("mode", "how"), SCENES)
def test_sigkill_at_every_local_step(tmp_path, mode, how):
    scratch = Location.parse(tmp_path / "scratch")
    (scratch / "theirs").write_bytes(b"")
    outcomes = []
    for step in itertools.count():
        scene = Scene(Location.parse(tmp_path / str(step)), mode, how, tmp_path)
        arguments = (step, scene.output, mode, scene.how, scratch)
        process = PROCESSES.Process(target=command_killed_at, args=arguments)
        process.start()
        process.join()
        if process.exitcode == 0:
            break
        assert process.exitcode == -signal.SIGKILL
        scene.check_after_kill()
        outcomes.append(scene.repeat(scratch))
        assert os.listdir(scratch.path) == ["theirs"]
    stages = [outcome for outcome, _ in itertools.groupby(outcomes)]
    assert stages == ["fresh", "resumed", "finished", "refused" if mode == "create" else "fresh"]


@pytest.fixture
def cut_off(monkeypatch):
    """After `cut_off(n)`, the nth change to the output is the last of any kind, as in a kill."""
    from s3fs import S3FileSystem

    call = S3FileSystem._call_s3
    allowed = [None]

    async def limited(self, method, *args, **kwargs):
        if allowed[0] is not None and method.startswith(("put", "copy", "delete")):
            if allowed[0] == 0:
                raise CutOffError
            allowed[0] -= "out.work" not in kwargs["Key"]
        return await call(self, method, *args, **kwargs)

    monkeypatch.setattr(S3FileSystem, "_call_s3", limited)
    monkeypatch.setattr(lock, "_is_running", lambda pid, started: False)
    monkeypatch.setattr(lock, "HEARTBEAT_SECONDS", 600)
    return lambda count: allowed.__setitem__(0, count)


@pytest.mark.parametrize(
    ("mode", "how"), [*(pytest.param(*s, marks=pytest.mark.slow) for s in SCENES[1:-1]), SCENES[-1]]
)
def test_death_at_every_step_of_publishing_on_s3(s3, cut_off, tmp_path, mode, how):
    """Each repeat dies after one more change to the output, so recoveries are interrupted too."""
    scene = Scene(s3.location("folder"), mode, how, tmp_path)
    seen, stalls = [], 0
    while scene.after not in seen:
        assert len(seen) < 20
        # Changes are redone from their start; a replacement goes on from where it was.
        cut_off(1 + len(seen) if mode == "update" else stalls + 1)
        with contextlib.suppress(CutOffError):
            command(scene.output, mode, scene.how)
        cut_off(None)
        scene.check_after_kill()
        seen.append(read(scene.output))
        stalls += seen[-2:] == [seen[-1]] * 2
    assert len(seen) >= 4
    scene.repeat()


slow_on_s3 = pytest.mark.parametrize(
    "place", ["local", pytest.param("s3", marks=pytest.mark.slow)], indirect=True
)


@pytest.fixture
def interrupt(monkeypatch):
    """Run a command up to the point where its publication is decided but not begun."""

    def die(*_):
        raise Killed

    def run(*arguments):
        with monkeypatch.context() as patch, pytest.raises(Killed):
            patch.setattr("xdineof.storage.publishing.Publisher.complete", die)
            command(*arguments)

    return run


def test_another_command_completes_the_publication_and_is_then_refused(place, interrupt):
    interrupt(place / "out", "create")
    with (
        pytest.raises(InputError, match="--overwrite"),
        Workspace.open(place / "out", mode="create", inputs=[]) as ws,
    ):
        assert ws.recovered
        ws.begin({"settings": 2})
    assert read(place / "out") == NEW
    assert place.children() == ["out"]


@slow_on_s3
def test_changes_are_not_laid_over_a_store_that_was_removed(place, interrupt):
    write(place / "out", OLD)
    interrupt(place / "out", "update", "insert")
    (place / "out").remove()
    with pytest.raises(InputError, match="does not exist"):
        command(place / "out", "update", "insert")
    assert place.children() == []


@slow_on_s3
def test_recovery_spares_files_that_were_added_meanwhile(place, interrupt):
    write(place / "out", OLD)
    interrupt(place / "out", "overwrite")
    (place / "out/notes.txt").write_bytes(b"mine")
    with pytest.raises(InputError, match=r"notes\.txt"):
        command(place / "out", "overwrite")
    assert read(place / "out") == {**OLD, "notes.txt": b"mine"}
    (place / "out/notes.txt").remove()
    assert command(place / "out", "overwrite") == "finished"


@slow_on_s3
def test_a_result_removed_during_the_clean_up_is_made_again(place):
    with pytest.raises(Killed), Workspace.open(place / "out", mode="create", inputs=[]) as ws:
        ws.begin({"settings": 1})
        write(ws.draft, NEW)
        ws.publish()
        raise Killed
    (place / "out").remove()
    assert command(place / "out", "create") == "fresh"
    assert read(place / "out") == NEW
