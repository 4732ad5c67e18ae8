import logging

import numpy as np
import pytest
import xarray as xr

import xdineof
from scoring import PLAIN, choices, gap_rmse, gap_z, rms
from xdineof.conventions import flag_values
from xdineof.simulation import cloudy_sea

METHODS = ["auto", "dineof", "projection", "oi", "kalman", "smoother", "dineofoi"]


@pytest.fixture
def sea():
    return cloudy_sea((40, 24, 30), cover=0.4, eddies=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "alpha"), [("plain", 0), ("filtered", 0.01)])
def test_validation_curve_is_the_fortran_programs(shared_data, name, alpha):
    folder = shared_data / "classic"
    result = xdineof.fill(
        xr.load_dataset(folder / "alboran.nc").SST,
        method="dineof",
        filter_alpha=alpha,
        max_modes=3,
        mask=f"{folder}/alboran.nc#mask",
        validation=f"{folder}/validation.nc#validation",
    )
    expected = xr.load_dataset(folder / f"expected_{name}.nc")
    np.testing.assert_allclose(result.cv_rmse, expected.cv_rmse[:3], rtol=0.02)
    np.testing.assert_array_equal(
        result.SST_validation, xr.load_dataset(folder / "validation.nc").validation
    )


def test_validation_finds_the_rank_and_stops_early():
    rng = np.random.default_rng(0)
    truth = np.einsum("tk,kyx->tyx", rng.standard_normal((50, 3)), rng.standard_normal((3, 20, 20)))
    seen = np.where(
        rng.random(truth.shape) < 0.3, np.nan, truth + 0.1 * rng.standard_normal(truth.shape)
    )
    result = xdineof.fill(
        xr.DataArray(seen, dims=("time", "y", "x"), name="v"), validation="random", **PLAIN
    )
    assert result.sizes["mode"] == 3 and result.sizes["n_modes"] < 12
    assert rms(result.v - truth) < 0.05
    assert result.v_error.noise_std == pytest.approx(0.1, rel=0.1)


def test_a_complete_field_gives_its_dense_svd(sea):
    field = sea.truth.fillna(19.0)
    result = xdineof.fill(field, modes=3, **PLAIN)
    anomaly = (field - field.mean()).values.reshape(40, -1).astype(float)
    _, singular, patterns = np.linalg.svd(anomaly, full_matrices=False)
    np.testing.assert_allclose(result.singular_value, singular[:3], rtol=1e-3)
    np.testing.assert_allclose(
        abs(result.truth_eof.values.reshape(3, -1) @ patterns[:3].T), np.eye(3), atol=1e-2
    )


def test_errors_are_honest(sea):
    assert 0.7 < gap_z(xdineof.fill(sea.sst, method="dineof"), sea) < 1.3


@pytest.mark.parametrize("side", [1, 4])
def test_the_inflations_count_the_pixels_that_share_their_noise(side, tmp_path):
    rng = np.random.default_rng(0)

    def in_squares(values, side):
        return values.repeat(side, axis=1).repeat(side, axis=2)

    y, x = np.indices((16, 16))
    signal = np.tensordot(rng.standard_normal((200, 2)), [np.cos(y / 3), np.sin(x / 2)], 1)
    noise = in_squares(rng.standard_normal((200, 16 // side, 16 // side)), side)
    seen = xr.DataArray(signal + noise, dims=("time", "y", "x"), name="v")
    points = xr.zeros_like(seen, "i1")
    points[::3] = in_squares(rng.random((67, 4, 4)) < 0.7, 4)
    points.to_netcdf(tmp_path / "points.nc")
    found = choices(xdineof.fill(seen, modes=2, validation=f"{tmp_path}/points.nc#v", **PLAIN))
    assert side**2 / 3 < found["inflation_for_analysis"] < 3 * side**2
    # DINEOF misses by more than the OI does, so its errors need more inflation.
    assert side**2 <= found["inflation_for_errors"] < 1.5 * side**3


def test_more_images_than_pixels():
    sea = cloudy_sea((300, 6, 7), cover=0.3, eddies=0.05)
    assert gap_rmse(xdineof.fill(sea.sst, max_modes=8, **PLAIN), sea) < 0.2


def test_a_sample_of_pixels_is_as_good_as_all():
    sea = cloudy_sea((40, 50, 60), cover=0.4, eddies=0.1)
    every, some = (xdineof.fill(sea.sst, modes=6, fit_pixels=n, **PLAIN) for n in (None, 700))
    assert choices(some)["fit_pixels"] == 700
    assert gap_rmse(some, sea) < 1.1 * gap_rmse(every, sea)


@pytest.mark.slow
def test_validation_chooses_the_filter_that_helps_under_clouds():
    sea = cloudy_sea((160, 20, 24), cover=0.8, eddies=0.05).drop_isel(time=[5, 6, 30])
    options = {"method": "dineof", "max_modes": 6}
    chosen = xdineof.fill(sea.sst, **options)
    best = [
        float(xdineof.fill(sea.sst, filter_alpha=a, **options).cv_rmse.min()) for a in (0, 0.02)
    ]
    assert chosen.cv_rmse.min() <= min(best) + 1e-6
    assert (choices(chosen)["filter_alpha"] > 0) == (best[1] < best[0])


def test_validation_filters_a_slow_noisy_record_and_not_a_shuffled_one():
    rng = np.random.default_rng(0)
    slow = np.sin(np.outer(np.arange(300), [0.03, 0.08])) @ rng.standard_normal((2, 16))
    seen = np.where(
        rng.random(slow.shape) < 0.6, np.nan, slow + 0.3 * rng.standard_normal(slow.shape)
    )
    alphas = [
        choices(
            xdineof.fill(xr.DataArray(values, dims=("time", "station")), method="dineof", modes=2)
        )["filter_alpha"]
        for values in (seen, rng.permutation(seen))
    ]
    assert alphas[0] > 0 and alphas[0] > alphas[1]


@pytest.mark.parametrize("validation", ["clouds", "random"])
@pytest.mark.slow
def test_points_are_observed_cells_and_follow_the_seed(sea, validation):
    first, again, other = (
        xdineof.fill(sea.sst, modes=1, validation=validation, seed=s, **PLAIN).sst_validation
        for s in (1, 1, 2)
    )
    assert first.equals(again) and not first.equals(other)
    points = first.values == 1
    assert sea.sst.notnull().values[points].all()
    clustered = (points[..., 1:] & points[..., :-1]).sum() / points.sum()
    assert clustered > 0.5 if validation == "clouds" else clustered < 0.1


@pytest.mark.parametrize("method", ["dineof", "smoother", "dineofoi", "auto"])
@pytest.mark.slow
def test_sparse_images_and_pixels_are_filled_flagged_and_uncertain(sea, method):
    sea.sst[10:13] = np.nan
    sea.sst[:, 2:6, 2:6] = np.nan
    sea.sst[0, 2:6, 2:6] = sea.truth[0, 2:6, 2:6]
    result = xdineof.fill(sea.sst, method=method, filter_alpha=0, max_modes=6)
    on_sea = sea.truth[0].notnull().values
    assert (
        np.isfinite(result.sst.values[:, on_sea]).all()
        and np.isnan(result.sst.values[:, ~on_sea]).all()
    )
    assert (result.sst_flag.values[10:13, on_sea] == flag_values.SPARSE_IMAGE).all()
    assert (result.sst_flag[20:, 2:6, 2:6] == flag_values.SPARSE_PIXEL).all()
    np.testing.assert_array_equal(result.sst_flag == flag_values.OBSERVED, sea.sst.notnull())
    error, miss = result.sst_error, result.sst - sea.truth
    assert (
        error[11].mean() > 1.3 * error[20:].mean()
        and error[20:, 3, 3].mean() > 1.3 * error[20:].mean()
    )
    assert rms((miss / error).values[10:13, on_sea]) < 2
    assert rms(miss.values[11, on_sea]) < 0.6 * float(sea.truth[11].std())


def test_log_works_in_log10_and_reports_what_it_drops(sea, caplog):
    values = 10 ** (sea.sst - 19)
    values[3, :2, :5], sea.sst[3, :2, :5] = [[0], [-1]], np.nan
    with caplog.at_level(logging.WARNING):
        logged = xdineof.fill(values, log=True, modes=3, **PLAIN)
    plain = xdineof.fill(sea.sst, modes=3, **PLAIN)
    assert "10 values <= 0" in caplog.text
    np.testing.assert_allclose(np.log10(logged.sst) + 19, plain.sst, atol=5e-3)
    np.testing.assert_allclose(logged.sst_error, plain.sst_error, rtol=0.02)


@pytest.mark.parametrize("method", METHODS)
def test_a_constant_field_is_filled_with_that_constant(sea, method):
    result = xdineof.fill(sea.sst * 0 + 3.7, method=method)
    assert set(np.unique(result.sst.fillna(3.7))) == {np.float32(3.7)}
    assert result.sst.count() == sea.truth.count() and result.sst_error.max() == 0


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_keep_observed_is_exact(sea, dtype):
    seen = sea.sst.astype(dtype) + np.pi
    result = xdineof.fill(seen, keep_observed=True, modes=2, **PLAIN)
    np.testing.assert_array_equal(result.sst.where(seen.notnull()), seen)
    assert result.sst.count() == sea.truth.count()
