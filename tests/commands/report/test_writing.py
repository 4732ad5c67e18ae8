import shutil

import pytest

from output_samples import fill, saved, sea
from xdineof.cli import main
from xdineof.commands.report.page import SIGNATURE


@pytest.fixture(scope="module")
def filled(tmp_path_factory):
    folder = tmp_path_factory.mktemp("filled")
    data = sea()
    data["other"] = data.sst * 2
    assert fill(saved(data, folder), folder / "out.zarr", "--var", "sst", "--var", "other") == 0
    return folder


@pytest.fixture
def folder(filled, tmp_path, monkeypatch):
    shutil.copytree(filled, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_only_an_earlier_report_is_replaced_unasked(folder):
    page, command = folder / "out.html", ["report", "out.zarr", "--var", "other"]
    page.write_text("my notes")
    assert main(command) == 2 and page.read_text() == "my notes"
    assert main([*command, "--overwrite"]) == 0 and "<h2>sst" not in page.read_text("utf-8")
    assert main(["report", "out.zarr/", "--var", "sst"]) == 0
    assert "<h2>sst" in page.read_text("utf-8")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["absent.zarr"], "does not exist"),
        (["input.nc"], "fill with -o NAME.zarr"),
        (["out.zarr", "--var", "chl"], "choose from sst, other"),
        (["out.zarr", "-o", "input.nc", "--overwrite"], "ends in .html"),
        (["out.zarr", "-o", "out.zarr/new/page.html"], "inside a Zarr store"),
    ],
)
def test_mistakes_are_refused_and_change_nothing(arguments, message, folder, capsys):
    before = {path: path.stat().st_mtime_ns for path in folder.rglob("*")}
    assert main(["report", *arguments]) == 2
    assert message in capsys.readouterr().err
    assert {path: path.stat().st_mtime_ns for path in folder.rglob("*")} == before


@pytest.mark.slow
def test_a_store_in_a_bucket_gets_its_page_beside_it(folder, s3):
    store = s3.location("runs/out.zarr")
    store.fs.put(str(folder / "out.zarr"), store.path, recursive=True)
    command = ["report", store.url, "--var", "sst", "--storage-options", s3.options_json]
    assert [main(command), main(command)] == [0, 0]
    html = s3.location("runs/out.html").read_bytes().decode()
    assert SIGNATURE in html and s3.endpoint not in html
