"""Miniature commands that use a workspace as the real ones do."""

import json
import multiprocessing
import os
import signal
import sys
import time

from xdineof.storage.workspace import Workspace

# Children fork from a clean process that has done the importing.
PROCESSES = multiprocessing.get_context("forkserver")
PROCESSES.set_forkserver_preload(["xdineof.storage.workspace", "fsspec", "h5py", "pytest"])


def store(version, chunks=2):
    """The files of a store whose every file tells its version."""

    def node(kind):
        return json.dumps({"node_type": kind, "attributes": {"xdineof_version": version}}).encode()

    return {
        **{f"sst/c/{index}": version.encode() for index in range(chunks)},
        "sst/zarr.json": node("array"),
        "zarr.json": node("group"),
    }


OLD = store("old", chunks=3)
NEW = store("new")


def write(location, files):
    for name, data in files.items():
        (location / name).write_bytes(data)


def read(location):
    if location.kind() == "file":
        return location.read_bytes()
    return {name: (location / name).read_bytes() for name in location.files()}


def netcdf(path, **attributes):
    import netCDF4

    with netCDF4.Dataset(path, "w") as file:
        file.setncatts(attributes)
    return path


def command(output, mode, how="store", scratch=None, before_publishing=None):
    """`how` is store, append, insert, or the path of a NetCDF file."""
    with Workspace.open(output, mode=mode, inputs=[], scratch=scratch) as ws:
        outcome = ws.begin({"settings": 1})
        if outcome == "finished":
            return outcome
        if ws.load("written") is None:
            (ws.scratch / "staged").write_bytes(b"staged")
            if isinstance(how, str):
                write(ws.draft, NEW)
            ws.save("written", b"yes")
        assert (ws.scratch / "staged").exists()
        if before_publishing:
            before_publishing()
        if how == "store":
            ws.publish()
        elif how in ("append", "insert"):
            ws.publish_changes(hide=how == "insert")
        else:
            ws.publish_file(how)
        return outcome


def command_killed_at(step, *arguments):
    """Die by SIGKILL just before the command's `step`th change to the file system."""
    changes = iter(range(10**6))

    def watch(event, _):
        if event in {"os.rename", "os.remove", "os.rmdir", "os.link"} and next(changes) == step:
            os.kill(os.getpid(), signal.SIGKILL)

    sys.addaudithook(watch)
    command(*arguments)


def hold(output, holding):
    with Workspace.open(output, mode="create", inputs=[]) as ws:
        ws.begin({"settings": 1})
        holding.set()
        time.sleep(600)
