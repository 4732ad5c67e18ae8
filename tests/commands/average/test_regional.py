import numpy as np
import pytest

from archives import command, load, save
from xdineof.commands.average.regional import regional_mean
from xdineof.output.result import Result
from xdineof.settings import Execution
from xdineof.simulation import cloudy_sea
from xdineof.storage.locations import Location

BOXES = [np.s_[:, :], np.s_[:20, :24], np.s_[20:, :24], np.s_[10:20, 30:42], np.s_[25:29, 5:9]]


def filled(data, folder, *options):
    assert command("fill", save(data, folder / "in.nc"), "-o", folder / "out.zarr", *options) == 0
    return Result.open(Location.parse(str(folder / "out.zarr")))


@pytest.mark.parametrize("method", [pytest.param("auto", marks=pytest.mark.slow), "smoother"])
@pytest.mark.slow
def test_regional_means_fall_within_two_standard_errors(tmp_path, method):
    sea = cloudy_sea((120, 40, 48), cover=0.6, eddies=0.25, noise=0.15)
    result = filled(
        sea[["sst"]], tmp_path, "--method", method, "--filter-alpha", "0", "--max-modes", "15"
    )
    z = []
    for box in BOXES:
        weights = np.zeros((40, 48))
        weights[box] = 1
        mean, error, _ = regional_mean(result, "sst", weights, Execution())
        z.append((mean - np.nanmean(sea.truth.values[:, *box], axis=(1, 2))) / error)
    assert 0.90 <= np.mean(np.abs(z) < 2) <= 0.98


@pytest.mark.parametrize("method", ["auto", "dineof", "dineofoi", "kalman"])
def test_the_mean_of_one_cloudy_pixel_has_that_pixels_error(tmp_path, method):
    sea = cloudy_sea((30, 16, 20))
    data = (10 ** (sea[["sst"]] - 19)).transpose("lon", "time", "lat")
    result = filled(
        data, tmp_path, "--method", method, "--log", "--modes", "3", "--filter-alpha", "0"
    )
    weights = np.zeros((16, 20))
    weights[3, 4] = 2
    mean, error, _ = regional_mean(result, "sst", weights, Execution())
    pixel, cloudy = load(tmp_path / "out.zarr").isel(lat=3, lon=4), sea.sst[:, 3, 4].isnull().values
    assert cloudy.any()
    np.testing.assert_allclose(mean, pixel.sst, rtol=1e-5)
    np.testing.assert_allclose(
        error[cloudy], (pixel.sst * np.log(10) * pixel.sst_error)[cloudy], rtol=0.02
    )
