"""Opening a variable with several levels."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from archives import save, save_daily, sea
from xdineof.errors import InputError
from xdineof.reading import levels, open_series, series_from_xarray
from xdineof.settings import Settings

SURFACE = sea(5, 6, 7)
DEPTH = xr.DataArray(np.float32([0.494025, 10, 20]), dims="depth")
DEEP = xr.concat([SURFACE - step for step in range(3)], DEPTH).transpose("time", "depth", ...)


def values(series):
    return series.values[tuple(slice(0, size) for size in series.shape)]


def test_each_level_has_its_own_values_and_mask(tmp_path):
    mask = (DEEP.lat < 35.22 - DEEP.depth / 50) & (DEEP.lon > 0)
    path = str(save(DEEP.assign(mask=mask), tmp_path / "a.nc"))
    found = open_series([path], Settings(mask=f"{path}#mask"))
    assert [series.name for series in found] == ["sst@0.494025", "sst@10", "sst@20"]
    assert [series.domain.sum() for series in found] == [35, 7, 0]
    for index, series in enumerate(found):
        assert_array_equal(values(series), DEEP.sst[:, index])


def test_files_may_order_their_levels_differently_but_not_have_others(tmp_path):
    save_daily(DEEP.isel(time=slice(3)), tmp_path)
    save(DEEP.isel(time=3, depth=[2, 0, 1]), tmp_path / "turned.nc")
    save(DEEP.isel(time=[4], depth=[0, 1]), tmp_path / "short.nc")
    with pytest.raises(InputError, match=r"short.nc has other levels of sst.*--skip-bad-files"):
        open_series([str(tmp_path)], Settings())
    for index, series in enumerate(open_series([str(tmp_path)], Settings(skip_bad_files=True))):
        assert_array_equal(values(series), DEEP.sst[:4, index])


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (DEEP.assign_coords(depth=[1, 1, 2]), "repeated levels"),
        (DEEP.assign_coords(depth=["a", "b", "c"]), "choose one with --level"),
        (DEEP.rename(depth="other"), "choose one with --level"),
        (DEEP.reindex(depth=np.arange(levels.MAX_LEVELS + 1.0)), "at most 200"),
    ],
)
def test_what_is_no_axis_of_levels_is_refused(data, message):
    with pytest.raises(InputError, match=message):
        series_from_xarray(data, Settings())


def test_a_level_has_the_settings_of_its_variable():
    settings = Settings.parse({"variables": [{"name": "chl", "log": True}, {"name": "chl@1"}]})
    assert settings.variable("chl@-2.5").log and settings.variable("chl@1e+06").log
    assert settings.variable("chl@-2.5").level == -2.5
    assert not settings.variable("chl@1").log
