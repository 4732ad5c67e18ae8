"""What every method hands on to the store. Fields are in the records' scaled units."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from xdineof.cubes.fields import Apply, Constant, Field
from xdineof.execution.job import Array
from xdineof_tasks.calibration import reliability


@dataclass(frozen=True, eq=False)
class Analysis:
    """The reconstruction of one variable on its own time axis."""

    large: Field
    """The part that patterns explain."""
    small: Field | None
    """What the local OI adds."""
    variance: Field
    """Of the error against the true field."""
    noise: float
    """The variance of a typical observation's own noise."""
    scale_variances: tuple[Field, Field] | None = None
    """Of the errors of `large` and of `small`. A method may omit them if unasked."""

    @property
    def estimate(self) -> Field:
        return self.large + self.small if self.small else self.large

    def with_variance(self, variance: Field) -> "Analysis":
        """Whatever it adds to the error counts as error of the large scales."""
        if scales := self.scale_variances:
            added = Apply(np.maximum, variance - self.variance, Constant(0.0))
            scales = scales[0] + added, scales[1]
        return replace(self, variance=variance, scale_variances=scales)


@dataclass(frozen=True)
class Score:
    """How a fit without the validation points fared on them."""

    points: int
    rmse: float
    z: float
    """Cross-fitted: each image's misses are predicted by errors fitted to other images."""
    bins: np.ndarray
    """(2, bin): predicted and actual RMS misses."""

    @classmethod
    def of(cls, misses: np.ndarray, variances: np.ndarray) -> "Score":
        if not len(misses):
            return cls(0, np.nan, np.nan, np.zeros((2, 0)))
        rmse, z = (
            float(np.sqrt(np.mean(m, dtype=float))) for m in (misses**2, misses**2 / variances)
        )
        return cls(len(misses), rmse, z, reliability(misses, variances))


@dataclass(frozen=True, eq=False)
class Diagnostics:
    """The EOFs and scores of one run. Lists have one entry for each variable."""

    patterns: list[Array]
    """(mode, row, column). They need not be orthogonal."""
    amplitudes: np.ndarray
    """(time, mode), at `days`."""
    days: np.ndarray
    curve: list[float]
    """The validation RMSE with 1, 2, ... modes."""
    scores: list[Score]
    choices: dict[str, Any] = field(default_factory=dict)
    """What validation and calibration decided, as JSON data."""
