"""What the execution package relies on that Dask does not document."""

from concurrent.futures import CancelledError

import dask
import pytest
from distributed import Client
from distributed.system import MEMORY_LIMIT

from xdineof.execution import checks, cluster, workers


@pytest.fixture(scope="module")
def client():
    with Client(
        processes=False,
        n_workers=1,
        threads_per_worker=1,
        memory_limit="3GB",
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        set_as_default=False,
    ) as started:
        yield started


@pytest.mark.parametrize("key", cluster._LOCAL_CONFIG)
def test_dask_has_the_settings_of_a_local_cluster(key):
    assert dask.config.get(key, config=dask.config.merge(*dask.config.defaults)) is not None


def test_a_worker_knows_its_host_and_its_memory(client):
    (said,) = checks.introductions(client, list(client.nthreads())).values()
    assert (said["host"], said["limit"], said["machine"]) == ("127.0.0.1", 3 * 10**9, MEMORY_LIMIT)


def test_the_reason_for_withdrawing_a_task_reaches_those_that_depend_on_it(client):
    waiting = client.submit(int, resources={"absent": 1}, pure=False)
    dependent = client.submit(abs, waiting)
    client.cancel([waiting], reason=workers._DEPARTED)
    with pytest.raises(CancelledError) as caught:
        dependent.result(timeout=30)
    assert workers.is_stranded(caught.value)


def test_the_streams_of_a_local_cluster_have_an_interval_to_set(client):
    scheduler = client.cluster.scheduler
    streams = [*scheduler.stream_comms.values(), *scheduler.client_comms.values()]
    assert all(stream.interval > 0 for stream in (client.scheduler_comm, *streams))
    cluster._send_at_once(client, scheduler)
    assert client.submit(abs, -1).result() == 1
