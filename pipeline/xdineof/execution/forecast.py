"""How much of a run is left, from the usual cost of its stages and the time taken so far."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from xdineof.settings import Settings

Outline = Sequence[tuple[str, float]]
"""The stages that a run usually goes through, each with its relative cost."""

# Measured on simulated records of 8 to 36 million cells. Only the display depends on them.
_SELECTION = [("means", 4), ("validate", 9), ("first fill", 14), ("fit EOFs", 3), ("validate", 3)]
_TILES = [("per-image OI", 1), ("local OI", 28), ("error maps", 6)]
_SAMPLE = [("pack", 1), ("fit EOFs", 16), ("calibrate", 3), ("per-image OI", 2)]
_ENDING = [("voids", 1), ("write", 4), ("publish", 4)]

_MILESTONES = ("local OI", "write", "publish")
"""Once one of these begins, the stages that were expected before it will not come."""
_ALIASES = {"render": "write"}
_UNFORESEEN_SHARE = 0.1
"""Of the rest of the run, for a stage that the outline does not have."""


def _each_variable(settings: Settings, stages: Outline) -> Outline:
    count = len(settings.variables or settings.var) or 1
    return [(name, cost / count) for name, cost in stages] * count


def outline_of_fit(settings: Settings) -> Outline:
    start = [("read", 3), *_each_variable(settings, [("screen", 30)] * settings.screen)]
    tiles = _each_variable(settings, _TILES)
    middle = {
        "auto": [*_each_variable(settings, _SELECTION), ("calibrate", 16), *tiles],
        "dineofoi": [*_SAMPLE[:2], ("validate", 30), ("calibrate", 16), *tiles],
    }
    return [*start, *middle.get(settings.method, _SAMPLE), *_ENDING]


def outline_of_update(settings: Settings) -> Outline:
    middle = _TILES if settings.method in ("auto", "dineofoi") else _TILES[:1]
    drift = sum(cost for _, cost in middle)
    return [("read", 3), *_each_variable(settings, middle), ("drift", drift), *_ENDING]


@dataclass
class Forecast:
    later: list[tuple[str, float]] = field(default_factory=list)
    cost: float = 0.0
    """Of the current stage."""
    past_cost: float = 0.0
    past_seconds: float = 0.0
    share: float = 0.0
    """Of the run, done. It never falls."""

    def begin(self, name: str) -> None:
        name = _ALIASES.get(name, name)
        at = next((i for i, (own, _) in enumerate(self.later) if own == name), None)
        if at is None:
            self.cost = _UNFORESEEN_SHARE * sum(cost for _, cost in self.later)
        else:
            self.cost = self.later[at][1]
            del self.later[0 if name in _MILESTONES else at : at + 1]

    def end(self, seconds: float) -> None:
        if self.cost:
            self.past_cost += self.cost
            self.past_seconds += seconds

    def seconds_left(self, elapsed: float, rest_of_pass: float | None) -> float | None:
        """Of the run, `elapsed` seconds into a stage. It brings `share` up to date."""
        if not self.cost or (rest_of_pass is None and not self.past_cost):
            return None
        usual = self.cost * self.past_seconds / self.past_cost if self.past_cost else 0.0
        stage = max(usual, elapsed + (rest_of_pass or 0.0))
        pace = (self.past_seconds + stage) / (self.past_cost + self.cost)
        left = stage - elapsed + pace * sum(cost for _, cost in self.later)
        spent = self.past_seconds + elapsed
        self.share = max(self.share, min(spent / max(spent + left, 1e-9), 0.99))
        return left
