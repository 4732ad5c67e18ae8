"""The time axis."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class TimeAxis:
    """Strictly ascending times."""

    dim: str
    values: np.ndarray
    """datetime64, cftime dates, or plain numbers where the input has no dates."""
    days: np.ndarray
    """float64 days since 1970-01-01 in `calendar`, or the plain numbers."""
    calendar: str | None
    """The CF calendar; proleptic_gregorian for datetime64, None without dates."""

    def __len__(self) -> int:
        return len(self.days)
