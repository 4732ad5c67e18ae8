"""What a record's covariates hold, whatever grid and times they came on."""

from contextlib import contextmanager

import numpy as np
import pytest
import xarray as xr

from xdineof import InputError
from xdineof.commands.session import connected
from xdineof.cubes.regions import extent, whole
from xdineof.execution.job import Job
from xdineof.execution.progress import Stages
from xdineof.methods import make_plan
from xdineof.reading import series_from_xarray
from xdineof.reading.cube import Cube
from xdineof.reading.grid import placing
from xdineof.settings import Settings
from xdineof.stages import covariate_inputs, intake, resampling
from xdineof.stages.covariates import from_record
from xdineof.storage.locations import Location

DAYS, LAT, LON = np.arange(12.0), 40.05 + 0.1 * np.arange(16), -20.95 + 0.1 * np.arange(20)
START = np.datetime64("2021-02-22", "ns")


def wave(day, lat, lon):
    return 10 + 0.3 * day + np.sin(2 * lat) + np.cos(np.radians(90 * lon))


def cube(days=DAYS, lat=LAT, lon=LON, of=wave, name="other"):
    values = of(*np.meshgrid(days, lat, lon, indexing="ij"))
    time = START + (np.asarray(days) * 86_400).round().astype("timedelta64[s]")
    return xr.DataArray(values, {"time": time, "lat": lat, "lon": lon}, name=name)


def observed(**axes):
    data = cube(**axes, name="sst")
    rng = np.random.default_rng(0)
    return (data + rng.normal(0, 0.1, data.shape)).where(rng.random(data.shape) > 0.2)


@contextmanager
def staged(*arrays, scratch=None, **options):
    settings = Settings.parse(options)
    inputs = [series_from_xarray(array, settings)[0] for array in arrays]
    with connected(settings) as cluster:
        layouts = make_plan(inputs, settings, cluster).layouts
        job = Job(settings, cluster, Stages(), scratch and Location.parse(scratch))
        yield job, *(intake.stage(job, *pair) for pair in zip(inputs, layouts, strict=True))


def read(field, record):
    return field.read(whole(record.layout.shape))


def taken(covariate, data=None, **options):
    """The covariate as a method sees it, back in its own units."""
    data = observed() if data is None else data
    with staged(data, covariate=covariate, **options) as (job, record):
        (model,), record = covariate_inputs.fit(job, record)
        return model.scaling.backward(read(record.covariates[0].values, record))


def saved(data, path):
    data.to_netcdf(path)
    return f"{path}#{'other' if isinstance(data, xr.Dataset) else data.name}"


def test_a_sensor_of_the_same_name_keeps_its_gaps_and_is_standardised(tmp_path):
    other = cube(name="sst").where(np.random.default_rng(1).random((12, 16, 20)) > 0.4)
    reference = saved(other.isel(lat=slice(None, None, -1)).T, tmp_path / "b.nc")
    with staged(observed(), covariate=reference, scratch=tmp_path / "work") as (job, record):
        (found,) = covariate_inputs.fit(job, record)[1].covariates
        values = read(found.values, record)
    assert (found.name, found.static) == (reference, False)
    np.testing.assert_allclose(values, (other - other.mean()) / other.std(), atol=1e-5)


@pytest.mark.parametrize("west", [-23.0, 337.0])
def test_a_coarse_field_is_interpolated_more_closely_than_by_straight_lines(west):
    coarse = cube(lat=np.arange(43, 38, -0.4), lon=west + 0.4 * np.arange(15))
    straight = coarse.assign_coords(lon=coarse.lon - west - 23).interp(lat=LAT, lon=LON)
    assert abs(taken(coarse) - cube()).max() < 0.2 * abs(straight - cube()).max()


def test_a_global_field_has_no_seam_at_the_date_line():
    def smooth(day, lat, lon):
        return day + lat + 50 * np.sin(np.radians(lon))

    across = {"lon": 179.05 + 0.1 * np.arange(20), "of": smooth}
    globe = cube(lat=np.arange(35.0, 47), lon=np.arange(-179.5, 180), of=smooth)
    np.testing.assert_allclose(taken(globe, observed(**across)), cube(**across), atol=1e-3)


def test_coarse_gaps_shrink_by_a_cell_so_that_coasts_are_reached():
    coarse = cube(lat=39 + 0.4 * np.arange(10), lon=-22 + 0.4 * np.arange(10))
    coastal = coarse.where(coarse.lon < -20.3)  # Its last cell ends at -20.2.
    coastal[:, 4, 3] = np.nan
    values = taken(coastal)
    assert np.isfinite(values[..., LON < -19.8]).all() and np.isnan(values[..., LON > -19.8]).all()
    assert np.nanmax(abs(values - cube().values)[..., LON < -20.4]) < 0.3


@pytest.mark.parametrize("factor", [2, 3])
def test_a_fine_field_is_averaged_over_what_it_knows(factor, monkeypatch):
    monkeypatch.setattr(resampling, "cells_at_once", lambda _: 300)
    lat, lon = (a[0] - 0.05 + (np.arange(len(a) * factor) + 0.5) * 0.1 / factor for a in (LAT, LON))
    rng = np.random.default_rng(2)
    fine = cube(lat=lat, lon=lon, of=lambda day, *_: rng.normal(size=day.shape))
    fine = fine.where(rng.random(fine.shape) > 0.6)
    expected = fine.coarsen(lat=factor, lon=factor).mean()
    np.testing.assert_allclose(taken(fine), expected, atol=1e-5)


def turned(step, size, name):
    """`wave` on a grid that is rotated by 30 degrees."""
    y, x = np.meshgrid(*[step * (np.arange(size) - size / 2)] * 2, indexing="ij")
    lat, lon = 40.8 + 0.866 * y + 0.5 * x, -20 + 0.866 * x - 0.5 * y
    coords = {"time": cube().time, "lat": (("y", "x"), lat), "lon": (("y", "x"), lon)}
    return xr.DataArray(wave(DAYS[:, None, None], lat, lon), coords, ("time", "y", "x"), name)


@pytest.mark.parametrize("step", [0.04, 0.1, 0.3])
def test_a_field_with_2d_coordinates_is_placed_by_them(step, tmp_path):
    values = taken(turned(step, int(4.5 / step), "other"), scratch=tmp_path)
    np.testing.assert_allclose(values, cube(), atol=0.02)


@pytest.mark.parametrize("nodes", [4, 512])
def test_a_record_with_2d_coordinates_takes_a_regular_field(nodes, monkeypatch):
    monkeypatch.setattr(resampling, "cells_at_once", lambda _: 500)
    monkeypatch.setattr(placing, "MOST_NODES", nodes)
    data = turned(0.1, 14, "sst")
    data["lon"] = data.lon + 200  # Across the date line, where the wave is the same.
    globe = cube(lat=np.arange(38, 44, 0.25), lon=np.arange(-180, 180, 0.25))
    np.testing.assert_allclose(taken(globe, data), data, atol=0.01)


def test_a_part_of_a_curved_grid_is_taken_cell_for_cell(monkeypatch):
    monkeypatch.setattr(placing, "MOST_NODES", 4)
    other = turned(0.1, 30, "other")
    other = other.where(np.random.default_rng(3).random(other.shape) > 0.3)
    data = turned(0.1, 30, "sst")[:, 5:19, 9:20] + 1
    np.testing.assert_allclose(taken(other, data), other[:, 5:19, 9:20], atol=1e-5)


def test_a_field_with_levels_is_taken_at_the_variables():
    other = xr.concat([cube(), cube() + 5], xr.DataArray([0.0, 10.0], dims="depth", name="depth"))
    data = observed().assign_coords(depth=10.0)
    np.testing.assert_allclose(taken(other, data), cube() + 5, atol=1e-5)
    np.testing.assert_allclose(taken(other.isel(depth=0), data, level=10), cube(), atol=1e-5)


@pytest.mark.parametrize("step", [0.03, 0.1, 0.3])
def test_values_do_not_depend_on_how_the_work_is_cut(step, monkeypatch):
    other = cube(lat=np.arange(39.52, 42, step), lon=np.arange(-21.52, -19.5, step))
    other = other.where(np.random.default_rng(4).random(other.shape) > 0.8)[::2]
    at_once = taken(other)
    monkeypatch.setattr(resampling, "cells_at_once", lambda _: 200)
    np.testing.assert_allclose(taken(other), at_once, atol=1e-5)
    assert 0.1 < np.isfinite(at_once).mean() < 0.9


def test_only_the_overlap_is_read(monkeypatch):
    asked, read_cube = [], Cube.__getitem__
    globe = cube(np.arange(-30, 30), np.arange(-89.5, 90, 2), np.arange(0.5, 360, 2))
    with staged(observed(), covariate=globe) as (job, record):
        monkeypatch.setattr(Cube, "__getitem__", lambda c, r: asked.append(r) or read_cube(c, r))
        covariate_inputs.fit(job, record)
    assert sum(np.prod(extent(region)) for region in asked) < 12 * 15 * 15


def projected(data, unit, factor):
    data = data.rename(lat="y", lon="x")
    return data.assign_coords({n: (n, data[n].values * factor, {"units": unit}) for n in "yx"})


def test_projected_grids_are_related_by_their_own_coordinates():
    coarse = cube(lat=np.arange(38, 44, 0.25), lon=np.arange(-23, -17, 0.25))
    values = taken(projected(coarse, "km", 100), projected(observed(), "m", 1e5))
    np.testing.assert_allclose(values, cube(), atol=0.01)


def in_utm(zone, step, size, name):
    """`wave` on a grid that has only a projection to place it by."""
    pyproj = pytest.importorskip("pyproj")
    to_map = pyproj.Transformer.from_crs(4326, 32600 + zone, always_xy=True)
    x, y = (middle + step * (np.arange(size) - size / 2) for middle in to_map.transform(-20, 40.8))
    lon, lat = to_map.transform(*np.meshgrid(x, y), direction="INVERSE")
    coords = {n: (n, own, {"units": "m"}) for n, own in (("y", y), ("x", x))}
    coords |= {"time": cube().time, "crs": ((), 0, pyproj.CRS(32600 + zone).to_cf())}
    values = wave(DAYS[:, None, None], lat, lon)
    return xr.DataArray(values, coords, ("time", "y", "x"), name, {"grid_mapping": "crs"})


def test_a_projection_relates_a_grid_to_degrees_and_to_another_projection():
    data, other = in_utm(27, 8000, 14, "sst"), in_utm(26, 15000, 30, "other")
    coarse = cube(lat=np.arange(38, 44, 0.25), lon=np.arange(-23, -17, 0.25))
    np.testing.assert_allclose(taken(coarse, data), data, atol=0.01)
    np.testing.assert_allclose(taken(other, data), data, atol=0.01)
    np.testing.assert_allclose(taken(other), cube(), atol=0.01)


def test_counted_rows_and_columns_do_not_place_a_smaller_grid():
    data = observed().rename(lat="y", lon="x").assign_coords(y=np.arange(16), x=np.arange(20))
    coarse = data.coarsen(y=2, x=2).mean().assign_coords(y=np.arange(8), x=np.arange(10))
    with pytest.raises(InputError, match="no coordinates that relate them"):
        taken(coarse, data)


def test_stations_take_the_field_at_their_positions():
    at = {"lat": ("station", LAT[:9]), "lon": ("station", LON[:9])}
    values = wave(DAYS[:, None], LAT[:9], LON[:9])
    data = xr.DataArray(values, {"time": cube().time, **at}, ("time", "station"), "sst")
    coarse = cube(lat=np.arange(38, 44, 0.25), lon=np.arange(-23, -17, 0.25))
    np.testing.assert_allclose(taken(coarse, data)[:, 0], values, atol=0.01)


def days_taken(days, ours=DAYS):
    """For each of the record's times, the mean time of what it was given."""
    return taken(cube(days, of=lambda day, *_: day), observed(days=ours))[:, 0, 0]


@pytest.mark.parametrize("hour", [0, 3, 12, 22])
def test_a_daily_sensor_gives_the_same_days_image_or_none(hour):
    present = np.array([0, 1, 2, 4, 6, 7, 10, 11])
    expected = np.where(np.isin(DAYS, present), DAYS + hour / 24, np.nan)
    np.testing.assert_allclose(days_taken(present + hour / 24), expected, atol=1e-5)


def test_several_images_within_a_step_are_averaged():
    np.testing.assert_allclose(days_taken(np.arange(-2, 14, 0.25)), DAYS + 0.375, atol=1e-5)


def test_a_slow_product_is_interpolated_but_not_across_a_long_hole():
    ours = np.arange(40.0)
    expected = np.where(ours <= 16, ours, np.where(ours <= 18, 16, np.nan))
    expected[30:] = [32, 32, 32, 33, 34, 35, 36, 36, 36, np.nan]
    np.testing.assert_allclose(days_taken([0, 4, 8, 16, 32, 36], ours), expected, atol=1e-5)


@pytest.mark.parametrize("calendar", ["noleap", "360_day"])
def test_another_calendar_is_paired_by_date(calendar):
    time = xr.date_range("2021-02-20", periods=20, calendar=calendar, use_cftime=True)
    other = cube(np.arange(20), of=lambda day, *_: np.array(time.day)[day]).assign_coords(time=time)
    np.testing.assert_allclose(taken(other)[:, 0, 0], cube().time.dt.day, atol=1e-5)


def test_a_map_is_static_and_is_left_out_over_land(tmp_path):
    depth, data = cube()[0].drop_vars("time"), observed().where(cube().lon < -19.5)
    with staged(data, covariate=saved(depth, tmp_path / "depth.nc")) as (job, record):
        (found,) = covariate_inputs.fit(job, record)[1].covariates
        values = read(found.values, record)
    sea = depth.where(depth.lon < -19.5)
    assert found.static
    np.testing.assert_allclose(values[7], (sea - sea.mean()) / sea.std(), atol=1e-5)


def test_ghrsst_quality_is_applied(tmp_path):
    other = cube().to_dataset()
    other["quality_level"] = xr.where(other.other > 12, 2, 5).astype("i1")
    reference = saved(other, tmp_path / "l3.nc")
    np.testing.assert_array_equal(np.isnan(taken(reference)), cube() > 12)
    assert np.isfinite(taken(reference, min_quality=2)).all()


def test_under_log_only_a_positive_field_is_logged():
    stray, depth = cube(), cube()[0].drop_vars("time")
    stray[3, 4, 5:7], depth[0, 0] = [0, -0.01], 0
    given = [stray, cube() - 11, depth, depth + 1]
    with staged(observed(), covariate=given, log=True) as (job, record):
        models, record = covariate_inputs.fit(job, record)
        values = read(record.covariates[0].values, record)
    assert [model.scaling.log for model in models] == [True, False, False, True]
    assert len({each.name for each in record.covariates}) == 4
    logged = np.log10(stray.where(stray > 0))
    np.testing.assert_allclose(values, (logged - logged.mean()) / logged.std(), atol=1e-4)


@pytest.mark.parametrize(
    ("other", "fault"),
    [
        (cube(lon=LON + 2), "does not overlap the input in space"),
        (cube(lat=-LAT, lon=LON + 180), "does not overlap the input in space"),
        (cube(DAYS + 12), "does not overlap the input in time: it runs from 2021-03-06"),
        (cube() * np.nan, "has no value"),
        (cube().drop_vars("time"), "has no dates"),
        (cube(lat=LAT[:5]).drop_vars(["lat", "lon"]), "no coordinates"),
        (cube().where(cube() < 13, -999), "--missing-value=-999"),
        (observed().astype("f4").rename("copy"), "own input"),
    ],
)
def test_an_unusable_covariate_is_refused_by_name(other, fault, tmp_path):
    with pytest.raises(InputError, match=f"covariate .*b.nc#{other.name} of sst .*{fault}"):
        taken(saved(other, tmp_path / "b.nc"))


def test_another_variable_is_copied_only_if_it_has_to_be():
    coarse = cube(DAYS[::3], np.arange(38, 44, 0.25), np.arange(-23, -17, 0.25))
    others = cube(), cube(DAYS[2:] + 0.4), coarse, cube(lon=LON + 50)
    with staged(observed(), *others) as (job, record, *rest):
        made, array = [], job.array
        job.array = lambda *arguments: made.append(arguments) or array(*arguments)
        same, later, regridded, apart = (
            own.scaling.backward(read(from_record(job, record, own).values, record)) for own in rest
        )
    assert len(made) == 1
    np.testing.assert_allclose(same, cube(), atol=1e-5)
    np.testing.assert_allclose(later[2:], others[1], atol=1e-5)
    np.testing.assert_allclose(regridded[:10], cube()[:10], atol=0.01)
    assert np.isnan(later[:2]).all() and np.isnan(apart).all()
