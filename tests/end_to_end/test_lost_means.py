"""A run that loses its scratch space or its workers."""

import logging
import shutil

import pytest

import xdineof
from archives import assert_same_result
from services import dask_cluster
from xdineof.cli import main
from xdineof.execution import workers
from xdineof.execution.progress import Stages
from xdineof.simulation import cloudy_sea

QUICK = {"var": "sst", "method": "dineof", "max_modes": 2}


@pytest.fixture
def source(tmp_path):
    cloudy_sea((20, 24, 28))[["sst"]].to_netcdf(tmp_path / "in.nc")
    return tmp_path / "in.nc"


def before_stages(monkeypatch, action):
    stage = Stages.stage
    monkeypatch.setattr(Stages, "stage", lambda self, name: (action(name), stage(self, name))[1])


@pytest.mark.parametrize("name", ["out.zarr", "out.icechunk"])
@pytest.mark.slow
def test_a_staged_chunk_lost_between_runs_is_not_published_as_zeros(
    source, name, tmp_path, monkeypatch, caplog
):
    store = tmp_path / name

    def interrupt(name):
        if name == "write":
            raise KeyboardInterrupt

    options = {**QUICK, "scratch": tmp_path / "scratch"}
    xdineof.fill(source, output=tmp_path / "plain.zarr", **options)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        before_stages(patch, interrupt)
        xdineof.fill(source, output=store, **options)
    chunks = list(tmp_path.glob("scratch/**/array-*/0/c0.0"))
    for chunk in chunks:
        chunk.unlink()
    with caplog.at_level(logging.INFO, "xdineof"):
        xdineof.fill(source, output=store, **options)
    assert "Resuming" in caplog.text
    assert "is lost; making its array again" in caplog.text
    assert_same_result(store, tmp_path / "plain.zarr", tolerance=0)


@pytest.mark.parametrize("method", ["dineof", "auto"])
@pytest.mark.slow
def test_scratch_purged_before_every_stage_costs_only_time(
    source, store, tmp_path, monkeypatch, method
):
    options = {**QUICK, "method": method, "scratch": tmp_path / "scratch"}
    xdineof.fill(source, output=tmp_path / "plain.zarr", **options)
    before_stages(monkeypatch, lambda _: shutil.rmtree(tmp_path / "scratch", ignore_errors=True))
    xdineof.fill(source, output=store, **options)
    assert_same_result(store, tmp_path / "plain.zarr", tolerance=0)


@pytest.mark.slow
@pytest.mark.parametrize("stage", ["read", "write"])
def test_a_run_without_workers_gives_up_and_frees_its_lock(
    source, store, monkeypatch, capsys, stage
):
    monkeypatch.setattr(workers, "LOOK_SECONDS", 0.1)
    monkeypatch.setattr(workers, "REPLACEMENT_WAIT_SECONDS", 1)
    command = ["fill", str(source), "-o", str(store), "--method", "dineof", "--max-modes", "2"]
    with dask_cluster(workers=1) as running:
        command += ["--scheduler", running.address]
        with monkeypatch.context() as patch:
            before_stages(patch, lambda name: name == stage and running.workers[0].kill())
            assert main(command) == 1
        said = capsys.readouterr().err
        assert "xdineof: the Dask cluster has had no worker for 1 s" in said
        assert "Traceback" not in said
        running.add_workers()
        assert main(command) == 0
    assert "Resuming" in capsys.readouterr().err
