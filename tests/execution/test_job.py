import pytest

from xdineof import Settings
from xdineof.execution.cluster import Cluster
from xdineof.execution.job import Job
from xdineof.execution.progress import Stages


class Checkpoints(dict):
    load, save = dict.get, dict.__setitem__


def test_a_run_resumes_rightly_with_another_number_of_threads():
    saved, calls = Checkpoints(), []

    def square(number):
        if number == 250 and len(calls) < 256:
            raise KeyError(number)
        calls.append(number)
        return number**2

    def run(threads):
        job = Job(Settings(), Cluster(None, threads, 10**9, 10**9, 1), Stages(), None, saved)
        return job.map(square, range(300))

    with pytest.raises(KeyError):
        run(1)
    calls[:] = [None] * 256
    assert run(3) == [number**2 for number in range(300)]
    assert sorted(calls[256:]) == list(range(192, 300))
