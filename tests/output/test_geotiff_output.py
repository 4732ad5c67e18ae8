"""Results as folders of GeoTIFFs, read back with rasterio alone."""

import json

import numpy as np
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xdineof
from archives import load, sea, snapshot
from geotiffs import UTM, write_daily
from reading.samples import labels, read, whole
from xdineof import InputError
from xdineof.output import geotiff
from xdineof.output.georeference import Georeference
from xdineof.reading import Grid

QUICK = {"method": "dineof", "modes": 2, "filter_alpha": 0}
GEOGRAPHIC = {"grid_mapping_name": "latitude_longitude"}
ROTATED_POLE = {
    "grid_mapping_name": "rotated_latitude_longitude",
    "grid_north_pole_latitude": 40,
    "grid_north_pole_longitude": -170,
}
SIDE = 231.656358263958
SINUSOIDAL = {
    "crs": "+proj=sinu +R=6371007.181",
    "transform": rasterio.Affine(SIDE, 0, -8895604.157333, 0, -SIDE, 4447802.078667),
}


def place_of(**coords):
    dims = [name for name, coord in coords.items() if np.ndim(coord[1]) == 1]
    return Georeference.of("sst", Grid.from_dataset(xr.Dataset(coords=coords), dims))


@pytest.mark.parametrize("place", [UTM, SINUSOIDAL], ids=["utm", "sinusoidal"])
def test_gdal_places_each_image_on_the_grid_of_the_input(tmp_path, monkeypatch, place):
    monkeypatch.setattr(geotiff, "_OPEN_FILES", 4)
    folder = write_daily(tmp_path / "in", sea(6).sst.values, band_tags=[{"units": "K"}], **place)
    expected = xdineof.fill(folder, **QUICK)
    lazy = xdineof.fill(folder, output=(output := folder / "filled.tif"), **QUICK)
    names = sorted(path.name for path in folder.glob("ndvi*"))
    assert sorted(path.name for path in output.iterdir()) == [*names, "xdineof.json"]
    for t, name in enumerate(names):
        with rasterio.open(output / name) as ours, rasterio.open(folder / name) as theirs:
            assert ours.crs == theirs.crs and ours.units[0] == "K" and np.isnan(ours.nodata)
            assert_allclose(ours.bounds, theirs.bounds, rtol=0, atol=1e-6)
            assert ours.transform == theirs.transform or place is SINUSOIDAL
            assert ours.descriptions == ("ndvi", "ndvi_error", "ndvi_flag")
            assert_array_equal(ours.read(), [expected[key][t] for key in ours.descriptions])
    layers = ["ndvi", "ndvi_error", "ndvi_flag"]
    xr.testing.assert_allclose(lazy[layers].load(), expected[layers], rtol=1e-12)
    assert_array_equal(whole(read(output)), expected.ndvi[:, ::-1])
    assert len(read(folder).time) == 6


@pytest.mark.slow
def test_netcdf_in_any_order_comes_out_north_up_with_its_times(tmp_path):
    data = sea(6, 20, 300).sst
    data["time"] = data.time[0].values + np.arange(6) * np.timedelta64(90, "m")
    expected = xdineof.fill(data, **QUICK).sst
    turned = data.isel(lon=slice(None, None, -1)).transpose("lon", "time", "lat")
    xdineof.fill(turned, output=tmp_path / "out.tif", **QUICK)
    with rasterio.open(tmp_path / "out.tif" / "sst_20200401T013000.tif") as file:
        assert file.crs == "EPSG:4326"
        assert file.transform[:6] == (0.06, 0, 9.97, 0, -0.05, 35.975)
        assert_allclose(file.read(1), expected[1, ::-1], atol=1e-4)
    assert labels(read(tmp_path / "out.tif"))[1] == "2020-04-01T01:30"


def test_longitudes_stay_as_given_unless_they_jump():
    lat = "lat", np.float32(10 + (np.arange(50) + 0.5) / 24)
    for given, left in [
        (np.arange(360) + 0.5, 0),
        ([178.5, 179.5, -179.5], 178),
        ([200.5, 201.5], 200),
    ]:
        place = place_of(lat=lat, lon=("lon", np.float32(given)))
        assert_allclose(place.transform, (1, 0, left, 0, -1 / 24, 10 + 50 / 24), atol=2e-6)


def test_a_cf_mapping_in_km_becomes_a_reference_system_in_metres():
    mapping = {
        "grid_mapping_name": "polar_stereographic",
        "straight_vertical_longitude_from_pole": -45,
        "latitude_of_projection_origin": 90,
        "standard_parallel": 70,
    }
    axes = {dim: (dim, [12.5, 37.5, 62.5], {"units": "km"}) for dim in "yx"}
    place = place_of(**axes, crs=((), 0, mapping))
    assert place.transform == (25_000, 0, 0, 0, -25_000, 75_000)
    assert rasterio.CRS.from_wkt(place.crs).to_dict().items() >= {("lat_ts", 70), ("lon_0", -45)}


def test_what_a_geotiff_cannot_hold_is_refused_before_the_work(tmp_path):
    data = sea(6).sst
    uneven = data.assign_coords(lat=35 + np.arange(16) ** 1.2 / 10)
    curved = data.rename(lat="y", lon="x").drop_vars(["y", "x"])
    north, east = np.meshgrid(data.lat, data.lon, indexing="ij")
    curved = curved.assign_coords(lat=(("y", "x"), north + east / 9), lon=(("y", "x"), east))
    indexed = curved.assign_coords(y=range(16), x=range(20), crs=((), 0, GEOGRAPHIC))
    rotated = data.rename(lat="y", lon="x").drop_attrs().assign_coords(crs=((), 0, ROTATED_POLE))
    for given in (uneven, curved, indexed, rotated, data.stack(station=("lat", "lon"))):
        with pytest.raises(InputError, match=r"a GeoTIFF cannot hold.*; write NetCDF or Zarr"):
            xdineof.fill(given, output=tmp_path / "out.tif", **QUICK)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_overwriting_replaces_the_whole_result_and_nothing_else(tmp_path):
    output, data = tmp_path / "out.tif", sea(6).sst
    xdineof.fill(data, output=output, **QUICK)
    with pytest.raises(InputError, match="pass --overwrite"):
        xdineof.fill(data, output=output, **QUICK)
    with pytest.raises(InputError, match="is a GeoTIFF output, which keeps no model"):
        xdineof.update(data, output=output)
    with pytest.raises(InputError, match="an input is never replaced"):
        xdineof.fill(output, output=output, overwrite=True, **QUICK)
    (output / "notes.txt").write_text("mine")
    before = snapshot(output)
    with pytest.raises(InputError, match=r"did not write \(notes\.txt\)"):
        xdineof.fill(data, output=output, overwrite=True, **QUICK)
    assert snapshot(output) == before

    (output / "notes.txt").rename(output / "sst_20200403.tif.aux.xml")
    xdineof.fill(data[2:], output=output, overwrite=True, **QUICK)
    names = [f"sst_2020040{day}.tif" for day in range(3, 7)]
    assert sorted(snapshot(output)) == [*names, "xdineof.json"]
    assert list(json.loads((output / "xdineof.json").read_text())["files"]) == names

    (tmp_path / "theirs.tif").write_bytes(b"II*\0")
    with pytest.raises(InputError, match="replaces nothing else"):
        xdineof.fill(data, output=tmp_path / "theirs.tif", overwrite=True, **QUICK)


@pytest.mark.slow
def test_a_store_with_the_name_of_a_geotiff_stays_a_store(tmp_path):
    xdineof.fill(sea(7).isel(time=slice(6)), output=tmp_path / "old.zarr", **QUICK)
    xdineof.update(sea(7), output=(tmp_path / "old.zarr").rename(tmp_path / "old.tif"))
    assert load(tmp_path / "old.tif").sizes["time"] == 7


@pytest.mark.slow
def test_each_level_and_each_variable_has_files_of_its_own(tmp_path):
    data = sea(6).sst
    deep = xr.concat([data, data - 2], "depth").assign_coords(depth=[0.5, 10]).rename("temp")
    both = xr.merge([deep, data.rename(lat="y", lon="x").isel(x=slice(9))])
    expected = xdineof.fill(both, var=["temp", "sst"], **QUICK)
    lazy = xdineof.fill(both, var=["temp", "sst"], output=tmp_path / "out.tif", **QUICK)
    with rasterio.open(tmp_path / "out.tif" / "temp@10_20200402.tif") as file:
        assert_array_equal(file.read(1), expected.temp.sel(depth=10)[1, ::-1])
    assert_array_equal(lazy["temp@0.5_error"], expected.temp_error.sel(depth=0.5)[:, ::-1])
    assert_array_equal(lazy.sst, expected.sst[:, ::-1])
