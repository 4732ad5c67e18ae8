import numpy as np
import pytest
import xarray as xr

from output_samples import fill, saved, sea
from xdineof.cli import main
from xdineof.commands.report import explorer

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
    clearest = data.sst.count(["lat", "lon"]).idxmax().dt.strftime("%F").item()
    assert viewer.locator("output b").inner_text() == clearest
    viewer.get_by_role("slider").press("Home")
    before = pixels(viewer)
    viewer.get_by_role("slider").press("End")
    assert viewer.locator("output b").inner_text() == "2020-04-12"
    assert other.locator("output b").inner_text() == clearest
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
    page.get_by_label("Fill map").click()
    assert HOSTILE in page.locator(".readout").text_content()
    assert page.locator("[onerror], [onclick], i").count() == 0
    assert page.title() == "out.zarr · xdineof report"
    page.get_by_role("slider").press("End")
    assert page.locator("output b").inner_text() == "2020-04-12"


def click_cell(page, row, column, shape):
    """Rows count from the south."""
    picture = page.get_by_label("Fill map").first
    box = picture.bounding_box()
    x, y = (column + 0.5) / shape[1] * box["width"], (1 - (row + 0.5) / shape[0]) * box["height"]
    picture.click(position={"x": x, "y": y})


def assert_series_is_the_stores(page, folder, row, column):
    rows = page.locator(".series tbody tr").evaluate_all(
        "(rows) => rows.map((row) => [...row.cells].map((cell) => cell.textContent))"
    )
    shown = np.array(
        [[text.replace("\N{EN DASH}", "nan") for text in row[1:]] for row in rows], float
    )
    result, seen = (xr.open_zarr(folder / "out.zarr", group=g) for g in (None, "observations"))
    cell = {"lat": row, "lon": column}
    expected = np.stack([seen.sst[cell], result.sst[cell], result.sst_error[cell]], axis=1)
    np.testing.assert_allclose(shown, expected, atol=0.008)
    assert page.locator(".series circle").count() == seen.sst[cell].count() < len(rows)
    position = f"{float(result.lat[row]):g}°N {float(result.lon[column]):g}°E"
    assert page.locator(".series h3").inner_text() == f"Series at {position}"


@pytest.mark.slow
def test_a_click_or_the_keys_give_a_pixels_series(visit, tmp_path):
    data = sea()
    page, shape = visit(reported(data, tmp_path)), data.sst.shape[1:]
    click_cell(page, 3, 5, shape)
    assert_series_is_the_stores(page, tmp_path, 3, 5)
    label = page.locator("output b").inner_text()
    value = float(xr.open_zarr(tmp_path / "out.zarr").sst.sel(time=label)[3, 5])
    told = page.locator(".readout").inner_text().partition("fill ")[2]
    assert float(told.split()[0]) == pytest.approx(value, abs=0.008)

    whole = page.locator(".ticks").first.inner_text()
    assert "°N" in whole and "°E" in whole
    for key in ("+", "ArrowUp", "ArrowRight", "ArrowRight", "Enter"):
        page.keyboard.press(key)
    assert_series_is_the_stores(page, tmp_path, 4, 7)
    assert page.locator(".ticks").first.inner_text() != whole
    page.get_by_role("button", name="Whole map").click()
    assert page.locator(".ticks").first.inner_text() == whole


@pytest.mark.slow
def test_a_large_record_gives_the_whole_series_of_a_cell_near_by(visit, tmp_path, monkeypatch):
    monkeypatch.setattr(explorer, "MOST_FRAMES", 3)
    monkeypatch.setattr(explorer, "SERIES_CELLS", 400)
    data = sea()
    page = visit(reported(data, tmp_path))
    click_cell(page, 5, 8, data.sst.shape[1:])
    assert_series_is_the_stores(page, tmp_path, 4, 7)


@pytest.mark.slow
def test_arrows_point_as_u_and_v_do(visit, tmp_path):
    flow = sea().sst / 1000
    page = visit(
        reported(xr.Dataset({"u": flow + 1, "v": flow + 2}), tmp_path, "--var", "u", "--var", "v")
    )
    shafts = page.evaluate(
        """() => {
          const shafts = [], { moveTo, lineTo } = Path2D.prototype;
          Path2D.prototype.moveTo = (x, y) => shafts.push([x, y]);
          Path2D.prototype.lineTo = (x, y) => shafts.at(-1).push(x, y);
          document.querySelector("input").dispatchEvent(new Event("input"));
          Object.assign(Path2D.prototype, { moveTo, lineTo });
          return shafts.filter((_, number) => number % 3 == 0);
        }"""
    )
    tail_x, tail_y, tip_x, tip_y = np.array(shafts).T
    np.testing.assert_allclose((tail_y - tip_y) / (tip_x - tail_x), 2, rtol=0.03)
    assert (tip_x > tail_x).all() and len(shafts) > 100
