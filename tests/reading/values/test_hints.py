"""Undeclared sentinels, and data that needs a logarithm."""

import numpy as np
import pytest

from xdineof import InputError
from xdineof.reading import check_values
from xdineof.settings import Variable

rng = np.random.default_rng(0)
SST = rng.normal(18, 4, 20_000)
CHLOROPHYLL = rng.lognormal(-1, 1.2, 20_000)


def check(values, name="v", log=False, **attrs):
    v = np.float32(values).astype(float)
    counts = (v == v.min()).sum(), (v == v.max()).sum(), v.size
    check_values(
        name, v.min(), v.max(), *counts, v.mean(), v.std(), Variable(name=name, log=log), attrs
    )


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
