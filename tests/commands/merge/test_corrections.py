"""What a merge takes out of its sources, and how it weighs them."""

import numpy as np
import pytest
import xarray as xr

import xdineof
from sensors import buoys, rms, save_swath, sea, seen, smooth

TRUTH = sea()


def test_swaths_a_grid_and_buoys_lose_their_biases_and_get_honest_errors(tmp_path):
    rng = np.random.default_rng(1)
    offsets = -0.3 + 0.25 * rng.standard_normal(20)
    for day, offset in enumerate(offsets):
        save_swath(tmp_path / "polar", TRUTH, day, 2, offset)
    bias = 0.6 + 0.3 * np.linspace(-1, 1, 40)
    buoys(TRUTH).to_csv(tmp_path / "buoys.csv", index=False)
    sources = {
        "geo": seen(TRUTH, 2, 0.3, bias),
        "polar": tmp_path / "polar",
        "buoys": tmp_path / "buoys.csv",
    }
    merged = xdineof.merge(sources, reference="buoys")
    assert merged.sst.attrs["units"] == "degC" and merged.time.equals(TRUTH.time)
    misses = merged.sst - TRUTH
    assert abs(misses.mean()) < 0.03 and 0.8 < rms(misses / merged.sst_error) < 1.25
    stored = merged.sst_bias.mean("box_row")
    np.testing.assert_allclose(
        stored.sel(source="geo").mean("time"), bias.reshape(5, 8).mean(1), atol=0.06
    )
    assert rms(stored.sel(source="polar").mean("box_column") - offsets) < 0.06
    assert (stored.sel(source="buoys").fillna(0) == 0).all()
    np.testing.assert_allclose(merged.sst_noise[:2], [0.3, 0.15], rtol=0.1)


def test_a_gain_and_an_offset_that_varies_across_the_scene_are_found():
    truth = sea(24, 72)
    patches = 0.4 * smooth(np.random.default_rng(3), truth.shape, (0, 14, 14))
    other = seen(truth.copy(data=1.5 * truth.values - 8 + patches), 2, 0.03)
    merged = xdineof.merge({"good": (good := seen(truth, 1, 0.03)), "other": other})
    assert merged.sst_gain.values.tolist() == pytest.approx([1, 1 / 1.5], abs=0.11)
    misses = (merged.sst - truth).where(good.isnull())
    plain = (other - truth - (other - truth).mean(("lat", "lon"))).where(good.isnull())
    assert rms(misses) < 0.5 * rms(plain) and 0.7 < rms(misses / merged.sst_error) < 1.4
    assert rms((merged.sst - truth).where(good.notnull())) < 0.032


def test_white_noise_is_not_taken_for_a_gain():
    merged = xdineof.merge({"good": seen(TRUTH, 1, 0.05), "noisy": seen(TRUTH, 2, 0.8)})
    assert merged.sst_gain.values.tolist() == [1, 1]


@pytest.mark.parametrize("sigma", [0, (0, 2, 2)])
def test_a_source_of_pure_noise_changes_nothing(sigma, caplog):
    good, noise = seen(TRUTH, 1), 18 + smooth(np.random.default_rng(5), TRUTH.shape, sigma)
    merged = xdineof.merge({"good": good, "noise": TRUTH.copy(data=noise)})
    np.testing.assert_allclose(merged.sst, good, atol=1e-5)
    assert "Source noise shows nothing" in caplog.text and merged.sst_gain[1] == 0


def test_a_broken_buoy_and_wild_pixels_pull_nothing(tmp_path):
    table, sensor = buoys(TRUTH), seen(TRUTH, 1, bias=0.5, clear=1)
    table.loc[::25, ["lat", "lon", "sst (degC)"]] = 35.125, 15.125, 29.0
    table.to_csv(tmp_path / "buoys.csv", index=False)
    wild = seen(TRUTH, 2, bias=-1)
    wild[:, ::9, ::7] += 60
    sources = {"sensor": sensor, "wild": wild, "buoys": tmp_path / "buoys.csv"}
    misses = xdineof.merge(sources, reference="buoys").sst - TRUTH
    assert abs(misses).max() < 1 and abs(misses.mean()) < 0.03


def test_a_bias_that_drifts_is_followed_where_nothing_overlaps():
    truth = sea(120, 16)
    reference = seen(truth, 1, clear=9).where(truth.time.dt.day % 3 == 0)
    drift = np.linspace(0, 1, 120)[:, None, None]
    merged = xdineof.merge({"reference": reference, "drifting": seen(truth, 2, 0.1, drift, 9)})
    assert abs((merged.sst - truth).mean(("lat", "lon")))[15:-15].max() < 0.1


def test_a_source_that_overlaps_no_other_is_used_uncorrected(caplog):
    west, east = seen(TRUTH, 1).where(TRUTH.lon < 14), seen(TRUTH, 2, bias=1).where(TRUTH.lon > 16)
    merged = xdineof.merge({"west": west, "east": east})
    np.testing.assert_allclose(merged.sst, west.fillna(east), atol=1e-5)
    assert "Source east overlaps no other, and is used uncorrected" in caplog.text


def test_declared_errors_replace_estimated_ones():
    sensor = seen(TRUTH, 1).to_dataset().assign(spread=0.2 + 0 * TRUTH + 0.1 * (TRUTH.lat > 35))
    merged = xdineof.merge({"a": {"inputs": sensor, "var": "sst"}}, error_var="spread")
    np.testing.assert_allclose(
        merged.sst_error, sensor.spread.where(sensor.sst.notnull()), rtol=1e-5
    )
    in_fahrenheit = {"inputs": sensor.sst * 1.8 + 32, "units": "degF", "error": 0.9}
    merged = xdineof.merge({"a": sensor.sst.where(False), "b": in_fahrenheit})
    assert rms(merged.sst - sensor.sst) < 1e-4 and float(merged.sst_error.max()) == pytest.approx(
        0.5
    )


def test_chlorophyll_of_several_sources_is_corrected_by_factors():
    def chlorophyll(field):
        return (10 ** (0.4 * (field - 18))).rename("chlor_a").assign_attrs(units="mg m-3")

    sources = {"a": chlorophyll(seen(TRUTH, 1)), "b": chlorophyll(seen(TRUTH, 2, bias=0.75))}
    merged = xdineof.merge(sources)
    misses = np.log10(merged.chlor_a / chlorophyll(TRUTH))
    assert abs(misses.mean()) < 0.005
    assert 0.8 < rms(misses / (merged.chlor_a_error / merged.chlor_a / np.log(10))) < 1.25
    logarithms = {name: np.log10(field).assign_attrs(units="1") for name, field in sources.items()}
    assert rms(xdineof.merge(logarithms).chlor_a - np.log10(merged.chlor_a)) < 1e-4


@pytest.mark.slow
def test_fill_weighs_by_the_errors_without_a_flag_and_does_not_pass_that_on():
    merged = xdineof.merge({"good": seen(TRUTH, 1, 0.05), "noisy": seen(TRUTH, 2, 0.8)})
    filled = xdineof.fill(merged, method="oi", modes=5)
    xr.testing.assert_allclose(
        filled.sst, xdineof.fill(merged, method="oi", modes=5, error_var="sst_error").sst
    )
    assert rms(filled.sst - xdineof.fill(merged.sst, method="oi", modes=5).sst) > 0.01
    assert "weighed_by" not in filled.sst.attrs


def test_wide_pixels_cover_their_cells_and_help_a_fill_as_single_observations():
    fine, rng = seen(TRUTH, 1, clear=-0.5), np.random.default_rng(2)
    wide = TRUTH.coarsen(lat=4, lon=4).mean()
    merged = xdineof.merge({"fine": fine, "wide": wide + 0.2 * rng.standard_normal(wide.shape)})
    gaps = merged.where(fine.isnull())
    assert merged.sst.notnull().all() and 0.7 < rms((gaps.sst - TRUTH) / gaps.sst_error) < 1.25
    assert float(gaps.sst_status.mean()) == pytest.approx(15 / 16, abs=0.01)
    filled, alone = xdineof.fill(merged), xdineof.fill(fine)
    assert rms(filled.sst - TRUTH) < 0.9 * rms(alone.sst - TRUTH)
    assert rms((filled.sst - TRUTH) / filled.sst_error) < 1.4
    assert not xdineof.merge(wide, grid=TRUTH).sst_status.any()
