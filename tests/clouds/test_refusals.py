"""Denied or expired access gives one message and exit status 2, wherever it is met."""

import json
import subprocess
import sys
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from itertools import product

import pytest

from archives import QUICK, command, load, sea
from emulators import AZURE_ACCOUNT, AZURE_KEY, azure_options
from fronts import Response, xml_error

pytestmark = pytest.mark.slow


def google_error(status, message):
    return Response(
        status, {}, json.dumps({"error": {"code": status, "message": message}}).encode()
    )


REFUSALS = {
    "s3 denied": ("moto", xml_error(403, "AccessDenied")),
    "s3 expired": ("moto", xml_error(400, "ExpiredToken")),
    "gcs denied": ("gcs", google_error(403, "Permission denied on resource")),
    "gcs expired": ("gcs", google_error(401, "Invalid authentication credentials")),
    "azure denied": ("azure", xml_error(403, "AuthorizationPermissionMismatch")),
    "azure expired": ("azure", xml_error(401, "InvalidAuthenticationInfo")),
}


def assert_one_message(error_text, place):
    line, *others = error_text.strip().splitlines()
    assert not others, error_text
    assert "denied" in line and "credentials" in line and place in line


def assert_every_command_is_refused(bucket, source, capsys):
    store, local = bucket.url("out.zarr"), source.with_name("local.zarr")
    for words in [
        ["fill", source, "-o", store],
        ["fill", source, "-o", bucket.url("out.icechunk")],
        ["fill", source, "-o", local, "--scratch", bucket.url("scratch")],
        ["fill", source, "-o", local, "--mask", bucket.url("mask.nc#sea")],
        *(["fill", bucket.url(name), "-o", local] for name in ("in.nc", "in", "*.nc", "in.zarr")),
        ["plan", bucket.url("in.icechunk")],
        ["update", source, "-o", store],
        ["validate", store, source],
        *([name, store] for name in ("refit", "average", "report")),
    ]:
        quiet = ["--quiet"] * (words[0] != "plan")
        assert command(*words, *bucket.flags, *quiet) == 2, (words, capsys.readouterr().err)
        assert_one_message(capsys.readouterr().err, bucket.url())


@pytest.mark.parametrize(("cloud", "refusal"), REFUSALS.values(), ids=REFUSALS)
def test_at_the_start(bucket_on, cloud, refusal, source, capsys):
    bucket = bucket_on(cloud)
    bucket.front.rule = lambda request, forward: refusal
    assert_every_command_is_refused(bucket, source, capsys)


def test_a_wrong_secret_on_a_real_server(bucket_on, source, capsys):
    bucket = bucket_on("seaweedfs")
    wrong = replace(bucket, options=bucket.options | {"secret": "dummy-but-wrong"})
    assert_every_command_is_refused(wrong, source, capsys)


def test_a_signature_for_azure_serves_until_it_expires(bucket_on, source, capsys):
    from azure.storage.blob import generate_container_sas

    bucket = bucket_on("azure")

    def signed(hours):
        expiry = datetime.now(UTC) + timedelta(hours=hours)
        token = generate_container_sas(
            AZURE_ACCOUNT, bucket.bucket, AZURE_KEY, permission="rcwdl", expiry=expiry
        )
        return replace(
            bucket, options=azure_options(bucket.front, f"SharedAccessSignature={token}")
        )

    for name in ("a.zarr", "a.icechunk"):
        assert command("fill", source, "-o", bucket.url(name), *QUICK, *signed(1).flags) == 0
    assert bucket.location().children() == ["a.icechunk", "a.zarr"]
    capsys.readouterr()
    assert_every_command_is_refused(signed(-1), source, capsys)


@pytest.mark.parametrize(
    ("case", "name"),
    list(product(["s3 expired", "gcs expired", "azure expired"], ["out.zarr", "out.icechunk"])),
)
def test_when_workers_write_and_the_run_then_resumes(bucket_on, case, name, source, capsys):
    cloud, refusal = REFUSALS[case]
    bucket, expired = bucket_on(cloud), []

    def until_the_first_chunk(request, forward):
        text = request.path + str(request.body[:500])
        if request.is_change and ("/sst/c/" in text or "/chunks/" in text):
            expired.append(request)
        return refusal if expired else forward(request)

    bucket.front.rule = until_the_first_chunk
    words = ["fill", source, "-o", bucket.url(name), *QUICK, *bucket.flags, "--workers", "1"]
    # In a process of its own, where whatever a library logs would be printed.
    program = [sys.executable, "-m", "xdineof", *map(str, words), "--quiet"]
    done = subprocess.run(program, capture_output=True, text=True)
    assert done.returncode == 2, done.stderr
    lines = [line for line in done.stderr.splitlines() if "conditional writes" not in line]
    assert_one_message("\n".join(lines), bucket.url(name))

    bucket.front.rule = None
    assert command(*words) == 0 and "Resuming" in capsys.readouterr().err
    store = bucket.location(name).zarr_store(read_only=True)
    assert load(store, "observations", consolidated=False).sst.equals(sea(14).sst)
