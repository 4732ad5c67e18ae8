"""Dates, calendars, periods and duplicates."""

import cftime
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from reading.samples import labels, observations, read, saved, split, whole
from xdineof import InputError
from xdineof.conventions.calendars import DAY
from xdineof.reading import TimeAxis, series_from_xarray
from xdineof.reading.time.file_names import from_name
from xdineof.settings import Settings


def timed(values, **attrs):
    return observations(len(values)).assign_coords(time=("time", values, attrs))


@pytest.mark.parametrize(
    ("values", "units", "calendar", "expected"),
    [
        ([58, 59], "days since 2000-01-01", "noleap", ["2000-02-28", "2000-03-01"]),
        ([59, 60.5], "days since 2001-01-01", "360_day", ["2001-02-30", "2001-03-01T12:00"]),
        ([59, 60], "days since 2001-01-01", "366_day", ["2001-02-29", "2001-03-01"]),
        ([59, 60], "days since 1900-01-01", "julian", ["1900-02-29", "1900-03-01"]),
        ([0, 1], "days since 1600-01-01", "gregorian", ["1600-01-01", "1600-01-02"]),
        ([0, 1], "Hours since 2500-1-1 0:0:0", "standard", ["2500-01-01", "2500-01-01T01:00"]),
        ([0, 1], "days since 0850-01-01", "proleptic_gregorian", ["0850-01-01", "0850-01-02"]),
        ([0, 13], "months since 1960-01-15", "standard", ["1960-01-15", "1961-02-15"]),
        ([0.5, 1.5], "months since 1960-01-01", "360", ["1960-01-16", "1960-02-16"]),
        ([0, 2], "years since 2000-07-01", "standard", ["2000-07-01", "2002-07-01"]),
        ([0, 250], "ms since 2000-01-01", "standard", ["2000-01-01", "2000-01-01T00:00:00.250"]),
        (
            [20000131, 20000201.5],
            "day as %Y%m%d.%f",
            "standard",
            ["2000-01-31", "2000-02-01T12:00"],
        ),
    ],
)
def test_axes(tmp_path, values, units, calendar, expected):
    series = read(saved(timed(values, units=units, calendar=calendar), tmp_path / "a.nc"))
    time = series.time
    assert labels(series) == expected
    gregorian = "gregorian" in calendar or calendar == "standard"
    assert (time.calendar == "proleptic_gregorian") == gregorian == (time.values.dtype.kind == "M")
    assert [time.day_of(text) for text in expected] == list(time.days)
    assert_array_equal(
        TimeAxis.from_days("t", time.days + 1e-10, time.calendar).values, time.values
    )


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_half_hours_lose_nothing(tmp_path, dtype):
    data = timed((14000 + np.arange(96) / 48).astype(dtype), units="days since 1981-01-01")
    time = read(saved(data, tmp_path / "a.nc")).time
    assert_array_equal(
        time.values, np.datetime64("2019-05-02") + np.arange(96) * np.timedelta64(30, "m")
    )


def test_dates_in_memory():
    dates = [cftime.DatetimeNoLeap(2000, 3, day) for day in (9, 1, 2)]
    (series,) = series_from_xarray(timed(dates), Settings())
    assert list(series.time.values) == sorted(dates) and series.time.calendar == "noleap"
    assert_allclose(series.time.year_phase(), np.array([59, 60, 67]) / 365)
    ragged = observations().time.values - np.timedelta64(256, "ns")
    (series,) = series_from_xarray(timed(ragged), Settings())
    assert_array_equal(series.time.values, ragged)
    assert labels(series)[0] == "2020-01-01"


def test_ends_and_phases():
    time = TimeAxis.from_days("time", [18262, 18262 + 183, 18628], "standard")
    assert_array_equal(time.year_phase(), [0, 0.5, 0])
    for text, following in {
        "2020": "2021",
        "2020-02": "2020-03",
        "2020-02-29": "2020-03-01",
    }.items():
        assert time.day_of(text, end=True) == pytest.approx(
            time.day_of(following) - 1 / DAY, abs=1e-10
        )
    assert time.day_of("2020-01-01T06:00", end=True) == 18262.25
    for text in ("2021-02-29", "01/02/2020", "soon", "2020-13"):
        with pytest.raises(InputError, match="not a date"):
            time.day_of(text)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("S20031101.L3m_DAY_CHL_chlor_a_9km.nc", "2003-11-01"),
        ("A2003305.L3m_DAY_SST_4km.nc", "2003-11-01"),
        ("A20030012003031.L3m_MO_SST.nc", "2003-01-16"),
        ("A20031212003151.L3m_MO_SST.nc", "2003-05-16"),
        ("A2003305123000.nc", "2003-11-01T12:30"),
        ("AQUA_MODIS.20030101_20030131.L3m.MO.nc", "2003-01-16"),
        ("20181231090000-JPL-L4_GHRSST-v02.0-fv04.2.nc", "2018-12-31T09:00"),
        ("SEVIRI_SNS_EUR_201708060715_QV_2013b.1_v02.nc", "2017-08-06T07:15"),
        ("RU_MARA_20190101T133000Z.nc", "2019-01-01T13:30"),
        ("sst 2020-03-04_05-30.nc", "2020-03-04T05:30"),
        ("sst_20200304_12km.nc", "2020-03-04"),
        ("sst_20200304_made_20230101.nc", "2020-03-04"),
        ("ersst.v5.185401.nc", "1854-01-01"),
        ("archive/2020/03/04/sst.nc", "2020-03-04"),
        ("image_000123.nc", None),
        ("sst_20200231.nc", None),
    ],
)
def test_dates_in_names(name, expected):
    assert from_name(name) == (expected and np.datetime64(expected, "ms").astype(int))


@settings(derandomize=True, max_examples=300, deadline=None)
@given(
    st.text("0123456789-:T Z+./_janA", max_size=25),
    st.sampled_from(["julian", "360_day", "standard"]),
)
def test_any_text_is_a_date_or_a_clear_error(text, calendar):
    assert isinstance(from_name(text), int | None)
    try:
        assert np.isfinite(TimeAxis.from_days("t", [0], calendar).day_of(text, end=True))
    except InputError as error:
        assert "not a date" in str(error)


def test_without_dates_the_order_is_used(tmp_path, caplog):
    data = observations(12).drop_vars("time")
    for path in (saved(data, tmp_path / "a.nc"), split(data, tmp_path / "many")):
        caplog.clear()
        series = read(path)
        assert series.time.calendar is None and list(series.time.days) == list(range(12))
        assert_array_equal(whole(series), data.sst)
        assert "no dates" in caplog.text
    with pytest.raises(InputError, match="needs dates"):
        series.time.year_phase()


def test_numbers_without_units_are_kept(tmp_path, caplog):
    series = read(saved(timed([7.5, 1, 3], units="fortnights"), tmp_path / "a.nc"), end="5")
    assert list(series.time.days) == [1, 3] and "no usable units" in caplog.text


def test_a_single_image_needs_no_date(tmp_path):
    series = read(saved(observations().isel(time=0, drop=True), tmp_path / "a.nc"))
    assert list(series.time.days) == [0] and series.time.calendar is None


def test_unusable_axes(tmp_path):
    with pytest.raises(InputError, match="1 of its times are missing"):
        read(saved(timed([0, np.nan], units="days since 2000-01-01"), tmp_path / "b.nc"))
    with pytest.raises(InputError, match="beyond any date"):
        read(saved(timed([0, 1e30], units="days since 2000-01-01"), tmp_path / "c.nc"))
    with pytest.raises(InputError, match="'01/02/2020' is not a date"):
        read(saved(timed(["01/02/2020", "02/02/2020"]), tmp_path / "d.nc"))


def test_a_period(tmp_path):
    data = observations()
    data["time"] = data.time + np.timedelta64(23, "h")
    series = read(split(data, tmp_path), start="2020-01-02", end="2020-01-04")
    assert_array_equal(whole(series), data.sst[1:4])
    assert len(series.sources) == len(series.stamps) == 3
    with pytest.raises(InputError, match="runs from 2020-01-01T23:00 to 2020-01-06T23:00"):
        read(tmp_path, start="2021")


@pytest.mark.parametrize("rule", ["mean", "first", "last"])
@pytest.mark.parametrize("chunked", [False, True])
def test_duplicate_times(tmp_path, rule, chunked):
    data = observations()
    data["error"] = xr.full_like(data.sst, 2)
    data["time"] = data.time.values[[0, 1, 1, 2, 1, 3]]
    options = {"duplicate_times": rule, "error_var": "error"}
    if chunked:
        (series,) = series_from_xarray(data.chunk(2), Settings(**options))
    else:
        series = read(split(data, tmp_path), **options)
        with pytest.raises(InputError, match=r"2020-01-02 in .*image1.nc and .*--duplicate-times"):
            read(tmp_path)
    groups = data.sst.groupby("time")
    expected = groups.mean() if rule == "mean" else getattr(groups, rule)(skipna=False)
    assert_allclose(whole(series), expected, rtol=1e-6)
    assert_allclose(series.values[1:3, 0:2, 1:3], expected[1:3, 0:2, 1:3], rtol=1e-6)
    count = groups.count() if rule == "mean" else expected.notnull()
    assert_allclose(whole(series, series.errors), 2 / np.sqrt(count.where(count > 0)), rtol=1e-6)
