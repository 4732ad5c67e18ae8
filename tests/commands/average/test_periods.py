"""Means in time, over a region and as maps."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xdineof
from archives import command, load
from cf_checker import complaints
from marks import slow_except
from output_samples import LAYOUTS, fill, saved, sea
from xdineof import InputError
from xdineof.commands.average import job, sums
from xdineof.commands.average.periods import Periods
from xdineof.reading import TimeAxis
from xdineof_tasks.ensembles import lognormal

RULES = {"month": "MS", "season": "QS-DEC", "year": "YS", "10d": "10D"}


@pytest.fixture(scope="module")
def filled(tmp_path_factory):
    """It has two tiles along time and two along longitude."""
    folder = tmp_path_factory.mktemp("periods")
    data = sea((100, 6, 140)).assign_coords(
        time=pd.date_range("2019-10-20T12", periods=100, freq="2D")
    )
    assert fill(saved(data, folder), folder / "out.zarr") == 0
    return folder / "out.zarr"


@pytest.mark.parametrize("period", RULES)
def test_periods_are_those_of_xarray(filled, period):
    sst = load(filled).sst
    expected = (
        sst.weighted(np.cos(np.radians(sst.lat))).mean(["lat", "lon"]).resample(time=RULES[period])
    )
    means = xdineof.average(filled, period=period, members=2)
    xr.testing.assert_allclose(means.sst, expected.mean().astype(float), rtol=1e-6)
    np.testing.assert_array_equal(means.time_images, expected.count())
    np.testing.assert_array_equal(means.time_bounds[1:, 0], means.time_bounds[:-1, 1])
    assert means.sst.cell_methods == "area: mean time: mean"


def test_the_errors_are_the_spread_of_the_same_means_of_the_members(filled, monkeypatch):
    monkeypatch.setattr(sums, "PERIODS_IN_A_TASK", 3)
    sst, box = load(filled).sst, (12, 35, 16, 35.12)
    departures = (xdineof.ensemble(filled, members=12, bbox=box).sst - sst).compute()
    monthly = departures.resample(time="MS").mean()
    maps, series = (
        xdineof.average(filled, period="month", bbox=box, members=12, maps=maps)
        for maps in (True, False)
    )
    expected = sst.sel(lat=maps.lat, lon=maps.lon).resample(time="MS").mean()
    xr.testing.assert_allclose(maps.sst, expected, rtol=1e-6)
    for errors, of_members in ((maps, monthly), (series, monthly.mean(["lat", "lon"]))):
        ratios = errors.sst_error / np.sqrt((of_members**2).mean("member"))
        assert float(ratios.median()) == pytest.approx(1, abs=0.1) and ratios.std() < 0.2


@pytest.mark.parametrize("layout", slow_except(LAYOUTS, "turned", "stations"))
def test_maps_in_every_layout(layout, store, tmp_path):
    assert fill(saved(LAYOUTS[layout](sea()), tmp_path), store) == 0
    assert command("average", store, "--maps", "--members", 3, "-o", tmp_path / "maps.nc") == 0
    maps, sst = xr.load_dataset(tmp_path / "maps.nc"), load(store).sst
    time = maps.sst.dims[0]
    expected = sst.mean(time).transpose(*maps.sst.dims[1:])
    xr.testing.assert_allclose(maps.sst[0].drop_vars(time), expected, rtol=1e-6)
    assert ((maps.sst_error > 0) == maps.sst.notnull()).all()


@pytest.mark.slow
@pytest.mark.parametrize("flags", [[], ["--maps"]])
def test_netcdf_follows_cf(filled, tmp_path, flags):
    assert (
        command(
            "average", filled, "--period", "month", "--members", 2, "-o", tmp_path / "a.nc", *flags
        )
        == 0
    )
    assert complaints(tmp_path / "a.nc") == {}


def test_a_table_of_periods_counts_their_images_and_is_replaced_unasked(filled, tmp_path):
    for period in ("all", "year"):
        assert (
            command("average", filled, "--period", period, "--members", 2, "-o", tmp_path / "a.csv")
            == 0
        )
    table = pd.read_csv(tmp_path / "a.csv")
    assert table.time.tolist() == ["2019-01-01", "2020-01-01"] and table.images.tolist() == [37, 63]


def test_months_follow_the_calendar():
    periods = Periods.of(TimeAxis.from_days("time", np.arange(20.0, 95), "360_day"), "month")
    assert periods.images.tolist() == [10, 30, 30, 5] and periods.ends.tolist() == [30, 60, 90, 120]


def test_a_band_under_log_stays_above_zero():
    low, high = lognormal.band(np.ones(2), np.array([0.01, 5.0]), 2)
    assert (low[0], high[0]) == pytest.approx((0.98, 1.02), abs=1e-3) and 0 < low[1] < 1 < high[1]


def test_bad_requests_get_a_message(filled, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(job, "MOST_MAP_BYTES", 1000)
    for options, message in [
        ({"period": "week"}, "month, season, year, all or a duration"),
        ({"period": "0d"}, "month, season, year, all or a duration"),
        ({"maps": True, "output": tmp_path / "maps.csv"}, "written as NetCDF"),
        ({"maps": True}, "these maps would take 9.84 kiB"),
    ]:
        with pytest.raises(InputError, match=message):
            xdineof.average(filled, **options)
    with pytest.raises(InputError, match="needs dates"):
        Periods.of(TimeAxis.from_days("image", np.arange(5.0), None), "month")
    assert command("average", filled, "--maps") == 2 and "-o means.nc" in capsys.readouterr().err
