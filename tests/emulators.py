"""Object stores on loopback: moto, SeaweedFS, and the emulators of Google's and Azure's storage.

Each stands behind a `Front`. A test that needs one is skipped if it is not installed.
"""

import base64
import contextlib
import importlib.util
import json
import shutil
import socket
import sys
import uuid
from dataclasses import dataclass, replace
from urllib.parse import urlsplit

import pytest
from fsspec.asyn import sync

from fronts import Front
from gcs_front import GcsFront
from services import process, s3_server, wait_for
from xdineof.storage.locations import Location

S3_KEY, S3_SECRET = "dummy-key-of-the-user", "dummy-secret-of-the-user"
AZURE_ACCOUNT, AZURE_KEY = "ocean", base64.b64encode(b"dummy key of the user").decode()


@dataclass(frozen=True)
class Store:
    """A bucket or container on a running server."""

    protocol: str
    front: Front
    options: dict
    bucket: str = ""

    @property
    def flags(self):
        return ["--storage-options", json.dumps(self.options)]

    def url(self, key=""):
        return f"{self.protocol}://{self.bucket}/{key}".rstrip("/")

    def location(self, key=""):
        return Location.parse(self.url(key), self.options)

    def top_names(self):
        """Those that have objects. SeaweedFS lists emptied folders too."""
        return sorted({key.partition("/")[0] for key in self.location().files()})

    def new_bucket(self):
        store = replace(self, bucket=f"bucket-{uuid.uuid4().hex[:12]}")
        fs = store.location().fs
        if self.protocol == "abfs":
            sync(fs.loop, fs.service_client.create_container, store.bucket)
        elif self.protocol == "gs":
            fs.call("POST", "b", json={"name": store.bucket})
        else:
            fs.call_s3("create_bucket", Bucket=store.bucket)
        return store


def free_ports(count):
    with contextlib.ExitStack() as stack:
        taken = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [each.getsockname()[1] for each in taken]


def installed(program, remedy):
    return shutil.which(program) or pytest.skip(f"{program} is not on the PATH; {remedy}")


@contextlib.contextmanager
def serving(command, port, folder, env=None):
    """Run a server until the block ends, which begins once it listens on the port."""
    with process(command, log=folder / "server.log", env=env) as server:

        def listens():
            assert server.poll() is None, (folder / "server.log").read_text()
            with socket.socket() as probe:
                return not probe.connect_ex(("127.0.0.1", port))

        wait_for(listens, f"{command[0]} to listen")
        yield


def s3_store(front):
    options = {"endpoint_url": front.endpoint, "key": S3_KEY, "secret": S3_SECRET}
    return Store("s3", front, options)


@contextlib.contextmanager
def moto(folder):
    with s3_server() as server, Front(urlsplit(server.endpoint).port) as front:
        yield s3_store(front)


@contextlib.contextmanager
def seaweedfs(folder):
    """A real S3 server, which checks every signature."""
    weed = installed("weed", "install seaweedfs from conda-forge")
    user = {
        "name": "user",
        "credentials": [{"accessKey": S3_KEY, "secretKey": S3_SECRET}],
        "actions": ["Admin", "Read", "Write", "List"],
    }
    (folder / "users.json").write_text(json.dumps({"identities": [user]}))
    names = [
        f"{part}.port{kind}"
        for part in ("s3", "master", "volume", "filer")
        for kind in ("", ".grpc")
    ]
    ports = free_ports(len(names))
    command = [weed, "server", "-s3", f"-dir={folder}", f"-s3.config={folder / 'users.json'}"]
    command += ["-ip=127.0.0.1", "-ip.bind=127.0.0.1", "-master.telemetry=false"]
    command += ["-s3.port.iceberg=0", "-master.volumeSizeLimitMB=64", "-volume.max=1000"]
    command += [f"-{part}.localSocket={folder / part}.sock" for part in ("filer", "s3")]
    command += [f"-{name}={port}" for name, port in zip(names, ports, strict=True)]
    with serving(command, ports[0], folder), Front(ports[0]) as front:
        yield s3_store(front)


@contextlib.contextmanager
def gcs_emulator(folder):
    if not all(map(importlib.util.find_spec, ("gcp_storage_emulator", "gcsfs"))):
        pytest.skip("gcp-storage-emulator and gcsfs are not installed; install the extra `test`")
    (port,) = free_ports(1)
    command = [sys.executable, "-m", "gcp_storage_emulator", "start", "--in-memory", "--quiet"]
    command += ["--host", "127.0.0.1", "--port", str(port)]
    with serving(command, port, folder), GcsFront(port) as front:
        yield Store("gs", front, {"token": "anon", "endpoint_url": front.endpoint})


def azure_options(front, credential=f"AccountKey={AZURE_KEY}"):
    endpoint = f"BlobEndpoint={front.endpoint}/{AZURE_ACCOUNT}"
    return {"connection_string": f"AccountName={AZURE_ACCOUNT};{credential};{endpoint}"}


@contextlib.contextmanager
def azurite(folder):
    pytest.importorskip("adlfs")
    (port,) = free_ports(1)
    command = [installed("azurite-blob", "install azurite from npm"), "--inMemoryPersistence"]
    command += ["--blobHost", "127.0.0.1", "--blobPort", str(port), "--disableTelemetry"]
    command += ["--silent", "--skipApiVersionCheck"]
    accounts = {"AZURITE_ACCOUNTS": f"{AZURE_ACCOUNT}:{AZURE_KEY}"}
    with serving(command, port, folder, accounts), Front(port) as front:
        yield Store("abfs", front, azure_options(front))


SERVERS = {"moto": moto, "seaweedfs": seaweedfs, "gcs": gcs_emulator, "azure": azurite}
