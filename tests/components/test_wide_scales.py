"""One or two images are filled by the components that need no history."""

import json

import numpy as np
import pytest
import xarray as xr
from scipy.interpolate import griddata

import xdineof
from archives import load, save, summary_of
from scoring import rms
from simulated import everywhere, miss, observed, smooth, z
from variants import model_of


def linear(image, wanted):
    """Return SciPy's linear interpolation at the `wanted` pixels, and NaN beyond the data."""
    seen = np.isfinite(image)
    return griddata(np.argwhere(seen), image[seen], np.argwhere(wanted))


def holed(seed, images=1):
    """A field of several scales. Its holes are up to 100 pixels wide, and lie across tiles."""
    shape = (images, 256, 384)
    truth = sum(width**0.6 * smooth(shape, (1, width, width), seed + width) for width in (3, 9, 30))
    data = observed(truth, cover=0.15)
    data[:, 78:178, 78:178] = data[:, 20:90, 220:300] = data[:, 140:240, 230:330] = np.nan
    return truth, data


@pytest.mark.slow
def test_wide_holes_are_filled_better_than_by_straight_lines_with_honest_errors():
    ours, theirs, scores = [], [], []
    for seed in (100, 200, 300):
        truth, data = holed(seed)
        gaps = data.isnull().values
        result = xdineof.fill(data, mask=everywhere(data))
        ours.append(miss(result, truth, gaps))
        theirs.append(np.sqrt(np.nanmean((linear(data[0].values, gaps[0]) - truth[gaps]) ** 2)))
        scores.append(z(result, truth, gaps))
    assert rms(ours) < 0.9 * rms(theirs) and 0.75 < rms(scores) < 1.33


@pytest.mark.parametrize("images", [1, 2])
def test_without_a_mask_the_whole_grid_is_filled_with_a_warning(images, caplog):
    truth = smooth((images, 60, 60), (1, 5, 5), 1)
    data = observed(truth, cover=0.3)
    result, gaps = xdineof.fill(data), data.isnull().values
    assert result.v.notnull().all() and "--mask" in caplog.text
    assert miss(result, truth, gaps) < 0.35 and 0.6 < z(result, truth, gaps) < 1.6


def test_a_mask_keeps_the_land_empty(caplog):
    data = observed(smooth((1, 60, 60), (0, 5, 5), 1), cover=0.3)
    mask = everywhere(data).where(data.x >= 10, 0)
    result = xdineof.fill(data, mask=mask)
    np.testing.assert_array_equal(result.v[0].notnull(), mask > 0)
    assert "--mask" not in caplog.text


def test_an_image_needs_no_date(tmp_path, store):
    data = observed(smooth((1, 60, 60), (0, 5, 5), 1), cover=0.3)
    undated = save(data[0].drop_vars("time").to_dataset(), tmp_path / "image.nc")
    xdineof.fill(undated, output=store)
    np.testing.assert_allclose(load(store).v.squeeze(), xdineof.fill(data).v[0], atol=1e-4)


def test_a_method_that_needs_a_history_says_so():
    data = observed(smooth((2, 30, 30), (1, 5, 5), 1))
    with pytest.raises(xdineof.InputError, match="too few images"):
        xdineof.fill(data, method="dineof")


@pytest.mark.slow
def test_a_store_of_one_image_updates_and_a_scheduled_run_gives_it_a_history(tmp_path):
    truth = smooth((8, 50, 50), (2, 5, 5), 1)
    data, store = observed(truth, cover=0.3), tmp_path / "out.zarr"
    (tmp_path / "images").mkdir()
    (recipe := tmp_path / "recipe.toml").write_text('inputs = ["images"]\noutput = "out.zarr"\n')

    def run(images):
        for image in images:
            save(data[[image]].to_dataset(), tmp_path / f"images/{image}.nc")
        return summary_of("run", recipe, folder=tmp_path)["action"]

    assert run([0]) == "filled" and model_of(store).variables[0].state("wide_scales")
    xdineof.update(data[1:2], output=store)
    assert miss(load(store), truth[:2], data[:2].isnull().values) < 0.6 * truth.std()
    assert run(range(1, 8)) == "refitted"
    assert model_of(store).variables[0].state("wide_scales") is None


@pytest.mark.slow
@pytest.mark.parametrize("case", ["cases/alboran-sst", "more-cases/florida-sst"])
def test_single_real_images_beat_linear_interpolation(shared_data, case):
    folder = shared_data / case
    name = json.loads((folder.parent / "cases.json").read_text())[folder.name]["variable"]
    seen, withheld = (xr.load_dataset(folder / f)[name] for f in ("input.nc", "withheld.nc"))
    usable = np.flatnonzero(
        (withheld.count(seen.dims[1:]) >= 100) & (seen.count(seen.dims[1:]) >= 300)
    )
    columns = []
    for image in usable:
        result, at = xdineof.fill(seen[[image]]), withheld[image].notnull().values
        error, values = result[f"{name}_error"], withheld[image].values[at]
        predicted = np.hypot(error.values[0][at], error.noise_std)
        theirs = linear(seen[image].values, at) - values
        columns.append([result[name].values[0][at] - values, theirs, predicted])
    ours, theirs, predicted = np.hstack(columns)
    inside = np.isfinite(theirs)
    assert rms(ours[inside]) < rms(theirs[inside]) and 0.8 <= rms(ours / predicted) <= 1.25
