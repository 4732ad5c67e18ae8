"""DINEOF's temporal filter: a few explicit steps of diffusion along an uneven time axis."""

from dataclasses import dataclass

import numpy as np


def stability_limit(times: np.ndarray) -> float:
    """The largest alpha for which the explicit scheme is stable."""
    return float(np.diff(times).min() ** 2 / 2)


@dataclass(frozen=True)
class TemporalFilter:
    """The matrix F, applied without being formed. Cell edges lie midway between times."""

    times: np.ndarray
    alpha: float
    steps: int

    def apply(self, series: np.ndarray) -> np.ndarray:
        """F @ series, for (time, column) arrays."""
        if not self.alpha:
            return series
        gaps, widths = np.diff(self.times)[:, None], np.gradient(self.times)[:, None]
        for _ in range(self.steps):
            flux = self.alpha * np.diff(series, axis=0) / gaps
            series = series + np.diff(flux, axis=0, prepend=0, append=0) / widths
        return series

    def apply_transposed(self, series: np.ndarray) -> np.ndarray:
        """F.T @ series. F is symmetric once weighted by the cell widths."""
        if not self.alpha:
            return series
        widths = np.gradient(self.times)[:, None]
        return widths * self.apply(series / widths)
