import logging
import os
import re
import socket
import subprocess
import sys
from urllib.request import ProxyHandler, build_opener

import dask
import psutil
import pytest
from distributed import Client

from services import dask_cluster, logged, python_process, wait_for
from xdineof.errors import InputError
from xdineof.execution import checks, workers
from xdineof.execution import cluster as module
from xdineof.execution.cluster import Cluster, connect, describe
from xdineof.settings import Execution
from xdineof.storage.locations import Location


@pytest.fixture(scope="module")
def running():
    with dask_cluster(workers=1, threads=2, memory_limit="3GB") as started:
        started.add_workers(memory_limit="2GB")
        yield started


def test_threads_share_the_limit_and_need_no_distributed():
    with connect(Execution(memory_limit="1GB")) as cluster:
        assert (cluster.client, cluster.workers, cluster.memory_limit) == (None, 1, 10**9)
        assert cluster.memory_per_thread == 10**9 // cluster.threads
    script = (
        "import sys; from xdineof.execution.cluster import *; describe(Execution());"
        "describe(Execution(workers=2)); sys.exit('distributed' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


@pytest.mark.parametrize("text", ["lots", "", "GB", "-1GB", "0", "4 parsecs", "1e999GB"])
def test_bad_memory_limits(text):
    with pytest.raises(InputError, match="such as 4GB"):
        describe(Execution(memory_limit=text))


def test_workers_that_could_not_start_are_refused():
    with (
        pytest.raises(InputError, match="at least"),
        connect(Execution(workers=1, memory_limit="4")),
    ):
        pass


@pytest.mark.parametrize(
    ("line", "file"),
    [
        ("0::/job/step", "job/memory.max"),
        ("4:memory:/job/step", "memory/job/memory.limit_in_bytes"),
    ],
)
def test_the_limit_of_a_batch_job_counts(tmp_path, line, file):
    root = Location.parse(tmp_path)
    (root / "self/cgroup").write_bytes(line.encode())
    (root / "job/step/memory.max").write_bytes(b"max\n")
    (root / file).write_bytes(b"123456\n")
    assert module._machine_memory(tmp_path, tmp_path) == 123456


@pytest.mark.slow
def test_a_local_cluster_is_private_and_leaves_nothing(capfd, caplog):
    settings = Execution(workers=2, memory_limit="1GB")
    assert describe(settings) == Cluster(None, 2, 10**9, 10**9, 2)
    names = ["MALLOC_TRIM_THRESHOLD_", "OMP_NUM_THREADS", "PYTHONHASHSEED"]
    environment = [os.environ.get(name) for name in names]
    with connect(settings) as cluster:
        assert list(cluster.client.nthreads().values()) == [1, 1]
        pids = list(cluster.client.run(os.getpid).values())
        assert dask.delayed(os.getpid)().compute() in pids
        sockets = [s for pid in [os.getpid(), *pids] for s in psutil.Process(pid).net_connections()]
        assert {s.laddr.ip for s in sockets if s.status == "LISTEN"} == {"127.0.0.1"}
    assert not any(map(psutil.pid_exists, pids))
    assert [os.environ.get(name) for name in names] == environment
    assert capfd.readouterr() == ("", "")
    assert not caplog.records


@pytest.mark.slow
@pytest.mark.parametrize("quiet", [False, True])
def test_a_local_cluster_gives_the_address_of_its_dashboard(quiet, caplog):
    caplog.set_level(logging.INFO, "xdineof")
    with connect(Execution(workers=1, quiet=quiet)):
        links = re.findall(r"Dask dashboard: (http://127\.0\.0\.1:\d+/status)", caplog.text)
        assert len(links) == (not quiet)
        for link in links:
            with build_opener(ProxyHandler({})).open(link, timeout=60) as page:
                assert b"Bokeh" in page.read()


@pytest.mark.slow
def test_local_workers_die_with_their_client(tmp_path):
    script = (
        "import os, time; from xdineof.execution.cluster import *\n"
        "with connect(Execution(workers=1)) as c:\n"
        "    print('worker', *c.client.run(os.getpid).values(), flush=True); time.sleep(600)"
    )
    with python_process("-c", script, log=tmp_path / "log") as client:
        worker = psutil.Process(int(logged(client, tmp_path / "log", r"worker (\d+)\n")[1]))

    def ended():
        try:
            return worker.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    assert wait_for(ended, "the worker's end")


def test_a_scheduler_is_measured_by_its_smallest_worker(running):
    expected = Cluster(None, 3, 1_500_000_000, 2 * 10**9, 2)
    assert describe(Execution(scheduler=running.address)) == expected
    limited = describe(Execution(scheduler=running.address, memory_limit="1GB"))
    assert (limited.memory_limit, limited.memory_per_thread) == (10**9, 5 * 10**8)


def test_the_active_client_is_used_and_left_open(running):
    with Client(running.address) as client:
        with connect(Execution()) as cluster:
            assert cluster.client is client
        assert client.submit(abs, -1).result() == 1
    with connect(Execution()) as cluster:
        assert cluster.client is None


def test_another_version_on_workers_is_refused(running, monkeypatch):
    monkeypatch.setattr(checks, "__version__", "99")
    with pytest.raises(InputError, match="install xdineof 99 on every worker"):
        describe(Execution(scheduler=running.address))


def test_an_absent_scheduler_is_explained():
    with (
        socket.socket() as reserved,
        dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}),
    ):
        reserved.bind(("127.0.0.1", 0))
        port = reserved.getsockname()[1]
        for address in [f"tcp://127.0.0.1:{port}", f"tpc://127.0.0.1:{port}", "127.0.0.1:port"]:
            with pytest.raises(InputError, match="cannot join"):
                describe(Execution(scheduler=address))
    assert dask.config.get("scheduler", None) is None


def test_a_scheduler_without_workers_is_not_awaited_for_ever(monkeypatch):
    monkeypatch.setattr(workers, "WORKER_WAIT_SECONDS", 0.2)
    with dask_cluster(workers=0) as empty, pytest.raises(InputError, match="no worker joined"):
        describe(Execution(scheduler=empty.address))


def test_shared_paths_pass_and_probing_leaves_nothing(running, tmp_path):
    (tmp_path / "in.nc").write_bytes(b"data")
    with connect(Execution(scheduler=running.address)) as cluster:
        inputs = [str(tmp_path / "in.nc"), str(tmp_path), "s3://bucket/key"]
        cluster.check_visible(inputs, [Location.parse(tmp_path / "new/folder")])
    assert os.listdir(tmp_path) == ["in.nc"]


@pytest.mark.skipif(sys.platform != "linux", reason="needs a path that differs between processes")
def test_paths_that_workers_do_not_share_are_refused(running, tmp_path, monkeypatch):
    monkeypatch.setattr(checks, "SHARING_WAIT_SECONDS", 0)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in.nc").write_bytes(b"data")
    for inputs, folders, message in [
        (["/proc/self/cwd/in.nc"], [], "cannot see the local input"),
        ([], [Location.parse("/proc/self/cwd")], "does not share"),
    ]:
        with (
            connect(Execution(scheduler=running.address)) as cluster,
            pytest.raises(InputError, match=message),
        ):
            cluster.check_visible(inputs, folders)
    assert os.listdir(tmp_path) == ["in.nc"]
