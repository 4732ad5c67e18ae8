import io
import logging
import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from rich.console import Console

from services import wait_for
from xdineof import Settings
from xdineof.execution import progress
from xdineof.execution.progress import Stages
from xdineof.methods import AUTO
from xdineof.methods.method import outline
from xdineof.reading import series_from_xarray
from xdineof.simulation import cloudy_sea

OUTLINE = [("read", 1), ("fit EOFs", 1), ("local OI", 6), ("write", 2)]


class Timed:
    """Stages on a clock that moves only when told to."""

    def __init__(self, outline, console=None):
        self.now, self.seen = 0.0, []
        self.stages = Stages(console, lambda: self.now)
        self.stages.follow(outline)

    def run(self, name, seconds, units=10):
        with self.stages.stage(name):
            self.stages.expect(units)
            for _ in range(units):
                self.now += seconds / units
                self.stages.advance()
                self.seen.append(self.stages.status())


def test_a_run_that_follows_its_outline_is_foretold_from_its_first_task():
    timed = Timed(OUTLINE)
    for name, cost in OUTLINE:
        timed.run(name, 600 * cost, units=10 * cost)
    assert [share for _, share, _ in timed.seen[:99]] == pytest.approx(
        [minute / 100 for minute in range(1, 100)]
    )
    assert timed.seen[0] == ("read: 10% done", pytest.approx(0.01), "about 1.6 h left")
    assert timed.seen[49][::2] == ("local OI: 50% done", "about 50 min left")


def test_stages_that_are_passed_over_or_restored_do_not_count():
    timed = Timed(OUTLINE)
    with timed.stages.stage("read"):
        timed.now += 0.01
    timed.run("local OI", 3600)
    assert timed.seen[-1][1:] == (pytest.approx(0.75), "about 20 min left")


COSTS = AUTO.costs(series_from_xarray(cloudy_sea((9, 8, 8)).sst, Settings()), Settings())
NAMES = ["read", "validate", "fit EOFs", "local OI", "write", "unheard of"]


@settings(max_examples=100, derandomize=True, deadline=None)
@given(st.lists(st.tuples(st.sampled_from(NAMES), st.floats(0, 1e5)), max_size=20))
def test_the_share_never_falls_whatever_stages_come(stages):
    timed = Timed(outline(COSTS, is_update=False))
    for name, seconds in stages:
        timed.run(name, seconds, units=3)
    shares = [share for _, share, _ in timed.seen]
    assert shares == sorted(shares)
    assert all(0 <= share < 1 for share in shares)


def test_off_a_terminal_a_long_stage_gives_its_share_once_a_minute(caplog):
    timed = Timed(OUTLINE)
    with caplog.at_level(logging.INFO, "xdineof"):
        timed.run("read", 50)
        timed.run("local OI", 300, units=100)
    assert [line for line in caplog.messages if "%" in line][:2] == [
        "local OI: 20% done; run 24% done, about 6 min left",
        "local OI: 40% done; run 38% done, about 5 min left",
    ]
    assert sum("%" in line for line in caplog.messages) == 5
    assert timed.stages.seconds == {"read": 50, "local OI": 300}


def test_the_lines_go_on_while_no_task_ends(caplog, monkeypatch):
    monkeypatch.setattr(progress, "LINE_SECONDS", 0.05)
    timed = Timed([])
    with caplog.at_level(logging.INFO, "xdineof"), timed.stages.stage("open"):
        timed.now += 120
        assert wait_for(lambda: "open: 2 min so far" in caplog.messages, "a line")


def test_on_a_terminal_the_bar_shows_the_whole_run(caplog):
    screen = io.StringIO()
    timed = Timed(OUTLINE, Console(file=screen, force_terminal=True, force_interactive=True))
    with caplog.at_level(logging.INFO, "xdineof"):
        timed.run("read", 600)
        with timed.stages.stage("fit EOFs"):
            timed.run("inner", 600)
    assert re.search(r"20%, about 80 min left.*\(fit EOFs: 100% done\)", screen.getvalue())
    assert not any("%" in line for line in caplog.messages)
