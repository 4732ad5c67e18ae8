"""Codes among measurements, and valid ranges in other types than their variables."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xdineof
from reading.samples import flag_like, in_memory, observations, raw_file, read, saved, whole
from xdineof import InputError

f4, i1, u1, i2 = np.float32, np.int8, np.uint8, np.int16
nan = np.nan
ICE = {"flag_meanings": "pole_hole land", "scale_factor": f4(0.01)}


@pytest.mark.parametrize(
    ("raw", "attrs", "kept"),
    [
        (u1([250, 211, 40]), {"flag_values": u1([211, 250]), "flag_meanings": "night cloud"}, 40),
        (u1([251, 254, 40]), ICE | {"flag_values": u1([251, 254])}, 0.4),
        (u1([251, 254, 40]), ICE | {"flag_values": i1([-5, -2])}, 0.4),
        (i1([-5, -2, 40]), ICE | {"flag_values": i1([-5, -2]), "_Unsigned": "true"}, 0.4),
        (u1([251, 254, 40]), ICE | {"flag_values": f4([2.51, 2.54])}, 0.4),
        (u1([251, 254, 40]), ICE | {"flag_values": "{251,254}"}, 0.4),
        (i2([0, 1, 250]), {"mask_values": i2([0, 1]), "units": "K"}, 250),
        (u1([0, 1, 40]), {"flag_values": u1([0, 1]), "valid_min": u1(2)}, 40),
        (u1([250, 211, 0]), {"Key": "0-100=snow, 0=none, 211=night, 250=cloud"}, 0),
        (f4([250, 101, 40]), {"valid_range": u1([0, 100])}, 40),
        (i2([250, 101, 40]), {"valid_range": np.int32([0, 100]), "scale_factor": 0.01}, 0.4),
        (i2([250, 101, 40]), {"valid_range": f4([0, 100]), "scale_factor": 0.01}, 0.4),
        (u1([255, 251, 200]), {"valid_range": i1([0, -6])}, 200),
    ],
)
def test_codes_are_gaps_in_files_and_after_xarray(tmp_path, raw, attrs, kept):
    path = raw_file(tmp_path / "a.nc", raw, **attrs)
    for series in (read(path), in_memory(xr.load_dataset(path))):
        assert_allclose(whole(series)[0, 0], [nan, nan, kept], rtol=1e-6)
        assert not {"flag_values", "flag_meanings", "Key"} & set(series.attrs)


def test_snow_under_cloud_is_filled_with_snow():
    snow = (observations(12, 8, 8).sst * 3).fillna(250).astype("u1").rename("snow")
    snow.attrs = {"units": "percent", "flag_values": u1([211, 250]), "flag_meanings": "night cloud"}
    filled = xdineof.fill(snow, method="dineof", modes=1, filter_alpha=0).snow
    assert 50 < filled.where(snow == 250).mean() < 70


def test_an_image_of_nothing_but_codes_does_not_discredit_the_range(tmp_path):
    path = raw_file(tmp_path / "a.nc", f4([250, 211, 239]), valid_range=u1([0, 100]))
    assert np.isnan(whole(read(path))).all()


def test_a_range_on_floats_counts_although_few_values_are_in_it(tmp_path):
    raw = np.arange(-1000, 1000, 20.5, f4)
    series = read(raw_file(tmp_path / "a.nc", raw, valid_range=u1([0, 100])))
    assert_array_equal(whole(series)[0, 0], np.where((raw >= 0) & (raw <= 100), raw, nan))


def test_a_range_that_fits_only_the_physical_values_is_taken_so(tmp_path, caplog):
    raw = np.append(np.arange(500, 3000, 25), 4600).astype("i2")
    series = read(raw_file(tmp_path / "a.nc", raw, scale_factor=0.01, valid_range=f4([-2, 45])))
    assert_allclose(whole(series)[0, 0], [*raw[:-1] / 100, nan])
    assert np.isnan(series.values[0:1, 0:1, 100:101]).all()
    assert_allclose(series.values[0:1, 0:1, 0:1], 5)
    assert series.valid_range == (-2, 45) and "taken in physical units" in caplog.text


def test_the_declared_range_is_given_in_physical_units(tmp_path):
    packing = {"scale_factor": 0.01, "add_offset": 273.0}
    path = raw_file(tmp_path / "a.nc", i2([0, 1]), valid_range=i2([-300, 4500]), **packing)
    assert read(path).valid_range == in_memory(xr.load_dataset(path)).valid_range == (270, 318)
    assert in_memory(observations()).valid_range == (-np.inf, np.inf)


def test_a_map_of_classes_loses_only_its_cloud():
    data = observations()
    meanings = {"flag_values": [1, 2, 3], "flag_meanings": "water ice cloud"}
    data["sst"] = flag_like(data.sst, u1([1, 2, 3]), **meanings)
    assert_array_equal(whole(in_memory(data)), data.sst.where(data.sst < 3))


def test_sea_ice_with_land_codes_is_the_variable_to_fill(tmp_path):
    data = observations().rename(sst="cdr_seaice_conc")
    data["melt_onset_day_cdr_seaice_conc"] = data.cdr_seaice_conc.drop_attrs(deep=False)
    data["surface"] = flag_like(
        data.cdr_seaice_conc, u1([0, 1]), flag_values=[0, 1], flag_meanings="sea land"
    )
    data.cdr_seaice_conc.attrs = {"flag_values": u1([251, 254]), "flag_meanings": "pole_hole land"}
    with pytest.raises(InputError, match=": cdr_seaice_conc, melt_onset_day_cdr_seaice_conc;"):
        in_memory(data)
    data.cdr_seaice_conc.attrs["standard_name"] = "sea_ice_area_fraction"
    assert read(saved(data, tmp_path / "a.nc")).name == "cdr_seaice_conc"
