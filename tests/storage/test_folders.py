"""Publishing a folder of files, with an interruption or a successor at each of its steps."""

import contextlib
import itertools
import shutil
from functools import partial

import pytest

from storage.runs import drafted, read
from xdineof.errors import InputError
from xdineof.storage import bulk, operations
from xdineof.storage.draft import IncompleteDraftError
from xdineof.storage.exports import MANIFEST
from xdineof.storage.folders import read_manifest
from xdineof.storage.locations import Location
from xdineof.storage.lock import LockLostError
from xdineof.storage.workspace import Workspace, work_folder

OLD = {"a.tif": b"old a", "b.tif": b"old b"}
NEW = {"b.tif": b"new b", "c.tif": b"new c"}


class Interrupted(BaseException):
    pass


def publish(output, files, mode="overwrite"):
    def convert(store, folder):
        for name, data in files.items():
            (folder / name).write_bytes(data)
            yield folder / name

    with Workspace.open(output, mode=mode, inputs=[], file=True) as place:
        if (outcome := place.begin({"settings": files})) != "finished":
            place.write(draft := drafted([1]))
            place.publish_files(draft, convert)
        return outcome


def shown(output):
    return {name: data for name, data in read(output).items() if name != MANIFEST}


@contextlib.contextmanager
def interrupted_at(step):
    """Stop before that change to storage. Yields a list that is empty if there was none."""
    steps, stopped = itertools.count(), []

    def watched(function):
        def wrapper(*arguments):
            if stopped or next(steps) == step:
                stopped.append(step)
                raise Interrupted
            return function(*arguments)

        return wrapper

    with pytest.MonkeyPatch.context() as patch, contextlib.suppress(Interrupted):
        patch.setattr(bulk, "_REQUESTS_AT_ONCE", 1)
        for owner, name in ((operations, "move"), (operations, "discard"), (Location, "upload")):
            patch.setattr(owner, name, watched(getattr(owner, name)))
        yield stopped


@pytest.mark.parametrize("mode", ["create", "overwrite"])
def test_an_interrupted_publication_says_so_and_is_completed(place, mode):
    outcomes, before = set(), OLD if mode == "overwrite" else {}
    for step in itertools.count(0, 1 if place.is_local else 2):
        output = place / f"{step}/out.tif"
        if before:
            publish(output, before)
        with interrupted_at(step) as stopped:
            publish(output, NEW, mode)
        if not stopped:
            break
        assert shown(output) == before or read_manifest(output)["complete"] is False
        outcomes.add(publish(output, NEW, mode))
        assert shown(output) == NEW and read_manifest(output)["complete"]
        assert output.parent.children() == ["out.tif"]
    assert outcomes == {"resumed", "finished"}


@pytest.mark.slow
def test_a_writer_that_wakes_after_its_successor_changes_nothing(place, at_step):
    """The successor keeps the file that the first writer is about to remove."""
    later = {"a.tif": b"last a", "b.tif": b"last b"}
    for step in itertools.count(1, 1 if place.is_local else min(at_step.s3_stride, 3)):
        publish(output := place / f"{step}/out.tif", OLD)
        at_step(step, partial(publish, output, later))
        with contextlib.suppress(LockLostError, IncompleteDraftError):
            publish(output, NEW)
        if at_step():
            break
        assert shown(output) == later and read_manifest(output)["complete"]
    assert step > 12


def test_old_files_stay_when_the_new_ones_are_lost_with_the_work_folder(tmp_path):
    publish(output := Location.parse(tmp_path / "out.tif"), OLD)
    with interrupted_at(3):
        publish(output, NEW)
    shutil.rmtree(work_folder(output).path)
    with pytest.raises(InputError, match="pass --overwrite"):
        publish(output, NEW, "create")
    assert shown(output) == OLD and read_manifest(output)["complete"] is False
    assert publish(output, NEW) == "fresh" and shown(output) == NEW


def test_a_manifest_cannot_name_files_outside_its_folder(tmp_path):
    publish(output := Location.parse(tmp_path / "out.tif"), OLD)
    path = tmp_path / "out.tif" / MANIFEST
    path.write_text(path.read_text().replace("a.tif", "../a.tif"))
    with pytest.raises(InputError, match="replaces nothing else"):
        publish(output, NEW)
