"""Fills and updates from GeoTIFFs and from groups, against those from plain NetCDF."""

import json

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from distributed import Client
from numpy.testing import assert_allclose, assert_array_equal
from rasterio.warp import transform

import xdineof
from archives import QUICK, command, load, save, sea, summary_of
from geotiffs import canonical, counts, write_daily, write_tiff
from reading.samples import read
from services import dask_cluster

NAME = "sst_202004{:02d}.tif"


def projected(images):
    """On the grid of `geotiffs.UTM`, but in km and with south first."""
    data = sea(images).rename(lat="y", lon="x")
    y, x = 5200 - 0.25 * (np.arange(16)[::-1] + 0.5), 400 + 0.25 * (np.arange(20) + 0.5)
    return data.assign_coords(y=("y", y, {"units": "km"}), x=("x", x, {"units": "km"}))


def assert_same_values(ours, theirs):
    for name in ("sst", "sst_error", "sst_flag"):
        assert_allclose(load(ours)[name].sortby("y"), load(theirs)[name], rtol=0, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "flags", [[], ["--method", "dineofoi", "--modes", 2, "--length-km", 0.8]], ids=["auto", "km"]
)
def test_netcdf_and_geotiffs_give_the_same_fill_and_update(tmp_path, flags):
    data, stores = projected(24), {}
    folder = write_daily(tmp_path / "tif", data.sst.values[:20, ::-1], NAME)
    for source in (folder, save(data.isel(time=slice(20)), tmp_path / "nc" / "early.nc").parent):
        stores[source] = tmp_path / f"{source.name}.zarr"
        assert command("fill", source, "-o", stores[source], *flags) == 0
    assert_same_values(*stores.values())

    write_daily(folder, data.sst.values[20:, ::-1], NAME, first=21)
    save(data.isel(time=slice(20, None)), tmp_path / "nc" / "late.nc")
    for source, store in stores.items():
        summary = summary_of("update", source, "-o", store, folder=tmp_path)
        assert summary["images"]["sst"] == {"new": 4, "late": 0, "corrected": 0}
    assert_same_values(*stores.values())
    assert_array_equal(load(stores[folder], "observations").sst[:, ::-1], data.sst)


@pytest.mark.slow
def test_a_store_made_of_netcdf_takes_one_new_geotiff_and_is_validated_by_them(tmp_path, store):
    data = projected(9)
    assert (
        command("fill", save(data.isel(time=slice(8)), tmp_path / "in.nc"), "-o", store, *QUICK)
        == 0
    )
    folder = write_daily(tmp_path / "tif", data.sst.values[:, ::-1], "202004{:02d}.tif")
    assert command("update", folder / "20200409.tif", "-o", store) == 0
    assert_array_equal(load(store, "observations").sst, data.sst)
    for reference in (folder, folder / "20200409.tif"):
        assert xdineof.validate(store, reference)["kind"] == "grid"


def test_a_store_remembers_the_group_of_its_variable(tmp_path, store):
    def grouped(data, name):
        xr.DataTree.from_dict({"day": data + 1, "night": data}).to_netcdf(tmp_path / name)
        return tmp_path / name

    early = grouped(sea(9).isel(time=slice(8)), "early.nc")
    assert command("fill", early, "-o", store, "--var", "night/sst", *QUICK) == 0
    assert command("update", late := grouped(sea(9), "late.nc"), "-o", store) == 0
    assert_array_equal(load(store, "observations").sst, sea(9).sst)
    assert xdineof.validate(store, f"{late}#night/sst")["kind"] == "grid"


@pytest.mark.slow
def test_a_cog_in_a_bucket_is_read_by_window_on_workers(s3, tmp_path):
    images, days = counts(6, 1024, 1024), [f"2020-01-0{day}" for day in range(1, 7)]
    path = write_tiff(tmp_path / "cog.tif", images, days, driver="COG", blocksize=128, nodata=-3000)
    s3.location("in/ndvi.tif").upload(path)
    series = read(s3.url("in"), storage_options=s3.options)
    window = slice(0, 6), slice(400, 420), slice(700, 730)

    def read_and_count(cube):
        from s3fs import S3FileSystem

        sent, fetch = [], S3FileSystem._call_s3

        async def counted(self, method, *arguments, **options):
            answer = await fetch(self, method, *arguments, **options)
            sent.append(answer["ContentLength"] if method == "get_object" else 0)
            return answer

        S3FileSystem._call_s3 = counted
        try:
            return cube[window], sum(sent)
        finally:
            S3FileSystem._call_s3 = fetch

    with dask_cluster(2, env=s3.env) as cluster:
        with Client(cluster.address, set_as_default=False) as client:
            values, sent = client.submit(read_and_count, series.values).result()
        assert_array_equal(values, canonical(images)[window])
        assert 0 < sent < path.stat().st_size / 10

        flags = ["--bbox", 15.0, 46.0, 15.1, 46.05, *QUICK]
        remote = ["--scheduler", cluster.address, "--storage-options", json.dumps(s3.options)]
        assert command("fill", s3.url("in"), "-o", s3.url("out.tif"), *flags, *remote) == 0
    assert command("fill", path, "--var", "ndvi", "-o", tmp_path / "local.zarr", *flags) == 0
    assert s3.location().children() == ["in", "out.tif"]
    with rasterio.MemoryFile(s3.location("out.tif/ndvi_20200103.tif").read_bytes()) as data:
        assert_allclose(data.open().read(1), load(tmp_path / "local.zarr").ndvi[2], rtol=1e-4)


def test_a_projected_result_takes_points_and_boxes_in_degrees(tmp_path, store):
    folder = write_daily(tmp_path / "tif", sea(8).sst.values, NAME)
    assert command("fill", folder, "-o", store, *QUICK) == 0
    filled = load(store).sst
    rows, columns = np.array([0, 3, 7, 9]), np.array([2, 11, 5, 19])
    x, y = filled.x.values[columns] + 100, filled.y.values[rows] - 100
    east, north = transform("EPSG:32633", "EPSG:4326", x, y)
    table = pd.DataFrame(
        {"time": filled.time.values[2], "sst": filled.values[2, rows, columns] - 1}
    )
    table.assign(x=x, y=y).to_csv(tmp_path / "own.csv", index=False)
    table = table.assign(lat=north, lon=east)
    table.to_csv(tmp_path / "degrees.csv", index=False)
    table.to_xarray().to_netcdf(tmp_path / "degrees.nc")
    for name in ("own.csv", "degrees.csv", "degrees.nc"):
        scores = xdineof.validate(store, tmp_path / name)["scores"]["all"]
        assert scores["points"] == 4 and scores["rmse"] == pytest.approx(1, abs=1e-5)

    box = east[1] - 0.002, north[1] - 0.0005, east[1], north[1] + 0.0015
    assert_allclose(xdineof.average(store, bbox=box).sst, filled[:, 3, 11], rtol=1e-6)
