"""What the execution package relies on that Dask does not document."""

from concurrent.futures import CancelledError
from contextlib import closing

import dask
import pytest
from distributed import Client

from xdineof.execution import cluster, workers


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


def test_a_worker_knows_its_threads_and_its_memory(client):
    with closing(workers.WorkerSet(client)) as pool:
        assert pool.survey() == [workers.Worker(threads=1, memory=3 * 10**9)]


def test_the_reason_for_withdrawing_a_task_reaches_those_that_depend_on_it(client):
    waiting = client.submit(int, resources={"absent": 1}, pure=False)
    dependent = client.submit(abs, waiting)
    client.cancel([waiting], reason=workers._DEPARTED)
    with pytest.raises(CancelledError) as caught:
        dependent.result(timeout=30)
    assert workers.is_stranded(caught.value)
