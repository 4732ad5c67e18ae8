"""Inputs on a web server on loopback, and on other fsspec file systems."""

import re
import threading
import uuid
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import aiohttp
import fsspec
import pytest
import rasterio
from numpy.testing import assert_array_equal

from geotiffs import canonical, counts, write_daily, write_tiff
from reading.samples import observations, read, saved, split, whole
from services import s3_server
from xdineof import InputError


class Handler(SimpleHTTPRequestHandler):
    def do_GET(self):
        server = self.server
        server.asked.append(self.path)
        span = re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))
        if server.fails(self.path, int(span[2]) if span else 0):
            self.send_error(server.status)
        elif span and server.ranges:
            data = Path(self.translate_path(self.path)).read_bytes()[
                int(span[1]) : int(span[2]) + 1
            ]
            server.sent += len(data)
            self.send_response(206)
            self.send_header("Content-Length", str(len(data)))
            self.end_headers()
            self.wfile.write(data)
        else:
            super().do_GET()

    def do_HEAD(self):
        self.server.asked.append(self.path)
        if self.server.fails(self.path, 0):
            self.send_error(self.server.status)
        else:
            super().do_HEAD()

    def log_message(self, *args):
        pass


@pytest.fixture
def server(tmp_path):
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=tmp_path)) as httpd:
        httpd.url = f"http://127.0.0.1:{httpd.server_port}"
        httpd.ranges, httpd.sent, httpd.status = True, 0, 503
        httpd.asked = []
        httpd.fails = lambda path, end: False
        threading.Thread(target=httpd.serve_forever, args=(0.01,), daemon=True).start()
        yield httpd
        httpd.shutdown()


FORMS = {
    "three.nc": {"format": "NETCDF3_64BIT"},
    "four.nc": {},
    "two.zarr": {"zarr_format": 2, "consolidated": True},
    "three.zarr": {"zarr_format": 3},
}


def large():
    return observations(40, 150, 160)


@pytest.mark.parametrize("ranges", [True, False])
@pytest.mark.parametrize("name", FORMS)
def test_one_file_or_store(tmp_path, server, name, ranges):
    data = large()
    saved(data, tmp_path / name, **FORMS[name])
    server.ranges = ranges
    series = read(f"{server.url}/{name}")
    server.sent = 0
    assert_array_equal(series.values[20:22, 5:90, 0:160], data.sst[20:22, 5:90])
    assert server.sent < data.sst.nbytes / 3
    assert_array_equal(series.time.values, data.time)
    assert_array_equal(series.grid.longitude[0], data.lon)


@pytest.mark.parametrize("inputs", ["données 1", "données 1/", "données 1/*.nc", ""])
def test_a_listed_folder(tmp_path, server, inputs):
    split(observations(), tmp_path / "données 1")
    assert_array_equal(whole(read(f"{server.url}/{inputs}")), observations().sst)


@pytest.mark.parametrize("name", FORMS)
def test_an_outage_is_not_taken_for_damage(tmp_path, server, name, monkeypatch):
    monkeypatch.setattr("xdineof.storage.retry.PAUSES", (0,))
    data = large()
    saved(data, tmp_path / name, **FORMS[name])
    url = f"{server.url}/{name}"
    series = read(url, skip_bad_files=True)
    for fails in (
        lambda path, end: end > 10**6 or re.search(r"sst/[c\d]", path),
        lambda *_: True,
    ):
        server.fails = fails
        with pytest.raises(aiohttp.ClientResponseError, match="503"):
            whole(series)
    with pytest.raises(aiohttp.ClientResponseError, match="503"):
        read(url, skip_bad_files=True)
    server.fails = lambda *_: False
    assert_array_equal(whole(series), data.sst)


def test_absence_and_refusal_show_no_credentials(tmp_path, server):
    saved(observations(), tmp_path / "a.nc")
    url = server.url.replace("//", "//me:hunter22@")
    assert read(f"{url}/a.nc?token=hunter22").sources == (f"{server.url}/a.nc",)
    with pytest.raises(InputError, match="does not exist") as absent:
        read(f"{url}/b.nc?token=hunter22")
    server.fails, server.status = lambda *_: True, 403
    with pytest.raises(InputError, match="is denied") as refused:
        read(f"{url}/a.nc")
    assert "hunter22" not in f"{absent.value} {refused.value}"


def test_a_damaged_remote_file_is_named(tmp_path, server):
    path = saved(large(), tmp_path / "a.nc")
    path.write_bytes(path.read_bytes()[:-1000])
    with pytest.raises(InputError, match=r"a\.nc is damaged"):
        read(f"{server.url}/a.nc")


def test_another_file_system(tmp_path):
    data = observations()
    split(data.isel(time=slice(3)), tmp_path / "2020")
    saved(data, tmp_path / "all.zarr").rename(tmp_path / "2020.work")
    saved(data.isel(time=slice(3, 6)), tmp_path / "later.zarr")
    root = f"memory://{uuid.uuid4().hex}"
    memory = fsspec.filesystem("memory")
    memory.put(str(tmp_path), root, recursive=True)
    try:
        for inputs in ([root], [f"{root}/**"], [f"{root}/20*/image?.nc", f"{root}/later.zarr"]):
            series = read(*inputs)
            assert_array_equal(whole(series), data.sst)
            assert all(series.stamps)
    finally:
        memory.rm(root, recursive=True)


def test_a_lost_request_does_not_end_a_scan(tmp_path, server):
    split(observations(), tmp_path)
    lost = iter([True] * 2)
    server.fails = lambda path, end: "image3" in path and next(lost, False)
    assert len(read(server.url, skip_bad_files=True).sources) == 6


@pytest.mark.slow
def test_a_bucket(tmp_path, monkeypatch):
    data = large()
    folder = tmp_path / "mes données"
    for index, name in enumerate(FORMS):
        start, stop = [0, 6, 30, 35, 40][index : index + 2]
        saved(data.isel(time=slice(start, stop)), folder / name, **FORMS[name])
    with s3_server() as s3:
        for name, value in s3.env.items():
            monkeypatch.setenv(name, value)
        s3.location().fs.put(str(folder), f"{s3.bucket}/mes données", recursive=True)
        url = s3.url("mes données")
        for inputs in ([s3.url()], [f"{url}/*"], [f"{url}/{name}" for name in FORMS]):
            series = read(*inputs, storage_options=s3.options)
            assert len(set(series.stamps)) >= 4
            assert_array_equal(whole(series), data.sst)
        for absent in ("a.nc", "a.zarr"):
            with pytest.raises(InputError, match="does not exist"):
                read(s3.url(absent), storage_options=s3.options)


def test_geotiffs_and_groups_on_a_web_server(server, tmp_path):
    images = counts(2, 1100, 1100)
    write_tiff(tmp_path / "stack.tif", images, ["2020-01-01", "2020-01-02"], nodata=-3000)
    assert_array_equal(whole(read(f"{server.url}/stack.tif")), canonical(images))
    saved(large(), tmp_path / "grouped.nc", group="a/b")
    assert_array_equal(whole(read(f"{server.url}/grouped.nc", var="a/b/sst")), large().sst)


def test_no_file_leads_gdal_to_another_file_or_host(server, tmp_path):
    images, lure = counts(), f"/vsicurl/{server.url}/lure.tif"
    path = write_daily(tmp_path / "in", images, nodata=-3000) / "ndvi_20200101.tif"
    virtual = (
        '<VRTDataset rasterXSize="7" rasterYSize="5"><VRTRasterBand dataType="Byte" band="1">'
        f"<SimpleSource><SourceFilename>{lure}</SourceFilename></SimpleSource>"
        "</VRTRasterBand></VRTDataset>"
    )
    Path(f"{path}.ovr").write_text(virtual)
    Path(f"{path}.aux.xml").write_text(
        f'<PAMDataset><Metadata domain="OVERVIEWS"><MDI key="OVERVIEW_FILE">{lure}</MDI>'
        "</Metadata></PAMDataset>"
    )
    assert_array_equal(whole(read(path.parent)), canonical(images))

    Path(f"{path}.msk").write_text(virtual)
    with pytest.raises(InputError, match="VRT"):
        whole(read(path.parent))
    (tmp_path / "virtual.tif").write_text(virtual)
    with pytest.raises(InputError, match="is a GDAL VRT"):
        read(tmp_path / "virtual.tif")
    with rasterio.open(write_tiff(tmp_path / "named.tif", images), "r+") as file:
        file.update_tags(ns="OVERVIEWS", OVERVIEW_FILE=lure)
    with pytest.raises(InputError, match="names another file"):
        read(tmp_path / "named.tif")
    assert not server.asked
