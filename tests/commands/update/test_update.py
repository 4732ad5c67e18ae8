"""What an update changes, and what it leaves alone."""

import json
import os
import shutil

import numpy as np
import pytest
import xarray as xr

from archives import (
    QUICK,
    assert_same_result,
    command,
    load,
    rmse,
    save,
    save_daily,
    sea,
    snapshot,
    summary_of,
)
from xdineof.simulation import cloudy_sea


@pytest.fixture
def fill(tmp_path, store):
    def fill(data, *flags):
        assert command("fill", save(data, tmp_path / "first.nc"), "-o", store, *QUICK, *flags) == 0
        return load(store)

    return fill


@pytest.fixture
def update(tmp_path, store):
    def update(data, *flags):
        source = save(data, tmp_path / "next.nc") if isinstance(data, xr.Dataset) else data
        return summary_of("update", source, "-o", store, *flags, folder=tmp_path)

    return update


@pytest.fixture(scope="module")
def sixty_days(tmp_path_factory):
    """A store to copy, for tests that do not care how it was filled."""
    folder = tmp_path_factory.mktemp("sixty-days")
    source = save(sea()[days(0, 60)], folder / "first.nc")
    assert command("fill", source, "-o", folder / "out.zarr", *QUICK) == 0
    return folder / "out.zarr"


def days(first, stop=None):
    return {"time": slice(first, stop)}


def test_new_images_are_appended_and_twelve_are_revised(fill, update, store):
    data = sea()
    before = fill(data[days(0, 60)], "--write-scales")
    points, files = load(store, "observations").sst_validation, snapshot(store)
    summary = update(data[days(60)])

    assert summary["action"] == "updated"
    assert summary["images"] == {"sst": {"new": 10, "late": 0, "corrected": 0}}
    assert {"read", "write", "publish"} <= set(summary["stage_seconds"])
    after, observations = load(store), load(store, "observations")
    xr.testing.assert_equal(after[days(0, 48)], before[days(0, 48)])
    assert (after.sst[59] != before.sst[59]).where(before.sst[59].notnull()).sum() > 0
    xr.testing.assert_equal(observations.sst, data.sst)
    xr.testing.assert_equal(observations.sst_validation[:60], points)
    assert not observations.sst_validation[60:].any()
    np.testing.assert_array_equal(after.sst_flag == 1, data.sst.notnull())
    assert (after.sst.notnull() == before.sst[0].notnull()).all()
    assert rmse(after.sst[60:], data.sst[60:]) < 0.6 * float(data.sst.std())
    for name in before.data_vars:
        assert after[name].attrs == before[name].attrs
        assert after[name].encoding["chunks"] == before[name].encoding["chunks"]
    xr.testing.assert_identical(after, load(store, consolidated=False))
    now = snapshot(store)
    assert all(now[name] == files[name] for name in files if name.startswith("model/state"))
    assert after.attrs["settings"] == before.attrs["settings"]
    assert json.loads(after.attrs["inputs"])[-1].endswith("next.nc")
    assert not store.with_name("out.zarr.work").exists()


def test_repeating_changes_not_a_byte(fill, update, store, tmp_path):
    data = sea()
    fill(data[days(0, 60)])
    files = snapshot(store)
    assert update(tmp_path / "first.nc")["action"] == "unchanged"
    os.utime(tmp_path / "first.nc", (0, 0))
    assert update(tmp_path / "first.nc")["action"] == "unchanged"
    assert snapshot(store) == files

    update(data)
    files = snapshot(store)
    for again in (tmp_path / "next.nc", data[days(55)]):
        assert update(again)["action"] == "unchanged"
    assert snapshot(store) == files


@pytest.mark.slow
def test_whole_archive_costs_only_its_new_images(update, store, tmp_path):
    data, folder = sea(50, 72, 96), tmp_path / "daily"
    save_daily(data[days(0, 48)], folder)
    assert command("fill", folder, "-o", store, *QUICK) == 0
    other = shutil.copytree(store, tmp_path / "other.zarr")
    files = snapshot(store)
    # An update that read the record from its start would stumble over these.
    early = [name for name in files if "/c/0/0/0" in name and not name.startswith("model")]
    for name in early:
        (store / name).write_bytes(b"damaged")
    summary = update(save_daily(data[days(48)], folder))

    assert "compare" not in summary["stage_seconds"]
    for name in early:
        assert (store / name).read_bytes() == b"damaged"
        (store / name).write_bytes(files[name][0])
    assert command("update", save(data[days(48)], tmp_path / "new.nc"), "-o", other) == 0
    assert_same_result(store, other, tolerance=0)


@pytest.mark.slow
def test_late_and_corrected_images_revise_only_their_surroundings(fill, update, store):
    data = sea(140, 72, 96)
    before = fill(data.drop_isel(time=20))
    points = load(store, "observations").sst_validation
    corrected = 90 + int(np.argmax(points[90:110].sum(("lat", "lon")).values)) + 1
    data.sst[corrected] += 1
    data.sst[corrected, :36] = np.nan
    summary = update(data)

    assert summary["images"]["sst"] == {"new": 0, "late": 1, "corrected": 1}
    after, observations = load(store), load(store, "observations")
    kept = after.drop_isel(time=np.r_[8:33, corrected - 12 : corrected + 13])
    xr.testing.assert_equal(kept, before.sel(time=kept.time))
    xr.testing.assert_equal(observations.sst, data.sst)
    expected = points.reindex(time=data.time, fill_value=0) * data.sst.notnull()
    np.testing.assert_array_equal(observations.sst_validation, expected)
    assert rmse(after.sst[20], data.sst[20]) < 0.6
    assert (after.sst - before.sst).sel(time=data.time[corrected]).mean() > 0.2


def curvilinear(data):
    lat, lon = xr.broadcast(data.lat, data.lon)
    turned = {"lat": lat + 0.1 * (lon - 10), "lon": lon - 0.1 * (lat - 35)}
    coords = {key: (("y", "x"), turned[key].values, data[key].attrs) for key in turned}
    return data.drop_vars(["lat", "lon"]).rename(lat="y", lon="x").assign_coords(coords)


def stations(data):
    table = data.stack(station=("lon", "lat")).reset_index("station")
    return table.isel(station=np.random.default_rng(0).permutation(320)).transpose("station", ...)


def western(data, turn=0):
    return data.assign_coords(lon=("lon", data.lon.values - 10.5 + turn, data.lon.attrs))


def flipped(data):
    return data.isel(lat=slice(None, None, -1)).transpose("lon", "time", "lat")


def no_leap(data):
    return data.convert_calendar("noleap")


def numbers(data):
    return data.assign_coords(time=data.time.dt.dayofyear.values)


LAYOUTS = {
    "flipped input": (lambda d: d, lambda d: flipped(d).rename(lat="latitude", time="t")),
    "flipped store": (flipped, lambda d: d),
    "longitudes": (
        western,
        lambda d: western(d).assign_coords(lon=western(d).lon % 360).sortby("lon"),
    ),
    "curvilinear": (curvilinear, lambda d: curvilinear(d).isel(y=slice(None, None, -1))),
    "stations": (stations, lambda d: stations(d).isel(station=slice(None, None, -1))),
    "no coordinates": (lambda d: d.drop_vars(["lat", "lon"]),) * 2,
    "noleap": (no_leap, no_leap),
    "numbers": (numbers, numbers),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.slow
def test_input_is_aligned_with_the_store(layout, fill, update, store, tmp_path):
    stored, given = LAYOUTS[layout]
    data = sea()
    fill(stored(data[days(0, 60)]))
    other = shutil.copytree(store, tmp_path / "other.zarr")
    assert update(given(data[days(50)]))["images"]["sst"] == {"new": 10, "late": 0, "corrected": 0}
    assert command("update", save(stored(data), tmp_path / "all.nc"), "-o", other) == 0

    assert_same_result(store, other, tolerance=0)
    xr.testing.assert_equal(load(store, "observations").sst, stored(data).sst)
    misfit = rmse(load(store).sst[days(60)], stored(data).sst[days(60)])
    assert misfit < 0.6 * float(data.sst.std())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.isel(lat=slice(1, None)), "another grid (15 x 20 cells, not 16 x 20)"),
        (western, "its coordinates differ"),
        (lambda d: d.assign(sst=(d.sst + 273.15).assign_attrs(units="K")), "has the units K"),
        (no_leap, "noleap calendar"),
        (lambda d: d.rename(sst="chl"), "no variable 'sst'"),
        (lambda d: d.fillna(-999), "--missing-value"),
    ],
)
def test_input_that_does_not_belong_is_refused(
    change, message, sixty_days, store, tmp_path, capsys
):
    shutil.copytree(sixty_days, store)
    files = snapshot(store)
    assert command("update", save(change(sea()[days(60)]), tmp_path / "new.nc"), "-o", store) == 2
    assert message in capsys.readouterr().err
    assert snapshot(store) == files
    assert not store.with_name("out.zarr.work").exists()


@pytest.mark.parametrize(("name", "message"), [("out.nc", "NetCDF"), ("no.zarr", "does not exist")])
def test_only_a_store_can_be_updated(name, message, tmp_path, capsys):
    assert command("update", save(sea(), tmp_path / "in.nc"), "-o", tmp_path / name) == 2
    assert message in capsys.readouterr().err


def test_the_store_is_never_its_own_input(fill, update, store, tmp_path, capsys):
    fill(sea())
    assert update(tmp_path / "*")["action"] == "unchanged"
    assert command("update", store, "-o", store) == 2
    assert "holds the input" in capsys.readouterr().err


def test_undated_images_must_come_from_the_first_on(fill, update, store, tmp_path, capsys):
    data = sea().drop_vars("time")
    fill(data[days(0, 60)])
    assert command("update", save(data[days(60)], tmp_path / "new.nc"), "-o", store) == 2
    assert "whole series" in capsys.readouterr().err
    assert update(data)["images"]["sst"]["new"] == 10


def test_the_stored_end_and_a_lost_mask_do_not_block(fill, update, store, tmp_path):
    data = sea()
    mask = save(
        (data.lat > 35.2).astype("i1").broadcast_like(data.sst[0]).to_dataset(name="sea"),
        tmp_path / "mask.nc",
    )
    before = fill(data, "--end", "2020-05-30", "--mask", f"{mask}#sea")
    mask.unlink()
    assert update(data)["images"]["sst"] == {"new": 10, "late": 0, "corrected": 0}
    assert (load(store).sst.notnull() == before.sst[0].notnull()).all()


def test_observations_outside_the_fitted_domain_are_kept(fill, update, store, capsys):
    data = sea()
    data.sst[:60, 3, 3] = np.nan
    fill(data[days(0, 60)])
    update(data[days(60)])
    assert "1 cells that had none at the fit" in capsys.readouterr().err
    xr.testing.assert_equal(load(store, "observations").sst, data.sst)
    assert (load(store).sst_flag[:, 3, 3] == 0).all()
    assert update(data)["action"] == "unchanged"


def test_logarithms_errors_and_kept_observations(fill, update, store):
    chl = 10 ** ((sea().sst.astype(float) - 19) / 4)
    chl[5, 2] = 0
    data = xr.Dataset({"chl": chl, "spread": 0.05 * chl})
    fill(data[days(0, 60)], "--var", "chl", "--log", "--error-var", "spread", "--keep-observed")
    assert update(data)["images"]["chl"] == {"new": 10, "late": 0, "corrected": 0}
    np.testing.assert_array_equal(load(store).chl.where(chl > 0), chl.where(chl > 0))
    data.spread[30] *= 2
    assert update(data)["images"]["chl"]["corrected"] == 1
    errors = load(store, "observations").chl_error
    np.testing.assert_allclose(errors, data.spread.where(chl > 0), rtol=1e-5)


def test_damaged_input_erases_nothing(update, store, tmp_path):
    data, source = sea(), tmp_path / "in.zarr"
    chunks = {"sst": {"chunks": (1, 16, 20)}}
    data[days(0, 60)].to_zarr(source, encoding=chunks, consolidated=False)
    assert command("fill", source, "-o", store, *QUICK) == 0
    data[days(60)].to_zarr(source, append_dim="time", consolidated=False)
    (source / "sst/c/7/0/0").write_bytes(b"damaged")
    assert command("update", source, "-o", store) == 2
    assert update(source, "--skip-bad-files")["images"]["sst"]["corrected"] == 0
    xr.testing.assert_equal(load(store, "observations").sst, data.sst)


@pytest.mark.slow
def test_a_variable_that_comes_late_keeps_the_shared_time_axis(fill, update, store):
    data = sea().assign(other=sea(seed=1).sst)
    fill(data[days(0, 60)], "--var", "sst", "--var", "other")
    assert update(data[["sst"]])["images"]["other"] == {"new": 0, "late": 0, "corrected": 0}
    assert load(store).other[-1].notnull().any()
    assert update(data[["other"]])["images"]["other"]["corrected"] == 10
    xr.testing.assert_equal(load(store, "observations")[["sst", "other"]], data)


@pytest.mark.slow
def test_drift_accumulates_and_tells_a_changed_regime(fill, update, store, capsys):
    data = sea(140, 32, 40)
    fill(data[days(0, 110)])
    first, second = update(data[days(110, 111)]), update(data[days(111, 125)])
    assert first["drift"] is None
    assert 0.5 < second["drift"] < 1.6 and not second["refit_advised"]
    counts = [summary["drift_by_variable"]["sst"]["images"] for summary in (first, second)]
    assert counts == [1, 8]
    assert "drifted" not in capsys.readouterr().err

    third = update(data[days(125)] + 3 * np.sin(12 * data.lon) * np.cos(9 * data.lat))
    assert third["refit_advised"] and "drifted" in capsys.readouterr().err
    kept = json.loads(load(store).attrs["upkeep"])
    assert kept["drift"] == third["drift"] and kept["fitted"] <= kept["updated"]


@pytest.mark.slow
def test_auto_drifts_when_the_sea_gets_rougher(update, store, tmp_path):
    first = save(sea()[days(0, 58)], tmp_path / "first.nc")
    assert command("fill", first, "-o", store, "--max-modes", "4") == 0
    rough = cloudy_sea((70, 16, 20), cover=0.4, eddies=2, noise=0.4)[["sst"]]
    assert update(rough[days(58)])["refit_advised"]


def test_a_constant_that_begins_to_vary_needs_a_refit(fill, update):
    data = sea()
    fill(data[days(0, 50)] * 0 + 3.3)
    assert not update(data[days(50, 60)] * 0 + 3.3)["refit_advised"]
    assert update(data[days(60)])["refit_advised"]


@pytest.mark.parametrize(
    "flags",
    [
        ["--method", "dineof"],
        pytest.param(["--method", "dineofoi"], marks=pytest.mark.slow),
        pytest.param(["--method", "auto", "--screen"], marks=pytest.mark.slow),
        ["--method", "oi", "--validation", "random"],
    ],
    ids=" ".join,
)
@pytest.mark.slow
def test_every_method_comes_close_to_a_full_fill(flags, update, store, tmp_path):
    data, full = sea(), tmp_path / "full.zarr"
    flags = [*flags, "--modes", "4", "--filter-alpha", "0"]
    assert command("fill", save(data, tmp_path / "all.nc"), "-o", full, *flags) == 0
    assert command("fill", tmp_path / "all.nc", "-o", store, "--end", "2020-06-04", *flags) == 0
    assert not update(data)["refit_advised"]
    updated, refitted = load(store)[days(65)], load(full)[days(65)]
    assert rmse(updated.sst, refitted.sst) < 0.3 * float(data.sst.std())
    assert 0.6 < float((updated.sst_error / refitted.sst_error).median()) < 1.6


@pytest.mark.slow
def test_gulfstream_update_is_within_a_tenth_of_a_refit(shared_data, update, store, tmp_path):
    case, full = shared_data / "cases" / "gulfstream-sst", tmp_path / "full.zarr"
    data, withheld = xr.load_dataset(case / "input.nc"), xr.load_dataset(case / "withheld.nc")
    assert command("fill", save(data[days(0, 56)], tmp_path / "first.nc"), "-o", store) == 0
    assert not update(data[days(56)])["refit_advised"]
    assert command("fill", case / "input.nc", "-o", full) == 0
    updated, refitted = (rmse(load(s).sst[56:], withheld.sst[56:]) for s in (store, full))
    assert updated < 1.1 * refitted
