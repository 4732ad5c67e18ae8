"""Passes on real workers that come and go."""

import os
import shutil
import time
import warnings
from contextlib import contextmanager
from functools import partial

import numpy as np
import pytest
from dask.utils import key_split
from distributed import Client, LocalCluster, get_task_stream, get_worker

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
    monkeypatch.setattr("xdineof.execution.job.SMALL_MAP_BYTES", 0)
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


def test_tasks_are_named_for_their_stage_and_lie_in_its_span(pair):
    def solve(number):
        return number

    with job_on(pair) as job, get_task_stream(job.cluster.client) as record:
        with job.stage("local OI"):
            job.map(solve, range(8))
        names = job.cluster.client.run_on_scheduler(
            lambda dask_scheduler: [
                (span.name, group.prefix.name)
                for span in dask_scheduler.extensions["spans"].spans.values()
                for group in span.groups
            ]
        )
    assert {key_split(task["key"]) for task in record.data} == {"local-OI-solve"}
    assert (("xdineof", "local OI"), "local-OI-solve") in names


def test_workers_are_left_as_they_were_found(tmp_path):
    def state(dask_worker=None):
        import threadpoolctl

        from xdineof.storage.cache import CACHE

        blas = {each["num_threads"] for each in threadpoolctl.threadpool_info()}
        return blas, CACHE.memory_bytes, dask_worker and sorted(dask_worker.plugins)

    def fill_cache(_):
        from xdineof.storage.cache import CACHE

        CACHE.put("chunk", b"cells")
        return state()[0]

    with (
        dask_cluster(workers=1, env={"OPENBLAS_NUM_THREADS": "2"}) as running,
        Client(running.address, set_as_default=False) as observer,
    ):
        observer.run(lambda: __import__("numpy") and None)
        before = observer.run(state)
        with job_on(running) as job:
            job.cluster.check_visible([], [Location.parse(tmp_path)])
            assert job.map(fill_cache, [0]) == [{1}]
        assert observer.run(state) == before
    assert not os.listdir(tmp_path)


def test_an_adaptive_cluster_sees_the_backlog_and_grows():
    def work(_):
        time.sleep(0.25)
        return get_worker().address

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "memory_limit": "1GB"}
    with LocalCluster(n_workers=0, threads_per_worker=1, **options) as cluster:
        cluster.adapt(minimum=0, maximum=4)
        settings, used = Settings(scheduler=cluster.scheduler_address), set()
        with connect(settings) as connected:
            assert connected.workers == 1
            job = Job(settings, connected, Stages())
            for address in job.totals(work, [[(i,)] for i in range(600)]):
                used.add(address)
                if len(used) == 4:
                    break
    assert len(used) == 4


def test_a_late_worker_is_not_blamed_for_a_folder_that_was_cleared(tmp_path, monkeypatch):
    monkeypatch.setattr(checks, "SHARING_WAIT_SECONDS", 0)
    with dask_cluster(workers=1) as running, job_on(running) as job:
        job.cluster.check_visible([], [Location.parse(tmp_path)])
        shutil.rmtree(tmp_path)
        running.workers[0].kill()
        running.add_workers()
        assert job.map(abs, [-1]) == [1]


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
        job.cluster.pool.require_memory(lambda threads: 10**9 * threads)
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
