"""Several levels in one run, on simulated records."""

import numpy as np
import pytest
import xarray as xr

import xdineof
from archives import command, load, save, sea, snapshot
from xdineof.errors import InputError
from xdineof.simulation import cloudy_sea

QUICK = {"method": "smoother", "modes": 3, "filter_alpha": 0}
DEPTH = xr.DataArray(np.float32([0.5, 10, 50, 900]), dims="depth", name="depth")
DEPTH.attrs = {"units": "m", "positive": "down", "standard_name": "depth"}
NAMES = ["sst@0.5", "sst@10", "sst@50"]


def column(images=24):
    """Three levels, ever colder and with ever less sea, and one below the sea floor."""
    each = [sea(images, 10, 12, seed).sst for seed in range(4)]
    each = [
        (own - 3 * i).where(own.lon >= own.lon[4 * i - 1 if i else 0]) for i, own in enumerate(each)
    ]
    whole = xr.concat([*each[:3], each[3] * np.nan], DEPTH).transpose("time", "depth", ...)
    return whole.assign_attrs(units="degC").to_dataset(name="sst")


DATA = column()
APART = xr.Dataset({f"at{i}": DATA.sst.isel(depth=i, drop=True) for i in range(3)})


def assert_as_apart(result, apart, suffixes=("", "_error", "_flag")):
    """The levels must equal the same images filled together as separate variables."""
    for suffix in suffixes:
        for index in range(3):
            ours = result[f"sst{suffix}"].isel(depth=index, drop=True)
            theirs = apart[f"at{index}{suffix}"].transpose(*ours.dims)
            np.testing.assert_allclose(ours, theirs, atol=1e-4)


@pytest.fixture(scope="module")
def filled(tmp_path_factory):
    folder = tmp_path_factory.mktemp("levels")
    xdineof.fill(save(DATA, folder / "in.nc"), output=folder / "out.zarr", **QUICK)
    return folder / "out.zarr"


@pytest.fixture(scope="module")
def apart():
    return xdineof.fill(APART, var=list(APART), **QUICK)


def test_the_store_has_the_inputs_levels(filled, apart):
    result = load(filled)
    assert set(result) == {"sst", "sst_error", "sst_flag"} and result.sst.dims == DATA.sst.dims
    xr.testing.assert_equal(result.depth, DATA.depth)
    assert result.depth.positive == "down" and "@" not in str(result.sst_error.attrs)
    assert_as_apart(result, apart)
    assert result.sst[:, 3].isnull().all() and not result.sst_flag[:, 3].any()
    noise = [apart[f"{name}_error"].noise_std for name in APART]
    assert result.sst_error.noise_std == pytest.approx([*noise, 0], abs=1e-5)
    xr.testing.assert_equal(load(filled, "observations").sst, DATA.sst)
    assert load(filled, "model").sst_eof.dims == ("mode", "depth", "lat", "lon")


@pytest.mark.parametrize(
    "form", ["memory", *(pytest.param(f, marks=pytest.mark.slow) for f in ("dask", "out.nc"))]
)
def test_every_form_of_result_keeps_the_order_of_dimensions(apart, tmp_path, form):
    data = DATA.transpose("lon", "time", "lat", "depth")
    output = tmp_path / form if form == "out.nc" else None
    result = xdineof.fill(data.chunk() if form == "dask" else data, output=output, **QUICK).load()
    assert result.sst.dims == result.sst_flag.dims == data.sst.dims
    assert_as_apart(result, apart, ("", "_error", "_flag", "_eof"))
    assert result.sst_eof.isel(depth=3).isnull().all()


@pytest.mark.slow
def test_stations_without_a_depth_coordinate_on_workers(store):
    data = DATA.isel(lat=0, drop=True).rename(lon="station").drop_vars(["station", "depth"])
    expected = xdineof.fill(data, **QUICK)
    xdineof.fill(data, output=store, modes=1, method="oi")
    xdineof.refit(store, workers=1, **QUICK)
    xr.testing.assert_allclose(load(store).sst, expected.sst, atol=1e-3)
    assert load(store, "model").sst_eof.isel(depth=3).isnull().all()


@pytest.mark.slow
def test_each_level_takes_its_own_stored_eofs(filled):
    data = DATA.isel(depth=[1])
    together = xdineof.fill(DATA.isel(depth=[1, 0]), eofs=filled, **QUICK).sst.isel(depth=0)
    np.testing.assert_array_equal(
        together.notnull().all("time"), data.sst.notnull().any(["time", "depth"])
    )
    assert float(abs(together - data.sst).mean()) < float(data.sst.std()) / 2


def test_level_still_takes_one():
    result = xdineof.fill(DATA, level=10, **QUICK)
    assert result.sst.dims == ("time", "lat", "lon") and result.depth == 10


def test_nothing_at_any_level_is_refused():
    with pytest.raises(InputError, match="every value of sst is missing"):
        xdineof.fill(DATA * np.nan, **QUICK)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["out.zarr", "out.icechunk"])
def test_update_and_refit_equal_those_of_separate_variables(tmp_path, name):
    if name.endswith("icechunk"):
        pytest.importorskip("icechunk")
    store, other = tmp_path / name, tmp_path / "apart.zarr"
    early = {"time": [*range(9), *range(10, 20)]}

    def read(group=None):
        from xdineof.output.result import Result
        from xdineof.storage.locations import Location

        return Result.open(Location.parse(store)).dataset(group).load()

    xdineof.fill(DATA.isel(early), output=store, **QUICK)
    xdineof.fill(APART.isel(early), output=other, var=list(APART), **QUICK)
    turned = save(DATA.isel(depth=slice(None, None, -1)), tmp_path / "all.nc")
    summary = xdineof.update(turned, output=store)
    xdineof.update(APART, output=other)
    assert summary["images"]["sst@10"] == {"new": 4, "late": 1, "corrected": 0}
    assert_as_apart(read(), load(other))
    xr.testing.assert_equal(read("observations").sst, DATA.sst)
    assert xdineof.update(DATA, output=store)["action"] == "unchanged"
    for each in (store, other):
        xdineof.refit(each, modes=2)
    assert_as_apart(read(), load(other))
    xr.testing.assert_equal(read("observations").sst, DATA.sst)


@pytest.mark.parametrize("depth", [[0, 1], 0])
def test_an_update_with_other_levels_is_refused(filled, depth):
    before = snapshot(filled)
    with pytest.raises(InputError, match="other levels of sst"):
        xdineof.update(DATA.isel(depth=depth), output=filled)
    assert snapshot(filled) == before


@pytest.mark.slow
def test_a_recipe_with_a_flat_variable_beside_the_levels(tmp_path):
    data = DATA.assign(wind=sea(24, 10, 12, 7).sst)
    text = 'inputs = "in"\noutput = "out.zarr"\nvar = ["sst", "wind"]\nmethod = "oi"\n'
    text += "refit.max_drift = 100\nmodes = "
    (recipe := tmp_path / "recipe.toml").write_text(text + "2")
    save(data.isel(time=slice(20)), tmp_path / "in/a.nc")
    assert xdineof.run(recipe)["action"] == "filled"
    DATA.depth.to_dataset(name="mine").drop_vars("depth").to_zarr(tmp_path / "out.zarr", mode="a")
    save(data.isel(time=slice(20, None)), tmp_path / "in/b.nc")
    assert xdineof.run(recipe)["action"] == "updated"
    recipe.write_text(text + "3")
    assert xdineof.run(recipe)["action"] == "refitted"
    observations = load(tmp_path / "out.zarr", "observations")
    xr.testing.assert_equal(observations[["sst", "wind"]], data)
    np.testing.assert_array_equal(load(tmp_path / "out.zarr").mine, DEPTH)


def test_plan_lists_the_levels():
    assert list(xdineof.plan(DATA)["variables"]) == [*NAMES, "sst@900"]


@pytest.mark.slow
def test_average_gives_a_mean_for_each_level_with_sea(filled):
    means, sst = xdineof.average(filled), load(filled).sst
    expected = sst[:, :3].weighted(np.cos(np.radians(sst.lat))).mean(["lat", "lon"])
    xr.testing.assert_allclose(means.sst, expected, atol=1e-3)
    shelf = xdineof.average(filled, bbox=(9, 34, 10.1, 36))
    assert shelf.depth.values.tolist() == [0.5] and (shelf.sst_error > 0).all()


@pytest.mark.slow
def test_validate_takes_one_level_of_result_and_reference(filled, tmp_path):
    with pytest.raises(InputError, match=r"choose one with --level: 0\.5, 10, 50, 900"):
        xdineof.validate(filled, DATA)
    miss = (load(filled).sst - DATA.sst).sel(depth=10)
    DATA.to_dataframe().dropna().to_csv(table := tmp_path / "profiles.csv")
    for reference, choice in ((DATA, {"level": 10}), (table, {"var": "sst@10"})):
        found = xdineof.validate(filled, reference, against=filled, **choice)
        scores = found["scores"]["all"]
        expected = miss.count().item(), miss.mean().item()
        assert (scores["points"], scores["bias"]) == pytest.approx(expected, abs=1e-5)
        assert found["against"]["scores"]["all"]["skill"] == 0
    deeper = xdineof.validate(filled, table, var="sst@0.5", level=10)
    assert deeper["scores"]["all"]["bias"] > 2


@pytest.mark.slow
def test_report_shows_the_levels_with_sea(filled, tmp_path):
    assert command("report", filled, "--var", "sst", "-o", tmp_path / "page.html") == 0
    page = (tmp_path / "page.html").read_text()
    assert all(name in page for name in NAMES)
    assert page.count('type="range"') == len(NAMES)


@pytest.mark.slow
def test_a_cloudy_level_gains_from_its_neighbours_and_an_unrelated_one_loses_nothing():
    shape = (40, 30, 36)
    clear, unrelated = cloudy_sea(shape, cover=0.2), cloudy_sea(shape, seed=5)
    rng = np.random.default_rng(0)
    seas = [clear]
    for cover, seed in ((0.85, 1), (0.3, 2)):
        other = cloudy_sea(shape, cover=cover, seed=seed)
        truth = 0.8 * clear.truth + 0.1 * other.truth
        seen = (truth + 0.1 * rng.standard_normal(shape)).where(other.sst.notnull())
        seas.append(xr.Dataset({"sst": seen, "truth": truth}))
    data = xr.concat([*seas, unrelated], DEPTH)
    together = xdineof.fill(data.sst)

    def share(depth):
        own = data.sel(depth=depth)
        fills = together.sst.sel(depth=depth), xdineof.fill(data.sst, level=depth).sst
        misses = [((fill - own.truth).where(own.sst.isnull()) ** 2).mean() for fill in fills]
        return float(np.sqrt(misses[0] / misses[1]))

    assert share(10) < 0.9
    assert share(900) < 1.01
