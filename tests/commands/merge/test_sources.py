"""The kinds of file and of grid that a merge takes, and what it refuses."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xdineof
from sensors import EAST, NORTH, buoys, l2p, rms, save_swath, sea, seen, swath
from xdineof import InputError
from xdineof.cli import main
from xdineof.commands.merge.request import from_arguments

TRUTH = sea(4, 16)
LAT, LON = np.meshgrid(40.05 + 0.1 * np.arange(20), 178.55 + 0.1 * np.arange(30), indexing="ij")


def test_an_l2p_swath_is_parted_at_midnight_and_heeds_quality_and_sses(tmp_path):
    quality = np.where(LON < 179, 2, 5).astype("i1")
    l2p(
        290 + LAT - 40,
        LAT,
        (LON + 180) % 360 - 180,
        "2021-03-01T23:59",
        sst_dtime=(np.where(LAT > 41, 120, 0).astype("i2"), {"units": "second"}),
        quality_level=(quality, {}),
        sses_bias=(np.full(LAT.shape, 0.25), {"units": "K"}),
        sses_standard_deviation=(np.full(LAT.shape, 0.5), {"units": "K"}),
    ).to_netcdf(tmp_path / "a.nc")
    for source in (tmp_path, xr.load_dataset(tmp_path / "a.nc", decode_timedelta=True)):
        merged = xdineof.merge(source, grid=0.5, sses_bias=True, sses_error=True)
        assert merged.lon.values.tolist() == [179.25, 179.75, 180.25, 180.75, 181.25]
        assert merged.time.dt.day.values.tolist() == [1, 2]
        counts = merged.sea_surface_temperature_count
        assert (counts[0, :2] == 25).all() and (counts[1, 2:] == 25).all() and counts.sum() == 500
        assert rms(merged.sea_surface_temperature - (249.75 + merged.lat)) < 1e-4
        assert 0.1 < float(merged.sea_surface_temperature_error.max()) < 0.2
    assert xdineof.merge(tmp_path, grid=0.5, min_quality=2).lon[0] == 178.75


def save_nasa(path, values, flags):
    lines, pixels = (
        ("number_of_lines", "pixels_per_line"),
        ("number_of_lines", "pixel_control_points"),
    )
    meanings = {
        "flag_masks": np.int32([1, 8, 64, 256]),
        "flag_meanings": "ATMFAIL HIGLINT COASTZ STRAYLIGHT",
    }
    root = {"processing_level": "L2", "time_coverage_start": "2019-05-31T05:30:01Z"}
    data = {"chlor_a": (lines, values, {"units": "mg m^-3"}), "l2_flags": (lines, flags, meanings)}
    places = {"latitude": (pixels, LAT, NORTH), "longitude": (pixels, LON - 100, EAST)}
    groups = {"/": xr.Dataset(attrs=root), "geophysical_data": xr.Dataset(data)}
    xr.DataTree.from_dict(groups | {"navigation_data": xr.Dataset(places)}).to_netcdf(path)


def test_nasa_level_2_loses_the_flags_that_level_3_does_and_may_be_empty(tmp_path):
    flags = np.broadcast_to(np.int32([0, 1, 8, 64, 256]).repeat(4)[:, None], LAT.shape)
    save_nasa(tmp_path / "a.nc", np.ones(LAT.shape), flags)
    save_nasa(tmp_path / "empty.nc", np.full(LAT.shape, np.nan), flags)
    for rule, rows in ((), 8), ("all", 20), ("l2_flags not in ATMFAIL", 16):
        assert xdineof.merge(tmp_path, grid=1, keep_where=rule).chlor_a_count.sum() == 30 * rows
    with pytest.raises(InputError, match=r"is a swath; put .* `xdineof merge`"):
        xdineof.fill(tmp_path / "a.nc")


@pytest.mark.parametrize("folder", ["ghrsst-l2p/AMSR2*", "ghrsst-l2p/VIIRS*", "nasa-l2/*"])
def test_real_swaths_agree_with_an_independent_binning(shared_data, folder):
    import netCDF4

    tables, paths = [], sorted((shared_data / "formats").glob(folder))
    for path in paths:
        with netCDF4.Dataset(path) as file:
            if file.groups:
                data, places = file["geophysical_data"], file["navigation_data"]
                bits = [0, 1, 3, 4, 5, 8, 9, 10, 12, 14, 15, 16, 19, 21, 22, 25, 26]
                bad = data["l2_flags"][:].data & sum(2**bit for bit in bits) != 0
                columns = data["chlor_a"][:], places["latitude"][:], places["longitude"][:]
            else:
                file["l2p_flags"].set_auto_mask(False)
                bad = (file["quality_level"][0].filled(0) < 4) | (file["l2p_flags"][0] & 6 != 0)
                columns = file["sea_surface_temperature"][0], file["lat"][:], file["lon"][:]
            columns = [np.ma.filled(column.astype(float), np.nan)[~bad] for column in columns]
            table = pd.DataFrame(dict(zip(("value", "lat", "lon"), columns, strict=True)))
            tables.append(table.dropna().assign(day=file.time_coverage_start.replace("-", "")[:8]))
    table = pd.concat(tables)
    keys = [pd.to_datetime(table.day), *(table[k] // 0.5 * 0.5 + 0.25 for k in ("lat", "lon"))]
    expected = table.value.groupby(keys).agg(["mean", "count"])
    merged = xdineof.merge(paths, grid=0.5)
    name = next(iter(merged.data_vars))
    ours = merged[[name, f"{name}_count"]].to_dataframe().dropna()
    assert ours.index.tolist() == expected.index.tolist() and len(ours) > 10
    np.testing.assert_array_equal(ours[f"{name}_count"], expected["count"])
    if len(paths) == 1:
        np.testing.assert_allclose(ours[name], expected["mean"], rtol=1e-6)
    else:  # Two swaths of one day are weighed by their errors, and not pixel by pixel.
        assert np.median(abs(ours[name].values / expected["mean"].values - 1)) < 1e-6


@pytest.mark.slow
def test_the_baikal_swaths_go_on_to_a_fill_and_a_report(shared_data, tmp_path):
    merged, filled = str(tmp_path / "merged.zarr"), str(tmp_path / "filled.zarr")
    assert (
        main(["merge", str(shared_data / "formats/nasa-l2"), "-o", merged, "--grid", "0.05"]) == 0
    )
    assert main(["fill", merged, "-o", filled, "--log"]) == main(["report", filled]) == 0
    result = xr.open_zarr(filled)
    assert result.chlor_a.count() > 1.5 * (result.chlor_a_flag == 1).sum() > 300
    assert "Bias of nasa-l2" in (tmp_path / "filled.html").read_text()


def test_tiles_are_joined_and_the_finest_grid_is_the_default(tmp_path):
    (tmp_path / "tiles").mkdir()
    flipped = TRUTH.isel(lat=slice(None, None, -1))
    for name, columns in ("a", slice(0, 6)), ("b", slice(6, None)):
        flipped.isel(lon=columns).to_netcdf(tmp_path / f"tiles/{name}.nc")
    coarse = TRUTH.coarsen(lat=4, lon=4).mean()
    merged = xdineof.merge({"coarse": coarse, "fine": tmp_path / "tiles"}, reference="fine")
    assert merged.lat.equals(flipped.lat) and rms(merged.sst - flipped) < 0.02
    np.testing.assert_allclose(merged.sst_count, 1 + 1 / 16)


def test_a_box_has_edges_at_multiples_of_the_step_and_a_step_averages_images():
    merged = xdineof.merge(
        TRUTH, grid="1/2", bbox=(10.7, 30.2, 12.1, 31.5), step="2d", start="2021-03-02"
    )
    assert merged.lon.values.tolist() == [10.75, 11.25, 11.75, 12.25] and merged.lat.size == 3
    assert merged.sst_count.mean(("lat", "lon")).values.tolist() == [8, 4]


def test_swaths_in_memory_go_onto_the_grid_of_a_file_of_coordinates(tmp_path):
    TRUTH.to_dataset()[["lat", "lon"]].to_netcdf(tmp_path / "grid.nc")
    merged = xdineof.merge([swath(TRUTH, day, 2) for day in range(4)], grid=tmp_path / "grid.nc")
    assert merged.time.size > 1 and merged.lat.equals(TRUTH.lat)
    assert rms(merged.sea_surface_temperature - 273.15 - TRUTH) < 0.15


def test_kelvin_that_pass_for_degrees_celsius_are_refused():
    celsius = xr.full_like(TRUTH, 18)
    with pytest.raises(InputError, match=r"source b averages .* as if one were in kelvin"):
        xdineof.merge({"a": celsius, "b": celsius.copy(data=celsius.values + 273.15)})


def test_a_projected_grid_is_a_source_and_a_target(tmp_path):
    pyproj = pytest.importorskip("pyproj")
    crs, metres = pyproj.CRS(3413), {"units": "m"}
    axis = 25_000.0 * np.arange(-20, 21)
    east, north = pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform(
        *np.meshgrid(axis, axis)
    )
    coords = {
        "time": TRUTH.time[:1],
        "y": ("y", axis, metres),
        "x": ("x", axis, metres),
        "crs": ((), 0, crs.to_cf()),
    }
    polar = xr.DataArray(north[None], coords, ("time", "y", "x"), "v", {"grid_mapping": "crs"})
    polar.to_netcdf(tmp_path / "polar.nc")
    on_degrees = xdineof.merge(polar, grid=1, bbox=(-180, 86, 180, 90))
    assert on_degrees.v[:, :3].notnull().all() and rms(on_degrees.v - on_degrees.lat) < 0.2
    assert east.shape == north.shape
    back = xdineof.merge(on_degrees.v, grid=tmp_path / "polar.nc")
    assert back.v.attrs["grid_mapping"] == "crs" and rms(back.v - polar) < 0.35
    assert back.v.where(polar > 86.3).count() == (polar > 86.3).sum()


def test_points_come_from_a_folder_of_tables_and_from_netcdf(tmp_path):
    table = buoys(TRUTH).assign(depth=[1, 1, 1, 50] * 25)
    (tmp_path / "tables").mkdir()
    for day, part in table.groupby("time"):
        part.to_csv(tmp_path / f"tables/{day:%j}.csv", index=False)
    table.rename(columns={"sst (degC)": "sst"}).rename_axis("obs").to_xarray().to_netcdf(
        tmp_path / "p.nc"
    )
    one, other = (xdineof.merge(tmp_path / name, grid=TRUTH) for name in ("tables", "p.nc"))
    assert one.sst_count.sum() == 75 and rms(one.sst - TRUTH) < 0.07
    np.testing.assert_allclose(one.sst, other.sst, rtol=1e-6)
    for name in ("tables", "tables/060.csv", "p.nc"):
        with pytest.raises(InputError, match="`xdineof merge`"):
            xdineof.fill(tmp_path / name, var="sst")


def test_fill_names_merge_for_several_grids_and_does_not_advise_skipping(tmp_path):
    TRUTH[:2].to_netcdf(tmp_path / "a.nc")
    TRUTH[2:, ::2].to_netcdf(tmp_path / "b.nc")
    with pytest.raises(InputError, match=r"another grid.*`xdineof merge`") as refusal:
        xdineof.fill(tmp_path)
    assert "skip" not in str(refusal.value)


@pytest.mark.parametrize(
    ("other", "options", "message"),
    [
        (TRUTH.assign_coords(lon=TRUTH.lon + 50), {}, "source b: none of its values lies on"),
        (TRUTH.assign_attrs(units="m s-1"), {}, "source b: sst is in m s-1, which cannot be conv"),
        (TRUTH.drop_vars("time"), {}, "source b: .* has no dates"),
        (TRUTH.drop_vars(["lat", "lon"]), {}, "source b: .* has no latitudes"),
        (
            TRUTH.assign_coords(time=TRUTH.time - np.timedelta64(9999, "D")),
            {"step": "1h"},
            "over 100,000",
        ),
        ("nowhere.nc", {}, "source b: .*nowhere.nc does not exist"),
        ({"inputs": TRUTH, "eror": 1}, {}, "source b: unknown key 'eror'; did you mean 'error'"),
        ({"inputs": TRUTH, "var": "t"}, {}, "source b: .* has no variable 't'"),
        (TRUTH, {"grid": 1e-4, "bbox": (0, 0, 90, 80)}, "800,000 x 900,000 cells is too large"),
        (TRUTH, {"grid": 0.001, "memory_limit": "1GB"}, "too large to hold"),
        (TRUTH, {"grid": 0}, "give a step from"),
        (TRUTH, {"reference": "c"}, "'c' is not a source; choose from a, b"),
        (TRUTH, {"sses_bias": True}, "no source has the variables that --sses-bias needs"),
        (TRUTH, {"start": "2030"}, "no usable value is in a, b"),
        (TRUTH, {"method": "oi"}, "does not apply here"),
    ],
)
def test_bad_input_is_named(other, options, message):
    with pytest.raises(InputError, match=message):
        xdineof.merge({"a": seen(TRUTH, 0), "b": other}, **options)


def test_swaths_alone_need_a_grid_and_a_damaged_one_may_be_skipped(tmp_path, caplog):
    paths = [save_swath(tmp_path, TRUTH, day, 2) for day in range(3)]
    with pytest.raises(InputError, match="give --grid a step in degrees"):
        xdineof.merge(tmp_path)
    paths[1].write_bytes(paths[1].read_bytes()[:3000])
    with pytest.raises(InputError, match=f"source polar: .*{paths[1].name} is .*--skip-bad-files"):
        xdineof.merge({"polar": tmp_path}, grid=0.25)
    merged = xdineof.merge({"polar": tmp_path}, grid=0.25, skip_bad_files=True)
    assert (merged.sea_surface_temperature.count(("lat", "lon")) > 0).values.tolist() == [1, 0, 1]
    assert paths[1].name in caplog.text


def test_arguments_become_sources():
    inputs = ["in/noaa19.nc#sst", "in/noaa20.nc", "l2/20210301-A.nc", "l2/20210302-A.nc"]
    sources = from_arguments(
        [*inputs, "b=x.csv", "b=y.csv"], ["b.error=0.1", "A.keep-where=q == 0"]
    )
    assert sources == {
        "noaa19": {"inputs": inputs[:1]},
        "noaa20": {"inputs": inputs[1:2]},
        "A": {"inputs": inputs[2:], "keep_where": ["q == 0"]},
        "b": {"inputs": ["x.csv", "y.csv"], "error": "0.1"},
    }
    with pytest.raises(InputError, match=r"not NAME\.KEY=VALUE"):
        from_arguments(inputs, ["c.error=1"])
