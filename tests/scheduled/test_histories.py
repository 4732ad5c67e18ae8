"""Seeded histories of nights with mishaps, against a dict of every image that was accepted.

`--histories N` runs N seeds for each kind of store.
"""

import contextlib
import logging

import numpy as np
import pytest

from caches import damage_disk_cache, keep_copies_on_disk
from nightly import in_a_thread
from xdineof.storage.cache import CACHE

log = logging.getLogger(__name__)

KINDS = ("local.zarr", "local.icechunk", "s3.zarr", "s3.icechunk")
MISHAPS = ("kill", "lose folders", "stray open", "full disk", "stale writer")
CACHE_MISHAPS = ("lose cache", "damage cache")
"""Only a run on a bucket has a cache."""
DAMAGE = ("empty", "half", "truncated", "unreadable")


class History:
    def __init__(self, nightly, seed):
        self.nightly, self.storage, self.rng = nightly, nightly.storage, np.random.default_rng(seed)
        self.accepted = {}
        """The model: what the store must hold."""
        self.waiting = {}
        """Sound downloads that no run has taken yet."""
        self.last_day, self.counted = 9, 0

    def pick(self, options):
        options = list(options)
        return options[self.rng.integers(len(options))]

    def offer(self, day):
        self.waiting[day] = self.nightly.image(day, self.rng)
        self.nightly.download(day, self.waiting[day])

    def downloads(self):
        """A new image and perhaps a late, a corrected and a damaged one. Old files go."""
        for day in set(self.accepted) - set(self.waiting):
            if self.rng.random() < 0.7:
                self.nightly.delete(day)
        self.last_day += int(self.rng.integers(1, 3))
        self.offer(self.last_day)
        for days in (set(range(self.last_day)) - set(self.accepted), self.accepted):
            if self.rng.random() < 0.5:
                self.offer(self.pick(sorted(days)))
        if self.rng.random() < 0.6:
            day = self.pick(sorted(set(self.accepted) - set(self.waiting)))
            self.nightly.damage(day, self.accepted[day], self.pick(DAMAGE))

    def after(self, command):
        return self.accepted | ({} if command == "refit" else self.waiting)

    def succeed(self, command):
        log.info("%s must succeed", command)
        getattr(self.nightly, command)()
        self.accept(command)

    def accept(self, command):
        self.accepted = self.after(command)
        self.waiting = self.waiting if command == "refit" else {}
        self.nightly.require_whole(self.accepted)

    def attempt(self, command, watcher):
        """Whether it succeeds, with `watcher` told the number of each storage operation."""
        count, faults = 0, []

        def counted():
            nonlocal count
            count += 1
            try:
                watcher(count)
            except Exception as fault:  # The run must not take it for a storage error.
                faults.append(fault)

        with self.storage.watching(counted):
            try:
                getattr(self.nightly, command)()
                succeeded = True
            except Exception as error:
                log.info("%s failed after %d operations: %r", command, count, error)
                succeeded = False
        if faults:
            raise faults[0]
        self.counted = count
        return succeeded

    def attempt_with(self, command, mishap):
        """A trial run counts the operations, and `mishap` comes before any one of them."""
        start = self.storage.state()
        assert self.attempt(command, lambda _: None)
        self.storage.restore(start)
        chosen = self.rng.integers(self.counted) + 1
        log.info("at operation %d of %d", chosen, self.counted)
        return self.attempt(command, lambda count: count == chosen and mishap())

    def lose_folders(self):
        """Wholly, or as an expiry rule does."""
        folders = f"{self.nightly.name}.work", "scratch"
        share = self.pick((1, 1, 0.5, 0.1))
        for folder in self.pick((folders, folders[:1], folders[1:])):
            inside = sorted(name for name in self.storage.state() if name.startswith(f"{folder}/"))
            chosen = [name for name in inside if self.rng.random() < share]
            for name in [folder] if share == 1 else chosen:
                self.storage.remove(name)

    def kill(self, command):
        """Storage goes back to a moment of the run, which so has no chance to clear up."""
        kept = []

        def sample(count):
            if self.rng.random() < 1 / count:
                kept[:] = count, self.storage.state()

        assert self.attempt(command, sample)
        log.info("at operation %d of %d", kept[0], self.counted)
        self.storage.restore(kept[1])

    def stale_writer(self, command):
        """The writer is frozen while a successor takes over and publishes, and then wakes."""
        published = []

        def succeed():
            self.last_day += 1
            self.offer(self.last_day)
            self.offer(self.pick(sorted(self.accepted or self.waiting)))
            self.succeed(self.pick(("run", "run_refit")))
            published.append(self.nightly.read())

        succeeded = self.attempt_with(command, lambda: in_a_thread(succeed))
        result = self.nightly.require_whole(self.accepted)
        # One that was frozen before it had the lock may go on to refit.
        assert (succeeded and "refit" in command) or result.equals(published[0])

    def harm_cache(self, command, how):
        """Before every storage operation. It costs only time, so the run must succeed."""
        harmed = []
        self.nightly.execution["scratch"] = self.storage.url("scratch")
        assert self.attempt(command, lambda _: harmed.append(damage_disk_cache(CACHE, how)))
        assert sum(harmed)
        self.accept(command)

    def suffer(self, command, mishap):
        log.info("%s, with the mishap: %s", command, mishap)
        if mishap == "stale writer":
            return self.stale_writer(command)
        if mishap in CACHE_MISHAPS:
            return self.harm_cache(command, mishap.split()[0])
        before, after = self.accepted, self.after(command)
        if mishap == "kill":
            self.kill(command)
        elif self.attempt_with(command, self.action(mishap)):
            return self.accept(command)
        self.nightly.require_untorn(before, after)
        for later in ("lose folders", "stray open"):
            if self.rng.random() < 0.4:
                log.info("then: %s", later)
                self.action(later)()
        self.recover(command, before, after)

    def action(self, mishap):
        return {
            "lose folders": self.lose_folders,
            "stray open": self.nightly.stray_open,
            "full disk": lambda: setattr(self.storage, "full", True),
        }[mishap]

    def recover(self, command, before, after):
        if not before:
            return self.succeed("run")
        if self.rng.random() < 0.3:
            log.info("killing the next run too")
            self.kill(command)
        if self.rng.random() < 0.7:
            return self.succeed(self.pick((command, "update", "run", "run_refit")))
        # With the downloads gone, the interrupted run counts in full or not at all.
        for day in self.waiting:
            self.nightly.delete(day)
        self.nightly.refit()
        self.accepted, self.waiting = self.nightly.observations(), {}
        assert self.accepted in (before, after)
        self.nightly.require_whole(self.accepted)

    def live(self, kinds):
        """One night for each kind of mishap."""
        for day in range(3, 10):
            if day != 5:
                self.offer(day)
        for night, mishap in enumerate(self.rng.permutation(kinds)):
            scratch = self.storage.url("scratch") if self.rng.random() < 0.5 else None
            self.nightly.execution["scratch"] = scratch
            if night:
                self.downloads()
            commands = ("update", "update", "run", "refit", "run_refit") if night else ("fill",)
            with _named(f"night {night}: {mishap}"):
                self.suffer(self.pick(commands), mishap)
        self.downloads()
        self.succeed("run")


@contextlib.contextmanager
def _named(night):
    try:
        yield
    except Exception as error:
        error.add_note(night)
        raise


def pytest_generate_tests(metafunc):
    seeds = range(metafunc.config.getoption("histories"))
    cases = [
        pytest.param(kind, seed, marks=pytest.mark.slow if seed or kind != KINDS[0] else ())
        for kind in KINDS
        for seed in seeds
    ]
    metafunc.parametrize(("kind", "seed"), cases)


@pytest.mark.slow
def test_every_accepted_observation_outlasts_a_history_of_mishaps(
    nightly, kind, seed, caplog, monkeypatch
):
    caplog.set_level(logging.INFO, __name__)
    keep_copies_on_disk(monkeypatch)
    History(nightly, [seed, KINDS.index(kind)]).live(
        MISHAPS + CACHE_MISHAPS * kind.startswith("s3")
    )
