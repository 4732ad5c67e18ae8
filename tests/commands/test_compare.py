"""Methods and baselines are scored on observations that none of them saw."""

import json

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xdineof
from xdineof.cli import main
from xdineof.commands.compare import trial
from xdineof.simulation import cloudy_sea
from xdineof_tasks import baselines

SEA = cloudy_sea((20, 18, 24))


def rms(values):
    return float(np.sqrt((values**2).mean()))


def test_the_baselines_agree_with_numpy():
    values, days = SEA.sst.values[:, :8], np.arange(20.0) ** 1.5
    linear = baselines.linear(values, days)
    for pixel in np.ndindex(values.shape[1:]):
        seen = np.isfinite(own := values[:, *pixel])
        assert_allclose(linear[:, *pixel], np.interp(days, days[seen], own[seen]), rtol=1e-5)
    seasonal = baselines.climatology(
        np.array([1, 5, 3, np.nan, np.nan]), np.array([0, 0.5, 0, 0.5, 0.9])
    )
    assert_array_equal(seasonal, [2, 5, 2, 5, 3])


def test_its_scores_are_those_of_a_fill_of_the_hidden_set(tmp_path, capsys):
    SEA.sst.isel(lat=slice(None, None, -1)).transpose("lon", "time", "lat").to_netcdf(
        tmp_path / "in.nc"
    )
    outputs = [f"--output={tmp_path / name}" for name in ("set.nc", "a.png")]
    assert main(["compare", str(tmp_path / "in.nc"), "--method", "auto", "--json", *outputs]) == 0
    scores = json.loads(capsys.readouterr().out)["variables"]["sst"]["methods"]
    assert list(scores) == ["auto", "linear", "climatology"]
    assert scores["auto"]["skill"] > 0.2 and 0.7 < scores["auto"]["z"] < 1.4
    hidden = xr.load_dataset(tmp_path / "set.nc")
    xr.testing.assert_equal(
        hidden.sst.fillna(hidden.sst_hidden), xr.load_dataarray(tmp_path / "in.nc")
    )
    assert 0.04 < hidden.sst_hidden.count() / SEA.sst.count() < 0.2
    assert not (hidden.sst + hidden.sst_hidden).count()

    other = hidden.sst.interpolate_na("time")
    other = other.fillna(hidden.sst.mean("time")).rename("theirs") + 273.15
    other.assign_attrs(units="K").to_netcdf(tmp_path / "other.nc")
    xdineof.fill(tmp_path / "set.nc", var="sst", output=(store := tmp_path / "a.zarr"))
    found = xdineof.validate(store, f"{tmp_path}/set.nc#sst_hidden", against=tmp_path / "other.nc")
    for key in ("rmse", "bias", "z"):
        assert found["scores"]["all"][key] == pytest.approx(scores["auto"][key], rel=1e-3)
    expected = rms(other - 273.15 - hidden.sst_hidden)
    assert found["against"]["scores"]["all"]["other_rmse"] == pytest.approx(expected, rel=1e-3)
    points = hidden.sst_hidden.to_dataframe("sst").dropna()
    points.to_csv(tmp_path / "points.csv")
    found = xdineof.validate(store, tmp_path / "points.csv", against=tmp_path / "other.nc")
    assert found["against"]["scores"]["all"]["other_rmse"] == pytest.approx(expected, rel=1e-3)


@pytest.mark.slow
def test_nothing_of_the_hidden_values_reaches_a_method():
    hide = SEA.sst.notnull() & (SEA.lon < 10.4) & (SEA.time.dt.day % 4 == 0)
    plain, raised = (
        xdineof.compare(SEA.sst + shift * hide, validation=hide, method="oi") for shift in (0, 5)
    )
    assert_allclose(plain.bias - raised.bias, 5, atol=1e-4)
    assert plain.points == hide.sum()


@pytest.mark.slow
def test_every_method_on_two_variables_in_a_table(tmp_path, capsys):
    SEA[["sst"]].assign(chl=10 ** (19 - SEA.sst)).to_netcdf(tmp_path / "in.nc")
    flags = ["--var", "sst", "--var", "chl", "--log", "--modes", "3"]
    assert main(["compare", str(tmp_path / "in.nc"), *flags]) == 0
    printed = capsys.readouterr().out
    assert "the whole record: 20 images" in printed and "chl, in log10" in printed
    assert [printed.count(f"\n{name} ") for name in ("auto", "smoother", "linear")] == [2] * 3


def test_a_large_record_is_compared_on_a_stated_part_with_data(monkeypatch):
    for name, value in {"MOST_CELLS": 1500, "FEWEST_IMAGES": 15, "SMALLEST_SIDE": 10}.items():
        monkeypatch.setattr(trial, name, value)
    found = xdineof.compare(SEA.sst.where((SEA.lon > 10.8) & (SEA.lat < 35.5)), method="linear")
    assert found.compared_on == (
        "a part, 17% of the record: 15 images from 2020-04-06 to 2020-04-20, on 10 x 10 cells, at "
        "latitudes 35 to 35.45 and longitudes 10.84 to 11.38"
    )


@pytest.mark.parametrize(
    ("options", "words"),
    [({"method": "best"}, "no method 'best'"), ({"output": "a.txt"}, "no known form")],
)
def test_bad_options_are_named(options, words):
    with pytest.raises(xdineof.InputError, match=words):
        xdineof.compare(SEA.sst, **options)
