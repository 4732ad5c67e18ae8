"""The Dataset of a fill goes on to the other functions, and a stored model to other dates."""

import copy
import pickle

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xdineof
from xdineof.cli import main
from xdineof.simulation import cloudy_sea

SEA = cloudy_sea((24, 16, 20))
QUICK = {"method": "oi", "modes": 3, "filter_alpha": 0}


@pytest.fixture(scope="module")
def fills(tmp_path_factory):
    store = tmp_path_factory.mktemp("chaining") / "a.zarr"
    return xdineof.fill(SEA.sst[:18]), xdineof.fill(SEA.sst[:18], output=store), store


def test_the_dataset_has_the_input_the_amplitudes_and_the_scores(fills):
    in_memory, stored, store = fills
    assert set(in_memory) == set(stored)
    model = xr.open_zarr(store, group="model")
    for result in (in_memory, stored):
        assert_array_equal(result.sst_observed, SEA.sst[:18])
        assert_allclose(result.amplitude.sel(time=model.fit_time), model.amplitude, atol=1e-4)
        assert 0 < result.sst_rmse < result.sst_baseline_rmse and 0.5 < result.sst_z < 2


@pytest.mark.slow
def test_a_dataset_gives_what_its_store_gives(fills, tmp_path, monkeypatch):
    in_memory, stored, store = fills
    monkeypatch.chdir(tmp_path)
    means, members = xdineof.average(store), xdineof.ensemble(store, members=2).sst
    scores = xdineof.validate(store, SEA.truth)["scores"]
    for result in (copy.deepcopy(in_memory), stored):
        xr.testing.assert_allclose(xdineof.average(result), means, rtol=1e-3)
        assert_allclose(xdineof.ensemble(result, members=2).sst, members, atol=1e-2)
        assert xdineof.validate(result, SEA.truth)["scores"]["all"] == pytest.approx(
            scores["all"], abs=1e-4
        )
    assert xdineof.report(in_memory) == str(tmp_path / "xdineof-report.html")
    assert xdineof.report(stored) == str(store.with_suffix(".html"))
    assert xdineof.validate(store, SEA.truth, against=in_memory)["against"]["scores"]["all"][
        "skill"
    ] == pytest.approx(0, abs=1e-3)


@pytest.mark.parametrize("number", [0, 1])
@pytest.mark.slow
def test_a_selection_counts(fills, number, caplog):
    result = fills[number]
    week = xdineof.average(result.isel(time=slice(3, 10)))
    assert_allclose(week.sst, xdineof.average(result).sst[3:10], rtol=1e-6)
    assert week.sst_error.notnull().all() and not caplog.text
    row = xdineof.average(result.isel(lat=[2]))
    assert_allclose(row.sst, result.sst[:, 2].mean("lon"), rtol=1e-5)
    assert row.sst_error.isnull().all() and "no errors" in caplog.text


def test_a_saved_dataset_gives_what_it_holds(fills, tmp_path):
    in_memory, _, store = fills
    in_memory.to_zarr(saved := tmp_path / "saved.zarr", consolidated=False)
    assert_allclose(xdineof.average(saved).sst, xdineof.average(store).sst, rtol=1e-5)
    assert xdineof.validate(saved, SEA.truth)["output"] == str(saved)
    assert xdineof.report(saved) == str(tmp_path / "saved.html")
    assert len(xdineof.plot(saved).axes) == 6
    for refused in (
        lambda: xdineof.refit(saved),
        lambda: xdineof.update(SEA.sst, output=saved),
        lambda: xdineof.ensemble(saved),
        lambda: xdineof.ensemble(pickle.loads(pickle.dumps(in_memory))),
        lambda: xdineof.fill(SEA.sst, model=saved),
    ):
        with pytest.raises(xdineof.InputError, match=r"fitted model.*output="):
            refused()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda result: result.drop_vars("sst_error"), "lacks sst_error"),
        (lambda result: result.isel(time=0), "lost its time axis"),
        (lambda result: result.isel(time=[3, 1]), "out of order"),
        (lambda result: SEA, "not one that `fill` returned"),
    ],
)
def test_a_dataset_that_will_not_do_is_named(fills, change, words):
    with pytest.raises(xdineof.InputError, match=words):
        xdineof.average(change(fills[0]))


@pytest.mark.slow
def test_levels_chain_too(tmp_path):
    data = xr.concat([SEA.sst, SEA.sst - 3], xr.DataArray([0.0, 10], dims="depth", name="depth"))
    result = xdineof.fill(data, **QUICK)
    assert result.sst_rmse.dims == ("depth",)
    assert_allclose(xdineof.average(result).sst.diff("depth"), -3, atol=0.1)
    assert xdineof.report(result, output=tmp_path / "a.html")
    again = xdineof.fill(data, model=result, output=tmp_path / "again.zarr")
    assert_allclose(again.sst, result.sst, atol=0.02)


def files_of(store):
    return {path: path.read_bytes() for path in store.rglob("*") if path.is_file()}


def test_a_model_fills_its_own_record_and_other_dates(fills, tmp_path):
    in_memory, stored, store = fills
    before = files_of(store)
    own, again = (
        float(((result.sst - SEA.truth) ** 2).mean())
        for result in (stored, xdineof.fill(SEA.sst[:18], model=store))
    )
    # As in an update, the amplitudes are estimated anew, and so are not those of the fit.
    assert again**0.5 == pytest.approx(own**0.5, rel=0.25)
    SEA.sst[18:23].to_netcdf(tmp_path / "later.nc")
    arguments = ["fill", tmp_path / "later.nc", "-o", tmp_path / "b.zarr", "--model", store]
    assert main(list(map(str, arguments))) == 0
    later = xr.open_zarr(tmp_path / "b.zarr").sst
    assert np.sqrt(((later - SEA.truth) ** 2).mean()) < 0.3 and len(later) == 5
    assert_allclose(xdineof.fill(SEA.sst[18:23], model=in_memory).sst, later, atol=1e-2)
    assert xdineof.update(SEA.sst[23:], output=tmp_path / "b.zarr")["action"] == "updated"
    assert files_of(store) == before


@pytest.mark.parametrize(
    ("data", "options", "words"),
    [
        (SEA.sst[:, 1:], {}, "is on another grid"),
        (SEA.sst.assign_attrs(units="K"), {}, "has the units K"),
        (SEA.sst, {"method": "oi"}, "--method does not go with --model"),
    ],
)
def test_a_model_that_does_not_fit_is_refused(fills, data, options, words):
    with pytest.raises(xdineof.InputError, match=words):
        xdineof.fill(data, model=fills[2], **options)


def test_the_model_is_never_the_output(fills):
    with pytest.raises(xdineof.InputError, match="never replaced"):
        xdineof.fill(SEA.sst, model=fills[2], output=fills[2], overwrite=True)


@pytest.mark.parametrize("time", [4, "2020-04-05", np.datetime64("2020-04-05T03")])
def test_plot_draws_that_image(fills, time):
    result = fills[0].isel(lat=slice(None, None, -1))
    figure = xdineof.plot(result, time=time)
    for axes, name in zip(figure.axes, ("sst_observed", "sst", "sst_error"), strict=False):
        assert_array_equal(axes.collections[1].get_array().filled(np.nan), fills[0][name][4])
    assert figure.get_suptitle() == "sst  2020-04-05"
    with pytest.raises(xdineof.InputError, match="no image at '2031'"):
        xdineof.plot(result, time="2031")
