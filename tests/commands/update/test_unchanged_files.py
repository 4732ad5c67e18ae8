"""An update opens only the files that may have something for the store, and misses none."""

import shutil

import numpy as np
import pytest
import xarray as xr

import xdineof
from archives import load, save, save_daily, sea
from xdineof.reading.formats import files

OPTIONS = {"method": "dineof", "modes": 2, "filter_alpha": 0, "quiet": True}


@pytest.fixture
def opened(monkeypatch):
    """The names of the files that have been opened since it was last cleared."""
    names, local_file = set(), files.LocalFile
    monkeypatch.setattr(files, "LocalFile", lambda at: names.add(at.name) or local_file(at))
    return names


@pytest.fixture
def archive(tmp_path):
    return save_daily(sea(14).isel(time=slice(10)), tmp_path / "in")


def counts(archive, store, **options):
    summary = xdineof.update(archive, output=store, quiet=True, **options)
    return tuple(summary["images"]["sst"].values())


def name_of(day):
    return f"{str(sea(14).time.values[day])[:10]}.nc"


def test_only_new_and_rewritten_files_are_opened(archive, store, opened):
    xdineof.fill(archive, output=store, **OPTIONS)
    opened.clear()
    assert counts(archive, store) == (0, 0, 0) and not opened
    save_daily(sea(14).isel(time=[10]), archive)
    save_daily(sea(14).isel(time=[3]) + 1, archive)
    assert counts(archive, store) == (1, 0, 1) and opened == {name_of(3), name_of(10)}
    opened.clear()
    assert counts(archive, store) == (0, 0, 0) and not opened


def test_what_lay_past_the_end_is_taken_and_what_lay_before_the_start_stays_shut(
    archive, store, opened
):
    start, end = (name_of(day).removesuffix(".nc") for day in (2, 7))
    xdineof.fill(archive, output=store, start=start, end=end, **OPTIONS)
    assert counts(archive, store) == (2, 0, 0)
    opened.clear()
    assert counts(archive, store) == (0, 0, 0) and not opened


def test_a_copy_under_a_new_date_is_no_old_file(tmp_path, store):
    archive = tmp_path / "in"
    for day in range(8):
        save(sea(14).isel(time=day, drop=True), archive / name_of(day))
    xdineof.fill(archive, output=store, **OPTIONS)
    shutil.move(archive / name_of(7), archive / name_of(8))
    assert counts(archive, store) == (1, 0, 0)


@pytest.mark.parametrize("policy", ["error", "mean"])
def test_a_second_file_for_a_stored_time_is_a_duplicate_and_no_correction(archive, store, policy):
    xdineof.fill(archive, output=store, duplicate_times=policy, **OPTIONS)
    for number, offset in enumerate((1, 2)):
        save(sea(14).isel(time=[4]) + offset, archive / f"again{number}.nc")
        if policy == "error":
            with pytest.raises(xdineof.InputError, match="--duplicate-times"):
                counts(archive, store)
            return
        assert counts(archive, store) == (0, 0, 1)
        mean = sea(14).sst[4] + offset / 2
        np.testing.assert_allclose(load(store, "observations").sst[4], mean, atol=1e-5)


def test_a_new_file_on_another_grid_can_still_be_skipped(archive, store):
    xdineof.fill(archive, output=store, **OPTIONS)
    save_daily(sea(14).isel(time=[11], lat=slice(8)), archive)
    with pytest.raises(xdineof.InputError, match="another grid"):
        counts(archive, store)
    assert counts(archive, store, skip_bad_files=True) == (0, 0, 0)


def test_files_without_dates_are_all_read(tmp_path, store):
    for day in range(9):
        save(sea(14).isel(time=day, drop=True), tmp_path / f"in/image{day}.nc")
        if day == 7:
            xdineof.fill(tmp_path / "in", output=store, **OPTIONS)
    assert counts(tmp_path / "in", store) == (1, 0, 0)


def test_a_file_that_a_refit_dropped_from_the_store_is_opened_again(archive, store):
    xdineof.fill(archive, output=store, **OPTIONS)
    xdineof.refit(store, end=name_of(7).removesuffix(".nc"), quiet=True)
    assert counts(archive, store) == (2, 0, 0)
    xr.testing.assert_equal(load(store, "observations").time, sea(14).time[:10])
