"""A store never gives up an observation, but for a correction or because the user asked."""

import os
import shutil
import tarfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr

import xdineof
from archives import command, load, save, sea, snapshot
from downloads import OPTIONS, Archive
from marks import slow_except
from xdineof import InputError
from xdineof.commands.retention import rule

REFIT = "seed = 1\n"
NOTHING = {"images": 0, "observations": 0, "replaced": 0}
BOX = "bbox = [10.1, 35.12, 10.42, 35.32]\n"


@pytest.fixture
def archive(tmp_path):
    return Archive(tmp_path)


@pytest.fixture
def filled(archive):
    archive.put(range(8))
    archive.run()
    return archive


def half_mask(archive):
    mask = xr.ones_like(archive.data.sst[0].drop_vars("time"), "i1").drop_attrs(deep=False)
    mask[:, 6:] = 0
    return save(mask.to_dataset(name="sea"), archive.folder / "mask.nc")


@pytest.mark.slow
def test_a_mistaken_mask_can_be_taken_back(filled):
    before, _ = load(filled.store), half_mask(filled)
    filled.delete(range(6))
    assert filled.run('mask = "mask.nc#sea"')["dropped"] == {"sst": NOTHING}
    assert load(filled.store).sst[:, :, 6:].isnull().all()
    filled.run()
    filled.holds(filled.data.sst[:8])
    xr.testing.assert_equal(load(filled.store), before)


@pytest.mark.slow
def test_the_refit_command_takes_a_mask_back_with_the_images_of_updates(archive):
    mask = f"{half_mask(archive)}#sea"
    xdineof.fill(archive.data.isel(time=slice(8)), output=archive.store, mask=mask, **OPTIONS)
    xdineof.update(archive.data, output=archive.store)
    assert not load(archive.store).sst_flag[:, :, 6:].any()
    assert command("refit", archive.store, "--mask", "none") == 0
    archive.holds(archive.data.sst)
    expected = xdineof.fill(archive.data, **OPTIONS)
    xr.testing.assert_equal(load(archive.store).sst, expected.sst)


@pytest.mark.slow
def test_what_the_analysis_leaves_out_is_stored_exactly_and_sways_no_reader(archive, tmp_path):
    chl = 10 ** ((archive.data.sst.astype(float) - 19) / 3) + 1e-11
    chl[::2, 1] *= -1
    chl[:, :, 6:] *= 1000
    data = xr.Dataset({"chl": chl, "spread": 0.1 + abs(chl) / 7})
    options = {"var": "chl", "log": True, "error_var": "spread", **OPTIONS, "method": "smoother"}
    clean, twin = data.where((chl > 0) & (chl.lon < chl.lon[6])), tmp_path / "twin.zarr"
    mask = f"{half_mask(archive)}#sea"
    for source, store in ((data, archive.store), (clean, twin)):
        xdineof.fill(source.isel(time=slice(8)), output=store, mask=mask, **options)
        xdineof.update(source, output=store)
        xdineof.report(store, output=store.with_suffix(".html"))
    assert xdineof.update(data, output=archive.store)["action"] == "unchanged"
    xr.testing.assert_equal(load(archive.store), load(twin))
    xr.testing.assert_equal(xdineof.average(archive.store), xdineof.average(twin))
    pictures = [
        [part.split('"')[0] for part in store.with_suffix(".html").read_text().split("base64,")[1:]]
        for store in (archive.store, twin)
    ]
    assert pictures[0] and pictures[0] == pictures[1]
    xdineof.refit(archive.store)
    archive.holds(data.chl, "chl")
    archive.holds(data.spread, "chl_error")


@pytest.mark.parametrize("keep_observed", [False, True])
@pytest.mark.slow
def test_float64_images_are_not_rounded_to_fit_a_float32_store(keep_observed, store):
    data = sea(40, 72, 96)  # Its first chunk in time has no revised image.
    xdineof.fill(data.isel(time=slice(39)), output=store, keep_observed=keep_observed, **OPTIONS)
    before, data = load(store), data.astype(float)
    data.sst[39] += 1e-9
    xdineof.update(data.isel(time=[39]), output=store)
    after = load(store)
    np.testing.assert_array_equal(load(store, "observations").sst, data.sst)
    xr.testing.assert_equal(after.isel(time=slice(27)), before.isel(time=slice(27)))
    assert after.sst.where(after.sst_flag == 1).equals(data.sst) == keep_observed


def emptied(archive, cells, value=np.nan):
    data = archive.data.copy(deep=True)
    data.sst[3][cells] = value
    archive.put([3], data)


def decayed(archive):
    """Other numbers in a file that was not rewritten."""
    archive.data.isel(time=[3]).to_netcdf(archive.path(3))
    archive.run("overwrite = true")
    before = archive.path(3).stat()
    with h5py.File(archive.path(3), "r+") as file:
        file["sst"][0, 2] += 1
    os.utime(archive.path(3), ns=(before.st_atime_ns, before.st_mtime_ns))


FAULTS = {
    "unreadable chunk": lambda archive: archive.damage(3),
    "truncated": lambda archive: os.truncate(archive.path(3), 300),
    "empty": lambda archive: emptied(archive, ...),
    "zeros": lambda archive: emptied(archive, ..., 0),
    "unwritten chunk": lambda archive: emptied(archive, np.s_[4:, :6]),
    "gone": lambda archive: archive.delete([3]),
    "decayed": decayed,
}


@pytest.mark.parametrize("fault", slow_except(FAULTS, "unreadable"))
def test_a_bad_input_never_replaces_a_stored_image(fault, filled):
    FAULTS[fault](filled)
    skip = "skip_bad_files = true\n" * (fault in ("unreadable chunk", "truncated"))
    if skip:
        filled.refused("", "03.nc")
        filled.refused(REFIT, "03.nc")
    filled.put([8])
    for keys in (skip, skip + "overwrite = true"):
        assert filled.run(keys)["dropped"] == {"sst": NOTHING}
        filled.holds(filled.data.sst[:9])


@pytest.mark.parametrize("fill_value", [0, -32768])
@pytest.mark.slow
def test_a_chunk_that_is_missing_from_a_zarr_input_is_no_correction(fill_value, archive, tmp_path):
    packing = {"dtype": "i2", "scale_factor": 0.01, "_FillValue": -32768, "chunks": (1, 4, 6)}
    source, flipped = tmp_path / "in.zarr", archive.data.isel(lat=slice(None, 0, -1))
    encoding = {"sst": packing | {"fill_value": fill_value}}
    flipped.to_zarr(source, encoding=encoding, consolidated=False)
    xdineof.fill(source, output=archive.store, **OPTIONS)
    (source / "sst/c/3/1/0").unlink()
    assert xdineof.update(source, output=archive.store)["action"] == "unchanged"


@pytest.mark.parametrize("keys", ["", REFIT], ids=["update", "refit"])
def test_a_correction_replaces_its_image_and_is_counted(keys, filled):
    data, old = filled.data.copy(deep=True), filled.data.sst[3]
    data.sst[3] += 1
    data.sst[3, :5] = np.nan
    filled.put([3], data)
    counts = {"observations": int(old[:5].count()), "replaced": int(old[5:].count())}
    assert filled.run(keys)["dropped"] == {"sst": NOTHING | counts}
    filled.holds(data.sst[:8])


@pytest.mark.parametrize("keys", ["", REFIT], ids=["update", "refit"])
@pytest.mark.slow
def test_a_correction_that_goes_bad_after_it_was_judged_is_not_taken(keys, filled, monkeypatch):
    keys, judge = keys + "skip_bad_files = true", rule.judge
    filled.put([3], filled.data + 1)
    sound, times = filled.path(3).read_bytes(), filled.path(3).stat()

    def then_damage(*arguments):
        verdict = judge(*arguments)
        filled.damage(3)
        return verdict

    with monkeypatch.context() as patch:
        patch.setattr(rule, "judge", then_damage)
        filled.refused(keys, "went bad while it was being read")
    filled.path(3).write_bytes(sound)
    os.utime(filled.path(3), ns=(times.st_atime_ns, times.st_mtime_ns))
    filled.run(keys)
    assert load(filled.store, "observations").sst[3].equals(filled.data.sst[3] + 1)


@pytest.mark.slow
def test_stricter_reading_needs_consent_and_looser_reading_does_not(archive):
    levels = np.random.default_rng(1).integers(3, 6, archive.data.sst.shape).astype("i1")
    archive.data["quality_level"] = quality = archive.data.sst.copy(data=levels).drop_attrs(
        deep=False
    )
    sst = archive.data.sst
    archive.put(range(10))
    archive.run()
    going = int(sst.where(quality == 4).count())
    archive.refused("min_quality = 5", f"lose {going} observations .* min_quality")
    archive.refused(f"missing_value = {float(sst.where(quality == 5).max())}", "missing_value")
    archive.run("min_quality = 3")
    archive.holds(sst)
    summary = archive.run("min_quality = 5\noverwrite = true")
    assert summary["dropped"]["sst"]["observations"] == sst.where(quality < 5).count()


@pytest.mark.slow
def test_another_level_needs_consent(archive):
    depth = xr.DataArray([0.0, 10.0], dims="depth", attrs={"units": "m", "positive": "down"})
    both = xr.concat([archive.data, archive.data - 1], "depth").assign_coords(depth=depth)
    save(both, archive.folder / "in/all.nc")
    archive.run("level = 0")
    archive.refused("level = 10", "the 10 stored images")
    dropped = archive.run("level = 10\noverwrite = true")["dropped"]["sst"]
    assert dropped == {"images": 10, "observations": archive.data.sst.count(), "replaced": 0}


@pytest.mark.parametrize("merge", ["mean", "last"])
@pytest.mark.slow
def test_one_of_two_images_of_a_time_does_not_replace_both(merge, archive):
    keys, second = f'duplicate_times = "{merge}"\n', archive.folder / "in/second.nc"
    archive.put(range(8))
    save(archive.data.isel(time=[3]) + 1, second)
    archive.run(keys)
    before = load(archive.store, "observations").sst
    archive.refused('duplicate_times = "first"', "duplicate_times")
    second.unlink()
    assert archive.run(keys)["action"] == "unchanged"
    archive.run(keys + REFIT)
    archive.holds(before)


@pytest.mark.slow
def test_errors_stay_when_the_recipe_stops_using_them(archive):
    archive.data["spread"] = spread = abs(archive.data.sst - 19) + np.float32(0.1)
    archive.put(range(8))
    archive.run('error_var = "spread"\n' + BOX)
    stored = load(archive.store, "observations").sst_error
    archive.run()
    plain = xdineof.fill(archive.data.isel(time=slice(8)), var="sst", **OPTIONS)
    xr.testing.assert_equal(load(archive.store).sst, plain.sst)
    archive.put([8])
    assert archive.run()["action"] == "updated"
    archive.holds(stored.reindex_like(spread[:9]), "sst_error")
    archive.run('error_var = "spread"')
    archive.holds(spread[:9], "sst_error")


@pytest.mark.parametrize("box", ["", "bbox = [10.2, 35.0, 10.6, 35.27]\n"], ids=["wider", "moved"])
@pytest.mark.slow
def test_another_box_keeps_what_it_can_of_a_damaged_image(box, archive):
    archive.put(range(8))
    archive.run(BOX)
    before = load(archive.store, "observations").sst
    archive.damage(3)
    summary = archive.run(box + "skip_bad_files = true")
    after = load(archive.store, "observations").sst
    kept = before.reindex_like(after)
    assert kept[3].count() > 0 and after[3].equals(kept[3])
    assert after[4].equals(archive.data.sst[4].reindex_like(after[4]))
    assert summary["dropped"]["sst"]["observations"] == before.count() - kept.count()


def test_a_narrower_period_and_box_say_how_much_goes(filled, caplog):
    filled.delete(range(6))
    dropped = filled.run(f"start = {str(filled.data.time.values[2])[:10]}\n{BOX}")["dropped"]
    going = int(filled.data.sst[:8].count() - load(filled.store, "observations").sst.count())
    assert dropped == {"sst": {"images": 2, "observations": going, "replaced": 0}}
    assert f"Dropping 2 images and {going} observations of sst" in caplog.text


@pytest.mark.slow
def test_an_end_that_has_not_changed_drops_no_image_of_an_update(archive):
    archive.put(range(8))
    end = f"end = {str(archive.data.time.values[7])[:10]}\n"
    archive.run(end)
    xdineof.update(archive.data, output=archive.store)
    for keys in (end, end + REFIT):
        assert archive.run(keys)["dropped"] == {"sst": NOTHING}
        archive.holds(archive.data.sst)


@pytest.mark.slow
def test_a_lost_chunk_of_stored_coordinates_is_an_error(filled):
    (filled.store / "observations/lat/c/0").unlink()
    files = snapshot(filled.store)
    with pytest.raises(InputError, match="lat"):
        xdineof.refit(filled.store)
    assert snapshot(filled.store) == files


@pytest.mark.slow
def test_an_overwrite_that_was_left_in_a_recipe_costs_no_history(filled):
    filled.delete(range(8))
    filled.put([8])
    assert filled.run("overwrite = true")["dropped"] == {"sst": NOTHING}
    filled.holds(filled.data.sst[:9])
    kelvin = filled.data.assign(sst=(filled.data.sst + 273.15).assign_attrs(units="K"))
    for changed in (kelvin, filled.data.isel(lon=slice(2, None))):
        filled.put([8], changed)
        filled.refused("overwrite = true", "lose 8 images")


@pytest.mark.slow
def test_a_variable_goes_only_with_consent(archive):
    archive.data["other"] = archive.data.sst * 2
    archive.put(range(8))
    archive.run('var = ["sst", "other"]')
    archive.refused("", "the variable other")
    going = {"images": 8, "observations": archive.data.other[:8].count(), "replaced": 0}
    assert archive.run("overwrite = true")["dropped"] == {"sst": NOTHING, "other": going}


@pytest.mark.slow
def test_drift_advises_a_refit_and_an_overwrite_says_what_it_costs(store, caplog):
    data = sea(42, 16, 20)
    xdineof.fill(data.isel(time=slice(30)), output=store, **OPTIONS)
    later = data.isel(time=slice(30, None)) + 8 * np.sin(40 * data.lon)
    assert xdineof.update(later, output=store)["refit_advised"]
    assert "xdineof refit" in caplog.text and "overwrite" not in caplog.text
    xdineof.fill(later, output=store, overwrite=True, **OPTIONS)
    assert f"Dropping 30 images and {int(data.sst[:30].count())} observations" in caplog.text


def test_a_damaged_store_can_be_overwritten(filled, caplog):
    (filled.store / "observations/sst/c/0/0/0").write_bytes(b"damaged")
    xdineof.fill(filled.data, output=filled.store, overwrite=True, **OPTIONS)
    assert "cannot be counted" in caplog.text
    filled.holds(filled.data.sst)


@pytest.mark.slow
def test_a_masked_float32_store_of_format_1_sees_no_correction_and_gains_by_a_refit(tmp_path):
    """Its input is float64 with errors, and has values outside the mask and below zero."""
    with tarfile.open(Path(__file__).parents[1] / "fixtures/format-1-masked.tar.xz") as packed:
        packed.extractall(tmp_path, filter="data")
    store, data = tmp_path / "out.zarr", xr.load_dataset(tmp_path / "in.nc")
    assert load(store, "observations").chl.count() < data.chl.count()
    assert xdineof.update(tmp_path / "in.nc", output=store)["action"] == "unchanged"
    alone = shutil.copytree(store, tmp_path / "alone.zarr")
    assert xdineof.refit(alone)["dropped"] == {"chl": NOTHING}
    xdineof.update(tmp_path / "in.nc", output=alone)
    assert xdineof.update(data, output=alone)["action"] == "unchanged"

    recipe = tmp_path / "recipe.toml"
    recipe.write_text(recipe.read_text() + REFIT)
    assert xdineof.run(recipe)["dropped"] == {"chl": NOTHING}
    stored = load(store, "observations")
    np.testing.assert_array_equal(stored.chl, data.chl)
    np.testing.assert_array_equal(stored.chl_error, data.spread)
