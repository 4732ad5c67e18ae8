"""A DataArray serves wherever FILE#VAR does."""

import json
import pickle

import numpy as np
import pytest
import xarray as xr

import xdineof
from xdineof import InputError, Settings
from xdineof.commands.average.selection import Selection
from xdineof.conventions.references import named_files
from xdineof.reading import open_cycle, read_map, series_from_xarray
from xdineof.reading.references import array_digests
from xdineof.settings import ARRAY, Variable

QUICK = {"method": "dineof", "modes": 2, "filter_alpha": 0}


@pytest.fixture(scope="module")
def record():
    rng = np.random.default_rng(0)
    time = xr.date_range("2020-01-01", periods=20, freq="18D")
    values = np.sin(np.arange(20))[:, None, None] * rng.normal(size=(8, 9)) + 15
    values[rng.random(values.shape) < 0.2] = np.nan
    coords = {"time": time, "lat": np.arange(8.0), "lon": np.arange(9.0) - 4}
    return xr.DataArray(values, coords, name="sst")


@pytest.fixture(scope="module")
def maps(record):
    """Each saved another way round than the record."""
    rng = np.random.default_rng(1)
    image = record.isel(time=0, drop=True)
    cycle = image.fillna(15) * 0.1 + xr.DataArray(np.arange(12.0), {"month": np.arange(1, 13)})
    given = {
        "mask": image.copy(data=rng.random(image.shape) < 0.8),
        "validation": record.copy(data=rng.random(record.shape) < 0.1),
        "climatology": cycle,
    }
    return {
        key: array.assign_coords(lon=array.lon % 360).sortby("lon").isel(lat=np.s_[::-1]).T
        for key, array in given.items()
    }


@pytest.mark.parametrize("backing", ["numpy", "dask"])
def test_arrays_fill_as_their_files_do(record, maps, tmp_path, backing):
    for key, array in maps.items():
        array.rename("given").to_netcdf(tmp_path / f"{key}.nc")
    expected = xdineof.fill(record, **QUICK, **{key: f"{tmp_path}/{key}.nc#given" for key in maps})
    arrays = {k: a.chunk(lat=3) if backing == "dask" else a.rename(None) for k, a in maps.items()}
    found = xdineof.fill(record, Settings(**arrays), **QUICK)
    xr.testing.assert_equal(found, expected)
    inside = maps["mask"].assign_coords(lon=(maps["mask"].lon + 180) % 360 - 180)
    assert (found.sst.notnull().all("time") == inside).sum() == inside.size


def test_settings_record_a_marker_and_keep_the_array(maps):
    mask = maps["mask"]
    settings = Settings(validation=maps["validation"], variables=[Variable(name="sst", mask=mask)])
    recorded = json.loads(json.dumps(settings.recorded()))
    assert recorded["validation"] == recorded["variables"][0]["mask"] == ARRAY
    assert named_files(settings) == []
    again = Settings.parse(settings.model_dump(exclude_unset=True))
    assert again.variable("sst").mask.array is mask
    assert again.variable("sst").validation.array is maps["validation"]
    assert pickle.loads(pickle.dumps(settings)).variable("sst").mask.array.identical(mask)
    assert Settings(mask=mask) == Settings(mask=mask) != Settings(mask=~mask)


def test_a_recorded_array_is_asked_for_again(record, maps):
    with pytest.raises(InputError, match="give it again"):
        series_from_xarray(record, Settings.parse(Settings(mask=maps["mask"]).recorded()))


def test_what_cannot_be_aligned_is_refused(record, maps):
    with pytest.raises(InputError, match="mask: give FILE#VAR or an xarray DataArray, not ndarray"):
        Settings.parse({"mask": maps["mask"].values})
    (series,) = series_from_xarray(record, Settings())
    with pytest.raises(InputError, match="does not cover"):
        read_map(Settings(mask=maps["mask"][1:]).mask, series.grid)
    with pytest.raises(InputError, match="not a seasonal cycle"):
        open_cycle(Settings(mask=maps["climatology"].isel(month=np.s_[:5])).mask, series.grid)


def test_the_digest_follows_values_and_coordinates_but_not_chunks(maps):
    points = maps["validation"]
    changed = points.copy()
    changed[-1, -1, -1] = ~changed[-1, -1, -1]
    variants = points, points.chunk(time=3), changed, points.assign_coords(lat=points.lat + 1)
    first, chunked, *others = (array_digests(Settings(validation=each)) for each in variants)
    assert first == chunked
    assert first not in others


def test_an_average_selects_by_an_array(record):
    (series,) = series_from_xarray(record, Settings())
    north = (record.lat > 3) & record.lon.notnull()
    weights = Selection(mask=north.chunk()).weights(series.grid, {})
    np.testing.assert_array_equal(weights > 0, north)
