"""GeoTIFFs: their values, their place, their dates, and those that must be refused."""

import gzip
import pickle
import struct
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import fsspec
import numpy as np
import pytest
import rasterio
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from rasterio import Affine

from geotiffs import PLAIN, UTM, canonical, counts, write_daily, write_tiff
from reading.samples import labels, observations, read, saved, split, whole
from xdineof import InputError
from xdineof.conventions import projections

DAYS = ["2020-01-01", "2020-01-02", "2020-01-03", "2020-01-04"]


def test_plain_tiffs_are_read_from_a_folder_and_a_glob(tmp_path):
    images = canonical(counts(), 1e-4).astype("f4")
    for day, image in enumerate(images, 1):
        Image.fromarray(image).save(tmp_path / f"ndvi.A202000{day}.tif")
    for given in (tmp_path, tmp_path / "*.tif", tmp_path / "*"):
        series = read(given)
        assert (series.name, labels(series)) == ("ndvi", DAYS)
        assert_array_equal(whole(series), images)


@pytest.mark.parametrize(
    "layout",
    [
        {},
        {"driver": "COG", "blocksize": 16},
        {"bigtiff": "yes", "endianness": "big", "compress": "lzw"},
        {"tiled": True, "blockxsize": 16, "blockysize": 16, "compress": "zstd", "sparse_ok": True},
    ],
    ids=["strips", "cog", "big", "sparse"],
)
def test_nodata_scale_and_offset_in_any_window(tmp_path, layout):
    images = counts(3, 40, 50)
    images[:, 32:, 32:] = -3000
    series = read(write_daily(tmp_path, images, nodata=-3000, packing=(1e-4, -0.1), **layout))
    expected = canonical(images, 1e-4, -0.1)
    assert_array_equal(whole(series), expected)
    window = slice(1, 3), slice(7, 33), slice(15, 18)
    assert_array_equal(pickle.loads(pickle.dumps(series.values))[window], expected[window])


def test_packing_in_tags_counts_unless_it_has_been_undone(tmp_path):
    tags = {"scale_factor": "0.0001", "_FillValue": "-3000", "valid_range": "{-2000,8000}"}
    images = counts()
    expected = canonical(np.where(images > 8000, -3000, images), 1e-4)
    assert_array_equal(whole(read(write_daily(tmp_path / "a", images, tags=tags))), expected)
    write_daily(tmp_path / "b", expected[:, ::-1], band_tags=[tags])
    assert_array_equal(whole(read(tmp_path / "b")), expected)


def test_masks_and_alpha_bands_are_gaps(tmp_path):
    images, hidden = counts().view("u2") % 5000, counts()[0] < 4000
    expected = np.where(hidden, np.nan, images / 2)[:, ::-1]
    write_daily(tmp_path / "mask", images, mask=~hidden, packing=(0.5, 0))
    with_alpha = [[image, np.where(hidden, 0, 65535).astype("u2")] for image in images]
    write_daily(tmp_path / "alpha", with_alpha, alpha="yes", packing=(0.5, 0))
    for folder in ("mask", "alpha"):
        assert_array_equal(whole(read(tmp_path / folder)), expected)


def test_zipped_and_misnamed_files_are_known_by_their_content(tmp_path):
    for day, image in enumerate(images := counts(), 1):
        data = write_tiff(tmp_path / "image.tif", image, nodata=-3000).read_bytes()
        (tmp_path / f"rain.2020.01.0{day}.tif.gz").write_bytes(gzip.compress(data))
        (tmp_path / f"download-2020010{day}").write_bytes(data)
    for pattern in ("*.gz", "download*"):
        assert_array_equal(whole(read(tmp_path / pattern)), canonical(images))


@pytest.mark.parametrize(("crs", "km"), [("EPSG:32633", 0.25), ("EPSG:2227", 0.25 * 1200 / 3937)])
def test_projected_cells_have_their_size_in_km(tmp_path, crs, km):
    grid = read(write_daily(tmp_path, counts(), crs=crs)).grid
    assert_allclose([np.diff(grid.y_km).mean(), np.diff(grid.x_km).mean()], km, rtol=1e-9)
    assert grid.coords.x.values[0] == 400_125 and grid.coords.y.values[0] == 5_199_875
    assert rasterio.CRS.from_wkt(grid.coords.crs.attrs["crs_wkt"]) == crs


def test_geographic_cells_are_placed_by_their_centres(tmp_path):
    place = {"crs": "EPSG:4326", "transform": Affine(0.5, 0, 177.75, 0, -0.5, 12.25)}
    data = observations()
    series = read(write_daily(tmp_path, data.sst.values[:, ::-1], **place))
    assert series.grid.matches(read(saved(data, tmp_path / "same.nc")).grid)
    assert_array_equal(whole(series), data.sst)


def test_the_same_numbers_in_another_zone_are_another_grid(tmp_path):
    write_daily(tmp_path, counts())
    respelt = "+proj=tmerc +lon_0=15 +k=0.9996 +x_0=500000 +ellps=WGS84"
    write_tiff(tmp_path / "ndvi_20200105.tif", counts()[0], crs=respelt)
    assert len(read(tmp_path).time) == 5
    write_tiff(tmp_path / "ndvi_20200106.tif", counts()[0], crs="EPSG:32634")
    with pytest.raises(InputError, match=r"20200106\.tif is on another grid.*projection differs"):
        read(tmp_path)


def test_a_box_in_degrees_cuts_scenes_of_different_extents(tmp_path):
    from rasterio.warp import transform_bounds

    images = counts(3, 40, 40)
    for day, image in enumerate(images):
        shifted = Affine(250, 0, 400_000 + 250 * day, 0, -250, 5_200_000 - 500 * day)
        part = image[2 * day :, day:]
        write_tiff(tmp_path / f"2020010{day + 1}.tif", part, transform=shifted, nodata=-3000)
    box = transform_bounds(UTM["crs"], "EPSG:4326", 402_500, 5_192_500, 405_000, 5_195_000)
    assert_array_equal(whole(read(tmp_path, bbox=box)), canonical(images[:, 20:30, 10:20]))
    with pytest.raises(InputError, match="no cell lies in the box"):
        read(tmp_path, bbox=(0, 0, 1, 1))


@pytest.mark.parametrize(
    ("name", "tag", "form"),
    [
        ("made_20240101_{}.tif", "ACQUISITIONDATETIME", "2020-01-0{} 00:00:00"),
        ("scene{}.tif", "SENSING_TIME", "2020-01-0{}T00:00:00.0000000Z; 2020-01-09T00:00:00Z"),
        ("download_20240101/scene{}.tif", "date", "2020010{}"),
        ("scene{}.tif", "TIFFTAG_DATETIME", "2020:01:0{} 00:00:00"),
        ("2020010{}.tif", "TIFFTAG_DATETIME", "2024:05:0{} 10:00:00"),
    ],
)
def test_dates_come_from_tags_but_not_from_the_time_of_writing(tmp_path, name, tag, form):
    for day, image in enumerate(counts(), 1):
        write_tiff(tmp_path / name.format(day), image, tags={tag: form.format(day)})
    assert labels(read(tmp_path)) == DAYS


def test_previews_among_netcdf_files_are_passed_over_aloud(tmp_path, caplog):
    write_daily(split(observations(), tmp_path), counts())
    assert read(tmp_path).name == "sst" and "Passing over 4 GeoTIFFs" in caplog.text
    assert read(tmp_path / "*.tif").name == "ndvi"


def test_a_mask_may_be_a_geotiff_among_the_input(tmp_path):
    lake = (counts()[0] > 5000).astype("u1")
    mask = write_tiff(write_daily(tmp_path, counts()) / "lake.tif", lake)
    for band in ("Band1", "lake"):
        series = read(tmp_path, mask=f"{mask}#{band}")
        assert len(series.time) == 4
        assert_array_equal(series.domain, lake[::-1] == 1)


def test_remote_files_are_read_by_window_from_many_threads(tmp_path, monkeypatch):
    images = counts(2, 1100, 1100)
    memory, sent = fsspec.filesystem("memory"), []
    for path in write_daily(tmp_path, images, nodata=-3000, tiled=True).iterdir():
        memory.pipe_file(f"/{tmp_path.name}/{path.name}", path.read_bytes())
    series, fetch = read(f"memory://{tmp_path.name}"), type(memory).cat_file

    def counted(*arguments, **options):
        sent.append(len(data := fetch(*arguments, **options)))
        return data

    monkeypatch.setattr(type(memory), "cat_file", counted)
    windows = [(slice(0, 2), slice(i, i + 9), slice(i, i + 20)) for i in range(0, 1000, 100)]
    assert_array_equal(series.values[windows[5]], canonical(images)[windows[5]])
    assert sum(sent) < images.nbytes / 2
    with ThreadPoolExecutor(4) as pool:
        for window, values in zip(
            windows, pool.map(series.values.__getitem__, windows), strict=True
        ):
            assert_array_equal(values, canonical(images)[window])

    def failing(self, path, start=None, end=None):
        if start > 2**19 and end - start > 8:
            raise ConnectionError("lost")
        return fetch(self, path, start, end)

    monkeypatch.setattr(type(memory), "cat_file", failing)
    with pytest.raises(ConnectionError, match="lost"):
        whole(series)
    memory.rm(f"/{tmp_path.name}", recursive=True)


def header(width, height, *more):
    """A TIFF of one float32 strip, with nothing in it."""
    tags = {256: width, 257: height, 258: 32, 259: 8, 262: 1, 273: 8, 277: 1, 279: 4, 339: 3}
    entries = [struct.pack("<HHII", tag, 4, 1, n) for tag, n in sorted((tags | dict(more)).items())]
    return b"II*\0\x08\0\0\0" + struct.pack("<H", len(entries)) + b"".join(entries) + bytes(4)


@pytest.mark.parametrize(
    "data",
    [
        header(2**31 - 1, 2**31 - 1),
        header(40_000, 40_000),
        header(9_000, 9_000, (278, 1)),
        header(5_000, 5_000, (259, 1)),
        header(500, 500, (277, 65_535)),
        header(10, 10, (322, 2**20), (323, 2**20)),
    ],
    ids=["cells", "bytes", "strips", "uncompressed", "bands", "tiles"],
)
def test_an_absurd_size_is_refused_before_memory_is_taken(tmp_path, monkeypatch, data):
    (path := tmp_path / "huge.tif").write_bytes(data)
    monkeypatch.setattr(rasterio, "open", lambda *_, **__: pytest.fail("GDAL got the file"))
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=r"huge\.tif claims [\d,]+ x"):
            read(path)
        assert tracemalloc.get_traced_memory()[1] < 2**24
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("layout", [{}, {"driver": "COG"}], ids=["strips", "cog"])
def test_a_truncated_file_is_never_misread(tmp_path, layout):
    images = counts()
    path = (
        write_daily(tmp_path, images, nodata=-3000, packing=(2, 0), **layout) / "ndvi_20200102.tif"
    )
    data = path.read_bytes()
    for length in range(0, len(data) - 4, 47):
        path.write_bytes(data[:length])
        with pytest.raises(InputError, match=r"20200102\.tif"):
            read(tmp_path, var="ndvi")
    assert_array_equal(whole(read(tmp_path, skip_bad_files=True)), canonical(images[[0, 2, 3]], 2))


def test_damaged_pixels_are_named(tmp_path):
    path = write_daily(tmp_path, counts(3, 40, 40), compress="deflate") / "ndvi_20200102.tif"
    with rasterio.open(path) as file:
        start = int(file.get_tag_item("BLOCK_OFFSET_0_0", "TIFF", bidx=1))
    data = path.read_bytes()
    path.write_bytes(data[:start] + bytes(100) + data[start + 100 :])
    with pytest.raises(InputError, match=r"20200102\.tif is damaged"):
        whole(read(tmp_path))


def test_turned_grids_and_pages_are_refused_with_a_command(tmp_path):
    turned = write_tiff(tmp_path / "a.tif", counts(), transform=Affine.rotation(9))
    with pytest.raises(InputError, match=r"rotated grid; convert it with: gdalwarp .* \S+a\.tif"):
        read(turned)
    first, *rest = map(Image.fromarray, counts().astype("f4"))
    first.save(tmp_path / "b.tif", save_all=True, append_images=rest)
    with pytest.raises(InputError, match=r"has 4 pages.*gdal_translate -sds"):
        read(tmp_path / "b.tif")


def test_without_rasterio_the_message_names_the_extra(tmp_path, monkeypatch):
    write_daily(tmp_path, counts(), **PLAIN)
    monkeypatch.setattr(projections, "find_spec", lambda name: name != "rasterio")
    with pytest.raises(InputError, match=r"is a GeoTIFF.*pip install 'xdineof\[geotiff\]'"):
        read(tmp_path, skip_bad_files=True)
