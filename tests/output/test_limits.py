"""Bounds, and the cells that `max_gap` and `max_error` leave empty. All data is simulated."""

import json
from math import inf
from typing import get_args

import numpy as np
import pytest
import xarray as xr

import xdineof
from archives import command, load, save, sea
from downloads import KEYS, OPTIONS
from xdineof import InputError, Settings, Variable
from xdineof.cli import app
from xdineof.conventions import flag_values
from xdineof.conventions.quantities import freezing_point, possible_range
from xdineof.cubes import plan
from xdineof.settings import Method

slow = pytest.mark.slow
METHODS = [m if m == "dineof" else pytest.param(m, marks=slow) for m in get_args(Method)]


def clouded(truth, name="v", noise=0.0, days=1, **attrs):
    images = len(truth)
    clouds = sea(images, 24, 24).sst.isnull().values
    seen = truth + noise * np.random.default_rng(0).standard_normal(truth.shape)
    time = np.datetime64("2021-01-01", "ns") + np.arange(images) * np.timedelta64(days, "D")
    coords = {"time": time, "lat": 70 + np.arange(24) / 10, "lon": np.arange(24) / 10}
    return xr.DataArray(np.where(clouds, np.nan, seen), coords, list(coords), name, attrs)


def ice_edge(images=30):
    """A sharp, wavy edge that moves north and south."""
    t, y, x = np.ogrid[:images, :24, :24]
    return np.clip(0.5 + (y - 12 + 6 * np.sin(t / 5) + 2 * np.sin(x / 3 + t / 4)) / 5, 0, 1)


@pytest.mark.parametrize("method", METHODS)
def test_an_ice_fraction_stays_from_0_to_1_and_gains_by_it(method):
    truth = ice_edge()
    data = clouded(truth, units="1", standard_name="sea_ice_area_fraction")
    options = {"method": method, "modes": 4}
    free, held = xdineof.fill(data, bounds="none", **options), xdineof.fill(data, **options)
    beyond = ((free.v < 0) | (free.v > 1)) & data.isnull()
    assert beyond.sum() > 100 and not (free.v_flag == flag_values.BOUNDED).any()
    np.testing.assert_array_equal(held.v, free.v.clip(0, 1))
    np.testing.assert_array_equal(held.v_flag == flag_values.BOUNDED, beyond)
    np.testing.assert_array_equal(held.v_flag == flag_values.OBSERVED, data.notnull())
    assert json.loads(held.attrs["choices"])["bounds"] == {"v": [0, 1]}
    z = ((held.v - truth) / held.v_error).values[beyond.values]
    assert np.isfinite(z).all() and np.sqrt(np.mean(z**2)) < 1.5


@slow
def test_water_under_seasonal_ice_is_not_filled_below_freezing():
    t, y, x = np.ogrid[:73, :24, :24]
    truth = 2 - y / 5 + 6 * np.cos(2 * np.pi * t / 36.5) + 0.3 * np.sin(x / 4 + t / 3)
    data = clouded(truth, "sst", days=10, units="degC").where(truth > -1.8)
    assert xdineof.fill(data, bounds="none").sst.min() < -2.5
    assert -1.8 <= float(xdineof.fill(data).sst.min()) < -1.799


@pytest.mark.parametrize(
    ("name", "attrs", "expected"),
    [
        ("a", {"standard_name": "sea_ice_area_fraction", "units": "%"}, (0, 100)),
        ("a", {"long_name": "Sea Ice Concentration", "units": "1"}, (0, 1)),
        ("chlor_a", {}, (0, inf)),
        ("a", {"units": "mg/m^3"}, (0, inf)),
        ("NDVI", {"long_name": "Normalized Difference Vegetation Index"}, (-1, 1)),
        ("chl_anomaly", {"units": "mg m-3"}, (-inf, inf)),
        ("log_chl", {"standard_name": "mass_concentration_of_chlorophyll"}, (-inf, inf)),
        ("a", {"standard_name": "tendency_of_sea_ice_area_fraction"}, (-inf, inf)),
        ("sic", {"standard_name": "eastward_wind"}, (-inf, inf)),
        ("a", {"long_name": "chlorophyll concentration (not log-transformed)"}, (0, inf)),
        ("u", {"long_name": "zonal wind speed"}, (-inf, inf)),
        ("basic", {}, (-inf, inf)),
    ],
)
def test_what_a_quantity_allows(name, attrs, expected):
    assert possible_range(name, attrs) == expected


def test_only_water_freezes():
    assert freezing_point("analysed_sst", {"units": "kelvin"}) == 271.35
    assert freezing_point("t", {"units": "degF", "long_name": "lake surface temperature"}) == 32
    for name in ("lst", "air_temperature", "sst_anomaly", "sst_bias", "ssta"):
        assert freezing_point(name, {"units": "degC"}) is None


@pytest.mark.parametrize(
    ("factor", "noise", "attrs", "sides"),
    [
        (1, 0.02, {"long_name": "ice fraction"}, lambda data: [0, 1]),
        (100, 0, {"long_name": "ice fraction"}, lambda data: [0, 100]),
        (-5, 0.02, {"long_name": "SST", "units": "degC"}, lambda data: [float(data.min()), None]),
    ],
    ids=["noisy", "percent", "supercooled"],
)
def test_a_bound_gives_way_to_observations_but_not_to_noise(factor, noise, attrs, sides):
    data = clouded(factor * ice_edge(10), noise=noise, **attrs)
    found = json.loads(xdineof.fill(data, **OPTIONS).attrs["choices"])["bounds"]
    assert found == {"v": pytest.approx(sides(data))}


@slow
def test_a_declared_range_holds_through_updates_and_refits(store, tmp_path):
    data = clouded(3 + 4 * ice_edge(), valid_range=[3.0, 7.0]).to_dataset()
    first = save(data.isel(time=slice(20)), tmp_path / "first.nc")
    for run in (
        lambda: xdineof.fill(first, output=store, **OPTIONS | {"modes": 4}),
        lambda: xdineof.update(data, output=store),
        lambda: xdineof.refit(store),
    ):
        run()
        assert (load(store).v.min(), load(store).v.max()) == (3, 7)
    assert command("refit", store, "--bounds", "none") == 0
    assert load(store).v.min() < 3


def test_own_bounds_are_in_the_units_of_the_input_and_spare_kept_observations(caplog):
    data = clouded(10 ** ice_edge(10))
    result = xdineof.fill(data, log=True, bounds=(1.3, 5.1), keep_observed=True, **OPTIONS)
    filled = result.v.where(data.isnull())
    assert 1.3 <= filled.min() < 1.3001 and 5.0999 < filled.max() <= 5.1
    np.testing.assert_array_equal(result.v.where(data.notnull()), data)
    assert "beyond the bounds" in caplog.text
    with pytest.raises(InputError, match="all outside the bounds"):
        xdineof.fill(data, bounds=(271, 310), **OPTIONS)


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("none", "none"),
        ("auto", "auto"),
        ("-1.8 35", (-1.8, 35)),
        ("0 inf", (0, None)),
        ("-inf 1", (None, 1)),
    ],
)
def test_the_flag_takes_two_numbers_or_one_word(words, expected):
    _, bound, _ = app.parse_args(["plan", "--bounds", *words.split(), "in.nc"], exit_on_error=False)
    settings = Settings.parse(bound.kwargs)
    assert bound.args == ("in.nc",) and settings.bounds == expected
    assert Settings.parse(json.loads(json.dumps(settings.recorded()))).bounds == expected


@pytest.mark.parametrize(
    "bad",
    [
        *({"bounds": each} for each in ((1, 0), (0, np.nan), (1,), "01", 3)),
        *({"max_gap": each} for each in ("3", "-1d")),
        *({"max_error": each} for each in (0, np.nan)),
    ],
    ids=str,
)
def test_bad_limits_are_refused(bad):
    with pytest.raises(InputError, match=next(iter(bad))):
        Settings.parse(bad)


def days_to_observation(data):
    """By comparing every pair of times."""
    apart = abs(data.time.values[:, None] - data.time.values) / np.timedelta64(1, "D")
    return np.where(data.notnull().values, apart[:, :, None, None], inf).min(axis=1)


@pytest.mark.parametrize("method", METHODS)
def test_exactly_the_far_and_the_uncertain_gaps_stay_empty(method, monkeypatch):
    monkeypatch.setattr(plan, "block_shape", lambda *_: (4, 8, 10))
    monkeypatch.setattr(plan, "_least_block", lambda _: (4, 8, 10))
    data = sea(24).sst.drop_isel(time=[3, 4, 15])[:, ::-1]
    data[6:16, :6] = np.nan
    options = {"method": method, "modes": 2, "write_scales": True}
    whole = xdineof.fill(data, **options)
    gaps = (data.isnull() & whole.sst.notnull()).values
    limit = float(np.quantile(whole.sst_error.values[gaps], 0.3))
    result = xdineof.fill(data, max_gap="2d", max_error=limit, **options)
    far = gaps & (days_to_observation(data) > 2)
    unsure = gaps & ~far & (whole.sst_error.values.astype(float) > limit)
    assert far.any() and unsure.any()
    expected = np.select(
        [far, unsure], [flag_values.LONG_GAP, flag_values.LARGE_ERROR], whole.sst_flag
    )
    np.testing.assert_array_equal(result.sst_flag, expected)
    for name in ("sst", "sst_error", "sst_large_scale", "sst_small_scale"):
        np.testing.assert_array_equal(result[name], whole[name].where(~(far | unsure)))


@slow
def test_limits_in_flags_on_workers_and_in_a_recipe(store, tmp_path):
    source = save(sea(10, 8, 12).drop_isel(time=3), tmp_path / "in.nc")
    flags = "--bounds 18 19.5 --max-gap 1d --max-error 9 --step 1d --forecast 2d --workers 1"
    fit = "--method dineof --modes 1 --filter-alpha 0"
    assert command("fill", source, "-o", store, *flags.split(), *fit.split()) == 0
    limits = {"bounds": (18, 19.5), "max_gap": "1d", "step": "1d", "forecast": "2d"}
    expected = xdineof.fill(source, **limits, **OPTIONS)
    xr.testing.assert_allclose(load(store), expected[list(load(store))])

    lifted = "--max-gap none --max-error none --forecast none --bounds auto"
    assert command("refit", store, *lifted.split()) == 0
    xr.testing.assert_allclose(load(store).sst, xdineof.fill(source, step="1d", **OPTIONS).sst)

    recipe = tmp_path / "recipe.toml"
    recipe.write_text(
        f'inputs = "in.nc"\noutput = "out.zarr"\n{KEYS}bounds = "none"\nmax_gap = "0d"\n'
        '[[variables]]\nname = "sst"\nbounds = [19, inf]\nmax_gap = "none"\n'
    )
    assert [xdineof.run(recipe)["action"] for _ in range(2)] == ["refitted", "unchanged"]
    assert load(store).sst.min() == 19 and not load(store).sst_flag.isin(flag_values.EMPTY).any()


def test_each_variable_has_its_own_limits():
    data = sea(10, 8, 12).assign(other=lambda own: own.sst * 2)
    variables = [Variable(name="sst", max_gap=None, bounds=(19, 20)), Variable(name="other")]
    result = xdineof.fill(data, variables=variables, max_gap="0d", **OPTIONS)
    assert result.sst.count() > data.sst.count() == result.other.count()
    assert result.sst.max() <= 20 < result.other.max()


@slow
def test_a_new_observation_brings_distant_cells_within_the_gap(store):
    data = sea(100, 8, 12).sst
    data[10:99, 2:5] = np.nan
    xdineof.fill(data[:99], output=store, max_gap="40d", **OPTIONS)
    before = load(store).sst_flag
    xdineof.update(data[99:], output=store)
    after = load(store)
    far = (days_to_observation(data) > 40) & (after.sst_flag != flag_values.LAND)
    np.testing.assert_array_equal(after.sst_flag == flag_values.LONG_GAP, far)
    assert ((before[60] == flag_values.LONG_GAP) & after.sst[60].notnull()).any()


@slow
@pytest.mark.parametrize("method", ["smoother", "auto"])
def test_every_reader_and_format_copes_with_empty_cells(method, store, tmp_path):
    truth = sea(20).sst.assign_attrs(units="degC")
    data = truth.copy()
    data[5:12] = np.nan
    options = {"method": method, "modes": 2, "max_gap": "2d", "forecast": "3d", "screen": True}
    result = xdineof.fill(data, output=store, **options).load()
    empty = result.sst_flag.isin(flag_values.EMPTY)

    means = xdineof.average(store, output=[tmp_path / f"m.{end}" for end in ("csv", "nc", "png")])
    area = np.cos(np.radians(result.lat))
    np.testing.assert_allclose(means.sst, result.sst.weighted(area).mean(["lat", "lon"]), 1e-5)
    share = result.sst.notnull().where(result.sst_flag > 0).weighted(area).mean(["lat", "lon"])
    np.testing.assert_allclose(means.sst_coverage, share, atol=1e-4)
    assert means.sst[8].isnull() and (means.sst_error > 0).equals(means.sst.notnull())
    assert ",sst,,,degC,0\n" in (tmp_path / "m.csv").read_text()
    xdineof.average(store, output=tmp_path / "m.csv")

    found = xdineof.validate(store, truth)
    assert found["left_out"] == {"left_empty": int((empty & truth.notnull()).sum())}
    assert np.isfinite(found["scores"]["filled"]["rmse"])
    page = tmp_path / "page.html"
    xdineof.report(store, output=page)
    assert "are forecasts" in page.read_text() and "left empty" in page.read_text()

    file = xdineof.fill(data, output=tmp_path / "out.nc", **options)
    xr.testing.assert_equal(file[["sst", "sst_flag"]], result[["sst", "sst_flag"]])
    packed = xdineof.fill(data, output=tmp_path / "l4.nc", ghrsst=True, **options)
    np.testing.assert_allclose(packed.analysed_sst, result.sst + 273.15, atol=1e-3)
    np.testing.assert_array_equal(packed.analysed_sst_flag, result.sst_flag)
    assert (packed["mask"].values[empty.values] == 1).all()
