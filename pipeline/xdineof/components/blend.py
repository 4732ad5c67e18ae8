"""What each background offers, and the weighted mean of those offers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xdineof.components.reduced.model import VariableEofs
from xdineof.cubes.fields import Field
from xdineof.cubes.record import Sampling
from xdineof.cubes.regional import Regional
from xdineof.execution.job import Job

FEW_MODES, SOME_MODES = 3, 10
"""Beside all of its modes, a set of EOFs offers its leading ones in these two numbers."""


@dataclass(frozen=True, eq=False)
class Offer:
    """One background's estimate of the large scales, for some images of one variable."""

    field: Field
    eofs: VariableEofs | None = None
    """The EOFs and amplitudes that make up the field, if any do."""
    variance: Field | None = None
    """The variance of its error, if it knows that and has no EOFs to tell it."""
    mode_counts: tuple[int, ...] = (0,)
    """The numbers of leading modes that compete as candidates. Zero stands for the whole field."""
    prior_weight: float | None = None
    """The weight that it is drawn towards. Offers without one share what the others leave."""
    share_in_updates: float = 0.0
    """The share of the background that it takes over in images that came after the fit."""

    @classmethod
    def of_leading_modes(cls, eofs: VariableEofs) -> "Offer":
        """Offer few modes, some, and all."""
        fewer = [count for count in (FEW_MODES, SOME_MODES) if 1.5 * count <= eofs.modes]
        return cls(eofs.field(), eofs, mode_counts=(*fewer, eofs.modes))

    def with_modes(self, count: int) -> Field:
        return self.eofs.field(count) if self.eofs and count else self.field

    @cached_property
    def fields(self) -> dict[int, Field]:
        """The field for each of the `mode_counts`. It is made once, so that it is judged once."""
        return {count: self.with_modes(count) for count in self.mode_counts}


@dataclass(frozen=True)
class Candidate:
    background: str
    """The name of the component that offers it."""
    modes: int
    weight: float
    """Its mean weight over the whole domain."""


@dataclass(frozen=True)
class Blend:
    """The weights of the candidates that have any."""

    candidates: list[Candidate]
    regional: Regional | None = None
    """The weight of each candidate, for each region and season."""


@dataclass(frozen=True, eq=False)
class Background:
    """The offers for some images of one variable, and the blend that they go into."""

    sampling: Sampling
    offers: Mapping[str, Offer]
    blend: Blend | None
    """None for a method with one offer alone."""

    def field(self) -> Field:
        """Return the weighted mean of the candidates."""
        if not self.blend:
            (offer,) = self.offers.values()
            return offer.field
        candidates = self.blend.candidates
        weights: Sequence[Field | float] = [candidate.weight for candidate in candidates]
        if self.blend.regional:
            weights = self.blend.regional.fields(self.sampling)
        first, *rest = (
            self.offers[candidate.background].with_modes(candidate.modes) * weight
            for candidate, weight in zip(candidates, weights, strict=True)
        )
        return sum(rest, first)

    @property
    def eofs(self) -> VariableEofs | None:
        """The first EOFs on offer, whatever their weight."""
        return next((offer.eofs for offer in self.offers.values() if offer.eofs), None)

    def coarse(self) -> Field:
        """Return the field whose residuals count as the small scales in an error map."""
        return self.eofs.field(FEW_MODES) if self.blend and self.eofs else self.field()

    def variance(self, job: Job) -> Field | None:
        """Return the error variance of an offer with most of the weight, or else of the first."""
        known = {name: offer for name, offer in self.offers.items() if offer.eofs or offer.variance}
        if not known:
            return None
        offer = known[max(known, key=lambda name: self._weight_of(name) > 0.5)]
        return offer.eofs.variance(job) if offer.eofs else offer.variance

    def mode_weights(self, modes: int) -> np.ndarray:
        """Return each mode's weight in the blend. The leading ones stand in for other offers."""
        weights = np.zeros(modes)
        for candidate in self.blend.candidates if self.blend else ():
            weights[: candidate.modes or FEW_MODES] += candidate.weight
        return weights

    def _weight_of(self, name: str) -> float:
        candidates = self.blend.candidates if self.blend else ()
        return sum(candidate.weight for candidate in candidates if candidate.background == name)
