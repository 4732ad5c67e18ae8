"""Values that are not what they seem, and ordinary ones that must get no warning."""

import re
import shutil
import subprocess

import numpy as np
import pytest
import xarray as xr

import xdineof
from sensors import rms, sea, seen, smooth
from xdineof_tasks.census import moments_of_images
from xdineof_tasks.level_shifts import largest_shift

TRUTH = sea(14, 16)
CLOUDY = seen(TRUTH, 0, clear=0.7)
PATCHES = smooth(np.random.default_rng(0), TRUTH.shape, (1, 2, 2))
STATIONS = xr.DataArray(
    18 + PATCHES[:, 0, :4],
    {"time": TRUTH.time, "lat": ("station", [0, 0, 40.0, 41]), "lon": ("station", [0, 0, 5.0, 6])},
    ("time", "station"),
    "v",
)
QUICK = {"method": "dineof", "modes": 2, "filter_alpha": 0}


def named(values, name, **attrs):
    return xr.DataArray(values, TRUTH.coords, TRUTH.dims, name, attrs)


def in_files(data, folder):
    for number, image in enumerate(data):
        image.to_netcdf(folder / f"{number:02}.nc")
    return folder / "*.nc"


@pytest.mark.parametrize(
    ("data", "advice"),
    [
        (named(14_500 + 100 * PATCHES, "LST").where(CLOUDY.notnull(), 0), "--missing-value=0"),
        (
            named(18 + PATCHES, "temp", units="Celsius").where(TRUTH.lon < 13, 0),
            "--missing-value=0",
        ),
        (named(5e7 + 1e7 * PATCHES, "ndvi"), "--scale-factor"),
        (named(291 + PATCHES, "sst", units="degC"), "--add-offset"),
        (named(20 * PATCHES % 360, "v", long_name="wind direction"), "is a direction"),
        (
            named(np.select([PATCHES > 1, PATCHES < -1], [251, 254], 40 + PATCHES), "v"),
            "=251 --missing-value=254",
        ),
        (named(18 + PATCHES, "v").where(TRUTH.lon < 13, 17.5), "--missing-value=17.5"),
        (named(18 + PATCHES, "v").where(TRUTH.lon < 13, 18 + PATCHES[0]), "--mask"),
        (named(10.0 * np.digitize(PATCHES, [-1, 0, 1]), "kind"), "if they are classes"),
        (
            CLOUDY.assign_coords(lat=np.arange(CLOUDY.lat.size), lon=np.arange(CLOUDY.lon.size)),
            "count from 0",
        ),
        (CLOUDY.assign_coords(time=np.arange(14).astype("datetime64[ms]")), "not in the units"),
        (
            CLOUDY.assign_coords(time=CLOUDY.time.where(np.arange(14) > 0, np.datetime64("1970"))),
            "placeholder",
        ),
        (STATIONS, "2 of the positions of v are at 0 N 0 E"),
    ],
)
def test_a_doubt_names_its_remedy(data, advice, caplog):
    xdineof.fill(data, **QUICK)
    assert advice in caplog.text


@pytest.mark.parametrize(
    "data",
    [
        CLOUDY,
        named(np.where(PATCHES > 1, 30 + PATCHES, 0), "precip", units="mm"),
        named(np.clip(50 + 400 * PATCHES, 0, 100), "v"),
        named(np.where(TRUTH.time.dt.day.values[:, None, None] > 7, 95 + PATCHES, 0), "snow_cover"),
        named(np.maximum(PATCHES - 1, -1.8), "sst", units="degC"),
        named(1.0 * (PATCHES > 2.3), "v"),
        named(7000 + 500 * PATCHES, "ndvi"),
    ],
)
def test_real_zeros_hundreds_and_onsets_get_no_warning(data, tmp_path, caplog):
    xdineof.fill(in_files(data, tmp_path), **QUICK)
    assert not [record.message for record in caplog.records if record.levelname == "WARNING"]


@pytest.mark.parametrize(("factor", "offset"), [(1, 1000), (10_000, 0), (1e-4, 0), (1, 273.15)])
def test_a_level_that_jumps_between_files_is_found_in_a_fill_and_in_an_update(
    tmp_path, store, caplog, factor, offset
):
    data = named(900 + 50 * PATCHES, "b04")
    data[10:] = data[10:] * factor + offset
    xdineof.fill(in_files(data[:10], tmp_path), output=store, **QUICK)
    assert "jumps" not in caplog.text
    xdineof.update(in_files(data, tmp_path), output=store)
    xdineof.fill(tmp_path / "*.nc", **QUICK)
    assert len(re.findall("jumps from .* at 2021-03-11", caplog.text)) == 2


@pytest.mark.parametrize("seed", range(20))
def test_a_random_walk_a_pause_and_one_odd_image_are_no_jump(seed):
    rng = np.random.default_rng(seed)
    levels, days = rng.standard_normal(60).cumsum(), np.arange(60.0)
    levels[20] += 100
    levels[40:] += 50
    days[40:] += 200
    images = levels[:, None, None] + 0.1 * rng.standard_normal((60, 6, 6))
    assert largest_shift(moments_of_images(images), days) is None


def test_the_user_s_packing_replaces_a_divisor_and_holds_in_an_update(tmp_path, store, caplog):
    stored = named(
        np.int16(5000 + 1000 * PATCHES),
        "ndvi",
        scale_factor=1e4,
        valid_range=np.int16([-2000, 10_000]),
    )
    xdineof.fill(in_files(stored[:10], tmp_path), output=store, scale_factor=1e-4, **QUICK)
    xdineof.update(in_files(stored, tmp_path), output=store)
    np.testing.assert_allclose(xr.open_zarr(store, group="observations").ndvi, stored * 1e-4)
    assert "cannot" not in caplog.text
    with pytest.raises(xdineof.InputError, match="unpacked already"):
        xdineof.fill(xr.open_dataset(tmp_path / "00.nc"), scale_factor=1e-4)


def test_a_bound_from_a_name_gives_way_to_an_index_in_whole_numbers():
    ndvi = named(
        np.where(TRUTH.lat.values[:, None] < 31, -1200 + 50 * PATCHES, 7000 + 900 * PATCHES), "ndvi"
    )
    filled = xdineof.fill(ndvi.where(CLOUDY.notnull()), **QUICK).ndvi
    assert float(filled[:, :4].mean()) == pytest.approx(-1200, rel=0.1)


def test_members_are_filled_although_they_also_have_one_depth():
    members = xr.concat([CLOUDY, CLOUDY + 1], "member").assign_coords(depth=0.5)
    filled = xdineof.fill(members, **QUICK).sst
    assert rms(filled[1] - filled[0] - 1) < 0.05 and filled.depth == 0.5


@pytest.mark.skipif(not shutil.which("gdalwarp"), reason="GDAL's programs are not installed")
def test_the_command_for_a_rotated_geotiff_leaves_its_corners_empty(tmp_path):
    rasterio = pytest.importorskip("rasterio")
    turned = rasterio.Affine(29, 6, 500_000, 6, -29, 5_000_000)
    layout = {"width": 16, "height": 16, "count": 1, "dtype": "int16", "crs": "EPSG:32633"}
    with rasterio.open(tmp_path / "t_20200101.tif", "w", transform=turned, **layout) as file:
        file.write(np.int16(1700 + 10 * PATCHES[0]), 1)
    with pytest.raises(xdineof.InputError, match="rotated") as refusal:
        xdineof.fill(tmp_path / "t_20200101.tif")
    subprocess.run(str(refusal.value).partition(" with: ")[2], shell=True, check=True)
    filled = xdineof.fill(tmp_path / "t_20200101.converted.tif", var="t").t
    assert filled.size > 256 and filled.min() > 1600


@pytest.mark.parametrize("attrs", [{"standard_name": "land_cover_lccs"}, {"long_name": "cover"}])
def test_classes_are_refused_by_name(attrs):
    codes = np.uint8([1, 2, 13, 17])
    attrs = attrs | {"flag_values": codes, "flag_meanings": "pine oak town water"}
    with pytest.raises(xdineof.InputError, match="v is a map of 4 classes"):
        xdineof.fill(named(codes[np.digitize(PATCHES, [-1, 0, 1])], "v", **attrs))


@pytest.mark.parametrize(
    ("expression", "kept"),
    [
        ("flags.Valid_PE", lambda valid, risky: valid),
        ("flags.Valid_PE && !flags.Cloud_risk", lambda valid, risky: valid & ~risky),
        ("!nan(v) and (flags.Cloud_risk || v > 0.5)", lambda valid, risky: risky | (PATCHES > 0.5)),
        ("sqrt(v * 2) < 3", None),
    ],
)
def test_snap_s_expression_for_valid_pixels_is_applied_or_named(store, caplog, expression, kept):
    valid, risky = CLOUDY.notnull().values, PATCHES < -1
    meanings = {"flag_masks": np.int32([8, 16]), "flag_meanings": "Cloud_risk Valid_PE"}
    flags = named(np.int32(8 * risky + 16 * valid), "flags", **meanings)
    data = xr.Dataset({"v": named(PATCHES, "v", valid_pixel_expression=expression), "flags": flags})
    xdineof.fill(data, var="v", output=store, **QUICK)
    held = xr.open_zarr(store, group="observations").v.notnull()
    np.testing.assert_array_equal(held, kept(valid, risky) if kept else True)
    assert ("cannot be applied" in caplog.text) == (kept is None)


def test_one_wild_image_does_not_hide_a_jump():
    values = 18 + 0.1 * np.random.default_rng(0).standard_normal((40, 8, 8))
    values[25:] += 3
    values[8] += 30
    assert largest_shift(moments_of_images(values), np.arange(40.0)).image == 25
