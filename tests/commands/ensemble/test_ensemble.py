"""Members depend on their seed and number alone, in any layout, part and form."""

import tarfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from distributed import Client

import xdineof
from archives import command, load, snapshot
from cf_checker import complaints
from marks import slow_except
from output_samples import LAYOUTS, fill, saved, sea
from simulated import observed, smooth
from xdineof import InputError
from xdineof.commands.ensemble import job, members, writing
from xdineof.simulation import cloudy_sea

QUICK = {"method": "smoother", "modes": 3, "filter_alpha": 0}


@pytest.fixture(scope="module")
def filled(tmp_path_factory):
    store = tmp_path_factory.mktemp("ensemble") / "filled.zarr"
    xdineof.fill(cloudy_sea((12, 20, 24)).sst, output=store)
    return store


@pytest.fixture(scope="module")
def globe(tmp_path_factory):
    """A global record of several tiles along longitude and time, with an outage across an edge."""
    shape = (90, 24, 270)
    truth = smooth(shape, (3, 3, 3), 1) + smooth(shape, (2, 15, 15), 2)
    places = {"lat": np.linspace(10, -10, 24), "lon": np.arange(270) * 360 / 270}
    data = observed(truth, cover=0.6).rename(y="lat", x="lon").assign_coords(places)
    data[60:68] = np.nan
    store = tmp_path_factory.mktemp("globe") / "globe.zarr"
    result = xdineof.fill(data, output=store, max_modes=5).load()
    return store, result, xdineof.ensemble(store, members=4).compute()


def test_a_member_depends_only_on_the_seed_and_its_number(filled):
    three, five, other = (
        xdineof.ensemble(filled, members=count, seed=seed).sst
        for count, seed in ((3, 0), (5, 0), (3, 1))
    )
    assert three.chunks and three.dims == ("member", "time", "lat", "lon")
    xr.testing.assert_identical(three, five[:3])
    assert abs(three - other).mean() > 0.02 and abs(three[0] - three[1]).mean() > 0.02
    assert three[0].isnull().drop_vars("member").equals(load(filled).sst.isnull())


@pytest.mark.slow
def test_a_box_and_a_period_equal_that_part_of_the_whole(globe, tmp_path, monkeypatch):
    (store, _, whole), part = (
        globe,
        {"bbox": (-30, -4, 20, 6), "start": "2019-02-25", "end": "2019-03-12"},
    )
    lazy = xdineof.ensemble(store, members=2, **part)
    assert lazy.v.shape == (2, 16, 12, 38)
    expected = whole.sel(lazy.coords)
    xr.testing.assert_equal(lazy, expected)
    for module in (members, writing):
        monkeypatch.setattr(module, "BLOCK", (5, 7, 16))
    xr.testing.assert_equal(
        xdineof.ensemble(store, members=2, output=tmp_path / "e.zarr", **part), expected
    )


@pytest.mark.slow
def test_there_are_no_seams_between_tiles_or_at_the_date_line(globe):
    _, result, whole = globe
    errors = ((whole.v - result.v) / result.v_error).values
    along_longitude = np.sqrt(np.nanmean((errors - np.roll(errors, 1, 3)) ** 2, axis=(0, 1, 2)))
    assert along_longitude.max() < 1.25 * np.median(along_longitude)
    sizes = np.sqrt(np.nanmean(errors**2, axis=(0, 1, 2)))
    assert sizes.min() > 0.8 and sizes.max() < 1.2
    along_time = np.sqrt(np.nanmean(np.diff(errors, axis=1) ** 2, axis=(0, 2, 3)))
    assert along_time[63] < 1.25 * along_time[[61, 62, 64, 65]].mean()


@pytest.mark.parametrize("layout", slow_except(LAYOUTS, "turned", "stations"))
def test_every_layout_in_every_form(layout, store, tmp_path):
    assert fill(saved(LAYOUTS[layout](sea()), tmp_path), store) == 0
    result, lazy = load(store), xdineof.ensemble(store, members=12).compute()
    errors = ((lazy.sst - result.sst) / result.sst_error).where(result.sst_flag > 1)
    assert float((errors**2).mean()) == pytest.approx(1, abs=0.3)
    assert set(lazy.sst.coords) == {"member", *result.sst.coords}
    for name in ("members.zarr", "members.nc"):
        assert command("ensemble", store, "-o", tmp_path / name, "--members", 12) == 0
        with xr.open_dataset(tmp_path / name) as written:
            xr.testing.assert_equal(written, lazy)
            assert written.member.standard_name == "realization"


@pytest.mark.slow
def test_netcdf_follows_cf(filled, tmp_path):
    xdineof.ensemble(filled, members=2, output=tmp_path / "members.nc").close()
    assert complaints(tmp_path / "members.nc") == {}


def test_members_keep_the_bounds_and_are_drawn_in_log10(store):
    data = cloudy_sea((20, 14, 16)).sst
    variables = [
        {"name": "chl", "log": True},
        {"name": "share", "bounds": (0, 1)},
        {"name": "flat"},
    ]
    fields = xr.Dataset(
        {"chl": 10 ** (data - 19), "share": (data - 19).clip(0, 1), "flat": 0 * data + 3}
    )
    result = xdineof.fill(fields, variables=variables, output=store, **QUICK).load()
    drawn, gaps = (
        xdineof.ensemble(store, members=10).compute(),
        data.isnull() & result.chl.notnull(),
    )
    logs = (np.log10(drawn.chl / result.chl) / result.chl_error).values[:, gaps]
    assert abs(logs.mean()) < 0.15 and logs.std() == pytest.approx(1, abs=0.1)
    assert (drawn.share.min(), drawn.share.max(), drawn.flat.min(), drawn.flat.max()) == (
        0,
        1,
        3,
        3,
    )
    assert list(xdineof.ensemble(store, var="chl")) == ["chl"]


@pytest.mark.slow
def test_levels_lie_along_their_dimension_and_empty_cells_stay_empty(store, tmp_path):
    depth = xr.DataArray([0.5, 10, 50], dims="depth", name="depth", attrs={"units": "m"})
    levels = [cloudy_sea((14, 10, 12), seed=seed).sst - 5 * seed for seed in range(2)]
    data = xr.concat([*levels, levels[0] * np.nan], depth).transpose("time", ...)
    result = xdineof.fill(data, output=store, max_error=0.25, keep_observed=True).load()
    lazy = xdineof.ensemble(store, members=4).compute()
    assert lazy.sst.dims == ("member", "time", "depth", "lat", "lon")
    np.testing.assert_array_equal(lazy.sst[0].isnull(), result.sst.isnull())
    assert float(((lazy.sst - result.sst) / result.sst_error).std()) == pytest.approx(1, abs=0.1)
    xr.testing.assert_equal(xdineof.ensemble(store, members=4, output=tmp_path / "e.zarr"), lazy)
    xr.testing.assert_equal(xdineof.ensemble(store, members=4, var="sst@10"), lazy.sel(depth=[10]))


@pytest.mark.slow
def test_workers_and_a_bucket_give_the_same_members(filled, s3):
    expected = xdineof.ensemble(filled, members=3).compute()
    with Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None):
        xr.testing.assert_allclose(
            xdineof.ensemble(filled, members=3).compute(), expected, atol=1e-4
        )
    options = {"storage_options": s3.options, "workers": 2}
    written = xdineof.ensemble(filled, members=3, output=s3.url("members.zarr"), **options)
    xr.testing.assert_allclose(written, expected, atol=1e-4)


@pytest.mark.parametrize("name", slow_except(["members.zarr", "members.nc"], "members.zarr"))
def test_only_an_earlier_ensemble_is_replaced_and_only_if_asked(filled, tmp_path, name):
    output, other_fill = tmp_path / name, tmp_path / f"fill-{name}"
    xdineof.ensemble(filled, members=2, output=output).close()
    with pytest.raises(InputError, match="--overwrite"):
        xdineof.ensemble(filled, members=1, output=output)
    assert xdineof.ensemble(filled, members=1, output=output, overwrite=True).sizes["member"] == 1
    xdineof.fill(sea().sst, output=other_fill, **QUICK).close()
    with pytest.raises(InputError, match="is not an ensemble"):
        xdineof.ensemble(filled, output=other_fill, overwrite=True)
    before = snapshot(filled)
    for place in (filled, filled / "members.zarr"):
        with pytest.raises(InputError, match="the store itself"):
            xdineof.ensemble(filled, output=place, overwrite=True)
    assert snapshot(filled) == before
    assert sorted(path.name for path in tmp_path.iterdir()) == [other_fill.name, name]


def test_bad_requests_get_a_message(filled, tmp_path, monkeypatch):
    xdineof.ensemble(filled, members=1, output=tmp_path / "members.zarr")
    with pytest.raises(InputError, match="is an ensemble"):
        xdineof.average(tmp_path / "members.zarr")
    monkeypatch.setattr(job, "MOST_TASKS", 1000)
    monkeypatch.setattr(job, "DISK_COPIES", 1e12)
    for options, message in [
        ({"members": 0}, "members"),
        ({"seed": -1}, "seed"),
        ({"var": "chl"}, "choose from: sst"),
        ({"start": "2030"}, "its images run from 2020-04-01"),
        ({"bbox": (50, 0, 60, 10)}, "no cell lies in the box"),
        ({"output": tmp_path / "members.tif"}, "Zarr or NetCDF"),
        ({"members": 5000}, r"5000 members are 109\.86 MiB, in 10,000 tasks"),
        ({"output": tmp_path / "large.zarr"}, "writing them takes .* is free"),
        ({"memory_limit": "100MB"}, "needs --memory-limit"),
    ]:
        with pytest.raises(InputError, match=message):
            xdineof.ensemble(filled, **options)
    assert [path.name for path in tmp_path.iterdir()] == ["members.zarr"]


def test_members_of_a_store_that_was_replaced_since_are_refused(store):
    xdineof.fill(sea().sst, output=store, **QUICK)
    lazy = xdineof.ensemble(store, members=1)
    xdineof.refit(store, seed=1)
    with pytest.raises(InputError, match="was replaced"):
        lazy.compute()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "dineof", "dineofoi", "smoother"])
@pytest.mark.parametrize("version", [1, 2])
def test_a_store_of_an_earlier_release_gives_members_and_advises_a_refit(
    tmp_path, version, method, caplog
):
    with tarfile.open(Path(__file__).parents[2] / f"fixtures/format-{version}.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    result = load(store := tmp_path / f"{method}.zarr")
    errors = (xdineof.ensemble(store, members=20).sst - result.sst) / result.sst_error
    assert float((errors**2).where(result.sst_flag > 1).mean()) == pytest.approx(1, abs=0.25)
    assert "`xdineof refit` measures that" in caplog.text
