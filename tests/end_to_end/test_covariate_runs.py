"""Covariates through plans, fills, updates, refits and recipes."""

import json
import os
import shutil
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from threading import Thread

import numpy as np
import pytest
import xarray as xr

import xdineof
from archives import command, load, save, save_daily, snapshot
from services import dask_cluster
from xdineof.cli import console
from xdineof.components.corrections.other_fields import OtherFields
from xdineof.components.errors.error_map import ErrorMap
from xdineof.cubes.regions import whole
from xdineof.methods import apply
from xdineof.simulation import cloudy_sea
from xdineof.storage import retry

SEA = cloudy_sea((40, 12, 16), cover=0.4)
SST = SEA[["sst"]]
MICROWAVE = (SEA.truth.coarsen(lat=2, lon=2).mean() + 273).rename("mw").assign_attrs(units="K")
FIRST = {"time": slice(34)}


@pytest.fixture
def seen(monkeypatch):
    """The name and values of the covariates, each time that a record reaches `auto`."""
    calls = []

    def note(record):
        region = whole(record.layout.shape)
        calls.append([(own.name, np.array(own.values.read(region))) for own in record.covariates])

    fit, to_new = OtherFields.fit, apply.apply
    monkeypatch.setattr(OtherFields, "fit", lambda *given: note(given[1].record) or fit(*given))
    monkeypatch.setattr(apply, "apply", lambda *given: note(given[3][0]) or to_new(*given))
    return calls


@pytest.fixture(scope="module")
def first_fill(tmp_path_factory):
    folder = tmp_path_factory.mktemp("covariates")
    save_daily(MICROWAVE.to_dataset(), folder / "mw")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        xdineof.fill(SST.isel(FIRST), output="out.zarr", covariate="mw#mw")
    shutil.move(folder / "mw", folder / "kept")
    return folder


@pytest.fixture
def filled(first_fill, tmp_path, monkeypatch):
    """A folder with a store and its covariate, both moved since the fit."""
    shutil.copytree(first_fill / "out.zarr", tmp_path / "out.zarr")
    shutil.copytree(first_fill / "kept", tmp_path / "mw")
    monkeypatch.chdir(tmp_path)
    return tmp_path


def has_values(call):
    ((_, values),) = call
    return np.isfinite(values).any(axis=(1, 2))


@pytest.mark.slow
def test_an_update_and_its_drift_check_see_what_the_fit_saw(tmp_path, store, seen, monkeypatch):
    save(MICROWAVE, tmp_path / "mw.nc")
    save(SEA.truth.mean("time"), tmp_path / "map.nc")
    monkeypatch.chdir(tmp_path)
    xdineof.fill(SST.isel(FIRST), output=store, covariate=["mw.nc#mw", "map.nc#truth"])
    monkeypatch.chdir(tmp_path.parent)
    xdineof.update(SST, output=store)
    fit, *later = seen
    assert len(later) == 2
    for call in later:
        assert [name for name, _ in call] == ["mw.nc#mw", "map.nc#truth"]
        for (_, before), (_, now) in zip(fit, call, strict=True):
            np.testing.assert_array_equal(now[:-6], before[6 - len(now) :])
            assert np.isfinite(now[-1][np.isfinite(before[0])]).all()
    assert "mw" not in load(store)


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["late", "gone", "damaged", "units", "one image"])
def test_an_update_goes_on_without_a_covariate(filled, seen, caplog, fault):
    files = sorted((filled / "mw").iterdir())
    for path in {"late": files[-2:], "damaged": [], "one image": files[:-1]}.get(fault, files):
        path.unlink()
    if fault == "damaged":
        files[-1].write_bytes(files[-1].read_bytes()[:300])
    if fault == "units":
        save((MICROWAVE - 273).assign_attrs(units="degC"), filled / "mw/all.nc")
    assert xdineof.update(SST, output="out.zarr")["action"] == "updated"
    expected = {"late": [1, 0, 0], "damaged": [1, 1, 0], "one image": [0, 0, 1]}
    assert has_values(seen[0])[-3:].tolist() == expected.get(fault, [0, 0, 0])
    assert seen[0][0][0] == "mw#mw" and "covariate mw#mw" in caplog.text
    assert np.isfinite(load("out.zarr").sst[-1]).sum() == np.isfinite(SEA.truth[-1]).sum()


@pytest.mark.slow
def test_a_refit_without_its_covariate_is_made_good_once_that_is_back(filled, seen, caplog):
    os.rename("mw", "away")
    xdineof.refit("out.zarr")
    assert not has_values(seen[-1]).any() and "covariate mw#mw" in caplog.text
    os.rename("away", "mw")
    xdineof.update(SST, output="out.zarr")
    assert "refit the store to use it again" in caplog.text
    xdineof.refit("out.zarr")
    assert has_values(seen[-1]).all()

    before = snapshot(filled / "out.zarr")
    with pytest.raises(xdineof.InputError, match="covariate typo#mw"):
        xdineof.refit("out.zarr", covariate="typo#mw")
    with pytest.raises(xdineof.InputError, match="fitted with 1 covariates"):
        xdineof.update(SST, output="out.zarr", covariate=["a#b", "c#d"])
    assert snapshot(filled / "out.zarr") == before
    assert command("refit", "out.zarr", "--covariate", "none") == 0
    assert seen[-1] == []


@pytest.mark.slow
def test_a_recipe_refits_when_its_covariate_is_back(tmp_path, seen):
    save(SST, tmp_path / "in/sst.nc")
    beside, recipe = save(MICROWAVE, tmp_path / "in/mw.nc"), tmp_path / "recipe.toml"
    recipe.write_text('inputs = "in"\noutput = "out.zarr"\ncovariate = "in/mw*.nc#mw"\n')
    assert xdineof.run(recipe)["action"] == "filled"
    beside.unlink()
    recipe.write_text(recipe.read_text() + "seed = 1\n")
    assert [xdineof.run(recipe)["action"] for _ in range(2)] == ["refitted", "unchanged"]
    save(MICROWAVE, beside)
    assert xdineof.run(recipe)["refit_reason"].endswith("mw*.nc#mw is back")
    assert xdineof.run(recipe)["action"] == "unchanged"
    assert [has_values(call).all() for call in seen] == [True, False, True]


@pytest.mark.slow
def test_an_array_is_not_kept_and_can_be_given_again(store, seen, caplog):
    xdineof.fill(SST.isel(FIRST), output=store, covariate=MICROWAVE)
    xdineof.update(SST.isel(time=slice(37)), output=store, covariate=MICROWAVE.chunk(time=5))
    assert has_values(seen[-1]).all() and not caplog.text
    xdineof.update(SST, output=store)
    xdineof.refit(store)
    assert not has_values(seen[-2]).any() and not has_values(seen[-1]).any()
    assert caplog.text.count("a store does not keep") == 2
    assert {call[0][0] for call in seen} == {"<DataArray>#mw"}


@pytest.mark.slow
def test_credentials_are_not_stored_and_an_outage_stops_nothing(
    tmp_path, store, seen, caplog, monkeypatch
):
    save(MICROWAVE, tmp_path / "www/mw.nc")
    handler = partial(SimpleHTTPRequestHandler, directory=tmp_path / "www")
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        Thread(target=server.serve_forever, daemon=True).start()
        host = f"127.0.0.1:{server.server_port}"
        url = f"http://ann:hunter22@{host}/mw.nc?token=sesame99#mw"
        try:
            xdineof.fill(SST.isel(FIRST), output=store, covariate=url)
        finally:
            server.shutdown()
    monkeypatch.setattr(retry, "PAUSES", ())
    xdineof.update(SST, output=store, covariate=url)
    assert seen[0][0][0] == seen[-1][0][0] == f"http://{host}/mw.nc#mw"
    assert has_values(seen[0]).all() and not has_values(seen[-1]).any()
    written = b"".join(data for data, _ in snapshot(store).values()) + caplog.text.encode()
    assert b"hunter22" not in written and b"sesame99" not in written


@pytest.mark.slow
def test_workers_stage_a_store_in_a_bucket_and_a_dask_array(s3, tmp_path, seen):
    MICROWAVE.to_dataset().to_zarr(
        s3.url("mw.zarr"), storage_options=s3.options, consolidated=False
    )
    xdineof.fill(SST, covariate=MICROWAVE)
    given = [f"{s3.url('mw.zarr')}#mw", MICROWAVE.chunk(time=7, lon=3)]
    with dask_cluster(1, env=s3.env) as cluster:
        options = {"scheduler": cluster.address, "storage_options": s3.options}
        xdineof.fill(SST, output=tmp_path / "out.zarr", covariate=given, **options)
    ((_, expected),), on_workers = seen
    for _, values in on_workers:
        np.testing.assert_allclose(values, expected, atol=1e-5)


@pytest.mark.slow
def test_a_resumed_run_reads_a_covariate_that_has_changed(tmp_path, store, seen, monkeypatch):
    source, path = save(SST, tmp_path / "in.nc"), save(MICROWAVE, tmp_path / "mw.nc")
    fill = partial(
        xdineof.fill, source, output=store, covariate=f"{path}#mw", scratch=tmp_path / "s"
    )

    def interrupted(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(ErrorMap, "fit", interrupted)
        fill()
    save(-MICROWAVE, path)
    fill()
    np.testing.assert_allclose(seen[1][0][1], -seen[0][0][1], atol=1e-5)


def test_the_variables_own_input_is_refused(tmp_path):
    folder = save_daily(SST.isel(time=slice(4)), tmp_path / "in")
    with pytest.raises(xdineof.InputError, match="own input"):
        xdineof.plan(folder, covariate=f"{tmp_path}/in/../in/*.nc#sst")


def test_another_group_of_the_input_is_not_its_own_input(tmp_path):
    path = tmp_path / "in.nc"
    SST.to_netcdf(path, group="day")
    (SST + 1).to_netcdf(path, group="night", mode="a")
    figures = xdineof.plan(path, var="day/sst", covariate=f"{path}#night/sst")
    assert figures["variables"]["sst"]["covariates"][0]["images_served"] == 40
    with pytest.raises(xdineof.InputError, match="own input"):
        xdineof.plan(path, var="day/sst", covariate=f"{path}#day/sst")


def test_a_covariate_is_never_overwritten(tmp_path):
    path = save(MICROWAVE, tmp_path / "mw.nc")
    with pytest.raises(xdineof.InputError, match="an input is never replaced"):
        xdineof.fill(SST, output=path, overwrite=True, covariate=f"{tmp_path}/m*.nc#mw")
    xr.testing.assert_equal(xr.load_dataarray(path), MICROWAVE)


def test_plan_counts_a_covariate_if_the_method_uses_it(tmp_path, caplog, capsys):
    reference = f"{save(MICROWAVE[:30], tmp_path / 'mw.nc')}#mw"
    plan = partial(xdineof.plan, source := save(SST, tmp_path / "in.nc"), scratch=tmp_path)
    more = plan(covariate=reference)["scratch_bytes"] - plan()["scratch_bytes"]
    # The covariate itself, its one fill, and twice what it explains.
    assert 4 * SST.sst.nbytes < more <= 5 * SST.sst.nbytes
    assert plan(covariate=reference, method="dineof") == plan(method="dineof")
    assert "--covariate has no effect on the method dineof" in caplog.text
    assert command("plan", source, "--covariate", reference) == 0
    assert f"{reference}: 30 x 6 x 8 cells, for 30 images" in capsys.readouterr().out


@pytest.mark.slow
def test_the_summary_and_the_report_show_each_gain(filled, capsys):
    gains = [
        {"name": "<b>.nc#mw", "used": True, "rmse_without": 0.4, "rmse_with": 0.3},
        {"name": "gone#x", "used": False, "rmse_without": None, "rmse_with": None},
    ]
    path = filled / "out.zarr/zarr.json"
    root = json.loads(path.read_text())
    choices = json.loads(root["attributes"]["choices"]) | {"covariates": {"sst": gains}}
    root["attributes"]["choices"] = json.dumps(choices)
    path.write_text(json.dumps(root))
    with open(xdineof.report("out.zarr"), encoding="utf-8") as page:
        html = page.read()
    summary = {"method": "auto", "action": "filled", "output": "out.zarr", "choices": choices}
    console.show(summary | {"validation": json.loads(root["attributes"]["validation"])}, False)
    words = "used; RMSE 0.4 without it and 0.3 with it (-25.0%)"
    assert f"<dt>&lt;b&gt;.nc#mw</dt><dd>{words}</dd><dt>gone#x</dt><dd>not used</dd>" in html
    assert f"sst: covariate <b>.nc#mw: {words}" in capsys.readouterr().out
