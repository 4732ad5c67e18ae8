"""Directions are filled through their sine and cosine."""

import numpy as np
import pytest
import xarray as xr

import xdineof
from reading.exports import QUICK, cloudy, field, observed
from xdineof.conventions.directions import is_direction

TURNING = field(0, 25, 20) + 30 * xr.DataArray(np.arange(12), dims="lat")
TRUTH = (
    (TURNING % 360).rename("wdir").assign_attrs(units="degree", standard_name="wind_from_direction")
)
DATA = cloudy(TRUTH)


def miss(values, truth=TRUTH):
    return (values - truth + 180) % 360 - 180


def rms(values):
    return float(np.sqrt((values**2).mean()))


@pytest.mark.parametrize("lazy", [False, True])
def test_a_direction_all_round_the_compass(lazy, caplog):
    result = xdineof.fill(DATA.chunk() if lazy else DATA).compute()
    misses = miss(result.wdir).where(DATA.isnull())
    assert rms(misses) < 4 and not caplog.text
    assert result.wdir.min() >= 0 and result.wdir.max() < 360
    assert 0.5 < rms(misses / np.hypot(result.wdir_error, result.wdir_error.noise_std)) < 1.5
    assert result.wdir.standard_name == "wind_from_direction"
    assert ((result.wdir_flag == 1) == DATA.notnull()).all()


@pytest.mark.slow
def test_its_store_is_updated_refitted_and_validated(tmp_path):
    DATA[:16].to_netcdf(tmp_path / "first.nc")
    xdineof.fill(tmp_path / "*.nc", output=(store := tmp_path / "a.zarr"), method="dineof")
    DATA[16:].to_netcdf(tmp_path / "second.nc")
    assert xdineof.update(tmp_path / "*.nc", output=store)["action"] == "updated"
    assert rms(miss(xr.open_zarr(store).wdir[16:])) < 6
    xdineof.refit(store, method="smoother")
    assert abs(miss(observed(store, "wdir"), DATA)).max() < 1e-3
    scores = xdineof.validate(store, TRUTH)["scores"]["all"]
    assert scores["rmse"] == pytest.approx(rms(miss(xr.open_zarr(store).wdir)), rel=1e-4)
    assert {"wdir_sine", "wdir_cosine"} <= set(xdineof.average(store))
    assert xdineof.report(store)


@pytest.mark.parametrize("output", ["a.nc", "a.tif"])
def test_it_is_exported(tmp_path, output):
    assert rms(miss(xdineof.fill(DATA, output=tmp_path / output, method="dineof").wdir)) < 6


def test_a_code_is_not_taken_for_an_angle():
    with pytest.raises(xdineof.InputError, match="--missing-value=-999"):
        xdineof.fill(DATA.fillna(-999), **QUICK)


def test_bounds_in_degrees_ask_for_plain_numbers(caplog):
    assert "wdir_sine" not in xdineof.fill(DATA, bounds=(0, 360), **QUICK)
    assert "is filled as a plain number" in caplog.text


@pytest.mark.parametrize(
    ("name", "attrs", "expected"),
    [
        ("mwd", {"units": "Degree true"}, True),
        ("v", {"standard_name": "sea_water_velocity_to_direction"}, True),
        ("v", {"standard_name": "sea_surface_wave_directional_spread", "units": "degree"}, False),
        ("wind_dir_std", {"units": "degree"}, False),
        ("u", {"long_name": "speed in the x direction", "units": "m/s"}, False),
        ("sst", {"units": "degree"}, False),
    ],
)
def test_what_counts_as_one(name, attrs, expected):
    assert is_direction(name, attrs) == expected
