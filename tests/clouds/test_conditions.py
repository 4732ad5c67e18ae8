"""Storage that ignores conditional writes, as Garage does, or answers them with an error."""

import pytest

from archives import QUICK, command, load, sea
from fronts import xml_error
from xdineof.storage import operations

pytestmark = pytest.mark.slow


def ignoring(request, forward):
    return forward(request.without("if-none-match").without("if-match"))


def refusing(request, forward):
    is_conditional = "If-None-Match" in request.headers or "If-Match" in request.headers
    is_refused = is_conditional and request.is_change
    return xml_error(501, "NotImplemented") if is_refused else forward(request)


@pytest.mark.parametrize(
    ("cloud", "rule", "expected"),
    [
        ("moto", None, "honoured"),
        ("seaweedfs", None, "honoured"),
        ("azure", None, "honoured"),
        ("moto", ignoring, "ignored"),
        ("moto", refusing, "refused"),
    ],
)
def test_what_storage_does_is_found_out_and_nothing_is_replaced(bucket_on, cloud, rule, expected):
    bucket = bucket_on(cloud)
    bucket.front.rule = rule
    assert operations.create_unique(bucket.location("lock"), b"mine") == expected
    assert operations.create(journal := bucket.location("journal"), b"first")
    assert not operations.create(journal, b"second")
    assert journal.read_bytes() == b"first"


@pytest.mark.parametrize("name", ["out.zarr", "out.icechunk"])
@pytest.mark.parametrize("rule", [None, ignoring, refusing])
def test_a_recipe_works_and_warns_once(bucket_on, rule, name, source, tmp_path, capsys):
    bucket = bucket_on("moto")
    bucket.front.rule = rule
    recipe = tmp_path / "recipe.toml"
    for modes in (2, 3):  # A fill, and then an update and a refit.
        keys = f'inputs = "{source}"\noutput = "{bucket.url(name)}"\nmodes = {modes}\n'
        recipe.write_text(keys + 'method = "dineof"\nfilter_alpha = 0')
        assert command("run", recipe, *bucket.flags) == 0
    printed = capsys.readouterr()
    assert "Refitted" in printed.out
    assert printed.err.count("does not honour conditional writes") == bool(rule)


@pytest.mark.parametrize("rule", [ignoring, refusing])
def test_an_interrupted_refit_does_not_overwrite_its_own_journal(bucket_on, rule, source):
    bucket, cut_off = bucket_on("moto"), []
    output = bucket.url("out.zarr")

    def until_the_first_copy(request, forward):
        if "x-amz-copy-source" in request.headers and "/out.zarr/sst/c" in request.path:
            cut_off.append(request)
        is_denied = cut_off and "/out.zarr/" in request.path
        return xml_error(403, "AccessDenied") if is_denied else rule(request, forward)

    bucket.front.rule = rule
    assert command("fill", source, "-o", output, *QUICK, *bucket.flags) == 0
    bucket.front.rule = until_the_first_copy
    assert command("refit", output, "--modes", 2, *bucket.flags) == 2 and cut_off
    bucket.front.rule = rule
    assert command("refit", output, "--modes", 2, *bucket.flags) == 0
    assert load(output, "observations", storage_options=bucket.options).sst.equals(sea(14).sst)
    assert load(output, "model", storage_options=bucket.options).sizes["mode"] == 2


@pytest.mark.parametrize("cloud", ["seaweedfs", "azure"])
def test_a_delete_spares_an_object_that_has_been_replaced(bucket_on, cloud):
    chunk = bucket_on(cloud).location("chunk")
    chunk.write_bytes(b"old")
    old = chunk.info()
    chunk.write_bytes(b"new")
    operations._delete_version(chunk, old)
    assert chunk.read_bytes() == b"new"
    operations._delete_version(chunk, chunk.info())
    assert not chunk.exists()


def test_google_is_sent_the_conditions_that_its_emulator_ignores(bucket_on):
    bucket, conditions = bucket_on("gcs"), []

    def noting(request, forward):
        conditions.extend([request.query.get("ifGenerationMatch")] * request.is_change)
        return forward(request)

    bucket.front.rule = noting
    operations.create(chunk := bucket.location("chunk"), b"old")
    operations._delete_version(chunk, info := chunk.info())
    assert conditions == ["0", str(info["generation"])]
