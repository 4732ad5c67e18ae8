"""Miniature commands that use a workspace as the real ones do."""

import multiprocessing
import os
import signal
import sys
import time
from functools import partial

import numpy as np
import zarr

from xdineof.storage import nodes
from xdineof.storage.draft import Draft, Tasks
from xdineof.storage.workspace import Workspace

# Children fork from a clean process that has done the importing.
PROCESSES = multiprocessing.get_context("forkserver")
PROCESSES.set_forkserver_preload(["xdineof.storage.workspace", "fsspec", "h5py", "pytest"])

OLD, NEW = [1, 1, 1], [2, 2]
"""The values of a store, each in a chunk of its own."""


def _value(values, index):
    yield "sst", (slice(index, index + 1),), np.array(values[index : index + 1])


def drafted(values, output=None, only=None):
    """A draft of a whole store, or one that changes `only` these values of `output`."""
    draft = Draft(stored=nodes.walk(output) if output else {})
    draft.set_node("", nodes.group({"xdineof_version": str(values)}))
    for path in ("model", "model/sources"):
        draft.set_node(path, nodes.group({}))
    zarr.create_array(
        draft.store, name="sst", shape=len(values), chunks=(1,), dtype="i4", compressors=None
    )
    if only is not None:
        draft.patch("sst", draft.node("sst"), 0, np.isin(range(len(values)), only))
        draft.kept = set(draft.stored)
    indices = range(len(values)) if only is None else only
    draft.tasks.append(Tasks(["sst"], partial(_value, values), list(indices)))
    return draft


def shown(output):
    """What a reader gets: the values, a file's bytes, or None if there is nothing to open."""
    if output.kind() == "file":
        return output.read_bytes()
    try:
        return zarr.open_group(output.zarr_store(read_only=True), mode="r")["sst"][:].tolist()
    except (FileNotFoundError, KeyError, TypeError, ValueError):
        return None


def files_of(values):
    """All that a store with these values consists of."""
    paths = ["", "model", "model/sources", nodes.PUBLICATION, "sst"]
    return sorted([*map(nodes.key_of, paths), *(f"sst/c/{i}" for i in range(len(values)))])


def write(location, files):
    for name, data in files.items():
        (location / name).write_bytes(data)


def read(location):
    return {name: (location / name).read_bytes() for name in location.files()}


def netcdf(path, **attributes):
    import netCDF4

    with netCDF4.Dataset(path, "w") as file:
        file.setncatts(attributes)
    return path


def _convert(store, path):
    netcdf(path, xdineof_version=str(zarr.open_array(store.zarr_store(), path="sst", mode="r")[:]))


def command(output, mode, values=NEW, how="store", scratch=None, before_publishing=None):
    """`how` is store, file, append (the last value, in the open) or insert (all but the first)."""
    with Workspace.open(output, mode=mode, inputs=[], scratch=scratch, file=how == "file") as ws:
        outcome = ws.begin({"settings": values})
        if outcome == "finished":
            return outcome
        if ws.load("staged") is None:
            (ws.scratch / "staged").write_bytes(b"staged")
            ws.save("staged", b"yes")
        only = {"append": [len(values) - 1], "insert": list(range(1, len(values)))}.get(how)
        draft = drafted(values, None if how == "file" else ws.output, only)
        draft.hide = how != "append"
        ws.write(draft)
        if before_publishing:
            before_publishing()
        if how == "file":
            ws.publish_file(draft, _convert)
        else:
            ws.publish(draft)
        return outcome


def command_killed_at(step, *arguments):
    """Die by SIGKILL just before the command's `step`th change to the file system."""
    changes = iter(range(10**6))

    def watch(event, _):
        if event in {"os.rename", "os.remove", "os.link"} and next(changes) == step:
            os.kill(os.getpid(), signal.SIGKILL)

    sys.addaudithook(watch)
    command(*arguments)


def hold(output, holding):
    with Workspace.open(output, mode="create", inputs=[]) as ws:
        ws.begin({"settings": NEW})
        holding.set()
        time.sleep(600)
