"""Passes on real workers that come and go."""

import os
import shutil
import time
import warnings
from contextlib import contextmanager
from functools import partial

import numpy as np
import pytest
from distributed import get_task_stream

from services import dask_cluster
from xdineof import Settings
from xdineof.errors import RunError
from xdineof.execution import checks, workers
from xdineof.execution.cluster import Cluster, connect
from xdineof.execution.job import Job
from xdineof.execution.progress import Stages
from xdineof.execution.runner import Runner
from xdineof.storage.locations import Location

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def quick_looks(monkeypatch):
    monkeypatch.setattr(workers, "LOOK_SECONDS", 0.1)


@pytest.fixture(scope="module")
def pair():
    with dask_cluster(workers=2) as started:
        yield started


@contextmanager
def job_on(running, scratch=None):
    settings = Settings(scheduler=running.address)
    with connect(settings) as cluster:
        yield Job(settings, cluster, Stages(), scratch and Location.parse(scratch))


def test_sums_equal_those_on_threads_to_the_bit_in_few_tasks(pair):
    def draw(seed):
        return (np.random.default_rng(seed).normal(size=3).astype("f4"),)

    groups = [[(seed,) for seed in range(size)] for size in (1500, 1, 37)]
    expected = Runner(Cluster(None, 3, 10**9, 10**9, 1)).run(draw, groups, np.array)
    with job_on(pair) as job, get_task_stream(job.cluster.client) as record:
        assert np.array_equal(job.runner.run(draw, groups, np.array), expected)
    assert len(record.data) < 30
    assert len({task["worker"] for task in record.data}) == 2
    assert all(task["key"][0].startswith("draw-") for task in record.data)


def test_a_large_function_is_sent_once_without_a_warning(pair):
    table = np.arange(3_000_000.0)

    def look_up(i):
        time.sleep(0.01)
        return table[i], os.getpid()

    with (
        job_on(pair) as job,
        warnings.catch_warnings(action="error"),
        get_task_stream(job.cluster.client) as record,
    ):
        values, processes = zip(*job.map(look_up, range(0, len(table), 100_000)), strict=True)
    assert list(values) == table[::100_000].tolist()
    assert len(set(processes)) == 2
    sent = sum(task["nbytes"] for task in record.data if task["key"][0].startswith("shared"))
    assert sent == pytest.approx(table.nbytes, rel=0.01)


def test_held_results_are_spread_and_outlast_the_loss_of_scratch(pair, tmp_path):
    with job_on(pair, tmp_path) as job:
        array = job.array((6,), (1,))
        job.map(lambda i: array.__setitem__(i, i), range(6), staged=True)
        held = job.runner.hold(lambda i: float(array[i]), [(i,) for i in range(6)])
        shutil.rmtree(tmp_path)
        for _ in range(2):
            total, processes = job.runner.total(lambda v: (v, [os.getpid()]), [(h,) for h in held])
            assert total == 15
        assert len(set(processes)) == 2


def test_workers_clear_the_scratch_space(pair, tmp_path, monkeypatch):
    monkeypatch.setattr("xdineof.execution.job.FEW_CELLS", 5)
    with job_on(pair, tmp_path) as job, get_task_stream(job.cluster.client) as record:
        for size in (4, 40):
            job.share(np.ones(size), (4,))
        job.clear()
    assert not os.listdir(tmp_path)
    assert {task["key"][0].partition("-")[0] for task in record.data} == {"remove"}


def test_an_error_in_a_task_reaches_the_caller(pair):
    def fail(_):
        raise PermissionError("denied")

    with job_on(pair) as job, pytest.raises(PermissionError, match="denied"):
        job.map(fail, [0])


def test_a_worker_that_joins_during_a_pass_is_used(tmp_path):
    def work(_):
        (tmp_path / str(os.getpid())).touch()
        time.sleep(0.2 if len(os.listdir(tmp_path)) == 1 else 0)
        return os.getpid()

    with dask_cluster(workers=1) as running, job_on(running) as job:
        results = job.totals(work, [[(i,)] for i in range(600)])
        first = next(results)
        running.add_workers()
        assert {first, *results} == {worker.pid for worker in running.workers}


def test_short_passes_over_held_results_give_the_same_sums_without_tasks(pair):
    def scaled(value):
        return (np.float32(value) / 3,)

    with job_on(pair) as job:
        held = [(each,) for each in job.runner.hold(float, [(10.0**-i,) for i in range(7)])]
        with get_task_stream(job.cluster.client) as first:
            expected = job.runner.total(scaled, held)
        with get_task_stream(job.cluster.client) as second:
            assert job.runner.total(scaled, held) == expected
    assert first.data and not second.data


def test_a_run_goes_on_when_all_workers_are_replaced():
    with dask_cluster(workers=1) as running, job_on(running) as job:
        held = [(each,) for each in job.runner.hold(float, [(1,), (2,)])]
        assert job.runner.total(lambda value: (value,), held) == (3,)
        running.workers[0].kill()
        running.add_workers()
        assert job.runner.total(lambda value: (value,), held) == (3,)


@pytest.mark.parametrize("fault", ["version", "memory", "input", "folder"])
def test_a_late_worker_is_checked_before_it_computes(tmp_path, monkeypatch, fault):
    def mark(i):
        (tmp_path / f"computed-{i}").touch()

    # So that a task is the first to meet the new worker.
    monkeypatch.setattr(workers, "LOOK_SECONDS", 600)
    monkeypatch.setattr(checks, "SHARING_WAIT_SECONDS", 0)
    (tmp_path / "ours").mkdir()
    (tmp_path / "ours/in.nc").touch()
    (tmp_path / "old/xdineof").mkdir(parents=True)
    (tmp_path / "old/xdineof/__init__.py").touch()
    (tmp_path / "old/xdineof/version.py").write_text("__version__ = '0.0'")
    monkeypatch.chdir(tmp_path / "ours")
    with dask_cluster(workers=1) as running, job_on(running) as job:
        own = "/proc/self/cwd"  # One path for another folder in each process.
        job.cluster.check_visible(
            [f"{own}/in.nc"] * (fault == "input"), [Location.parse(own)] * (fault == "folder")
        )
        job.cluster.pool.needed_memory = lambda threads: 10**9 * threads
        running.workers[0].kill()
        with monkeypatch.context() as elsewhere:
            elsewhere.chdir(tmp_path)
            running.add_workers(
                threads=4 if fault == "memory" else 1,
                env={"PYTHONPATH": str(tmp_path / "old")} if fault == "version" else {},
            )
        message = {
            "version": "has xdineof 0.0",
            "memory": "has 2000MB, and this run's tasks need 4000MB",
            "input": "cannot see the local input",
            "folder": "does not share",
        }
        with pytest.raises(RunError, match=message[fault]):
            job.map(mark, range(4))
    assert not list(tmp_path.glob("computed-*"))


def test_every_kind_of_wait_ends_when_no_worker_is_left(monkeypatch):
    import dask

    monkeypatch.setattr(workers, "REPLACEMENT_WAIT_SECONDS", 0.5)
    with dask_cluster(workers=1) as running, job_on(running) as job:
        held = job.runner.hold(float, [(1,)])
        for wait in (
            partial(job.map, lambda _: os._exit(1), range(3)),
            partial(job.runner.total, float, [tuple(held)]),
            partial(job.runner.compute, [dask.delayed(abs)(1)]),
        ):
            with pytest.raises(RunError, match="has had no worker for"):
                wait()
