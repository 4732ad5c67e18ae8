import pytest
import xarray as xr

from output_samples import fill, saved, sea
from xdineof.cli import main

HOSTILE = "</script></title><img src=x onerror=\"document.title='hit'\"> {{ 7*7 }} $\\frac{$ &amp;"


def reported(data, folder, *flags):
    assert fill(saved(data, folder), folder / "out.zarr", *flags) == 0
    assert main(["report", str(folder / "out.zarr"), "--quiet"]) == 0
    return folder / "out.html"


def pixels(viewer):
    return [picture.screenshot() for picture in viewer.locator(".map").all()]


@pytest.mark.slow
def test_the_slider_changes_its_own_maps(visit, tmp_path):
    data = sea()
    data["chl"] = (10 ** (data.sst / 5 - 4)).assign_attrs(units="mg m-3")
    page = visit(reported(data, tmp_path, "--var", "sst", "--var", "chl"))
    assert page.evaluate("[...document.images].every((image) => image.naturalWidth > 0)")
    for chart in ("Mean series", "Coverage over time", "Validation curve", "Calibration", "EOF 1"):
        assert page.get_by_alt_text(chart).count() == 2
    viewer, other = page.locator(".viewer").all()
    before = pixels(viewer)
    viewer.get_by_role("slider").press("End")
    assert viewer.locator("output b").inner_text() == "2020-04-12"
    assert other.locator("output b").inner_text() == "2020-04-01"
    assert [a != b for a, b in zip(before, pixels(viewer), strict=True)] == [True] * 3
    viewer.get_by_role("slider").press("Home")
    assert pixels(viewer) == before

    viewer.get_by_role("button", name="Play").click()
    viewer.get_by_text("2020-04-03").wait_for()
    viewer.get_by_role("button", name="Pause").click()

    page.set_viewport_size({"width": 390, "height": 800})
    assert page.evaluate("document.documentElement.scrollWidth") <= 390


@pytest.mark.slow
def test_text_from_files_stays_text(visit, tmp_path):
    name = "t<b onclick='x'>$_$"
    data = xr.Dataset({name: sea().sst.assign_attrs(long_name=HOSTILE, units=HOSTILE)})
    folder = tmp_path / "<i>&'"
    folder.mkdir()
    page = visit(reported(data, folder, "--var", name))
    assert page.locator("h2").inner_text() == f"{name} {HOSTILE}"
    assert page.locator(".viewer h3").first.inner_text() == f"Input {HOSTILE}"
    assert page.locator(".run li").text_content() == str(folder / "input.nc")
    assert page.locator("[onerror], [onclick], i").count() == 0
    assert page.title() == "out.zarr · xdineof report"
    page.get_by_role("slider").press("End")
    assert page.locator("output b").inner_text() == "2020-04-12"
