"""`step` and `forecast`, in fills and through the life of a store. All data is simulated."""

from typing import get_args

import numpy as np
import pytest
import xarray as xr

import xdineof
from archives import command, load, save, sea, snapshot
from downloads import OPTIONS, Archive
from xdineof import InputError, Settings, Variable
from xdineof.conventions import flag_values
from xdineof.cubes.time_axis import output_axes
from xdineof.reading import TimeAxis
from xdineof.settings import Method

slow = pytest.mark.slow
HOUR = np.timedelta64(1, "h")
BOTH = 'step = "1d"\nforecast = "2d"\n'
NOTHING = {"sst": {"images": 0, "observations": 0, "replaced": 0}}


def forecasts(result, name="sst"):
    flags = result[f"{name}_flag"].values
    ahead = (flags == flag_values.FORECAST).any(axis=(1, 2))
    assert np.isin(flags[ahead], (flag_values.LAND, flag_values.FORECAST)).all()
    return np.flatnonzero(ahead).tolist()


def only(data, days, length):
    """The first images, empty but for those of these days."""
    return data.where(data.time.isin(data.time[list(days)])).isel(time=slice(length))


def axis_of(days, **settings):
    time = TimeAxis.from_days("time", np.array(days, float), "standard")
    return output_axes([time], Settings.parse(settings))[0]


@pytest.mark.parametrize(
    "method", [m if m == "dineof" else pytest.param(m, marks=slow) for m in get_args(Method)]
)
def test_added_dates_are_filled_as_empty_images_are(method):
    data, days = sea(20).sst, [0, 1, 2, *range(5, 12), 13, 14, 15, 16]
    options = {"method": method, "modes": 2}
    result = xdineof.fill(data[days], step="1d", forecast="3d", **options)
    expected = xdineof.fill(only(data, days, 20), **options)
    xr.testing.assert_equal(result[["sst", "sst_error"]], expected[["sst", "sst_error"]])
    xr.testing.assert_equal(result.sst_flag[:17], expected.sst_flag[:17])
    assert forecasts(result) == [17, 18, 19]


def test_dask_data_errors_and_validation_points_follow_their_images():
    data = sea(12, 8, 12).assign(spread=lambda own: 0.1 + abs(own.sst - 19))
    marks = data.sst.notnull() & (np.random.default_rng(0).random(data.sst.shape) < 0.1)
    days, options = [0, 1, 3, 4, 7, 8, 9, 10], {"var": "sst", "error_var": "spread", **OPTIONS}
    expected = xdineof.fill(only(data, days, 12), validation=marks, **options)
    lazy = data.isel(time=days).chunk(time=3)
    result = xdineof.fill(lazy, step="1d", forecast="1d", validation=marks[days], **options)
    assert result.sst.chunks
    for name in ("sst", "sst_validation"):
        xr.testing.assert_equal(result[name].load(), expected[name])


@pytest.mark.parametrize(
    ("days", "settings", "times", "given"),
    [
        ([0.1, 1.5, 2.5, 4.5, 5.6], {"step": "1d"}, np.arange(6) + 0.5, [0, 1, 2, 4, 5]),
        ([0, 1, 2], {"step": "12h", "forecast": "30h"}, np.arange(7) / 2, [0, 2, 4]),
        ([0, 2, 4, 10], {"forecast": "5d"}, [0, 2, 4, 10, 12, 14], [0, 1, 2, 3]),
        ([0, 16, 32], {"forecast": "3d"}, [0, 16, 32, 35], [0, 1, 2]),
        ([0, 1.01, 2.02], {"forecast": "2d"}, [0, 1.01, 2.02, 3.03, 4.04], [0, 1, 2]),
    ],
)
def test_the_times_of_the_output(days, settings, times, given):
    axis = axis_of(days, **settings)
    np.testing.assert_allclose(axis.days, times, atol=1e-9)
    assert axis.given.tolist() == given
    np.testing.assert_allclose(axis.of_images().days, days)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"step": "1min"}, "12,961 images out of 10"),
        ({"step": "2d"}, "fall on the same step"),
        ({"step": "999999999d"}, "fall on the same step"),
        ({"forecast": "999999999d"}, "the most is 1,000"),
        ({"step": "0d"}, "positive"),
        ({"forecast": "-1d"}, "positive"),
        ({"step": "1d", "forecast": "6h"}, "at least one step"),
    ],
)
def test_an_absurd_axis_is_refused_before_anything_is_made(settings, message, store):
    for function in (xdineof.plan, xdineof.fill):
        with pytest.raises(InputError, match=message):
            function(sea(10, 8, 12), output=store, **settings)
    assert not list(store.parent.iterdir())


def test_files_take_the_places_of_filled_and_forecast_dates(tmp_path):
    archive, days = Archive(tmp_path), [0, 1, 3, 4]
    archive.put(days)
    archive.run(BOTH)
    for day, kind, length in ((2, "late", 7), (5, "new", 8), (7, "new", 10)):
        days.append(day)
        archive.put([day])
        summary = archive.run(BOTH + "[refit]\nmax_drift = 99.0")
        assert summary["images"]["sst"] == {"new": 0, "late": 0, "corrected": 0, kind: 1}
        assert summary["dropped"] == NOTHING
        expected, result = only(archive.data.sst, days, length), load(archive.store)
        archive.holds(expected)
        np.testing.assert_array_equal(result.time, expected.time)
        np.testing.assert_array_equal(result.sst_flag == flag_values.OBSERVED, expected.notnull())
        assert forecasts(result) == [length - 2, length - 1] and result.sst.notnull().all()
    files = snapshot(archive.store)
    assert archive.run(BOTH + "[refit]\nmax_drift = 99.0")["action"] == "unchanged"
    assert snapshot(archive.store) == files


@slow
def test_a_refit_takes_added_images_neither_as_observations_nor_as_lost(tmp_path):
    archive, days = Archive(tmp_path), [0, 1, 3, 4, 6, 7]
    archive.put(days)
    archive.run(BOTH)
    first = load(archive.store)
    archive.delete(days[:-1])
    end = f"end = {str(archive.data.time.values[7])[:10]}\n"
    assert archive.run(BOTH + end)["action"] == "unchanged"
    for refit in (
        lambda: archive.run(BOTH + "overwrite = true"),
        lambda: xdineof.refit(archive.store),
    ):
        assert refit()["dropped"] == NOTHING
        xr.testing.assert_equal(load(archive.store), first)
    assert archive.run()["dropped"] == NOTHING
    archive.holds(archive.data.sst[days])
    assert xdineof.refit(archive.store, step="1d", forecast="2d")["dropped"] == NOTHING
    xr.testing.assert_equal(load(archive.store), first)


@slow
@pytest.mark.parametrize("name", ["out.zarr", "out.icechunk"])
def test_a_store_remembers_the_times_of_images_that_were_moved(name, tmp_path):
    data, store = sea(12, 8, 12), tmp_path / name
    regular = data.time.values
    data["time"] = regular + HOUR * np.array([2, 0, 0, -1, 0, 0, 3, 3, 3, 3, 3, 3])
    xdineof.fill(data.isel(time=[0, 1, 2, 3, 5]), output=store, step="1d", **OPTIONS)
    xdineof.update(data, output=store)
    assert xdineof.update(data, output=store)["action"] == "unchanged"
    second_pass = data.isel(time=[5]).assign_coords(time=regular[[5]] + HOUR)
    with pytest.raises(InputError, match="same step"):
        xdineof.update(second_pass, output=store)
    assert xdineof.refit(store)["dropped"] == NOTHING
    np.testing.assert_array_equal(load(store).time, regular)
    assert command("refit", store, "--step", "none") == 0
    xr.testing.assert_equal(load(store, "observations").sst, data.sst)


@slow
def test_forecasts_follow_an_irregular_record_and_own_variables_their_dates(store):
    data = sea(40, 8, 12)
    data["time"] = data.time + HOUR * (np.arange(40) >= 37) * 5
    xdineof.fill(data.isel(time=slice(36)), output=store, forecast="3d", **OPTIONS)
    before = load(store)
    before.sst.rename("mine").to_zarr(store, mode="a")
    xdineof.update(data.isel(time=[36, 37]), output=store)
    after = load(store)
    np.testing.assert_array_equal(after.time[:40], data.time)
    assert forecasts(after) == [38, 39, 40]
    xr.testing.assert_equal(after.sst[:24], before.sst[:24])
    np.testing.assert_array_equal(after.mine, before.sst.reindex(time=after.time))


@slow
def test_variables_share_the_steps_and_keep_their_own_images(store, tmp_path):
    sst = sea(12, 8, 12)
    other = (2 * sst).rename(sst="other").assign_coords(time=sst.time + 3 * HOUR)
    paths = {"sst": tmp_path / "sst.nc", "other": tmp_path / "other.nc"}
    variables = [Variable(name=name, inputs=path) for name, path in paths.items()]
    save(sst.isel(time=[0, 1, 2, 4, 5, 6]), paths["sst"])
    save(other.isel(time=[1, 3, 4, 5]), paths["other"])
    xdineof.fill([], output=store, variables=variables, step="1d", forecast="1d", **OPTIONS)
    xdineof.update(other.isel(time=[6, 10]), output=store)
    held, result = load(store, "observations"), load(store)
    xr.testing.assert_equal(held.sst, only(sst.sst, [0, 1, 2, 4, 5, 6], 12))
    np.testing.assert_array_equal(held.other, only(other.other, [1, 3, 4, 5, 6, 10], 12))
    assert forecasts(result) == forecasts(result, "other") == [11]


LAYOUTS = {
    "360 days": lambda data: data.assign_coords(
        time=xr.date_range("2001-02-25", periods=12, calendar="360_day", use_cftime=True)
    ),
    "numbers": lambda data: data.assign_coords(time=100 + np.arange(12)),
    "levels": lambda data: xr.concat([data, data - 1], "depth").assign_coords(depth=[0, 10.5]),
}


@slow
@pytest.mark.parametrize("layout", LAYOUTS)
def test_other_calendars_and_layouts(layout, store):
    data = LAYOUTS[layout](sea(12, 8, 12))
    first = data.isel(time=[0, 1, 2, 4, 5])
    xdineof.fill(first, output=store, step="1d", forecast="2d", **OPTIONS)
    xdineof.update(data.isel(time=[3, 9]), output=store)
    assert not any(any(own.values()) for own in xdineof.refit(store)["dropped"].values())
    expected = only(data.sst, [*range(6), 9], 12)
    xr.testing.assert_equal(load(store, "observations").sst, expected)


def test_moved_images_and_a_method_without_memory_are_warned_of(caplog):
    data = sea(5, 8, 12)
    data["time"] = data.time + HOUR * np.array([0, 0, 3, 0, 0])
    xdineof.plan(data, step="1d", method="oi")
    assert "1 images lie between steps, and are moved by up to 3 hours" in caplog.text
    assert "with the mean field" in caplog.text


@slow
def test_an_update_revises_by_the_inputs_images_and_not_by_steps(store):
    data = sea(9, 8, 12)
    data["time"] = data.time.values[0] + np.arange(9) * 30 * 24 * HOUR
    # With one mode, this record forgets within days, and the change would be one of rounding.
    options = {"step": "1d", **OPTIONS, "method": "smoother", "modes": 2}
    xdineof.fill(data.drop_isel(time=7), output=store, **options)
    before = load(store).sst_error
    xdineof.update(data.isel(time=[7]), output=store)
    assert load(store).sst_error[190].mean() < 0.995 * before[190].mean()
    np.testing.assert_array_equal(load(store, "observations").sst[::30], data.sst)
