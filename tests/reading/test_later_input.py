"""Updates, recipes and refits read as the fill did, also for a store of earlier rules."""

import json

import numpy as np
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal

import xdineof
from reading.samples import flag_like, observations, saved
from xdineof import InputError
from xdineof.reading import compatibility

QUICK = {"method": "dineof", "modes": 1, "filter_alpha": 0}
pytestmark = pytest.mark.slow


def scenes():
    data = observations(6, 6, 8).rename(sst="chl")
    data.chl.attrs = {"units": "mg m-3"}
    data["QA"] = flag_like(data.chl, np.uint16([64, 64, 8, 64, 64, 16, 64]))
    data["chl_error"] = flag_like(data.chl, np.int16(30), units="%")
    return data


def deliver(data, folder, name, days):
    for day in days:
        saved(data.isel(time=day - 1, drop=True), folder / f"{name.format(day)}.nc")


def held(store):
    return xr.open_zarr(store, group="observations").load()


def days_of(store):
    return held(store).time.dt.strftime("%m-%d").values.tolist()


def test_rules_and_patterns_in_a_recipe(tmp_path):
    data, folder, store = scenes(), tmp_path / "in", tmp_path / "out.zarr"

    def run(rule, pattern, more=""):
        lines = [f"{key} = {json.dumps(value)}" for key, value in QUICK.items()]
        lines += ['inputs = "in"', 'output = "out.zarr"', more, "[[variables]]", 'name = "chl"']
        lines += [f'keep_where = ["{rule}"]', f'date_pattern = "{pattern}"']
        (tmp_path / "recipe.toml").write_text("\n".join(lines))
        return xdineof.run(tmp_path / "recipe.toml")

    name = "2020010{0}_x_2020020{0}"
    deliver(data, folder, name, range(1, 5))
    run("QA bit 3 == 0", "%Y%m%d_x")
    deliver(data, folder, name, [5])
    assert run("QA bit 3 == 0", "%Y%m%d_x")["action"] == "updated"
    deliver(data, folder, name, [6])
    xdineof.update(folder, output=store)
    xdineof.refit(store)
    assert_array_equal(held(store).chl, data.chl.where(data.QA != 8))
    assert days_of(store) == [f"01-0{day}" for day in range(1, 7)]
    with pytest.raises(InputError, match="--keep-where does not apply to a refit"):
        xdineof.refit(store, keep_where="all")

    with pytest.raises(InputError, match="the change of keep_where reads them otherwise"):
        run("QA bits 3-4 == 0", "%Y%m%d_x")
    run("QA bits 3-4 == 0", "%Y%m%d_x", "overwrite = true")
    assert_array_equal(held(store).chl, data.chl.where(data.QA == 64))
    with pytest.raises(InputError, match=r"lose 6 images .* date_pattern changed"):
        run("QA bits 3-4 == 0", "x_%Y%m%d")
    run("QA bits 3-4 == 0", "x_%Y%m%d", "overwrite = true")
    assert days_of(store) == [f"02-0{day}" for day in range(1, 7)]


def test_a_store_of_earlier_rules_keeps_its_dates_and_errors(tmp_path, caplog):
    data, folder, store = scenes(), tmp_path / "in", tmp_path / "out.zarr"
    name = "LC08_L2SP_044034_2020010{0}_2020011{0}_02_T1"
    deliver(data, folder, name, range(1, 5))
    with compatibility.continuing({}):
        xdineof.fill(folder, output=store, error_var="chl_error", **QUICK)
    del zarr.open_group(store).attrs[compatibility.ATTRIBUTE]
    xdineof.refit(store)
    deliver(data, folder, name, [5, 6])
    caplog.clear()
    xdineof.update(folder, output=store)
    assert days_of(store) == [f"01-{day:02}" for day in range(6, 12)]
    assert_array_equal(held(store).chl_error, data.chl * 0 + 30)
    assert "dates chl wrongly" in caplog.text and "errors of chl in other units" in caplog.text

    xdineof.fill(folder, output=store, error_var="chl_error", overwrite=True, **QUICK)
    assert days_of(store) == [f"01-0{day}" for day in range(1, 7)]
    assert_allclose(held(store).chl_error, data.chl * 0.3, rtol=1e-6)
