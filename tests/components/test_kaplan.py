import numpy as np
import pytest
import xarray as xr

import xdineof
from archives import command, save
from scoring import Case, choices, gap_rmse, gap_z, rms
from xdineof.simulation import cloudy_sea

SMOOTHER = {"method": "smoother", "filter_alpha": 0, "max_modes": 10}


@pytest.fixture
def sea():
    """Well observed at first, and then like a ship record. The method assumes no trend."""
    sea = cloudy_sea((120, 18, 24), cover=0.25, eddies=0.1, noise=0.15)
    trend = xr.polyval(sea.time, sea.truth.polyfit("time", 2).polyfit_coefficients)
    sea = sea - trend + trend.mean("time")
    thinned = np.random.default_rng(0).random(sea.sst.shape) < 0.97
    thinned[:70] = False
    return sea.assign(sst=sea.sst.where(~thinned))


@pytest.mark.slow
def test_each_estimator_improves_on_the_last_on_atlantic_sparse(shared_data):
    case = Case(shared_data, "atlantic-sparse")
    best = case.misses(method="smoother")
    # The EOF fit is the same for all four, so the search for the filter need not be repeated.
    alpha = choices(case.result)["filter_alpha"]
    runs = [
        *(case.misses(method=m, filter_alpha=alpha) for m in ("projection", "oi", "kalman")),
        best,
    ]
    assert (np.diff([rms(misses) for misses, _ in runs]) < 0).all()
    misses, predicted = runs[-1]
    assert rms(misses) <= 0.40 and 0.8 <= rms(misses / predicted) <= 1.25


@pytest.mark.slow
def test_withheld_area_experiment():
    """Kaplan et al. (1997), section 4.2 a: the EOFs come from a period that keeps its data."""
    sea = cloudy_sea((160, 24, 30), cover=0.3, eddies=0.1, noise=0.15)
    area = np.s_[100:, 6:15, 5:17]
    options = SMOOTHER | {"eof_period": ("2020-04-01", "2020-07-09")}
    cut = sea.sst.copy()
    cut[area] = np.nan
    full, without = xdineof.fill(sea.sst, **options), xdineof.fill(cut, **options)
    difference = abs(full.sst - without.sst)
    assert difference[area].mean() > 2 * difference[100:, 18:, :12].mean()
    assert (
        rms(difference[area])
        < rms(without.sst_error[area])
        < 0.6 * float(sea.truth[area].std("time").mean())
    )
    assert without.sst_error[area].mean() > full.sst_error[area].mean()
    z = ((without.sst - sea.sst) / np.hypot(without.sst_error, without.sst_error.noise_std))[
        area
    ].values
    assert 0.8 < rms(z[np.isfinite(z)]) < 1.25


@pytest.mark.parametrize(
    "options", [{}, {"eofs": "pairwise"}, {"eof_period": ("2020-04", "2020-05")}, {"beta": 0.1}]
)
def test_sources_of_eofs(sea, options):
    result = xdineof.fill(sea.sst, **SMOOTHER | options)
    assert gap_rmse(result, sea) < 0.55 * gap_rmse(
        {"sst": sea.sst.mean("time").broadcast_like(sea.sst)}, sea
    )
    assert 0.6 < gap_z(result, sea) < 1.5
    if "beta" in options:
        assert choices(result)["beta"] == options["beta"]


def test_beta_is_the_share_by_which_the_first_eigenvalue_is_too_large(tmp_path):
    rng = np.random.default_rng(0)
    pattern = rng.standard_normal((10, 12))
    grid = {"lat": np.arange(10.0), "lon": np.arange(12.0)}

    def record(share):
        """Of variance one, with this share in the pattern and the rest in noise."""
        values = np.sqrt(share) * rng.choice([-1, 1], (100, 1, 1)) * pattern
        values += np.sqrt(1 - share) * rng.standard_normal(values.shape)
        values[rng.random(values.shape) < 0.3] = np.nan
        return xr.DataArray(values, {"time": xr.date_range("2020", periods=100), **grid}, name="v")

    source, store = save(record(0.8).to_dataset(), tmp_path / "in.nc"), tmp_path / "eofs.zarr"
    flags = ["--method", "dineof", "--modes", "1", "--filter-alpha", "0"]
    assert command("fill", source, "-o", store, *flags) == 0
    for beta in (0, 0.2, 0.4):
        result = xdineof.fill(record(0.8 * (1 - beta)), method="oi", modes=1, eofs=str(store))
        assert choices(result)["beta"] == pytest.approx(beta, abs=0.04)


@pytest.mark.slow
def test_eofs_from_another_run(sea, tmp_path):
    first = save(
        sea[["sst"]].isel(time=slice(70), lat=slice(None, None, -1)), tmp_path / "first.nc"
    )
    assert (
        command("fill", first, "-o", tmp_path / "a.zarr", "--method", "dineof", "--modes", "8") == 0
    )
    later = sea.isel(time=slice(70, None))
    result = xdineof.fill(
        later.sst, method="smoother", eofs=str(tmp_path / "a.zarr"), modes=8, min_coverage=0.005
    )
    own = xdineof.fill(later.sst, method="smoother", modes=8, filter_alpha=0, min_coverage=0.005)
    assert gap_rmse(result, later) < 0.8 * gap_rmse(own, later)
    with pytest.raises(xdineof.InputError, match="another grid"):
        xdineof.fill(sea.sst[:, 1:], method="smoother", eofs=str(tmp_path / "a.zarr"))


def test_pairwise_states_its_size_limit():
    with pytest.raises(xdineof.InputError, match="at most 4000 pixels"):
        xdineof.fill(cloudy_sea((6, 70, 80)).sst, method="oi", eofs="pairwise")
