"""What a run prints, so that its user can tell whether to trust it."""

import json

import numpy as np
import pytest
import xarray as xr

import xdineof
from xdineof.cli import console, main
from xdineof.simulation import cloudy_sea

SEA = cloudy_sea((30, 14, 16))
QUICK = ["--method", "dineof", "--modes", "2", "--filter-alpha", "0"]


def printed_by(data, folder, capsys, *flags):
    data.to_netcdf(folder / "in.nc")
    assert main(["fill", str(folder / "in.nc"), "-o", str(folder / "a.zarr"), *QUICK, *flags]) == 0
    return capsys.readouterr()


def test_a_short_run_prints_its_scores_and_little_else(tmp_path, capsys):
    out, err = printed_by(SEA.sst, tmp_path, capsys, "--forecast", "9d")
    assert len((out + err).splitlines()) <= 6 and "no data" not in out
    seen = xr.open_zarr(tmp_path / "a.zarr", group="observations").load().isel(time=slice(30))
    score = json.loads(xr.open_zarr(tmp_path / "a.zarr").validation)["sst"]
    misses = []
    for pixel in np.argwhere(seen.sst_validation.any("time").values):
        values, points = seen.sst.values[:, *pixel], seen.sst_validation.values[:, *pixel] > 0
        kept = np.flatnonzero(np.isfinite(values) & ~points)
        misses += list(np.interp(np.flatnonzero(points), kept, values[kept]) - values[points])
    assert score["baseline_rmse"] == pytest.approx(np.sqrt(np.mean(np.square(misses))), rel=1e-4)
    assert (
        f"RMSE {score['rmse']:.4g} degC" in out and f"has {score['baseline_rmse']:.4g} degC" in out
    )
    assert f"{float(SEA.sst.count() / SEA.truth.count()):.0%} of the domain" in out
    assert f"z {score['z']:.2f}" in out


def test_a_long_run_tells_its_stages(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(console, "SHORT_RUN_SECONDS", 0)
    assert "write: started" in printed_by(SEA.sst, tmp_path, capsys).err


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (SEA.sst.where(SEA.time > SEA.time[9]), "10 days between 2020-04-01 and 2020-04-11"),
        (SEA.sst.drop_isel(time=range(12, 20)), "8 days between 2020-04-12 and 2020-04-21"),
    ],
)
def test_a_long_stretch_without_data_is_named(tmp_path, capsys, data, words):
    assert f"no data for {words}" in printed_by(data, tmp_path, capsys).out


def test_validate_warns_of_the_fills_own_input_alone(tmp_path, capsys, caplog):
    printed_by(SEA.sst, tmp_path, capsys)
    xdineof.validate(tmp_path / "a.zarr", SEA.truth)
    assert "own input" not in caplog.text
    xdineof.validate(tmp_path / "a.zarr", tmp_path / "in.nc")
    assert "100% of the reference is the fill's own input" in caplog.text


def test_help_begins_with_an_example_and_the_usual_flags(capsys):
    main(["fill", "--help"])
    text = capsys.readouterr().out
    places = [
        text.index(words) for words in ("xdineof fill downloads/", "--mask", "--var STR", "--level")
    ]
    assert places == sorted(places)
