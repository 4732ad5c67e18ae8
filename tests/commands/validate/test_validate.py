"""The command, on simulated seas."""

import json
import re

import numpy as np
import pytest
import xarray as xr

from marks import slow_except
from output_samples import LAYOUTS, fill, saved
from services import s3_server
from xdineof.cli import main
from xdineof.output import filled
from xdineof.simulation import cloudy_sea

SEA = cloudy_sea((20, 14, 18), cover=0.35)
TRUTH = SEA[["truth"]].rename(truth="sst")
EVERY_CELL = TRUTH.to_dataframe().dropna().reset_index()


def rms(values):
    return float(np.sqrt(np.nanmean(np.square(values, dtype=float))))


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    folder = tmp_path_factory.mktemp("validate")
    assert fill(saved(SEA[["sst"]], folder), folder / "out.zarr") == 0
    return folder / "out.zarr"


@pytest.fixture
def validate(capsys, tmp_path):
    """The findings, or the message. A table is saved as CSV and a dataset as NetCDF."""

    def run(store, reference, *flags):
        path = reference
        if isinstance(reference, xr.Dataset):
            reference.to_netcdf(path := tmp_path / "reference.nc")
        elif hasattr(reference, "to_csv"):
            reference.to_csv(path := tmp_path / "reference.csv", index=False)
        capsys.readouterr()
        status = main(["validate", str(store), str(path), "--json", *map(str, flags)])
        out, error = capsys.readouterr()
        assert status in (0, 2), error
        return error if status else json.loads(out)

    return run


@pytest.mark.parametrize("reference", [TRUTH, EVERY_CELL], ids=["grid", "points"])
def test_scores_are_those_of_plain_numpy(store, validate, reference):
    result, scores = xr.open_zarr(store).load(), validate(store, reference)["scores"]
    miss = (result.sst - TRUTH.sst).values
    z = miss / np.hypot(result.sst_error.values, result.sst_error.noise_std)
    seen = SEA.sst.notnull().values
    sea = np.isfinite(miss)
    for group, at in {"all": sea, "observed": seen, "filled": sea & ~seen}.items():
        correlation = np.corrcoef(result.sst.values[at], TRUTH.sst.values[at])[0, 1]
        found = [scores[group][key] for key in ("points", "rmse", "bias", "correlation", "z")]
        expected = [at.sum(), rms(miss[at]), miss[at].mean(), correlation, rms(z[at])]
        assert found == pytest.approx(expected, abs=1e-5)


def test_in_situ_errors_are_added_as_in_the_paper(store, validate):
    result = xr.open_zarr(store).load()
    buoys = TRUTH + np.random.default_rng(0).normal(0, 0.6, TRUTH.sst.shape)
    found = validate(store, buoys.to_dataframe().dropna().reset_index())
    base = rms((SEA.sst - buoys.sst).values) - rms((SEA.sst - result.sst).values)
    z = rms(((result.sst - buoys.sst) / (result.sst_error + base)).values)
    assert (found["base_error"], found["scores"]["all"]["z_in_situ"]) == pytest.approx((base, z))


@pytest.mark.parametrize("layout", slow_except(LAYOUTS, "plain", "turned", "stations"))
def test_every_layout_with_grids_and_points(layout, validate, tmp_path):
    store = tmp_path / "o.zarr"
    assert fill(saved(LAYOUTS[layout](SEA[["sst"]]), tmp_path), store) == 0
    truth = LAYOUTS[layout](TRUTH)
    miss = xr.open_zarr(store).sst.values - truth.sst.squeeze().values
    table = truth.to_dataframe().dropna().reset_index()
    for reference in (truth, table):
        found = validate(store, reference)["scores"]["all"]
        assert (found["points"], found["rmse"]) == pytest.approx(
            (np.isfinite(miss).sum(), rms(miss))
        )


@pytest.mark.slow
def test_a_grid_may_overlap_in_part_and_be_stored_otherwise(store, validate, monkeypatch):
    monkeypatch.setattr(filled.Filled, "chunks", (3, 4, 5))
    monkeypatch.setattr(filled, "BLOCK_CELLS", 60)
    part = TRUTH.isel(time=slice(5, None), lat=slice(4, None), lon=slice(9))
    expected = rms((xr.open_zarr(store).sst - part.sst).values)
    for whole, kept in (
        (part, 10 * 9),
        (TRUTH.where(part.notnull().reindex_like(TRUTH, fill_value=False)), 14 * 18),
    ):
        wider = whole.reindex(
            lat=[*whole.lat.values, 35.7],
            time=[*whole.time.values, np.datetime64("2021-01-01", "ns")],
        )
        wider = LAYOUTS["turned"](wider.assign_coords(lon=wider.lon - 360))
        found = validate(store, wider)
        assert found["scores"]["all"]["rmse"] == pytest.approx(expected)
        assert found["left_out"]["images_outside_period"] == 1
        assert found["left_out"]["cells_outside_grid"] == wider.sst[..., 0].size - kept
    assert "regrid" in validate(store, TRUTH.assign_coords(lat=TRUTH.lat + 0.02))


def test_points_that_cannot_be_compared_are_counted(store, validate, tmp_path):
    (path := tmp_path / "buoys #1.csv").write_text(
        "date,lat,lon,sst\n2020-04-02,35.1,10.1,20\n2020-04-02,35.1,10.1,\n"
        "2020-03-31,35.1,10.1,20\n2020-04-02,34.9,10.1,20\n2020-04-02,35.65,11.02,20\n"
    )
    found = validate(store, path)
    assert found["scores"]["all"]["points"] == 1
    assert found["left_out"] == dict.fromkeys(
        ["incomplete", "outside_period", "outside_grid", "on_land"], 1
    )
    swapped = EVERY_CELL.rename(columns={"lat": "lon", "lon": "lat"})
    assert "outside the grid" in validate(store, swapped)


def test_netcdf_points_flat_and_ragged(store, validate):
    table = EVERY_CELL.query("lat < 35.01 and lon < 10.1").sort_values(["lon", "time"])
    flat = xr.Dataset({name: ("obs", table[name].values) for name in table}).rename(sst="TEMP")
    sites = flat.assign(lat=("site", [35.0, 35.0]), lon=("site", [10.0, 10.06]))
    counted = sites.assign(size=("site", [20, 20], {"sample_dimension": "obs"}))
    indexed = sites.assign(of=("obs", np.repeat([0, 1], 20), {"instance_dimension": "site"}))
    expected = validate(store, table)["scores"]["all"]["rmse"]
    for reference in (flat, counted, indexed):
        assert validate(store, reference)["scores"]["all"]["rmse"] == pytest.approx(expected)


def test_a_mooring_needs_its_level(store, validate):
    mooring = xr.open_zarr(store)[["sst"]].isel(lat=2, lon=3).load().drop_encoding().drop_attrs()
    mooring = mooring - xr.DataArray([0.0, 2.0], {"depth": [1.0, 50.0]})
    assert "levels 1, 50; choose one with --level" in validate(store, mooring)
    assert validate(store, mooring, "--level", 50)["scores"]["all"]["bias"] == pytest.approx(2)


def mooring_table(store):
    """The result's own values in one cell, at 1 m, and 2 and 4 colder at 50 and 100 m."""
    cell = xr.open_zarr(store).sst.isel(lat=2, lon=3).load().drop_encoding().drop_attrs()
    deeper = xr.DataArray([0.0, 2.0, 4.0], {"depth": [1.0, 50.0, 100.0]})
    return (cell - deeper).to_dataframe("sst").reset_index()


@pytest.mark.parametrize("form", ["table", "flat", "profiles"])
def test_level_picks_the_rows_of_a_depth_column(store, validate, form):
    reference = table = mooring_table(store)
    if form == "flat":
        reference = xr.Dataset({name: ("obs", table[name].values) for name in table})
    elif form == "profiles":
        reference = xr.Dataset(
            {key: (("cast", "bin"), table[key].values.reshape(-1, 3)) for key in ("sst", "depth")},
            {key: ("cast", table[key].values[::3]) for key in ("time", "lat", "lon")},
        )
    for level, bias in ((1, 0), (100, 4)):
        found = validate(store, reference, "--level", level)
        assert found["scores"]["all"]["points"] == 20 and found["left_out"] == {"other_levels": 40}
        assert found["scores"]["all"]["bias"] == pytest.approx(bias, abs=1e-5)
    assert "among 1, 50, 100" in validate(store, reference, "--level", 5)


def test_a_glob_of_seabass_casts_is_scored(store, validate, tmp_path):
    for number, (time, cast) in enumerate(mooring_table(store)[:12].groupby("time")):
        (tmp_path / f"cast{number}.sb").write_text(
            "/begin_header\n/missing=-9999\n/delimiter=comma\n/fields=date,time,lat,lon,depth,Wt\n"
            "/units=yyyymmdd,hh:mm:ss,degrees,degrees,m,degreesC\n/end_header\n"
            + "".join(
                f"{time:%Y%m%d},03:30:00,{row.lat},{row.lon},{row.depth},{row.sst}\n"
                for row in cast.itertuples()
            )
        )
    scores = validate(store, tmp_path / "*.sb", "--level", 50)["scores"]["all"]
    assert (scores["points"], scores["rmse"]) == pytest.approx((4, 2), abs=1e-5)


@pytest.mark.parametrize("netcdf", [False, True])
def test_position_places_a_fixed_station(store, validate, netcdf):
    buoy = mooring_table(store).query("depth == 1").set_index("time")[["sst"]]
    buoy = buoy.to_xarray() if netcdf else buoy.reset_index()
    assert "--position LAT LON" in validate(store, buoy)
    scores = validate(store, buoy, "--position", 35.1, 10.18 - 360)["scores"]["all"]
    assert (scores["points"], scores["rmse"]) == pytest.approx((20, 0), abs=1e-5)
    assert "latitude and then the longitude" in validate(store, buoy, "--position", -122, 37)


@pytest.mark.parametrize("grid", [False, True])
def test_flags_without_an_effect_are_named(store, capsys, tmp_path, grid):
    def named(reference, *flags):
        path = tmp_path / ("reference.nc" if grid else "reference.csv")
        reference.to_netcdf(path) if grid else reference.to_csv(path, index=False)
        assert main(["validate", str(store), str(path), "--quiet", *" ".join(flags).split()]) == 0
        return set(re.findall(r"--(\S+) has no effect", capsys.readouterr().err))

    reference = TRUTH if grid else EVERY_CELL[:50]
    flags = "--level 1 --date-order dmy --missing-value -5 --max-distance-km 9 --base-error 0.1"
    of_points = {"max-distance-km", "base-error"} if grid else set()
    assert named(reference, flags, "--position 35 10") == of_points | {
        *("level", "date-order", "missing-value", "position")
    }
    if grid:
        reference = reference.fillna(-5).assign_coords(depth=1)
    else:
        days = reference.time.dt.strftime("%d/%m/%y")
        reference = reference.assign(depth=1, time=days, sst=[-5, *reference.sst[1:]])
    assert named(reference, flags) == of_points | ({"date-order"} if grid else set())


@pytest.mark.slow
def test_kelvin_is_converted_or_named(store, validate):
    kelvin = EVERY_CELL.assign(sst=EVERY_CELL.sst.astype(float) + 273.15)
    expected = pytest.approx(validate(store, EVERY_CELL)["scores"]["all"], abs=1e-4)
    assert "--units K" in validate(store, kelvin)
    assert validate(store, kelvin, "--units", "K")["scores"]["all"] == expected
    assert validate(store, kelvin.rename(columns={"sst": "SST (K)"}))["scores"]["all"] == expected
    grid = (TRUTH.sst + 273.15).assign_attrs(units="kelvin").to_dataset()
    assert abs(validate(store, grid)["scores"]["all"]["bias"]) < 0.1


def test_an_undeclared_sentinel_is_named(store, validate):
    table = EVERY_CELL.copy()
    table.loc[:4, "sst"] = -999
    assert "--missing-value=-999" in validate(store, table)
    assert validate(store, table, "--missing-value=-999")["left_out"]["incomplete"] == 5


@pytest.mark.parametrize("reference", [TRUTH, EVERY_CELL], ids=["grid", "points"])
def test_two_runs_are_compared_where_both_have_values(store, validate, tmp_path, reference):
    warm = (SEA.sst[:, 3:] + 274.15).assign_attrs(units="K").to_dataset()
    other = tmp_path / "warm.zarr"
    assert fill(saved(warm, tmp_path), other) == 0
    ours, theirs = (xr.open_zarr(path).sst - TRUTH.sst for path in (store, other))
    skill = 1 - (rms(ours[:, 3:].values) / rms(theirs.values - 273.15)) ** 2
    found = validate(store, reference, "--against", other)["against"]["scores"]["all"]
    assert found["skill"] == pytest.approx(skill, abs=1e-4)
    assert found["t"] > 3 and found["p"] < 0.05


def test_text_shows_scores_and_the_consistency_check(store, capsys, tmp_path):
    assert main(["validate", str(store), saved(TRUTH, tmp_path), "--against", str(store)]) == 0
    text = capsys.readouterr().out
    assert all(part in text for part in ("RMSE", "filled", "equally close", "DINEOF and OI are"))
    assert "where theory expects" in text and "RMS miss of area means" in text


def test_wrong_names_get_a_message(store, validate, tmp_path):
    assert "choose from: sst" in validate(store, TRUTH, "--var", "chl")
    assert "does not exist" in validate(store, tmp_path / "absent.csv")
    assert "no single 'x'" in validate(store, saved(TRUTH, tmp_path) + "#x")


@pytest.mark.slow
def test_store_and_points_in_a_bucket(store, validate, tmp_path):
    from xdineof.storage.locations import Location

    expected = validate(store, EVERY_CELL)["scores"]
    with s3_server() as s3:
        for name in Location.parse(store).files():
            s3.location(f"out.zarr/{name}").upload(store / name)
        s3.location("points.csv").upload(tmp_path / "reference.csv")
        found = validate(
            s3.url("out.zarr"), s3.url("points.csv"), "--storage-options", s3.options_json
        )
    assert found["scores"] == expected


@pytest.mark.slow
def test_withheld_chlorophyll_is_scored_in_log10(shared_data, validate, tmp_path):
    case = shared_data / "cases" / "oahu-chl"
    store = tmp_path / "chl.zarr"
    assert fill(case / "input.nc", store, "--log") == 0
    result, withheld = xr.open_zarr(store), xr.load_dataset(case / "withheld.nc")
    miss = np.log10(result.chlor_a.values / withheld.chlor_a.values)
    z = miss / np.hypot(result.chlor_a_error.values, result.chlor_a_error.noise_std)
    found = validate(store, case / "withheld.nc")["scores"]["filled"]
    assert (found["rmse"], found["z"]) == pytest.approx((rms(miss), rms(z)), rel=1e-5)
