"""Real scheduler and worker processes, with data in a bucket."""

import contextlib
import json
import logging
import os
import signal
import subprocess
import sys

import pytest
from distributed import Client, SchedulerPlugin, WorkerPlugin

import caches
from archives import QUICK, assert_same_result, command, save, sea
from services import NAMING_ITS_STAGES, dask_cluster, logged, python_process, wait_for
from xdineof.stages import held

KEY, SECRET = "DUMMYKEY0123456789", "dummy-secret-0123456789"
DINEOF = ["--method", "dineof", "--modes", "2", "--filter-alpha", "0"]


@pytest.fixture(scope="module")
def cluster(running_s3):
    with dask_cluster(2, env=running_s3.env) as running:
        yield running


@pytest.fixture
def observer(cluster):
    with Client(cluster.address, set_as_default=False) as client:
        yield client


@pytest.fixture
def iterating_across_workers(monkeypatch):
    """A matrix this small would otherwise be fitted within one task."""
    monkeypatch.setattr(held, "ONE_TASK_CELLS", 0)


@pytest.mark.slow
def test_fill_and_update_from_bucket_to_bucket(s3, cluster, tmp_path):
    data, calm = sea(40), tmp_path / "calm.zarr"
    options = json.dumps(s3.options | {"key": KEY, "secret": SECRET})
    flags = ["--scheduler", cluster.address, "--storage-options", options]
    flags += ["-o", s3.url("out.zarr"), "--summary", s3.url("summary.json")]
    texts = []
    for action, part, more in (("fill", slice(34), QUICK), ("update", slice(34, None), [])):
        source = save(data.isel(time=part), tmp_path / f"{action}.nc")
        assert command(action, source, "-o", calm, *more) == 0
        s3.location(f"in/{action}.nc").upload(source)
        ended = subprocess.run(
            [sys.executable, *NAMING_ITS_STAGES, action, s3.url("in"), *flags, *more],
            env=os.environ | s3.env,
            capture_output=True,
            text=True,
            timeout=600,
        )
        assert ended.returncode == 0, ended.stderr
        assert "write: started" in ended.stderr and "\x1b" not in ended.stderr
        texts += [ended.stdout, ended.stderr, s3.location("summary.json").read_bytes().decode()]

    assert_same_result(s3.url("out.zarr"), calm, storage_options=s3.options)
    assert json.loads(texts[-1])["images"]["sst"] == {"new": 6, "late": 0, "corrected": 0}
    assert s3.location().children() == ["in", "out.zarr", "summary.json"]
    texts.append(s3.location("out.zarr/zarr.json").read_bytes().decode())
    texts += [log.read_text() for log in cluster.folder.glob("*.log")]
    assert not [text for text in texts if KEY in text or SECRET in text]


@pytest.mark.slow
@pytest.mark.usefixtures("iterating_across_workers")
def test_the_scheduler_holds_no_more_after_many_iterations(cluster, observer, tmp_path):
    class Tally(SchedulerPlugin):
        name = "tally"

        def __init__(self):
            self.graphs = []

        def update_graph(self, scheduler, *, tasks, **_):
            self.graphs.append((len(tasks), len(scheduler.tasks)))

    source, found = save(sea(40), tmp_path / "in.nc"), []
    for count in (2, 20):
        observer.register_plugin(Tally())
        flags = ["--max-iterations", count, "--tolerance", "1e-12", "--scheduler", cluster.address]
        assert command("fill", source, "-o", tmp_path / f"{count}.zarr", *DINEOF, *flags) == 0
        found.append(
            observer.run_on_scheduler(lambda dask_scheduler: dask_scheduler.plugins["tally"].graphs)
        )
        observer.unregister_scheduler_plugin("tally")
    few, many = found
    assert len(many) > len(few) + 30
    assert max(size for size, _ in many) == max(size for size, _ in few)
    # The release of one graph may reach the scheduler after the next graph does.
    assert max(held for _, held in many) <= 2 * max(held for _, held in few)


@pytest.mark.usefixtures("iterating_across_workers")
@pytest.mark.slow
def test_workers_die_during_the_fit_and_during_writing(cluster, observer, tmp_path):
    token = str(tmp_path / "pre-empt")

    class Mortal(WorkerPlugin):
        """The first worker to finish computing a task while the token exists dies with it."""

        def transition(self, key, start, finish, **_):
            if start == "executing" and not any(word in str(key) for word in ("shared", "pack")):
                try:
                    os.unlink(token)
                except FileNotFoundError:
                    return
                os.kill(os.getpid(), signal.SIGKILL)

    def on_line(record):
        if record.getMessage() in ("fit EOFs: started", "write: started"):
            open(token, "x").close()
        return True

    source, flags = save(sea(40, 72, 96), tmp_path / "in.nc"), [*DINEOF, "--max-iterations", "8"]
    assert command("fill", source, "-o", tmp_path / "calm.zarr", *flags) == 0
    cluster.add_workers(1)
    observer.register_plugin(Mortal())
    stages = logging.getLogger("xdineof.execution.progress")
    stages.addFilter(on_line)
    try:
        flags += ["--scheduler", cluster.address]
        assert command("fill", source, "-o", tmp_path / "out.zarr", *flags) == 0
    finally:
        stages.removeFilter(on_line)
    wait_for(lambda: sum(w.poll() == -signal.SIGKILL for w in cluster.workers) == 2, "two deaths")
    assert_same_result(tmp_path / "out.zarr", tmp_path / "calm.zarr", tolerance=1e-3)


@pytest.mark.slow
def test_a_lost_scheduler_gives_one_message(tmp_path):
    source, log = save(sea(60, 96, 128), tmp_path / "in.nc"), tmp_path / "client.log"
    with dask_cluster(1) as running:
        fill = [
            "fill",
            str(source),
            "-o",
            str(tmp_path / "out.zarr"),
            "--scheduler",
            running.address,
        ]
        with python_process(*NAMING_ITS_STAGES, *fill, log=log) as client:
            logged(client, log, "validate: started")
            running.scheduler.kill()
            assert client.wait(300) == 1
    assert "Traceback" not in log.read_text()
    assert "connection to the Dask scheduler was lost" in log.read_text().splitlines()[-1]


@pytest.mark.slow
@pytest.mark.parametrize("mishap", ["lose", "damage"])
def test_a_crash_and_harm_to_the_workers_caches_cost_only_time(mishap, s3, tmp_path, monkeypatch):
    harmed = tmp_path / "harmed"

    class Mishaps(WorkerPlugin):
        """Each task leaves the cache harmed, and the first that writes output kills its worker."""

        def transition(self, key, start, finish, **_):
            from xdineof.storage.cache import CACHE

            if start == "executing" and caches.damage_disk_cache(CACHE, mishap):
                harmed.touch()
            if start == "executing" and "write-piece" in str(key):
                with contextlib.suppress(FileExistsError), open(tmp_path / "killed", "x"):
                    os.kill(os.getpid(), signal.SIGKILL)

    caches.keep_copies_on_disk(monkeypatch)
    source = save(sea(24, 32, 40), tmp_path / "in.nc")
    assert command("fill", source, "-o", tmp_path / "calm.zarr", *QUICK) == 0
    environment = s3.env | {"PYTHONPATH": os.path.dirname(caches.__file__)}
    with dask_cluster(2, env=environment) as running, Client(running.address) as client:
        client.register_plugin(Mishaps())
        assert command("fill", source, "-o", s3.url("out.zarr"), *QUICK) == 0
    assert harmed.exists() and (tmp_path / "killed").exists()
    assert_same_result(s3.url("out.zarr"), tmp_path / "calm.zarr", storage_options=s3.options)
