"""`auto` gains from covariates."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import xdineof
from archives import load, save
from scoring import choices, gap_rmse, gap_z, rms
from xdineof.components.corrections import covariate_terms
from xdineof.simulation import cloudy_sea

SHAPE = (60, 40, 48)


LASTING = np.s_[20:40, 4:28, 4:28]


def coarse(truth, seed=0):
    """As a microwave product: a quarter of the resolution, biased, damped and noisy."""
    field = truth.coarsen(lat=4, lon=4).mean(keep_attrs=True)
    noise = 0.05 * np.random.default_rng(seed).standard_normal(field.shape)
    return (0.8 * field + 5 + 0.3 * (field.lat - 36) + noise).rename("microwave")


@pytest.fixture(scope="module")
def sea():
    sea = cloudy_sea(SHAPE)
    sea.sst[LASTING] = np.nan
    return sea


@pytest.fixture(scope="module")
def alone(sea):
    return xdineof.fill(sea.sst)


def test_a_coarse_biased_covariate_helps_under_lasting_cloud(sea, alone):
    helped = xdineof.fill(sea.sst, covariate=coarse(sea.truth))
    before, after = (rms((each.sst - sea.truth).values[LASTING]) for each in (alone, helped))
    assert after < 0.75 * before
    assert 0.67 < gap_z(helped, sea) < 1.5
    (gain,) = choices(helped)["covariates"]["sst"]
    assert gain["used"] and gain["rmse_with"] < gain["rmse_without"]


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_an_unrelated_covariate_costs_next_to_nothing(sea, alone, seed):
    result = xdineof.fill(sea.sst, covariate=coarse(cloudy_sea(SHAPE, seed=seed).truth))
    assert gap_rmse(result, sea) <= 1.01 * gap_rmse(alone, sea)


@pytest.mark.slow
def test_a_slope_that_changes_sign_across_the_domain_is_followed():
    sea = cloudy_sea((40, 24, 256), cover=0.6)
    sign = np.tanh((sea.lon - sea.lon.mean()) / 0.5)
    other = ((sea.truth - sea.truth.mean("time")) * sign).rename("other")
    plain, helped = xdineof.fill(sea.sst), xdineof.fill(sea.sst, covariate=other)
    assert gap_rmse(helped, sea) < 0.7 * gap_rmse(plain, sea)


@pytest.mark.slow
def test_a_static_map_gives_the_detail_of_pixels_that_are_never_seen():
    sea = cloudy_sea((12, 40, 48), cover=0.7)
    relief = gaussian_filter(np.random.default_rng(0).standard_normal((40, 48)), 1)
    height = sea.truth[0].drop_vars("time").copy(data=4000 * relief).rename("height")
    truth, seen = (sea[name] - 0.0065 * height for name in ("truth", "sst"))
    seen[:, 10:18, 10:18] = np.nan
    options = {"mask": truth[0].notnull().drop_vars("time")}
    plain, helped = (
        rms((xdineof.fill(seen.rename("t"), **options, **more).t - truth)[:, 10:18, 10:18])
        for more in ({}, {"covariate": height})
    )
    assert helped < 0.5 * plain


@pytest.mark.slow
@pytest.mark.parametrize("state", ["there", "late", "gone"])
def test_an_update_has_honest_errors_with_and_without_its_covariate(tmp_path, store, state):
    sea = cloudy_sea(SHAPE)
    other = coarse(sea.truth).to_dataset()
    path = save(other.isel(time=slice(50 if state == "late" else None)), tmp_path / "other.nc")
    xdineof.fill(sea.sst[:50], covariate=f"{path}#microwave", output=store)
    if state == "gone":
        path.unlink()
    xdineof.update(sea.sst[50:], output=store)
    new, expected = load(store).isel(time=slice(50, None)), sea.isel(time=slice(50, None))
    xdineof.fill(sea.sst[:50], output=tmp_path / "plain.zarr")
    xdineof.update(sea.sst[50:], output=tmp_path / "plain.zarr")
    plain = gap_rmse(load(tmp_path / "plain.zarr").isel(time=slice(50, None)), expected)
    assert 0.67 < gap_z(new, expected) < 1.5
    assert gap_rmse(new, expected) < (0.8 if state == "there" else 1.35) * plain


def test_a_covariate_with_gaps_is_filled_once(monkeypatch):
    sea, fills, complete = cloudy_sea((24, 32, 40)), [], covariate_terms._complete
    monkeypatch.setattr(covariate_terms, "_complete", lambda *a: fills.append(a) or complete(*a))
    other = sea.truth.where(cloudy_sea((24, 32, 40), cover=0.2, seed=1).sst.notnull())
    result = xdineof.fill(sea.sst, covariate=other.rename("other"))
    assert choices(result)["covariates"]["sst"][0]["used"] and len(fills) == 1
