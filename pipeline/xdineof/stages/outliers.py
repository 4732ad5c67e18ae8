"""The outliers of a record, as a field."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xdineof.cubes.fields import Field
from xdineof.cubes.halos import Halo, HaloField, without_halo
from xdineof.cubes.record import Sampling
from xdineof.cubes.regions import Region
from xdineof_tasks import outliers
from xdineof_tasks.outliers import Evidence, Rule

CAUTIOUS_HALO = 8
"""The halo, in pixels, of a rule that looks at the surroundings. Any other needs one pixel."""


@dataclass(frozen=True, eq=False)
class Outliers(HaloField):
    """True at outliers. A cautious rule judges among the images that are read together."""

    values: Field
    residuals: Field | None
    """The values less a first analysis, if there is one."""
    sea: Field
    rule: Rule
    weights: np.ndarray

    @classmethod
    def of(
        cls, sampling: Sampling, values: Field, rule: Rule, residuals: Field | None = None
    ) -> "Outliers":
        """The `weights` are still those of values with unit deviation."""
        halo = Halo.on(sampling.grid, CAUTIOUS_HALO if rule.cautious else 1)
        return cls(halo, values, residuals, sampling.sea, rule, np.full(2, 0.5))

    def sources(self) -> Sequence[Field]:
        return [field for field in (self.values, self.residuals, self.sea) if field]

    def _evidence(self, window: Region) -> Evidence:
        residuals = self.halo.read(self.residuals, window) if self.residuals else None
        sea = self.halo.read(self.sea, (slice(0, 1), *window[1:]))[0]
        return outliers.evidence(self.halo.read(self.values, window), residuals, sea)

    def compute(self, window: Region) -> np.ndarray:
        return outliers.find(self._evidence(window), self.weights, self.rule)

    def sample(self, region: Region) -> np.ndarray:
        """Return a region's (2, observation) residuals and departures, for `score_weights`."""
        window = self.halo.around(region)
        evidence = self._evidence(window)
        both = without_halo(np.array([evidence.residuals, evidence.departures]), window, region)
        return both[:, ~np.isnan(both[0])]
