"""Undeclared sentinels, and data that needs a logarithm."""

import numpy as np
import pytest

from xdineof import InputError
from xdineof.reading import check_values, compatibility
from xdineof.settings import Variable

rng = np.random.default_rng(0)
SST = rng.normal(18, 4, 20_000)
CHLOROPHYLL = rng.lognormal(-1, 1.2, 20_000)


def check(values, name="v", log=False, bounds="auto", **attrs):
    v = np.float32(values).astype(float)
    counts = (v == v.min()).sum(), (v == v.max()).sum(), v.size
    options = Variable(name=name, log=log, bounds=bounds)
    check_values(name, v.min(), v.max(), *counts, v.mean(), v.std(), options, attrs)


@pytest.mark.parametrize(
    "sentinel", [-99, -999, -999.9, -9999, 999, 9999, -32768, -327.68, 1e20, -1e34]
)
@pytest.mark.parametrize("count", [1, 3000, 200_000])
@pytest.mark.parametrize("values", [SST, CHLOROPHYLL])
def test_sentinels_are_named(sentinel, count, values):
    with pytest.raises(InputError, match=f"in {count:,} cells") as error:
        check(np.append(values, [sentinel] * count))
    assert str(error.value).endswith(f"--missing-value={sentinel:g}")


def test_two_sentinels():
    with pytest.raises(InputError, match="=-9999 --missing-value=9999"):
        check(np.append(SST, [-9999, 9999] * 5000))


@pytest.mark.parametrize(
    "values",
    [
        SST,
        SST + 273.15,
        np.full(10, 999),
        np.zeros(10),
        np.maximum(SST - 20, -1.8),
        np.append(CHLOROPHYLL, [99.99] * 30),
        np.minimum(rng.normal(990, 8, 9000).round(), 999),
        np.minimum(rng.lognormal(2, 1.5, 9000), 999),
        np.minimum(rng.normal(9000, 3000, 9000), 9999),
        np.maximum(rng.normal(-4000, 1800, 9000), -9999),
        np.maximum(rng.normal(0, 25, 90000).round(), -99),
        np.append(np.zeros(9000), 99),
        np.minimum(rng.lognormal(35, 1, 9000), 1e17),
    ],
)
def test_legitimate_data_passes(values, caplog):
    check(values, log=True)
    assert not caplog.records


COVER = np.clip(rng.normal(60, 40, 20_000), 0, 100).round()


@pytest.mark.parametrize(
    ("name", "units", "values", "code"),
    [
        ("snow", "percent", COVER, 250),
        ("snow", "%", np.append(COVER, [211, 237, 239] * 20_000), 250),
        ("ice_conc", "%", COVER, 120),
        ("ice_conc", "%", COVER, -1),
        ("cdr_seaice_conc", "1", np.append(COVER, [251, 253] * 3000) / 100, 2.54),
        ("NDVI", "", COVER / 120, -3),
        ("LST_Day", "K", SST + 273, 0),
        ("sst", "degC", SST, -5),
        ("sst", "degC", SST, -273.15),
        ("chlor_a", "mg m-3", CHLOROPHYLL, -1),
    ],
)
def test_constants_that_the_quantity_cannot_take(name, units, values, code, caplog):
    coded = np.append(values, [code] * 3000)
    with pytest.raises(InputError, match=f"in 3,000 cells.* --missing-value={code:g}$"):
        check(coded, name, units=units)
    check(coded, name, bounds=(-300, 300), units=units)
    with compatibility.continuing({}):
        check(coded, name, units=units)
    assert "fill the input anew" in caplog.text


@pytest.mark.parametrize(
    ("name", "units", "values"),
    [
        ("ice_conc", "%", COVER),
        ("ice_conc", "1", COVER),
        ("ice_conc", "1", np.append(np.zeros(9000), [100] * 20)),
        ("raw_ice_conc", "%", (COVER + rng.normal(0, 3, len(COVER))).round()),
        ("NDVI", "", COVER * 90),
        ("oxygen_saturation", "%", np.minimum(COVER * 2, 150)),
        ("sst", "K", np.maximum(SST - 18, -1.8)),
        ("sst_anomaly", "K", np.maximum(SST - 18, -5)),
        ("sst", "degC", np.maximum(SST - 18, -2)),
        ("aod", "1", np.maximum(CHLOROPHYLL - 0.2, -0.05)),
        ("chlor_a", "mg m-3", np.maximum(np.log10(CHLOROPHYLL), -1)),
    ],
)
def test_noise_clipping_and_other_scales_pass(name, units, values, caplog):
    check(values, name, log=True, units=units)
    assert not caplog.records


def test_log_is_suggested_only_where_it_suits(caplog):
    for values, options, expected in [
        (CHLOROPHYLL, {}, True),
        (CHLOROPHYLL**0.4, {"name": "CHL"}, True),
        (CHLOROPHYLL, {"log": True}, False),
        (np.log10(CHLOROPHYLL), {"name": "chlor_a"}, False),
        (SST, {}, False),
        (np.maximum(CHLOROPHYLL - 1, 0), {"name": "rain"}, False),
    ]:
        caplog.clear()
        check(values, **options)
        assert ("--log" in caplog.text) == expected
