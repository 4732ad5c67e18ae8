"""Errors in other units than their data."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from reading.samples import flag_like, in_memory, observations, read, saved, whole
from xdineof import InputError


def with_errors(ours, theirs, name="v", **attrs):
    data = observations().rename(sst=name)
    data[name].attrs = {"units": ours} if ours else {}
    data["e"] = flag_like(data[name], np.int16(4), **attrs, **({"units": theirs} if theirs else {}))
    return data


@pytest.mark.parametrize(
    ("ours", "theirs", "expected"),
    [
        ("degC", "kelvin", 4),
        ("K", "degF", 4 / 1.8),
        ("K", "mK", 0.004),
        ("K", "0.1 K", 0.4),
        ("K", "K^2", 2),
        ("m s-1", "cm/s", 0.04),
        ("m/s", "knots", 4 * 1852 / 3600),
        ("m/s", "(cm/s)^2", 0.02),
        ("mg m-3", "ug/L", 4),
        ("milligram m-3", "g m**-3", 4000),
        ("mm/day", "mm h-1", 96),
        ("%", "percent", 4),
        ("%", "1", 400),
        ("psu", "1", 4),
        ("psu", "psu^2", 2),
        ("furlongs", "furlongs", 4),
        ("K", None, 4),
        (None, "K", 4),
    ],
)
def test_errors_are_converted(ours, theirs, expected):
    data = with_errors(ours, theirs)
    series = in_memory(data, var="v", error_var="e")
    assert_allclose(whole(series, series.errors), data.v * 0 + expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("ours", "theirs", "long_name", "share"),
    [
        ("mg/m3", "0.01%", "", 4e-4),
        ("mg m-3", "%", "", 0.04),
        ("1", "percent", "relative uncertainty", 0.04),
        ("%", "%", "relative uncertainty", 0.04),
        ("mg m-3", None, "RMS difference of log10-transformed chlorophyll", 4 * np.log(10)),
    ],
)
def test_relative_errors_scale_with_their_values(tmp_path, ours, theirs, long_name, share):
    data = with_errors(ours, theirs, long_name=long_name)
    series = read(saved(data, tmp_path / "a.nc"), var="v", error_var="e")
    assert_allclose(whole(series, series.errors), data.v * share, rtol=1e-6)


def test_percent_of_a_fraction_are_points():
    data = with_errors("1", "%", "ice_conc")
    series = in_memory(data, var="ice_conc", error_var="e")
    assert_allclose(whole(series, series.errors), data.ice_conc * 0 + 0.04, rtol=1e-6)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [("K", "m"), ("mg m-3", "1"), ("m/s", "furlongs"), ("1", "%"), (None, "%"), ("K", "0 K")],
)
def test_other_errors_are_refused(ours, theirs):
    with pytest.raises(InputError, match=f"has e in .*{theirs}"):
        in_memory(with_errors(ours, theirs), var="v", error_var="e")


@pytest.mark.parametrize("units", ["cm2 s-2", "cm s-1"])
def test_variances_are_converted(units):
    data = with_errors("m/s", units)
    data["n"] = flag_like(data.v, 16)
    series = in_memory(data, var="v", variance_var="e", count_var="n")
    assert_allclose(whole(series, series.errors), data.v * 0 + 0.005, rtol=1e-6)
