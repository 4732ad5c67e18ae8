import json
import os
import pty
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from distributed import Client

import xdineof
from archives import QUICK, command, load, save, save_daily, sea, snapshot
from scoring import PLAIN
from xdineof.simulation import cloudy_sea


def test_the_store_follows_the_contract(tmp_path, capsys):
    data = (
        sea(20)
        .isel(lat=slice(None, None, -1), time=np.random.default_rng(0).permutation(20))
        .transpose("time", "lon", "lat")
    )
    assert command("fill", save(data, tmp_path / "in.nc"), "-o", tmp_path / "out.zarr", *QUICK) == 0
    result, model = (
        xr.open_zarr(tmp_path / "out.zarr"),
        xr.open_zarr(tmp_path / "out.zarr", group="model"),
    )
    assert set(result.data_vars) == {"sst", "sst_error", "sst_flag"}
    assert result.sst.dims == data.sst.dims and result.sst.units == "degC"
    np.testing.assert_array_equal(result.lat, data.lat)
    np.testing.assert_array_equal(result.time, np.sort(data.time))
    assert abs(result.sst - data.sst).mean() < 0.3
    assert result.sst_flag.dtype == np.int8 and result.sst_error.noise_std > 0
    assert model.sst_eof.dims == ("mode", "lon", "lat") and model.n_modes.values.tolist() == [
        1,
        2,
        3,
    ]
    assert json.loads(result.attrs["settings"])["modes"] == 3 and result.format_version == 3
    printed = capsys.readouterr().out
    assert "3 modes" in printed and "validation RMSE" in printed and "out.zarr" in printed
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.nc", "out.zarr"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [["--method", "dineof", "--max-modes", "4"], ["--max-modes", "6"]]
)
def test_threads_and_a_cluster_agree_under_different_chunkings(tmp_path, options):
    data = cloudy_sea((20, 132, 140), cover=0.4)[["sst"]]
    data.chunk(time=20, lat=33, lon=50).to_zarr(tmp_path / "series.zarr", zarr_format=2)
    assert (
        command("fill", save_daily(data, tmp_path / "days"), "-o", tmp_path / "a.zarr", *options)
        == 0
    )
    assert (
        command(
            "fill", tmp_path / "series.zarr", "-o", tmp_path / "b.zarr", "--workers", "2", *options
        )
        == 0
    )
    xr.testing.assert_allclose(
        load(tmp_path / "a.zarr"), load(tmp_path / "b.zarr"), atol=1e-4, rtol=0
    )


def test_the_same_observations_saved_otherwise_give_the_same_fill():
    data = sea(20).assign_coords(lon=np.arange(170, 190.0))
    other = (
        data.assign_coords(lon=(data.lon + 180) % 360 - 180)
        .sortby("lon")
        .isel(lat=slice(None, None, -1), time=slice(None, None, -1))
    )
    first, second = xdineof.fill(data), xdineof.fill(other.transpose("lon", "time", "lat"))
    second = (
        second.assign_coords(lon=second.lon % 360)
        .sortby(["lat", "lon"])
        .transpose("time", "lat", "lon", ...)
    )
    for name in ("sst", "sst_error", "sst_flag"):
        np.testing.assert_allclose(second[name], first[name], atol=1e-5)


def test_python_results_are_lazy_if_the_input_is_and_use_the_active_client():
    data = sea(20)
    eager = xdineof.fill(data.sst, xdineof.Settings(modes=2), **PLAIN)
    assert eager.sst.chunks is None and data.identical(sea(20))
    with Client(
        n_workers=1, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None
    ) as client:
        lazy = xdineof.fill(data.chunk(time=7, lon=9), modes=2, **PLAIN)
        assert lazy.sst.chunks and any(
            name.startswith("keep") for name in client.cluster.scheduler.task_prefixes
        )
        xr.testing.assert_allclose(lazy.compute(), eager, atol=1e-5)


@pytest.mark.parametrize("method", ["auto", "dineof", "smoother", "dineofoi"])
def test_a_table_of_stations(method):
    truth = (
        cloudy_sea((50, 8, 30), eddies=0.05)
        .truth[:, 1]
        .drop_vars(["lat", "lon"])
        .rename(lon="station")
        .T
    )
    seen = truth.where(np.random.default_rng(0).random(truth.shape) > 0.3)
    result = xdineof.fill(seen, method=method, max_modes=6, filter_alpha=0)
    assert result.truth.dims == ("station", "time") and abs(result.truth - truth).mean() < 0.08


BAD = {
    "no such file": (None, ["--var", "sst"], "in.nc"),
    "no such variable": (lambda d: d, ["--var", "chl"], "sst"),
    "several candidates": (lambda d: d.assign(chl=d.sst), [], "--var"),
    "no time axis": (lambda d: d.isel(time=0, drop=True), ["--method", "dineof"], "too few images"),
    "all missing": (lambda d: d * np.nan, [], "missing"),
    "too few images": (lambda d: d.isel(time=[0, 1]), ["--method", "dineof"], "too few images"),
    "too few with data": (
        lambda d: d.where(d.time <= d.time[1]),
        ["--method", "dineof"],
        "too few images",
    ),
    "too many modes": (lambda d: d, ["--modes", "12"], "--modes"),
    "unstable filter": (lambda d: d, ["--filter-alpha", "5"], "at most 0.5"),
    "unstable filter in dineof": (
        lambda d: d,
        ["--filter-alpha", "5", "--method", "dineof"],
        "at most 0.5",
    ),
    "unknown method": (lambda d: d, ["--method", "magic"], "dineofoi"),
    "unknown flag": (lambda d: d, ["--mode-count", "1"], "--mode-count"),
    "negative modes": (lambda d: d, ["--modes", "-1"], "modes"),
    "odd validation": (lambda d: d, ["--validation", "cloud"], "clouds, random or FILE#VAR"),
    "no unit": (lambda d: d, ["--time-scale", "3"], "6h"),
    "clashing name": (lambda d: d.rename(sst="model"), [], "rename"),
    "too little memory": (lambda d: d, ["--memory-limit", "50MB"], "needs --memory-limit"),
}


@pytest.mark.parametrize("case", BAD)
def test_bad_input_gets_one_plain_message(tmp_path, capsys, case):
    change, options, expected = BAD[case]
    if change:
        save(change(sea(12)), tmp_path / "in.nc")
    assert (
        command("fill", tmp_path / "in.nc", "-o", tmp_path / "out.zarr", "--quiet", *options) == 2
    )
    message = capsys.readouterr().err.splitlines()[-1]
    assert message.startswith("xdineof: ") and expected in message
    assert {path.name for path in tmp_path.iterdir()} <= {"in.nc"}


def test_a_setting_without_effect_is_reported(caplog):
    xdineof.fill(sea(12), modes=1, length_km=30, **PLAIN)
    assert "--length-km has no effect on the method dineof" in caplog.text
    assert "--filter-alpha" not in caplog.text


@pytest.mark.slow
def test_an_output_is_replaced_only_with_overwrite(tmp_path):
    arguments = ["fill", save(sea(12), tmp_path / "in.nc"), "-o", tmp_path / "out.zarr", *QUICK]
    assert command(*arguments) == 0
    before = snapshot(tmp_path / "out.zarr")
    assert command(*arguments, "--seed", "1") == 2
    assert snapshot(tmp_path / "out.zarr") == before
    assert command(*arguments, "--seed", "1", "--overwrite") == 0
    assert json.loads(load(tmp_path / "out.zarr").attrs["settings"])["seed"] == 1


def test_plan_prints_the_costs_and_writes_nothing(tmp_path, capsys):
    assert (
        command(
            "plan",
            save(sea(12), tmp_path / "in.nc"),
            "-o",
            tmp_path / "o.zarr",
            "--workers",
            "3",
            "--memory-limit",
            "1GB",
        )
        == 0
    )
    printed = capsys.readouterr().out
    assert all(
        word in printed for word in ("12 x 16 x 20", "tasks", "memory per task", "scratch space")
    )
    assert [path.name for path in tmp_path.iterdir()] == ["in.nc"]


@pytest.mark.slow
def test_demo_on_a_terminal(tmp_path):
    reader, terminal = pty.openpty()
    process = subprocess.Popen(
        [sys.executable, "-m", "xdineof", "demo"],
        cwd=tmp_path,
        stdout=subprocess.PIPE,
        stderr=terminal,
        text=True,
        env=os.environ | {"TERM": "xterm"},
    )
    os.close(terminal)
    shown = b""
    try:
        while chunk := os.read(reader, 65536):
            shown += chunk
    except OSError:  # How Linux says that the other end is closed.
        pass
    os.close(reader)
    printed, _ = process.communicate()
    assert process.returncode == 0 and "simulated" in printed and "local OI" in shown.decode()
    assert float(printed.split("clouds: ")[1].split()[0]) < 0.25
    assert (tmp_path / "xdineof-demo/demo.png").read_bytes().startswith(b"\x89PNG")


def test_demo_replaces_nothing_of_the_users(tmp_path):
    save(sea(5).drop_attrs(), tmp_path / "cloudy.nc")
    before = snapshot(tmp_path)
    assert command("demo", tmp_path) == 2 and snapshot(tmp_path) == before


def test_help_imports_no_numerical_library():
    code = (
        "import sys; from xdineof.cli import main; main(['--help']); print('numpy' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split()[-1] == "False"
