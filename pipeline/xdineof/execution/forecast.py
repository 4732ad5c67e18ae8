"""How much of a run is left, from the usual cost of its stages and the time taken so far."""

from dataclasses import dataclass, field

Outline = tuple[tuple[str, float], ...]
"""The stages that a run usually goes through, each with its relative time. The times were measured
on simulated records of 8 to 36 million cells, and only the display depends on them."""

_MILESTONES = ("local OI", "write", "publish")
"""Once one of these begins, the stages that were expected before it will not come."""
_ALIASES = {"render": "write"}
_UNFORESEEN_SHARE = 0.1
"""Of the rest of the run, for a stage that the outline does not have."""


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
