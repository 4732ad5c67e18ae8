import base64
import io
import json
import re

import numpy as np
import pytest
import xarray as xr
from PIL import Image

from output_samples import LAYOUTS, fill, saved, sea
from xdineof.cli import main
from xdineof.commands.report import canvas, charts, colours, maps, page


def report(data, folder, *flags) -> str:
    folder.mkdir(exist_ok=True)
    assert fill(saved(data, folder), folder / "out.zarr", *flags) == 0
    assert main(["report", str(folder / "out.zarr"), "--quiet"]) == 0
    return (folder / "out.html").read_text("utf-8")


def frames(html) -> list[dict]:
    return json.loads(re.search(r'application/json">(.*?)</script>', html)[1])


def levels(url) -> np.ndarray:
    return np.array(Image.open(io.BytesIO(base64.b64decode(url.partition(",")[2]))))


@pytest.mark.parametrize("layout", ["plain", "turned", "curvilinear", "projected", "bare"])
@pytest.mark.slow
def test_maps_have_north_up_and_tell_land_from_cloud(layout, tmp_path):
    data = sea()
    frame = frames(report(LAYOUTS[layout](data), tmp_path))[5]
    seen, filled, error = map(levels, frame["images"])
    north_up = data.sst.values[:, ::-1]
    land = np.isnan(north_up).all(axis=0)
    cloud = np.isnan(north_up[5]) & ~land
    for picture in (seen, filled, error):
        np.testing.assert_array_equal(picture == colours.LAND, land)
    np.testing.assert_array_equal(seen == colours.GAP, cloud)
    assert colours.GAP not in filled and cloud.any() and land.any()
    clear = ~land & ~cloud
    for picture, least in ((seen, 0.99), (filled, 0.9)):
        assert np.corrcoef(picture[clear], north_up[5][clear])[0, 1] > least
    assert frame["observed"] == f"{clear.sum() / (~land).sum():.0%} observed"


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
    assert frames(html)[5]["label"] == label and words in html
    assert len(np.unique(levels(frames(html)[5]["images"][1]))) > 15


@pytest.mark.slow
def test_a_log_variable_has_a_log_scale(tmp_path):
    data = (10 ** (sea().sst - 19)).assign_attrs(units="mg m-3").to_dataset(name="chl")
    html = report(data, tmp_path, "--log")
    seen, values = levels(frames(html)[0]["images"][0])[::-1], data.chl.values[0]
    clear = np.isfinite(values)
    assert np.corrcoef(seen[clear], np.log(values[clear]))[0, 1] > 0.99
    assert "log scale" in html and "log10 units" in html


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
    monkeypatch.setattr(page, "FRAME_BYTES", 40_000)
    html = report(sea((150, 40, 57)), tmp_path)
    shown = frames(html)
    assert 30_000 < sum(len(url) for frame in shown for url in frame["images"]) <= 40_000
    assert (shown[0]["label"], shown[-1]["label"]) == ("2020-04-01", "2020-08-28")
    store = xr.open_zarr(tmp_path / "out.zarr", group="observations", chunks=None)
    sample = store.sst.values[-1, ::2, ::3][::-1]
    np.testing.assert_array_equal(levels(shown[-1]["images"][0]) >= colours.GAP, np.isnan(sample))
    for notice in (f"sample of {len(shown)} of the 150", "20 by 19 cells", "into 50 points"):
        assert notice in html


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
    first = frames((tmp_path / "out.html").read_text("utf-8"))[0]
    assert first["label"] == "2020-04-03" and levels(first["images"][0]).shape == (7, 18)
