"""Each place gets its own options, and Icechunk the same ones as all other requests."""

import json
import subprocess
import sys
import time
from datetime import UTC, datetime
from types import SimpleNamespace

import pytest

from archives import QUICK, command, load, save_daily, sea
from emulators import S3_KEY, S3_SECRET
from fronts import xml_error
from services import dask_cluster
from xdineof.storage import committing, pieces
from xdineof.storage.clouds import CLOUDS, gcs

slow = pytest.mark.slow
ENCRYPTION = {"s3_additional_kwargs": {"ServerSideEncryption": "aws:kms", "SSEKMSKeyId": "sea"}}


@slow
def test_workers_fill_from_a_public_bucket_into_a_signed_one_on_another_server(bucket_on, tmp_path):
    public, private, data = bucket_on("moto"), bucket_on("seaweedfs"), sea(14)
    for path in save_daily(data, tmp_path / "in").iterdir():
        place = public.location(f"in/{path.name}")
        place.fs.put_file(str(path), place.path, ACL="public-read")
    signatures = []

    def noting(request, forward):
        signatures.append(request.headers.get("Authorization"))
        return forward(request)

    public.front.rule = noting
    options = {
        public.url(): {"anon": True, "endpoint_url": public.front.endpoint},
        private.url(): private.options,
    }
    # Anything that missed its options would go to this endpoint, which has neither bucket.
    nowhere = {"AWS_ENDPOINT_URL": f"{public.front.endpoint}/nowhere"}
    with dask_cluster(2, env=nowhere) as cluster, pytest.MonkeyPatch.context() as patch:
        patch.setenv(*nowhere.popitem())
        words = ["fill", public.url("in"), "-o", private.url("out.zarr"), *QUICK]
        words += ["--scheduler", cluster.address, "--summary", private.url("summary.json")]
        program = [
            sys.executable,
            "-m",
            "xdineof",
            *words,
            "--storage-options",
            json.dumps(options),
        ]
        done = subprocess.run(program, capture_output=True)
        logs = [path.read_bytes() for path in cluster.folder.glob("*.log")]
    assert done.returncode == 0, done.stderr
    assert signatures and not any(signatures)
    stored = load(private.url("out.zarr"), "observations", storage_options=private.options)
    assert stored.sst.equals(data.sst)
    written = [private.location(key).read_bytes() for key in private.location().files()]
    everything = b"".join([*written, *logs, done.stdout, done.stderr])
    assert S3_KEY.encode() not in everything and S3_SECRET.encode() not in everything


@slow
def test_encryption_reaches_every_object_of_a_plain_store(bucket_on, source):
    bucket = bucket_on("moto")
    flags = ["--storage-options", json.dumps(bucket.options | ENCRYPTION)]
    assert command("fill", source, "-o", bucket.url("out.zarr"), *QUICK, *flags) == 0
    fs, keys = bucket.location().fs, bucket.location().files()
    heads = [fs.call_s3("head_object", Bucket=bucket.bucket, Key=key) for key in keys]
    assert {head.get("ServerSideEncryption") for head in heads} == {"aws:kms"}


@slow
@pytest.mark.parametrize(
    ("cloud", "options", "name"),
    [
        ("moto", ENCRYPTION, "s3_additional_kwargs.ServerSideEncryption"),
        ("moto", {"client_kwargs": {"verify": False}}, "client_kwargs.verify"),
        ("gcs", {"requester_pays": True}, "requester_pays"),
        ("azure", {"location_mode": "secondary"}, "location_mode"),
    ],
)
def test_icechunk_refuses_by_name_what_it_cannot_take(
    bucket_on, cloud, options, name, source, capsys
):
    bucket = bucket_on(cloud)
    flags = ["--storage-options", json.dumps(bucket.options | options)]
    assert command("fill", source, "-o", bucket.url("out.icechunk"), *QUICK, *flags) == 2
    assert name in capsys.readouterr().err
    assert bucket.location().files() == []


def test_options_that_change_nothing_for_icechunk_are_not_refused():
    config = {"signature_version": "s3v4", "retries": {"max_attempts": 3}, "proxies": None}
    options = {"config_kwargs": config, "s3_additional_kwargs": {}, "default_block_size": 2**23}
    assert CLOUDS["s3"].options_beyond_icechunk(options) == []
    older = {"config_kwargs": {"signature_version": "s3"}}
    assert CLOUDS["s3"].options_beyond_icechunk(older) == ["config_kwargs.signature_version"]


SIGN_IN = """\
import json, sys, time
from datetime import UTC, datetime

expiry = time.time() + float(sys.argv[1])
print(json.dumps({
    "Version": 1,
    "AccessKeyId": "dummy",
    "SecretAccessKey": "dummy-secret",
    "SessionToken": f"dummy-until-{expiry}",
    "Expiration": datetime.fromtimestamp(expiry, UTC).isoformat(),
}))
"""


@slow
@pytest.mark.parametrize(
    ("name", "module", "writer"),
    [("out.zarr", pieces, "write_piece"), ("out.icechunk", committing, "commit")],
)
def test_credentials_that_expire_during_a_run_are_renewed(
    bucket_on, name, module, writer, source, tmp_path, monkeypatch
):
    bucket, expiries, write = bucket_on("moto"), [], getattr(module, writer)
    (tmp_path / "sign_in.py").write_text(SIGN_IN)
    process = f"credential_process = {sys.executable} -IS {tmp_path / 'sign_in.py'} 4"
    (tmp_path / "config").write_text(f"[profile ocean]\n{process}\n")
    monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "config"))

    def checking(request, forward):
        expiries.append(float(request.headers["X-Amz-Security-Token"].rpartition("-")[2]))
        return forward(request) if expiries[-1] > time.time() else xml_error(400, "ExpiredToken")

    def once_all_have_expired(*arguments):
        monkeypatch.setattr(module, writer, write)
        time.sleep(4.5)
        return write(*arguments)

    bucket.front.rule = checking
    monkeypatch.setattr(module, writer, once_all_have_expired)
    options = json.dumps({"profile": "ocean", "endpoint_url": bucket.front.endpoint})
    assert (
        command("fill", source, "-o", bucket.url(name), *QUICK, "--storage-options", options) == 0
    )
    assert max(expiries) - min(expiries) > 4


def test_icechunk_gets_googles_renewed_token_with_its_expiry():
    """Signing in would take Google itself, so the credentials are a stand-in."""
    signed_in = SimpleNamespace(token="expired", expiry=datetime(2020, 1, 1))

    def renew():
        signed_in.token, signed_in.expiry = "renewed", datetime(2020, 1, 1, 1)

    fs = SimpleNamespace(credentials=SimpleNamespace(credentials=signed_in, maybe_refresh=renew))
    token = gcs.current_token(fs)
    assert (token.bearer, token.expires_after) == ("renewed", datetime(2020, 1, 1, 1, tzinfo=UTC))
