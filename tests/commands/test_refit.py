"""A refit from a store alone gives what a fill of the same observations gives."""

import json
import shutil

import numpy as np
import pytest
import xarray as xr

import xdineof
from archives import QUICK, QUICK_KEYS, assert_same_result, command, load, save, sea, snapshot
from xdineof import InputError, Variable

OPTIONS = {"method": "smoother", "modes": 3, "filter_alpha": 0}
DATA = sea(24, 12, 14)
DAYS = [str(day)[:10] for day in DATA["time"].values]


def assert_like_a_fill(store, data, **options):
    expected = store.with_name("expected.zarr")
    xdineof.fill(data, output=expected, **options)
    assert_same_result(store, expected, 1e-3)
    ours, theirs = load(store), load(expected)
    for name in theirs.variables:
        assert ours[name].attrs.keys() == theirs[name].attrs.keys()
        assert ours[name].attrs.get("long_name") == theirs[name].attrs.get("long_name")


@pytest.mark.slow
def test_a_refit_needs_no_input_and_keeps_images_past_the_first_end(tmp_path, store, capsys):
    source = save(DATA, tmp_path / "in.nc")
    assert command("fill", source, "-o", store, *QUICK, "--end", DAYS[15]) == 0
    assert command("update", source, "-o", store) == 0
    source.unlink()
    twin = shutil.copytree(store, tmp_path / "twin.zarr")
    capsys.readouterr()
    assert command("refit", store) == 0
    assert f"Refitted: {store}" in capsys.readouterr().out
    assert xdineof.refit(twin)["action"] == "refitted"
    assert_same_result(store, twin, 0)
    assert_like_a_fill(store, DATA, **OPTIONS)


@pytest.mark.slow
def test_a_later_run_finds_nothing_changed_and_reads_no_value(tmp_path, store):
    save(DATA, tmp_path / "in.nc")
    recipe = tmp_path / "recipe.toml"
    recipe.write_text(f'inputs = "in.nc"\noutput = "out.zarr"\n{QUICK_KEYS}')
    xdineof.run(recipe)
    before = load(store).attrs
    xdineof.refit(store)
    assert all(load(store).attrs[key] == before[key] for key in ("inputs", "settings"))
    summary = xdineof.run(recipe)
    assert summary["action"] == "unchanged" and "compare" not in summary["stage_seconds"]


@pytest.mark.slow
def test_flags_replace_the_stored_settings(store, capsys):
    xdineof.fill(DATA, output=store, eofs="pairwise", keep_observed=True, **OPTIONS)
    flags = ["--method", "dineof", "--max-modes", 2, "--start", DAYS[4], "--keep-observed=false"]
    assert command("refit", store, *flags) == 0
    assert "Dropping 4 images" in capsys.readouterr().err
    assert json.loads(load(store).attrs["settings"])["modes"] is None
    assert_like_a_fill(store, DATA, method="dineof", max_modes=2, start=DAYS[4], filter_alpha=0)


@pytest.mark.slow
def test_joint_variables_keep_their_own_grids_errors_and_settings(tmp_path, store):
    chl = (10 ** (DATA["sst"] / 20)).isel(lat=slice(None, None, -2)).transpose("lon", "lat", ...)
    other = save(xr.Dataset({"chl": chl, "spread": 0.01 * chl**2}), tmp_path / "chl.nc")
    own = Variable(name="chl", inputs=str(other), log=True, error_var="spread", validation="clouds")
    variables = [Variable(name="sst", lags=[0, -1]), own]
    xdineof.fill(DATA, output=store, variables=variables, **OPTIONS)
    xdineof.refit(store, validation="random")
    variables[1] = own.model_copy(update={"validation": "random"})
    assert_like_a_fill(store, DATA, variables=variables, validation="random", **OPTIONS)


@pytest.mark.slow
def test_the_domain_outlives_its_mask_file(tmp_path, store):
    mask = xr.ones_like(DATA["sst"][0].drop_vars("time"), "i1").rename("sea")
    mask[:3] = 0
    path = save(mask.to_dataset(), tmp_path / "mask.nc")
    xdineof.fill(DATA, output=store, mask=f"{path}#sea", **OPTIONS)
    path = path.rename(tmp_path / "moved.nc")
    xdineof.refit(store)
    assert_like_a_fill(store, DATA, mask=f"{path}#sea", **OPTIONS)


@pytest.mark.slow
def test_a_lost_validation_file_is_named_and_costs_nothing(tmp_path, store):
    marks = DATA["sst"].copy(data=np.random.default_rng(0).random(DATA["sst"].shape) < 0.1)
    path = save(marks.astype("i1").to_dataset(name="at"), tmp_path / "points.nc")
    xdineof.fill(DATA, output=store, validation=f"{path}#at", **OPTIONS)
    path.unlink()
    before = snapshot(store)
    with pytest.raises(InputError, match=r"points\.nc.*--validation clouds"):
        xdineof.refit(store)
    assert snapshot(store) == before and list(tmp_path.iterdir()) == [store]
    xdineof.refit(store, validation="clouds")
    assert_like_a_fill(store, DATA, **OPTIONS)


def test_what_cannot_be_refitted_is_refused(tmp_path, store, capsys):
    xdineof.fill(DATA, output=store, **OPTIONS)
    before = snapshot(store)
    for arguments, message in [
        ([store, "--min-quality", 5], "--min-quality does not apply to a refit"),
        ([store, "--start", "2100-01-01"], "no image of sst"),
        ([store, "--start", DAYS[-1]], "too few images"),
        ([tmp_path / "absent" / "out.zarr"], "does not exist"),
        ([tmp_path / "out.nc"], "keeps no observations"),
    ]:
        assert command("refit", *arguments) == 2
        assert message in capsys.readouterr().err
    assert snapshot(store) == before and list(tmp_path.iterdir()) == [store]


@pytest.mark.slow
def test_arrays_serve_a_fill_and_an_average_and_only_points_must_be_given_again(store):
    mask = (DATA["lat"] > DATA["lat"][2]) & (DATA["lon"] < np.inf)
    points = DATA["sst"].copy(data=np.random.default_rng(0).random(DATA["sst"].shape) < 0.1)
    arrays = {"mask": mask, "validation": points}
    xdineof.fill(DATA, output=store, **arrays, **OPTIONS)
    with pytest.raises(InputError, match="was a DataArray"):
        xdineof.refit(store)
    xdineof.refit(store, validation=points)
    assert_like_a_fill(store, DATA, **arrays, **OPTIONS)
    xr.testing.assert_allclose(xdineof.average(store, mask=mask), xdineof.average(store))
