from collections import Counter

import numpy as np
import pytest

from xdineof.execution.bundles import Call, Pace, Returned
from xdineof.execution.dispatch import WAITING_PER_THREAD, Dispatcher, homes_of


def simulated_pass(positions, seconds, threads_of, may_grow=False):
    """Who got each call, when the pass ended, and the most bundles that were out at once."""
    calls = [Call(0, 1, (position,)) for position in positions]
    homes = homes_of(calls, float, threads_of) if positions[0] is not None else ()
    pace = Pace(0.5, 10)
    dispatcher = Dispatcher(calls, pace, homes, may_grow)
    given, free_at, running, ended = [None] * len(calls), Counter(), {}, {}
    now = taken = most = 0
    while taken < len(calls):
        while bundle := dispatcher.next(threads_of, len(running) + len(ended)):
            assert given[bundle.start : bundle.stop] == [None] * (bundle.stop - bundle.start)
            worker = bundle.worker or min(threads_of, key=free_at.__getitem__)
            given[bundle.start : bundle.stop] = [worker] * (bundle.stop - bundle.start)
            free_at[worker] = max(free_at[worker], now) + sum(seconds[bundle.start : bundle.stop])
            running[bundle] = free_at[worker]
        most = max(most, len(running) + len(ended))
        now = running.pop(bundle := min(running, key=running.get))
        dispatcher.ended(bundle)
        ended[bundle.start] = bundle
        while bundle := ended.pop(taken, None):
            spent = sum(seconds[bundle.start : bundle.stop])
            pace.record(bundle.stop - bundle.start, Returned([], spent, 0))
            taken = bundle.stop
    return given, homes, now, most


WORKERS = dict.fromkeys("abcd", 1)
AREAS_BY_IMAGE = np.tile((np.arange(40) + 0.5) / 40, 10).tolist()


@pytest.mark.parametrize("may_grow", [False, True])
def test_calls_go_to_the_worker_that_has_their_part_of_the_record(may_grow):
    given, homes, end, _ = simulated_pass(AREAS_BY_IMAGE, [0.2] * 400, WORKERS, may_grow)
    assert np.mean(np.equal(given, homes)) > 0.9
    assert end < 1.15 * 0.2 * 400 / 4


def test_idle_workers_take_over_from_one_whose_part_is_all_the_sea():
    seconds = [0.8 if position < 0.25 else 0.001 for position in AREAS_BY_IMAGE]
    _, _, end, most = simulated_pass(AREAS_BY_IMAGE, seconds, WORKERS)
    assert end < 0.6 * sum(seconds)
    assert most <= 2 * WAITING_PER_THREAD * 4


@pytest.mark.parametrize("seed", range(20))
def test_every_call_is_handed_out_once(seed):
    rng = np.random.default_rng(seed)
    count = int(rng.integers(1, 300))
    positions = rng.random(count).tolist() if seed % 2 else [None] * count
    workers = {name: int(rng.integers(1, 4)) for name in "abc"[: rng.integers(1, 4)]}
    given, *_ = simulated_pass(positions, rng.exponential(0.3, count).tolist(), workers, seed % 3)
    assert set(given) <= set(workers)


def test_only_a_cluster_that_may_grow_is_given_a_backlog():
    def most_out(may_grow):
        return simulated_pass([None] * 2000, [0.5] * 2000, {"a": 1}, may_grow)[3]

    assert most_out(False) == 2
    assert most_out(True) > 16
