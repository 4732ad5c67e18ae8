import base64
import json
import re
import zlib
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import xdineof
from output_samples import LAYOUTS, fill, saved, sea
from xdineof.cli import main
from xdineof.commands.report import canvas, charts, colours, explorer, maps


def report(data, folder, *flags) -> str:
    folder.mkdir(exist_ok=True)
    assert fill(saved(data, folder), folder / "out.zarr", *flags) == 0
    assert main(["report", str(folder / "out.zarr"), "--quiet"]) == 0
    return (folder / "out.html").read_text("utf-8")


def explored(html) -> dict:
    return json.loads(re.search(r'application/json">(.*?)</script>', html)[1])


def unpacked(pack, *shape) -> np.ndarray:
    planes = np.frombuffer(zlib.decompress(base64.b64decode(pack["data"])), "u1").reshape(2, -1)
    levels = np.cumsum(planes[0] + 256 * planes[1].astype(int)) % 2**16
    values = np.where(levels, pack["low"] + pack["step"] * (levels - 1), np.nan).reshape(-1, *shape)
    return 10**values if pack["log"] else values


@pytest.mark.parametrize("layout", ["plain", "turned", "curvilinear", "projected", "bare"])
@pytest.mark.slow
def test_the_maps_hold_the_input_and_tell_land_from_cloud(layout, tmp_path):
    data = sea()
    shown = explored(report(LAYOUTS[layout](data), tmp_path))
    seen, filled, error = (unpacked(each, *shown["read"]) for each in shown["frames"]["layers"])
    land = np.isnan(data.sst.values).all(axis=0)
    np.testing.assert_array_equal(unpacked(shown["land"], *land.shape)[0] > 0.5, land)
    np.testing.assert_allclose(seen, data.sst, atol=0.003)
    assert (np.isnan(filled + error) == land).all() and land.any()
    shares = np.isfinite(seen).sum(axis=(1, 2)) / (~land).sum()
    assert shown["frames"]["observed"][5] == f"{shares[5]:.0%} observed"
    assert shown["start"] == shares.argmax()


@pytest.mark.parametrize(
    ("layout", "label", "words"),
    [
        ("stations", "2020-04-06", "Each dot is a station"),
        ("unplaced_stations", "2020-04-06", "Each square is a station"),
        ("360_day", "2001-02-30", "North is up"),
    ],
)
@pytest.mark.slow
def test_stations_and_calendars(layout, label, words, tmp_path):
    html = report(LAYOUTS[layout](sea()), tmp_path)
    frames = explored(html)["frames"]
    assert frames["labels"][5] == label and words in html
    assert len(np.unique(unpacked(frames["layers"][1]))) > 15


@pytest.mark.slow
def test_a_log_variable_has_a_log_scale(tmp_path):
    data = (10 ** (sea().sst - 19)).assign_attrs(units="mg m-3").to_dataset(name="chl")
    shown = explored(html := report(data, tmp_path, "--log"))
    seen = unpacked(shown["frames"]["layers"][0], *shown["read"])
    np.testing.assert_allclose(seen, data.chl, rtol=0.005)
    assert shown["scales"][0]["log"] and "log scale" in html and "log10 units" in html


@pytest.mark.slow
def test_a_constant_variable_is_shown_without_eofs(tmp_path):
    data = sea()
    data["flat"] = data.sst * 0 + 3
    html = report(data, tmp_path, "--var", "sst", "--var", "flat")
    assert html.count("This variable has no EOFs") == html.count('alt="EOF 1"') == 1


@pytest.mark.slow
def test_a_large_archive_is_sampled_and_the_page_says_so(tmp_path, monkeypatch):
    monkeypatch.setattr(canvas, "SIDE", 20)
    monkeypatch.setattr(maps, "BLOCK_CELLS", 1)
    monkeypatch.setattr(charts, "MOST_POINTS", 50)
    monkeypatch.setattr(explorer, "FRAME_BYTES", 40_000)
    shown = explored(html := report(sea((150, 40, 57)), tmp_path))
    labels, layers = shown["frames"]["labels"], shown["frames"]["layers"]
    assert 30_000 < sum(len(layer["data"]) for layer in layers) <= 40_000
    assert (labels[0], labels[-1]) == ("2020-04-01", "2020-08-28")
    store = xr.open_zarr(tmp_path / "out.zarr", group="observations", chunks=None)
    sample = store.sst.values[-1, ::2, ::3]
    np.testing.assert_allclose(unpacked(layers[0], 20, 19)[-1], sample, atol=0.003)
    for notice in (f"sample of {len(labels)} of the 150", "20 by 19 cells", "into 50 points"):
        assert notice in html


@pytest.mark.slow
def test_the_page_stays_under_20_mb_where_nothing_deflates(tmp_path):
    random, names = np.random.default_rng(0), ["u", "v", "uo", "vo", "u10", "v10", "U", "V"]
    noise = random.standard_normal((8, 12, 210, 210)).astype("f4")
    noise[random.random(noise.shape) < 0.3] = np.nan
    data = xr.Dataset({n: (("time", "y", "x"), own) for n, own in zip(names, noise, strict=True)})
    xdineof.fill(data, var=names, output=tmp_path / "a.zarr", method="oi", modes=3, filter_alpha=0)
    html = Path(xdineof.report(tmp_path / "a.zarr")).read_text("utf-8")
    assert 8e6 < len(html) < 20e6 and html.count("The arrows are of") == 8


@pytest.mark.parametrize(
    ("name", "attrs", "expected"),
    [
        ("x", {"units": "degree Celsius"}, "thermal"),
        ("sst_anomaly", {"units": "K"}, "balance"),
        ("chlor_a", {}, "algae"),
        ("so", {"standard_name": "sea_water_salinity"}, "haline"),
        ("TUR", {}, "turbid"),
        ("u", {"standard_name": "surface_eastward_sea_water_velocity"}, "balance"),
    ],
)
def test_colours_suit_the_variable(name, attrs, expected):
    assert colours.colour_map_for(name, attrs, log=False) == expected


@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize("values", [[np.nan], [0.0, 0.0], [5.0, 5.0], [1e-9, 1e9], [300, 300.01]])
def test_any_values_get_a_labelled_scale(values, log):
    scale = colours.Scale.fitted(np.array(values), "thermal", log)
    positions, labels = zip(*scale.ticks(), strict=True)
    assert len(set(labels)) == len(labels) > 1 and 0 <= min(positions) < max(positions) <= 100


@pytest.mark.slow
def test_each_variable_keeps_its_own_grid_and_times(tmp_path):
    sea().to_netcdf(tmp_path / "sst.nc")
    coarse = sea().isel(time=slice(2, None), lat=slice(0, None, 2)).rename(sst="other")
    coarse.to_netcdf(tmp_path / "other.nc")
    assert fill(tmp_path, tmp_path / "out.zarr", "--var", "sst", "--var", "other") == 0
    assert main(["report", str(tmp_path / "out.zarr"), "--var", "other", "--quiet"]) == 0
    shown = explored((tmp_path / "out.html").read_text("utf-8"))
    assert shown["frames"]["labels"][0] == "2020-04-03" and shown["shape"] == [7, 18]
