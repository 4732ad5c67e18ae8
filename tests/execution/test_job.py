import shutil
from functools import partial

import numpy as np
import pytest

from xdineof import Settings
from xdineof.errors import RunError
from xdineof.execution import checkpoints, origins
from xdineof.execution.cluster import Cluster
from xdineof.execution.job import Job
from xdineof.execution.progress import Stages
from xdineof.storage.locations import Location


class Saved(dict):
    load, save = dict.get, dict.__setitem__


@pytest.fixture(autouse=True)
def small_maps_go_to_scratch(monkeypatch):
    monkeypatch.setattr("xdineof.execution.job.SMALL_MAP_BYTES", 0)


def new_job(scratch=None, saved=None, threads=2):
    cluster = Cluster(None, threads, 10**9, 10**9, 1)
    return Job(Settings(), cluster, Stages(), scratch and Location.parse(scratch), saved)


def test_a_run_resumes_rightly_with_another_number_of_threads(monkeypatch):
    monkeypatch.setattr(checkpoints, "BATCH_SECONDS", 0)
    saved, calls = Saved(), []

    def square(fatal, number):
        if number == fatal:
            raise KeyError(number)
        calls.append(number)
        return number**2

    with pytest.raises(KeyError):
        new_job(saved=saved, threads=1).map(partial(square, 550), range(600))
    done = len(saved)
    calls.clear()
    again = new_job(saved=saved, threads=3).map(partial(square, None), range(600))
    assert again == [number**2 for number in range(600)]
    assert done > 0
    assert sorted(calls) == list(range(done, 600))


class Chain:
    """Three stages, each of which reads what the one before it wrote."""

    def __init__(self, job, between=lambda: None, discard=False):
        self.calls = []
        start = job.share(np.arange(8.0), (2,))
        first, second = (job.array((8,), (2,), "f8") for _ in range(2))
        parts = [slice(i, i + 2) for i in range(0, 8, 2)]
        job.map(partial(self.double, start, first), parts, staged=True)
        job.map(partial(self.double, first, second), parts, staged=True)
        if discard:
            job.discard(start, first)
        between()
        self.totals = job.map(lambda part: float(second[part].sum()), parts)
        self.first, self.second = first, second

    def double(self, source, target, part):
        target[part] = 2 * source[part]
        self.calls.append(part)


TOTALS = [4, 20, 36, 52]


@pytest.mark.parametrize("kept_in_memory", [1, 1000])
def test_scratch_that_is_lost_during_a_run_is_made_again(tmp_path, monkeypatch, kept_in_memory):
    monkeypatch.setattr(origins, "SHARED_BYTES", kept_in_memory)
    chain = Chain(new_job(tmp_path, Saved()), partial(shutil.rmtree, tmp_path))
    assert chain.totals == TOTALS
    shutil.rmtree(tmp_path)
    assert chain.second[:].tolist() == list(range(0, 32, 4))  # On the client, too.


def test_any_loss_between_runs_costs_only_time(tmp_path):
    rng, saved = np.random.default_rng(0), Saved()
    Chain(new_job(tmp_path, saved))
    assert not Chain(new_job(tmp_path, saved)).calls
    for _ in range(30):
        for path in [path for path in tmp_path.rglob("c*") if rng.random() < 0.3]:
            path.unlink() if rng.random() < 0.5 else path.write_bytes(path.read_bytes()[:-1])
        for name in [name for name in saved if rng.random() < 0.4]:
            saved[name] = saved[name][: rng.choice([0, 3, 100])]
        chain = Chain(new_job(tmp_path, saved))
        assert chain.totals == TOTALS
        assert chain.first[:].tolist() == list(range(0, 16, 2))


def test_what_followed_from_a_step_is_not_used_if_the_step_comes_out_differently(tmp_path):
    def run(value):
        job = new_job(tmp_path, saved)
        found = job.step(lambda: value)
        array = job.array((1,), (1,))
        job.step(lambda: array.__setitem__(..., found), staged=True)
        return array, job.step(lambda: float(array[0]))

    saved = Saved()
    stale, _ = run(1)
    del saved[min(saved)]
    array, result = run(2)
    stale[...] = 1  # As a task of the first run that is still under way.
    assert (result, array[0]) == (2, 2)


def test_an_input_that_changed_before_a_chunk_was_made_again_is_noticed(tmp_path):
    def run(lose=False):
        job = new_job(tmp_path, saved)
        array = job.array((1,), (1,))
        total = job.step(lambda: array.__setitem__(..., source[0]) or source[0], staged=True)
        if lose:
            source[0] = 2
            shutil.rmtree(tmp_path)
        return total, array[0]

    saved, source = Saved(), [1]
    with pytest.raises(RunError, match="came out differently"):
        run(lose=True)
    assert run() == (2, 2)


def test_discarded_arrays_are_freed_and_resuming_survives_it(tmp_path):
    saved = Saved()
    Chain(new_job(tmp_path, saved), discard=True)
    assert len(list(tmp_path.iterdir())) == 1
    del saved[max(saved)]
    resumed = Chain(new_job(tmp_path, saved), discard=True)
    assert (resumed.totals, resumed.calls) == (TOTALS, [])
    del saved[max(saved)]
    shutil.rmtree(tmp_path)
    assert Chain(new_job(tmp_path, saved), discard=True).totals == TOTALS
    in_memory = Chain(new_job(), discard=True)
    assert in_memory.totals == TOTALS
    with pytest.raises(LookupError, match="discarded"):
        in_memory.first[:]


def test_a_long_chain_of_discarded_arrays_is_made_again(tmp_path):
    def increment(source, target):
        target[:] = source[:] + 1

    job = new_job(tmp_path, Saved())
    last = job.share(np.zeros(1), (1,))
    for _ in range(200):
        earlier, last = last, job.array((1,), (1,))
        job.step(partial(increment, earlier, last), staged=True)
        job.discard(earlier)
    shutil.rmtree(tmp_path)
    assert last[0] == 200


def test_a_chunk_that_no_step_writes_is_an_error(tmp_path):
    job = new_job(tmp_path)
    array = job.array((2,), (1,))
    job.map(lambda i: array.__setitem__(i, 1), [0], staged=True)
    with pytest.raises(RunError, match="could not be made again"):
        job.map(lambda i: float(array[i]), [0, 1], staged=True)
