"""A folder and a bucket that call a test before each change, and can be put back as they were.

They see operations below xdineof, as Python's audit events and as the S3 server's requests, so a
new way of writing cannot escape them.
"""

import contextlib
import copy
import errno
import os
import shutil
import sys
import threading
import uuid
from functools import cache
from pathlib import Path
from typing import NamedTuple

_CHANGES = {"os.rename": 1, "os.link": 1, "os.remove": 0, "os.rmdir": 0, "os.truncate": 0}
"""Audit events, and which of their arguments is the path that changes."""
_QUOTA = b"<Error><Code>QuotaExceeded</Code><Message>The bucket is full</Message></Error>"


class Object(NamedTuple):
    data: bytes
    detail: object
    """A file's modification time, or an object's metadata."""


class _Body(NamedTuple):
    data: bytes

    async def read(self):
        return self.data

    def close(self):
        pass


class Watched:
    """A state maps names to an `Object`, or to None for an empty folder."""

    options = None
    """The storage options that reach it."""

    def __init__(self):
        self.full = False
        self._watcher, self._turn = None, threading.RLock()

    @contextlib.contextmanager
    def watching(self, watcher):
        """Call `watcher` before each change. Other changes wait for it, but its own do not."""
        self._watcher = watcher
        try:
            yield
        finally:
            self._watcher, self.full = None, False

    @contextlib.contextmanager
    def _change(self):
        with self._turn:
            if watcher := self._watcher:
                turn, self._watcher, self._turn = self._turn, None, threading.RLock()
                try:
                    watcher()
                finally:
                    self._watcher, self._turn = watcher, turn
            yield

    def commit(self):
        """For a change that is made outside Python."""
        with self._change():
            if self.full:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    def steps(self, before, after):
        """The states from `before` to `after`, where more than one operation lies between."""
        return []


class Folder(Watched):
    current = None

    def __init__(self, path):
        super().__init__()
        self.path = Path(path).resolve()
        self.path.mkdir()
        _audit()
        Folder.current = self

    def url(self, name):
        return str(self.path / name)

    def state(self):
        found = {}
        for top, folders, files in os.walk(self.path):
            if not folders and not files:
                found[os.path.relpath(top, self.path)] = None
            for path in (Path(top, name) for name in files):
                found[os.path.relpath(path, self.path)] = Object(
                    path.read_bytes(), path.stat().st_mtime_ns
                )
        return found

    def restore(self, state):
        shutil.rmtree(self.path)
        self.path.mkdir()
        for name, own in state.items():
            path = self.path / name
            (path.parent if own else path).mkdir(parents=True, exist_ok=True)
            if own:
                path.write_bytes(own.data)
                os.utime(path, ns=(own.detail, own.detail))

    def remove(self, name):
        path = self.path / name
        shutil.rmtree(path) if path.is_dir() else path.unlink(missing_ok=True)

    def steps(self, before, after):
        """Icechunk writes its files from Rust, so their order is taken from their times."""
        written = [name for name, own in after.items() if own and before.get(name) != own]
        written.sort(key=lambda name: (after[name].detail, name in before))
        return [before | {n: after[n] for n in written[:i]} for i in range(1, len(written))]

    def heard(self, event, arguments):
        opened = event == "open"
        path = arguments[0 if opened else _CHANGES[event]]
        if isinstance(path, int) or (opened and not arguments[2] & (os.O_WRONLY | os.O_CREAT)):
            return
        # shutil.rmtree names a file by its folder's descriptor.
        in_tree = event in ("os.remove", "os.rmdir") and arguments[1] not in (None, -1)
        if not in_tree and not os.fsdecode(path).startswith(f"{self.path}{os.sep}"):
            return
        with self._change():
            if self.full and opened:
                # As on a real disk, the file comes into being and stays empty.
                watcher, self._watcher = self._watcher, None
                try:
                    os.close(os.open(path, arguments[2], 0o666))
                finally:
                    self._watcher = watcher
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), path)


@cache
def _audit():
    """Once, since a hook cannot be removed."""

    def hook(event, arguments):
        if (event == "open" or event in _CHANGES) and Folder.current and Folder.current._watcher:
            Folder.current.heard(event, arguments)

    sys.addaudithook(hook)


class Bucket(Watched):
    """On moto's server, which runs in this process so that a state is had without requests."""

    current = None

    def __init__(self, honours_conditions=True):
        from moto.core import DEFAULT_ACCOUNT_ID
        from moto.s3.models import s3_backends

        super().__init__()
        self.endpoint, self.name = _server(), f"bucket-{uuid.uuid4().hex[:12]}"
        self.options = {"endpoint_url": self.endpoint}
        self._honours_conditions = honours_conditions
        self._backend = s3_backends[DEFAULT_ACCOUNT_ID]["aws"]
        self._keys = self._backend.create_bucket(self.name, "us-east-1").keys
        Bucket.current = self

    def url(self, name):
        return f"s3://{self.name}/{name}"

    def state(self):
        return {name: Object(key.value, dict(key.metadata)) for name, key in self._keys.items()}

    def restore(self, state):
        self.remove("")
        for name, own in state.items():
            self._backend.put_object(self.name, name, own.data).set_metadata(own.detail)

    def remove(self, name):
        for key in [k for k in self._keys if not name or f"{k}/".startswith(f"{name}/")]:
            self._backend.delete_object(self.name, key)

    def spare_requests(self, monkeypatch):
        """For hundreds of runs, since a request costs client and server up to 10 ms.

        A read is asked once for the same objects. A plain put or copy goes straight to moto's
        backend, unwatched. Conditional and failing writes, and deletions, stay requests.
        """
        from aiobotocore.client import AioBaseClient
        from botocore.exceptions import ClientError

        ask, answers = AioBaseClient._make_api_call, {}

        async def answer(client, operation, parameters):
            if (data := self._plainly_written(operation, parameters)) is not None:
                return {"ETag": self._backend.put_object(self.name, parameters["Key"], data).etag}
            if operation not in ("HeadObject", "GetObject", "ListObjectsV2"):
                return await ask(client, operation, parameters)
            rest = {k: v for k, v in parameters.items() if k not in ("Key", "Prefix")}
            question = operation, repr(rest), self._concerned(parameters)
            if question not in answers:
                try:
                    found = await ask(client, operation, parameters)
                    answers[question] = found, "Body" in found and await found["Body"].read()
                except ClientError as error:
                    answers[question] = error, None
            found, body = answers[question]
            if isinstance(found, ClientError):
                raise type(found)(found.response, operation)
            return copy.deepcopy(found | {"Body": _Body(body)})

        monkeypatch.setattr(AioBaseClient, "_make_api_call", answer)

    def _plainly_written(self, operation, parameters):
        if operation == "PutObject" and parameters.keys() == {"Bucket", "Key", "Body"}:
            return bytes(parameters["Body"])
        if operation == "CopyObject" and parameters.keys() == {"Bucket", "Key", "CopySource"}:
            source = parameters["CopySource"]["Key"]
            return self._keys[source].value if source in self._keys else None
        return None

    def _concerned(self, parameters):
        if "Key" in parameters:
            return parameters["Key"] in self._keys and self._keys[parameters["Key"]].etag
        prefix, listed = parameters.get("Prefix", ""), set()
        for name in [name for name in list(self._keys) if name.startswith(prefix)]:
            folder, deeper, _ = name.removeprefix(prefix).partition("/")
            rolled_up = deeper and parameters.get("Delimiter")
            listed.add((prefix, folder) if rolled_up else (prefix, name, self._keys[name].etag))
        return frozenset(listed)

    def serve(self, application, request, respond):
        if request["REQUEST_METHOD"] in ("GET", "HEAD"):
            return application(request, respond)
        if not self._honours_conditions:
            request.pop("HTTP_IF_NONE_MATCH", None)
            request.pop("HTTP_IF_MATCH", None)
        with self._change():
            if self.full and request["REQUEST_METHOD"] == "PUT":
                request["wsgi.input"].read(int(request.get("CONTENT_LENGTH") or 0))
                respond("403 Forbidden", [("Content-Length", str(len(_QUOTA)))])
                return [_QUOTA]
            return application(request, respond)


class Emulated(Watched):
    """A bucket of `emulators`, whose front reports each change."""

    def __init__(self, store):
        super().__init__()
        self.options, self.url = store.options, store.url
        self._top, self._contents = store.location(), {}
        store.front.rule = self._serve

    def state(self):
        listed = self._top.fs.find(self._top.path, detail=True)
        return {
            path.removeprefix(f"{self._top.path}/"): self._object(path, info)
            for path, info in listed.items()
        }

    def restore(self, state):
        present = self.state()
        for name in present.keys() - state.keys():
            (self._top / name).remove_file()
        for name, wanted in state.items():
            if present.get(name) != wanted:
                (self._top / name).write_bytes(wanted.data)

    def _object(self, path, info):
        version = path, info.get("md5Hash") or info["etag"]
        if version not in self._contents:
            self._contents[version] = Object(self._top.fs.cat_file(path), None)
        return self._contents[version]

    def _serve(self, request, forward):
        with self._change() if request.is_change else contextlib.nullcontext():
            return forward(request)


@cache
def _server():
    from moto.moto_server.werkzeug_app import create_backend_app
    from werkzeug.serving import WSGIRequestHandler, make_server

    class Quiet(WSGIRequestHandler):
        def log(self, *_):
            pass

    moto = create_backend_app("s3")

    def application(request, respond):
        return Bucket.current.serve(moto, request, respond)

    server = make_server("127.0.0.1", 0, application, threaded=True, request_handler=Quiet)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    return f"http://127.0.0.1:{server.port}"
