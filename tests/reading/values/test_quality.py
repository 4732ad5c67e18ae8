"""Quality flags, by default and by rule."""

import logging

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import xdineof
from reading.samples import flag_like, in_memory, observations, read, saved, whole
from xdineof import InputError
from xdineof.reading.values.meanings import plain_name, says_bad

QUICK = {"method": "dineof", "modes": 1, "filter_alpha": 0}
RADAR = (
    "no_qc_performed good_data probably_good_data bad_data_that_are_potentially_correctable "
    "bad_data"
)


def currents():
    data = observations(8, 6, 8).rename(sst="u")
    data.u.attrs = {"units": "m s-1", "ancillary_variables": "absent, u_qc"}
    codes = np.int8([0, 1, 1, 2, 3, 4, 1, 1, -127, 1, 1])
    data["u_qc"] = flag_like(data.u, codes, flag_values=np.int8(range(5)), flag_meanings=RADAR)
    data.u_qc.attrs["_FillValue"] = np.int8(-127)
    return data


@pytest.mark.parametrize(
    "meaning",
    [
        *("bad_data", "Probably-Bad", "potentially_correctable_bad_data", "fail", "erroneous"),
        *("unreliable", "invalid_due_to_bad_input_qf", "not_produced_due_to_cloud", "do_not_use"),
        *("missing_value", "no_data", "no_retrieval_qf", "cloud", "cloud shadow", "not_valid"),
    ],
)
def test_meanings_that_say_bad(meaning):
    assert says_bad(plain_name(meaning))


@pytest.mark.parametrize(
    "meaning",
    [
        *("no_qc_performed", "probably_good_data", "not_evaluated", "suspect", "nominal_value"),
        *("invalid_ice_mask_applied", "open_water_filtered", "no_data_inconsistency_detected"),
        *("cloud_free", "no_cloud", "no_failure", "degraded_due_to_bad_angle_qf", "land", "badger"),
        *("valid_input_data_qf", "bad_value_replaced", "No_input_data"),
    ],
)
def test_meanings_that_do_not(meaning):
    assert not says_bad(plain_name(meaning))


@pytest.mark.parametrize("form", ["file", "dask"])
def test_bad_currents_are_left_out_and_counted(tmp_path, caplog, form):
    caplog.set_level(logging.INFO)
    data = currents()
    given = saved(data, tmp_path / "a.nc") if form == "file" else data.chunk(time=3)
    xdineof.fill(given, output=tmp_path / "out.zarr", **QUICK)
    bad = data.u_qc.isin([3, 4])
    stored = xr.open_zarr(tmp_path / "out.zarr", group="observations").u.values
    assert stored.tobytes() == data.u.where(~bad).values.tobytes()
    assert f"u: {int(data.u.where(bad).count())} values" in caplog.text
    assert "flagged as bad in u_qc" in caplog.text


def test_the_default_gives_way_to_all_and_to_a_rule_on_the_flag():
    data = currents()
    assert_array_equal(whole(in_memory(data, keep_where="all")), data.u)
    expected = data.u.where(data.u_qc.isin([0, 1, 2, 3]))
    assert_array_equal(whole(in_memory(data, keep_where="u_qc is not bad_data")), expected)
    expected = data.u.where(~data.u_qc.isin([3, 4]) & (data.lat > 11) & (data.u < 20))
    assert_array_equal(whole(in_memory(data, keep_where=["lat > 11", "u < 20"])), expected)


def test_fields_of_bits_and_single_bits():
    data = observations()
    data.sst.attrs["ancillary_variables"] = "DQF status"
    data["DQF"] = flag_like(
        data.sst,
        np.uint8([0, 1, 2, 4, 6]),
        flag_masks=[3, 3, 3, 4],
        flag_values=[0, 1, 2, 4],
        flag_meanings="good_qf degraded_qf invalid_qf night_qf",
    )
    codes = np.uint64([0, 1, 2**63, 2**63 + 1, 2**62 + 1, 0, 0])
    data["status"] = flag_like(
        data.sst, codes, flag_masks=np.uint64([1, 2**63]), flag_meanings="failed coast"
    )
    good = ~data.DQF.isin([2, 6])
    assert_array_equal(whole(in_memory(data)), data.sst.where(good & (data.status % 2 == 0)))
    by_rule = in_memory(data, keep_where="status is coast")
    assert_array_equal(whole(by_rule), data.sst.where(good & (data.status >= 2**63)))


@pytest.mark.parametrize(
    ("attrs", "kept"),
    [
        ({"flag_masks": [1, 2, 3], "flag_meanings": "good fair bad"}, [0, 1, 2, 4, 5]),
        ({"flag_values": [1, 2, 4, 8], "flag_meanings": "day glint bad coast"}, [0, 1, 2, 3]),
        ({"flag_masks": [0, 1, 2], "flag_meanings": "no_data day not_used"}, [1, 2, 3, 4, 5]),
        ({"flag_values": "0b, 1b", "flag_meanings": "very good, very bad"}, [0, 2, 3, 4, 5]),
        ({"flag_values": [0, 1], "flag_meanings": "not bad very bad"}, [0, 1, 2, 3, 4, 5]),
        ({"Key": "0=best, 1=good, 3=poor-not used, 5=no data"}, [0, 1, 2, 4]),
    ],
)
def test_flags_as_providers_really_describe_them(attrs, kept):
    data = observations()
    data.sst.attrs["ancillary_variables"] = "qc"
    data["qc"] = flag_like(data.sst, np.int8(range(6)), **attrs)
    assert_array_equal(whole(in_memory(data)), data.sst.where(data.qc.isin(kept)))


def test_ghrsst_levels_are_left_to_min_quality():
    data = observations()
    data.sst.attrs["ancillary_variables"] = "quality_level"
    data["quality_level"] = flag_like(
        data.sst, np.int8([1, 5]), flag_values=[1, 5], flag_meanings="bad_data best_quality"
    )
    assert_array_equal(whole(in_memory(data, min_quality=0)), data.sst)


@pytest.mark.parametrize("rule", ["QC_Day bits 0-1 == 0", "QC_Day in 0, 64"])
def test_the_best_modis_quality_counts_although_it_is_the_fill_value(tmp_path, rule):
    data = observations()
    data["QC_Day"] = flag_like(data.sst, np.uint8([0, 1, 2, 64, 65]), _FillValue=np.uint8(0))
    path, expected = saved(data, tmp_path / "a.nc"), data.sst.where(data.QC_Day % 4 == 0)
    assert_array_equal(whole(read(path, keep_where=rule)), expected)
    assert_array_equal(whole(in_memory(xr.load_dataset(path), keep_where=rule)), expected)


def test_values_are_compared_unpacked_and_errors_go_with_them():
    data = observations()
    data["sd"] = flag_like(data.sst, np.int16([29, 30, 31, 60]), scale_factor=np.float32(0.01))
    for rule, kept in {"sd <= 0.3": [29, 30], "sd < .3": [29], "sd == 6e-1": [60]}.items():
        series = in_memory(data, var="sst", keep_where=rule, error_var="sd")
        assert_array_equal(whole(series), data.sst.where(data.sd.isin(kept)))
        assert_array_equal(np.isnan(whole(series, series.errors)), np.isnan(whole(series)))


@pytest.mark.parametrize(
    ("rule", "fault"),
    [
        ("qc == 1", "no variable 'qc' on the grid of u; choose from: u_qc"),
        ("u_qc is good", "no meaning 'good' in u_qc; .* choose from: no_qc_performed, good_data"),
        ("u_qc bit 8 == 0", "only 8 bits in u_qc"),
        ("lat is north", "give numbers or bits"),
    ],
)
def test_rules_that_do_not_fit_the_file(rule, fault):
    with pytest.raises(InputError, match=fault):
        in_memory(currents(), keep_where=rule)
