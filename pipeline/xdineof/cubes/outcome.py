"""What every method hands on to the store. Fields are in the records' scaled units."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from xdineof.cubes.fields import Apply, Constant, Field
from xdineof.cubes.matrix import Matrix
from xdineof.execution.job import Array
from xdineof_tasks.errors.calibration import Score


class ScaleVariances(NamedTuple):
    """The error variances of an analysis's large and small scales."""

    large: Field
    small: Field


@dataclass(frozen=True, eq=False)
class Analysis:
    """The reconstruction of one variable on its own time axis."""

    large: Field
    """The large scales: the background, and any parts that were taken out before it."""
    small: Field | None
    """What the local OI adds."""
    variance: Field
    """The variance of the error against the true field."""
    noise: float
    """The variance of a typical observation's own noise."""
    scale_variances: ScaleVariances | None = None
    """A method may leave these out unless `write_scales` is set."""

    @property
    def estimate(self) -> Field:
        return self.large + self.small if self.small else self.large

    def putting_back(self, parts: Iterable[Field]) -> "Analysis":
        """Add parts that `Record.taking_out` had subtracted from the observations."""
        return replace(self, large=sum(parts, self.large))

    def with_variance(self, variance: Field) -> "Analysis":
        """Replace the error variance. Whatever that adds counts as error of the large scales."""
        if scales := self.scale_variances:
            added = Apply(np.maximum, variance - self.variance, Constant(0.0))
            scales = ScaleVariances(scales.large + added, scales.small)
        return replace(self, variance=variance, scale_variances=scales)


@dataclass(frozen=True, eq=False)
class FittedEofs:
    """The EOFs that a result reports."""

    matrix: Matrix
    """The variables that they were fitted to."""
    patterns: list[Array]
    """Each variable's (mode, row, column) patterns. They need not be orthogonal."""
    amplitudes: np.ndarray
    """The amplitudes, as (column of the matrix, mode)."""
    curve: list[float]
    """The validation RMSE with 1, 2, ... modes."""
    choices: dict[str, Any]
    """How they were fitted, as JSON data."""


@dataclass(frozen=True, eq=False)
class Diagnostics:
    """What a fit reports about itself."""

    eofs: FittedEofs | None = None
    scores: dict[str, Score] = field(default_factory=dict)
    """The score of each variable that is not constant, by its name."""
    choices: dict[str, Any] = field(default_factory=dict)
    """What validation and calibration decided, as JSON data."""
