import numpy as np
import pytest
from cf_units import Unit

from xdineof.output import cf


@pytest.mark.parametrize(
    ("spelling", "kelvin"),
    [(s, 293.15) for s in ("degree Celsius", "degrees C", "Degrees_Celsius", "C", "°C", "degC")]
    + [(s, 293.15) for s in ("Celsius", "deg C", "deg_C", "degrees_centigrade", "DEGC", "℃")]
    + [(s, 20) for s in ("K", "k", "Kelvin", "degrees Kelvin", "deg K", "degK", "°K")]
    + [(s, 266.483) for s in ("degF", "degrees Fahrenheit")],
)
def test_udunits_reads_every_spelling_of_a_temperature_rightly(spelling, kelvin):
    attrs = cf.value_attrs("sst", {"units": spelling})
    assert Unit(attrs["units"]).convert(20.0, "K") == pytest.approx(kelvin, abs=1e-3)
    assert attrs.get("original_units", attrs["units"]) == spelling


@pytest.mark.parametrize(
    "spelling", ["degC", "kelvin", "mg m^-3", "cm/s", "1", "furlongs per week"]
)
def test_other_units_are_left_alone(spelling):
    attrs = cf.value_attrs("x", {"units": spelling})
    assert attrs["units"] == spelling and "original_units" not in attrs


@pytest.mark.parametrize(("spelling", "units"), [("unitless", "1"), ("NTU", "1"), ("PSU", "1e-3")])
def test_values_and_errors_get_the_same_mended_units(spelling, units):
    assert cf.value_attrs("x", {"units": spelling})["units"] == units
    assert cf.difference_attrs("error", {"units": spelling}, log=False)["units"] == units


def test_errors_and_anomalies_are_temperature_differences():
    error = cf.difference_attrs("error", {"units": "degC"}, log=False)
    anomaly = cf.value_attrs("sst_anomaly", {"units": "degC"})
    assert error["units_metadata"] == anomaly["units_metadata"] == "temperature: difference"


def test_a_standard_name_that_is_prose_is_set_aside():
    attrs = cf.value_attrs("sst", {"standard_name": "sea temp."})
    assert attrs == {"long_name": "sst", "original_standard_name": "sea temp."}


def test_mended_attribute_names_replace_nothing():
    attrs = {"a b": 1, "a_b": np.int8(2), "1st": "x", "scale factor": 3, "blank": "", "bad": np.nan}
    assert cf.plain(attrs) == {"a_b_": 1, "a_b": 2, "attribute_1st": "x", "scale_factor_": 3}
